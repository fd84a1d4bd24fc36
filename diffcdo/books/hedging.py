"""`hedge`, and what it gives.

With b the trades' risks, A those of a notional of 1 in each instrument, and W the weights,

    notionals = argmin |W (b + A n)|,    residual = b + A notionals.
"""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.books.exposures import exposures
from diffcdo.books.instruments import Instrument, instruments_of
from diffcdo.books.markings import MarkedBook, Models, has_model, marked
from diffcdo.books.risk import BookGreeks, book_greeks, joined, position_greeks
from diffcdo.books.valuation import warn_of_left_out
from diffcdo.checks import InputError, numbers, require_type
from diffcdo.choices import HedgedMeasure, choice
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.dates import listed
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import epsilon, on_device, replace
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.base import Product
from diffcdo.products.book import Book, book_of
from diffcdo.products.cds import Cds
from diffcdo.risk.measures import Greeks

Labels = tuple[tuple[str, str], ...]


class Hedge(Shown):
    """The protection to buy in some instruments, and the risk that is left.

    Attributes:
        instruments: a label for each.
        notionals: [instrument], in money. Negative ones are protection to sell.
        risks: the measure and the label of each risk that was to be offset.
        before, residual: [risk], in money: without the hedge, and with it.
        book: the hedge's own trades, at their quotes; or None if there is nothing to trade.
        message: whether the risks are offset, and if not, how much is left and where.
        errors: for each id that is left out of the book that was hedged, the reason.

    Examples:
        >>> found = dc.hedge(tranches, market, fit)
        >>> print(found.instruments, found.message)
        ('5Y 0-10%', '5Y 10-25%', '5Y 0-100%') the hedge offsets all of quote01
    """

    instruments: tuple[str, ...] = eqx.field(static=True)
    notionals: Float[Array, " instrument"]
    risks: Labels = eqx.field(static=True)
    before: Float[Array, " risk"]
    residual: Float[Array, " risk"]
    book: Book | None = eqx.field(repr=False)
    message: str = eqx.field(static=True)
    _others: Float[Array, "2 other"] = eqx.field(repr=False)  # before and after, if not offset
    _other_risks: Labels = eqx.field(static=True, repr=False)
    _errors: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    @property
    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    @property
    def left(self) -> dict[str, dict[str, float]]:
        """The risk with the hedge, by measure and label. Beside the measures that were to be
        offset, it has "cs01" and "correlation"."""
        found: dict[str, dict[str, float]] = {}
        for (measure, label), _, after in self._every_risk():
            found.setdefault(measure, {})[label] = after
        return found

    def _every_risk(self) -> list[tuple[tuple[str, str], float, float]]:
        amounts = np.hstack([np.stack([self.before, self.residual]), self._others]).tolist()
        return list(zip(self.risks + self._other_risks, *amounts, strict=True))


def hedge(
    trades: Book | Product,
    market: Market,
    models: Models = None,
    *,
    instruments: Any = None,
    measures: str | Sequence[str] | Mapping[str, float] | None = None,
    engine: Engine | None = None,
) -> Hedge:
    """The notionals that offset the risk of trades. By default those are in the quoted tranches and
    indices of the fits, and offset `quote01`. It runs on the host, so has no derivatives.

    If the instruments cannot offset it all, the hedge is the nearest by least squares, with a
    warning. Where several hedges would do, it is the one whose own risks are least.

    Args:
        trades: a `Book`, or trades, which are hedged together.
        market: the names' curves and recoveries, with discounting.
        models: as for `price_book`.
        instruments: one or a list of: a label of `Greeks.quotes`, like "5Y 3-7%"; a name, for its
            5Y CDS, or a name and a tenor, like "A 3Y"; "quotes" or "names", for all of those; and
            any trades, or a `Book` or dict of them. With no fit, the default is "names".
        measures: one or a list of "quote01", "cs01" (by name), "cs01_by_tenor", "total_cs01",
            "correlation", "index_gamma", "jump_to_default", "recovery", "vega", "ir01" and "theta".
            A dict gives each a weight. The default is "cs01" if single names are among the
            instruments, and "quote01" if others are, or with no fit "total_cs01".
        engine: as for `price_book`.

    Returns:
        The notionals of protection to buy, and the risk that is left.

    Examples:
        >>> bespoke = dc.Tranche(dc.Pool(["B", "C", "D", "E", "F"]), 0.05, 0.15, "5Y", notional=1e7)
        >>> print(dc.hedge(bespoke, fit.market, dc.MappedBaseCorrelation(fit)).notionals.round(-4))
        [-6010000. -4880000.  3190000.]
    """
    require_type("trades", trades, Book | Product, "a Book, or trades like a Tranche")
    if is_tracing():
        raise InputError("hedge runs on the host, so not under jit, vmap or grad")
    if isinstance(trades, Product) and not has_model(models):
        trades, models = trades.under(models)
    own = marked(book_of(trades), market, models, engine)
    result = hedge_of(book_greeks(own, market), own, models, instruments, measures, engine)
    warn_of_left_out(result.errors)
    if not offsets_all(result.before, result.residual):
        warnings.warn(result.message, stacklevel=2)
    return result


def hedge_of(
    risk: BookGreeks,
    own: MarkedBook,
    models: Models,
    instruments: Any,
    measures: Any,
    engine: Engine | None,
) -> Hedge:
    """`hedge`, with no warning."""
    chosen = instruments_of(instruments, risk, models, engine)
    weights = _weights(measures, chosen, bool(risk._fits()))
    greeks_of = functools.cache(lambda k: position_greeks(chosen[k].trade, chosen[k].marking))
    table = functools.partial(_table, risk, own, chosen, greeks_of)

    risks, before, by_instrument = table(list(weights), range(len(chosen)))
    scales = np.array([weights[measure] for measure, _ in risks])
    notionals = _least_squares(by_instrument * scales[None], before * scales)
    residual, used = before + notionals @ by_instrument, np.flatnonzero(notionals).tolist()

    other_risks, others, by_used = table(
        [x for x in ("cs01", "correlation") if x not in weights], used
    )
    traded = {chosen[k].label: _traded(chosen[k], notionals[k], greeks_of(k)) for k in used}
    tags = {chosen[k].label: {"model": chosen[k].marking.key} for k in used}
    unhedged = np.stack([others, others + notionals[used] @ by_used])
    arrays: Any = on_device((notionals, before, residual, unhedged))
    return Hedge(
        tuple(x.label for x in chosen),
        arrays[0],
        risks,
        arrays[1],
        arrays[2],
        book=Book(traded, tags=tags) if used else None,
        message=_verdict(risks, before, residual),
        _others=arrays[3],
        _other_risks=other_risks,
        _errors=risk._errors,
    )


def _weights(measures: Any, chosen: list[Instrument], fitted: bool) -> dict[str, float]:
    if measures is None:
        names = [isinstance(x.trade, Cds) for x in chosen]
        measures = ["quote01"] * (fitted and not all(names)) + ["cs01"] * any(names) or "total_cs01"
    given = measures if isinstance(measures, Mapping) else dict.fromkeys(listed(measures), 1.0)
    if not given:
        raise InputError("a hedge needs at least one measure to offset")
    rule = (lambda w: (w > 0) & (w < np.inf), "above 0")
    return {
        choice("a measure", measure, HedgedMeasure): float(numbers(measure, x, *rule, shape=()))
        for measure, x in given.items()
    }


def _table(
    risk: BookGreeks,
    own: MarkedBook,
    chosen: list[Instrument],
    greeks_of: Callable[[int], Greeks],
    measures: list[str],
    wanted: Sequence[int],
) -> tuple[Labels, np.ndarray, np.ndarray]:
    """The labels of some risks, the book's [risk], and some instruments' [instrument, risk].

    A quoted contract's risk to the quotes is to its own alone, so needs no Greeks.
    """
    priced = [k for k in wanted if chosen[k].column is None or measures != ["quote01"]]
    priced = [k for k in priced if not chosen[k].idle]
    risks = dict(zip(risk.ids, risk._each, strict=True)) | {f" {k}": greeks_of(k) for k in priced}
    markings = {id(x): x for x in (*own.markings, *(chosen[k].marking for k in priced))}
    both = joined(risks, own._replace(markings=list(markings.values())), risk._market, {})
    labels, net, columns = list[tuple[str, str]](), [np.zeros(0)], [np.zeros((len(wanted), 0))]
    for measure in measures:
        found = exposures(both, measure)
        rows = np.zeros((len(chosen), len(found.labels)))
        rows[priced] = found.amounts[len(risk.ids) :]
        for k, x in enumerate(chosen if measure == "quote01" else ()):
            if x.column is not None:
                rows[k] = x.quote01 * (np.arange(rows.shape[1]) == x.column)
        labels += [(measure, label) for label in found.labels]
        net.append(found.amounts[: len(risk.ids)].sum(0))
        columns.append(rows[list(wanted)])
    return tuple(labels), np.concatenate(net), np.concatenate(columns, axis=1)


def _least_squares(by_instrument: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """Each instrument is scaled to a risk of 1, so that only true near-copies count as one."""
    if not (np.isfinite(risks).all() and np.isfinite(by_instrument).all()):
        raise InputError("a measure that is to be offset is not finite for some trade")
    sizes, least = np.linalg.norm(by_instrument, axis=1), epsilon() ** 0.5
    sizes = np.where(sizes > 0, sizes, np.inf)
    taken = np.linalg.lstsq((by_instrument / sizes[:, None]).T, -risks, rcond=least)[0]
    return np.where(np.abs(taken) > least * np.linalg.norm(risks), taken, 0) / sizes


def _traded(instrument: Instrument, notional: float, risk: Greeks) -> Product:
    trade = instrument.sized(notional)
    return replace(trade, upfront=risk._values().upfront) if instrument.at_market else trade


def offsets_all(before: Any, residual: Any) -> bool:
    return bool(np.linalg.norm(residual) <= epsilon() ** 0.4 * np.linalg.norm(before))


def _verdict(risks: Labels, before: np.ndarray, residual: np.ndarray) -> str:
    measures = " and ".join(dict.fromkeys(measure for measure, _ in risks))
    if offsets_all(before, residual):
        return f"the hedge offsets all of {measures}"
    share, worst = np.linalg.norm(residual) / np.linalg.norm(before), np.abs(residual).argmax()
    return (
        f"these instruments cannot offset all of {measures}. The nearest hedge leaves {share:.2%} "
        f"of it, and most in {' '.join(risks[worst]).strip()}: {residual[worst]:,.6g} "
        f"from {before[worst]:z,.6g}"
    )
