"""Lays out the runs of a case as Markdown, and puts that between the manual's markers."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from cases import CASES

Run = dict[str, Any]  # what `run.measure` returns
Row = dict[str, str]  # cells by heading
ALWAYS_SHOWN = ("job", "CPU time", "wall time", "peak memory")


def figure(x: float) -> str:
    """To two significant digits, as no time is steadier than that."""
    rounded = float(f"{x:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 0.995 else f"{figure(1e3 * seconds)} ms"


def memory(run: Run) -> str:
    return f"{round(run['memory'], -1):,.0f} MB"


def command_rows(name: str, run: Run) -> Iterable[Row]:
    row = {"case": f"`{name}`", "job": CASES[name].title, "CPU time": duration(run["cpu"])}
    row |= {"wall time": duration(run["wall"]), "peak memory": memory(run)}
    if "fit_error" in run:
        yield row | {"error of the fit": run["fit_error"]}
    else:
        yield row | {"CPU time of a rerun": duration(run["steps"]["rerun"]["cpu"])}


def step_rows(name: str, run: Run) -> Iterable[Row]:
    compilations = sum(step["compilations"] for step in run["steps"].values())
    for label, step in (run["steps"] | {"the whole process": run}).items():
        yield {
            "step": label,
            "CPU time": duration(step["cpu"]),
            "wall time": duration(step["wall"]),
            "compilations": str(compilations if step is run else step["compilations"]),
            "peak memory": memory(run) if step is run else "",
        }


def warm_rows(name: str, run: Run) -> Iterable[Row]:
    noted = any("note" in step for step in run["steps"].values())
    for label, step in run["steps"].items():
        row = {"case": f"`{name}`", "job": label, "first call": duration(step["wall"])}
        row["warm"] = duration(step["warm"])
        if peer := run.get("peer"):
            theirs, gap = peer["steps"][label]["warm"], peer["gaps"][label]
            relative = CASES[name].peer.relative
            row |= {"peer": peer["version"], "the peer, warm": duration(theirs)}
            row["ratio"] = figure(theirs / step["warm"])
            row["difference"] = f"{gap:.2%}" if relative else f"{1e4 * gap:.2g} bp"
        row["peak memory"] = memory(run) if label == next(reversed(run["steps"])) else ""
        yield row | ({"accuracy": step.get("note", "")} if noted else {})


def relative_rows(name: str, run: Run) -> Iterable[Row]:
    """In CPU time, whose ratios hold on a busy machine."""
    first = next(iter(run["steps"].values()))["warm_cpu"]
    for label, step in run["steps"].items():
        row = {"case": f"`{name}`", "job": label, "first call": duration(step["cpu"])}
        yield row | {"warm": duration(step["warm_cpu"]), "ratio": figure(step["warm_cpu"] / first)}


def compared_rows(name: str, run: Run) -> Iterable[Row]:
    """Steps from several processes. One that was repeated has its warm times."""
    runs = [*run["others"], run]
    times = {
        label: (x.get("warm_cpu", x["cpu"]), x.get("warm", x["wall"]))
        for each in runs
        for label, x in each["steps"].items()
    }
    compared = any("against" in step for each in runs for step in each["steps"].values())
    noted = any("note" in step for each in runs for step in each["steps"].values())
    for each in runs:
        for label, step in each["steps"].items():
            other, scale = step.get("against", (None, 1))
            row = {"job": label, "CPU time": duration(times[label][0])}
            row |= {"wall time": duration(times[label][1]), "compared with": other or ""}
            for k, heading in enumerate(("CPU ratio", "wall ratio")):
                row[heading] = figure(times[label][k] / times[other][k] / scale) if other else ""
            last = label == next(reversed(each["steps"]))
            row["peak memory"] = memory(each) if last else ""
            row = {k: x for k, x in row.items() if compared or k in ALWAYS_SHOWN}
            yield row | ({"accuracy": step.get("note", "")} if noted else {})


def error_rows(name: str, run: Run) -> Iterable[Row]:
    for label, step in run["steps"].items():
        spread, cs01 = (f"{x:.0e}".replace("e-0", "e-") for x in step["errors"])
        yield {"model": label, "par spread": spread, "CS01": cs01}


LAYOUTS: dict[str, Callable[[str, Run], Iterable[Row]]] = {
    "commands": command_rows,
    "fits": command_rows,
    "gaussian": step_rows,
    "morning": step_rows,
    "dic-risk": step_rows,
    "survival-risk": step_rows,
    "desk": compared_rows,
    "scenarios": compared_rows,
    "loans": compared_rows,
    "future": compared_rows,
    "own-copula": relative_rows,
    "float32": error_rows,
}


def table_of(name: str, run: Run) -> list[str]:
    return markdown(list(LAYOUTS.get(CASES[name].table, warm_rows)(name, run)))


def ratios(run: Run, baseline: Run) -> list[str]:
    """Every time and count beside the baseline's. These never go into the manual."""
    shown = {"cpu": duration, "wall": duration, "warm": duration, "compilations": str}
    shown["memory"] = "{:,.0f} MB".format
    pairs = [(label, step, baseline["steps"][label]) for label, step in run["steps"].items()]
    return markdown(
        [
            {"step": label, "measure": key, "now": show(ours[key]), "baseline": show(theirs[key])}
            | {"ratio": f"{ours[key] / theirs[key]:.2f}" if theirs[key] else ""}
            for label, ours, theirs in [*pairs, ("the whole process", run, baseline)]
            for key, show in shown.items()
            if key in ours and (key != "wall" or ours is run)
        ]
    )


def markdown(rows: list[Row]) -> list[str]:
    header, *body = (f"| {' | '.join(cells)} |" for cells in [rows[0], *map(dict.values, rows)])
    return [header, "|---" * len(rows[0]) + "|", *body]


def write(docs: Path, name: str, run: Run, machine: str) -> None:
    """Replaces the case's rows, and keeps those of the other cases in its table."""

    def merged(old: list[str]) -> list[str]:
        header, rule, *new = table_of(name, run)
        rows = {key: [x for x in old if x.startswith(f"| `{key}` |")] for key in CASES}
        return [header, rule, *(row for each in (rows | {name: new}).values() for row in each)]

    for page in docs.glob("*.md"):
        text = page.read_text("utf-8")
        if (changed := replaced(text, CASES[name].table, merged)) != text:
            page.write_text(replaced(changed, "machine", lambda _: [machine]), "utf-8")


def replaced(text: str, marker: str, lines: Callable[[list[str]], list[str]]) -> str:
    def block(found: re.Match[str]) -> str:
        return "\n".join([found[1], "", *lines(found[2].splitlines()), "", found[3]])

    return re.sub(rf"(?s)(<!-- benchmark: {marker} -->)(.*?)(<!-- end -->)", block, text)
