"""How names default together: their joint default times, and the probabilities of pairs."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import checked_key, require_type, whole_number
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DAYS_A_YEAR, DateLike
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, defaulted_names
from diffcdo.models.base import Model
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.derivatives import without_derivatives
from diffcdo.numerics.limits import affordable_paths
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import bind_names, horizon_years

_BATCH = 512


def default_times(
    pool: Pool,
    market: Market,
    model: Model,
    horizon: DateLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    step_days: int = 7,
) -> Float[Array, "path name"]:
    """When each of the pool's names defaults on each path, in ACT/365F years; or else infinity.

    Time runs in steps back from the horizon, and a default is dated at the end of its step. So
    names that default on one jump of a factor have the same time. A past default has time 0.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor like "5Y", or a date.
        key: a JAX random key. The same key gives the same paths.
        paths: how many to simulate.
        step_days: the length of a step.

    Returns:
        An array [path, name], in the pool's order.

    Examples:
        >>> times = dc.default_times(pool, market, model, "5Y", key=jax.random.key(0), paths=1000)
        >>> print(times.shape, round(float((times[:, -1] < 5).mean()), 2))
        (1000, 6) 0.26
    """
    require_type("pool", pool, Pool, "a Pool")
    step = whole_number("step_days", step_days, least=1) / DAYS_A_YEAR
    paths = affordable_paths(paths, len(pool.names))
    end = horizon_years(horizon, market)
    times = end - step * np.arange(math.ceil(end / step - 1e-9))[::-1]
    given = (*bind_names(pool.names, market, model, horizon, times), times)
    future = _default_times(given, checked_key(key), paths=paths)
    alive = ~np.isin(pool.names, list(defaulted_names(market)))
    return future if alive.all() else jnp.zeros((paths, len(alive))).at[:, alive].set(future)


@program
def _default_times(given: tuple[BoundFactorModel, Curves, Any], key: Array, *, paths: int) -> Array:
    def simulate(given: tuple[BoundFactorModel, Curves, Any]) -> Array:
        bound, curves, times = given
        conditional, dimension, draw = bound.exact_sampler(Marginals.of(curves, times))
        shape = (len(curves.recoveries), min(_BATCH, paths))

        def one_batch(key: PRNGKeyArray) -> Float[Array, "path name"]:
            for_factors, for_names = jax.random.split(key)
            barriers = jax.random.uniform(for_names, shape)
            drawn = draw(jax.random.normal(for_factors, (shape[1], dimension)), for_factors)

            def advance(first: Array, date: tuple) -> tuple[Array, None]:
                time, p = date[0], date[1](drawn.at(date[2]).factors)
                reached = jnp.where(p > barriers, time, jnp.where(jnp.isnan(p), p, jnp.inf))
                return jnp.minimum(first, reached), None

            dates = (times, conditional, np.arange(len(times)))
            return jax.lax.scan(advance, jnp.full(shape, jnp.inf), dates)[0].T

        batches = jax.lax.map(one_batch, jax.random.split(key, math.ceil(paths / shape[1])))
        return batches.reshape(-1, shape[0])[:paths]

    return without_derivatives(simulate, given)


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
    default probability is 0 or 1.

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
    uncertain = (p > 0) & (p < 1)
    scales = jax.lax.rsqrt(jnp.where(uncertain, p * (1 - p), 1))
    correlations = (pairs - jnp.outer(p, p)) * jnp.outer(scales, scales)
    return jnp.where(jnp.outer(uncertain, uncertain), correlations, jnp.nan)


@program
def _pairs(bound: BoundFactorModel, curves: Curves, time: Any) -> Float[Array, "name name"]:
    return bound.pair_probabilities(Marginals.of(curves, time[None]))[0]
