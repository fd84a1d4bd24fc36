"""The formulas in which the Gaussian and t copulas differ."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.numerics.arrays import einsum, epsilon, nudge
from diffcdo.numerics.quantiles import Quantiles, log_gamma_quantiles
from diffcdo.numerics.special import normal_cdf, normal_quantile
from diffcdo.numerics.student import Student, log_peak

_STEP = 1 / 12
_STEPS = np.arange(-3.2, 3.2, _STEP)


class Margin(NamedTuple):
    """A standard normal, divided for a t by W, which is the root of a chi-square over its mean."""

    student: Student | None

    def thresholds(self, p: Array) -> Array:
        if self.student is None:
            return normal_quantile(p)
        # A rarer default would lie beyond the quadrature's reach, and lose its derivative.
        return self.student.quantile(nudge(p, 3e-8, 1 - max(3e-8, epsilon())))

    def scale(self) -> Quantiles | None:
        """Of log W^2."""
        return None if self.student is None else log_gamma_quantiles(self.student.dof / 2)

    def sample(self, key: PRNGKeyArray, paths: int, root: Array) -> Float[Array, "path size"]:
        normals = jax.random.normal(key, (paths, len(root) + 1))
        latents = einsum("pk,ik->pi", normals[:, 1:], root)
        if self.student is None:
            return normal_cdf(latents)
        squares = log_gamma_quantiles(self.student.dof / 2).at(normals[:, :1])
        return self.student.tails(latents * jnp.exp(-squares / 2))[0]

    def log_density(self, uniforms: Float[Array, "point size"], matrix: Array) -> Array:
        """The copula's: the joint density of the latent variables over the product of theirs."""
        x = normal_quantile(uniforms) if self.student is None else self.student.quantile(uniforms)
        lower, size = jnp.linalg.cholesky(matrix), len(matrix)
        distances = (jax.scipy.linalg.solve_triangular(lower, x.T, lower=True) ** 2).sum(0)
        shape = self._log_kernel(distances, size) - self._log_kernel(x**2, 1).sum(1)
        shape -= jnp.log(jnp.diag(lower)).sum()
        if self.student is None:
            return shape
        dof, more = self.student.dof, jnp.arange(size)
        return shape + (log_peak(dof + more) - log_peak(dof) + jnp.log1p(more / dof) / 2).sum()

    def pair_probabilities(self, p: Float[Array, " size"], matrix: Array) -> Array:
        """The copula of each pair, as the integral of its derivative in the angle asin(correlation)
        from a correlation of -1 (Plackett, 1954; Genz, 2004), by the tanh-sinh rule."""
        x, eye = self.thresholds(p), np.eye(len(p), dtype=bool)
        span = jnp.arccos(-jnp.clip(jnp.where(eye, 0, matrix), -1, 1))
        sums, products = (x[:, None] + x[None]) ** 2, x[:, None] * x[None]

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            half = jnp.clip(span * node[0] / 2, 1e-15, math.pi / 2 - epsilon() ** 0.5)
            sine, cosine = jnp.sin(half) ** 2, jnp.cos(half) ** 2
            distances = jnp.maximum(sums - 4 * products * sine, 0) / (4 * sine * cosine)
            return total + node[1] * jnp.exp(self._log_kernel(distances, 0)), None

        shares = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
        weights = _STEP * np.pi * np.cosh(_STEPS) * shares * (1 - shares)
        integral, _ = jax.lax.scan(add, jnp.zeros_like(span), (shares, weights))
        pairs = jnp.maximum(p[:, None] + p[None] - 1, 0) + span * integral / (2 * math.pi)
        return jnp.where(eye, p[None], pairs)

    def _log_kernel(self, distances: Array, size: int) -> Array:
        """How a density in so many dimensions falls with the squared distance."""
        if self.student is None:
            return -distances / 2
        return -(self.student.dof + size) / 2 * jnp.log1p(distances / self.student.dof)
