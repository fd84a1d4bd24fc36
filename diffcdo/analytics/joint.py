"""The joint distribution of several losses."""

import math
from collections.abc import Iterable
from typing import Any

from jaxtyping import Array, Float

from diffcdo.checks import InputError, require_type
from diffcdo.core.nested import Nest
from diffcdo.display import Shown
from diffcdo.engines.exact.engine import Exact
from diffcdo.engines.exact.nested import exact_plans, joint_masses
from diffcdo.engines.exact.recursion_plan import Recursion
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike
from diffcdo.market.market import Market
from diffcdo.market.pool import Part, Pool
from diffcdo.models.base import Model
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.derivatives import nan_gradient
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import bind_names, horizon_years
from diffcdo.products.nested import nested


class JointLossDistribution(Shown):
    """The losses that several things can have at one date, with those of past defaults.

    Attributes:
        losses: for each, its possible losses in rising order, as fractions of its own notional.
            They have no derivatives.
        probabilities: with an axis for each.

    Examples:
        >>> found = dc.joint_loss_distribution(["A", "F"], market, model, "5Y")
        >>> print(*found.losses)
        [0.  0.6] [0.  0.7]
    """

    losses: tuple[Float[Array, " level"], ...]
    probabilities: Float[Array, "*level"]


def joint_loss_distribution(
    members: Iterable[Pool | Part | str], market: Market, model: Model, horizon: DateLike
) -> JointLossDistribution:
    """Of any pools, layers, triggers and names, by the exact multivariate recursion.

    Args:
        members: a list of pools, layers, triggers and names.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor like "5Y", or a date.

    Returns:
        Each member's possible losses, and their probabilities, with an axis for each member.

    Examples:
        >>> found = dc.joint_loss_distribution(["A", "F"], market, model, "5Y")
        >>> print(found.probabilities.round(4))
        [[0.7017 0.2387]
         [0.0304 0.0292]]
    """
    listed = list(members) if isinstance(members, Iterable) and not isinstance(members, str) else []
    if not listed:
        raise InputError("members must be a list of one or more pools, layers, triggers or names")
    require_type("market", market, Market, "a Market, such as `bootstrap` gives")
    held = nested([m if isinstance(m, Pool) else Pool([m]) for m in listed], market)
    time = horizon_years(horizon, market)
    bound, curves = bind_names(held.alive, market, model, horizon)
    Exact().admit(model.outline())
    nest, stochastic = held.nest, bound.recovery is not None
    nest.require_one_recovery(curves.recoveries, None, stochastic, held.alive)
    advice = "simulate `default_times`"
    [plan], _ = exact_plans(nest, curves.recoveries, None, [math.inf], stochastic, False, advice)
    return _distribution(bound, curves, time, nest, plan)


@program
def _distribution(
    bound: BoundFactorModel, curves: Curves, time: Any, nest: Nest, plan: Recursion
) -> JointLossDistribution:
    scenarios = bound.scenarios(Marginals.of(curves, time[None]))
    network = nest.network(curves.recoveries, None, losses=True)
    losses = tuple(levels + nan_gradient(network) for levels in plan.levels)
    return JointLossDistribution(losses, joint_masses(scenarios, network, plan)[0, 0])
