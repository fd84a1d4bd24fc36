"""The Clayton, Gumbel and Frank copulas, by Marshall and Olkin's (1988) frailty variable."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import Numbers
from diffcdo.core.defaults import Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.scenarios import Conditional, Scenarios
from diffcdo.models.base import Scope
from diffcdo.models.copulas.copula import Copula
from diffcdo.models.copulas.one_factor import BoundOneFactor, OneFactor, OneFactorModel, inside
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.models.parameters import Interval, Parameter, in_range
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import epsilon, nan_unless, nudge, repeated
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.quantiles import Quantiles, log_gamma_quantiles, noise_scores, sum_quantiles
from diffcdo.numerics.special import log_one_less_exp, normal_cdf, normal_pdf

_GUMBEL_CELLS = 60  # near independence, the upper tail turns sharply
_WHOLE, _BLEND = 24, 3.5  # where Frank's nodes leave the whole numbers, and how gradually
_SATURATED = 30.0  # exp(-this) counts for nothing


class Archimedean(Copula):
    """C(u) = g(sum of g^-1(u_i)), where g is the Laplace transform of a positive frailty V.

    Given V, name i has defaulted with probability exp(-V g^-1(p_i)). The factor is log V.
    """

    theta: Float[Array, ""] | None
    recovery: Recovery | None
    _range: ClassVar[tuple[float, float]]
    _start: ClassVar[float]
    _bound: ClassVar[type[BoundFactorModel]] = BoundOneFactor
    _required = ("theta",)

    def __init__(self, theta: Numbers | None = None, *, recovery: Recovery | None = None) -> None:
        self.recovery = checked_recovery(recovery)
        self.theta = None if theta is None else in_range("theta", theta, *self._range, shape=())

    def parameter_specs(self) -> list[Parameter]:
        return [Parameter(("theta",), "shape", Interval(*self._range), (self._start,))]

    @property
    def _theta(self) -> Float[Array, ""]:
        assert self.theta is not None
        least, most = self._range
        valid = (self.theta >= 0.99 * least) & (self.theta <= 1.01 * most)
        return nan_unless(valid, self.theta)

    @abc.abstractmethod
    def _generator(self, log_t: Array) -> Array:
        """g(t)."""

    @abc.abstractmethod
    def _log_inverse(self, u: Array) -> Array:
        """log g^-1(u)."""

    @abc.abstractmethod
    def _log_derivative(self, log_t: Float[Array, " point"], order: int) -> Float[Array, " point"]:
        """The log of the size of a derivative of g at t."""

    def _conditional(self, probabilities: Float[Array, "date name"]) -> Conditional:
        return _GivenFrailty(self._log_inverse(probabilities))

    def _uniforms(self, key: PRNGKeyArray, paths: int, dimension: int) -> Array:
        for_frailty, for_names = jax.random.split(key)
        anyone = Marginals(jnp.ones(1), jnp.full((1, 1), 0.5), None, jnp.ones(1, bool))  # type: ignore[arg-type]
        _, normals, draw = self._bound(self).sampler(anyone)
        frailties = draw(jax.random.normal(for_frailty, (paths, normals)), key).factors[0]
        own = jnp.log(jax.random.exponential(for_names, (paths, dimension)))
        return self._generator(own - frailties[:, None])

    def _log_densities(self, uniforms: Float[Array, "point dimension"]) -> Array:
        logs = self._log_inverse(uniforms)
        joint = self._log_derivative(jax.nn.logsumexp(logs, axis=1), uniforms.shape[1])
        return joint - self._log_derivative(logs.ravel(), 1).reshape(logs.shape).sum(1)


class _GivenFrailty(Conditional):
    log_inverses: Float[Array, "*date name"]

    def __call__(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        """p(t | V) = exp(-V g^-1(p(t))), from the logs of V and of g^-1."""
        return jnp.exp(-jnp.exp(jnp.minimum(self.log_inverses[:, None] + factors[None], 6.5)))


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

    def _tabulate(self) -> Quantiles:
        """Kanter (1975): log V is (theta - 1) (log A(U) - log E), U uniform and E exponential."""
        levels = -jnp.log(-jax.scipy.special.log_ndtr(noise_scores()))
        log_a, tails = Partial(_log_a, self._theta - 1), Partial(_gumbel_tails)
        return sum_quantiles(log_a, tails, levels, self.breaks(), _GUMBEL_CELLS)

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
