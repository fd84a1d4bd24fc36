"""What the Archimedean copulas share: Marshall and Olkin's (1988) frailty variable."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import Numbers
from diffcdo.core.scenarios import Conditional
from diffcdo.models.copulas.copula import Copula
from diffcdo.models.copulas.one_factor import BoundOneFactor
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.models.parameters import Interval, Parameter, in_range
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import nan_unless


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
