"""Options on tranches, and tranches whose strikes reset, against a sum over every state."""

import jax
import numpy as np
import pytest
from support import assert_close, assert_within, central, unit
from support.dynamic import (
    ALPHA,
    BETA,
    COUPON,
    HAZARDS,
    MARKET,
    MODEL,
    POOL,
    RATE,
    STRIKES,
    TRANCHES,
    every_state,
    taken,
)
from support.models import DIC

import diffcdo as dc

BOTH = dc.Tranche(POOL, *(2 * x for x in STRIKES), "18M", coupon=COUPON)
OPTIONS = dc.TrancheOption(BOTH, "6M", ["payer"] * 2 + ["receiver"] * 2)
RESET = dc.Tranche(POOL, *STRIKES, "18M", coupon=COUPON, start="6M", reset=True)


def options(**terms):
    weights, values = every_state(**terms)
    return np.einsum("jf,jft->t", weights, np.append(values, -values, 2).clip(0))


def reset(**terms):
    return np.einsum("jf,jft->t", *every_state(**terms, reset=True))


def assert_as_sampled(found, errors, expected):
    __tracebackhide__ = True
    assert np.max(errors) < 0.1 * np.abs(expected).max()
    assert_within((found - expected) / (errors + 1e-9), 0, atol=3.5)


def test_options_match_every_state_and_a_payer_less_a_receiver_is_the_forward():
    value = dc.price(OPTIONS, MARKET, MODEL)
    assert_as_sampled(value.pv, value.standard_error.pv, options())
    forward = dc.price(dc.Tranche(POOL, *STRIKES, "18M", coupon=COUPON, start="6M"), MARKET, MODEL)
    assert_within(value.pv[:2] - value.pv[2:], forward.pv, atol=1e-14)
    assert_within(value.par_spread[:2], forward.par_spread, rtol=1e-13)


def test_an_option_that_expires_today_is_worth_its_intrinsic_value():
    seasoned = MARKET.with_defaults({"N0": 0.5})
    tranches = dc.Tranche(
        POOL, *(2 * x for x in STRIKES), "18M", coupon=COUPON, upfront=0.1, notional=3
    )
    value = dc.price(
        dc.TrancheOption(tranches, MARKET.date, OPTIONS.side, upfront=0.01), seasoned, MODEL
    )
    intrinsic = (dc.price(tranches, seasoned, MODEL).pv * np.array([1, 1, -1, -1])).clip(0)
    assert (intrinsic > 0).tolist() == [True, False, False, True]
    assert_within(value.pv, intrinsic - 0.03, atol=1e-13)


@pytest.mark.long
@pytest.mark.parametrize(
    ("trades", "exact"), [(OPTIONS, options), (RESET, reset)], ids=["option", "reset"]
)
def test_greeks_are_the_slopes_of_every_state(trades, exact, optimised):
    risk = dc.greeks(trades, MARKET, MODEL, engine=dc.MonteCarlo(jax.random.key(1), paths=2**14))
    # A flat hazard h has the spread 0.6 (exp(h / 4) - 1) 4, under period-end conventions.
    by_hazard = [
        central(lambda x, k=k: exact(hazards=HAZARDS + x * unit(4, k)), 1e-5) for k in range(4)
    ]
    cs01 = 1e-4 * np.transpose(by_hazard) / (0.6 * np.exp(HAZARDS / 4))[None]
    assert_as_sampled(risk.cs01[..., 0], risk.standard_error.cs01[..., 0], cs01)
    slopes, errors = risk.model.factors[0], risk.standard_error.model.factors[0]
    for name, at in (("alpha", ALPHA), ("beta", BETA)):
        expected = central(lambda x, name=name, at=at: exact(**{name: at + x}), 1e-5)
        assert_as_sampled(getattr(slopes, name), getattr(errors, name), expected)


@pytest.mark.long
def test_a_cir_factor_that_starts_again_has_its_own_transform_and_slopes(optimised):
    factor, paths = dc.IntegratedCIR(0.4, 0.3, 0.9, 1.1, steps_per_year=8), 500_000

    def sampled(factor, key):
        gain, after, density = factor.advance(key, jax.numpy.array(0.75))
        weight = jax.numpy.exp(density - jax.lax.stop_gradient(density))
        return weight * (jax.numpy.exp(after.log_laplace(0.5, 1.25) - 0.5 * gain) - 0.5) + 0.5

    keys = jax.random.split(jax.random.key(0), paths)
    samples = jax.jit(jax.vmap(jax.value_and_grad(sampled), (None, 0)))(factor, keys)
    exact = jax.value_and_grad(lambda x: jax.numpy.exp(x.log_laplace(0.5, 2.0)))(factor)
    for found, expected in zip(*map(jax.tree.leaves, (samples, exact)), strict=True):
        assert_as_sampled(found.mean(), found.std() / np.sqrt(paths), expected)


def test_a_reset_tranche_matches_every_state():
    value = dc.price(RESET, MARKET, MODEL)
    assert_as_sampled(value.pv, value.standard_error.pv, reset())


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [dc.GaussianCopula(0.5), DIC],
    ids=["gaussian", "dic"],
)
def test_a_reset_tranche_matches_simulated_default_times(model, optimised):
    trades = dc.Tranche(POOL, *STRIKES, "1Y", coupon=COUPON, start="6M", reset=True)
    seasoned, ends = MARKET.with_defaults({"N1": 0.1}), np.array([0.75, 1])
    times = np.asarray(
        dc.default_times(
            POOL, seasoned, model, "1Y", key=jax.random.key(0), paths=100_000, step_days=1
        )
    )
    lost = taken(
        ((times[:, None] > 0.5 + 1e-9) & (times[:, None] <= ends[None, :, None] + 1e-9)).sum(2)
    )
    flows = np.diff(lost, axis=1, prepend=0) - COUPON / 4 * (1 - lost)
    paths, value = (
        np.einsum("d,pdt->pt", np.exp(-RATE * ends), flows),
        dc.price(trades, seasoned, model),
    )
    assert_as_sampled(value.pv, paths.std(0) / np.sqrt(len(paths)), paths.mean(0))


def test_a_reset_tranche_that_starts_today_is_the_plain_one():
    today = dc.Tranche(POOL, *STRIKES, "18M", coupon=COUPON, start=MARKET.date, reset=True)
    assert_within(dc.price(today, MARKET, MODEL).pv, dc.price(TRANCHES, MARKET, MODEL).pv)
    with pytest.raises(dc.InputError, match="whether 'N1' defaulted before that"):
        dc.price(today, MARKET.with_defaults({"N1": 0.4}), MODEL)


MARKED_DOWN = dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery())
SURFACE = dc.BaseCorrelation([0.2], "1Y", [0.3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: dc.price(OPTIONS, MARKET, SURFACE),
            "BaseCorrelation says only.*ConditionalSurvival",
        ),
        (
            lambda: dc.price(dc.TrancheOption(BOTH, "2Y"), MARKET, MODEL),
            "expiry, 2Y, is not before",
        ),
        (lambda: dc.price(dc.TrancheOption(BOTH, "2020-01-01"), MARKET, MODEL), "expired on"),
        (lambda: dc.TrancheOption(TRANCHES, ["3M", "6M"]), "has one expiry"),
        (lambda: dc.TrancheOption(RESET, "3M"), "leave out their start"),
        (lambda: dc.price(RESET, MARKET, SURFACE), "needs one joint distribution"),
        (lambda: dc.price(RESET, MARKET, MODEL, engine=dc.Exact()), "Exact does not follow"),
        (lambda: dc.Tranche(POOL, 0, 0.1, "1Y", reset=True), "need a start"),
        (lambda: dc.price(RESET, MARKET, MARKED_DOWN), "a stochastic recovery gives only"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()


TABLE = """\
id,kind,pool,name,tranche,maturity,start,reset,expiry,side,coupon_bp,strike_bp,\
strike upfront %,volatility %,notional
a,option,p,,20-50%,2027-05-20,,,2026-05-20,receiver,2000,,5,,2
b,,p,,0-20%,2027-05-20,2026-05-20,Yes,,,2000,,,,-1
c,swaption,,N2,,2027-05-20,,,2026-05-20,payer,,1200,,50,3
"""


@pytest.mark.long
def test_each_is_read_from_a_file_and_priced_in_a_book(tmp_path, optimised):
    (tmp_path / "book.csv").write_text(TABLE)
    book, (expiry, end) = (
        dc.read_book(tmp_path / "book.csv", pools={"p": POOL}),
        ("2026-05-20", "2027-05-20"),
    )
    tranche = dc.Tranche(POOL, 0.2, 0.5, end, coupon=COUPON, upfront=0.05, notional=2)
    trades = (
        dc.TrancheOption(tranche, expiry, "receiver"),
        dc.Tranche(POOL, 0, 0.2, end, coupon=COUPON, start=expiry, reset=True, notional=-1),
        dc.CdsOption("N2", expiry, end, strike_spread=0.12, volatility=0.5, notional=3),
    )
    assert not book.errors
    assert list(map(repr, book.trades)) == list(map(repr, trades))
    found = dc.price_book(book, MARKET, MODEL, engine=dc.MonteCarlo(jax.random.key(1), paths=256))
    alone = np.array([dc.price(x, MARKET, MODEL).pv for x in trades])
    assert_within((found.values.pv - alone) / (found.values.standard_error.pv + 1e-12), 0, atol=5)
    assert_close(found.cs01[2], dc.greeks(trades[2], MARKET).cs01, 1e-10)
    assert "2026-05-20 receiver on 20-50%" in str(dc.tabulate(found, book))
