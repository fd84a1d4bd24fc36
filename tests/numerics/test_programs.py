"""Compiling in haste and fully, and keeping programs between runs."""

import dataclasses
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffcdo.numerics.store import Store
from diffcdo.numerics.structs import Struct
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from support import assert_within, flat_market

import diffcdo as dc
from diffcdo.numerics import cache, mappings, programs
from diffcdo.numerics.programs import program

X = np.linspace(0.1, 0.9, 5)
TRACED = []


def scaled(tree, *, by=2):
    TRACED.append(by)
    return jax.tree.map(lambda x: by * jnp.exp(x), tree)


def applied(x, *, function):
    return function(x)


def of_the_user(x):
    return 2 * x


class OwnModule(eqx.Module):
    x: np.ndarray


class OwnTuple(NamedTuple):
    x: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnDataclass:
    x: np.ndarray
    label: str = dataclasses.field(default="", metadata={"static": True})


@pytest.fixture(autouse=True)
def _no_traces_yet():
    TRACED.clear()


@pytest.fixture
def tiers(optimised, monkeypatch):
    """Lists how each call is run."""
    chosen, choose = [], programs.Program._tier

    def noting(*args):
        tier = choose(*args)
        chosen.append("hasty" if tier == "hasty" else "full")
        return tier

    monkeypatch.setattr(programs.Program, "_tier", noting)
    return chosen


@pytest.fixture
def events(programs_stay):
    """Lists what JAX reports, such as compiling and finding a program in its cache."""
    heard = []

    def listen(event, *_, **__):
        heard.append(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(listen)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield heard
    jax.monitoring.unregister_event_listener(listen)
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Keeps programs there for one test."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: jax.config.values[name] for name in names}
    programs._options("large")  # so that its probe is not among the files
    monkeypatch.setattr(cache, "_store", None)
    dc.keep_programs(tmp_path)
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def in_a_new_run(*args, **static):
    return program(scaled)(*args, **static)


def test_a_light_program_is_compiled_in_haste_and_then_fully_from_one_trace(tiers, events):
    for tier in programs._OPTIONS:
        programs._options(tier)
    events.clear()
    light = program(light=True)(scaled)
    results = [light(X) for _ in range(4)]
    assert tiers == ["hasty", "full", "full", "full"]
    assert (len(TRACED), events.count("backend_compile_duration")) == (1, 2)
    assert_within(results, [2 * np.exp(X)] * 4, rtol=1e-14)


def test_uses_are_counted_for_each_shape_precision_and_static_argument(tiers):
    light = program(light=True)(scaled)
    light(X), light(X[:2]), light(X, by=3), light([X])
    with jax.enable_x64(False):
        assert light(jnp.asarray(X)).dtype == np.float32
    light(X + 1)
    assert tiers == ["hasty"] * 5 + ["full"]


def test_a_heavy_call_is_compiled_fully_at_once(tiers):
    sized = program(light=lambda x: x.size < 3)(scaled)
    sized(X), sized(X[:2])
    assert tiers == ["full", "hasty"]


def test_a_shared_handle_counts_its_own_uses_of_the_same_executables(tiers, events):
    one = program(light=True)(scaled)
    other, third = one.shared(), one.shared()
    one(X)
    events.clear()
    other(X)
    assert "backend_compile_duration" not in events
    one(X), third(X)
    assert tiers == ["hasty", "hasty", "full", "full"]


def test_there_is_one_tier_without_optimisation_or_off_the_cpu(tiers, monkeypatch):
    jax.config.update("jax_disable_most_optimizations", True)
    program(light=True)(scaled)(X)
    jax.config.update("jax_disable_most_optimizations", False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program(light=True)(scaled)(X)
    assert tiers == ["full", "full"]


def test_a_light_program_serves_threads_meshes_and_transformations(optimised):
    light = program(light=True)(scaled)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(light, [X] * 8))
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("all",), (kind,))):
            results += [light(X), light(X)]
    results += [jax.jit(light)(X), jax.vmap(jax.grad(light))(X)]
    assert_within(results, [2 * np.exp(X)] * 14, rtol=1e-14)


def test_hasty_and_full_bootstraps_agree(tiers):
    spreads = np.random.default_rng(0).uniform(0.005, 0.02, (7, 1)) * np.array([[1, 1.2]])
    quotes = dc.CdsQuotes(list("abcdefg"), ["1Y", "2Y"], spreads, 0.4, date="2025-11-19")
    hasty, full = (dc.bootstrap(quotes, dc.DiscountCurve.flat(0.03)).hazards for _ in range(2))
    assert tiers == ["hasty", "full"]
    assert_within(hasty, full, rtol=1e-12)


def test_an_option_that_the_compiler_does_not_know_is_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 0}
    monkeypatch.setitem(programs._OPTIONS, "hasty", {"xla_gone": 1, **known, "xla_also_gone": True})
    assert programs._options.__wrapped__("hasty") == known


def test_a_kept_trace_serves_new_values_but_not_other_arguments_or_settings(folder, events):
    curve = dc.DiscountCurve.flat(0.0)
    events.clear()
    first, later = (in_a_new_run(jax.tree.map(lambda _, x=x: x, curve)) for x in (X, 1 + X))
    assert (TRACED, events.count("cache_hits")) == ([2], 1)
    assert jax.tree.structure(first) == jax.tree.structure(later) == jax.tree.structure(curve)
    assert_within(later.rates, 2 * np.exp(1 + X), rtol=1e-14)
    in_a_new_run(X), in_a_new_run(X, by=3), in_a_new_run(X[:2])
    with jax.default_matmul_precision("highest"):
        in_a_new_run(X)
    assert TRACED == [2, 2, 3, 2, 2]


def test_a_kept_trace_is_dropped_when_the_library_changes(folder, monkeypatch):
    in_a_new_run(X)
    monkeypatch.setattr(cache, "_library", lambda: "another")
    in_a_new_run(X)
    assert len(TRACED) == 2


@pytest.mark.parametrize("kind", [OwnModule, OwnTuple, OwnDataclass])
def test_a_trace_is_kept_for_the_librarys_classes_but_not_for_a_users(folder, monkeypatch, kind):
    in_a_new_run(kind(X)), in_a_new_run(kind(X))
    assert (len(TRACED), list(folder.glob("trace*"))) == (2, [])
    assert list(folder.glob("jit_scaled*"))
    monkeypatch.setattr(cache, "_KNOWN_CODE", {*cache._KNOWN_CODE, __name__.partition(".")[0]})
    in_a_new_run(kind(X))
    assert isinstance(in_a_new_run(kind(X)), kind)
    assert len(TRACED) == 3


@pytest.mark.parametrize("function", [of_the_user, lambda x: 2 * x])
def test_no_trace_is_kept_for_a_users_function(folder, function):
    assert program(applied)(X, function=function).tolist() == (2 * X).tolist()
    assert not list(folder.glob("trace*"))


def test_a_trace_is_kept_with_several_devices_unless_it_is_on_a_mesh(folder):
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("all",))):
        in_a_new_run(X)
    assert not list(folder.glob("trace*"))
    for device in jax.devices():
        assert in_a_new_run(jax.device_put(X, device)).devices() == {device}
    assert len(TRACED) == 2


@pytest.mark.parametrize("entries", ["trace_scaled*", "jit_scaled*"])
@pytest.mark.parametrize("damage", [lambda x: x[:-9], lambda x: x[::-1], lambda x: b""])
def test_a_damaged_entry_is_repaired_silently(folder, events, entries, damage):
    expected = in_a_new_run(X).tolist()
    (path,) = folder.glob(entries)
    path.write_bytes(damage(path.read_bytes()))
    assert in_a_new_run(X).tolist() == expected
    events.clear(), TRACED.clear()
    assert in_a_new_run(X).tolist() == expected
    assert (TRACED, events.count("cache_hits"), events.count("cache_misses")) == ([], 1, 0)


def test_the_least_recently_used_entries_are_dropped_and_no_other_files(tmp_path):
    others = [tmp_path / name for name in ("notes.kept", "model.json", f"jit_f-{'0' * 64}-cache")]
    for path in others:
        path.write_bytes(bytes(9000))
        os.utime(path, (0, 0))
    store, keys = Store(tmp_path, 3500), [f"entry-{k:064x}" for k in range(4)]
    for age, key in enumerate(keys[:3], 1):
        store.put(key, bytes(1000))
        os.utime(tmp_path / f"{key}.kept", (age, age))
    store.get(keys[0])
    store.put(keys[3], bytes(1000))
    assert [store.get(key) is not None for key in keys] == [True, False, True, True]
    assert all(path.exists() for path in others)


def test_the_limit_covers_traces_and_executables(folder):
    dc.keep_programs(folder, max_size=12_000)
    for by in range(8):
        in_a_new_run(X, by=by)
    assert 0 < sum(path.stat().st_size for path in folder.iterdir()) <= 12_000


@pytest.mark.long
def test_a_price_after_a_fit_uses_the_kept_program_of_its_search(folder, events):
    market = flat_market([0.01, 0.02, 0.03, 0.04])
    quotes = dc.TrancheQuotes(
        dc.Pool(market.names), [0, 0.2], [0.2, 0.4], "1Y", running=[0.06, 4e-3]
    )
    engine = dc.ConditionalNormal()
    fit = dc.calibrate(dc.DefaultIndicatorCopula(), quotes, market, engine=engine, max_steps=1)
    events.clear()
    dc.price(quotes.tranches, fit.market, fit.model, engine=engine)
    assert "backend_compile_duration" not in events


def test_keep_programs_refuses_bad_input(tmp_path):
    (tmp_path / "file").touch()
    for arguments, message in [
        ({"folder": 3}, "folder must be a path"),
        ({"folder": tmp_path / "file"}, "not a writable folder"),
        ({"folder": tmp_path, "max_size": "1 GB"}, "max_size is '1 GB'"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            dc.keep_programs(**arguments)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory mappings")
def test_programs_are_dropped_once_when_mappings_run_short(monkeypatch):
    dropped = []
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(True))
    monkeypatch.setattr(mappings, "_left", 0)
    limit = int(mappings.Path("/proc/sys/vm/max_map_count").read_text())
    # The last count is no higher than what the drop left, so dropping again would not help.
    for share, drops in [(0.4, 0), (0.6, 1), (0.6, 1)]:
        monkeypatch.setattr(mappings, "_mappings", lambda share=share: share * limit)
        monkeypatch.setattr(mappings, "_unchecked", 1.0)
        jax.jit(lambda x: x + 1)(X)
        assert len(dropped) == drops


def test_classes_with_the_same_fields_never_share_a_program():
    """JAX looks programs up by hash and then by equality, so it takes many classes to show."""
    fields = {"__annotations__": {"x": float}}
    kinds = [type("Kind", (Struct,), fields | {"factor": factor}) for factor in range(60)]
    times = jax.jit(lambda struct: struct.factor * struct.x)
    assert [times(kind(1.0)) for kind in kinds] == list(range(60))
    assert jax.tree.structure(kinds[0](1.0)) != jax.tree.structure(kinds[1](1.0))
