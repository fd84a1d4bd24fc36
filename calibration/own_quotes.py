"""Each model fitted, from its default starts, to quotes that it made itself on stand-in pools.

A fit exists for each, so a miss is the search's. The markets of seeds 0 to 23 were not used to
choose any start or setting.
"""

import sys
import time

import jax
import numpy as np
from scipy.special import ndtri

import diffcdo as dc

POOL = dc.Pool([f"Stand-in {k + 1}" for k in range(40)])
STRIKES = np.array([0, 0.03, 0.06, 0.09, 0.12, 0.22, 1])
SPREADS = np.geomspace(0.003, 0.04, 12)  # the pool's mean, from tight to crisis
LEAST_FITTED = {dc.DefaultIndicatorCopula: 24, dc.ConditionalSurvival: 22}


def known_model(kind: type, rng: np.random.Generator, maturities: list[str]) -> dc.FactorModel:
    def drawn(least: float, most: float) -> float:
        return least * (most / least) ** rng.random()

    if kind is dc.ConditionalSurvival:
        jumps = dc.PolyaProcess(drawn(0.2, 5), drawn(0.001, 0.05))
        terms = ((drawn(0.01, 1), 0.1, drawn(0.3, 10), drawn(0.03, 4)) for _ in range(2))
        return kind([jumps, *(dc.IntegratedCIR(*each) for each in terms)])
    scores = np.linspace(-3, 4, 96)  # a lognormal factor, with a steeper upper tail
    tail = drawn(0.3, 3) * np.logaddexp(0, 3 * (scores - rng.uniform(1, 2.5))) / 3
    return kind(maturities, np.tile(np.exp(drawn(0.5, 1.6) * scores + tail), (len(maturities), 1)))


def own_quotes(kind: type, seed: int) -> tuple[dc.TrancheQuotes, dc.Market]:
    """Even seeds have one maturity, and odd ones two. The equity is an upfront, at 500 bp."""
    rng, maturities = np.random.default_rng(seed), ["3Y", "5Y"][1 - seed % 2 :]
    shape = np.exp(rng.uniform(0.3, 0.8) * ndtri((np.arange(40) + 0.5) / 40))
    hazards = SPREADS[seed // 2 % len(SPREADS)] / 0.6 * shape / shape.mean()
    discount = dc.DiscountCurve.flat(0.03)
    market = dc.Market.from_hazards(POOL.names, hazards, 0.4, discount, date="2025-11-19")
    attach, detach = (np.tile(k, len(maturities)) for k in (STRIKES[:-1], STRIKES[1:]))
    terms = (POOL, attach, detach, np.repeat(maturities, len(STRIKES) - 1).tolist())
    values = dc.price(dc.Tranche(*terms, coupon=0.05), market, known_model(kind, rng, maturities))
    running, upfront = (
        np.where(attach, values.par_spread, 0.05),
        np.where(attach, 0, values.upfront),
    )
    return dc.TrancheQuotes(*terms, running=running, upfront=upfront), market


def worst_error_bp(kind: type, seed: int) -> float:
    return 1e4 * float(np.abs(dc.calibrate(kind(), *own_quotes(kind, seed)).residuals).max())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for kind, least in LEAST_FITTED.items():
        fitted = 0
        for seed in range(24):
            start = time.process_time()
            fitted += (error := worst_error_bp(kind, seed)) <= 1
            seconds = time.process_time() - start
            print(f"{kind.__name__} {seed:2}: {error:.3f} bp in {seconds:.0f} s", flush=True)
        print(f"{kind.__name__} has {fitted} of 24 to 1 bp")
        if fitted < least:
            sys.exit(f"expected {least}")


if __name__ == "__main__":
    main()
