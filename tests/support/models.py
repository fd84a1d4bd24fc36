"""One of every model, and two tranches to price under each.

The market and the size of the trades are those of the recorded results, so as to share programs.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import diffcdo as dc
from support.released.cases import MARKET, MATRIX, POOL

TRADES = dc.Tranche(POOL, [0, 0.15], [0.15, 0.5], "9M", coupon=0.01)
EXACT = dc.Exact()
ENGINE = dc.MonteCarlo(jax.random.key(1), paths=2**16, sobol=True, importance_sampling=True)
DIC = dc.DefaultIndicatorCopula("1Y", np.exp(np.linspace(-3, 4, 12)), armageddon=0.02)
SURFACE = dc.BaseCorrelation([0.1, 0.6], "6M", [0.3, 0.3])
MODELS = {
    "gaussian": dc.GaussianCopula(0.3),
    "multi-factor": dc.GaussianCopula(MATRIX, components=2),
    "student-t": dc.StudentTCopula(0.3, dof=4),
    "double-t": dc.DoubleTCopula(0.3, market_dof=4, name_dof=6),
    "random-loadings": dc.RandomFactorLoadings([0.9, 0.6, 0.3], [-1.5, 0.2]),
    "clayton": dc.ClaytonCopula(0.6),
    "gumbel": dc.GumbelCopula(1.7),
    "frank": dc.FrankCopula(6.0),
    "cs": dc.ConditionalSurvival([dc.PolyaProcess(1.5, 0.01, nodes=4)]),
    "dic": DIC,
    "multi-factor-dic": dc.MultiFactorDIC(
        {"a": DIC, "b": DIC}, dict(zip(POOL.names, "ababa", strict=True)), 0.6
    ),
    "base-correlation": SURFACE,
    "mapped": dc.MappedBaseCorrelation([dc.ReferenceIndex(SURFACE, POOL, MARKET)], "at-the-money"),
}
FACTORS = [dc.PolyaProcess(1.5, 0.01, nodes=3), dc.IntegratedCIR(0.1, 0.1, 1.3, 1.1, nodes=3)]


class Neural(dc.CustomCopula):
    net: eqx.nn.MLP
    repeats: int = 1

    def conditional(self, threshold, z):
        shift = sum(self.net(z) for _ in range(self.repeats))
        return jax.nn.sigmoid(threshold - z + shift)


NEURAL = Neural(eqx.nn.MLP("scalar", "scalar", 7, 1, jnp.tanh, key=jax.random.key(0)), 2)
TRAINED = MODELS | {"cs": dc.ConditionalSurvival(FACTORS), "neural": NEURAL}
