"""What the host can tell of a pool's loss near each strike, for judging an engine's error.

An approximation errs most where the loss has an atom on the strike, or nearly one. The model's
parameters are not looked at, so that no fit changes its own engine. Instead the worse of two
extremes is taken: names that are independent, with their odds of default scaled until the mean loss
is at the strike; and names that are comonotone.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffcdo.checks import primal
from diffcdo.engines.base import Job
from diffcdo.wording import worded

ByStrike = Float[np.ndarray, " strike"]
ALLOWED_ERROR = 1e-4  # in expected tranche loss, where losses are approximated
_LOG_ODDS = 12.0  # the most that a name's are taken to be, either way
_SHIFTS = np.linspace(-2 * _LOG_ODDS, 2 * _LOG_ODDS, 65)
# A gap between default probabilities that leaves no name in doubt over a range of the factor; and
# the least probability, if that does so by itself.
_WIDE_GAP, _ALL_CERTAIN = 0.1, 0.8
_CORNER_ERROR = 0.02  # fitted, with a margin, to the sweep of `make studies-saddlepoint`


class PoolLosses(NamedTuple):
    """Layers of a sum of losses, as fractions of the pool."""

    losses: Float[np.ndarray, "outcome name"]  # under a stochastic recovery, the typical ones
    weights: Float[np.ndarray, " name"]
    hazards: Float[np.ndarray, " name"] | None  # cumulative, to the longest maturity, if known
    lower: Float[np.ndarray, " layer"]
    upper: Float[np.ndarray, " layer"]
    strikes: ByStrike  # those that are inside the range of losses, rising and without repeats

    def worst_layer(self, errors: ByStrike) -> float:
        """The greatest error in a layer's expected loss, as a fraction of that layer, given the
        errors in E[(L - K)+]."""
        by_strike = dict(zip(self.strikes.tolist(), errors.tolist(), strict=True))
        layers = [(a, b) for a, b in np.c_[self.lower, self.upper].tolist() if a < b]
        found = ((by_strike.get(a, 0) + by_strike.get(b, 0)) / (b - a) for a, b in layers)
        return max(found, default=0.0)

    def centred(self) -> Float[np.ndarray, "strike name"]:
        """Default probabilities in the scenario whose mean loss is the strike."""
        losses = self.losses.mean(0)
        if self.hazards is None:
            return np.outer(self.strikes / losses.sum(), np.ones(len(losses)))
        odds = np.expm1(self.hazards.clip(np.exp(-_LOG_ODDS), _LOG_ODDS))

        def scaled(shifts: np.ndarray) -> np.ndarray:
            return 1 - 1 / (1 + np.outer(np.exp(shifts), odds))

        return scaled(np.interp(self.strikes, scaled(_SHIFTS) @ losses, _SHIFTS))

    def comonotone_near(self, widths: Any) -> ByStrike:
        """E exp(-((L - K) / width)^2 / 2) at a correlation of 1. The riskiest k names then default
        with probability p_k - p_(k+1), and share one outcome of a stochastic recovery."""
        if self.hazards is None:
            return 0 * self.strikes
        order = np.argsort(-self.hazards)
        masses = np.diff(np.exp(-self.hazards[order]), append=1)
        gaps = self.losses[:, order].cumsum(1)[..., None] - self.strikes
        return masses @ np.exp(-((gaps / widths) ** 2) / 2).mean(0)

    def corner_error(self, granularity: float) -> float:
        """That of the sum over a factor with which recoveries move, where some names are all but
        certain to default. The loss is then nearly a function of the factor, so the integrand has
        a corner at each strike, and the error goes as the square of the scenarios' spacing."""
        if self.hazards is None:
            return 0.0
        order = np.argsort(-self.hazards)
        p, weights = -np.expm1(-self.hazards[order]), self.weights[order].cumsum()
        gaps = np.append(-np.diff(p), p[-1] * (p[-1] > _ALL_CERTAIN))
        certain = (weights >= self.strikes[:, None]) * (weights * gaps * (gaps > _WIDE_GAP))
        return self.worst_layer(_CORNER_ERROR / granularity * certain.max(1))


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

    def on_losses(pool: tuple, lower: Any, upper: Any, kinds: Any) -> Iterator[PoolLosses]:
        sizes, means, hazards = pool
        for kind in kinds:
            levels = means[None] if kind is None else kind.levels(means)
            yield _layers(sizes[None] * (1 - levels), sizes, hazards, lower, upper)

    own = kinds if fixed is None else [None]
    found = list(on_losses((weights, paid, job.hazards), attach - lost, detach - lost, own))
    # A stochastic recovery is low when many names default, so its sum stays far below any strike.
    if payoff.amortises and any(kind is None for kind in own):
        strikes = (1 - detach - recovered, 1 - attach - recovered)
        found.append(_layers((weights * paid)[None], weights, job.hazards, *strikes))
    if model.other_strikes:
        bases = np.array(model.other_strikes)
        pools = [(weights, market, job.hazards), *((n / n.sum(), r, None) for n, r in others)]
        for pool in pools:
            found += on_losses(pool, 0 * bases, bases, kinds)
    return found


def warn_if_above_allowed(error: float) -> None:
    if error > ALLOWED_ERROR:
        engine = worded("MonteCarlo(key, sobol=True)", "--engine monte-carlo")
        warnings.warn(
            "a strike lies near a likely loss of the pool, so expected tranche loss may be off by "
            f"{error:.1e} or so: check it with {engine}",
            stacklevel=3,
        )


def _layers(losses: np.ndarray, weights: Any, hazards: Any, lower: Any, upper: Any) -> PoolLosses:
    lower, upper = np.maximum(lower, 0), np.maximum(upper, 0)
    strikes, top = np.unique([lower, upper]), losses.sum() / len(losses) * (1 - 1e-9)
    inside = strikes[(strikes > 0) & (strikes < top)]
    return PoolLosses(losses, weights, hazards, lower, upper, inside)
