"""Base correlation between and beyond its points, and the check for arbitrage."""

import jax
import numpy as np
import pytest
from support import DATA, assert_close, assert_within, bumped, central, flat_market, names
from support.cli import DAY, run_json

import diffcdo as dc
from diffcdo.numerics.interpolation import concave_spline

COUNT = 10
MARKET, POOL = (
    flat_market(np.geomspace(0.03, 0.2, COUNT)),
    dc.Pool(names(COUNT), np.linspace(1, 2, COUNT)),
)
POINTS = ([0.05, 0.12, 0.3], ["6M", "1Y"], [[0.2, 0.3, 0.5], [0.25, 0.35, 0.55]])
LINEAR, SPLINE = (
    dc.BaseCorrelation(*POINTS, interpolation=i) for i in ("correlation", "expected-loss")
)
GRID = np.linspace(0, 1, 101)


def test_the_spline_passes_through_concave_data_and_stays_concave():
    rng, x = np.random.default_rng(0), np.linspace(0, 1.2, 601)
    curve = jax.jit(jax.vmap(concave_spline, (0, None, None)))
    for trial in range(30):
        points = np.r_[0, np.sort(rng.choice(x[1:500], 4, replace=False)), 1]
        points[1], points[-2] = points[1] * (trial % 2), points[-2] if trial % 3 else 1
        slopes = np.sort(rng.uniform(0, 1, 5) ** 3)[::-1]
        values = np.r_[0, np.cumsum(slopes * np.diff(points))]
        y = np.asarray(curve(x, points, values))
        assert_within(np.interp(points, x, y), values, atol=1e-12)
        gradient = np.diff(y) / np.diff(x)
        assert np.diff(gradient, prepend=1, append=0).max() < 1e-8


def test_both_interpolations_agree_at_the_points():
    trades = dc.Tranche(POOL, [0, 0.05, 0.12, 0.3], [0.05, 0.12, 0.3, 1], "9M", coupon=0.01)
    values = [dc.price(trades, MARKET, model).pv for model in (LINEAR, SPLINE)]
    assert_within(*values, atol=1e-12)


@pytest.mark.long
def test_the_spline_is_differentiable_in_its_correlations():
    trades = dc.Tranche(POOL, [0, 0.04, 0.1, 0.4], [0.02, 0.08, 0.2, 1], "9M", coupon=0.01)
    direction = np.random.default_rng(0).normal(size=(2, 3))
    expected = central(
        lambda h: dc.price(trades, MARKET, bumped(SPLINE, "correlations", h * direction)).pv, 1e-5
    )
    assert_close(np.tensordot(dc.greeks(trades, MARKET, SPLINE).correlation, direction), expected)


def test_a_linear_surface_is_read_flat_beyond_its_points():
    skew = dc.implied_skew(POOL, MARKET, LINEAR, [0.01, 0.085, 0.9], "2Y")
    assert_within(skew, [0.25, 0.3, 0.55], rtol=1e-7)


def test_a_surface_carries_its_first_slope_down_only_if_it_is_told_to():
    model = dc.BaseCorrelation(*POINTS, extrapolation="linear")
    skew = dc.implied_skew(POOL, MARKET, model, [0.015, 0.085, 0.9], "2Y")
    assert_within(skew, [0.2, 0.3, 0.55], rtol=1e-7)
    bases = dc.Tranche(POOL, 0, [0.015, 0.085, 0.2, 0.9], "1Y")
    stated = dc.BaseCorrelation([0.015, 0.12, 0.3], POINTS[1], [[0.2, 0.35, 0.55]] * 2)
    assert_within(*(dc.price(bases, MARKET, x).pv for x in (model, stated)), atol=1e-12)


@pytest.mark.parametrize("blank", [0.0, 1.0])
def test_a_strike_of_100_percent_needs_no_correlation(blank):
    def skew(last):
        model = dc.BaseCorrelation([0.05, 0.12, 1], "1Y", jax.numpy.array([0.2, 0.3, last]))
        return dc.implied_skew(POOL, MARKET, model, [0.05, 0.12, 0.56], "1Y")

    assert_within([skew(blank), jax.jit(skew)(blank)], [[0.2, 0.3, 0.3]] * 2, rtol=1e-12)
    assert_within(skew(0.9), [0.2, 0.3, 0.6], rtol=1e-12)
    with pytest.raises(dc.InputError, match="is 1, but must be a fraction from 0 to 0.9999"):
        dc.BaseCorrelation([0.05, 0.9], "1Y", [0.2, 1])


@pytest.mark.long
@pytest.mark.parametrize(("blank", "last", "bp"), [("zero", 0.645, 380.09), ("one", 0.62, 377.399)])
def test_a_table_s_last_correlation_holds_above_its_strike(blank, last, bp):
    cases, terms = DATA / "cases", ("--maturity", "5Y", "--tranches", "15-30")
    command = ("price", cases / "two-tenor-pool.csv", *DAY, *terms)
    models = (("--model", cases / f"skew-senior-{blank}.csv"), ("--correlation", last))
    found = [run_json(*command, *model)["results"][0]["par_spread_bp"] for model in models]
    assert_within(found, bp, atol=5e-4)


def test_an_implied_correlation_gives_the_model_s_expected_loss():
    strikes = [0.03, 0.12, 0.2, 0.9]
    skew = dc.implied_skew(POOL, MARKET, SPLINE, strikes, "1Y")
    assert float(skew[1]) == pytest.approx(0.35)
    assert np.isnan(skew[3])
    bases = dc.Tranche(POOL, 0, strikes, "1Y")
    implied = dc.BaseCorrelation(strikes[:3], "1Y", skew[:3])
    losses = [dc.price(bases, MARKET, model).expected_loss for model in (SPLINE, implied)]
    assert_within(*losses, atol=1e-10)


def arbitrage(model):
    return dc.find_arbitrage(POOL, MARKET, model, "1Y", strikes=GRID, tolerance=1e-6)


def test_a_flat_surface_and_a_spline_hold_no_arbitrage():
    assert not arbitrage(bumped(LINEAR, "correlations", 0.3 - LINEAR.correlations))
    assert not arbitrage(SPLINE)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:base correlation holds an arbitrage")
def test_every_arbitrage_is_listed_as_prices_show_it():
    model = dc.BaseCorrelation(*POINTS[:2], [[0.2, 0.3, 0.1], [0.2, 0.95, 0.9]])
    found = arbitrage(model)
    days = ["2025-12-20", "2026-03-20", "2026-06-20", "2026-09-20", "2026-12-20"]
    trades = dc.Tranche(
        POOL, np.tile(GRID[:-1], 5), np.tile(GRID[1:], 5), np.repeat(days, 100).tolist()
    )
    losses = np.reshape(dc.price(trades, MARKET, model).expected_loss, (5, 100))
    faults = {"negative": -losses, "strike": np.diff(losses), "time": -np.diff(losses, axis=0)}
    for kind, sizes in faults.items():
        listed = [each.size for each in found if each.kind == kind]
        assert listed
        assert_within(listed, -np.sort(-sizes[sizes > 1e-6]), atol=1e-12)
    worst = next(each for each in found if each.kind == "negative")
    assert losses[days.index(str(worst.maturity)), round(100 * worst.attach)] == losses.min()
    assert "expected loss is below nothing" in str(worst)


def test_bad_input():
    with pytest.raises(dc.InputError, match="interpolation is 'cubic'"):
        dc.BaseCorrelation(interpolation="cubic")
    with pytest.raises(dc.InputError, match="rising order"):
        dc.find_arbitrage(POOL, MARKET, LINEAR, "1Y", strikes=[0.1, 0.05])
