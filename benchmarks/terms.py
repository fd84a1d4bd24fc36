"""The terms of the jobs that diffcdo and a peer both run, and the labels that pair their steps."""

import csv
from pathlib import Path

# CDX IG7's tranches, and a basket to the same date
DATE, MATURITY, RATE, COUPON, RECOVERY = "2007-03-01", "2011-12-20", 0.05, 0.01, 0.4
STRIKES, CORRELATION = [0, 0.03, 0.07, 0.10, 0.15, 0.30, 1], 0.3
BUMPED_NAMES = 2  # the first few, whose 5Y quotes FinancePy bumps
BASKET_SPREADS, BASKET_RANK, BASKET_PATHS = [0.004 + 0.016 * k / 9 for k in range(10)], 2, 2**14

# Options on CDX IG36
OPTION_DATE, OPTION_MATURITY, OPTION_SPREAD = "2021-04-22", "2026-06-20", 52.0387e-4

BOOTSTRAP, PRICES, CS01S = "bootstrap of 125 names", "six prices", "their 3,000 CS01s"
KREKEL, OPTIONS = "four prices, with Krekel's recovery", "54 index options on 125 names"
BASKET = f"second to default, on {BASKET_PATHS:,} paths"


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def option_rows(folder: Path) -> list[dict[str, str]]:
    """The payers, and then the receivers on the same terms."""
    return [row for row in read_rows(folder / "options.csv") if row["index"] == "IG36"]
