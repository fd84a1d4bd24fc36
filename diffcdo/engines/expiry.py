"""Options on tranches: a simulation to the expiry, and then a sum over scenarios on each path.

On a path, F is the forward tranche's value. A receiver gets max(-F, 0), which is bounded by the
premium leg, and so is what is simulated. A payer is that plus the forward tranche, which is exact.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.defaults import JointDefaults
from diffcdo.core.dynamics import USUAL_SCENARIOS, Dynamics, OptionLoss, Past, State, drawn
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.engines.base import Engine
from diffcdo.engines.quadrature import ScenarioEngine
from diffcdo.engines.simulation import PARTS, PSEUDO_BATCHES, MonteCarlo
from diffcdo.numerics.arrays import einsum, epsilon, replace, take
from diffcdo.numerics.derivatives import first_order, likelihood_ratio
from diffcdo.numerics.devices import shared_loop

OPTION_PATHS = 2048
_EXPIRY: Any = 0  # the only stop


class ToExpiry(Engine):
    """The `outer` engine gives the key and the number of paths."""

    label: ClassVar[str] = MonteCarlo.label
    smooth: ClassVar[bool] = False
    samples: ClassVar[bool] = True
    outer: MonteCarlo
    inner: ScenarioEngine  # for the forward tranche today
    on_paths: ScenarioEngine

    def pool_size(self, alive: int, listed: int, coarse: bool) -> int:
        return self.inner.pool_size(alive, listed, coarse)

    def by_recovery_if(self, wanted: Array) -> Engine:
        inner, on_paths = (x.by_recovery_if(wanted) for x in (self.inner, self.on_paths))
        return replace(self, inner=inner, on_paths=on_paths)

    def in_parts(self, work: Any) -> Estimate:
        return self.outer.in_parts(lambda outer: work(replace(self, outer=outer)))

    def expect(self, payoff: OptionLoss, defaults: JointDefaults) -> Estimate:
        contract, layers = payoff.contract, payoff.underlying()
        exact = self.inner.expect(layers, defaults).mean
        forward = contract.exercised(exact, defaults.curves)
        dynamics = defaults.dynamics(payoff.dates.times, contract.expiry[None])
        dynamics = dynamics.for_scenarios(np.ones(1, bool), USUAL_SCENARIOS)
        paths = _Paths(self, layers, dynamics, _Affine.of(contract, exact, defaults), forward)
        receivers = first_order(paths, value=_Paths.controlled, slope=_Paths.with_slopes)
        premiums = receivers + ((contract.side > 0) * forward)[None]
        shape = (2, len(forward), exact.shape[2])
        spread = jax.vmap(lambda x: jnp.broadcast_to(x[None, :, None], shape))(premiums)
        return Estimate(jax.vmap(lambda x: jnp.append(exact, x, 1))(spread))


class _Affine(eqx.Module):
    """F as a function of the expected payoffs, so that no path works out the legs again."""

    offset: Float[Array, " trade"]
    slopes: Float[Array, "trade 2 layer date"]

    @classmethod
    def of(cls, contract: Any, like: Expected, defaults: JointDefaults) -> "_Affine":
        given = (jnp.zeros_like(like), defaults.curves)
        return cls(contract.exercised(*given), jax.jacrev(contract.exercised)(*given))

    def __call__(self, expected: Expected) -> Float[Array, " trade"]:
        return self.offset + einsum("tsld,sld->t", self.slopes, expected)


class _Paths(eqx.Module):
    engine: ToExpiry
    layers: Payoff
    dynamics: Dynamics
    worth: _Affine
    forward: Float[Array, " trade"]  # E[F]

    def controlled(self) -> Float[Array, "batch trade"]:
        """Receivers, with F as a control variate. If F is certain, that is the intrinsic value."""
        values = self._each(lambda state, _, past: self._forward(state, past))
        payoffs, gaps = jnp.maximum(-values, 0), values - values.mean((0, 1), keepdims=True)
        variance = (gaps**2).mean((0, 1))
        slope = (gaps * payoffs).mean((0, 1)) / variance
        slope = jnp.where(variance > epsilon(), slope, -1.0 * (self.forward < 0))
        return payoffs.mean(1) - slope[None] * (values.mean(1) - self.forward[None])

    def with_slopes(self) -> Float[Array, "batch trade"]:
        """Receivers, with unbiased derivatives. Those have three parts: in F on each path; in the
        chance of each default before the expiry; and in the density of the factors' path."""

        def payoff(state: State, chances: Array, past: Past) -> Array:
            # F is linear in each default, so its slopes give F with any one name's fate changed.
            held, known = jax.lax.stop_gradient((self, (state, past)))
            slopes = jax.jacrev(held._forward, 1)(*known)[..., 0]
            value = self._forward(state, past)
            alive = value[:, None] - einsum("tkn,kn->tn", slopes, past[..., 0])
            steps = jnp.maximum(-alive[:, None] - slopes, 0) - jnp.maximum(-alive, 0)[:, None]
            by_default = einsum("tkn,kn->t", jax.lax.stop_gradient(steps), chances[..., 0])
            excess = jnp.maximum(-value, 0) - jnp.maximum(-held.forward, 0)
            return excess * likelihood_ratio(state.log_density) + by_default

        return self._each(payoff).mean(1)

    def _forward(self, state: State, past: Past) -> Float[Array, " trade"]:
        stop, dynamics = _EXPIRY, self.dynamics
        given = dynamics.given(stop, state, past).at_dates(self.layers.dates.used)
        means = dynamics.pool_mean(stop, state, past, given)
        return self.worth(
            self.engine.on_paths.summed(self.layers, dynamics.recoveries, given, means)
        )

    def _each(self, work: Any) -> Float[Array, "batch path trade"]:
        """`work(state, chances of default, defaults)` on each path of the engine's batches."""
        outer, dynamics = self.engine.outer, self.dynamics
        size = math.ceil(outer.paths / PSEUDO_BATCHES)
        batches = jnp.arange(PSEUDO_BATCHES).reshape(-1, PARTS)
        batches = batches.ravel() if outer._part is None else batches[:, outer._part]
        numbers = (size * batches[:, None] + np.arange(size)[None]).ravel()
        keys = jax.vmap(lambda k: jax.random.split(jax.random.fold_in(outer.key, k)))(numbers)
        states = jax.vmap(lambda key: take(dynamics.draw(key), 0))(keys[:, 0])
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, dynamics.recoveries.shape))

        def one(path: tuple[State, Array]) -> Array:
            chances = dynamics.by_then(_EXPIRY, path[0]).probabilities
            return work(path[0], chances, drawn(chances, path[1]))

        return shared_loop(one, (states, uniforms(keys[:, 1]))).reshape(len(batches), size, -1)
