"""The Frank copula."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.core.defaults import Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.scenarios import Scenarios
from diffcdo.models.base import Scope
from diffcdo.models.copulas.archimedean import Archimedean
from diffcdo.models.copulas.one_factor import inside
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.arrays import repeated
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.special import log_one_less_exp, normal_cdf, normal_pdf

_WHOLE, _BLEND = 24, 3.5  # where the nodes leave the whole numbers, and how gradually
_SATURATED = 30.0  # exp(-this) counts for nothing


class _BoundFrank(BoundFactorModel):
    def scenarios(self, marginals: Marginals) -> Scenarios:
        """The sum over the frailty is the trapezoid rule with a step of 1. Its terms vary ever more
        slowly, so the same rule holds on nodes that part smoothly from the whole numbers."""
        step = min(0.25, max(0.02, 1.3 / math.sqrt(1 + 0.65 * marginals.most_names)))
        index = jnp.arange(1.0, _WHOLE + (self.model._range[1] + 4) / step)
        score, growth = (index - _WHOLE) / _BLEND, jnp.exp(step * (index - _WHOLE))
        nodes = index + normal_cdf(score) * growth / step
        spacings = 1 + growth * (normal_cdf(score) + normal_pdf(score) / (step * _BLEND))
        masses = repeated(spacings * jnp.exp(self.model._log_masses(nodes)), len(marginals.times))
        # The first node at which no name can default, or that has no mass, takes all that is left.
        probabilities = inside(marginals.graded)
        decay = self.model._decay(self.model._log_inverse(probabilities.max(1)))
        used = nodes[None] * decay[:, None] < _SATURATED
        left = jax.lax.cumsum(masses, axis=1, reverse=True)
        last = ~used & jnp.pad(used, ((0, 0), (1, 0)), constant_values=True)[:, :-1]
        weights = used * masses + last * left
        factors = repeated(jnp.log(nodes), len(weights))
        conditional = self.model._conditional(probabilities)
        return Scenarios(weights / weights.sum(1, keepdims=True), factors, conditional)

    def sampler(self, marginals: Marginals) -> Sampler:
        def draw(normals: Float[Array, "path 2"], _: PRNGKeyArray) -> FactorPaths:
            """Kemp (1981): a geometric variable, whose own parameter is drawn first."""
            first, second = normal_cdf(normals[None, :, 0]), normal_cdf(-normals[None, :, 1])
            log_ratio = log_one_less_exp(jax.lax.stop_gradient(self.model._theta) * first)
            frailties = jnp.floor(1 + jnp.log(second) / log_ratio)
            ratios = likelihood_ratio(self.model._log_masses(frailties))
            return FactorPaths(jnp.log(frailties), ratios)

        return Sampler(self.model._conditional(inside(marginals.graded)), 2, draw)


class FrankCopula(Archimedean):
    """The Archimedean copula with g(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta, whose frailty
    is a whole number, with the logarithmic distribution.

    Neither tail is dependent, so senior tranches have very little risk.

    Args:
        theta: from 0.0001, which is all but independence, to 50. Leave it out to calibrate it.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.

    Examples:
        >>> model = dc.FrankCopula(5.0)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1018 0.0823]
    """

    _bound = _BoundFrank

    _range = (1e-4, 50.0)
    _start = 4.0

    def bind(self, scope: Scope) -> BoundFactorModel:
        return _BoundFrank(self.resolve(scope.layout))

    def scenario_count(self) -> float:
        return 64

    def _log_masses(self, frailties: Array) -> Array:
        return frailties * log_one_less_exp(self._theta) - jnp.log(frailties * self._theta)

    def _decay(self, log_t: Array) -> Array:
        """t - log(1 - exp(-theta)): the rate at which P(V) exp(-t V) falls with the frailty V."""
        return jnp.exp(log_t) - log_one_less_exp(self._theta)

    def _generator(self, log_t: Array) -> Array:
        return -log_one_less_exp(self._decay(log_t)) / self._theta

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
        decay = self._decay(log_t)
        log_odds = -decay - log_one_less_exp(decay)
        powers = np.arange(1, order + 1)[None] * log_odds[:, None]
        return jax.nn.logsumexp(logs[None] + powers, axis=1) - jnp.log(self._theta)
