"""Stochastic recoveries, against simulations that follow each paper's own formulas."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
import reference
from scipy import optimize
from scipy.special import ndtr, ndtri
from support import (
    DATA,
    DATE,
    FLAT,
    assert_close,
    assert_within,
    bumped,
    central,
    flat_market,
    long_but,
    names,
    scenarios_of,
)

import diffcdo as dc
from diffcdo.pricing.preparation import prepare

COUNT, YEARS, RHO = 8, 121 / 365, 0.5
HAZARDS, RECOVERIES = np.geomspace(0.2, 1.2, COUNT), np.array([0.4] * 5 + [0.25, 0.5, 0.05])
MARKET, POOL = flat_market(HAZARDS, RECOVERIES), dc.Pool(names(COUNT), [1, 1, 2, 1, 1, 1, 2, 1])
WEIGHTS, P = np.asarray(POOL.notionals) / 10, 1 - np.exp(-HAZARDS * YEARS)
STRIKES = np.array([0, 0.1, 0.3, 0.65, 1])  # no fixed recovery can lose 65%
TRADES = dc.Tranche(POOL, STRIKES[:-1], STRIKES[1:], "2026-03-20", coupon=0.01)
KINDS = {
    "markdown": dc.MarkdownRecovery(0.1),
    "discrete": dc.DiscreteRecovery(),
    "normal": dc.CumulativeNormalRecovery(0.8, 0.4),
}


def copula(kind, correlation=RHO):
    return dc.GaussianCopula(correlation, recovery=KINDS[kind])


def survival_model(kind):
    factors = [dc.PolyaProcess(0.5, 0.2, nodes=4), dc.IntegratedCIR(0.5, 0.1, 0.6, 0.05, nodes=6)]
    loadings = np.outer(HAZARDS, [0.7, 3])
    return dc.ConditionalSurvival(factors, loadings=loadings, recovery=KINDS[kind])


def simulated_recoveries(kind, z, latent, rng):
    if kind == "markdown":
        most = 1 - np.minimum(0.1, RECOVERIES)
        marked_down = reference.conditional(P * (1 - RECOVERIES) / most, np.sqrt(RHO), z)
        return 1 - most[:, None] * marked_down / reference.conditional(P, np.sqrt(RHO), z)
    if kind == "discrete":
        depth, mean = ndtr(latent) / P[:, None], RECOVERIES[:, None]
        banded = np.select([depth < 0.35, depth < 0.65], [0.1, mean], 2 * mean - 0.1)
        return np.where(mean > 0.1, banded, mean)
    nodes, weights = reference.factor_nodes()
    q = reference.conditional(P, np.sqrt(RHO), nodes) * weights

    def surplus(m, name):
        return q[name] @ (ndtr((m + 0.8 * nodes) / np.hypot(1, 0.4)) - RECOVERIES[name])

    centres = np.array([optimize.brentq(surplus, -9, 9, (name,)) for name in range(COUNT)])
    return ndtr(centres[:, None] + 0.8 * z + 0.4 * rng.normal(size=latent.shape))


@pytest.mark.parametrize("kind", KINDS)
def test_expected_losses_agree_with_an_independent_simulation(kind):
    rng, paths = np.random.default_rng(1), 1_000_000
    z = rng.normal(size=paths)
    latent = np.sqrt(RHO) * z + np.sqrt(1 - RHO) * rng.normal(size=(COUNT, paths))
    lost = (latent < ndtri(P)[:, None]) * (1 - simulated_recoveries(kind, z, latent, rng))
    payoffs = reference.layer(WEIGHTS @ lost, STRIKES[:-1], STRIKES[1:])
    value = dc.price(TRADES, MARKET, copula(kind))
    errors = (value.expected_loss - payoffs.mean(1)) / (payoffs.std(1) / np.sqrt(paths))
    assert np.abs(errors).max() < 3.5
    assert value.par_spread[-1] > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_each_name_keeps_its_expected_loss(kind):
    @jax.jit
    def by_name(problem):
        scenarios = scenarios_of(problem)
        return scenarios.total(lambda o, w: (o.probabilities * (1 - o.fractions)).sum(0) @ w)[-1]

    for model in (*(copula(kind, c) for c in (0, 0.3, 0.9, 0.99)), survival_model(kind)):
        losses = by_name(prepare(TRADES, MARKET, model, None))
        assert_within(losses[: len(P)], P * (1 - RECOVERIES), atol=1e-8, rtol=0)


@pytest.mark.parametrize(("build", "kind"), [(copula, "normal"), (survival_model, "discrete")])
@pytest.mark.long
def test_the_library_s_own_simulation_agrees_on_both_legs(build, kind):
    exact = dc.price(TRADES, MARKET, build(kind))
    engine = dc.MonteCarlo(jax.random.key(0), paths=100_000)
    simulated = dc.price(TRADES, MARKET, build(kind), engine=engine)
    for leg in ("protection_leg", "annuity"):
        gap = np.abs(getattr(exact, leg) - getattr(simulated, leg))
        assert (gap < 3.5 * getattr(simulated.standard_error, leg)).all()


def against_an_exact_recursion(count):
    """Each outcome loses a whole number of units, so the recursion has no error of its own."""
    strikes = np.array([0, 0.03, 0.07, 0.1, 0.15, 0.3, 0.6, 1])
    hazards, (z, weights) = np.geomspace(0.03, 0.5, count), reference.factor_nodes()
    shares = [(1 - np.exp(-hazards * YEARS)) * share for share in (0.35, 0.65, 1)]
    bands = np.diff([reference.conditional(p, np.sqrt(0.6), z) for p in shares], axis=0, prepend=0)
    masses = np.eye(3 * count + 1, 1) * np.ones(len(z))
    for name in range(count):
        masses = masses + sum(
            bands[k, name] * (np.roll(masses, 3 - k, 0) - masses) for k in range(3)
        )
    layers = reference.layer(0.3 / count * np.arange(len(masses)), strikes[:-1], strikes[1:])
    trades = dc.Tranche(dc.Pool(names(count)), strikes[:-1], strikes[1:], "2026-03-20")
    return (trades, flat_market(hazards), copula("discrete", 0.6)), layers @ masses @ weights


def test_a_large_pool_against_an_exact_recursion():
    inputs, expected = against_an_exact_recursion(125)
    for engine, error in ((dc.Exact(), 1e-5), (dc.ConditionalNormal(), 2e-3)):
        value = dc.price(*inputs, engine=engine)
        assert_within(value.expected_loss, expected, atol=error)
    assert value.par_spread[-1] > 1e-4


@pytest.mark.filterwarnings("ignore:a strike lies near a likely loss")
@pytest.mark.parametrize("count", long_but([24], [16, 24, 31, 32, 40, 48, 56, 63]))
def test_each_size_of_lattice_against_an_exact_recursion(count):
    """These are the sizes that pools of 13 to 63 names are padded to."""
    inputs, expected = against_an_exact_recursion(count)
    assert_within(dc.price(*inputs).expected_loss, expected, atol=1e-4)


def test_the_loss_distribution_has_the_same_tranches():
    losses = dc.loss_distribution(POOL, MARKET, copula("markdown"), "2026-03-20")
    layers = reference.layer(np.asarray(losses.losses), STRIKES[:-1], STRIKES[1:])
    expected = dc.price(TRADES, MARKET, copula("markdown")).expected_loss
    assert_within(layers @ losses.probabilities, expected, atol=1e-4)
    assert float(losses.mean) == pytest.approx(WEIGHTS @ (P * (1 - RECOVERIES)), abs=1e-8)


@pytest.mark.long
def test_greeks():
    cds = dc.CdsQuotes(POOL.names, "1Y", (HAZARDS / 2)[:, None], RECOVERIES, date=DATE)
    market, model = dc.bootstrap(cds, FLAT), copula("normal")
    risk, direction = dc.greeks(TRADES, market, model), np.linspace(1, 2, COUNT)[:, None]

    def pv(cds=cds, correlation=RHO, loading=0.8):
        model = dc.GaussianCopula(correlation, recovery=dc.CumulativeNormalRecovery(loading, 0.4))
        return dc.price(TRADES, dc.bootstrap(cds, FLAT), model).pv

    spreads = central(lambda h: pv(bumped(cds, "spreads", h * direction)), 1e-5)
    assert_close(1e4 * (np.asarray(risk.cs01) * direction).sum((1, 2)), spreads)
    assert_close(risk.correlation, central(lambda h: pv(correlation=RHO + h), 1e-4))
    assert_close(risk.model.recovery.loading, central(lambda h: pv(loading=0.8 + h), 1e-4))

    before, after = (
        dc.price(TRADES, m, model) for m in (market, market.with_defaults({"N0": 0.4}))
    )
    jump = after.realised_loss + after.pv - before.pv
    assert_within(risk.jump_to_default[:, 0], jump, atol=1e-9)


@pytest.mark.long
def test_the_markdown_finds_a_senior_base_correlation_where_a_fixed_recovery_finds_none(tmp_path):
    truth = dc.BaseCorrelation(
        [0.3, 0.55], "2026-03-20", [0.6, 0.85], recovery=dc.MarkdownRecovery()
    )
    terms = (POOL, [0, 0.3], [0.3, 0.55], "2026-03-20")
    quotes = dc.TrancheQuotes(
        *terms, running=dc.price(dc.Tranche(*terms), MARKET, truth).par_spread
    )
    fixed = dc.calibrate(dc.BaseCorrelation(), quotes, MARKET)
    assert not fixed.converged
    assert "30-55% is quoted at" in fixed.message
    fit = dc.calibrate(dc.BaseCorrelation(recovery=dc.MarkdownRecovery()), quotes, MARKET)
    assert_within(fit.model.correlations, truth.correlations, atol=1e-6)
    dc.save_model(fit, tmp_path / "model.json")
    saved = dc.load_model(tmp_path / "model.json").model
    assert jax.tree.structure(saved) == jax.tree.structure(truth)


def test_a_file_of_format_1_keeps_each_kind_of_recovery(tmp_path):
    content = json.loads((DATA / "base-correlation-v1.json").read_text())
    descriptions = {
        "markdown": {"kind": "markdown", "floor": 0.1},
        "discrete": {
            "kind": "discrete",
            "recoveries": [0.1, 0.4, 0.7],
            "probabilities": [0.35, 0.3, 0.35],
        },
        "normal": {"kind": "cumulative-normal", "loading": 0.8, "noise": 0.4},
    }
    for kind, description in descriptions.items():
        content["model"] |= {"recovery": description, "interpolation": "expected-loss"}
        (tmp_path / "model.json").write_text(json.dumps(content))
        model = dc.load_model(tmp_path / "model.json").model
        assert eqx.tree_equal(model.recovery, KINDS[kind])
        assert model.interpolation == "expected-loss"


@pytest.mark.long
def test_calibration_holds_the_recovery():
    terms, engine = (POOL, 0, 0.1, "2026-03-20"), dc.ConditionalNormal()
    spread = dc.price(dc.Tranche(*terms), MARKET, copula("markdown"), engine=engine).par_spread
    start = dc.GaussianCopula(recovery=KINDS["markdown"])
    fit = dc.calibrate(start, dc.TrancheQuotes(*terms, running=spread), MARKET, engine=engine)
    assert (float(fit.model.correlation), fit.model.recovery.floor) == (pytest.approx(RHO), 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dc.MarkdownRecovery(10), "floor is 10"),
        (lambda: dc.DiscreteRecovery([0.6, 0.2], [0.5, 0.5]), "in rising order"),
        (lambda: dc.DiscreteRecovery([0.2, 0.6], [0.5, 0.4]), "add up to 1, not to 0.9"),
        (lambda: dc.DiscreteRecovery([0.2, 0.6]), "probabilities has shape"),
        (lambda: dc.CumulativeNormalRecovery(-1), "loading is -1"),
        (lambda: dc.GaussianCopula(0.3, recovery=0.4), "like MarkdownRecovery"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
