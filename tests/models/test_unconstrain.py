"""Models in a researcher's own loop: `unconstrain`, errors of domain, and neural copulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_within, bumped, central, chosen, long_but
from support.models import DIC, EXACT, FACTORS, MODELS, NEURAL, SURFACE, TRAINED
from support.released.cases import LOADINGS, MARKET, MATRIX, POOL

import diffcdo as dc
from diffcdo.models.copulas.custom import _Law, _on_grid

TRADES = dc.Tranche(POOL, [0, 0.15], [0.15, 0.5], "3M")


class Logit(dc.CustomCopula):
    slope: jax.Array
    skew: jax.Array

    def conditional(self, threshold, z):
        return jax.nn.sigmoid(threshold - jnp.sqrt(self.slope) * z + self.skew * jnp.tanh(z))

    def bounds(self):
        return Logit(0.0, None), Logit(jnp.inf, None)


class Gamma(dc.MarketFactor):
    rate: jax.Array

    def log_laplace(self, u, time):
        return -self.rate * time * jnp.log1p(u)


ODD = {
    "on a bound": dc.GaussianCopula(0.0),
    "past a bound": dc.StudentTCopula(0.9995, 1e4),
    "a matrix": dc.GaussianCopula(MATRIX),
    "loadings": dc.GaussianCopula(loadings=LOADINGS, recovery=dc.MarkdownRecovery(0.1)),
    "one bound": Logit(0.5, -0.2),
    "own factor": dc.ConditionalSurvival([Gamma(jnp.array(0.3))]),
}


def arrays(model):
    leaves = jax.tree.leaves(eqx.filter(model, eqx.is_array_like))
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


@pytest.mark.parametrize("kind", TRAINED | ODD)
def test_any_free_vector_gives_a_valid_model_and_the_first_gives_the_start(kind):
    model = (TRAINED | ODD)[kind]
    free, rebuild = dc.unconstrain(model)
    assert jax.tree.structure(rebuild(free)) == jax.tree.structure(model)
    assert_within(arrays(rebuild(free)), arrays(model), rtol=1e-10, atol=1e-12)
    # Zeros give the identity matrix, which has no leading components.
    for scale in (0, 1, 10, 1e4)[kind == "multi-factor" :]:
        moved = rebuild(scale * np.random.default_rng(0).normal(size=free.shape))
        assert np.isfinite(arrays(moved)).all()
        for part in (moved, *getattr(moved, "factors", ())):
            part.check_parameters()


def test_a_start_on_a_bound_can_leave_it():
    free, rebuild = dc.unconstrain(dc.GaussianCopula(0.0))
    assert abs(jax.grad(lambda x: rebuild(x).correlation)(free)[0]) > 1e-4
    assert rebuild(free + 8).correlation > 0.5


def test_only_what_calibrate_fits_is_free():
    sizes = {"loadings": 10, "one bound": 2, "own factor": 1, "cs": 5, "dic": 12, "neural": 22}
    for kind, size in sizes.items():
        assert dc.unconstrain((TRAINED | ODD)[kind])[0].shape == (size,), kind
    assert dc.unconstrain(dc.ConditionalSurvival([FACTORS[0], Gamma(0.3)]))[0].shape == (2,)
    with pytest.raises(dc.InputError, match="has no correlation"):
        dc.unconstrain(dc.GaussianCopula())
    with pytest.raises(dc.InputError, match=r"must have shape \(1,\)"):
        dc.unconstrain(MODELS["gaussian"])[1](np.zeros(2))


@pytest.mark.parametrize("kind", chosen(TRAINED, quick=["gaussian"], long=["neural"]))
def test_a_compiled_loop_takes_200_steps_of_adam(kind, request):
    if kind in ("gumbel", "double-t", "random-loadings"):
        request.getfixturevalue("optimised")
    engine = (
        dc.Exact() if kind == "multi-factor-dic" else None
    )  # the pool is too small to be normal
    target = dc.price(TRADES, MARKET, dc.GaussianCopula(0.7)).par_spread
    (free, rebuild), adam = dc.unconstrain(TRAINED[kind]), optax.adam(0.05)

    def loss(free):
        spreads = dc.price(TRADES, MARKET, rebuild(free), engine=engine).par_spread
        return ((1e4 * (spreads - target)) ** 2).mean()

    @jax.jit
    def step(free, state):
        value, gradient = jax.value_and_grad(loss)(free)
        update, state = adam.update(gradient, state)
        return free + update, state, value

    state, losses = adam.init(free), []
    for _ in range(200):
        free, state, value = step(free, state)
        losses.append(float(value))
    assert np.isfinite([*losses, *free]).all()
    assert losses[-1] < 0.99 * losses[0]


@pytest.mark.parametrize("kind", long_but({"gaussian"}, MODELS))
def test_every_model_descends_in_its_free_vector_and_has_a_slope_far_from_its_start(kind):
    """By the chain rule from `greeks`, whose programs test_every_model.py has compiled."""
    target = dc.price(TRADES, MARKET, dc.GaussianCopula(0.7)).par_spread
    trades = dc.Tranche(POOL, TRADES.attach, TRADES.detach, "3M", coupon=target)
    free, rebuild = dc.unconstrain(MODELS[kind])

    @jax.jit
    def pulled_back(free, slopes, pv):
        by_parameter = jax.tree.map(lambda x: 2 * jnp.tensordot(pv, x, 1), slopes)
        return jax.vjp(rebuild, free)[1](by_parameter)[0]

    def loss(free):
        return (dc.price(trades, MARKET, rebuild(free), engine=EXACT).pv ** 2).sum()

    def gradient(free):
        given = (trades, MARKET, rebuild(free))
        slopes, pv = dc.greeks(*given, engine=EXACT).model, dc.price(*given, engine=EXACT).pv
        return np.asarray(pulled_back(free, slopes, pv))

    slope = gradient(free)
    downhill = -np.sign(slope)  # as Adam first steps
    assert_close(slope @ downhill, central(lambda h: loss(free + h * downhill), 1e-5), 1e-4)
    assert loss(free + 0.05 * downhill) < 0.99 * loss(free)
    assert np.isfinite(gradient(free + 2 * downhill)).all()


def within(model, where, value):
    return eqx.tree_at(where, model, jnp.asarray(value, float))


LEFT = {
    r"correlation is 1\.3, but must be": bumped(MODELS["gaussian"], "correlation", 1.0),
    r"correlation is nan": bumped(MODELS["gaussian"], "correlation", np.nan),
    r"in factors\[0\], beta is -0\.01": within(MODELS["cs"], lambda m: m.factors[0].beta, -0.01),
    r"values\[0, 0\] is -": bumped(DIC, "values", -1.0),
    r"correlations\[0, 0\] is 1\.2": bumped(SURFACE, "correlations", 0.9),
    r"in recovery, floor is -0\.5": within(ODD["loadings"], lambda m: m.recovery.floor, -0.5),
    r"slope is -1, which is outside the model's `bounds`": Logit(-1.0, 0.0),
}


@pytest.mark.parametrize("message", long_but(list(LEFT)[:2], LEFT))
def test_a_model_that_has_left_its_domain_names_the_parameter(message):
    with pytest.raises(dc.InputError, match=f"has left its domain: {message}"):
        dc.price(TRADES, MARKET, LEFT[message])


@pytest.mark.long
def test_greeks_books_and_distributions_name_it_too():
    broken, book = next(iter(LEFT.values())), dc.Book({"one": TRADES.split()[0]})
    for job in (
        lambda: dc.greeks(TRADES, MARKET, broken),
        lambda: dc.price_book(book, MARKET, broken, risk=False),
        lambda: dc.loss_distribution(POOL, MARKET, broken, "3M"),
    ):
        with pytest.raises(dc.InputError, match=r"correlation is 1\.3"):
            job()


def test_a_network_is_run_once_for_each_node_whatever_the_names():
    def widest(model):
        traced = jax.make_jaxpr(lambda: _on_grid(_Law(model), jnp.zeros(50), jnp.zeros(30)))()
        return max(x.aval.size for equation in traced.eqns for x in equation.outvars)

    assert widest(NEURAL) == 50 * 30


def test_a_conditional_that_needs_two_axes_gets_them():
    class OnMatrices(Logit):
        def conditional(self, threshold, z):
            return jax.vmap(jax.vmap(super().conditional))(threshold, z)

    grid = (jnp.arange(3.0), jnp.arange(4.0))
    found, expected = (_on_grid(_Law(kind(0.5, 0.1)), *grid) for kind in (OnMatrices, Logit))
    assert_close(found, expected, 1e-14)


@pytest.mark.long
def test_a_stock_network_has_prices_greeks_and_a_fit():
    def with_bias(step):
        return eqx.tree_at(lambda m: m.net.layers[0].bias, NEURAL, replace_fn=lambda b: b + step)

    def pv(step):
        return dc.price(TRADES, MARKET, with_bias(step)).pv

    slopes = dc.greeks(TRADES, MARKET, NEURAL).model
    assert_close(slopes.net.layers[0].bias.sum(1), central(pv, 1e-5))
    assert slopes.repeats is slopes.net.activation is None
    spreads = dc.price(TRADES, MARKET, with_bias(0.3)).par_spread
    quotes = dc.TrancheQuotes(POOL, TRADES.attach, TRADES.detach, "3M", running=spreads)
    fit = dc.calibrate(NEURAL, quotes, MARKET)
    assert (fit.model.repeats, fit.model.net.activation) == (2, jnp.tanh)
    assert_within(dc.price(TRADES, MARKET, fit.model).par_spread, spreads, atol=1e-9)
