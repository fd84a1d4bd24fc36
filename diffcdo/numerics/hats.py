"""A normal variable shared between the two nearest of some even nodes, and its ends' tails."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffcdo.numerics.arrays import einsum, epsilon, nudge
from diffcdo.numerics.special import normal_cdf, normal_pdf


def hat_weights(
    nodes: Float[np.ndarray, " node"], means: Float[Array, " case"], deviation: ArrayLike
) -> Float[Array, "case node"]:
    """Each node's expected share."""
    gaps = (means[:, None] - nodes[None]) / deviation
    # The part of E[max(Z - node, 0)] that is due to the noise, which keeps both tails accurate.
    noise = deviation * (normal_pdf(gaps) - jnp.abs(gaps) * normal_cdf(-jnp.abs(gaps)))
    # Second differences, as a product: by `jnp.diff`, XLA would work out the noise four times.
    differences = np.diff(np.diff(np.eye(len(nodes))), prepend=0.0, append=0.0)
    spread = einsum("ck,kl->cl", noise, differences) / (nodes[1] - nodes[0])
    return _shares(nodes, means) + spread


def joint_hat_weights(
    nodes: Float[np.ndarray, " node"], correlation: Float[Array, ""]
) -> Float[Array, "node node"]:
    """For two standard normals: Gauss-Legendre between the nodes of one, and exact in the other."""
    spacing = nodes[1] - nodes[0]
    starts = nodes[0] + spacing * np.arange((-8 - nodes[0]) // spacing, (8 - nodes[0]) / spacing)
    x, w = np.polynomial.legendre.leggauss(10)
    points = jnp.asarray((starts[:, None] + spacing * (x[None] + 1) / 2).ravel())
    masses = np.tile(w, len(starts)) * spacing / 2 * normal_pdf(points)
    deviation = jnp.sqrt(nudge(1 - correlation**2, epsilon(), 1))
    second = hat_weights(nodes, correlation * points, deviation)
    return einsum("gk,gl->kl", masses[:, None] * _shares(nodes, points), second)


def places(nodes: Float[np.ndarray, " node"], x: Array) -> Array:
    """Where values lie, counted in nodes."""
    return jnp.clip((x - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1)


def neighbours(table: Float[Array, "node ..."], place: Float[Array, " case"]) -> tuple[Array, ...]:
    """The rows below and above each place, and the share of the one above."""
    below = jnp.clip(jnp.floor(place), 0, len(table) - 2)
    rows = (table.at[below.astype(int) + k].get(mode="promise_in_bounds") for k in (0, 1))
    return *rows, (place - below).reshape(-1, *[1] * (table.ndim - 1))


def _shares(nodes: np.ndarray, x: Float[Array, " case"]) -> Float[Array, "case node"]:
    return jnp.maximum(1 - jnp.abs(places(nodes, x)[:, None] - np.arange(len(nodes))[None]), 0)
