"""Quadrature rules."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffcdo.numerics.arrays import added, einsum
from diffcdo.numerics.special import normal_cdf, normal_pdf


def normal_trapezoid(
    lower: Float[Array, ""], upper: Float[Array, ""], count: Int[Array, ""], capacity: int
) -> tuple[Float[Array, " capacity"], Float[Array, " capacity"]]:
    """Nodes and weights for a smooth function that is constant outside a window.

    On an endless grid the trapezoid rule converges geometrically, and it resolves a sharp step far
    better than Gauss-Hermite does. Each end node takes the weight of all the nodes beyond it. Only
    the first `count` nodes have weight, so that the count can be traced.
    """
    index = jnp.arange(capacity)
    spacing = (upper - lower) / (count - 1)
    nodes = lower + spacing * jnp.minimum(index, count - 1)
    weights = jnp.where(index < count, spacing * normal_pdf(nodes), 0)
    tails = _weight_up_to(jnp.stack([lower, -upper]), spacing)
    weights = jnp.where(index == 0, tails[0], jnp.where(index == count - 1, tails[1], weights))
    return nodes, weights / weights.sum()


def _weight_up_to(node: Array, spacing: Array) -> Array:
    """The weight of a node and all those below it, by the Euler-Maclaurin midpoint formula."""
    z = node + spacing / 2
    correction = spacing**2 / 24 * z - 7 * spacing**4 / 5760 * (z**3 - 3 * z)
    return normal_cdf(z) + correction * normal_pdf(z)


def gauss_rule(
    points: Float[Array, " point"], roots: Float[Array, " point"], count: int
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The few nodes and weights that match the first 2 * `count` moments of a distribution.

    `roots` are the square roots of the points' probabilities, to any common factor. This is Golub
    and Welsch's method. With X = diag(points), Lanczos iteration finds orthonormal rows Q that span
    roots, X roots, X^2 roots and so on. The nodes are the eigenvalues of the Jacobi matrix Q X Q',
    and the weights are the squares of its eigenvectors' first entries.
    """

    def extend(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        basis, vector = state
        for _ in range(2):  # the second pass removes the first one's rounding error
            vector -= added(basis * einsum("kp,p->k", basis, vector)[:, None])
        vector *= jax.lax.rsqrt(einsum("p,p->", vector, vector))
        return (jnp.where(row[:, None], vector[None], basis), points * vector), None

    empty = jnp.zeros((count, len(points)))
    (basis, _), _ = jax.lax.scan(extend, (empty, roots), jnp.eye(count, dtype=bool))
    nodes, vectors = jnp.linalg.eigh(einsum("kp,lp->kl", basis * points[None], basis))
    return nodes, vectors[0] ** 2
