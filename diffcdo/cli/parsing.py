"""The reading of options' text."""

import math
import re

from diffcdo.errors import InputError
from diffcdo.io.files import from_percent
from diffcdo.io.plausibility import check_term

_STRIKES = re.compile(r"\s*(\d*\.?\d+)\s*%?\s*-\s*(\d*\.?\d+)\s*%?\s*")


def one_of(**options: object) -> None:
    if sum(value is not None for value in options.values()) != 1:
        raise InputError("give exactly one of " + " and ".join(map(_flag, options)))


def only_with(other: str, present: object, **options: object) -> None:
    for name, value in options.items():
        if value is not None and not present:
            raise InputError(f"{_flag(name)} has a meaning only with {other}")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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
    value = _fraction(option, text, plain_below)
    if of is not None and abs(value) < 1:
        check_term(f"{option} is {text}", of, [value])
    return value


def _fraction(option: str, text: str, plain_below: float) -> float:
    if text.strip().lower().endswith("bp"):
        return from_percent(from_percent(number(option, text.strip()[:-2])))
    if text.strip().endswith("%"):
        return from_percent(number(option, text.strip()[:-1]))
    value = number(option, text)
    if abs(value) >= plain_below:
        raise InputError(
            f"{option} is {text}, but must be a fraction below {plain_below:g}, or a percent with "
            f"its sign, like {text.strip()}%"
        )
    return value


def optional_fraction(
    option: str, text: str | None, *, plain_below: float, of: str
) -> float | None:
    return None if text is None else fraction(option, text, plain_below=plain_below, of=of)


def strikes(text: str) -> tuple[float, float]:
    match = _STRIKES.fullmatch(text)
    if match is None:
        raise InputError(f"--tranches has {text!r}, but takes percents like 0-3,3-7")
    attach, detach = float(match[1]), float(match[2])
    if not attach < detach <= 100:
        rule = "a detachment must be above its attachment, and at most 100"
        raise InputError(f"--tranches has {text.strip()}, but {rule}")
    return from_percent(attach), from_percent(detach)


def volatility_of(option: str, text: str) -> float:
    return fraction(option, text, plain_below=4, of="volatility")
