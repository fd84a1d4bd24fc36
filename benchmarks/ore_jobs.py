"""Open Source Risk Engine's side of a job in `jobs.py`. `run.py` runs it in its own environment."""

import statistics
from importlib.metadata import version
from pathlib import Path

import ORE
import terms
from stopwatch import Stopwatch

RUNS = 3


def krekel(watch: Stopwatch, folder: Path) -> None:
    """The time is its own count for pricing the trades, which leaves out building its market."""
    Path("Input").symlink_to(folder / "Input")
    Path("Output").mkdir()

    def seconds() -> float:
        parameters = ORE.Parameters()
        parameters.fromFile("Input/ore.xml")
        ORE.OREApp(parameters, False).run()
        rows = terms.read_rows(Path("Output/pricingstats.csv"))
        return 1e-6 * sum(float(row["AverageTiming"]) for row in rows)

    watch.steps[terms.KREKEL] = {"warm": statistics.median(seconds() for _ in range(RUNS))}
    rows = terms.read_rows(Path("Output/npv.csv"))
    watch.keep(terms.KREKEL, [float(row["NPV"]) / float(row["Notional"]) for row in rows])


if __name__ == "__main__":
    Stopwatch().run(globals(), f"Open Source Risk Engine {version('open-source-risk-engine')}")
