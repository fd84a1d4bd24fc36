"""What each of a model's numbers means. Calibration, Greeks, books and tables all read this.

A `Domain` maps any real numbers onto the values that a parameter may take.
"""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.numerics.arrays import Tree, einsum, epsilon, is_real, library_for, on_host, replace

_FURTHEST = 30.0  # of a log or a logit, so that no value overflows or rounds to its bound
_MARGIN = 1e-3  # of an interval's width
Role = Literal[
    "correlation",  # of the names, or of the factors
    "skew",  # base correlations, by maturity and strike
    "loading",  # on the factors, by name
    "distribution",  # a factor's values, by maturity and node
    "shape",  # a number or a few, such as degrees of freedom, that tables list one by one
    "other",
]
Place = tuple[str | int, ...]  # the attributes and indices that lead to a parameter


class Domain(eqx.Module):
    """Its methods work on the host too, where they compile nothing."""

    @abc.abstractmethod
    def value(self, free: Any) -> Any: ...

    @abc.abstractmethod
    def free(self, value: Any) -> Any:
        """The inverse of `value`, in the same shape."""

    def including(self, value: Any) -> Self:
        """Widened if need be, so that a search can start exactly at this value."""
        return self

    def inside(self, value: Any) -> Any:
        """The value, moved in if it is on an edge or beyond, where a search could never leave."""
        return value

    def on_edge(self, value: Any) -> np.ndarray:
        return np.zeros(np.shape(value), bool)


class Interval(Domain):
    """A logistic function between two bounds, an exponential from one, or the identity.

    The logistic function may run past a bound by an `overshoot`, and is then reflected back. So a
    value can start on the bound, and still have a slope there.
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    overshoot: Any = 0.0  # as a share of the width

    def value(self, free: Any) -> Any:
        xp, low, high, both = self._ends(free)
        growth = xp.exp(xp.clip(free, -_FURTHEST, _FURTHEST))
        share = (1 + 2 * self.overshoot) / (1 + 1 / growth) - self.overshoot
        share = xp.where(share < 0, -share, xp.where(share > 1, 2 - share, share))
        size = xp.abs(growth - self.overshoot)
        one_sided = xp.where(xp.isfinite(self.lower), low + size, high - size)
        bounded = xp.where(both, low + (high - low) * share, one_sided)
        return xp.where(xp.isfinite(self.lower) | xp.isfinite(self.upper), bounded, free)

    def free(self, value: Any) -> Any:
        xp, _, _, both = self._ends(value)
        above, below = (xp.maximum(x + self.overshoot, 1e-30) for x in self._room(value))
        odds = xp.where(both, above / below, xp.where(xp.isfinite(self.lower), above, below))
        return xp.where(xp.isfinite(self.lower) | xp.isfinite(self.upper), xp.log(odds), value)

    def including(self, value: Any) -> Self:
        xp = library_for((self, value))
        wide = type(self)(xp.minimum(self.lower, value), xp.maximum(self.upper, value))
        at_an_end = xp.minimum(*wide._room(value)) < epsilon() ** 0.5
        return replace(wide, overshoot=_MARGIN * at_an_end)

    def inside(self, value: Any) -> Any:
        xp, low, high, both = self._ends(value)
        margin = _MARGIN * xp.where(both, high - low, 1)
        value = xp.where(value <= self.lower, low + margin, value)
        return xp.where(value >= self.upper, high - margin, value)

    def on_edge(self, value: Any) -> np.ndarray:
        """Within 1% of a bound, or for a bound of 0, within 1e-4 of the width."""
        _, low, high, both = self._ends(value)
        width = np.where(both, high - low, 1)
        close = (np.where(x, np.minimum(abs(x), width / 10), width / 100) for x in (low, high))
        gaps = (value - self.lower, self.upper - value)
        return np.any([gap < near / 100 for gap, near in zip(gaps, close, strict=True)], axis=0)

    def _ends(self, like: Any) -> tuple[Any, Any, Any, Any]:
        """NumPy or JAX; the bounds, with 0 for none; and where there are two."""
        xp = library_for((self, like))
        low, high = (xp.where(xp.isfinite(x), x, 0) for x in (self.lower, self.upper))
        return xp, low, high, xp.isfinite(self.lower) & xp.isfinite(self.upper)

    def _room(self, value: Any) -> tuple[Any, Any]:
        """The distances to the bounds, as shares of any width. With no bound, it is 1."""
        xp, low, high, both = self._ends(value)
        width = xp.where(both & (high > low), high - low, 1)
        above = xp.where(xp.isfinite(self.lower), (value - low) / width, 1)
        return above, xp.where(xp.isfinite(self.upper), (high - value) / width, 1)


class Rising(Domain):
    """Positive values that rise along each row. The free variables are their logs, in any order."""

    def value(self, free: Any) -> Any:
        xp = library_for(free)
        return xp.exp(xp.sort(xp.clip(free, -_FURTHEST, _FURTHEST), axis=-1))

    def free(self, value: Any) -> Any:
        return library_for(value).log(value)


class CorrelationMatrix(Domain):
    """The cosines of the angles between the rows of any square matrix."""

    def value(self, free: Any) -> Array:
        rows = free * jax.lax.rsqrt((free**2).sum(1, keepdims=True) + epsilon() ** 2)
        return jnp.where(np.eye(len(free)), 1, einsum("ik,jk->ij", rows, rows))

    def free(self, value: Any) -> Any:
        xp = library_for(value)
        values, vectors = xp.linalg.eigh(value)
        return (vectors * xp.sqrt(xp.maximum(values, 0))[None]) @ vectors.T


class Parameter(NamedTuple):
    """One array of a model. A model's Greeks have the same places as the model itself."""

    place: Place
    role: Role
    domain: Domain | None = None  # what a fit may try, if it may move
    starts: tuple[Any, ...] = ()  # where each of a fit's searches starts, if it is not set
    in_market_order: bool = False  # whether it has a row for each of the market's names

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
