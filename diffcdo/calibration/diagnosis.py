"""Why a search ended where it did: at a minimum, stalled, or out of steps."""

import dataclasses
import functools

import numpy as np

from diffcdo.calibration.driver import Minimum
from diffcdo.calibration.levenberg_marquardt import damped_move
from diffcdo.calibration.misfit import QuoteMisfit, sum_of_squares
from diffcdo.numerics.arrays import on_host
from diffcdo.wording import worded

_DAMPINGS = (1e-2, 1e-5, 1e-8)  # as shares of the greatest curvature
_PROMISE = 0.25  # the share of the loss that a move must promise to gain, for a stall
_MOST_LISTED = 6


@dataclasses.dataclass
class Ending:
    misfit: QuoteMisfit
    found: Minimum
    max_steps: int
    where: str = ""

    @property
    def is_short(self) -> bool:
        """Whether a lower point may well exist, so that the miss says nothing of the model."""
        return not self.found.settled or self._is_lone or self._has_stalled

    @property
    def _is_lone(self) -> bool:
        return self.found.descents > 1 and not self.found.confirmed

    @functools.cached_property
    def _has_stalled(self) -> bool:
        misfit, free = self.misfit, self.found.free
        point = misfit.at(free)
        errors, slopes = on_host((point.errors, misfit.jacobian(free, point)))
        dampings = np.multiply(_DAMPINGS, (slopes**2).sum(0).max())
        moves = on_host([damped_move(errors, slopes, x, 1.0, misfit.one_sided) for x in dampings])
        promised = sum_of_squares(errors[None] + np.stack(moves) @ slopes.T, misfit.one_sided)
        return bool((promised < (1 - _PROMISE) * self.found.loss).any())

    def lines(self, _missed: np.ndarray) -> list[str]:
        found, chart = self.found, self.misfit.chart
        tried = self.where + (
            f", in the best of {found.descents} searches" if found.descents > 1 else ""
        )
        if not found.settled:
            more = worded("max_steps", "--max-steps")
            line = f"used all its {self.max_steps} steps{tried}, so a greater {more} may get closer"
        elif self._has_stalled:
            line = f"stalled short of a minimum{tried}, so another start may get closer"
        elif self._is_lone:
            line = f"found this minimum only once{tried}, so another start may get closer"
        else:
            line = f"could get no lower{tried}: at a local minimum, more steps would not help"
        lines = [f"the optimiser {line}"]
        if edges := chart.on_bounds(chart.at(found.free)):
            more = f" and {len(edges) - _MOST_LISTED} more" if edges[_MOST_LISTED:] else ""
            lines.append(f"these ended on a bound: {', '.join(edges[:_MOST_LISTED])}{more}")
        return lines
