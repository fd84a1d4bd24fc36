"""A table of results, for a terminal, a notebook, a data frame or a file.

`column` says how each key of a record is shown.
"""

import csv
import dataclasses
import io
import json
from collections.abc import Iterable
from typing import Any, Literal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from diffcdo.io.files import PathLike, write_atomically
from diffcdo.report.workbook import write_workbook
from diffcdo.wording import markup, printable

Record = dict[str, Any]
# The heading and number format of each key that is shown. Amounts of money have no format.
COLUMNS = {
    "id": ("id", "s"),
    "date": ("date", "s"),
    "message": ("why", "s"),
    "tag": ("tag", "s"),
    "group": ("group", "s"),
    "trades": ("trades", ",d"),
    "instrument": ("instrument", "s"),
    "measure": ("measure", "s"),
    "quote": ("quote", "s"),
    "name": ("name", "s"),
    "model": ("model", "s"),
    "reference": ("reference", "s"),
    "index": ("index", "d"),
    "kind": ("kind", "s"),
    "factor": ("factor", "s"),
    "parameter": ("parameter", "s"),
    "value": ("value", ".6g"),
    "standard_error": ("standard\nerror", ".2g"),
    "derivative": ("derivative\nof pv", None),
    "chi_square": ("chi-square", ".4g"),
    "p_value": ("p-value", ".2g"),
    "rmse": ("RMSE, in\nbid-ask widths", ".4g"),
    "start": ("start", "s"),
    "reset": ("strikes\nreset", "s"),
    "maturity": ("maturity", "s"),
    "maturity_date": ("ends", "s"),
    "tranche": ("tranche", "s"),
    "n": ("nth to\ndefault", "d"),
    "matched_spread_bp": ("matched\nspread bp", "z,.3f"),
    "proxy_attach_pct": ("proxy\nattach %", ".4f"),
    "proxy_detach_pct": ("proxy\ndetach %", ".4f"),
    "strike_pct": ("strike %", "g"),
    "loss_pct": ("loss %", ".6g"),
    "probability": ("probability", ".6g"),
    "premium_bp": ("premium\nbp", "z,.3f"),
    "volatility_pct": ("volatility\n%", ".4f"),
    "volatility_of": ("of", "s"),
    "forward_spread_bp": ("forward\nspread bp", "z,.3f"),
    "par_spread_bp": ("par spread\nbp", "z,.3f"),
    "standard_error_bp": ("standard\nerror bp", ".3f"),
    "quoted_spread_bp": ("quoted\nspread bp", "z,.4f"),
    "upfront_pct": ("upfront\n%", "z.4f"),
    "lower_upfront_pct": ("least\nupfront %", "z.4f"),
    "upper_upfront_pct": ("most\nupfront %", "z.4f"),
    "lower_par_spread_bp": ("least par\nspread bp", "z,.3f"),
    "upper_par_spread_bp": ("most par\nspread bp", "z,.3f"),
    "dirty_upfront_pct": ("dirty\nupfront %", "z.4f"),
    "price_pct": ("price\n%", "z.4f"),
    "accrued": ("accrued", None),
    "cash_settlement": ("cash\nsettlement", None),
    "running_bp": ("running\nbp", ",.2f"),
    "pv": ("pv", None),
    "pnl": ("P&L", None),
    "risky_par_spread_bp": ("risky par\nspread bp", "z,.3f"),
    "risky_pv": ("risky pv", None),
    "adjustment": ("adjustment", None),
    "adjustment_standard_error": ("standard\nerror", ".2g"),
    "mapping_point": ("mapping\n+0.01", None),
    "annuity": ("annuity", ".4f"),
    "expected_loss_pct": ("expected\nloss %", "z.4f"),
    "outstanding_pct": ("outstanding\n%", "z.4f"),
    "realised_loss_pct": ("realised\nloss %", "z.4f"),
    "size_pct": ("size, % of\nthe tranche", ".3g"),
    "error_bp": ("error\nbp", "z,.3f"),
    "base_correlation": ("base\ncorrelation", ".5f"),
    "compound_correlations": ("compound\ncorrelation", ".5f"),
    "note": ("", "s"),
    "hazard_factor": ("hazard factor", ".5f"),
    "cs01": ("CS01", None),
    "cs01_standard_error": ("standard\nerror", ".2g"),
    "proxy_cs01": ("proxy's\nCS01", None),
    "index_delta": ("index\ndelta", None),
    "traded_index_delta": ("traded index\ndelta", None),
    "proportional_index_delta": ("proportional\nindex delta", None),
    "index_gamma": ("index\ngamma", None),
    "hedge_notional": ("hedge\nnotional", None),
    "hedge_ratio": ("hedge\nratio", None),
    "expected_loss_delta": ("expected\nloss delta", None),
    "correlation_point": ("correlation\n+0.01", None),
    "proxy_correlation_point": ("proxy's\n+0.01", None),
    "loading_point": ("loading\n+0.01", None),
    "vega_point": ("volatility\n+0.01", None),
    "recovery_point": ("recovery\n+0.01", None),
    "ir01": ("IR01", None),
    "jump_to_default": ("jump to\ndefault", None),
    "theta": ("theta", None),
    "quote01": ("pv for\n+1 bp", None),
}

# Keys of tables that give their own order. They are spelt out, as text or as money.
_WORDS = (
    "heading",
    "read_as",
    "unit",
    "end",
    "paid",
    "cause",
    "outcome",
    "horizon",
    "source",
    "status",
    "risk",
    "scenario",
    "change",
)
_MONEY = (
    *("amount", "total", "revaluation", "greeks", "defaults", "coupons", "carry", "rates"),
    *("recoveries", "spreads", "index_basis", "volatility", "trading", "unexplained"),
    *("notional", "without_hedge", "with_hedge", "value_at_risk", "expected_shortfall"),
)
_FORMS = {"discount_factor": ".6f", "rms_error_bp": ",.3f", "worst_error_bp": ",.3f"}


@dataclasses.dataclass(frozen=True, repr=False)
class ResultTable:
    """Results in market units. It shows itself as a table when printed, and in a notebook.

    Attributes:
        title: shown above it.
        rows: a dict for each, with the keys of the command line's JSON. What is shown is rounded
            and may leave some out. What is exported is whole.

    Examples:
        >>> table = dc.tabulate(dc.price(tranches, market, model), tranches)
        >>> print(round(table.rows[0]["par_spread_bp"]))
        1450
    """

    title: str
    rows: list[Record]
    _shown: tuple[str, ...]
    _other_form: str | None = ",.10g"  # of a column that has no format of its own
    _below: "ResultTable | None" = None  # which is shown with it, and is a sheet of its workbook
    _sheet: str = "Results"  # its name in a workbook
    _most: int | None = None  # rows that are shown

    def to_frame(self) -> Any:
        """A pandas data frame."""
        try:
            import pandas
        except ImportError:
            raise ImportError("a data frame needs pandas: run `pip install pandas`") from None
        return pandas.DataFrame(
            list(map(_flat, self.rows)), columns=None if self.rows else self._shown
        )

    def to_csv(self, path: PathLike | None = None) -> str:
        """The text, which is also written to any path. Text that a spreadsheet would take for a
        formula gets an apostrophe in front."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerows(map(_inert, x) for x in self._lines())
        if path is not None:  # the mark tells Excel that it is UTF-8
            write_atomically(path, "\ufeff" * (not text.getvalue().isascii()) + text.getvalue())
        return text.getvalue()

    def to_json(self, path: PathLike | None = None) -> str:
        """The text of a list of the rows, which is also written to any path."""
        text = json.dumps(self.rows, indent=2, allow_nan=False) + "\n"
        if path is not None:
            write_atomically(path, text)
        return text

    def to_xlsx(self, path: PathLike) -> None:
        """Writes a workbook, with a sheet for this table and for each that is shown below it. Text
        stays text, even if it looks like a number or a formula."""
        write_workbook(
            path, [(table._sheet, table._lines(table._shown)) for table in self._chain()]
        )

    def _lines(self, first: tuple[str, ...] = ()) -> list[list[Any]]:
        """The keys, and then each row. The strikes stand for a `first` key "tranche"."""
        rows = list(map(_flat, self.rows))
        keys = list(dict.fromkeys(key for row in rows for key in row) or self._shown)
        order = [
            x for k in first for x in (["attach_pct", "detach_pct"] if k == "tranche" else [k])
        ]
        keys.sort(key=lambda key: order.index(key) if key in order else len(order))
        return [keys, *([row.get(key) for key in keys] for row in rows)]

    def _chain(self) -> list["ResultTable"]:
        return [self, *(self._below._chain() if self._below else ())]

    def __rich__(self) -> Table:
        result = Table(
            title=Text(printable(self.title), style="bold"),
            title_justify="left",
            min_width=len(self.title),
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            collapse_padding=True,
        )
        for heading, form in self._columns():
            result.add_column(Text(heading), justify=_side(form), no_wrap=True)
        for row in self._cells():  # as Text, so that brackets in a name are not taken for markup
            result.add_row(*map(Text, row))
        return result

    def __repr__(self) -> str:
        console = Console(file=io.StringIO(), width=10_000, color_system=None, force_jupyter=False)
        for table in self._chain():
            if table._most != 0:
                console.print(table)
        return "\n".join(line.rstrip() for line in console.file.getvalue().splitlines())  # type: ignore[attr-defined]

    def _repr_html_(self) -> str:
        columns = self._columns()

        def line(tag: str, cells: list[str]) -> str:
            sides = (_side(form) for _, form in columns)
            pairs = zip(sides, map(markup, cells), strict=True)
            parts = (f'<{tag} style="text-align:{side}">{x}</{tag}>' for side, x in pairs)
            return f"<tr>{''.join(parts)}</tr>\n"

        head = line("th", [heading.replace("\n", " ") for heading, _ in columns])
        body = "".join(line("td", row) for row in self._cells())
        caption = f"<caption>{markup(self.title)}</caption>"
        below = self._below._repr_html_() if self._below else ""
        own = f"<table>{caption}\n<thead>{head}</thead><tbody>\n{body}</tbody></table>"
        return own * (self._most != 0) + below

    def _cells(self) -> list[list[str]]:
        rows = self.rows[: self._most]
        rows = [r | {"tranche": trade_label(r)} if "attach_pct" in r else r for r in rows]
        forms = [(key, form) for key, (_, form) in zip(self._shown, self._columns(), strict=True)]
        return [[_cell(row.get(key), form) for key, form in forms] for row in rows]

    def _columns(self) -> list[tuple[str, str | None]]:
        """Headings and formats. A key that is usually text, like "model", may hold money."""
        money = {key for row in self.rows[:1] for key, x in row.items() if type(x) is float}
        found = ((key, *column(key, self._other_form)) for key in self._shown)
        return [
            (heading, None if form == "s" and key in money else form)
            for key, heading, form in found
        ]


def chained(tables: Iterable[ResultTable]) -> ResultTable:
    """The first, with the others below it."""
    first, *rest = tables
    return dataclasses.replace(first, _below=chained(rest) if rest else None)


def trade_label(record: Record) -> str:
    if "attach_pct" not in record:
        return record.get("reference") or f"default {record['n']}"
    return f"{record['attach_pct']:g}-{record['detach_pct']:g}%"


def _side(form: str | None) -> Literal["left", "right"]:
    """Text is aligned to the left, and numbers to the right."""
    return "left" if form == "s" else "right"


def _cell(value: Any, form: str | None) -> str:
    if isinstance(value, list):
        return ", ".join(_cell(item, form) for item in value)
    if value is None or isinstance(value, str):
        return printable(value or "")
    return format(value, form or ("z,.2f" if abs(value) >= 100 else "z.5g"))


def _flat(row: Record) -> Record:
    """With a column for each entry of a list or dict, and none for a table within the row."""
    flat = {}
    for key, value in row.items():
        if not isinstance(value, list | dict):
            flat[key] = value
        elif not any(isinstance(item, dict) for item in value):
            items = value.items() if isinstance(value, dict) else enumerate(value, start=1)
            flat |= {f"{key}_{part}": item for part, item in items}
    return flat


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and (value.lstrip()[:1] in [*"=+-@"] or value[:1] in [*"\t\r"])
    return "'" + value if risky else value


def column(key: str, other_form: str | None) -> tuple[str, str | None]:
    """Any other key is spelt out."""
    heading = key.replace("_pct", "\n%").replace("_bp", "\nbp").replace("_", " ")
    form = "s" if key in _WORDS else None if key in _MONEY else _FORMS.get(key, other_form)
    return COLUMNS.get(key, (heading, form))
