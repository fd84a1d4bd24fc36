"""Greeks from the Jacobian. Each has a first axis of trades, and the pool's own names."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.market.quoting import Quoting
from diffcdo.numerics.arrays import BASIS_POINT, epsilon, library_for, on_host, replace
from diffcdo.numerics.programs import each, program
from diffcdo.pricing.jacobian import PV, Slopes, Weights, jacobian
from diffcdo.pricing.prices import expected_payoffs
from diffcdo.pricing.problem import Problem
from diffcdo.products.contract import Contract
from diffcdo.risk.quotes import QuoteSlopes, cs01_of, quote_slopes


def slopes_of(problem: Problem, *inputs: str, weights: Weights = PV) -> Slopes:
    return jacobian(problem, expected_payoffs(problem), weights, inputs)


@program
def sampled_slopes(problem: Problem, slopes: QuoteSlopes) -> tuple[Slopes, Any]:
    """The Jacobian as the mean over independent parts of a sample, and the fields of `GreekErrors`.
    Each part has its own values, or the parts would not be independent."""

    def of_part(engine: Engine) -> Slopes:
        part = replace(problem, engine=engine)
        return jacobian(part, part.expect().mean)

    def reported(by: Slopes) -> tuple[Any, ...]:
        cs01 = cs01_of(by["hazards"], slopes.hazards)
        return cs01, cs01.sum(2), cs01.sum((1, 2)), by["model"]

    found = problem.engine.in_parts(of_part)
    return found.mean, found.standard_error(reported)


def parallel_convexity(
    problem: Problem, quoting: Quoting, slopes: QuoteSlopes
) -> Float[Array, " trade"]:
    """The change in total CS01 for 1 bp on every quote, from the Jacobian at four nearby points.

    Of their three differences, the median is as a rule the central one. But a quadrature's nodes
    move in steps, and if a difference crosses the small jump in CS01 there, it is left out.
    """
    step = 3e-4 if epsilon() < 1e-10 else 0.3  # in bp: clear of rounding, and within the curvature
    hazards, moves = on_host((problem.curves.hazards, slopes.hazards))
    moves, xp = BASIS_POINT * moves.sum(2), library_for((problem, slopes))
    first = xp.where((hazards < 1.5 * step * moves).any(), 0, -1.5)  # no hazard may fall below 0

    def total_cs01(bp: Any) -> Float[Array, " trade"]:
        curves = problem.curves._replace(hazards=hazards + bp * moves)
        by_hazard = slopes_of(replace(problem, curves=curves), "hazards")["hazards"]
        return cs01_of(by_hazard, quote_slopes(curves, quoting).hazards).sum((1, 2))

    totals = each(total_cs01, step * (first + np.arange(4)))
    return library_for(totals).median(totals[1:] - totals[:-1], axis=0) / step


def loss_ratios(
    problem: Problem, slopes: QuoteSlopes
) -> tuple[Float[Array, "trade name"], Float[Array, " trade"]]:
    """The change in each trade's expected loss at maturity over that in the names', weighted by
    their shares of the pool: as each name's quotes move in parallel, and as all do."""
    by_hazard = slopes_of(problem, "hazards", weights=Weights(expected_loss=1.0))["hazards"]
    return _loss_ratios(problem.contract, problem.curves, by_hazard, slopes)


@program
def _loss_ratios(
    contract: Contract, curves: Curves, by_hazard: Array, slopes: QuoteSlopes
) -> tuple[Array, Array]:
    horizons, weights = contract.payoff.dates.horizons, contract.payoff.holdings.weights

    def name_losses(hazards: Array) -> Array:
        p = curves._replace(hazards=hazards).default_probabilities(horizons)
        return (p * (weights / weights.sum() * (1 - curves.recoveries))[None])[contract.maturities]

    moves = slopes.hazards.sum(2)
    by_trade = (by_hazard * moves[None]).sum(2)
    by_name = jax.jvp(name_losses, (curves.hazards,), (moves,))[1]
    return by_trade / jnp.where(by_name == 0, jnp.inf, by_name), by_trade.sum(1) / by_name.sum(1)
