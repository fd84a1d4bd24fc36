"""One trade from its keys. TOML files and tables share these rules."""

from collections.abc import Callable
from pathlib import Path

from diffcdo.checks import InputError, flag, require_type
from diffcdo.choices import Underlying
from diffcdo.io.files import from_percent
from diffcdo.io.headings import VOLATILITIES
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.plausibility import check_term, option_term
from diffcdo.io.trade_keys import STRIKES, Fields, number_of, require_keys, subordination
from diffcdo.io.trade_pools import Pools
from diffcdo.io.volatilities import volatilities_in
from diffcdo.market.dates import to_maturity
from diffcdo.market.pool import Pool
from diffcdo.market.series import in_series, to_series
from diffcdo.numerics.arrays import replace
from diffcdo.products.base import Product
from diffcdo.products.basket import NthToDefault
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.cds_option import CdsOption
from diffcdo.products.option import IndexOption
from diffcdo.products.tranche import Tranche
from diffcdo.products.tranche_option import TrancheOption
from diffcdo.products.volatility import Volatility

Where = tuple[tuple[str, str], ...]
Tables = Callable[[str, Where, Underlying], Volatility]  # reads each file of volatilities once
OPTION_STRIKES = ("strike_bp", "strike_price_pct")
_PAYMENTS = ("coupon_bp", "upfront_pct", "upfront_amount", "notional")
_ON_A_POOL = (*_PAYMENTS, "fixed_recovery", "series")
_VOLATILITY = ("volatility_pct", "volatility_file", "volatility_where")
_OF_AN_INDEX = ("volatility_of", "recovery", "earlier_defaults", "series")
# For each kind of trade, the keys that it needs, and those that it may have. The first key names
# what it is on.
KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "tranche": (("pool", "maturity", *STRIKES), (*_ON_A_POOL, "start", "reset")),
    "basket": (("pool", "maturity", "n"), _ON_A_POOL),
    "CDS": (("name", "maturity"), _PAYMENTS),
    "index": (("index", "maturity"), (*_PAYMENTS, "series")),
    "option": (
        ("index", "expiry", "maturity", "side", "coupon_bp"),
        (*_PAYMENTS[1:], *OPTION_STRIKES, *_VOLATILITY, *_OF_AN_INDEX),
    ),
    "CDS option": (
        ("name", "expiry", "maturity", "side", "strike_bp"),
        (*_PAYMENTS[1:], *_VOLATILITY),
    ),
    "tranche option": (
        ("pool", "expiry", "maturity", "side", "coupon_bp", *STRIKES),
        (*_ON_A_POOL[1:], "strike_upfront_pct"),
    ),
}


def kind_of(row: Fields) -> str:
    if "name" in row:
        return "CDS option" if {"expiry", *OPTION_STRIKES} & {*row} else "CDS"
    if "index" in row:
        return "option" if {"expiry", *OPTION_STRIKES} & {*row} else "index"
    if "pool" not in row:
        raise InputError("it needs a 'pool', or the 'name' of a CDS, or the pool of an 'index'")
    return "basket" if "n" in row else "tranche option" if "expiry" in row else "tranche"


def any_trade(row: Fields, pools: Pools, place: str, tables: Tables) -> Product:
    require_keys(row, *KEYS[kind := kind_of(row)])
    require_type("name", row.get("name", ""), str, "the name of one credit")
    require_type("side", row.get("side", ""), str, '"payer" or "receiver"')
    if kind == "CDS":
        return Cds(row["name"], **_payments(row, None, place))
    if kind in ("option", "CDS option"):
        return _option(row, pools, place, tables)
    if kind == "tranche option":
        return _tranche_option(row, pools, place)
    if kind == "index":
        terms = _payments(row, series := pools.series_of(row, "index"), place)
        return replace(CdsIndex(pools.named(row["index"], ()), **terms), series=series)
    terms = pool_terms(row, pools, place)
    return pool_trade(pools.named(row["pool"], ()), terms, row)


def pool_terms(row: Fields, pools: Pools, place: str) -> Fields:
    require_keys(row, *KEYS["basket" if "n" in row else "tranche"])
    series = row.get("series") if "n" in row else pools.series_of(row, "pool")
    fixed = number_of(row, "fixed_recovery", 0)
    check_term(f"{place}: fixed_recovery is {fixed:g}", "recovery", [fixed] * (fixed < 1))
    terms = subordination(row, place) | _payments(row, series, place)
    if "start" in row:
        start = to_maturity(row["start"], "start")
        terms["start"] = start if series is None else to_series(series).maturity(start)
    return terms | {"series": series}


def _payments(row: Fields, series: str | None, place: str) -> Fields:
    coupon, upfront = number_of(row, "coupon_bp", 0), number_of(row, "upfront_pct", 0)
    check_term(f"upfront_pct is {upfront:g}", "upfront", [upfront / 100])
    check_term(f"{place}: coupon_bp is {coupon:g}", "coupon", [coupon / 1e4] * (0 < coupon < 5e4))
    return {
        "maturity": in_series((to_maturity(row["maturity"], "maturity"),), series)[0],
        "coupon": coupon / 1e4,
        "upfront": from_percent(upfront),
        "upfront_amount": number_of(row, "upfront_amount", None),
        "notional": number_of(row, "notional", 1),
    }


def pool_trade(pool: Pool, terms: Fields, first: Fields) -> Tranche | NthToDefault:
    kind = NthToDefault if "n" in terms else Tranche
    dated = {key: x for key, x in terms.items() if key != "series"}
    dated |= {"reset": True} if flag("reset", first.get("reset", False)) else {}
    trade = kind(pool, **dated, fixed_recovery=number_of(first, "fixed_recovery", None))
    return replace(trade, series=terms["series"]) if terms["series"] else trade


def _tranche_option(row: Fields, pools: Pools, place: str) -> TrancheOption:
    """Its `upfront_pct` is the premium, as for any option."""
    own = ("expiry", "side", "strike_upfront_pct")
    terms = pool_terms({key: x for key, x in row.items() if key not in own}, pools, place)
    premium = {key: terms.pop(key) for key in ("upfront", "upfront_amount")}
    strike = number_of(row, "strike_upfront_pct", 0)
    check_term(f"strike_upfront_pct is {strike:g}", "upfront", [strike / 100])
    tranche = pool_trade(
        pools.named(row["pool"], ()), terms | {"upfront": from_percent(strike)}, row
    )
    return TrancheOption(tranche, to_maturity(row["expiry"], "expiry"), row["side"], **premium)  # type: ignore[arg-type]


def _option(row: Fields, pools: Pools, place: str, tables: Tables) -> IndexOption | CdsOption:
    if sum(key in row for key in OPTION_STRIKES) != 1:
        raise InputError("an option needs exactly one of 'strike_bp' and 'strike_price_pct'")
    terms = _payments(
        row, series := None if "name" in row else pools.series_of(row, "index"), place
    )
    for key, term, scale in (
        ("strike_bp", "strike_spread", 1e4),
        ("strike_price_pct", "strike_price", 100),
        ("volatility_pct", "volatility", 100),
    ):
        if key in row:
            terms[term] = option_term(f"{place}: {key}", term, number_of(row, key, None) / scale)
    terms |= {key: row[key] for key in ("side", "earlier_defaults", "volatility_of") if key in row}
    if "volatility_file" in row:
        if "volatility_pct" in row:
            raise InputError("give only one of 'volatility_pct' and 'volatility_file'")
        require_type("volatility_file", row["volatility_file"], str, "the name of a file")
        where = row.get("volatility_where", {})
        require_type("volatility_where", where, dict, 'a table, like {index = "CDX.NA.HY"}')
        rows = tuple((heading, str(value)) for heading, value in where.items())
        struck_on: Underlying = "spread" if "strike_bp" in row else "price"
        terms["volatility"] = tables(row["volatility_file"], rows, struck_on)
    elif "volatility_where" in row:
        raise InputError("'volatility_where' has a meaning only with 'volatility_file'")
    expiry = to_maturity(row["expiry"], "expiry")
    if "name" in row:
        return CdsOption(row["name"], expiry, **{k: x for k, x in terms.items() if k != "coupon"})
    terms |= {"recovery": number_of(row, "recovery", None), "series": series}
    return IndexOption(pools.named(row["index"], ()), expiry, **terms)


def volatilities_from(folder: Path, name: str, where: Where, struck_on: Underlying) -> Volatility:
    table = read_table(folder / name, VOLATILITIES, ReadOptions(where=dict(where)))
    for heading, _ in where:
        table.column(heading)  # which refuses one that the file lacks
    return volatilities_in(table, None, None, struck_on)
