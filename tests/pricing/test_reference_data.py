"""Real markets and ISDA's own cases. `docs/validation.md` says where they come from."""

import csv
import datetime as dt
import json
from collections import defaultdict

import numpy as np
import pytest
from support import assert_within
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app
from diffcdo.market.dates import maturity_date


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def command(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


IG45 = ["--date", "2025-11-19", "--rate", "3.35%"]
STACK = ["--tranches", "0-3,3-7,7-10,10-15,15-100", "--coupon-bp", "100", "--maturity", "5Y"]


def test_ig45_agrees_with_an_independent_pricer(reference_data):
    pool = reference_data / "cdx-ig45-2025-11-19/pool.csv"
    rows = command("price", pool, *IG45, *STACK, "--correlation", "0.3")["results"]
    expected = [1397.52, 425.94, 182.77, 82.24, 2.927]
    assert [row["par_spread_bp"] for row in rows] == pytest.approx(expected, rel=1e-3, abs=0.02)


@pytest.mark.long
def test_ig45_calibrates_saves_and_reprices(reference_data, tmp_path):
    pool, quotes = (reference_data / f"cdx-ig45-2025-11-19/{n}.csv" for n in ("pool", "quotes"))
    fit = command("calibrate", pool, quotes, *IG45, "--out", tmp_path / "model.json")
    lower = [quote["error_bp"] for quote in fit["quotes"] if quote["detach_pct"] < 100]
    assert fit["converged"]
    assert lower == pytest.approx([0] * 16, abs=0.01)
    rows = command("price", pool, *IG45, *STACK, "--model", tmp_path / "model.json")["results"]
    assert [r["upfront_pct"] for r in rows[:2]] == pytest.approx([30.086765, 5.954627], abs=1e-6)
    top = 24.14 + fit["quotes"][10]["error_bp"]
    assert [r["par_spread_bp"] for r in rows[2:]] == pytest.approx([121.82, 61.47, top], abs=1e-6)


@pytest.mark.long
def test_the_dic_fits_all_of_ig45_to_the_readme_s_0_85_bp(optimised, reference_data):
    pool, quotes = (reference_data / f"cdx-ig45-2025-11-19/{n}.csv" for n in ("pool", "quotes"))
    market = dc.read_market(pool, dc.DiscountCurve.flat(0.0335), date="2025-11-19")
    quotes = dc.read_tranche_quotes(quotes, dc.read_pool(pool))
    fit = dc.calibrate(dc.DefaultIndicatorCopula(), quotes, market)
    errors = 1e4 * np.asarray(fit.residuals)[np.isfinite(fit.tolerances)]
    assert fit.converged
    assert len(errors) == 20
    assert np.sqrt(np.mean(errors**2)) < 0.855  # 0.85, as it is rounded
    # There is no arbitrage if no conditional default probability falls.
    p = fit.model.conditional_default_probabilities(fit.market, np.arange(1, 52 * 11 + 1) / 52)
    assert np.diff(p, axis=1).min() > -1e-12


@pytest.mark.long
def test_ig45_s_surface_has_arbitrage_only_when_it_is_linear_in_correlation(reference_data):
    """Its 3Y skew, rounded. Flat extrapolation puts a corner at the last strike."""
    path = reference_data / "cdx-ig45-2025-11-19/pool.csv"
    market = dc.read_market(path, dc.DiscountCurve.flat(0.0335), date="2025-11-19")

    def largest(interpolation):
        skew = ([0.03, 0.07, 0.1, 0.15], "3Y", [0.543, 0.643, 0.696, 0.781])
        model = dc.BaseCorrelation(*skew, interpolation=interpolation)
        return dc.find_arbitrage(dc.read_pool(path), market, model, "3Y")[:1]

    assert [(each.kind, each.attach) for each in largest("correlation")] == [("strike", 0.15)]
    assert not largest("expected-loss")


def test_hy21_bootstraps_and_its_tranches_add_up(reference_data):
    path = reference_data / "cdx-hy21-2014-02-13/pool.csv"
    with pytest.warns(UserWarning, match="TX Competitive.* times its column's median"):
        market = dc.read_market(path, dc.DiscountCurve.flat(0.015), date="2014-02-13")
    assert market.hazards.shape == (97, 8)
    assert market.hazards.max() > 4
    attach, detach = (
        np.array([0, 0.15, 0.25, 0.35, 0.8, 0]),
        np.array([0.15, 0.25, 0.35, 0.8, 1, 1]),
    )
    trades = dc.Tranche(dc.read_pool(path), attach, detach, "5Y", coupon=0.05)
    amounts = (detach - attach) * dc.price(trades, market, dc.GaussianCopula(0.4)).pv
    assert float(amounts[:-1].sum()) == pytest.approx(float(amounts[-1]), abs=1e-8)


def test_ig43_reprices_a_name_with_gaps_on_its_own_discount_curve(reference_data):
    folder, date = reference_data / "cdx-ig43-2025-02-10", "2025-02-10"
    cds = dc.read_cds_quotes(folder / "pool.csv", date=date)
    market = dc.bootstrap(cds, dc.read_discount_curve(folder / "discount.csv", date=date))
    single = dc.Tranche(dc.Pool([cds.names[1]]), 0, 1, cds.tenors)
    spreads, quoted = (
        dc.price(single, market, dc.GaussianCopula(0)).par_spread,
        ~np.isnan(cds.spreads[1]),
    )
    assert not quoted.all()
    assert_within(spreads[quoted], cds.spreads[1][quoted], rtol=1e-10)


def test_standard_maturities(reference_data):
    rows = rows_of(reference_data / "isda/maturities.csv")
    ours = [str(maturity_date(dt.date.fromisoformat(r["trade_date"]), r["tenor"])) for r in rows]
    assert len(rows) == 66
    assert ours == [row["maturity"] for row in rows]


def test_isda_s_cases(reference_data):
    """Their `Upfront` is the cash that is settled, for a notional of 1e9."""
    today, cases = "2009-05-21", defaultdict(list)
    curve = dc.read_discount_curve(reference_data / "isda/usd-2009-05-21-rates.csv", date=today)
    for row in rows_of(reference_data / "isda/usd-2009-05-21-cases.csv"):
        cases[row["Maturity Date"]].append(row)
    assert sum(map(len, cases.values())) == 5572
    for maturity, rows in cases.items():
        spread, recovery, coupon, cash, price, accrued = (
            np.array([float(row[key]) for row in rows])
            for key in (
                "Quoted Spread",
                "Recovery",
                "Coupon",
                "Upfront",
                "Clean Price",
                "Accrued Premium",
            )
        )
        labels = [str(i) for i in range(len(rows))]
        quotes = dc.CdsQuotes(labels, [maturity], spread[:, None] / 1e4, recovery, date=today)
        trades = dc.Cds(labels, maturity, coupon=coupon / 1e4, notional=1e9)
        ours = dc.price(trades, dc.bootstrap(quotes, curve))
        assert_within(ours.cash_settlement / 1e9, cash / 1e9, atol=1e-7, rtol=0)
        assert_within(ours.price, price / 100, atol=1e-7, rtol=0)
        assert_within(ours.accrued, accrued, rtol=1e-12)
    terms = {"coupon": coupon / 1e4, "recovery": recovery, "date": today}
    upfronts = dc.spread_to_upfront(spread / 1e4, maturity, curve, **terms)
    assert_within(upfronts, 1 - price / 100, atol=1e-7, rtol=0)


@pytest.mark.long
def test_double_t_and_random_loadings_fit_ig45_better_than_any_one_correlation(reference_data):
    """At the parameters that `make studies-copulas` finds, rounded."""
    folder = reference_data / "cdx-ig45-2025-11-19"
    quotes = dc.read_tranche_quotes(folder / "quotes.csv", dc.read_pool(folder / "pool.csv"))
    market = dc.read_market(folder / "pool.csv", dc.DiscountCurve.flat(0.0335), date="2025-11-19")
    market, rows = dc.adjust_to_index(market, quotes), slice(6, 11)
    terms = {"coupon": quotes.running[rows], "upfront": quotes.upfront[rows]}
    trades = dc.Tranche(quotes.pool, quotes.attach[rows], quotes.detach[rows], "5Y", **terms)
    assert quotes.maturity[rows] == ("5Y",) * 5

    def miss(model):
        value = dc.price(trades, market, model)
        return 1e4 * np.sqrt(np.mean((value.pv / value.annuity) ** 2))

    assert min(miss(dc.GaussianCopula(c)) for c in np.arange(0.4, 0.8, 0.02)) > 75
    assert miss(dc.DoubleTCopula(0.937, market_dof=2.05, name_dof=6.5)) < 20
    assert miss(dc.RandomFactorLoadings([1.181, 0.564], [-1.896])) < 10
