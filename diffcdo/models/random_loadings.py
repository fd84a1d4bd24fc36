"""The random factor loadings of Andersen and Sidenius (2004)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Layout
from diffcdo.models.base import FactorModel, Recovery, checked_recovery
from diffcdo.models.latent import latent_model
from diffcdo.models.one_factor import OneFactor, OneFactorModel
from diffcdo.numerics.arrays import einsum, nan_unless
from diffcdo.numerics.special import normal_cdf, normal_pdf

_FURTHEST, _MOST_LOADING = 6.0, 5.0


class RandomFactorLoadings(OneFactorModel):
    """Name i defaults by t if a(Z) Z + v e_i is below a threshold. Z and e_i are standard normals,
    a is a step function, and v gives the sum a variance of 1.

    Give no arguments for a model with one step that is to be calibrated.

    Example:
        RandomFactorLoadings(loadings=[0.85, 0.4], thresholds=[-2.0])

    Attributes:
        loadings: the values of a, from the lowest Z up, which is from bad times to good. Each is
            the root of a correlation. One may exceed 1, so long as the variance of a(Z) Z does not.
        thresholds: the rising values of Z at which a steps, one fewer than the loadings.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
    """

    loadings: Float[Array, " regime"] | None
    thresholds: Float[Array, " step"] | None
    recovery: Recovery | None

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
        rule = f"from 0 to {_MOST_LOADING:g}"
        self.loadings = numbers(
            "loadings", loadings, lambda a: (a >= 0) & (a <= _MOST_LOADING), rule
        )
        rule = f"from -{_FURTHEST:g} to {_FURTHEST:g}"
        steps = numbers("thresholds", thresholds, lambda z: abs(z) <= _FURTHEST, rule)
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

    def resolve(self, layout: Layout) -> "RandomFactorLoadings":
        if self.loadings is None:
            raise InputError(
                "this RandomFactorLoadings has no loadings: give some, or calibrate it"
            )
        return self

    def breaks(self) -> Float[Array, " step"]:
        assert self.thresholds is not None
        return nan_unless((jnp.diff(self.thresholds) >= 0).all(), self.thresholds)

    def one_factor(self, probabilities: Float[Array, "date name"]) -> OneFactor:
        assert self.loadings is not None
        steps = self.breaks()
        own = 1 - _variance(self.loadings, steps)
        slopes = nan_unless(self.loadings >= 0, self.loadings) / jnp.sqrt(own)
        return latent_model(probabilities, Partial(_common_part, slopes, steps), None, steps)

    def bounds(self) -> tuple["RandomFactorLoadings", "RandomFactorLoadings"]:
        """Thresholds stay apart. A step to a variance of 1 or more gives NaN, so is refused."""
        assert self.loadings is not None
        steps = self.breaks()
        walls = jnp.pad((steps[1:] + steps[:-1]) / 2, 1, constant_values=(-_FURTHEST, _FURTHEST))
        lower = (0 * self.loadings, walls[:-1])
        upper = (0 * self.loadings + _MOST_LOADING, walls[1:])
        return self._with(*lower), self._with(*upper)

    def starting_points(self, longest: Maturity) -> list[FactorModel]:
        if self.loadings is not None:
            return [self]
        starts = (((0.9, 0.5), -2.2), ((0.75, 0.4), -1.0))
        return [RandomFactorLoadings(*start, recovery=self.recovery) for start in starts]

    def _with(self, loadings: Array, thresholds: Array) -> "RandomFactorLoadings":
        return eqx.tree_at(lambda m: (m.loadings, m.thresholds), self, (loadings, thresholds))


def _common_part(slopes: Array, steps: Array, scores: Array) -> Array:
    return scores * slopes[jnp.searchsorted(steps, scores, method="compare_all")]


def _variance(loadings: Array, thresholds: Array) -> Float[Array, ""]:
    """Of a(Z) Z."""
    density = normal_pdf(thresholds)
    first = jnp.diff(-density, prepend=0.0, append=0.0)
    second = jnp.diff(normal_cdf(thresholds) - thresholds * density, prepend=0.0, append=1.0)
    return einsum("k,k", loadings**2, second) - einsum("k,k", loadings, first) ** 2
