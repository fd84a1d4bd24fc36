"""The volatility that gives an index option its premium."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers, require_type
from diffcdo.choices import Underlying
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import epsilon, on_host, replace
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import implicit_root
from diffcdo.numerics.sizes import filled, padded_trades
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import shaped, unchecked_price
from diffcdo.pricing.problem import Problem
from diffcdo.products.expiring import MarkedOption
from diffcdo.products.terms import MOST_VOLATILITY
from diffcdo.products.volatility import Volatility


def implied_volatility(
    options: MarkedOption, market: Market, premium: Numbers, *, of: Underlying | None = None
) -> Float[Array, "*trade"]:
    """The volatility at which each option is worth its premium. It is differentiable in every
    argument.

    Args:
        options: one, or a row of them.
        market: the names' curves and recoveries, with discounting.
        premium: a fraction of the notional: one for all the options, or one each.
        of: "spread" or "price". By default the options' `volatility_of`, or else what they are
            struck on.

    Returns:
        The volatilities, as fractions a year, in the shape of the options.

    Raises:
        InputError: if no volatility from 0 to 400% gives a premium. Under a trace it is NaN.

    Examples:
        >>> options = dc.IndexOption(
        ...     pool, "3M", "5Y", strike_spread=0.02, side=["payer", "receiver"], coupon=0.01
        ... )
        >>> print(dc.implied_volatility(options, market, [0.012, 0.006]).round(3))
        [0.483 0.553]
    """
    require_type("options", options, MarkedOption, "an IndexOption or a CdsOption")
    rule, shape = "a fraction of the notional, from 0 to 1 (18 bp is 0.0018)", options.coupon.shape
    premiums = numbers("premium", premium, lambda p: (p >= 0) & (p <= 1), rule, shape=shape)
    rows = filled(len(options.maturity), padded_trades(len(options.maturity)))
    options = options.at_volatility(Volatility(0.0, of or options.lognormal_in))
    problem = prepare(options, market, None, None).select(rows)
    found = shaped(_solve(problem, on_host(premiums).ravel()[rows]), options)
    if (known := concrete(found)) is not None and np.isnan(known).any():
        raise InputError(_out_of_reach(options, market, premiums, int(np.isnan(known).argmax())))
    return found


@program
def _solve(problem: Problem, premiums: Array) -> Float[Array, " trade"]:
    def excess(volatility: Array, given: Any) -> Array:
        problem, premiums = given
        contract = replace(problem.contract, volatility=volatility)
        return replace(problem, contract=contract).value().upfront - premiums

    given, ends = (problem, premiums), (0.0, MOST_VOLATILITY)
    guess = jnp.full_like(premiums, 0.3)
    return implicit_root(excess, given, guess, *ends, most_residual=16 * epsilon() ** 0.8)


def _out_of_reach(options: MarkedOption, market: Market, premiums: Array, k: int) -> str:
    ends = (options.at_volatility(end) for end in (0.0, MOST_VOLATILITY))
    least, most = (np.ravel(unchecked_price(x, market, None, None).upfront)[k] for x in ends)
    return (
        f"no volatility gives the {options.labels()['reference'][k]} a premium of "
        f"{1e4 * np.ravel(premiums)[k]:.6g} bp: volatilities from 0 to {MOST_VOLATILITY:.0%} give "
        f"{1e4 * least:.6g} to {1e4 * most:.6g} bp"
    )
