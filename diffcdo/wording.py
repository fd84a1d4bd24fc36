"""Text to suit where it is read: Python or the command line, a terminal or a notebook."""

import html
from contextvars import ContextVar
from typing import Any

ON_COMMAND_LINE = ContextVar("whether a command is running", default=False)


def worded(python: str, command_line: str) -> str:
    return command_line if ON_COMMAND_LINE.get() else python


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_option(name: str, value: Any = None, typed: str | None = None) -> str:
    """A field of `ReadOptions`, with any value, and how that is `typed` if it differs."""
    flag = flag_of(name)
    if value is None:
        return worded(f"ReadOptions.{name}", flag)
    if isinstance(value, dict):
        ((key, item),) = value.items()
        flag, typed = flag.removesuffix("s"), typed or f"{key}={item}"
    spelt = flag if value is True else f"{flag} {typed or value}"
    return worded(f"ReadOptions({name}={value!r})", spelt)


def printable(text: str) -> str:
    """With any character that could steer a terminal spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def markup(text: str) -> str:
    """A notebook would take dollar signs for mathematics, unless each stands in its own element."""
    return html.escape(text).replace("$", "<span>$</span>")
