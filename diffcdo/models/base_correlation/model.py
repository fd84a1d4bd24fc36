"""Base correlation: a Gaussian copula of its own for each strike and maturity."""

from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.choices import Interpolation, choice
from diffcdo.core.defaults import Outline
from diffcdo.market.dates import DateLike, Maturity, knot_times, to_maturities
from diffcdo.market.layout import Layout
from diffcdo.models.base import Fitting, Model, Scope
from diffcdo.models.base_correlation.surface import BoundSurface, Surface, surface_outline
from diffcdo.models.copulas.gaussian import CORRELATION_RULE, FITTED_CORRELATIONS
from diffcdo.models.parameters import Parameter
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import BASIS_POINT, epsilon, on_device
from diffcdo.numerics.modules import replace


class BaseCorrelation(Model):
    """Prices a tranche as the difference of two tranches that attach at 0, each with its own
    correlation (McGinty, Beinstein, Ahluwalia and Watts, 2004).

    A trade uses the correlations of its own maturity at all its dates. They are linear in time
    between the maturities given, and flat beyond them. Give no points for a model that is to be
    calibrated.

    Args:
        strikes: rising detachments, as fractions.
        maturities: rising tenors or dates.
        correlations: by maturity and strike. For one maturity, a flat list will do.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        interpolation: between strikes. "correlation" is linear, and flat beyond the ends.
            "expected-loss" is a spline through the base tranches' losses, from nothing at 0 to the
            pool's own at its greatest loss. It adds no arbitrage across strikes.

    Examples:
        >>> model = dc.BaseCorrelation([0.1, 0.25], "5Y", [0.35, 0.45])
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1386 0.0938]
    """

    correlations: Float[Array, "maturity strike"] | None
    recovery: Recovery | None
    interpolation: Interpolation = eqx.field(static=True)
    strikes: tuple[float, ...] = eqx.field(static=True)
    maturities: tuple[Maturity, ...] = eqx.field(static=True)
    _required = ("correlations",)

    def __init__(
        self,
        strikes: Numbers | None = None,
        maturities: DateLike | Iterable[DateLike] | None = None,
        correlations: Numbers | None = None,
        *,
        recovery: Recovery | None = None,
        interpolation: Interpolation = "correlation",
    ) -> None:
        self.recovery = checked_recovery(recovery)
        self.interpolation = choice("interpolation", interpolation, Interpolation)
        self.strikes, self.maturities, self.correlations = (), (), None
        if strikes is None and maturities is None and correlations is None:
            return
        if strikes is None or maturities is None or correlations is None:
            raise InputError("give a BaseCorrelation strikes, maturities and correlations, or none")
        rule = "a fraction above 0 and at most 1 (3% is 0.03)"
        numbers("strikes", strikes, lambda k: (k > 0) & (k <= 1), rule)
        known = concrete(strikes)
        if known is None or known.ndim > 1 or not known.size or (np.diff(known.ravel()) <= 0).any():
            raise InputError(f"strikes must be plain numbers in rising order, not {strikes}")
        self.strikes = tuple(known.ravel().tolist())
        self.maturities = to_maturities(maturities, "maturities")
        grid = numbers("correlations", correlations, *CORRELATION_RULE)
        self.correlations = jnp.atleast_2d(grid)
        shape = (len(self.maturities), len(self.strikes))
        if self.correlations.shape != shape:
            raise InputError(
                f"correlations has shape {grid.shape}, but must have shape {shape}: "
                "a row for each maturity and a column for each strike"
            )

    def resolve(self, layout: Layout) -> Surface:
        self.require_parameters()
        times = np.array(knot_times(self.maturities, layout.date, layout.conventions))
        strikes = np.array(self.strikes)
        return Surface(times, strikes, self.correlations, self.recovery, self.interpolation)

    def bind(self, scope: Scope) -> BoundSurface:
        return BoundSurface(self.resolve(scope.layout).after(scope.elapsed))

    def refined_for(self, other: Any, layout: Layout) -> Self:
        """Being linear between its points, it is unchanged by more of them."""
        if type(other) is not type(self) or self.interpolation != "correlation":
            return self
        own, strikes = self.resolve(layout), tuple(sorted({*self.strikes, *other.strikes}))
        ends = {
            t: end
            for x in (other, self)
            for t, end in zip(x.resolve(layout).times, x.maturities, strict=True)
        }
        times = sorted(ends)
        by_strike = [np.interp(strikes, own.strikes, row) for row in np.asarray(own.correlations)]
        grid = np.transpose([np.interp(times, own.times, x) for x in np.transpose(by_strike)])
        maturities = tuple(ends[time] for time in times)
        return replace(self, strikes=strikes, maturities=maturities, correlations=on_device(grid))

    def outline(self) -> Outline:
        nodes = self.strikes if self.interpolation == "expected-loss" else ()
        return surface_outline(self.recovery)._replace(other_strikes=nodes)

    def parameter_specs(self) -> list[Parameter]:
        return [Parameter(("correlations",), "skew", FITTED_CORRELATIONS)]

    def fitting(self) -> Fitting:
        tolerance = max(0.01 * BASIS_POINT, 100 * epsilon())
        return Fitting("bootstrap", tolerance=tolerance, within_bid_ask=False)
