"""Scenarios and paths of default indicator copulas, with one factor or several."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.models.base import (
    Drawn,
    Grid,
    LinearHazard,
    Marginals,
    Scenarios,
)
from diffcdo.models.dic_factors import (
    MOST_FOR_QUADRATURE,
    Factors,
    Rule,
    alike_rule,
    batch_rule,
    common_rule,
    correlated_places,
    name_rule,
    values_at,
    whole_rule,
)
from diffcdo.models.dic_hazards import solve_equation_3, systemic_hazard
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, repeated
from diffcdo.numerics.correlation import common_first_root
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.special import cumulative_hazard, normal_cdf


def scenarios(factors: Factors, marginals: Marginals) -> Scenarios:
    draws, count = marginals.draws, len(factors.correlation)
    rule = whole = whole_rule(factors, draws)
    if draws is not None and draws.batch is not None:
        rule = batch_rule(factors, draws)
    times, grid = marginals.times, None
    places, weights, values = _dated(factors, rule, times)
    if count > 1 and not factors.mixed:
        grid = Grid(factors.exposures, places, *_dated(factors, alike_rule(factors), times)[1:])
        if count > MOST_FOR_QUADRATURE and factors.equal and draws is None:
            grid = grid._replace(common=common_rule(factors, times))
    return Scenarios(weights, values, conditional(factors, marginals, whole), grid)


def conditional(factors: Factors, marginals: Marginals, rule: Rule | None = None) -> LinearHazard:
    """Equation 2 at the maturities. Between two, a name's systemic hazard moves along the line from
    one's to the other's, so that it falls at no date unless it does between them."""
    if marginals.solved is not None:
        known = jnp.moveaxis(marginals.solved, 0, 2)
        return LinearHazard(known.reshape(len(known), -1, known.shape[3]))
    rule, times = name_rule(factors, rule), marginals.times
    exposures, scales = (
        marginals.by_grade(factors.exposures),
        maturity_scales(factors, marginals, rule),
    )
    passed = jnp.round(einsum("df,nf->dn", 1.0 * factors.passed(times), exposures)).astype(int)
    ends = jnp.concatenate([0 * scales[:1], scales, 2 * scales[-1:]])  # then on, in proportion
    before, after = (
        jnp.take_along_axis(ends, passed + k, 0)[..., None] * exposures[None] for k in (0, 1)
    )
    base, direction = jnp.append(before, 0 * after, 2), jnp.append(-before, after, 2)

    hazards = _hazards(factors, marginals, repeated(times, len(factors.correlation)).T)
    systemic = systemic_hazard(hazards, marginals.by_grade(factors.alpha))
    values = values_at(factors.around(times), rule.places)
    steps, explained = solve_equation_3(systemic, base, direction, values, rule.weights)
    # What the rule leaves is the name's own, so that its curve is met exactly.
    own = nan_unless(jnp.isfinite(marginals.graded), hazards - explained)[..., None]
    terms = [own, base + steps[..., None] * direction]
    if factors.armageddon is not None:  # it takes every name, with recoveries as on average
        fatal = jnp.ones(len(exposures)) if marginals.shares is None else marginals.shares.ravel()
        terms.append(cumulative_hazard(fatal)[None, :, None] - own)
    return LinearHazard(jnp.concatenate(terms, axis=2))


def maturity_scales(
    factors: Factors, marginals: Marginals, rule: Rule | None = None
) -> Float[Array, "maturity name"]:
    """b, from equation 3."""
    rule, times = name_rule(factors, rule), factors.pillars
    systemic = systemic_hazard(
        _hazards(factors, marginals, times), marginals.by_grade(factors.alpha)
    )
    direction = repeated(marginals.by_grade(factors.exposures), len(times))
    values = values_at(factors.values, rule.places)
    return solve_equation_3(systemic, 0 * direction, direction, values, rule.weights)[0]


def _hazards(factors: Factors, marginals: Marginals, times: Float[Array, "date factor"]) -> Array:
    """Cumulative hazards at the times of each name's factor, apart from any armageddon."""
    every = marginals.curves.cumulative_hazard(times.ravel()).reshape(-1, *times.shape)
    hazards = einsum("ndf,nf->dn", every, factors.exposures)
    if factors.armageddon is not None:
        hazards -= nan_unless(factors.armageddon >= 0, factors.armageddon) * einsum(
            "df,nf->dn", times, factors.exposures
        )
        hazards = nan_unless(hazards >= -epsilon(), hazards)
    if marginals.shares is None:
        return hazards
    return cumulative_hazard(marginals._replace(probabilities=-jnp.expm1(-hazards)).graded)


def paths(factors: Factors, times: Array, normals: Float[Array, "path dimension"]) -> Drawn:
    """Section 3.2: each factor keeps one quantile along a path."""
    count, held = len(factors.correlation), jax.lax.stop_gradient(factors)
    ours, uniforms = -normals[:, :count], normal_cdf(normals[:, count:])
    nodes = jnp.floor(correlated_places(held, ours) + uniforms[:, :count])
    values = values_at(factors.around(times), nodes)
    log_density = _log_density(factors.correlation, ours) if count > 1 else jnp.zeros(len(ours))
    if factors.armageddon is not None:
        rate = factors.armageddon
        clock = jax.lax.stop_gradient(-jnp.log(uniforms[:, -1]) / rate)
        over = clock[None, :, None] < times[:, None, None]
        values = jnp.concatenate([values * ~over, over], axis=2)
        log_density += over.any(0)[:, 0] * jnp.log(rate + 1e-30)
        log_density -= rate * jnp.minimum(clock, times.max())
    return Drawn(values, likelihood_ratio(log_density)[None])


def _log_density(correlation: Array, normals: Array) -> Float[Array, " path"]:
    """Of the scores that these normals give, which are held, to a constant."""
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
    return (
        jnp.pad(rule.places, ((0, 1), (0, 0)), constant_values=factors.values.shape[2]),
        jnp.append(weights * (1 - chance), chance, axis=1),
        jnp.pad(values, ((0, 0), (0, 1), (0, 1))).at[:, -1, -1].set(1),
    )
