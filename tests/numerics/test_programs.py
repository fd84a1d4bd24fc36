"""How functions are compiled, and kept between runs."""

import sys
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from support import Compilations, assert_within

import diffcdo as dc
from diffcdo.numerics import programs
from diffcdo.numerics.programs import each, program

X = np.linspace(0.1, 0.9, 5)


def scaled():
    """A program that has not been compiled yet."""

    def scaled(x, *, by=2):
        return by * jnp.exp(x)

    return program(scaled)


class Own(eqx.Module):
    weight: float
    depth: int
    activation: object


@pytest.fixture
def events():
    """Lists what JAX reports, such as finding a program in its cache."""
    heard = []

    def listen(event, **_):
        heard.append(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(listen)
    yield heard
    jax.monitoring.unregister_event_listener(listen)


@pytest.fixture
def folder(tmp_path):
    """Keeps programs there for one test."""
    names = ("dir", "max_size")
    names = (
        *(f"jax_compilation_cache_{x}" for x in names),
        "jax_persistent_cache_min_compile_time_secs",
    )
    before = {name: jax.config.values[name] for name in names}
    dc.keep_programs(tmp_path)
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def test_only_the_first_call_compiles():
    function = scaled()
    with Compilations() as compilations:
        results = [function(X + k) for k in range(3)]
    assert compilations.count == 1
    assert_within(results, 2 * np.exp(X[None] + np.arange(3)[:, None]), rtol=1e-14)


def test_floats_are_traced_and_a_users_functions_and_integers_are_held():
    @program
    def run(own):
        return sum(own.activation(own.weight) for _ in range(own.depth))

    assert_within(run(Own(0.5, 2, jnp.sin)), 2 * np.sin(0.5), rtol=1e-14)
    with Compilations() as compilations:
        assert_within(run(Own(0.7, 2, jnp.sin)), 2 * np.sin(0.7), rtol=1e-14)
    assert compilations.count == 0
    assert_within(run(Own(0.7, 3, jnp.cos)), 3 * np.cos(0.7), rtol=1e-14)


def test_a_program_runs_at_the_precision_in_use():
    with jax.enable_x64(False):
        narrow = jnp.asarray(X)
        assert scaled()(X).dtype == np.float32
    assert scaled()(narrow).dtype == np.float64


def test_a_program_serves_threads_meshes_and_transformations():
    function = scaled()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(function, [X] * 8))
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("all",), (kind,))):
            results.append(function(X))
    results += [jax.jit(function)(X), jax.vmap(jax.grad(function))(X)]
    results += [each(function, X), jax.jit(lambda x: each(function, x))(X)]
    assert_within(results, [2 * np.exp(X)] * 14, rtol=1e-14)


def test_a_kept_program_is_not_compiled_again(folder, events):
    assert scaled()(X).tolist() == scaled()(X).tolist()
    assert (events.count("cache_misses"), events.count("cache_hits")) == (1, 1)


def test_a_damaged_entry_costs_only_time_and_a_warning(folder):
    expected = scaled()(X).tolist()
    (path,) = folder.glob("jit_scaled*-cache")
    path.write_bytes(path.read_bytes()[::-1])
    with pytest.warns(UserWarning, match="compilation cache"):
        assert scaled()(X).tolist() == expected


def test_kept_programs_stay_within_the_limit_and_other_files_are_left(folder):
    (folder / "notes.txt").write_bytes(bytes(20_000))
    dc.keep_programs(folder, max_size=12_000)
    for by in range(8):
        scaled()(X, by=by)
    sizes = [path.stat().st_size for path in folder.glob("*-cache")]
    assert 0 < len(sizes) < 8
    assert sum(sizes) <= 12_000
    assert (folder / "notes.txt").exists()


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
def test_only_the_librarys_programs_are_dropped_when_mappings_run_short(tmp_path, monkeypatch):
    # A store of its own, so that the other tests' programs stay.
    monkeypatch.setattr(programs, "_jitted", programs.functools.cache(programs._jitted.__wrapped__))
    ours, theirs = scaled(), jax.jit(jnp.exp2)
    ours(X), theirs(X)
    with monkeypatch.context() as short:
        (tmp_path / "limit").write_text("1")
        short.setattr(programs, "_MOST_MAPPINGS", tmp_path / "limit")
        scaled()(X)
    for function, compiles in ((ours, 1), (theirs, 0)):
        with Compilations() as compilations:
            function(X)
        assert compilations.count == compiles
