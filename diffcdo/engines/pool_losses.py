"""What the host can see of a tranche's job: the losses of each pool, and the strikes on them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from diffcdo.checks import primal
from diffcdo.engines.base import Job


class PoolLosses(NamedTuple):
    """Layers of a sum of losses, as fractions of the pool. Work on it is cached by its values."""

    data: bytes  # of the `losses`
    names: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    strikes: tuple[float, ...]  # those that are inside the range of losses, without repeats

    @property
    def losses(self) -> np.ndarray:
        """By outcome and name. Under a stochastic recovery, they are the usual ones."""
        return np.frombuffer(self.data).reshape(-1, self.names)


def pool_losses(job: Job) -> list[PoolLosses] | None:
    """The trades' own losses come first. It is None under `jit`, if any of this is being traced."""
    payoff: Any = job.payoff
    held, model = payoff.holdings, job.model
    given = (held[:3], payoff.attach, payoff.detach, payoff.fixed_recovery, job.recoveries.means)
    leaves, structure = jax.tree.flatten((given, model.recoveries, model.other_pools))
    known = [primal(leaf) for leaf in leaves]
    if any(leaf is None for leaf in known):
        return None
    (held, attach, detach, fixed, market), kinds, others = jax.tree.unflatten(structure, known)
    (notionals, defaulted, recovered), alive = held, len(market)
    total = notionals.sum() + defaulted
    weights, paid = notionals[:alive] / total, market if fixed is None else np.full(alive, fixed)
    recovered = recovered if fixed is None else fixed * defaulted
    lost, recovered = (defaulted - recovered) / total, recovered / total

    def on_losses(
        pool: tuple[Any, Any], lower: Any, upper: Any, kinds: Any
    ) -> Iterator[PoolLosses]:
        for kind in kinds:
            levels = pool[1][None] if kind is None else kind.levels(pool[1])
            yield _with_strikes(pool[0][None] * (1 - levels), lower, upper)

    own = kinds if fixed is None else [None]
    found = list(on_losses((weights, paid), attach - lost, detach - lost, own))
    # A stochastic recovery is low when many names default, so its sum stays far below any strike.
    if payoff.amortises and any(kind is None for kind in own):
        strikes = (1 - detach - recovered, 1 - attach - recovered)
        found.append(_with_strikes((weights * paid)[None], *strikes))
    if model.other_strikes:
        bases = np.array(model.other_strikes)
        for pool in [(weights, market), *((sizes / sizes.sum(), r) for sizes, r in others)]:
            found += on_losses(pool, 0 * bases, bases, kinds)
    return found


def _with_strikes(losses: np.ndarray, lower: Any, upper: Any) -> PoolLosses:
    lower, upper = (tuple(np.maximum(k, 0).tolist()) for k in (lower, upper))
    top = float(losses.sum()) / len(losses) * (1 - 1e-9)
    strikes = tuple({strike for strike in lower + upper if 0 < strike < top})
    return PoolLosses(losses.tobytes(), losses.shape[1], lower, upper, strikes)
