"""Jump to default: the loss paid if a name defaulted now, plus the change in what is left."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.payoff import Expected, of_outstanding
from diffcdo.market.curves import Curves
from diffcdo.numerics.arrays import library_for, on_host, replace
from diffcdo.numerics.programs import each, program
from diffcdo.pricing.jacobian import by_rows, expectation_slopes
from diffcdo.pricing.prices import expected_payoffs, priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.contract import Contract


def jumps_by_repricing(problem: Problem) -> Float[Array, "trade name"]:
    """One value for each name that is alive."""

    def worth(name: Any) -> Array:
        after = _after_default(problem.contract, problem.curves, name)
        return priced(replace(problem, contract=on_host(after))).worth

    changes = each(worth, np.arange(problem.contract.alive)) - on_host(priced(problem).worth)[None]
    return problem.contract.notional[:, None] * changes.T


@program
def _after_default(contract: Contract, curves: Curves, name: Array) -> Contract:
    return contract.after_default(name, curves.recoveries[name])


def jumps_by_forcing(problem: Problem) -> Float[Array, "trade name"]:
    """From the slopes of the expected payoffs in forced defaults, which serve every name at once.

    A date's payoffs depend on that date's defaults alone, so all the dates share one derivative.
    """
    before, count = expected_payoffs(problem), len(problem.contract.coupon)
    parts = 2 * before.shape[1] // count  # lost and retired, for each layer of a trade

    def rows(trades: Any) -> Float[Array, "trade part date name"]:
        some, size = problem.select(trades), len(trades)

        def slopes(part: Any) -> Array:
            own = (np.arange(parts) == part)[None, :, None] * np.eye(size)[:, None]
            cotangents = own.reshape(size, 2, -1, 1) * np.ones((1, 1, 1, before.shape[2]))
            return expectation_slopes(some, cotangents, ("forced",))["forced"]

        return each(slopes, np.arange(parts)).swapaxes(0, 1)

    changes = by_rows(rows, problem).swapaxes(0, 1)
    changes = library_for(changes).reshape(changes, (*before.shape, -1))
    return _jumps(problem.contract, problem.curves, before, changes)


@program
def _jumps(
    contract: Contract, curves: Curves, before: Expected, changes: Float[Array, "2 trade date name"]
) -> Float[Array, "trade name"]:
    paid = contract.payoff.paid(curves).recoveries
    left, lost = contract.payoff.seasoning(paid)

    def worth(name: Array, change: Array) -> Array:
        after = contract.after_default(name, curves.recoveries[name])
        left_after, lost_after = after.payoff.seasoning(paid)
        at_once = jnp.stack([lost_after - lost, left - left_after])
        later = left[None, :, None] * (before + change) - at_once[..., None]
        return after.worth(of_outstanding(later, left_after), curves)

    worths = jax.vmap(worth, (0, 3), 1)(jnp.arange(changes.shape[3]), changes)
    return contract.notional[:, None] * (worths - contract.worth(before, curves)[:, None])
