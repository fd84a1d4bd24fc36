"""The date that each row's maturity came to."""

import dataclasses
import datetime as dt
import functools
from typing import Any

from diffcdo.market.dates import Conventions, end_of, to_maturity
from diffcdo.report.results import ResultTable


def dated(results: Any, date: dt.date, conventions: Conventions) -> Any:
    """Records and tables, at any depth, with a `maturity_date` in each row that has a maturity.
    A table shows it if some maturity is a tenor."""

    @functools.cache
    def end(maturity: str) -> str:
        return str(end_of(to_maturity(maturity), date, conventions))

    def within(thing: Any) -> Any:
        if isinstance(thing, list | tuple):
            return list(map(within, thing))
        if isinstance(thing, ResultTable):
            rows, shown = within(thing.rows), list(thing._shown)
            if "maturity" in shown and any(
                x.get("maturity") != x.get("maturity_date") for x in rows
            ):
                shown.insert(shown.index("maturity") + 1, "maturity_date")
            return dataclasses.replace(thing, rows=rows, _shown=tuple(shown))
        if not isinstance(thing, dict):
            return thing
        row = {key: within(value) for key, value in thing.items()}
        if isinstance(row.get("maturity"), str) and "maturity_date" not in row:
            row["maturity_date"] = end(row["maturity"])
        return row

    return within(results)
