"""The keys of a trade or a pool, as a TOML file has them, and as a table's row is given them."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from diffcdo.checks import InputError, listing
from diffcdo.io.files import from_percent
from diffcdo.io.plausibility import check_term

Fields = dict[str, Any]
STRIKES = ("attach_pct", "detach_pct")
_PERCENT = re.compile(r"(\d*\.?\d+) ?%", re.ASCII)


class Entry(NamedTuple):
    """One trade of a book, as its file has it."""

    id: str
    place: str  # for messages
    fields: Fields
    tags: Fields
    fault: str | None = None  # with its place, if the fields could not be read


def position_keys(fields: Fields) -> tuple[str, ...]:
    return ("n",) if "n" in fields else STRIKES


def subordination(fields: Fields, place: str) -> Fields:
    if "n" in fields:
        return {"n": number_of(fields, "n", None)}
    marked = {k: _PERCENT.fullmatch(str(fields[k])) for k in STRIKES}
    attach, detach = (float(m[1]) if m else number_of(fields, k, None) for k, m in marked.items())
    if not 0 <= attach < detach <= 100:
        rule = "must rise, from 0 to 100"
        raise InputError(f"attach_pct and detach_pct are {attach:g} and {detach:g}, but {rule}")
    if detach < 1 and not marked["detach_pct"]:
        advice = f'write 3 for 0.03, or "{detach:g}%" if that is meant'
        raise InputError(f"strikes are in percent: {advice}")
    if not marked["detach_pct"]:
        check_term(f"{place}: detach_pct is {detach:g}", "strike", [detach / 100])
    return {"attach": from_percent(attach), "detach": from_percent(detach)}


def number_of(fields: Fields, key: str, usual: float | None) -> Any:
    value = fields.get(key, usual)
    if key in fields and not (type(value) in (int, float) and abs(value) < 1e300):  # type: ignore[arg-type]
        raise InputError(f"{key} is {value!r}, but must be a finite number, with no quotes or unit")
    return value


def list_of(fields: Fields, key: str, kind: Any, what: str) -> list[Any]:
    items = fields[key] if isinstance(fields[key], list) else []
    if not items or any(type(x) is bool or not isinstance(x, kind) for x in items):
        raise InputError(f"{key} must be a list of one or more {what}")
    return items


def require_keys(fields: Any, required: Collection[str], optional: Collection[str] = ()) -> None:
    known = [*required, *optional]
    if not isinstance(fields, dict):
        raise InputError(f"must be a table, with {listing(list(required))}")
    if unknown := [key for key in fields if key not in known]:
        raise InputError(f"unknown key {listing(unknown)}: the keys here are {listing(known)}")
    if missing := [key for key in required if key not in fields]:
        raise InputError(f"{listing(missing)} is missing")
