"""The exact engine, which picks a kernel to suit the payoff and the pool."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import is_traced
from diffcdo.core.defaults import Outline
from diffcdo.core.layers import LossLayers
from diffcdo.core.nested import NestedLoss
from diffcdo.core.payoff import Payoff
from diffcdo.core.ranks import NthLoss
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.accuracy import ALLOWED_ERROR, PoolLosses, pool_losses, warn_if_above_allowed
from diffcdo.engines.base import Engine, Job, setting
from diffcdo.engines.exact.accuracy import splitting_error
from diffcdo.engines.exact.counted import ODD_NAMES, common_loss, counted_payoffs, odd_names
from diffcdo.engines.exact.enumeration import state_losses, state_masses
from diffcdo.engines.exact.lattice import (
    lattice_distribution,
    lattice_payoffs,
    lattice_points,
    share_a_unit,
)
from diffcdo.engines.exact.nested import planned_recursion
from diffcdo.engines.exact.random_amounts import random_distribution, random_excess
from diffcdo.engines.exact.ranks import ExactRanks
from diffcdo.engines.quadrature import QuadratureEngine
from diffcdo.numerics.arrays import einsum, replace, take
from diffcdo.numerics.limits import require_affordable
from diffcdo.numerics.loops import when
from diffcdo.numerics.sizes import padded_names

MOST_ENUMERATED = 12
_MOST_CELLS = 2**23  # names times points, past which a lattice is made no finer
_FINEST_RANDOM = 4  # under a stochastic recovery, where the cost is the square of the fineness


class Exact(QuadratureEngine):
    """The full distribution of the loss in each scenario, for any notionals and recoveries.

    It is exact to rounding for up to 12 names, where all but three names lose the same amount, and
    where the losses share a small unit. Otherwise, and under stochastic recovery, they are split
    over a lattice. For fixed recoveries that is made fine enough to keep expected tranche loss
    within 1e-4, or there is a warning. On a lattice, second derivatives in strikes, notionals and
    recoveries are NaN. For nested pools it is the multivariate recursion, which is exact to
    rounding or is refused.

    The distribution is the one that Andersen, Sidenius and Basu (2003) build by adding one name at
    a time: P'(L = k) = (1 - p_i) P(L = k) + p_i P(L = k - l_i), where l_i is the name's loss. Each
    step is a convolution, so the order is free. Here counts of defaults are convolved in a binary
    tree, and unequal losses are multiplied as Fourier transforms.

    Examples:
        >>> value = dc.price(tranches, market, model, engine=dc.Exact())
        >>> print(value.par_spread.round(4))
        [0.145  0.1004]
    """

    label: ClassVar[str] = "exact"
    # `plan` sets the rest. Whether the counted kernel applies is None if the host cannot tell.
    counted: bool | None = setting(None)
    _odd: int = setting(ODD_NAMES)  # the names that the counted kernel enumerates
    _fineness: int = setting(1)  # a multiple of the lattice's usual number of points
    granularity: int | None = setting(None)  # type: ignore[misc]
    # Set by `by_recovery_if`. Equinox needs a field that is not static to be set on the instance.
    _by_recovery: Any = eqx.field(default_factory=lambda: None, repr=False, init=False)

    def serves(self, payoff: Payoff) -> bool:
        return True

    def is_linear_for(self, payoff: Payoff) -> bool:
        return True

    def plan(self, job: Job) -> Engine:
        if isinstance(job.payoff, NthLoss):
            return _RANKS
        if isinstance(job.payoff, NestedLoss):
            return planned_recursion(job.payoff, job)
        kernel = kernel_for(job)
        pools = None if kernel.counted or job.recoveries.stochastic else pool_losses(job)
        return kernel.refined(job, pools or []).affordable(job)

    def refined(self, job: Job, pools: list[PoolLosses]) -> Self:
        """With a lattice that is fine enough for these losses, or else with a warning."""
        random, names = job.recoveries.stochastic, len(job.recoveries.names)
        split = [x for x in pools if x.strikes.size and (random or not is_exact_for(x.losses[0]))]
        finest = _FINEST_RANDOM if random else _MOST_CELLS // (names * lattice_points(names))

        def error(fineness: int) -> float:
            return max((splitting_error(pool, random, fineness) for pool in split), default=0)

        fineness = self._fineness
        while (left := error(fineness)) > ALLOWED_ERROR and 2 * fineness <= finest:
            fineness *= 2
        warn_if_above_allowed(left)
        return replace(self, _fineness=fineness)

    def affordable(self, job: Job) -> Self:
        """Itself, unless the job needs too much memory. A long one gets a warning."""
        names = len(job.payoff.holdings.present)
        lattice = not (self.counted or job.recoveries.stochastic)
        slopes = len(job.payoff.attach) * job.derivatives
        operations = self.cost(job.payoff, job.model) * (4 + 2 * slopes if slopes else 1)
        memory = lattice * names * lattice_points(names, self._fineness) * (90 if slopes else 32)
        task = f"Exact() on {len(job.recoveries.names):,} names"
        require_affordable(task, operations, memory, "use Saddlepoint(), or MonteCarlo(key)")
        return self

    def for_a_book(self) -> Engine:
        return replace(self, _odd=ODD_NAMES)

    def by_recovery_if(self, wanted: Array) -> Engine:
        return replace(self, _by_recovery=wanted)

    def pool_size(self, alive: int, listed: int, coarse: bool) -> int:
        """A pool that is small enough to enumerate stays so."""
        size = min(listed, MOST_ENUMERATED) if alive <= MOST_ENUMERATED else listed
        return padded_names(size, coarse=coarse)

    def cost(self, payoff: Payoff, model: Outline) -> float:
        names = len(payoff.holdings.present)
        each = names * (names if self.counted else 1.5 * lattice_points(names))
        each = 2**names if names <= MOST_ENUMERATED else each
        each = names * 10**4 if model.stochastic_recovery else each
        scenarios = model.scenarios * max(1, math.sqrt((self.granularity or names) / 128))
        return self._fineness * each * scenarios * len(payoff.dates.times)

    def expected_payoffs(
        self, scenarios: Scenarios, layers: LossLayers
    ) -> Float[Array, "date layer"]:
        if scenarios.conditional.stochastic:
            return random_excess(scenarios, layers, self._fineness)
        if len(layers.amounts) <= MOST_ENUMERATED:
            payoffs = layers.payoffs(state_losses(layers.amounts))
            return scenarios.total(lambda p, w: einsum("je,e->j", payoffs, state_masses(p, w)))
        if self.counted is False:
            return lattice_payoffs(scenarios, layers, self._fineness)
        pool = common_loss(layers.amounts, layers.present, self._odd)
        wanted = True if self._by_recovery is None else self._by_recovery
        if self.counted:
            return counted_payoffs(scenarios, layers, pool, wanted)
        counted = when(pool.fits, lambda: counted_payoffs(scenarios, layers, pool, wanted))
        return counted + when(
            ~pool.fits, lambda: lattice_payoffs(scenarios, layers, self._fineness)
        )

    def loss_distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        if scenarios.conditional.stochastic:
            return random_distribution(scenarios, amounts)
        if len(amounts) <= MOST_ENUMERATED:
            return state_losses(amounts), scenarios.total(state_masses)[0]
        return lattice_distribution(scenarios, amounts)


_EITHER, _RANKS = Exact(), ExactRanks()
_COUNTED, _LATTICE = replace(_EITHER, counted=True), replace(_EITHER, counted=False)
_HOMOGENEOUS = replace(_COUNTED, _odd=0)


def kernel_for(job: Job) -> Exact:
    """The one kernel that a tranche's pools need, if the host can tell."""
    if job.recoveries.stochastic and not job.model.other_pools:
        return _EITHER
    held, fixed = job.payoff.holdings, job.payoff.fixed_recovery
    notionals = take(held.notionals, held.present.nonzero()[0])
    pools = [(notionals, job.recoveries.means), *job.model.other_pools]
    pools += [] if fixed is None else [(notionals, fixed)]
    if is_traced(pools):
        return _EITHER
    sides = ((np.asarray(n), np.asarray(r)) for n, r in pools if len(n) > MOST_ENUMERATED)
    odd = [odd_names(n * share) for n, r in sides for share in (1 - r, r)]
    if job.recoveries.varying == "notionals":  # a name that defaults is one odd name more, or fewer
        odd = [count + change for count in odd for change in (-1, 1)]
    if not odd or min(odd) <= ODD_NAMES < max(odd):
        return _EITHER
    return _LATTICE if max(odd) > ODD_NAMES else _COUNTED if max(odd) else _HOMOGENEOUS


def is_exact_for(amounts: Float[np.ndarray, " name"]) -> bool:
    """Whether the distribution of a sum of these fixed amounts is exact to rounding."""
    few = len(amounts) <= MOST_ENUMERATED
    return few or odd_names(amounts) <= ODD_NAMES or share_a_unit(amounts)
