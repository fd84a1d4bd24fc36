"""The default engine where a strike lies on a likely loss, and derivatives on a lattice."""

import warnings

import jax
import numpy as np
import pytest
import sweep
from support import DATA, DATE, FLAT, assert_close, assert_within, central, flat_market, names

import diffcdo as dc
from diffcdo.pricing.preparation import prepare

# Expected tranche losses by an exact recursion.
NEAR_CERTAIN = {
    "five-distressed": ([0, 0.03, 0.07], "2026-12-20", 0.3, [0.962634, 0.072204]),
    "saddle-barbell": ([0.3368, 0.3768], "2026-12-20", 0.6, [0.007044]),
    "lattice-barbell": ([0.084393063584, 0.124393063584], "2030-12-20", 0.02, [0.032747]),
}


@pytest.mark.filterwarnings("ignore:.*check its unit")
@pytest.mark.parametrize("name", NEAR_CERTAIN)
def test_near_certain_defaults_put_the_loss_on_a_strike(name):
    strikes, maturity, correlation, expected = NEAR_CERTAIN[name]
    path = DATA / "cases" / f"{name}.csv"
    trades = dc.Tranche(dc.read_pool(path), strikes[:-1], strikes[1:], maturity)
    inputs = (trades, dc.read_market(path, FLAT, date=DATE), dc.GaussianCopula(correlation))
    for engine in (None, dc.Exact()):
        assert_within(dc.price(*inputs, engine=engine).expected_loss, expected, atol=1e-6)


@pytest.mark.parametrize("correlation", [0, 0.05, 0.3, 0.9])
def test_an_ordinary_pool_with_mixed_recoveries(correlation):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        levels = rng.choice([[30, 39, 48], range(30, 49)][seed % 2], 125) / 100
        hazards, strikes = 0.05 * rng.lognormal(0, 0.6, 125), np.array([0, 2.4, 3, 7, 15]) / 100
        case = sweep.Case(hazards, np.ones(125, int), levels, strikes, correlation, "fixed")
        assert sweep.default_error(case)[1] < 1e-4


@pytest.mark.long
def test_a_fixed_recovery_needs_no_warning():
    for seed in range(6):
        assert sweep.default_error(sweep.awkward(seed, [125], ["fixed"]))[1] < 1e-4, seed


@pytest.mark.long
def test_distressed_names_whose_recoveries_move_get_close_scenarios():
    hazards = np.where(np.arange(125) % 3, 0.05, 3.0)
    strikes = np.array([0, 0.12, 0.18, 0.26, 0.32])
    case = sweep.Case(hazards, np.ones(125, int), np.full(125, 0.4), strikes, 0.8, "markdown")
    assert sweep.default_error(case)[1] < 1e-4


def test_it_warns_where_no_lattice_is_fine_enough():
    with pytest.warns(UserWarning, match=r"near a likely loss.*MonteCarlo\(key, sobol=True\)"):
        prepare(*sweep.awkward(38).inputs(), None)


def test_the_saddlepoint_warns_of_near_certain_defaults():
    market = flat_market(np.where(np.arange(125) < 40, 40.0, 0.0005))
    trade = dc.Tranche(dc.Pool(names(125)), 0.192, 0.222, "3M")  # from the loss of 40 names
    with pytest.warns(UserWarning, match="near-certain loss.*Use Exact"):
        prepare(trade, market, dc.GaussianCopula(0.3), dc.Saddlepoint())


INDICES = {
    "cdx-ig45-2025-11-19": ("2025-11-19", [0, 0.03, 0.07, 0.15, 1]),
    "cdx-ig7-2007": ("2007-03-01", [0, 0.03, 0.07, 0.1, 0.15, 0.3, 1]),
    "itraxx-2005-02-08": ("2005-02-08", [0, 0.03, 0.06, 0.09, 0.12, 0.22, 1]),
    "cdx-hy21-2014-02-13": ("2014-02-13", [0, 0.1, 0.15, 0.25, 0.35, 1]),
}


@pytest.mark.long
@pytest.mark.parametrize("index", INDICES)
def test_a_standard_index_gets_no_warning(reference_data, index):
    date, strikes = INDICES[index]
    with warnings.catch_warnings(action="ignore"):  # of the file's widest names
        market = dc.read_market(reference_data / index / "pool.csv", FLAT, date=date, best_fit=True)
    for maturity in ("3Y", "5Y", "7Y", "10Y"):
        trades = dc.Tranche(dc.Pool(market.names), strikes[:-1], strikes[1:], maturity)
        for recovery in sweep.RECOVERIES.values():
            with warnings.catch_warnings(action="error"):
                engine = prepare(
                    trades, market, dc.GaussianCopula(0.3, recovery=recovery), None
                ).engine
            assert recovery is None or engine.label == "saddlepoint", (maturity, recovery)


@pytest.mark.long
@pytest.mark.parametrize("recovery", [None, dc.MarkdownRecovery()], ids=["fixed", "markdown"])
def test_a_second_derivative_in_a_strike_is_nan_on_a_lattice(recovery):
    pool = dc.Pool(names(48), np.linspace(0.5, 1.5, 48) + np.sin(np.arange(48)) / 100)
    market = flat_market(np.full(48, 0.3))

    def loss(detach, correlation):
        model = dc.GaussianCopula(correlation, recovery=recovery)
        return dc.price(dc.Tranche(pool, 0.03, detach, "3M"), market, model, engine=dc.Exact()).pv

    slopes = jax.jit(jax.grad(loss, (0, 1)))
    by_strike, by_correlation = jax.jit(jax.hessian(loss, (0, 1)))(0.07, 0.4)
    assert np.isnan(by_strike[0])
    # Those in a correlation are right.
    expected = central(lambda step: np.array(slopes(0.07, 0.4 + step)), 1e-6)
    assert_close(np.array(by_correlation), expected, rtol=1e-4)
