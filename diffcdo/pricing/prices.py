"""`price`, by a deterministic engine or by simulation."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.programs import program
from diffcdo.preparation import prepare
from diffcdo.pricing.estimates import attrition_batches, seasoning
from diffcdo.pricing.swaps import swap_valuation
from diffcdo.pricing.valuation import Valuation, legs_of, valuation
from diffcdo.problem import Problem
from diffcdo.products.book import Trades


def price(
    trades: Trades, market: Market, model: Model | None = None, *, engine: Engine | None = None
) -> Valuation:
    """Values a `Tranche`, `NthToDefault`, `Cds` or `CdsIndex`. The result is differentiable in
    every array of every argument.

    Args:
        model: how names default together, which does not matter to a CDS or an index.
        engine: `Exact()` by default, or `ConditionalNormal()`, `LargePool()` or `MonteCarlo(key)`.
            Where there are too many factors to sum over, or nested pools have too many states, the
            default is a simulation with a fixed key. For a plain tranche under a `MultiFactorDIC`
            it is `ConditionalNormal()` if that needs no sampling, and otherwise `SemiAnalytic`.

    Example:
        price(Tranche(pool, 0.03, 0.07, "5Y"), market, GaussianCopula(0.3)).par_spread
    """
    return value(prepare(trades, market, model, engine))


@program
def value(problem: Problem) -> Valuation:
    flat = problem.flattened()
    if flat.model is None:
        return shaped(problem, swap_valuation(flat))
    return batch_valuation(problem, attrition_batches(flat))


def batch_valuation(problem: Problem, batches: Float[Array, "batch 2 trade date"]) -> Valuation:
    """In the shape of the trades, and with standard errors if there are several estimates."""
    flat, one = problem.flattened(), len(batches) == 1
    return shaped(
        problem, attrition_valuation(flat, batches[0]) if one else _with_errors(flat, batches)
    )


def attrition_valuation(problem: Problem, attrition: Float[Array, "2 trade date"]) -> Valuation:
    legs = legs_of(problem, problem.weights, *attrition)
    plan, trades = problem.plan, jnp.arange(attrition.shape[1])
    final = attrition[0, trades, plan.slots[plan.contracts, -1]]
    return valuation(problem, legs, final, *seasoning(problem))


def _with_errors(problem: Problem, batches: Float[Array, "batch 2 trade date"]) -> Valuation:
    # The par spread is a ratio, so its error comes from the valuation's linear part.
    result, linear = jax.linearize(lambda x: attrition_valuation(problem, x), batches.mean(0))
    spreads = jax.lax.stop_gradient(jax.vmap(linear)(batches))
    return dataclasses.replace(result, standard_error=jax.tree.map(standard_error, spreads))


def standard_error(estimates: Float[Array, "batch ..."]) -> Array:
    return estimates.std(0, ddof=1) / len(estimates) ** 0.5


def shaped(problem: Problem, result: Valuation) -> Valuation:
    return jax.tree.map(lambda x: x.reshape(jnp.shape(problem.terms.attach)), result)
