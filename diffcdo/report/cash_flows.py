"""`cash_flows`: what trades are expected to pay, period by period."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np

from diffcdo.checks import InputError, Numbers, require_type
from diffcdo.core.payoff import Expected
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DAYS_A_YEAR
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import on_host
from diffcdo.numerics.programs import is_tracing, program
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import priced
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of
from diffcdo.products.contract import Contract
from diffcdo.products.valuation import Flows
from diffcdo.report.results import Record, ResultTable

_SHOWN = ("id", "kind", "start", "end", "paid", "amount", "discount_factor", "pv")


def cash_flows(
    trades: Product | Book,
    market: Market,
    model: Model | Numbers | None = None,
    *,
    engine: Engine | None = None,
) -> ResultTable:
    """The expected cash flows to the protection buyer. Each trade's add up to its `pv`.

    Args:
        trades: any trades, or a `Book`.
        market: the names' curves and recoveries, with discounting.
        model: as for `price`.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        A row for each trade, period and `kind` of flow, with `amount` * `discount_factor` = `pv`.
        Discounting is to settlement. For what is paid on default, the factor is the mean over the
        times of default in the period.

    Examples:
        >>> flows = dc.cash_flows(dc.Cds("A", "1Y", coupon=0.01, notional=1e7), market)
        >>> print(round(sum(row["amount"] * row["discount_factor"] for row in flows.rows)))
        -58394
    """
    require_type("trades", trades, Product | Book, "trades like a Tranche, or a Book")
    if is_tracing():
        raise InputError("cash_flows makes a table, so cannot run under jit, vmap or grad")
    trades, given = trades.under(model)
    book, rows = book_of(trades), list[Record]()
    if isinstance(trades, Book):
        engine = engine and Preferred(engine, tranches_only=False)
    for id_, error in book.errors.items():
        raise InputError(f"{id_}: {error}")
    for id_, trade in zip(book.ids, book.trades, strict=True):
        try:
            rows += [{"id": id_} | row for row in _rows(trade, market, given, engine)]
        except InputError as error:
            raise InputError(f"{id_}: {error}" if isinstance(trades, Book) else error) from None
    shown = _SHOWN if len(book.ids) > 1 or not rows else _SHOWN[1:]
    return ResultTable("Expected cash flows to the protection buyer", rows, shown)


def _rows(trade: Product, market: Market, model: Any, engine: Engine | None) -> Iterator[Record]:
    problem = prepare(trade, market, model, engine)
    (values, expected, _), contract = on_host(priced(problem)), on_host(problem.contract)
    require_valid(model, values.pv)
    size = (contract.notional * values.outstanding).item()

    def day(years: float) -> str:
        return str(market.date + dt.timedelta(round(DAYS_A_YEAR * years)))

    def row(kind: str, amount: float, value: float, **days: str) -> Record:
        figures = {"amount": amount, "discount_factor": value / amount, "pv": value}
        return {"kind": kind, "start": None, "end": None, **days, **figures}

    settled = day(contract.schedules.settlement[0])
    upfront = contract.upfront_paid(values.outstanding).item()
    at_once = {"upfront": -upfront, "accrued": values.accrued.item()}
    yield from (row(kind, x, x, paid=settled) for kind, x in at_once.items() if x)
    flows = on_host(_flows(contract, expected, problem.curves))
    table: list[Any] = [(kind, *(x[0].tolist() for x in flow)) for kind, flow in flows.items()]
    for period in range(len(table[0][1])):
        for kind, *columns in table:
            start, end, paid, amount, value = (column[period] for column in columns)
            if size * amount:
                when = "on default" if np.isnan(paid) else day(paid)
                days = {"start": day(start), "end": day(end), "paid": when}
                yield row(kind, size * amount, size * value, **days)


@program
def _flows(contract: Contract, expected: Expected, curves: Curves) -> Flows:
    return contract.flows(expected, curves)
