"""An engine on scenarios that are given, with no market, model or quadrature in the way."""

import jax
import jax.numpy as jnp
import numpy as np

import diffcdo as dc
from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Conditional, Scenarios

STRIKES = np.array([0, 0.031, 0.072, 0.155, 0.31, 1])


class Given(Conditional):
    p: jax.Array

    def __call__(self, factors):
        return self.p[:, factors.astype(int)]


@jax.jit
def tranche_losses(p, weights, amounts, engine=dc.Exact()):  # noqa: B008
    scenarios = Scenarios(
        weights[None], jnp.arange(len(weights), dtype=float)[None], Given(p[None])
    )
    layers = LossLayers(amounts, jnp.array(STRIKES[:-1]), jnp.array(STRIKES[1:]))
    return engine.expected_payoffs(scenarios, layers)[0] / np.diff(STRIKES)
