"""A stress test's heat map."""

import math

import numpy as np

from diffcdo.checks import InputError, require_type
from diffcdo.plot.axes import Axes, as_text, labelled
from diffcdo.report.stress_records import entry_labels, joined_labels
from diffcdo.shocks.stress import Stress
from diffcdo.wording import printable

_MOST_ROWS, _MOST_COLUMNS = 24, 10  # that have labels, and figures in their cells


def heat_map(stress: Stress, id: str | None = None, *, ax: "Axes | None" = None) -> Axes:
    """The P&L of a stress test, with its last axis across and any others down. If it has only one,
    the trades go across.

    Args:
        stress: what `stress` gave.
        id: that of one trade. By default, the whole book.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> found = dc.stress(tranches, market, model, bp=[-25, 0, 50], correlation=[0, 0.1])
        >>> print(dc.plot.heat_map(found).get_title())
        P&L of the book
    """
    require_type("stress", stress, Stress, "the Stress that `stress` gives")
    if id is not None and id not in stress.ids:
        raise InputError(stress.errors.get(id, f"the book has no trade {id!r}"))
    ids, labels = list(stress.ids) if id is None else [id], entry_labels(stress)
    pnl = np.asarray(stress.pnl)[..., [stress.ids.index(x) for x in ids]]
    if len(labels) > 1:
        rows, columns, pnl = joined_labels(labels[:-1]), labels[-1], pnl.sum(-1)
    elif len(ids) > 1:
        rows, columns = joined_labels(labels), [*ids, "total"]
        pnl = np.append(pnl, pnl.sum(-1, keepdims=True), -1)
    else:
        rows, columns = joined_labels(labels), ids
    pnl, ax = pnl.reshape(len(rows), -1), labelled(ax, f"P&L of {id or 'the book'}", "", "")
    largest = np.abs(np.nan_to_num(pnl)).max() or 1
    image = ax.imshow(pnl, "RdBu", vmin=-largest, vmax=largest, aspect="auto")
    ax.grid(False)
    for axis, names, most in ((ax.yaxis, rows, _MOST_ROWS), (ax.xaxis, columns, _MOST_COLUMNS)):
        places = range(0, len(names), math.ceil(len(names) / most))
        shown = [printable(names[k][:40]) for k in places]
        axis.set_ticks(places, shown, fontsize="small", **as_text("".join(shown)))
    if max(map(len, columns)) * min(len(columns), _MOST_COLUMNS) > 60:
        for label in ax.get_xticklabels():
            label.set(rotation=30, ha="right")
    if len(rows) > _MOST_ROWS or len(columns) > _MOST_COLUMNS:
        ax.figure.colorbar(image, ax=ax, format=lambda x, _: _short(x))
        return ax
    for (row, column), x in np.ndenumerate(pnl):
        colour = "white" if abs(x) > 0.6 * largest else "black"
        ax.text(column, row, _short(x), color=colour, fontsize="small", ha="center", va="center")
    return ax


def _short(amount: float) -> str:
    """To three digits, like -1.25M."""
    amount = float(f"{amount:.3g}")
    size, unit = next((x for x in ((1e6, "M"), (1e3, "k")) if abs(amount) >= x[0]), (1, ""))
    return f"{amount / size:z,g}{unit}" if math.isfinite(amount) else "none"
