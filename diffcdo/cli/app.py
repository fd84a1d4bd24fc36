"""The commands, put together as one program."""

import atexit
import contextlib
import functools
import gc
import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import diffcdo
from diffcdo.choices import Precision
from diffcdo.cli.books import book
from diffcdo.cli.cds import cds
from diffcdo.cli.demo import demo
from diffcdo.cli.explain import explain
from diffcdo.cli.fitting import calibrate
from diffcdo.cli.groups import flattened
from diffcdo.cli.hedge import hedge
from diffcdo.cli.interrupts import end_at_once_on_interrupt
from diffcdo.cli.option import option
from diffcdo.cli.output import note
from diffcdo.cli.pricing import bounds, price, proxy, risk
from diffcdo.cli.reading import check
from diffcdo.cli.stress import stress
from diffcdo.errors import InputError
from diffcdo.wording import ON_COMMAND_LINE

BAD_INPUT = 2


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"diffcdo {diffcdo.__version__}")
        raise typer.Exit


def _diffcdo(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Price, risk and calibrate CDO tranches and baskets.

    The exit status is 0 when done, 2 for bad input, 3 when there is no acceptable fit, and 130
    after Ctrl-C.
    """


class _PlainFlags:
    """Typer's help would show a flag as `--json <bool>`, though it takes no value."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for each in parameters:
            if getattr(each, "is_flag", False):
                each.metavar = ""
        return parameters


class _Group(_PlainFlags, TyperGroup):
    pass


class _Command(_PlainFlags, TyperCommand):
    pass


def _application(start: Callable[[Precision | None], None]) -> typer.Typer:
    """`start` is called once a command's options have been parsed, just before it runs."""

    def without_traceback(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**options: Any) -> None:
            outside = ON_COMMAND_LINE.set(True)
            try:
                start(options.get("precision"))
                with _at_precision(options.get("precision")), _noting_options():
                    command(**options)
            except InputError as error:
                note(f"error: {error}")
                raise typer.Exit(BAD_INPUT) from None
            finally:
                ON_COMMAND_LINE.reset(outside)

        return run

    made = typer.Typer(
        cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    made.callback()(_diffcdo)
    of_books = (book, hedge, stress, explain)
    for command in (demo, price, risk, *of_books, proxy, calibrate, bounds, cds, option, check):
        made.command(cls=_Command)(without_traceback(flattened(command)))
    return made


# For use within another process, whose JAX settings it leaves as they are.
app = _application(start=lambda precision: None)


def _set_up_jax(precision: Precision | None) -> None:
    import jax

    with contextlib.suppress(InputError):  # with nowhere to keep programs, each run compiles them
        diffcdo.keep_programs()
    # A TPU has no float64 for the bootstrap's linear solve.
    usual = "float32" if jax.default_backend() == "tpu" else "float64"
    jax.config.update("jax_enable_x64", (precision or usual) == "float64")


def _at_precision(precision: Precision | None) -> Any:
    import jax

    return contextlib.nullcontext() if precision is None else jax.enable_x64(precision == "float64")


@contextlib.contextmanager
def _noting_options() -> Iterator[None]:
    from diffcdo.io.options import USED

    outside = USED.set(set())
    try:
        yield
    finally:
        USED.reset(outside)


def _compiler_flags() -> str:
    """A command runs most programs only a few times, so compiling them takes most of its time."""
    flags = "--xla_backend_optimization_level=1"
    flags += " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling=true"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # later ones lack this generator
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    return flags


def main() -> None:
    end_at_once_on_interrupt()
    # Importing and tracing make many objects and little garbage, so collecting often is a waste.
    gc.set_threshold(200_000, 50, 1000)
    os.environ.setdefault("XLA_FLAGS", _compiler_flags())
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may lie outside the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    _application(_set_up_jax)(prog_name="diffcdo")
