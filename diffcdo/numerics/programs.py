"""The compiled functions that users' calls spend their time in."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])

# Given a function, its arguments and its static keywords, this runs it. The command line sets it.
keeper: Callable[[Any, tuple, dict], Any] | None = None

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this is within jit, vmap or grad, even if no traced value is at hand."""
    return get_opaque_trace_state() != _UNTRACED


def program(function: Function) -> Function:
    """`jax.jit`, with keyword-only arguments static."""
    code = function.__code__
    keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]

    @functools.wraps(function)
    def on_any_mesh(*args: Any, **static: Any) -> Any:
        # `across_devices` shares work only along the axes whose sharding is not explicit.
        bound = functools.partial(function, **static)
        if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
            return bound(*args)
        return jax.sharding.auto_axes(bound, axes=axes, out_sharding=PartitionSpec())(*args)

    inner = jax.jit(on_any_mesh, static_argnames=keywords)
    outermost = functools.cache(lambda: tuned_jit(on_any_mesh, keywords))

    @functools.wraps(function)
    def run(*args: Any, **static: Any) -> Any:
        if is_tracing():
            return inner(*args, **static)
        return outermost()(*args, **static) if keeper is None else keeper(inner, args, static)

    return cast(Function, run)


def tuned_jit(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` with options for the compiler, which JAX allows only outside all other traces."""
    return jax.jit(function, static_argnames=static, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any] | None:
    """XLA leaves half of a 512-bit vector unused unless asked. Its options come and go."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options
