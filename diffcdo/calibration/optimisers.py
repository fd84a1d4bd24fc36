"""The ways to take one step of a search: Levenberg-Marquardt, or any optax optimiser.

Levenberg-Marquardt runs from the host or within a trace. Each of its moves is the least of
|errors + jacobian @ move|^2 + damping |move|^2, where some errors are one-sided. On the host it is
found in NumPy, which compiles nothing and can leave out the rows that are idle.
"""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcdo.calibration.misfit import Errors, Jacobian, Misfit, Point, counted, loss_at
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import chosen, einsum, epsilon, library_for, on_host, promote
from diffcdo.numerics.programs import is_tracing, program, repeat

_MOST_MOVES, _MOST_TRIES = 3, 8
_WORTH_A_MOVE, _LEAST_GAIN = 0.1, 1e-4  # a gain, as a share of the whole step's and of the loss
_FAITHFUL = 0.8  # the share of its promised gain at which a step shows the linear model to be good
_MOST_ACTIVE_SETS = 12
_LENGTHS = 0.5 ** np.arange(16)  # that are tried, of the way to an active set's own minimum
PATIENCE = 3  # steps without movement before stopping, which lets a warm-up schedule start
_DIFFERENCED_GAIN = 2e-3  # the share of the loss for which a step by differences is worth it
_BUMP = 1e-6


class Step(NamedTuple):
    free: Free  # where it ends, which is where it began if nothing lowered the loss
    point: Point
    damping: Any  # for the next
    damping_limited: Any  # whether only the damping kept it from going further


class _Trial(NamedTuple):
    best: Step
    missed: Errors  # by how much the errors at the latest point differed from the linear model
    count: Any  # of the points tried. Each odd one has the second-order correction
    found: Any


def gauss_newton_step(misfit: Misfit, start: Step, jacobian: Jacobian, flat: Any) -> Step:
    """A few damped moves on one Jacobian, which costs far more than a move does. After each, that
    gets Broyden's update. There are none if the loss is `flat`."""
    xp, first_loss = library_for((start, jacobian)), misfit.loss(start.point.errors)

    def move(state: tuple[Step, Jacobian, Any, Any]) -> tuple[Step, Jacobian, Any, Any]:
        here, jacobian, count, _ = state
        there = _damped_move(misfit, here, jacobian, xp.where(count == 0, _MOST_TRIES, 1))
        before, after = (misfit.loss(each.point.errors) for each in (here, there))
        done = before - after <= _WORTH_A_MOVE * (first_loss - after) + _LEAST_GAIN * after
        jacobian = _broyden(jacobian, here, there)
        return chosen((count == 0) | (after < before), there, here), jacobian, count + 1, done

    with _thread_pools().limit(limits=1, user_api="blas"):
        first = (start, jacobian, np.int32(0), flat)
        return repeat(lambda now: ~now[3] & (now[2] < _MOST_MOVES), move, first)[0]


def _damped_move(misfit: Misfit, here: Step, jacobian: Jacobian, tries: Any) -> Step:
    """A Gauss-Newton move, damped more and more until it lowers the loss.

    If it gains much less than was promised, it is retried with a second-order correction.
    That lets a long move follow a curved valley, and corrects for a Jacobian that is approximate.
    """
    errors, xp = here.point.errors, library_for((here, jacobian))
    loss = misfit.loss(errors)

    def attempt(last: _Trial) -> _Trial:
        corrected, damping = last.count % 2 == 1, last.best.damping
        aim = errors + xp.where(corrected, last.missed, 0)
        move, change = damped_minimum(aim, jacobian, damping, misfit.one_sided)
        point, promised = on_host(misfit.at(here.free + move)), errors + change
        reached = misfit.loss(point.errors)
        faithful = ~corrected & (loss - reached > _FAITHFUL * (loss - misfit.loss(promised)))
        better = reached < misfit.loss(last.best.point.errors)
        best = chosen(better, Step(here.free + move, point, damping, faithful), last.best)
        found = (misfit.loss(best.point.errors) < loss) & (corrected | faithful)
        factor = xp.where(found, xp.where(faithful, 0.1, 0.3), xp.where(corrected, 5.0, 1.0))
        missed = xp.nan_to_num(point.errors - promised, posinf=0, neginf=0)
        return _Trial(best._replace(damping=damping * factor), missed, last.count + 1, found)

    first = _Trial(here._replace(damping_limited=np.False_), 0 * errors, np.int32(0), np.False_)
    return repeat(lambda now: ~now.found & (now.count < 2 * tries), attempt, first).best


def _broyden(jacobian: Jacobian, here: Step, there: Step) -> Jacobian:
    """The nearest Jacobian that gives the true change in the errors from here to there."""
    move, change = there.free - here.free, there.point.errors - here.point.errors
    missed = change - (jacobian * move[None]).sum(1)
    return jacobian + missed[:, None] * (move / ((move**2).sum() + 1e-30))[None]


@functools.cache
def _thread_pools() -> Any:
    """Those of NumPy's BLAS. After each small solve they would spin, which doubles the CPU time,
    and is many times slower if other work shares the cores."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def damped_minimum(
    errors: Errors, jacobian: Jacobian, damping: Any, one_sided: int
) -> tuple[Free, Errors]:
    """The move, and the change in the errors that the linear model promises."""
    if one_sided:
        move = _by_active_sets(errors, jacobian, damping, one_sided)
    elif len(errors) < jacobian.shape[1]:
        move = -_product(jacobian.T, _solve(_gram(jacobian.T, damping), errors))
    else:
        move = -_solve(_gram(jacobian, damping), _product(jacobian.T, errors))
    # The variables are logs or logits, so no parameter jumps by much more than e times.
    move /= library_for(move).maximum(1, abs(move).max())
    return move, _product(jacobian, move)


def _by_active_sets(errors: Errors, jacobian: Jacobian, damping: Any, one_sided: int) -> Free:
    """So that the move sees the one-sided errors that it would run into."""
    always, limits = _gram(jacobian[one_sided:], damping), jacobian[:one_sided]

    def active(errors: Errors) -> Any:
        return (np.arange(len(errors)) >= one_sided) | (errors >= 0)

    def improve(state: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        move, here, _, count = state
        now = active(here)
        rows = limits * now[:one_sided, None] if is_tracing() else limits[now[:one_sided]]
        way = -_solve(always + _gram(rows, 0.0), _product(jacobian.T, now * errors)) - move
        moves = move[None] + _LENGTHS[:, None] * way[None]
        reached = here[None] + _LENGTHS[:, None] * _product(jacobian, way)[None]
        losses = (counted(reached, one_sided) ** 2).sum(1) + damping * (moves**2).sum(1)
        best = losses.argmin()
        return moves[best], reached[best], (now == active(reached[0])).all(), count + 1

    start = (0 * jacobian[0], errors, np.False_, np.int32(0))
    return repeat(lambda now: ~now[2] & (now[3] < _MOST_ACTIVE_SETS), improve, start)[0]


def _gram(rows: Any, damping: Any) -> Any:
    return _product(rows.T, rows) + damping * np.eye(rows.shape[1])


def _product(matrix: Any, other: Any) -> Any:
    return einsum("ij,j...->i...", matrix, other) if is_tracing() else matrix @ other


def _solve(matrix: Any, vector: Any) -> Any:
    try:
        return library_for(matrix).linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:  # A move of NaN fails, and the damping then grows.
        return np.full_like(vector, np.nan)


class Descent(NamedTuple):
    """The state of a search."""

    free: Free  # the best point yet
    loss: Any  # there
    values: Any  # the quotes' `Valuation` there, if the optimiser has it
    latest: Any  # the loss at the last point visited
    stalls: Any
    own: Any  # whatever else the optimiser keeps


class Optimiser(eqx.Module):
    @abc.abstractmethod
    def begin(self, misfit: Misfit, free: Free) -> Descent: ...

    @abc.abstractmethod
    def step(self, misfit: Misfit, now: Descent) -> Descent: ...


class LevenbergMarquardt(Optimiser):
    """The errors are always those of the engine that was asked for. The Jacobian may be cheaper.
    Finite differences use every seventh date until progress stalls, and then all the dates.
    It stops after two steps in a row that gain too little."""

    def begin(self, misfit: Misfit, free: Free) -> Descent:
        errors, values = on_host(misfit.at(free))
        loss = misfit.loss(errors)
        return Descent(free, loss, values, loss, np.int32(0), (errors, 0 * loss))

    def step(self, misfit: Misfit, now: Descent) -> Descent:
        (errors, damping), finishing = now.own, now.stalls > 0
        if differenced := misfit.by_differences(now.free):
            jacobian, least_gain = _differences(misfit, now.free, finishing), _DIFFERENCED_GAIN
        else:
            jacobian, least_gain = on_host(misfit.jacobian(now.free)), misfit.least_gain()
        xp, small = library_for(jacobian), epsilon() ** 0.6
        # Not a matrix product, which would set NumPy's threads spinning beside XLA's.
        gradient = (jacobian * counted(errors, misfit.one_sided)[:, None]).sum(0)
        flat = ~(xp.abs(gradient).max() > small * (small + now.loss))
        damping = xp.where(damping > 0, damping, misfit.first_damping * (jacobian**2).sum(0).max())
        start = Step(now.free, Point(errors, now.values), damping, np.False_)
        free, point, damping, damping_limited = gauss_newton_step(misfit, start, jacobian, flat)

        loss = misfit.loss(point.errors)
        creeping = now.loss - loss < least_gain * now.loss * xp.where(damping_limited, 0.01, 1)
        moving = (xp.abs(free - now.free).max() > small) & ~creeping
        stalls = xp.where(flat, PATIENCE, xp.where(moving, 0, now.stalls + 2)).astype(np.int32)
        # The damping built up on the coarse grid says nothing of the true Jacobian.
        damping = xp.where(differenced & ~moving, xp.minimum(damping, start.damping), damping)
        return Descent(free, loss, point.values, loss, stalls, (point.errors, damping))


def _differences(misfit: Misfit, free: Free, finishing: Any) -> Jacobian:
    """Forward differences, which need no program but that of the errors."""

    def true(point: Free) -> Array:
        return misfit.at(point).errors

    def coarse(point: Free) -> Array:
        return misfit.coarse_errors(point)

    points = free[None] + _BUMP * np.eye(len(free) + 1, len(free), -1)
    if is_tracing():
        errors = functools.partial(jax.lax.cond, finishing, true, coarse)
        found = jax.lax.map(errors, points)
    else:
        found = np.array(list(map(true if finishing else coarse, points)))
    return (found[1:] - found[:1]).T / _BUMP


class Optax(Optimiser):
    transformation: Any = eqx.field(static=True)

    def begin(self, misfit: Misfit, free: Free) -> Descent:
        errors = on_host(misfit.at(free).errors)
        free, state, loss = *_first_state(self, free), misfit.loss(errors)
        return Descent(free, loss, None, loss, np.int32(0), (free, state))

    def step(self, misfit: Misfit, now: Descent) -> Descent:
        point, state, moving, flat = _update(self, misfit, *now.own)
        loss = misfit.loss(on_host(misfit.at(point).errors))
        xp, (moving, flat, free) = library_for(loss), on_host((moving, flat, point))
        stalls = xp.where(flat, PATIENCE, xp.where(moving, 0, now.stalls + 1)).astype(np.int32)
        free, least = xp.where(loss < now.loss, free, now.free), xp.fmin(loss, now.loss)
        return Descent(free, least, None, loss, stalls, (point, state))


@program
def _first_state(optimiser: Optax, free: Free) -> tuple[Free, Any]:
    return promote((free, optimiser.transformation.init(free)))


@program
def _update(optimiser: Optax, misfit: Misfit, free: Free, state: Any) -> Any:
    """The next point and state; whether that is a move; and whether the loss was flat, or NaN."""
    import optax  # which is slow to import, and which most fits do without

    loss = functools.partial(loss_at, misfit=misfit)
    value, gradient = jax.value_and_grad(loss)(free)
    small, stepper = epsilon() ** 0.6, optax.with_extra_args_support(optimiser.transformation)
    flat = ~(jnp.abs(gradient).max() > small * (small + value))

    def move() -> tuple[Array, Any]:
        return stepper.update(gradient, state, free, value=value, grad=gradient, value_fn=loss)

    update, after = jax.lax.cond(flat, lambda: (jnp.zeros_like(free), state), move)
    return *promote((free + update, after)), jnp.abs(update).max() > small, flat


def optimiser_for(given: Any, default: str) -> Optimiser:
    """An optax optimiser, if one is given, or else the one that a model names."""
    if given is not None:
        return Optax(given)
    return LevenbergMarquardt() if default == "levenberg-marquardt" else _lbfgs()


@functools.cache
def _lbfgs() -> Optax:
    import optax

    return Optax(optax.lbfgs())
