"""The default engine against an independent recursion, on seeded stand-in pools.

The tests take a few seeds. `make studies-saddlepoint` takes many, and prints the worst errors.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
import reference
from support import flat_market, names

import diffcdo as dc

RECOVERIES = {"fixed": None, "markdown": dc.MarkdownRecovery(), "discrete": dc.DiscreteRecovery()}
SIZES = (13, 30, 60, 125, 125, 250, 400)
CORRELATIONS = (0, 0, 0.01, 0.05, 0.1, 0.3, 0.5, 0.8, 0.95, 0.99)


class Case(NamedTuple):
    hazards: np.ndarray  # cumulative, to the horizon
    notionals: np.ndarray  # whole numbers
    recoveries: np.ndarray
    strikes: np.ndarray  # of adjacent tranches
    correlation: float
    recovery: str
    points: int = 80  # the least for a typical loss, where the recursion must split losses

    def inputs(self):
        """All the hazard falls in one quarter, so that every horizon has the same program."""
        market = flat_market(4 * self.hazards, self.recoveries, conventions="period-end")
        pool = dc.Pool(names(len(self.hazards)), self.notionals)
        trades = dc.Tranche(pool, self.strikes[:-1], self.strikes[1:], "3M")
        model = dc.GaussianCopula(self.correlation, recovery=RECOVERIES[self.recovery])
        return trades, market, model

    def expected_losses(self):
        weights, p = self.notionals / self.notionals.sum(), -np.expm1(-self.hazards)
        percents = np.gcd.reduce(np.r_[30, np.rint(100 - 100 * self.recoveries).astype(int)])
        unit = percents / 100 / self.notionals.sum()  # which divides every fixed loss
        if self.recovery == "markdown":
            unit /= np.ceil(self.points * percents / 60 / np.median(self.notionals))
        inner = self.strikes[self.strikes < 1]
        terms = (self.recoveries, self.correlation, inner, self.recovery, unit)
        bases = reference.base_losses(p, weights, *terms)
        bases = np.append(bases, p @ (weights * (1 - self.recoveries)))[: len(self.strikes)]
        return np.diff(bases) / np.diff(self.strikes)


def drawn(seed, sizes=SIZES, recoveries=("fixed", "fixed", "markdown", "discrete")):
    rng = np.random.default_rng(seed)
    count, years = rng.choice(sizes), rng.choice([0.25, 1, 3, 5, 7, 10])
    hazards = rng.choice([0.005, 0.01, 0.02, 0.05]) * rng.lognormal(
        0, rng.choice([0, 0.6, 1]), count
    )
    hazards[: rng.choice([0, 0, 3])] = 0.6  # distressed
    distinct = rng.choice(np.arange(2, 12), rng.choice([1, 2, 3]), replace=False)
    notionals = rng.choice(np.arange(5, 21) if rng.random() < 0.4 else distinct, count)
    large = rng.choice(count, rng.choice([0, 0, 0, 1, 3, 8]), replace=False)
    notionals[large] = np.ceil(notionals.sum() * rng.uniform(0.01, 0.1, len(large)))
    levels = np.where(rng.random(count) < rng.choice([0, 0.01, 0.1]), 0.25, 0.4)
    ladders = ([0, 3, 7, 10, 15], [0, 3, 6, 9, 12], [3, 7, 15, 30, 100], [0, 10, 15, 25, 35])
    thin = rng.choice([0, 1, 3, 5, 10]) + np.arange(5) / 2
    strikes = (thin if rng.random() < 0.3 else np.array(ladders[rng.integers(4)])) / 100
    model = (float(rng.choice(CORRELATIONS)), str(rng.choice(recoveries)))
    return Case(hazards * years, notionals, levels, strikes, *model)


def awkward(
    seed, sizes=(30, 125, 125, 125, 250), recoveries=("fixed", "fixed", "markdown", "discrete")
):
    """Mixed recoveries, up to a third of the names distressed, and a strike on a likely loss."""
    rng, case = np.random.default_rng([seed, 1]), drawn(seed, sizes, recoveries)
    count = len(case.hazards)
    hazards = case.hazards * rng.choice([0.05, 1])
    distressed = rng.choice(count, rng.choice([0, 2, 5, 10, count // 3]), replace=False)
    hazards[distressed] = rng.choice([0.3, 1, 3, 15]) * rng.lognormal(0, 0.2, len(distressed))
    notionals = rng.choice([[1], [19, 20, 20, 21], range(5, 21), [3, 7]][rng.integers(4)], count)
    levels = rng.choice(rng.choice(np.arange(30, 49), rng.choice([1, 3, 19])), count) / 100
    losses = notionals * (1 - levels) / notionals.sum()
    likely = losses[np.argsort(-hazards)].cumsum()
    strike = likely[max(1, (len(distressed) or rng.integers(3, 9)) + rng.choice([-2, -1, -1, 0]))]
    edges = np.r_[0, strike, strike + rng.choice([0.01, 0.03, 0.04]) * np.arange(1, 4)]
    return Case(hazards, notionals, levels, edges, case.correlation, case.recovery, points=400)


def default_error(case):
    """The engine that ran, and its worst error in expected tranche loss."""
    values = dc.price(*case.inputs())
    return values.engine, np.abs(values.expected_loss - case.expected_losses()).max()


def main(seeds):
    jax.config.update("jax_enable_x64", True)
    errors = collections.defaultdict(list)
    for draw in (drawn, awkward):
        for seed in range(seeds):
            case = draw(seed)
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                engine, error = default_error(case)
            engine = "warned" if warned else engine
            errors[draw.__name__, engine, case.recovery].append((error, seed))
    for kind, found in sorted(errors.items()):
        worst, seed = max(found)
        print(f"{' '.join(kind):30} {len(found):4} pools, worst {worst:.1e} at seed {seed}")
    silent = [found for (_, engine, _), found in errors.items() if engine != "warned"]
    if not all(error <= 1e-4 for found in silent for error, _ in found):
        sys.exit("an error is above 1e-4, with no warning")


if __name__ == "__main__":
    main(int(sys.argv[1]))
