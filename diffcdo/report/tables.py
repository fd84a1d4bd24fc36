"""Records as tables for a terminal."""

from collections.abc import Iterator
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from diffcdo.report.records import Record

_MOST_ARBITRAGES = 10
# The heading and number format of each key that is shown. Amounts of money have no format.
_COLUMNS = {
    "name": ("name", "s"),
    "index": ("index", "d"),
    "kind": ("kind", "s"),
    "factor": ("factor", "s"),
    "parameter": ("parameter", "s"),
    "value": ("value", ".6g"),
    "derivative": ("derivative\nof pv", None),
    "chi_square": ("chi-square", ".4g"),
    "rmse": ("RMSE, in\nbid-ask widths", ".4g"),
    "maturity": ("maturity", "s"),
    "tranche": ("tranche", "s"),
    "n": ("nth to\ndefault", "d"),
    "matched_spread_bp": ("matched\nspread bp", "z,.3f"),
    "proxy_attach_pct": ("proxy\nattach %", ".4f"),
    "proxy_detach_pct": ("proxy\ndetach %", ".4f"),
    "strike_pct": ("strike %", "g"),
    "par_spread_bp": ("par spread\nbp", "z,.3f"),
    "standard_error_bp": ("standard\nerror bp", ".3f"),
    "quoted_spread_bp": ("quoted\nspread bp", "z,.4f"),
    "upfront_pct": ("upfront\n%", "z.4f"),
    "dirty_upfront_pct": ("dirty\nupfront %", "z.4f"),
    "price_pct": ("price\n%", "z.4f"),
    "accrued": ("accrued", None),
    "cash_settlement": ("cash\nsettlement", None),
    "running_bp": ("running\nbp", ",.2f"),
    "pv": ("pv", None),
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
    "proportional_index_delta": ("proportional\nindex delta", None),
    "index_gamma": ("index\ngamma", None),
    "hedge_notional": ("hedge\nnotional", None),
    "hedge_ratio": ("hedge\nratio", None),
    "expected_loss_delta": ("expected\nloss delta", None),
    "correlation_point": ("correlation\n+0.01", None),
    "proxy_correlation_point": ("proxy's\n+0.01", None),
    "loading_point": ("loading\n+0.01", None),
    "recovery_point": ("recovery\n+0.01", None),
    "ir01": ("IR01", None),
    "jump_to_default": ("jump to\ndefault", None),
    "theta": ("theta", None),
    "quote01": ("pv for\n+1 bp", None),
}


def table(title: str, records: list[Record]) -> Table:
    records = [{**r, "tranche": _tranche(r)} if "attach_pct" in r else r for r in records]
    keys = [key for key in _COLUMNS if any(key in record for record in records)]
    result = Table(
        title=Text(title, style="bold"),
        title_justify="left",
        min_width=len(title),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for key in keys:
        heading, form = _COLUMNS[key]
        result.add_column(heading, justify="left" if form == "s" else "right", no_wrap=True)
    for record in records:
        # As Text, so that a name with brackets in it is not taken for markup.
        result.add_row(*(Text(_cell(record.get(key), _COLUMNS[key][1])) for key in keys))
    return result


def price_table(title: str, records: list[Record]) -> Table:
    """Without what only JSON has room for."""
    seasoned = any(record["outstanding_pct"] < 100 for record in records)
    hidden = {"dirty_upfront_pct", "price_pct", "accrued", "cash_settlement"}
    hidden |= set() if seasoned else {"outstanding_pct", "realised_loss_pct"}
    title += "" if records[0]["engine"] == "exact" else f", by the {records[0]['engine']} engine"
    return table(title, [{k: x for k, x in row.items() if k not in hidden} for row in records])


def proxy_tables(records: list[Record]) -> Iterator[Table]:
    risks = ("cs01", "correlation_point")
    values = [{k: x for k, x in row.items() if not k.endswith(risks)} for row in records]
    yield table("The risk-equivalent tranche, and its value under the model", values)
    kept = (*risks, "maturity", "attach_pct", "detach_pct")
    rows = [
        {k: x for k, x in row.items() if k.removeprefix("proxy_") in risks or k in kept}
        for row in records
    ]
    yield table("Risk at the mapping correlation: the real trade's and the proxy's", rows)


def fit_tables(record: Record) -> Iterator[Table]:
    if "index_basis" in record:
        yield table("Index basis", record["index_basis"])
    quotes = [q if q.get("fitted", True) else {**q, "note": _why(q)} for q in record["quotes"]]
    found = f" at correlation {record['correlation']:.5f}" if "correlation" in record else ""
    unit = "running spread" if "running_bp" in quotes[0] else "expected loss"
    yield table(f"Fit{found} (errors are model less market, as {unit})", quotes)
    if "parameters" in record:
        yield table("Parameters", record["parameters"])
    if "chi_square" in record:
        yield table("Measures of fit", [record])
    if "arbitrage" in record:
        found = record["arbitrage"]
        shown = "; the largest are shown, and JSON has them all" if found[_MOST_ARBITRAGES:] else ""
        title = f"Arbitrages in expected loss: {len(found)}{shown}"
        yield table(title, found[:_MOST_ARBITRAGES] or [{"kind": "none"}])


def risk_tables(records: list[Record], top: int) -> Iterator[Table]:
    yield table("Risk to the protection buyer", records)
    for record in records:
        trade = f"{record['maturity']} {_label(record)}"
        names = sorted(record["names"], key=lambda name: -abs(name["cs01"]))
        yield table(f"{trade}: the largest {min(top, len(names))} names by CS01", names[:top])
        for key, measure in (
            ("strikes", "correlation_point"),
            ("quotes", "quote01"),
            ("parameters", "derivative"),
        ):
            if rows := [row for row in record.get(key, []) if row[measure]]:
                yield table(f"{trade}: by {key[:-1]}", rows)


def _why(quote: Record) -> str:
    return "index" if quote["attach_pct"] == 0 else "not fitted"


def _label(record: Record) -> str:
    return f"default {record['n']}" if "n" in record else _tranche(record)


def _tranche(record: Record) -> str:
    return f"{record['attach_pct']:g}-{record['detach_pct']:g}%"


def _cell(value: Any, form: str | None) -> str:
    if isinstance(value, list):
        return ", ".join(_cell(item, form) for item in value)
    if value is None:
        return ""
    return format(value, form or ("z,.2f" if abs(value) >= 100 else "z.5g"))
