"""The words that arguments and options may be, which the command line lists without JAX."""

from collections.abc import Iterable
from typing import Any, Literal, get_args

from diffcdo.errors import InputError

# For models, their calibration and their risk.
Interpolation = Literal["correlation", "expected-loss"]
Extrapolation = Literal["flat", "linear"]
Method = Literal["tranche-loss", "probability", "at-the-money"]
Weighting = Literal["notional", "risk"]
MapWith = Literal["market-recovery", "fixed-recovery"]
Objective = Literal["bid-ask", "chi-square", "spread"]
Recoveries = Literal["any", "fixed"]
EXTRA_MEASURES = ("gamma", "recovery", "rates", "jump-to-default", "theta", "hedge-ratio")
HedgedMeasure = Literal[
    "quote01",
    "cs01",
    "cs01_by_tenor",
    "total_cs01",
    "correlation",
    "index_gamma",
    "jump_to_default",
    "recovery",
    "vega",
    "ir01",
    "theta",
]

Side = Literal["payer", "receiver"]
Underlying = Literal["spread", "price"]  # of a strike or a volatility
Currency = Literal["USD", "EUR", "GBP", "JPY", "CHF"]
Precision = Literal["float64", "float32"]

# For reading files.
Holds = Literal["pool", "quotes", "curve", "matrix", "base-correlations", "volatilities", "book"]
Mark = Literal["point", "comma"]
Cells = Literal["par-spread", "quoted-spread", "upfront", "price"]
Instrument = Literal["deposit", "swap", "ois"]
RatesOf = Literal[Instrument, "zero"]


def choice(argument: str, value: Any, options: Any) -> Any:
    """The value, if it is one of those in a `Literal`."""
    if not isinstance(value, str) or value not in get_args(options):
        choices = ", ".join(get_args(options))
        raise InputError(f"{argument} is {value!r}, but must be one of {choices}")
    return str(value)


def extra_measures(given: Iterable[str], argument: str = "measures") -> list[str]:
    """Some of the `EXTRA_MEASURES`, for which "all" may stand."""
    measures = list(given)
    for measure in (x for x in measures if x not in ("all", *EXTRA_MEASURES)):
        choices = ", ".join(EXTRA_MEASURES)
        raise InputError(f"{argument} has {measure!r}, but takes all, or any of {choices}")
    return list(EXTRA_MEASURES) if "all" in measures else measures
