"""Plots of what a model says of defaults, and of its calibration."""

from collections.abc import Mapping

import numpy as np

from diffcdo.analytics.distribution import LossDistribution
from diffcdo.calibration.fit import Fit
from diffcdo.calibration.objectives import running_widths
from diffcdo.checks import InputError, Numbers, numbers, require_type
from diffcdo.models.base import Model
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.dic.model import DefaultIndicatorCopula
from diffcdo.plot.axes import Axes, by_label, labelled, log_scale, trade_labels, with_legend
from diffcdo.pricing.prices import unchecked_price
from diffcdo.products.quotes import TrancheQuotes, index_rows

_RAREST = 1e-5
_OBJECTIVES = {
    "bid-ask": "mean square error, in bid-ask widths²",
    "chi-square": "chi-square",
    "spread": "mean square error, in bp²",
    None: "mean square error, in bp²",
}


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


def skew(surface: Model, *, ax: "Axes | None" = None) -> Axes:
    """Base correlation against detachment, for each maturity.

    Args:
        surface: a `BaseCorrelation`.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.skew(fit.model)
        >>> print(ax.get_title())
        Base correlation skew
    """
    require_type("surface", surface, BaseCorrelation, "a BaseCorrelation, like `fit.model`")
    assert isinstance(surface, BaseCorrelation)
    if surface.correlations is None:
        raise InputError("this BaseCorrelation has no correlations: give some, or calibrate it")
    ax = labelled(ax, "Base correlation skew", "detachment, % of the pool", "base correlation, %")
    rows = 100 * np.reshape(surface.correlations, (len(surface.maturities), -1))
    lines = [ax.plot(100 * np.array(surface.strikes), row, "o-")[0] for row in rows]
    return with_legend(ax, list(zip(lines, map(str, surface.maturities), strict=True)))


def fit_errors(fit: Fit | Mapping[str, Fit], *, ax: "Axes | None" = None) -> Axes:
    """Each fitted quote's error, against its bid-ask if it has one, and otherwise its tolerance.
    Several fits must be to the same quotes.

    Args:
        fit: a `Fit`, or a dict of several by label.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.fit_errors(fit)
        >>> print(ax.get_title())
        Fit against tolerance
    """
    fits = by_label("fit", fit, Fit, "a Fit")
    first = next(iter(fits.values()))
    quotes, labels = first.quotes, trade_labels(first.quotes)
    if any(trade_labels(other.quotes) != labels for other in fits.values()):
        raise InputError("fits that are plotted together must be to the same quotes")
    rows = np.flatnonzero(~index_rows(quotes))
    allowed, band = np.min([each.tolerances for each in fits.values()], axis=0), "tolerance"
    if isinstance(quotes, TrancheQuotes) and quotes.bid_ask is not None:
        values = unchecked_price(quotes.tranches, first.market, first.model, first.engine)
        widths = running_widths(values, quotes.upfront, quotes.bid_ask)
        allowed, band = np.asarray(widths) / 2, "bid-ask"
    unit = "expected loss" if first.objective is None else "running spread"
    ax = labelled(ax, f"Fit against {band}", "tranche", f"model less market, bp of {unit}")
    places, half = np.arange(len(rows)), 1e4 * np.nan_to_num(allowed[rows], posinf=0)
    entries: list = [(ax.bar(places, 2 * half, bottom=-half, color="0.8"), band)]
    for k, (label, each) in enumerate(fits.items()):
        beside = places + 0.18 * (k - (len(fits) - 1) / 2)
        [marks] = ax.plot(beside, 1e4 * np.asarray(each.residuals)[rows], "osD^v"[k % 5])
        entries.append((marks, label or "error"))
    reach = 1e4 * max(np.abs(each.residuals[rows]).max() for each in fits.values())
    ax.use_sticky_edges = False
    if reach > 20 * half.max():  # so that the band stays in sight
        linear = 10 ** np.ceil(np.log10(half.max()))
        ax.set_yscale("symlog", linthresh=linear, linscale=2)
        ax.set_ylabel(f"{ax.get_ylabel()}\n(log scale beyond ±{linear:g})")
        ax.yaxis.set_major_formatter(lambda y, _: f"{y:,g}")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set_xticks(places, [labels[row] for row in rows], rotation=90 * (len(rows) > 7))
    return with_legend(ax, entries)


def history(fit: Fit | Mapping[str, Fit], *, ax: "Axes | None" = None) -> Axes:
    """The objective at each of the optimiser's steps. A DIC's has its penalties in it too.

    Args:
        fit: the `Fit` of a factor model, or a dict of several by label.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = dc.plot.history(dc.calibrate(dc.GaussianCopula(), quotes, market))
        >>> print(ax.get_title())
        The optimiser's history
    """
    fits = by_label("fit", fit, Fit, "a Fit")
    if not all(len(each.history) for each in fits.values()):
        raise InputError("base correlation is solved strike by strike, so its fit has no history")
    measures = {_OBJECTIVES[each.objective] for each in fits.values()}
    measure = measures.pop() if len(measures) == 1 else "objective"
    ax = labelled(ax, "The optimiser's history", "step", measure)
    entries = []
    for label, each in fits.items():
        [line] = ax.plot(np.asarray(each.history), ".-")
        name = label or type(each.model).__name__
        entries.append((line, f"{name}, with penalties" if each.smoothness else name))
    ax.locator_params("x", integer=True)
    log_scale(ax)
    return with_legend(ax, entries)
