"""Either volatility with either strike, and tables of volatilities."""

import csv
import datetime as dt

import jax
import numpy as np
import pytest
from support import FLAT, assert_close, assert_within, central, stand_in_quotes
from support.cli import DAY, column, in_python, run, run_json
from support.cli import POOL as POOL_FILE
from support.files import CASES

import diffcdo as dc

MARKET = dc.bootstrap(stand_in_quotes(4, [0.4, 0.3, 0.4, 0.2]), FLAT)
POOL, EXPIRY, END = dc.Pool(MARKET.names, [1, 2, 1, 1]), dt.date(2026, 3, 18), "2030-12-20"
PRICES, SIDES = np.array([0.99, 0.99, 0.9, 0.9]), ["payer", "receiver"] * 2
EXPIRIES, SMILES = ["2026-01-21", "2026-05-20"], np.array([[0.8, 0.6, 0.5], [0.7, 0.55, 0.4]])


def options(**terms):
    usual = {"strike_price": PRICES, "side": SIDES, "coupon": 0.01, "recovery": 0.4}
    return dc.IndexOption(POOL, terms.pop("expiry", EXPIRY), END, **usual | terms)


def table(values=SMILES, expiry=EXPIRIES):
    return dc.Volatility(values, "spread", expiry=expiry, strike_price=[0.88, 0.96, 1])


def by_hand(today, values=SMILES):
    """The table's volatilities at 90 and 99, linear in strike and then in total variance."""
    near, far = values @ np.array(
        [[0, 0, 0.75, 0.75], [0.25, 0.25, 0.25, 0.25], [0.75, 0.75, 0, 0]]
    )
    first, last, own = ((dt.date.fromisoformat(str(x)) - today).days for x in (*EXPIRIES, EXPIRY))
    variance = (near**2 * first * (last - own) + far**2 * last * (own - first)) / (last - first)
    return np.sqrt(variance / own)


@pytest.mark.long
@pytest.mark.parametrize(("of", "volatility"), [("spread", 0.6), ("price", 0.1)])
def test_two_strikes_with_one_exercise_price_have_one_premium(of, volatility):
    spreads, model = np.array([0.012, 0.012, 0.03, 0.03]), dc.Volatility(volatility, of)
    paid = dc.spread_to_upfront(spreads, END, FLAT, coupon=0.01, recovery=0.4, date=EXPIRY)
    market = MARKET.with_defaults({"N0": 0.9})
    by_spread, by_price = (
        options(strike_price=None, strike_spread=spreads),
        options(strike_price=1 - paid),
    )
    premiums = dc.price(by_spread, market, model).upfront
    assert_within(dc.price(by_price, market, model).upfront, premiums, atol=1e-11)
    crossed = by_price if of == "spread" else by_spread
    assert_within(dc.implied_volatility(crossed, market, premiums, of=of), volatility, rtol=1e-7)


def test_a_price_that_no_spread_can_reach_leaves_only_the_forward():
    trades = options(strike_price=[1.3, 1.3, 0.3, 0.3], volatility_of="spread")
    premiums = dc.price(trades, MARKET, 0.6).upfront
    assert_within(
        premiums, dc.price(trades, MARKET, dc.Volatility(0, "spread")).upfront, atol=1e-10
    )
    assert premiums[1] == premiums[2] == 0


def test_bloomberg_s_premiums_on_high_yield(reference_data):
    folder, date, end = reference_data / "cdso-2014-02", "2014-02-13", "2018-12-20"
    curve = dc.read_discount_curve(folder / "usd-2014-02-13.csv", date=date)
    quotes = dc.CdsQuotes.from_upfronts(["HY"], [end], -0.0762, 0.3, coupons=0.05, date=date)
    rows = list(csv.DictReader((folder / "hy21-options.csv").read_text().splitlines()))
    strikes = [float(row["strike_price_pct"]) / 100 for row in rows]
    assert len(rows) == 9
    for side in ("payer", "receiver"):
        terms = {"strike_price": strikes, "side": side, "coupon": 0.05, "series": "CDX.NA.HY.21"}
        trades = dc.IndexOption(dc.Pool(["HY"]), "2014-03-19", "5Y", **terms)
        found = dc.price(trades, dc.bootstrap(quotes, curve), dc.Volatility(0.3, "spread")).upfront
        assert_within(found, [float(row[side]) / 1e8 for row in rows], atol=1.5e-4)


def test_a_bare_number_is_the_price_s_volatility_with_a_warning_if_it_is_high():
    expected = dc.price(options(), MARKET, dc.Volatility(0.3, "price")).pv
    with pytest.warns(UserWarning, match='30% is taken to be the price.*of="spread"'):
        assert dc.price(options(), MARKET, 0.3).pv.tolist() == expected.tolist()


def test_an_option_may_say_what_its_volatility_is_of():
    model = dc.Volatility(0.6, "spread")
    expected = dc.price(options(), MARKET, model).pv.tolist()
    for trades, given in (
        (options(volatility=model), None),
        (options(volatility=0.6, volatility_of="spread"), None),
        (options(volatility_of="spread"), 0.6),
        (options(volatility=0.1, volatility_of="price"), model),
    ):
        assert dc.price(trades, MARKET, given).pv.tolist() == expected


def test_a_table_is_linear_in_strike_and_in_total_variance():
    expected = dc.price(options(), MARKET, dc.Volatility(by_hand(MARKET.date), "spread")).pv
    for trades, given in (
        (options(), table()),
        (options(volatility=table()), None),
        (options(expiry="4M"), table(SMILES[::-1], ["6M", "2026-01-21"])),
        (options(), table(np.r_[[[2, 2, 2]], SMILES], ["2025-10-15", *EXPIRIES])),
    ):
        assert_close(dc.price(trades, MARKET, given).pv, expected, 1e-12)


def test_a_gap_in_a_table_is_filled_from_its_own_smile():
    filled = table([[0.8, np.nan, 0.5], [np.nan, 0.55, 0.4]]).value
    assert_within(filled, [[0.8, 0.6, 0.5], [0.55, 0.55, 0.4]], atol=1e-15)


@pytest.mark.parametrize(
    ("terms", "edge", "message"),
    [
        ({"strike_price": [1.02] * 4, "expiry": "2026-05-20"}, 0.4, "strikes, 88 to 100"),
        ({"strike_price": [0.96] * 4, "expiry": "9M"}, 0.55, "expiries, 2026-01-21 to 2026-05-20"),
        ({"strike_price": [0.96] * 4, "expiry": "1M"}, 0.6, "expiries"),
    ],
)
def test_a_table_is_flat_beyond_its_edges_with_a_warning(terms, edge, message):
    with pytest.warns(UserWarning, match=f"beyond the table's {message}"):
        found = dc.price(options(**terms), MARKET, table()).pv
    assert_close(found, dc.price(options(**terms), MARKET, dc.Volatility(edge, "spread")).pv, 1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"expiry": None}, "needs expiry, and one of"),
        ({"strike_spread": [0.01, 0.02, 0.03]}, "needs expiry, and one of"),
        ({"strike_price": [1, 0.96, 0.88]}, "rising order"),
        ({"strike_price": [88, 96, 100]}, "par is 1"),
        ({"value": SMILES.T}, r"must have shape \(2, 3\)"),
        ({"value": 100 * SMILES}, r"volatility\[2026-01-21, 0.88\] is 80"),
        ({"value": [[np.nan] * 3, [0.5] * 3]}, "no volatility for the expiry 2026-01-21"),
        ({"expiry": ["2M", "2026-01-21"]}, "two expiries .* are the same day"),
        ({"expiry": ["2024-01-17", "2024-05-15"]}, "every expiry .* is before 2025-11-19"),
        ({"strike_price": None, "strike_spread": [0.01, 0.02, 0.03]}, "strike is a price, but"),
    ],
)
def test_a_bad_table_is_named(terms, message):
    usual = {"value": SMILES, "expiry": EXPIRIES, "strike_price": [0.88, 0.96, 1]}
    with pytest.raises(dc.InputError, match=message):
        dc.price(options(), MARKET, dc.Volatility(**usual | terms))


@pytest.mark.long
def test_greeks_under_a_table_match_central_differences():
    trades, flat = options(notional=[1, 2, -3, 4]), by_hand(MARKET.date)
    risk = dc.greeks(trades, MARKET, table())
    vega = central(lambda x: dc.price(trades, MARKET, dc.Volatility(flat + x, "spread")).pv, 1e-5)
    assert_close(risk.vega, vega, 1e-7)
    cs01 = central(lambda x: dc.price(trades, MARKET.shocked(bp=x), table()).pv, 0.01)
    assert_close(risk.cs01.sum((1, 2)), cs01, 1e-6)
    book = dc.price_book(dc.Book({"options": trades}), MARKET, table())
    assert_close(book.values.pv, dc.price(trades, MARKET, table()).pv, 1e-10)
    assert_close(book.vega, vega, 1e-7)


@pytest.mark.long
def test_a_table_can_be_transformed():
    def pv(values):
        return dc.price(options(), MARKET, table(values)).pv.sum()

    tables = np.stack([SMILES, 1.2 * SMILES])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(pv)))(tables)
    assert_close(values, [pv(each) for each in tables], 1e-11)
    for unit in np.eye(6).reshape(6, 2, 3):
        bumped = central(lambda x, unit=unit: pv(SMILES + x * unit), 1e-5)
        assert_within((slopes[0] * unit).sum(), bumped, rtol=1e-6)


@pytest.mark.long
def test_explain_reads_each_day_s_table_on_its_own_date():
    later, trades = MARKET.moved_to("2025-11-26"), options()
    found = dc.explain(trades, (MARKET, table()), (later, table(SMILES + 0.01)), by_name=False)
    old, new = (
        dc.price(trades, later, dc.Volatility(x, "spread")).pv
        for x in (by_hand(MARKET.date), by_hand(later.date, SMILES + 0.01))
    )
    assert_close(found.revaluation.volatility, new - old, 1e-9)
    move = by_hand(later.date, SMILES + 0.01) - by_hand(MARKET.date)
    assert_close(found.greeks.volatility, dc.greeks(trades, MARKET, table()).vega * move, 1e-9)

    # Vega says nothing of a move from one kind of volatility to the other.
    found = dc.explain(trades, (MARKET, table()), (MARKET, 0.05), by_name=False)
    change = dc.price(trades, MARKET, 0.05).pv - dc.price(trades, MARKET, table()).pv
    assert_close(found.revaluation.volatility, change, 1e-9)
    assert_close(found.greeks.unexplained, change, 1e-9)


@pytest.mark.long
def test_a_forward_beyond_the_converter_s_reach_is_refused():
    market = dc.read_market(CASES / "option-distressed.csv", FLAT, date=MARKET.date)
    (option,) = dc.read_book(CASES / "option-distressed.toml").trades
    with pytest.raises(dc.InputError, match="the converter's recovery of 0.4.*names' mean is 0.1"):
        dc.price(option, market)
    terms = {"coupon": 0.01, "strike_spread": 0.3, "side": ["payer", "receiver"]}
    at_their_own = dc.IndexOption(option.pool, "3M", END, **terms)
    assert (dc.price(at_their_own, market, 0.5).upfront > 0).all()


def test_an_option_on_an_index_with_no_names_left_is_refused():
    option = dc.IndexOption(dc.Pool(["N0"]), "3M", END, coupon=0.01, strike_price=1)
    with pytest.raises(dc.InputError, match="every name of the option's index has defaulted"):
        dc.price(option, MARKET.with_defaults({"N0": 0.2}), 0.1)


HIGH_YIELD = (
    "option --date 2025-11-19 --rate 3.5% --series CDX.NA.HY.45 --maturity 5Y --coupon-bp 500 "
    "--price-pct 107 --expiry 3M --strike-price 106"
)


@pytest.mark.long
def test_the_command_on_high_yield(tmp_path):
    def result(*more):
        (row,) = run_json(*HIGH_YIELD.split(), *more)["results"]
        return row

    with pytest.warns(UserWarning, match="40% is taken to be the price's.* --volatility-of spread"):
        assert_within(result("--volatility", "40%")["premium_bp"], 844.6, atol=0.05)
    (path := tmp_path / "smile.csv").write_text("expiry,105,107\n3M,44%,36%\n")
    for given in (("--volatility", "40%"), ("--volatility", path), ("--premium-bp", 125.89)):
        row = result(*given, "--volatility-of", "spread")
        assert_within([row["premium_bp"], row["volatility_pct"]], [125.89, 40], atol=0.005)
        assert row["volatility_of"] == "spread"


BOOK = """
[pools.A]
members = ["Stand-in 1", "Stand-in 2"]
"""
TRADE = """
[[trades]]
index = "A"
expiry = 2026-03-18
maturity = 2028-12-20
side = "payer"
coupon_bp = 100
strike_price_pct = 99
"""


@pytest.mark.long
def test_a_book_takes_volatilities_from_its_trades_and_from_files(tmp_path):
    (tmp_path / "two.csv").write_text("index,expiry,98,100\nA,4M,70%,50%\nB,4M,9%,9%\n")
    (tmp_path / "days.csv").write_text(
        "date,expiry,strike,vol\n2025-11-19,2026-03-18,99,0.6\n2025-11-20,2026-03-18,99,0.7\n"
    )
    keys = (
        "volatility_pct = 60\nvolatility_of = 'spread'",
        "volatility_file = 'two.csv'\nvolatility_where = {index = 'A'}",
        "volatility_pct = 60",
        "id = 'last'",
    )
    (path := tmp_path / "book.toml").write_text(BOOK + "".join(TRADE + each for each in keys))
    pool, market = dc.Pool(["Stand-in 1", "Stand-in 2"]), in_python()[1]
    option = dc.IndexOption(pool, EXPIRY, "2028-12-20", coupon=0.01, strike_price=0.99)
    given = (POOL_FILE, path, *DAY, "--volatility-of", "spread", "--volatility")
    given += (f"last={tmp_path / 'days.csv'}",)
    expected = dc.price(option, market, dc.Volatility(0.6, "spread")).pv
    rows = run_json("book", *given, "--no-risk")["results"]
    assert_within(column(rows, "pv"), [expected] * 4, rtol=1e-10)
    found = run_json("explain", *given, "--date-after", "2025-11-20", "--no-greeks", "--no-by-name")
    moves = [row["revaluation"]["volatility"] for row in found["results"]]
    assert moves[:3] == [0, 0, 0]
    assert moves[3] > 0
    assert "no such file" in run("book", *given[:-1], "none.csv", status=2).stderr.lower()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("volatility_of = 'yield'", "volatility_of is 'yield'"),
        ("volatility_pct = 5\nvolatility_file = 'a.csv'", "only one of"),
        ("volatility_file = 'none.csv'", "none.csv"),
        ("volatility_where = {a = 'b'}", "only with 'volatility_file'"),
        ("volatility_file = 'a.csv'\nvolatility_where = {a = 'b'}", "has no one column 'a'"),
    ],
)
def test_a_bad_volatility_in_a_trade_file_is_named(keys, message, tmp_path):
    (tmp_path / "a.csv").write_text("expiry,98,100\n4M,70%,50%\n")
    (tmp_path / "book.toml").write_text(BOOK + TRADE + keys)
    assert message in dc.read_book(tmp_path / "book.toml").errors["trade 1"]
