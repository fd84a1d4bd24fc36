"""Markets on other dates and under shocks, against markets bootstrapped from edited quotes."""

import datetime as dt

import jax
import numpy as np
import pandas as pd
import pytest
from support import FLAT, assert_close, assert_within, names, stand_in_quotes, unit

import diffcdo as dc

QUOTES = stand_in_quotes(4)
MARKET, SPREADS = dc.bootstrap(QUOTES, FLAT), np.asarray(QUOTES.spreads)


def built(spreads=SPREADS, tenors=QUOTES.tenors, recovery=0.4, discount=FLAT, date=QUOTES.date):
    return dc.bootstrap(dc.CdsQuotes(names(4), tenors, spreads, recovery, date=date), discount)


def assert_same(market, expected):
    assert (market.date, market.tenors) == (expected.date, expected.tenors)
    assert_within(market.hazards, expected.hazards, rtol=1e-11)
    assert_within(market.quoted, expected.quoted)


@pytest.mark.parametrize(
    ("shock", "bp"),
    [
        (10, 10),
        ({"N2": -7}, -7 * unit((4, 3), 2)),
        (pd.Series({"N2": 3, "N0": 1}), np.array([[1], [0], [3], [0]])),
        ({"60m": 4}, np.array([0, 0, 4])),
        ({"N0": {"3Y": 2}, "5Y": {"N3": 5}}, 2 * unit((4, 3), 0, 1) + 5 * unit((4, 3), 3, 2)),
        ([1, 2, 3, 4], np.array([[1], [2], [3], [4]])),
        ([[1, 2, 3]], np.array([1, 2, 3])),
    ],
)
def test_a_shock_is_a_bootstrap_of_the_shocked_quotes(shock, bp):
    assert_same(MARKET.shocked(bp=shock), built(SPREADS + bp / 1e4))


def test_shocks_of_every_kind_combine():
    shocked = MARKET.shocked(bp=5, proportion={"N1": 0.5}, rates_bp=100, recovery={"N0": -0.1})
    spreads = SPREADS * np.array([[1], [1.5], [1], [1]]) + 5e-4
    expected = built(spreads, recovery=[0.3, 0.4, 0.4, 0.4], discount=dc.DiscountCurve.flat(0.04))
    assert_same(shocked, expected)


def test_a_shock_keeps_the_basis_and_the_defaults():
    basis = dc.IndexBasis(np.array([0.9]), ("5Y",), MARKET.names)
    shocked = MARKET.with_basis(basis).with_defaults({"N3": 0.2}).shocked(bp=1)
    assert (shocked.basis, shocked.defaults.names) == (basis, ("N3",))
    assert_same(shocked, built(SPREADS + 1e-4))


@pytest.mark.long
def test_upfronts_are_shocked_through_their_quoted_spreads():
    terms = {"coupon": 0.01, "recovery": 0.4, "date": QUOTES.date}

    def market(spread):
        upfront = dc.spread_to_upfront(spread, "5Y", FLAT, **terms)
        quotes = dc.CdsQuotes.from_upfronts(
            ["A"], ["5Y"], upfront, 0.4, coupons=0.01, date=QUOTES.date
        )
        return dc.bootstrap(quotes, FLAT)

    shocked = market(0.03).shocked(bp=50)
    assert shocked.quoted_as == "upfront"
    assert_same(shocked, market(0.035))


@pytest.mark.long
def test_a_shock_has_the_cs01_as_its_derivative_and_a_day_has_theta():
    index = dc.CdsIndex(dc.Pool(MARKET.names), "2030-12-20", coupon=0.01)
    risk = dc.greeks(index, MARKET)
    slopes = jax.grad(lambda x: dc.price(index, MARKET.shocked(bp=x)).pv)(np.zeros((4, 3)))
    assert_close(slopes, risk.cs01, 1e-10)
    scaled = jax.grad(lambda x: dc.price(index, MARKET.shocked(proportion={"N1": x})).pv)(0.0)
    assert_close(scaled, 1e4 * np.nansum(risk.cs01[1] * SPREADS[1]), 1e-10)
    change = dc.price(index, MARKET.moved_to("2025-11-20")).pv - dc.price(index, MARKET).pv
    assert_close(change, risk.theta, 1e-8)


def test_quotes_stay_with_their_contracts_or_with_their_tenors():
    assert_same(MARKET.moved_to("2026-01-05"), built(date="2026-01-05"))
    ends = [dt.date(year, 12, 20) for year in (2026, 2028, 2030)]
    assert_same(MARKET.moved_to("2026-04-01"), built(tenors=ends, date="2026-04-01"))
    assert_same(MARKET.moved_to("2026-04-01", roll=True), built(date="2026-04-01"))


@pytest.mark.long
def test_a_quote_that_has_matured_is_dropped():
    ends = ["2028-12-20", "2030-12-20"]
    assert_same(MARKET.moved_to("2027-01-04"), built(SPREADS[:, 1:], ends, date="2027-01-04"))


def test_a_dated_curve_keeps_its_zero_rates():
    curve = dc.DiscountCurve(np.array([0.03]), (1.0,), QUOTES.date)
    moved = built(discount=curve).moved_to("2025-11-25").discount
    assert (moved.date, moved.times, moved.rates) == (dt.date(2025, 11, 25), (1.0,), curve.rates)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MARKET.shocked(bp={"n2": 1}), "bp has 'n2'.*there is 'N2'"),
        (lambda: MARKET.shocked(bp={"7Y": 1}), "bp has '7Y'"),
        (lambda: MARKET.shocked(bp=[1, 2, 3]), r"bp has shape \(3,\)"),
        (lambda: MARKET.shocked(bp=-50), r"after the shock, spreads\[N0, 1Y\] is -0.0022"),
        (lambda: MARKET.shocked(recovery=0.7), r"after the shock, recoveries\[N0\] is 1.1"),
        (lambda: MARKET.shocked(proportion=np.nan), "proportion is nan"),
        (lambda: MARKET.moved_to("2031-01-01"), "has matured by 2031-01-01"),
        (lambda: MARKET.moved_to("5Y"), "must be a date"),
    ],
)
def test_a_bad_move_is_named(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
