"""Correlations and loadings from a history of spreads, and the repair of a matrix."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.choices import choice
from diffcdo.market.labels import aligned, labels_of
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.correlation import Matrix, checked_entries
from diffcdo.numerics.programs import program

Method = Literal["pearson", "kendall"]
Changes = Literal["log", "absolute"]
_MOST_STEPS, _MOST_LOADING = 2000, 0.999


def estimate_correlation(
    spreads: Numbers, *, method: Method = "pearson", changes: Changes = "log"
) -> Matrix:
    """The correlation matrix of the changes in spreads from one date to the next.

    Args:
        spreads: [date, name], in order of date, in any one unit and with no gaps.
        method: "pearson" is the sample correlation. "kendall" is sin(pi tau / 2), which holds for
            the Gaussian and t copulas alike and is not led by a few large moves. It may be
            indefinite, and then needs `nearest_correlation`.
        changes: "log" or "absolute".

    Returns:
        An array [name, name].

    Examples:
        >>> import numpy as np
        >>> spreads = np.array([[100, 50], [104, 51], [99, 50], [103, 53], [101, 51]])
        >>> print(round(float(dc.estimate_correlation(spreads)[0, 1]), 3))
        0.832
    """
    method, changes = choice("method", method, Method), choice("changes", changes, Changes)
    rule = "finite and above 0: leave out the dates or names that have gaps"
    history = numbers("spreads", spreads, lambda s: np.isfinite(s) & (s > 0), rule)
    if history.ndim != 2 or len(history) < 3 or history.shape[1] < 2:
        raise InputError(
            f"spreads has shape {history.shape}, but must have a row for each of three or more "
            "dates, and a column for each of two or more names"
        )
    moves = jnp.diff(jnp.log(history) if changes == "log" else history, axis=0)
    if (known := concrete(moves)) is not None:
        for column in np.flatnonzero(np.ptp(known, axis=0) <= 1e-9 * np.abs(known).max(0))[:1]:
            raise InputError(f"the changes in column {column} of spreads never vary")
    if method == "kendall":
        return jnp.sin(jnp.pi / 2 * _kendall(moves))
    centred = moves - moves.mean(0, keepdims=True)
    return _normalised(einsum("ti,tj->ij", centred, centred))


def estimate_loadings(
    spreads: Numbers, *, method: Method = "pearson", changes: Changes = "log"
) -> Float[Array, " name"]:
    """One factor's loadings, whose products are nearest in least squares to the entries off the
    diagonal of `estimate_correlation`. None is above 0.999 in size, and their sum is positive.

    Args:
        spreads: [date, name], as for `estimate_correlation`.
        method: as for `estimate_correlation`.
        changes: as for `estimate_correlation`.

    Returns:
        An array [name].

    Examples:
        >>> import numpy as np
        >>> spreads = np.array([[100, 50], [104, 51], [99, 50], [103, 53], [101, 51]])
        >>> print(dc.estimate_loadings(spreads).round(2))
        [0.91 0.91]
    """
    return _one_factor(estimate_correlation(spreads, method=method, changes=changes))


def nearest_correlation(matrix: Numbers, *, least_eigenvalue: float = 1e-4) -> Matrix:
    """The correlation matrix that is nearest in least squares (Higham, 2002).

    Args:
        matrix: symmetric, with a diagonal of 1. If it needs no repair, it is returned as it is.
        least_eigenvalue: at 0 a repaired matrix is singular, and gives prices but no Greeks.

    Returns:
        An array [name, name].

    Examples:
        >>> matrix = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
        >>> print(dc.nearest_correlation(matrix)[0].round(3))
        [ 1.   0.5 -0.5]
    """
    if labels := labels_of(matrix):
        matrix = aligned("matrix", matrix, [labels] * 2)
    given = numbers("matrix", matrix, np.isfinite, "finite")
    if given.ndim != 2 or not 0 < len(given) == given.shape[1]:
        raise InputError(f"matrix has shape {given.shape}, but must be square")
    checked_entries(matrix, [str(k) for k in range(len(given))])
    valid = (lambda x: (x >= 0) & (x < 1), "from 0 to below 1")
    return _nearest(given, numbers("least_eigenvalue", least_eigenvalue, *valid, shape=()))


@program
def _kendall(moves: Float[Array, "date name"]) -> Matrix:
    """Tau-b, which allows for ties."""

    def add(total: Array, move: Array) -> tuple[Array, None]:
        signs = jnp.sign(moves - move[None])
        return total + einsum("ti,tj->ij", signs, signs), None

    return _normalised(jax.lax.scan(add, jnp.zeros((moves.shape[1],) * 2), moves)[0])


def _normalised(products: Matrix) -> Matrix:
    scales = jax.lax.rsqrt(jnp.diag(products))
    matrix = jnp.clip((products + products.T) / 2 * jnp.outer(scales, scales), -1, 1)
    return jnp.where(np.eye(len(matrix)), 1, matrix)


@program
def _one_factor(matrix: Matrix) -> Float[Array, " name"]:
    """From the first principal component, each loading in turn moves half way to its best value."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    start = vectors[:, -1] * jnp.sqrt(values[-1]) * jnp.where(vectors[:, -1].sum() < 0, -1, 1)
    others = matrix - np.eye(len(matrix))

    def improve(_: int, loadings: Array) -> Array:
        best = einsum("ij,j->i", others, loadings) / ((loadings**2).sum() - loadings**2 + epsilon())
        return (loadings + jnp.clip(best, -_MOST_LOADING, _MOST_LOADING)) / 2

    return jax.lax.fori_loop(0, _MOST_STEPS, improve, start)


@program
def _nearest(matrix: Matrix, floor: Array) -> Matrix:
    """Alternating projections, with Dykstra's correction."""

    def lifted(x: Matrix) -> Matrix:
        values, vectors = jnp.linalg.eigh(x)
        return einsum("ik,k,jk->ij", vectors, jnp.maximum(values, floor), vectors)

    def project(state: tuple) -> tuple:
        target, _, steps = state
        gaps = 1 - jnp.diag(lifted(target))
        return target + jnp.diag(gaps), jnp.abs(gaps).max(), steps + 1

    def unfinished(state: tuple) -> Array:
        _, gap, steps = state
        return (gap > epsilon() ** 0.75) & (steps < _MOST_STEPS)

    target, *_ = jax.lax.while_loop(unfinished, project, (matrix, 1.0, 0))
    return jnp.where(jnp.linalg.eigvalsh(matrix)[0] >= floor, matrix, _normalised(lifted(target)))
