"""A default indicator copula's factors, and rules for summing over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.models.base import (
    COMMON_BLOCK,
    Common,
    Draws,
)
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, nudge, repeated
from diffcdo.numerics.correlation import common_first_root
from diffcdo.numerics.hats import hat_weights, joint_hat_weights, neighbours, places
from diffcdo.numerics.quadrature import normal_trapezoid
from diffcdo.numerics.sampling import sobol_normals

MOST_FOR_QUADRATURE = 2


_FALLBACK_POINTS = 2**15


_REACH, _MOST_COMMON = 5.5, 8 * COMMON_BLOCK


def normal_scores(nodes: int) -> Float[np.ndarray, " node"]:
    """Where a factor's values lie. Senior tranches need the upper tail most."""
    return np.linspace(-3, 4, nodes)


def node_weights(nodes: int) -> Float[Array, " node"]:
    return hat_weights(normal_scores(nodes), jnp.zeros(1), 1.0)[0]


class Factors(NamedTuple):
    """A model as it applies to some names. A factor with fewer maturities repeats its last."""

    pillars: Float[Array, "maturity factor"]  # the maturities, in years
    values: Float[Array, "maturity factor node"]
    correlation: Float[Array, "factor factor"]
    exposures: Float[Array, "name factor"]
    alpha: Float[Array, " name"]
    armageddon: Float[Array, ""] | None
    mixed: bool  # whether any name may have several factors
    equal: bool = True  # whether every pair of factors has one correlation

    @property
    def scores(self) -> Float[np.ndarray, " node"]:
        return normal_scores(self.values.shape[2])

    def passed(self, times: Array) -> Int[Array, "date factor"]:
        """How many of each factor's maturities have been reached."""
        return (self.pillars[None] <= times[:, None, None] + 1e-6).sum(1)

    def around(self, times: Array) -> Float[Array, "date term node"]:
        """Each factor's values at the maturity before each date, and then at the one after."""
        rows = (jnp.clip(self.passed(times) + k, 0, len(self.pillars) - 1) for k in (-1, 0))
        return jnp.concatenate([jnp.take_along_axis(self.values, r[..., None], 0) for r in rows], 1)


class Rule(NamedTuple):
    places: Float[Array, "scenario factor"]  # counted in nodes
    weights: Float[Array, " scenario"]


def name_rule(factors: Factors, joint: Rule | None) -> Rule:
    """The rule of equation 3. For names that have one factor each, the others do not matter."""
    if not factors.mixed:
        return alike_rule(factors)
    return whole_rule(factors, None) if joint is None else joint


def alike_rule(factors: Factors) -> Rule:
    _, count, nodes = factors.values.shape
    return Rule(repeated(jnp.arange(float(nodes)), count).T, node_weights(nodes))


def whole_rule(factors: Factors, draws: Draws | None) -> Rule:
    _, count, nodes = factors.values.shape
    if draws is not None:
        return _sampled(factors, draws.normals.reshape(-1, count))
    if count > MOST_FOR_QUADRATURE:
        return _sampled(factors, sobol_normals(jax.random.key(0), _FALLBACK_POINTS, count))
    weights = node_weights(nodes)
    if count == 2:
        weights = joint_hat_weights(factors.scores, factors.correlation[0, 1]).ravel()
        weights = jnp.where(jnp.abs(weights) < epsilon(), 0, weights)
    return Rule(jnp.asarray(np.indices([nodes] * count, float).reshape(count, -1).T), weights)


def common_rule(factors: Factors, times: Array) -> Common:
    """Each factor's score is a common normal times the root of the correlation, plus its own."""
    (_, count, nodes), correlation = factors.values.shape, factors.correlation[0, 1]
    loading = nan_unless(correlation >= 0, jnp.sqrt(nudge(correlation, 16 * epsilon(), 1)))
    noise = jnp.sqrt(nudge(1 - correlation, epsilon(), 1))
    # As for the Gaussian copula, with one value kept for any armageddon.
    needed = 2 * _REACH * jnp.sqrt(1 + count * (loading / noise) ** 2) / 1.3
    blocks = jnp.clip(
        jnp.ceil(jnp.nan_to_num(needed) / COMMON_BLOCK), 1, _MOST_COMMON // COMMON_BLOCK
    )
    ends = (jnp.array(-_REACH), jnp.array(_REACH))
    z, weights = normal_trapezoid(*ends, COMMON_BLOCK * blocks.astype(int) - 1, _MOST_COMMON - 1)
    given = jnp.pad(hat_weights(factors.scores, loading * z, noise), ((1, 0), (0, 0)))
    chance = jnp.zeros((len(times), 1))
    if factors.armageddon is not None:
        given = jnp.pad(given, ((0, 0), (0, 1))).at[0, nodes].set(1)
        chance = -jnp.expm1(-factors.armageddon * times)[:, None]
    return Common(jnp.append(chance, (1 - chance) * weights[None], axis=1), given)


def batch_rule(factors: Factors, draws: Draws) -> Rule:
    """With section 4.4's control variate: less the same points at 100% correlation, plus the
    integral that those stand for."""
    normals = draws.normals[draws.batch]
    rule = _sampled(factors, normals)
    if not draws.control_variate:
        return rule
    scores, count = factors.scores, normals.shape[1]
    x, w = np.polynomial.legendre.leggauss(3)
    spacing = scores[1] - scores[0]
    line = np.r_[scores[0], (scores[:-1, None] + spacing * (x[None] + 1) / 2).ravel(), scores[-1]]
    inner = np.tile(w, len(scores) - 1) * spacing / 2 * jax.scipy.stats.norm.pdf(line[1:-1])
    tails = jax.scipy.stats.norm.cdf(np.array([scores[0], -scores[-1]]))
    alike = repeated(places(scores, jnp.append(normals[:, 0], line)), count).T
    weights = jnp.concatenate([rule.weights, -rule.weights, tails[:1], inner, tails[1:]])
    return Rule(jnp.concatenate([rule.places, alike]), weights)


def _sampled(factors: Factors, normals: Float[Array, "point factor"]) -> Rule:
    return Rule(correlated_places(factors, normals), jnp.full(len(normals), 1 / len(normals)))


def correlated_places(factors: Factors, normals: Array) -> Array:
    root = common_first_root(factors.correlation)
    return places(factors.scores, einsum("sg,fg->sf", normals, root))


def values_at(
    values: Float[Array, "date term node"], where: Float[Array, "scenario factor"]
) -> Float[Array, "date scenario term"]:
    def one(table: Float[Array, "node date"], place: Array) -> Array:
        below, above, share = neighbours(table, place)
        return (below + share * (above - below)).T

    return jax.vmap(one, 1, 2)(values.T, jnp.tile(where, (1, values.shape[1] // where.shape[1])))
