"""The command `calibrate`: one fit, or with `--dates` a fit for each date in the files."""

import dataclasses
import datetime as dt
import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from typer import Argument, Exit, Option

import diffcdo as dc
from diffcdo.choices import Extrapolation, Interpolation, Objective
from diffcdo.cli.copulas import ELLIPTICAL, ByName
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import Parts
from diffcdo.cli.output import note, working
from diffcdo.cli.parsing import one_of, only_with
from diffcdo.cli.reports import Output, fit_plots, model_facts
from diffcdo.errors import InputError
from diffcdo.io.files import require_writable
from diffcdo.kinds import COPULAS, MODELS
from diffcdo.market.dates import longest, to_date
from diffcdo.report.page import Answer
from diffcdo.report.tables import fit_tables

NO_FIT = 3
_SECONDS_BETWEEN_NOTES = 5
_KINDS = dict.fromkeys(["base-correlation", *COPULAS, "compound-correlation", *MODELS])
Kind: Any = Literal[tuple(_KINDS)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Days(Inputs):
    date: Annotated[str | None, Option(help="The valuation date, like 2025-11-19.")] = None  # type: ignore[assignment]
    dates: Annotated[
        str | None,
        Option(
            help="Instead, fit each date in the files: all, FIRST..LAST, or a list with commas."
        ),
    ] = None
    carry_forward: Annotated[
        bool,
        Option("--carry-forward", help="With --dates, give a missing name its last quotes."),
    ] = False


def calibrate(
    inputs: Days,
    quotes: Annotated[
        Path, Argument(metavar="QUOTES", help="Index tranche quotes, or expected losses.")
    ],
    parts: Parts,
    start: ByName,
    output: Output,
    kind: Annotated[Kind, Option(help="What to fit.")] = "base-correlation",
    out: Annotated[
        Path | None,
        Option(help="Where to save the model. One that misses goes to NAME.missed.json instead."),
    ] = None,
    objective: Annotated[
        Objective | None,
        Option(help="What a factor model minimises. By default bid-ask, or spread if no widths."),
    ] = None,
    max_steps: Annotated[
        int | None, Option(min=1, help="The most steps of the optimiser, in each start or stage.")
    ] = None,
    tolerance_bp: Annotated[
        float | None, Option(help="The greatest acceptable error, as running spread or as loss.")
    ] = None,
    interpolation: Annotated[
        Interpolation | None, Option(help="Of base correlation. By default in correlation.")
    ] = None,
    extrapolation: Annotated[
        Extrapolation | None,
        Option(help="Of base correlation, below the first strike. By default flat."),
    ] = None,
    alpha: Annotated[float | None, Option(help="Of dic. By default 0.2.")] = None,
    armageddon_bp: Annotated[
        float | None, Option(help="For dic, the yearly rate of an event that takes every name.")
    ] = None,
    smoothness: Annotated[
        float | None, Option(help="The weight of dic's penalty. By default it falls until it fits.")
    ] = None,
    arbitrage: Annotated[
        bool, Option("--arbitrage", help="List any arbitrage in the fitted model.")
    ] = False,
) -> None:
    """Fit a model to index tranche quotes."""
    from diffcdo.calibration.implied import compound_errors
    from diffcdo.report import fit_records

    one_of(date=inputs.date, dates=inputs.dates)
    if inputs.carry_forward and inputs.dates is None:
        raise InputError("--carry-forward goes only with --dates")
    compound = kind == "compound-correlation"
    if inputs.dates is not None and (compound or arbitrage):
        raise InputError("--dates takes neither --arbitrage nor --kind compound-correlation")
    if compound and any((out, objective, max_steps, tolerance_bp, parts.recovery(), arbitrage)):
        raise InputError(
            "compound correlations are no model, so take no --out, --objective, --max-steps, "
            "--tolerance-bp, --stochastic-recovery or --arbitrage"
        )
    for_skew = {"interpolation": interpolation, "extrapolation": extrapolation}
    only_with("--kind base-correlation", kind == "base-correlation", **for_skew)
    for_dic = {"alpha": alpha, "armageddon_bp": armageddon_bp, "smoothness": smoothness}
    only_with("--kind dic", kind == "dic", **for_dic)
    start.check_by_name()
    only_with("--kind gaussian or student-t", kind in ELLIPTICAL, **start.files)
    if tolerance_bp is not None and not 0 < tolerance_bp < 1e4:
        raise InputError(f"--tolerance-bp is {tolerance_bp:g}, but must be between 0 and 10000")
    missed_out = out and out.with_name(f"{out.stem}.missed{out.suffix}")
    output.check(out=out)
    output.check(out=missed_out)
    engine, tolerance = parts.chosen_engine(), None if tolerance_bp is None else tolerance_bp / 1e4
    search: Any = {"objective": objective, "max_steps": max_steps, "smoothness": smoothness}
    search |= {"engine": engine, "tolerance": tolerance}

    def first_model() -> Any:
        if start.file:
            return start.elliptical(kind, parts.recovery(), inputs.options())
        armageddon = None if armageddon_bp is None else armageddon_bp / 1e4
        settings = {**for_skew, "alpha": alpha, "armageddon": armageddon}
        given = {name: value for name, value in settings.items() if value is not None}
        return MODELS[kind](recovery=parts.recovery(), **given)

    if inputs.dates is not None:
        fit_history(first_model(), inputs, quotes, inputs.dates, search, output, out)
        return
    saves: list[Callable[[], None]] = []
    with working("Calibrating") as show:
        pool, market = inputs.read()
        if compound:
            quoted = inputs.quotes(quotes, pool, market)
            roots = dc.compound_correlation(quoted, market, engine=engine)
            errors, missed = compound_errors(quoted, roots, engine)
            record = fit_records.compound_record(quoted, roots, errors, missed)
        else:
            progress = None if kind == "base-correlation" else progress_of(kind, show)
            model, targets = first_model(), inputs.targets(quotes, pool, market)
            fit = dc.calibrate(model, targets, market, **search, progress=progress)
            record = fit_records.fit_record(fit)
            if arbitrage:
                horizon = longest(fit.quotes.maturity, market.date, market.conventions)
                found = dc.find_arbitrage(pool, fit.market, fit.model, horizon, engine=fit.engine)
                record["arbitrage"] = fit_records.arbitrage_records(found)
            if saved := out if fit.converged else missed_out:
                saves.append(partial(dc.save_model, fit, saved))
    facts = {} if compound else model_facts(fit.model)
    page = (f"Calibration: {kind}", facts, market, [] if compound else fit_plots(fit))
    answer = Answer(record["message"][0].upper() + record["message"][1:] + ".")
    output.give(record, fit_tables(record), record["quotes"], *page, writes=saves, answer=answer)
    aside = "" if out is None else f"\n  saved to {missed_out}, and {out} was not written"
    require_fit(record["converged"], record["message"] + aside)
    note(record["message"] + ("" if out is None else f"; saved to {out}"))


def require_fit(converged: bool, message: str) -> None:
    if not converged:
        note(f"no acceptable fit: {message}")
        raise Exit(NO_FIT)


def progress_of(kind: str, show: Callable[[str], None]) -> Callable[["dc.Fit"], None]:
    """Shows every step on a terminal's own line, and notes one now and then."""
    start, steps, next_note = time.monotonic(), itertools.count(1), 0.0

    def tell(fit: "dc.Fit") -> None:
        nonlocal next_note
        worst = 1e4 * np.abs(fit.residuals)[np.isfinite(fit.tolerances)].max()
        seconds = time.monotonic() - start
        when = f"after step {next(steps)}, at {seconds:.0f} s"
        news = f"{kind}: {when}, the worst error is {worst:.3g} bp"
        show(news)
        if seconds >= next_note:
            note(news)
            next_note = seconds + _SECONDS_BETWEEN_NOTES

    return tell


def fit_history(
    model: Any,
    inputs: Days,
    quotes: Path,
    dates: str,
    settings: dict[str, Any],
    output: Output,
    out: Path | None,
) -> None:
    """Gives the results, and then a line for each date whose fit missed."""
    from diffcdo.daily.dated import Files, read_files
    from diffcdo.daily.history import history_of
    from diffcdo.report import daily_records

    one_of(rate=inputs.rate, curve=inputs.curve)
    reading = (inputs.conventions or "market", inputs.currency, inputs.quoted_as, inputs.best_fit)
    discount = inputs.curve or inputs.flat_curve()
    files = read_files(Files(inputs.pool, quotes, discount, inputs.pool_options(), *reading))
    with working("Calibrating") as show:
        days = _chosen(dates, files.dates, inputs)
        for path in (_path(out, day, fits) for day in days for fits in (True, False) if out):
            require_writable(path)
        history = history_of(
            model, files, days, settings, inputs.carry_forward, lambda day: show(f"Fitting {day}")
        )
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
    doubts = [f"{day}: {caveat}" for day, fit in fits.items() for caveat in fit.caveats]
    fitted = f"{len(fits)} of {len(days)} dates were fitted."
    answer = Answer("\n".join([fitted, *errors, *doubts, *daily_records.remarks(record)]))
    last = [*fits.values()][-1].market
    tables = [dataclasses.replace(main, _below=None), *daily_records.history_details(record)]
    output.give(record, tables, main.rows, "Fits through time", {}, last, plots, saves, answer)
    missed = [f"{day}: {fit.message}" for day, fit in fits.items() if not fit.converged]
    if errors:
        heading = f"{len(errors)} of {len(days)} dates could not be fitted:"
        raise InputError("\n  ".join([heading, *errors, *missed]))
    require_fit(not missed, "\n  ".join(["on these dates:", *missed]))
    suspect = ", ".join(str(day) for day, fit in fits.items() if fit.caveats)
    aside = f", but is suspect on {suspect}" if suspect else ""
    note(f"the fit is within tolerance on all {len(days)} dates{aside}")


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
