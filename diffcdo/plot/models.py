"""Plots of what a model says of defaults."""

from collections.abc import Mapping

import numpy as np

from diffcdo.analytics.distribution import LossDistribution
from diffcdo.checks import InputError, Numbers, numbers, require_type
from diffcdo.models.dic.model import DefaultIndicatorCopula
from diffcdo.plot.axes import Axes, by_label, labelled, log_scale, with_legend

_RAREST = 1e-5


def loss_distribution(
    distribution: LossDistribution | Mapping[str, LossDistribution], *, ax: "Axes | None" = None
) -> Axes:
    """The probability of losing more than each amount, which shows the tail, for one or several.

    Args:
        distribution: a `LossDistribution`, or a dict of several by label.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.loss_distribution(dc.loss_distribution(pool, market, model, ["3Y", "5Y"]))
        >>> print(ax.get_title())
        Loss distribution
    """
    given = by_label("distribution", distribution, LossDistribution, "a LossDistribution")
    y_label = "probability of a greater loss, %"
    ax = labelled(ax, "Loss distribution", "loss, % of the pool", y_label)
    entries = []
    for label, each in given.items():
        beyond = np.append(np.cumsum(np.asarray(each.probabilities)[::-1])[-2::-1], 0)
        shown = slice((beyond >= _RAREST).sum() + 1)
        losses = 100 * np.asarray(each.losses)[shown]
        chances = 100 * np.maximum(beyond[shown], _RAREST)
        [line] = ax.step(losses, chances, where="post")
        entries.append((line, f"{label}{label and ': '}mean {100 * float(each.mean):.2f}%"))
    log_scale(ax)
    return with_legend(ax, entries)


def dic_factor(model: DefaultIndicatorCopula, *, ax: "Axes | None" = None) -> Axes:
    """The distribution of a default indicator copula's factor, at each of its maturities.

    Args:
        model: one that has its `values`.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.dic_factor(dc.DefaultIndicatorCopula("5Y", [1, 2, 3, 5, 8, 13, 40, 99]))
        >>> print(ax.get_title())
        The DIC's factor
    """
    require_type("model", model, DefaultIndicatorCopula, "a DefaultIndicatorCopula")
    masses = np.asarray(model.probabilities)
    ax = labelled(ax, "The DIC's factor", "value of X", "probability of at least that value, %")
    beyond, entries = 100 * np.cumsum(masses[::-1])[::-1], []
    for maturity, values in zip(model.maturities, np.asarray(model.values), strict=True):
        entries.append((ax.plot(values, beyond)[0], str(maturity)))
    ax.set_xscale("log")
    # Far beyond this every name is in default, and a fit's values run off.
    ax.set_xlim(right=min(ax.get_xlim()[1], 1e5 * np.median(np.asarray(model.values))))
    log_scale(ax)
    return with_legend(ax, entries)


def copula_samples(uniforms: Numbers, *, ax: "Axes | None" = None) -> Axes:
    """The first two coordinates of what a copula's `sample` gives.

    Args:
        uniforms: [path, dimension].
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.copula_samples(model.sample(jax.random.key(0), 1500, 2))
        >>> print(ax.get_title())
        1,500 samples of the copula
    """
    points = np.asarray(numbers("uniforms", uniforms, lambda u: (u >= 0) & (u <= 1), "from 0 to 1"))
    if points.ndim != 2 or points.shape[1] < 2:
        raise InputError(f"uniforms has shape {points.shape}, but needs two or more columns")
    title = f"{len(points):,} samples of the copula"
    ax = labelled(ax, title, "first name's uniform (low defaults early)", "second name's uniform")
    ax.plot(points[:, 0], points[:, 1], ".", markersize=3, alpha=0.5)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return ax
