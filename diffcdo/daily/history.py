"""A model fitted to each date in some files."""

import datetime as dt
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx

from diffcdo.calibration.calibrate import calibrate
from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, listing, require_type
from diffcdo.choices import Cells, Currency
from diffcdo.daily.usual import against_usual_tranches
from diffcdo.display import Shown
from diffcdo.io.curves import read_discount_curve
from diffcdo.io.headings import POOL, QUOTES
from diffcdo.io.layout import read_table
from diffcdo.io.options import ReadOptions, checked_options
from diffcdo.io.pools import PoolRows, market_of, pool_of, pool_rows
from diffcdo.io.quotes import quotes_table, targets_in
from diffcdo.io.sources import Source
from diffcdo.market.dates import Conventions, DateLike, listed, to_date
from diffcdo.market.discount import DiscountCurve
from diffcdo.models.base import Model
from diffcdo.wording import read_option


class History(Shown):
    """A model's fits through time. `tabulate` and `plot.through_time` show them.

    Attributes:
        fits: the `Fit` of each date, in order. One that missed is kept: look at its `converged`.
        errors: for each date that has no fit, the reason.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> print([fit.converged for fit in history.fits.values()], history.errors)
        [True, True, True] {}
    """

    _fits: tuple[Fit, ...] = eqx.field(repr=False)
    _errors: tuple[tuple[dt.date, str], ...] = eqx.field(static=True, repr=False)

    @property
    def fits(self) -> dict[dt.date, Fit]:
        return {fit.market.date: fit for fit in self._fits}

    @property
    def errors(self) -> dict[dt.date, str]:
        return dict(self._errors)

    def _shown(self) -> dict[str, Any]:
        converged = [fit.converged for fit in self._fits]
        return {"dates": list(self.fits), "converged": converged, "errors": self.errors}


class Files(NamedTuple):
    pool: Source
    quotes: Source
    discount: Any  # a curve for every date, or a file of them
    options: ReadOptions
    conventions: Conventions
    currency: Currency | None
    quoted_as: Cells | None
    best_fit: bool

    def later_options(self) -> ReadOptions:
        return replace(self.options, sheet=None, cells=None)


def calibrate_history(
    model: Model | Fit,
    pool: Source,
    quotes: Source,
    discount: DiscountCurve | Source,
    *,
    dates: Iterable[DateLike] | None = None,
    options: ReadOptions | None = None,
    conventions: Conventions = "market",
    currency: Currency | None = None,
    quoted_as: Cells | None = None,
    best_fit: bool = False,
    **settings: Any,
) -> History:
    """Fits a model on each date in some files, starting from the last fit that converged.

    A date that cannot be read or fitted, or that lacks names which another date has, is left out
    with a warning. The result's `errors` say why.

    Args:
        model: as for `calibrate`. It is the start of the first fit.
        pool, quotes: files or data frames, each with a column of dates.
        discount: a file of curves by date, or one flat curve.
        dates: those to fit. By default, all that the pool or the quotes have.
        options, conventions, quoted_as, best_fit: as for `read_market`. A sheet or a range among
            the options is the pool's.
        currency: as for `read_discount_curve`.
        settings: any other arguments of `calibrate`, such as `engine`.

    Returns:
        The `fits` by date, and the `errors`.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> print(*history.fits)
        2025-11-19 2025-11-20 2025-11-21
    """
    reading = (checked_options(options), conventions, currency, quoted_as, best_fit)
    history = history_of(model, Files(pool, quotes, discount, *reading), dates, settings)
    for date, error in history.errors.items():
        warnings.warn(f"{date} has no fit: {error}", stacklevel=2)
    return history


def history_of(
    model: Model | Fit,
    files: Files,
    dates: Iterable[DateLike] | None,
    settings: dict[str, Any],
    starting: Callable[[dt.date], object] = lambda date: None,
) -> History:
    """`calibrate_history`, with no warning of bad days. `starting` is called before each."""
    require_type("model", model, Model | Fit, "a model, like BaseCorrelation()")
    if files.options.as_of is not None:
        raise InputError(f"a history is of many dates, so takes no {read_option('as_of')}")
    known, fits, errors = dates_in(files), list[Fit](), dict[dt.date, str]()
    order = files.options.date_order
    days = known if dates is None else sorted({to_date(x, "dates", order) for x in listed(dates)})
    with _each_warning_once():
        pools = {}
        for day in sorted({*known, *days}):
            with _noted(errors, day):
                pools[day] = pool_rows(files.pool, replace(files.options, as_of=day), day)
        errors = {day: x for day, x in (errors | _short_of_names(pools)).items() if day in days}
        for day in (day for day in days if day not in errors):
            starting(day)
            with _noted(errors, day):
                fits.append(fit := calibrate(model, *_inputs(files, pools[day], day), **settings))
                model = fit if fit.converged else model
    if not fits:
        lines = dict.fromkeys(f"{day}: {errors[day]}" for day in days[:3])
        raise InputError("\n  ".join([f"none of the {len(days)} dates can be fitted:", *lines]))
    return History(against_usual_tranches(fits), tuple(sorted(errors.items())))


def dates_in(files: Files) -> list[dt.date]:
    """Those that the pool or the quotes have, in order."""
    found = set[dt.date]()
    with warnings.catch_warnings(action="ignore"):  # each is given when its date is read
        for table in (
            read_table(files.pool, POOL, files.options),
            read_table(files.quotes, QUOTES, files.later_options()),
        ):
            table.require("date")
            table.keep_where()
            found |= set(table.parsed("date", to_date))
    return sorted(found)


def _inputs(files: Files, rows: PoolRows, day: dt.date) -> tuple[Any, Any]:
    """The day's quotes and market."""
    options, discount = replace(files.later_options(), as_of=day), files.discount
    if not isinstance(discount, DiscountCurve):
        discount = read_discount_curve(discount, date=day, currency=files.currency, options=options)
    market = market_of(rows, discount, day, files.conventions, files.quoted_as, files.best_fit)
    return targets_in(quotes_table(files.quotes, options, day), pool_of(rows), market), market


def _short_of_names(pools: dict[dt.date, PoolRows]) -> dict[dt.date, str]:
    """The dates that have only some of another date's names. Names that are swapped, as at a roll,
    are no fault."""
    firsts: dict[frozenset[str], dt.date] = {}
    for day, rows in pools.items():
        firsts.setdefault(frozenset(rows.names), day)
    faults = {}
    for day, rows in pools.items():
        own = frozenset(rows.names)
        if fuller := [other for names, other in firsts.items() if own < names]:
            lacking = [name for name in pools[fuller[0]].names if name not in own]
            faults[day] = (
                f"{rows.table.grid.label} lacks {len(lacking)} of the names of {fuller[0]}: "
                f"{listing(lacking, 4)}. One that has defaulted needs a realised_recovery"
            )
    return faults


@contextmanager
def _noted(errors: dict[dt.date, str], day: dt.date) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        errors[day] = str(error)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """The files are read for each date. Names that a date lacks are dealt with here instead."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.filterwarnings("ignore", ".*names that have only other dates")
            yield
    finally:
        for text, kind in {str(each.message): each.category for each in caught}.items():
            warnings.warn(text, kind, stacklevel=5)
