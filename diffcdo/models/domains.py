"""Maps from any real numbers onto the values that a parameter may take."""

import abc
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcdo.numerics.arrays import einsum, epsilon, library_for
from diffcdo.numerics.modules import replace

_FURTHEST = 30.0  # of a log or a logit, so that no value overflows or rounds to its bound
_MARGIN = 1e-3  # of an interval's width


class Domain(eqx.Module):
    """Its methods work on the host too, where they compile nothing."""

    @abc.abstractmethod
    def value(self, free: Any) -> Any: ...

    @abc.abstractmethod
    def free(self, value: Any) -> Any:
        """The inverse of `value`, in the same shape."""

    def including(self, value: Any) -> Self:
        """Widened if need be, so that a search can start exactly at this value."""
        return self

    def inside(self, value: Any) -> Any:
        """The value, moved in if it is on an edge or beyond, where a search could never leave."""
        return value

    def on_edge(self, value: Any) -> np.ndarray:
        return np.zeros(np.shape(value), bool)


class Interval(Domain):
    """A logistic function between two bounds, an exponential from one, or the identity.

    The logistic function may run past a bound by an `overshoot`, and is then reflected back. So a
    value can start on the bound, and still have a slope there.
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    overshoot: Any = 0.0  # as a share of the width

    def value(self, free: Any) -> Any:
        xp, low, high, both = self._ends(free)
        growth = xp.exp(xp.clip(free, -_FURTHEST, _FURTHEST))
        share = (1 + 2 * self.overshoot) / (1 + 1 / growth) - self.overshoot
        share = xp.where(share < 0, -share, xp.where(share > 1, 2 - share, share))
        size = xp.abs(growth - self.overshoot)
        one_sided = xp.where(xp.isfinite(self.lower), low + size, high - size)
        bounded = xp.where(both, low + (high - low) * share, one_sided)
        return xp.where(xp.isfinite(self.lower) | xp.isfinite(self.upper), bounded, free)

    def free(self, value: Any) -> Any:
        xp, _, _, both = self._ends(value)
        above, below = (xp.maximum(x + self.overshoot, 1e-30) for x in self._room(value))
        odds = xp.where(both, above / below, xp.where(xp.isfinite(self.lower), above, below))
        return xp.where(xp.isfinite(self.lower) | xp.isfinite(self.upper), xp.log(odds), value)

    def including(self, value: Any) -> Self:
        xp = library_for((self, value))
        wide = type(self)(xp.minimum(self.lower, value), xp.maximum(self.upper, value))
        return replace(
            wide, overshoot=_MARGIN * (xp.minimum(*wide._room(value)) < epsilon() ** 0.5)
        )

    def inside(self, value: Any) -> Any:
        xp, low, high, both = self._ends(value)
        margin = _MARGIN * xp.where(both, high - low, 1)
        value = xp.where(value <= self.lower, low + margin, value)
        return xp.where(value >= self.upper, high - margin, value)

    def on_edge(self, value: Any) -> np.ndarray:
        """Within 1% of a bound, or for a bound of 0, within 1e-4 of the width."""
        _, low, high, both = self._ends(value)
        width = np.where(both, high - low, 1)
        close = (np.where(x, np.minimum(abs(x), width / 10), width / 100) for x in (low, high))
        gaps = (value - self.lower, self.upper - value)
        return np.any([gap < near / 100 for gap, near in zip(gaps, close, strict=True)], axis=0)

    def _ends(self, like: Any) -> tuple[Any, Any, Any, Any]:
        """NumPy or JAX; the bounds, with 0 for none; and where there are two."""
        xp = library_for((self, like))
        low, high = (xp.where(xp.isfinite(x), x, 0) for x in (self.lower, self.upper))
        return xp, low, high, xp.isfinite(self.lower) & xp.isfinite(self.upper)

    def _room(self, value: Any) -> tuple[Any, Any]:
        """The distances to the bounds, as shares of any width. With no bound, it is 1."""
        xp, low, high, both = self._ends(value)
        width = xp.where(both & (high > low), high - low, 1)
        above = xp.where(xp.isfinite(self.lower), (value - low) / width, 1)
        return above, xp.where(xp.isfinite(self.upper), (high - value) / width, 1)


class Rising(Domain):
    """Positive values that rise along each row. The free variables are their logs, in any order."""

    def value(self, free: Any) -> Any:
        xp = library_for(free)
        return xp.exp(xp.sort(xp.clip(free, -_FURTHEST, _FURTHEST), axis=-1))

    def free(self, value: Any) -> Any:
        return library_for(value).log(value)


class CorrelationMatrix(Domain):
    """The cosines of the angles between the rows of any square matrix."""

    def value(self, free: Any) -> Array:
        rows = free * jax.lax.rsqrt((free**2).sum(1, keepdims=True) + epsilon() ** 2)
        return jnp.where(np.eye(len(free)), 1, einsum("ik,jk->ij", rows, rows))

    def free(self, value: Any) -> Any:
        xp = library_for(value)
        values, vectors = xp.linalg.eigh(value)
        return (vectors * xp.sqrt(xp.maximum(values, 0))[None]) @ vectors.T
