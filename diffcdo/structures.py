"""What a problem needs to know of a basket or of nested pools, and the engine for the latter."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, concrete, is_traced, primal
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import can_be_summed, usual_simulation
from diffcdo.engines.exact import Exact
from diffcdo.engines.recursion_plan import MOST_BYTES, MOST_LEVELS, Cost, Recursion, planned, reach
from diffcdo.market.holdings import defaulted_names
from diffcdo.market.market import Market
from diffcdo.models.base import FactorModel
from diffcdo.products.basket import NthToDefault
from diffcdo.products.nest import Nest, Nested, Network, require_one_recovery
from diffcdo.products.tranche import Tranche

# By default the recursion is used up to about a quarter of a minute's work, or of compiling.
_MOST_WORK, _MOST_STEPS = 3e10, 100
_MOST_ENUMERATED = 14  # names, where they are so tangled that the recursion is no help
_SIMULATE = "leave out the engine, or use MonteCarlo(key)"


class Basket(eqx.Module):
    """A basket's holdings are 1 for each name, so that they count defaults."""

    past_recoveries: Float[Array, " default"]
    alike: bool = eqx.field(static=True)  # whether it does not matter which name triggers


class Nesting(eqx.Module):
    nest: Nest
    # Of the losses, and of any recoveries. With none, the exact engine enumerates the defaults.
    recursions: tuple[Recursion, ...]
    amortises: bool = eqx.field(static=True)  # whether recoveries can retire any of the trades


def basket_of(
    trades: NthToDefault, market: Market, model: FactorModel, rows: np.ndarray, moving: bool
) -> Basket:
    past = [k for k, name in enumerate(defaulted_names(market)) if name in trades.pool.names]
    known = None if moving or model.recovery is not None else concrete(market.recoveries)
    alike = trades.fixed_recovery is not None or (known is not None and np.ptp(known[rows]) == 0)
    recovered = market.defaults.recoveries[np.array(past)] if past else np.zeros(0)  # type: ignore[union-attr]
    return Basket(recovered, bool(alike))  # type: ignore[arg-type]


def nesting_of(
    trades: Tranche | NthToDefault,
    held: Nested,
    recoveries: Array,
    model: FactorModel,
    engine: Engine | None,
    *,
    dates: int,
    amortises: bool,
    moving: bool,
) -> tuple[Nesting, Engine]:
    """With no engine given, the recursion if it is cheap enough, and otherwise a simulation."""
    fixed = trades.fixed_recovery
    random = model.recovery is not None and fixed is None
    require_one_recovery(held, recoveries, fixed, random)
    if isinstance(trades, NthToDefault):
        amortises, highest, lowest = False, [float(max(trades.n))], 0.0
    else:
        attach, detach = primal(trades.attach), primal(trades.detach)
        highest = (
            [1.0, 1.0] if attach is None or detach is None else [detach.max(), 1 - attach.min()]
        )
        lowest = 0.0 if detach is None else 1 - detach.max()
    networks = known_networks(held.nest, recoveries, fixed)
    if networks is not None and not random:
        amortises = amortises and bool(reach(networks[1])[-1] > lowest)
    unplanned = Nesting(held.nest, (), amortises)
    if not isinstance(engine, Exact | None):
        return unplanned, engine
    few = len(held.alive) <= _MOST_ENUMERATED and not random and can_be_summed(model)
    otherwise = unplanned, Exact() if few else usual_simulation()
    moving = moving or is_traced((held.nest, recoveries, fixed))
    try:
        plans, costs = exact_plans(
            held.nest, networks, highest[: 1 + amortises], random, moving, _SIMULATE
        )
    except InputError:
        if engine is None or few:
            return otherwise
        raise
    work, steps = (sum(getattr(cost, field) for cost in costs) for field in ("work", "steps"))
    costly = not work * model.scenario_count() * dates <= _MOST_WORK or steps > _MOST_STEPS
    if (few and work > 2**18) or (engine is None and costly):
        return otherwise
    return Nesting(held.nest, plans, amortises), Exact()


def recoveries_of(market: Market, rows: np.ndarray) -> Array:
    """They stay known under a caller's `jit`, if the market is."""
    with jax.ensure_compile_time_eval():
        return market.recoveries[rows]


def known_networks(nest: Nest, recoveries: Array, fixed: Array | None) -> list[Network] | None:
    """Of losses and of recoveries, on the host, unless they are being traced with no value."""
    with jax.ensure_compile_time_eval():
        leaves, shape = jax.tree.flatten(_networks(nest, recoveries, fixed))
    known = list(map(primal, leaves))
    return None if any(x is None for x in known) else jax.tree.unflatten(shape, known)


def exact_plans(
    nest: Nest,
    networks: list[Network] | None,
    highest: Sequence[float],
    random: bool,
    moving: bool,
    otherwise: str,
) -> tuple[tuple[Recursion, ...], list[Cost]]:
    """One for each of the `highest` sums that matter. `otherwise` is advice if there is none."""
    if random:
        raise InputError(f"the exact recursion needs fixed recoveries: {otherwise}")
    if networks is None:
        raise InputError(
            "the exact recursion takes its states from the recoveries, weights and layers' "
            "strikes, so these cannot be arguments of `jit` or `vmap`: close over them, or "
            + otherwise
        )
    plans, costs = [], []
    for network, top in zip(networks, highest, strict=False):
        plan, cost = planned(network, np.asarray(nest.holds), float(top), moving=moving)
        if plan is None or cost.memory > MOST_BYTES:
            raise InputError(f"{_too_large(cost)}: {otherwise}")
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


@jax.jit
def _networks(nest: Nest, recoveries: Array, fixed: Array | None) -> list[Network]:
    return [nest.network(recoveries, fixed, losses=losses) for losses in (True, False)]
