"""The compiled work on a row of trades, for a chunk of paths.

A trade's legs are linear in its expected payoffs at each date. On a path, the payoffs up to a date
t are known, and the later ones are expected given the state. So the legs of those are a martingale.
The part that has been paid is the legs of the payoffs held at t, with only the premium up to t.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffcdo.core.dynamics import Dynamics
from diffcdo.core.payoff import Expected
from diffcdo.future.paths import Path, defaults_on
from diffcdo.market.legs import Legs
from diffcdo.market.schedule import ACCRUAL_RATE
from diffcdo.numerics.arrays import einsum, replace, take
from diffcdo.numerics.devices import map_shared
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.programs import program
from diffcdo.pricing.problem import Problem
from diffcdo.products.contract import Contract

ByPath = Float[Array, "path date trade"]


class OnPaths(NamedTuple):
    values: ByPath  # in money, discounted to today
    paid: ByPath
    losses: ByPath  # fractions of the original notional, with those of past defaults
    spreads: ByPath


@program
def row_on_paths(
    problem: Problem,
    dynamics: Dynamics,
    wanted: Int[Array, " date"],
    paths: Path,
    live: Any,
    *,
    whole: bool,
    mesh: Any,
) -> OnPaths:
    """At the stops that are `wanted`. The `whole` pool's loss needs no scenarios."""

    def one(path: Path, common: Any) -> tuple[Expected, Expected]:
        return _payoffs(common[0], common[1], common[2], path, whole)

    found = map_shared(live, one, paths, (problem, dynamics, wanted), mesh)
    contract, curves = problem.contract, problem.payoff.paid(problem.curves)
    left, lost = take(problem.payoff.seasoning(curves.recoveries), slice(len(contract.coupon)))

    def figures(time: Array, known: Expected, expected: Expected) -> OnPaths:
        total, paid = contract.legs(expected, curves), _until(contract, time).legs(known, curves)
        future = Legs(*(x - y for x, y in zip(total, paid, strict=True)))
        amounts = (x[0] - contract.coupon * x[1] for x in (future, paid))
        value, cash = (contract.notional * left * x for x in amounts)
        running = future.annuity > 1e-9
        spread = running * future.protection / jnp.where(running, future.annuity, 1)
        losses = lost + left * contract.final_losses(known, curves)
        return OnPaths(value, cash - contract.upfront_paid(left), losses, spread)

    return jax.vmap(jax.vmap(figures), (None, 0, 0))(dynamics.stops[wanted], *found)


def _payoffs(
    problem: Problem, dynamics: Dynamics, wanted: Array, path: Path, whole: bool
) -> tuple[Expected, Expected]:
    """For each wanted stop: the payoffs held from then on, and those that are expected."""
    payoff, recoveries = problem.payoff, dynamics.recoveries
    taken, fractions = defaults_on(dynamics, path.states, path.uniforms[problem.contract.rows])
    dead, recovered = (x.sum((1, 3)) for x in (taken, taken * fractions))
    fixed, per_recovery = payoff.amounts()
    sums = einsum("cn,sn->cs", fixed, dead) + einsum("cn,sn->cs", per_recovery, recovered)
    realised = payoff.of_sums(recoveries, sums)
    places = jnp.searchsorted(dynamics.stops, dynamics.dates - 1e-6, method="compare_all")

    def at(stop: Array) -> tuple[Expected, Expected]:
        state, past = take((path.states, taken), stop)
        later = dynamics.later(stop)
        if whole:
            means = jax.vmap(dynamics.pool_mean(stop, state, past, None))(payoff.sides(recoveries))
            ahead = payoff.fractions(means[:, None])
        else:
            given = dynamics.given(stop, state, past).at_dates(later & payoff.dates.used)
            mean = dynamics.pool_mean(stop, state, past, given)
            ahead = problem.engine.summed(payoff, recoveries, given, mean)
        known = realised[..., jnp.minimum(places, stop)]
        return known, jnp.where(later[None, None], ahead, known)

    return map_each(at, wanted)


def _until(contract: Contract, time: Array) -> Contract:
    """With only the premium that has accrued by then."""
    schedules = contract.schedules
    rate = ACCRUAL_RATE if contract.conventions == "market" else 1.0
    accruals = jnp.clip(schedules.accruals - rate * (schedules.ends - time), 0, schedules.accruals)
    return replace(contract, schedules=schedules._replace(accruals=accruals))
