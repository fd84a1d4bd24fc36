"""The simulation engine's settings."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Int, PRNGKeyArray

from diffcdo.checks import checked_key, flag, whole_number
from diffcdo.engines.base import Engine

PARTS = 32  # independent estimates of each Greek, whose spread gives its error to about 13%
_PSEUDO_BATCHES = 256  # to about 4%. Sobol points gain most in large sets, so have fewer


class MonteCarlo(Engine):
    """Simulates paths of the factors and of the names' defaults, in memory that does not grow.

    Prices and Greeks are unbiased, and have a `standard_error`. Second derivatives are NaN.

    Example:
        price(tranches, market, model, engine=MonteCarlo(jax.random.key(0), sobol=True))

    Attributes:
        key: the same key gives the same paths.
        paths: the least number to run. It is rounded up to fill batches of equal size, which for
            Sobol points is a power of two.
        control_variate: whether to use the pool's loss, whose mean is known, to cut the error.
        sobol: scrambled Sobol points, or else pseudo-random ones.
        importance_sampling: whether to draw more bad scenarios and weight them down. It cuts the
            error of senior risk several times over, and may add a little to that of equity.
    """

    label: ClassVar[str] = "monte-carlo"
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)
    control_variate: bool = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    importance_sampling: bool = eqx.field(static=True)
    _part: Int[Array, ""] | None = eqx.field(repr=False)

    def __init__(
        self,
        key: PRNGKeyArray,
        *,
        paths: int = 50_000,
        control_variate: bool = True,
        sobol: bool = False,
        importance_sampling: bool = False,
    ) -> None:
        self.key, self.control_variate = checked_key(key), control_variate
        self.paths, self._part = whole_number("paths", paths, least=_PSEUDO_BATCHES), None
        self.sobol = flag("sobol", sobol)
        self.importance_sampling = flag("importance_sampling", importance_sampling)

    @property
    def batches(self) -> int:
        return PARTS if self.sobol else _PSEUDO_BATCHES

    def in_part(self, part: Array) -> "MonteCarlo":
        """With only one of `PARTS` equal shares of the batches to run."""
        return eqx.tree_at(lambda e: e._part, self, part, is_leaf=lambda x: x is None)
