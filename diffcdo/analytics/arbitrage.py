"""A check of expected tranche losses for arbitrage across strikes and time."""

import dataclasses
import datetime as dt
import math
from typing import Literal

import jax
import numpy as np

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.engines.base import Engine
from diffcdo.market import dates
from diffcdo.market.dates import DateLike
from diffcdo.market.market import Market, layout_of
from diffcdo.market.pool import Pool, require_plain
from diffcdo.models.base import Model
from diffcdo.numerics.programs import program
from diffcdo.pricing.consistency import TOLERANCE
from diffcdo.pricing.preparation import engine_for_task, prepare
from diffcdo.pricing.problem import Problem
from diffcdo.products.quotes import label
from diffcdo.products.tranche import Tranche

Kind = Literal["negative", "excessive", "strike", "time"]
_STRIKES = np.r_[np.arange(0, 150, 5), np.arange(150, 400, 25), np.arange(400, 1001, 100)] / 1000
_FAULTS: dict[Kind, str] = {
    "negative": "is below nothing",
    "excessive": "is above its whole notional",
    "strike": "is above that of the tranche below it",
    "time": "is below its own a quarter earlier",
}


@dataclasses.dataclass(frozen=True)
class Arbitrage:
    """A tranche whose expected loss at maturity cannot come from any joint law of defaults.

    Attributes:
        kind: the loss is "negative"; "excessive", being above 1; above that of the tranche below,
            across "strike"; or below that of the maturity before, across "time".
        maturity: that of the tranche.
        attach: its lower strike, as a fraction of the pool.
        detach: its upper strike.
        size: by how much, as a fraction of the tranche.

    Examples:
        >>> found = dc.find_arbitrage(
        ...     pool, fit.market, fit.model, "1Y", strikes=[0, 0.1, 0.25, 0.3]
        ... )
        >>> print([each.kind for each in found])
        ['strike', 'strike', 'strike', 'strike']
    """

    kind: Kind
    maturity: dt.date
    attach: float
    detach: float
    size: float

    def __str__(self) -> str:
        tranche = label(self.maturity, self.attach, self.detach)
        return f"{tranche}: expected loss {_FAULTS[self.kind]}, by {100 * self.size:.3g}%"


def find_arbitrage(
    pool: Pool,
    market: Market,
    model: Model,
    horizon: DateLike,
    *,
    strikes: Numbers | None = None,
    tolerance: float = TOLERANCE,
    engine: Engine | None = None,
) -> list[Arbitrage]:
    """Every arbitrage among thin tranches that mature each quarter up to a horizon, largest first.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor like "5Y", or a date.
        strikes: in rising order. By default, every 0.5% to 15%, 2.5% to 40%, and 10% to 100%.
        tolerance: the size up to which a fault is put down to the engine's own error.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        A list of `Arbitrage`, which is empty if there is none.

    Examples:
        >>> found = dc.find_arbitrage(
        ...     pool, fit.market, fit.model, "1Y", strikes=[0, 0.1, 0.25, 0.3]
        ... )
        >>> print(len(found))
        4
    """
    rule = "a fraction from 0 to 1 (3% is 0.03)"
    given = _STRIKES if strikes is None else strikes
    numbers("strikes", given, lambda k: (k >= 0) & (k <= 1), rule)
    numbers("tolerance", tolerance, lambda t: t >= 0, "at least 0", shape=())
    grid = concrete(given)
    if grid is None or grid.ndim != 1 or len(grid) < 2 or min(np.diff(grid)) <= 0:
        rule = "two or more plain numbers in rising order"
        raise InputError(f"strikes must be {rule}, not {strikes}")
    days = _quarters(market, dates.to_maturity(horizon, "horizon"))
    terms = (np.tile(grid[:-1], len(days)), np.tile(grid[1:], len(days)))
    trades = Tranche(pool, *terms, [day for day in days for _ in grid[1:]])
    require_plain(pool, "find_arbitrage")
    engine = engine_for_task(engine, model, "find_arbitrage")
    results = _losses(prepare(trades, market, model, engine))
    losses, alive = (np.asarray(x).reshape(len(days), -1) for x in results)
    if np.isnan(losses).any():
        raise InputError("this model gives no finite expected loss, so cannot be checked")
    losses = np.where(alive, losses, np.nan)
    sizes: dict[Kind, np.ndarray] = {
        "negative": -losses,
        "excessive": losses - 1,
        "strike": np.diff(losses, axis=1, prepend=np.nan),
        "time": -np.diff(losses, axis=0, prepend=np.nan),
    }
    found = [
        Arbitrage(kind, days[day], float(grid[k]), float(grid[k + 1]), float(size[day, k]))
        for kind, size in sizes.items()
        for day, k in np.argwhere(size > tolerance)
    ]
    return sorted(found, key=lambda arbitrage: -arbitrage.size)


def _quarters(market: Market, horizon: dates.Maturity) -> list[dt.date]:
    """Roll dates, which share their premium periods, and then the horizon itself."""
    today, conventions = layout_of(market)[:2]
    dates.require_future(horizon, today, conventions)
    years = dates.years_to(horizon, today, conventions)
    end = today + dt.timedelta(days=math.floor(years * dates.DAYS_A_YEAR + 1e-6))
    last_roll = dates.last_roll_date(today)
    rolls = (dates.twentieth(last_roll, 3 * k) for k in range(1, int(4 * years) + 2))
    return [*(day for day in rolls if day < end), end]


@program
def _losses(problem: Problem) -> tuple[jax.Array, jax.Array]:
    return problem.final_losses(), problem.payoff.seasoning(problem.curves.recoveries)[0] > 0
