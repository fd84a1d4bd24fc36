"""The distribution of a pool's loss."""

from collections.abc import Iterable
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers, concrete, numbers
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.dates import DateLike, listed
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool
from diffcdo.models.base import Model
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.programs import program
from diffcdo.pricing.preparation import prepare_pool
from diffcdo.pricing.problem import Problem


class LossDistribution(Shown):
    """The losses that a pool can have at one date, as fractions of its original notional. They
    include those of past defaults.

    Attributes:
        losses: [level], in rising order. Under `jit`, `vmap` or `grad`, where the length must be
            fixed, some are repeated or have no probability.
        probabilities: [level]: that of each loss.

    Examples:
        >>> found = dc.loss_distribution(pool, market, model, "5Y")
        >>> print(round(float(found.mean), 4), round(float(found.quantile(0.99)), 4))
        0.0984 0.4417
    """

    losses: Float[Array, " level"]
    probabilities: Float[Array, " level"]

    @property
    def mean(self) -> Float[Array, ""]:
        return einsum("k,k", self.losses, self.probabilities)

    def quantile(self, level: Numbers) -> Float[Array, "*level"]:
        """The least loss that is not exceeded with probability `level`: the value at risk."""
        tail = 1 - _levels(level)
        beyond = jnp.append(jax.lax.cumsum(self.probabilities, reverse=True)[1:], 0.0)
        return self.losses[jnp.searchsorted(-beyond, -tail - epsilon())]

    def expected_shortfall(self, level: Numbers) -> Float[Array, "*level"]:
        """The mean loss in the worst 1 - `level` of outcomes (Acerbi and Tasche, 2002)."""
        threshold = self.quantile(level)
        excess = jnp.maximum(self.losses[None] - threshold.reshape(-1, 1), 0)
        mean_excess = einsum("lk,k->l", excess, self.probabilities).reshape(threshold.shape)
        return threshold + mean_excess / (1 - _levels(level))


@overload
def loss_distribution(
    pool: Pool, market: Market, model: Model, horizon: DateLike, *, engine: Engine | None = None
) -> LossDistribution: ...
@overload
def loss_distribution(
    pool: Pool, market: Market, model: Model, horizon: Iterable, *, engine: Engine | None = None
) -> Any: ...
def loss_distribution(
    pool: Pool, market: Market, model: Model, horizon: Any, *, engine: Engine | None = None
) -> Any:
    """The distribution of the pool's loss up to a horizon, which is a tenor or a date. A list of
    two or more horizons gives a dict, with a distribution for each.

    Under `MonteCarlo` it is that of the sample, which is kept whole and has no derivatives.

    Args:
        pool: the names, and how much of each.
        market: the names' curves and recoveries, with discounting.
        model: how names default together, like `GaussianCopula(0.3)` or `fit.model`.
        horizon: a tenor or a date, or a list of them.
        engine: as for `price`. By default, the one that suits the pool and the model.

    Returns:
        A `LossDistribution` in fractions of the pool, or a dict of them by horizon.

    Examples:
        >>> found = dc.loss_distribution(pool, market, model, ["3Y", "5Y"])
        >>> print(round(float(found["5Y"].expected_shortfall(0.99)), 4))
        0.5403
    """
    if len(horizons := listed(horizon)) > 1:
        return {x: loss_distribution(pool, market, model, x, engine=engine) for x in horizons}
    problem = prepare_pool(pool, market, model, horizons[0] if horizons else horizon, engine)
    losses, probabilities = _distribution(problem)
    require_valid(model, probabilities)
    levels, masses = concrete(losses), concrete(probabilities)
    if levels is None or masses is None:
        return LossDistribution(losses, probabilities)
    firsts = np.flatnonzero(np.diff(levels, prepend=-np.inf) > 16 * epsilon())
    masses = np.add.reduceat(masses, firsts)
    return LossDistribution(*(jnp.array(x[masses != 0]) for x in (levels[firsts], masses)))


@program
def _distribution(problem: Problem) -> tuple[Array, Array]:
    defaults = problem.bound.defaults(problem.payoff, problem.curves)
    losses, probabilities = problem.engine.distribution(problem.payoff, defaults)
    order = jnp.argsort(losses)
    return losses[order], probabilities[order]


def _levels(level: Numbers) -> Array:
    return numbers("level", level, lambda q: (q > 0) & (q < 1), "between 0 and 1 (99% is 0.99)")
