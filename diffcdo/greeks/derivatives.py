"""Derivatives of a problem's value. Each has a first axis of trades, and the pool's own names."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.core.payoff import Expected
from diffcdo.engines.base import Engine
from diffcdo.greeks.quotes import QuoteSlopes, cs01_of
from diffcdo.market.curves import Curves
from diffcdo.market.quoting import Quoting
from diffcdo.numerics.arrays import BASIS_POINT, einsum, promote
from diffcdo.numerics.derivatives import with_value
from diffcdo.numerics.modules import replace
from diffcdo.numerics.programs import program
from diffcdo.pricing.problem import Problem
from diffcdo.products.contract import Contract


class Risk(NamedTuple):
    cs01: Float[Array, "trade name tenor"]
    by_hazard: Float[Array, "trade name tenor"]
    by_basis: Array
    by_model: Any


def _jacobian(
    problem: Problem, expected: Expected | None, fields: tuple[str, ...]
) -> dict[str, Any]:
    """Of `pv`, in the "model" or in fields of the curves. If the `expected` payoffs are known, the
    program holds only their derivative."""

    def pv(inputs: dict[str, Any]) -> Array:
        curves = problem.curves._replace(**{k: x for k, x in inputs.items() if k != "model"})
        model = eqx.combine(inputs.get("model", parameters), held)
        moved = replace(problem, curves=curves).with_model(model)
        found = moved.expect().mean
        found = found if expected is None else with_value(expected, found)
        return moved.contract.value(found, curves).pv

    parameters, held = eqx.partition(problem.bound.model, eqx.is_inexact_array)
    inputs = {"model": parameters, **problem.curves._asdict()}
    return jax.jacrev(pv)({field: inputs[field] for field in fields})


@program
def first_order_risk(
    problem: Problem, expected: Expected | None, slopes: QuoteSlopes
) -> tuple[Risk, Any]:
    """With the fields of `GreekErrors`, if the engine samples."""

    def risk(engine: Engine) -> Risk:
        by = _jacobian(replace(problem, engine=engine), expected, ("hazards", "basis", "model"))
        return Risk(cs01_of(by["hazards"], slopes.hazards), by["hazards"], by["basis"], by["model"])

    found = problem.engine.in_parts(risk)
    errors = found.standard_error(lambda x: (x.cs01, x.cs01.sum(2), x.cs01.sum((1, 2)), x.by_model))
    return found.mean, errors


@program
def partial_derivative(problem: Problem, *, field: str) -> Array:
    """Of `pv`, in the curves' "recoveries" or "rates", with the hazards held."""
    return _jacobian(promote(problem), None, (field,))[field]


@program
def vega_of(contract: Contract, expected: Expected, curves: Curves) -> Float[Array, " trade"]:
    return jax.jacfwd(lambda shift: contract.shifted(shift).value(expected, curves).pv)(0.0)


@program
def parallel_convexity(problem: Problem, quoting: Quoting) -> Float[Array, " trade"]:
    levels = quoting.levels(problem.curves)

    def pv(shift: Array) -> Array:
        return replace(problem, curves=quoting.implied(problem.curves, levels + shift)).value().pv

    return BASIS_POINT**2 * jax.jacfwd(jax.jacfwd(pv))(0.0)


@program
def loss_ratios(
    problem: Problem, slopes: QuoteSlopes
) -> tuple[Float[Array, "trade name"], Float[Array, " trade"]]:
    """The change in each trade's expected loss at maturity over that in the names', weighted by
    their shares of the pool: as each name's quotes move in parallel, and as all do."""
    curves, dates, weights = problem.curves, problem.payoff.dates, problem.payoff.holdings.weights

    def trades(hazards: Array) -> Array:
        return replace(problem, curves=curves._replace(hazards=hazards)).final_losses()

    def names(hazards: Array) -> Array:
        p = curves._replace(hazards=hazards).default_probabilities(dates.horizons)
        losses = p * (weights / weights.sum() * (1 - curves.recoveries))[None]
        return losses[problem.contract.maturities]

    moves = slopes.hazards.sum(2)
    by_trade = einsum("tnk,nk->tn", jax.jacrev(trades)(curves.hazards), moves)
    by_name = jax.jvp(names, (curves.hazards,), (moves,))[1]
    return by_trade / jnp.where(by_name == 0, jnp.inf, by_name), by_trade.sum(1) / by_name.sum(1)
