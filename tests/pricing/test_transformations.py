"""Plain JAX transformations through `bootstrap` and `price`."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    FLAT,
    ROOT,
    Compilations,
    assert_close,
    assert_within,
    bumped,
    central,
    names,
    stand_in_quotes,
    unit,
)

import diffcdo as dc

CDS = stand_in_quotes(14)
TRADES = dc.Tranche(dc.Pool(names(14)), [0, 0.05], [0.05, 0.2], "1Y", coupon=0.01)
MODEL = dc.GaussianCopula(0.3)


def total(cds=CDS, model=MODEL, trades=TRADES):
    return dc.price(trades, dc.bootstrap(cds, FLAT), model).pv.sum()


def test_every_leaf_is_a_floating_point_array():
    surface = dc.BaseCorrelation([0.03], "5Y", [0.3])
    for leaf in jax.tree.leaves((CDS, TRADES, MODEL, surface, dc.bootstrap(CDS, FLAT))):
        assert isinstance(leaf, jax.Array)
        assert leaf.dtype == jnp.float64


@pytest.mark.long
def test_jit_and_vmap_over_markets_that_need_different_kernels():
    unequal = bumped(CDS, "recoveries", np.resize([0, 0.1, -0.2], 14))
    markets = [CDS, bumped(CDS, "spreads", 0.002), unequal]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *markets)
    batched = jax.jit(jax.vmap(total))
    assert_within(batched(stacked), [total(cds) for cds in markets], rtol=1e-12)
    moved = jax.tree.map(lambda x: 1.01 * x, stacked)
    with Compilations() as compilations:
        batched(moved)
    assert compilations.count == 0


def test_vmap_over_correlations_gives_nan_outside_their_domain():
    correlations = jnp.array([0, 0.3, 0.97, -0.1, 1.5])
    values = jax.vmap(lambda c: total(model=dc.GaussianCopula(c)))(correlations)
    expected = [total(model=dc.GaussianCopula(c)) for c in correlations[:3]]
    assert_within(values[:3], expected, rtol=1e-12)
    assert np.isnan(values[3:]).all()


@pytest.mark.long
def test_grad_in_whole_objects():
    by_cds, by_trades = jax.jit(jax.grad(total, (0, 2)))(CDS, MODEL, TRADES)
    direction = np.random.default_rng(0).normal(size=CDS.spreads.shape)
    expected = central(lambda h: total(bumped(CDS, "spreads", h * direction)), 1e-7)
    assert_close((by_cds.spreads * direction).sum(), expected)
    assert_close(
        by_cds.recoveries.sum(), central(lambda h: total(bumped(CDS, "recoveries", h)), 1e-6)
    )
    strikes = central(lambda h: total(trades=bumped(TRADES, "detach", h)), 1e-6)
    assert_close(by_trades.detach.sum(), strikes)


def par_spread(x, by_name):
    """After moves in spread, in correlation and in the recoveries of some names. Unlike that of a
    value, its gradient depends on the legs too."""
    cds = bumped(bumped(CDS, "spreads", 0.01 * x[0]), "recoveries", x[2] * by_name)
    return dc.price(TRADES, dc.bootstrap(cds, FLAT), dc.GaussianCopula(0.3 + x[1])).par_spread[1]


hessian = jax.jit(jax.hessian(par_spread))


@pytest.mark.long
def test_hessian_in_spread_correlation_and_recovery():
    one = unit(14, 8)

    def second(u, v):
        return central(lambda h: central(lambda k: par_spread(h * u + k * v, one), 2e-4), 2e-4)

    expected = [[second(u, v) for u in np.eye(3)] for v in np.eye(3)]
    assert_close(hessian(np.zeros(3), one), expected)


@pytest.mark.long
def test_derivatives_of_a_vmap_are_those_of_its_members():
    """There are as many members as tranches, so that swapped axes would raise no error."""
    points, every = np.array([[0, 0, 0.013], [1.2, 0.1, 0.051]]), np.ones(14)
    whole = jax.jit(jax.hessian(lambda x: jax.vmap(par_spread, (0, None))(x, every).sum()))(points)
    assert_close(whole[1, :, 1], hessian(points[1], every), 1e-10)
    assert not whole[0, :, 1].any()


@pytest.mark.long
def test_float32_is_the_default_works_and_warns_once():
    script = """
import jax, numpy as np
before = dict(jax.config.values)
import diffcdo as dc
assert all(jax.config.values[key] == value for key, value in before.items())
from support import assert_within, FLAT, names, stand_in_quotes
trades = dc.Tranche(dc.Pool(names(14)), [0, 0.05], [0.05, 0.2], "1Y", coupon=0.01)
for _ in range(2):
    pv = dc.price(trades, dc.bootstrap(stand_in_quotes(14), FLAT), dc.GaussianCopula(0.3)).pv
print(pv.dtype, pv.sum())
"""
    run = subprocess.run(
        [sys.executable, "-W", "always", "-c", script],
        cwd=ROOT / "tests",
        env={
            key: value
            for key, value in os.environ.items()
            if key not in ("JAX_ENABLE_X64", "XLA_FLAGS")
        },
        capture_output=True,
        text=True,
        check=True,
    )
    dtype, value = run.stdout.split()
    assert dtype == "float32"
    assert_close(float(value), total(), 1e-4)
    assert run.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
