"""The Clayton copula."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.models.copulas.archimedean import Archimedean
from diffcdo.models.copulas.one_factor import OneFactor, OneFactorModel
from diffcdo.numerics.quantiles import log_gamma_quantiles
from diffcdo.numerics.special import log_one_less_exp


class ClaytonCopula(Archimedean, OneFactorModel):
    """The Archimedean copula with g(t) = (1 + theta t)^(-1 / theta), whose frailty is gamma.

    Early defaults come together. Kendall's tau is theta / (theta + 2).

    Args:
        theta: from 0.0001, which is all but independence, to 20. Leave it out to calibrate it.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.

    Examples:
        >>> model = dc.ClaytonCopula(0.3)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.138  0.0973]
    """

    _range = (1e-4, 20.0)
    _start = 0.2

    def one_factor(self, probabilities: Float[Array, "date name"], tables: Any) -> OneFactor:
        return OneFactor(self._conditional(probabilities), log_gamma_quantiles(1 / self._theta).at)

    def _generator(self, log_t: Array) -> Array:
        return jnp.exp(self._log_derivative(log_t, 0))

    def _log_inverse(self, u: Array) -> Array:
        power = -self._theta * jnp.log(u)
        return power + log_one_less_exp(power) - jnp.log(self._theta)

    def _log_derivative(self, log_t: Array, order: int) -> Array:
        theta = self._theta
        rising = jnp.log1p(theta * jnp.arange(order)).sum()
        return rising - (1 / theta + order) * jax.nn.softplus(log_t + jnp.log(theta))
