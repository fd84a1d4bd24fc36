"""The base correlations that any model implies for a pool."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import Numbers
from diffcdo.engines.base import Engine
from diffcdo.market.dates import DateLike, to_maturity
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool, require_plain
from diffcdo.models.base import Model
from diffcdo.models.copulas.gaussian import MOST_FITTED_CORRELATION
from diffcdo.numerics.arrays import epsilon
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.interpolation import linear
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import find_root
from diffcdo.pricing.preparation import engine_for_task, prepare
from diffcdo.pricing.prices import shaped
from diffcdo.pricing.problem import Problem
from diffcdo.products.tranche import Tranche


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
        return linear(strikes, *stated)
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
