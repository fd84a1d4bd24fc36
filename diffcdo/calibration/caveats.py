"""What a base-correlation fit can hide. It reprices each quote that it solves for, so its faults
show only in the tranche that it does not solve for, and in those that it was not given."""

import datetime as dt
import itertools
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffcdo.market.dates import Maturity
from diffcdo.numerics.arrays import BASIS_POINT
from diffcdo.products.quotes import Quotes, index_rows, quote_label

Layer = tuple[float, float]  # attachment and detachment, in percent
Layers = dict[Maturity, set[Layer]]

# The standard indices' strikes, in percent. Quotes are taken for the first that has them all.
_STRUCTURES = (
    *((3, 7, 10, 15), (3, 7, 15), (3, 7, 10, 15, 30)),  # CDX IG
    *((3, 6, 12), (3, 6, 9, 12, 22)),  # iTraxx Europe
    *((15, 25, 35), (10, 15, 25, 35)),  # CDX HY
    (10, 20, 35),  # iTraxx Crossover
)
# A top tranche's error is large if it is above both. On CDX IG45, quotes that agree with each other
# leave at most 0.5 bp and 2%, and the stale ones 2.7 bp and 12% or more.
_LARGE_ERROR, _LARGE_SHARE = BASIS_POINT, 0.1


class Remark(NamedTuple):
    text: str  # the fact, and after any colon what follows from it
    serious: bool


def on_top_tranches(
    quotes: Quotes, errors: np.ndarray, par_spreads: np.ndarray, allowed: np.ndarray
) -> list[Remark]:
    """The errors of the tranches that detach at 100%, which the index and the lower strikes fix.

    An error e on a quote of s, both as running spread, is large if |e| > max(1 bp, s / 10, allowed)
    """
    tops = np.flatnonzero((np.array(quotes.detach) == 1) & ~index_rows(quotes))
    tops, quoted = tops[np.argsort(-np.abs(errors[tops]))], par_spreads - errors
    limits = np.maximum(np.maximum(_LARGE_ERROR, _LARGE_SHARE * np.abs(quoted)), allowed)

    def miss(row: Any) -> str:
        error, spread = errors[row] / BASIS_POINT, quoted[row] / BASIS_POINT
        return f"{quote_label(quotes, row)} is off by {error:+z.2f} bp on {spread:.2f} bp"

    if large := [row for row in tops if not abs(errors[row]) <= limits[row]]:
        others = "".join(f"; {miss(row)}" for row in large[1:])
        reason = (
            "no correlation moves the top tranche, so a quote is stale or missing, or the names' "
            "curves do not match the tranches"
        )
        return [Remark(f"{miss(large[0])}: {reason}{others}", True)]
    return [Remark(f"the top tranche is not fitted, and {miss(row)}", False) for row in tops[:1]]


def on_unquoted(quotes: Quotes, usual: Layers | None = None) -> list[Remark]:
    """The usual tranches that lie above a maturity's highest fitted strike, and have no quote.

    Those are any that are given as `usual`, those of the other maturities, and those of the
    standard index that the strikes belong to.
    """
    own, usual = layers_by_maturity(quotes), usual or {}
    if own.keys() < usual.keys():  # maturities that are swapped, as at a roll, are no fault
        own = {maturity: own.get(maturity, set()) for maturity in usual}
    known = set[Layer]().union(*own.values(), *usual.values())
    maturities: dict[tuple[Layer, ...], list[Maturity]] = {}
    for maturity, layers in own.items():
        candidates = [*sorted(usual.get(maturity, ())), *sorted(known), *_standard_layers(known)]
        if lacking := _lacking(layers, candidates):
            maturities.setdefault(lacking, []).append(maturity)
    return [_unquoted(*each) for each in maturities.items()]


def usual_layers(days: Sequence[Quotes]) -> Layers:
    """The tranches that are quoted on at least half of the days."""
    by_day = (layers_by_maturity(day).items() for day in days)
    counts = Counter((end, layer) for day in by_day for end, layers in day for layer in layers)
    usual: Layers = {}
    for maturity, layer in (key for key, count in counts.items() if 2 * count >= len(days)):
        usual.setdefault(maturity, set()).add(layer)
    return usual


def layers_by_maturity(quotes: Quotes) -> Layers:
    layers: Layers = {}
    for row in np.flatnonzero(~index_rows(quotes)):
        layer = (round(100 * quotes.attach[row], 8), round(100 * quotes.detach[row], 8))
        layers.setdefault(quotes.maturity[row], set()).add(layer)
    return layers


def warn_of(caveats: Sequence[str], date: dt.date) -> None:
    for caveat in caveats:
        warnings.warn(f"in the fit of {date}, {caveat}", stacklevel=3)


def _standard_layers(quoted: set[Layer]) -> list[Layer]:
    """One tranche alone does not tell which index it is of."""
    structures = (list(itertools.pairwise((0, *strikes, 100))) for strikes in _STRUCTURES)
    return next((list(x) for x in structures if len(quoted) > 1 and quoted <= set(x)), [])


def _lacking(quoted: set[Layer], candidates: list[Layer]) -> tuple[Layer, ...]:
    """Those that join up from the highest fitted strike, as far as any top tranche's attachment."""
    reached = max((detach for _, detach in quoted if detach < 100), default=0.0)
    ceiling = min((attach for attach, detach in quoted if detach == 100), default=100.0)
    lacking = []
    while reached < ceiling:
        tops = [detach for attach, detach in candidates if attach == reached and detach <= ceiling]
        if not tops and ceiling == 100:
            break
        lacking.append((reached, reached := tops[0] if tops else ceiling))
    return tuple(lacking)


def _unquoted(lacking: tuple[Layer, ...], maturities: list[Maturity]) -> Remark:
    layers = _joined([f"{attach:g}-{detach:g}%" for attach, detach in lacking])
    fact = f"there is no quote for {layers} at {_joined(list(map(str, maturities)))}"
    if lacking[0][1] == 100:  # the top tranche would only have been a check
        return Remark(fact, False)
    return Remark(f"{fact}: no correlation is fitted there above {lacking[0][0]:g}%", True)


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))
