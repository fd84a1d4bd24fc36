"""Exposure through time."""

import numpy as np

from diffcdo.checks import require_type
from diffcdo.future.values import FutureValues
from diffcdo.plot.axes import Axes, by_date, labelled, with_legend


def exposure(future: FutureValues, level: float = 0.95, *, ax: "Axes | None" = None) -> Axes:
    """The trades' expected and potential exposure, netted, at each date.

    Args:
        future: what `future_values` gave.
        level: that of the potential exposure.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> dynamic = dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006)])
        >>> found = dc.future_values(tranches, market, dynamic, ["1Y", "3Y"], key=jax.random.key(0))
        >>> print(dc.plot.exposure(found).get_title())
        Exposure, on 4,096 paths
    """
    require_type("future", future, FutureValues, "the FutureValues that `future_values` gives")
    curves = {
        f"potential, at {100 * level:g}%": future.potential_exposure(level),
        "expected": future.expected_exposure,
    }
    ax = labelled(ax, f"Exposure, on {len(future.values):,} paths", "", "max(net value, 0)")
    days, entries = np.array(future.dates, "datetime64[D]"), []
    order = days.argsort()
    for label, amounts in curves.items():
        [line] = ax.plot(days[order], np.asarray(amounts)[order], "o-", markersize=4)
        entries.append((line, label))
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:z,.10g}")
    by_date(ax)
    return with_legend(ax, entries)
