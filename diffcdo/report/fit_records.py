"""Calibrations as records."""

from typing import Any

import numpy as np

from diffcdo.analytics.arbitrage import Arbitrage
from diffcdo.calibration.fit import Fit
from diffcdo.calibration.implied import CompoundCorrelation
from diffcdo.calibration.uncertainty import parameter_errors
from diffcdo.market.dates import years_to
from diffcdo.market.market import Market, layout_of
from diffcdo.numerics.arrays import on_host
from diffcdo.products.base import as_typed
from diffcdo.products.quotes import ExpectedLosses, Quotes, TrancheQuotes
from diffcdo.report.records import identity, parameter_rows, parameter_values, rows_of
from diffcdo.report.results import Record


def fit_record(fit: Fit) -> Record:
    quotes, model = fit.quotes, fit.model
    rows = _quote_rows(quotes, fit.residuals, fitted=np.isfinite(fit.tolerances))
    record: Record = {"converged": fit.converged, "message": fit.message}
    record["caveats"] = list(fit.caveats)
    roles = {each.role: each.of(model) for each in model.correlation_parameters()}
    if "skew" in roles:
        met = np.abs(fit.residuals) <= np.asarray(fit.tolerances)
        for row, correlation, within in zip(rows, _base_correlations(fit), met, strict=True):
            if row["fitted"] and within:
                row["base_correlation"] = correlation
    if "loading" in roles:
        names = getattr(model, "names", None) or fit.market.names
        record["loadings"] = rows_of(name=names, loading=roles["loading"])
    if "correlation" in roles:
        record["correlation"] = float(np.asarray(roles["correlation"]))
    if parameters := parameter_rows(model, model, "value"):
        record["parameters"] = parameters
    if parameters or "correlation" in roles:
        _add_uncertainty(record, fit)
    if fit.smoothness is not None:
        record["smoothness"] = fit.smoothness
    if fit.chi_square is not None and "skew" not in roles:
        record["chi_square"] = float(fit.chi_square)
        if fit.rmse is not None:
            record["rmse"] = float(fit.rmse)
        if fit.p_value is not None:
            record["p_value"] = float(fit.p_value)
    return {**record, **_basis(fit.market), "quotes": rows}


def _add_uncertainty(record: Record, fit: Fit) -> None:
    """Standard errors, for the numbers that were fitted and that the quotes determine."""
    standard, loose = on_host(parameter_errors(fit))
    undetermined = []
    for row, error, doubt in zip(
        record.get("parameters", []),
        *(parameter_values(fit.model, tree) for tree in (standard, loose)),
        strict=True,
    ):
        if doubt:
            undetermined.append(" ".join(row[key] for key in ("factor", "parameter") if key in row))
            row["note"] = "not determined"
        elif error:
            row["standard_error"] = error
    for each in (x for x in fit.model.correlation_parameters() if x.role == "correlation"):
        if each.of(loose):
            undetermined.append("correlation")
        elif each.of(standard):
            record["correlation_standard_error"] = float(each.of(standard))
    record["undetermined"] = undetermined


def compound_record(
    quotes: TrancheQuotes, roots: CompoundCorrelation, errors: np.ndarray, missed: list[str]
) -> Record:
    rows = _quote_rows(quotes, errors)
    for row, *pair in zip(rows, roots.first.tolist(), roots.second.tolist(), strict=True):
        row["compound_correlations"] = [root for root in pair if not np.isnan(root)]
    lines = ["some quotes have no root", *missed] if missed else ["every tranche has a root"]
    message = "\n  ".join(lines)
    return {"converged": not missed, "message": message, **_basis(roots.market), "quotes": rows}


def _base_correlations(fit: Fit) -> list[float]:
    """The surface at each quote's own detachment and maturity."""
    surface = fit.model.resolve(layout_of(fit.market))
    when = (fit.market.date, fit.market.conventions)
    times = np.array([years_to(maturity, *when) for maturity in fit.quotes.maturity])
    columns = np.asarray(surface.correlations).T
    by_quote = np.array([np.interp(times, surface.times, column) for column in columns]).T
    skews = zip(fit.quotes.detach, by_quote, strict=True)
    return [float(np.interp(detach, surface.strikes, skew)) for detach, skew in skews]


def _quote_rows(quotes: Quotes, errors: Any, **more: Any) -> list[Record]:
    if isinstance(quotes, ExpectedLosses):
        quoted = {"expected_loss_pct": as_typed(quotes.losses, 100)}
    else:
        upfront, running = as_typed(quotes.upfront, 100), as_typed(quotes.running, 1e4)
        quoted = {"upfront_pct": upfront, "running_bp": running}
    return rows_of(**identity(quotes), **quoted, error_bp=1e4 * np.asarray(errors), **more)


def _basis(market: Market) -> Record:
    if market.basis is None:
        return {}
    maturities = list(map(str, market.basis.maturities))
    return {"index_basis": rows_of(maturity=maturities, hazard_factor=market.basis.factors)}


def arbitrage_records(found: list[Arbitrage]) -> list[Record]:
    return rows_of(
        kind=[each.kind for each in found],
        maturity=[str(each.maturity) for each in found],
        attach_pct=as_typed([each.attach for each in found], 100),
        detach_pct=as_typed([each.detach for each in found], 100),
        size_pct=[100 * each.size for each in found],
    )
