"""The exact engine, which picks one of four kernels to suit the pool."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.base import DeterministicEngine, Layers
from diffcdo.engines.counted import all_fit, census, counted_payoffs
from diffcdo.engines.enumeration import state_losses, state_masses
from diffcdo.engines.lattice import lattice_distribution, lattice_payoffs
from diffcdo.engines.random_amounts import random_distribution, random_excess
from diffcdo.models.base import Random, Scenarios
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.control import when, when_recomputed

_MOST_ENUMERATED = 12


class Exact(DeterministicEngine):
    """The full distribution of the loss in each scenario, for any notionals and recoveries.

    It is exact to rounding for up to 12 names, where all but three names lose the same amount, and
    where the losses share a small unit. Otherwise, and under stochastic recovery, they are split
    over a fine lattice, which keeps expected tranche loss within about 1e-4. This is the default.
    For nested pools it is the multivariate recursion, which is exact to rounding or is refused.
    """

    label: ClassVar[str] = "exact"
    _always_counted: ClassVar[bool] = False

    def expected_payoffs(self, scenarios: Scenarios, layers: Layers) -> Float[Array, "date layer"]:
        if isinstance(scenarios.conditional, Random):
            return random_excess(scenarios, layers)
        if len(layers.amounts) <= _MOST_ENUMERATED:
            payoffs = layers.payoffs(state_losses(layers.amounts))
            return scenarios.total(lambda p, w: einsum("je,e->j", payoffs, state_masses(p, w)))
        pool = census(layers.amounts, layers.present)
        if self._always_counted:
            return counted_payoffs(scenarios, layers, pool)
        counted = when(pool.fits, lambda: counted_payoffs(scenarios, layers, pool))
        return counted + when_recomputed(~pool.fits, lambda: lattice_payoffs(scenarios, layers))

    def specialised(self, pools: Sequence[Float[np.ndarray, "side name"]]) -> DeterministicEngine:
        large = [amounts for amounts in pools if amounts.shape[1] > _MOST_ENUMERATED]
        return _COUNTED if large and all(map(all_fit, large)) else self

    def distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        if isinstance(scenarios.conditional, Random):
            return random_distribution(scenarios, amounts)
        if len(amounts) <= _MOST_ENUMERATED:
            return state_losses(amounts), scenarios.total(state_masses)[0]
        return lattice_distribution(scenarios, amounts)


class _Counted(Exact):
    """Leaves out the lattice kernel, which is a third of the time that compiling takes."""

    _always_counted: ClassVar[bool] = True


EXACT, _COUNTED = Exact(), _Counted()  # built once, since a module takes a fiftieth of a price
