"""Forward-starting tranches."""

import datetime as dt

import jax
import numpy as np
import pytest
from reference import layer
from support import DATE, assert_close, assert_within, central, chosen, flat_market
from support.models import MODELS
from support.traded import HAZARDS, MARKET, MODEL, POOL, RECOVERIES, STRIKES, SURFACE, tranches

import diffcdo as dc


@pytest.mark.parametrize("start", [DATE, "2024-01-01"])
def test_a_start_of_today_or_before_is_the_plain_tranche(start):
    forward, spot = (dc.price(tranches(start=x), MARKET, MODEL) for x in (start, None))
    assert jax.tree.all(jax.tree.map(np.array_equal, forward, spot))


# The next test has the models whose factors move.
@pytest.mark.parametrize(
    "model", chosen(["gaussian", "surface", "dic", "cs"], quick=["gaussian"], long=["surface"])
)
@pytest.mark.parametrize("start", ["6M", "2026-02-11"])
@pytest.mark.parametrize("defaults", [{}, {"N0": 0.6}])
def test_a_spot_tranche_is_a_shorter_one_and_a_forward_one(model, start, defaults):
    given = (MARKET.with_defaults(defaults), MODELS.get(model, SURFACE))
    spot, short, forward = (
        dc.price(trades, *given) for trades in (tranches(), tranches(start), tranches(start=start))
    )
    tolerance = 1e-8 if model == "cs" else 1e-13  # its quadrature depends on the dates
    for field in ("pv", "protection_leg", "annuity", "expected_loss", "accrued", "cash_settlement"):
        whole = getattr(short, field) + getattr(forward, field)
        assert_within(whole, getattr(spot, field), atol=tolerance, what=field)
    assert_within(forward.accrued, 0)


@pytest.mark.long
@pytest.mark.parametrize("name", ["gaussian", "dic", "cs"])
def test_a_forward_tranche_agrees_with_simulated_default_times(name, optimised):
    """Weekly steps back from the maturity fall within a day of the ends of its quarters."""
    market, paths = flat_market(HAZARDS, RECOVERIES, conventions="period-end"), 100_000
    start, end = (market.date + dt.timedelta(days) for days in (182, 364))
    times = dc.default_times(POOL, market, MODELS[name], end, key=jax.random.key(3), paths=paths)
    ends = np.array([182, 273, 364]) / 365
    pool = [(np.asarray(times) <= t + 1e-9) @ (1 - RECOVERIES) / 5 for t in ends]
    lost, discount = np.array([layer(x, *STRIKES) for x in pool]), np.exp(-0.03 * ends[1:])
    protection = np.einsum("d,dtp->tp", discount, np.diff(lost, axis=0))
    annuity = np.einsum("d,dtp->tp", discount * np.diff(ends), 1 - lost[1:])
    value = dc.price(tranches(end, start=start), market, MODELS[name])
    for ours, sample in ((value.protection_leg, protection), (value.annuity, annuity)):
        assert (abs(ours - sample.mean(1)) < 4 * sample.std(1) / paths**0.5).all()
        assert (sample.std(1) / paths**0.5 < 0.01 * ours).all()


@pytest.mark.long
def test_its_greeks_are_those_of_its_price():
    """Three trades are padded to four, and one of them has started."""
    terms = {"start": ["6M", "3M", "2025-01-01"], "coupon": 0.05, "notional": [1, -2, 3]}
    trades = dc.Tranche(POOL, [0, 0.15, 0], [0.15, 0.5, 0.2], "1Y", **terms)
    risk, now = dc.greeks(trades, MARKET, MODEL), dc.price(trades, MARKET, MODEL)

    def pv(market=MARKET, model=MODEL):
        return dc.price(trades, market, model).pv

    assert_close(risk.cs01[:, 2, 0], central(lambda x: pv(MARKET.shocked(bp={"N2": x})), 0.5))
    assert_close(risk.correlation, central(lambda x: pv(model=dc.GaussianCopula(0.3 + x)), 1e-4))
    assert_close(risk.theta, pv(MARKET.moved_to("2025-11-20")) - now.pv, 1e-7)
    after = dc.price(trades, MARKET.with_defaults({"N3": 0.4}), MODEL)
    paid = np.array([0, 0, 3]) * after.realised_loss  # only by the one that has started
    assert_close(risk.jump_to_default[:, 3], after.pv - now.pv + paid, 1e-6)
    assert np.isfinite([risk.index_delta, risk.expected_loss_delta]).all()
    book = dc.price_book(dc.Book({"t": trades}), MARKET, MODEL)
    assert_close(book.values.pv, now.pv, 1e-9)
    assert_close(book.cs01, risk.cs01, 1e-6)


def test_a_series_dates_the_start_too():
    trade = dc.Tranche(POOL, 0, 0.03, "7Y", start="3Y", series="CDX.NA.IG.43")
    assert (trade.start, trade.maturity) == ((dt.date(2027, 12, 20),), (dt.date(2031, 12, 20),))


def test_a_start_in_a_trade_file(tmp_path):
    path, pools = tmp_path / "trade.toml", f"[pools.A]\nmembers = {list(POOL.names)}\n"
    trade = '[[trades]]\npool = "A"\nattach_pct = 0\ndetach_pct = 15\nmaturity = "1Y"\n'
    forward = trade + "start = 2026-02-11\n"
    path.write_text(pools + forward)
    assert dc.read_trade(path).start == (dt.date(2026, 2, 11),)
    path.write_text(pools + forward + "reset = true")
    assert dc.read_trade(path).reset
    for rest, message in (
        (forward + "reset = true", "its reset must"),
        (trade, "a start, or none"),
    ):
        path.write_text(pools + forward + rest)
        with pytest.raises(dc.InputError, match=message):
            dc.read_trade(path)


def test_what_cannot_be_priced_is_refused():
    with pytest.raises(dc.InputError, match="the start, 2Y, is not before the maturity, 1Y"):
        dc.price(tranches(start="2Y"), MARKET, MODEL)
    with pytest.raises(dc.InputError, match=r"start has shape \(3,\)"):
        tranches(start=["3M", "6M", "9M"])
    quotes = dc.TrancheQuotes(POOL, 0, 0.15, "1Y", running=0.1)
    for call in (
        lambda x: dc.counterparty_risk(x, MARKET, MODEL, "N0"),
        lambda x: dc.price_bounds(x, quotes, MARKET),
        lambda x: dc.risk_equivalent_tranche(x, MARKET, MODEL),
    ):
        with pytest.raises(dc.InputError, match="needs tranches that have started"):
            call(tranches(start="6M"))
