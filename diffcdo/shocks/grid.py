"""The scenarios of a stress test: every combination of one entry from each list."""

import functools
import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from diffcdo.books.markings import MarkedBook
from diffcdo.checks import InputError, distinct_names, listing, numbers, whole_number
from diffcdo.errors import require_at_most
from diffcdo.io.files import blaming
from diffcdo.market.labels import labels_of, near_name
from diffcdo.market.market import Market, layout_of, spreads_of
from diffcdo.market.pool import defaulted_names
from diffcdo.market.quotes import by_name
from diffcdo.market.shocks import Shocks
from diffcdo.numerics.arrays import on_host
from diffcdo.products.book import names_in
from diffcdo.shocks.correlations import CLIPPED, with_added
from diffcdo.shocks.scenario import Marks, Scenario

MOST_SCENARIOS, MOST_CELLS = 100_000, 20_000_000
KEYS = ("bp", "proportion", "correlation", "defaults", "rates_bp", "recovery")
_USUAL_TENOR = 5.0  # years: the quote by which names are ranked


class _Entry(NamedTuple):
    label: str
    shocks: Shocks
    correlation: float
    defaults: dict[str, float | None]


class Grid:
    """`given` has a list for each axis, or else one shock for every scenario."""

    def __init__(self, marked: MarkedBook, market: Market, given: dict[str, Any]) -> None:
        self.marked, self.market = marked, market
        lists = {key: _listed(key, x) for key, x in given.items()}
        count = math.prod(len(x) for x in lists.values() if x is not None)
        require_at_most(count, "scenarios", MOST_SCENARIOS)
        require_at_most(count * len(marked.book.ids), "scenarios times trades", MOST_CELLS)
        self.axes = {key: tuple(x) for key, x in lists.items() if x is not None}
        self.entries = [
            [self._named(*x) for x in given[key].items()]
            if key == "scenarios"
            else [
                self._entry(f"{key} {shown(x)}".removesuffix(".0"), {key: x})
                for x in lists[key] or [given[key]]
            ]
            for key in given
        ]
        self._marks = functools.cache(self._marks_at)

    def scenarios(self) -> list[Scenario]:
        """Shocks of one kind add up."""
        found = []
        for parts in itertools.product(*self.entries):
            labels, shocks, correlations, defaults = zip(*parts, strict=True)
            marks, adjusted = self._marks(sum(correlations))
            total = Shocks(*(functools.reduce(_sum, x) for x in zip(*shocks, strict=True)))
            dead = tuple(functools.reduce(operator.or_, defaults).items())
            found.append(Scenario(", ".join(labels), marks, total, dead, adjusted))
        return found

    def _named(self, name: str, terms: Any) -> _Entry:
        with blaming(f"scenario {name!r}"):
            if not isinstance(terms, Mapping):
                raise InputError('must be a dict of shocks, like {"bp": 25, "correlation": 0.1}')
            if unknown := [key for key in terms if key not in KEYS]:
                raise InputError(f"unknown key {listing(unknown)}: the keys are {listing(KEYS)}")
            return self._entry(str(name), dict(terms))

    def _entry(self, label: str, terms: dict[str, Any]) -> _Entry:
        rule = "a change from -1 to 1 (10 points are 0.1)"
        added = terms.pop("correlation", 0.0)
        added = float(numbers("correlation", added, lambda x: abs(x) <= 1, rule, shape=()))
        models = (x.model for x in self.marked.markings)
        if added and not any(x and x.correlation_parameters() for x in models):
            raise InputError("correlation is to move, but no trade has a model with a correlation")
        defaults = self._defaults(terms.pop("defaults", 0))
        return _Entry(label, Shocks.of(self.market, **terms), added, defaults)

    def _defaults(self, given: Any) -> dict[str, float | None]:
        """From a count of the widest names, a list of names, or a dict of their recoveries."""
        if np.isscalar(given) and not isinstance(given, str):
            count = whole_number("defaults", given, least=0)
            if count and count > len(self._widest):
                raise InputError(
                    f"defaults is {count}, but the book holds {len(self._widest)} names"
                )
            return dict.fromkeys(self._widest[:count] if count else ())
        recovered = labels_of(given)
        names = recovered or distinct_names([given] if isinstance(given, str) else given)
        for name in names:
            if name in defaulted_names(self.market):
                raise InputError(f"defaults has {name!r}, which has defaulted already")
            if name not in self.market.names:
                near = near_name(name, self.market.names)
                hint = f", though it has {near!r}" if near else ""
                raise InputError(f"defaults has {name!r}, but the market has no such name{hint}")
        if recovered is None:
            return dict.fromkeys(names)
        return dict(
            zip(names, by_name("defaults", given, "recovered", names).tolist(), strict=True)
        )

    @functools.cached_property
    def _widest(self) -> list[str]:
        """The names that the book holds, by each one's quote that is nearest to five years."""
        market, spreads = self.market, on_host(spreads_of(self.market))
        gaps = abs(np.array(layout_of(market).knots) - _USUAL_TENOR)[None] + 0 * spreads
        usual = spreads[np.arange(len(spreads)), np.nanargmin(gaps, 1)]
        held = set(names_in(self.marked.book)) - set(defaulted_names(market))
        ranked = (market.names[k] for k in np.argsort(-usual.round(10), kind="stable"))
        return [name for name in ranked if name in held]

    def _marks_at(self, added: float) -> tuple[list[Marks], tuple[tuple[str, str], ...]]:
        marks, adjusted = [], []
        for market, model, *_, key in self.marked.markings:
            if model is not None and added:
                changes = [added] * len(model.correlation_parameters())
                model, clipped = with_added(model, changes, layout_of(market))
                adjusted += [(key or "the model", CLIPPED)] * clipped
            marks.append(Marks.of(market, model))
        return marks, tuple(adjusted)


def _sum(one: Any, other: Any) -> Any:
    """With no new array where one of them is 0, so that a grid's scenarios share theirs."""
    return one if not np.any(other) else other if not np.any(one) else one + other


def _listed(key: str, given: Any) -> list[Any] | None:
    """The entries of an axis, or None for a single shock."""
    if key == "scenarios":
        if not isinstance(given, Mapping):
            raise InputError("scenarios must be a TOML file, or a dict of a dict of shocks by name")
    elif labels_of(given) is not None or isinstance(given, str) or not np.iterable(given):
        return None
    elif hasattr(given, "shape"):
        given = array.tolist() if (array := np.asarray(given)).ndim == 1 else array
    if not (entries := list(itertools.islice(given, 100 * MOST_SCENARIOS))):
        raise InputError(f"{key} is empty: give it at least one entry, or leave it out")
    return entries


def shown(entry: Any) -> Any:
    """A plain number, or else text."""
    if isinstance(entry, Mapping):
        return str(entry)
    if np.isscalar(entry) or getattr(entry, "shape", None) == ():
        return np.asarray(entry).item()
    return f"an array of mean {np.mean(np.asarray(entry)):.6g}" if _is_array(entry) else str(entry)


def _is_array(entry: Any) -> bool:
    return hasattr(entry, "shape") and np.asarray(entry).dtype.kind in "if"
