import jax
import numpy as np
import optax
import pytest
from support import DATE, FLAT, flat_market, names

import diffcdo as dc

POOL, MARKET, MODEL = dc.Pool(names(2)), flat_market([0.01, 0.02]), dc.GaussianCopula(0.3)
TRADE = dc.Tranche(POOL, 0, 0.03, "5Y")
KEY = jax.random.key(0)
CURVE = dc.DiscountCurve.from_discount_factors


def cds(spreads=((0.01,), (0.02,)), recoveries=0.4, tenors=("5Y",), labels=("A", "B")):
    return dc.CdsQuotes(labels, tenors, spreads, recoveries, date=DATE)


def quotes(attach, detach, maturity="5Y"):
    return dc.TrancheQuotes(POOL, attach, detach, maturity, running=0.01)


def fit(quoted, **options):
    return dc.calibrate(dc.BaseCorrelation(), quoted, MARKET, **options)


def calibrated(model, **options):
    return dc.calibrate(model, quotes(0, 0.03), MARKET, **options)


def survival(**options):
    return dc.ConditionalSurvival([dc.PolyaProcess(1, 0.01)], **options)


CASES = {
    r"detach is 0.03, but must be above attach, which is 0.03": lambda: dc.Tranche(
        POOL, 0.03, 0.03, "5Y"
    ),
    r"detach is 0.02, but must be above attach": lambda: dc.Tranche(
        POOL, [0, 0.03], [0.03, 0.02], "5Y"
    ),
    r"detach\[0\] is 3, .*3% is 0.03": lambda: dc.Tranche(POOL, [0, 0.03], [3, 7], "5Y"),
    r"attach is nan": lambda: dc.Tranche(POOL, np.nan, 0.03, "5Y"),
    r"attach must be numbers": lambda: dc.Tranche(POOL, "low", 0.03, "5Y"),
    r"coupon is 100, .*100 bp is 0.01": lambda: dc.Tranche(POOL, 0, 0.03, "5Y", coupon=100),
    r"upfront is 30": lambda: dc.Tranche(POOL, 0, 0.03, "5Y", upfront=30),
    r"attach has shape \(2,\), detach has shape \(3,\)": lambda: dc.Tranche(
        POOL, [0, 0], [1] * 3, "5Y"
    ),
    r"attach has shape \(0,\)": lambda: dc.Tranche(POOL, [], [], "5Y"),
    r"maturity is 5, but must be a tenor": lambda: dc.Tranche(POOL, 0, 0.03, 5),
    r"conventions is 'isda'": lambda: dc.Tranche(POOL, 0, 0.03, "5Y", conventions="isda"),
    r"pool must be a Pool": lambda: dc.Tranche(["A"], 0, 0.03, "5Y"),
    r"correlation is 30": lambda: dc.GaussianCopula(30),
    r"correlation is -0.1": lambda: dc.GaussianCopula(-0.1),
    r"correlation is 1, ": lambda: dc.GaussianCopula(1),
    r"correlation has shape \(2,\)": lambda: dc.GaussianCopula([0.1, 0.2]),
    r"loadings\[1\] is 1.2": lambda: dc.GaussianCopula(loadings=[0.1, 1.2]),
    r"not both": lambda: dc.GaussianCopula(0.3, loadings=[0.1]),
    r"market's 2 names": lambda: dc.price(TRADE, MARKET, dc.GaussianCopula(loadings=[0.1] * 3)),
    r"has no correlation:": lambda: dc.price(TRADE, MARKET, dc.GaussianCopula()),
    r"has no correlations:": lambda: dc.price(TRADE, MARKET, dc.BaseCorrelation()),
    r"strikes\[0\] is 3": lambda: dc.BaseCorrelation([3, 7], "5Y", [0.3, 0.4]),
    r"rising order": lambda: dc.BaseCorrelation([0.07, 0.03], "5Y", [0.3, 0.4]),
    r"must have shape \(2, 1\)": lambda: dc.BaseCorrelation([0.03], ["5Y", "7Y"], [0.3, 0.4]),
    r"model must be .* not float": lambda: dc.price(TRADE, MARKET, 0.3),
    r"engine must be .* not the class Exact": lambda: dc.price(
        TRADE, MARKET, MODEL, engine=dc.Exact
    ),
    r"market must be .* not CdsQuotes": lambda: dc.price(TRADE, cds(), MODEL),
    r"no curve for 'X'": lambda: dc.price(dc.Tranche(dc.Pool(["X"]), 0, 1, "5Y"), MARKET, MODEL),
    r"2020-12-20 is not after": lambda: dc.price(
        dc.Tranche(POOL, 0, 1, "2020-12-20"), MARKET, MODEL
    ),
    r"4M is not a whole number of quarters": lambda: dc.price(
        dc.Tranche(POOL, 0, 1, "4M"), MARKET, MODEL
    ),
    r"duplicate name: 'A'": lambda: dc.Pool(["A", "B", "A"]),
    r"must be a list of names": lambda: dc.Pool("AB"),
    r"notionals\[B\] is -1": lambda: dc.Pool(["A", "B"], [1, -1]),
    r"cannot all be 0": lambda: dc.Pool(["A", "B"], 0),
    r"recoveries\[B\] is 40": lambda: cds(recoveries=[0.4, 40]),
    r"recoveries\[A\] is 1, ": lambda: cds(recoveries=1),
    r"spreads\[B, 5Y\] is 120, .*120 bp is 0.012": lambda: cds([[0.01], [120]]),
    r"spreads\[A, 5Y\] is -0.01": lambda: cds([[-0.01], [0.01]]),
    r"no spread at any tenor for 'B'": lambda: cds([[0.01], [np.nan]]),
    r"3Y does not end after 5Y": lambda: dc.bootstrap(cds(0.01, tenors=["5Y", "3Y"]), FLAT),
    r"discount must be a curve": lambda: dc.bootstrap(cds(), 0.03),
    r"hazards\[N0\] is -0.01": lambda: flat_market([-0.01]),
    r"rate is 3.35": lambda: dc.DiscountCurve.flat(3.35),
    r"2025-01-01 is not after 2025-11-19": lambda: CURVE(["2025-01-01"], [0.9], date=DATE),
    r"on the valuation date is 0.9": lambda: CURVE([DATE, "2027-01-01"], [0.9, 0.8], date=DATE),
    r"curve is for 2025-01-01": lambda: dc.bootstrap(
        cds(), CURVE([DATE], [0.9], date="2025-01-01")
    ),
    r"5Y 0-3% is quoted twice": lambda: quotes([0, 0], 0.03),
    r"5Y 7-10% does not attach at 3%": lambda: fit(quotes([0, 0.07], [0.03, 0.1])),
    r"no tranche to fit": lambda: fit(quotes(0, 1)),
    r"takes no optimizer": lambda: fit(quotes(0, 0.03), optimizer=optax.adam(0.1)),
    r"tolerance\[0\] is 5": lambda: fit(quotes(0, 0.03), tolerance=5),
    r"no row for the index": lambda: dc.adjust_to_index(MARKET, quotes(0, 0.03)),
    r"use a GaussianCopula": lambda: dc.loss_distribution(POOL, MARKET, dc.BaseCorrelation(), "5Y"),
    r"alpha is -1": lambda: dc.PolyaProcess(-1, 0.01),
    r"sigma is 0, ": lambda: dc.IntegratedCIR(0.1, 0.1, 0, 1),
    r"nodes is 1, ": lambda: dc.PolyaProcess(1, 0.01, nodes=1),
    r"each factor must be": lambda: dc.ConditionalSurvival([0.3]),
    r"has no factors": lambda: dc.price(TRADE, MARKET, dc.ConditionalSurvival()),
    r"loadings\[1, 0\] is -1": lambda: survival(loadings=[[0], [-1]]),
    r"must have shape \(2, 1\): a row": lambda: dc.price(TRADE, MARKET, survival(loadings=[0, 0])),
    r"after this model's horizon, 3Y": lambda: dc.price(TRADE, MARKET, survival(horizon="3Y")),
    r"give this ConditionalSurvival one": lambda: survival().with_loadings(MARKET),
    r"needs quotes that have bid-ask": lambda: fit(quotes(0, 0.03), objective="bid-ask"),
    r"objective is 'rms'": lambda: fit(quotes(0, 0.03), objective="rms"),
    r"key must be a JAX key": lambda: dc.MonteCarlo(0),
    r"paths is 10, ": lambda: dc.MonteCarlo(KEY, paths=10),
    r"calibrate needs smooth prices": lambda: calibrated(MODEL, engine=dc.MonteCarlo(KEY)),
    r"sobol is 'yes', but must be True or False": lambda: dc.MonteCarlo(KEY, sobol="yes"),
    r"\[0, 1\] is 0.5, but must be 0.4, like its mirror": lambda: dc.GaussianCopula(
        [[1, 0.5], [0.4, 1]]
    ),
    r"\[B, B\] is 0.9, but must be 1": lambda: dc.StudentTCopula(
        [[1, 0], [0, 0.9]], 4, names=["A", "B"]
    ),
    r"\[0, 1\] is 30, but must be from -1 to 1": lambda: dc.GaussianCopula([[1, 30], [30, 1]]),
    r"eigenvalue of -0.4142. `nearest_correlation`": lambda: dc.GaussianCopula(
        [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    ),
    r"one number or a square matrix": lambda: dc.GaussianCopula([0.3, 0.3]),
    r"each of the market's 2 names along": lambda: dc.price(
        TRADE, MARKET, dc.GaussianCopula(np.eye(3))
    ),
    r"has no row for 'N1'": lambda: dc.price(
        TRADE, MARKET, dc.GaussianCopula(np.eye(2), names=["N0", "X"])
    ),
    r"Exact cannot sum over so many": lambda: dc.price(
        TRADE, MARKET, dc.GaussianCopula(np.eye(2)), engine=dc.Exact()
    ),
    r"calibrate cannot sum over so many": lambda: calibrated(dc.GaussianCopula(np.eye(2))),
    r"components are not unique": lambda: dc.GaussianCopula(np.eye(3), components=1),
    r"components explain 1 of the variance": lambda: dc.GaussianCopula(
        np.ones((3, 3)), components=1
    ),
    r"explain 1.28 of the variance of row 1": lambda: dc.GaussianCopula(
        loadings=[[0, 0], [0.8, 0.8]]
    ),
    r"which a full matrix leaves open": lambda: dc.GaussianCopula(
        np.eye(2), recovery=dc.MarkdownRecovery()
    ),
    r"has no density": lambda: dc.GaussianCopula(np.ones((2, 2))).density([0.1, 0.2]),
    r"has 2 dimensions, not 3": lambda: dc.GaussianCopula(np.eye(2)).sample(KEY, 10, 3),
    r"give a dimension": lambda: dc.FrankCopula(2).sample(KEY, 10),
    r"uniforms\[1\] is 1, ": lambda: dc.ClaytonCopula(2).density([0.5, 1]),
    r"has no dof": lambda: dc.price(TRADE, MARKET, dc.StudentTCopula(0.3)),
    r"has no theta": lambda: dc.price(TRADE, MARKET, dc.GumbelCopula()),
    r"name_dof is 2, but must be above 2": lambda: dc.DoubleTCopula(0.3, name_dof=2),
    r"with neither, it is the GaussianCopula": lambda: dc.DoubleTCopula(0.3),
    r"one more loading than thresholds": lambda: dc.RandomFactorLoadings([0.5, 0.4], [0, 1]),
    r"thresholds must be in rising order": lambda: dc.RandomFactorLoadings([0.5] * 3, [1, 0]),
    r"a variance of 1.44, but": lambda: dc.RandomFactorLoadings([1.2, 1.2], 0),
    r"n is 3, but must be whole numbers from 1 to the pool's size, 2": lambda: dc.NthToDefault(
        POOL, 3, "5Y"
    ),
    r"needs equal notionals": lambda: dc.NthToDefault(dc.Pool(names(2), [1, 2]), 1, "5Y"),
    r"spreads\[1, 0\] is nan": lambda: dc.estimate_correlation([[1, 2], [np.nan, 2], [2, 3]]),
    r"column 1 of spreads never vary": lambda: dc.estimate_loadings([[1, 2], [3, 2], [2, 2]]),
    r"level is 99": lambda: dc.LossDistribution(np.zeros(1), np.ones(1)).quantile(99),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(dc.InputError, match=message):
        CASES[message]()
