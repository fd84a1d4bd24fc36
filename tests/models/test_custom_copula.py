"""A user's copula with tables and its own thresholds, and the NIG copula of the examples."""

import itertools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logit, ndtr, ndtri
from scipy import stats
from support import ROOT, assert_close, assert_within, bumped, central, chosen
from support.models import EXACT, MODELS, TRADES
from support.released.cases import MARKET, RECOVERIES

import diffcdo as dc
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import prepare

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "nig_copula.py"))
NIGCopula, nig_table = EXAMPLE["NIGCopula"], jax.jit(EXAMPLE["nig_table"])
NIG = NIGCopula(0.3, 0.8, -0.4)


def pv(model, market=MARKET):
    return dc.price(TRADES, market, model, engine=EXACT).pv


def scipy_nig(alpha, skew):
    """With mean 0 and variance 1."""
    beta, gamma = skew * alpha, alpha * np.sqrt(1 - skew**2)
    delta = gamma**3 / alpha**2
    return stats.norminvgauss(alpha * delta, beta * delta, -delta * beta / gamma, delta)


def gaussian(threshold, z, correlation):
    return ndtr((threshold - jnp.sqrt(correlation) * z) / jnp.sqrt(1 - correlation))


class OwnFields(dc.CustomCopula):
    tables: float
    threshold: float
    correlation: float

    def conditional(self, threshold, z):
        return gaussian(self.tables * threshold + self.threshold, z, self.correlation)


class OwnMethods(dc.CustomCopula):
    def tables(self, scale):
        return scale * self.threshold()

    def threshold(self):
        return 0.1

    def conditional(self, threshold, z, tables=3):
        return gaussian(threshold, z, self.tables(tables))


class OnlyTables(dc.CustomCopula):
    root: float
    power: int = 2
    function: object = jnp.power

    def tables(self):
        return {"correlation": self.function(self.root, self.power)}

    def conditional(self, threshold, z, tables):
        return gaussian(threshold, z, tables["correlation"])


class OnlyThreshold(dc.CustomCopula):
    correlation: float
    error: float = 0.0

    def conditional(self, threshold, z, tables):
        return gaussian(threshold, z, self.correlation)

    def threshold(self, probability, tables):
        return ndtri(probability) + self.error


GAUSSIANS = {
    "own fields": OwnFields(2.0, 0.5, 0.3),
    "own methods": OwnMethods(),
    "only tables": OnlyTables(0.3**0.5),
    "only threshold": OnlyThreshold(0.3),
}


@pytest.mark.parametrize("kind", chosen(GAUSSIANS, quick=["own fields"], long=["only tables"]))
def test_each_way_of_writing_the_gaussian_copula_gives_its_prices(kind):
    """The first two use the names `tables` and `threshold` for their own ends."""
    assert_close(pv(GAUSSIANS[kind]), pv(MODELS["gaussian"]), 1e-6)


def test_a_wrong_threshold_is_refused_and_a_steep_right_one_is_not():
    with pytest.raises(dc.InputError, match="`threshold` of this OnlyThreshold does not keep"):
        pv(OnlyThreshold(0.3, error=0.001))
    prepare(TRADES, MARKET, OnlyThreshold(0.99999), EXACT)


@program
def threshold_for_a_tenth(model):
    return model.one_factor(jnp.full((1, 1), 0.1), model._tabulate()).conditional.thresholds


@pytest.mark.long
def test_a_wrong_threshold_is_nan_within_a_transformation():
    assert np.isnan(threshold_for_a_tenth(OnlyThreshold(0.3, error=0.001))).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["only tables", "only threshold"])
def test_thresholds_are_right_in_float32_and_then_in_float64(kind):
    for x64, rtol in ((False, 1e-4), (True, 1e-9)):
        with jax.enable_x64(x64):
            assert_close(threshold_for_a_tenth(GAUSSIANS[kind]), stats.norm.ppf(0.1), rtol)


def test_tables_are_built_once_for_each_set_of_parameters():
    models = (OnlyTables(0.5), OnlyTables(0.5), OnlyTables(0.6), OnlyTables(0.5, 3))
    first, again, *others = (prepare(TRADES, MARKET, m, EXACT).bound.tables for m in models)
    assert again is first
    assert prepare(TRADES, MARKET, OwnMethods(), EXACT).bound.tables is None
    assert_within([x.own["correlation"] for x in others], [0.36, 0.125], rtol=1e-14)


@pytest.mark.parametrize(("alpha", "skew"), [(0.3, 0.0), (0.8, -0.4), (8.0, -0.9), (3.0, 0.6)])
def test_a_nig_table_agrees_with_scipy(alpha, skew):
    p = np.array([1e-6, 1e-3, 0.05, 0.5, 0.9, 0.999])
    table = nig_table(alpha, skew)
    x = jax.vmap(table.quantile)(logit(p))
    expected = scipy_nig(alpha, skew).cdf(x)
    assert_within(p, expected, rtol=1e-5)
    assert_within(table.cdf(x), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.long
def test_the_nig_copula_agrees_with_an_enumeration_by_scipy():
    a, b = np.sqrt([NIG.correlation, 1 - NIG.correlation])
    factor, own, latent = (scipy_nig(s * NIG.alpha, NIG.skew) for s in (1, b / a, 1 / a))
    thresholds = latent.ppf(-np.expm1(-np.asarray(MARKET.hazards) @ [0.25, 0.5]))
    u = np.linspace(-4, 3, 141)  # the trapezium rule, for a factor of sinh(u)
    weights = factor.pdf(np.sinh(u)) * np.cosh(u) * (u[1] - u[0])
    p = np.array([own.cdf((c - a * np.sinh(u)) / b) for c in thresholds])
    states = np.array(list(itertools.product([0, 1], repeat=5)))
    masses = np.where(states[..., None], p, 1 - p).prod(1) @ weights
    losses = states @ (1 - np.array(RECOVERIES)) / 5
    expected = masses @ np.clip((losses[:, None] - [0, 0.15]) / [0.15, 0.35], 0, 1)
    assert_within(dc.price(TRADES, MARKET, NIG, engine=EXACT).expected_loss, expected, atol=1e-6)


@pytest.mark.long
def test_the_nig_copula_tends_to_the_gaussian_and_serves_throughout_its_bounds():
    assert_close(pv(NIGCopula(0.3, 1e3, 0.0)), pv(MODELS["gaussian"]), 1e-5)
    for corner in itertools.product(*zip(*map(jax.tree.leaves, NIG.bounds()), strict=True)):
        assert np.isfinite(pv(NIGCopula(*corner))).all()
    with pytest.raises(dc.InputError, match=r"skew is 1\.5, which is outside"):
        pv(NIGCopula(0.3, 1.0, 1.5))


@pytest.mark.long
def test_greeks_pass_through_the_tables_and_the_thresholds():
    risk = dc.greeks(TRADES, MARKET, NIG, engine=EXACT)
    for field in ("correlation", "alpha", "skew"):
        moved = central(lambda h, field=field: pv(bumped(NIG, field, h)), 1e-4)
        assert_close(getattr(risk.model, field), moved, 1e-4)
    moved = central(lambda h: pv(NIG, bumped(MARKET, "hazards", h)), 1e-5)
    assert_close(risk._partials["hazards"].sum((1, 2)), moved, 1e-4)
