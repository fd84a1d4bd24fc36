"""The demo's web page: three models fitted to the same quotes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import diffcdo as dc
from diffcdo.cli.fitting import progress_of
from diffcdo.cli.output import working
from diffcdo.report import fit_records, records
from diffcdo.report.page import Plot
from diffcdo.report.results import ResultTable

Fits = dict[str, dc.Fit]
_STEPS = {"Conditional Survival": 2}  # from each start, which bring it inside the bid-ask
_BESPOKE = [0, 0.02, 0.05, 0.1, 0.15, 0.3, 1]
_LAYERS = np.r_[0:0.3:0.01, np.linspace(0.3, 1, 31)]  # their edges, for the plot of the loss's tail


def rival_fits(quotes: dc.TrancheQuotes, market: dc.Market) -> Fits:
    """Each from its default start. The normal approximation compiles soonest."""
    recovery, fits = dc.MarkdownRecovery(), {}
    for label, model in {
        "Gaussian copula": dc.GaussianCopula(recovery=recovery),
        "DIC": dc.DefaultIndicatorCopula(recovery=recovery),
        "Conditional Survival": dc.ConditionalSurvival(recovery=recovery),
    }.items():
        with working(f"Fitting {label}, for the report") as news:
            search: Any = {"engine": dc.ConditionalNormal(), "progress": progress_of(label, news)}
            search["max_steps"] = _STEPS.get(label)
            fits[label] = dc.calibrate(model, quotes, market, **search)
    return fits


def verdict(fits: Fits) -> str:
    counts = {k: int((abs(fit.residuals) <= fit.tolerances).sum()) for k, fit in fits.items()}
    quotes = len(next(iter(fits.values())).residuals)
    found = ", ".join(f"{count} of {quotes} for {label}" for label, count in counts.items())
    return f"Tranche quotes that are fitted inside their bid-ask: {found}."


def comparison_tables(fits: Fits) -> Iterator[ResultTable]:
    found = {label: fit_records.fit_record(fit)["quotes"] for label, fit in fits.items()}
    terms = ("attach_pct", "detach_pct", "upfront_pct", "running_bp")
    rows = [{key: quote[key] for key in terms} for quote in next(iter(found.values()))]
    for k, row in enumerate(rows):
        row |= {f"{label} error_bp": quotes[k]["error_bp"] for label, quotes in found.items()}
    title = "The quotes, and each model's errors as running spread"
    yield ResultTable(title, rows, ("tranche", *list(rows[0])[2:]), "z,.1f")

    spreads = {
        f"{label}_bp": 1e4 * _layers(fit, _BESPOKE, "par_spread") for label, fit in fits.items()
    }
    edges = 100 * np.array(_BESPOKE)
    rows = records.rows_of(attach_pct=edges[:-1], detach_pct=edges[1:], **spreads)
    title = "Par spreads of tranches that are not quoted"
    yield ResultTable(title, rows, ("tranche", *spreads), ",.1f")


def comparison_plots(fits: Fits) -> Iterator[Plot]:
    yield partial(dc.plot.fit_errors, fits)
    yield partial(dc.plot.loss_distribution, {label: _tail(fit) for label, fit in fits.items()})


def _tail(fit: dc.Fit) -> dc.LossDistribution:
    """The expected loss of a thin tranche is the chance that the pool's loss passes it."""
    beyond = np.r_[1, _layers(fit, _LAYERS, "expected_loss"), 0]
    return dc.LossDistribution(_LAYERS, -np.diff(beyond))


def _layers(fit: dc.Fit, edges: Any, field: str) -> np.ndarray:
    """Priced in rows as long as that of the quotes, so by the program that the fit compiled."""
    (pool, end), size, found = (fit.quotes.pool, fit.quotes.maturity[0]), len(fit.residuals), []
    for start in range(0, len(edges) - 1, size):
        trades = dc.Tranche(pool, edges[start : start + size], edges[start + 1 :][:size], end)
        found.append(getattr(dc.price(trades, fit.market, fit.model, engine=fit.engine), field))
    return np.concatenate(found)
