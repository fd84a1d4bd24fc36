"""The engines on scenarios of their own, with no market, model or quadrature in the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import conditional, factor_nodes, layer, recursion
from scipy import stats
from support import assert_close, assert_within, central
from support.engines import STRIKES, tranche_losses

import diffcdo as dc


def by_recursion(p, weights, sizes):
    masses = recursion(p, weights, sizes)
    return layer(np.linspace(0, 0.6, len(masses)), STRIKES[:-1], STRIKES[1:]) @ masses


def random_scenarios(rng, count):
    p = rng.random((count, 20)) ** 4
    p[0, :5], p[-1, 3:8], p[2, 10] = 0, 1, 0.5
    return p, rng.dirichlet(np.ones(20))


POOLS = {
    "enumerated": [371, 902, 113, 640, 555, 17, 0, 1000],
    "equal": [1] * 20,
    "three odd names": [601, 37, *[600] * 17, 2503],
    "a common unit": [4, 5, 3, 12, 0] * 4,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pool", POOLS)
def test_exact_is_exact(pool, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation(POOLS[pool])
    p, weights = random_scenarios(rng, len(sizes))
    ours = tranche_losses(p, weights, 0.6 * sizes / sizes.sum())
    assert_within(ours, by_recursion(p, weights, sizes), atol=1e-13, rtol=0)


def awkward_sizes(kind, count, rng):
    return {
        "scattered": rng.integers(300, 950, count),
        "nearly equal": rng.integers(598, 603, count),
        "mostly equal": np.where(np.arange(count) < 6, rng.integers(300, 950, count), 600),
        "skewed": np.round(300 * rng.lognormal(0, 1.2, count)).astype(int) + 1,
    }[kind]


@pytest.mark.parametrize("kind", ["scattered", "nearly equal", "mostly equal", "skewed"])
@pytest.mark.parametrize("count", [20, 125])
def test_losses_with_no_small_unit_are_within_1e_4(count, kind):
    rng = np.random.default_rng(count)
    sizes, (z, weights) = awkward_sizes(kind, count, rng), factor_nodes(20)
    for correlation in (0, 0.5):
        p = conditional(rng.uniform(0.01, 0.2, count), correlation**0.5, z)
        ours = tranche_losses(p, weights, 0.6 * sizes / sizes.sum())
        assert_within(ours, by_recursion(p, weights, sizes), atol=1e-4, rtol=0)


@jax.jit
def derivatives(p, weights, amounts, d_p, d_amounts):
    """Reverse mode, and then forward over it in the amounts alone."""

    def slopes(amounts):
        by_p, by_amount = jax.jacrev(tranche_losses, (0, 2))(p, weights, amounts)
        return jnp.tensordot(by_p, d_p), by_amount @ d_amounts

    (by_p, by_amount), (mixed, _) = jax.jvp(slopes, (amounts,), (d_amounts,))
    return by_p, by_amount, mixed


@pytest.mark.parametrize("pool", ["equal", "three odd names", "a common unit"])
def test_the_derivative_rules_match_central_differences(pool):
    rng = np.random.default_rng(1)
    sizes = np.array(POOLS[pool])
    amounts, (p, weights) = 0.6 * sizes / sizes.sum(), random_scenarios(rng, len(sizes))
    # Name 1 is odd in the second pool, and name 5 is common. Moving either keeps the kernel.
    for name in (1, 5) if pool != "three odd names" else (1,):
        d_p, d_amounts = rng.normal(size=p.shape), np.eye(len(sizes))[name]

        def moved(dp, da, d_p=d_p, d_amounts=d_amounts):
            return tranche_losses(p + dp * d_p, weights, amounts + da * d_amounts)

        by_p, by_amount, mixed = derivatives(p, weights, amounts, d_p, d_amounts)
        assert_close(by_p, central(lambda h: moved(h, 0), 1e-6), 1e-7)
        assert_close(by_amount, central(lambda h: moved(0, h), 1e-8), 1e-5)
        assert_close(mixed, central(lambda a: central(lambda h: moved(h, a), 1e-4), 1e-6), 1e-4)


def test_conditional_normal_matches_the_normal_integral():
    rng = np.random.default_rng(2)
    p, amounts = rng.uniform(0.05, 0.3, (50, 1)), rng.uniform(0.005, 0.015, 50)
    loss = stats.norm(amounts @ p[:, 0], np.sqrt(amounts**2 @ (p * (1 - p))[:, 0]))
    capped = [
        loss.expect(lambda x, k=k: min(x, k), lb=-0.5, ub=1, points=[k]) for k in STRIKES[1:-1]
    ]
    expected = np.diff([0, *capped, loss.mean()]) / np.diff(STRIKES)
    ours = tranche_losses(p, np.ones(1), amounts, dc.ConditionalNormal())
    assert_within(ours, expected, atol=1e-8)
