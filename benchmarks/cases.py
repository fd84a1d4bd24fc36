"""The table of cases that `run.py` runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import terms


class Peer(NamedTuple):
    """Another library, which runs the job of the same name in `{name}_jobs.py`."""

    name: str  # its environment is `.venv-{name}`
    limits: dict[str, float]  # by step, on the difference from diffcdo's results
    relative: bool = True  # to each of its results; otherwise to the notional


class Case(NamedTuple):
    table: str  # of the manual
    job: str  # a function of `jobs.py` and its arguments, or a `diffcdo` command
    data: str = ""  # the folder of reference data that it reads
    title: str = ""  # of a command
    peer: Peer | None = None
    fit_error: Callable[[dict[str, Any]], str] | None = None  # from the command's JSON
    by_default: bool = True
    others: tuple[str, ...] = ()  # jobs that it is compared with, each in a process of its own


def rms_error(fit: dict[str, Any]) -> str:
    tranches = [x for x in fit["quotes"] if x["detach_pct"] - x["attach_pct"] < 100]
    errors = [x["error_bp"] for x in tranches if x.get("fitted", True)]
    return f"{np.sqrt(np.mean(np.square(errors))):.2f} bp RMS"


IG45, BUNDLED = "cdx-ig45-2025-11-19", Path(__file__).absolute().parents[1] / "diffcdo" / "data"
ON_IG45 = "{data}/pool.csv --date=2025-11-19 --rate=3.35%"
TRADES = "--maturity=5Y --tranches=0-3,3-7,7-10,10-15,15-100 --coupon-bp=100 --correlation=0.5"
FIT_IG45 = f"diffcdo calibrate {ON_IG45} {{data}}/quotes.csv"
FIT_S8 = (
    "diffcdo calibrate {bundled}/stand-in-pool.csv {bundled}/itraxx-s8-quotes.csv "
    "--date=2008-03-14 --rate=4% --conventions=mid-period"
)

# FinancePy has other leg conventions and quadrature, and its CS01s are one-sided bumps.
IG7_LIMITS = {terms.BOOTSTRAP: 0.005, terms.PRICES: 0.005, terms.CS01S: 0.02}

CASES = {
    "price": Case("commands", f"diffcdo price {ON_IG45} {TRADES}", IG45, "`diffcdo price`"),
    "risk": Case("commands", f"diffcdo risk {ON_IG45} {TRADES}", IG45, "`diffcdo risk`"),
    "demo": Case("commands", "diffcdo demo", title="`diffcdo demo`"),
    "gaussian": Case("gaussian", "gaussian", IG45),
    "morning": Case("morning", "morning", IG45),
    "index": Case("peers", "index", "cdx-ig7-2007", peer=Peer("financepy", IG7_LIMITS)),
    "krekel": Case("peers", "krekel", "ore-ig43", peer=Peer("ore", {terms.KREKEL: 1e-4}, False)),
    "options": Case(
        "peers",
        "options",
        "index-options-2021-04-22",
        peer=Peer("financepy", {terms.OPTIONS: 5e-4}, False),
    ),
    "basket": Case("peers", "basket", peer=Peer("financepy", {terms.BASKET: 0.005})),
    "unequal": Case("real-pools", "unequal", IG45),
    "markdown": Case("real-pools", "markdown", IG45),
    "large": Case("large-pools", "large 1250"),
    "huge": Case("large-pools", "large 12500"),
    "large-exact": Case("large-pools", "large 1250 Exact"),
    "book": Case("books", "book 200"),
    "desk": Case("desk", "desk 200", others=("one_tranche index", "one_tranche bespoke")),
    "scenarios": Case("scenarios", "scenarios", IG45, others=("batches",)),
    "loans": Case("loans", "loans", "as-saved", others=("loans contributions",)),
    "future": Case("future", "future", others=("each_path", "tranche_options")),
    "fit-surface": Case(
        "fits",
        f"{FIT_IG45} --stochastic-recovery=markdown",
        IG45,
        "base correlation with the markdown, to CDX IG45",
        fit_error=rms_error,
    ),
    "fit-dic": Case(
        "fits", f"{FIT_IG45} --kind=dic", IG45, "the DIC, to CDX IG45", fit_error=rms_error
    ),
    "fit-survival": Case(
        "fits",
        f"{FIT_S8} --kind=cs",
        title="Conditional Survival, to iTraxx S8",
        fit_error=lambda fit: f"RMSE {fit['rmse']:.3f}",
    ),
    "nig": Case("own-copula", "nig", IG45),
    "dic-risk": Case("dic-risk", "dic_risk", IG45),
    "survival-risk": Case("survival-risk", "survival_risk"),
    "survival": Case("survival", "survival"),
    "dic": Case("dic", "dic"),
    "squared": Case("squared", "squared"),
    "float32": Case("float32", "float32", by_default=False),
}
