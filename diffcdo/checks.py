"""Input checks, made on the host.

A value that is being traced cannot be looked at without a host callback, which would keep the
program out of the compilation cache. It passes unchecked, and gives NaN if outside its domain.
"""

import functools
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from diffcdo.choices import choice as choice
from diffcdo.errors import InputError
from diffcdo.wording import worded

Numbers = ArrayLike | Sequence[Any]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is being traced."""
    return None if is_traced(value) else np.asarray(value, dtype=float)


def primal(array: Any) -> np.ndarray | None:
    """As `concrete`, but it also sees the value of an array that is only being differentiated."""
    while isinstance(array, jax.core.Tracer):
        array = array.to_concrete_value()
    return None if array is None else np.asarray(array, dtype=float)


def numbers(
    argument: str,
    value: Numbers,
    valid: Callable[[np.ndarray], np.ndarray],
    rule: str,
    *,
    shape: tuple[int, ...] | None = None,
    labels: Sequence[Sequence[str]] = (),
) -> Array:
    """An argument as a floating-point array, broadcast to `shape`, with every entry `valid`.

    `rule` completes the sentence "it must be ...", and `labels` name the entries along each axis.
    """
    if value is None:  # which NumPy would take for NaN
        raise InputError(f"{argument} must be numbers, not None")
    try:
        known = concrete(value)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be numbers, not {value!r}") from None
    array = jnp.asarray(value) if known is None else known
    if shape is not None and array.shape != shape:
        if array.ndim > 0:
            raise InputError(f"{argument} has shape {array.shape}, but must have shape {shape}")
        array = jnp.broadcast_to(array, shape) if known is None else np.broadcast_to(known, shape)
    if known is not None:
        for index in np.argwhere(~valid(np.asarray(array)))[:1]:
            keys = [labels[axis][i] if labels else str(i) for axis, i in enumerate(index)]
            place = f"[{', '.join(keys)}]" if keys else ""
            raise InputError(f"{argument}{place} is {array[tuple(index)]:g}, but must be {rule}")
        with jax.core.eval_context():  # or `jit` would hide it from the choice of an engine
            return jnp.asarray(array, dtype=jnp.result_type(float))
    return jnp.asarray(array, dtype=jnp.result_type(float))


def whole_number(argument: str, value: Any, *, least: int, most: float = math.inf) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{argument} is {value!r}, but must be a whole number, {limits}")
    return int(value)


def flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument} is {value!r}, but must be True or False")
    return bool(value)


def normal_name(text: str) -> str:
    """In Unicode's composed form, with plain spaces, and none at its ends. Names from every format
    come here, so those that look the same are the same."""
    if not text.isascii():
        text = re.sub(r"[^\S\0-\x7f]", " ", unicodedata.normalize("NFC", text))
        text = re.sub("[\u200b\ufeff]", "", text)
    return text.strip()


def distinct_names(names: Iterable[str], kind: str = "name") -> tuple[str, ...]:
    """Names or ids as a tuple: at least one, all text, and none twice."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list of names, not {names!r}")
    names = tuple(names)
    if not names:
        raise InputError(f"there must be at least one {kind}")
    for name in names:
        if not isinstance(name, str) or not normal_name(name):
            raise InputError(f"each {kind} must be text that is not blank, not {name!r}")
    names = tuple(normal_name(str(name)) for name in names)
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"duplicate {kind}: {listing(repeated)}")
    return names


def listing(names: Sequence[str], most: int = 10) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def require_type(argument: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{argument} must be {example}, not {given}")


def checked_key(key: PRNGKeyArray) -> PRNGKeyArray:
    try:
        jax.random.key_data(key)
    except (TypeError, ValueError):
        raise InputError(f"key must be a JAX key, like jax.random.key(0), not {key!r}") from None
    return key


def warn_of_float32() -> None:
    if not jax.config.read("jax_enable_x64"):
        _warn_once()


@functools.cache
def _warn_once() -> None:
    script = 'start the script with jax.config.update("jax_enable_x64", True)'
    warnings.warn(
        "diffcdo is running in float32, where prices have two to six digits. For full accuracy, "
        + worded(script, "give --precision float64"),
        stacklevel=4,
    )
