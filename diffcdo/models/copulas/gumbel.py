"""The Gumbel copula."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from diffcdo.models.copulas.archimedean import Archimedean
from diffcdo.models.copulas.one_factor import OneFactor, OneFactorModel
from diffcdo.numerics.arrays import epsilon, nan_unless, nudge
from diffcdo.numerics.quantiles import Quantiles, noise_scores, sum_quantiles
from diffcdo.numerics.special import normal_cdf

_CELLS = 60  # near independence, the upper tail turns sharply


class GumbelCopula(Archimedean, OneFactorModel):
    """The Archimedean copula with g(t) = exp(-t^(1 / theta)), whose frailty is positive stable.

    Long survivals come together, and early defaults do not. Kendall's tau is 1 - 1 / theta.

    Args:
        theta: from 1, which is independence, to 20. Leave it out to calibrate it.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.

    Examples:
        >>> model = dc.GumbelCopula(1.5)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1262 0.0941]
    """

    _range = (1.0, 20.0)
    _start = 1.3

    @property
    def _theta(self) -> Float[Array, ""]:
        theta = super()._theta
        return nan_unless(theta >= 1, nudge(theta, 1 + max(1e-6, epsilon() ** 0.5), 21))

    def tables(self) -> Quantiles:
        """Kanter (1975): log V is (theta - 1) (log A(U) - log E), U uniform and E exponential."""
        levels = -jnp.log(-jax.scipy.special.log_ndtr(noise_scores()))
        log_a, tails = Partial(_log_a, self._theta - 1), Partial(_gumbel_tails)
        return sum_quantiles(log_a, tails, levels, self.breaks(), _CELLS)

    def one_factor(self, probabilities: Float[Array, "date name"], tables: Any) -> OneFactor:
        excess = self._theta - 1
        return OneFactor(self._conditional(probabilities), lambda z: excess * tables.at(z))

    def _generator(self, log_t: Array) -> Array:
        return jnp.exp(-jnp.exp(log_t / self._theta))

    def _log_inverse(self, u: Array) -> Array:
        return self._theta * jnp.log(-jnp.log(u))

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        """It is g(t) t^-order times a polynomial in t^(1 / theta), whose terms are all positive."""
        alpha, powers = 1 / self._theta, jnp.arange(1, order + 1)

        def differentiate(logs: Array, done: Array) -> tuple[Array, None]:
            kept = logs + jnp.log(jnp.where(powers <= done, done - alpha * powers, 1))
            raised = jnp.append(-1e30, logs[:-1]) + jnp.log(alpha)
            return jnp.logaddexp(kept, raised), None

        first = jnp.where(powers == 1, jnp.log(alpha), -1e30)
        logs, _ = jax.lax.scan(differentiate, first, powers[:-1])
        polynomial = jax.nn.logsumexp(logs[None] + alpha * powers[None] * log_t[:, None], axis=1)
        return polynomial - jnp.exp(alpha * log_t) - order * log_t


def _log_a(excess: Array, scores: Array) -> Array:
    angle, nearer = math.pi * normal_cdf(scores), math.pi * normal_cdf(-jnp.abs(scores))
    small, sine = angle * excess / (1 + excess), jnp.sin(nearer)
    ratio = jnp.sin(small) / sine
    # This is sin(angle / theta) / sin(angle), less 1, with nothing left to cancel.
    rest = -2 * jnp.sin(small / 2) ** 2 - jnp.cos(angle) * ratio
    return jnp.log(ratio) + jnp.log1p(rest) / excess


def _gumbel_tails(x: Array) -> tuple[Array, Array]:
    size = jnp.exp(-jnp.maximum(x, -6.5))
    return jnp.exp(-size), -jnp.expm1(-size)
