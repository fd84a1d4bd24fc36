"""Random variables as functions of a standard normal score, differentiable in their parameters.

That is what lets one quadrature rule, Sobol points and importance sampling serve any factor. The
rule is of Gauss-Legendre panels over the score, placed where they are needed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.interpolation import Piecewise, cell_points, fitted, looked_up
from diffcdo.numerics.loops import apart
from diffcdo.numerics.roots import implicit_root
from diffcdo.numerics.special import normal_cdf, normal_pdf
from diffcdo.numerics.student import Student

REACH = 7.0
_PILOT, _ROUNDS = 97, 3
_WIDEST = 2.0  # panel, in standard deviations of the score
_FEATURES = 5.5  # that fit in a panel
_GROWTH = 0.8  # of a panel's width with its distance from a narrower one
_CELLS = 28


def normal_panels(edges: Float[Array, " edge"], points: int = 8) -> tuple[Array, Array]:
    """Nodes and weights, for rising edges that span all but a negligible mass."""
    nodes, masses = np.polynomial.legendre.leggauss(points)
    half = jnp.diff(edges)[:, None] / 2
    scores = edges[:-1, None] + half * (nodes[None] + 1)
    weights = (half * masses[None] * normal_pdf(scores)).ravel()
    return scores.ravel(), weights / weights.sum()


def adapted_edges(
    probabilities: Callable[[Float[Array, " score"]], Float[Array, "event score"]],
    events: Float[Array, " event"],
    most: int,
    breaks: Float[Array, " jump"],
) -> Float[Array, " edge"]:
    """Edges that resolve any function of events that are independent given the score.

    Each row of probabilities stands for so many `events`, and there are at `most` so many in all.

    No feature of such a function is narrower than the inverse root of the Fisher information that
    the events have about the score. Spare edges lie at the upper end, and bound empty panels.
    """

    def count_panels(pilot: Array) -> Array:
        p = jnp.clip(jax.lax.stop_gradient(apart(lambda: probabilities(pilot))), 0, 1)
        roots = (jnp.sqrt(p), jnp.sqrt(1 - p))
        features = 2 * jnp.sqrt(einsum("e,es->s", events, sum(jnp.diff(x) ** 2 for x in roots)))
        # The fourth root of those shows where a probability is small, but changing fast.
        changes = sum(jnp.abs(jnp.diff(jnp.sqrt(jnp.sqrt(x)))) for x in roots)
        features += 12 * einsum("e,es->s", events / events.sum(), changes)
        jumps = jnp.diff((pilot[None] > breaks[:, None]).sum(0)) > 0
        steps, middles = jnp.diff(pilot), (pilot[1:] + pilot[:-1]) / 2
        density = jnp.where(jumps, 0, jnp.nan_to_num(features / steps)) / _FEATURES
        widths, ramp = 1 / jnp.hypot(1 / _WIDEST, density), _GROWTH * middles
        rising = jax.lax.cummin(widths - ramp) + ramp
        falling = jax.lax.cummin(widths + ramp, reverse=True) - ramp
        return jnp.append(0, (steps / jnp.minimum(rising, falling)).cumsum())

    def refine(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        pilot, panels = state
        pilot = jnp.interp(jnp.linspace(0, panels[-1], _PILOT), panels, pilot)
        return (pilot, count_panels(pilot)), None

    start = (jnp.linspace(-REACH, REACH, _PILOT), jnp.linspace(0, 1, _PILOT))
    (pilot, panels), _ = jax.lax.scan(refine, start, length=_ROUNDS)
    capacity = min(512, 64 * math.ceil(math.sqrt(most / 64))) - len(breaks)
    count = jnp.minimum(jnp.ceil(panels[-1]), capacity)
    return jnp.interp(jnp.arange(capacity + 1) * (panels[-1] + 1e-4) / count, panels, pilot)


def _scores(cells: int = _CELLS) -> Float[Array, "cell point"]:
    # Made afresh, since JAX remembers an array's precision even after float64 is turned on.
    return jnp.asarray(REACH * (2 * cell_points(cells) - 1))


def noise_scores() -> Float[Array, " level"]:
    return jnp.arange(-REACH, REACH + 1)


class Quantiles(NamedTuple):
    """A table of asinh(value / scale), which is smooth in the score however heavy the tails."""

    table: Piecewise
    scale: Float[Array, ""]

    def at(self, scores: Array) -> Array:
        """Past the table's end, where the probability is 1e-12, it goes on in a line."""
        inside = jnp.clip(scores, -REACH, REACH)
        slopes = self.table[np.array([0, -1]), -2] * len(self.table) / REACH
        beyond = (scores - inside) * jnp.where(scores < 0, slopes[0], slopes[1])
        return self.scale * jnp.sinh(looked_up(self.table, (inside / REACH + 1) / 2) + beyond)


def student_quantiles(student: Student, scale: Array) -> Quantiles:
    sizes = student.beyond(jnp.log(normal_cdf(-jnp.abs(_scores()))))
    return Quantiles(fitted(jnp.sign(_scores()) * jnp.arcsinh(sizes)), scale)


def log_gamma_quantiles(shape: Array) -> Quantiles:
    """Of the log of a gamma variable whose mean is 1."""
    return _inverted(_gamma_log_odds, shape, jax.lax.stop_gradient(jax.lax.rsqrt(shape)))


def _gamma_log_odds(y: Array, shape: Array) -> Array:
    """The density is exp(-shape (e^y - 1 - y)), to a constant factor."""
    steps = np.arange(-3.1, 4.2, 0.1)
    spans = np.exp(steps - np.exp(-steps))

    def tail(y: Array, side: Array) -> Array:
        """The mass on one side of y, over the density at y."""
        length = 1 / (shape * jnp.abs(jnp.expm1(y)) + jnp.sqrt(shape * jnp.exp(y)))
        length = jax.lax.stop_gradient(length)
        moves = jnp.minimum((side * length)[..., None] * spans[None, None], 30)
        density = jnp.exp(-shape * (jnp.exp(y)[..., None] * jnp.expm1(moves) - moves))
        return length * einsum("cps,s->cp", density, spans * (1 + np.exp(-steps)))

    total = tail(jnp.zeros((1, 2)), jnp.array([[-1.0, 1.0]])).sum()
    y, side = jnp.minimum(y, 10), jnp.where(y < 0, -1.0, 1.0)
    outer = jnp.log(tail(y, side) / total) - shape * (jnp.expm1(y) - y)
    return side * (jnp.log1p(-jnp.exp(outer)) - outer)


def sum_quantiles(
    part: Partial,
    tails: Partial,
    levels: Float[Array, " level"],
    breaks: Float[Array, " jump"],
    cells: int = _CELLS,
) -> Quantiles:
    """Of part(Z) + noise, for a rising function of a standard normal.

    Args:
        tails: the noise's probabilities below and above a value.
        levels: roughly its quantiles at `noise_scores()`.
        breaks: the scores at which `part` jumps.
    """
    fine = np.linspace(-REACH - 2, REACH + 2, 2049)
    rising = jax.lax.stop_gradient(jax.lax.cummax(jnp.arcsinh(part(jnp.asarray(fine)))))

    def log_odds(x: Array, args: Any) -> Array:
        part, tails, levels, breaks, rising = args
        # Across a panel, neither term's score moves by more than 1.
        steps = jax.lax.stop_gradient(jnp.interp(jnp.arcsinh(x - levels), rising, fine))
        scores, weights = normal_panels(jnp.sort(jnp.concatenate([steps, fine[::128], breaks])))
        below, above = (einsum("s,s", p, weights) for p in tails(x - part(scores)))
        return jnp.log(below + 1e-30) - jnp.log(above + 1e-30)

    args = (part, tails, levels, breaks, rising)
    return _inverted(jax.vmap(jax.vmap(log_odds, (0, None)), (0, None)), args, jnp.ones(()), cells)


def _inverted(
    log_odds: Callable[[Array, Any], Array], args: Any, scale: Array, cells: int = _CELLS
) -> Quantiles:
    def excess(x: Array, args: tuple[Any, Array]) -> Array:
        targets = jnp.log(normal_cdf(_scores(cells)) / normal_cdf(-_scores(cells)))
        return jnp.arcsinh(log_odds(args[1] * jnp.sinh(x), args[0])) - jnp.arcsinh(targets)

    roots = implicit_root(excess, (args, scale), jnp.arcsinh(_scores(cells)), -30.0, 30.0)
    return Quantiles(fitted(roots), scale)
