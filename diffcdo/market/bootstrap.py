"""A market from CDS quotes."""

from diffcdo.market.dates import Conventions
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.market import Market, bootstrapped
from diffcdo.market.quotes import CdsQuotes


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
    return bootstrapped(quotes, discount, conventions, best_fit)
