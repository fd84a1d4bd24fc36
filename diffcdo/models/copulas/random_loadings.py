"""The random factor loadings of Andersen and Sidenius (2004)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete
from diffcdo.models.copulas.one_factor import Latent, OneFactor, OneFactorModel
from diffcdo.models.parameters import Interval, Parameter, in_range
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import einsum, library_for, nan_unless, on_host
from diffcdo.numerics.modules import replace
from diffcdo.numerics.special import normal_cdf, normal_pdf

_FURTHEST, _MOST_LOADING, _MOST_VARIANCE = 6.0, 5.0, 0.999


class RandomFactorLoadings(OneFactorModel):
    """Name i defaults by t if a(Z) Z + v e_i is below a threshold. Z and e_i are standard normals,
    a is a step function, and v gives the sum a variance of 1.

    Give no arguments for a model with one step that is to be calibrated.

    Args:
        loadings: the values of a, from the lowest Z up, which is from bad times to good. Each is
            the root of a correlation. One may exceed 1, so long as the variance of a(Z) Z does not.
        thresholds: the rising values of Z at which a steps, one fewer than the loadings.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.

    Examples:
        >>> model = dc.RandomFactorLoadings(loadings=[0.85, 0.4], thresholds=[-2.0])
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1508 0.101 ]
    """

    loadings: Float[Array, " regime"] | None
    thresholds: Float[Array, " step"] | None
    recovery: Recovery | None
    _required = ("loadings",)

    def __init__(
        self,
        loadings: Numbers | None = None,
        thresholds: Numbers | None = None,
        *,
        recovery: Recovery | None = None,
    ) -> None:
        self.loadings, self.thresholds, self.recovery = None, None, checked_recovery(recovery)
        if loadings is None and thresholds is None:
            return
        if loadings is None or thresholds is None:
            raise InputError("give RandomFactorLoadings both loadings and thresholds, or neither")
        self.loadings = in_range("loadings", loadings, 0, _MOST_LOADING)
        steps = in_range("thresholds", thresholds, -_FURTHEST, _FURTHEST)
        self.thresholds = jnp.atleast_1d(steps)
        if steps.ndim > 1 or self.loadings.shape != (steps.size + 1,):
            raise InputError(
                f"loadings has shape {self.loadings.shape} and thresholds {steps.shape}, but they "
                "must be lists, with one more loading than thresholds"
            )
        known = concrete(thresholds)
        if known is not None and (np.diff(known.ravel()) <= 0).any():
            raise InputError(f"thresholds must be in rising order, not {known.tolist()}")
        variance = concrete(_variance(self.loadings, self.thresholds))
        if variance is not None and variance >= 1:
            raise InputError(
                f"these loadings give the common part a variance of {variance:.4g}, but it must be "
                "below 1"
            )

    def parameter_specs(self) -> list[Parameter]:
        """Thresholds stay apart."""
        steps = on_host(np.zeros(1) if self.thresholds is None else self.thresholds)
        ends = (-_FURTHEST, _FURTHEST)
        walls = library_for(steps).pad((steps[1:] + steps[:-1]) / 2, 1, constant_values=ends)
        sizes, between = Interval(0.0, _MOST_LOADING), Interval(walls[:-1], walls[1:])
        return [
            Parameter(("loadings",), "shape", sizes, ([0.9, 0.5], [0.75, 0.4])),
            Parameter(("thresholds",), "shape", between, ([-2.2], [-1.0])),
        ]

    def made_valid(self, start: Any) -> Any:
        """The loadings are scaled down together, if the common part's variance is too near 1."""
        given: Any = self
        most = jnp.maximum(_MOST_VARIANCE, _variance(start.loadings, start.thresholds))
        excess = jnp.maximum(_variance(given.loadings, given.thresholds) / most, 1)
        return replace(self, loadings=given.loadings / jnp.sqrt(excess))

    def breaks(self) -> Float[Array, " step"]:
        assert self.thresholds is not None
        return nan_unless((jnp.diff(self.thresholds) >= 0).all(), self.thresholds)

    def one_factor(self, probabilities: Float[Array, "date name"], tables: Latent) -> OneFactor:
        return tables.one_factor(probabilities)

    def tables(self) -> Latent:
        """p(t | Z) = Phi((c(t) - a(Z) Z) / v), where v^2 = 1 - Var[a(Z) Z].

        c(t) is solved for, so that E[p] = p(t). It takes in the mean of a(Z) Z.
        """
        assert self.loadings is not None
        steps = self.breaks()
        own = 1 - _variance(self.loadings, steps)
        slopes = nan_unless(self.loadings >= 0, self.loadings) / jnp.sqrt(own)
        return Latent.of(Partial(_common_part, slopes, steps), None, steps)


def _common_part(slopes: Array, steps: Array, scores: Array) -> Array:
    return scores * slopes[jnp.searchsorted(steps, scores, method="compare_all")]


def _variance(loadings: Array, thresholds: Array) -> Float[Array, ""]:
    """The variance of a(Z) Z, from the first two moments of Z between the thresholds."""
    density = normal_pdf(thresholds)
    first = jnp.diff(-density, prepend=0.0, append=0.0)
    second = jnp.diff(normal_cdf(thresholds) - thresholds * density, prepend=0.0, append=1.0)
    return einsum("k,k", loadings**2, second) - einsum("k,k", loadings, first) ** 2
