"""Models in which a name defaults if the common factor, plus noise of its own, is low enough.

They are the double t copula of Hull and White (2004), and the random factor loadings of Andersen
and Sidenius (2004).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.core.scenarios import Conditional
from diffcdo.models.copulas.gaussian import ONE_CORRELATION, checked_one_correlation, loading_of
from diffcdo.models.copulas.one_factor import OneFactor, OneFactorModel
from diffcdo.models.parameters import Interval, Parameter, in_range
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import (
    einsum,
    epsilon,
    library_for,
    nan_unless,
    on_host,
    repeated,
    replace,
)
from diffcdo.numerics.quantiles import Quantiles, noise_scores, student_quantiles, sum_quantiles
from diffcdo.numerics.special import normal_cdf, normal_pdf, normal_quantile
from diffcdo.numerics.student import MOST_DOF, Student

_FURTHEST, _MOST_LOADING, _MOST_VARIANCE = 6.0, 5.0, 0.999


class Latent(NamedTuple):
    """The noise is a standard t, or else a standard normal. Thresholds are quantiles of the sum."""

    factor: Partial
    noise: Student | None
    quantiles: Quantiles

    @classmethod
    def of(cls, factor: Partial, noise: Student | None, breaks: Float[Array, " jump"]) -> "Latent":
        levels = noise_scores()
        if noise is not None:
            levels = jnp.sign(levels) * jnp.sqrt(noise.dof * jnp.expm1(levels**2 / noise.dof))
        return cls(factor, noise, sum_quantiles(factor, Partial(_tails, noise), levels, breaks))

    def one_factor(self, probabilities: Float[Array, "date name"]) -> OneFactor:
        thresholds = self.quantiles.at(normal_quantile(probabilities))
        return OneFactor(_Shifted(thresholds, repeated(self.noise, len(thresholds))), self.factor)


def _tails(noise: Student | None, x: Array) -> tuple[Array, Array]:
    return (normal_cdf(x), normal_cdf(-x)) if noise is None else noise.tails(x)


class _Shifted(Conditional):
    thresholds: Float[Array, "*date name"]
    noise: Student | None

    def __call__(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        """p(t | Z) = F(c(t) - factor(Z)), where F is the distribution function of the noise."""
        return _tails(self.noise, self.thresholds[:, None] - factors[None])[0]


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

    def _tabulate(self) -> Latent:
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

    def _tabulate(self) -> Latent:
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
