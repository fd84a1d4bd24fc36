"""The simulation engine: its errors, its variance reduction and its derivatives."""

import jax
import numpy as np
import pytest
from scipy.stats import qmc
from support import assert_close, assert_within, flat_market

import diffcdo as dc
from diffcdo.numerics.sampling import SOBOL_BITS, sobol_uniforms

MARKET = flat_market(
    np.geomspace(0.01, 0.1, 10), np.linspace(0.2, 0.5, 10), conventions="mid-period"
)
POOL, MODEL = dc.Pool(MARKET.names), dc.GaussianCopula(0.4)
TRADES = dc.Tranche(POOL, [0, 0.25], [0.1, 1], "6M", coupon=0.01)


def runs(**options):
    engines = (dc.MonteCarlo(jax.random.key(seed), paths=2**13, **options) for seed in range(60))
    values = [dc.price(TRADES, MARKET, MODEL, engine=engine) for engine in engines]
    return np.array([[v.par_spread, v.standard_error.par_spread] for v in values]).swapaxes(0, 1)


@pytest.mark.long
def test_standard_errors_are_honest_and_each_method_cuts_them():
    exact, typical = np.asarray(dc.price(TRADES, MARKET, MODEL).par_spread), {}
    for method, options in {
        "plain": {"control_variate": False},
        "control": {},
        "sobol": {"control_variate": False, "sobol": True},
        "importance": {"control_variate": False, "importance_sampling": True},
    }.items():
        spreads, errors = runs(**options)
        typical[method] = np.sqrt((errors**2).mean(0))
        assert_within(spreads.std(0), typical[method], rtol=0.25)
        assert (np.abs(spreads.mean(0) - exact) < 3 * typical[method] / np.sqrt(60)).all()
    assert typical["control"][0] < typical["plain"][0] / 1.5
    assert typical["sobol"][0] < typical["plain"][0] / 1.5
    assert typical["importance"][1] < typical["plain"][1] / 3


def test_chunks_of_sobol_points_make_up_scipy_s_set_and_then_start_another():
    def digits(chunks):
        parts = [sobol_uniforms(jax.random.key(0), (3, 2**14), np.array(k)) for k in chunks]
        return (np.concatenate(parts, axis=1).T * 2.0**32).astype(np.uint32)

    first, second = digits(range(4)), digits(range(4, 8))
    theirs = (qmc.Sobol(3, bits=32, rng=0).random(2**SOBOL_BITS) * 2.0**32).astype(np.uint32)
    for ours in (first, second):
        assert set(map(bytes, ours ^ ours[:1])) == set(map(bytes, theirs ^ theirs[:1]))
    assert not set(map(bytes, first)) & set(map(bytes, second))


@pytest.mark.long
def test_plain_autodiff_is_unbiased_and_gives_no_second_derivative():
    """In hazards, in recoveries and in the model, with recoveries that are themselves random."""
    model = dc.GaussianCopula(0.4, recovery=dc.DiscreteRecovery())
    market = flat_market([0.05, 0.1, 0.3], [0.3, 0.4, 0.5], conventions="period-end")
    trade = dc.Tranche(dc.Pool(market.names), 0.32, 0.68, "3M")

    @jax.jit
    def slopes(engine):
        by = jax.grad(lambda *x: dc.price(trade, *x, engine=engine).pv, (0, 1))(market, model)
        return jax.numpy.concatenate(
            [by[0].hazards[:, 0], by[0].recoveries, by[1].correlation[None]]
        )

    samples = np.array([slopes(dc.MonteCarlo(jax.random.key(k), paths=2**14)) for k in range(30)])
    gaps = samples.mean(0) - slopes(dc.Exact())
    assert (np.abs(gaps) < 3.5 * samples.std(0) / np.sqrt(30)).all()
    assert (samples.std(0) < 0.2 * np.abs(samples.mean(0))).all()

    engine = dc.MonteCarlo(jax.random.key(0), paths=256)
    second = jax.jacfwd(
        jax.jacfwd(lambda c: dc.price(trade, market, dc.GaussianCopula(c), engine=engine).pv)
    )
    assert np.isnan(second(0.4))


@pytest.mark.long
def test_jump_to_default_and_the_loss_distribution_are_simulated_too():
    engine = dc.MonteCarlo(jax.random.key(0), paths=2**15, sobol=True, importance_sampling=True)
    jumps = (dc.greeks(TRADES, MARKET, MODEL, engine=e).jump_to_default for e in (engine, None))
    assert_close(*jumps, rtol=2e-3)
    exact, simulated = (
        dc.loss_distribution(POOL, MARKET, MODEL, "1Y", engine=e) for e in (None, engine)
    )
    assert float(simulated.mean) == pytest.approx(float(exact.mean), rel=0.01)
    shortfalls = (float(each.expected_shortfall(0.999)) for each in (simulated, exact))
    assert next(shortfalls) == pytest.approx(next(shortfalls), rel=0.01)


@pytest.mark.long
def test_a_singular_matrix_gives_prices_but_no_derivatives():
    """With a correlation of 1, names default in the order of their hazards."""
    market, model = (
        flat_market([0.1, 0.3], conventions="period-end"),
        dc.GaussianCopula(np.ones((2, 2))),
    )
    trades = dc.NthToDefault(dc.Pool(market.names), [1, 2], "1Y")
    value = dc.price(trades, market, model)
    assert_within(value.expected_loss, -0.6 * np.expm1([-0.3, -0.1]), rtol=2e-3)
    assert np.isnan(jax.jvp(lambda m: dc.price(trades, m, model).pv, (market,), (market,))[1]).all()
    with pytest.raises(dc.InputError, match="singular, so gives prices but no Greeks"):
        dc.greeks(trades, market, model)
