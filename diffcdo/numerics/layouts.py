"""How loops are laid out on each platform. That is settled when a program is lowered.

A CPU takes one item at a time, which keeps the work in cache. An accelerator would then spend its
time on launching kernels, so takes as many items together as there is room for.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from diffcdo.numerics.arrays import Tree

# The platform whose layout to take, whatever a program is lowered for. It lets a CPU run any.
LAYOUT_FOR = jax.make_user_context(default_value=None)
# Numbers that the largest array of an accelerator's loop may hold. It is far more than a GPU
# has threads, and the few dozen such arrays of a gradient still take only a few GB.
_ROOM = 2**24


def is_wide(platform: str) -> bool:
    return (LAYOUT_FOR.value or platform) != "cpu"


def items_at_once(count: int, size: int) -> int:
    """How many of a loop's items an accelerator takes together, if the largest array of each holds
    `size` numbers. The steps are of about equal width."""
    return math.ceil(count / math.ceil(count / max(_ROOM // size, 1)))


def by_platform(narrow: Callable[[], Tree], wide: Callable[[], Tree]) -> Tree:
    """The first on a CPU, and the second elsewhere. Both are traced, and one is compiled."""
    if LAYOUT_FOR.value is not None:
        return wide() if is_wide("cpu") else narrow()
    return jax.lax.platform_dependent(cpu=narrow, default=wide)


def fold(
    step: Callable[[Tree, Any], Tree],
    start: Tree,
    items: Any,
    combine: Callable[[Tree, Tree], Tree],
) -> Tree:
    """`start = step(start, item)` for each item in turn. An accelerator takes every step from the
    start, which must be the identity of `combine`, and combines the results in pairs."""

    def in_turn() -> Tree:
        return jax.lax.scan(lambda total, item: (step(total, item), None), start, items)[0]

    def in_pairs() -> Tree:
        results = jax.vmap(step, (None, 0))(start, items)
        while (count := len(jax.tree.leaves(results)[0])) > 1:
            if count % 2:
                results = jax.tree.map(lambda x, one: jnp.append(x, one[None], 0), results, start)
            results = combine(*(jax.tree.map(lambda x, k=k: x[k::2], results) for k in (0, 1)))
        return jax.tree.map(lambda x: x[0], results)

    return by_platform(in_turn, in_pairs)
