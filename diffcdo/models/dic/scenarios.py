"""Scenarios and paths of default indicator copulas, with one factor or several."""

import abc
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.core.defaults import Drawing, Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.payoff import Payoff
from diffcdo.core.scenarios import LinearHazard, Scenarios
from diffcdo.market.curves import Curves
from diffcdo.models.dic.factors import MOST_FOR_QUADRATURE, Factors, Rule, values_at
from diffcdo.models.dic.hazards import solve_equation_3, systemic_hazard
from diffcdo.models.dic.tabulated import TabulatedScenarios
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, repeated
from diffcdo.numerics.correlation import common_first_root
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.special import cumulative_hazard, normal_cdf


class BoundIndicator(BoundFactorModel):
    """What default indicator copulas share, however many factors they have."""

    # Each name's coefficients of the `LinearHazard`, if a book has solved for them already.
    terms: Float[Array, "name date grade term"] | None
    constant_factors = False

    @abc.abstractmethod
    def factors(self) -> Factors: ...

    def scenarios(self, marginals: Marginals) -> Scenarios:
        factors, times = self.factors(), marginals.times
        count = len(factors.correlation)
        draws = marginals.draws(count) if marginals.draws else None
        rule = joint = factors.joint_rule(draws)
        if draws is not None and draws.batch is not None:
            rule = factors.batch_rule(draws)
        places, weights, values = _dated(factors, rule, times)
        if self.terms is None:
            given = conditional(factors, marginals, joint)
        else:
            known = jnp.moveaxis(self.terms, 0, 2)
            given = LinearHazard(known.reshape(len(known), -1, known.shape[3]))
        if count == 1 or factors.mixed:
            return Scenarios(weights, values, given)
        convolves = count > MOST_FOR_QUADRATURE and factors.equal and draws is None
        nodes = _dated(factors, factors.comonotone_rule(), times)[1:]  # their weights and values
        common = factors.common_variable(times) if convolves else None
        return TabulatedScenarios(weights, values, given, factors.exposures, places, *nodes, common)

    def sampler(self, marginals: Marginals) -> Sampler:
        factors, times = self.factors(), marginals.times
        given, dimension = conditional(factors, marginals), 2 * len(factors.correlation) + 1
        return Sampler(given, dimension, lambda normals, _: _paths(factors, times, normals))

    def sharing(self) -> Self:
        return self

    def name_terms(self, payoff: Payoff, curves: Curves, draws: Drawing) -> Array:
        factors = self.factors()
        marginals = self.defaults(payoff, curves).marginals(payoff.dates.times)
        rule = factors.joint_rule(draws(len(factors.correlation)) if draws else None)
        terms = conditional(factors, marginals, rule).coefficients
        by_name = terms.reshape(len(terms), -1, len(curves.recoveries), terms.shape[2])
        return jnp.moveaxis(by_name, 2, 0)


def conditional(factors: Factors, marginals: Marginals, rule: Rule | None = None) -> LinearHazard:
    """Equation 2 of Li (2010): p(X, t) = 1 - c(t) exp(-b(t) X).

    Of the name's cumulative hazard h, a share gamma is systemic (equation 5). b solves
    E[exp(-b X)] = exp(-gamma h) (equation 3), and c = exp(-(1 - gamma) h).

    That holds at the maturities. Between two, b X moves along the line from one's to the other's,
    so that it falls at no date unless it does between them.
    """
    rule, times = factors.name_rule(rule), marginals.times
    exposures = marginals.by_grade(factors.exposures)
    scales = maturity_scales(factors, marginals, rule)
    passed = jnp.round(einsum("df,nf->dn", 1.0 * factors.passed(times), exposures)).astype(int)
    ends = jnp.concatenate([0 * scales[:1], scales, 2 * scales[-1:]])  # then on, in proportion
    before = jnp.take_along_axis(ends, passed, 0)[..., None] * exposures[None]
    after = jnp.take_along_axis(ends, passed + 1, 0)[..., None] * exposures[None]
    base, direction = jnp.append(before, 0 * after, 2), jnp.append(-before, after, 2)

    hazards = _hazards(factors, marginals, repeated(times, len(factors.correlation)).T)
    systemic = systemic_hazard(hazards, marginals.by_grade(factors.alpha))
    values = values_at(factors.around(times), rule.places)
    steps, explained = solve_equation_3(systemic, base, direction, values, rule.weights)
    b = base + steps[..., None] * direction
    # Idiosyncratic hazard = total - systemic, as the rule sums it, so the curve is met exactly.
    minus_log_c = nan_unless(jnp.isfinite(marginals.graded), hazards - explained)[..., None]
    terms = [minus_log_c, b]
    if factors.armageddon is not None:  # it takes every name, with recoveries as on average
        fatal = jnp.ones(len(exposures)) if marginals.shares is None else marginals.shares.ravel()
        terms.append(cumulative_hazard(fatal)[None, :, None] - minus_log_c)
    return LinearHazard(jnp.concatenate(terms, axis=2))


def maturity_scales(factors: Factors, marginals: Marginals, rule: Rule | None = None) -> Array:
    """The scale b of each name's factor, by maturity and name, which solves equation 3."""
    rule, times = factors.name_rule(rule), factors.pillars
    hazards = _hazards(factors, marginals, times)
    systemic = systemic_hazard(hazards, marginals.by_grade(factors.alpha))
    direction = repeated(marginals.by_grade(factors.exposures), len(times))
    values = values_at(factors.values, rule.places)
    return solve_equation_3(systemic, 0 * direction, direction, values, rule.weights)[0]


def _hazards(factors: Factors, marginals: Marginals, times: Float[Array, "date factor"]) -> Array:
    """Cumulative hazards at the times of each name's factor, apart from any armageddon."""
    every = marginals.curves.cumulative_hazard(times.ravel()).reshape(-1, *times.shape)
    hazards = einsum("ndf,nf->dn", every, factors.exposures)
    if factors.armageddon is not None:
        rate = nan_unless(factors.armageddon >= 0, factors.armageddon)
        hazards -= rate * einsum("df,nf->dn", times, factors.exposures)
        hazards = nan_unless(hazards >= -epsilon(), hazards)
    if marginals.shares is None:
        return hazards
    return cumulative_hazard(marginals._replace(probabilities=-jnp.expm1(-hazards)).graded)


def _paths(factors: Factors, times: Array, normals: Float[Array, "path dimension"]) -> FactorPaths:
    """Section 3.2: each factor keeps one quantile along a path."""
    count, held = len(factors.correlation), jax.lax.stop_gradient(factors)
    ours, uniforms = -normals[:, :count], normal_cdf(normals[:, count:])
    nodes = jnp.floor(held.correlated_places(ours) + uniforms[:, :count])
    values = values_at(factors.around(times), nodes)
    log_density = _log_density(factors.correlation, ours) if count > 1 else jnp.zeros(len(ours))
    if factors.armageddon is not None:
        rate = factors.armageddon
        clock = jax.lax.stop_gradient(-jnp.log(uniforms[:, -1]) / rate)
        over = clock[None, :, None] < times[:, None, None]
        values = jnp.concatenate([values * ~over, over], axis=2)
        log_density += over.any(0)[:, 0] * jnp.log(rate + 1e-30)
        log_density -= rate * jnp.minimum(clock, times.max())
    return FactorPaths(values, likelihood_ratio(log_density)[None])


def _log_density(correlation: Array, normals: Array) -> Float[Array, " path"]:
    """The log density, up to a constant, of the correlated scores, which are held fixed."""
    root = common_first_root(correlation)
    scores = jax.lax.stop_gradient(einsum("sg,fg->fs", normals, root))
    return -(jnp.linalg.solve(root, scores) ** 2).sum(0) / 2 - jnp.linalg.slogdet(root)[1]


def _dated(factors: Factors, rule: Rule, times: Array) -> tuple[Array, Array, Array]:
    """Places, with weights and values by date. Any armageddon is one more scenario, at one more
    node, in which one more factor is 1."""
    weights = repeated(rule.weights, len(times))
    values = values_at(factors.around(times), rule.places)
    if factors.armageddon is None:
        return rule.places, weights, values
    chance = -jnp.expm1(-factors.armageddon * times)[:, None]
    places = jnp.pad(rule.places, ((0, 1), (0, 0)), constant_values=factors.values.shape[2])
    weights = jnp.append(weights * (1 - chance), chance, axis=1)
    return places, weights, jnp.pad(values, ((0, 0), (0, 1), (0, 1))).at[:, -1, -1].set(1)
