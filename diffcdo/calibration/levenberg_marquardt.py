"""Levenberg-Marquardt, as an optax transformation.

It follows Madsen, Nielsen and Tingleff (2004), with secant updates and a second-order correction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from diffcdo.calibration.misfit import Errors, Jacobian, counted, sum_of_squares
from diffcdo.checks import InputError, numbers, whole_number
from diffcdo.numerics.arrays import chosen, einsum
from diffcdo.numerics.programs import either, program, repeat

Move = Float[Array, " free"]
_MOST_TRIES = 6  # over which the damping grows two million times
_LEAST_SHRINKAGE = 0.1  # of the damping, after a step that gains all that was promised
_GOOD_RATIO = 0.75  # of a gain to the one promised, above which a move is not bent
_WORTH_A_MOVE = 0.1  # the share of an update's gain so far that a move must add, for one more
_MOST_ACTIVE_SETS = 12
_LENGTHS = 0.5 ** np.arange(16)  # that are tried, of the way to an active set's own minimum


class LevenbergMarquardtState(NamedTuple):
    damping: Float[Array, ""]  # 0 before the first step


def levenberg_marquardt(
    damping: float = 1e-2, longest_move: float = 1.0, moves: int = 4
) -> optax.GradientTransformationExtraArgs:
    """An optax optimiser for a sum of squares |e(x)|^2. It is the default of `calibrate`.

    With J the Jacobian of the errors e, each move h solves (J'J + mu I) h = -J'e. One that
    gains much less than J promised is solved again with e replaced by e(x + h) - J h, which bends
    it along a curved valley, and the better of the two is taken. The damping mu grows until the sum
    falls, and shrinks as far as the promise is kept. If no move lowers the sum, the update is 0.

    Its `update` ignores the gradient, and needs the `params` and these keywords:

    - `errors_fn`: gives the vector of errors, from the parameters.
    - `errors`, `jacobian`: those at `params`, if you have them. The Jacobian has a column for each
      number in `params`, which may be any pytree. By default it is found by forward mode.
    - `one_sided`: how many of the first errors count only while they are above 0.

    Args:
        damping: the first mu, as a share of the greatest diagonal entry of J'J.
        longest_move: the most that any variable changes in one move. Those of `unconstrain` are
            logs and logits, so by default no parameter changes by much more than e times.
        moves: the most in one update. After each, J gets Broyden's secant update, which costs far
            less than a new Jacobian.

    Returns:
        The transformation. It works under `jit` and `vmap`.

    Examples:
        >>> free, rebuild = dc.unconstrain(dc.GaussianCopula(0.5))
        >>> target = dc.price(tranches, market, model).par_spread
        >>> def errors(free):
        ...     return dc.price(tranches, market, rebuild(free)).par_spread - target
        >>> optimiser = dc.levenberg_marquardt()
        >>> state = optimiser.init(free)
        >>> for _ in range(4):
        ...     move, state = optimiser.update(None, state, free, errors_fn=errors)
        ...     free += move
        >>> print(round(float(rebuild(free).correlation), 4))
        0.3
    """
    for name, value in {"damping": damping, "longest_move": longest_move}.items():
        numbers(name, value, lambda x: x > 0, "above 0", shape=())
    whole_number("moves", moves, least=1)

    def init(params: Any) -> LevenbergMarquardtState:
        return LevenbergMarquardtState(jnp.zeros(()))

    def update(
        updates: Any,
        state: LevenbergMarquardtState,
        params: Any = None,
        *,
        errors_fn: Callable[[Any], Errors] | None = None,
        errors: Errors | None = None,
        jacobian: Jacobian | None = None,
        one_sided: int = 0,
        **_: Any,
    ) -> tuple[Any, LevenbergMarquardtState]:
        if params is None or errors_fn is None:
            raise InputError("Levenberg-Marquardt needs update(None, state, params, errors_fn=...)")
        x, unravel = ravel_pytree(params)

        def errors_after(move: Move) -> Errors:
            return jnp.ravel(errors_fn(unravel(x + move)))

        e = errors_after(0 * x) if errors is None else errors
        slopes = jax.jacfwd(errors_after)(0 * x) if jacobian is None else jacobian

        def attempt(now: _Step) -> _Step:
            straight = damped_move(now.errors, now.jacobian, now.damping, longest_move, one_sided)
            reached = errors_after(now.moved + straight)

            def bent() -> tuple[Move, Errors]:
                move = _bent(now, straight, reached, longest_move, one_sided)
                return move, errors_after(now.moved + move)

            poor = ~(_gain_ratio(now, straight, reached, one_sided) > _GOOD_RATIO)
            other, there = either(poor, bent, lambda: (straight, reached))
            return _judged(now, [straight, other], [reached, there], longest_move, moves, one_sided)

        first = _first(e, slopes, state.damping, damping)
        end = repeat(lambda now: now.again, attempt, first)
        return unravel(end.moved), LevenbergMarquardtState(end.damping)

    return optax.GradientTransformationExtraArgs(init, update)


class _Step(NamedTuple):
    """An update, part of the way through its moves."""

    moved: Move
    errors: Errors
    jacobian: Jacobian
    damping: Array
    gain: Array  # in the sum of squares, so far
    successes: Array
    failures: Array
    again: Array


@program
def _first(errors: Errors, jacobian: Jacobian, damping: Array, share: Any) -> _Step:
    damping = jnp.where(damping > 0, damping, share * (jacobian**2).sum(0).max())
    none = jnp.zeros((), int)
    return _Step(0 * jacobian[0], errors, jacobian, damping, 0 * damping, none, none, none == 0)


@program
def _gain_ratio(now: _Step, move: Move, reached: Errors, one_sided: int) -> Array:
    """The fall in the sum of squares, over the fall that the linear model promised for the move."""
    linear = now.errors + _product(now.jacobian, move)
    before, promised, after = sum_of_squares(jnp.stack([now.errors, linear, reached]), one_sided)
    return (before - after) / jnp.abs(before - promised)


@program
def _bent(now: _Step, move: Move, reached: Errors, longest: Any, one_sided: int) -> Move:
    """The move, and another that undoes what the linear model missed on the way."""
    linear = now.errors + _product(now.jacobian, move)
    rows = now.jacobian * (counted(linear, one_sided) == linear)[:, None]
    return move + damped_move(reached - linear, rows, now.damping, longest, 0)


@program
def _judged(
    now: _Step, moves: Any, reached: Any, longest: Any, most_moves: int, one_sided: int
) -> _Step:
    """Takes the better of the straight and the bent move, if it lowers the sum.

    With r the gain ratio, Nielsen's rule multiplies mu by 1 - (2r - 1)^3; or after
    each failure by 2, 4, 8 and so on. It doubles too after a move that had to be cut back.
    Broyden's update is J += (e(x + h) - e - J h) h' / h'h.
    """
    before, *after = sum_of_squares(jnp.stack([now.errors, *reached]), one_sided)
    move, errors, loss = chosen(
        after[1] < after[0], *((moves[k], reached[k], after[k]) for k in (1, 0))
    )
    gain, missed = before - loss, errors - now.errors - _product(now.jacobian, move)
    ratio = _gain_ratio(now, moves[0], errors, one_sided)
    factor = jnp.maximum(_LEAST_SHRINKAGE, 1 - (2 * ratio - 1) ** 3)
    cut = jnp.abs(moves[0]).max() >= longest * (1 - 1e-6)
    taken = now._replace(
        moved=now.moved + move,
        errors=errors,
        jacobian=now.jacobian + jnp.outer(missed, move / (move**2).sum()),
        damping=now.damping * jnp.where(cut, 2, factor),
        gain=now.gain + gain,
        successes=now.successes + 1,
        again=(now.successes + 1 < most_moves) & (gain > _WORTH_A_MOVE * now.gain),
    )
    # After a success, a failure is put down to the Jacobian, which the next update takes afresh.
    fresh, failures = now.successes == 0, now.failures + 1
    damping = now.damping * 2.0 ** (fresh * failures)
    failed = now._replace(
        damping=damping, failures=failures, again=fresh & (failures < _MOST_TRIES)
    )
    return chosen(gain > 0, taken, failed)


@program
def damped_move(
    errors: Errors, jacobian: Jacobian, damping: Any, longest: Any, one_sided: int
) -> Move:
    """The h that minimises |e + J h|^2 + mu |h|^2, cut back to the `longest`."""
    if one_sided:
        move = _by_active_sets(errors, jacobian, damping, one_sided)
    elif len(errors) < jacobian.shape[1]:  # the same h, from the smaller matrix
        move = -_product(jacobian.T, _solve(_gram(jacobian.T), damping, errors))
    else:
        move = -_solve(_gram(jacobian), damping, _product(jacobian.T, errors))
    return move / jnp.maximum(1, jnp.abs(move).max() / longest)


def _by_active_sets(errors: Errors, jacobian: Jacobian, damping: Array, one_sided: int) -> Move:
    """Newton's method on the piecewise quadratic, so that a move sees the one-sided errors that
    it would run into."""
    always, limits = _gram(jacobian[one_sided:]), jacobian[:one_sided]

    def active(errors: Errors) -> Array:
        return counted(errors, one_sided) == errors

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        move, here, _, count = state
        gram = always + _gram(limits * active(here)[:one_sided, None])
        way = -_solve(gram, damping, _product(jacobian.T, active(here) * errors)) - move
        moves = move[None] + _LENGTHS[:, None] * way[None]
        reached = here[None] + _LENGTHS[:, None] * _product(jacobian, way)[None]
        best = (sum_of_squares(reached, one_sided) + damping * (moves**2).sum(1)).argmin()
        return moves[best], reached[best], (active(here) == active(reached[0])).all(), count + 1

    start: Any = (jnp.zeros_like(jacobian[0]), errors, jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda s: ~s[2] & (s[3] < _MOST_ACTIVE_SETS), improve, start)[0]


def _gram(rows: Array) -> Array:
    return einsum("ij,ik->jk", rows, rows)


def _product(matrix: Array, vector: Array) -> Array:
    return einsum("ij,j->i", matrix, vector)


def _solve(gram: Array, damping: Array, vector: Array) -> Array:
    return jax.scipy.linalg.solve(gram + damping * jnp.eye(len(gram)), vector, assume_a="pos")
