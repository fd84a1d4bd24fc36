"""Interpolation in one dimension, and tables of smooth functions that are costly to work out.

A table holds polynomials on equal cells. It is linear in the values that it is built from, so has
every derivative that they have, with no custom rule, and may stand inside any loop.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.numerics.arrays import einsum

Piecewise = Float[Array, "cell power"]
_POINTS = np.polynomial.chebyshev.chebpts1(8)


def linear(x: Array, points: Array, values: Array) -> Array:
    """Flat beyond the points."""
    return jnp.full_like(x, values[0]) if len(points) == 1 else jnp.interp(x, points, values)


def concave_spline(
    x: Float[Array, ""], points: Float[Array, " point"], values: Float[Array, " point"]
) -> Float[Array, ""]:
    """A smooth curve whose slope is at most 1 at the first point, and 0 from the last.

    It is quadratic on each of two parts of every interval (Schumaker, 1983). That lets it rise and
    be concave wherever the values are. Points may be repeated at either end.
    """
    widths = jnp.diff(points)
    real = widths > 1e-9
    secants = jnp.where(real, jnp.diff(values) / jnp.where(real, widths, 1), 0)
    before, after = secants[:-1], secants[1:]
    rising = (before > 0) & (after > 0)
    harmonic = 2 * before * after / jnp.where(rising, before + after + 1e-18, 1)
    inner = jnp.where(rising, harmonic, jnp.minimum(before, after))
    ends = jnp.append(inner, 0)
    first = jnp.minimum(2 * secants - ends, 1)
    starts = jnp.where(jnp.append(False, real[:-1]), jnp.append(0, inner), first)

    k = jnp.clip(jnp.searchsorted(points, x, side="right") - 1, 0, len(widths) - 1)
    width, secant, start, end = widths[k], secants[k], starts[k], ends[k]
    early, late = jnp.abs(start - secant) + 1e-12, jnp.abs(secant - end) + 1e-12
    left, right = late / (early + late), early / (early + late)
    middle = 2 * secant - left * start - right * end  # the slope where the two parts join
    u = jnp.clip((x - points[k]) / jnp.where(real[k], width, 1), 0, 1)
    from_left = values[k] + width * u * (start + (middle - start) * u / (2 * left))
    v = 1 - u
    from_right = values[k + 1] - width * v * (end + (middle - end) * v / (2 * right))
    return jnp.where(u <= left, from_left, from_right)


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
