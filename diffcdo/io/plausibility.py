"""Numbers that are possible, but a hundred times off their usual size or their neighbours.

Files, options and trade files all come here, once their units are settled. Each function gives a
doubt in words, for the caller to put beside the cell or the option.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diffcdo.errors import InputError

Doubt = tuple[int, int, str]  # a row, a column, and why


class Plausible(NamedTuple):
    least: float  # of a size that is not 0, as a fraction
    most: float
    unit: str  # for messages
    apart: float = math.inf  # by how many times it may differ from its neighbours


PLAUSIBLE = {
    "spread": Plausible(0.5e-4, math.inf, "bp", 35),
    "running": Plausible(0.9e-4, 2, "bp"),
    "coupon": Plausible(5.5e-4, 0.99, "bp"),
    "bid_ask": Plausible(0.05e-4, 0.2, "bp"),
    "recovery": Plausible(0.0099, 1, "%"),
    "lgd": Plausible(0.0099, 1, "%"),
    "hazard": Plausible(0, math.inf, "%", 35),
    "notional": Plausible(0, math.inf, "", 60),
    "rate": Plausible(0, 0.25, "%"),
    "correlation": Plausible(0.0099, 1, "%"),
    "strike_spread": Plausible(5.5e-4, 1, "bp"),
    "strike_price": Plausible(0.2, 2, "%"),
    "volatility": Plausible(0.0151, 4, "%"),
}
_SCALES = {"bp": 1e4, "%": 100, "": 1}
_LOW_RATES, _THINNEST = 0.001, 0.01


def unusual(quantity: str, value: float) -> str | None:
    least, most, unit, _ = PLAUSIBLE[quantity]
    if not value or least <= abs(value) <= most:
        return None
    size = "small" if abs(value) < least else "large"
    return f"which is {_spelt(value, unit)}, and unusually {size}: check its unit"


def low_rates(rates: np.ndarray) -> str | None:
    """A curve may pass through 0, so only all its rates together can be too small."""
    if not 0 < (most := np.abs(rates).max()) < _LOW_RATES:
        return None
    return f"and no rate is above {100 * most:.3g}%: check that they are not fractions"


def doubts(quantity: str, values: np.ndarray) -> Iterator[Doubt]:
    """Of a table of one quantity, with NaN for its gaps: each cell that is of an unusual size, or
    far from the cell before it, and each row that is far from the other rows."""
    least, most, unit, apart = PLAUSIBLE[quantity]
    for row, column in np.argwhere((values == 0) & (quantity == "spread")):
        yield row, column, "which means that it cannot default. For no quote, leave it blank"
    sizes = np.where(values == 0, np.nan, np.abs(values))
    for row, column in np.argwhere((sizes < least) | (sizes > most)):
        yield row, column, str(unusual(quantity, values[row, column]))
    if apart == math.inf:
        return
    before = np.full(len(sizes), np.nan)
    for column, own in enumerate(sizes.T):
        for row in np.flatnonzero((own > apart * before) | (before > apart * own)).tolist():
            yield row, column, _far(own[row], before[row], unit, "the tenor before it")
        before = np.where(np.isnan(own), before, own)
    # A distressed name is far above the rest at its short tenors, but seldom at all of them.
    ordered, counts = np.sort(sizes, axis=0), (~np.isnan(sizes)).sum(0)
    low, high = (ordered[k, np.arange(len(k))] for k in ((counts - 1) // 2, counts // 2))
    for far, middle in ((sizes > apart * low, low), (high > apart * sizes, high)):
        for row in np.flatnonzero(far.any(1) & (far | np.isnan(sizes)).all(1)).tolist():
            column = int(far[row].argmax())
            yield row, column, _far(sizes[row, column], middle[column], unit, "its column's median")


def stray_rates(rates: np.ndarray) -> Iterator[Doubt]:
    """Each that is a hundredth of those beside it, or a hundred times them, where those are
    well away from 0."""
    for k, rate in enumerate(rates):
        beside = np.abs(np.r_[rates[max(k - 1, 0) : k], rates[k + 1 : k + 2]])
        if len(beside) and (
            0 < 30 * abs(rate) < beside.min() > 0.005 or abs(rate) > max(30 * beside.max(), 0.02)
        ):
            yield k, 0, _far(abs(rate), beside.mean(), "%", "the rates beside it")


def thin(detach: float) -> str | None:
    """Of a detachment that was written with no sign."""
    if detach > _THINNEST:
        return None
    return f"which is read as {100 * detach:g}%: write 3 for 0.03, or add a % if that is meant"


def impossible_upfront(upfront: float) -> str | None:
    """No protection is worth more than its notional."""
    if upfront <= 1:
        return None
    return "which is above 100%, and looks like a price. An upfront is 100 less the price"


def check_term(place: str, quantity: str, values: Sequence[float]) -> None:
    """For an option or a key of a trade file. `place` says which, and what was written there."""
    for value in values:
        if quantity == "upfront" and (problem := impossible_upfront(value)):
            raise InputError(f"{place}, {problem}")
        doubt = thin(value) if quantity == "strike" else None
        if quantity in PLAUSIBLE:
            doubt = unusual(quantity, value)
        if quantity == "rate":
            doubt = doubt or low_rates(np.array(value))
        if doubt:
            warnings.warn(f"{place}, {doubt}", stacklevel=1)
            return


def option_term(place: str, quantity: str, value: float) -> float:
    """An option's strike or volatility, as a fraction, with a warning if it is unusual."""
    check_term(f"{place} is {_SCALES[PLAUSIBLE[quantity].unit] * value:g}", quantity, [value])
    return value


def _far(size: float, other: float, unit: str, what: str) -> str:
    ratio = f"{size / other:,.0f} times" if size > other else f"1/{other / size:,.0f} of"
    return f"which is {ratio} {what}, {_spelt(other, unit)}: check its unit"


def _spelt(value: float, unit: str) -> str:
    return f"{_SCALES[unit] * value:,.6g}{' bp' if unit == 'bp' else unit}"
