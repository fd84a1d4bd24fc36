"""A book on two series that share names, against its trades alone and against fitting again."""

import itertools

import jax
import numpy as np
import openpyxl
import pytest
from support import DATE, FLAT, assert_close, assert_within, bumped, central, names, unit

import diffcdo as dc

pytestmark = pytest.mark.long
NAMES, END = names(16), "2030-12-20"
SPREADS = np.outer(np.geomspace(0.006, 0.03, 16), [0.8, 1])
OLD, NEW, BESPOKE = (dc.Pool(NAMES[k : k + 12]) for k in (0, 2, 4))
TRADES = {
    "old": dc.Tranche(OLD, 0.04, 0.12, END, coupon=0.01, notional=-3),
    "new": dc.Tranche(NEW, 0, 0.1, END, coupon=0.05, notional=2),
    "bespoke": dc.Tranche(BESPOKE, 0.07, 0.16, END, coupon=0.01, notional=-1),
    "index": dc.CdsIndex(OLD, END, coupon=0.01, notional=5),
    "=name": dc.Cds("N3", END, coupon=0.01),
}
TAGS = {k: {"model": k, "desk": "tranches"} for k in ("old", "new", "bespoke")}
BOOK = dc.Book(TRADES, tags=TAGS | {"index": {"desk": "007"}})
MEASURES = (
    *("cs01", "hedge_notional", "index_delta", "traded_index_delta", "proportional_index_delta"),
    *("hedge_ratio", "expected_loss_delta", "index_gamma", "vega", "recovery", "ir01", "theta"),
    "jump_to_default",
)


def market_of(spreads=SPREADS):
    return dc.bootstrap(dc.CdsQuotes(NAMES, ["3Y", "5Y"], spreads, 0.4, date=DATE), FLAT)


def quotes_of(pool, upfront, spread, index):
    terms = {"upfront": [upfront, 0, 0], "running": [0.05, spread, index]}
    return dc.TrancheQuotes(pool, [0, 0.1, 0], [0.1, 0.25, 1], END, **terms)


QUOTES = {"old": quotes_of(OLD, 0.12, 0.012, 0.0112), "new": quotes_of(NEW, 0.19, 0.018, 0.0146)}


def models_of(market, **quotes):
    fits = {k: dc.calibrate(dc.BaseCorrelation(), x, market) for k, x in (QUOTES | quotes).items()}
    assert all(fit.converged for fit in fits.values())
    return fits | {"bespoke": (fits["new"].market.basis, dc.MappedBaseCorrelation(fits["new"]))}


def alone(id_, market, models):
    """The arguments that price one trade with no book."""
    if id_ == "bespoke":
        return TRADES[id_], models["new"].market, models["bespoke"][1]
    fit = models.get({"index": "old"}.get(id_, id_))
    return (TRADES[id_], fit.market, fit) if fit else (TRADES[id_], market, None)


def value(trade, market, model):
    return dc.price(trade, market, getattr(model, "model", model)).pv


@pytest.fixture(scope="module")
def desk():
    models = models_of(market := market_of())
    return market, models, dc.greeks(BOOK, market, models)


def test_each_measure_of_a_book_is_that_of_its_trades_alone(desk):
    market, models, risk = desk
    singles = [dc.greeks(*alone(id_, market, models)) for id_ in TRADES]
    for measure in MEASURES:
        expected = np.array([getattr(each, measure) for each in singles])
        rtol = 1e-4 if measure == "index_gamma" else 1e-9
        assert_within(
            getattr(risk, measure), expected, atol=rtol * abs(expected).max(), what=measure
        )
    assert_close(risk.values.pv, [value(*alone(id_, market, models)) for id_ in TRADES], 1e-12)
    assert_close(risk.correlation["old"][0], singles[0].correlation, 1e-9)
    assert_close(risk.correlation["new"][1:3], [x.correlation for x in singles[1:3]], 1e-9)
    assert not risk.correlation["old"][1:].any()
    by_desk = risk.net("cs01", by="desk")
    assert list(by_desk) == ["tranches", "007", ""]
    assert_close(by_desk["tranches"], sum(x.cs01 for x in singles[:3]), 1e-9)


def test_quote01_is_the_change_from_fitting_again(desk):
    market, _, risk = desk

    def values(index, row, h):
        field = "running" if row else "upfront"
        models = models_of(market, **{index: bumped(QUOTES[index], field, h * unit(3, row))})
        return [value(*alone(id_, market, models)) for id_ in TRADES]

    places = list(itertools.product(QUOTES, range(3)))
    expected = np.transpose([central(lambda h, x=x: values(*x, h), 1e-6) for x in places]) / 1e4
    assert risk.quotes[3:] == tuple(f"new {END} {x}%" for x in ("0-10", "10-25", "0-100"))
    assert_within(risk.quote01, expected, rtol=1e-5, atol=1e-11)
    assert abs(expected[2, 3:]).min() > 1e-5  # the bespoke has risk to each of its index's quotes


def test_the_hedge_leaves_no_change_when_the_quotes_move(desk):
    market, models, _ = desk
    found = dc.hedge(BOOK, market, models)
    assert found.message == "the hedge offsets all of quote01"

    def values(h):
        moved = {k: bumped(x, "running", h * np.array([0, -2, 1])) for k, x in QUOTES.items()}
        moved = {k: bumped(x, "upfront", h * np.array([9, 0, 0])) for k, x in moved.items()}
        models = models_of(market, **moved)
        return [dc.greeks(x, market, models).values.pv.sum() for x in (BOOK, found.book)]

    own, hedge = central(values, 1e-6)
    assert abs(own + hedge) < 1e-5 * abs(own)
    assert_within(values(0)[1], 0, atol=1e-8)  # it is traded at the quotes


def test_single_names_offset_the_cs01_of_a_tranche(desk):
    market, models, risk = desk
    found = dc.hedge(TRADES["old"], market, models["old"], instruments="names")
    assert found.instruments == tuple(f"{name} 5Y" for name in OLD.names)
    by_name = dc.greeks(found.book, market).net("cs01").sum(1)
    assert_close(by_name, -risk.cs01[0].sum(1), 1e-9)


def test_too_few_instruments_give_the_nearest_hedge(desk):
    market, models, risk = desk
    with pytest.warns(UserWarning, match="cannot offset all of quote01.*most in quote01 new"):
        found = dc.hedge(BOOK, market, models, instruments=list(risk.quotes[:3]))
    net = np.asarray(risk.net("quote01"))
    assert_within(found.residual, net * (np.arange(6) >= 3), atol=1e-12)
    with pytest.raises(dc.InputError, match="the instrument '5Y 3-7%' is not one of the quotes"):
        dc.hedge(BOOK, market, models, instruments="5Y 3-7%")


def test_a_trade_with_no_model_is_left_out(desk):
    market, models, risk = desk
    with pytest.warns(UserWarning, match="its tag 'model' is 'bespoke', and the models are"):
        found = dc.greeks(BOOK, market, {k: models[k] for k in QUOTES})
    assert (list(found.errors), len(found.ids)) == (["bespoke"], 4)
    assert_close(found.cs01, np.delete(risk.cs01, 2, 0), 1e-12)
    with pytest.raises(dc.InputError, match="has the tag 'book': its tags are 'model', 'desk'"):
        found.net("cs01", by="book")


def test_a_workbook_has_a_sheet_for_each_table_and_keeps_text(desk, tmp_path):
    risk, path = desk[2], tmp_path / "book.xlsx"
    dc.tabulate(risk, measures="all").to_xlsx(path)
    sheets = openpyxl.load_workbook(path)
    assert sheets.sheetnames[:4] == ["Trades", "Total", "Quotes", "Correlation of old"]
    trades = {column[0].value: column[1:] for column in sheets["Trades"].columns}
    assert [(x.value, x.data_type) for x in trades["id"]] == [(id_, "s") for id_ in TRADES]
    assert trades["tags_desk"][3].value == "007"
    assert_close([x.value for x in trades["theta"]], risk.theta, 1e-12)
    names = {column[0]: column[1:] for column in zip(*sheets["Names"].values, strict=True)}
    order = list(map(names["name"].index, NAMES))
    assert_close(np.take(names["jump_to_default"], order), risk.net("jump_to_default"), 1e-12)
    groups = dc.tabulate(risk, by="desk").rows
    assert_close(groups[0]["pv"], risk.values.pv[:3].sum(), 1e-12)


@pytest.mark.parametrize(
    ("strike", "keep_width"), [("attach", False), ("detach", False), ("attach", True)]
)
def test_solve_recovers_the_strike_that_gave_a_price(desk, strike, keep_width):
    market, fit = desk[1]["old"].market, desk[1]["old"]
    wanted = bumped(TRADES["old"], strike, 0.013)
    wanted = bumped(wanted, "detach", 0.013) if keep_width else wanted
    for field in ("par_spread", "upfront"):
        target = {field: getattr(dc.price(wanted, market, fit.model), field)}
        found = dc.solve(TRADES["old"], market, fit, strike, keep_width=keep_width, **target)
        assert_within(found, getattr(wanted, strike), atol=1e-9)


def test_solve_says_which_target_is_out_of_reach_and_has_a_derivative(desk):
    market, model = desk[0], dc.GaussianCopula(0.3)
    row = dc.Tranche(OLD, [0, 0.04], 0.12, END)
    with pytest.warns(UserWarning, match="no attach gives .* 4-12% the par_spread 0.9: it runs"):
        found = dc.solve(row, market, model, "attach", par_spread=[0.05, 0.9])
    assert np.isnan(found).tolist() == [False, True]
    with pytest.raises(dc.InputError, match="no detach gives"):
        dc.solve(row, market, model, "detach", par_spread=1e-4)

    def attach(spread):
        return dc.solve(row, market, model, "attach", par_spread=spread)

    assert_close(jax.jvp(attach, (0.05,), (1.0,))[1], central(lambda h: attach(0.05 + h), 1e-6))
