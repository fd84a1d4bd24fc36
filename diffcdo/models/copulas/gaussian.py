"""The Gaussian copula, with a faster rule for one factor."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.defaults import Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.scenarios import BLOCK, Barriers, Conditional, Continuum, Scenarios
from diffcdo.models.copulas.elliptical import Elliptical
from diffcdo.models.copulas.elliptical_scenarios import BoundElliptical
from diffcdo.models.marginals import Marginals
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import einsum, repeated
from diffcdo.numerics.elliptical import Margin
from diffcdo.numerics.quadrature import normal_trapezoid
from diffcdo.numerics.special import normal_cdf

_REACH = 6.0  # of the window, in standard deviations
_SPACING = 1.45  # between nodes, in widths of the sharpest feature of the integrand
_MOST_NODES = 4096


class GaussianCopula(Elliptical):
    """Name i defaults by t if b_i . Z + sqrt(1 - |b_i|^2) e_i is below a threshold (Li, 2000).

    Give either `correlation` or `loadings`, or neither for a model that is to be calibrated. Up to
    three factors are summed over. More, or a full matrix, are simulated.

    Args:
        correlation: one for all pairs of names, from 0 to below 1, whose square root is b_i. Or a
            positive semi-definite matrix.
        loadings: b_i, by name, or by name and factor. Each name's squares add up to less than 1.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        nodes: the number of points in the integral over each factor. By default it follows the
            loadings and the pool's size, to keep one factor's expected tranche loss within 1e-6.
        names: those of the rows of a matrix or of loadings. By default their labels, if they are a
            dict, a Series or a data frame, or else the market's names in its order.
        components: how many of a matrix's principal components to keep as factors. The rest of each
            name's variance becomes its own.

    Examples:
        >>> model = dc.GaussianCopula(0.3)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.145  0.1004]
    """

    _scales = 0
    __init__ = Elliptical.__init__  # or type checkers would take it for a dataclass's

    def margin(self) -> Margin:
        return Margin(None)

    def on_rows(self, rows: Any) -> BoundElliptical:
        one_factor = self._factors == 1 and not self._whole
        return (_OneFactorGaussian if one_factor else BoundElliptical)(self, rows)


def one_correlation(correlation: Array, recovery: Recovery | None, names: int) -> BoundElliptical:
    """The one-factor copula, bound to any pool of so many names."""
    return GaussianCopula(correlation, recovery=recovery).on_rows(np.arange(names))


class _OneFactorGaussian(BoundElliptical):
    def scenarios(self, marginals: Marginals) -> Scenarios:
        conditional = self._conditional(marginals)
        rule = jax.vmap(lambda date: _quadrature(date, marginals, self.model.nodes))
        nodes, weights = rule(jax.lax.stop_gradient(conditional))
        return Continuum(weights, nodes, conditional)

    def name_scenarios(self, marginals: Marginals) -> Scenarios:
        return self.scenarios(marginals.for_standard_pool())

    def sampler(self, marginals: Marginals) -> Sampler:
        conditional = self._conditional(marginals)
        sign = jnp.where((conditional.slopes[0] * marginals.counts).sum() < 0, -1, 1)
        return Sampler(conditional, 1, lambda normals, _: FactorPaths.plain(sign * normals.T))

    def _conditional(self, marginals: Marginals) -> "_Probit":
        thresholds, loadings, noise, _ = self.latents(marginals)
        slopes = jnp.broadcast_to(loadings[:, 0] / noise, thresholds.shape)
        return _Probit(thresholds / noise[None], slopes)


class _Probit(Conditional):
    intercepts: Float[Array, "*date name"]
    slopes: Float[Array, "*date name"]

    def __call__(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        return normal_cdf(_scores(self.intercepts, self.slopes, factors))

    def stress(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        return repeated(-factors, len(self.slopes))

    def defaulted(self, factors: Array, barriers: Barriers) -> Float[Array, "name path"]:
        return jnp.heaviside(_scores(self.intercepts, self.slopes, factors) - barriers.normals, 0.0)


@eqx.filter_custom_jvp
def _scores(intercepts: Array, slopes: Array, factors: Array) -> Float[Array, "name scenario"]:
    return intercepts[:, None] - slopes[:, None] * factors[None]


@_scores.def_jvp
def _scores_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """As a matrix product, since XLA transposes that far better than it does a broadcast."""

    def product(intercepts: Array, slopes: Array, factors: Array) -> Array:
        terms = jnp.stack([jnp.ones_like(factors), -factors])
        return einsum("nc,cs->ns", jnp.stack([intercepts, slopes], axis=1), terms)

    return _scores(*primals), eqx.filter_jvp(product, primals, tangents)[1]


def _quadrature(date: _Probit, marginals: Marginals, count: int | None) -> tuple[Array, Array]:
    """Even nodes over the window of the factor in which some name's fate is still open.

    Under a stochastic recovery it takes in all the bad scenarios, where that goes on falling.
    """
    # Given that a name lies at its threshold, the factor is normal with this mean and deviation.
    deviations = jax.lax.rsqrt(1 + date.slopes**2)
    means = date.intercepts * date.slopes * deviations**2
    # Rounding holds the nodes still under a small bump, so bumping and autodiff see one function.
    # Its offset makes the window symmetric near correlation 0, where odd terms must cancel.
    lower = jnp.floor(16 * (means - _REACH * deviations).min() + 0.25) / 16
    lower = lower if marginals.shares is None else jnp.minimum(lower, -_REACH)
    upper = jnp.ceil(16 * (means + _REACH * deviations).max() - 0.25) / 16
    if count is not None:
        return normal_trapezoid(lower, upper, jnp.asarray(count), count)
    # Each name adds at most (2 / pi) slope^2 to the Fisher information that the loss has about
    # the factor, and no feature of the integrand is narrower than the inverse root of the total.
    information = 1 + 2 / math.pi * einsum("n,n", marginals.counts, date.slopes**2)
    if marginals.shares is not None:
        # Near correlation 1, a recovery moves the loss while adding no noise to smooth its corners.
        information *= jnp.maximum(1, (date.slopes**2).max() / 16)
    needed = (upper - lower) * jnp.sqrt(information) / _SPACING + 1
    capacity = min(_MOST_NODES, 1024 * math.ceil(math.sqrt(marginals.most_names / 128)))
    blocks = jnp.clip(jnp.ceil(jnp.nan_to_num(needed) / BLOCK), 2, capacity // BLOCK)
    return normal_trapezoid(lower, upper, BLOCK * blocks.astype(int), capacity)
