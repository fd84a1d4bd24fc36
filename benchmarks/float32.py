"""Each model's errors in float32, against float64, on a stand-in index: `make bench-float32`."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from measuring import in_own_process
from stand_ins import stand_in_factor, stand_in_market, three_factor_dic

import diffcdo as dc

STRIKES = np.array([0, 0.03, 0.07, 0.15, 0.3])
LOADINGS = np.c_[np.full(125, 0.5), np.resize([0.3, -0.3], 125)]


def surface() -> dc.BaseCorrelation:
    return dc.BaseCorrelation(STRIKES[1:], "5Y", [0.3, 0.4, 0.5, 0.7])


MODELS: dict[str, Callable[[dc.Market], object]] = {
    "Gaussian": lambda _: dc.GaussianCopula(0.3),
    "Gaussian, two factors": lambda _: dc.GaussianCopula(loadings=LOADINGS),
    "Gaussian, stochastic recovery": lambda _: dc.GaussianCopula(
        0.3, recovery=dc.MarkdownRecovery()
    ),
    "Student t": lambda _: dc.StudentTCopula(0.3, dof=5),
    "double t": lambda _: dc.DoubleTCopula(0.3, market_dof=4, name_dof=4),
    "random factor loadings": lambda _: dc.RandomFactorLoadings([0.8, 0.4], [-1.5]),
    "Clayton": lambda _: dc.ClaytonCopula(0.3),
    "Gumbel": lambda _: dc.GumbelCopula(1.3),
    "Frank": lambda _: dc.FrankCopula(4.0),
    "Conditional Survival": lambda _: dc.ConditionalSurvival([dc.PolyaProcess(0.5, 0.002)]),
    "DIC": lambda _: stand_in_factor(),
    "DIC, three factors": three_factor_dic,
    "base correlation": lambda _: surface(),
    "mapped base correlation": lambda market: dc.MappedBaseCorrelation(
        dc.ReferenceIndex(surface(), dc.Pool(market.names[:100]), market)
    ),
}


def figures(kind: str, x64: bool) -> tuple[np.ndarray, np.ndarray]:
    jax.config.update("jax_enable_x64", x64)
    warnings.filterwarnings("ignore", "diffcdo is running in float32")
    market = stand_in_market(125)
    trades = dc.Tranche(dc.Pool(market.names), STRIKES[:-1], STRIKES[1:], "5Y", coupon=0.01)
    inputs = (trades, market, MODELS[kind](market))
    return np.asarray(dc.price(*inputs).par_spread), np.asarray(dc.greeks(*inputs).cs01)


def errors(kind: str) -> tuple[float, float]:
    """Relative to each par spread, and to the largest of each tranche's CS01s."""
    (spreads, cs01), (rough_spreads, rough_cs01) = figures(kind, True), figures(kind, False)
    by_tranche = np.abs(rough_cs01 - cs01).max((1, 2)) / np.abs(cs01).max((1, 2))
    return np.abs(rough_spreads / spreads - 1).max(), by_tranche.max()


def main() -> None:
    print(f"{'model':30} par spread     CS01")
    for kind in MODELS:
        print(f"{kind:30}", *(f"{x:9.0e}" for x in in_own_process(errors, kind)), flush=True)


if __name__ == "__main__":
    main()
