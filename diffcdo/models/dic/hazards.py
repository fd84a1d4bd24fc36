"""Each name's hazard given the factors: equations 2, 3 and 5 of Li (2010)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.models.dic.factors import Values
from diffcdo.numerics.arrays import einsum, epsilon, nudge, take
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.layouts import by_platform
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.special import decay_moment

Hazards = Float[Array, "date name"]
Loadings = Float[Array, "date name term"]
_MOST_STEPS = 500


def systemic_hazard(hazards: Hazards, alpha: Float[Array, " name"]) -> Hazards:
    """Equation 5: gamma times the cumulative hazard, kept where equation 3 has a finite root."""
    systemic = hazards * decay_moment(alpha[None] * hazards, 0)
    return nudge(systemic, epsilon() ** 0.75, -jnp.log(epsilon()) / 2)


def solve_equation_3(
    systemic: Hazards, base: Loadings, direction: Loadings, values: Values, weights: Array
) -> tuple[Hazards, Hazards]:
    """Solves -log E[exp(-(base + step * direction) . X)] = systemic, for each date and name.

    X takes the `values`, with a weight for each scenario. Returns the steps, and the left-hand side
    at those steps, which differs from the systemic hazard where there is no solution.
    """
    args = (systemic, base, direction, values, weights)
    steps, shortfalls = _search(jax.lax.stop_gradient(args))
    return implicit(_gaps, steps[..., None], args)[..., 0], systemic - shortfalls


def _gaps(steps: Float[Array, "date name 1"], args: Any) -> Array:
    systemic, base, direction, values, weights = args

    def explained(date: tuple[Array, Array]) -> Float[Array, " name"]:
        return -jnp.log(einsum("ns,s->n", jnp.exp(-einsum("nc,sc->ns", *date)), weights))

    dates = (base + steps * direction, values)
    return (map_each(explained, dates) - systemic)[..., None]


class _Point(NamedTuple):
    step: Float[Array, " name"]
    tangent: Float[Array, " name"]  # the step's slope in the hazard accounted for
    shortfall: Float[Array, " name"]


def _search(problem: tuple[Array, ...]) -> tuple[Hazards, Hazards]:
    """A CPU solves the dates in turn, each from the last one's root if it is on the same line. An
    accelerator solves them together, each from 0."""
    systemic, base, direction, values, weights = problem

    def one_date(state: tuple[Any, _Point, Array], date: tuple[Array, ...]) -> tuple[Any, _Point]:
        (last, point, curvature), (target, origin, way, values) = state, date
        onward = (last[0] < target) & (last[1] == origin).all(1) & (last[2] == way).all(1)
        onward, gain = onward & (last[3] == values).all(), target - last[0]
        floor = jnp.where(onward, point.step + gain * point.tangent, 0)
        guess = floor + jnp.where(onward, jnp.clip(curvature * gain**2 / 2, 0, floor), 0)
        root = _newton(target, _outer(origin, values), _outer(way, values), weights, guess, floor)
        return (date, root, jnp.where(onward, (root.tangent - point.tangent) / gain, 0)), root

    dates, zeros = (systemic, base, direction, values), jnp.zeros_like(systemic[0])
    first = (take(dates, 0), _Point(zeros, zeros, zeros), zeros)

    def from_zero(date: tuple[Array, ...]) -> _Point:
        target, origin, way, values = date
        return _newton(target, _outer(origin, values), _outer(way, values), weights, zeros, zeros)

    roots = by_platform(
        lambda: jax.lax.scan(one_date, first, dates)[1], lambda: map_each(from_zero, dates)
    )
    return roots.step, roots.shortfall


def _outer(loadings: Array, values: Array) -> Float[Array, "name scenario"]:
    """Term by term, since on so few terms a matrix product costs more to start than to do."""
    terms = (a[:, None] * x[None] for a, x in zip(loadings.T, values.T, strict=True))
    return functools.reduce(jnp.add, terms)


def _newton(
    target: Array, start: Array, slope: Array, weights: Array, guess: Array, floor: Array
) -> _Point:
    """Solves -log E[exp(-start - step * slope)] = target, with both by name and scenario.

    The left-hand side is concave in the step. So every tangent, and the `floor`, fall short of the
    root, and from the second iteration on the search only rises.
    """

    def improve(state: tuple[_Point, Array, int]) -> tuple[_Point, Array, int]:
        step = state[0].step
        survival = jnp.exp(-start - step[:, None] * slope)
        mean, rate = (einsum("ns,s->n", x, weights) for x in (survival, survival * slope))
        gap, tangent = target + jnp.log(mean), jnp.where(rate > 0, mean / rate, 0)
        move = jnp.where(jnp.abs(gap) > 16 * epsilon() * (1 + target), gap * tangent, 0)
        move = jnp.maximum(jnp.where(rate > 0, move, -step), floor - step)
        going = (jnp.abs(move) > epsilon() ** 0.4 * step).any()
        return _Point(step + move, tangent, gap - move * rate / mean), going, state[2] + 1

    first = (_Point(guess, guess, guess), jnp.array(True), 0)
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < _MOST_STEPS), improve, first)[0]
