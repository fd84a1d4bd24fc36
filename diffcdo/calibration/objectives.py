"""How far a model's prices are from quotes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.choices import Objective, choice
from diffcdo.errors import InputError
from diffcdo.numerics.arrays import BASIS_POINT, library_for, replace
from diffcdo.numerics.programs import program
from diffcdo.pricing.jacobian import Weights
from diffcdo.products.quotes import ExpectedLosses, Quotes, TrancheQuotes, index_rows, quote_label
from diffcdo.products.valuation import Valuation


class Targets(NamedTuple):
    """What a fit aims at, beyond the terms of the quoted trades."""

    fitted: Bool[np.ndarray, " quote"]
    bid_ask: Float[Array, " quote"] | None
    losses: Float[Array, " quote"] | None


def targets_of(quotes: Quotes) -> Targets:
    if isinstance(quotes, ExpectedLosses):
        return Targets(~index_rows(quotes), None, quotes.losses)
    return Targets(~index_rows(quotes), quotes.bid_ask, None)


def chosen_objective(objective: Objective | None, targets: Targets) -> Objective | None:
    if targets.losses is not None:
        if objective is not None:
            raise InputError("expected losses are fitted by least squares, and take no objective")
        return None
    if objective is None:
        return "spread" if targets.bid_ask is None else "bid-ask"
    choice("objective", objective, Objective)
    if objective == "bid-ask" and targets.bid_ask is None:
        raise InputError("the bid-ask objective needs quotes that have bid-ask widths")
    return objective


def running_errors(values: Valuation, upfront: Array) -> Float[Array, " quote"]:
    """Model less market as running spread: an upfront is spread over the model's annuity."""
    return (values.upfront - upfront) / values.annuity


def running_widths(values: Valuation, upfront: Array, bid_ask: Array) -> Float[Array, " quote"]:
    """Bid-ask widths as running spread."""
    return library_for((values, upfront, bid_ask)).where(
        upfront != 0, bid_ask / values.annuity, bid_ask
    )


@program
def price_errors(
    values: Valuation, upfront: Array, targets: Targets, *, objective: Objective | None
) -> Float[Array, " quote"]:
    """Errors whose squares add up to the objective, over the quotes that are `fitted`.

    "chi-square" is equation 23 of Peng and Kou (2008), and "bid-ask" the square of equation 24.
    "spread" is the mean square error in basis points of running spread. With no objective, it is
    that in basis points of expected loss.
    """
    fitted, bid_ask, losses = targets
    if losses is not None:
        return fitted * (values.expected_loss - losses) / BASIS_POINT / jnp.sqrt(fitted.sum())
    errors = fitted * running_errors(values, upfront)
    if objective == "chi-square":
        as_quoted = jnp.where(upfront != 0, errors * values.annuity, errors)
        model = jnp.where(fitted, jnp.where(upfront != 0, values.upfront, values.par_spread), 1)
        return as_quoted / jnp.sqrt(BASIS_POINT * (jnp.abs(model) + 1e-12))
    if objective == "bid-ask" and bid_ask is not None:
        return errors / running_widths(values, upfront, bid_ask) / jnp.sqrt(fitted.sum())
    return errors / BASIS_POINT / jnp.sqrt(fitted.sum())


def with_legs(values: Valuation, upfront: Array, annuity: Array, coupon: Array) -> Valuation:
    """With another fair upfront and annuity, which are all that the errors in prices depend on."""
    return replace(values, upfront=upfront, annuity=annuity, par_spread=coupon + upfront / annuity)


@program
def error_slopes(
    values: Valuation,
    quoted: Array,
    coupon: Array,
    targets: Targets,
    *,
    objective: Objective | None,
) -> Weights:
    """Those of each of the `price_errors`, in its own quote's valuation."""

    def total(upfront: Array, annuity: Array, loss: Array) -> Array:
        moved = replace(with_legs(values, upfront, annuity, coupon), expected_loss=loss)
        return price_errors(moved, quoted, targets, objective=objective).sum()

    by_upfront, *rest = jax.grad(total, (0, 1, 2))(
        values.upfront, values.annuity, values.expected_loss
    )
    return Weights(by_upfront / values.outstanding, *rest)


@program
def measures_of_fit(
    values: Valuation, upfront: Array, targets: Targets
) -> tuple[Array, Array | None]:
    """Chi-square, and the root mean square error in bid-ask widths if there are any."""
    errors = functools.partial(price_errors, values, upfront, targets)
    rmse = None if targets.bid_ask is None else jnp.linalg.norm(errors(objective="bid-ask"))
    return (errors(objective="chi-square") ** 2).sum(), rmse


def out_of_reach(quotes: TrancheQuotes, row: int, trials: Sequence[Valuation], tried: str) -> str:
    """Words for a quote that lies outside the range of some trial valuations of all the quotes."""
    if quotes.upfront[row]:
        reached = [100 * float(trial.upfront[row]) for trial in trials]
        quote, unit = 100 * quotes.upfront[row], "% upfront"
    else:
        reached = [float(trial.par_spread[row]) / BASIS_POINT for trial in trials]
        quote, unit = quotes.running[row] / BASIS_POINT, " bp"
    return (
        f"{quote_label(quotes, row)} is quoted at {quote:.2f}{unit}, but {tried} "
        f"reach only {min(reached):z.2f} to {max(reached):z.2f}{unit}"
    )
