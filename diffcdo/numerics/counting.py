"""The distribution of the number of independent events, and its leave-one-out expectations.

Events are joined in pairs, then pairs of pairs, up a binary tree. Every term is a product of
probabilities, so tails keep their relative accuracy, and nothing is ever divided out.

The shapes are chosen for XLA on a CPU. Scenarios lie along the last axis, which is the one it
vectorises. Each sum of up to `_TERMS` shifted slices becomes one loop that works in cache. There
is no reshape, since one that is fused into a loop stops it from being vectorised. And the loops
form one chain, since XLA hands independent ones to other threads, at more cost than they save.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Level = Float[Array, "count group scenario"]
_TERMS = 17
_MOST_WRITTEN_OUT = 5  # counts. For so few, padding would cost more than the products do


def count_tree(p: Float[Array, "event scenario"]) -> list[Level]:
    """The count's distribution in every group of the tree, from single events to all of them.

    Of g groups, group k holds events k, k + g, k + 2g and so on. Padding to a power of two thus
    spreads evenly over the groups, and each is cut to the count that it can reach.
    """
    events = len(p)
    p = jnp.pad(p, ((0, (1 << (events - 1).bit_length()) - events), (0, 0)))
    levels = [jnp.stack([1 - p, p])]
    while levels[-1].shape[1] > 1:
        left, right = jnp.split(levels[-1], 2, axis=1)
        most = -(-events // left.shape[1])
        levels.append(_convolve(left, right)[: most + 1])
    return levels


def leave_one_out(
    levels: list[Level], table: Float[Array, "payoff count scenario"]
) -> Float[Array, "payoff event scenario"]:
    """For each event, the expectation of `table` at the count of all the other events.

    Walking down the tree, each group averages the table over the count of its sibling.
    """
    events = table.shape[1]
    table = table[:, :, None]
    for level in reversed(levels[:-1]):
        table = _averaged(table, level)
    return table[:, 0, :events]


def _convolve(left: Level, right: Level) -> Level:
    size = len(left)
    if size <= _MOST_WRITTEN_OUT:
        pairs = [range(max(0, n - size + 1), min(n + 1, size)) for n in range(2 * size - 1)]
        return jnp.stack([sum(left[n - k] * right[k] for k in ks) for n, ks in enumerate(pairs)])
    terms = min(size, _TERMS)
    wide, rows = _padded(left, 0, terms - 1, terms - 1), size + terms - 1

    def add(total: Array, start: Any, part: Level) -> Array:
        added = sum(wide[terms - 1 - k :][:rows] * part[k][None] for k in range(terms))
        added += lax.dynamic_slice_in_dim(total, start, rows, allow_negative_indices=False)
        return lax.dynamic_update_slice_in_dim(total, added, start, 0, allow_negative_indices=False)

    zeros = jnp.zeros_like(left, shape=(2 * size - 1 + -size % terms, *left.shape[1:]))
    return _fold(add, zeros, right)[: 2 * size - 1]


def _averaged(table: Array, level: Level) -> Array:
    """For each group, the sum over k of its sibling's masses[k] * its parent's table[count + k]."""
    size, terms = len(level) - 1, min(len(level), _TERMS)
    table = _padded(table, 1, 0, 2 * size + -len(level) % terms - table.shape[1])

    def add(totals: Any, start: Any, part: Level) -> Any:
        rows = size + terms - 1
        window = lax.dynamic_slice_in_dim(table, start, rows, 1, allow_negative_indices=False)
        return [
            total + sum(window[:, k : k + size] * sibling[k][None, None] for k in range(terms))
            for total, sibling in zip(totals, jnp.split(part, 2, axis=1)[::-1], strict=True)
        ]

    return jnp.concatenate(_fold(add, [jnp.zeros_like(table[:, :size])] * 2, level), axis=2)


def _fold(add: Callable[[Any, Any, Level], Any], total: Any, masses: Level) -> Any:
    """Adds in `masses`, `_TERMS` counts at a time."""
    if len(masses) <= _TERMS:
        return add(total, 0, masses)
    parts = _padded(masses, 0, 0, -len(masses) % _TERMS).reshape(-1, _TERMS, *masses.shape[1:])
    starts = _TERMS * np.arange(len(parts))
    return lax.scan(lambda total, x: (add(total, *x), None), total, (starts, parts))[0]


def _padded(x: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after) if k == axis else (0, 0) for k in range(x.ndim)])
