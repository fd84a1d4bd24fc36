"""A row of trades on any structure of pools, from TOML. `docs/files.md` gives the format."""

import tomllib
from pathlib import Path

from diffcdo.checks import InputError, listing
from diffcdo.errors import require_at_most
from diffcdo.io.files import PathLike, blaming, read_text
from diffcdo.io.trade_keys import Fields, list_of, require_keys
from diffcdo.io.trade_pools import Pools
from diffcdo.io.trade_terms import pool_terms, pool_trade
from diffcdo.market.series import to_series
from diffcdo.products.basket import NthToDefault
from diffcdo.products.book import MOST_TRADES
from diffcdo.products.tranche import Tranche


def read_trade(path: PathLike, *, series: str | None = None) -> Tranche | NthToDefault:
    """A row of tranches, or of baskets, on one pool that may hold layers and triggers of others.

    Args:
        path: a TOML file.
        series: like "CDX.NA.IG.45", for the tenors of tranches for which the file gives none.

    Returns:
        A `Tranche` or an `NthToDefault`, with an axis of trades.

    Examples:
        >>> print(dc.read_trade("squared.toml").attach)
        [0.1]
    """
    text = read_text(path)
    with blaming(path):
        content = toml_content(text)
        require_keys(content, ("trades",), ("pools", "series"))
        pools = Pools(content.get("pools", {}), content.get("series", series), Path(path).parent)
        trades = _trades(list_of(content, "trades", dict, "[[trades]] tables"), pools)
        if unused := [name for name in pools.tables if name not in pools.built]:
            raise InputError(f"no trade refers to the pool {listing(unused)}")
        return trades


def toml_content(text: str) -> Fields:
    require_at_most(text.count("[[trades]]"), "trades", MOST_TRADES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}") from None


def _trades(rows: list[Fields], pools: Pools) -> Tranche | NthToDefault:
    terms = []
    for number, row in enumerate(rows, start=1):
        with blaming(f"trade {number}"):
            terms.append(pool_terms(row, pools, f"trade {number}"))
            for key in ("pool", "fixed_recovery", "reset"):
                if row.get(key) != rows[0].get(key):
                    raise InputError(f"its {key} must be that of the first trade")
            if ("n" in row) != ("n" in rows[0]):
                raise InputError("the trades must be all tranches or all baskets")
            if ("start" in row) != ("start" in rows[0]):
                raise InputError("the trades must all have a start, or none")
    pool = pools.named(rows[0]["pool"], ())
    for number, one in enumerate(terms, start=1):
        with blaming(f"trade {number}"):
            pool_trade(pool, one, rows[0])
    by_term = {key: [one[key] for one in terms] for key in terms[0]}
    amounts = [amount or 0 for amount in by_term["upfront_amount"]]
    newest = max(filter(None, by_term["series"]), key=lambda x: to_series(x).start, default=None)
    whole = {"series": newest, "upfront_amount": amounts if any(amounts) else None}
    return pool_trade(pool, by_term | whole, rows[0])
