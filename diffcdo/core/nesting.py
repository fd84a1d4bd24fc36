"""The payoff of trades on nested pools: CDO², CDO³ and baskets of baskets."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import primal
from diffcdo.core.layers import LossLayers
from diffcdo.core.network import Nest, Network
from diffcdo.core.paths import Amounts
from diffcdo.core.payoff import KnownRecoveries, OfSums, of_outstanding, outstanding
from diffcdo.numerics.arrays import nan_unless
from diffcdo.numerics.modules import replace


class NestedLoss(OfSums):
    """The holdings are the names' notionals, seen through the layers."""

    nest: Nest
    amortises: bool = eqx.field(static=True)  # whether recoveries can retire any of the trades
    title: ClassVar[str] = "a trade on nested pools"

    def networks(self, recoveries: Array) -> list[Network]:
        """Of losses, and of recoveries if they can retire anything."""
        sides = (True, False)[: 1 + self.amortises]
        return [self.nest.network(recoveries, self.fixed_recovery, losses=side) for side in sides]

    def planned(self, pool: KnownRecoveries) -> Self:
        self.nest.require_one_recovery(pool.means, self.fixed_recovery, pool.stochastic, pool.names)
        networks = self.nest.known_networks(pool.means, self.fixed_recovery)
        detach = primal(self.detach)
        if networks is None or pool.stochastic or not self.amortises:
            return self
        lowest = 0.0 if detach is None else 1 - detach.max()
        return replace(self, amortises=bool(networks[1].reach()[-1] > lowest))

    def resized(self, names: int) -> Self:
        """Not padded, since its program follows its structure."""
        return self

    def after_default(self, name: Array, recovery: Array) -> Self:
        nest = self.nest.after_default(name, recovery)
        return replace(super().after_default(name, recovery), nest=nest)

    def seasoning(self, recoveries: Array) -> tuple[Array, Array]:
        lost, retired = self._realised(recoveries).sum(0)[..., 0]
        return outstanding(retired), lost

    def amounts(self) -> Amounts:
        """After the loss of all the names come each network's pools."""
        weights, counts = self.nest.weights, np.array(self.nest.counts)[:, None]
        names = self.holdings.weights[None]
        losses, recoveries = (weights, -weights * ~counts), (weights * counts, weights * ~counts)
        rows = [(names, -names), losses, recoveries]
        return Amounts(*map(jnp.concatenate, zip(*rows[: 2 + self.amortises], strict=True)))

    def of_sums(self, recoveries: Array, sums: Array) -> Float[Array, "2 trade state"]:
        networks = self.networks(recoveries)
        tops = map(Network.top_sum, networks, jnp.split(sums[1:], len(networks)))
        return jnp.stack([self.to_come(recoveries, *side) for side in enumerate(tops)]).sum(0)

    def pool_loss(self, recoveries: Array, sums: Array) -> Float[Array, " state"]:
        return self.networks(recoveries)[0].top_sum(sums[1 : 1 + len(self.nest.parents)])

    def to_come(self, recoveries: Array, side: int, tops: Array) -> Float[Array, "2 trade state"]:
        """What these sums at the top add to the realised ones, as fractions of what is left."""
        realised = self._realised(recoveries)
        left = outstanding(realised.sum(0)[1, :, 0])
        return of_outstanding(self._taken(recoveries, side, tops) - realised[side], left)

    def _realised(self, recoveries: Array) -> Float[Array, "side 2 trade 1"]:
        nothing = jnp.zeros((len(self.nest.parents), 1))
        tops = (network.top_sum(nothing) for network in self.networks(recoveries))
        return jnp.stack([self._taken(recoveries, *side) for side in enumerate(tops)])

    def _taken(self, recoveries: Array, side: int, tops: Array) -> Float[Array, "2 trade state"]:
        """The fractions of each trade that are lost and retired."""
        nest, attach, detach = self.nest, self.attach, self.detach
        strikes = (1 - detach, 1 - attach) if side else (attach, detach)
        valid = (attach >= 0) & (attach < detach) & ((detach <= 1) | nest.counts[-1])
        retired = (
            LossLayers(tops, *strikes).payoffs(tops) / nan_unless(valid, detach - attach)[:, None]
        )
        if not nest.counts[-1]:
            return jnp.stack([(1 - side) * retired, retired])
        triggers = nest.trigger_recoveries(recoveries, self.fixed_recovery)
        top = len(nest.parents) - 1
        settled = top + detach.astype(int)  # the row of the nth member to default, if one has
        recovery = triggers[jnp.where(settled < len(triggers), settled, top)]
        return jnp.stack([(1 - recovery[:, None]) * retired, retired])
