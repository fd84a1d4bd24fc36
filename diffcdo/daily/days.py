"""A market with whatever prices trades in it, and the checks on a pair of those."""

import datetime as dt
from typing import Any, NamedTuple

from diffcdo.books.markings import Models, has_model
from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, listing
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred
from diffcdo.market.dates import Maturity, end_of
from diffcdo.market.market import Market
from diffcdo.market.pool import defaulted_names
from diffcdo.models.base import Model
from diffcdo.products.volatility import is_volatility


class Day(NamedTuple):
    market: Market
    model: Models  # one trade's day has a `Model`, or None
    engine: Engine | None
    volatility: Any  # of index options: None for their own, one for all, or several

    @classmethod
    def of(cls, argument: str, given: Any, engine: Engine | None) -> "Day":
        """From a `Fit` or a market, or a tuple of either with models, a volatility or both."""
        first, *rest = given if isinstance(given, tuple | list) and given else (given,)
        chosen = engine and Preferred(engine, tranches_only=False)
        if isinstance(first, Fit):
            day = cls(first.market, first.model, chosen or Preferred(first.engine), None)
        elif rest and (rest[0] is None or has_model(rest[0])):
            day = cls(first, rest.pop(0), chosen, None)
        else:
            day = cls(first, None, chosen, None)
        if rest and is_volatility(rest[0]) and not has_model(rest[0]):
            day = day._replace(volatility=rest.pop(0))
        if misplaced := rest if isinstance(day.market, Market) else [first]:
            raise InputError(
                f"{argument} must be a Fit, or a tuple (market, model), with any volatility last; "
                f"but it holds a {type(misplaced[0]).__name__} out of place"
            )
        return day

    def model_held_to(self, date: dt.date) -> Model | None:
        """Its model, with each tenor that would end on another day by then fixed at its own."""

        def held(maturity: Maturity) -> Maturity:
            own, rolled = (end_of(maturity, day, conventions) for day in (self.market.date, date))
            return maturity if own == rolled else own

        conventions = self.market.conventions
        return self.model and self.model.with_maturities(held)


def require_sequence(before: Market, after: Market) -> None:
    """Checks that one market can follow the other: a name may join, but leaves only by default."""
    if after.date < before.date:
        raise InputError(
            f"the markets are out of order: the first is of {before.date}, and the second of "
            f"{after.date}"
        )
    if before.conventions != after.conventions:
        raise InputError(
            f"the first market has {before.conventions} conventions, but the second has "
            f"{after.conventions} ones"
        )
    was_dead, dead = set(defaulted_names(before)), set(defaulted_names(after))
    new = {*after.names, *dead}
    faults = {
        "{} left the market without defaulting": [name for name in before.names if name not in new],
        "{} had defaulted in the first market, but not in the second": sorted(was_dead - dead),
    }
    if found := [fault.replace("{}", listing(names)) for fault, names in faults.items() if names]:
        raise InputError(
            f"the markets of {before.date} and {after.date} have different names: "
            + "; ".join(found)
        )
