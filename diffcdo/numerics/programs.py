"""Compiled functions whose traces the command line keeps between runs."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
from jax.sharding import PartitionSpec

from diffcdo.checks import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# Given a jitted function, its arguments and its static keywords, this runs it.
KEEPER: ContextVar[Callable[[Any, tuple, dict], Any] | None] = ContextVar("keeper", default=None)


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

    jitted = jax.jit(on_any_mesh, static_argnames=keywords)

    @functools.wraps(function)
    def run(*args: Any, **static: Any) -> Any:
        keeper = KEEPER.get()
        plain = keeper is None or is_traced(args)
        return jitted(*args, **static) if plain else keeper(jitted, args, static)  # type: ignore[misc]

    return cast(Function, run)
