"""Scenarios and paths of the Conditional Survival model."""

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
from diffcdo.models.conditional_survival.factors import (
    MarketFactor,
    MarketFactors,
    Rule,
    factor_times,
    map_factors,
)
from diffcdo.models.conditional_survival.loadings import explained_hazards, solve_loadings
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.arrays import einsum, nan_unless, repeated
from diffcdo.numerics.correlation import common_first
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import differentiable_root
from diffcdo.numerics.slopes import map_with_slopes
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

        def product(rules: list[Rule]) -> tuple[Array, Array]:
            values, weights = (jnp.meshgrid(*x, indexing="ij") for x in zip(*rules, strict=True))
            return jnp.stack(weights).prod(0).ravel(), jnp.stack(values, -1).reshape(count, -1)

        conditional, rules = self._discretised(marginals)
        return Scenarios(*jax.vmap(product)(rules), conditional)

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
        hazards, loadings = _graded(self.model, self._loadings(marginals.curves), marginals)
        explained = _explained(factors, loadings, factor_times(self.model.clock, marginals.times))

        def draw(normals: Float[Array, "path 0"], key: PRNGKeyArray) -> FactorPaths:
            pairs = zip(factors, jax.random.split(key, len(factors)), strict=True)
            values = [factor.simulate(key, times, len(normals)) for factor, key in pairs]
            return FactorPaths.plain(jnp.stack(values, axis=2))

        return Sampler(_conditional(hazards - explained, loadings), 0, draw)

    def sharing(self) -> Self:
        return self

    def name_terms(self, payoff: Payoff, curves: Curves, draws: Drawing) -> NameTable:
        return self._loadings(curves)

    def _discretised(self, marginals: Marginals) -> tuple[LinearHazard, list[Rule]]:
        """Each factor's quadrature rule by date, and the conditional that goes with them."""
        factors, loadings = self.model.factors, self._loadings(marginals.curves)
        hazards, graded = _graded(self.model, loadings, marginals)
        mean_loadings = einsum("n,nf->f", marginals.present / marginals.present.sum(), loadings)
        times = jnp.maximum(factor_times(self.model.clock, marginals.times), 1e-6)
        # A date that repeats the one before it, as a spare one does, shares its work.
        new = jnp.diff(marginals.times, prepend=-1.0) != 0
        firsts = jax.lax.cummax(new * np.arange(len(new)))

        def discretise(factor: MarketFactor, mean: Array, a: Array) -> tuple[Rule, Array]:
            """Nodes M_k and weights w_k; and by name, -log(sum of w_k exp(-a M_k)). That is the
            rule's own transform, not the true one, so that it reproduces every name exactly."""
            rules = map_with_slopes((factor, mean), times, new, function=_rule)
            values, weights = jnp.unstack(rules[firsts], axis=1)
            transform = einsum("dkn,dk->dn", jnp.exp(-values[..., None] * a[:, None]), weights)
            return (values, weights), -jnp.log(transform)

        found = map_factors(discretise, factors, mean_loadings, jnp.moveaxis(graded, 2, 0))
        rules, explained = zip(*found, strict=True)
        return _conditional(hazards - sum(explained), graded), list(rules)

    def _loadings(self, curves: Curves) -> Float[Array, "name factor"]:
        if self.terms is not None:
            return self.terms
        if self.model.loadings is None:
            return solved_loadings(self.model.factors, self.model.clock, curves, self.period_ends)
        loadings = self.model.loadings[self.rows]
        excess = _violations(self.model, loadings, curves, self.period_ends)
        return nan_unless((loadings >= 0) & (excess <= _LEEWAY).all(1)[:, None], loadings)


def _rule(factor_and_loading: tuple[MarketFactor, Array], time: Array) -> Float[Array, "2 node"]:
    factor, loading = factor_and_loading
    return jnp.stack(factor._quadrature(time, loading))


def _conditional(own: Float[Array, "date name"], loadings: Array) -> LinearHazard:
    """Equation 6 of Peng and Kou (2008): given the factors M_j, a name survives with probability

        q(t) exp(-sum of a_j M_j(t)) / E[exp(-sum of a_j M_j(t))]

    where q is its survival curve and a_j are its `loadings`. `own` is -log(q(t) / E[...]).
    """
    return LinearHazard(jnp.concatenate([own[..., None], loadings], axis=2))


def _explained(factors: MarketFactors, loadings: Array, times: Array) -> Array:
    """`explained_hazards` by date and name, for loadings that differ by date."""
    return jax.vmap(lambda a, t: explained_hazards(factors, a, t[None])[:, 0])(loadings, times)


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
        total = scales * own + _explained(factors, scales[..., None] * loadings, times)
        return (total - targets) / (targets + 1e-12)

    guess = repeated(marginals.shares.ravel(), len(times))
    scales = differentiable_root(excess, guess, 0.0, 1.0)
    return targets, scales[..., None] * loadings


@program
def solved_loadings(factors: MarketFactors, clock: Any, curves: Curves, times: Any) -> Array:
    return solve_loadings(factors, curves.cumulative_hazard(times), factor_times(clock, times))


@program
def _violations(model: Any, loadings: Array, curves: Curves, times: Array) -> Array:
    """How far equation 9 is broken: the factors' excess over each period's hazard, as its share."""
    explained = explained_hazards(model.factors, loadings, factor_times(model.clock, times))
    taken = jnp.diff(explained, prepend=0.0)
    increments = jnp.diff(curves.cumulative_hazard(times), prepend=0.0)
    return (taken - increments) / (increments + 1e-8)


def check_loadings(model: Any, scope: Scope, times: Any) -> None:
    """Checks, on the host, that given loadings keep equation 9 in the periods to these times."""
    names, rows = scope.layout.names, np.unique(scope.rows)
    excess = concrete(_violations(model, model.loadings, scope.curves, times))
    if excess is None or not (broken := rows[excess[rows].max(1) > _LEEWAY]).size:
        return
    name, period = broken[0], excess[broken[0]].argmax()
    raise InputError(
        f"the loadings of {listing([names[row] for row in broken])} break equation 9 of "
        f"Peng and Kou: in the period to {times[period]:.2f} years, the factors give "
        f"{names[name]!r} {excess[name, period]:.1%} more hazard than its curve has. "
        "Lower them, or leave them out to have them solved"
    )
