"""The compiled functions that users' calls spend their time in.

Compiling in haste takes a fraction of the time, and gives code that runs several times slower. So
a small job is compiled in haste for its first use, and fully if it is used again. The steps of
a search, which run some hundreds of times, are compiled briskly: in half the time, to run a third
slower.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Generic, Literal, ParamSpec, TypeVar, overload

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec

from diffcdo.numerics.cache import call_kept

P = ParamSpec("P")
R = TypeVar("R")
Light = bool | Callable[..., bool]

_LARGE = {"xla_cpu_prefer_vector_width": 512}  # or XLA leaves half of a 512-bit vector unused
# A small job's loops are so short that handing half of one to another thread takes longer.
_SMALL = _LARGE | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_HASTY = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_BRISK = _HASTY | _SMALL | {"xla_backend_optimization_level": 2}
_OPTIONS: dict[str, Any] = {"hasty": _HASTY, "brisk": _BRISK, "small": _SMALL, "large": _LARGE}

_ONE_TIER = ContextVar("the tier that `compiled_once` has chosen", default="")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this is within jit, vmap or grad, even if no traced value is at hand."""
    return get_opaque_trace_state() != _UNTRACED


class Program(Generic[P, R]):
    """What `program` makes of a function."""

    def __init__(self, function: Callable[P, R], light: Light = False) -> None:
        code = function.__code__
        keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
        jit = functools.partial(jax.jit, static_argnames=keywords)

        @jit
        @functools.wraps(function)
        def inner(*args: Any, **static: Any) -> Any:
            # `across_devices` shares work only along the axes whose sharding is not explicit.
            bound: Any = functools.partial(function, **static)
            if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
                return bound(*args)
            return jax.sharding.auto_axes(bound, axes=axes, out_sharding=PartitionSpec())(*args)

        # JAX takes compiler options only outside all other traces. All the sets share one trace.
        outer = functools.wraps(function)(functools.partial(call_kept, inner))
        self._outer = functools.cache(lambda tier: jit(outer, compiler_options=_options(tier)))
        self._inner, self._light, self._least = inner, light, ""
        self._used, self._compiled_fully = set[Any](), dict[Any, str]()
        functools.update_wrapper(self, function)

    def __call__(self, *args: P.args, **static: P.kwargs) -> R:
        if is_tracing():
            return self._inner(*args, **static)
        return self._outer(self._tier(args, static))(*args, **static)

    def shared(self) -> "Program[P, R]":
        """A second handle on the same executables, whose uses are counted apart from this one's."""
        other = copy.copy(self)
        other._used = set()
        return other

    def at_once(self, tier: Literal["brisk", "small"]) -> "Program[P, R]":
        """A handle for a search, which never compiles in haste. Others share what it compiles."""
        other = copy.copy(self)
        other._least = tier
        return other

    def _tier(self, args: tuple, static: dict) -> str:
        """Counts a use. This only chooses among right answers, so threads need no lock."""
        if not self._light or jax.config.read("jax_disable_most_optimizations"):
            return "large"
        leaves, structure = jax.tree.flatten(args)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        kind = (structure, jax.config.read("jax_enable_x64"), *shapes, *static.items())
        if tier := self._compiled_fully.get(kind):
            return tier
        if self._least and jax.default_backend() == "cpu":
            brisk = _ONE_TIER.get() == "brisk"
            return self._compiled_fully.setdefault(kind, "brisk" if brisk else self._least)
        light = jax.default_backend() == "cpu" and (self._light is True or self._light(*args))
        if light and _ONE_TIER.get():
            return _ONE_TIER.get()
        if light and kind not in self._used:
            self._used.add(kind)
            return "hasty"
        return self._compiled_fully.setdefault(kind, "small" if light else "large")


@overload
def program(function: Callable[P, R]) -> Program[P, R]: ...
@overload
def program(*, light: Light) -> Callable[[Callable[P, R]], Program[P, R]]: ...
def program(function: Any = None, *, light: Light = False) -> Any:
    """`jax.jit`, with keyword-only arguments static.

    Args:
        light: whether a call's run time is small, so that the first for each shape may be compiled
            in haste. It may be a function of the positional arguments, which runs on the host.
    """
    return functools.partial(Program, light=light) if function is None else Program(function, light)


def repeated_program(function: Callable[P, R]) -> Program[P, R]:
    """A `program` for one step of a search."""
    return Program(function, light=True).at_once("brisk")


@contextlib.contextmanager
def compiled_once(tier: Literal["hasty", "brisk"]) -> Iterator[None]:
    """For a task that knows how often it will use light programs, so need not compile twice."""
    outside = _ONE_TIER.set(tier)
    try:
        yield
    finally:
        _ONE_TIER.reset(outside)


def repeat(unfinished: Callable[[R], Any], step: Callable[[R], R], state: R) -> R:
    """`lax.while_loop` within a trace. Otherwise it is Python's loop, which Ctrl-C can stop."""
    if is_tracing():
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


@functools.cache
def _options(tier: str) -> dict[str, Any]:
    """Those that this version of XLA knows, since its options come and go."""
    options = dict(_OPTIONS[tier])
    while options:
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
            break
        except jax.errors.JaxRuntimeError as error:
            # The message names the unknown option. If it names none, all are dropped.
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if known != options else {}
    return options
