"""How a fit searches: step by step on the host, or within jit and vmap; from cold, or warm."""

import dataclasses
import runpy
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from support import Compilations, assert_close, assert_within, bumped, central, flat_market, names

import diffcdo as dc

SMALL, LARGE = flat_market(np.linspace(0.02, 0.1, 4)), flat_market(np.linspace(0.01, 0.05, 40))
STRIKES = ([0, 0.05, 0.15], [0.05, 0.15, 0.4])


def quotes_from(model, market):
    pool = dc.Pool(market.names)
    spreads = dc.price(dc.Tranche(pool, *STRIKES, "2Y"), market, model).par_spread
    return dc.TrancheQuotes(pool, *STRIKES, "2Y", running=spreads)


QUOTES = quotes_from(dc.GaussianCopula(0.5), SMALL)


def test_progress_sees_every_step_and_an_interrupt_stops_the_search():
    seen = []
    fit = dc.calibrate(dc.GaussianCopula(), QUOTES, SMALL, progress=seen.append)
    assert [len(each.history) for each in seen] == list(range(2, len(fit.history) + 1))
    assert (seen[0].converged, seen[-1].converged) == (False, True)

    def interrupt(fit):
        raise KeyboardInterrupt(len(fit.history))

    with Compilations() as compilations, pytest.raises(KeyboardInterrupt, match="2"):
        dc.calibrate(dc.GaussianCopula(), QUOTES, SMALL, max_steps=999, progress=interrupt)
    assert compilations.count == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "market"),
    [
        (dc.BaseCorrelation(), SMALL),
        (dc.GaussianCopula(), SMALL),
        (dc.ConditionalSurvival([dc.PolyaProcess(0.3, 0.02, nodes=3)]), LARGE),
        (dc.DefaultIndicatorCopula("2Y", np.exp(np.linspace(-3, 4, 8))), SMALL),
    ],
    ids=["bootstrap", "l-bfgs", "survival", "stages"],
)
def test_jit_and_vmap_give_the_fits_that_the_host_does(model, market):
    quotes = quotes_from(dc.GaussianCopula(0.5), market)
    options = {"smoothness": 20} if isinstance(model, dc.DefaultIndicatorCopula) else {}
    options |= {"optimizer": optax.lbfgs()} if isinstance(model, dc.GaussianCopula) else {}

    def residuals(step):
        fit = dc.calibrate(model, bumped(quotes, "running", step), market, **options)
        return fit.residuals

    steps = np.array([0, 2e-4])
    assert_within(jax.jit(jax.vmap(residuals))(steps), list(map(residuals, steps)), atol=1e-6)


@pytest.mark.long
def test_a_search_on_rough_jacobians_ends_at_the_true_minimum_and_restarts_in_a_few_steps():
    quotes = quotes_from(dc.GaussianCopula(0.5), LARGE)
    fit = dc.calibrate(dc.ClaytonCopula(), quotes, LARGE)

    def loss(step):
        values = dc.price(quotes.tranches, LARGE, bumped(fit.model, "theta", step))
        return ((1e4 * (values.par_spread - quotes.running)) ** 2).mean()

    assert fit.history[-1] == pytest.approx(loss(0.0))
    curvature = (loss(1e-3) - 2 * loss(0.0) + loss(-1e-3)) / 1e-6
    assert abs(central(loss, 1e-4) / curvature) < 1e-6
    # Whether the last gain of about 1e-11 counts as a stall is a matter of rounding.
    moved = (bumped(quotes, "running", x) for x in np.linspace(0.8e-5, 1.2e-5, 5))
    steps = [len(dc.calibrate(fit, each, LARGE).history) for each in moved]
    assert np.median(steps) <= 6
    assert max(steps) <= 7


@pytest.mark.long
def test_risk_by_quote_through_a_dic_matches_fitting_again():
    """It has so many variables that the curvature comes from the gradient of a sum."""
    start = dc.DefaultIndicatorCopula("2Y", np.exp(np.linspace(-3, 3, 36)))
    fit = dc.calibrate(start, QUOTES, SMALL, smoothness=20, tolerance=0.01)
    trade, direction = dc.Tranche(QUOTES.pool, 0.1, 0.2, "2Y"), np.array([1, -0.5, 0.3])

    def value(step):
        again = dc.calibrate(
            fit, bumped(QUOTES, "running", step * direction), SMALL, tolerance=0.01
        )
        return dc.price(trade, SMALL, again.model).pv

    assert_close(
        dc.greeks(trade, SMALL, fit).quote01 @ direction, 1e-4 * central(value, 1e-4), 1e-3
    )


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("kind", "seeds"), [(dc.DefaultIndicatorCopula, (0, 22)), (dc.ConditionalSurvival, (22,))]
)
def test_a_model_fits_its_own_quotes_from_its_default_starts(kind, seeds):
    study = runpy.run_path(str(Path(__file__).parents[2] / "calibration" / "own_quotes.py"))
    assert all(study["worst_error_bp"](kind, seed) <= 1 for seed in seeds)


def test_a_surface_starts_from_the_last_one():
    cold = dc.calibrate(dc.BaseCorrelation(), QUOTES, SMALL)
    start = dc.BaseCorrelation([0.1, 0.2], ["1Y", "5Y"], [[0.9, 0.1], [0.2, 0.3]])
    for model in (start, cold):
        assert_close(dc.calibrate(model, QUOTES, SMALL).model.correlations, [[0.5] * 3], 1e-8)


RISING = dc.Market.from_hazards(
    names(4),
    np.outer([1, 2, 3, 5], [0.004, 0.016]),
    0.4,
    dc.DiscountCurve.flat(0.03),
    date="2025-11-19",
    tenors=["1Y", "2Y"],
    conventions="period-end",
)
JUMPS = [dc.PolyaProcess(1.5, 0.02, nodes=4)]


def test_the_default_start_takes_a_clock_from_the_index():
    pool = dc.Pool(names(4))
    clock = dc.ConditionalSurvival().for_index(pool, RISING, "2Y").clock
    assert_within(clock, [[1, 0.4], [2, 2]], atol=1e-3)
    flat = dc.ConditionalSurvival().for_index(pool, SMALL, "2Y").clock
    assert_within(flat[:, 1], flat[:, 0], rtol=1e-12)
    assert dc.ConditionalSurvival(JUMPS).for_index(pool, RISING, "2Y").clock is None


@pytest.mark.long
@pytest.mark.parametrize("recovery", [None, dc.MarkdownRecovery()], ids=["fixed", "markdown"])
def test_on_its_clock_a_rising_curve_loses_as_a_flat_one_does_and_as_simulated(recovery):
    trades = dc.Tranche(dc.Pool(names(4)), *STRIKES, "2Y")
    flat = flat_market(np.array([1, 2, 3, 5]) * 0.01, conventions="period-end")
    paper = dc.ConditionalSurvival(JUMPS, recovery=recovery)
    clocked = dataclasses.replace(paper, clock=[[1, 0.4], [2, 2]])
    expected, found = dc.price(trades, flat, paper), dc.price(trades, RISING, clocked)
    assert_within(found.expected_loss, expected.expected_loss, rtol=0.01)
    assert dc.price(trades, RISING, paper).expected_loss[2] < 0.7 * expected.expected_loss[2]
    simulated = dc.price(trades, RISING, clocked, engine=dc.MonteCarlo(jax.random.key(0)))
    assert (np.abs(simulated.pv - found.pv) < 3.5 * simulated.standard_error.pv).all()


def test_a_clock_is_checked():
    for clock, message in (([1, 2], "rows of years"), ([[1, 2], [2, 1]], r"rise.*\[1, 1\]")):
        with pytest.raises(dc.InputError, match=message):
            dc.ConditionalSurvival(JUMPS, clock=clock)


@pytest.mark.long
def test_a_saved_model_keeps_its_clock(tmp_path):
    model = dc.ConditionalSurvival(JUMPS, clock=[[1, 0.4], [2, 2]])
    fit = dc.calibrate(model, quotes_from(model, RISING), RISING)
    dc.save_model(fit, tmp_path / "cs.json")
    assert '"version": 4' in (tmp_path / "cs.json").read_text()
    assert_within(dc.load_model(tmp_path / "cs.json").model.clock, model.clock)
