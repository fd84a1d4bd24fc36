"""Small helpers for arrays, and for pytrees of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from diffcdo.checks import is_traced

Tree = TypeVar("Tree")
_NUMBERS = (np.ndarray, jax.Array, np.generic, float)

# Accelerators round the inputs of a matrix product unless told not to.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


BASIS_POINT = 1e-4


def epsilon() -> float:
    """The relative spacing of floating-point numbers at the precision in use."""
    return 2.0**-52 if jax.config.read("jax_enable_x64") else 2.0**-23


def is_real(leaf: Any) -> bool:
    """Whether a derivative can be taken in it."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _map_numbers(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """On arrays and floats. A user's model may also hold functions and integers, which stay."""
    return jax.tree.map(lambda x: function(x) if isinstance(x, _NUMBERS) else x, tree)


def promote(tree: Tree) -> Tree:
    """Every floating-point leaf at the precision in use, whenever it was built."""

    def leaf(x: Any) -> Array:
        x = jnp.asarray(x)
        return x.astype(jnp.result_type(float)) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return _map_numbers(leaf, tree)


def stop_gradient(tree: Tree) -> Tree:
    return _map_numbers(jax.lax.stop_gradient, tree)


def replace(module: Tree, **changes: Any) -> Tree:
    """A changed copy of an Equinox module. Unlike `dataclasses.replace` it skips the constructor,
    whose arguments need not be the fields, and unlike `equinox.tree_at` it takes static fields."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **changes)
    return changed


def library_for(tree: Any) -> Any:
    """NumPy unless anything is being traced, since JAX would compile each step for each shape."""
    return jnp if is_traced(tree) else np


def _is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def on_host(tree: Tree) -> Tree:
    """With NumPy arrays in place of those that are neither being traced nor random keys."""
    return _map_numbers(lambda x: x if _is_tracer(x) or is_key(x) else np.asarray(x), tree)


def on_device(tree: Tree) -> Tree:
    """With JAX arrays in place of NumPy's. Unlike `jnp.asarray`, this never compiles, and
    within `jit` it leaves a known value known."""
    with jax.core.eval_context():
        return _map_numbers(lambda x: x if _is_tracer(x) else jax.device_put(x), tree)


def take(tree: Tree, index: Any) -> Tree:
    """Every leaf indexed along its first axis. What is not traced stays on the host."""
    xp = jnp if _is_tracer(index) else np
    return jax.tree.map(lambda x: x[index] if _is_tracer(x) else xp.asarray(x)[index], tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Along a new first axis, on the host if it can be. Random keys exist only in JAX."""
    return jax.tree.map(lambda *x: (jnp if is_key(x[0]) else library_for(x)).stack(x), *trees)


def alike(one: Any, other: Any) -> bool:
    """Whether two trees are equal. A traced leaf is equal only to itself."""

    def equal(x: Any, y: Any) -> bool:
        return x is y or (not (is_traced((x, y)) or is_key(x)) and np.array_equal(x, y))

    if one is other:
        return True
    flat: Any = map(jax.tree.flatten, (one, other))
    (ones, structure), (others, other_structure) = flat
    return structure == other_structure and all(map(equal, ones, others))


def chosen(condition: Any, one: Tree, other: Tree) -> Tree:
    """One tree or the other, by a condition that may be traced."""
    if not _is_tracer(condition):
        return one if condition else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), one, other)


def repeated(tree: Tree, count: int) -> Tree:
    """Every leaf with a new first axis, along which it is the same."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), tree)


def added(x: Array) -> Array:
    """The sum along a short first axis, term by term, which XLA joins to the work around it."""
    return functools.reduce(jnp.add, jnp.unstack(x))


def nan_unless(valid: Array, x: Array) -> Array:
    """NaN where not `valid`. A product, unlike a selection, makes the derivatives NaN too."""
    return x * jnp.where(valid, 1.0, jnp.nan)


def nudge(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Moves `x` off a singular end of its range, by rounding error only, keeping its derivative."""
    return x - jax.lax.stop_gradient(x) + jax.lax.stop_gradient(jnp.clip(x, lower, upper))
