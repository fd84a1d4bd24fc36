"""Trades on any structure of pools, from TOML. `docs/files.md` gives the format."""

import functools
import os
import re
import tomllib
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from diffcdo.checks import InputError, flag, listing, require_type
from diffcdo.choices import Underlying
from diffcdo.errors import require_at_most
from diffcdo.io.files import PathLike, blaming, from_percent, read_text
from diffcdo.io.headings import VOLATILITIES
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.plausibility import check_term, option_term
from diffcdo.io.volatilities import volatilities_in
from diffcdo.market.dates import to_maturity
from diffcdo.market.pool import MOST_DEPTH, Part, Pool
from diffcdo.market.series import in_series, to_series
from diffcdo.numerics.arrays import replace
from diffcdo.products.base import Product
from diffcdo.products.basket import NthToDefault
from diffcdo.products.book import MOST_TRADES, Book
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.forward import NO_RESET
from diffcdo.products.nested import Layer, Trigger
from diffcdo.products.option import IndexOption
from diffcdo.products.tranche import Tranche
from diffcdo.products.volatility import Volatility

Fields = dict[str, Any]
Where = tuple[tuple[str, str], ...]
Tables = Callable[[str, Where, Underlying], Volatility]  # reads each file of volatilities once
_STRIKES = ("attach_pct", "detach_pct")
_PERCENT = re.compile(r"(\d*\.?\d+) ?%", re.ASCII)
_PAYMENTS = ("coupon_bp", "upfront_pct", "notional")
_OPTION_STRIKES = ("strike_bp", "strike_price_pct")
_VOLATILITY = ("volatility_pct", "volatility_of", "volatility_file", "volatility_where")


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
        content = _content(text)
        _require_keys(content, ("trades", "pools"), ("series",))
        pools = _Pools(content["pools"], content.get("series", series))
        trades = _trades(_listed(content, "trades", dict, "[[trades]] tables"), pools)
        if unused := [name for name in content["pools"] if name not in pools.built]:
            raise InputError(f"no trade refers to the pool {listing(unused)}")
        return trades


def read_book(path: PathLike, *, series: str | None = None) -> Book:
    """Trades of any kinds, on any pools. One that cannot be read is among the book's `errors`.

    Args:
        path: a TOML file.
        series: as for `read_trade`, and for indices too. Any tenor that is left gets a warning.

    Returns:
        The book.

    Examples:
        >>> print(dc.read_book("book.toml").ids)
        ('mezzanine', 'hedge')
    """
    text = read_text(path)
    with blaming(path):
        content = _content(text)
        _require_keys(content, ("trades",), ("pools", "series"))
        pools = _Pools(content.get("pools", {}), content.get("series", series))
        rows = _listed(content, "trades", dict, "[[trades]] tables")
        ids = [_id(row, number) for number, row in enumerate(rows, start=1)]
    trades, errors, counts = {}, {}, Counter(ids)
    tables = functools.cache(functools.partial(_volatilities, Path(path).parent))
    for id_, row in zip(ids, rows, strict=True):
        try:
            if counts[id_] > 1:
                raise InputError(f"{counts[id_]} trades have this id")
            terms = {k: x for k, x in row.items() if k != "id"}
            trades[id_] = _any_trade(terms, pools, f"{os.fspath(path)}: {id_}", tables)
        except InputError as error:
            errors[id_] = f"{os.fspath(path)}: {error}"
    for term in ("maturity", "start", "expiry"):
        dates = {id_: getattr(trade, term, None) or [None] for id_, trade in trades.items()}
        if moving := [id_ for id_, (date,) in dates.items() if isinstance(date, str)]:
            problem = f"the {term} of {listing(moving, 4)} is a tenor, which moves at each roll"
            other = "" if term == "expiry" else ", or its index's series"
            advice = f"For a trade that exists, give its date{other}"
            warnings.warn(f"{os.fspath(path)}: {problem}. {advice}", stacklevel=2)
    return Book(trades, errors=errors)


def _content(text: str) -> Fields:
    require_at_most(text.count("[[trades]]"), "trades", MOST_TRADES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}") from None


def _id(row: Fields, number: int) -> str:
    id_ = row.get("id", f"trade {number}")
    if type(id_) not in (str, int) or not str(id_).strip():
        raise InputError(f"trade {number}: id is {id_!r}, but must be text or a whole number")
    return str(id_)


def _any_trade(row: Fields, pools: "_Pools", place: str, tables: Tables) -> Product:
    if "name" in row:
        _require_keys(row, ("name", "maturity"), _PAYMENTS)
        require_type("name", row["name"], str, "the name of one credit")
        return Cds(row["name"], **_payments(row, None, place))
    if "index" in row and {"expiry", *_OPTION_STRIKES} & {*row}:
        return _option(row, pools, place, tables)
    if "index" in row:
        _require_keys(row, ("index", "maturity"), (*_PAYMENTS, "series"))
        terms = _payments(row, series := pools.series_of(row, "index"), place)
        return replace(CdsIndex(pools.named(row["index"], ()), **terms), series=series)
    if "pool" not in row:
        raise InputError("it needs a 'pool', or the 'name' of a CDS, or the pool of an 'index'")
    terms = _terms(row, pools, place)
    return _trade(pools.named(row["pool"], ()), terms, row)


def _option(row: Fields, pools: "_Pools", place: str, tables: Tables) -> IndexOption:
    own = (*_OPTION_STRIKES, *_VOLATILITY, "recovery", "earlier_defaults", "series")
    _require_keys(row, ("index", "expiry", "maturity", "side", "coupon_bp"), (*_PAYMENTS[1:], *own))
    if sum(key in row for key in _OPTION_STRIKES) != 1:
        raise InputError("an option needs exactly one of 'strike_bp' and 'strike_price_pct'")
    terms = _payments(row, series := pools.series_of(row, "index"), place)
    for key, term, scale in (
        ("strike_bp", "strike_spread", 1e4),
        ("strike_price_pct", "strike_price", 100),
        ("volatility_pct", "volatility", 100),
    ):
        if key in row:
            terms[term] = option_term(f"{place}: {key}", term, _number(row, key, None) / scale)
    terms |= {key: row[key] for key in ("side", "earlier_defaults", "volatility_of") if key in row}
    terms |= {"recovery": _number(row, "recovery", None), "series": series}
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
    require_type("side", row["side"], str, '"payer" or "receiver"')
    return IndexOption(pools.named(row["index"], ()), expiry, **terms)


def _volatilities(folder: Path, name: str, where: Where, struck_on: Underlying) -> Volatility:
    table = read_table(folder / name, VOLATILITIES, ReadOptions(where=dict(where)))
    for heading, _ in where:
        table.column(heading)  # which refuses one that the file lacks
    return volatilities_in(table, None, None, struck_on)


def _trades(rows: list[Fields], pools: "_Pools") -> Tranche | NthToDefault:
    terms = []
    for number, row in enumerate(rows, start=1):
        with blaming(f"trade {number}"):
            terms.append(_terms(row, pools, f"trade {number}"))
            for key in ("pool", "fixed_recovery"):
                if row.get(key) != rows[0].get(key):
                    raise InputError(f"its {key} must be that of the first trade")
            if ("n" in row) != ("n" in rows[0]):
                raise InputError("the trades must be all tranches or all baskets")
            if ("start" in row) != ("start" in rows[0]):
                raise InputError("the trades must all have a start, or none")
    pool = pools.named(rows[0]["pool"], ())
    for number, one in enumerate(terms, start=1):
        with blaming(f"trade {number}"):
            _trade(pool, one, rows[0])
    by_term = {key: [one[key] for one in terms] for key in terms[0]}
    newest = max(filter(None, by_term["series"]), key=lambda x: to_series(x).start, default=None)
    return _trade(pool, by_term | {"series": newest}, rows[0])


def _terms(row: Fields, pools: "_Pools", place: str) -> Fields:
    optional = (*_PAYMENTS, "fixed_recovery", "series", *(() if "n" in row else ("start", "reset")))
    _require_keys(row, ("pool", "maturity", *_position(row)), optional)
    series = row.get("series") if "n" in row else pools.series_of(row, "pool")
    fixed = _number(row, "fixed_recovery", 0)
    check_term(f"{place}: fixed_recovery is {fixed:g}", "recovery", [fixed] * (fixed < 1))
    if flag("reset", row.get("reset", False)):
        raise InputError(NO_RESET)
    terms = _place(row, place) | _payments(row, series, place)
    if "start" in row:
        start = to_maturity(row["start"], "start")
        terms["start"] = start if series is None else to_series(series).maturity(start)
    return terms | {"series": series}


def _payments(row: Fields, series: str | None, place: str) -> Fields:
    coupon, upfront = _number(row, "coupon_bp", 0), _number(row, "upfront_pct", 0)
    check_term(f"upfront_pct is {upfront:g}", "upfront", [upfront / 100])
    check_term(f"{place}: coupon_bp is {coupon:g}", "coupon", [coupon / 1e4] * (0 < coupon < 5e4))
    return {
        "maturity": in_series((to_maturity(row["maturity"], "maturity"),), series)[0],
        "coupon": coupon / 1e4,
        "upfront": from_percent(upfront),
        "notional": _number(row, "notional", 1),
    }


def _trade(pool: Pool, terms: Fields, first: Fields) -> Tranche | NthToDefault:
    kind = NthToDefault if "n" in terms else Tranche
    dated = {key: x for key, x in terms.items() if key != "series"}
    trade = kind(pool, **dated, fixed_recovery=_number(first, "fixed_recovery", None))
    return replace(trade, series=terms["series"])


class _Pools:
    def __init__(self, tables: Any, series: str | None) -> None:
        if not isinstance(tables, dict):
            raise InputError("pools must be tables, like [pools.A]")
        if series is not None:
            to_series(series)
        self.tables, self.series, self.built = tables, series, dict[str, Pool]()

    def series_of(self, trade: Fields, key: str) -> Any:
        """The trade's own, or else that of the pool under this key, or else the file's."""
        table = self.tables.get(trade[key]) if isinstance(trade[key], str) else None
        usual = table.get("series", self.series) if isinstance(table, dict) else None
        return trade.get("series", usual)

    def named(self, name: Any, above: tuple[str, ...]) -> Pool:
        if not isinstance(name, str) or name not in self.tables:
            raise InputError(f"there is no pool {name!r}, only {listing(list(self.tables))}")
        if name in above:
            raise InputError(f"the pool {name!r} holds itself")
        if len(above) >= MOST_DEPTH:
            raise InputError(f"pools may be nested {MOST_DEPTH} deep, but {name!r} lies deeper")
        if name not in self.built:
            with blaming(f"pool {name!r}"):
                self.built[name] = self._pool(self.tables[name], (*above, name))
        return self.built[name]

    def _pool(self, table: Any, above: tuple[str, ...]) -> Pool:
        _require_keys(table, ("members",), ("notionals", "series"))
        members = []
        for number, member in enumerate(_listed(table, "members", str | dict, "names or parts"), 1):
            with blaming(f"member {number}"):
                members.append(member if isinstance(member, str) else self._part(member, above))
        if "notionals" not in table:
            return Pool(members)
        return Pool(members, _listed(table, "notionals", int | float, "numbers"))

    def _part(self, fields: Fields, above: tuple[str, ...]) -> Part:
        _require_keys(fields, ("pool", *_position(fields)), ["fixed_recovery"] * ("n" in fields))
        pool = self.named(fields["pool"], above)
        place = _place(fields, f"pool {above[-1]!r}")
        if "n" not in fields:
            return Layer(pool, **place)
        return Trigger(pool, **place, fixed_recovery=_number(fields, "fixed_recovery", None))


def _position(fields: Fields) -> tuple[str, ...]:
    return ("n",) if "n" in fields else _STRIKES


def _place(fields: Fields, place: str) -> Fields:
    if "n" in fields:
        return {"n": _number(fields, "n", None)}
    marked = {k: _PERCENT.fullmatch(str(fields[k])) for k in _STRIKES}
    attach, detach = (float(m[1]) if m else _number(fields, k, None) for k, m in marked.items())
    if not 0 <= attach < detach <= 100:
        rule = "must rise, from 0 to 100"
        raise InputError(f"attach_pct and detach_pct are {attach:g} and {detach:g}, but {rule}")
    if detach < 1 and not marked["detach_pct"]:
        advice = f'write 3 for 0.03, or "{detach:g}%" if that is meant'
        raise InputError(f"strikes are in percent: {advice}")
    if not marked["detach_pct"]:
        check_term(f"{place}: detach_pct is {detach:g}", "strike", [detach / 100])
    return {"attach": from_percent(attach), "detach": from_percent(detach)}


def _number(fields: Fields, key: str, usual: float | None) -> Any:
    value = fields.get(key, usual)
    if key in fields and not (type(value) in (int, float) and abs(value) < 1e300):  # type: ignore[arg-type]
        raise InputError(f"{key} is {value!r}, but must be a finite number, with no quotes or unit")
    return value


def _listed(fields: Fields, key: str, kind: Any, what: str) -> list[Any]:
    items = fields[key] if isinstance(fields[key], list) else []
    if not items or any(type(x) is bool or not isinstance(x, kind) for x in items):
        raise InputError(f"{key} must be a list of one or more {what}")
    return items


def _require_keys(fields: Any, required: Collection[str], optional: Collection[str] = ()) -> None:
    known = [*required, *optional]
    if not isinstance(fields, dict):
        raise InputError(f"must be a table, with {listing(list(required))}")
    if unknown := [key for key in fields if key not in known]:
        raise InputError(f"unknown key {listing(unknown)}: the keys here are {listing(known)}")
    if missing := [key for key in required if key not in fields]:
        raise InputError(f"{listing(missing)} is missing")
