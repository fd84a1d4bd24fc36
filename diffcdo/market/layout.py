"""The part of a market that is not traced: its date, names and knots."""

import datetime as dt
import functools
from typing import Any, NamedTuple

import numpy as np

from diffcdo.checks import InputError, listing
from diffcdo.choices import Currency
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.schedule import Schedule, build_schedule


class Layout(NamedTuple):
    """The part of a market that is not traced. It is hashable, so work on it is cached."""

    date: dt.date
    conventions: Conventions
    names: tuple[str, ...]
    knots: tuple[float, ...]
    rate_knots: tuple[float, ...]
    currency: Currency | None
    basis_knots: tuple[float, ...] = (0.0,)
    members: tuple[str, ...] = ()

    def schedule(
        self, horizons: tuple[float, ...], conventions: Conventions, periods: int = 0
    ) -> Schedule:
        knots = self.knots[:-1] + self.rate_knots[:-1] + self.basis_knots[:-1]
        return _schedule(self.date, horizons, conventions, knots, periods, self.currency)

    def quote_schedule(self) -> Schedule:
        """The CDS that the names are quoted on."""
        return self.schedule(self.knots, self.conventions)

    def rows(self, names: tuple[str, ...]) -> np.ndarray:
        """Where the market keeps these names."""
        return _rows(self.names, names)

    def curves(self, hazards: Any, recoveries: Any, rates: Any, basis: Any = None) -> Curves:
        """The curves that have these arrays on its knots."""
        basis = np.ones(1) if basis is None else basis
        if basis.ndim > 1:
            row = {name: k for k, name in enumerate(self.members)}
            basis = basis[np.array([row.get(name, 0) for name in self.names])]
        return Curves(
            knots=np.array(self.knots),
            hazards=hazards,
            recoveries=recoveries,
            basis_knots=np.array(self.basis_knots),
            basis=basis,
            members=_membership(self.names, self.members),
            rate_knots=np.array(self.rate_knots),
            rates=rates,
        )

    def after(self, days: int) -> "Layout":
        """The layout some days later, with every CDS and index maturity on the same date."""
        shift = days / dates.DAYS_A_YEAR
        return self._replace(
            date=self.date + dt.timedelta(days=days),
            knots=tuple(max(knot - shift, 0.0) for knot in self.knots),
            basis_knots=tuple(max(knot - shift, 0.0) for knot in self.basis_knots),
        )


_schedule = functools.lru_cache(maxsize=256)(build_schedule)


@functools.lru_cache(maxsize=64)
def _rows(known: tuple[str, ...], names: tuple[str, ...]) -> np.ndarray:
    row = {name: i for i, name in enumerate(known)}
    if missing := [name for name in names if name not in row]:
        raise InputError(f"the market has no curve for {listing(missing)}")
    return np.array([row[name] for name in names])


@functools.lru_cache(maxsize=64)
def _membership(names: tuple[str, ...], members: tuple[str, ...]) -> np.ndarray:
    """1 for each name that has an index basis, and otherwise 0."""
    index = set(members)
    return np.array([name in index for name in names], dtype=float)
