"""Several devices, and accelerators. The tests have three CPU devices."""

import math
import re
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import (
    FLAT,
    assert_close,
    assert_within,
    bumped,
    chosen,
    flat_market,
    long_but,
    stand_in_quotes,
)
from support.models import ENGINE, MODELS, TRADES
from support.released.cases import MARKET, POOL

import diffcdo as dc
from diffcdo.numerics.layouts import LAYOUT_FOR

pytestmark = pytest.mark.filterwarnings("ignore:the normal approximation is poor")

MODEL = MODELS["gaussian"]
LARGER = flat_market(np.linspace(0.01, 0.2, 14), conventions="mid-period")
ON_LARGER = dc.Tranche(dc.Pool(LARGER.names), [0, 0.1], [0.1, 0.3], "1Y")


def mesh(devices):
    return jax.make_mesh((devices,), ("any",), devices=jax.devices()[:devices])


@pytest.fixture(scope="module", params=[None, ENGINE], ids=["scenarios", "paths"])
def gradient(request):
    """A price's gradient as a jitted function, and its result on one CPU."""

    def pv(market, model):
        return dc.price(ON_LARGER, market, model, engine=request.param).pv.sum()

    function = jax.jit(jax.value_and_grad(pv, (0, 1)))
    return SimpleNamespace(function=function, alone=function(LARGER, MODEL), engine=request.param)


def assert_same(one, other):
    for a, b in zip(*map(jax.tree.leaves, (one, other)), strict=True):
        assert_within(a, b, rtol=1e-11, atol=1e-14)


@pytest.mark.long
def test_a_book_does_not_depend_on_the_number_of_devices_or_threads(monkeypatch):
    trades = dc.Tranche(POOL, np.linspace(0, 0.4, 51), 0.5, "1Y")
    book = dc.Book({"t": trades})
    on_all = dc.price_book(book, MARKET, MODEL)
    with jax.set_mesh(mesh(2)):
        on_two = dc.price_book(book, MARKET, MODEL)
    assert jax.local_device_count() == 3
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    assert_same(on_all, dc.price_book(book, MARKET, MODEL))
    assert_same(on_all, on_two)
    assert_close(on_all.values.pv, dc.price(trades, MARKET, MODEL).pv, 1e-12)


@pytest.mark.long
def test_a_price_and_its_gradient_are_shared_among_the_devices_of_a_mesh(gradient):
    with jax.set_mesh(mesh(3)):
        compiled = gradient.function.lower(LARGER, MODEL).compile()
        assert_same(compiled(LARGER, MODEL), gradient.alone)
    assert "all-reduce" in compiled.as_text()


SUMS = {"scenarios": None, "paths": ENGINE}
SHARED = [f"{kind}, {sums}" for kind in ("gaussian", "cs", "multi-factor-dic") for sums in SUMS]
EACH_ONCE = ["gaussian, scenarios", "cs, paths", "multi-factor-dic, scenarios"]


@pytest.mark.parametrize("case", chosen(SHARED, long=EACH_ONCE))
def test_greeks_do_not_depend_on_the_number_of_devices(case):
    kind, sums = case.split(", ")

    def measures():
        inputs = (ON_LARGER, LARGER) if kind == "gaussian" else (TRADES, MARKET)
        risk = dc.greeks(*inputs, MODELS[kind], engine=SUMS[sums])
        return risk.cs01, risk.model, risk.standard_error, risk.jump_to_default, risk.hedge_notional

    with jax.set_mesh(mesh(3)):
        shared = measures()
    assert_same(shared, measures())


def test_markets_that_are_sharded_give_results_that_are():
    def pv(shift):
        return dc.price(TRADES, bumped(MARKET, "hazards", shift), MODEL).pv.sum()

    shifts, stressed = np.linspace(0, 0.1, 6), jax.jit(jax.vmap(jax.value_and_grad(pv)))
    sharding = NamedSharding(Mesh(jax.devices(), ("markets",)), PartitionSpec("markets"))
    values, slopes = stressed(jax.device_put(shifts, sharding))
    assert [shard.data.shape for shard in slopes.addressable_shards] == [(2,)] * 3
    assert_close(values, list(map(pv, shifts)), 1e-12)
    assert_close(slopes[2], (pv(shifts[2] + 1e-6) - pv(shifts[2] - 1e-6)) / 2e-6)


@pytest.mark.long
def test_an_accelerator_s_layout_is_wider_and_gives_the_same_results(gradient):
    with LAYOUT_FOR("gpu"):
        wide = gradient.function.lower(LARGER, MODEL)
    assert ("tensor<32x" if gradient.engine else "tensor<384x16x16x") in wide.as_text()
    assert_same(wide.compile()(LARGER, MODEL), gradient.alone)


NESTED = dc.Tranche(dc.Pool([dc.Layer(POOL, 0.1, 0.4), "N1"]), 0.1, 0.6, "3M")
CASES = {kind: (TRADES, MARKET, model, None) for kind, model in MODELS.items()} | {
    "gaussian": (ON_LARGER, LARGER, MODEL, None),
    "simulated": (TRADES, MARKET, MODELS["cs"], dc.MonteCarlo(jax.random.key(0))),
    "basket": (dc.NthToDefault(POOL, 2, "3M"), MARKET, MODEL, None),
    "nested": (NESTED, MARKET, MODEL, None),
    "recovery": (TRADES, MARKET, dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery()), None),
    "book": (dc.Book({"t": ON_LARGER}), LARGER, MODEL, None),
}


@pytest.mark.parametrize("kind", long_but(["gaussian", "dic"], CASES))
def test_price_and_greeks_lower_for_cuda_and_tpu_with_no_callback_at_full_precision(kind):
    trades, market, model, engine = CASES[kind]
    leaves, structure = jax.tree.flatten((market, model))

    def everything(*leaves):
        inputs = (trades, *jax.tree.unflatten(structure, leaves))
        if kind == "book":
            return jax.tree.leaves(dc.price_book(*inputs))
        risk = dc.greeks(*inputs, engine=engine)
        return jax.tree.leaves((dc.price(*inputs, engine=engine), risk.cs01, risk.model))

    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(*leaves)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert exported.platforms == ("cuda", "tpu")
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)", text)
    assert products
    assert not [line for line in products if "HIGHEST" not in line]


INDEX = dc.bootstrap(stand_in_quotes(125), FLAT)
STACK = dc.Tranche(
    dc.Pool(INDEX.names), [0, 0.03, 0.07, 0.1, 0.15], [0.03, 0.07, 0.1, 0.15, 1], "5Y"
)


def exported_for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)


@pytest.mark.long
def test_the_gradient_of_a_thousand_scenarios_fits_in_a_gpu_s_memory():
    """What CUDA would be given is compiled for this CPU, since only a compiler counts memory."""

    def pv(move):
        return dc.price(STACK, INDEX.shocked(proportion=move), MODEL).pv.sum()

    moves = np.zeros((1000, 125))
    gradient = jax.grad(lambda moves: (jax.vmap(pv)(moves) ** 2).sum())
    with LAYOUT_FOR("gpu"):
        lowered = jax.jit(gradient).lower(moves)

    def largest(text):
        shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
        return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)

    assert largest(exported_for_cuda(gradient, moves).mlir_module()) == largest(lowered.as_text())
    assert 1e8 < lowered.compile().memory_analysis().temp_size_in_bytes < 8e9


@pytest.mark.long
@pytest.mark.parametrize("kind", ["saddlepoint", "dic"])
def test_an_accelerator_has_no_loop_over_names_or_dates(kind):
    model, engine = (MODELS["dic"], None) if kind == "dic" else (MODEL, dc.Saddlepoint())

    def pv(market):
        return dc.price(STACK, market, model, engine=engine or dc.Exact()).pv

    def longest_loop(platform):
        with LAYOUT_FOR(platform):
            text = jax.jit(pv).lower(INDEX).compile().as_text()
        own = r'/while".*known_trip_count":{"n":"(\d+)'  # and not a scatter, which a CPU loops over
        return max(map(int, re.findall(own, text)), default=0)

    assert longest_loop("gpu") <= 4 < 16 <= longest_loop("cpu")


def test_the_default_engine_under_jit_is_that_of_the_plain_call_or_else_there_is_a_warning():
    def engine_of(market, correlation):
        model = dc.GaussianCopula(correlation, recovery=dc.MarkdownRecovery())
        return dc.price(STACK, market, model)

    with warnings.catch_warnings(action="error"):
        assert jax.eval_shape(lambda x: engine_of(INDEX, x), 0.3).engine == "saddlepoint"
    with pytest.warns(UserWarning, match=r"recoveries, which jit.*engine=Saddlepoint\(\)"):
        assert jax.eval_shape(engine_of, INDEX, 0.3).engine == "exact"
