import jax
import numpy as np
import pytest
import reference
from scipy import special, stats
from support import assert_within, flat_market, names

import diffcdo as dc

POOL = dc.Pool(names(40))
MARKET = flat_market([0.02] * 40, conventions="mid-period")
P = -np.expm1(-0.1)


def test_independent_names_are_binomial():
    losses = dc.loss_distribution(POOL, MARKET, dc.GaussianCopula(0), "5Y")
    counts, binomial = np.arange(len(losses.losses)), stats.binom(40, P)
    assert_within(losses.losses, 0.015 * counts, atol=1e-15)
    assert_within(losses.probabilities, binomial.pmf(counts), atol=1e-13)
    levels = np.array([0.01, 0.5, 0.99, 0.9999])
    assert_within(losses.quantile(levels), 0.015 * binomial.ppf(levels), atol=1e-15)
    tail = 0.015 * binomial.ppf(0.99 + 0.01 * (np.arange(200_000) + 0.5) / 200_000).mean()
    assert losses.expected_shortfall(0.99) == pytest.approx(tail, rel=1e-5)


def test_split_losses_keep_their_mean_and_have_no_negative_probability():
    recoveries = np.random.default_rng(0).uniform(0.1, 0.7, 40)
    market = flat_market([0.02] * 40, recoveries, conventions="mid-period")
    losses = dc.loss_distribution(POOL, market, dc.GaussianCopula(0.5), "5Y")
    assert losses.probabilities.min() > 0
    assert losses.probabilities.sum() == pytest.approx(1, abs=1e-11)
    assert losses.mean == pytest.approx(P * (1 - recoveries.mean()), rel=1e-8)


def test_a_small_pool_is_enumerated_and_differentiable():
    pool = dc.Pool(names(3), [1, 2, 3])
    losses = dc.loss_distribution(pool, MARKET, dc.GaussianCopula(0.4), "5Y")
    states, masses = reference.enumerated(np.full(3, P), 0.4**0.5)
    assert_within(losses.losses, 0.1 * np.arange(7), atol=1e-15)
    assert_within(losses.probabilities, np.bincount(states @ [1, 2, 3], masses), atol=1e-9)

    def shortfall(c):
        return dc.loss_distribution(pool, MARKET, dc.GaussianCopula(c), "5Y").expected_shortfall(
            0.9
        )

    slope = float(shortfall(0.4001) - shortfall(0.3999)) / 0.0002
    assert jax.jit(jax.grad(shortfall))(0.4) == pytest.approx(slope, rel=1e-6)


def test_large_pool_quantiles_are_vasicek_s():
    losses = dc.loss_distribution(POOL, MARKET, dc.GaussianCopula(0.3), "5Y", engine=dc.LargePool())
    levels = np.array([0.5, 0.9, 0.999])
    exact = 0.6 * special.ndtr((special.ndtri(P) + 0.3**0.5 * special.ndtri(levels)) / 0.7**0.5)
    assert_within(losses.quantile(levels), exact, rtol=3e-3)


def test_conditional_normal_of_independent_names_is_one_normal():
    engine = dc.ConditionalNormal()
    losses = dc.loss_distribution(POOL, MARKET, dc.GaussianCopula(0), "5Y", engine=engine)
    normal = stats.norm(0.6 * P, 0.015 * np.sqrt(40 * P * (1 - P)))
    assert losses.mean == pytest.approx(normal.mean(), rel=1e-8)
    assert losses.quantile(0.99) == pytest.approx(normal.ppf(0.99), abs=3e-4)
