"""The base correlations that any model implies for a pool."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import summing_engine
from diffcdo.market.dates import DateLike, to_maturity
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.models.base_correlation import Surface
from diffcdo.models.elliptical import MOST_FITTED_CORRELATION
from diffcdo.models.gaussian import GaussianCopula
from diffcdo.models.mapping import Mapping
from diffcdo.numerics.arrays import epsilon, take
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.interpolation import linear
from diffcdo.numerics.roots import find_root
from diffcdo.preparation import prepare
from diffcdo.pricing.estimates import final_losses
from diffcdo.pricing.mapping import mapped_skews
from diffcdo.problem import Problem
from diffcdo.products.pool import Pool, require_plain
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

    Example:
        implied_skew(pool, fit.market, fit.model, [0.01, 0.05, 0.2], "4Y")
    """
    require_plain(pool, "implied_skew")
    engine = summing_engine(model, engine, "implied_skew")
    problem = prepare(Tranche(pool, 0.0, strikes, to_maturity(maturity)), market, model, engine)
    resolved = problem.model
    if isinstance(resolved, Mapping):
        kinds = {jax.tree.structure(source.surface.recovery) for source in resolved.sources}
        if len(kinds) > 1:
            raise InputError("a skew needs one kind of recovery, but these indices have several")
    return _skew(problem).reshape(problem.terms.detach.shape)


@jax.jit
def _skew(problem: Problem) -> Float[Array, " strike"]:
    problem = problem.flattened()
    model, strikes = problem.model, problem.terms.detach
    first = model.sources[0].surface if isinstance(model, Mapping) else model
    assert first is not None
    if isinstance(first, Surface) and first.interpolation == "correlation":
        if not isinstance(model, Mapping):
            return linear(strikes, *first.skew(problem.plan.horizons[0]))
        if len(model.sources) == 1:
            return linear(strikes, *take(mapped_skews(problem, model, model.sources[0]), 0))

    args = (problem.replace(model=None), first.recovery, final_losses(problem))
    fixed, guess = jax.lax.stop_gradient(args), jnp.full((len(strikes), 1), 0.4)
    root = find_root(
        lambda c: (_gaps(c, fixed), None), guess, 0.0, MOST_FITTED_CORRELATION, tolerance=epsilon()
    )
    found = (jnp.abs(root.residual) < epsilon() ** 0.5) & (root.value != guess)
    return jnp.where(found, implicit(_gaps, root.value, args), jnp.nan)[:, 0]


def _gaps(correlations: Float[Array, "strike 1"], args: Any) -> Float[Array, "strike 1"]:
    problem, recovery, targets = args

    def loss(base: tuple[Array, Array]) -> Array:
        copula = GaussianCopula(base[0][0], recovery=recovery)
        return final_losses(problem.select(base[1]).replace(model=copula))

    return targets[:, None] - jax.lax.map(loss, (correlations, jnp.arange(len(targets))))
