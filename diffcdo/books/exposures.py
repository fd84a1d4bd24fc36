"""The risks that a hedge may offset, each as a row of money for every trade."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffcdo.books.risk import BookGreeks, CorrelationRisk
from diffcdo.checks import InputError
from diffcdo.models.base_correlation.mapping import MappedBaseCorrelation
from diffcdo.products.base import as_typed
from diffcdo.risk.quotes import cs01_of, market_slopes

POINT = 0.01


class Exposures(NamedTuple):
    labels: list[str]
    amounts: Float[np.ndarray, "trade risk"]


def exposures(risk: BookGreeks, measure: str) -> Exposures:
    """For a `HedgedMeasure`. Each is for a basis point, a point, a default or a day."""
    names, tenors = risk._market.names, risk._market.tenors
    labels: list[str]
    found: Any
    if measure == "quote01":
        labels, found = list(risk.quotes), risk.quote01
    elif measure == "cs01_by_tenor":
        labels, found = [f"{name} {tenor}" for name in names for tenor in tenors], _whole_cs01(risk)
    elif measure == "cs01":
        labels, found = list(names), _whole_cs01(risk).sum(2)
    elif measure == "total_cs01":
        labels, found = [""], _whole_cs01(risk).sum((1, 2))
    elif measure == "correlation":
        each, count = risk._by_correlations, len(risk.ids)
        labels = [f"{x.name} " * (len(each) > 1) + label for x in each for label in _places(x)]
        slopes = [np.reshape(x.slopes, (count, -1)) for x in each]
        found = POINT * np.concatenate([np.zeros((count, 0)), *slopes], axis=1)
    elif measure in ("jump_to_default", "recovery"):
        labels, found = list(names), getattr(risk, measure)
    else:
        labels, found = [""], np.reshape(getattr(risk, measure), (len(risk.ids), -1)).sum(1)
    scale = POINT if measure in ("recovery", "vega") else 1
    return Exposures(labels, scale * np.reshape(found, (len(risk.ids), len(labels))))


def _whole_cs01(risk: BookGreeks) -> Float[np.ndarray, "trade name tenor"]:
    """With a name's curve moving in a mapping's indices too, as it does in the tranches that hedge
    a bespoke. `Greeks.cs01` holds those indices still."""
    cs01, market, slopes = np.array(risk.cs01), risk._market, {}
    place = {name: k for k, name in enumerate(market.names)}
    for total, own in zip(cs01, risk._each, strict=True):
        if not isinstance(own.model, MappedBaseCorrelation):
            continue
        for index, by in zip(own._model.indices, own.model.indices, strict=True):
            theirs = index.market
            if id(theirs) not in slopes:
                slopes[id(theirs)] = market_slopes(theirs)
            added = cs01_of(by.market.hazards, slopes[id(theirs)])
            shared = [k for k, name in enumerate(theirs.names) if name in place and added[k].any()]
            if shared and not set(theirs.tenors) <= set(market.tenors):
                raise InputError(
                    "a hedge needs a market that has the tenors of each mapped index's"
                )
            rows = [place[theirs.names[k]] for k in shared]
            columns = [market.tenors.index(tenor) for tenor in theirs.tenors if shared]
            total[np.ix_(rows, columns)] += added[shared][:, : len(columns)]
    return cs01


def _places(risk: CorrelationRisk) -> list[str]:
    if risk.role != "skew":
        return [", ".join(str(k + 1) for k in place) for place in np.ndindex(risk.slopes.shape[1:])]
    strikes = as_typed(risk.owner.strikes, 100)
    return [f"{maturity} {strike:g}%" for maturity in risk.owner.maturities for strike in strikes]
