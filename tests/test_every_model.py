"""What must hold of every model in the library."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import assert_close, bumped, central, flat_market

import diffcdo as dc
from diffcdo.models.base import FactorModel, Model
from diffcdo.preparation import prepare

MARKET = flat_market(
    [0.05, 0.15, 0.3, 0.6, 1.0], [0.1, 0.3, 0.4, 0.4, 0.6], conventions="mid-period"
)
POOL = dc.Pool(MARKET.names)
TRADES = dc.Tranche(POOL, [0, 0.15], [0.15, 0.5], "3M", coupon=0.01)
ENGINE = dc.MonteCarlo(jax.random.key(1), paths=2**15, sobol=True, importance_sampling=True)
LOADINGS = np.c_[np.linspace(0.3, 0.7, 5), np.linspace(0.5, -0.4, 5)]
MATRIX = np.where(np.eye(5), 1, LOADINGS @ LOADINGS.T)
DIC = dc.DefaultIndicatorCopula("1Y", np.exp(np.linspace(-3, 4, 12)), armageddon=0.02)
SURFACE = dc.BaseCorrelation([0.1, 0.6], "3M", [0.3, 0.3])
MODELS = {
    "gaussian": dc.GaussianCopula(0.3),
    "multi-factor": dc.GaussianCopula(MATRIX, components=2),
    "student-t": dc.StudentTCopula(0.3, dof=4),
    "double-t": dc.DoubleTCopula(0.3, market_dof=4, name_dof=6),
    "random-loadings": dc.RandomFactorLoadings([0.9, 0.6, 0.3], [-1.5, 0.2]),
    "clayton": dc.ClaytonCopula(0.6),
    "gumbel": dc.GumbelCopula(1.7),
    "frank": dc.FrankCopula(6.0),
    "cs": dc.ConditionalSurvival([dc.PolyaProcess(1.5, 0.01, nodes=4)]),
    "dic": DIC,
    "multi-factor-dic": dc.MultiFactorDIC(
        {"a": DIC, "b": DIC}, dict(zip(POOL.names, "ababa", strict=True)), 0.6
    ),
    "base-correlation": SURFACE,
    "mapped": dc.MappedBaseCorrelation([dc.ReferenceIndex(SURFACE, POOL, MARKET)], "at-the-money"),
}


def test_no_model_is_left_out():
    public = {x for x in vars(dc).values() if isinstance(x, type) and issubclass(x, Model)}
    assert public - {dc.CustomCopula} == set(map(type, MODELS.values()))  # an example tests that


@jax.jit
def default_probabilities(problem):
    problem = problem.flattened()
    scenarios = problem.model.scenarios(problem.marginals(problem.plan.times), 5)
    return scenarios.total(lambda p, weights: p @ weights)


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_meets_the_curves_its_own_simulation_and_central_differences(kind):
    model, exact = MODELS[kind], dc.Exact()
    value = dc.price(TRADES, MARKET, model, engine=exact)
    # A flat surface is one Gaussian copula, and has its scenarios.
    joint = model if isinstance(model, FactorModel) else MODELS["gaussian"]
    problem = prepare(TRADES, MARKET, joint, exact)
    curves = 1 - MARKET.survival(problem.plan.times).T
    np.testing.assert_allclose(default_probabilities(problem), curves, rtol=2e-6)

    simulated = dc.price(TRADES, MARKET, joint, engine=ENGINE)
    assert (np.abs(simulated.pv - value.pv) < 3.5 * simulated.standard_error.pv).all()
    assert (simulated.standard_error.par_spread < 0.02 * value.par_spread).all()

    def pv(market, model):
        return dc.price(TRADES, market, model, engine=exact).pv

    risk, rng = dc.greeks(TRADES, MARKET, model, engine=exact), np.random.default_rng(0)
    moves = rng.normal(size=MARKET.hazards.shape)
    by_hazard = central(lambda h: pv(bumped(MARKET, "hazards", h * moves), model), 1e-5)
    assert_close((risk._partials["hazards"] * moves[None]).sum((1, 2)), by_hazard)
    parameters, build = ravel_pytree(model)
    slopes = jax.vmap(lambda one: ravel_pytree(one)[0])(risk.model)
    for k in rng.permutation(np.flatnonzero(slopes.any(0)))[:5]:  # a label has no derivative
        step = np.eye(len(parameters))[k] * (abs(parameters[k]) + 0.01)
        moved = central(lambda h, step=step: pv(MARKET, build(parameters + h * step)), 1e-4)
        np.testing.assert_allclose(slopes @ step, moved, rtol=1e-4, atol=1e-8)


def scores(exact, simulated, errors):
    exact, simulated, errors = (ravel_pytree(x)[0] for x in (exact, simulated, errors))
    return np.abs(exact - simulated) / (errors + 1e-9 * np.abs(exact).max())


@pytest.mark.parametrize("kind", ["random-loadings", "frank", "cs", "multi-factor-dic"])
def test_simulated_greeks_are_the_exact_ones(kind):
    """These have every way of drawing factors that is not smooth."""
    exact = dc.greeks(TRADES, MARKET, MODELS[kind], engine=dc.Exact())
    simulated = dc.greeks(TRADES, MARKET, MODELS[kind], engine=ENGINE)
    errors = simulated.standard_error
    assert scores(exact.cs01, simulated.cs01, errors.cs01).max() < 3.5
    assert scores(exact.model, simulated.model, errors.model).max() < 4
    assert (errors.total_cs01 < 0.02 * np.abs(exact.cs01.sum((1, 2)))).all()


def test_a_full_matrix_is_simulated_and_gives_what_its_factors_do():
    factors = dc.StudentTCopula(dof=4, loadings=LOADINGS)
    exact, simulated = (
        dc.greeks(TRADES, MARKET, m) for m in (factors, dc.StudentTCopula(MATRIX, 4))
    )
    errors = simulated.standard_error
    assert scores(exact.cs01, simulated.cs01, errors.cs01).max() < 3.5
    assert scores(exact.model.dof, simulated.model.dof, errors.model.dof).max() < 3.5
    # By the chain rule, whose errors add up to no more than this.
    by_loading, most = 2 * simulated.correlation @ LOADINGS, 2 * errors.correlation @ abs(LOADINGS)
    assert scores(exact.correlation, by_loading, most).max() < 3
    assert most.max() < 0.2 * np.abs(by_loading).max()
