"""Every Greek against central differences of `price`, on a market with an index basis."""

import equinox as eqx
import numpy as np
import pytest
from support import (
    DATE,
    assert_close,
    assert_within,
    bumped,
    central,
    flat_market,
    names,
    stand_in_quotes,
    unit,
)

import diffcdo as dc

COUNT, BP = 15, 1e-4
RECOVERIES = np.r_[0.25, np.full(COUNT - 1, 0.4)]
CDS = stand_in_quotes(COUNT, RECOVERIES)
CURVE = dc.DiscountCurve.from_discount_factors(
    ["2026-11-19", "2030-01-01"], [0.97, 0.85], date=DATE
)
POOL = dc.Pool(names(COUNT - 1))  # the market's last name is in no trade
STRIKES = {"attach": np.array([0, 0.05, 0.7]), "detach": np.array([0.05, 0.22, 1])}
TRADES = dc.Tranche(POOL, **STRIKES, maturity="2027-12-20", coupon=0.01, notional=[1, -2, 3])
MODEL = dc.GaussianCopula(0.35)
BASIS = dc.IndexBasis(np.array([0.9, 1.1]), ("1Y", "3Y"), POOL.names)


def market(cds=CDS, curve=CURVE):
    return dc.bootstrap(cds, curve).with_basis(BASIS)


def pv(cds=CDS, curve=CURVE, model=MODEL, trades=TRADES):
    return np.asarray(dc.price(trades, market(cds, curve), model).pv)


def shifted(step, **kwargs):
    return pv(bumped(CDS, "spreads", step), **kwargs)


@pytest.fixture(scope="module")
def risk():
    return dc.greeks(TRADES, market(), MODEL)


@pytest.mark.parametrize("name", [0, 1, 7, 13])
def test_cs01(risk, name):
    for tenor in (0,) if name == 1 else (0, 1):
        bump = unit(CDS.spreads.shape, name, tenor)
        expected = BP * central(lambda h, bump=bump: shifted(h * bump), 1e-6)
        assert_within(risk.cs01[:, name, tenor], expected, rtol=1e-5)


def test_cs01_is_zero_for_a_missing_quote_and_for_a_name_outside_the_pool(risk):
    assert risk.cs01.shape == (3, COUNT, 3)
    assert not risk.cs01[:, 1, 1].any()
    assert not risk.cs01[:, -1].any()
    assert not risk.jump_to_default[:, -1].any()


def test_correlation(risk):
    expected = central(lambda h: pv(model=dc.GaussianCopula(0.35 + h)), 1e-5)
    assert_within(risk.correlation, expected, rtol=1e-5)


@pytest.mark.parametrize("name", [0, 6])
def test_recovery(risk, name):
    expected = central(lambda h: pv(bumped(CDS, "recoveries", h * unit(COUNT, name))), 1e-5)
    assert_within(risk.recovery[:, name], expected, rtol=1e-5)


@pytest.mark.parametrize("knot", [0, 1])
def test_ir01(risk, knot):
    expected = BP * central(lambda h: pv(curve=bumped(CURVE, "rates", h * unit(2, knot))), 1e-5)
    assert_within(risk.ir01[:, knot], expected, rtol=1e-5)


@pytest.mark.long
def test_index_gamma(risk):
    def total_cs01(step):
        return dc.greeks(TRADES, market(bumped(CDS, "spreads", step)), MODEL).cs01.sum((1, 2))

    assert_within(risk.index_gamma, BP * central(total_cs01, 1e-6), rtol=1e-5)


def par_slope(pool, market_at):
    """The slope of a 0-100% trade at its par spread. Its legs are linear in the coupon."""

    def legs(step):
        value = dc.price(dc.Tranche(pool, [0] * 3, 1, "2027-12-20"), market_at(step), MODEL)
        return np.array([value.protection_leg[0], value.annuity[0]])

    now = legs(0.0)
    return central(legs, 1e-6) @ [1, -now[0] / now[1]]


def test_index_delta(risk):
    index = par_slope(POOL, lambda h: market(bumped(CDS, "spreads", h)))
    assert_within(risk.index_delta, central(shifted, 1e-6) / index, rtol=1e-5)


def test_proportional_index_delta(risk):
    spreads = np.nan_to_num(CDS.spreads)
    index = par_slope(POOL, lambda h: market(bumped(CDS, "spreads", h * spreads)))
    expected = central(lambda h: shifted(h * spreads), 1e-5) / index
    assert_within(risk.proportional_index_delta, expected, rtol=1e-5)


def test_hedge_notional(risk):
    def unadjusted(step):
        plain = eqx.tree_at(lambda b: b.factors, BASIS, np.ones(2))
        return market(bumped(CDS, "spreads", step)).with_basis(plain)

    cds = par_slope(dc.Pool(POOL.names, unit(COUNT - 1, 7)), unadjusted)
    tranche = central(lambda h: shifted(h * unit(CDS.spreads.shape, 7)), 1e-6)
    assert_within(risk.hedge_notional[:, 7], tranche / cds, rtol=1e-5)


def test_theta_is_tomorrow_s_price_on_today_s_quotes(risk):
    tomorrow = "2025-11-20"
    curve = dc.DiscountCurve(CURVE.rates, CURVE.times)
    expected = pv(stand_in_quotes(COUNT, RECOVERIES, tomorrow), curve) - pv()
    assert_within(risk.theta, expected, rtol=1e-7)


def jump_by_repricing(trades, market, model, name, engine=None):
    """Pays the loss, and prices what is left of each tranche on the other names."""
    weights = np.asarray(trades.pool.notionals / trades.pool.notionals.sum())
    recovered = weights[name] * float(market.recoveries[name])
    lost, left = weights[name] - recovered, 1 - weights[name]
    attach, detach = np.asarray(trades.attach), np.asarray(trades.detach)
    lower, upper = (np.clip(k, lost, 1 - recovered) - lost for k in (attach, detach))
    pool = dc.Pool(trades.pool.names, weights * (1 - unit(len(weights), name)))
    size = trades.notional / (detach - attach)
    terms = {"coupon": trades.coupon, "notional": size * (upper - lower)}
    rest = dc.Tranche(pool, lower / left, np.minimum(upper / left, 1), trades.maturity, **terms)
    after, before = (dc.price(t, market, model, engine=engine).pv for t in (rest, trades))
    return size * (np.clip(lost, attach, detach) - attach) + after - before


@pytest.mark.parametrize("name", [1, 13])
def test_jump_to_default(risk, name):
    expected = jump_by_repricing(TRADES, market(), MODEL, name)
    assert_within(risk.jump_to_default[:, name], expected, atol=1e-7)


@pytest.mark.long
def test_jump_to_default_under_an_approximate_engine():
    curves, engine = flat_market([0.02, 0.05, 0.1, 0.03]), dc.LargePool()
    trades, model = dc.Tranche(dc.Pool(names(4)), 0.1, 0.3, "1Y"), dc.GaussianCopula(0.6)
    jumps = dc.greeks(trades, curves, model, engine=engine).jump_to_default
    assert_within(jumps[2], jump_by_repricing(trades, curves, model, 2, engine), atol=1e-6)


def test_sensitivity_to_each_loading():
    curves, loadings = flat_market([0.02, 0.05, 0.1, 0.03]), np.array([0.5, 0, -0.4, 0.8])
    trades = dc.Tranche(dc.Pool(["N3", "N0", "N1", "N2"]), 0.1, 0.3, "1Y")

    def value(step):
        return dc.price(trades, curves, dc.GaussianCopula(loadings=loadings + step)).pv

    expected = [central(lambda h, e=e: value(h * e), 1e-5) for e in np.eye(4)]
    risk = dc.greeks(trades, curves, dc.GaussianCopula(loadings=loadings))
    assert_within(risk.correlation, expected, rtol=1e-5)


def test_the_correlation_sensitivity_at_zero_is_its_limit():
    slope = dc.greeks(TRADES, market(), dc.GaussianCopula(0)).correlation
    values = [pv(model=dc.GaussianCopula(c)) for c in (0, 1e-5, 2e-5)]
    assert_close(slope, (4 * values[1] - 3 * values[0] - values[2]) / 2e-5)


@pytest.mark.parametrize("correlation", [0, 0.999])
def test_every_greek_is_finite_at_the_edges(correlation):
    spreads = np.array(CDS.spreads)
    spreads[2], spreads[3] = 0, [19, np.nan, np.nan]
    cds = dc.CdsQuotes(CDS.names, CDS.tenors, spreads, np.r_[0, RECOVERIES[1:]], date=DATE)
    risk = dc.greeks(TRADES, market(cds), dc.GaussianCopula(correlation))
    measures = "cs01 correlation hedge_notional index_delta index_gamma recovery ir01 theta"
    for measure in [*measures.split(), "jump_to_default"]:
        assert np.isfinite(getattr(risk, measure)).all(), measure
