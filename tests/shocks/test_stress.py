"""`stress` and `value_at_risk`, against a plain repricing of each scenario."""

import datetime as dt
import itertools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import DATE, FLAT, assert_close, assert_within, names

import diffcdo as dc

NAMES, END = names(6), "2026-12-20"
SPREADS = np.outer([0.002, 0.01, 0.03, 0.02, 0.09, 0.5], [0.8, 1])
SECTORS = {"Sector": dict(zip(NAMES, ["banks", "banks", "Energy", "energy", "", "x"], strict=True))}
POOL = dc.Pool(NAMES[:5])
TRADES = {
    "equity": dc.Tranche(POOL, 0, 0.15, END, coupon=0.05, notional=-3, upfront=0.2),
    "senior": dc.Tranche(POOL, 0.15, 0.4, END, coupon=0.01, notional=2),
    "name": dc.Cds("N4", END, coupon=0.01, notional=5),
}
BOOK, MODEL = dc.Book(TRADES, tags={"name": {"desk": "flow"}}), dc.GaussianCopula(0.3)


def market_of(spreads=SPREADS, recoveries=0.4, discount=FLAT, date=DATE):
    return dc.bootstrap(dc.CdsQuotes(NAMES, ["6M", "1Y"], spreads, recoveries, date=date), discount)


@pytest.fixture(scope="module")
def market():
    return market_of().with_tags(SECTORS)


def worth(trade, market, model=MODEL):
    """The clean value, and the losses that have been paid."""
    dead = (
        dict(zip(*[market.defaults.names, market.defaults.recoveries], strict=True))
        if market.defaults
        else {}
    )
    if isinstance(trade, dc.Cds) and trade.name[0] in dead:
        return trade.notional * (1 - dead[trade.name[0]])
    value = dc.price(trade, market, model)
    return trade.notional * (value.outstanding * value.upfront + value.realised_loss)


def pnl(market, model=MODEL):
    return [worth(x, market, model) - worth(x, market_of()) for x in TRADES.values()]


def test_each_cell_of_a_grid_is_a_plain_repricing(market):
    axes = {"bp": [-10, 0], "proportion": [0, 0.5], "correlation": [0, 0.2], "defaults": [0, 1, 2]}
    done = []
    found = dc.stress(BOOK, market, MODEL, **dict(reversed(axes.items())), progress=done.append)
    assert found.axes == {key: tuple(x) for key, x in axes.items()}
    assert (found.defaulted, found.adjusted, done[-1]) == (("N4", "N2"), (), 24)
    expected = []
    for bp, proportion, rise, count in itertools.product(*axes.values()):
        shocked = market_of(SPREADS * (1 + proportion) + bp / 1e4)
        seasoned = (
            shocked.with_defaults(dict.fromkeys(["N4", "N2"][:count], 0.4)) if count else shocked
        )
        expected.append(pnl(seasoned, dc.GaussianCopula(0.3 + rise)))
    assert_within(found.pnl, np.reshape(expected, (2, 2, 2, 3, 3)), atol=1e-12)
    assert not found.pnl[1, 0, 0, 0].any()
    table = dc.tabulate(found, BOOK, by="desk")
    assert (
        table.rows[-1]["by_desk"]["flow"]
        == table.rows[-1]["trade"]["name"]
        == found.pnl[-1, -1, -1, -1, 2]
    )
    drawn = dc.plot.heat_map(found, ax=Figure().add_subplot()).images[0].get_array()
    assert_within(drawn, found.total.reshape(8, 3))


def test_named_scenarios_go_by_tags_and_move_rates_and_recoveries(market, tmp_path):
    (tmp_path / "s.toml").write_text(
        "[oil]\nbp = { all = 5, sector = { energy = 100 } }\nrates_bp = 50\n"
        "[fraud]\ndefaults = { N1 = 12.5 }\nrecovery_pct.Sector.Banks = -10\ncorrelation_pct = 5\n"
    )
    found = dc.stress(BOOK, market, MODEL, proportion=0.1, scenarios=tmp_path / "s.toml")
    wider = 1.1 * SPREADS + np.array([5, 5, 105, 105, 5, 5])[:, None] / 1e4
    oil = market_of(wider, discount=dc.DiscountCurve.flat(0.035))
    fraud = market_of(1.1 * SPREADS, [0.3, 0.3, 0.4, 0.4, 0.4, 0.4]).with_defaults({"N1": 0.125})
    assert found.axes == {"scenarios": ("oil", "fraud")}
    assert_within(found.pnl, [pnl(oil), pnl(fraud, dc.GaussianCopula(0.35))], atol=1e-12)


def test_a_shock_that_a_name_cannot_take_is_listed(market):
    shocks = [-25, {"N1": {"1Y": -70}}, {"N5": -9000}]  # the book does not hold N5
    with pytest.warns(UserWarning, match=r"(?s)'N0': its spread stops.*'N1': it takes the nearest"):
        found = dc.stress(BOOK, market, MODEL, bp=shocks, correlation=[0, -0.5])
    listed = {x.subject: len(x.scenarios) for x in found.adjusted}
    assert listed == {"N0": 2, "N1": 2, "the model": 3}
    floored = market_of(np.maximum(SPREADS - 0.0025, 1e-6))
    assert_within(found.pnl[0], [pnl(floored), pnl(floored, dc.GaussianCopula(0))], atol=1e-12)
    with pytest.warns(UserWarning, match="the best fit misses"):
        nearest = market.shocked(bp=shocks[1], best_fit=True)
    assert nearest.hazards[1, 1] == 0
    assert_within(found.pnl[1, 0], pnl(nearest), atol=1e-12)
    with pytest.warns(UserWarning, match="the spreads of 'N0' would leave"):
        assert_within(market.shocked(bp=-25, best_fit=True).hazards, floored.hazards, rtol=1e-10)


def test_a_cell_that_has_no_value_says_why(market):
    book = dc.Book(TRADES | {"unknown": dc.Cds("nobody", END)})
    with pytest.warns(UserWarning, match="left out|NaN") as caught:
        found = dc.stress(book, market, MODEL, defaults=[0, 5])
    assert (len(caught), list(found.errors), found.ids) == (2, ["unknown"], BOOK.ids)
    assert "'defaults 5', every name of the pool has defaulted" in found.failures["senior"]
    assert np.isnan(found.pnl).tolist() == [[False] * 3, [True, True, False]]
    assert '"pnl": null' in dc.tabulate(found).to_json()


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({}, "give some shocks"),
        ({"bp": range(1000), "proportion": range(101)}, "101,000 scenarios, and the limit"),
        ({"bp": []}, "bp is empty"),
        ({"bp": [np.nan]}, "bp is nan"),
        ({"correlation": [10]}, "10 points are 0.1"),
        ({"defaults": [6]}, "the book holds 5 names"),
        ({"defaults": [1.5]}, "whole number"),
        ({"defaults": [["N44"]]}, "no such name"),
        ({"bp": [{"rating": {"BB": 1}}]}, "Its tags are 'Sector'"),
        ({"bp": [{"sector": {"oil": 1}}]}, "the names have only 'Energy', 'banks'"),
        ({"bp": [{"sector": 1}]}, "must be a dict by the tag's values"),
        ({"scenarios": {"a": {"spread": 1}}}, "scenario 'a': unknown key 'spread'"),
    ],
)
def test_bad_shocks_are_refused(market, shocks, message):
    with pytest.raises(dc.InputError, match=message):
        dc.stress(BOOK, market, MODEL, **shocks)


def test_what_cannot_be_stressed_is_refused(market):
    with pytest.raises(dc.InputError, match="no trade has a model with a correlation"):
        dc.stress(BOOK, market, dc.ClaytonCopula(0.5), correlation=[0.1])
    with pytest.raises(dc.InputError, match="runs on the host"):
        jax.grad(lambda x: dc.stress(BOOK, market, dc.GaussianCopula(x), bp=1).total)(0.3)


@pytest.mark.long
def test_loadings_and_a_blank_correlation_move_as_correlations(market):
    book = dc.Book({key: TRADES[key] for key in ("equity", "senior")})

    def models(rise):
        loadings = np.sqrt(np.linspace(0, 0.5, 6) + rise) * [1, 1, -1, 1, 1, 1]
        surface = dc.BaseCorrelation([0.1, 0.2, 1], END, [0.2 + rise, 0.3 + rise, 0])
        return {"equity": dc.GaussianCopula(loadings=loadings), "senior": surface}

    found = dc.stress(book, market, models(0), correlation=0.1)
    before, after = ([worth(TRADES[k], market, x) for k, x in models(r).items()] for r in (0, 0.1))
    assert_close(found.pnl, np.subtract(after, before), 1e-10)


def history(count):
    rng = np.random.default_rng(0)
    spreads = SPREADS[None] * np.exp(rng.normal(0, 0.03, (count, 6, 2)).cumsum(0))
    rates, correlations = (
        x + rng.normal(0, y, count).cumsum() for x, y in ((0.03, 1e-3), (0.3, 0.01))
    )
    dates = [dt.date(2025, 10, 1) + dt.timedelta(k) for k in range(count)]
    return spreads, rates, correlations, dates


def days_of(spreads, rates, correlations, dates):
    terms = zip(spreads, map(dc.DiscountCurve.flat, rates), correlations, dates, strict=True)
    return [(market_of(s, 0.4, r, day), dc.GaussianCopula(c)) for s, r, c, day in terms]


def test_value_at_risk_is_that_of_each_move_made_again():
    spreads, rates, correlations, dates = terms = history(21)
    days = days_of(*terms)
    found = dc.value_at_risk(BOOK, days, level=0.875)
    moved = (
        spreads[-1:] * spreads[1:] / spreads[:-1],
        *(x[-1] + np.diff(x) for x in (rates, correlations)),
    )
    again = days_of(*moved, [dates[-1]] * 20)
    losses = np.array(
        [[worth(x, *days[-1]) - worth(x, *day) for x in TRADES.values()] for day in again]
    )
    assert_within(found.pnl, -losses, atol=1e-12)
    worst = losses[np.argsort(-losses.sum(1))]  # the tail is two and a half moves
    assert_close(found.var_contributions, worst[2], 1e-9)
    assert_close(found.shortfall_contributions, (worst[0] + worst[1] + worst[2] / 2) / 2.5, 1e-9)
    assert_close(
        found.value_at_risk, np.quantile(losses.sum(1), 0.875, method="inverted_cdf"), 1e-9
    )
    assert_close(found.expected_shortfall, found.shortfall_contributions.sum(), 1e-14)
    assert [row["id"] for row in dc.tabulate(found).rows] == list(TRADES)


def test_a_history_s_faults_are_reported():
    days = days_of(*history(4))
    market = days[0][0]
    fewer = dc.CdsQuotes(NAMES[1:], market.tenors, SPREADS[1:], 0.4, date=market.date)
    days[0] = (dc.bootstrap(fewer, FLAT), MODEL)
    days[2] = (days[2][0], dc.ClaytonCopula(0.5))
    with pytest.warns(
        UserWarning, match="not used|median|at least 100 moves, but there are 1"
    ) as caught:
        found = dc.value_at_risk(BOOK, days)
    assert (len(caught), len(found.skipped), found.adjusted[0].subject) == (3, 2, "N0")
    assert found.value_at_risk == found.expected_shortfall == -found.pnl.sum()
    for given, message in ((days[:1], "at least two days"), (days[::-1], "in order")):
        with pytest.raises(dc.InputError, match=message):
            dc.value_at_risk(BOOK, given)


@pytest.mark.long
def test_a_move_takes_a_basis_a_mapping_s_index_and_any_model_from_one_day_to_the_next():
    """If today is like the first day, the first move's P&L is the change to the second."""

    def day(date, scale, factor, skew, theta):
        basis = dc.IndexBasis(np.array([factor]), ("1Y",), tuple(NAMES))
        index = market_of(scale * SPREADS, date=date).with_basis(basis)
        surface = dc.BaseCorrelation([0.1, 0.3], "1Y", skew)
        mapped = dc.MappedBaseCorrelation(
            dc.ReferenceIndex(surface, dc.Pool(NAMES), index), "at-the-money"
        )
        return index, {"equity": mapped, "senior": dc.ClaytonCopula(theta)}

    first, second = (
        (1, 0.95, [0.2, 0.3], 0.5),
        (np.linspace(1, 1.3, 6)[:, None], 1.05, [0.25, 0.32], 0.7),
    )
    days = [day("2025-11-17", *first), day("2025-11-18", *second), day(DATE, *first)]
    found = dc.value_at_risk(BOOK, days, level=0.5)
    before, after = (
        [worth(x, market, models.get(k)) for k, x in TRADES.items()]
        for market, models in (days[2], day(DATE, *second))
    )
    assert_close(found.pnl[0], np.subtract(after, before), 1e-9)
