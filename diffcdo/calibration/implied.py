"""The Gaussian correlations that prices imply.

A compound correlation is the one that reprices a single quote. A skew holds the base correlations
that any model implies for a pool.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.calibration.index import adjust_to_index
from diffcdo.calibration.objectives import out_of_reach, running_errors
from diffcdo.checks import Numbers, require_type
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.dates import DateLike, to_maturity
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, require_plain
from diffcdo.models.base import Model
from diffcdo.models.copulas.gaussian import MOST_FITTED_CORRELATION, GaussianCopula
from diffcdo.numerics.arrays import epsilon
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import find_root
from diffcdo.pricing.preparation import engine_for_task, prepare
from diffcdo.pricing.prices import price, priced, shaped
from diffcdo.pricing.problem import Problem
from diffcdo.products.quotes import TrancheQuotes, check_quotes, index_rows
from diffcdo.products.tranche import Tranche

_GRID = (0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 0.999)
_GOLDEN = (math.sqrt(5) - 1) / 2


class CompoundCorrelation(Shown):
    """The correlations, from 0 to 0.999, at which each quote alone is fair.

    Attributes:
        first: [quote]: the only root, or the lower of two. NaN if there is none, as for the index.
        second: the higher of two roots, which a mezzanine tranche may have. Otherwise NaN.
        market: the market, adjusted to the index if the quotes include it.

    Examples:
        >>> print(round(float(dc.compound_correlation(quotes, market).first[0]), 3))
        0.589
    """

    first: Float[Array, " quote"]
    second: Float[Array, " quote"]
    market: Market


def compound_correlation(
    quotes: TrancheQuotes, market: Market, *, engine: Engine | None = None
) -> CompoundCorrelation:
    """Each quote's own implied correlations. They are differentiable in the quotes and market.

    Args:
        quotes: the market's prices of index tranches.
        market: the names' curves and recoveries, with discounting.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        The `first` and `second` root of each quote.

    Examples:
        >>> print(round(float(dc.compound_correlation(quotes, market).first[0]), 3))
        0.589
    """
    require_type("quotes", quotes, TrancheQuotes, "TrancheQuotes")
    check_quotes(quotes, market)
    if index_rows(quotes).any():
        market = adjust_to_index(market, quotes)
    copula = GaussianCopula(0.3)
    engine = engine_for_task(engine, copula, "compound_correlation")
    roots = _roots(prepare(quotes.tranches, market, copula, engine))
    return CompoundCorrelation(roots[:, 0], roots[:, 1], market)


def compound_errors(
    quotes: TrancheQuotes, roots: CompoundCorrelation, engine: Engine | None
) -> tuple[np.ndarray, list[str]]:
    """Each quote's error at its first root, or else its least error; and a line for each quote
    that has no root, with the range that can be reached."""
    trades, rows = quotes.tranches, np.arange(len(quotes.attach))
    rootless = np.isnan(roots.first)
    trials = [*np.asarray(roots.first)[~rootless], *(_GRID if rootless.any() else ())]
    values = [price(trades, roots.market, GaussianCopula(c), engine=engine) for c in trials]
    errors = np.array([running_errors(v, trades.upfront) for v in values])
    missed = [
        out_of_reach(quotes, row, values, f"correlations from 0 to {MOST_FITTED_CORRELATION}")
        for row in rows[rootless & ~index_rows(quotes)]
    ]
    return errors[np.abs(errors).argmin(0), rows], missed


def _worth(correlation: Array, quote: Problem) -> Array:
    return priced(quote.with_correlation(correlation)).values.pv[0]


def _worths(roots: Float[Array, "root 1"], problem: Problem) -> Float[Array, "root 1"]:
    rows = jnp.arange(len(roots)) // 2
    return map_each(lambda x: _worth(x[0][0], problem.select(x[1][None]))[None], (roots, rows))


@program
def _roots(problem: Problem) -> Float[Array, "quote 2"]:
    fixed, rows = jax.lax.stop_gradient(problem), jnp.arange(len(problem.contract.coupon))
    roots, found = jax.lax.map(lambda row: _pair(fixed.select(row[None])), rows)
    roots = implicit(_worths, roots.reshape(-1, 1), problem).reshape(roots.shape)
    return jnp.where(found, roots, jnp.nan)


def _pair(quote: Problem) -> tuple[Float[Array, " 2"], Bool[Array, " 2"]]:
    """A tranche's worth rises with correlation to one peak and then falls, either part possibly
    being empty. So there is at most one root on each side of any point where it is positive."""
    peak, varies = _positive_point(quote)

    def solve(side: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        sign, lower, upper = side

        def rising(correlation: Array) -> tuple[Array, None]:
            return sign * _worth(correlation, quote), None

        root = find_root(rising, (lower + upper) / 2, lower, upper, tolerance=epsilon() ** 0.75)
        return root.value, varies & (jnp.abs(root.residual) < epsilon() ** 0.5)

    ends = jnp.stack([0, peak, MOST_FITTED_CORRELATION])
    roots, found = jax.lax.map(solve, (jnp.array([1.0, -1.0]), ends[:2], ends[1:]))
    roots = jnp.where(found[0], roots, roots[::-1])
    return roots, jnp.stack([found.any(), found.all()])


def _positive_point(quote: Problem) -> tuple[Array, Array]:
    """A correlation at which the quote's pv is positive, or else that of its greatest pv. Also
    returns whether the pv depends on correlation at all."""
    grid = jnp.array(_GRID)
    worths = jax.lax.map(lambda c: _worth(c, quote), grid)
    best = jnp.argmax(worths)

    # Two close roots can hide between grid points: a golden-section search looks for the gap.
    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        lower, point, upper, height = state
        far = jnp.where(upper - point > point - lower, upper, lower)
        trial = far + _GOLDEN * (point - far)
        worth = _worth(trial, quote)
        keep = jnp.where(worth > height, trial, point)
        drop = jnp.where(worth > height, point, trial)
        lower, upper = jnp.where(drop < keep, drop, lower), jnp.where(drop < keep, upper, drop)
        return lower, keep, upper, jnp.maximum(worth, height)

    varies = jnp.ptp(worths) > epsilon() ** 0.75
    around = grid[jnp.clip(best + jnp.arange(-1, 2), 0, len(grid) - 1)]
    state = (*around, worths[best])
    state = jax.lax.while_loop(lambda s: varies & (s[3] < 0) & (s[2] - s[0] > 1e-5), narrow, state)
    return state[1], varies


def implied_skew(
    pool: Pool,
    market: Market,
    model: Model,
    strikes: Numbers,
    maturity: DateLike,
    *,
    engine: Engine | None = None,
) -> Float[Array, "*strike"]:
    """A model's base correlation at any strikes, for one pool and maturity.

    It is the Gaussian correlation that gives the tranche from 0 to the strike the model's expected
    loss at maturity, under the model's recovery. It is NaN where none does, or all do. A surface
    that is linear in correlation is simply read, after any mapping.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        strikes: [strike]: detachments, as fractions of the pool.
        maturity: a tenor like "5Y", or a date.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        The correlations, by strike.

    Examples:
        >>> print(dc.implied_skew(pool, fit.market, fit.model, [0.05, 0.2], "5Y").round(3))
        [0.589 0.734]
    """
    require_plain(pool, "implied_skew")
    engine = engine_for_task(engine, model, "implied_skew")
    bases = Tranche(pool, 0.0, strikes, to_maturity(maturity))
    return shaped(_skew(prepare(bases, market, model, engine)), bases)


@program
def _skew(problem: Problem) -> Float[Array, " strike"]:
    recovery, strikes = problem.bound.recovery, problem.payoff.detach
    stated = problem.bound.stated_skew(problem.payoff, problem.curves, problem.engine)
    if stated is not None:
        return stated
    args = (problem.with_model(None), recovery, problem.final_losses())
    fixed, guess = jax.lax.stop_gradient(args), jnp.full((len(strikes), 1), 0.4)
    root = find_root(
        lambda c: (_gaps(c, fixed), None), guess, 0.0, MOST_FITTED_CORRELATION, tolerance=epsilon()
    )
    found = (jnp.abs(root.residual) < epsilon() ** 0.5) & (root.value != guess)
    return jnp.where(found, implicit(_gaps, root.value, args), jnp.nan)[:, 0]


def _gaps(correlations: Float[Array, "strike 1"], args: Any) -> Float[Array, "strike 1"]:
    """Each base tranche's target expected loss, less that under the Gaussian copula."""
    problem, recovery, targets = args

    def loss(base: tuple[Array, Array]) -> Array:
        return problem.select(base[1][None]).with_correlation(base[0][0], recovery).final_losses()

    return targets[:, None] - map_each(loss, (correlations, jnp.arange(len(targets))))
