"""What the Archimedean copulas share: Marshall and Olkin's (1988) frailty variable."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import InputError, Numbers, numbers
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Layout
from diffcdo.models.base import Conditional, FactorModel, Marginals, Recovery, checked_recovery
from diffcdo.models.copula import Copula
from diffcdo.numerics.arrays import nan_unless


class Archimedean(Copula):
    """C(u) = g(sum of g^-1(u_i)), where g is the Laplace transform of a positive frailty V.

    Given V, name i has defaulted with probability exp(-V g^-1(p_i)). The factor is log V.
    """

    theta: Float[Array, ""] | None
    recovery: Recovery | None
    _range: ClassVar[tuple[float, float]]
    _start: ClassVar[float]

    def __init__(self, theta: Numbers | None = None, *, recovery: Recovery | None = None) -> None:
        self.theta, self.recovery = None, checked_recovery(recovery)
        if theta is not None:
            least, most = self._range
            rule = f"from {least:g} to {most:g}"
            self.theta = numbers(
                "theta", theta, lambda x: (x >= least) & (x <= most), rule, shape=()
            )

    def require_parameters(self) -> None:
        if self.theta is None:
            raise InputError(f"this {type(self).__name__} has no theta: give one, or calibrate it")

    def resolve(self, layout: Layout) -> "Archimedean":
        self.require_parameters()
        return self

    def bounds(self) -> tuple["Archimedean", "Archimedean"]:
        lower, upper = (dataclasses.replace(self, theta=jnp.asarray(end)) for end in self._range)
        return lower, upper

    def starting_points(self, longest: Maturity) -> list[FactorModel]:
        unset = self.theta is None
        return [dataclasses.replace(self, theta=jnp.asarray(self._start)) if unset else self]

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
        anyone = Marginals(jnp.ones(1), jnp.full((1, 1), 0.5), jnp.zeros(1, int), None, None)  # type: ignore[arg-type]
        frailties = self.sampler(anyone, None)[1](for_frailty, paths).factors[0]
        own = jnp.log(jax.random.exponential(for_names, (paths, dimension)))
        return self._generator(own - frailties[:, None])

    def _log_densities(self, uniforms: Float[Array, "point dimension"]) -> Array:
        logs = self._log_inverse(uniforms)
        joint = self._log_derivative(jax.nn.logsumexp(logs, axis=1), uniforms.shape[1])
        return joint - self._log_derivative(logs.ravel(), 1).reshape(logs.shape).sum(1)


class _GivenFrailty(Conditional):
    log_inverses: Float[Array, "*date name"]

    def __call__(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        return jnp.exp(-jnp.exp(jnp.minimum(self.log_inverses[:, None] + factors[None], 6.5)))
