"""Smooth functions as polynomials on equal cells, for those that are costly to work out directly.

A table is linear in the values that it is built from. So it has every derivative that they have,
with no custom rule, and may stand inside any loop.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.numerics.arrays import einsum

Piecewise = Float[Array, "cell power"]
_POINTS = np.polynomial.chebyshev.chebpts1(8)


def cell_points(cells: int) -> Float[np.ndarray, "cell point"]:
    """Where a function on 0 to 1 must be known."""
    return (np.arange(cells)[:, None] + (_POINTS[None] + 1) / 2) / cells


def fitted(values: Float[Array, "cell point"]) -> Piecewise:
    # Taking out the first value keeps the rounding errors of the high powers small.
    first = values[:, :1]
    powers = einsum("cp,kp->ck", values - first, np.linalg.inv(np.vander(_POINTS)))
    return powers + first * np.eye(len(_POINTS))[-1:]


def looked_up(table: Piecewise, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """The function at points from 0 to 1, or just outside."""
    place = x * len(table)
    cell = jnp.clip(jnp.floor(jax.lax.stop_gradient(place)), 0, len(table) - 1)
    t, rows = 2 * (place - cell) - 1, table.at[cell.astype(int)].get(mode="clip")
    value = rows[..., 0]
    for power in range(1, len(_POINTS)):
        value = value * t + rows[..., power]
    return value
