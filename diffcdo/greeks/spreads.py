"""Sensitivities to the market's quotes, taken through the bootstrap."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.calibration.objectives import BASIS_POINT
from diffcdo.engines.monte_carlo import PARTS, MonteCarlo
from diffcdo.market.curves import Curves
from diffcdo.market.hazards import curve_legs
from diffcdo.market.legs import Legs
from diffcdo.market.quoting import Quoting
from diffcdo.numerics.arrays import einsum, promote
from diffcdo.numerics.devices import across_devices
from diffcdo.numerics.programs import program
from diffcdo.pricing.estimates import final_losses
from diffcdo.pricing.prices import value
from diffcdo.problem import Problem


@program
def partials(problem: Problem, *, fields: tuple[str, ...]) -> dict[str, Any]:
    """The Jacobians of `pv` in the "model" or in fields of the curves, with the rest fixed."""
    problem = promote(problem)

    def pv(inputs: dict[str, Any]) -> Array:
        curves = problem.curves._replace(**{k: x for k, x in inputs.items() if k != "model"})
        return value(problem.replace(curves=curves, model=inputs.get("model", problem.model))).pv

    inputs = {"model": problem.model, **problem.curves._asdict()}
    return jax.jacrev(pv)({field: inputs[field] for field in fields})


@program
def partials_in_parts(problem: Problem, *, fields: tuple[str, ...]) -> dict[str, Any]:
    """Independent estimates of those, from each part of a simulation."""
    return in_parts(lambda part: partials(part, fields=fields), problem)


def in_parts(work: Callable[[Problem], Any], problem: Problem) -> Any:
    """Stacks the work's results on each part of a simulation."""
    engine = problem.engine
    assert isinstance(engine, MonteCarlo)

    def some(parts: Array) -> Any:
        together = math.gcd(4, len(parts))  # which then share the work of setting the model up
        return jax.lax.map(
            lambda part: work(problem.replace(engine=engine.in_part(part))),
            parts,
            batch_size=together,
        )

    return across_devices(some, jnp.arange(PARTS))


@program
def hazard_slopes(curves: Curves, quoting: Quoting) -> Float[Array, "name tenor tenor"]:
    """Of each of a name's hazards, in each of its own quotes."""
    curves = promote(curves)
    levels = quoting.levels(curves)
    moves = jnp.zeros(levels.shape[1])  # names are apart, so all can move at once
    return jax.jacfwd(lambda moves: quoting.bootstrap(curves, levels + moves[None]).hazards)(moves)


@jax.jit
def cs01_of(
    by_hazard: Float[Array, "*trade name tenor"], slopes: Float[Array, "name tenor tenor"]
) -> Float[Array, "*trade name tenor"]:
    return BASIS_POINT * einsum("...nk,nkq->...nq", by_hazard, slopes)


@program
def through_bootstrap(
    by_hazard: Float[Array, "*trade name tenor"], curves: Curves, quoting: Quoting, *, field: str
) -> Array:
    """What a derivative in the hazards adds to one in the curves' "recoveries" or "rates"."""
    curves = promote(curves)
    levels = quoting.levels(curves)

    def hazards(x: Array) -> Array:
        return quoting.bootstrap(curves._replace(**{field: x}), levels).hazards

    _, pull_back = jax.vjp(hazards, getattr(curves, field))
    (flat,) = jax.vmap(pull_back)(by_hazard.reshape(-1, *curves.hazards.shape))
    return flat.reshape(*by_hazard.shape[:-2], *flat.shape[1:])


def _shifted(problem: Problem, quoting: Quoting, shift: Array) -> Problem:
    """With the spreads of all the quotes moved."""
    curves = problem.curves
    return problem.replace(curves=quoting.bootstrap(curves, quoting.levels(curves) + shift))


@program
def spreads_of(curves: Curves, quoting: Quoting) -> Float[Array, "name tenor"]:
    """Zero where there is no quote."""
    return jnp.nan_to_num(quoting.levels(promote(curves)))


@program
def next_day(today: tuple[Problem, Quoting], tomorrow: tuple[Problem, Quoting]) -> Problem:
    """Tomorrow's problem, with curves that are built from today's quotes."""
    (now, quoting), (later, next_quoting) = promote((today, tomorrow))
    return later.replace(curves=next_quoting.bootstrap(later.curves, quoting.levels(now.curves)))


@program
def parallel_convexity(problem: Problem, quoting: Quoting) -> Float[Array, "*trade"]:
    problem = promote(problem)
    return jax.jacfwd(jax.jacfwd(lambda shift: value(_shifted(problem, quoting, shift)).pv))(0.0)


@program
def loss_slopes(problem: Problem, quoting: Quoting) -> tuple[Array, Array]:
    """The slopes of each trade's expected loss at maturity, and of each name's own, in a parallel
    move of that name's spreads. A name's is weighted by its share of the pool."""
    shape, problem = problem.terms.attach.shape, problem.flattened()
    curves, plan, weights = problem.curves, problem.plan, problem.weights / problem.weights.sum()
    moves = jax.jacfwd(lambda shift: _shifted(problem, quoting, shift).curves.hazards)(0.0)

    def trades(hazards: Array) -> Array:
        moved = problem.replace(curves=curves._replace(hazards=hazards))
        return value(moved).expected_loss if moved.model is None else final_losses(moved)

    def names(hazards: Array) -> Array:
        p = curves._replace(hazards=hazards).default_probabilities(plan.horizons)
        held = jnp.zeros(len(hazards)).at[plan.rows].set(weights)
        return (p * (held * (1 - curves.recoveries))[None])[plan.contracts]

    by_trade = einsum("tnk,nk->tn", jax.jacrev(trades)(curves.hazards), moves)
    by_name = jax.jvp(names, (curves.hazards,), (moves,))[1]
    return by_trade.reshape(*shape, -1), by_name.reshape(*shape, -1)


@program
def hedge_slopes(
    problem: Problem, quoting: Quoting, direction: Float[Array, "name tenor"]
) -> tuple[Array, Array]:
    """The slopes, as spreads move in a direction, of each name's par CDS and of the par index, with
    an outstanding notional of 1 and each trade's maturity."""
    shape, problem = problem.terms.attach.shape, problem.flattened()
    schedules, weights = problem.plan.schedules, problem.weights / problem.weights.sum()

    def legs(step: Array) -> tuple[Legs, Legs]:
        moved = _shifted(problem, quoting, step * direction)
        names = curve_legs(moved.curves.unadjusted(), schedules, problem.conventions)
        members = curve_legs(moved.pool_curves, schedules, problem.conventions)
        return names, Legs(*(einsum("n,nm->m", weights, leg) for leg in members))

    def at_par(now: Legs, change: Legs) -> Array:
        slopes = (change.protection - now.protection / now.annuity * change.annuity).T
        return slopes[problem.plan.contracts].reshape(shape + slopes.shape[1:])

    names, index = map(at_par, *jax.jvp(legs, (jnp.zeros(()),), (jnp.ones(()),)))
    return names, index
