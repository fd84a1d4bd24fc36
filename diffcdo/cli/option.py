"""The command `option`."""

from typing import Annotated, Any

import numpy as np
from typer import Option

import diffcdo as dc
from diffcdo.choices import Side
from diffcdo.cli.groups import Discounting, Maturity
from diffcdo.cli.output import Json, show, working
from diffcdo.cli.parsing import fraction, number, one_of, one_or_each
from diffcdo.cli.volatilities import VolatilityOf, given_volatility
from diffcdo.io.plausibility import check_term, option_term
from diffcdo.market.dates import maturity_date, to_maturity
from diffcdo.market.series import in_series, quoted_recovery
from diffcdo.report.tables import table

_EACH = "One for all, or one for each strike."


def option(
    discounting: Discounting,
    expiry: Annotated[str, Option(help="A date, or a tenor like 3M for that month's expiry.")],
    maturity: Maturity,
    coupon_bp: Annotated[float, Option(help="The index's coupon.")],
    spread_bp: Annotated[float | None, Option(help="The index's quoted spread.")] = None,
    price_pct: Annotated[float | None, Option(help="The index's clean price, instead.")] = None,
    recovery: Annotated[
        str | None, Option(help="That of the quote. By default the series', or else 0.4.")
    ] = None,
    side: Annotated[Side, Option(help="A payer may buy protection.")] = "payer",
    strike_bp: Annotated[str | None, Option(help="Spread strikes, like 60 or 50,60,70.")] = None,
    strike_price: Annotated[str | None, Option(help="Price strikes instead, like 105.")] = None,
    volatility: Annotated[
        str | None,
        Option(help=f"Like 0.5 or 50%. {_EACH} Or a file of them, by expiry and strike."),
    ] = None,
    volatility_of: VolatilityOf = None,
    premium_bp: Annotated[
        str | None, Option(help=f"Premiums instead, to imply the volatility from. {_EACH}")
    ] = None,
    notional: Annotated[str, Option(help="Negative for options sold.")] = "1",
    as_json: Json = False,
) -> None:
    """Price options on a CDS index from its quote, or imply their volatilities."""
    from diffcdo.report import records

    one_of(spread_bp=spread_bp, price_pct=price_pct)
    one_of(strike_bp=strike_bp, strike_price=strike_price)
    one_of(volatility=volatility, premium_bp=premium_bp)
    today, series, order = discounting.today, discounting.series, discounting.date_order
    end = maturity_date(today, *in_series((to_maturity(maturity, "--maturity", order),), series))
    recovered = quoted_recovery(series)
    if recovery is not None:
        recovered = fraction("--recovery", recovery, plain_below=1, of="recovery")
    check_term(f"--coupon-bp is {coupon_bp:g}", "coupon", [coupon := coupon_bp / 1e4])
    if strike_price is None:
        flag, kind, text, scale = "--strike-bp", "strike_spread", str(strike_bp), 1e4
    else:
        flag, kind, text, scale = "--strike-price", "strike_price", strike_price, 100
    strikes = [option_term(flag, kind, number(flag, part) / scale) for part in text.split(",")]
    terms: Any = {kind: strikes, "side": side, "notional": number("--notional", notional)}
    dates = (to_maturity(expiry, "--expiry", order), end)
    options = dc.IndexOption(dc.Pool(["index"]), *dates, coupon=coupon, **terms)
    discount = discounting.discount()
    if volatility is not None:
        marks = given_volatility("--volatility", volatility, volatility_of, [options], discounting)
    discounting.check_all_used()
    with working("Pricing"):
        if spread_bp is None:
            upfront = 1 - option_term("--price-pct", "strike_price", (price_pct or 0) / 100)
            quote = {"coupon": coupon, "recovery": recovered, "date": today}
            spread = float(dc.upfront_to_spread(upfront, end, discount, **quote))  # type: ignore[arg-type]
        else:
            spread = option_term("--spread-bp", "spread", spread_bp / 1e4)
        quotes = dc.CdsQuotes(["index"], [end], spread, recovered, date=today)
        market, count = dc.bootstrap(quotes, discount), len(strikes)
        if volatility is None:
            given = one_or_each("--premium-bp", str(premium_bp), count, "strikes")
            premiums = np.broadcast_to(given, count) / 1e4
            of = volatility_of or options.struck_on
            marks = dc.Volatility(dc.implied_volatility(options, market, premiums, of=of), of)
        marked = options.at_volatility(marks).on_dates(market).marked_on(today)
        results = records.option_records(marked, market)
    hidden = ("maturity_date",)
    show({"results": results}, [table("To the holder", results, hidden)], as_json=as_json)
