"""The search for roots."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffcdo.numerics.arrays import epsilon, stop_gradient
from diffcdo.numerics.derivatives import Equation, implicit
from diffcdo.numerics.programs import is_tracing, repeat

_MOST_STEPS = 200


class Root(NamedTuple):
    value: Array
    residual: Array  # far from zero if the range holds no root; `value` is then its nearer end
    extra: Any
    slope: Array  # of the last secant


class _Search(NamedTuple):
    x: Array
    f: Array
    next: Array
    below: Array  # the greatest point seen with f < 0, or minus infinity
    above: Array
    moves: tuple[Array, Array]  # the sizes of the last two steps
    done: Array
    steps: int | Array
    extra: Any
    slope: Array


def find_root(
    function: Callable[[Array], tuple[Array, Any]],
    guess: Float[Array, "*shape"],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    tolerance: float,
    first_slope: ArrayLike = jnp.nan,
    extrapolate: bool = False,
) -> Root:
    """Zeros of an elementwise increasing function, with whatever else it gives there.
    They have no derivatives until `derivatives.implicit` gives them some.

    Secant steps, with bisection whenever they stall inside a bracket. The ends of the range are
    tried only if the steps lead there, since they are often the costliest points. The search stops
    when the residual is within `tolerance`, or when the step is down to rounding error.
    An estimate of the slope at the guess, if there is one, saves a step. Outside a trace the
    search runs on the host, so the function may call programs that are compiled already.

    A secant step's error is about the product of the last two errors. For one root of a smooth and
    costly function, `extrapolate` takes the step that brings that within `tolerance` on trust.
    """
    xp: Any = np
    extra = None
    if is_tracing():
        guess, lower, upper = jax.lax.stop_gradient((guess, lower, upper))
        xp, function = jnp, jax.jit(function)  # so that it is traced only once
        _, shapes = jax.eval_shape(function, jnp.clip(guess, lower, upper))
        extra = jax.tree.map(jnp.zeros_like, shapes)

    def step(last: _Search) -> _Search:
        x, (f, extra) = last.next, function(last.next)
        below, above = xp.where(f < 0, x, last.below), xp.where(f > 0, x, last.above)
        slope = xp.where(last.steps == 0, first_slope, (f - last.f) / (x - last.x))
        probe = xp.where(last.steps == 0, 0.02 * xp.abs(x) + 1e-4, 4 * last.moves[0])
        trial = x - xp.where(slope > 0, f / slope, xp.sign(f) * probe)
        stalled = (trial <= below) | (trial >= above) | (xp.abs(trial - x) > last.moves[1] / 2)
        trial = xp.where(stalled & xp.isfinite(above - below), (below + above) / 2, trial)
        trial = xp.clip(trial, lower, upper)
        move = xp.abs(trial - x)
        done = last.done | ~(xp.abs(f) > tolerance) | (move <= 4 * epsilon() * xp.abs(x))
        if extrapolate and last.extra is not None:
            near = move * xp.abs(trial - last.x) < tolerance
            trusted = ~done & near & (slope > 0) & ~stalled & (trial > lower) & (trial < upper)
            ahead = xp.where(trusted, (trial - x) / (x - last.x), 0)
            extra = jax.tree.map(lambda new, old: new + ahead * (new - old), extra, last.extra)
            x, f, done = xp.where(trusted, trial, x), xp.where(trusted, 0, f), done | trusted
        moves, after = (move, last.moves[0]), xp.where(done, x, trial)
        return _Search(x, f, after, below, above, moves, done, last.steps + 1, extra, slope)

    start = xp.clip(guess, lower, upper)
    far, unknown = xp.full_like(start, xp.inf), xp.full_like(start, xp.nan)
    done = xp.zeros_like(start, bool)
    first = _Search(unknown, unknown, start, -far, far, (far, far), done, 0, extra, unknown)
    with np.errstate(all="ignore"):  # the first steps meet NaN and infinity
        end = repeat(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, first)
    return Root(end.x, end.f, end.extra, end.slope)


def implicit_root(
    equation: Equation,
    args: Any,
    guess: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    first_slope: ArrayLike = jnp.nan,
    most_residual: float = jnp.inf,
) -> Array:
    """Zeros of `equation(x, args)`, which is elementwise increasing, with values of the order of 1.
    They have every derivative in `args`, by `implicit`. One that misses by `most_residual` is NaN.
    """
    held = stop_gradient(args)
    settings: Any = {"tolerance": epsilon() ** 0.8, "first_slope": first_slope}
    root = find_root(lambda x: (equation(x, held), None), guess, lower, upper, **settings)
    value = jnp.where(jnp.abs(root.residual) < most_residual, root.value, jnp.nan)[..., None]
    return implicit(lambda x, args: equation(x[..., 0], args)[..., None], value, args)[..., 0]


def differentiable_root(
    function: Callable[[Array], Array], guess: Array, lower: float, upper: float
) -> Array:
    """Zeros of a smooth, elementwise increasing function whose values are of the order of 1.

    Two last Newton steps give them three derivatives in whatever the function closes over. Unlike
    `implicit`, that takes no custom rule, so this may stand inside a loop.
    """

    def held(x: Array) -> tuple[Array, None]:
        return jax.lax.stop_gradient(function(x)), None

    root = find_root(held, guess, lower, upper, tolerance=epsilon() ** 0.4).value

    def step(x: Array, _: None) -> tuple[Array, None]:
        f, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        steep = slope > epsilon()
        return x - steep * f / jnp.where(steep, slope, 1), None

    return jax.lax.scan(step, jax.lax.stop_gradient(root), length=2)[0]
