"""The dates of index series, and each currency's conventions and holidays."""

import csv
import datetime as dt

import numpy as np
import pytest
from support import DATE, FLAT, assert_within, long_but
from support.cli import run, run_json
from support.files import CASES

import diffcdo as dc
from diffcdo.market.calendars import STANDARDS, following

POOL = dc.Pool(["A"])


@pytest.mark.parametrize(
    ("series", "tenor", "end"),
    [
        ("CDX.NA.IG.45", "5Y", "2030-12-20"),
        ("CDX.NA.IG.9", "10Y", "2017-12-20"),
        ("CDX.NA.IG.7", "5Y", "2011-12-20"),
        ("cdx hy 36", "5Y", "2026-06-20"),
        ("iTraxx.Europe.8", "5Y", "2012-12-20"),
        ("iTraxx Europe S9", "7Y", "2015-06-20"),
        ("iTraxx.Crossover.40", "5Y", "2028-12-20"),
        ("CDX-NAIGS47V1-5Y", "5Y", "2031-12-20"),
        ("CDX-NAHYS37V1", "5Y", "2026-12-20"),
        ("ITRAXX-EUROPES46V1-5Y", "5Y", "2031-12-20"),
        ("ITRAXX-XOVERS36V1", "5Y", "2026-12-20"),
        ("ITRAXX-FINSENS36V1", "5Y", "2026-12-20"),
        ("ITRAXX-ASIAXJIGS36V1", "5Y", "2026-12-20"),
        ("CDX-EMS28V1-10Y", "10Y", "2027-12-20"),
        ("CDX.NA.HY-S42-V1-5Y", "5Y", "2029-06-20"),
        ("Markit iTraxx Europe Sub Financials Series 36 Version 1", "5Y", "2026-12-20"),
        ("CDX.EM.45", "5Y", "2031-06-20"),
        ("iTraxx.Japan.45", "5Y", "2031-06-20"),
        ("iTraxx.SeniorFinancials.45", "5Y", "2031-06-20"),
        ("iTraxx Australia 40", "5Y", "2028-12-20"),
    ],
)
def test_a_tenor_counts_from_the_start_of_its_series(series, tenor, end):
    for made in (
        dc.Tranche(POOL, 0, 0.03, tenor, series=series),
        dc.CdsIndex(POOL, tenor, series=series),
        dc.TrancheQuotes(POOL, 0, 0.03, tenor, running=0.05, series=series),
        dc.ExpectedLosses(POOL, 0, 0.03, tenor, 0.3, series=series),
    ):
        assert made.maturity == (dt.date.fromisoformat(end),)


def test_a_series_that_cannot_be_meant_is_refused():
    for series, message in (("CDX.XO.9", "families are .*CDX.EM"), ("CDX.NA.IG.2", "irregular")):
        with pytest.raises(dc.InputError, match=message):
            dc.Tranche(POOL, 0, 0.03, "5Y", series=series)
    terms = "--date 2008-01-31 --rate 4% --maturity 5Y --coupon-bp 100 --spread-bp 80"
    said = run("cds", *terms.split(), "--series", "CDX.NA.IG.45", status=2).stderr
    assert "starts on 2025-09-20" in said


def test_a_maturity_that_is_not_the_one_in_the_series_name_gets_a_warning():
    with pytest.warns(UserWarning, match="CDX-NAIGS45V1-5Y ends on 2030-12-20"):
        index = dc.CdsIndex(POOL, "3Y", series="CDX-NAIGS45V1-5Y")
    assert index.maturity == (dt.date(2028, 12, 20),)


def test_a_series_cannot_be_used_before_it_starts(tmp_path):
    market = dc.Market.from_hazards(["A"], 0.01, 0.4, FLAT, date="2024-11-19")
    series, message = {"series": "CDX.NA.IG.54"}, "CDX.NA.IG.54 starts on 2030-03-20"
    option = dc.IndexOption(POOL, "3M", "5Y", coupon=0.01, strike_spread=0.01, **series)
    quotes = dc.TrancheQuotes(POOL, 0, 0.03, "5Y", running=0.05, **series)
    (path := tmp_path / "trades.toml").write_text("""
        pools = {A = {members = ["A"], series = "CDX.NA.IG.54"}}
        trades = [
            {pool = "A", attach_pct = 0, detach_pct = 3, maturity = "5Y", series = "CDX.NA.IG.43"},
            {pool = "A", attach_pct = 0, detach_pct = 3, maturity = "5Y"},
        ]
    """)
    model = dc.GaussianCopula(0.3)
    for trades, given in (
        (dc.Tranche(POOL, 0, [0.03, 0.07], "5Y", **series).split()[1], model),
        (dc.CdsIndex(POOL, "2029-12-20", **series), None),
        (option, 0.5),
        (quotes.tranches, model),
        (dc.read_trade(path), model),
        (dc.read_book(path).trades[1], model),
    ):
        with pytest.raises(dc.InputError, match=message):
            dc.price(trades, market, given)
    for fitted in (quotes, dc.ExpectedLosses(POOL, 0, 0.03, "5Y", 0.3, **series)):
        with pytest.raises(dc.InputError, match=message):
            dc.calibrate(model, fitted, market)


HIGH_YIELD = (
    "cds --date 2025-11-19 --rate 3.5% --series CDX.NA.HY.45 --maturity 5Y --coupon-bp 500 "
    "--spread-bp 700 --notional 1e7"
)


def test_cds_takes_the_series_recovery_unless_another_is_given():
    for options, cash in (("", 659_851.68), ("--recovery 0.4", 632_486.19)):
        (row,) = run_json(*HIGH_YIELD.split(), *options.split())["results"]
        assert_within(row["cash_settlement"], cash, atol=0.005)


def test_an_index_factor_scales_the_money_and_leaves_the_quote():
    (whole,), (left,) = (
        run_json(*HIGH_YIELD.split(), "--index-factor", x)["results"] for x in (1, "98%")
    )
    for key, factor in {"cash_settlement": 0.98, "accrued": 0.98, "price_pct": 1}.items():
        assert_within(left[key], factor * whole[key], rtol=1e-13)
    assert (left["notional"], left["index_factor"]) == (1e7, 0.98)
    assert "at most 1" in run(*HIGH_YIELD.split(), "--index-factor", 98, status=2).stderr


@pytest.mark.parametrize(
    ("series", "recovery"),
    [
        ("CDX.NA.HY.45", 0.3),
        ("CDX.EM.44", 0.25),
        ("iTraxx.Japan.44", 0.35),
        ("ITRAXX-FINSUBS44V1", 0.2),
    ],
)
def test_a_pool_with_no_recoveries_has_its_series(series, recovery, tmp_path):
    (path := tmp_path / "pool.csv").write_text("name,5Y_bp\nA,300\nB,400\n")
    for given, expected in ((None, recovery), (0.5, 0.5)):
        options = dc.ReadOptions(series=series, recovery=given)
        assert (
            dc.read_cds_quotes(path, date=DATE, options=options).recoveries.tolist()
            == [expected] * 2
        )


def test_a_tenor_that_is_too_long_names_the_limit():
    with pytest.raises(dc.InputError, match="'101Y', but must be .* at most 100 years"):
        dc.Cds("A", "101Y")
    with pytest.raises(dc.InputError, match="at most 100 years"):
        dc.DiscountCurve.from_zero_rates(["101Y"], [0.03], date=DATE)


def test_a_book_takes_series_and_warns_of_a_tenor_that_moves(tmp_path):
    (path := tmp_path / "book.toml").write_text("""
        trades = [
            {id = "file", pool = "A", attach_pct = 0, detach_pct = 3, maturity = "5Y"},
            {id = "pool", index = "B", maturity = "5Y"},
            {id = "own", index = "B", maturity = "5Y", series = "CDX.NA.IG.42"},
            {id = "name", name = "A", maturity = "5Y"},
        ]
        pools = {A = {members = ["A"]}, B = {members = ["A"], series = "CDX.NA.IG.43"}}
    """)
    with pytest.warns(UserWarning, match="the maturity of 'name' is a tenor, which moves"):
        book = dc.read_book(path, series="CDX.NA.IG.44")
    ends = [str(trade.maturity[0]) for trade in book.trades]
    assert ends == ["2030-06-20", "2029-12-20", "2029-06-20", "5Y"]


@pytest.mark.parametrize("currency", long_but({"GBP", "JPY"}, ["USD", "EUR", "GBP", "JPY", "CHF"]))
def test_isda_s_overnight_grids(currency, reference_data):
    def rows(name):
        lines = (reference_data / "isda-rfr" / name).read_text().splitlines()
        return [row for row in csv.DictReader(lines) if row["currency"] == currency]

    cases, errors = rows("cases.csv"), []
    for case in cases:
        day = case["date"]
        rates = {x["term"]: float(x["ois_rate"]) for x in rows("rates.csv") if x["date"] == day}
        terms = (list(rates), list(rates.values()), "ois")
        curve = dc.DiscountCurve.from_par_rates(*terms, date=day, currency=currency)
        quote = (float(case["spread_bp"]) / 1e4, case["maturity"], curve)
        upfront = dc.spread_to_upfront(*quote, coupon=0.01, recovery=0.4, date=day)
        errors.append(upfront - float(case["clean_upfront"]))
    assert len(cases) >= 15
    assert np.abs(errors).max() < 1e-9


# QuantLib 1.44's factors at five years, from a deposit and swaps, and from OIS. Tokyo's holidays
# move the spot date of the first.
FACTORS = {
    "USD": (0.780291336324, 0.77994831755),
    "EUR": (0.782665786801, 0.77994831755),
    "GBP": (0.780159646494, 0.782678176343),
    "JPY": (0.780163085402, 0.78272793819),
    "CHF": (0.782665786801, 0.77994831755),
}


@pytest.mark.parametrize("currency", FACTORS)
def test_a_currency_s_curves_are_quantlib_s(currency):
    kinds = (["deposit", "swap", "swap"], "ois")
    for instruments, factor in zip(kinds, FACTORS[currency], strict=True):
        terms = (["6M", "2Y", "5Y"], [0.04, 0.045, 0.05], instruments)
        curve = dc.DiscountCurve.from_par_rates(*terms, date="2024-04-30", currency=currency)
        assert_within(curve.discount_factor(5.0), factor, atol=1e-10)


def test_premium_dates_follow_the_currency_s_holidays():
    def paid(currency, day):
        return str(following(dt.date.fromisoformat(day), STANDARDS[currency].coupons))

    assert [paid(x, "2022-06-20") for x in ("USD", "EUR", None)] == [
        "2022-06-21",
        *["2022-06-20"] * 2,
    ]
    assert (paid("JPY", "2026-09-20"), paid("GBP", "2026-09-20")) == ("2026-09-24", "2026-09-21")
    with pytest.raises(dc.InputError, match="has its own spot_days"):
        dc.DiscountCurve.from_par_rates(
            "1Y", [0.03], "ois", date="2024-04-30", currency="GBP", spot_days=0
        )


CASH = {  # QuantLib's
    "GBP": ("sonia.csv", "2024-01-15", 1_986_116.2),
    "EUR": ("eur-swaps.csv", "2008-07-01", 2_031_521.6),
}


@pytest.mark.parametrize("currency", long_but({"GBP"}, CASH))
def test_cash_settlement_in_another_currency(currency):
    file, day, cash = CASH[currency]
    terms = f"--date {day} --maturity 5Y --coupon-bp 500 --spread-bp 1200 --notional 1e7".split()
    (row,) = run_json("cds", "--curve", CASES / file, *terms, "--currency", currency)["results"]
    assert_within(row["cash_settlement"], cash, atol=0.05)


def test_accrual_starts_after_juneteenth_only_with_the_currency():
    terms = "--date 2022-09-13 --rate 3.2% --maturity 2027-06-20 --coupon-bp 100 --spread-bp 83"
    for option, days in (("", 86), ("--currency USD", 85)):
        (row,) = run_json("cds", *terms.split(), *option.split())["results"]
        assert_within(row["accrued"], 0.01 * days / 360, rtol=1e-12)
