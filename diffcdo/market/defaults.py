"""The names that have defaulted already."""

import warnings
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, Float

from diffcdo.checks import Numbers, distinct_names, require_type
from diffcdo.display import Shown
from diffcdo.market.labels import labels_of, near_name
from diffcdo.market.quotes import by_name


class RealisedDefaults(Shown):
    """The names that have defaulted and been settled, and what each recovered."""

    recoveries: Float[Array, " name"]
    names: tuple[str, ...] = eqx.field(static=True)


def joined_defaults(
    old: RealisedDefaults | None, recoveries: Mapping[str, Numbers]
) -> RealisedDefaults | None:
    merged = {**dict(zip(old.names, old.recoveries, strict=True) if old else ()), **recoveries}
    if not merged:
        return None
    names = distinct_names(merged)
    return RealisedDefaults(by_name("recoveries", list(merged.values()), "recovered", names), names)


def check_defaults(recoveries: Mapping[str, Numbers], market_names: tuple[str, ...]) -> None:
    """Warns of a name that the market lacks, but that is like one of its own."""
    if (names := labels_of(recoveries)) is None:
        require_type("recoveries", recoveries, Mapping, "a dict of each name's realised recovery")
    known, held = set(market_names), [name for name in market_names if name not in recoveries]
    for name in (name for name in names or () if name not in known):
        if near := near_name(name, held):
            problem = f"the market has no name {name!r}, and {near!r} stays alive"
            warnings.warn(f"{problem}: if that one is meant, spell it so", stacklevel=3)
