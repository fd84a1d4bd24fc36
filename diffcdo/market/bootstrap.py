"""A market from CDS quotes, and the ISDA standard converter between spreads and upfronts."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions, DateLike, to_conventions, to_maturity
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.hazards import MOST_HAZARD
from diffcdo.market.labels import aligned, labels_of
from diffcdo.market.market import Market
from diffcdo.market.quotes import RULES, CdsQuotes, levels_of
from diffcdo.market.quoting import Levels, Quoting, checked_hazards, unsolved
from diffcdo.numerics.programs import program


def bootstrap(
    quotes: CdsQuotes,
    discount: DiscountCurve,
    *,
    conventions: Conventions = "market",
    best_fit: bool = False,
) -> Market:
    """The market in which every quoted CDS is worth zero.

    Each name's hazard is flat between the maturities of its own quotes, and beyond the last. The
    result is differentiable in quotes, recoveries and rates. Recoveries are never changed.

    Args:
        quotes: single-name CDS quotes.
        discount: the discount curve.
        conventions: "market", "mid-period" or "period-end".
        best_fit: come as near as can be to a quote that is out of reach, and go on to the next. A
            warning then lists what was missed, and the market's `misses` say by how much.

    Returns:
        The market, with hazards [name, tenor].

    Raises:
        InputError: listing every name with a quote that no hazard can reach. Under `jit`, `vmap` or
            `grad`, such a name's hazards are NaN instead.

    Examples:
        >>> print(dc.bootstrap(cds, discount).hazards[0].round(5))
        [0.00766 0.01893]
    """
    hazards, quoted, misses = checked_hazards(quotes, discount, conventions, best_fit)
    labels = (quotes.names, quotes.tenors, quotes.date, to_conventions(conventions))
    terms = (hazards, quotes.recoveries, quoted, discount, *labels)
    return Market(*terms, coupons=quotes.coupons, misses=misses, quoted_as=levels_of(quotes)[1])


def spread_to_upfront(
    spread: Numbers,
    maturity: DateLike,
    discount: DiscountCurve,
    *,
    coupon: Numbers,
    recovery: Numbers,
    date: DateLike,
) -> Float[Array, "*quote"]:
    """The clean upfront of a standard CDS or index, under the flat hazard whose par spread is the
    quoted `spread`. Spreads, coupons and recoveries may be arrays that broadcast together.

    Args:
        spread: quoted spreads, as fractions.
        maturity: a tenor like "5Y", or a date.
        discount: the discount curve.
        coupon: the contract's running coupon, as a fraction.
        recovery: that which goes with the quote, as a fraction.
        date: the valuation date.

    Returns:
        What the buyer pays, as a fraction of the notional.

    Examples:
        >>> terms = {"coupon": 0.01, "recovery": 0.4, "date": "2025-11-19"}
        >>> print(round(float(dc.spread_to_upfront(0.025, "5Y", discount, **terms)), 6))
        0.063994
    """
    given = {"spread": spread, "coupon": coupon, "recovery": recovery}
    return _convert(given, maturity, discount, date)


def upfront_to_spread(
    upfront: Numbers,
    maturity: DateLike,
    discount: DiscountCurve,
    *,
    coupon: Numbers,
    recovery: Numbers,
    date: DateLike,
) -> Float[Array, "*quote"]:
    """The inverse of `spread_to_upfront`. For a price quote, the upfront is 1 less the price.

    Args:
        upfront: clean upfronts, as fractions of the notional.
        maturity: a tenor like "5Y", or a date.
        discount: the discount curve.
        coupon: the contract's running coupon, as a fraction.
        recovery: that which goes with the quote, as a fraction.
        date: the valuation date.

    Returns:
        Quoted spreads, as fractions.

    Examples:
        >>> terms = {"coupon": 0.01, "recovery": 0.4, "date": "2025-11-19"}
        >>> print(round(float(dc.upfront_to_spread(0.05, "5Y", discount, **terms)), 6))
        0.021559
    """
    given = {"upfront": upfront, "coupon": coupon, "recovery": recovery}
    return _convert(given, maturity, discount, date)


def _convert(
    given: dict[str, Numbers], maturity: DateLike, discount: DiscountCurve, date: DateLike
) -> Array:
    """`given` holds a spread or an upfront, then the coupon and the recovery."""
    kind = "upfront" if "upfront" in given else "spread"
    axes = list(filter(None, map(labels_of, given.values())))[:1]  # the first labels order the rest
    terms = [numbers(k, aligned(k, x, axes), *RULES[k]) for k, x in given.items()]
    try:
        shape = np.broadcast_shapes(*(term.shape for term in terms))
    except ValueError:
        shapes = ", ".join(str(term.shape) for term in terms)
        raise InputError(f"{', '.join(given)} have shapes {shapes}, which do not agree") from None
    levels, coupons, recoveries = (jnp.broadcast_to(term, shape).ravel() for term in terms)
    build = CdsQuotes.from_upfronts if kind == "upfront" else CdsQuotes.from_quoted_spreads
    names, tenors = map(str, range(len(levels))), [to_maturity(maturity)]
    quotes = build(names, tenors, levels[:, None], recoveries, coupons=coupons, date=date)
    quoting, curves = unsolved(quotes, discount, "market")
    converted = _converted(quoting, curves, levels[:, None])[:, 0]
    known = concrete(converted)
    if known is not None and np.isnan(known).any():
        k = int(np.argmax(np.isnan(known)))
        hazards = (jnp.full_like(curves.hazards, end) for end in (0.0, MOST_HAZARD))
        ends = (curves._replace(hazards=flat) for flat in hazards)
        low, high = (quoting.matched(end)[k, 0] for end in ends)
        raise InputError(
            f"no flat hazard gives the {kind} {levels[k]:g}: with a coupon of {coupons[k]:g} and a "
            f"recovery of {recoveries[k]:g}, upfronts run from {low:.4f} to {high:.4f}"
        )
    return converted.reshape(shape)


@program
def _converted(quoting: Quoting, curves: Curves, levels: Levels) -> Levels:
    convert = quoting.to_spreads if quoting.quoted_as == "upfront" else quoting.to_upfronts
    return convert(curves, levels)
