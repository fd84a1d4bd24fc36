"""What defaults are expected to take from any trades, by any engine."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.engines.semi_analytic import BATCHES, SemiAnalytic
from diffcdo.engines.simulation import Paths
from diffcdo.numerics.derivatives import first_order
from diffcdo.pricing.attrition import Struck, with_strikes
from diffcdo.pricing.baskets import (
    basket_attrition,
    basket_seasoning,
    simulated_baskets,
    step_times,
)
from diffcdo.pricing.nested import nested_attrition, nested_seasoning, simulated_nest
from diffcdo.pricing.sampling import simulation_of
from diffcdo.pricing.tranches import simulated_tranches, tranche_attrition, tranche_seasoning
from diffcdo.problem import Problem
from diffcdo.structures import Basket, Nesting


class _Product(NamedTuple):
    """How one kind of trade is worked out."""

    seasoning: Callable[[Problem], tuple[Array, Array]]
    summed: Callable[[Problem, Struck], Array]
    simulated: Callable[[Problem, Array, Paths], tuple[Array, Array]]
    # The times at which a simulation needs the names' defaults, given the premium dates.
    steps: Callable[[Problem, Any], Any] = lambda problem, times: times


def _product(problem: Problem) -> _Product:
    if isinstance(problem.structure, Basket):
        return _Product(basket_seasoning, basket_attrition, simulated_baskets, step_times)
    if isinstance(problem.structure, Nesting):
        return _Product(nested_seasoning, nested_attrition, simulated_nest)
    return _Product(tranche_seasoning, tranche_attrition, simulated_tranches)


def attrition_batches(
    problem: Problem, struck: Struck = None
) -> Float[Array, "batch 2 trade date"]:
    """The fraction of what is outstanding that is lost, and the fraction that stops paying premium.

    An engine that samples gives several independent estimates, and any other gives one.
    """
    engine = problem.engine
    if isinstance(engine, MonteCarlo):
        value, slope = (functools.partial(_simulated, smooth=smooth) for smooth in (False, True))
        return first_order(value, slope, (problem, struck))
    if isinstance(engine, SemiAnalytic):
        return jax.vmap(
            lambda k: tranche_attrition(problem.replace(engine=engine.in_batch(k)), struck)
        )(jnp.arange(BATCHES))
    return _product(problem).summed(problem, struck)[None]


def expected_attrition(problem: Problem, struck: Struck = None) -> Float[Array, "2 trade date"]:
    return attrition_batches(problem, struck).mean(0)


def seasoning(problem: Problem) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
    """The fraction of each trade that past defaults have left, and the fraction lost to them."""
    return _product(problem).seasoning(problem)


def final_losses(problem: Problem) -> Float[Array, " trade"]:
    """`Valuation.expected_loss`, with no work on earlier dates unless it depends on them."""
    plan = problem.plan
    if not isinstance(problem.structure, Basket):
        plan = plan._replace(times=plan.horizons, slots=jnp.arange(len(plan.horizons))[:, None])
        problem = problem.replace(plan=plan, host_times=None)
    lost = expected_attrition(problem)[0]
    return lost[jnp.arange(len(lost)), plan.slots[plan.contracts, -1]]


def simulated_attrition(
    problem: Problem, probabilities: Float[Array, "date name"], paths: Paths
) -> tuple[Float[Array, "date 2 trade path"], Float[Array, "date path"]]:
    """Each path's attrition, and a control variate for it."""
    return _product(problem).simulated(problem, probabilities, paths)


def _simulated(args: tuple[Problem, Struck], smooth: bool) -> Float[Array, "batch 2 trade date"]:
    """If it is `smooth`, only its derivative matters."""
    problem, struck = args
    steps = functools.partial(_product(problem).steps, problem)
    known = None if smooth or problem.known_times is None else steps(problem.known_times)
    marginals = problem.marginals(steps(problem.plan.times))
    simulation = simulation_of(problem, marginals, known)
    conditional, probabilities = with_strikes(simulation.conditional, marginals, struck)
    observe = functools.partial(simulated_attrition, problem, probabilities)
    means = simulation._replace(conditional=conditional).batch_means(observe, smooth=smooth)
    return jnp.moveaxis(means, 1, 3)
