"""A search for the least sum of squares, with a differentiable result.

On the host it goes one compiled step at a time, so it can report each, and Ctrl-C stops it. Within
a trace the same steps make one loop.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.misfit import Misfit, loss_at
from diffcdo.calibration.optimisers import PATIENCE, Descent, Optimiser
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import library_for, on_host, stop_gradient
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.programs import is_tracing, program


class Minimum(NamedTuple):
    """The best point that a search has visited."""

    free: Free
    loss: Any
    values: Any  # the quotes' `Valuation` there, if it is known
    history: Float[Any, " step"]  # the loss at the start and after each step; in a trace, then NaN
    settled: Any  # whether it stopped by itself, rather than running out of steps


def minimise(
    misfit: Misfit, start: Free, optimiser: Optimiser, steps: int
) -> Iterator[tuple[Minimum, bool]]:
    """After each step, the best yet and whether that is final. Within a trace, only the last."""
    if is_tracing():
        capacity = 128 * math.ceil(steps / 128)  # so that a new number of steps seldom compiles
        given = stop_gradient((misfit, start))
        end, losses = _whole_search(*given, optimiser, np.int32(steps), capacity=capacity)
        # A known minimum, made differentiable through the condition that the gradient stays zero.
        free = implicit(jax.grad(loss_at), end.free, misfit, singular=True)
        yield Minimum(free, end.loss, None, losses, end.stalls >= PATIENCE), True
        return
    now = optimiser.begin(misfit, start)
    history = [now.latest]
    for step in range(1, steps + 1):
        now = optimiser.step(misfit, now)
        history.append(now.latest)
        settled = now.stalls >= PATIENCE
        final = bool(settled) or step == steps
        yield Minimum(on_host(now.free), now.loss, now.values, np.array(history), settled), final
        if final:
            return


def joined(first: Any, second: Any) -> Any:
    """The history of a search that went on from where another ended, with any NaN kept last."""
    xp = library_for((first, second))
    both = xp.concatenate([first, second[1:]])
    return both[xp.argsort(xp.isnan(both), stable=True)]


@program
def _whole_search(
    misfit: Misfit, start: Free, optimiser: Optimiser, steps: Any, *, capacity: int
) -> tuple[Descent, Array]:
    def step(state: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        now, history, count = optimiser.step(misfit, state[0]), state[1], state[2] + 1
        return now, history.at[count].set(now.latest), count

    def unfinished(state: tuple[Descent, Array, Array]) -> Array:
        return (state[0].stalls < PATIENCE) & (state[2] < steps)

    first = optimiser.begin(misfit, start)
    history = jnp.full(capacity + 1, jnp.nan).at[0].set(first.latest)
    return jax.lax.while_loop(unfinished, step, (first, history, jnp.zeros((), int)))[:2]
