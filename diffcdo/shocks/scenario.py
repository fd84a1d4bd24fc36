"""One scenario, and the changes that had to be made to some."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from diffcdo.checks import listing
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.shocks import Shocks
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import on_host


class Marks(NamedTuple):
    """What one marking prices with in a scenario, as compiled code takes it."""

    basis: Any
    model: Any

    @classmethod
    def of(cls, market: Market, model: Model | None) -> "Marks":
        layout = layout_of(market)
        resolved = None if model is None else model.resolve(layout)
        return on_host(cls(curves_of(market, layout).basis, resolved))


class Scenario(NamedTuple):
    label: str
    marks: Sequence[Marks]  # for each marking of the book
    shocks: Shocks = Shocks()
    defaults: tuple[tuple[str, float | None], ...] = ()  # with None for the market's recovery
    adjusted: tuple[tuple[str, str], ...] = ()  # as `Adjustment`s, known before it is priced


class Adjustment(NamedTuple):
    """Something that could not take its shock as it was given."""

    subject: str  # a name, or a model
    change: str
    scenarios: tuple[str, ...]


def warn_of_adjustments(adjusted: Sequence[Adjustment]) -> None:
    if changes := dict.fromkeys(x.change for x in adjusted):
        subjects = ([x.subject for x in adjusted if x.change == change] for change in changes)
        lines = (f"{listing(x, 4)}: {change}" for x, change in zip(subjects, changes, strict=True))
        heading = "some shocks were changed, as the result's `adjusted` lists:"
        warnings.warn("\n  ".join([heading, *lines]), stacklevel=3)
