"""The one way in which the library compiles a function."""

import contextlib
import functools
import gc
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec

from diffcdo.numerics.arrays import promote
from diffcdo.numerics.loops import in_chunks, map_each

P = ParamSpec("P")
R = TypeVar("R")

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # or XLA leaves half of each unused
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Up to this many names, loops are so short that handing half of one to another thread takes longer.
_SHORT = 2048
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

_WITHIN = ContextVar("whether a program is being traced", default=False)

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this is within jit, vmap or grad, even if no traced value is at hand."""
    return get_opaque_trace_state() != _UNTRACED


def program(function: Callable[P, R]) -> Callable[P, R]:
    """`equinox.filter_jit`, at the precision in use. Arrays and floats are traced, and all else
    is static. A caller's `vmap` of it runs in chunks."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> R:
        leaves = jax.tree.leaves(args)
        if any(type(leaf) is float for leaf in leaves):
            args = jax.tree.map(lambda x: np.float64(x) if type(x) is float else x, args)
        threads = any(n > _SHORT for leaf in leaves for n in getattr(leaf, "shape", ()))
        outermost = not is_tracing()
        chunked = not (outermost or _WITHIN.get())
        return _jitted(function, outermost, chunked, threads)(*args, **keywords)

    return call


@functools.cache
def _jitted(function: Callable[..., R], outermost: bool, chunked: bool, threads: bool) -> Any:
    @functools.wraps(function)
    def traced(*args: Any, **keywords: Any) -> Any:
        arrays, held = eqx.partition(args, eqx.is_array)

        def run(arrays: Any) -> Any:
            work = functools.partial(function, *promote(eqx.combine(arrays, held)), **keywords)
            outside = _WITHIN.set(True)
            try:
                return _in_chunks(work) if chunked else work()
            finally:
                _WITHIN.reset(outside)

        if outermost:
            _make_room()
        # `across_devices` shares work only along the axes whose sharding is not explicit.
        if axes := jax.sharding.get_abstract_mesh().explicit_axes:
            run = jax.sharding.auto_axes(run, axes=axes, out_sharding=PartitionSpec())
        return run(arrays)

    # JAX takes compiler options only outside all other traces.
    chosen = _WIDE_VECTORS if threads else _WIDE_VECTORS | _ONE_THREAD
    options: Any = {"compiler_options": chosen} if outermost else {}
    return eqx.filter_jit(traced, **options)


def _in_chunks(work: Callable[[], R]) -> R:
    """For work whose result may hold more than arrays."""
    held = None

    def arrays() -> Any:
        nonlocal held
        found, held = eqx.partition(work(), eqx.is_array)
        return found

    return eqx.combine(in_chunks(arrays), held)


def _make_room() -> None:
    """Drops the library's own programs if the process is short of memory mappings. Each compiled
    kernel takes a few, Linux allows 65,530 by default, and at that limit the compiler aborts."""
    with contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        if _MAPPINGS.read_bytes().count(b"\n") > 0.6 * int(_MOST_MAPPINGS.read_text()):
            _jitted.cache_clear()
            eqx.clear_caches()
            gc.collect()


def repeat(unfinished: Callable[[R], Any], step: Callable[[R], R], state: R) -> R:
    """`lax.while_loop` within a trace. Otherwise it is Python's loop, which Ctrl-C can stop."""
    if is_tracing():
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def either(condition: Any, if_true: Callable[[], R], if_false: Callable[[], R]) -> R:
    """`lax.cond` within a trace, and otherwise Python's `if`."""
    if is_tracing():
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def each(work: Callable[[Any], Any], items: Any) -> Any:
    """`work(item)` for each item of an array, stacked. Within a trace that is one compiled loop.
    Otherwise it is Python's, so that the work can call programs that are compiled already."""
    if is_tracing():
        return map_each(work, items)
    return jax.tree.map(lambda *results: np.stack(results), *map(work, items))
