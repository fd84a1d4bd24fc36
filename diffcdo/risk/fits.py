"""Risk to the quotes of fits. A trade depends on a fit in up to three ways: the fit's model is its
own, or it is mapped from that model, or its market has the fit's index basis."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.fit import Fit, Solution, assess
from diffcdo.checks import InputError, is_traced
from diffcdo.engines.base import Engine
from diffcdo.market.basis import IndexBasis
from diffcdo.market.market import Market, layout_of
from diffcdo.models.base_correlation.mapping import MappedBaseCorrelation
from diffcdo.numerics.arrays import BASIS_POINT, alike, is_real, library_for, on_host
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.quotes import index_rows, quote_label

NO_FIT = (
    "quote01 needs the fit itself: call greeks(trades, fit.market, fit), or for a bespoke "
    "greeks(trades, fit.market, MappedBaseCorrelation(fit))"
)


class NamedFit(NamedTuple):
    """A `Fit`, or what a mapping keeps of one."""

    model: Any
    quotes: Any
    market: Market
    engine: Engine
    whole: Fit | None
    place: int | None  # among the mapping's indices
    name: str

    def is_same(self, other: "NamedFit") -> bool:
        return alike((self.model, self.quotes), (other.model, other.quotes))

    def fit(self) -> Fit:
        if self.whole is not None:
            return self.whole
        fitted = np.array(self.quotes.detach) < 1
        solution = Solution(self.model, np.zeros(0), fitted, lambda _: [])
        return assess(solution, self.quotes, self.market, self.engine, "spread", None)


class Exposure(NamedTuple):
    """Some trades' slopes, each with a first axis of trades."""

    fits: list[NamedFit]  # their own
    market: Market
    by_model: Any
    by_basis: Float[Array, "trade *name maturity"]


def fits_of(model: Any, fit: Fit | None, name: str | None = None) -> list[NamedFit]:
    """Those that a model is, or is mapped from."""
    found = []
    if fit is not None:
        own = name or fit.quotes.series or "index"
        found.append(NamedFit(fit.model, fit.quotes, fit.market, fit.engine, fit, None, own))
    indices = model.indices if isinstance(model, MappedBaseCorrelation) else ()
    for k, index in enumerate(indices):
        if index._quotes is not None and index._engine is not None:
            own = index._quotes.series or f"{name or 'index'}{f' {k + 1}' * (len(indices) > 1)}"
            terms = (index.surface, index._quotes, index.market, index._engine)
            found.append(NamedFit(*terms, None, k, own))
    return found


def distinct(fits: Sequence[NamedFit]) -> list[NamedFit]:
    """Each fit once, in order. Where it is some trades' own model, it is named as that."""
    found: list[NamedFit] = []
    for fit in fits:
        place = next((k for k, other in enumerate(found) if other.is_same(fit)), len(found))
        if place == len(found) or (found[place].whole is None and fit.whole is not None):
            found[place : place + 1] = [fit]
    return found


def by_index(fits: Sequence[NamedFit]) -> list[NamedFit]:
    """The first fit to each set of quotes. Two models of one index share its columns."""
    return [x for k, x in enumerate(fits) if not any(alike(x.quotes, y.quotes) for y in fits[:k])]


def quote_labels(fits: Sequence[NamedFit]) -> tuple[str, ...]:
    indices = by_index(fits)
    return tuple(
        f"{fit.name} " * (len(indices) > 1) + quote_label(fit.quotes, row)
        for fit in indices
        for row in range(len(fit.quotes.attach))
    )


def index_coupon(fits: Sequence[NamedFit]) -> Any:
    """That of the one index, if it is quoted with an upfront. Otherwise NaN."""
    if len(fits) != 1 or not hasattr(quotes := fits[0].quotes, "running"):
        return np.float64(np.nan)
    running, upfront = on_host((quotes.running, quotes.upfront))
    xp, stated = library_for((running, upfront)), index_rows(quotes) & (upfront != 0)
    return xp.where(stated.any(), xp.where(stated, running, 0).max(), np.nan)


def quote01_of(exposures: Sequence[Exposure], fits: Sequence[NamedFit]) -> Array:
    """[trade, quote]: for the trades of each exposure in turn, and the quotes of each index."""
    if not fits:
        raise InputError(NO_FIT)
    from diffcdo.calibration.methods import by_quote  # which is seldom needed

    slopes, columns = [_slopes_in(fits, exposure) for exposure in exposures], []
    xp = library_for(slopes)
    for k, named in enumerate(fits):
        _require_sound(fit := named.fit())
        by = jax.tree.map(lambda *x: xp.concatenate(x), *(each[k] for each in slopes))
        # On the host the products are NumPy's, and this setting would compile each program again.
        with jax.default_matmul_precision("highest") if is_tracing() else contextlib.nullcontext():
            columns.append(on_host(by_quote(fit, by)))
    pairs = list(zip(fits, columns, strict=True))
    summed = [sum(x for fit, x in pairs if alike(fit.quotes, y.quotes)) for y in by_index(fits)]
    return BASIS_POINT * library_for(summed).concatenate(summed, axis=1)


def _require_sound(fit: Fit) -> None:
    if fit.objective is None:
        raise InputError("quote01 needs a fit to quotes, not to expected losses")
    if fit.converged is False:
        raise InputError(f"quote01 needs a fit that has converged, but {fit.message}")


def _slopes_in(fits: Sequence[NamedFit], exposure: Exposure) -> list[dict[str, Any]]:
    """For each fit, the slopes in its model and in its basis."""
    own, market, by_model, by_basis = exposure

    def zeros(tree: Any) -> Any:
        return jax.tree.map(lambda x: np.zeros((len(by_basis), *np.shape(x))), tree)

    def add(fit: NamedFit, key: str, slopes: Any) -> None:
        found = sums[next(k for k, other in enumerate(fits) if other.is_same(fit))]
        added = map(lambda x, y: x + y, jax.tree.leaves(found[key]), jax.tree.leaves(slopes))
        found[key] = jax.tree.unflatten(jax.tree.structure(found[key]), added)

    bases = [np.ones(1) if x.market.basis is None else x.market.basis.factors for x in fits]
    models = [eqx.filter(x.model, is_real) for x in fits]
    sums = [zeros({"model": x, "basis": y}) for x, y in zip(models, bases, strict=True)]
    for fit in own if by_model is not None else ():
        if fit.place is None:
            add(fit, "model", by_model)
        else:
            add(fit, "model", (index := by_model.indices[fit.place]).surface)
            if index.market.basis is not None:
                add(fit, "basis", index.market.basis.factors)
    # Each factor moves with one fit alone, though two models of one index have the same basis.
    for k, fit in enumerate((*own, *fits)):
        is_model = k < len(own) and fit.place is None
        if is_model and _outline(market) != _outline(fit.market):
            raise InputError("quote01 needs a market with the fit's index basis, like fit.market")
        if market.basis is not None and index_rows(fit.quotes).any():
            taken = by_basis * (1 if is_model else _is_from(market, fit.market)[None])
            by_knot = taken.reshape(len(taken), -1, taken.shape[-1]).sum(1)
            add(fit, "basis", by_knot @ _spreading(market, fit.market))
            by_basis = by_basis - taken
    return sums


def _outline(market: Market) -> Any:
    return market.basis and (market.basis.maturities, market.basis.names)


def _spreading(market: Market, source: Market) -> np.ndarray:
    """[maturity, source's maturity]: 1 for the source's factor that holds up to each maturity."""
    knots, own = (layout_of(x).basis_knots for x in (market, source))
    return np.eye(len(own))[np.searchsorted(own[:-1], knots)]


def _is_from(market: Market, source: Market) -> np.ndarray:
    """Whether the market's basis is the source's: [1], or [name, 1] if several were joined."""
    basis, own = cast(IndexBasis, market.basis), cast(IndexBasis, source.basis)
    if is_traced((basis, own)):
        return np.full((1,) * basis.factors.ndim, _outline(market) == _outline(source))
    expected = _spreading(market, source) @ np.asarray(own.factors)
    held = (np.asarray(basis.factors) == expected).all(-1) & np.isin(basis.names, own.names)
    if basis.factors.ndim == 1:
        return held.all(keepdims=True)
    return np.isin(market.names, np.array(basis.names)[held])[:, None]
