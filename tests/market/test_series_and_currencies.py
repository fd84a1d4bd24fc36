"""The dates of index series, and each currency's conventions and holidays."""

import datetime as dt

import pytest
from support import assert_within, long_but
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
    for series, message in (("CDX.EM.40", "must be like"), ("CDX.NA.IG.2", "irregular")):
        with pytest.raises(dc.InputError, match=message):
            dc.Tranche(POOL, 0, 0.03, "5Y", series=series)
    terms = "--date 2008-01-31 --rate 4% --maturity 5Y --coupon-bp 100 --spread-bp 80"
    said = run("cds", *terms.split(), "--series", "CDX.NA.IG.45", status=2).stderr
    assert "starts on 2025-09-20" in said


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


# QuantLib 1.44's factors at five years, from a deposit and swaps, and from OIS. Tokyo's holidays
# move the spot date.
FACTORS = {
    "USD": (0.780291336324, 0.77994831755),
    "EUR": (0.782665786801, 0.77994831755),
    "GBP": (0.780159646494, 0.782558650545),
    "JPY": (0.780163085402, 0.782553047548),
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
    "GBP": ("sonia.csv", "2024-01-15", 1_985_752.4),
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
