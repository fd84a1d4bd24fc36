"""Single-name CDS and indices, and the ways in which they are quoted."""

import datetime as dt
import json

import numpy as np
import pytest
import reference
from support import (
    DATE,
    FLAT,
    assert_close,
    assert_within,
    bumped,
    central,
    names,
    stand_in_quotes,
    unit,
)
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app

PAR = stand_in_quotes(3, [0.4, 0.25, 0.3])
MARKET = dc.bootstrap(PAR, FLAT)
COUPONS = np.array([0.01, 0.01, 0.05])
TRADES = dc.Cds(names(3), "5Y", coupon=COUPONS, notional=[1, -2, 3])
QUOTED = dc.CdsQuotes.from_quoted_spreads(
    PAR.names, PAR.tenors, PAR.spreads, PAR.recoveries, coupons=COUPONS, date=DATE
)


def with_upfronts(upfronts):
    terms = (PAR.names, PAR.tenors, upfronts, PAR.recoveries)
    return dc.CdsQuotes.from_upfronts(*terms, coupons=COUPONS, date=DATE)


def upfronts_in(market):
    trades = [dc.Cds(names(3), tenor, coupon=COUPONS) for tenor in PAR.tenors]
    upfronts = np.array([dc.price(trade, market).upfront for trade in trades]).T
    return np.where(np.isnan(PAR.spreads), np.nan, upfronts)


@pytest.mark.parametrize(("date", "accrued"), [("2009-06-19", 25_555.56), ("2009-03-19", 0)])
def test_accrued_around_a_coupon_date(date, accrued):
    market = dc.Market.from_hazards(["A"], 0.03, 0.4, FLAT, date=date)
    value = dc.price(dc.Cds("A", "5Y", coupon=0.01, notional=1e7), market)
    assert value.accrued.shape == ()
    assert float(value.accrued) == pytest.approx(accrued, abs=0.005)
    assert float(value.cash_settlement) == pytest.approx(float(1e7 * value.upfront - value.accrued))
    assert float(value.cash_settlement) == pytest.approx(float(1e7 * value.dirty_upfront))


def test_a_trade_at_its_fair_upfront_is_worth_nothing_to_buyer_and_seller():
    fair = dc.price(TRADES, MARKET)
    struck = dc.price(bumped(TRADES, "upfront", fair.upfront), MARKET)
    assert np.abs(fair.pv).min() > 0.01
    assert_within(struck.pv, 0, atol=1e-15)
    np.testing.assert_array_equal(np.sign(fair.accrued), [1, -1, 1])


def test_legs_agree_with_a_daily_sum():
    def survival(years):
        return np.asarray(MARKET.survival(years))

    def lost(years):
        return (1 - np.asarray(PAR.recoveries))[:, None] * (1 - survival(years))

    days = (dt.date.fromisoformat(DATE), dt.date(2030, 12, 20))
    protection, annuity = reference.daily_legs(*days, 0.03, lost, survival)
    value = dc.price(TRADES, MARKET)
    assert_within([value.protection_leg, value.annuity], [protection, annuity], rtol=1e-7)
    assert_within(value.expected_loss, lost([(days[1] - days[0]).days / 365])[:, 0], rtol=1e-7)


def test_an_index_takes_the_basis_and_its_names_do_not():
    pool = dc.Pool(names(3), [1, 2, 3])
    market = MARKET.with_basis(dc.IndexBasis(np.array([1.2]), ("5Y",), pool.names))
    index = dc.price(dc.CdsIndex(pool, "5Y", coupon=0.05), market)
    whole = dc.price(dc.Tranche(pool, 0, 1, "5Y", coupon=0.05), market, dc.GaussianCopula(0.3))
    for field in ("pv", "price", "cash_settlement", "par_spread", "expected_loss"):
        assert_within(getattr(index, field), getattr(whole, field), rtol=1e-12)
    assert_within(dc.price(TRADES, market).par_spread, PAR.spreads[:, 2], rtol=1e-12)


def test_each_of_several_index_bases_moves_its_own_names():
    first = dc.IndexBasis(np.array([1.2, 0.9]), ("1Y", "5Y"), ("N0", "elsewhere"))
    second = dc.IndexBasis(np.array([0.7, 1.1]), ("3Y", "7Y"), ("N2",))
    years = [0.5, 2, 4, 9]
    expected = [
        MARKET.with_basis(b).survival(years)[k] for k, b in enumerate([first, None, second])
    ]
    assert_within(MARKET.with_basis([first, second]).survival(years), expected, rtol=1e-7)
    with pytest.raises(dc.InputError, match="more than one index basis has 'N2'"):
        MARKET.with_basis([second, second])


def test_conversion_is_a_flat_curve_and_inverts():
    terms = {"coupon": COUPONS, "recovery": PAR.recoveries, "date": DATE}
    spreads = PAR.spreads[:, 2]
    upfronts = dc.spread_to_upfront(spreads, "5Y", FLAT, **terms)
    flat = dc.bootstrap(
        dc.CdsQuotes(PAR.names, "5Y", spreads[:, None], PAR.recoveries, date=DATE), FLAT
    )
    assert_within(upfronts, dc.price(TRADES, flat).upfront, atol=1e-14)
    assert_within(dc.upfront_to_spread(upfronts, "5Y", FLAT, **terms), spreads, rtol=1e-12)
    with pytest.raises(dc.InputError, match=r"upfront 0.8: .* run from -0.0\d+ to 0.75"):
        dc.upfront_to_spread([0, 0.8, 0], "5Y", FLAT, **terms)


def test_upfronts_give_the_curve_that_they_came_from():
    market = dc.bootstrap(with_upfronts(upfronts_in(MARKET)), FLAT)
    assert_within(market.hazards, MARKET.hazards, rtol=1e-11)


def test_a_curve_from_quoted_spreads_reprices_their_upfronts():
    terms = {"coupon": COUPONS, "recovery": PAR.recoveries, "date": DATE}
    market = dc.bootstrap(QUOTED, FLAT)
    expected = dc.spread_to_upfront(PAR.spreads[:, 2], "5Y", FLAT, **terms)
    assert_within(dc.price(TRADES, market).upfront, expected, atol=1e-14)
    assert np.abs(market.hazards / MARKET.hazards - 1).max() > 1e-3


def test_risk_is_to_the_quotes_that_the_curves_came_from():
    trades = dc.Cds(names(3), "4Y", coupon=0.02, notional=[1, -2, 3])
    upfronts = with_upfronts(upfronts_in(dc.bootstrap(QUOTED, FLAT)))

    def slope(quotes, field, direction):
        def pv(step):
            return dc.price(trades, dc.bootstrap(bumped(quotes, field, step * direction), FLAT)).pv

        return central(pv, 1e-6)

    cs01 = 1e-4 * np.array([slope(QUOTED, "spreads", unit(3, k)[None]) for k in range(3)]).T
    for quotes in (QUOTED, upfronts):
        risk = dc.greeks(trades, dc.bootstrap(quotes, FLAT))
        assert_close(risk.cs01.sum(1), cs01)
        assert_close(risk.recovery.sum(1), slope(quotes, "recoveries", 1))
    with pytest.raises(dc.InputError, match="no risk to correlation"):
        _ = risk.correlation


def test_a_cds_jumps_by_its_loss_less_its_value():
    jumps = dc.greeks(TRADES, MARKET).jump_to_default
    expected = TRADES.notional * (1 - PAR.recoveries) - dc.price(TRADES, MARKET).pv
    assert_within(jumps, np.diag(expected), atol=1e-15)


def test_a_distressed_curve_bootstraps():
    tenors, spreads = ["6M", "1Y", "2Y", "3Y"], np.array([[1214, 1769, 2471, 2816]]) / 1e4
    quotes = dc.CdsQuotes(["A"], tenors, spreads, 0.6, date="2019-03-22")
    market = dc.bootstrap(quotes, dc.DiscountCurve.flat(0.01))
    assert float(market.hazards[0, -1]) == pytest.approx(2.8, abs=0.1)
    assert_within(dc.price(dc.Cds("A", tenors), market).par_spread, spreads[0], rtol=1e-11)


BAD = dc.CdsQuotes(
    names(3),
    PAR.tenors,
    [[0.05, 0.01, 0.03], [0.01, np.nan, 0.02], [0.05, 0.06, 1]],
    0.4,
    date=DATE,
)


def test_a_best_fit_comes_nearest_and_says_what_it_missed():
    with pytest.raises(dc.InputError, match=r"(?s)'N0' at 3Y.*negative.*'N2' at 5Y.*more than any"):
        dc.bootstrap(BAD, FLAT)
    with pytest.warns(UserWarning, match=r"(?s)best fit misses.*'N0' at 3Y.*'N2' at 5Y"):
        market = dc.bootstrap(BAD, FLAT, best_fit=True)
    reached = np.array([dc.price(dc.Cds(names(3), t), market).par_spread for t in PAR.tenors]).T
    assert_within(market.misses, np.nan_to_num(reached - BAD.spreads), atol=1e-12)
    np.testing.assert_array_equal(np.sign(market.misses), unit((3, 3), 0, 1) - unit((3, 3), 2, 2))
    assert market.hazards[0, 1] == 0
    np.testing.assert_array_equal(market.recoveries, 0.4)


@pytest.mark.filterwarnings("ignore:the best fit")
def test_risk_after_a_best_fit_follows_it():
    trades = dc.Cds(names(3), "4Y", coupon=0.02)

    def pv(step):
        return dc.price(trades, dc.bootstrap(bumped(BAD, "spreads", step), FLAT, best_fit=True)).pv

    expected = [central(lambda h, k=k: pv(h * unit(3, k)[None]), 1e-6) for k in range(3)]
    risk = dc.greeks(trades, dc.bootstrap(BAD, FLAT, best_fit=True))
    assert_close(risk.cs01.sum(1), 1e-4 * np.transpose(expected))


def test_the_range_of_an_upfront_is_given_as_upfronts():
    with pytest.raises(dc.InputError, match=r"'N2' at 1Y: 90.00% upfront .* -5.\d+ to 70.0\d% up"):
        dc.bootstrap(with_upfronts([[0, 0, 0], [0, np.nan, 0], [0.9, 0.9, 0.9]]), FLAT)


def test_a_file_with_coupons_must_say_what_it_holds(tmp_path):
    path = tmp_path / "pool.csv"
    path.write_text("name,recovery,coupon_bp,1Y,5Y\nA,0.3,500,102.5,96\n")
    with pytest.raises(dc.InputError, match="with quoted_as"):
        dc.read_cds_quotes(path, date=DATE)
    prices = dc.read_cds_quotes(path, date=DATE, quoted_as="price")
    assert_within([*prices.upfronts[0], *prices.coupons], [-0.025, 0.04, 0.05], rtol=1e-7)
    quoted = dc.read_cds_quotes(path, date=DATE, quoted_as="quoted-spread")
    assert_within([*quoted.spreads[0], *quoted.coupons], [0.01025, 0.0096, 0.05], rtol=1e-7)
    with pytest.raises(dc.InputError, match="'1Y' is '102.5', read in %, but must be from -100%"):
        dc.read_cds_quotes(path, date=DATE, quoted_as="upfront")


def test_the_command_converts_each_way():
    def convert(*quote):
        terms = ["--date", "2009-06-19", "--rate", "3%", "--maturity", "5Y", "--coupon-bp", "100"]
        arguments = ["cds", *terms, "--notional", "1e7", *map(str, quote), "--json"]
        return json.loads(CliRunner().invoke(app, arguments).stdout)["results"][0]

    row = convert("--spread-bp", 250)
    assert (row["maturity"], round(row["accrued"], 2)) == ("2014-06-20", 25_555.56)
    assert row["quoted_spread_bp"] == pytest.approx(250)
    assert convert("--price-pct", row["price_pct"]) == pytest.approx(row)
    assert convert("--upfront-pct", row["upfront_pct"]) == pytest.approx(row)
