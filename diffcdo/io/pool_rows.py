"""A pool's table, which has a row for each name or for each quote, and its columns by name."""

import dataclasses
import datetime as dt
from typing import NamedTuple

import numpy as np

from diffcdo.checks import listing
from diffcdo.choices import Cells
from diffcdo.io import quantities
from diffcdo.io.cells import is_missing
from diffcdo.io.files import blaming
from diffcdo.io.headings import POOL, Heading
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions
from diffcdo.io.plausibility import doubts
from diffcdo.io.pool_names import check_names
from diffcdo.io.quantities import Quantity
from diffcdo.io.sources import Source
from diffcdo.io.table import Table
from diffcdo.market.dates import Maturity, is_tenor, length_of, tenor_months, to_maturity, to_tenors
from diffcdo.market.series import to_series
from diffcdo.wording import read_option, worded

MOST_NAMES = 100_000
_USUAL_TAGS = {"sector", "industry", "rating", "country", "region"}


class PoolRows(NamedTuple):
    table: Table
    names: list[str]
    owners: np.ndarray  # each row's name

    @classmethod
    def of(cls, table: Table) -> "PoolRows":
        places: dict[str, int] = {}
        owners = [places.setdefault(name, len(places)) for name in table.texts("name")]
        return cls(table, list(places), np.array(owners, int))

    def by_name(
        self, field: str, quantity: Quantity, usual: float | None = None, advice: str = ""
    ) -> np.ndarray:
        """A name that has several rows needs a value in one, and no other value in the rest."""
        table, owners = self.table, self.owners
        values = quantities.column(table, field, quantity)
        given, result = ~np.isnan(values), np.full(len(self.names), np.nan)
        result[owners[given]] = values[given]
        for k in np.flatnonzero(given & (values != result[owners]))[:1]:
            raise table.cell_error(table.rows[k], field, "but differs in a later row of that name")
        result[owners] = quantities.filled(table, field, result[owners], usual, advice)
        return result

    def recoveries(self) -> np.ndarray:
        usual = self.table.options.recovery
        if "lgd" in self.table.fields:
            unless = f", unless {read_option('recovery')} is given"
            lost = self.by_name("lgd", quantities.LGD, None if usual is None else 1 - usual, unless)
            return np.round(1 - lost, 14)
        if usual is None and "recovery" not in self.table.fields:
            if (series := self.table.options.series) is not None:
                return np.full(len(self.names), to_series(series).recovery)
            raise self.table.error(
                "has no column of recovery: give one for all, like "
                f"{read_option('recovery', 0.4, '40%')}, or name it with "
                f"{read_option('columns', {'recovery': 'HEADING'})}"
            )
        cells = (self.table.cell(row, "recovery") for row in self.table.rows)
        if usual is not None and not any(map(is_missing, cells)):
            self.table.warn(f"has every name's recovery, so {read_option('recovery')} is not used")
        unless = f", unless {read_option('recovery')} is given"
        return self.by_name("recovery", quantities.RECOVERY, usual, unless)

    @property
    def is_flat(self) -> bool:
        """Whether it has hazards or PDs, in place of quotes."""
        return "hazard" in self.table.fields or "pd" in self.table.fields

    def hazards(self) -> np.ndarray:
        """A PD is the chance of default by its horizon T, so the hazard is -log(1 - PD) / T."""
        table, given = self.table, self.table.options.tenor
        if "hazard" in table.fields:
            return self.by_name("hazard", quantities.HAZARD)
        own = table.headings[table.fields["pd"]].horizon
        stated = [to_maturity(x) for x in (own, given) if x is not None]
        ends = [stated[0] if stated else "1Y"] * len(table.rows)
        if "horizon" in table.fields:
            ends = table.parsed("horizon", to_maturity)
        months = np.array([tenor_months(str(end)) or 0 for end in ends])
        if not months.all() or any({*ends} != {x} for x in stated):
            found = listing([*map(str, dict.fromkeys([*ends, *stated]))], 4)
            raise table.column_error("pd", f"needs one horizon, a tenor like 1Y, but has {found}")
        table.notes.append(f"The PDs are to {', '.join(map(str, dict.fromkeys(ends)))}.")
        return -np.log1p(-self.by_name("pd", quantities.PD)) / (months / 12)

    def defaults(self) -> dict[str, float]:
        found = self.by_name("realised_recovery", quantities.RECOVERED, -1)
        return {name: x for name, x in zip(self.names, found.tolist(), strict=True) if x >= 0}

    def alive(self) -> "PoolRows":
        table, dead = self.table, self.defaults()
        rows = [row for row in table.rows if table.text(row, "name") not in dead]
        if not rows:
            raise table.error("every name has a realised_recovery, so has defaulted")
        return PoolRows.of(dataclasses.replace(table, rows=rows))

    def factors(self) -> dict[str, str]:
        """The index that the `factor` column gives each name, where it gives one."""
        pairs = zip(self.table.texts("name"), self.table.texts("factor"), strict=True)
        return {name: factor for name, factor in pairs if factor}

    def tags(self) -> dict[str, dict[str, str]]:
        """The columns of text that hold no field, if each name has one value in them."""
        table, found = self.table, {}
        names = table.texts("name")
        for k, heading in table.unused().items():
            cells = zip(names, (row.at(k) for row in table.rows), strict=True)
            pairs = dict.fromkeys((name, str(x)) for name, x in cells if not is_missing(x))
            text = _is_a_tag(heading) or not table.holds_numbers(k)
            if text and 0 < len(pairs) == len(values := dict([*pairs])):
                found[heading.text] = values
        return found

    def quote_fields(self) -> list[str]:
        return [field for field in self.table.fields if field == "spread" or is_tenor(field)]

    def levels(self, quantity: Quantity) -> tuple[list[Maturity], np.ndarray]:
        """The tenors, shortest first, and the quotes by name and tenor."""
        table, fields = self.table, sorted(self.quote_fields(), key=lambda f: tenor_months(f) or 0)
        if not fields:
            raise table.error(_no_quotes(table))
        by_row = fields == ["spread"] and "tenor" in table.fields  # which are judged by name, below
        values = quantities.fractions(table, fields, quantity._replace(judged=not by_row))
        if table.options.tenor is not None and (fields != ["spread"] or "tenor" in table.fields):
            table.warn(f"has its own tenors, so {read_option('tenor')} is not used")
        if fields != ["spread"]:
            return list(fields), values
        if "tenor" not in table.fields:
            if table.options.tenor is None:
                advice = f"give one, like {read_option('tenor', '5Y')}"
                if any(heading.field(POOL) == "pd" for heading in table.unused().values()):
                    named = read_option("columns", {"pd": "HEADING"})
                    advice += f". To use the PDs instead, give {named}"
                raise table.column_error("spread", f"has no tenor: {advice}")
            return [to_maturity(table.options.tenor, "tenor", table.options.date_order)], values
        ends = table.parsed("tenor", to_maturity)
        if len(set(map(type, ends))) > 1:
            raise table.column_error("tenor", "has both tenors and dates: keep to one kind")
        tenors = sorted(set(ends), key=length_of)
        with blaming(table.grid.label):
            to_tenors(tenors, "tenor")
        levels = np.full((len(self.names), len(tenors)), np.nan)
        places = list(map(tenors.index, ends))
        levels[self.owners, places] = values[:, 0]
        if quantity is quantities.SPREAD:
            keys = zip(self.owners.tolist(), places, strict=True)
            rows = {key: row for row, key in enumerate(keys)}
            found = ((rows[name, k], 0, why) for name, k, why in doubts("spread", levels))
            quantities.warn_of(table, fields, found)
        return tenors, levels


def _is_a_tag(heading: Heading) -> bool:
    return bool(_USUAL_TAGS & {*heading.words})


def points_in(heading: Heading) -> Cells | None:
    """Whether it speaks of prices or of upfronts."""
    if {"price", "prices", "px"} & {*heading.words} and heading.key != "pxlast":  # may be a spread
        return "price"
    return "upfront" if {"upfront", "puf", "uf", "points", "pts"} & {*heading.words} else None


def _no_quotes(table: Table) -> str:
    for heading in table.unused().values():
        if kind := points_in(heading):
            named = read_option("columns", {"5Y": heading.text}, f'"5Y={heading.text}"')
            how = worded(f"quoted_as={kind!r}", f"--quoted-as {kind}")
            return (
                f"has no spreads, and column {heading.text!r} holds {kind}s. Those need a column "
                f"of coupons, {how}, and their tenor, as in {named}"
            )
    spreads, pds = (read_option("columns", {field: "HEADING"}) for field in ("5Y", "pd"))
    return (
        f"has no column of spreads, hazards or PDs among {table.all_headings()}: name one of "
        f"spreads with its tenor, as in {spreads}, or one of PDs with {pds}"
    )


def pool_rows(source: Source, options: ReadOptions | None, today: dt.date | None) -> PoolRows:
    return rows_in(read_table(source, POOL, options), today)


def rows_in(table: Table, today: dt.date | None) -> PoolRows:
    """Those that the options keep."""
    table.require("name")
    if "ead" in table.fields:
        table.fields["notional"] = table.fields.pop("ead")
    for field, needs in (("tenor", "spread"), ("horizon", "pd")):
        if needs not in table.fields:
            table.fields.pop(field, None)
    _keep_date(table, today)
    if (tier := table.options.tier) is not None:
        table.require("tier")
        table.keep_equal(table.fields["tier"], tier)
    table.keep_where(strictly=True)
    if (count := len(set(table.texts("name")))) > MOST_NAMES:
        raise table.error(f"has {count:,} names, and the limit is {MOST_NAMES:,}")
    check_names(table)
    rows = PoolRows.of(table)
    if rows.quote_fields() and "hazard" in table.fields:
        advice = f"pass over one, as with {read_option('columns', {'hazard': ''})}"
        raise table.error(f"has both spreads and a hazard column: {advice}")
    tags = rows.tags()
    usual = [k for k, x in table.unused().items() if _is_a_tag(x) and x.text in tags]
    table.pass_over_the_rest(could_be="notional", but=usual)
    return _quoted(rows) if table.options.skip_unquoted else rows


def _keep_date(table: Table, today: dt.date | None) -> None:
    """Dates choose between a name's rows, but must not drop a name in silence."""
    quotes = set(zip(table.texts("name"), table.texts("tenor"), strict=True))
    dates = set(table.texts("date"))
    if table.options.as_of is None and len(dates) > 1 and len(quotes) == len(table.rows):
        table.warn(f"its quotes are of {len(dates)} different dates, and all are used")
        return
    names = PoolRows.of(table).names
    table.keep_date(today)
    kept = set(PoolRows.of(table).names)
    if absent := [name for name in names if name not in kept]:
        table.warn(f"left out {len(absent)} names that have only other dates: {listing(absent, 4)}")


def _quoted(rows: PoolRows) -> PoolRows:
    table, fields = rows.table, [*rows.quote_fields(), "hazard", "pd", "realised_recovery"]
    filled = (row for row in table.rows if not all(is_missing(table.cell(row, f)) for f in fields))
    quoted = {table.text(row, "name") for row in filled}
    if not quoted:
        raise table.error("no name has a quote")
    if skipped := [name for name in rows.names if name not in quoted]:
        table.warn(f"left out {len(skipped)} names that have no quote: {listing(skipped, 4)}")
    table.keep([name in quoted for name in table.texts("name")], "are of quoted names")
    return PoolRows.of(table)
