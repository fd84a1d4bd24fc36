"""Whether a fit's miss lies in the quotes, in a fixed recovery, or only in the model."""

from typing import Any

import numpy as np

from diffcdo.calibration.fit import Fit
from diffcdo.numerics.programs import is_tracing
from diffcdo.products.quotes import TrancheQuotes, quote_label
from diffcdo.wording import worded


def why_missed(fit: Fit, *, as_quoted: bool) -> str | None:
    """If the tolerances are the default ones, a bid-ask is taken `as_quoted`."""
    from diffcdo.calibration.loss_processes import Band, LossProcesses  # SciPy is slow to import

    quotes, tolerances = fit.quotes, np.asarray(fit.tolerances)
    if is_tracing() or not isinstance(quotes, TrancheQuotes) or np.isnan(tolerances).any():
        return None
    if (np.abs(fit.residuals) <= tolerances).all():
        return None
    as_quoted &= quotes.bid_ask is not None and fit.model.fitting().within_bid_ask
    band = Band.of(quotes, None if as_quoted else tolerances)
    rows = np.flatnonzero(np.isfinite(tolerances)).tolist()

    def conflict(recoveries: Any) -> list[int]:
        return LossProcesses([quotes.tranches], fit.market, recoveries).conflict(band, rows)

    if found := conflict("any"):
        return f"no model could fit these quotes: {in_conflict(quotes, found)}"
    if fit.model.outline().stochastic_recovery:
        return "only this model misses: some loss process fits all these quotes"
    markdown = worded("recovery=MarkdownRecovery()", "--stochastic-recovery markdown")
    if found := conflict("fixed"):
        return (
            f"no model could fit these quotes at fixed recovery: {in_conflict(quotes, found)}. "
            f"One with a stochastic recovery could: give {markdown}"
        )
    return (
        "only this model misses: some loss process fits all these quotes, even at fixed recovery. "
        f"Try another model, or {markdown}"
    )


def in_conflict(quotes: TrancheQuotes, rows: list[int]) -> str:
    *others, last = (quote_label(quotes, row) for row in rows)
    if not others:
        return f"{last} conflicts with the pool's expected loss"
    return f"{', '.join(others)} and {last} conflict, given the pool's expected loss"
