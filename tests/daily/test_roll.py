"""`explain` between days that are quoted on different contracts."""

import numpy as np
import pytest
from support import DATA, FLAT, assert_close, assert_within, names, stand_in_quotes
from support.cli import run_json

import diffcdo as dc

EVE, ROLL, END = "2026-03-19", "2026-03-20", "2027-06-20"
QUOTES, POOL = stand_in_quotes(4), dc.Pool(names(4))
SWAPS = dc.Book(
    {
        "index": dc.CdsIndex(POOL, "2028-12-20", coupon=0.01, notional=50),
        "between tenors": dc.Cds("N3", END, coupon=0.05, notional=50),
        "beyond them": dc.Cds("N1", "2032-06-20", coupon=0.01, notional=50),
    }
)
TRANCHE = dc.Tranche(POOL, 0, 0.25, END, coupon=0.05, notional=100)


def market(date, tenors=QUOTES.tenors, spreads=QUOTES.spreads, discount=FLAT, **options):
    return dc.bootstrap(
        dc.CdsQuotes(names(4), tenors, spreads, 0.4, date=date), discount, **options
    )


def quoted_spreads(date):
    terms = (names(4), QUOTES.tenors, QUOTES.spreads, 0.4)
    return dc.bootstrap(dc.CdsQuotes.from_quoted_spreads(*terms, coupons=0.01, date=date), FLAT)


def in_yen(date):
    rates = (["1Y", "5Y"], [0.01, 0.015], "ois")
    return market(date, discount=dc.DiscountCurve.from_par_rates(*rates, date=date, currency="JPY"))


def with_basis(date):
    return market(date).with_basis(dc.IndexBasis(np.array([0.9, 1.1]), ("1Y", "5Y"), POOL.names))


GAP = np.where(np.arange(12).reshape(4, 3) == 9, np.nan, QUOTES.spreads)
PAIRS = {
    "a roll": lambda: (market(EVE), market(ROLL)),
    "quoted spreads": lambda: (quoted_spreads(EVE), quoted_spreads(ROLL)),
    "another way of quoting": lambda: (market(EVE), quoted_spreads(ROLL)),
    "yen": lambda: (in_yen(EVE), in_yen(ROLL)),
    "an index basis": lambda: (with_basis(EVE), with_basis(ROLL)),
    "a past default": lambda: [market(x).with_defaults({"N0": 0.2}) for x in (EVE, ROLL)],
    "a tenor is dropped": lambda: (
        market("2026-03-18"),
        market(EVE, ["1Y", "5Y"], QUOTES.spreads[:, ::2]),
    ),
    "a tenor is added": lambda: (
        market("2026-03-18", ["1Y", "5Y"], QUOTES.spreads[:, ::2]),
        market(EVE),
    ),
    "a quote is missing": lambda: (market("2026-03-18"), market(EVE, spreads=GAP)),
    "a contract matures": lambda: (market("2025-11-19"), market("2027-01-15")),
    "textbook dates": lambda: [market(x, conventions="mid-period") for x in (EVE, ROLL)],
}


def pvs(book, market):
    return np.array([dc.price(trade, market).pv for trade in book.trades])


@pytest.mark.parametrize("case", PAIRS)
def test_carry_is_what_moved_to_gives(case):
    before, after = PAIRS[case]()
    result = dc.explain(SWAPS, before, after, greeks=False)
    split = result.revaluation
    carry = pvs(SWAPS, before.moved_to(after.date)) - pvs(SWAPS, before)
    assert_within(split.carry, carry, atol=1e-10)
    assert_within(result.total - result.cash, pvs(SWAPS, after) - pvs(SWAPS, before), atol=1e-10)
    assert_within(sum(split.parts.values()), result.total, atol=1e-12)
    assert_within(split.by_name.sum(1), split.spreads, atol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("case", [case for case in PAIRS if case != "a contract matures"])
def test_the_greeks_explain_a_change_of_contracts(case):
    result = dc.explain(SWAPS, *PAIRS[case](), by_name=False)
    moved = abs(result.revaluation.spreads).max()
    assert abs(result.greeks.unexplained).max() < 0.01 * moved


def test_a_curve_whose_contracts_have_all_matured_is_carried_at_its_own_spreads():
    before = market("2025-11-19", ["1Y"], QUOTES.spreads[:, :1])
    after = market("2027-01-15", ["1Y"], QUOTES.spreads[:, :1])
    result = dc.explain(SWAPS, before, after, greeks=False)
    assert abs(result.revaluation.spreads).max() < 0.01 * abs(result.revaluation.carry).max()


def surface(maturities):
    return dc.BaseCorrelation([0.1, 0.3], maturities, [[0.2, 0.3], [0.5, 0.6]])


def dic(maturities):
    return dc.DefaultIndicatorCopula(
        maturities, np.stack([2.0 ** np.arange(8), 3.0 ** np.arange(8)])
    )


MODELS = {
    "surface": lambda ends, market: surface(ends),
    "mapping": lambda ends, market: dc.MappedBaseCorrelation(
        dc.ReferenceIndex(surface(ends), POOL, market), "at-the-money"
    ),
    "dic": lambda ends, market: dic(ends),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", MODELS)
def test_the_roll_of_a_model_s_tenors_is_a_change_of_model(kind):
    def pv(ends, market):
        return dc.price(TRANCHE, market, MODELS[kind](ends, market)).pv

    before, after, tenors = market(EVE), market(ROLL), ["1Y", "3Y"]
    days = [(x, MODELS[kind](tenors, x)) for x in (before, after)]
    result, dates = (
        dc.explain(TRANCHE, *days, greeks=False),
        ["2026-12-20", "2028-12-20"],
    )
    carry = pv(dates, before.moved_to(ROLL)) - pv(tenors, before)
    assert_within(result.revaluation.carry, carry, atol=1e-10)
    assert abs(result.revaluation.model) > 1e-3
    assert_within(result.revaluation.by_name.sum(), result.revaluation.spreads, atol=1e-10)
    if kind == "surface":
        assert_close(result.revaluation.model, pv(tenors, after) - pv(dates, after), 1e-9)
        alone = dc.explain(TRANCHE, days[0], (before.moved_to(ROLL), days[1][1]), by_name=False)
        assert abs(alone.greeks.unexplained) < 0.01 * abs(alone.revaluation.model)


def test_the_command_books_only_the_day_as_carry():
    files = (DATA / "cases" / "two-tenor-pool.csv", DATA / "cases" / "roll.toml")
    days = ("--date", EVE, "--date-after", ROLL, "--rate", "3.35%", "--no-greeks")
    parts = run_json("explain", *files, *days)["total"]["revaluation"]
    assert parts["carry"] == pytest.approx(-47.93, abs=0.005)
    assert abs(parts["spreads"]) < 5
