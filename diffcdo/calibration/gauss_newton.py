"""One step of Levenberg-Marquardt, from the host or within a trace.

Each move is the least of |errors + jacobian @ move|^2 + damping |move|^2, where some errors are
one-sided. On the host it is found in NumPy, which compiles nothing and can leave out the rows that
are idle.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from diffcdo.calibration.misfit import Errors, Jacobian, Misfit, Point, counted
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import chosen, einsum, library_for, on_host
from diffcdo.numerics.programs import is_tracing, repeat

_MOST_MOVES, _MOST_TRIES = 3, 8
_WORTH_A_MOVE, _LEAST_GAIN = 0.1, 1e-4  # a gain, as a share of the whole step's and of the loss
_FAITHFUL = 0.8  # the share of its promised gain at which a step shows the linear model to be good
_MOST_ACTIVE_SETS = 12
_LENGTHS = 0.5 ** np.arange(16)  # that are tried, of the way to an active set's own minimum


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
