"""A model fitted to each date in some files."""

import datetime as dt
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx

from diffcdo.calibration.calibrate import calibrate
from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, flag, require_type
from diffcdo.choices import Cells, Currency
from diffcdo.daily.dated import DatedFiles, Files, read_files, short_of_names
from diffcdo.daily.gaps import Fill, carried_forward, warn_of_lost_names
from diffcdo.daily.jumps import Jump, jumps_in
from diffcdo.daily.usual import against_usual_tranches
from diffcdo.display import Shown
from diffcdo.io.options import ReadOptions, checked_options
from diffcdo.io.sources import Source
from diffcdo.market.dates import Conventions, DateLike, listed, to_date
from diffcdo.market.discount import DiscountCurve
from diffcdo.models.base import Model


class History(Shown):
    """A model's fits through time. `tabulate` and `plot.through_time` show them.

    Attributes:
        fits: the `Fit` of each date, in order. One that missed is kept: look at its `converged`.
        errors: for each date that has no fit, the reason.
        fills: for each name that was carried forward to a date: that `date`, the `name`, the
            `source` date, and whether it `returns` on a later one.
        jumps: each quote or correlation that jumps: its `date`, `kind` and `name`; its `value`,
            with those `before` and `after`; and whether it `returns`, as a bad mark does.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> print([fit.converged for fit in history.fits.values()], history.errors)
        [True, True, True] {}
    """

    _fits: tuple[Fit, ...] = eqx.field(repr=False)
    _errors: tuple[tuple[dt.date, str], ...] = eqx.field(static=True, repr=False)
    fills: tuple[Fill, ...] = eqx.field(static=True, default=())
    jumps: tuple[Jump, ...] = eqx.field(static=True, default=())

    @property
    def fits(self) -> dict[dt.date, Fit]:
        return {fit.market.date: fit for fit in self._fits}

    @property
    def errors(self) -> dict[dt.date, str]:
        return dict(self._errors)

    def _shown(self) -> dict[str, Any]:
        converged = [fit.converged for fit in self._fits]
        whole = {"dates": list(self.fits), "converged": converged, "errors": self.errors}
        return whole | {"fills": len(self.fills) or None, "jumps": len(self.jumps) or None}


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
    carry_forward: bool = False,
    **settings: Any,
) -> History:
    """Fits a model on each date in some files, starting from the last fit that converged.

    A date that cannot be read or fitted, or that lacks names which the two dates nearest it have,
    is left out with a warning. The result's `errors` say why.

    Args:
        model: as for `calibrate`. It is the start of the first fit.
        pool, quotes: files or data frames, each with a column of dates.
        discount: a file of curves by date, or one flat curve.
        dates: those to fit. By default, all that the pool or the quotes have.
        options, conventions, quoted_as, best_fit: as for `read_market`. A sheet or a range among
            the options is the pool's.
        currency: as for `read_discount_curve`.
        carry_forward: whether a name that has no quote on a date takes its last row, for up to five
            dates. That is never done across a roll, or for a name that is known to have defaulted.
        settings: any other arguments of `calibrate`, such as `engine`.

    Returns:
        The `fits` by date, the `errors`, and any `fills` and `jumps`.

    Examples:
        >>> history = dc.calibrate_history(
        ...     dc.BaseCorrelation(), "pools.csv", "history.csv", discount
        ... )
        >>> print(*history.fits)
        2025-11-19 2025-11-20 2025-11-21
    """
    reading = (checked_options(options), conventions, currency, quoted_as, best_fit)
    files = read_files(Files(pool, quotes, discount, *reading))
    history = history_of(model, files, dates, settings, flag("carry_forward", carry_forward))
    for date, error in history.errors.items():
        warnings.warn(f"{date} has no fit: {error}", stacklevel=2)
    return history


def history_of(
    model: Model | Fit,
    read: DatedFiles,
    dates: Iterable[DateLike] | None,
    settings: dict[str, Any],
    carry_forward: bool,
    starting: Callable[[dt.date], object] = lambda date: None,
) -> History:
    """`calibrate_history`, with no warning of bad days. `starting` is called before each."""
    require_type("model", model, Model | Fit, "a model, like BaseCorrelation()")
    fits, errors, order = list[Fit](), dict[dt.date, str](), read.files.options.date_order
    given = read.dates if dates is None else (to_date(x, "dates", order) for x in listed(dates))
    days, pools = sorted(set(given)), {}
    with _each_warning_once():
        for day in sorted({*read.dates, *days}):
            with _noted(errors, day):
                pools[day] = read.pool_on(day)
        pools, fills = carried_forward(pools) if carry_forward else (pools, [])
        errors = {day: x for day, x in (errors | short_of_names(pools)).items() if day in days}
        for day in (day for day in days if day not in errors):
            starting(day)
            with _noted(errors, day):
                fits.append(fit := calibrate(model, *read.inputs(pools[day], day), **settings))
                model = fit if fit.converged else model
    if not fits:
        lines = dict.fromkeys(f"{day}: {errors[day]}" for day in days[:3])
        raise InputError("\n  ".join([f"none of the {len(days)} dates can be fitted:", *lines]))
    fitted = {fit.market.date for fit in fits}
    fills = [fill for fill in fills if fill.date in fitted]
    warn_of_lost_names(fills)
    found = (tuple(sorted(errors.items())), tuple(fills), tuple(jumps_in(fits, fills)))
    return History(against_usual_tranches(fits), *found)


@contextmanager
def _noted(errors: dict[dt.date, str], day: dt.date) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        errors[day] = str(error)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every date's rows are under the same headings, and so draw the same warnings."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for text, kind in {str(each.message): each.category for each in caught}.items():
            warnings.warn(text, kind, stacklevel=5)
