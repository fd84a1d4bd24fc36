"""The Conditional Survival model of Peng and Kou (2008)."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import InputError, Numbers, concrete, listing, numbers, require_type
from diffcdo.market import dates
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike, Maturity
from diffcdo.market.market import Layout, Market, curves_of, layout_of
from diffcdo.models.base import (
    Conditional,
    Drawn,
    Driver,
    FactorModel,
    LinearHazard,
    Marginals,
    Recovery,
    Scenarios,
    checked_recovery,
)
from diffcdo.models.factors import IntegratedCIR, MarketFactor, PolyaProcess, Rule
from diffcdo.models.loadings import explained_hazards, solve_loadings
from diffcdo.numerics.arrays import einsum, nan_unless, promote, repeated
from diffcdo.numerics.correlation import common_first
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.roots import differentiable_root
from diffcdo.numerics.special import cumulative_hazard, normal_cdf

# Solved loadings leave equation 9 no room, so this lets a small bump be priced with them held.
_LEEWAY = 1e-3
_MOST_SCENARIOS = 200_000
# Where calibration starts, in turn: alpha and beta; then kappa, sigma and initial, twice.
_STARTS = (
    ((1, 0.01), (0.5, 0.5, 0.3), (0.1, 3, 0.3)),
    ((1, 0.002), (0.02, 0.3, 0.001), (0.1, 10, 0.05)),  # suits curves that rise steeply
    ((0.5, 0.02), (0.2, 1, 0.15), (3, 9, 0.04)),
)


class ConditionalSurvival(FactorModel):
    """Each name's cumulative hazard is a weighted sum of independent market factors, plus a part of
    its own that is left unspecified. Jumps in a factor make names default together.

    Give no factors for the paper's three, a Polya process and two CIR integrals, to be calibrated.

    Example:
        ConditionalSurvival([PolyaProcess(2.6, 0.006), IntegratedCIR(0.13, 0.1, 1.35, 1.14)])

    Attributes:
        factors: the market factors.
        loadings: by name, in the market's order, and factor. By default they are solved for
            whenever the model is used, so that they move with the market (problem 22).
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        horizon: the tenor or date up to which the loadings hold, and so the longest maturity that
            can be priced. By default, it is the longest maturity of the trades or quotes at hand.
    """

    factors: tuple[MarketFactor, ...]
    loadings: Float[Array, "name factor"] | None
    recovery: Recovery | None
    horizon: Maturity | None = eqx.field(static=True)
    own_sampler: ClassVar[bool] = True
    solves_names: ClassVar[bool] = True

    def __init__(
        self,
        factors: Iterable[MarketFactor] = (),
        *,
        loadings: Numbers | None = None,
        recovery: Recovery | None = None,
        horizon: DateLike | None = None,
    ) -> None:
        require_type("factors", factors, Iterable, "a list of market factors")
        self.factors, self.loadings = tuple(factors), None
        self.recovery = checked_recovery(recovery)
        self.horizon = None if horizon is None else dates.to_maturity(horizon, "horizon")
        for factor in self.factors:
            require_type("each factor", factor, MarketFactor, "a MarketFactor, like PolyaProcess")
        if loadings is not None:
            rule = "finite and not negative"
            self.loadings = numbers("loadings", loadings, lambda a: np.isfinite(a) & (a >= 0), rule)

    def with_loadings(self, market: Market) -> "ConditionalSurvival":
        """The model with every name's loadings solved in this market, and from then on held."""
        if self.horizon is None:
            raise InputError("loadings hold up to a horizon: give this ConditionalSurvival one")
        layout, free = layout_of(market), ConditionalSurvival(self.factors, horizon=self.horizon)
        free.resolve(layout)
        times = _dates(self.horizon, layout)
        loadings = _solved(self.factors, curves_of(market, layout), times)
        return dataclasses.replace(self, loadings=loadings)

    def resolve(self, layout: Layout) -> "ConditionalSurvival":
        if not self.factors:
            raise InputError("this ConditionalSurvival has no factors: give some, or calibrate it")
        shape = (len(layout.names), len(self.factors))
        if self.loadings is not None and self.loadings.shape != shape:
            raise InputError(
                f"loadings has shape {self.loadings.shape}, but must have shape {shape}: a row for "
                "each of the market's names and a column for each factor"
            )
        return self

    def context(
        self, layout: Layout, curves: Curves, rows: np.ndarray, longest: Maturity, elapsed: float
    ) -> np.ndarray:
        """The dates of equation 9."""
        horizon, when = self.horizon or longest, (layout.date, layout.conventions)
        if dates.years_to(longest, *when) > dates.years_to(horizon, *when):
            raise InputError(
                f"the maturity {longest} is after this model's horizon, {horizon}, beyond which "
                "its loadings may not hold: give it a later horizon"
            )
        times = _dates(horizon, layout)
        if self.loadings is not None:
            _check_equation_9(self, layout, curves, rows, times)
        return times[times > elapsed] - elapsed

    def scenario_count(self) -> float:
        return math.prod(factor.nodes for factor in self.factors)

    def scenarios(self, marginals: Marginals, granularity: int) -> Scenarios:
        count = int(self.scenario_count())
        if count > _MOST_SCENARIOS:
            raise InputError(
                f"these factors' nodes make {count:,} scenarios, and the limit is "
                f"{_MOST_SCENARIOS:,}: give them fewer nodes, or use the MonteCarlo engine"
            )

        def product(rules: list[Rule]) -> tuple[Array, Array]:
            values, weights = (jnp.meshgrid(*x, indexing="ij") for x in zip(*rules, strict=True))
            return jnp.stack(weights).prod(0).ravel(), jnp.stack(values, -1).reshape(count, -1)

        conditional, rules = self._discretised(marginals)
        return Scenarios(*jax.vmap(product)(rules), conditional)

    def solve_names(self, marginals: Marginals) -> Float[Array, "name factor"]:
        return self._loadings(marginals)

    def driver(self, marginals: Marginals) -> Driver:
        """Each factor keeps one quantile of its quadrature rule. Exact draws have no derivative."""
        conditional, rules = self._discretised(marginals)

        def one_date(rule: Rule, uniforms: Array) -> tuple[Array, Array]:
            values, weights = rule
            node = (weights.cumsum()[None, :-1] < weights.sum() * uniforms[:, None]).sum(1)
            return values[node], jnp.log(weights[node])

        def draw(normals: Float[Array, "path factor"]) -> Drawn:
            uniforms = normal_cdf(-einsum("pg,fg->fp", normals, common_first(len(rules))))
            each = map(jax.vmap(one_date, (0, None)), rules, uniforms)
            values, logs = zip(*each, strict=True)
            return Drawn(jnp.stack(values, axis=2), likelihood_ratio(jnp.stack(logs).sum(0)))

        return Driver(conditional, len(rules), draw)

    def sampler(
        self, marginals: Marginals, times: np.ndarray | None
    ) -> tuple[Conditional, Callable[[PRNGKeyArray, int], Drawn]]:
        assert times is not None
        hazards, loadings = _graded(self.factors, self._loadings(marginals), marginals)
        explained = _explained(self.factors, loadings, marginals.times)

        def draw(key: PRNGKeyArray, paths: int) -> Drawn:
            pairs = zip(self.factors, jax.random.split(key, len(self.factors)), strict=True)
            values = [factor.simulate(key, times, paths) for factor, key in pairs]
            return Drawn.plain(jnp.stack(values, axis=2))

        return _conditional(hazards - explained, loadings), draw

    def bounds(self) -> tuple["ConditionalSurvival", "ConditionalSurvival"]:
        lower, upper = zip(*(factor.bounds() for factor in self.factors), strict=True)
        return dataclasses.replace(self, factors=lower), dataclasses.replace(self, factors=upper)

    def starting_points(self, longest: Maturity) -> list[FactorModel]:
        if self.loadings is not None:
            raise InputError("calibration solves for the loadings: give it a model without them")
        choices = (
            [self.factors]
            if self.factors
            else [
                (PolyaProcess(*jumps), *(IntegratedCIR(k, 0.1, s, x) for k, s, x in diffusions))
                for jumps, *diffusions in _STARTS
            ]
        )
        horizon = self.horizon or longest
        return [dataclasses.replace(self, factors=each, horizon=horizon) for each in choices]

    def _discretised(self, marginals: Marginals) -> tuple[LinearHazard, list[Rule]]:
        """Each factor's quadrature rule by date, and the conditional that goes with them."""
        loadings = self._loadings(marginals)
        hazards, graded = _graded(self.factors, loadings, marginals)

        def one_date(time: Array, graded: Array) -> tuple[list[Rule], Array]:
            rules = [
                f._quadrature(time, a.mean()) for f, a in zip(self.factors, loadings.T, strict=True)
            ]
            # The rule's own transform, not the true one, so that it reproduces every name exactly.
            logs = [
                jnp.log(einsum("nk,k->n", jnp.exp(-a[:, None] * values[None]), weights))
                for (values, weights), a in zip(rules, graded.T, strict=True)
            ]
            return rules, -jnp.stack(logs).sum(0)

        rules, explained = jax.vmap(one_date)(jnp.maximum(marginals.times, 1e-6), graded)
        return _conditional(hazards - explained, graded), rules

    def _loadings(self, marginals: Marginals) -> Float[Array, "name factor"]:
        if marginals.solved is not None:
            return marginals.solved
        if self.loadings is None:
            return _solved(self.factors, marginals.curves, marginals.context)
        loadings = self.loadings[marginals.rows]
        overdrafts = _overdrafts(self.factors, loadings, marginals.curves, marginals.context)
        return nan_unless((loadings >= 0) & (overdrafts <= _LEEWAY).all(1)[:, None], loadings)


def _conditional(own: Float[Array, "date name"], loadings: Array) -> LinearHazard:
    """Equation 6."""
    return LinearHazard(jnp.concatenate([own[..., None], loadings], axis=2))


def _explained(factors: tuple[MarketFactor, ...], loadings: Array, times: Array) -> Array:
    return jax.vmap(lambda a, t: explained_hazards(factors, a, t[None])[:, 0])(loadings, times)


def _graded(
    factors: tuple[MarketFactor, ...], loadings: Array, marginals: Marginals
) -> tuple[Float[Array, "date name"], Float[Array, "date name factor"]]:
    """Cumulative hazards and loadings. A share of a name's defaults is those of a name whose hazard
    is the same fraction of its own in every scenario."""
    times = marginals.times
    hazards = marginals.curves.cumulative_hazard(times).T
    hazards = nan_unless(jnp.isfinite(marginals.probabilities), hazards)
    if marginals.shares is None:
        return hazards, repeated(loadings, len(times))
    own = marginals.by_grade(hazards.T - explained_hazards(factors, loadings, times)).T
    loadings, targets = marginals.by_grade(loadings)[None], cumulative_hazard(marginals.graded)

    def excess(scales: Float[Array, "date name"]) -> Array:
        total = scales * own + _explained(factors, scales[..., None] * loadings, times)
        return (total - targets) / (targets + 1e-12)

    guess = repeated(marginals.shares.ravel(), len(times))
    scales = differentiable_root(excess, guess, 0.0, 1.0)
    return targets, scales[..., None] * loadings


@jax.jit
def _solved(factors: tuple[MarketFactor, ...], curves: Curves, times: Array) -> Array:
    factors, curves, times = promote((factors, curves, times))
    return solve_loadings(factors, curves.cumulative_hazard(times), times)


def _dates(horizon: Maturity, layout: Layout) -> np.ndarray:
    """The dates of equation 9: the ends of the premium periods of a trade to the horizon."""
    dates.require_future(horizon, layout.date, layout.conventions)
    years = dates.years_to(horizon, layout.date, layout.conventions)
    return layout.schedule((years,), layout.conventions).ends[0]


@jax.jit
def _overdrafts(
    factors: tuple[MarketFactor, ...], loadings: Array, curves: Curves, times: Array
) -> Array:
    """How much more the factors take than each name's hazard in each period, as a share of it."""
    explained = explained_hazards(factors, loadings, times)
    taken, budgets = (
        jnp.diff(x, prepend=0.0) for x in (explained, curves.cumulative_hazard(times))
    )
    return (taken - budgets) / (budgets + 1e-8)


def _check_equation_9(
    model: ConditionalSurvival, layout: Layout, curves: Curves, rows: np.ndarray, times: np.ndarray
) -> None:
    overdrafts = concrete(_overdrafts(model.factors, model.loadings, curves, times))
    if overdrafts is None or not (broken := rows[overdrafts[rows].max(1) > _LEEWAY]).size:
        return
    name, period = broken[0], overdrafts[broken[0]].argmax()
    raise InputError(
        f"the loadings of {listing([layout.names[row] for row in broken])} break equation 9 of "
        f"Peng and Kou: in the period to {times[period]:.2f} years, the factors give "
        f"{layout.names[name]!r} {overdrafts[name, period]:.1%} more hazard than its curve has. "
        "Lower them, or leave them out to have them solved"
    )
