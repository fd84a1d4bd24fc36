"""The order and the states of the multivariate recursion, worked out on the host.

Each open pool has an axis, whose levels are the sums that it can have reached, stopped at its
detachment. Names that belong to the same pools enter together. Once a pool's last name is in, its
axis is folded into its parent's.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from diffcdo.core.nested import Nest, Network
from diffcdo.engines.base import Refusal
from diffcdo.numerics.arrays import epsilon

MOST_BYTES, MOST_LEVELS = 2 * 10**9, 2**14
_MOST_OUTCOMES = 64  # of a group of names
_BEYOND = 1e-5  # a level this far past a strike keeps the sums above it apart from those on it


class Enter(eqx.Module):
    """A group's outcome moves each of its pools from one level to another."""

    moves: tuple[Any, ...]  # for each pool: [outcome, level]
    group: int = eqx.field(static=True)
    pools: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)  # of their axes afterwards


class Fold(eqx.Module):
    levels: Any  # [level]: the pool's
    moves: Any  # [level, parent's level]
    pool: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of the parent's axis afterwards


class Recursion(eqx.Module):
    steps: tuple[Enter | Fold, ...]
    names: Any  # [slot, group], where -1 is none
    outcomes: Any  # [slot, group, outcome]: the group's outcome if that name defaults too
    pools: Any  # [group, place]: those of each group, padded with 0
    levels: tuple[Any, ...]  # of each pool at the top
    moving: bool = eqx.field(static=True)  # whether it has derivatives in the network
    batch: int = eqx.field(static=True)  # scenarios whose states fit in cache together


class Cost(NamedTuple):
    states: float  # at the most
    memory: float  # in bytes, with a derivative
    work: float  # multiplications in each scenario
    steps: int


class _Group(NamedTuple):
    pools: tuple[int, ...]
    names: list[int]
    outcomes: list[np.ndarray]
    shifts: np.ndarray  # [outcome, pool]


class _TooFine(Exception):
    """Its argument is the number of states when one axis outgrew the limit."""


def planned(
    network: Network, holds: np.ndarray, highest: float, *, moving: bool
) -> tuple[Recursion | None, Cost]:
    """For a network of NumPy arrays, whose sums at the top matter only up to `highest`. There is no
    recursion if a pool's losses have too many values."""
    arrays = (network.amounts, holds, network.starts, network.shares, network.lower, network.upper)
    key = tuple(np.asarray(x, float).tobytes() for x in arrays)
    return _planned(key, network.parents, highest, moving, max(1e-12, 4 * epsilon()))


@functools.lru_cache(maxsize=64)
def _planned(
    key: tuple[bytes, ...], parents: tuple[int, ...], highest: float, moving: bool, grain: float
) -> tuple[Recursion | None, Cost]:
    amounts, holds, *rest = (np.frombuffer(x).reshape(len(parents), -1) for x in key)
    starts, shares, lower, upper = (x[:, 0] for x in rest)
    network = Network(amounts, starts, shares, lower, upper, parents)  # type: ignore[arg-type]
    top = np.array(parents) < 0
    caps = np.where(top, highest * (1 + _BEYOND), upper * (1 + moving * _BEYOND))
    live = _live(network, grain)
    touched = (holds if moving else amounts) * live[:, None] != 0
    groups = _groups(amounts, touched, caps, grain)
    walk = _Walk(network, caps, grain)
    try:
        for pool, entering in _order(parents, live, [group.pools for group in groups]):
            for k in entering:
                walk.enter(k, groups[k])
            if not top[pool]:
                walk.fold(pool)
    except _TooFine as error:
        return None, Cost(error.args[0], math.inf, math.inf, len(walk.steps))
    most = max(walk.states)
    memory = 8 * (2 * sum(walk.states) + 4 * most) * (1 + moving * walk.most_open)
    batch = 2 ** int(np.clip(math.log2(2**15 / most), 0, 4))
    levels = tuple(walk.levels[pool] for pool in np.flatnonzero(top).tolist())
    recursion = Recursion(tuple(walk.steps), *_padded(groups), levels, moving, batch)
    return recursion, Cost(most, memory, walk.work, len(walk.steps))


def _live(network: Network, grain: float) -> np.ndarray:
    """The pools that can pass anything to the top."""
    live = network.reach() > np.asarray(network.lower) - grain
    for pool, parent in reversed(list(enumerate(network.parents))):
        live[pool] = parent < 0 or (live[pool] and live[parent])
    return live


def _distinct(values: np.ndarray, grain: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values or rows, in rising order, and the place of each given one among them."""
    axis = 0 if values.ndim > 1 else None
    rounded = np.round(values / grain)
    _, firsts, places = np.unique(rounded, return_index=True, return_inverse=True, axis=axis)
    return values[firsts], places.ravel()


def _groups(
    amounts: np.ndarray, touched: np.ndarray, caps: np.ndarray, grain: float
) -> list[_Group]:
    alike = defaultdict(list)
    for name in np.lexsort(amounts):
        alike[tuple(np.flatnonzero(touched[:, name]).tolist())].append(name)
    groups: list[_Group] = []
    for pools, names in ((pools, names) for pools, names in alike.items() if pools):
        rows = list(pools)
        while names:
            shifts, outcomes = np.zeros((1, len(rows))), list[np.ndarray]()
            for name in names:
                moved = np.minimum(shifts + amounts[rows, name], caps[rows])
                more, places = _distinct(np.concatenate([shifts, moved]), grain)
                if len(more) > _MOST_OUTCOMES:
                    break
                # Outcomes keep their numbers, and new ones follow.
                kept = places[: len(shifts)]
                order = np.r_[kept, np.setdiff1d(np.arange(len(more)), kept)]
                outcomes.append(np.argsort(order)[places[len(shifts) :]])
                shifts = more[order]
            groups.append(_Group(pools, names[: len(outcomes)], outcomes, shifts))
            names = names[len(outcomes) :]
    return groups


def _padded(groups: list[_Group]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sizes = [(len(group.names), len(group.shifts), len(group.pools)) for group in groups]
    slots, count, places = np.max([(1, 1, 1), *sizes], axis=0)
    names, pools = np.full((slots, len(groups)), -1), np.zeros((len(groups), places), int)
    outcomes = np.zeros((slots, len(groups), count), int)
    for k, group in enumerate(groups):
        names[: len(group.names), k], pools[k, : len(group.pools)] = group.names, group.pools
        for slot, moves in enumerate(group.outcomes):
            outcomes[slot, k, : len(moves)] = moves
    return names, outcomes, pools


def _order(
    parents: tuple[int, ...], live: np.ndarray, groups: list[tuple[int, ...]]
) -> list[tuple[int, list[int]]]:
    """The pools in the order in which they close, each with the groups that enter just before.

    Each next pool is the one that leaves the fewest axes open. That is tried from several starts.
    """
    pools = np.flatnonzero(live).tolist()
    own = {pool: [k for k, g in enumerate(groups) if pool in g] for pool in pools}
    needs = {pool: {pool}.union(*(groups[k] for k in own[pool])) for pool in own}

    def greedy(first: int) -> tuple[int, list[tuple[int, list[int]]]]:
        left, opened, entered, order, cost = set(own), set[int](), set[int](), list[Any](), 0
        while left:
            ready = left - {parents[pool] for pool in left}
            choices = sorted(ready) if order else [first]
            pool = min(choices, key=lambda k: len((needs[k] & left) - opened))
            entering = [k for k in own[pool] if k not in entered]
            entering.sort(key=lambda k: len({*groups[k]} - opened - {pool}))
            order.append((pool, entering))
            opened |= needs[pool] & left
            cost += 8 ** len(opened)
            entered.update(entering)
            left.remove(pool)
            opened = opened if parents[pool] < 0 else (opened - {pool}) | {parents[pool]}
        return cost, order

    leaves = sorted(set(own) - {parents[pool] for pool in own}, key=lambda pool: len(needs[pool]))
    return min(map(greedy, leaves[:8]), key=lambda tried: tried[0])[1]


class _Walk:
    """Follows the levels of every axis through the steps, and counts the cost."""

    def __init__(self, network: Network, caps: np.ndarray, grain: float) -> None:
        self.network, self.caps, self.grain = network, caps, grain
        self.levels = dict(enumerate(np.minimum(network.starts, caps)[:, None]))
        self.steps: list[Enter | Fold] = []
        self.states, self.work, self.most_open = [1.0], 0.0, 1

    def enter(self, number: int, group: _Group) -> None:
        self.work += len(group.shifts) * self.states[-1]
        moves = tuple(map(self._shifted, group.pools, group.shifts.T))
        sizes = tuple(len(self.levels[pool]) for pool in group.pools)
        self._record(Enter(moves, number, group.pools, sizes))

    def fold(self, pool: int) -> None:
        levels, parent = self.levels.pop(pool), self.network.parents[pool]
        moves = self._shifted(parent, self.network.passed_on_host(pool, levels))
        self._record(Fold(levels, moves, pool, len(self.levels[parent])))

    def _shifted(self, pool: int, shifts: np.ndarray) -> np.ndarray:
        if len(shifts) * len(self.levels[pool]) > _MOST_OUTCOMES * MOST_LEVELS:
            raise _TooFine(self.states[-1])
        reached = np.minimum(shifts[:, None] + self.levels[pool][None], self.caps[pool])
        self.levels[pool], places = _distinct(reached.ravel(), self.grain)
        if len(self.levels[pool]) > MOST_LEVELS:
            raise _TooFine(self._count())
        return places.reshape(reached.shape)

    def _count(self) -> float:
        return min(math.prod(float(len(levels)) for levels in self.levels.values()), 1e200)

    def _record(self, step: Enter | Fold) -> None:
        self.steps.append(step)
        self.states.append(self._count())
        self.work += 4 * self.states[-1]
        self.most_open = max(self.most_open, sum(len(x) > 1 for x in self.levels.values()))


def exact_plans(
    nest: Nest,
    recoveries: Array,
    fixed: Array | None,
    highest: Sequence[float],
    stochastic: bool,
    moving: bool,
    otherwise: str,
) -> tuple[tuple[Recursion, ...], list[Cost]]:
    """One for each of the `highest` sums that matter. `otherwise` is advice if there is none."""
    if stochastic:
        raise Refusal(f"the exact recursion needs fixed recoveries: {otherwise}")
    if (networks := nest.known_networks(recoveries, fixed)) is None:
        raise Refusal(
            "the exact recursion takes its states from the recoveries, weights and layers' "
            "strikes, so these cannot be arguments of `jit` or `vmap`: close over them, or "
            + otherwise
        )
    plans, costs = [], []
    for network, top in zip(networks, highest, strict=False):
        plan, cost = planned(network, np.asarray(nest.holds), float(top), moving=moving)
        if plan is None or cost.memory > MOST_BYTES:
            raise Refusal(f"{_too_large(cost)}: {otherwise}")
        plans.append(plan)
        costs.append(cost)
    return tuple(plans), costs


def _too_large(cost: Cost) -> str:
    states = f"{cost.states:,.0f}" if cost.states < 1e15 else f"{cost.states:.2g}"
    if math.isinf(cost.memory):
        return (
            f"the exact recursion would need over {states} states, since the losses of a pool "
            f"share no small unit, and may have at most {MOST_LEVELS:,} values"
        )
    return (
        f"the exact recursion would need {states} states and {cost.memory / 1e9:,.3g} GB, and its "
        f"limit is {MOST_BYTES / 1e9:g} GB"
    )
