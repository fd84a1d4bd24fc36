"""The double t copula of Hull and White (2004)."""

import math

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.models.copulas.gaussian import ONE_CORRELATION, checked_one_correlation, loading_of
from diffcdo.models.copulas.one_factor import Latent, OneFactor, OneFactorModel
from diffcdo.models.parameters import Interval, Parameter
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import epsilon, nan_unless
from diffcdo.numerics.quantiles import Quantiles, student_quantiles
from diffcdo.numerics.student import MOST_DOF, Student


class DoubleTCopula(OneFactorModel):
    """Name i defaults by t if b M + sqrt(1 - b^2) e_i is below a threshold, where M and e_i are
    independent t variables that are scaled to a variance of 1.

    Give no arguments for a model whose three parameters are to be calibrated.

    Args:
        correlation: b^2, from 0 to below 1.
        market_dof, name_dof: the degrees of freedom of M and of each e_i, above 2. One that is left
            out, or infinite, makes that variable normal.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.

    Examples:
        >>> model = dc.DoubleTCopula(0.3, market_dof=5, name_dof=5)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1458 0.0993]
    """

    correlation: Float[Array, ""] | None
    market_dof: Float[Array, ""] | None
    name_dof: Float[Array, ""] | None
    recovery: Recovery | None
    _required = ("correlation",)

    def __init__(
        self,
        correlation: Numbers | None = None,
        market_dof: Numbers | None = None,
        name_dof: Numbers | None = None,
        *,
        recovery: Recovery | None = None,
    ) -> None:
        self.correlation = None if correlation is None else checked_one_correlation(correlation)
        self.market_dof = _checked_dof("market_dof", market_dof)
        self.name_dof = _checked_dof("name_dof", name_dof)
        self.recovery = checked_recovery(recovery)
        if correlation is not None and self.market_dof is None and self.name_dof is None:
            raise InputError(
                "give a DoubleTCopula a finite market_dof, name_dof or both: with neither, it is "
                "the GaussianCopula"
            )

    def parameter_specs(self) -> list[Parameter]:
        """One variable's degrees of freedom stay infinite if only the other's were given."""
        both = ["market_dof", "name_dof"]
        free = [name for name in both if getattr(self, name) is not None] or both
        degrees = (Parameter((name,), "shape", Interval(2.05, 100.0), (4,)) for name in free)
        return [ONE_CORRELATION, *degrees]

    def one_factor(self, probabilities: Float[Array, "date name"], tables: Latent) -> OneFactor:
        return tables.one_factor(probabilities)

    def tables(self) -> Latent:
        """p(t | M) = T_n(s_n (c(t) - b M / s_m) / sqrt(1 - b^2)), where b^2 is the correlation.

        M is a standard t with m degrees of freedom, and T_n the distribution function of one with
        n. Their deviations are s_k = sqrt(k / (k - 2)). c(t) is solved for, so that E[p] = p(t).
        """
        assert self.correlation is not None
        loading = loading_of(self.correlation, epsilon() ** 0.5)
        slope = loading / jnp.sqrt(1 - loading**2) * _deviation(self.name_dof)
        slope /= _deviation(self.market_dof)
        noise = None if self.name_dof is None else Student.of(self.name_dof)
        if self.market_dof is None:
            return Latent.of(Partial(jnp.multiply, slope), noise, self.breaks())
        market = student_quantiles(Student.of(self.market_dof), slope)
        return Latent.of(Partial(Quantiles.at, market), noise, self.breaks())


def _checked_dof(argument: str, dof: Numbers | None) -> Array | None:
    if dof is None:
        return None
    rule = "above 2 and at most a million, or else infinite"
    value = numbers(
        argument, dof, lambda n: (n > 2) & ((n <= MOST_DOF) | np.isinf(n)), rule, shape=()
    )
    return None if concrete(dof) == math.inf else value


def _deviation(dof: Array | None) -> Array:
    return jnp.ones(()) if dof is None else jnp.sqrt(dof / nan_unless(dof > 2, dof - 2))
