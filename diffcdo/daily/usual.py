"""A history's fits of base correlation, each judged against the tranches of the other dates."""

import dataclasses
from collections.abc import Sequence

from diffcdo.calibration.caveats import Layers, on_unquoted, usual_layers, warn_of
from diffcdo.calibration.fit import Fit


def against_usual_tranches(fits: Sequence[Fit]) -> tuple[Fit, ...]:
    """Each fit then says which of the tranches that most dates have it lacked, and warns."""
    if fits[0].model.fitting().method != "bootstrap":
        return tuple(fits)
    usual = usual_layers([fit.quotes for fit in fits])
    return tuple(_judged(fit, usual) for fit in fits)


def _judged(fit: Fit, usual: Layers) -> Fit:
    alone, found = {text for text, _ in on_unquoted(fit.quotes)}, on_unquoted(fit.quotes, usual)
    lines = [line for line in fit.message.split("\n  ") if line not in alone]
    caveats = [text for text in fit.caveats if text not in alone]
    caveats += [text for text, serious in found if serious]
    warn_of([text for text in caveats if text not in fit.caveats], fit.market.date)
    message = "\n  ".join(lines + [text for text, _ in found])
    return dataclasses.replace(fit, message=message, caveats=tuple(caveats))
