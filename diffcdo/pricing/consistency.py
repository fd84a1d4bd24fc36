"""A warning for prices from base correlation that no joint law of defaults could give.

Expected loss at maturity, as a fraction of the tranche, must lie from 0 to 1. It cannot be greater
for a tranche that is more senior, or that matures sooner.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from diffcdo.numerics.arrays import on_host, replace
from diffcdo.pricing.problem import Problem
from diffcdo.products.quotes import label
from diffcdo.products.valuation import Valuation
from diffcdo.wording import worded

TOLERANCE = 2e-4  # a fault of up to this size is put down to the engine's own error


class ArbitrageWarning(UserWarning):
    """Prices that no joint law of defaults could give."""


def warn_of_arbitrage(
    problem: Problem, values: Valuation, trades: Any, model: Any, priced: Callable[[Problem], Any]
) -> None:
    """Compares the tranches with each other. One with a strike that the surface does not state is
    also compared with the layer of the same width just below it."""
    payoff, count = problem.payoff, len(trades.maturity)
    attach, detach, ends = on_host((payoff.attach, payoff.detach, payoff.dates.maturities))
    starts = on_host(problem.contract.starts)

    def rows(*columns: Any) -> np.ndarray:
        return np.stack([column[:count] for column in columns], axis=1)

    layers = [rows(attach, detach, ends, starts, _losses(values))]
    stated = np.array([0, 1, *getattr(model, "strikes", ())])
    between = np.abs(np.c_[attach, detach][..., None] - stated).min(2).max(1) > 1e-6
    if (probed := between & (attach > 0)).any():
        lower = np.where(probed, np.maximum(2 * attach - detach, 0), attach)
        upper = np.where(probed, attach, detach)
        # Only the last date is summed, by the same program.
        dates = payoff.dates.thinned(len(payoff.dates.times))
        below = replace(payoff, attach=lower, detach=upper, dates=dates)
        found = _losses(priced(problem.with_payoff(below)).values)
        layers.append(rows(lower, upper, ends, starts, found)[probed[:count]])
    maturities = dict(zip(ends[:count].tolist(), trades.maturity, strict=True))
    faults = list(_faults(np.concatenate(layers), count, maturities, payoff.dates.horizons))
    if faults:
        spline = worded('interpolation="expected-loss"', "--interpolation expected-loss")
        warnings.warn(
            f"base correlation holds an arbitrage here: {max(faults)[1]}. A surface with {spline} "
            "adds none between its strikes, and a factor model has none",
            ArbitrageWarning,
            stacklevel=3,
        )


def _losses(values: Valuation) -> np.ndarray:
    """NaN for a tranche that is wiped out."""
    return np.where(np.asarray(values.outstanding) > 0, np.asarray(values.expected_loss), np.nan)


def _faults(
    layers: np.ndarray, count: int, maturities: dict[int, Any], horizons: np.ndarray
) -> Iterator[tuple[float, str]]:
    """The size of the worst fault of each kind, and words for it. The first layers are trades."""
    attach, detach, ends, starts, losses = layers.T

    def named(k: Any) -> str:
        tranche = label(maturities[int(ends[k])], round(attach[k], 7), round(detach[k], 7))
        return f"{tranche}, {100 * losses[k]:.3g}%,"

    outside = np.nan_to_num(np.maximum(-losses, losses - 1))[:count]
    if outside.max() > TOLERANCE:
        yield outside.max(), f"the expected loss of {named(outside.argmax())} is not from 0 to 100%"
    keys = (attach, detach, -horizons[ends.astype(int)], starts)
    safer = np.all([key[:count, None] >= key[None] for key in keys], axis=0)
    # A senior tranche may lose more after a start than a junior one, which was gone before it.
    alike = (attach[:count, None] == attach[None]) & (detach[:count, None] == detach[None])
    safer &= alike | (starts == 0)[None]
    excess = np.nan_to_num(safer * (losses[:count, None] - losses[None]))
    if excess.max() > TOLERANCE:
        safe, risky = map(named, np.unravel_index(excess.argmax(), excess.shape))
        yield excess.max(), f"the expected loss of {safe} is above that of {risky[:-1]}"
