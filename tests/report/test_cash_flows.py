"""Tables of expected cash flows, and loss distributions at many dates."""

import runpy

import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_within, flat_market, long_but
from support.cli import PRICE, column, in_python, run, run_json
from support.traded import MARKET, MODEL, POOL, SURFACE, tranches

import diffcdo as dc

NOTE = runpy.run_path(str(ROOT / "examples" / "principal_only.py"))
TERMS = {"coupon": 0.05, "upfront": 0.02, "notional": -300}
SQUARED = dc.Pool([dc.Layer(dc.Pool(POOL.names[k : k + 3]), 0.1, 0.4) for k in (0, 2)])
TRADES = {
    "tranches": tranches(**TERMS),
    "forward": tranches(start="6M", **TERMS),
    "forward in a period": tranches(start="2026-02-11", **TERMS),
    "fixed recovery": tranches(fixed_recovery=0.2, **TERMS),
    "basket": dc.NthToDefault(POOL, 2, "1Y", **TERMS),
    "squared": dc.Tranche(SQUARED, 0.1, 0.6, "1Y", **TERMS),
    "cds": dc.Cds(["N1", "N2"], "1Y", **TERMS),
    "index": dc.CdsIndex(POOL, "1Y", **TERMS),
    "option": dc.IndexOption(POOL, "3M", "1Y", strike_price=0.8, volatility=0.2, **TERMS),
    "a user's own": NOTE["PrincipalOnly"](POOL, 0.1, 0.5, "1Y", notional=100),
}
BASIS = dc.IndexBasis(np.array([0.9]), ("1Y",), POOL.names)


def by_trade(table):
    frame = table.to_frame()
    return (frame.amount * frame.discount_factor).groupby(frame.id).sum().to_numpy()


@pytest.mark.parametrize("kind", long_but(["tranches", "cds", "index"], TRADES))
@pytest.mark.parametrize("defaults", [{}, {"N0": 0.7}])
def test_the_discounted_sum_is_the_value(kind, defaults):
    given = (TRADES[kind], MARKET.with_basis(BASIS).with_defaults(defaults), MODEL)
    values = np.ravel(dc.price(*given).pv)
    assert_within(by_trade(dc.cash_flows(*given)), values[values != 0], rtol=1e-12)


def test_a_cds_pays_what_its_survival_curve_says():
    frame = dc.cash_flows(dc.Cds("N2", "1Y", coupon=0.05, notional=100), MARKET).to_frame()
    premium, protection = (frame[frame.kind == kind] for kind in ("premium", "protection"))
    assert list(premium.paid) == [
        "2025-12-22",
        "2026-03-20",
        "2026-06-22",
        "2026-09-21",
        "2026-12-21",
    ]
    days, paid = np.array([32, 120, 214, 305, 396]), np.array([33, 121, 215, 306, 397])
    survival, accruals = np.exp(-0.3 * days / 365), np.array([91, 88, 94, 91, 91]) / 360
    assert_within(premium.amount, -5 * accruals * survival, rtol=1e-12)
    assert_within(premium.discount_factor, np.exp(-0.03 * (paid - 5) / 365), rtol=1e-12)
    assert_within(protection.amount, -60 * np.diff(survival, prepend=1), rtol=1e-12)
    assert_within(frame[frame.kind == "accrued"].amount, 5 * 59 / 360, rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("conventions", ["market", "mid-period"])
def test_a_forward_tranche_pays_nothing_before_its_start(conventions):
    market = flat_market([0.05, 0.15, 0.3, 0.6, 1.0], conventions=conventions)
    trades = tranches(start="2026-06-20")
    table = dc.cash_flows(trades, market, SURFACE)
    assert min(row["start"] for row in table.rows) == "2026-06-20"
    assert all(0.96 < row["discount_factor"] < 1 for row in table.rows)
    assert_within(by_trade(table), dc.price(trades, market, SURFACE).pv, rtol=1e-12)


@pytest.mark.long
def test_the_command_lists_the_flows_of_a_forward_tranche():
    command = (*PRICE, "--correlation", 0.3, "--start", "2026-06-20")
    record, (spot, market) = run_json(*command, "--cash-flows"), in_python()
    trades = dc.Tranche(spot.pool, spot.attach, spot.detach, "3Y", coupon=0.05, start="2026-06-20")
    expected, flows = dc.price(trades, market, MODEL).pv, pd.DataFrame(record["cash_flows"])
    assert_within(column(record["results"], "pv"), expected, rtol=1e-12)
    assert_within(flows.groupby("id", sort=False).pv.sum(), expected, rtol=1e-12)
    assert flows.start.min() == "2026-06-20"
    assert "discount" in run(*command, "--cash-flows").stdout


def test_a_wiped_out_tranche_has_no_flows_but_the_usual_columns():
    market = MARKET.with_defaults({"N0": 0.0})
    empty = dc.cash_flows(dc.Tranche(POOL, 0, 0.1, "1Y", **TERMS), market, MODEL)
    usual = dc.cash_flows(TRADES["index"], MARKET)
    assert empty.to_frame().empty
    assert [*empty.to_frame()] == [*usual.to_frame()]
    assert empty.to_csv().splitlines() == usual.to_csv().splitlines()[:1]


def test_a_book_s_bad_trade_is_named():
    with pytest.raises(dc.InputError, match="hedge: the market has no curve for 'Z'"):
        dc.cash_flows(dc.Book({"hedge": dc.Cds("Z", "1Y")}), MARKET)


def test_loss_distributions_at_many_dates():
    found = dc.loss_distribution(POOL, MARKET, MODEL, ["2026-11-19", "2027-11-19"])
    for years, distribution in enumerate(found.values(), start=1):
        mean = (1 - MARKET.recoveries) @ (1 - MARKET.survival(years)) / 5
        assert_within(distribution.mean, mean, rtol=1e-6)
    assert {row["horizon"] for row in dc.tabulate(found).rows} == {*found}
    assert isinstance(dc.loss_distribution(POOL, MARKET, MODEL, ["1Y"]), dc.LossDistribution)
