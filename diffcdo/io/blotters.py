"""A blotter, which is a table with a row for each trade: its trades, their kinds and their tags."""

import re
from difflib import get_close_matches

from diffcdo.checks import InputError, listing
from diffcdo.errors import require_at_most
from diffcdo.io.blotter_cells import FIELD_OF_KEY, direction_in, terms_in, words_of
from diffcdo.io.cells import is_missing, money
from diffcdo.io.headings import BOOK, Heading
from diffcdo.io.layout import find_table, with_rows_checked
from diffcdo.io.options import ReadOptions
from diffcdo.io.pool_names import STATISTIC
from diffcdo.io.sources import Row, Source
from diffcdo.io.table import Table
from diffcdo.io.trade_keys import STRIKES, Entry, Fields
from diffcdo.io.trade_terms import KEYS, kind_of
from diffcdo.products.book import MOST_TRADES
from diffcdo.wording import read_option

_KINDS = {
    "tranche": "tranche, index tranche, bespoke, bespoke tranche, cdo, forward tranche",
    "basket": "basket, nth to default, ntd, first to default, ftd",
    "CDS": "cds, single name, single name cds",
    "index": "index, cds index, index cds",
    "option": "option, index option, swaption",
    "CDS option": "cds option, single name option, cds swaption",
    "tranche option": "tranche option, option on a tranche",
}
_KIND_OF_WORDS = {words: kind for kind, all_ in _KINDS.items() for words in all_.split(", ")}
_TOTAL = re.compile(rf"(.*\W)?({STATISTIC}|net)(\W.*)?", re.IGNORECASE)
_LABELS = ("id", "kind", "pool", "index", "name", "direction", "side")
# Words that suggest a term, in the heading of a column of numbers.
_HINTS = {
    "coupon": "coupon cpn spread rate running premium",
    "upfront": "upfront price premium fee points",
    "attach": "attach attachment subordination",
    "detach": "detach detachment",
    "fixed_recovery": "recovery",
    "volatility": "volatility vol",
}
_ALIKE = 0.8  # difflib's ratio, for two letters swapped in a word of five


def blotter(source: Source, options: ReadOptions) -> Table:
    """With the rows that are trades. A fault in one of them is kept, and not raised."""
    table = find_table(source, BOOK, options)
    table.faults = {}
    upfront = table.fields.get("upfront")
    if upfront is not None and money(table.headings[upfront].text):
        table.fields.setdefault("upfront_amount", table.fields.pop("upfront"))
    left_out = set(table.chosen_by)
    table.keep_where(strictly=True)
    table.chosen_by = left_out  # a column that chooses rows is still a tag
    _refuse_terms_among_tags(table)
    table.require("maturity", "notional")
    table.keep([not _is_total(table, row) for row in table.rows], "are not totals")
    if not table.rows:
        raise table.error("has totals, but no trades")
    require_at_most(len(table.rows), "trades", MOST_TRADES)
    return with_rows_checked(table)


def entries_in(table: Table) -> list[Entry]:
    tags, entries = _tag_columns(table), []
    for number, (row, terms) in enumerate(zip(table.rows, terms_in(table), strict=True), start=1):
        with table.confined_to(row):
            terms = _of_its_kind(table, row, terms)
        id_ = "" if is_missing(table.cell(row, "id")) else table.text(row, "id")
        own = {tag: str(row.at(k)) for tag, k in tags.items() if row.at(k) != ""}
        fault = (table.faults or {}).get(row.line)
        entries.append(Entry(id_ or f"trade {number}", table.place(row), terms, own, fault))
    return entries


def _is_total(table: Table, row: Row) -> bool:
    """It has a total's label, and nothing that a trade has but numbers."""
    if not is_missing(table.cell(row, "maturity")) and not _is_label(table.text(row, "maturity")):
        return False
    others = (table.text(row, field) for field in _LABELS)
    labelled = any(_is_label(str(cell)) for cell in row.cells)
    return labelled and all(is_missing(text) or _is_label(text) for text in others)


def _is_label(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text[:200]))


def _tag_columns(table: Table) -> dict[str, int]:
    tags: dict[str, int] = {}
    for k, heading in table.unused().items():
        tag = "model" if heading.key == "model" else heading.text
        if tags.setdefault(tag, k) != k:
            raise table.error(f"has two columns headed {heading.text!r}: rename one")
        if heading.key in ("currency", "ccy"):
            codes = sorted({str(row.at(k)).upper() for row in table.rows} - {""})
            if len(codes) > 1:
                table.warn(f"has trades in {listing(codes)}, whose amounts are not converted")
    return tags


def _refuse_terms_among_tags(table: Table) -> None:
    """A term that became a tag would leave its trades mispriced in silence."""
    settled = {*table.fields, *table.options.columns}
    lacking = {x: field for field in BOOK if field not in settled for x in BOOK[field].split()}
    settled |= {"upfront"} if "upfront_amount" in settled else set()
    for k, heading in table.unused().items():
        if heading.field(BOOK):  # an option has said that it is not that term
            continue
        suspects = [lacking[x] for x in get_close_matches(heading.key, lacking, 1, _ALIKE)]
        if table.holds_numbers(k):
            hinted = (
                field for field, words in _HINTS.items() if {*words.split()} & {*heading.words}
            )
            suspects += [field for field in hinted if field not in settled]
        texts = [str(row.at(k)) for row in table.rows if not is_missing(row.at(k))]
        signs = [direction_in(x) or words_of(x) in ("long", "short") for x in texts]
        if "direction" not in settled and 2 * sum(map(bool, signs)) > len(signs):
            suspects += ["direction"] * (not any(map(direction_in, table.texts("side"))))
        for field in suspects:
            raise table.error(
                f"column {heading.text!r} may hold the {field}. {_ways(heading, field)}"
            )


def _ways(heading: Heading, field: str) -> str:
    named = read_option("columns", {field: heading.text}, f'"{field}={heading.text}"')
    return f"If so, head it {field!r}, or give {named}. {_if_a_tag(field)}"


def _if_a_tag(field: str) -> str:
    return f"If the column is a tag, rename it, or give {read_option('columns', {field: ''})}"


def _of_its_kind(table: Table, row: Row, terms: Fields) -> Fields:
    """With what the trade is on under the key that its kind has, and no term of another kind."""
    kind = _kind(table, row, terms)
    required, optional = KEYS[kind]
    trade = f"{'an' if kind in ('index', 'option') else 'a'} {kind}"
    stand_ins = ("pool",) if kind.startswith("CDS") else ("pool", "index")
    if required[0] not in terms and (key := next((x for x in stand_ins if x in terms), None)):
        terms = {required[0] if k == key else k: x for k, x in terms.items()}
    for key in (key for key in terms if key not in (*required, *optional)):
        field = _field(table, row, key)
        raise table.cell_error(row, field, f"but {trade} has no such term. {_if_a_tag(field)}")
    forward = ("start",) * ("forward" in words_of(table.text(row, "kind")))
    if missing := [FIELD_OF_KEY.get(x, x) for x in (*required, *forward) if x not in terms]:
        unsaid = "kind" not in table.fields and "attach" in missing
        advice = ". If it is an index, say so in a column 'kind'" * unsaid
        raise table.row_error(row, f"{trade} needs its {listing(missing)}{advice}")
    return terms


def _field(table: Table, row: Row, key: str) -> str:
    """That from which a term was read."""
    fields = (FIELD_OF_KEY.get(key, key), "tranche" if key in STRIKES else "direction")
    return next((x for x in fields if not is_missing(table.cell(row, x))), fields[0])


def _kind(table: Table, row: Row, terms: Fields) -> str:
    """As the row states it, or else as its terms show."""
    if not is_missing(table.cell(row, "kind")):
        if kind := _KIND_OF_WORDS.get(words_of(table.text(row, "kind"))):
            on = "CDS " if "name" in terms else "tranche " if {*STRIKES} & {*terms} else ""
            return on + kind if kind == "option" else kind
        rule = f"but must be one of {listing([*_KINDS])}. {_if_a_tag('kind')}"
        raise table.cell_error(row, "kind", rule)
    if {"pool", "index"} & {*terms}:
        for kind, signs in (("tranche", STRIKES), ("basket", ("n",)), ("option", ("expiry",))):
            if {*signs} & {*terms}:
                return "tranche option" if kind == "tranche" and "expiry" in terms else kind
    try:
        return kind_of(terms)
    except InputError as error:
        raise table.row_error(row, str(error)) from None
