"""`tabulate`, which makes a table of any result."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffcdo.analytics.counterparty import CounterpartyRisk
from diffcdo.analytics.distribution import LossDistribution
from diffcdo.analytics.proxy import RiskEquivalent
from diffcdo.books.hedging import Hedge
from diffcdo.books.risk import BookGreeks
from diffcdo.books.valuation import BookValuation
from diffcdo.calibration.bounds import PriceBounds
from diffcdo.calibration.fit import Fit
from diffcdo.choices import extra_measures
from diffcdo.daily.explanation import Explanation
from diffcdo.daily.history import History
from diffcdo.errors import InputError
from diffcdo.future.values import FutureValues
from diffcdo.market.dates import listed
from diffcdo.products.base import Product
from diffcdo.products.book import Book
from diffcdo.products.valuation import Valuation
from diffcdo.report import book_records, daily_records, fit_records, hedge_records, records
from diffcdo.report.results import ResultTable, chained
from diffcdo.report.stress_records import stress_record, stress_tables, value_at_risk_tables
from diffcdo.report.tables import (
    BOUNDS_TITLE,
    VALUE_TITLE,
    dated,
    parameters_table,
    price_table,
    quotes_table,
    table,
)
from diffcdo.risk.measures import Greeks
from diffcdo.shocks.stress import Stress
from diffcdo.shocks.value_at_risk import ValueAtRisk

_OfTrades = Valuation | BookValuation | Greeks | CounterpartyRisk | RiskEquivalent | PriceBounds
_OfBooks = Hedge | Explanation | Stress | ValueAtRisk | FutureValues
Result = _OfTrades | _OfBooks | Fit | History | LossDistribution | Mapping[Any, LossDistribution]

_TOP = 10  # of a netted table's rows, those that are shown


def tabulate(
    result: Result,
    trades: Product | Book | None = None,
    *,
    by: str | None = None,
    measures: str | Sequence[str] = (),
) -> ResultTable:
    """A result as a table in market units, to print, to show in a notebook or to export.

    Args:
        result: `Greeks` give a row for each trade and name, a `Fit` one for each quote, an
            `Explanation` one for each trade, a `History` and `FutureValues` one for each date, and
            a `Stress` one for each scenario. A book's Greeks and a `ValueAtRisk` give one for each
            trade, with the book's own figures in tables below.
        trades: those that were priced, which a `Valuation`, a `CounterpartyRisk` and price bounds
            need. A `BookValuation` has a row for each trade of its book, or else for each name.
        by: a tag, for a row of totals for each of its values. A `BookValuation`, an
            `Explanation` and a `Stress` then need their book.
        measures: for a book's Greeks, "all" or any of "gamma", "recovery", "rates",
            "jump-to-default", "theta" and "hedge-ratio", which cost more to work out.

    Returns:
        The table.

    Examples:
        >>> table = dc.tabulate(dc.price(tranches, market, model), tranches)
        >>> print(table.to_csv("prices.csv").split(",")[:3])
        ['maturity', 'attach_pct', 'detach_pct']
    """
    if isinstance(result, BookGreeks):
        record = book_records.risk_record(result, extra_measures(listed(measures)))
        if by is not None:
            return _grouped(record["results"], result._trades, by)
        total, each, *netted = dated(list(book_records.book_tables(record, _TOP)), result._market)
        return chained([each, total, *netted])
    if measures:
        raise InputError("measures are for the Greeks of a book")
    if isinstance(result, Stress):
        if tags := [] if by is None else [by]:
            _require_book(trades, result.ids)
        return chained(stress_tables(result, stress_record(result, trades, tags), tags))  # type: ignore[arg-type]
    if by is not None:
        if not isinstance(result, BookValuation | Explanation):
            raise InputError("by is for a book's values, Greeks, explanation or stress test")
        each = tabulate(result, trades)
        causes = [x for x in each._shown if x not in ("id", "status")]
        return _grouped(each.rows, trades, by, *[causes] * isinstance(result, Explanation))
    if isinstance(result, ValueAtRisk):
        return chained(value_at_risk_tables(result))
    if isinstance(result, FutureValues):
        rows = records.rows_of(
            date=list(map(str, result.dates)),
            expected_exposure=result.expected_exposure,
            potential_exposure=result.potential_exposure(),
        )
        return ResultTable("Exposure: expected, and potential at 95%", rows, (*rows[0],), None)
    if isinstance(result, Hedge):
        return chained(hedge_records.hedge_tables(hedge_records.hedge_record(result), _TOP))
    if isinstance(result, Fit):
        record = fit_records.fit_record(result)
        quotes = dated(quotes_table(record), result.market)
        return dataclasses.replace(quotes, _below=parameters_table(record))
    if isinstance(result, Explanation):
        return daily_records.trades_table(daily_records.explanation_record(result))
    if isinstance(result, History):
        return daily_records.history_table(daily_records.history_record(result))
    if isinstance(result, Mapping) and {*map(type, result.values())} == {LossDistribution}:
        rows = [{"horizon": str(k)} | row for k, x in result.items() for row in tabulate(x).rows]
        return ResultTable("The distribution of the pool's loss at each horizon", rows, (*rows[0],))
    if isinstance(result, BookValuation):
        if trades is None:
            return table("Net risk to each name", book_records.net_records(result))
        if not isinstance(trades, Book) or not set(result.ids) <= set(trades.ids):
            raise InputError("a table of a BookValuation needs the book that was priced")
        return book_records.trades_table(book_records.trade_records(trades, result))
    if isinstance(result, LossDistribution):
        columns = {"loss_pct": 100 * np.asarray(result.losses), "probability": result.probabilities}
        return table("The distribution of the pool's loss", records.rows_of(**columns))
    if isinstance(result, Greeks):
        rows = records.name_risk_records(records.in_a_row(result._trades), result)
        return dated(table("Risk to each name", rows), result._market)
    if isinstance(result, RiskEquivalent):
        rows = records.proxy_records(records.in_a_row(result.real_risk._trades), result)
        return table("The risk-equivalent tranche", rows)
    if isinstance(result, PriceBounds):
        if not isinstance(trades, Product) or trades.coupon.shape != result.lower.shape:
            raise InputError("a table of PriceBounds needs the trades that were bounded")
        return table(BOUNDS_TITLE, records.bounds_records(*records.in_a_row((trades, result))))
    if not isinstance(result, Valuation | CounterpartyRisk):
        raise InputError(f"a {type(result).__name__} is not a result that can be made a table")
    values = result if isinstance(result, Valuation) else result.risky
    if not isinstance(trades, Product) or trades.coupon.shape != values.pv.shape:
        raise InputError(f"a table of a {type(result).__name__} needs the trades that were priced")
    trades, result = records.in_a_row(trades), jax.tree.map(jnp.ravel, result)
    if isinstance(result, Valuation):
        return price_table(VALUE_TITLE, records.price_records(trades, result))
    return table("Counterparty risk", records.counterparty_records(trades, result))


def _grouped(rows: list[Any], book: Any, tag: str, *keys: Sequence[str]) -> ResultTable:
    _require_book(book, [row.get("id") for row in rows])
    return book_records.groups_table(tag, book_records.group_records(rows, book, tag, *keys))


def _require_book(book: Any, ids: Sequence[Any]) -> None:
    if not isinstance(book, Book) or not {*ids} <= {*book.ids}:
        raise InputError("a table by tag needs the book that was priced")
