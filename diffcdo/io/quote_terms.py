"""Each quote's running spread, upfront and width, in whichever form a table publishes them."""

import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from diffcdo.io import quantities
from diffcdo.io.options import mark_used
from diffcdo.io.plausibility import impossible_upfront, unusual
from diffcdo.io.quote_cells import NO_QUOTES, SPREADS, UPFRONTS, Levels, Place, QuoteCells, places
from diffcdo.market.dates import Maturity
from diffcdo.wording import read_option

_STANDARD_COUPONS = (0.0025, 0.01, 0.03, 0.05)
_MOST_POINTS = 200  # of a price, in percent
_RUNNING = ("quote_coupon", *SPREADS)
QUOTED = (*UPFRONTS, *SPREADS)


class Quote(NamedTuple):
    place: Place
    maturity: Maturity
    attach: float
    detach: float
    running: float
    upfront: float
    width: float  # or NaN
    coupon: float  # of an index whose `running` is a quoted spread, and otherwise NaN


def quotes_in(cells: QuoteCells) -> list[Quote]:
    coupons, option = _coupons(cells), cells.table.options.quote_coupon
    known = ~np.isnan(coupons) | (option is not None)
    lacking = cells.filled(UPFRONTS) & ~known & ~cells.filled(("running",))
    for at in places(lacking & cells.by_column):
        raise cells.error(at, UPFRONTS, f"which is an upfront: {give_coupon()}")
    upfront, spread = upfronts_and_spreads(cells, known)
    # In a row of its own, a spread beside an upfront of 0 is a quote in running spread alone.
    unpaid = (upfront.mid == 0) & ~np.isnan(spread.mid) & ~cells.filled(("price",))
    paid = ~np.isnan(upfront.mid) & ~(unpaid & (not cells.by_column))
    alone = spread.mid if cells.by_column else np.where(np.isnan(spread.mid), coupons, spread.mid)
    with_upfronts = _upfronts_coupons(cells, paid, upfront.mid, spread.mid, coupons)
    running = np.where(paid, with_upfronts, alone)
    _require_all(cells, paid, running)
    for at in places(~paid & (running == 0))[:1]:
        cells.warn(at, _RUNNING[::-1], "with no upfront, so the protection is free: is it a gap?")
    width = cells.numbers("bid_ask", quantities.BID_ASK)
    width = np.where(np.isnan(width), np.where(paid, upfront.width, spread.width), width)
    quoted = _index_coupons(cells, ~paid & ~np.isnan(spread.mid), coupons)
    terms = np.stack(
        [cells.attach, cells.detach, running, np.where(paid, upfront.mid, 0), width, quoted], -1
    )
    found = places(running >= 0)
    quotes = [Quote(at, cells.maturities[at[0]], *terms[at].tolist()) for at in found]
    if not quotes:
        raise cells.table.error(NO_QUOTES)
    _check_seniority(cells, quotes)
    return _with_widths(cells, quotes)


def _coupons(cells: QuoteCells) -> np.ndarray:
    """The table's own, or NaN. With no column of spreads, one of coupons may hold those too."""
    quantity = quantities.COUPON if cells.filled(SPREADS).any() else quantities.RUNNING
    own = cells.numbers("quote_coupon", quantity._replace(judged=False))
    if not cells.by_column:
        return own
    shared = quantities.column(cells.table, "quote_coupon", quantities.COUPON)
    return np.where(np.isnan(own), shared[:, None], own)


def _upfronts_coupons(
    cells: QuoteCells, paid: np.ndarray, upfront: np.ndarray, spread: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """The coupon that goes with each upfront. Beside one, a column that is called only a spread
    could hold the coupon, or the par spread that the two come to."""
    table, option, found = cells.table, cells.table.options.quote_coupon, own.copy()
    for at in places(paid & np.isnan(own) & ~np.isnan(spread)):
        words = table.headings[table.fields[cells.field(at, SPREADS)]].words
        if cells.by_column and (option is not None or "running" not in words):
            table.notes.append("Where a tranche has both, its upfront is used, and not its spread.")
        elif (
            "running" in words
            or not {"spread", "quote", "mid", "bid", "sprd", "level"} & {*words}
            or (option is None and spread[at] in (0, *_STANDARD_COUPONS))
        ):
            found[at] = spread[at]
        elif option is None:
            advice = f"Call the column 'running', or for upfronts {give_coupon()}"
            raise cells.error(at, SPREADS, f"which may be no coupon but a par spread. {advice}")
    for at in places(paid & (upfront != 0) & (found > 0)):
        if doubt := unusual("coupon", found[at]):
            cells.warn(at, _RUNNING, doubt)
    if option is None:
        return found
    mark_used("quote_coupon")
    if not (np.isnan(found) | np.isclose(found, option))[paid].any():
        why = "has other coupons of its own" if paid.any() else "has no upfront"
        raise table.error(f"{why}, so {read_option('quote_coupon')} would not be used")
    return np.where(np.isnan(found), option, found)


def _require_all(cells: QuoteCells, paid: np.ndarray, running: np.ndarray) -> None:
    for at in places(~paid & ~cells.filled(UPFRONTS)):
        # A dash is an accountant's 0, and a tranche's own columns may hold its par spread.
        text = cells.text(at, UPFRONTS)
        if text and (running[at] in _STANDARD_COUPONS or not (cells.by_column or _is_dash(text))):
            advice = "for a quote in running spread alone, write 0 or leave it blank"
            raise cells.error(at, UPFRONTS, f"but must be a number: {advice}")
        priced = cells.field(at, ("price",)) in cells.table.fields  # where a blank is no 0
        if priced and running[at] in _STANDARD_COUPONS:
            raise cells.error(at, ("price",), "but must be a number: par is 100")
    for at in places(np.isnan(running)):
        if paid[at]:
            raise cells.error(at, QUOTED, f"which is an upfront: {give_coupon()}")
        if not cells.by_column:
            if cells.field(at, (*_RUNNING, *UPFRONTS)) not in cells.table.fields:
                cells.table.require("running")
            raise cells.error(at, (*_RUNNING, *UPFRONTS), "but must be a number")
        if not _is_dash(cells.text(at, QUOTED)):
            cells.warn(at, QUOTED, "so that quote is left out")


def _is_dash(text: str) -> bool:
    return not re.search(r"\w", text)


def _index_coupons(cells: QuoteCells, in_spread: np.ndarray, own: np.ndarray) -> np.ndarray:
    """An index's spread is a quoted one if it comes with a coupon, and otherwise a par spread."""
    table, index = cells.table, in_spread & cells.is_index
    found = np.where(index & (own > 0), own, np.nan)
    if (option := table.options.index_coupon) is not None:
        mark_used("index_coupon")
        if not index.any():
            raise table.error(
                f"has no index spread, so {read_option('index_coupon')} would not be used"
            )
        found = np.where(index & np.isnan(found), option, found)
    quoted, other = cells.filled(("quoted_spread",)), cells.filled(("running", "quote"))
    for at in places(index & quoted & ~other & np.isnan(found)):
        advice = f"give its coupon, like {read_option('index_coupon', 0.01, '100bp')}"
        raise cells.error(at, SPREADS, f"which is a quoted spread: {advice}")
    for at in places(index & quoted & other):
        raise cells.error(at, SPREADS, "and has a quoted spread beside it: keep only one of them")
    return found


def _check_seniority(cells: QuoteCells, quotes: list[Quote]) -> None:
    """Protection on a tranche is worth no less than on one above it."""
    tranches = [x for x in quotes if not cells.is_index[x.place]]
    tranches.sort(key=lambda x: (str(x.maturity), x.attach))
    for junior, senior in itertools.pairwise(tranches):
        if junior.maturity != senior.maturity or junior.detach > senior.attach:
            continue
        above = f"that of {100 * senior.attach:g}-{100 * senior.detach:g}%, which is safer"
        if junior.upfront == senior.upfront == 0 and junior.running < senior.running:
            advice = f". If it is an upfront, {give_coupon()}" * (junior.attach == 0)
            cells.warn(junior.place, _RUNNING[::-1], f"a spread below {above}{advice}")
        elif junior.upfront == senior.upfront == 0 and junior.running == senior.running:
            doubt = f"the same as {above}: if it is a coupon, its upfront is missing"
            cells.warn(junior.place, _RUNNING[::-1], doubt)
        elif junior.running <= senior.running and junior.upfront < senior.upfront:
            advice = "check that upfronts and prices are not mixed up"
            doubt = f"and is worth less than {above}: {advice}"
            cells.warn(junior.place, (*QUOTED, *_RUNNING), doubt)


def _with_widths(cells: QuoteCells, quotes: list[Quote]) -> list[Quote]:
    """Every tranche has one, or none does. The index is matched exactly, so needs none."""
    lacking = [x for x in quotes if np.isnan(x.width) and not cells.is_index[x.place]]
    known = [x for x in quotes if not np.isnan(x.width)]
    if known and not lacking:
        return [x._replace(width=1e-4) if np.isnan(x.width) else x for x in quotes]
    if known and "bid_ask" in cells.table.fields:
        raise cells.error(lacking[0].place, ("bid_ask",), "but must be a number")
    if any(not cells.is_index[x.place] for x in known):
        cells.warn(lacking[0].place, QUOTED, "with no width from bid to ask, so none is used")
    return [x._replace(width=np.nan) for x in quotes]


def give_coupon() -> str:
    return f"give the running coupon, like {read_option('quote_coupon', 0.01, '100bp')}"


def upfronts_and_spreads(cells: QuoteCells, with_coupon: np.ndarray) -> tuple[Levels, Levels]:
    among = _upfronts_among_spreads(cells, with_coupon)
    given = cells.levels("upfront", quantities.UPFRONT)
    prices = cells.levels("price", quantities.PRICE)
    prices = prices._replace(mid=np.round(1 - prices.mid, 14))
    for at in places(np.abs(given.mid - prices.mid) > 1e-3):
        problem = f"but the upfront beside it makes a price of {100 - 100 * given.mid[at]:g}"
        raise cells.error(at, ("price",), problem)
    upfronts = _first(given, prices, *(cells.levels(x, quantities.POINTS, among) for x in SPREADS))
    for at in places(upfronts.mid > 1):
        advice = f"For prices, give {read_option('columns', {'price': 'HEADING'})}"
        raise cells.error(at, QUOTED, f"{impossible_upfront(upfronts.mid[at])}. {advice}")
    for at in places((cells.attach == 0) & ~cells.is_index & (np.abs(given.mid) > 0))[:1]:
        if np.nanmax(np.abs(given.mid)) < 0.01 and "%" not in cells.text(at, UPFRONTS):
            doubt = "and no upfront is above 1%: check that they are not fractions"
            cells.warn(at, UPFRONTS, doubt)
    return upfronts, _first(*(cells.levels(x, quantities.RUNNING, ~among) for x in SPREADS))


def _upfronts_among_spreads(cells: QuoteCells, with_coupon: np.ndarray) -> np.ndarray:
    """The cells of spreads that hold upfronts. With no coupon for it, such a cell is refused,
    unless its heading says that it is a spread."""
    among, strips = np.zeros(cells.attach.shape, bool), dict[Maturity, list[Place]]()
    for at in places(
        cells.filled(("running",)) & cells.filled(("quote",)) & ~cells.filled(UPFRONTS)
    ):
        running, other = (cells.written(at, (kind,)).value for kind in ("running", "quote"))
        if not running / 2 <= other <= 2 * running:  # so it is no bid or mid of the same spread
            problem = "which is not the running spread beside it, so may be an upfront or a price"
            raise cells.error(at, ("quote",), f"{problem}: give {_say_points(cells)}")
    for at in places(cells.filled(SPREADS) & ~cells.filled(UPFRONTS)):
        strips.setdefault(cells.maturities[at[0]], []).append(at)
    for strip in strips.values():
        strip.sort(key=lambda at: (cells.attach[at], cells.detach[at]))
        found = _like_upfronts(cells, strip)
        _require_no_points(
            cells, [at for at in strip if not cells.is_index[at]], found, with_coupon
        )
        for at, why in found.items():
            if not with_coupon[at] and cells.field(at, SPREADS).split()[-1].startswith("quote"):
                advice = f"If it is, {give_coupon()}. If not, write it in bp, with that unit"
                raise cells.error(at, SPREADS, f"which {why}, so may be an upfront. {advice}")
            among[at] = with_coupon[at]
    if among.any():
        cells.table.notes.append("Some of the quotes among the spreads are upfronts, in percent.")
    return among


def _require_no_points(
    cells: QuoteCells, tranches: list[Place], upfronts: Collection[Place], with_coupon: np.ndarray
) -> None:
    """Bare numbers, under a heading that does not call them spreads, may all be points. They may be
    prices if they rise with seniority, and upfronts if even the equity's is small and has a coupon.
    """
    written = [cells.written(at, SPREADS) for at in tranches]
    vague = all(cells.field(at, SPREADS).split()[-1].startswith("quote") for at in tranches)
    if not (tranches and vague) or "running" in cells.table.options.units:
        return
    if any(x.unit or x.value >= _MOST_POINTS for x in written):
        return
    first, rising = tranches[0], all(a.value < b.value for a, b in itertools.pairwise(written))
    equity = cells.attach[first] == 0 and written[0].value <= 100 and with_coupon[first]
    if (rising and len(tranches) > 1) or (equity and not upfronts):
        problem = "and the quotes of its maturity may be prices, upfronts or spreads"
        spreads = read_option("units", {"running": "bp"})
        advice = f"give {_say_points(cells)}, or for spreads {spreads}"
        raise cells.error(first, SPREADS, f"{problem}: {advice}")


def _say_points(cells: QuoteCells) -> str:
    if cells.by_column:
        return "headings like '0-15 price' or '0-15 upfront'"
    options = " or ".join(read_option("columns", {kind: "HEADING"}) for kind in UPFRONTS)
    return f"{options} (price_bid, price_ask and so on for two sides)"


def _like_upfronts(cells: QuoteCells, strip: list[Place]) -> dict[Place, str]:
    """Of one maturity's spreads, and why: those in percent beside others that are not; and from the
    equity up, bare numbers that are below the spread of a more senior tranche."""
    written, options = {at: cells.written(at, SPREADS) for at in strip}, cells.table.options
    mixed = any(x.unit != "%" for x in written.values())
    mixed |= len(strip) == 1 and options.quote_coupon is not None
    found = {at: "is in percent" for at, x in written.items() if mixed and x.unit == "%"}
    tranches = [at for at in strip if not cells.is_index[at]]
    if (
        tranches
        and cells.attach[tranches[0]] == 0
        and (options.quote_coupon or "running" not in options.units)
    ):
        widest = max(tranches, key=lambda at: written[at].value)
        for at in tranches[: tranches.index(widest)]:
            if written[at].unit is None and abs(written[at].value) <= 100:
                found[at] = "is below a more senior tranche's spread"
    return found


def _first(*levels: Levels) -> Levels:
    """At each place, the first that has a quote."""
    found = levels[-1]
    for each in reversed(levels[:-1]):
        found = Levels(*np.where(np.isnan(each.mid)[None], found, each))
    return found
