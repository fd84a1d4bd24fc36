"""The reading of options' text."""

import math
from collections.abc import Callable

from diffcdo.errors import InputError
from diffcdo.io.files import from_percent
from diffcdo.io.plausibility import check_term
from diffcdo.wording import flag_of


def one_of(**options: object) -> None:
    if sum(value is not None for value in options.values()) != 1:
        raise InputError("give exactly one of " + " and ".join(map(flag_of, options)))


def only_with(other: str, present: object, **options: object) -> None:
    for name, value in options.items():
        if value is not None and not present:
            raise InputError(f"{flag_of(name)} has a meaning only with {other}")


def number(option: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{option} has {text!r}, which is not a number")
    return value


def fraction(option: str, text: str, *, plain_below: float, of: str | None = None) -> float:
    """A number with % or bp after it, or a fraction too small to be a percent without its sign.
    It gets a warning if it is unusual for the quantity that it is `of`."""
    if text.strip().lower().endswith("bp"):
        value = from_percent(from_percent(number(option, text.strip()[:-2])))
    elif text.strip().endswith("%"):
        value = from_percent(number(option, text.strip()[:-1]))
    elif abs(value := number(option, text)) >= plain_below:
        raise InputError(
            f"{option} is {text}, but must be a fraction below {plain_below:g}, or a percent with "
            f"its sign, like {text.strip()}%"
        )
    if of is not None and abs(value) < 1:
        check_term(f"{option} is {text}", of, [value])
    return value


def one_or_each(
    option: str, text: str, count: int, things: str, read: Callable[[str, str], float] = number
) -> list[float]:
    """A list with commas: one value for all of `count` things, or one for each."""
    values = [read(option, part) for part in text.split(",")]
    if len(values) not in (1, count):
        raise InputError(f"{option} has {len(values)} values, for {count} {things}")
    return values


def optional_fraction(
    option: str, text: str | None, *, plain_below: float, of: str
) -> float | None:
    return None if text is None else fraction(option, text, plain_below=plain_below, of=of)


def volatility_of(option: str, text: str) -> float:
    return fraction(option, text, plain_below=4, of="volatility")
