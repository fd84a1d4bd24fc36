"""The saddlepoint engine."""

import functools
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.core.layers import LossLayers
from diffcdo.core.payoff import Payoff
from diffcdo.core.scenarios import Conditional, Scenarios, Typical, may_cross
from diffcdo.engines.accuracy import PoolLosses, pool_losses
from diffcdo.engines.base import Engine, Job, setting
from diffcdo.engines.quadrature import QuadratureEngine
from diffcdo.engines.saddlepoint.accuracy import estimated_error
from diffcdo.engines.saddlepoint.expansion import at_strike, cumulants
from diffcdo.engines.saddlepoint.inversion import MOST_NAMES, inverted_share, inverted_time_values
from diffcdo.engines.saddlepoint.lattice import Comb, Lattice
from diffcdo.numerics.arrays import einsum, replace, take
from diffcdo.numerics.derivatives import at_each
from diffcdo.numerics.loops import map_where, when

_POOR = 1e-3  # an estimated error in expected tranche loss that is worth a warning


class Saddlepoint(QuadratureEngine):
    """Expands the loss in each scenario about the strike, from six cumulants. Its cost is linear
    in the names, for any notionals and recoveries.

    It needs a strike to be several defaults away from no loss, and from total loss. The default
    engine uses it wherever it keeps expected tranche loss within 1e-4. If you name it, it runs on
    any pool, and warns where its error may pass 1e-3.

    Examples:
        >>> names = [f"Stand-in {k}" for k in range(125)]
        >>> large = dc.Market.from_hazards(names, 0.02, 0.4, discount, date="2025-11-19")
        >>> senior = dc.Tranche(dc.Pool(names, range(100, 225)), 0.05, 0.1, "1Y")
        >>> print(
        ...     round(float(dc.price(senior, large, model, engine=dc.Saddlepoint()).par_spread), 4)
        ... )
        0.0294
    """

    label: ClassVar[str] = "saddlepoint"
    _at_once: int = setting(4)  # the strikes that share one pass over the scenarios
    granularity: int | None = setting(None)  # type: ignore[misc]

    def plan(self, job: Job) -> Engine:
        if (pools := pool_losses(job)) is None:
            return self
        if max(map(estimated_error, pools)) > _POOR:
            warnings.warn(
                "these strikes are too few defaults from 0, from each other or from a near-certain "
                "loss for Saddlepoint(): expected tranche loss may be off by more than "
                f"{_POOR:g}. Use Exact()",
                stacklevel=2,
            )
        return self.sized(job, pools)

    def sized(self, job: Job, pools: list[PoolLosses]) -> "Saddlepoint":
        """With room for the job's strikes. Base correlation takes them one at a time."""
        many = job.model.joint and len(pools[0].strikes) > self._at_once
        return replace(self, _at_once=8) if many else self

    def is_linear_for(self, payoff: Payoff) -> bool:
        """To within its own error."""
        return True

    def costs_by_strike(self, scenarios: Scenarios) -> bool:
        return True

    def expected_payoffs(
        self, scenarios: Scenarios, layers: LossLayers
    ) -> Float[Array, "date layer"]:
        """E[(L - lower)+], or 0 for a `lower` that is not inside the range of losses."""
        typical = Typical(jnp.ones((1, len(layers.amounts))), steady=True)
        if scenarios.conditional.stochastic:
            typical = take(scenarios.conditional, 0).typical()
            if typical.steady:
                scenarios = replace(scenarios, conditional=_Chances(scenarios.conditional))
        most = layers.amounts * (typical.fractions.max(0) if typical.steady else 1)
        inside = layers._replace(amounts=most).inside(layers.lower)
        largest = jax.lax.stop_gradient(most.max() + (most.max() == 0))
        amounts = layers.amounts / largest
        lattice = Lattice.of(typical.fractions * amounts[None], typical.steady)

        def some(strikes: tuple[Array, Array]) -> Float[Array, "strike date"]:
            return _excess(scenarios, amounts, lattice, *strikes).T

        order, size = jnp.argsort(~inside), min(self._at_once, len(inside))
        strikes, spare = jnp.where(inside, layers.lower / largest, 1), (0, -len(inside) % size)
        groups = tuple(jnp.pad(x[order], spare).reshape(-1, size) for x in (strikes, inside))
        found = jax.lax.collapse(map_where(groups[1].any(1), some, groups), 0, 2)
        return largest * found[jnp.argsort(order)].T


class _Chances(Conditional):
    """The outcomes' probabilities alone, which spares a derivative the work on their fractions."""

    inner: Conditional

    def __call__(self, factors: Array) -> Float[Array, "outcome name scenario"]:
        return self.inner(factors).probabilities


def _excess(
    scenarios: Scenarios,
    amounts: Float[Array, " name"],
    lattice: Lattice,
    strikes: Float[Array, " strike"],
    wanted: Bool[Array, " strike"],
) -> Float[Array, "date strike"]:
    """E[(L - K)+], with all amounts in units of the largest loss that one name can have."""
    inverts = len(amounts) <= MOST_NAMES

    def weighted_sum(p: Any, weights: Array) -> Float[Array, " strike"]:
        if lattice.steady:
            chances, losses = p.reshape(-1, *p.shape[-2:]), lattice.losses[..., None]
        else:
            chances, losses = p.probabilities, p.fractions * amounts[None, :, None]
        mean, variance = cumulants(chances, losses, range(1, 3))
        gap = strikes[:, None] - mean[None]
        live = wanted[:, None] & (weights != 0)[None]

        def expanded() -> Float[Array, " strike"]:
            kappas = [mean, variance, *cumulants(chances, losses, range(3, 7))]
            block = (kappas, lattice.comb(chances, losses, scenarios.continuous), weights)
            return at_each(strikes, block, function=functools.partial(_time_value, inverts=inverts))

        def inverted() -> Float[Array, " strike"]:
            found = inverted_time_values(strikes, gap, chances, losses)
            return einsum("ks,s->k", inverted_share(gap, variance[None]) * found, weights)

        excess = einsum("ks,s->k", jnp.where(gap >= 0, 0, -gap), weights)
        excess += when((live & may_cross(gap, variance[None], 1.0)).any(), expanded)
        if inverts:
            excess += when((live & (inverted_share(gap, variance[None]) > 0)).any(), inverted)
        return wanted * excess

    return scenarios.total(weighted_sum)


def _time_value(
    strike: Array, block: tuple[list[Array], Comb, Array], inverts: bool
) -> Float[Array, ""]:
    """E[(L - K)+] - (E[L] - K)+ by the series, summed over a block of scenarios."""
    (mean, *kappas), comb, weights = block
    at = at_strike(strike - mean, kappas)
    if inverts:
        weights *= 1 - inverted_share(strike - mean, kappas[0])
    return einsum("s,s", at.time_value + comb.correction(strike, mean, at), weights)
