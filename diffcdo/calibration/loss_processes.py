"""All the loss processes of a pool, as the feasible set of a linear program.

Cut the range of losses into layers at every strike. Let q[j, t] be the expected fraction of layer j
that is lost by date t, which is the mean of P(L_t > x) over the layer. It lies from 0 to 1, falls
in j, rises in t, and adds up to the pool's expected loss; and any such q comes from some process.
The same holds of the amount recovered, which retires tranches from above. Each leg of a tranche is
linear in the two (Bu, Cai, Xia and Yang, 2026).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize, sparse

from diffcdo.choices import Recoveries
from diffcdo.errors import InputError
from diffcdo.market.curves import Curves
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.numerics.arrays import einsum, on_host
from diffcdo.numerics.programs import program
from diffcdo.products.contract import Contract
from diffcdo.products.tranche import Tranche

_SLACK = 1e-9  # of an upfront, for rounding
_SOLVER = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
Linear = Float[np.ndarray, "trade variable_and_one"]  # the coefficients, and last the constant


class LinearLegs(NamedTuple):
    protection: Linear
    annuity: Linear

    def upfronts(self, coupons: Any) -> Linear:
        return self.protection - np.reshape(coupons, (-1, 1)) * self.annuity


class Band(NamedTuple):
    """The quotes, each of which may be missed by so much running spread, and so much upfront."""

    running: np.ndarray
    upfront: np.ndarray
    running_room: np.ndarray
    upfront_room: np.ndarray

    @classmethod
    def of(cls, quotes: Any, tolerance: Any = None) -> "Band":
        """Within a `tolerance` of running spread, or else within any bid-ask."""
        running, upfront = (np.asarray(x, float) for x in (quotes.running, quotes.upfront))
        if tolerance is not None or quotes.bid_ask is None:
            room = np.zeros_like(running) + (0 if tolerance is None else np.asarray(tolerance))
            return cls(running, upfront, room, 0 * running)
        half = np.asarray(quotes.bid_ask) / 2
        return cls(running, upfront, half * (upfront == 0), half * (upfront != 0))

    def limits(self, legs: LinearLegs, rows: Any) -> Linear:
        """Two functions for each of these quotes, which are at most 0 inside its band."""
        running, upfront, spread, room = (x[rows] for x in self)
        legs = LinearLegs(legs.protection[rows], legs.annuity[rows])
        above, below = legs.upfronts(running + spread), -legs.upfronts(running - spread)
        above[:, -1] -= upfront + room + _SLACK
        below[:, -1] += upfront - room - _SLACK
        return np.concatenate([above, below])


class _Terms(NamedTuple):
    """Of one row of trades. Each array has a first axis of sides: losses, and recoveries."""

    lower: Float[Any, "side trade"]  # the strikes, net of the past
    upper: Float[Any, "side trade"]
    means: Float[Any, "side date"]  # of the pool's future amounts
    most: Float[Any, " side"]  # that those can reach, at the market's recoveries
    slopes: Float[Any, "leg side trade date"]  # in the expected amounts between the strikes
    constants: Float[Any, "leg trade"]
    alive: Any  # [trade]: false if past defaults have wiped it out


class LossProcesses:
    """For some rows of tranches on one pool. `legs` has the linear functions for each row."""

    def __init__(self, rows: Sequence[Tranche], market: Market, recoveries: Recoveries) -> None:
        curves, contracts = curves_of(market, layout_of(market)), [x.resolve(market) for x in rows]
        terms = [on_host(_terms(each, curves.select(each.rows))) for each in contracts]
        dated = [np.round(each.payoff.dates.times, 9) for each in contracts]
        times = np.unique(np.concatenate(dated))
        sides = max(len(each.lower) for each in terms)
        most = terms[0].most if recoveries == "fixed" else np.full(2, terms[0].most.sum())
        edges = [_edges(terms, side, most[side]) for side in range(sides)]
        means = np.zeros((2, len(times)))
        for each, own in zip(terms, dated, strict=True):
            means[:, np.searchsorted(times, own)] = each.means

        pairs = zip(terms, dated, strict=True)
        self.legs = [_legs(each, own[:, None] == times[None], edges) for each, own in pairs]
        self.alive = [each.alive for each in terms]
        widths = [np.diff(x) for x in edges]
        order = sparse.block_diag([_ordered(len(x), len(times)) for x in widths])
        self._shape = sparse.vstack([order, _exclusive(edges, terms[0].most.sum(), len(times))])
        self._shape_limits = 1.0 * (np.arange(self._shape.shape[0]) >= order.shape[0])
        by_side = [sparse.kron(x[None], sparse.eye(len(times))) for x in widths]
        self._sums = sparse.block_diag(by_side)
        self._means = means[:sides].ravel()

    def least(self, objective: np.ndarray, limits: Linear) -> np.ndarray | None:
        """The variables, and then 1, at which a linear function is least among the processes that
        keep all the `limits` at most 0. It is None if no process does."""
        below = sparse.vstack([self._shape, limits[:, :-1]])
        constraints = (below, np.r_[self._shape_limits, -limits[:, -1]], self._sums, self._means)
        found = optimize.linprog(objective[:-1], *constraints, bounds=(0, 1), options=_SOLVER)
        if found.status == 2:
            return None
        if not found.success:
            raise InputError(f"the linear program for these quotes was not solved: {found.message}")
        return np.append(found.x, 1)

    def fit(self, band: Band, rows: Sequence[int]) -> bool:
        """Whether some process fits these quotes of the first row."""
        limits = band.limits(self.legs[0], rows)
        return self.least(np.zeros(limits.shape[1]), limits) is not None

    def conflict(self, band: Band, rows: Sequence[int]) -> list[int]:
        """Quotes of the first row that no process fits together, though one does if any of them is
        left out. It is empty if one fits them all."""
        if self.fit(band, kept := list(rows)):
            return []
        for row in reversed(rows):
            if not self.fit(band, others := [each for each in kept if each != row]):
                kept = others
        return kept


@program
def _terms(contract: Contract, curves: Curves) -> _Terms:
    payoff: Any = contract.payoff
    lower, upper = payoff.strikes()
    amounts = payoff.holdings.weights[None] * jnp.stack([1 - curves.recoveries, curves.recoveries])
    means = einsum("sn,dn->sd", amounts, curves.default_probabilities(payoff.dates.times))

    def legs(between: Array) -> tuple[Array, Array]:
        found = jnp.stack(contract.legs(payoff.fractions(between), curves))
        return found.sum(1), found  # the trades are apart, so one gradient serves them all

    slopes, constants = jax.jacrev(legs, has_aux=True)(jnp.zeros((*lower.shape, means.shape[1])))
    outstanding = payoff.seasoning(None)[0] > 0
    return _Terms(lower, upper, means, amounts.sum(1), slopes, constants, outstanding)


def _edges(terms: list[_Terms], side: int, most: float) -> np.ndarray:
    strikes = [x[side] for each in terms for x in each[:2] if side < len(x)]
    inside = np.unique(np.round(np.concatenate(strikes), 10))
    return np.r_[0, inside[(inside > 0) & (inside < most - 1e-10)], most]


def _legs(terms: _Terms, dates: np.ndarray, edges: list[np.ndarray]) -> LinearLegs:
    """`dates` marks each of the row's own dates among them all."""
    parts = []
    for side, cuts in enumerate(edges):
        own = min(side, len(terms.lower) - 1)
        lower, upper = terms.lower[own, :, None], terms.upper[own, :, None]
        overlaps = np.diff(np.clip(cuts[None], lower, upper))
        found = np.einsum("tj,ltd,de->ltje", overlaps * (own == side), terms.slopes[:, own], dates)
        parts.append(found.reshape(2, len(overlaps), -1))
    return LinearLegs(*np.concatenate([*parts, terms.constants[..., None]], axis=2))


def _ordered(layers: int, dates: int) -> Any:
    """At most 0 if q falls from layer to layer, and rises from date to date."""

    def steps(size: int) -> Any:
        return sparse.coo_matrix(np.diff(np.eye(size), axis=0))

    across = sparse.kron(steps(layers), sparse.eye(dates))
    return sparse.vstack([across, -sparse.kron(sparse.eye(layers), steps(dates))])


def _exclusive(edges: list[np.ndarray], size: float, dates: int) -> Any:
    """At most 1 if no layer of a pool of this size is both lost and retired by the last date."""
    sizes = [len(cuts) - 1 for cuts in edges]
    if len(edges) == 1:
        return sparse.coo_matrix((0, sizes[0] * dates))
    # A loss above x and a recovery above y cannot both happen if x + y is the whole pool.
    mirrored = np.abs(edges[0][:-1, None] + edges[1][None, 1:] - size) < 1e-9
    mirrored &= np.abs(edges[0][1:, None] + edges[1][None, :-1] - size) < 1e-9
    lost, recovered = np.nonzero(mirrored)
    both = np.c_[np.eye(sizes[0])[lost], np.eye(sizes[1])[recovered]]
    return sparse.kron(sparse.coo_matrix(both), np.eye(dates)[-1:])
