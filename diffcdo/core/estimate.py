"""Expectations, and their standard errors where they were sampled."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class Estimate(eqx.Module):
    """Independent estimates of the same pytree, along a first axis. An exact result has one.

    Args:
        batches: any pytree of arrays [batch, ...].

    Examples:
        >>> estimate = dc.Estimate(jax.numpy.array([1.0, 1.2, 0.8, 1.0]))
        >>> print(estimate.mean, round(float(estimate.standard_error()), 4))
        1.0 0.0816
    """

    batches: Any

    @classmethod
    def exact(cls, value: Any) -> "Estimate":
        return cls(jax.tree.map(lambda x: x[None], value))

    @property
    def mean(self) -> Any:
        return jax.tree.map(lambda x: x[0] if len(x) == 1 else x.mean(0), self.batches)

    def standard_error(self, function: Callable[[Any], Any] = lambda x: x) -> Any:
        """That of `function(mean)`, by the delta method; or None if nothing was sampled."""
        count, held = len(jax.tree.leaves(self.batches)[0]), jax.lax.stop_gradient(self)
        if count == 1:
            return None
        changes = jax.vmap(lambda batch: jax.jvp(function, (held.mean,), (batch,))[1])(held.batches)
        errors = jax.tree.map(lambda x: x.std(0, ddof=1) / count**0.5, changes)
        return jax.lax.stop_gradient(errors)
