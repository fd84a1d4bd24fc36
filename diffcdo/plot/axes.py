"""What the plots share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from diffcdo.checks import InputError, require_type
from diffcdo.report.fonts import fonts_for
from diffcdo.report.records import identity, rows_of
from diffcdo.report.results import trade_label
from diffcdo.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # Matplotlib is slow to import


def labelled(ax: "Axes | None", title: str, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set_title(printable(title), **as_text(title))
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.grid(alpha=0.3)
    return ax


def as_text(text: str) -> dict[str, Any]:
    """Properties that keep a user's words from being taken for mathematics, or drawn as boxes."""
    from matplotlib import rcParams

    return {"parse_math": False, "fontfamily": rcParams["font.family"] + (fonts_for(text) or [])}


def with_legend(ax: Axes, entries: list[tuple[Any, str]]) -> Axes:
    """Labels stay text, even with a dollar sign in them or an underscore in front."""
    artists = [artist for artist, _ in entries]
    legend = ax.legend(artists, ["label"] * len(entries), fontsize="small")
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=printable(label), **as_text(label))
    return ax


def log_scale(ax: Axes) -> None:
    """Up the side, with plain numbers."""
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=tuple(steps)))
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:,g}")
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def by_date(ax: Axes) -> None:
    """Along the bottom."""
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=1, maxticks=8))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def by_label(argument: str, given: Any, kind: type, example: str) -> dict[str, Any]:
    """One thing, or a dict of several to compare."""
    things = dict(given) if isinstance(given, Mapping) else {"": given}
    if not things:
        raise InputError(f"{argument} is empty, so there is nothing to plot")
    for thing in things.values():
        require_type(argument, thing, kind, f"{example}, or a dict of them")
    return {str(label): thing for label, thing in things.items()}


def trade_labels(trades: Any, *, maturities: bool = False) -> list[str]:
    """With their maturities, if those differ."""
    rows = rows_of(**{key: np.ravel(x) for key, x in identity(trades).items()})
    if len(set(trades.maturity)) == 1 and not maturities:
        return list(map(trade_label, rows))
    return [f"{row['maturity']} {trade_label(row)}" for row in rows]
