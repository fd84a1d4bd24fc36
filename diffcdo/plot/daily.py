"""Plots of what changes from day to day."""

import datetime as dt
from typing import Literal

import numpy as np

from diffcdo.checks import InputError, choice, require_type
from diffcdo.daily.explanation import Explanation
from diffcdo.daily.history import History
from diffcdo.plot.axes import Axes, by_date, labelled, with_legend
from diffcdo.report.daily_records import REMARKS, history_record, history_table

Method = Literal["revaluation", "greeks"]
Series = Literal["parameters", "errors"]
_GAIN, _LOSS, _TOTAL = "#2a7f62", "#c0453b", "#44546a"


def waterfall(
    explanation: Explanation, method: Method = "revaluation", *, ax: "Axes | None" = None
) -> Axes:
    """Each cause of the change in value, summed over the trades, stepping to the total.

    Args:
        explanation: what `explain` gave.
        method: "revaluation" or "greeks".
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> after = market.moved_to("2025-11-20").shocked(proportion=0.03)
        >>> found = dc.explain(dc.read_book("book.toml"), (market, model), (after, model))
        >>> ax = dc.plot.waterfall(found)
        >>> print(ax.get_title())
        2025-11-19 to 2025-11-20, by revaluation
    """
    require_type("explanation", explanation, Explanation, "the Explanation that `explain` gives")
    split = getattr(explanation, choice("method", method, Method))
    if split is None:
        raise InputError("this explanation was made with greeks=False")
    parts = {part: float(np.sum(x)) for part, x in split.parts.items()}
    noise = 1e-9 * max(map(abs, parts.values()))
    parts = {k.replace("_", " "): x for k, x in parts.items() if abs(x) > noise}
    steps, (first, second) = np.array([*parts.values(), sum(parts.values())]), explanation.dates
    how = "by revaluation" if method == "revaluation" else "from the Greeks"
    ax = labelled(ax, f"{first} to {second}, {how}", "change in value", "")
    starts, places = np.r_[0, steps[:-1].cumsum()], np.arange(len(steps))
    ax.vlines(starts[1:], places[:-1], places[1:], color="0.6", linewidth=0.8, zorder=1)
    colours = [_GAIN if step > 0 else _LOSS for step in steps[:-1]] + [_TOTAL]
    ax.use_sticky_edges = False
    bars = ax.barh(places, steps, 0.65, left=np.r_[starts[:-1], 0], color=colours, zorder=2)
    form = "+,.0f" if abs(steps).max() >= 1000 else "+.3g"
    ax.bar_label(bars, [format(step, form) for step in steps], padding=3, fontsize="small")
    ax.set_yticks(places, [*parts, "total"])
    ax.set_ylim(len(steps) - 0.4, -0.6)
    ax.margins(x=0.2)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.locator_params("x", nbins=5)
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:z,.10g}")
    return ax


def through_time(
    history: History, series: Series = "parameters", *, ax: "Axes | None" = None
) -> Axes:
    """A history's main parameters, or its errors, by date. A dotted line marks a date with no fit.

    Args:
        history: what `calibrate_history` gave.
        series: "parameters" or "errors".
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> ax = dc.plot.through_time(history)
        >>> print(ax.get_title())
        Fitted parameters
    """
    from matplotlib import dates

    require_type("history", history, History, "the History that `calibrate_history` gives")
    table, entries = history_table(history_record(history)), []
    days = [dt.date.fromisoformat(row["date"]) for row in table.rows]
    if choice("series", series, Series) == "errors":
        keys = {"rms_error_bp": "root mean square", "worst_error_bp": "worst quote"}
        ax = labelled(ax, "Errors of the fits", "", "model less market, bp in size")
    else:
        keys = {key: key for key in table._shown[4:] if key not in REMARKS}
        ax = labelled(ax, "Fitted parameters", "", "value")
    for key, label in keys.items():
        values = [row.get(key, np.nan) for row in table.rows]
        [line] = ax.plot(dates.date2num(days), values, "o-", markersize=4, clip_on=False)
        entries.append((line, label))
    if series == "errors":  # so that rounding error is not drawn large
        ax.set_ylim(0, max(ax.get_ylim()[1], 0.01))
    gaps = [ax.axvline(dates.date2num(day), color="0.4", ls=":") for day in history.errors]
    by_date(ax)
    return with_legend(ax, entries + [(line, "no fit") for line in gaps[:1]])
