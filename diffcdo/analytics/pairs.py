"""How pairs of names default together."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import require_type
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike
from diffcdo.market.holdings import defaulted_names
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool
from diffcdo.models.base import Model
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import bind_names, horizon_years


def joint_default_probabilities(
    pool: Pool, market: Market, model: Model, horizon: DateLike
) -> Float[Array, "name name"]:
    """The probability that both of two names have defaulted by a horizon, in the pool's order. The
    diagonal is each name's own, which is 1 if it has defaulted already.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor like "5Y", or a date.

    Returns:
        An array [name, name].

    Examples:
        >>> print(dc.joint_default_probabilities(pool, market, model, "5Y")[0, :2].round(4))
        [0.0596 0.0133]
    """
    require_type("pool", pool, Pool, "a Pool")
    time = horizon_years(horizon, market)
    pairs = _pairs(*bind_names(pool.names, market, model, horizon), time)
    dead = set(defaulted_names(market))
    if dead.isdisjoint(pool.names):
        return pairs
    own, alive = jnp.diag(pairs), iter(range(len(pairs)))
    pairs = jnp.block([[pairs, own[:, None]], [own[None], jnp.ones((1, 1))]])
    rows = jnp.array([-1 if name in dead else next(alive) for name in pool.names])
    return pairs[rows][:, rows]


def default_correlations(
    pool: Pool, market: Market, model: Model, horizon: DateLike
) -> Float[Array, "name name"]:
    """The correlations of the names' default indicators at a horizon. They are NaN for a name whose
    fate is certain.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor like "5Y", or a date.

    Returns:
        An array [name, name], in the pool's order.

    Examples:
        >>> print(round(float(dc.default_correlations(pool, market, model, "5Y")[0, 1]), 4))
        0.1142
    """
    pairs = joint_default_probabilities(pool, market, model, horizon)
    p = jnp.diag(pairs)
    open_fate = (p > 0) & (p < 1)
    scales = jax.lax.rsqrt(jnp.where(open_fate, p * (1 - p), 1))
    correlations = (pairs - jnp.outer(p, p)) * jnp.outer(scales, scales)
    return jnp.where(jnp.outer(open_fate, open_fate), correlations, jnp.nan)


@program
def _pairs(bound: BoundFactorModel, curves: Curves, time: Any) -> Float[Array, "name name"]:
    return bound.pair_probabilities(Marginals.of(curves, time[None]))[0]
