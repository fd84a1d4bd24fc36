"""Jump to default."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.exact import Exact
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.models.base import FactorModel
from diffcdo.models.base_correlation import Surface
from diffcdo.numerics.programs import program
from diffcdo.pricing.estimates import expected_attrition, seasoning
from diffcdo.pricing.prices import value
from diffcdo.pricing.swaps import name_legs
from diffcdo.pricing.valuation import legs_of
from diffcdo.problem import Problem
from diffcdo.structures import Basket, Nesting


@program
def jump_to_default(problem: Problem) -> Float[Array, "*trade name"]:
    """The gain if a name defaulted now: the loss paid, plus the change in what is left."""
    shape, problem = problem.terms.attach.shape, problem.flattened()
    model, basket = problem.model, isinstance(problem.structure, Basket)
    linear = isinstance(model, FactorModel) or (
        isinstance(model, Surface) and model.interpolation == "correlation"
    )
    if model is None:
        jumps = _of_swaps(problem)
    elif linear and isinstance(problem.engine, Exact | MonteCarlo) and not basket:
        jumps = _by_derivative(problem)
    else:
        jumps = _by_repricing(problem)
    by_name = jnp.zeros((len(jumps), len(problem.curves.recoveries)))
    amounts = problem.terms.notional[:, None] * jumps
    return by_name.at[:, problem.plan.rows].set(amounts).reshape(*shape, -1)


def _of_swaps(problem: Problem) -> Float[Array, "trade name"]:
    (curves, legs), plan = name_legs(problem), problem.plan
    protection, annuity = (leg.T[plan.contracts] for leg in legs)
    gains = 1 - curves.recoveries[None] - protection + problem.terms.coupon[:, None] * annuity
    single = plan.picks is not None
    return gains * (jax.nn.one_hot(plan.picks, len(plan.rows)) if single else problem.weights[None])


def _after_default(problem: Problem, name: Array) -> Problem:
    recovery = problem.pool_curves.recoveries[name]
    structure = problem.structure
    if isinstance(structure, Nesting):
        structure = dataclasses.replace(
            structure, nest=structure.nest.after_default(name, recovery)
        )
    holdings = problem.holdings.after_default(name, recovery)
    return problem.replace(holdings=holdings, structure=structure)


def _by_repricing(problem: Problem) -> Float[Array, "tranche name"]:
    if isinstance(problem.engine, Exact):  # a smaller pool may need another kernel
        problem = problem.replace(engine=Exact())

    def worth(holdings: object) -> Array:
        values = value(problem.replace(holdings=holdings))
        return values.realised_loss + values.outstanding * values.upfront

    after = jax.vmap(lambda name: _after_default(problem, name).holdings)
    pools = (after(jnp.arange(len(problem.plan.rows))), problem.holdings)
    worths = jax.lax.map(worth, jax.tree.map(lambda a, b: jnp.append(a, b[None], 0), *pools))
    if not isinstance(problem.structure, Basket):
        return (worths[:-1] - worths[-1:]).T
    last = problem.terms.attach == problem.holdings.defaulted  # the next default triggers
    losses = 1 - problem.paid_curves.recoveries
    return (jnp.where(last[None], losses[:, None], worths[:-1]) - worths[-1:]).T


def _by_derivative(problem: Problem) -> Float[Array, "tranche name"]:
    """An expectation is linear in each name's default probability, so a derivative is the
    whole jump, and one Jacobian serves every name. Dates are independent, so can be summed."""
    attrition = functools.partial(expected_attrition, problem)

    def summed(struck: Array) -> tuple[Array, Array]:
        by_date = attrition(struck)
        return by_date.sum(-1), by_date

    nobody = jnp.zeros((len(problem.plan.times), len(problem.plan.rows)))
    changes, before = jax.jacrev(summed, has_aux=True)(nobody)
    left, lost = seasoning(problem)

    def worth(weights: Array, attrition: Array) -> Array:
        legs = legs_of(problem, weights, *attrition)
        return legs.protection - problem.terms.coupon * legs.annuity

    def jump(name: Array, change: Array) -> Array:
        after = _after_default(problem, name)
        left_after, lost_after = seasoning(after)
        at_once = jnp.stack([lost_after - lost, left - left_after])
        later = left[None, :, None] * (before + change) - at_once[..., None]
        rest = worth(after.weights, later / jnp.where(left_after > 0, left_after, 1)[None, :, None])
        return at_once[0] + left_after * rest - left * worth(problem.weights, before)

    return jax.vmap(jump, (0, 3), 1)(jnp.arange(nobody.shape[1]), changes)
