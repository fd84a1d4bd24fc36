"""The Frank copula."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.models.archimedean import Archimedean
from diffcdo.models.base import Drawn, Driver, Marginals, Scenarios
from diffcdo.models.one_factor import inside
from diffcdo.numerics.arrays import repeated
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.special import log_one_less_exp, normal_cdf, normal_pdf

_WHOLE, _BLEND = 24, 3.5  # where the nodes leave the whole numbers, and how gradually
_SATURATED = 30.0  # exp(-this) counts for nothing


class FrankCopula(Archimedean):
    """The Archimedean copula with g(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta, whose frailty
    is a whole number, with the logarithmic distribution.

    Neither tail is dependent, so senior tranches have very little risk.

    Attributes:
        theta: from 0.0001, which is all but independence, to 50. Leave it out to calibrate it.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
    """

    constant_factors: ClassVar[bool] = True
    _range: ClassVar[tuple[float, float]] = (1e-4, 50.0)
    _start: ClassVar[float] = 4.0

    def scenario_count(self) -> float:
        return 64

    def scenarios(self, marginals: Marginals, granularity: int) -> Scenarios:
        """The sum over the frailty is the trapezoid rule with a step of 1. Its terms vary ever more
        slowly, so the same rule holds on nodes that part smoothly from the whole numbers."""
        step = min(0.25, max(0.02, 1.3 / math.sqrt(1 + 0.65 * granularity)))
        index = jnp.arange(1.0, _WHOLE + (self._range[1] + 4) / step)
        score, growth = (index - _WHOLE) / _BLEND, jnp.exp(step * (index - _WHOLE))
        nodes = index + normal_cdf(score) * growth / step
        spacings = 1 + growth * (normal_cdf(score) + normal_pdf(score) / (step * _BLEND))
        masses = repeated(spacings * jnp.exp(self._log_masses(nodes)), len(marginals.times))
        # The first node at which no name can default, or that has no mass, takes all that is left.
        probabilities = inside(marginals.graded)
        decay = jnp.exp(self._log_inverse(probabilities.max(1))) - log_one_less_exp(self._theta)
        used = nodes[None] * decay[:, None] < _SATURATED
        left = jax.lax.cumsum(masses, axis=1, reverse=True)
        last = ~used & jnp.pad(used, ((0, 0), (1, 0)), constant_values=True)[:, :-1]
        weights = used * masses + last * left
        factors = repeated(jnp.log(nodes), len(weights))
        return Scenarios(
            weights / weights.sum(1, keepdims=True), factors, self._conditional(probabilities)
        )

    def driver(self, marginals: Marginals) -> Driver:
        def draw(normals: Float[Array, "path 2"]) -> Drawn:
            """Kemp (1981): a geometric variable, whose own parameter is drawn first."""
            first, second = normal_cdf(normals[None, :, 0]), normal_cdf(-normals[None, :, 1])
            log_ratio = log_one_less_exp(jax.lax.stop_gradient(self._theta) * first)
            frailties = jnp.floor(1 + jnp.log(second) / log_ratio)
            return Drawn(jnp.log(frailties), likelihood_ratio(self._log_masses(frailties)))

        return Driver(self._conditional(inside(marginals.graded)), 2, draw)

    def _log_masses(self, frailties: Array) -> Array:
        return frailties * log_one_less_exp(self._theta) - jnp.log(frailties * self._theta)

    def _generator(self, log_t: Array) -> Array:
        return -log_one_less_exp(jnp.exp(log_t) - log_one_less_exp(self._theta)) / self._theta

    def _log_inverse(self, u: Array) -> Array:
        theta = self._theta
        odds = jnp.exp(-theta * u) * jnp.expm1(-theta * (1 - u)) / jnp.expm1(-theta * u)
        return jnp.log(jnp.log1p(odds))

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        """It is a polylogarithm, which is a polynomial in some odds, with positive terms."""
        terms = [1]
        for _ in range(order - 1):
            pairs = enumerate(zip([*terms, 0], [0, *terms], strict=True))
            terms = [(k + 1) * same + k * lower for k, (same, lower) in pairs]
        logs = np.array([math.log(term) for term in terms])
        decay = jnp.exp(log_t) - log_one_less_exp(self._theta)
        log_odds = -decay - log_one_less_exp(decay)
        powers = np.arange(1, order + 1)[None] * log_odds[:, None]
        return jax.nn.logsumexp(logs[None] + powers, axis=1) - jnp.log(self._theta)
