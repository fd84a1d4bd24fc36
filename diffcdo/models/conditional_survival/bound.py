"""Scenarios and paths of the Conditional Survival model."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import InputError, concrete, listing
from diffcdo.core.defaults import Drawing, Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.payoff import Payoff
from diffcdo.core.scenarios import LinearHazard, Scenarios
from diffcdo.market.curves import Curves
from diffcdo.models.base import NameTable, Scope
from diffcdo.models.conditional_survival.clock import factor_times
from diffcdo.models.conditional_survival.dynamics import SurvivalDynamics, draw_states
from diffcdo.models.conditional_survival.factors import MarketFactors, Rule
from diffcdo.models.conditional_survival.loadings import (
    explained_by_date,
    explained_hazards,
    solve_loadings,
)
from diffcdo.models.conditional_survival.rules import (
    Rules,
    explained_by_rules,
    product_rule,
    rules_of,
)
from diffcdo.models.factor import BoundFactorModel, FactorDefaults
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.arrays import einsum, nan_unless, repeated, replace, take
from diffcdo.numerics.correlation import common_first
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import differentiable_root
from diffcdo.numerics.special import cumulative_hazard, normal_cdf

# Solved loadings leave equation 9 no slack, so this lets a small bump be priced with them held.
_LEEWAY = 1e-3
_MOST_SCENARIOS = 200_000


class BoundSurvival(BoundFactorModel):
    rows: Any  # [name]: each name's place in the market
    period_ends: Float[Array, " period"]  # the dates of equation 9
    path_times: tuple[float, ...] | None = eqx.field(static=True)  # on the factors' clock
    terms: Float[Array, "name factor"] | None = None  # the loadings, if a book has solved them
    constant_factors = False

    def scenarios(self, marginals: Marginals) -> Scenarios:
        count = int(self.model.scenario_count())
        if count > _MOST_SCENARIOS:
            raise InputError(
                f"these factors' nodes make {count:,} scenarios, and the limit is "
                f"{_MOST_SCENARIOS:,}: give them fewer nodes, or use the MonteCarlo engine"
            )

        conditional, rules = self._discretised(marginals)
        return Scenarios(*product_rule(rules), conditional)

    def sampler(self, marginals: Marginals) -> Sampler:
        """Each factor keeps one quantile of its quadrature rule. Exact draws have no derivative."""
        conditional, rules = self._discretised(marginals)

        def one_date(rule: Rule, uniforms: Array) -> tuple[Array, Array]:
            values, weights = rule
            node = (weights.cumsum()[None, :-1] < weights.sum() * uniforms[:, None]).sum(1)
            return values[node], jnp.log(weights[node])

        def draw(normals: Float[Array, "path factor"], _: PRNGKeyArray) -> FactorPaths:
            uniforms = normal_cdf(-einsum("pg,fg->fp", normals, common_first(len(rules))))
            each = map(jax.vmap(one_date, (0, None)), rules, uniforms)
            values, logs = zip(*each, strict=True)
            return FactorPaths(jnp.stack(values, axis=2), likelihood_ratio(jnp.stack(logs).sum(0)))

        return Sampler(conditional, len(rules), draw)

    def exact_sampler(self, marginals: Marginals) -> Sampler:
        factors, times = self.model.factors, np.array(self.path_times)

        def draw(normals: Float[Array, "path 0"], key: PRNGKeyArray) -> FactorPaths:
            pairs = zip(factors, jax.random.split(key, len(factors)), strict=True)
            values = [factor.simulate(key, times, len(normals)) for factor, key in pairs]
            return FactorPaths.plain(jnp.stack(values, axis=2))

        return Sampler(self._exact(marginals), 0, draw)

    def path_sampler(self, marginals: Marginals) -> Sampler:
        """Exact paths, whose derivatives are those of their density. The one normal is not used."""
        one = functools.partial(draw_states, self.model.factors, self.model.clock, marginals.times)

        def draw(normals: Float[Array, "path 1"], key: PRNGKeyArray) -> FactorPaths:
            states = jax.vmap(one, out_axes=1)(jax.random.split(key, len(normals)))
            return FactorPaths(states.values, likelihood_ratio(states.log_density))

        return Sampler(self._exact(marginals), 1, draw)

    def dynamics(self, defaults: FactorDefaults, dates: Array, stops: Array) -> SurvivalDynamics:
        factors, clock, curves = self.model.factors, self.model.clock, defaults.curves
        loadings, times = self._loadings(curves), jnp.append(dates, stops)
        solved = replace(defaults, bound=replace(self, terms=loadings))
        # At time 0 nothing defaults, so a stochastic recovery would have nothing to solve for.
        conditional = solved.path_sampler(jnp.maximum(times, 1e-7), smooth=True).conditional
        explained = explained_hazards(factors, loadings, factor_times(clock, times))
        own = (curves.cumulative_hazard(times) - explained).T
        (at_dates, by_date), (at_stops, by_stop) = (
            take((conditional, own), part) for part in (slice(len(dates)), slice(len(dates), None))
        )
        terms = (factors, clock, at_dates, loadings, _mean(loadings, defaults.present))
        return SurvivalDynamics(dates, stops, at_stops, curves.recoveries, *terms, by_date, by_stop)

    def sharing(self) -> Self:
        return self

    def name_terms(self, payoff: Payoff, curves: Curves, draws: Drawing) -> NameTable:
        return self._loadings(curves)

    def _exact(self, marginals: Marginals) -> LinearHazard:
        hazards, loadings = _graded(self.model, self._loadings(marginals.curves), marginals)
        times = factor_times(self.model.clock, marginals.times)
        return _conditional(
            hazards - explained_by_date(self.model.factors, loadings, times), loadings
        )

    def _discretised(self, marginals: Marginals) -> tuple[LinearHazard, Rules]:
        """Each factor's quadrature rule by date, and the conditional that goes with them."""
        loadings = self._loadings(marginals.curves)
        hazards, graded = _graded(self.model, loadings, marginals)
        mean, times = (
            _mean(loadings, marginals.present),
            factor_times(self.model.clock, marginals.times),
        )
        rules = rules_of(self.model.factors, mean, times)
        return _conditional(hazards - explained_by_rules(rules, graded), graded), rules

    def _loadings(self, curves: Curves) -> Float[Array, "name factor"]:
        if self.terms is not None:
            return self.terms
        if self.model.loadings is None:
            return solved_loadings(self.model.factors, self.model.clock, curves, self.period_ends)
        loadings = self.model.loadings[self.rows]
        excess = violations(self.model, loadings, curves, self.period_ends)
        return nan_unless((loadings >= 0) & (excess <= _LEEWAY).all(1)[:, None], loadings)


def _mean(loadings: Array, present: Array) -> Float[Array, " factor"]:
    return einsum("n,nf->f", present / present.sum(), loadings)


def _conditional(own: Float[Array, "date name"], loadings: Array) -> LinearHazard:
    """Equation 6 of Peng and Kou (2008): given the factors M_j, a name survives with probability

        q(t) exp(-sum of a_j M_j(t)) / E[exp(-sum of a_j M_j(t))]

    where q is its survival curve and a_j are its `loadings`. `own` is -log(q(t) / E[...]).
    """
    return LinearHazard(jnp.concatenate([own[..., None], loadings], axis=2))


def _graded(model: Any, loadings: Array, marginals: Marginals) -> tuple[Array, Array]:
    """Cumulative hazards by date and pseudo-name, and loadings by those and factor.

    A pseudo-name's hazard is the same fraction of the name's own in every scenario.
    """
    factors, times = model.factors, factor_times(model.clock, marginals.times)
    hazards = marginals.curves.cumulative_hazard(marginals.times).T
    hazards = nan_unless(jnp.isfinite(marginals.probabilities), hazards)
    if marginals.shares is None:
        return hazards, repeated(loadings, len(times))
    own = marginals.by_grade(hazards.T - explained_hazards(factors, loadings, times)).T
    loadings, targets = marginals.by_grade(loadings)[None], cumulative_hazard(marginals.graded)

    def excess(scales: Float[Array, "date name"]) -> Array:
        total = scales * own + explained_by_date(factors, scales[..., None] * loadings, times)
        return (total - targets) / (targets + 1e-12)

    guess = repeated(marginals.shares.ravel(), len(times))
    scales = differentiable_root(excess, guess, 0.0, 1.0)
    return targets, scales[..., None] * loadings


@program
def solved_loadings(factors: MarketFactors, clock: Any, curves: Curves, times: Any) -> Array:
    return solve_loadings(factors, curves.cumulative_hazard(times), factor_times(clock, times))


@program
def violations(model: Any, loadings: Array, curves: Curves, times: Any) -> Array:
    """How far equation 9 is broken: the factors' excess over each period's hazard, as its share."""
    explained = explained_hazards(model.factors, loadings, factor_times(model.clock, times))
    taken = jnp.diff(explained, prepend=0.0)
    increments = jnp.diff(curves.cumulative_hazard(times), prepend=0.0)
    return (taken - increments) / (increments + 1e-8)


def check_loadings(model: Any, scope: Scope, times: Any) -> None:
    """Checks, on the host, that given loadings keep equation 9 in the periods to these times."""
    names, rows = scope.layout.names, np.unique(scope.rows)
    excess = concrete(violations(model, model.loadings, scope.curves, times))
    if excess is None or not (broken := rows[excess[rows].max(1) > _LEEWAY]).size:
        return
    name, period = broken[0], excess[broken[0]].argmax()
    raise InputError(
        f"the loadings of {listing([names[row] for row in broken])} break equation 9 of "
        f"Peng and Kou: in the period to {times[period]:.2f} years, the factors give "
        f"{names[name]!r} {excess[name, period]:.1%} more hazard than its curve has. "
        "Lower them, or leave them out to have them solved"
    )
