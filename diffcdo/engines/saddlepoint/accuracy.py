"""How far the saddlepoint engine may be off, judged on the host from the pool and the strikes.

It takes the worst case over spreads and correlations, so that no bump of those changes the engine.
That is one scenario whose mean loss is at the strike, with nothing to average the error away.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from diffcdo.checks import primal
from diffcdo.engines.base import Job
from diffcdo.engines.saddlepoint.lattice import HARMONICS, best_unit, quantiles

# Of the series' own error, which is this times l (l / deviation)^3 for a large name's loss l. It is
# fitted, with a margin, to sweeps like that of `make studies-saddlepoint`.
_SERIES_ERROR = 5e-4
_TURNS = np.arange(32, 16 * 64) / 64  # the frequencies searched, in turns for each mean loss
_HARMONIC_ERROR, _HARMONIC_SLOPE = 0.01, 1.5
_NEAR_HARMONIC = 0.15  # a peak this near a whole multiple of the first frequency counts as one


class PoolLosses(NamedTuple):
    """Layers of a sum of losses, as fractions of the pool. Work on it is cached by its values."""

    data: bytes  # of the `losses`
    names: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    strikes: tuple[float, ...]  # those that are inside the range of losses, without repeats

    @property
    def losses(self) -> np.ndarray:
        """By outcome and name. Under a stochastic recovery, they are the typical ones."""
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


@functools.lru_cache(maxsize=256)
def estimated_error(pool: PoolLosses) -> float:
    """In the expected loss of the worst of the layers, as a fraction of that layer."""
    if not (strikes := pool.strikes):
        return 0.0
    errors = dict(zip(strikes, _strike_errors(pool.losses, np.array(strikes)), strict=True))
    layers = [(a, b) for a, b in zip(pool.lower, pool.upper, strict=True) if a < b]
    return max((float(errors.get(a, 0) + errors.get(b, 0)) / (b - a) for a, b in layers), default=0)


def _strike_errors(losses: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """In E[(L - K)+]: that of the series, and that of the peaks in L's characteristic function."""
    p, squares = strikes / losses.mean(0).sum(), (losses**2).mean(0).sum()
    deviation = np.sqrt(squares * p * (1 - p))
    large = ((losses**8).mean(0).sum() / squares) ** (1 / 6)
    series = _SERIES_ERROR * large * (large / deviation) ** 3

    sample, unit = quantiles(losses.ravel(), 256), best_unit(losses.ravel())
    defaults = (strikes * (1 - p) / sample.mean())[:, None]

    def heights(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a peak at each frequency adds for a density of 1; and 1 - psi there."""
        loose = 1 - np.cos(np.outer(frequencies, sample)).mean(1)
        return 2 * np.exp(-defaults * loose[None]) / frequencies[None] ** 2, loose

    # In the lattice term, each harmonic's relative error is about 0.01 + 1.5 (1 - psi).
    own, loose = heights(2 * np.pi * HARMONICS / unit)
    missed = (own * np.minimum(_HARMONIC_ERROR + _HARMONIC_SLOPE * loose, 1)[None]).sum(1)
    # It has the higher multiples only while all losses are whole, and other peaks not at all.
    frequencies = 2 * np.pi * _TURNS / sample.mean()
    others, slack = heights(frequencies)
    peaks = np.r_[False, (slack[1:-1] < slack[:-2]) & (slack[1:-1] <= slack[2:]), False]
    multiple = frequencies * unit / (2 * np.pi)
    near = np.abs(multiple - multiple.round()) < _NEAR_HARMONIC
    broken = -np.expm1(-defaults * loose.mean())
    shares = np.where(near[None], (multiple > len(HARMONICS) + 0.5)[None] * broken, 1)
    missed += (others * shares)[:, peaks].sum(1) + broken[:, 0] * (sample.mean() / 16) ** 2 / 12
    return series + missed / (np.sqrt(2 * np.pi) * deviation)
