"""`solve`: the strike at which a tranche has a given spread or upfront."""

import warnings
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, Numbers, concrete, flag, numbers, require_type
from diffcdo.choices import choice
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import library_for, on_device, on_host, replace
from diffcdo.numerics.roots import implicit_root
from diffcdo.pricing.prices import unchecked_price
from diffcdo.products.tranche import Tranche

Strike = Literal["attach", "detach"]
_THINNEST = 1e-4  # tranche that is tried
_MOST_GAP = 1e-4  # which allows for a step in the price, where the default engine changes
_RULES = {
    "par_spread": (lambda s: (s > 0) & (s < 100), "a fraction above 0 (150 bp is 0.015)"),
    "upfront": (lambda u: abs(u) < 1, "a fraction, between -1 and 1"),
}


def solve(
    trades: Tranche,
    market: Market,
    model: Model | Fit,
    strike: Strike,
    *,
    par_spread: Numbers | None = None,
    upfront: Numbers | None = None,
    keep_width: bool = False,
    engine: Engine | None = None,
) -> Float[Array, "*trade"]:
    """The attachment or detachment that gives tranches a par spread or an upfront. The result is
    differentiable in the target, the market and the model.

    Args:
        trades: a tranche or a row of them. The search starts from their own strikes.
        market: the names' curves and recoveries, with discounting.
        model: a model, or the `Fit` that holds one.
        strike: "attach" or "detach": the one to solve for.
        par_spread, upfront: the target, as a fraction: one for all the trades, or one each. Give
            just one of the two. An upfront goes with the tranche's own coupon.
        keep_width: whether the other strike moves with it. By default that is held.
        engine: as for `greeks`.

    Returns:
        The strike, as a fraction of the pool. It is NaN for a trade that cannot reach its target.

    Raises:
        InputError: if none can, with the range that each has. If only some cannot, it is a warning.

    Examples:
        >>> print(dc.solve(tranches, market, model, "detach", par_spread=[0.1, 0.05]).round(4))
        [0.1874 0.3428]
    """
    require_type("trades", trades, Tranche, "a Tranche")
    if (par_spread is None) == (upfront is None):
        raise InputError("give exactly one of par_spread and upfront")
    field = "upfront" if par_spread is None else "par_spread"
    given: Any = upfront if par_spread is None else par_spread
    target = on_host(numbers(field, given, *_RULES[field], shape=jnp.shape(trades.attach)))
    if isinstance(model, Fit):
        engine, model = engine or Preferred(model.engine), model.model
    moves = ("attach", "detach") if flag("keep_width", keep_width) else (strike,)
    own, lower, upper = _range(trades, choice("strike", strike, Strike), keep_width)

    def value(x: Any, args: Any) -> Any:
        trades, market, model, _ = args
        terms = on_host(vars(trades))
        xp, start = library_for((x, terms)), terms[strike]
        moved = replace(trades, **{k: xp.clip(terms[k] - start + x, 0, 1) for k in moves})
        return on_host(getattr(unchecked_price(moved, market, model, engine), field))

    def gap(x: Any, args: Any) -> Any:
        """It rises with either strike, since the protection grows cheaper."""
        found, target = value(x, args), args[-1]
        return (target - found) / (target + found if field == "par_spread" else 1)

    args = (trades, market, model, target)
    found = implicit_root(gap, args, own, lower, upper, most_residual=_MOST_GAP)
    if (known := concrete(found)) is not None and np.isnan(known).any():
        ends = (np.ravel(value(x, args)) for x in (upper, lower))
        rows = zip(trades.split(), np.ravel(known), np.ravel(target), *ends, strict=True)
        message = "; ".join(
            f"no {strike} gives {trade.title()} the {field} {wanted:.6g}: it runs from "
            f"{least:.6g} to {most:.6g}"
            for trade, root, wanted, least, most in rows
            if np.isnan(root)
        )
        if np.isnan(known).all():
            raise InputError(message)
        warnings.warn(message, stacklevel=2)
    return on_device(found)


def _range(trades: Tranche, strike: Strike, keep_width: bool) -> tuple[Any, Any, Any]:
    """The strike as it stands, and the least and the most that it can be."""
    attach, detach = on_host((trades.attach, trades.detach))
    xp, width = library_for((attach, detach)), detach - attach
    thinnest, zero = xp.minimum(width, _THINNEST), 0 * width
    if strike == "attach":
        return attach, zero, 1 - width if keep_width else detach - thinnest
    return detach, width if keep_width else attach + thinnest, zero + 1
