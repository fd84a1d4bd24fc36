"""The command `cds`: the ISDA standard converter."""

import math
import warnings
from typing import Annotated

from typer import Context, Option

import diffcdo as dc
from diffcdo.cli.groups import Discounting, Maturity
from diffcdo.cli.output import Json, show, working
from diffcdo.cli.parsing import fraction, number, one_of
from diffcdo.errors import InputError
from diffcdo.io.plausibility import check_term
from diffcdo.market.dates import maturity_date, to_maturity
from diffcdo.market.series import in_series, quoted_recovery
from diffcdo.report.tables import table


def cds(
    context: Context,
    discounting: Discounting,
    maturity: Maturity,
    coupon_bp: Annotated[float, Option(help="The running coupon.")],
    spread_bp: Annotated[float | None, Option(help="The quoted spread.")] = None,
    upfront_pct: Annotated[float | None, Option(help="The clean upfront, instead.")] = None,
    price_pct: Annotated[float | None, Option(help="The clean price, instead.")] = None,
    recovery: Annotated[
        str, Option(help="That of the quote. With --series, by default the series'.")
    ] = "0.4",
    notional: Annotated[str, Option(help="Negative for protection sold.")] = "1",
    index_factor: Annotated[
        str, Option(help="The fraction of an index's notional that defaults have left, like 0.99.")
    ] = "1",
    as_json: Json = False,
) -> None:
    """Convert the quote of a standard CDS or index between spread, upfront, price and cash."""
    from diffcdo.report import records

    one_of(spread_bp=spread_bp, upfront_pct=upfront_pct, price_pct=price_pct)
    for option, basis_points in (("--coupon-bp", coupon_bp), ("--spread-bp", spread_bp)):
        if basis_points and not basis_points >= 1:
            raise InputError(f"{option} is {basis_points:g}, but is in bp: 100 for 1%, not 0.01")
    discount, today = discounting.discount(), discounting.today
    discounting.check_all_used()
    given = to_maturity(maturity, "--maturity", discounting.date_order)
    end, coupon = maturity_date(today, *in_series((given,), discounting.series)), coupon_bp / 1e4
    check_term(f"--coupon-bp is {coupon_bp:g}", "coupon", [coupon])
    check_term(f"--upfront-pct is {upfront_pct}", "upfront", [(upfront_pct or 0) / 100])
    if price_pct is not None and price_pct < 1.5:
        warnings.warn(f"--price-pct is {price_pct:g}, and is in percent: par is 100", stacklevel=1)
    recovered = fraction("--recovery", recovery, plain_below=1, of="recovery")
    if getattr(context.get_parameter_source("recovery"), "name", None) == "DEFAULT":
        recovered = quoted_recovery(discounting.series, recovered)
    original, factor = number("--notional", notional), _factor(index_factor)
    trade = dc.Cds(["quote"], end, coupon=coupon, notional=factor * original)
    with working("Converting"):
        if spread_bp is not None:
            spread = spread_bp / 1e4
        else:
            upfront = (upfront_pct or 0 if price_pct is None else 100 - price_pct) / 100
            terms = (upfront, end, discount)
            found = dc.upfront_to_spread(*terms, coupon=coupon, recovery=recovered, date=today)
            spread = float(found)
        quotes = dc.CdsQuotes(trade.name, [end], spread, recovered, date=today)
        market = dc.bootstrap(quotes, discount)
        results = records.cds_records(trade, dc.price(trade, market))
    results[0] |= {"notional": original, "index_factor": factor, "recovery": recovered}
    results[0]["maturity_date"] = str(end)
    show({"results": results}, [table("To the protection buyer", results)], as_json=as_json)


def _factor(text: str) -> float:
    if not 0 < (factor := fraction("--index-factor", text, plain_below=math.inf)) <= 1:
        raise InputError(f"--index-factor is {text}, but must be above 0 and at most 1, like 0.99")
    return factor
