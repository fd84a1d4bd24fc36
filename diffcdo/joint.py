"""The joint distribution of several losses."""

import math
from collections.abc import Iterable

import equinox as eqx
import jax
from jaxtyping import Array, Float

from diffcdo.checks import InputError, require_type
from diffcdo.engines.choice import exact_or_simulated
from diffcdo.engines.exact import Exact
from diffcdo.engines.recursion import joint_masses
from diffcdo.engines.recursion_plan import Recursion
from diffcdo.market.dates import DateLike
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import promote
from diffcdo.numerics.derivatives import tripwire
from diffcdo.preparation import prepare_pool
from diffcdo.pricing.attrition import scenarios_of
from diffcdo.problem import Problem
from diffcdo.products.nest import Nest, nested, require_one_recovery
from diffcdo.products.pool import Part, Pool
from diffcdo.structures import exact_plans, known_networks, recoveries_of


class JointLossDistribution(eqx.Module):
    """The losses that several things can have at one date, with those of past defaults.

    Attributes:
        losses: for each, its possible losses in rising order, as fractions of its own notional.
            They have no derivatives.
        probabilities: with an axis for each.
    """

    losses: tuple[Float[Array, " level"], ...]
    probabilities: Float[Array, "*level"]


def joint_loss_distribution(
    members: Iterable[Pool | Part | str], market: Market, model: Model, horizon: DateLike
) -> JointLossDistribution:
    """Of any pools, layers, triggers and names, by the exact multivariate recursion.

    Example:
        joint_loss_distribution([Layer(pool, 0.03, 0.07), "Seller"], market, model, "5Y")
    """
    listed = list(members) if isinstance(members, Iterable) and not isinstance(members, str) else []
    if not listed:
        raise InputError("members must be a list of one or more pools, layers, triggers or names")
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    held = nested([m if isinstance(m, Pool) else Pool([m]) for m in listed], market)
    problem = prepare_pool(Pool(held.alive), market, model, horizon, None, engineless=True)
    exact_or_simulated(model, Exact(), "a joint distribution")
    recoveries, random = recoveries_of(market, problem.plan.rows), problem.factor_model.recovery
    require_one_recovery(held, recoveries, None, random is not None)
    networks, advice = known_networks(held.nest, recoveries, None), "simulate `default_times`"
    [plan], _ = exact_plans(held.nest, networks, [math.inf], random is not None, False, advice)
    return _distribution(problem, held.nest, plan)


@jax.jit
def _distribution(problem: Problem, nest: Nest, plan: Recursion) -> JointLossDistribution:
    problem, (nest, plan) = problem.flattened(), promote((nest, plan))
    marginals = problem.marginals(problem.plan.times[-1:])
    scenarios = scenarios_of(problem, marginals)
    network = nest.network(marginals.curves.recoveries, None, losses=True)
    losses = tuple(levels + tripwire(network) for levels in plan.levels)
    return JointLossDistribution(losses, joint_masses(scenarios, network, plan)[0, 0])
