"""Runs the benchmarks, each in a fresh process with an empty compilation cache.

The exit status is 1 if a case crashes, or if its results disagree with a peer's or the baseline's.
Times never fail it. docs/performance.md gives the method.
"""

import argparse
import compileall
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import tables
from cases import BUNDLED, CASES, Case, Peer
from tables import Run

HERE = Path(__file__).absolute().parent
CHECKOUT = HERE.parent
DATA = Path(os.environ.get("DIFFCDO_REFERENCE_DATA", "")).absolute()

# On the difference from the baseline, relative to the largest entry of a result.
TOLERANCE, WIDER_TOLERANCE = 1e-9, 1e-4
BEYOND_FIRST_ORDER = ("gamma", "quote01", "jump_to_default")  # which may be taken by differences
NO_ACCEPTABLE_FIT = 3  # the exit status of a fit that misses, whose error is then its result


def process(command: list[Any], code: Path, folder: Path) -> Run:
    """Runs a command on the diffcdo in `code`. Its output and its cache go in `folder`."""
    settings = {"PYTHONPATH": str(code), "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    start = time.perf_counter()
    with (folder / "stdout").open("w") as output:
        child = subprocess.Popen(command, stdout=output, cwd=folder, env=os.environ | settings)
        _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode not in (0, NO_ACCEPTABLE_FIT):
        raise subprocess.CalledProcessError(child.returncode, " ".join(map(str, command)))
    megabyte = 1024**2 if sys.platform == "darwin" else 1024  # in the units of `ru_maxrss`
    cpu, wall = usage.ru_utime + usage.ru_stime, time.perf_counter() - start
    return {"cpu": cpu, "wall": wall, "memory": usage.ru_maxrss / megabyte}


def measure(case: Case, code: Path, peer: Peer | None = None) -> Run:
    """The process's `cpu`, `wall` and `memory`, with the job's `steps` and `results`."""
    job, *arguments = (x.format(data=DATA / case.data, bundled=BUNDLED) for x in case.job.split())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if job != "diffcdo":
            python, script = sys.executable, "jobs.py"
            if peer:
                python, script = python_of(peer), f"{peer.name}_jobs.py"
            run = process([python, HERE / script, job, DATA / case.data, *arguments], code, folder)
            return run | json.loads((folder / "report.json").read_text())
        command = [sys.executable, "-m", "diffcdo", *arguments, "--json"]
        run = process(command, code, folder) | {"steps": {}, "results": {}}
        printed = json.loads((folder / "stdout").read_text())
        if case.fit_error:  # Rounding moves a search's path, so fits are not compared.
            return run | {"fit_error": case.fit_error(printed)}
        for key, number in numbers(printed):
            run["results"].setdefault(key, []).append(number)
        run["steps"]["rerun"] = process(command, code, folder)
        return run


def numbers(printed: Any, key: str = "") -> Iterator[tuple[str, float]]:
    """Each number in a command's JSON, with the path of its field. A list's entries share one,
    and so do tenors, since the CS01s to some are all 0 but for rounding."""
    if isinstance(printed, dict):
        for name, each in printed.items():
            yield from numbers(each, key if name[:1].isdigit() else f"{key}/{name}")
    elif isinstance(printed, list):
        for each in printed:
            yield from numbers(each, key)
    elif isinstance(printed, float):
        yield key, printed


def python_of(peer: Peer) -> Path:
    """A peer's environment lies beside the one that runs this script."""
    return Path(sys.prefix).with_name(f".venv-{peer.name}") / "bin" / "python"


def gap(ours: list[float], theirs: list[float], scale: Any) -> float:
    if len(ours) != len(theirs):
        return np.inf
    return float(np.max(np.abs(np.subtract(ours, theirs) / scale)))


def against_peer(case: Case, run: Run) -> list[str]:
    """Adds the peer's run to ours, and returns the disagreements."""
    peer = run["peer"] = measure(case, CHECKOUT, case.peer)
    peer["gaps"] = {
        key: gap(run["results"][key], theirs, theirs if case.peer.relative else 1)
        for key, theirs in peer["results"].items()
    }
    return disagreements(peer["gaps"], case.peer.limits, peer["version"])


def against_baseline(case: Case, run: Run, code: Path) -> list[str]:
    """Adds the baseline's run to ours, and returns the disagreements."""
    baseline = run["baseline"] = measure(case, code)
    gaps = baseline["gaps"] = {
        key: gap(run["results"].get(key, []), theirs, np.abs(theirs).max() or 1)
        for key, theirs in baseline["results"].items()
    }
    print("", *tables.ratios(run, baseline), "", sep="\n")
    if case.fit_error:
        print("The baseline's error of the fit:", baseline["fit_error"])
    elif gaps:
        print("Differences:", ", ".join(f"{key} {x:.0e}" for key, x in gaps.items()))
    limits = {
        key: WIDER_TOLERANCE if any(x in key for x in BEYOND_FIRST_ORDER) else TOLERANCE
        for key in gaps
    }
    return disagreements(gaps, limits, "the baseline")


def disagreements(gaps: dict[str, float], limits: dict[str, float], other: str) -> list[str]:
    return [
        f"{key}: {gaps[key]:.1e} from {other}, where the limit is {limit:g}"
        for key, limit in limits.items()
        if not gaps[key] <= limit  # NaN never agrees
    ]


def missing_for(case: Case) -> str | None:
    if case.data and not (DATA / case.data).is_dir():
        return f"DIFFCDO_REFERENCE_DATA must name a folder with {case.data} in it"
    if case.peer and not python_of(case.peer).exists():
        return f"there is no {python_of(case.peer)}, which `make bench` installs"
    return None


def unpack(commit: str, folder: Path) -> None:
    command = ["git", "archive", commit, "diffcdo"]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        sys.exit(f"cannot unpack the baseline {commit}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return (
        f"Measured with JAX {version('jax')} and Python {platform.python_version()}, on "
        f"{platform.system()} {platform.machine()} with {cores} CPU core{'s' * (cores != 1)}."
    )


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default, not float32")
    parser.add_argument("--baseline", metavar="COMMIT", help="run it too, and print the ratios")
    parser.add_argument("--json", metavar="FILE", type=Path, help="save every figure and result")
    parser.add_argument("--write", action="store_true", help="rewrite the manual's tables")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]}: choose from {', '.join(CASES)}")
    options.cases = options.cases or [name for name, case in CASES.items() if case.by_default]
    return options


def main(baseline: Path) -> None:
    options, runs, faults = parse_arguments(), {}, []
    if options.baseline:
        unpack(options.baseline, baseline)
    for code in (CHECKOUT, baseline):  # An installed package has its bytecode already.
        compileall.compile_dir(code / "diffcdo", quiet=2)
    print(machine())
    for name in options.cases:
        case = CASES[name]
        print(f"\n## {name}\n", flush=True)
        if missing := missing_for(case):
            print(f"Skipped: {missing}.")
            continue
        try:
            run = runs[name] = measure(case, CHECKOUT)
            run["others"] = [measure(case._replace(job=job), CHECKOUT) for job in case.others]
            if case.peer:
                faults += [f"{name}, {x}" for x in against_peer(case, run)]
            print(*tables.table_of(name, run), sep="\n", flush=True)
            if options.write:
                tables.write(CHECKOUT / "docs", name, run, machine())
            if options.baseline:
                faults += [f"{name}, {x}" for x in against_baseline(case, run, baseline)]
        except subprocess.CalledProcessError as error:
            faults.append(f"{name} crashed: {error}")
        if options.json:  # after each case, so that an interrupted run keeps what it has
            options.json.write_text(json.dumps({"machine": machine(), "cases": runs}))
    sys.exit("\n".join(["", *faults]) if faults else 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as unpacked:
        main(Path(unpacked))
