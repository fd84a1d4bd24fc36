"""Times the steps of a job, inside its process. The peers use it too, so it needs no package."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

WARM_SECONDS = 3  # for which a warm call is repeated


class Stopwatch:
    """Collects a job's times, and the results that are checked against a peer or a baseline.

    Args:
        wait: returns its argument once that has been computed.
    """

    def __init__(self, wait: Callable[[Any], Any] = lambda result: result) -> None:
        self.wait = wait
        self.compilations = 0  # so far; counted by the library's own listener
        self.steps: dict[str, dict[str, Any]] = {}
        self.results: dict[str, list[float]] = {}

    def once(self, label: str, call: Callable[[], Any]) -> Any:
        """Times one call, and returns its result."""
        result, self.steps[label] = self._timed(call)
        return result

    def warm(self, label: str, call: Callable[[], Any], least: int = 1, scale: float = 1) -> Any:
        """Times a first call, and then the median of at least `least` more. `scale` is the size
        of the whole job over that of the sample in `call`."""
        result, second = self.once(label, call), self._timed(call)[1]
        calls = [] if second["compilations"] else [second]
        while len(calls) < least or sum(x["wall"] for x in calls) < WARM_SECONDS:
            calls.append(self._timed(call)[1])
        for key, clock in (("warm", "wall"), ("warm_cpu", "cpu")):
            self.steps[label][key] = scale * statistics.median(x[clock] for x in calls)
        return result

    def note(self, text: str) -> None:
        """Adds a remark to the last step."""
        next(reversed(self.steps.values()))["note"] = text

    def against(self, label: str, scale: float = 1) -> None:
        """Names the step that the last is compared with, and how many times as much work it has."""
        next(reversed(self.steps.values()))["against"] = (label, scale)

    def keep(self, name: str, values: Any) -> None:
        self.results[name] = values.ravel().tolist() if hasattr(values, "ravel") else list(values)

    def run(self, jobs: dict[str, Any], version: str) -> None:
        """Runs the job that the command line names, and writes `report.json`."""
        name, data, *arguments = sys.argv[1:]
        jobs[name](self, Path(data), *arguments)
        report = {"steps": self.steps, "results": self.results, "version": version}
        Path("report.json").write_text(json.dumps(report))

    def _timed(self, call: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
        compilations, cpu, wall = self.compilations, time.process_time(), time.perf_counter()
        result = self.wait(call())
        return result, {
            "wall": time.perf_counter() - wall,
            "cpu": time.process_time() - cpu,
            "compilations": self.compilations - compilations,
        }
