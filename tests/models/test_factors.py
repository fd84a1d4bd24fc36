"""The Conditional Survival model's parts: factors, their quadrature, and the loadings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_within

import diffcdo as dc
from diffcdo.models.conditional_survival.factors import map_factors
from diffcdo.models.conditional_survival.loadings import explained_hazards, solve_loadings
from diffcdo.numerics.sampling import noncentral_chi_square

FACTORS = {
    "polya": dc.PolyaProcess(2.6, 0.1),
    "cir": dc.IntegratedCIR(0.128, 0.1, 1.35, 1.14),
    "cir with an atom": dc.IntegratedCIR(0.001, 0.1, 7.4, 0.107),
    "narrow cir": dc.IntegratedCIR(3, 0.1, 0.05, 0.5),
}
laplace = jax.jit(lambda factor, u, time: jnp.exp(factor.log_laplace(u, time)))


def lemma_2(cir, u, time):
    """The paper's recursion, step by step, for M linear within the last step."""
    h, kappa = 1 / cir.steps_per_year, float(cir.kappa)
    shares = np.clip(time / h - np.arange(np.ceil(time / h)), 0, 1)
    weights = h / 2 * (np.r_[shares, 0] + np.r_[0, shares])
    alpha = float(cir.sigma) ** 2 * -np.expm1(-kappa * h) / (4 * kappa)
    f, logs = -u * weights[-1], 0
    for weight in weights[-2::-1]:
        logs += np.log(1 - 2 * alpha * f)
        f = -u * weight + np.exp(-kappa * h) * f / (1 - 2 * alpha * f)
    return np.exp(f * float(cir.initial) - 2 * kappa * float(cir.theta / cir.sigma**2) * logs)


@pytest.mark.parametrize("seed", range(20))
def test_the_cir_closed_form_is_lemma_2(seed):
    rng = np.random.default_rng(seed)
    cir = dc.IntegratedCIR(*np.exp(rng.uniform([-8, -3, -2.5, -6], [2, 0, 2.5, 2])))
    u = np.exp(rng.uniform(-6, 6, 30)) * (1 + 1j * rng.uniform(-15, 15, 30))
    for time in (0.01, 0.25, rng.uniform(0, 10)):
        assert_within(laplace(cir, u, time), lemma_2(cir, u, time), atol=1e-8)


def test_the_polya_transform_is_the_negative_binomial_s():
    u, jumps = np.array([0, 0.3, 50]), np.arange(200)
    expected = np.exp(-np.outer(u, jumps)) @ stats.nbinom(2.6, 1 / 1.5).pmf(jumps)
    assert_within(laplace(FACTORS["polya"], u, 5.0), expected, rtol=1e-13)


@pytest.mark.parametrize(("degrees", "noncentrality"), [(0.5, 3), (0.03, 40), (7, 0.2)])
def test_noncentral_chi_square_draws(degrees, noncentrality):
    draws = jax.jit(noncentral_chi_square)(
        jax.random.key(0), degrees * 1.0, jnp.full(50_000, noncentrality * 1.0)
    )
    assert stats.kstest(draws, stats.ncx2(degrees, noncentrality).cdf).pvalue > 0.01


@jax.jit
def paths_of(factor):
    return factor.simulate(jax.random.key(1), np.array([0.4, 1.3]), 40_000)


@pytest.mark.long
@pytest.mark.parametrize("name", FACTORS)
def test_transforms_agree_with_simulation(name):
    paths, u = np.asarray(paths_of(FACTORS[name])), np.array([0.1, 1, 10])
    assert (paths[1] >= paths[0]).all()
    for time, values in zip((0.4, 1.3), paths, strict=True):
        samples = np.exp(-np.outer(u, values))
        gaps = samples.mean(1) - laplace(FACTORS[name], u, time)
        assert (np.abs(gaps) < 3.5 * samples.std(1) / 200).all()


rule_of = jax.jit(lambda factor, time, loading: factor._quadrature(time, loading))


@pytest.mark.parametrize("time", [0.02, 0.5, 5.0])
@pytest.mark.parametrize("name", FACTORS)
def test_quadrature_reproduces_the_transform(name, time):
    values, weights = rule_of(FACTORS[name], time, 0.05)
    u = np.array([0, 0.02, 0.05, 0.2])
    assert (weights >= 0).all()
    assert_within(
        np.exp(-np.outer(u, values)) @ weights, laplace(FACTORS[name], u, time), atol=1e-4
    )


def test_only_neighbours_of_one_kind_are_traced_together():
    other_steps = dc.IntegratedCIR(0.2, 0.1, 1, 0.3, steps_per_year=4)
    factors = [*FACTORS.values(), other_steps, FACTORS["polya"]]
    u, traced = np.linspace(0.1, 0.6, 6), []

    def work(factor, u):
        traced.append(type(factor))
        return jnp.exp(factor.log_laplace(u, 1.3))

    found = jax.jit(lambda factors, u: map_factors(work, factors, u))(factors, u)
    assert traced == [dc.PolyaProcess, dc.IntegratedCIR, dc.IntegratedCIR, dc.PolyaProcess]
    expected = [laplace(factor, x, 1.3) for factor, x in zip(factors, u, strict=True)]
    assert_within(np.array(found), np.array(expected), rtol=1e-13)


def test_loadings_solve_problem_22_as_slsqp_does():
    factors = (dc.PolyaProcess(2.6, 0.0058), FACTORS["cir"], FACTORS["cir with an atom"])
    times = np.arange(1, 21) / 4
    hazards = np.array([0.008 * times, 0.03 * times, 0.002 * times + 0.004 * times**2, 0 * times])
    loadings = np.asarray(jax.jit(solve_loadings)(factors, hazards, times))
    explained = jax.jit(lambda a: explained_hazards(factors, a[None], times)[0])
    assert loadings[3].max() < 1e-9
    for ours, hazard in zip(loadings[:3], hazards, strict=False):

        def used(x, hazard=hazard):
            loadings = np.r_[-np.log1p(-x[0]), x[1:] / 100]
            return np.diff(explained(loadings), prepend=0) / np.diff(hazard, prepend=0)

        best = optimize.minimize(
            lambda x, hazard=hazard: -used(x) @ np.diff(hazard, prepend=0) / hazard[-1],
            [0.1, 0.01, 0.01],
            bounds=[(0, 1 - 1e-9), (0, 100), (0, 100)],
            constraints={"type": "ineq", "fun": lambda x: 1 - used(x)},
            options={"ftol": 1e-10},
        )
        assert explained(ours)[-1] / hazard[-1] == pytest.approx(-best.fun, abs=1e-5)
        assert (np.diff(explained(ours), prepend=0) < np.diff(hazard, prepend=0)).all()
