"""The distribution of a pool's loss, and the joint distribution of several losses."""

import math
from collections.abc import Iterable
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers, require_type
from diffcdo.core.nested import Nest
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.engines.exact.engine import Exact
from diffcdo.engines.exact.nested import joint_masses
from diffcdo.engines.exact.recursion_plan import Recursion, exact_plans
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike, listed
from diffcdo.market.market import Market
from diffcdo.market.pool import Part, Pool
from diffcdo.models.base import Model
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.derivatives import nan_gradient
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import bind_names, horizon_years, prepare_pool
from diffcdo.pricing.problem import Problem
from diffcdo.products.nested import nested

_SAME = 16  # roundings, within which two losses are one


class LossDistribution(Shown):
    """The losses that a pool can have at one date, as fractions of its original notional. They
    include those of past defaults.

    Attributes:
        losses: [level], in rising order. Under `jit`, `vmap` or `grad`, where the length must be
            fixed, some are repeated or have no probability.
        probabilities: [level]: that of each loss.

    Examples:
        >>> found = dc.loss_distribution(pool, market, model, "5Y")
        >>> print(round(float(found.mean), 4), round(float(found.quantile(0.99)), 4))
        0.0984 0.4417
    """

    losses: Float[Array, " level"]
    probabilities: Float[Array, " level"]

    @property
    def mean(self) -> Float[Array, ""]:
        return einsum("k,k", self.losses, self.probabilities)

    def quantile(self, level: Numbers) -> Float[Array, "*level"]:
        """The least loss that is not exceeded with probability `level`: the value at risk."""
        tail = 1 - checked_levels(level)
        beyond = jnp.append(jax.lax.cumsum(self.probabilities, reverse=True)[1:], 0.0)
        return self.losses[jnp.searchsorted(-beyond, -tail - epsilon())]

    def expected_shortfall(self, level: Numbers) -> Float[Array, "*level"]:
        """The mean loss in the worst 1 - `level` of outcomes (Acerbi and Tasche, 2002)."""
        threshold = self.quantile(level)
        excess = jnp.maximum(self.losses[None] - threshold.reshape(-1, 1), 0)
        mean_excess = einsum("lk,k->l", excess, self.probabilities).reshape(threshold.shape)
        return threshold + mean_excess / (1 - checked_levels(level))

    def _tail_weights(self, level: Any) -> Float[Array, " level"]:
        """The w for which the expected shortfall is E[w L]. It is 1 / (1 - level) above the value
        at risk and 0 below, and at it is whatever makes E[w] = 1."""
        threshold, slack = self.quantile(level), _SAME * epsilon()
        above, at = self.losses > threshold + slack, abs(self.losses - threshold) <= slack
        share = (1 - level - (above * self.probabilities).sum()) / (at * self.probabilities).sum()
        return (above + at * share) / (1 - level)


@overload
def loss_distribution(
    pool: Pool, market: Market, model: Model, horizon: DateLike, *, engine: Engine | None = None
) -> LossDistribution: ...
@overload
def loss_distribution(
    pool: Pool, market: Market, model: Model, horizon: Iterable, *, engine: Engine | None = None
) -> Any: ...
def loss_distribution(
    pool: Pool, market: Market, model: Model, horizon: Any, *, engine: Engine | None = None
) -> Any:
    """The distribution of the pool's loss up to a horizon, which is a tenor or a date. A list of
    two or more horizons gives a dict, with a distribution for each.

    Under `MonteCarlo` it is that of the sample, which is kept whole and has no derivatives.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor or a date, or a list of them.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        A `LossDistribution` in fractions of the pool, or a dict of them by horizon.

    Examples:
        >>> found = dc.loss_distribution(pool, market, model, ["3Y", "5Y"])
        >>> print(round(float(found["5Y"].expected_shortfall(0.99)), 4))
        0.5403
    """
    if len(horizons := listed(horizon)) > 1:
        return {x: loss_distribution(pool, market, model, x, engine=engine) for x in horizons}
    problem = prepare_pool(pool, market, model, horizons[0] if horizons else horizon, engine)
    losses, probabilities = _distribution(problem)
    require_valid(model, probabilities)
    levels, masses = concrete(losses), concrete(probabilities)
    if levels is None or masses is None:
        return LossDistribution(losses, probabilities)
    firsts = np.flatnonzero(np.diff(levels, prepend=-np.inf) > _SAME * epsilon())
    masses = np.add.reduceat(masses, firsts)
    return LossDistribution(*(jnp.array(x[masses != 0]) for x in (levels[firsts], masses)))


@program
def _distribution(problem: Problem) -> tuple[Array, Array]:
    defaults = problem.bound.defaults(problem.payoff, problem.curves)
    losses, probabilities = problem.engine.distribution(problem.payoff, defaults)
    order = jnp.argsort(losses)
    return losses[order], probabilities[order]


def checked_levels(level: Numbers, shape: tuple[int, ...] | None = None) -> Array:
    rule = "between 0 and 1 (99% is 0.99)"
    return numbers("level", level, lambda q: (q > 0) & (q < 1), rule, shape=shape)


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
    return _joint_distribution(bound, curves, time, nest, plan)


@program
def _joint_distribution(
    bound: BoundFactorModel, curves: Curves, time: Any, nest: Nest, plan: Recursion
) -> JointLossDistribution:
    scenarios = bound.scenarios(Marginals.of(curves, time[None]))
    network = nest.network(curves.recoveries, None, losses=True)
    losses = tuple(levels + nan_gradient(network) for levels in plan.levels)
    return JointLossDistribution(losses, joint_masses(scenarios, network, plan)[0, 0])
