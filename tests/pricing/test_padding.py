"""Names, dates and trades are padded to a few sizes, so that a new day compiles nothing."""

import numpy as np
import pytest
from support import FLAT, Compilations, assert_close, names, stand_in_quotes

import diffcdo as dc
from diffcdo.numerics.sizes import padded_dates, padded_names, padded_trades

MODEL = dc.GaussianCopula(0.3)


def a_day_s_work(count=15, date="2025-12-19", trades=4, defaults=(), model=MODEL):
    market = dc.bootstrap(stand_in_quotes(count, date=date), FLAT).with_defaults(dict(defaults))
    strikes = np.linspace(0.02, 0.3, trades + 1)
    tranches = dc.Tranche(dc.Pool(names(count)), strikes[:-1], strikes[1:], "2026-12-20")
    risk = dc.greeks(tranches, market, model)
    return dc.price(tranches, market, model).pv, risk.cs01, risk.correlation, risk.index_delta


@pytest.mark.parametrize(
    "change",
    [{"date": "2025-12-29"}, {"defaults": {"N3": 0.2}}, {"count": 14}, {"trades": 3}],
    ids=["a coupon date", "a default", "a name less", "a tranche less"],
)
def test_a_small_change_compiles_nothing(change):
    a_day_s_work()
    with Compilations() as compilations:
        results = a_day_s_work(**change)
    assert compilations.count == 0
    assert [len(x) for x in results] == [change.get("trades", 4)] * 4
    assert results[1].shape[1] == change.get("count", 15)


@pytest.mark.long
def test_greeks_and_calibrate_use_the_program_of_price():
    market = dc.bootstrap(stand_in_quotes(3), FLAT)
    quotes = dc.TrancheQuotes(dc.Pool(names(3)), 0, 0.17, "9M", running=0.04)
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
    trades = dc.Tranche(quotes.pool, 0.1, 0.3, "6M")
    dc.greeks(trades, market, MODEL)
    with Compilations() as compilations:
        dc.price(trades, market, fit.model), dc.price(trades, market, MODEL)
    assert compilations.names in ([], ["jit(_valuation)"])  # the legs', which `greeks` does without


@pytest.mark.filterwarnings("ignore:in the fit of.*no quote for 20-35%")
def test_no_other_measure_compiles_the_model_again():
    market = dc.bootstrap(stand_in_quotes(15), FLAT)
    quotes = dc.TrancheQuotes(dc.Pool(names(15)), [0, 0.1], [0.1, 0.2], "1Y", running=[0.06, 0.01])
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
    assert fit.converged
    with Compilations() as compilations:
        risk = dc.greeks(dc.Tranche(quotes.pool, [0, 0.05, 0.1], 0.15, "1Y"), market, fit)
        for name in ("index_gamma", "hedge_ratio", "recovery", "jump_to_default", "quote01"):
            assert np.isfinite(getattr(risk, name)).all()
        assert np.isfinite([*risk.theta, *risk.ir01.ravel()]).all()
    assert compilations.names.count("jit(_expectation)") == 0  # the fit's serves
    assert compilations.names.count("jit(_expectation_slopes)") <= 1


def test_spare_trades_change_no_result():
    market, pool = dc.bootstrap(stand_in_quotes(15), FLAT), dc.Pool(names(15))
    three, four = (
        dc.Tranche(pool, np.arange(count) / 20, 0.3, "1Y", coupon=0.01) for count in (3, 4)
    )
    assert_close(dc.price(three, market, MODEL).pv, dc.price(four, market, MODEL).pv[:3], 1e-14)
    assert_close(
        dc.greeks(three, market, MODEL).cs01, dc.greeks(four, market, MODEL).cs01[:3], 1e-14
    )


@pytest.mark.parametrize("size", [padded_dates, padded_names, padded_trades])
def test_sizes_hold_their_counts_and_are_few(size):
    counts = np.arange(1, 400)
    sizes = np.array([size(count) for count in counts.tolist()])
    assert (sizes >= counts).all()
    assert (np.diff(sizes) >= 0).all()
    assert [size(each) for each in sizes.tolist()] == sizes.tolist()
    assert len(set(sizes)) < 30
