import json
from importlib.resources import files

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy import stats
from support import (
    DATA,
    FLAT,
    assert_close,
    assert_within,
    bumped,
    central,
    flat_market,
    names,
    stand_in_quotes,
    unit,
)
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app
from diffcdo.report.records import risk_records
from diffcdo.report.tables import risk_tables

PACKAGED, KEY = files("diffcdo") / "data", jax.random.key(0)
POOL = dc.read_pool(PACKAGED / "stand-in-pool.csv")
QUOTES = dc.read_tranche_quotes(PACKAGED / "itraxx-s8-quotes.csv", POOL)
MARKET = dc.read_market(
    PACKAGED / "stand-in-pool.csv",
    dc.DiscountCurve.flat(0.04),
    date="2008-03-14",
    conventions="mid-period",
)


def paper_model(jumps=10, diffusions=12):
    factors = [
        dc.PolyaProcess(2.64515812, 0.00583919, nodes=jumps),
        dc.IntegratedCIR(0.12792013, 0.1, 1.34700857, 1.1411, nodes=diffusions),
        dc.IntegratedCIR(0.00100369, 0.1, 7.40483282, 0.10650913, nodes=diffusions),
    ]
    return dc.ConditionalSurvival(factors, horizon="2012-12-20")


def in_bp(value):
    return 1e4 * np.r_[value.upfront[:1], value.par_spread[1:]]


@pytest.fixture(scope="module")
def prices():
    return in_bp(dc.price(QUOTES.tranches, MARKET, paper_model()))


def test_the_paper_s_table_2_on_the_stand_in_pool(prices):
    assert_within(prices, [5231, 665, 374, 250, 165, 67], rtol=0.04)


def test_default_nodes_are_converged(prices):
    assert_within(prices, in_bp(dc.price(QUOTES.tranches, MARKET, paper_model(16, 28))), rtol=0.002)


@pytest.mark.long
def test_simulation_agrees(optimised, prices):
    simulated = dc.price(
        QUOTES.tranches, MARKET, paper_model(), engine=dc.MonteCarlo(KEY, paths=60_000)
    )
    errors = in_bp(simulated.standard_error)
    assert (np.abs(in_bp(simulated) - prices) < 3 * errors).all()
    assert (errors < 0.01 * prices).all()


@pytest.mark.long
def test_the_command_line_beats_the_paper_s_chi_square_and_saves_the_fit(optimised, tmp_path):
    def run(*arguments):
        day = ["--date", "2008-03-14", "--rate", "4%", "--conventions", "mid-period", "--json"]
        result = CliRunner().invoke(app, [*map(str, arguments), *day], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    pool, saved = PACKAGED / "stand-in-pool.csv", tmp_path / "cs.json"
    options = ["--kind", "cs", "--objective", "chi-square", "--max-steps", 12, "--tolerance-bp", 35]
    fit = run("calibrate", pool, PACKAGED / "itraxx-s8-quotes.csv", *options, "--out", saved)
    trades = ["--maturity", "2012-12-20", "--tranches", "0-3,3-6,6-9,9-12,12-22,22-100"]
    rows = run("price", pool, *trades, "--coupon-bp", 500, "--model", saved)["results"]
    model = np.array([100 * rows[0]["upfront_pct"], *(row["par_spread_bp"] for row in rows[1:])])
    errors = model - [5150, 649, 401, 255, 143, 70]
    assert fit["chi_square"] < 6.7
    assert fit["chi_square"] == pytest.approx((errors**2 / model).sum())
    assert fit["rmse"] == pytest.approx(np.sqrt(np.mean((errors / [158, 24, 25, 20, 12, 3]) ** 2)))


def test_a_file_of_format_1_gives_the_prices_that_it_was_fitted_to():
    saved = dc.load_model(DATA / "cs-v1.json")
    spreads = in_bp(dc.price(QUOTES.tranches, MARKET, saved.model))[1:]
    assert_within(spreads, [670.8, 382.4, 257.4, 171.6, 67.85], rtol=0.002)


@pytest.mark.long
def test_the_risk_command_shows_the_parameters(risk):
    rows = risk_records(TRADES, SMALL, MODEL, risk, extras=[])
    beta = {"factor": "1 PolyaProcess", "parameter": "beta"}
    assert rows[2]["parameters"][1] == beta | {"derivative": float(risk.model.factors[0].beta[2])}
    assert len(list(risk_tables(rows, top=2))) == 7


# A small pool, on curves that rise, under two factors.
CDS = stand_in_quotes(5)
SMALL = dc.bootstrap(CDS, FLAT)
TRADES = dc.Tranche(
    dc.Pool(names(5)), [0, 0.1, 0.3], [0.1, 0.3, 0.55], ["2Y", "1Y", "2Y"], coupon=0.01
)
MODEL = dc.ConditionalSurvival(
    [dc.PolyaProcess(0.5, 0.02), dc.IntegratedCIR(0.5, 0.1, 0.6, 0.05)], horizon="2Y"
)


@pytest.fixture(scope="module")
def risk():
    return dc.greeks(TRADES, SMALL, MODEL)


def test_each_name_s_survival_is_reproduced():
    years = (np.datetime64("2027-12-20") - np.datetime64("2025-11-19")).astype(int) / 365
    for name, survival in enumerate(SMALL.survival(years)):
        alone = dc.Tranche(dc.Pool(names(5), unit(5, name)), 0, [0.1] * 3, TRADES.maturity)
        assert_within(dc.price(alone, SMALL, MODEL).expected_loss[0], 1 - survival, atol=1e-12)


@pytest.mark.parametrize("name", [0, 4])
def test_cs01_with_the_loadings_solved_again(risk, name):
    def value(step):
        market = dc.bootstrap(bumped(CDS, "spreads", step * unit((5, 3), name, 0)), FLAT)
        return dc.price(TRADES, market, MODEL).pv

    assert_close(risk.cs01[:, name, 0], 1e-4 * central(value, 1e-6))


@pytest.mark.parametrize("parameter", range(6))
def test_sensitivity_to_each_parameter(risk, parameter):
    leaves, tree = jax.tree.flatten(MODEL)

    def value(step):
        moved = [x * (1 + step * (i == parameter)) for i, x in enumerate(leaves)]
        return dc.price(TRADES, SMALL, tree.unflatten(moved)).pv

    assert_close(jax.tree.leaves(risk.model)[parameter] * leaves[parameter], central(value, 1e-4))


def test_there_is_no_correlation(risk):
    with pytest.raises(dc.InputError, match="`model` has the risk"):
        _ = risk.correlation


JUMPS = dc.PolyaProcess(0.8, 0.05, nodes=24)
HAZARDS, LOADINGS = np.array([0.05, 0.08, 0.1]), np.array([[0.5], [3.0], [1.0]])
HELD = dc.ConditionalSurvival([JUMPS], loadings=LOADINGS, horizon="1Y")


def given_jumps():
    """Equation 6 for each number of jumps in a year, and that number's probability."""
    jumps = np.arange(60)
    weights, decay = stats.nbinom(0.8, 1 / 1.05).pmf(jumps), np.exp(-LOADINGS * jumps)
    return np.exp(-HAZARDS)[:, None] * decay / (decay @ weights)[:, None], weights


def test_autodiff_with_the_loadings_held_is_lemma_3():
    market, trade = (
        flat_market(HAZARDS, conventions="mid-period"),
        dc.Tranche(dc.Pool(names(3)), 0.25, 1, "1Y"),
    )

    def excess(survival):
        moved = eqx.tree_at(lambda m: m.hazards, market, -jnp.log(survival)[:, None])
        return 0.75 * dc.price(trade, moved, HELD).expected_loss

    (conditional, weights), survival = given_jumps(), np.exp(-HAZARDS)
    gain = np.maximum(0.2 * np.arange(3) - 0.25, 0) - np.maximum(0.2 * np.arange(1, 4) - 0.25, 0)
    lemma = [
        gain
        @ reference.recursion(
            1 - np.delete(conditional, i, 0), weights * conditional[i] / survival[i], [1, 1]
        )
        for i in range(3)
    ]
    assert_within(jax.jit(jax.grad(excess))(survival), lemma, rtol=1e-9)


def test_held_loadings_give_the_same_price_until_they_break_equation_9():
    held = MODEL.with_loadings(SMALL)
    assert_within(dc.price(TRADES, SMALL, held).pv, dc.price(TRADES, SMALL, MODEL).pv, rtol=1e-9)
    broken = bumped(held, "loadings", 0.1 * unit((5, 2), 2, 1))
    with pytest.raises(dc.InputError, match="loadings of 'N2' break equation 9"):
        dc.price(TRADES, SMALL, broken)
    assert np.isnan(jax.jit(dc.price)(TRADES, SMALL, broken).pv).all()


@pytest.mark.long
def test_default_times_have_the_model_s_law_and_cluster(optimised):
    market = flat_market(HAZARDS, conventions="mid-period")
    times = np.asarray(
        dc.default_times(dc.Pool(names(3)), market, HELD, "1Y", key=KEY, paths=100_000, step_days=1)
    )
    conditional, weights = given_jumps()

    def agrees(events, probability):
        return abs(events.mean() - probability) < 3.5 * np.sqrt(probability / len(events))

    assert times.shape == (100_000, 3)
    assert all(agrees(times[:, i] < 0.401, -np.expm1(-0.4 * HAZARDS[i])) for i in range(3))
    assert agrees((times <= 1).all(1), (1 - conditional).prod(0) @ weights)
    together = (times[:, 1] == times[:, 2]) & np.isfinite(times[:, 1])
    assert together.mean() > 0.02  # it would be 2e-5 for independent names


class GammaProcess(dc.MarketFactor):
    rate: jax.Array

    def log_laplace(self, u, time):
        return -self.rate * time * jnp.log1p(u)


def test_a_user_s_own_factor_needs_only_its_transform():
    model = dc.ConditionalSurvival([GammaProcess(jnp.array(0.3))], loadings=[[0.1], [0.2], [0.15]])
    trade = dc.Tranche(dc.Pool(names(3)), 0.4, 0.6, "1Y")
    value = dc.price(trade, flat_market(HAZARDS, conventions="mid-period"), model)
    # All three default, by inclusion and exclusion over the sets that survive.
    sets, a = np.array(list(np.ndindex(2, 2, 2))), np.array([0.1, 0.2, 0.15])
    survive = np.exp(sets @ (0.3 * np.log1p(a) - HAZARDS) - 0.3 * np.log1p(sets @ a))
    assert float(value.expected_loss) == pytest.approx((-1) ** sets.sum(1) @ survive, rel=1e-4)


@pytest.mark.long
def test_a_fit_over_two_maturities_recovers_its_parameters():
    model = dc.ConditionalSurvival([dc.PolyaProcess(0.1, 0.08)], horizon="2Y")
    terms = (TRADES.pool, [0, 0.1, 0.3], [0.1, 0.3, 0.55], TRADES.maturity)
    quotes = dc.TrancheQuotes(*terms, running=dc.price(TRADES, SMALL, model).par_spread)
    fit = dc.calibrate(dc.ConditionalSurvival([dc.PolyaProcess(0.3, 0.02)]), quotes, SMALL)
    assert fit.converged
    assert fit.model.horizon == "2Y"
    assert_within(jax.tree.leaves(fit.model), [0.1, 0.08], rtol=1e-4)

    def refitted(step):
        again = dc.calibrate(fit.model, bumped(quotes, "running", step * unit(3, 1)), SMALL)
        return dc.price(TRADES, SMALL, again.model).pv

    assert_close(dc.greeks(TRADES, SMALL, fit).quote01[:, 1], 1e-4 * central(refitted, 1e-7))
