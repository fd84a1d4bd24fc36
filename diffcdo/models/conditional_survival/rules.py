"""Quadrature rules for the factors of the Conditional Survival model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.models.conditional_survival.factors import MarketFactor, MarketFactors, map_factors
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.slopes import map_with_slopes

Rules = list[tuple[Float[Array, "date node"], Float[Array, "date node"]]]  # values and weights
Table = Float[Array, "level 2 date node"]


def rules_of(factors: MarketFactors, loadings: Float[Array, " factor"], times: Array) -> Rules:
    """For names with about these loadings. A time that repeats the one before shares its work."""
    new = jnp.diff(times, prepend=-1.0) != 0
    firsts, times = jax.lax.cummax(new * np.arange(len(new))), jnp.maximum(times, 1e-6)

    def discretise(factor: MarketFactor, loading: Array) -> tuple:
        rules = map_with_slopes((factor, loading), times, new, function=_rule)
        return jnp.unstack(rules[firsts], axis=1)

    return map_factors(discretise, factors, loadings)


def explained_by_rules(
    rules: Rules, loadings: Float[Array, "date name factor"]
) -> Float[Array, "date name"]:
    """The sum over the factors of -log(sum of w_k exp(-a M_k)), for nodes M_k and weights w_k. That
    is the rules' own transform, not the true one, so that they can reproduce every name exactly."""
    transforms = (
        einsum("dkn,dk->dn", jnp.exp(-values[..., None] * a[:, None]), weights)
        for (values, weights), a in zip(rules, jnp.unstack(loadings, axis=2), strict=True)
    )
    return -jnp.log(jnp.stack(list(transforms))).sum(0)


def rule_table(factor: MarketFactor, loading: Array, start: Array, times: Array) -> Table | None:
    """The logs of its rules from each level that it may have at the start, if it lists those.
    Making a rule would be most of the work on a path."""
    if factor._levels is None:
        return None

    def from_level(level: Array) -> Array:
        [rule] = rules_of([factor._at_level(level, start)], loading[None], times)
        return jnp.log(jnp.stack(rule).clip(epsilon() ** 2))

    return map_each(from_level, factor._levels)


def rule_from(table: Table, factor: MarketFactor, restarted: MarketFactor) -> tuple[Array, Array]:
    """Linear between the levels."""
    levels: Any = factor._levels
    place = jnp.interp(factor._level_of(restarted), levels, np.arange(len(levels), dtype=float))
    below = jnp.minimum(place.astype(int), len(levels) - 2)
    values, weights = jnp.exp(table[below] + (place - below) * (table[below + 1] - table[below]))
    return values, weights / weights.sum(1, keepdims=True)


def product_rule(
    rules: Rules,
) -> tuple[Float[Array, "date scenario"], Float[Array, "date scenario factor"]]:
    """The weights and values of every combination of the factors' nodes."""

    def at_one_date(rules: Rules) -> tuple[Array, Array]:
        values, weights = (jnp.meshgrid(*x, indexing="ij") for x in zip(*rules, strict=True))
        return jnp.stack(weights).prod(0).ravel(), jnp.stack(values, -1).reshape(-1, len(rules))

    return jax.vmap(at_one_date)(rules)


def _rule(factor_and_loading: tuple[MarketFactor, Array], time: Array) -> Float[Array, "2 node"]:
    factor, loading = factor_and_loading
    return jnp.stack(factor._quadrature(time, loading))
