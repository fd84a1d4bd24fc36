"""What must hold of every model in the library."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import assert_close, assert_within, bumped, central, long_but
from support.models import ENGINE, EXACT, MODELS, TRADES
from support.released.cases import LOADINGS, MARKET, MATRIX, POOL

import diffcdo as dc

SURFACES = ("base-correlation", "mapped")


def test_no_model_is_left_out():
    exported = [getattr(dc, name) for name in dc.__all__]
    models = [x for x in exported if isinstance(x, type) and issubclass(x, dc.Model)]
    untested = {x for x in models if not any(isinstance(model, x) for model in MODELS.values())}
    assert untested == {dc.CustomCopula, dc.Volatility}  # an example, and the options, test those


def assert_meets_the_curves(model):
    """A thin tranche of a pool that holds only one name is lost if that name defaults."""
    for maturity, years in (("9M", 0.75), ("6M", 0.5)):
        expected = -np.expm1(-np.asarray(MARKET.hazards) @ [0.25, years - 0.25])
        annuities = dc.price(dc.Cds(POOL.names, maturity), MARKET).annuity
        for k, notionals in enumerate(np.eye(5)):
            alone = dc.Tranche(dc.Pool(POOL.names, notionals), [0, 0], [0.1, 0.2], maturity)
            value = dc.price(alone, MARKET, model, engine=EXACT)
            assert_within(value.expected_loss, expected[k], rtol=2e-6)
            # The annuity has the dates before maturity.
            assert_within(value.annuity, annuities[k], rtol=2e-6)


def pv(model, market=MARKET):
    return dc.price(TRADES, market, model, engine=EXACT).pv


def assert_cs01_is_the_slope(cs01, model):
    moves = np.random.default_rng(0).normal(size=MARKET.hazards.shape)

    def market(step):
        return bumped(MARKET, "hazards", step * moves)

    def spreads(step):
        quoted = (dc.Cds(POOL.names, tenor) for tenor in MARKET.tenors)
        return np.transpose([dc.price(cds, market(step)).par_spread for cds in quoted])

    expected = central(lambda h: pv(model, market(h)), 1e-5)
    assert_close(1e4 * np.tensordot(cs01, central(spreads, 1e-5)), expected)


def assert_each_parameter_has_its_slope(slopes, model):
    """Every entry of every array is bumped, whatever autodiff gave for it."""
    parameters, build = ravel_pytree(model)
    slopes = np.array(jax.vmap(lambda one: ravel_pytree(one)[0])(slopes))
    labels = [
        f"{jax.tree_util.keystr(path)}{list(index)}"
        for path, leaf in jax.tree.leaves_with_path(model)
        for index in np.ndindex(leaf.shape)
    ]
    steps = np.diag(np.abs(parameters) + 0.01)
    for label, step in zip(labels, steps, strict=True):
        if label.startswith(".exposures"):  # given as labels, so they are not parameters
            assert not (slopes @ step).any()
            continue
        moved = central(lambda h, step=step: pv(build(parameters + h * step)), 1e-4)
        assert_within(slopes @ step, moved, rtol=1e-4, atol=1e-8, what=label)


@pytest.mark.parametrize("kind", long_but(["gaussian", "cs", "dic", "base-correlation"], MODELS))
def test_a_model_meets_the_curves_its_own_simulation_and_central_differences(kind):
    model = MODELS[kind]
    value = dc.price(TRADES, MARKET, model, engine=EXACT)
    assert_meets_the_curves(model)

    # A flat surface is one Gaussian copula.
    joint = MODELS["gaussian"] if kind in SURFACES else model
    simulated = dc.price(TRADES, MARKET, joint, engine=ENGINE)
    assert (np.abs(simulated.pv - value.pv) < 3.5 * simulated.standard_error.pv).all()
    assert (simulated.standard_error.par_spread < 0.02 * value.par_spread).all()

    risk = dc.greeks(TRADES, MARKET, model, engine=EXACT)
    assert_cs01_is_the_slope(risk.cs01, model)
    assert_each_parameter_has_its_slope(risk.model, model)


def scores(exact, simulated, errors):
    exact, simulated, errors = (ravel_pytree(x)[0] for x in (exact, simulated, errors))
    return np.abs(exact - simulated) / (errors + 1e-9 * np.abs(exact).max())


@pytest.mark.long
@pytest.mark.parametrize("kind", ["random-loadings", "frank", "cs", "multi-factor-dic"])
def test_simulated_greeks_are_the_exact_ones(kind):
    """These have every way of drawing factors that is not smooth."""
    exact = dc.greeks(TRADES, MARKET, MODELS[kind], engine=EXACT)
    simulated = dc.greeks(TRADES, MARKET, MODELS[kind], engine=ENGINE)
    errors = simulated.standard_error
    assert scores(exact.cs01, simulated.cs01, errors.cs01).max() < 3.5
    assert scores(exact.model, simulated.model, errors.model).max() < 4
    assert (errors.total_cs01 < 0.02 * np.abs(exact.cs01.sum((1, 2)))).all()


@pytest.mark.long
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
