"""Shocks to a market's spreads, rates and recoveries."""

from typing import Any, NamedTuple

import numpy as np

from diffcdo.checks import Numbers, numbers
from diffcdo.market.labels import Shock, spelt_out
from diffcdo.numerics.arrays import BASIS_POINT, library_for, on_host

Levels = Any  # [..., name, tenor], on the host unless they are traced
# Not 0, where a name has no default threshold; and below the most that a quote may be.
_LEAST_SPREAD, _MOST_SPREAD = 0.01 * BASIS_POINT, 10.0
AT_A_LIMIT = "would leave the range from 0.01 to 100,000 bp, so stop at its end"


class Shocks(NamedTuple):
    """As fractions. Each is one number, or an array."""

    added: Any = 0.0  # [name, tenor]
    scaled: Any = 0.0  # [name, tenor]
    rates: Any = 0.0  # [knot]
    recoveries: Any = 0.0  # [name]

    @classmethod
    def of(
        cls,
        market: Any,
        bp: Shock = 0.0,
        proportion: Shock = 0.0,
        rates_bp: Numbers = 0.0,
        recovery: Shock = 0.0,
    ) -> "Shocks":
        """From the arguments of `Market.shocked`."""
        axes, tags = (market.names, tuple(map(str, market.tenors))), market.tags
        knots = market.discount.rates.shape
        rise = on_host(numbers("rates_bp", rates_bp, np.isfinite, "finite", shape=knots))
        return cls(
            BASIS_POINT * _compact(spelt_out("bp", bp, axes, tags)),
            _compact(spelt_out("proportion", proportion, axes, tags)),
            BASIS_POINT * rise,
            _compact(spelt_out("recovery", recovery, axes[:1], tags)),
        )

    def on(self, spreads: Levels) -> Levels:
        """s (1 + scaled) + added. A gap stays one, and has no derivative."""
        xp = library_for((spreads, self))
        new = xp.nan_to_num(spreads) * (1 + self.scaled) + self.added
        return xp.where(xp.isnan(spreads), np.nan, new)


def _compact(x: Any) -> Any:
    """One number for an array that repeats it, since a grid holds thousands of shocks."""
    return x.flat[0] if isinstance(x, np.ndarray) and (x == x.flat[0]).all() else x


def within_limits(spreads: Levels, before: Levels) -> tuple[Levels, Any]:
    """And the names that met a limit. A spread that was beyond one may stay where it was."""
    xp = library_for((spreads, before))
    low, high = xp.fmin(before, _LEAST_SPREAD), xp.fmax(before, _MOST_SPREAD)
    beyond = (spreads < low) | (spreads > high)
    return xp.where(beyond, xp.where(spreads < low, low, high), spreads), beyond.any(-1)
