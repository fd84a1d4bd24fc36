"""A user's own product and engine, as the examples write them."""

import runpy

import jax
import numpy as np
import pytest
from scipy import stats
from support import ROOT, assert_close, assert_within, bumped, central, chosen
from support.engines import STRIKES, tranche_losses
from support.released.cases import MARKET, MODELS, POOL

import diffcdo as dc

EXAMPLES = ROOT / "examples"
PrincipalOnly = runpy.run_path(EXAMPLES / "principal_only.py")["PrincipalOnly"]
Lognormal = runpy.run_path(EXAMPLES / "own_engine.py")["Lognormal"]
TERMS = (POOL, [0, 0.153], [0.153, 0.487], "6M")
NOTES, TRANCHES, GAUSSIAN = PrincipalOnly(*TERMS), dc.Tranche(*TERMS), MODELS["gaussian"]
DISCOUNT = MARKET.discount.discount_factor(0.5)
MODELS = MODELS | {"markdown": dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery())}
KINDS = [
    "student_t",
    "double_t",
    "random_loadings",
    "clayton",
    "gumbel",
    "frank",
    "cs",
    "dic",
    "two_factor_dic",
    "markdown",
    "base_correlation",
]


@pytest.mark.parametrize("name", ["principal_only.py", "own_engine.py"])
def test_each_example_is_short(name):
    assert len((EXAMPLES / name).read_text().splitlines()) < 60


# An engine sees a model only as scenarios. Beside a copula's, these are all the kinds there are.
OTHER_SCENARIOS = ["dic", "markdown", "base_correlation"]


@pytest.mark.parametrize(
    "kind", chosen(["gaussian", *KINDS], quick=["gaussian"], long=OTHER_SCENARIOS)
)
def test_the_product_under_the_engine_has_prices_and_greeks_under_every_model(kind):
    model, engine = MODELS[kind], Lognormal()

    def pv(market):
        return dc.price(NOTES, market, model, engine=engine).pv

    values = dc.price(NOTES, MARKET, model, engine=engine)
    assert values.engine == "lognormal"
    assert_close(values.pv, DISCOUNT * (1 - values.expected_loss), 1e-12)
    slopes = dc.greeks(NOTES, MARKET, model, engine=engine)._partials["hazards"]
    assert_close(slopes.sum((1, 2)), central(lambda h: pv(bumped(MARKET, "hazards", h)), 1e-5))


def test_the_engine_matches_the_lognormal_integral():
    rng = np.random.default_rng(2)
    p, amounts = rng.uniform(0.05, 0.3, (50, 1)), rng.uniform(0.005, 0.015, 50)
    mean, variance = amounts @ p[:, 0], amounts**2 @ (p * (1 - p))[:, 0]
    spread = 1 + variance / mean**2
    loss = stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))
    capped = [loss.expect(lambda x, k=k: min(x, k), lb=0, ub=3, points=[k]) for k in STRIKES]
    ours = tranche_losses(p, np.ones(1), amounts, Lognormal())
    assert_within(ours, np.diff(capped) / np.diff(STRIKES), atol=1e-8)


def test_the_product_is_what_a_tranche_leaves_and_jumps_as_a_default_reprices_it():
    before = dc.price(NOTES, MARKET, GAUSSIAN).pv
    assert_close(before, DISCOUNT * (1 - dc.price(TRANCHES, MARKET, GAUSSIAN).expected_loss), 1e-12)
    after = dc.price(NOTES, MARKET.with_defaults({"N3": MARKET.recoveries[3]}), GAUSSIAN).pv
    jumps = dc.greeks(NOTES, MARKET, GAUSSIAN).jump_to_default
    assert_within(jumps[:, 3], after - before, atol=1e-7)


def test_the_product_joins_a_book_and_a_simulation():
    book, exact = dc.Book({"notes": NOTES}), dc.price(NOTES, MARKET, GAUSSIAN)
    result = dc.price_book(book, MARKET, GAUSSIAN)
    assert result.ids == ("notes[0]", "notes[1]")
    assert_close(result.values.pv, exact.pv, 1e-12)
    assert_close(result.cs01, dc.greeks(NOTES, MARKET, GAUSSIAN).cs01, 1e-12)
    assert dc.tabulate(result, book).rows[0]["reference"] == "PrincipalOnly"
    simulated = dc.price(
        NOTES, MARKET, GAUSSIAN, engine=dc.MonteCarlo(jax.random.key(0), paths=1024)
    )
    assert (np.abs(simulated.pv - exact.pv) < 3.5 * simulated.standard_error.pv).all()


def test_the_engine_is_refused_what_it_cannot_serve():
    with pytest.raises(dc.InputError, match="Lognormal approximates one pool's loss"):
        dc.price(dc.NthToDefault(POOL, 1, "6M"), MARKET, GAUSSIAN, engine=Lognormal())
    with pytest.raises(dc.InputError, match="Lognormal cannot sum over so many factors"):
        dc.price(NOTES, MARKET, MODELS["full_matrix"], engine=Lognormal())
    with pytest.raises(dc.InputError, match="Lognormal gives no distribution"):
        dc.loss_distribution(POOL, MARKET, GAUSSIAN, "6M", engine=Lognormal())
