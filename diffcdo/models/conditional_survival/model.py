"""The Conditional Survival model of Peng and Kou (2008)."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, numbers, primal, require_type
from diffcdo.core.defaults import Outline
from diffcdo.market import dates
from diffcdo.market.dates import DateLike, Maturity
from diffcdo.market.labels import in_order_of, split_labels
from diffcdo.market.layout import Layout
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool
from diffcdo.market.quotes import RULES
from diffcdo.models.base import Fitting, Scope
from diffcdo.models.conditional_survival.bound import BoundSurvival, check_loadings, solved_loadings
from diffcdo.models.conditional_survival.clock import (
    Clock,
    checked_clock,
    factor_times,
    index_clock,
)
from diffcdo.models.conditional_survival.factors import IntegratedCIR, MarketFactor, PolyaProcess
from diffcdo.models.factor import FactorModel
from diffcdo.models.parameters import Parameter, every_leaf, within_bounds
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import replace

_STARTS = 32


class ConditionalSurvival(FactorModel):
    """Each name's cumulative hazard is a weighted sum of independent market factors, plus a part of
    its own that is left unspecified. Jumps in a factor make names default together.

    Give no factors for the paper's three, a Polya process and two CIR integrals, to be calibrated.

    Args:
        factors: the market factors.
        loadings: by name and factor. By default they are solved for whenever the model is used, so
            that they move with the market (problem 22).
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        horizon: the tenor or date up to which the loadings hold, and so the longest maturity that
            can be priced. By default, it is the longest maturity of the trades or quotes at hand.
        clock: rows of years, and of the factors' own time by then. By default the two are the same,
            as in the paper. A fit with no factors given sets it to follow the index's mean
            cumulative hazard.
        names: those of the loadings' rows. By default their labels, if they are a dict or a data
            frame, or else the market's names in its order. Greeks are in the market's order.

    Examples:
        >>> model = dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006)])
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1249 0.0811]
    """

    factors: tuple[MarketFactor, ...]
    loadings: Float[Array, "name factor"] | None
    recovery: Recovery | None
    clock: Clock | None
    horizon: Maturity | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    _dated = ("horizon",)

    def __init__(
        self,
        factors: Iterable[MarketFactor] = (),
        *,
        loadings: Numbers | None = None,
        recovery: Recovery | None = None,
        horizon: DateLike | None = None,
        clock: Numbers | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        loadings, self.names = split_labels("loadings", loadings, names)
        require_type("factors", factors, Iterable, "a list of market factors")
        self.factors, self.loadings = tuple(factors), None
        self.recovery = checked_recovery(recovery)
        self.horizon = None if horizon is None else dates.to_maturity(horizon, "horizon")
        self.clock = None if clock is None else checked_clock(clock)
        for factor in self.factors:
            require_type("each factor", factor, MarketFactor, "a MarketFactor, like PolyaProcess")
        if loadings is not None:
            self.loadings = numbers("loadings", loadings, *RULES["weight"])

    def with_loadings(self, market: Market) -> "ConditionalSurvival":
        """The model with every name's loadings solved in this market, and from then on held."""
        if self.horizon is None:
            raise InputError("loadings hold up to a horizon: give this ConditionalSurvival one")
        layout, free = layout_of(market), ConditionalSurvival(self.factors, horizon=self.horizon)
        free.resolve(layout)
        times = period_ends(self.horizon, layout)
        loadings = solved_loadings(self.factors, self.clock, curves_of(market, layout), times)
        return dataclasses.replace(self, loadings=loadings, names=None)

    def require_parameters(self) -> None:
        if not self.factors:
            raise InputError("this ConditionalSurvival has no factors: give some, or calibrate it")

    def resolve(self, layout: Layout) -> "ConditionalSurvival":
        self.require_parameters()
        if self.names is not None:
            loadings = in_order_of("loadings", self.loadings, self.names, layout.names)
            return replace(self, loadings=loadings, names=None).resolve(layout)
        shape = (len(layout.names), len(self.factors))
        if self.loadings is not None and self.loadings.shape != shape:
            raise InputError(
                f"loadings has shape {self.loadings.shape}, but must have shape {shape}: a row for "
                "each of the market's names and a column for each factor"
            )
        return self

    def bind(self, scope: Scope) -> BoundSurvival:
        layout, longest, elapsed = scope.layout, scope.longest, scope.elapsed
        model = self.resolve(layout)
        horizon, when = self.horizon or longest, (layout.date, layout.conventions)
        if dates.years_to(longest, *when) > dates.years_to(horizon, *when):
            raise InputError(
                f"the maturity {longest} is after this model's horizon, {horizon}, beyond which "
                "its loadings may not hold: give it a later horizon"
            )
        times = period_ends(horizon, layout)
        if self.loadings is not None:
            check_loadings(model, scope, times)
        ends = np.where(times > elapsed, times, times[-1])
        paths = None if scope.path_times is None else self._path_times(scope.path_times)
        return BoundSurvival(model, scope.rows, np.sort(ends) - elapsed, paths)

    def _path_times(self, years: np.ndarray) -> tuple[float, ...]:
        clock = None if self.clock is None else primal(self.clock)
        if clock is None and self.clock is not None:
            raise InputError(
                "simulating the factors needs a clock that is not traced: under jit or vmap, "
                "close over the model, or use another engine"
            )
        return tuple(factor_times(clock, years).tolist())

    def outline(self) -> Outline:
        return super().outline()._replace(factors="dynamic")

    def scenario_count(self) -> float:
        return math.prod(factor.nodes for factor in self.factors)

    def parameter_specs(self) -> list[Parameter]:
        loadings = Parameter(("loadings",), "other", in_market_order=self.names is None)
        found = [] if self.loadings is None else [loadings]
        for k, factor in enumerate(self.factors):
            own = within_bounds(every_leaf(factor), factor.bounds())
            found += [each.within("factors", k) for each in own]
        return found

    def free_parameters(self) -> list[Parameter]:
        """A factor that states no bounds is held beside those that do. If none does, all move."""
        if self.loadings is not None:
            raise InputError("a fit solves for the loadings: give it a model without them")
        unbounded = [each.within("factors") for each in every_leaf(self.factors)]
        return super().free_parameters() or unbounded

    def fitting(self) -> Fitting:
        return Fitting("least-squares", 30, least_gain=2e-3)

    def for_index(self, pool: Pool, market: Market, longest: Maturity) -> Self:
        if self.factors or self.clock is not None:
            return self
        return dataclasses.replace(self, clock=index_clock(pool, market, self.horizon or longest))

    def starting_points(self, longest: Maturity) -> list[Self]:
        choices = [self.factors] if self.factors else _spread_of_factors()
        horizon = self.horizon or longest
        return [dataclasses.replace(self, factors=each, horizon=horizon) for each in choices]


def _spread_of_factors() -> list[tuple[MarketFactor, ...]]:
    """The paper's Polya process and two CIR integrals, at Sobol points that are even in the upper
    two thirds of the log of each parameter's range. Lower down, a factor has almost no effect."""
    from scipy.stats import qmc  # which is slow to import

    diffusion = IntegratedCIR(1, 0.1, 1, 1).bounds()
    lower, upper = zip(PolyaProcess(1, 1).bounds(), diffusion, diffusion, strict=True)
    (least, structure), most = jax.tree.flatten(lower), jax.tree.leaves(upper)
    shares = qmc.Sobol(len(least), scramble=False).random(_STARTS) + 0.5 / _STARTS
    points = np.array(least)[None] * np.divide(most, least)[None] ** ((1 + 2 * shares) / 3)
    return [jax.tree.unflatten(structure, point) for point in points]


def period_ends(horizon: Maturity, layout: Layout) -> np.ndarray:
    """The dates of equation 9: the ends of the premium periods of a trade to the horizon."""
    dates.require_future(horizon, layout.date, layout.conventions)
    years = dates.years_to(horizon, layout.date, layout.conventions)
    return layout.schedule((years,), layout.conventions).ends[0]
