"""`explain`: each cause by itself, all together, and on real days."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import DATE, FLAT, assert_close, assert_within, names, stand_in_quotes
from support.cli import run, run_json

import diffcdo as dc

QUOTES = stand_in_quotes(4)
MARKET, MODEL, POOL = dc.bootstrap(QUOTES, FLAT), dc.GaussianCopula(0.3), dc.Pool(names(4))
END = "2026-12-20"
TRANCHE = dc.Tranche(POOL, 0, 0.25, END, coupon=0.05, upfront=0.1, notional=-100)
HEDGES = {
    "index": dc.CdsIndex(POOL, END, coupon=0.01, notional=50),
    "cds": dc.Cds("N3", END, coupon=0.05),
}
SWAPS, BOOK = dc.Book(HEDGES), dc.Book({"tranche": TRANCHE, **HEDGES})


def with_basis(market, factor):
    return market.with_basis(dc.IndexBasis(np.array([factor]), ("5Y",), POOL.names))


def values(book, market, model=MODEL):
    """Without each trade's own upfront."""
    found = [(trade, dc.price(trade, market, model)) for trade in book.trades]
    return np.array([trade.notional * x.outstanding * x.upfront for trade, x in found])


def assert_adds_up(result):
    assert_within(sum(result.revaluation.parts.values()), result.total, atol=1e-12)
    assert_within(result.revaluation.by_name.sum(-1), result.revaluation.spreads, atol=1e-11)
    if result.greeks is not None:
        assert_within(sum(result.greeks.parts.values()), result.total, atol=1e-12)
        assert_within(result.greeks.by_name.sum(-1), result.greeks.spreads, atol=1e-12)


def test_a_revaluation_of_swaps_with_every_kind_of_change():
    after = MARKET.moved_to("2025-11-24").shocked(bp={"N1": 9}, rates_bp=5, recovery={"N2": 0.1})
    result = dc.explain(SWAPS, MARKET, with_basis(after, 1.1), greeks=False)
    assert_adds_up(result)
    coupons = -np.array([50 * 0.01, 0.05]) * 5 / 360
    expected = values(SWAPS, with_basis(after, 1.1)) - values(SWAPS, MARKET) + coupons
    assert_within(result.total, expected, atol=1e-13)
    assert_within(result.revaluation.coupons, coupons, rtol=1e-14)
    assert_within(np.delete(result.revaluation.by_name, 1, axis=1), 0, atol=1e-13)
    assert result.revaluation.index_basis[0] > 0 == result.revaluation.index_basis[1]
    assert [row["id"] for row in dc.tabulate(result).rows] == ["index", "cds"]
    ax = dc.plot.waterfall(result, ax=Figure().add_subplot())
    *steps, total = ax.patches
    assert_close(steps[-1].get_x() + steps[-1].get_width(), total.get_width(), 1e-9)
    assert_close(total.get_width(), expected.sum(), 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_any_revaluation_adds_up_and_is_undone_by_its_reverse(seed):
    rng = np.random.default_rng(seed)
    moves = dict(zip(names(4), rng.uniform(-0.3, 0.5, 4), strict=True))
    shock = {"rates_bp": rng.normal(0, 30), "recovery": rng.uniform(-0.1, 0.1)}
    after = with_basis(MARKET.shocked(proportion=moves, **shock), rng.uniform(0.8, 1.2))
    there, back = (dc.explain(SWAPS, *x, greeks=False) for x in ((MARKET, after), (after, MARKET)))
    assert_adds_up(there)
    assert_adds_up(back)
    assert_within(there.total, values(SWAPS, after) - values(SWAPS, MARKET), atol=1e-13)
    assert_within(back.total, -there.total, atol=1e-13)
    assert (np.sign(there.revaluation.by_name[0]) == np.sign([*moves.values()])).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "cause", ["carry", "rates", "recoveries", "spreads", "index_basis", "model"]
)
def test_one_cause_alone_takes_the_whole_change(cause):
    before = with_basis(MARKET, 0.9)
    market, model = {
        "carry": lambda: (before.moved_to("2025-12-29"), MODEL),
        "rates": lambda: (before.shocked(rates_bp=3), MODEL),
        "recoveries": lambda: (before.shocked(recovery=-1e-4), MODEL),
        "spreads": lambda: (before.shocked(proportion=0.1), MODEL),
        "index_basis": lambda: (with_basis(MARKET, 0.95), MODEL),
        "model": lambda: (before, dc.GaussianCopula(0.32)),
    }[cause]()
    result = dc.explain(BOOK, (before, MODEL), (market, model))
    change = values(BOOK, market, model) - values(BOOK, before)
    assert_adds_up(result)
    assert_close(getattr(result.revaluation, cause), change, 1e-8)
    assert_within(result.total - result.revaluation.coupons, change, atol=1e-12)
    assert abs(result.greeks.unexplained).max() < 5e-4 * abs(change).max()
    if cause == "spreads":
        risk, moves = dc.greeks(TRANCHE, before, MODEL), 1e3 * np.nan_to_num(QUOTES.spreads)
        assert_close(result.greeks.by_name[0], (risk.cs01 * moves).sum(1), 1e-9)
        parallel = dc.explain(TRANCHE, (before, MODEL), (before.shocked(bp=2), MODEL)).greeks
        assert_close(parallel.spread_gamma, risk.index_gamma * 2**2 / 2, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("recovery", [0.4, 0.1])
def test_a_default_is_explained_by_jump_to_default(recovery):
    """The second market has no curve for the name, and has the others in another order."""
    rows = np.array([2, 0, 1])
    quotes = dc.CdsQuotes(["N2", "N0", "N1"], QUOTES.tenors, QUOTES.spreads[rows], 0.4, date=DATE)
    after = dc.bootstrap(quotes, FLAT).with_defaults({"N3": recovery})
    result = dc.explain(BOOK, (MARKET, MODEL), (after, MODEL))
    assert_adds_up(result)
    lost = 1 - recovery
    assert_within(result.cash, [-100 * lost, 50 * lost / 4, lost], rtol=1e-12)
    for split in (result.revaluation, result.greeks):
        assert_within(split.defaults, result.total, rtol=1e-10)
    if recovery == 0.4:
        jumps = [dc.greeks(trade, MARKET, MODEL).jump_to_default[3] for trade in BOOK.trades]
        assert_within(result.total, jumps, rtol=1e-6)


@pytest.mark.long
def test_a_roll_a_maturity_and_a_start_between_the_days():
    """The tenors of the trades stay on their first dates, while those of the quotes roll."""
    after = dc.bootstrap(stand_in_quotes(4, date="2026-04-01"), FLAT).shocked(bp=3)
    forward = dc.Tranche(POOL, 0, 0.25, END, start="2026-03-02", coupon=0.05)
    trades = {"forward": forward, "short": dc.Cds("N0", "2025-12-20", coupon=0.01)}
    book = dc.Book(trades | {"tenor": dc.Cds("N0", "1Y", coupon=0.01)})
    result = dc.explain(book, (MARKET, MODEL), (after, MODEL))
    assert_adds_up(result)
    assert_within(result.cash, -np.array([0.05 * 30, 0.01 * 31, 0.01 * 133]) / 360, rtol=1e-13)
    dated = dc.Book({"forward": forward, "tenor": dc.Cds("N0", END, coupon=0.01)})
    assert_within(result.after, np.insert(values(dated, after), 1, 0), rtol=1e-12)


@pytest.mark.long
def test_options_are_explained_by_their_volatility_too():
    option = dc.IndexOption(POOL, "3M", END, strike_price=[0.99, 1], coupon=0.01, volatility=0.02)
    after = MARKET.moved_to("2025-11-20").shocked(bp=4)
    result = dc.explain(option, MARKET, (after, [0.021, 0.019]))
    assert_adds_up(result)
    moved = dc.price(option, after, [0.021, 0.019]).pv
    assert_within(result.total, moved - dc.price(option, MARKET).pv, rtol=1e-11)
    assert_within(result.revaluation.volatility, moved - dc.price(option, after).pv, rtol=1e-10)
    assert (abs(result.greeks.unexplained) < 0.02 * abs(result.revaluation.volatility)).all()
    with pytest.raises(dc.InputError, match="the option expired on 2026-02-18"):
        dc.explain(option, MARKET, MARKET.moved_to("2026-03-02"))


@pytest.mark.long
def test_a_mapped_surface_moves_with_its_index_and_a_new_kind_of_model_is_unexplained():
    def day(market, correlation):
        surface = dc.BaseCorrelation([0.1, 0.3], END, [correlation] * 2)
        return market, dc.MappedBaseCorrelation(
            dc.ReferenceIndex(surface, POOL, market), "at-the-money"
        )

    later = MARKET.moved_to("2025-11-20")
    result = dc.explain(TRANCHE, day(MARKET, 0.3), day(later, 0.31), by_name=False)
    assert_close(result.greeks.model, result.revaluation.model, 0.03)
    result = dc.explain(TRANCHE, (MARKET, MODEL), day(MARKET, 0.4), by_name=False)
    assert_close(result.greeks.unexplained, result.revaluation.model, 1e-9)


@pytest.mark.long
def test_a_mapping_is_compared_whatever_its_index_s_order_of_names_and_knots_of_rates():
    def day(market, pool, correlation):
        surface = dc.BaseCorrelation([0.1, 0.3], END, [correlation] * 2)
        mapped = dc.MappedBaseCorrelation(dc.ReferenceIndex(surface, pool, market), "at-the-money")
        return MARKET.moved_to(market.date), {"tranche": mapped}

    date, spreads = "2025-11-20", 1.02 * QUOTES.spreads[::-1]
    quotes = dc.CdsQuotes(names(4)[::-1], QUOTES.tenors, spreads, 0.4, date=date)
    rates = dc.DiscountCurve.from_par_rates(["1Y", "5Y"], [0.03, 0.04], "ois", date=date)
    after = day(dc.bootstrap(quotes, rates), dc.Pool(quotes.names), 0.31)
    book = dc.Book({"tranche": TRANCHE})
    result = dc.explain(book, day(MARKET, POOL, 0.3), after, by_name=False)
    assert abs(result.greeks.unexplained) < 0.01 * abs(result.revaluation.model)


def test_a_book_s_bad_trade_is_left_out():
    book = dc.Book({"cds": HEDGES["cds"], "tranche": TRANCHE})
    with pytest.warns(UserWarning, match="left out of the book: 'tranche'"):
        result = dc.explain(book, MARKET, MARKET.shocked(bp=1), greeks=False)
    assert (result.ids, [*result.errors]) == (("cds",), ["tranche"])


def pvs(book, market):
    return np.array([dc.price(trade, market).pv for trade in book.trades])


def test_each_trade_follows_its_own_model_and_index_basis():
    later = MARKET.moved_to("2025-11-24").shocked(bp=7)
    index, factors = HEDGES["index"], {"ig": (0.9, 1.1), "hy": (1.2, 1.0)}
    tags = {"a": {"model": "ig"}, "lost": {"model": "xo"}}
    trades = {"a": index, "hy": index, "lost": index, "bare": TRANCHE, "cds": HEDGES["cds"]}
    days = [
        (market, {key: (MODEL, with_basis(market, x[k]).basis) for key, x in factors.items()})
        for k, market in enumerate((MARKET, later))
    ]
    with pytest.warns(UserWarning, match="left out of the book: 'lost', 'bare'"):
        result = dc.explain(dc.Book(trades, tags=tags), *days, greeks=False)
    assert result.ids == ("a", "hy", "cds")
    assert "on 2025-11-19, it has no model: its tag 'model' is 'xo'" in result.errors["lost"]
    assert_adds_up(result)
    for k, (old, new) in enumerate([*factors.values(), (1, 1)]):
        alone = dc.Book({"x": trades[result.ids[k]]})
        change = values(alone, with_basis(later, new)) - values(alone, with_basis(MARKET, old))
        assert_within(result.total[k] - result.cash[k], change[0], atol=1e-13)
    assert np.sign(result.revaluation.index_basis).tolist() == [1, -1, 0]


def test_trades_that_are_new_gone_or_amended_and_a_new_name():
    later = dc.bootstrap(stand_in_quotes(5, date="2025-11-24"), FLAT).shocked(bp=7)

    def cds(name="N3", end=END, notional=10, upfront=0.01):
        return dc.Cds(name, end, coupon=0.05, upfront=upfront, notional=notional)

    old = {"same": cds(end="1Y"), "gone": cds("N1"), "more": cds(), "unread": cds()}
    new = {"fresh": cds("N4", upfront=-0.02), "more": cds(notional=15), "same": cds()}
    books = dc.Book(old), dc.Book(new, errors={"unread": "a typo"})
    with pytest.warns(UserWarning, match="left out of the book: 'unread'"):
        result = dc.explain(books, MARKET, later, greeks=False)
    assert result.ids == ("same", "gone", "more", "fresh")
    assert (result.new, result.gone, result.amended) == (("fresh",), ("gone",), ("more",))
    assert_adds_up(result)
    assert_within(result.total, result.after - result.before + result.cash, atol=1e-15)
    was, now = (pvs(books[0], market)[:3] for market in (MARKET, later))
    fresh, more, _ = pvs(books[1], later)
    trading = np.array([0, 0, more - now[2], fresh])
    assert_within(result.revaluation.trading, trading, atol=1e-14)
    assert_within(result.total, np.r_[now - was - 0.5 * 5 / 360, 0] + trading, atol=1e-13)
    assert_within(result.after, np.insert(values(books[1], later)[::-1], 1, 0), atol=1e-14)
    assert_within([result.before[3], result.cash[3]], [0, 0.2], atol=1e-14)
    assert [row["status"] for row in dc.tabulate(result).rows] == [None, "gone", "amended", "new"]
    with pytest.raises(dc.InputError, match="a pair of Books"):
        dc.explain((books[0], cds()), MARKET, later)


def renamed(*names):
    return dataclasses.replace(MARKET, names=names)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (
            MARKET,
            renamed("N0", "N1", "N2", "Z"),
            "'N3' left .* without defaulting$",
        ),
        (MARKET.with_defaults({"N1": 0.1}), MARKET, "'N1' had defaulted in the first market"),
        (MARKET, dataclasses.replace(MARKET, conventions="mid-period"), "second has mid-period"),
        (MARKET, (MODEL, MARKET), r"after must be a Fit, or a tuple \(market, model\)"),
        ((MARKET, MODEL, MODEL), MARKET, "holds a GaussianCopula out of place"),
    ],
)
def test_markets_that_cannot_follow_each_other(before, after, message):
    with pytest.raises(dc.InputError, match=message):
        dc.explain(SWAPS, before, after)


def test_markets_out_of_order_and_a_trace():
    with pytest.raises(dc.InputError, match="out of order: the first is of 2025-11-20"):
        dc.explain(SWAPS, MARKET.moved_to("2025-11-20"), MARKET)
    with pytest.raises(dc.InputError, match="not under jit"):
        jax.jit(lambda market: dc.explain(SWAPS, market, market).total)(MARKET)


BOOK_FILE = """
[[trades]]
id = "forward"
pool = "P"
attach_pct = 0
detach_pct = 25
start = 2026-03-20
maturity = 2026-12-20
[[trades]]
id = "payer"
index = "P"
side = "payer"
expiry = 2026-02-18
maturity = 2026-12-20
coupon_bp = 100
strike_price_pct = 99
volatility_pct = 2
[pools.P]
members = ["N0", "N1", "N2", "N3"]
"""


@pytest.mark.long
def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = {DATE: QUOTES.spreads * 1e4, "2025-11-20": QUOTES.spreads * 1.02e4}
    rows = [
        f"{day},N{k},0.4,{','.join(map(str, x[k].tolist()))}"
        for day, x in days.items()
        for k in range(4)
    ]
    (tmp_path / "pool.csv").write_text(
        "\n".join(["date,name,recovery,1Y,3Y,5Y", *rows]).replace("nan", "")
    )
    (tmp_path / "book.toml").write_text(BOOK_FILE)
    command = f"explain pool.csv book.toml --date {DATE} --rate 3% --correlation 0.3".split()
    changes = [
        "--date-after",
        "2025-11-20",
        "--correlation-after",
        "0.31",
        "--volatility-after",
        "payer=2.1%",
    ]
    record = run_json(*command, *changes, "--report", "page.html", "--csv", "out.csv")
    forward = dc.Tranche(POOL, 0, 0.25, END, start="2026-03-20")
    payer = dc.IndexOption(POOL, "3M", END, strike_price=0.99, coupon=0.01)
    after = MARKET.moved_to("2025-11-20").shocked(proportion=0.02)
    expected = [
        dc.price(forward, after, dc.GaussianCopula(0.31)).pv - dc.price(forward, MARKET, MODEL).pv,
        dc.price(payer, after, 0.021).pv - dc.price(payer, MARKET, 0.02).pv,
    ]
    assert_within([row["total"] for row in record["results"]], expected, rtol=1e-8)
    assert_close(sum(record["total"]["revaluation"].values()), sum(expected), 1e-8)
    assert len(record["names"]) == 4
    assert (tmp_path / "page.html").read_text().count("<img alt=") == 2
    assert "greeks_spread_gamma" in (tmp_path / "out.csv").read_text()
    assert "by cause" in run(*command, *changes, "--no-greeks", "--no-by-name").stdout
    new = '[[trades]]\nid = "cds"\nname = "N3"\nmaturity = 2026-12-20\ncoupon_bp = 500\n'
    later = BOOK_FILE[BOOK_FILE.rindex("[[trades]]") :].replace("ty_pct = 2", "ty_pct = 2.1")
    (tmp_path / "after.toml").write_text(new + later)
    record = run_json(*command, *changes[:4], "--trades-after", "after.toml")
    assert [record[key] for key in ("new", "gone", "amended")] == [["cds"], ["forward"], []]
    expected.append(dc.price(HEDGES["cds"], after).pv)
    assert_within([row["total"] for row in record["results"]], expected, rtol=1e-8)
    assert_close(record["total"]["greeks"]["trading"], expected[2], 1e-8)
    assert "before --date" in run(*command, "--date-after", "2025-11-18", status=2).stderr


@pytest.fixture
def history(reference_data, optimised, request):
    days = reference_data / "cdx-ig45-nine-days"
    files = (
        reference_data / "as-saved" / "ig45-nine-days.csv",
        days / "quotes.csv",
        days / "ois.csv",
    )
    units = {"rate": "%", "upfront": "%"}
    options = dc.ReadOptions(
        units=units, columns={"recovery": None}, recovery=0.4, quote_coupon=0.01
    )
    terms = {"currency": "USD", "carry_forward": getattr(request, "param", False)}
    with pytest.warns(UserWarning, match="not used|is safer|12-02 has no fit|in the fit of"):
        return dc.calibrate_history(dc.BaseCorrelation(), *files, options=options, **terms)


@pytest.mark.long
@pytest.mark.parametrize("history", [True], indirect=True)
def test_the_days_of_ig45_with_stale_or_missing_quotes_are_flagged(history):
    rows = {row["date"][5:]: row for row in dc.tabulate(history).rows}
    assert [k for k in rows if rows[k]["outcome"] == "suspect"] == ["11-24", "11-25", "12-01"]
    assert rows["11-24"]["worst_error_bp"] == pytest.approx(15.6, abs=0.06)
    assert rows["11-24"]["note"] == "5Y 15-100% is off by +15.65 bp on 11.62 bp"
    assert "no quote for 7-10% and 10-15% at 1Y, 2Y, 3Y, 5Y, 7Y and 10Y" in rows["11-25"]["note"]
    assert (history.errors, rows["12-02"]["fills"]) == ({}, 25)
    assert {(x.date.day, x.source.day, x.returns) for x in history.fills} == {(2, 1, True)}
    quotes = [x for x in history.jumps if x.kind != "name"]
    assert {(x.date.day, x.name[:2], x.returns) for x in quotes} == {
        (20, "7Y", True),
        (24, "5Y", True),
    }
    deere = next(x for x in history.jumps if x.name == "Deere & Co 5Y")
    assert_within(np.array([deere.before, deere.value]) * 1e4, [35.36, 72.44], atol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:base correlation holds an arbitrage")
def test_nine_days_of_ig45(history):
    ((day, error),), fits = history.errors.items(), list(history.fits.values())
    assert (str(day), len(fits)) == ("2024-12-02", 8)
    assert "lacks 25 of the names" in error
    assert all(fit.converged for fit in fits)
    pool, strikes = fits[0].quotes.pool, [0, 0.03, 0.07, 0.1, 0.15, 1]
    tranches = dc.Tranche(pool, strikes[:-1], strikes[1:], "5Y", coupon=0.01)
    risks = [dc.greeks(x, fits[0].market, fits[0]) for x in tranches.split()]
    deltas = np.array([risk.index_delta for risk in risks])
    for before, after in itertools.pairwise(fits):
        book = dc.Book({"t": tranches, "h": dc.CdsIndex(pool, "5Y", coupon=0.01, notional=-deltas)})
        result = dc.explain(book, before, after, by_name=False)
        assert_within(sum(result.revaluation.parts.values()), result.total, atol=1e-9)
        now, then = (values(book, x.market, x.model) for x in (before, after))
        assert_within(result.total - result.cash, then - now, atol=1e-9)
        assert abs(result.greeks.unexplained).sum() < 0.02 * abs(result.total).sum()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:base correlation holds an arbitrage")
def test_a_bespoke_s_hedge_removes_nine_tenths_of_its_daily_change_on_ig45(history):
    fits = [fit for fit in history.fits.values() if not fit.caveats]
    first = fits[0].market
    widest = np.array(first.names)[np.argsort(first.survival(5.0))[:115]]
    bespoke = dc.Tranche(dc.Pool(widest.tolist()), 0.04, 0.08, "2029-12-20", coupon=0.01)

    def models(fit):
        return {"index": fit, "bespoke": (fit.market.basis, dc.MappedBaseCorrelation(fit))}

    own, hedged = [], []
    for before, after in itertools.pairwise(fits):
        hedge = dc.hedge(dc.Book({"bespoke": bespoke}), before.market, models(before)).book
        trades = {"bespoke": bespoke} | dict(zip(hedge.ids, hedge.trades, strict=True))
        days = ((fit.market, models(fit)) for fit in (before, after))
        changes = dc.explain(dc.Book(trades, tags=hedge.tags), *days, greeks=False, by_name=False)
        own.append(changes.total[0])
        hedged.append(changes.total.sum())
    assert len(own) == 4
    assert np.linalg.norm(hedged) < 0.1 * np.linalg.norm(own)
