"""Each name's contribution to a pool's expected shortfall.

The shortfall is E[w(L) L] for a weight w on the tail, and name i's part is E[w(L) L_i].
That is the slope at t = 0 of E[w(L) exp(t L_i)]. Given the factors, names are still independent
under that tilt, so one gradient through the loss distribution gives every name's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.analytics.distribution import LossDistribution, checked_levels
from diffcdo.core.scenarios import Conditional, Outcomes, may_cross, moments, name_moments
from diffcdo.engines.exact.engine import Exact
from diffcdo.market.dates import DateLike
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, defaulted_names, require_plain
from diffcdo.models.base import Model
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import einsum, library_for, on_device, on_host, replace, take
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import prepare_pool
from diffcdo.pricing.problem import Problem


def shortfall_contributions(
    pool: Pool, market: Market, model: Model, horizon: DateLike, level: float = 0.99
) -> Float[Array, " name"]:
    """Each name's mean loss in the pool's worst 1 - `level` of outcomes, by the exact engine.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)`.
        horizon: a tenor or a date.
        level: between 0 and 1.

    Returns:
        Fractions of the pool's original notional, in the order of its names. They add up to
        `LossDistribution.expected_shortfall`. A name that has defaulted has its realised loss.

    Examples:
        >>> found = dc.shortfall_contributions(pool, market, model, "5Y")
        >>> print(found.round(4), found.sum().round(4))
        [0.0658 0.0768 0.1061 0.0876 0.0921 0.1119] 0.5403
    """
    require_plain(pool, "shortfall_contributions")
    tail = checked_levels(level, shape=())
    future = on_host(_contributions(prepare_pool(pool, market, model, horizon, Exact()), tail))
    require_valid(model, future)
    dead = {name: k for k, name in enumerate(defaulted_names(market))}
    alive = np.array([name not in dead for name in pool.names])
    found = future[alive.cumsum() - 1]
    if market.defaults is not None:
        notionals, recoveries = on_host((pool.notionals, market.defaults.recoveries))
        lost = 1 - recoveries[np.array([dead.get(name, 0) for name in pool.names])]
        found = library_for((found, notionals, lost)).where(
            alive, found, lost * notionals / notionals.sum()
        )
    return on_device(found)


@program
def _contributions(problem: Problem, level: Array) -> Float[Array, " name"]:
    payoff, engine = problem.payoff, problem.engine
    defaults = problem.bound.defaults(payoff, problem.curves)
    side = take(payoff.sides(defaults.curves.recoveries), 0)
    scenarios, layers = side.under(engine.scenarios(defaults, payoff.dates.times))

    losses, probabilities = engine.loss_distribution(scenarios, amounts := layers.amounts)
    order = jnp.argsort(losses)
    whole = LossDistribution(losses[order], probabilities[order])
    tail = jnp.zeros_like(losses).at[order].set(whole._tail_weights(level))

    # A scenario whose loss is surely above the value at risk, or surely below, needs no gradient.
    conditional, factors, weights = take(
        (scenarios.conditional, scenarios.factors, scenarios.weights), 0
    )
    p = conditional(factors)
    (mean, variance), means = moments(p, amounts), name_moments(p)[0]
    gap = mean - whole.quantile(level)
    near = may_cross(gap, variance, amounts.max())
    above = einsum("ns,s->n", means, weights * ~near * (gap > 0)) / (1 - level)

    def tilted(tilts: Float[Array, " name"]) -> Float[Array, ""]:
        growth = 1 + einsum("n,ns->s", tilts, means)
        reweighted = scenarios.reweighted((weights * near * growth)[None])
        moved = replace(reweighted, conditional=_Tilted(scenarios.conditional, tilts[None]))
        return einsum("k,k", tail, engine.loss_distribution(moved, amounts)[1])

    parts = amounts * (above + jax.grad(tilted)(jnp.zeros_like(amounts)))
    # A lattice splits each loss between two points, which widens the tail a little.
    return parts * whole.expected_shortfall(level) / jnp.where(parts.any(), parts.sum(), 1)


class _Tilted(Conditional):
    """To first order, if name i loses a fraction x_i of its amount, each outcome's chance takes a
    factor 1 + t_i (x_i - E[x_i]). The scenario's weight takes 1 + the sum of t_i E[x_i]."""

    inner: Conditional
    tilts: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Any:
        p, tilts = self.inner(factors), self.tilts[:, None]
        if not isinstance(p, Outcomes):
            return p * (1 + tilts * (1 - p))
        excess = p.fractions - name_moments(p)[0][None]
        return Outcomes(p.probabilities * (1 + tilts[None] * excess), p.fractions)

    @property
    def stochastic(self) -> bool:
        return self.inner.stochastic
