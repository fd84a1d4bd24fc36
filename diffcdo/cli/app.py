"""The program's entry point."""

import functools
import gc
import io
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import jax
import typer

import diffcdo
from diffcdo.checks import InputError
from diffcdo.cli.books import book
from diffcdo.cli.cache import keep_programs
from diffcdo.cli.cds import cds
from diffcdo.cli.demo import demo
from diffcdo.cli.fitting import calibrate
from diffcdo.cli.groups import flattened
from diffcdo.cli.interrupts import end_at_once_on_interrupt
from diffcdo.cli.output import note
from diffcdo.cli.pricing import price, proxy, risk
from diffcdo.cli.reading import check

BAD_INPUT = 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"diffcdo {diffcdo.__version__}")
        raise typer.Exit


@app.callback()
def _diffcdo(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Price, risk and calibrate CDO tranches and baskets.

    The exit status is 0 when done, 2 for bad input, 3 when there is no acceptable fit, and 130
    after Ctrl-C.
    """


def _without_traceback(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
        except InputError as error:
            note(f"error: {error}")
            raise typer.Exit(BAD_INPUT) from None

    return run


for _command in (demo, price, risk, book, proxy, calibrate, cds, check):
    app.command()(_without_traceback(flattened(_command)))


def main() -> None:
    gc.freeze()  # what imports made is never garbage, and going through it takes a tenth of a run
    end_at_once_on_interrupt()
    jax.config.update("jax_enable_x64", True)
    keep_programs()
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may lie outside the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="diffcdo")
