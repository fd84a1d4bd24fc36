"""Semi-analytical Monte Carlo: section 3.2 of Li (2010)."""

import math
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Int, PRNGKeyArray

from diffcdo.checks import checked_key, whole_number
from diffcdo.engines.approximate import ConditionalNormal
from diffcdo.models.base import Draws, FactorModel
from diffcdo.models.multi_factor_dic import MultiFactorDIC
from diffcdo.numerics.sampling import sobol_normals

BATCHES = 8  # more would give a better standard error, but Sobol points gain most in large sets


class SemiAnalytic(ConditionalNormal):
    """Samples the factors of a `MultiFactorDIC`, and takes the loss given them as normal.

    Prices have a `standard_error`, from eight independent batches, and are differentiable.

    Attributes:
        key: the same key gives the same points.
        paths: the least number to run. Each batch of Sobol points is rounded up to a power of two.
        sobol: scrambled Sobol points, or else pseudo-random ones.
        control_variate: whether to cut the error with the price at 100% correlation. By
            default, only pseudo-random points use it: Sobol points gain nothing more from it.
    """

    label: ClassVar[str] = "semi-analytic"
    samples_factors: ClassVar[bool] = True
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

    def in_batch(self, batch: Array) -> "SemiAnalytic":
        return eqx.tree_at(lambda e: e._batch, self, batch, is_leaf=lambda x: x is None)

    def draws(self, model: FactorModel) -> Draws:
        assert isinstance(model, MultiFactorDIC)
        factors = len(model.factors)
        size, keys = math.ceil(self.paths / BATCHES), jax.random.split(self.key, BATCHES)
        if self.sobol:
            size = 1 << (size - 1).bit_length()
            normals = jax.vmap(lambda key: sobol_normals(key, size, factors))(keys)
        else:
            normals = jax.random.normal(self.key, (BATCHES, size, factors))
        return Draws(normals, self._batch, self.control_variate)
