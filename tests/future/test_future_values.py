"""Values along paths, against a sum over every state and against today's prices."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import DATE, assert_close, assert_within, names
from support.dynamic import FATES, MARKET, MODEL, POOL, TRANCHES, every_state

import diffcdo as dc
from diffcdo.models.conditional_survival.rules import rule_table

KEY = jax.random.key(0)


def assert_mean_is(samples, expected):
    """To 3.5 standard errors, along the first axis."""
    __tracebackhide__ = True
    samples = np.asarray(samples)
    errors = np.std(samples, 0, ddof=1) / np.sqrt(len(samples))
    assert_within((np.mean(samples, 0) - np.asarray(expected)) / errors, 0, atol=3.5)


@pytest.fixture(scope="module")
def found():
    return dc.future_values(TRANCHES, MARKET, MODEL, ["0M", "6M", "18M"], key=KEY, paths=2000)


def test_each_path_s_value_is_that_of_its_state(found):
    weights, values = every_state()
    for path in np.unique(np.asarray(found.values[:, 1, 1]), return_index=True)[1]:
        market, _ = found.on_path(int(path), 1)
        fate = np.isin(MARKET.names, market.defaults.names if market.defaults else [])
        jumps, place = int(found.factors[path, 1, 0]), (fate[None] == FATES).all(1).argmax()
        assert_within(found.values[path, 1], values[jumps, place], atol=1e-7)
        assert_within(found.losses[path, 1], 0.15 * fate.sum(), atol=1e-14)
    exposure = (weights * values.sum(2).clip(0)).sum() / found.discount_factors[1]
    assert_mean_is(np.sum(found.values[:, 1:2], 2).clip(0) / found.discount_factors[1], [exposure])


def test_today_is_today_s_price_and_nothing_is_left_at_maturity(found):
    today = dc.price(TRANCHES, MARKET, MODEL).pv
    assert_within(found.values[:, 0], np.broadcast_to(today, (2000, 2)), atol=1e-7)
    assert_within(found.paid[:, 0], 0, atol=1e-15)
    assert_within(found.values[:, 2], 0, atol=1e-15)
    assert_mean_is(found.values[:, 1:] + found.paid[:, 1:], today)


def test_exposure_is_that_of_the_net_value(found):
    net = np.sum(found.values, 2).clip(0) * np.exp(0.03 * np.array([[0, 0.5, 1.5]]))
    assert_close(found.expected_exposure, net.mean(0), 1e-12)
    assert_close(found.potential_exposure(0.9), np.sort(net, 0)[1799], 1e-12)
    assert dc.tabulate(found).rows[1]["expected_exposure"] == found.expected_exposure[1]
    lines = dc.plot.exposure(found, ax=Figure().add_subplot()).lines
    assert_within(lines[0].get_ydata(), found.potential_exposure())


def test_fewer_paths_are_the_first_of_more(found):
    fewer = dc.future_values(TRANCHES, MARKET, MODEL, ["0M", "6M", "18M"], key=KEY, paths=5)
    assert_within(fewer.values, found.values[:5])


RISING = np.outer(np.geomspace(0.02, 0.15, 8), [0.6, 1, 1.5])
FACTORS = [dc.PolyaProcess(0.5, 0.06, nodes=6), dc.IntegratedCIR(0.3, 0.1, 1.3, 1.1, nodes=6)]
CLOCK, END = [[1, 0.7], [2, 1.8], [3, 3.3]], "2028-12-20"
DATES = ["2026-02-10", "2026-12-21", "2028-05-03"]
CASES = {
    "rising curves": ({}, {}),
    "a clock": ({"clock": CLOCK}, {}),
    "past defaults": ({}, {"N2": 0.5}),
    "markdown": ({"recovery": dc.MarkdownRecovery()}, {}),
    "discrete recovery": ({"recovery": dc.DiscreteRecovery()}, {}),
}


def rising(case):
    terms, dead = CASES[case]
    discount = dc.DiscountCurve.from_zero_rates(["1Y", "2Y", "5Y"], [0.02, 0.03, 0.04], date=DATE)
    market = dc.Market.from_hazards(
        names(8), RISING, 0.4, discount, date=DATE, tenors=["1Y", "2Y", "3Y"]
    )
    return market.with_defaults(dead) if dead else market, dc.ConditionalSurvival(
        FACTORS, horizon=END, **terms
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:these strikes are too few defaults")
@pytest.mark.parametrize("case", CASES)
def test_value_and_payments_average_to_today_s_value(case, optimised):
    (market, model), pool = rising(case), dc.Pool(names(8))
    trades = {
        "tranches": dc.Tranche(pool, [0, 0.1, 0.3], [0.1, 0.3, 1], END, coupon=0.05, upfront=0.1),
        "index": dc.CdsIndex(pool, END, coupon=0.01, notional=-2),
    }
    if case == "rising curves":
        trades["forward"] = dc.Tranche(pool, 0.1, 0.3, END, start="1Y", coupon=0.05)
        trades["basket"] = dc.NthToDefault(pool, 2, END, coupon=0.05, upfront_amount=0.1)
    # The protection of each name's CDS gives its survival.
    alive = [name for name in names(8) if name not in CASES[case][1]]
    book = dc.Book(trades | {"names": dc.Cds(alive, END)})
    found = dc.future_values(book, market, model, DATES, key=jax.random.key(1))
    today = [dc.price(trade, market, model).pv for trade in book.trades]
    assert_mean_is(found.values + found.paid, today)


@pytest.mark.long
def test_the_market_and_model_on_a_path_give_its_values_and_today_s_curves_on_average(optimised):
    market, model, pool = rising("past defaults")[0], rising("a clock")[1], dc.Pool(names(8))
    tranches = dc.Tranche(pool, [0, 0.1, 0.3], [0.1, 0.3, 1], END, coupon=0.05, upfront=0.1)
    found = dc.future_values(tranches, market, model, DATES, key=KEY, paths=512)
    for date, path in enumerate(np.argsort(found.losses[:, 1])[np.array([0, 480, 400])].tolist()):
        later, restarted = found.on_path(path, date)
        value = dc.price(found.trades, later, restarted)
        clean = value.outstanding * value.upfront * found.discount_factors[date]
        assert_within(found.values[path, date], clean, atol=5e-4)
        index = dc.price(dc.CdsIndex(pool, END), later)
        assert_within(found.index_spreads[path, date], index.par_spread, rtol=2e-3)

    def survival(path, date):
        later = found.on_path(path, date)[0]
        dead = np.isin(later.names, later.defaults.names if later.defaults else [])
        return np.mean(~dead * later.survival(3 - (later.date - market.date).days / 365))

    samples = [[survival(path, date) for date in range(3)] for path in range(200)]
    assert_mean_is(samples, np.delete(np.asarray(market.survival(3.0)), 2).mean())


class Gamma(dc.MarketFactor):
    rate: jax.Array

    def log_laplace(self, u, time):
        return -self.rate * time * jax.numpy.log1p(u)


@pytest.mark.parametrize(
    ("model", "dates", "message"),
    [
        (dc.GaussianCopula(0.3), "6M", "a GaussianCopula says only how.*use ConditionalSurvival"),
        (dc.ConditionalSurvival([Gamma(np.array(0.1))]), "6M", "Gamma has no `advance` method"),
        (MODEL, "2Y", "2Y, which is after the model's horizon, 18M"),
        (MODEL, "2025-01-01", "before the valuation date"),
    ],
)
def test_what_has_no_future_is_refused(model, dates, message):
    with pytest.raises(dc.InputError, match=message):
        dc.future_values(TRANCHES, MARKET, model, dates, key=KEY)


def test_a_book_s_other_trades_are_left_out(found):
    others = {
        "reset": dc.Tranche(POOL, 0, 0.2, "18M", start="6M", reset=True),
        "option": dc.CdsOption("N1", "3M", "18M", strike_spread=0.05, volatility=0.5),
    }
    with pytest.warns(UserWarning, match="left out of the book: 'reset', 'option'"):
        some = dc.future_values(
            dc.Book({"t": TRANCHES} | others), MARKET, MODEL, ["0M", "6M", "18M"], key=KEY, paths=9
        )
    assert_within(some.values, found.values[:9])
    assert all("has no future values" in why for why in some.errors.values())


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:these strikes are too few defaults")
def test_today_under_a_stochastic_recovery_and_after_any_number_of_jumps_is_finite(optimised):
    """Today no name can have defaulted, and after many jumps the chance of no more rounds to 0."""
    market, model = rising("markdown")
    tranches = dc.Tranche(dc.Pool(names(8)), [0, 0.1, 0.3], [0.1, 0.3, 1], END, coupon=0.05)
    found = dc.future_values(tranches, market, model, [DATE, *DATES[1:]], key=KEY, paths=8)
    assert_within(found.values[0, 0], dc.price(tranches, market, model).pv, atol=1e-3)
    table = rule_table(FACTORS[0], np.array(7.0), np.array(0.0), np.linspace(0.1, 5, 20))
    assert np.isfinite(table).all()
