"""Named scenarios, from TOML. `docs/files.md` gives the format."""

import warnings
from typing import Any

from diffcdo.checks import InputError
from diffcdo.io.files import PathLike, blaming, from_percent, read_text
from diffcdo.io.trade_keys import Fields, number_of, require_keys
from diffcdo.io.trades import toml_content

_KEYS = ("bp", "proportion_pct", "correlation_pct", "defaults", "rates_bp", "recovery_pct")


def read_scenarios(path: PathLike) -> dict[str, Fields]:
    """As `stress` takes them, with fractions for percentages."""
    text, found = read_text(path), {}
    with blaming(path):
        if not (tables := toml_content(text)):
            raise InputError("has no scenario: give each a table, like [crash]")
    for name, table in tables.items():
        with blaming(place := f"{path}: [{name}]"):
            if not isinstance(table, dict):
                raise InputError("must be a table of shocks: put a name like [crash] above it")
            require_keys(table, (), _KEYS)
            found[name] = {
                key.removesuffix("_pct"): _shock(place, key, table[key]) for key in table
            }
    return found


def _shock(place: str, key: str, value: Any) -> Any:
    """The names that default are a count, a list, or a table of their recoveries in percent."""
    if key == "defaults":
        if isinstance(value, bool):
            raise InputError("defaults must be a count, a list of names or a table of recoveries")
        return _shock(place, "defaults_pct", value) if isinstance(value, dict) else value
    if isinstance(value, dict):
        return {label: _shock(place, key, x) for label, x in value.items()}
    number = number_of({key: value}, key, None)
    if not key.endswith("_pct"):
        return number
    if 0 < abs(number) < 1:
        doubt = f"{key} is {number:g}, which is taken as {number:g}%, and not {100 * number:g}%"
        warnings.warn(f"{place}: {doubt}", stacklevel=1)
    return from_percent(number)
