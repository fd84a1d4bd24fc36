"""A default indicator copula's factors, and rules for summing over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffcdo.core.defaults import Draws
from diffcdo.models.dic.tabulated import COMMON_BLOCK, CommonVariable
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, nudge, repeated
from diffcdo.numerics.correlation import common_first_root
from diffcdo.numerics.hats import hat_weights, joint_hat_weights, neighbours, places
from diffcdo.numerics.quadrature import normal_trapezoid
from diffcdo.numerics.sampling import sobol_normals

MOST_FOR_QUADRATURE = 2
_FALLBACK_POINTS = 2**15
_REACH, _MOST_BLOCKS = 5.5, 8  # of the common variable

Places = Float[Array, "scenario factor"]  # positions counted in nodes, which may be fractional
Values = Float[Array, "date scenario term"]


def normal_scores(nodes: int) -> Float[np.ndarray, " node"]:
    """Where a factor's values lie. Senior tranches need the upper tail most."""
    return np.linspace(-3, 4, nodes)


def node_weights(nodes: int) -> Float[Array, " node"]:
    return hat_weights(normal_scores(nodes), jnp.zeros(1), 1.0)[0]


class Rule(NamedTuple):
    """A quadrature rule over the factors."""

    places: Places
    weights: Float[Array, " scenario"]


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

    def name_rule(self, joint: Rule | None) -> Rule:
        """The rule of equation 3. For names that have one factor each, the others do not matter."""
        if not self.mixed:
            return self.comonotone_rule()
        return self.joint_rule(None) if joint is None else joint

    def comonotone_rule(self) -> Rule:
        """All the factors at the same node, which is exact for each factor taken alone."""
        _, count, nodes = self.values.shape
        return Rule(repeated(jnp.arange(float(nodes)), count).T, node_weights(nodes))

    def joint_rule(self, draws: Draws | None) -> Rule:
        """The factors' joint law: on an engine's draws, on Sobol points, or on a grid of nodes."""
        _, count, nodes = self.values.shape
        if draws is not None:
            return self._sampled_rule(draws.normals.reshape(-1, count))
        if count > MOST_FOR_QUADRATURE:
            return self._sampled_rule(sobol_normals(jax.random.key(0), _FALLBACK_POINTS, count))
        weights = node_weights(nodes)
        if count == 2:
            weights = joint_hat_weights(self.scores, self.correlation[0, 1]).ravel()
            weights = jnp.where(jnp.abs(weights) < epsilon(), 0, weights)
        return Rule(jnp.asarray(np.indices([nodes] * count, float).reshape(count, -1).T), weights)

    def batch_rule(self, draws: Draws) -> Rule:
        """One batch of draws. Section 4.4's control variate subtracts the same points at 100%
        correlation, and adds the integral that those estimate."""
        normals = draws.normals[draws.batch]
        rule = self._sampled_rule(normals)
        if not draws.control_variate:
            return rule
        scores, count = self.scores, normals.shape[1]
        x, w = np.polynomial.legendre.leggauss(3)
        spacing = scores[1] - scores[0]
        points = (scores[:-1, None] + spacing * (x[None] + 1) / 2).ravel()
        inner = np.tile(w, len(scores) - 1) * spacing / 2 * jax.scipy.stats.norm.pdf(points)
        tails = jax.scipy.stats.norm.cdf(np.array([scores[0], -scores[-1]]))
        line = jnp.append(normals[:, 0], np.r_[scores[0], points, scores[-1]])
        weights = jnp.concatenate([rule.weights, -rule.weights, tails[:1], inner, tails[1:]])
        comonotone = repeated(places(scores, line), count).T
        return Rule(jnp.concatenate([rule.places, comonotone]), weights)

    def common_variable(self, times: Array) -> CommonVariable:
        """Each factor's score is sqrt(rho) Z + sqrt(1 - rho) e, with Z common to them all."""
        (_, count, nodes), correlation = self.values.shape, self.correlation[0, 1]
        loading = nan_unless(correlation >= 0, jnp.sqrt(nudge(correlation, 16 * epsilon(), 1)))
        noise = jnp.sqrt(nudge(1 - correlation, epsilon(), 1))
        # Z has as many values as in a Gaussian copula, less one that is kept for any armageddon.
        needed = 2 * _REACH * jnp.sqrt(1 + count * (loading / noise) ** 2) / 1.3
        blocks = jnp.clip(jnp.ceil(jnp.nan_to_num(needed) / COMMON_BLOCK), 1, _MOST_BLOCKS)
        used, capacity = COMMON_BLOCK * blocks.astype(int) - 1, COMMON_BLOCK * _MOST_BLOCKS - 1
        z, weights = normal_trapezoid(jnp.array(-_REACH), jnp.array(_REACH), used, capacity)
        given = jnp.pad(hat_weights(self.scores, loading * z, noise), ((1, 0), (0, 0)))
        chance = jnp.zeros((len(times), 1))
        if self.armageddon is not None:
            given = jnp.pad(given, ((0, 0), (0, 1))).at[0, nodes].set(1)
            chance = -jnp.expm1(-self.armageddon * times)[:, None]
        return CommonVariable(jnp.append(chance, (1 - chance) * weights[None], axis=1), given)

    def correlated_places(self, normals: Float[Array, "scenario factor"]) -> Places:
        """Where independent normals fall among the nodes, once given the factors' correlation."""
        root = common_first_root(self.correlation)
        return places(self.scores, einsum("sg,fg->sf", normals, root))

    def _sampled_rule(self, normals: Float[Array, "scenario factor"]) -> Rule:
        return Rule(self.correlated_places(normals), jnp.full(len(normals), 1 / len(normals)))


def values_at(values: Float[Array, "date term node"], where: Places) -> Values:
    """The factors' values in each scenario, interpolated linearly between the nodes."""

    def one(table: Float[Array, "node date"], place: Array) -> Array:
        below, above, share = neighbours(table, place)
        return (below + share * (above - below)).T

    return jax.vmap(one, 1, 2)(values.T, jnp.tile(where, (1, values.shape[1] // where.shape[1])))
