"""A search for the least sum of squares by an optax optimiser, with a differentiable result.

On the host it goes one step at a time, so it can report each, and Ctrl-C stops it. Within a trace
the same steps make one loop.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from diffcdo.calibration.levenberg_marquardt import LevenbergMarquardtState
from diffcdo.calibration.misfit import Jacobian, Misfit, counted, loss_at, sum_of_squares
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import (
    chosen,
    einsum,
    epsilon,
    library_for,
    on_host,
    promote,
    stop_gradient,
)
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.programs import is_tracing, program

_PATIENCE = 2  # steps in a row that gain too little, after which a descent has settled
_CATCHING_UP = 0.1  # the share of its loss that a step must gain, while behind an earlier descent
_HELPS = 0.9  # the share of the least loss yet that a descent must get under


class Minimum(NamedTuple):
    """The best point that a search has visited."""

    free: Free
    loss: Any
    values: Any  # the quotes' `Valuation` there
    settled: Any  # whether its descent stopped by itself, rather than running out of steps
    descents: Any = 0  # that have ended
    confirmed: Any = np.False_  # whether a second descent has ended at much the same loss
    history: Any = None  # the loss at each point visited; in a trace, then NaN


class Restarts(NamedTuple):
    """How a search starts again, after a descent that leaves a miss."""

    start: Callable[[Minimum], Free] = lambda best: best.free
    most: int = 0
    patience: int = 0  # descents in a row that do not help, after which a confirmed best is final
    fits: Callable[[Any], Any] = lambda values: False  # whether a valuation leaves no miss


class Search(NamedTuple):
    optimiser: Any  # an optax transformation
    max_steps: int  # in each descent
    least_gain: float = 0.0  # the share of the loss that a step must gain
    restarts: Restarts = Restarts()


class _Descent(NamedTuple):
    free: Free  # the point to visit next
    state: Any  # the optimiser's
    steps: Any
    stalls: Any
    finishing: Any  # whether it has ever stalled, and so left rough Jacobians for true ones
    loss: Any  # at the last point visited


class _Progress(NamedTuple):
    descent: _Descent
    best: Minimum
    to_beat: Any  # the least loss of the descents that have ended
    fruitless: Any
    latest: Any
    done: Any


def minimise(misfit: Misfit, start: Free, search: Search) -> Iterator[tuple[Minimum, bool]]:
    """Descends from the start, and then from each of the search's restarts while that helps.

    After each step it yields the best yet, and whether that is final; within a trace, just once.
    """
    if is_tracing():
        found = _in_one_loop(*stop_gradient((misfit, start)), search)
        # A known minimum, made differentiable through the condition that the gradient stays zero.
        free = implicit(jax.grad(loss_at), found.free, misfit, singular=True)
        yield found._replace(free=free, values=None), True
        return
    now, history = _beginning(start, search, None), []
    while not now.done:
        now = _advanced(now, misfit, search)
        history.append(now.latest)
        if len(history) > 1 or now.done:
            yield now.best._replace(history=np.array(history)), bool(now.done)


def _in_one_loop(misfit: Misfit, start: Free, search: Search) -> Minimum:
    def advance(state: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        now, (history, count) = _advanced(state[0], misfit, search), state[1:]
        return now, history.at[count].set(now.latest), count + 1

    history = jnp.full((search.restarts.most + 1) * (search.max_steps + 1), jnp.nan)
    values = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: misfit.at(start).values))
    first: Any = (_beginning(start, search, values), history, 0)
    end, history, _ = jax.lax.while_loop(lambda state: ~state[0].done, advance, first)
    return end.best._replace(history=history)


def _beginning(start: Free, search: Search, values: Any) -> _Progress:
    best = Minimum(start, np.nan, values, np.False_)
    return _Progress(_from(start, search), best, np.inf, 0, np.nan, np.False_)


def _from(free: Free, search: Search) -> _Descent:
    return _Descent(free, _first_state(search.optimiser, free), 0, 0, np.False_, np.inf)


def _advanced(now: _Progress, misfit: Misfit, search: Search) -> _Progress:
    """Visits a point, and then takes a step from it, or else goes to the next start."""
    (free, state, steps, stalls, finishing, last), restarts = now.descent, search.restarts
    point = on_host(misfit.at(free))
    xp, loss = library_for(point), sum_of_squares(point.errors, misfit.one_sided)
    behind = loss > now.to_beat
    share = xp.where(behind, _CATCHING_UP, max(search.least_gain, epsilon() ** 0.7))
    stalls = xp.where(abs(last - loss) > share * loss + epsilon() ** 1.2, 0, stalls + 1)
    finishing |= (stalls > 0) & ~behind
    settled = stalls >= _PATIENCE
    ended = settled | (steps >= search.max_steps)

    lowest = (loss <= now.best.loss) | xp.isnan(now.best.loss)
    here = now.best._replace(free=free, loss=loss, values=point.values, settled=settled)
    best = chosen(lowest, here, now.best)
    helped = best.loss < _HELPS * now.to_beat
    best = best._replace(
        settled=best.settled | (settled & (best.loss < now.to_beat)),
        descents=best.descents + ended,
        confirmed=~helped & (best.confirmed | (ended & (_HELPS * loss < best.loss))),
    )
    fruitless = xp.where(helped, 0, now.fruitless + ended)
    enough = (best.descents > restarts.most) | (best.confirmed & (fruitless >= restarts.patience))
    done = ended & (enough | restarts.fits(best.values))

    def stepped() -> _Descent:
        jacobian = misfit.jacobian(free, point, rough=~finishing)
        # Levenberg-Marquardt calls the misfit's own programs. Any other optimiser is compiled
        # whole, since it may have a line search.
        update = _update if _takes_errors(state) else _compiled_update
        moved = on_host(update(search.optimiser, misfit, free, state, point.errors, jacobian))
        return _Descent(*moved, steps + 1, stalls, finishing, loss)

    def restarted() -> _Descent:
        return _from(stop_gradient(restarts.start(best)), search)

    if is_tracing():
        descent = chosen(ended, restarted(), stepped())
    else:
        descent = now.descent if done else restarted() if ended else stepped()
    return _Progress(descent, best, xp.where(ended, best.loss, now.to_beat), fruitless, loss, done)


@program
def _first_state(optimiser: Any, free: Free) -> Any:
    return promote(optimiser.init(free))


def _takes_errors(state: Any) -> bool:
    """Whether it is the state of Levenberg-Marquardt, alone or in a chain."""
    parts = jax.tree.leaves(state, lambda x: isinstance(x, LevenbergMarquardtState))
    return any(isinstance(x, LevenbergMarquardtState) for x in parts)


def _update(
    optimiser: Any, misfit: Misfit, free: Free, state: Any, errors: Array, jacobian: Jacobian
) -> tuple[Free, Any]:
    loss, gradient = _loss_and_gradient(errors, jacobian, misfit.one_sided)
    more: dict[str, Any]
    if _takes_errors(state):
        more = {"errors": errors, "jacobian": jacobian, "one_sided": misfit.one_sided}
        more["errors_fn"] = lambda x: misfit.at(x).errors
    else:  # what a line search asks for. It refuses any other keyword
        more = {"value": loss, "grad": gradient}
        more["value_fn"] = functools.partial(loss_at, misfit=misfit)
    move, state = optax.with_extra_args_support(optimiser).update(gradient, state, free, **more)
    return promote((free + move, state))


_compiled_update = program(_update)


@program
def _loss_and_gradient(errors: Array, jacobian: Jacobian, one_sided: int) -> tuple[Array, Array]:
    gradient = 2 * einsum("e,ef->f", counted(errors, one_sided), jacobian)
    return sum_of_squares(errors, one_sided), gradient
