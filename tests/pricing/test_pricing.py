import datetime as dt
import itertools

import numpy as np
import pytest
import reference
from scipy import integrate, special, stats
from support import DATE, FLAT, Compilations, assert_within, flat_market, names, stand_in_quotes

import diffcdo as dc

STRIKES = np.array([0, 0.03, 0.07, 0.1, 0.15, 0.3, 1])
POOL = dc.Pool(names(125))
STACK = dc.Tranche(POOL, STRIKES[:-1], STRIKES[1:], "5Y")
TODAY, END = dt.date(2025, 11, 19), dt.date(2030, 12, 20)
YEARS = (END - TODAY).days / 365


def test_the_lecture_s_table():
    """Zhou's CQF lecture on CDOs and copula models prints 15.30%, 3.15% and 0.07%."""
    market = flat_market([-np.log(0.99)] * 125, rate=0.05, conventions="period-end")
    trades = dc.Tranche(POOL, [0, 0.03, 0.1], [0.03, 0.1, 1], "5Y")
    spreads = 100 * dc.price(trades, market, dc.GaussianCopula(0.3)).par_spread
    assert_within(spreads, [15.30, 3.15, 0.07], atol=0.006)


def test_hull_s_example():
    market = flat_market([0.0083] * 125, rate=0.035)
    trade = dc.Tranche(POOL, 0.03, 0.06, "5Y", conventions="mid-period")
    spread = dc.price(trade, market, dc.GaussianCopula(0.15)).par_spread
    assert spread.shape == ()
    assert round(1e4 * float(spread)) == 348


HAZARDS = {
    "equal": np.full(125, 0.01),
    "dispersed": np.geomspace(0.001, 1, 125),
    "outliers": np.r_[5, 1e-7, np.full(123, 0.02)],
}


@pytest.mark.parametrize("correlation", [0, 0.05, 0.3, 0.6, 0.9, 0.99])
@pytest.mark.parametrize("pool", HAZARDS)
def test_expected_loss_is_within_1e_6_of_a_converged_value(pool, correlation):
    z = np.linspace(-8, 8, 2001)
    q = reference.conditional(-np.expm1(-HAZARDS[pool] * YEARS), correlation**0.5, z)
    masses = reference.recursion(q, stats.norm.pdf(z) * (z[1] - z[0]), [1] * 125)
    expected = reference.layer(np.linspace(0, 0.6, 126), STRIKES[:-1], STRIKES[1:]) @ masses
    value = dc.price(STACK, flat_market(HAZARDS[pool]), dc.GaussianCopula(correlation))
    assert_within(value.expected_loss, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_tranches_add_up_to_the_index(seed):
    rng = np.random.default_rng(seed)
    hazards, weights = rng.lognormal(-3.5, 1.3, 125), np.r_[3, 0.5, np.ones(123)] / 126.5
    strikes = np.r_[0, np.sort(rng.uniform(0, 1, 4) ** 2), rng.uniform(0.97, 1), 1]
    trades = dc.Tranche(dc.Pool(names(125), weights), strikes[:-1], strikes[1:], "5Y")
    value = dc.price(trades, flat_market(hazards), dc.GaussianCopula(rng.uniform(0, 0.95)))

    def survival(t):
        return weights @ np.exp(-np.outer(hazards, t))

    legs = reference.daily_legs(TODAY, END, 0.03, lambda t: 0.6 * (1 - survival(t)), survival)
    ours = np.diff(strikes) @ np.stack([value.protection_leg, value.annuity], 1)
    assert_within(ours, legs, rtol=1e-7)


def test_a_small_pool_agrees_with_enumeration_day_by_day():
    """Unequal notionals, recoveries and loadings, with senior tranches retired by recoveries."""
    hazards, recoveries = np.array([0.01, 0.03, 0.02, 0.05]), np.array([0.4, 0.25, 0.63, 0.1])
    loadings, weights = np.array([0.5, 0.8, -0.3, 0]), np.array([0.1, 0.2, 0.3, 0.4])
    attach, detach = np.array([0, 0.1, 0.5, 0.85]), np.array([0.1, 0.5, 0.85, 1])
    end = dt.date(2026, 12, 20)
    times = np.arange((end - TODAY).days + 1) / 365
    days = [reference.enumerated(-np.expm1(-hazards * t), loadings) for t in times]
    states, masses = days[0][0], np.array([day[1] for day in days]).T
    lost = reference.layer(states @ (weights * (1 - recoveries)), attach, detach) @ masses
    retired = reference.layer(states @ (weights * recoveries), 1 - detach, 1 - attach) @ masses
    protection, annuity = reference.daily_legs(
        TODAY, end, 0.03, lambda t: lost, lambda t: 1 - lost - retired
    )

    # The pool lists its names in another order than the market, which has one more.
    market = flat_market([*hazards, 0.5], [*recoveries, 0.2])
    pool = dc.Pool(names(4)[::-1], 7e6 * weights[::-1])
    trades = dc.Tranche(pool, attach, detach, end, coupon=0.01, upfront=0.02, notional=-5.0)
    value = dc.price(trades, market, dc.GaussianCopula(loadings=[*loadings, 0.9]))
    assert_within(value.expected_loss, lost[:, -1], atol=1e-9)
    assert_within(value.annuity, annuity, atol=5e-5)
    assert_within(value.protection_leg, protection, atol=5e-6)
    assert_within(value.par_spread, value.protection_leg / value.annuity, rtol=1e-7)
    assert_within(value.upfront, value.protection_leg - 0.01 * value.annuity, rtol=1e-7)
    assert_within(value.pv, -5 * (value.upfront - 0.02), rtol=1e-7)


@pytest.mark.parametrize("conventions", ["market", "mid-period", "period-end"])
def test_the_whole_of_one_name_is_its_cds(conventions):
    cds = stand_in_quotes(4)
    market = dc.bootstrap(cds, FLAT, conventions=conventions)
    value = dc.price(
        dc.Tranche(dc.Pool(["N2"]), 0, 1 if conventions == "market" else 0.6, cds.tenors),
        market,
        dc.GaussianCopula(0.3),
    )
    scale = 1 if conventions == "market" else 0.6
    assert_within(scale * value.par_spread, cds.spreads[2], rtol=1e-12)


def test_large_pool_matches_vasicek_s_formula():
    market, threshold = flat_market(HAZARDS["equal"]), special.ndtri(-np.expm1(-0.01 * YEARS))

    def beyond(loss):
        return special.ndtr((threshold - 0.7**0.5 * special.ndtri(min(loss / 0.6, 1))) / 0.3**0.5)

    expected = [integrate.quad(beyond, a, d)[0] / (d - a) for a, d in itertools.pairwise(STRIKES)]
    value = dc.price(STACK, market, dc.GaussianCopula(0.3), engine=dc.LargePool())
    assert_within(value.expected_loss, expected, atol=1e-5)


def test_base_correlation_is_a_difference_of_base_tranches_on_an_interpolated_surface():
    market, pool = flat_market([0.01, 0.03, 0.02, 0.05]), dc.Pool(names(4))
    model = dc.BaseCorrelation([0.1, 0.3], ["2026-11-19", "2028-11-18"], [[0.2, 0.4], [0.4, 0.8]])
    value = dc.price(dc.Tranche(pool, [0.05, 0.2], [0.2, 0.5], "2027-11-19"), market, model)
    bases = [
        strike
        * dc.price(dc.Tranche(pool, 0, strike, "2027-11-19"), market, dc.GaussianCopula(c)).upfront
        for strike, c in ((0.05, 0.3), (0.2, 0.45), (0.5, 0.6))
    ]
    assert_within(value.upfront, np.diff(bases) / [0.15, 0.3], rtol=1e-12)


def test_new_quotes_dates_names_and_strikes_compile_nothing():
    def job(date, scale, labels):
        spreads = scale * np.outer([0.004, 0.01, 0.02, 0.03], [0.7, 0.9, 1.0])
        spreads[int(scale), 1] = np.nan
        cds = dc.CdsQuotes(labels, ["1Y", "3Y", "5Y"], spreads, 0.3 * scale, date=date)
        market = dc.bootstrap(cds, dc.DiscountCurve.flat(0.02 * scale))
        trades = dc.Tranche(dc.Pool(labels), 0, 0.1 * scale, "2027-11-19")
        return float(dc.price(trades, market, dc.GaussianCopula(0.2 * scale)).pv)

    with Compilations() as first:
        before = job(DATE, 1.0, names(4))
    with Compilations() as second:
        after = job("2025-11-25", 2.0, list("ABCD"))
    assert first.count > 0
    assert second.count == 0
    assert before != after
