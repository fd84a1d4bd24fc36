"""Semi-analytical Monte Carlo: section 3.2 of Li (2010)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from diffcdo.checks import checked_key, whole_number
from diffcdo.core.defaults import Drawing, Draws, JointDefaults, Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.base import Engine, Refusal
from diffcdo.engines.moments.approximate import ConditionalNormal
from diffcdo.numerics.sampling import sobol_normals

BATCHES = 8  # more would give a better standard error, but Sobol points gain most in large sets


class SemiAnalytic(ConditionalNormal):
    """Samples the factors of a `MultiFactorDIC`, and takes the loss given them as normal.

    Prices and Greeks have a `standard_error`, from eight independent batches.

    Args:
        key: the same key gives the same points.
        paths: the least number to run. Each batch of Sobol points is rounded up to a power of two.
        sobol: scrambled Sobol points, or else pseudo-random ones.
        control_variate: whether to cut the error with the price at 100% correlation. By default,
            only pseudo-random points use it: Sobol points gain nothing more from it.

    Examples:
        >>> engine = dc.SemiAnalytic(jax.random.key(0), paths=65_536)
        >>> print(engine.paths, engine.sobol)
        65536 True
    """

    label: ClassVar[str] = "semi-analytic"
    samples: ClassVar[bool] = True
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    control_variate: bool = eqx.field(static=True)
    _batch: Int[Array, ""] | None = eqx.field(repr=False)

    def __init__(
        self,
        key: PRNGKeyArray,
        *,
        paths: int = 8192,
        sobol: bool = True,
        control_variate: bool | None = None,
    ) -> None:
        self.key, self.sobol = checked_key(key), sobol
        self.control_variate = not sobol if control_variate is None else control_variate
        self.paths, self._batch = whole_number("paths", paths, least=256, most=2**24), None

    def admit(self, model: Outline) -> None:
        if not model.tabulated:
            name = type(self).__name__
            raise Refusal(
                f"{name} samples the factors of a MultiFactorDIC: use ConditionalNormal()"
            )

    def in_parts(self, work: Callable[[Engine], Any]) -> Estimate:
        def one(batch: Array) -> Any:
            return work(eqx.tree_at(lambda e: e._batch, self, batch, is_leaf=lambda x: x is None))

        return Estimate(jax.vmap(one)(jnp.arange(BATCHES)))

    def expect(self, payoff: Any, defaults: JointDefaults) -> Estimate:
        if self._batch is None:
            return self.in_parts(lambda part: part.expect(payoff, defaults).mean)
        return super().expect(payoff, defaults)

    def excess(self, scenarios: Scenarios, layers: LossLayers, mean: Array) -> Array:
        """Uses the sample's E[L], so that noise cancels in E[L] - E[(L - K)+]."""
        return self.expected_payoffs(scenarios, layers).T

    @property
    def draws(self) -> Drawing:
        return self._draws

    def _draws(self, factors: int) -> Draws:
        size, keys = math.ceil(self.paths / BATCHES), jax.random.split(self.key, BATCHES)
        if self.sobol:
            size = 1 << (size - 1).bit_length()
            normals = jax.vmap(lambda key: sobol_normals(key, size, factors))(keys)
        else:
            normals = jax.random.normal(self.key, (BATCHES, size, factors))
        return Draws(normals, self._batch, self.control_variate)
