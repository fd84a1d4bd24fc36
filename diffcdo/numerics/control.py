"""Skipping work at run time, in a way that survives `vmap` and both modes of autodiff."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from diffcdo.numerics.arrays import Tree


@jax.custom_batching.custom_vmap
def _anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def when(needed: Bool[Array, ""], work: Callable[[], Tree]) -> Tree:
    """`work()` if it is needed, or else zeros.

    Under `vmap`, a plain `lax.cond` would always do the work. This does it only if some member of
    the batch needs it.
    """
    work = jax.jit(work)  # so that it is traced only once
    result = jax.eval_shape(work)
    done = jax.lax.cond(_anywhere(needed), work, lambda: jax.tree.map(jnp.zeros_like, result))
    return jax.tree.map(lambda x: jnp.where(needed, x, 0), done)


def when_recomputed(needed: Bool[Array, ""], work: Callable[[], Array]) -> Array:
    """As `when`, but reverse mode does the work again instead of storing any of it.

    The inner checkpoint spares skipped work from filling that store with zeros, and the outer one
    spares a loop from keeping a copy of the inputs at every step.
    """
    return jax.checkpoint(lambda: when(needed, jax.checkpoint(work)))()
