"""The terms of a row of trades."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Array

from diffcdo.checks import InputError, Numbers, concrete, is_traced, numbers
from diffcdo.errors import require_at_most
from diffcdo.market import quotes
from diffcdo.market.dates import DateLike, Maturity, listed, to_maturities
from diffcdo.market.labels import aligned, labels_of
from diffcdo.numerics.arrays import library_for, on_device, on_host

MOST_IN_A_ROW, MOST_VOLATILITY = 10_000, 4.0
_STRIKE = (lambda k: (k >= 0) & (k <= 1), "a fraction of the pool, from 0 to 1 (3% is 0.03)")
_SPREAD = (lambda c: (c >= 0) & (c < 5), "a fraction from 0 to below 5 (100 bp is 0.01)")
_LOSS = "a fraction of the tranche, from 0 to 1 (67% is 0.67)"
RULES: dict[str, tuple[Any, str]] = {
    "attach": _STRIKE,
    "detach": _STRIKE,
    "coupon": _SPREAD,
    "running": _SPREAD,
    "upfront": quotes.RULES["upfront"],
    "losses": (lambda x: (x >= 0) & (x <= 1), _LOSS),
    "bid_ask": (lambda w: (w > 0) & (w < 1), "a fraction between 0 and 1 (24 bp is 0.0024)"),
    "strike_spread": (lambda k: (k > 0) & (k < 1), "a fraction between 0 and 1 (60 bp is 0.006)"),
    "strike_price": (lambda k: (k > 0) & (k < 2), "a fraction between 0 and 2 (par is 1)"),
    "volatility": (lambda v: (v >= 0) & (v <= MOST_VOLATILITY), "from 0 to 4 (50% is 0.5)"),
}


def checked_fixed_recovery(recovery: Numbers | None) -> Array | None:
    if recovery is None:
        return None
    return numbers("fixed_recovery", recovery, *quotes.RULES["recovery"], shape=())


def row_of_terms(
    maturity: DateLike | Iterable[DateLike], **given: Numbers
) -> tuple[tuple[Maturity, ...], list[Array]]:
    """The maturity of each trade, and the other terms checked and given one shape. Of terms
    that have labels, the first gives the order."""
    axes = list(filter(None, map(labels_of, (*given.values(), maturity))))[:1]
    maturity = aligned("maturity", maturity, axes)
    given = {k: aligned(k, given[k], axes) for k in given}
    maturities = to_maturities(maturity, "maturity")
    arrays = {k: numbers(k, x, *RULES.get(k, (np.isfinite, "finite"))) for k, x in given.items()}
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if isinstance(maturity, Iterable) and not isinstance(maturity, str):
        shapes["maturity"] = (len(maturities),)
    lengths = set(shapes.values()) - {(1,)}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"each term must be one value, or a list with one for each trade: {found}")
    shape = np.broadcast_shapes(*shapes.values())
    require_at_most(max(shape, default=1), "trades in a row", MOST_IN_A_ROW)
    if len(maturities) == 1 and shape:
        maturities *= shape[0]
    return maturities, [on_device(library_for(x).broadcast_to(x, shape)) for x in arrays.values()]


def as_listed(term: Any, read: Callable[[Any], Any]) -> tuple[tuple[Any, ...], np.ndarray]:
    """A term that is no number, like a date, and zeros that stand for it in `row_of_terms`."""
    items = listed(term)
    several = isinstance(term, Iterable) and not isinstance(term, str)
    return tuple(map(read, items)), np.zeros(len(items) if several else ())


def check_strikes(attach: Numbers, detach: Numbers) -> tuple[np.ndarray, np.ndarray] | None:
    lower, upper = concrete(attach), concrete(detach)
    if lower is None or upper is None:
        return None
    for low, high in np.broadcast(lower, upper):
        if high <= low:
            raise InputError(f"detach is {high:g}, but must be above attach, which is {low:g}")
    return lower, upper


def check_upfront_amount(amount: Array, upfront: Array, notional: Array) -> None:
    if is_traced((amount, upfront, notional)):
        return
    for paid, fraction, size in np.broadcast(*on_host((amount, upfront, notional))):
        if paid and fraction:
            raise InputError("a trade has both an upfront and an upfront_amount: give only one")
        if paid and not abs(paid) < 2 * abs(size):
            problem = f"upfront_amount is {paid:,.10g}, on a notional of {size:,.10g}"
            raise InputError(f"{problem}: give both in money, in the same unit")
