"""`calibrate --dates`: a fit for each date in the files."""

import datetime as dt
from functools import partial
from pathlib import Path
from typing import Any

import diffcdo as dc
from diffcdo.cli.groups import Inputs
from diffcdo.cli.output import note, working
from diffcdo.cli.parsing import one_of
from diffcdo.cli.reports import Output
from diffcdo.errors import InputError
from diffcdo.io.files import require_writable
from diffcdo.market.dates import to_date
from diffcdo.report.page import Answer


def fit_history(
    model: Any,
    inputs: Inputs,
    quotes: Path,
    dates: str,
    settings: dict[str, Any],
    output: Output,
    out: Path | None,
) -> list[str]:
    """Gives the results, and then a line for each date whose fit missed."""
    from diffcdo.daily.history import Files, dates_in, history_of
    from diffcdo.report import daily_records

    one_of(rate=inputs.rate, curve=inputs.curve)
    reading = (inputs.conventions or "market", inputs.currency, inputs.quoted_as, inputs.best_fit)
    discount = inputs.curve or inputs.flat_curve()
    files = Files(inputs.pool, quotes, discount, inputs.pool_options(), *reading)
    with working("Calibrating") as show:
        days = _chosen(dates, dates_in(files), inputs)
        for path in (_path(out, day, fits) for day in days for fits in (True, False) if out):
            require_writable(path)
        history = history_of(model, files, days, settings, lambda day: show(f"Fitting {day}"))
        inputs.check_all_used()
        record = daily_records.history_record(history)
    fits, main = history.fits, daily_records.history_table(record)
    saves = [
        partial(dc.save_model, fit, _path(out, day, bool(fit.converged)))
        for day, fit in fits.items()
        if out
    ]
    plots = [partial(dc.plot.through_time, history, series) for series in ("parameters", "errors")]
    errors = [f"{day}: {error}" for day, error in history.errors.items()]
    answer = Answer("\n".join([f"{len(fits)} of {len(days)} dates were fitted.", *errors]))
    last = [*fits.values()][-1].market
    output.give(record, [main], main.rows, "Fits through time", {}, last, plots, saves, answer)
    missed = [f"{day}: {fit.message}" for day, fit in fits.items() if not fit.converged]
    if errors:
        heading = f"{len(errors)} of {len(days)} dates could not be fitted:"
        raise InputError("\n  ".join([heading, *errors, *missed]))
    if not missed:
        note(f"the fit is within tolerance on all {len(days)} dates")
    return missed


def _chosen(text: str, known: list[dt.date], inputs: Inputs) -> list[dt.date]:
    if text.strip().lower() == "all":
        return known
    read = partial(to_date, argument="--dates", order=inputs.date_order)
    if ".." not in text:
        return sorted(set(map(read, text.split(","))))
    first, _, last = (part.strip() for part in text.partition(".."))
    start, end = read(first) if first else known[0], read(last) if last else known[-1]
    if not (days := [day for day in known if start <= day <= end]):
        raise InputError(f"--dates is {text}, but the files run from {known[0]} to {known[-1]}")
    return days


def _path(out: Path, day: dt.date, converged: bool) -> Path:
    return out.with_name(f"{out.stem}.{day}{'' if converged else '.missed'}{out.suffix}")
