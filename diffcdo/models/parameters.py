"""What each of a model's numbers means. Calibration, Greeks, books and tables all read this."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.models.domains import Domain, Interval
from diffcdo.numerics.arrays import Tree, is_real, on_host

Role = Literal[
    "correlation",  # of the names, or of the factors
    "skew",  # base correlations, by maturity and strike
    "loading",  # on the factors, by name
    "distribution",  # a factor's values, by maturity and node
    "shape",  # a number or a few, such as degrees of freedom, that tables list one by one
    "other",
]
Place = tuple[str | int, ...]  # the attributes and indices that lead to a parameter


class Parameter(NamedTuple):
    """One array of a model. A model's Greeks have the same places as the model itself."""

    place: Place
    role: Role
    domain: Domain | None = None  # what a fit may try, if it may move
    starts: tuple[Any, ...] = ()  # where each of a fit's searches starts, if it is not set
    in_market_order: bool = False  # whether it has a row for each of the market's names

    @property
    def is_correlation(self) -> bool:
        return self.role in ("correlation", "skew", "loading")

    def of(self, model: Any) -> Any:
        return found_at(model, self.place)

    def owner(self, model: Any) -> Any:
        """The part of the model that holds it."""
        return found_at(model, self.place[:-1])

    def within(self, *place: str | int) -> "Parameter":
        """As seen from a model that holds this one's at some place."""
        return self._replace(place=place + self.place)


def in_range(name: str, value: Numbers, least: float, most: float, shape: Any = None) -> jax.Array:
    """An argument as an array, checked to lie from `least` to `most`, both included."""
    rule = f"from {least:g} to {most:g}"
    return numbers(name, value, lambda x: (x >= least) & (x <= most), rule, shape=shape)


def found_at(tree: Any, place: Place) -> Any:
    for step in place:
        tree = getattr(tree, step) if isinstance(step, str) and hasattr(tree, step) else tree[step]
    return tree


def with_values(model: Tree, parameters: Sequence[Parameter], values: Sequence[Any]) -> Tree:
    def places(tree: Any) -> list[Any]:
        return [parameter.of(tree) for parameter in parameters]

    return eqx.tree_at(places, model, list(values), is_leaf=lambda x: x is None)


def every_leaf(tree: Any) -> list[Parameter]:
    """A parameter for each array, for a model or factor that does not describe its own."""

    def step(key: Any) -> Any:
        return getattr(key, "name", getattr(key, "idx", getattr(key, "key", key)))

    found = [(tuple(map(step, path)), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]
    return [Parameter(place, "shape", Interval()) for place, leaf in found if is_real(leaf)]


def within_bounds(parameters: list[Parameter], bounds: tuple[Any, Any]) -> list[Parameter]:
    """With the domains that a user's `bounds` state. None is no bound, and equal ones hold it."""

    def stated(each: Parameter, end: Any, otherwise: float) -> Any:
        for step in each.place:
            end = None if end is None else found_at(end, (step,))
        return otherwise if end is None else 1.0 * on_host(end)

    def bounded(each: Parameter) -> Parameter:
        lower, upper = stated(each, bounds[0], -math.inf), stated(each, bounds[1], math.inf)
        known = concrete(upper - lower)
        if known is not None and not (known >= 0).all():
            raise InputError(f"the bounds of {label_of(each.place)} must be the lower, then upper")
        held = known is not None and not known.any()
        return each._replace(domain=None if held else Interval(lower, upper))

    return list(map(bounded, parameters))


def label_of(place: Place, *index: int) -> str:
    """As it would be written in Python, like factors[0].beta."""
    path = "".join(f".{step}" if isinstance(step, str) else f"[{step}]" for step in place)
    return path.removeprefix(".") + (f"[{', '.join(map(str, index))}]" if index else "")


def construct_again(thing: Any) -> None:
    """Passes the fields of one of the library's own classes through its constructor's checks."""
    if type(thing).__module__.startswith("diffcdo."):
        dataclasses.replace(thing)
