"""Pools of names, and of parts of other pools.

`Holdings` splits a pool's notionals between the names that are alive and those that have defaulted.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, distinct_names, is_traced, require_type
from diffcdo.display import Shown
from diffcdo.market.labels import labels_of
from diffcdo.market.market import Market
from diffcdo.market.quotes import by_name
from diffcdo.numerics.arrays import nan_unless, on_host, take

MOST_DEPTH, MOST_POOLS = 8, 1000


class Part(Shown):
    """Something that a pool may hold in place of a name, and that refers to a pool of its own."""

    pool: "Pool"


class Pool(Shown):
    """How much of each name a trade refers to. The names' curves are the market's.

    Only the notionals' proportions matter, and by default they are equal. In place of any name, a
    pool may hold a `Layer` or `Trigger` of another, to a depth of eight pools.

    Args:
        names: its members: names, layers or triggers. A dict gives their notionals too. As an
            attribute, it is every name at any depth, once each.
        notionals: [member], in any one unit.

    Attributes:
        parts: the members that are not names.

    Examples:
        >>> print(dc.Pool({"A": 2e6, "B": 1e6}).names)
        ('A', 'B')
    """

    notionals: Float[Array, " member"]
    parts: tuple[Part, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    _members: tuple[str | None, ...] = eqx.field(static=True, repr=False)  # None for a part
    _depth: int = eqx.field(static=True, repr=False)
    _pools: int = eqx.field(static=True, repr=False)

    def __init__(self, names: Iterable[str | Part], notionals: Numbers = 1.0) -> None:
        names, notionals = _weighted(names, notionals)
        listed = isinstance(names, Iterable) and not isinstance(names, str)
        members = list(names) if listed else []
        if any(isinstance(member, Pool) for member in members):
            raise InputError("a pool holds another through a Layer of it, like Layer(pool, 0, 1)")
        self.parts = tuple(member for member in members if isinstance(member, Part))
        own = [member for member in members if not isinstance(member, Part)]
        direct = distinct_names(own if listed else names) if own or not self.parts else ()
        spelt = iter(direct)
        self._members = tuple(None if isinstance(m, Part) else next(spelt) for m in members)
        inner = [part.pool for part in self.parts]
        self.names = tuple(dict.fromkeys([*direct, *(n for pool in inner for n in pool.names)]))
        self._depth = 1 + max((pool._depth for pool in inner), default=0)
        self._pools = 1 + sum(pool._pools for pool in inner)
        if self._depth > MOST_DEPTH:
            raise InputError(f"pools may be nested {MOST_DEPTH} deep, but these are {self._depth}")
        if self._pools > MOST_POOLS:
            raise InputError(
                f"a structure may have {MOST_POOLS:,} pools, counting each use of one, but "
                f"this has {self._pools:,}"
            )
        labels = tuple(name or str(k) for k, name in enumerate(self._members))
        self.notionals = by_name("notionals", notionals, "weight", labels)
        known = concrete(self.notionals)
        if known is not None and not known.any():
            raise InputError("a pool's notionals cannot all be 0")

    def _mention(self) -> str:
        return f"{len(self.names):,} names" + f" in {len(self.parts)} parts" * bool(self.parts)

    @property
    def members(self) -> tuple[str | Part, ...]:
        """Its own names and parts, in the order of `notionals`."""
        parts = iter(self.parts)
        return tuple(name or next(parts) for name in self._members)


def _weighted(names: Any, notionals: Numbers) -> tuple[Any, Any]:
    """A dict or a Series of numbers holds the notionals too, unless others are given."""
    if labels_of(names) is None:
        return names, notionals
    values = list(names.values() if isinstance(names, Mapping) else names)
    if not all(hasattr(value, "__float__") and not isinstance(value, str) for value in values):
        return names, notionals
    return list(names.keys()), values if type(notionals) is float and notionals == 1 else notionals


def same_weights(one: "Pool", other: "Pool") -> bool:
    """Whether two pools of plain names hold each in the same proportion, in any order."""
    if one.parts or other.parts or set(one.names) != set(other.names):
        return False
    first, second = (np.asarray(x.notionals)[np.argsort(x.names)] for x in (one, other))
    return bool(np.allclose(first / first.sum(), second / second.sum()))


def require_plain(pool: Pool, user: str) -> None:
    require_type("pool", pool, Pool, "a Pool")
    if pool.parts:
        raise InputError(f"{user} needs a pool of names, not one that holds layers or triggers")


class Holdings(NamedTuple):
    notionals: Any  # [name]: of the names that are alive, and then 0 for each spare place
    defaulted: Any  # the total notional of the names that have defaulted
    recovered: Any  # what those recovered
    present: Any  # [name]: false for a spare place

    @property
    def total(self) -> Float[Array, ""]:
        return self.notionals.sum() + self.defaulted

    @property
    def weights(self) -> Float[Array, " name"]:
        """Fractions of the pool's original notional."""
        return nan_unless(self.notionals >= 0, self.notionals / self.total)

    @property
    def realised(self) -> Float[Array, " 2"]:
        """The fractions of it that have been lost, and recovered."""
        return jnp.stack([self.defaulted - self.recovered, self.recovered]) / self.total

    def after_default(self, name: Array, recovery: Array) -> "Holdings":
        size, left = self.notionals[name], jnp.asarray(self.notionals).at[name].set(0)
        return Holdings(left, self.defaulted + size, self.recovered + size * recovery, self.present)

    def resized(self, size: int) -> "Holdings":
        """With spare places added or taken away, on the host."""
        places = np.arange(size)
        present = places < self.present.sum()
        notionals = take(self.notionals, places * present) * present
        return self._replace(notionals=notionals, present=present)


def defaulted_names(market: Market) -> Collection[str]:
    return () if market.defaults is None else market.defaults.names


def holdings_of(
    names: tuple[str, ...], notionals: Any, market: Market
) -> tuple[tuple[str, ...], Holdings]:
    """The names of a pool that are alive in the market, and its holdings."""
    dead = {name: k for k, name in enumerate(defaulted_names(market))}
    gone = np.array([name in dead for name in names]) if dead else np.array(False)
    if market.defaults is None or not gone.any():
        return names, Holdings(notionals, np.zeros(()), np.zeros(()), np.ones(len(names), bool))
    # In NumPy where it can be, since JAX would compile each step for each size of pool.
    notionals, past = on_host((notionals, market.defaults.recoveries))
    if gone.all() or not (is_traced(notionals) or notionals[~gone].any()):
        raise InputError("every name of the pool has defaulted")
    recoveries = past[np.array([dead[n] for n in names if n in dead])]
    lost = (notionals[gone].sum(), (notionals[gone] * recoveries).sum())
    alive = tuple(name for name in names if name not in dead)
    return alive, Holdings(notionals[~gone], *lost, np.ones(len(alive), bool))
