"""What the named copula families give beyond prices: samples and densities."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import InputError, Numbers, checked_key, numbers, whole_number
from diffcdo.models.factor import FactorModel
from diffcdo.numerics.limits import affordable_paths
from diffcdo.numerics.programs import program


class Copula(FactorModel):
    """A joint distribution of uniforms. A name defaults by t if its uniform is below its default
    probability for t."""

    def sample(
        self, key: PRNGKeyArray, paths: int, dimension: int | None = None
    ) -> Float[Array, "path dimension"]:
        """Uniforms with this copula. A matrix or loadings give the `dimension`."""
        paths = affordable_paths(paths, dimension if isinstance(dimension, int) else 2)
        if dimension is not None:
            dimension = whole_number("dimension", dimension, least=1)
        return _sample(self, checked_key(key), paths, self._dimension(dimension))

    def log_density(self, uniforms: Numbers) -> Float[Array, "*point"]:
        """The log of the copula's density at points whose coordinates lie along the last axis."""
        points = numbers("uniforms", uniforms, lambda u: (u > 0) & (u < 1), "between 0 and 1")
        if points.ndim == 0 or points.shape[-1] == 0:
            raise InputError("uniforms must have a last axis, with one entry for each coordinate")
        flat = points.reshape(-1, self._dimension(points.shape[-1]))
        return _log_density(self, flat).reshape(points.shape[:-1])

    def density(self, uniforms: Numbers) -> Float[Array, "*point"]:
        return jnp.exp(self.log_density(uniforms))

    def _dimension(self, given: int | None) -> int:
        self.require_parameters()
        if given is None:
            raise InputError(f"give a dimension: this {type(self).__name__} serves any")
        return given

    @abc.abstractmethod
    def _uniforms(self, key: PRNGKeyArray, paths: int, dimension: int) -> Array: ...

    @abc.abstractmethod
    def _log_densities(self, uniforms: Float[Array, "point dimension"]) -> Array: ...


_sample = program(lambda copula, *args: copula._uniforms(*args))
_log_density = program(lambda copula, uniforms: copula._log_densities(uniforms))
