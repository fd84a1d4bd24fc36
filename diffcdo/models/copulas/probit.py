"""Scenarios and paths of the Gaussian copula, and of the t copula, which divides it by a scale.

`Latents.probit` has the formula. One Gaussian factor has a faster rule of its own, and `Margin` has
all else in which the two copulas differ.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import InputError, concrete
from diffcdo.core.defaults import Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.scenarios import BLOCK, Barriers, Conditional, Continuum, Scenarios
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, nudge, repeated
from diffcdo.numerics.correlation import SINGULAR, matrix_root, own_variances, principal_first
from diffcdo.numerics.derivatives import no_derivatives_if
from diffcdo.numerics.quadrature import normal_trapezoid
from diffcdo.numerics.quantiles import Quantiles, log_gamma_quantiles
from diffcdo.numerics.special import normal_cdf, normal_pdf, normal_quantile
from diffcdo.numerics.student import Student, log_peak
from diffcdo.wording import worded

MOST_SUMMED = 3
_CAPACITY = {1: 2**10, 2: 2**13, 3: 2**15}
_MOST_SCENARIOS = 2**18
_MOST_NODES = 4096  # for one Gaussian factor
_REACH = 6.0  # of the nodes, in standard deviations
_SPACING = 1.45  # between nodes, in widths of the sharpest feature of the integrand
_STEP = 1 / 12
_STEPS = np.arange(-3.2, 3.2, _STEP)


class Latents(NamedTuple):
    """Name i is in default if loadings . Z + noise e_i < threshold W."""

    thresholds: Float[Array, "date name"]
    loadings: Float[Array, "name factor"]
    noise: Float[Array, " name"]  # sqrt(1 - |loadings|^2)
    squares: Quantiles | None  # log W^2, unless W is 1

    @property
    def dimension(self) -> int:
        return self.loadings.shape[1] + (self.squares is not None)

    def scale(self, scores: Float[Array, "point dimension"]) -> Float[Array, "point 1"]:
        """W, from the last of the scores."""
        last = scores[:, -1:]
        return jnp.ones_like(last) if self.squares is None else jnp.exp(self.squares.at(last) / 2)

    def probit(self) -> tuple[Float[Array, "date name"], Float[Array, "name factor"]]:
        """The intercepts and slopes of a name's default probability given the common variables:

            p(t | Z, W) = Phi((c(t) W - b . Z) / sqrt(1 - |b|^2)) = Phi(intercept W - slopes . Z)

        Under the Gaussian copula (Li, 2000), W = 1 and c(t) = Phi^-1(p(t)). With one correlation
        rho, b = sqrt(rho), which gives Phi((c - sqrt(rho) Z) / sqrt(1 - rho)).

        Under the t copula, W^2 is a chi-square over its mean, and c(t) the t quantile of p(t).
        """
        return self.thresholds / self.noise[None], self.loadings / self.noise[:, None]


class BoundElliptical(BoundFactorModel):
    rows: Any  # [name]: each name's row in the model's matrix or loadings

    def require_derivatives(self) -> None:
        matrix = concrete(self.model.correlation) if self.model._whole else None
        held = np.ix_(*[np.unique(self.rows)] * 2)
        if matrix is not None and np.linalg.eigvalsh(matrix[held])[0] < SINGULAR:
            raise InputError(
                "the correlation matrix is singular, so gives prices but no Greeks: keep its "
                "leading components, or move it off the edge with "
                + worded("`nearest_correlation`", "--repair")
            )

    def scenarios(self, marginals: Marginals) -> Scenarios:
        return _product_rule(self.latents(marginals), marginals, self.model.nodes)

    def name_scenarios(self, marginals: Marginals) -> Scenarios:
        """A name taken alone has a single factor, on which its loading is sqrt(1 - noise^2)."""
        latents = self.latents(marginals)
        alone = jnp.sqrt(nudge(1 - latents.noise**2, epsilon(), 1))[:, None]
        return _product_rule(latents._replace(loadings=alone), marginals.for_standard_pool(), None)

    def sampler(self, marginals: Marginals) -> Sampler:
        latents = self.latents(marginals)
        rotated = principal_first(latents.loadings, marginals.counts > 0)
        intercepts, slopes = latents._replace(loadings=rotated).probit()
        turn = np.eye(latents.dimension)
        if latents.squares is not None:
            # A low W brings defaults too, so the first normal moves both.
            turn = turn[np.r_[0, 2 : len(turn), 1]]
            turn[np.ix_([0, -1], [0, 1])] = np.array([[1, -1], [1, 1]]) / math.sqrt(2)

        def draw(normals: Float[Array, "path dimension"], _: PRNGKeyArray) -> FactorPaths:
            scores = einsum("pd,ed->pe", normals, turn)
            common = einsum("pk,nk->pn", scores[:, : slopes.shape[1]], slopes)
            return FactorPaths.plain(jnp.append(latents.scale(scores), common, axis=1)[None])

        return Sampler(_ByName(intercepts), latents.dimension, draw)

    def pair_probabilities(self, marginals: Marginals) -> Float[Array, "date name name"]:
        matrix, margin = self.model._matrix(self.rows, marginals.present), self.model.margin()
        return jax.vmap(lambda p: margin.pair_probabilities(p, matrix))(marginals.probabilities)

    def latents(self, marginals: Marginals) -> Latents:
        model, margin = self.model, self.model.margin()
        thresholds = margin.thresholds(marginals.graded)
        if model._whole:
            matrix = model._matrix(self.rows, marginals.present)
            variances = own_variances(matrix)
            thresholds = no_derivatives_if(variances.min() < SINGULAR / 2, thresholds)
            loadings = matrix_root(matrix - jnp.diag(variances))
        else:
            loadings = model._factor_loadings(self.rows)
            variances = 1 - (loadings**2).sum(1)
        noise = nan_unless(variances > 0, jnp.sqrt(variances))
        loadings, noise = map(marginals.by_grade, (loadings, noise))
        return Latents(thresholds, loadings, noise, margin.scale())


def _product_rule(latents: Latents, marginals: Marginals, nodes: int | None) -> Scenarios:
    """A product of trapezoid rules over the common variables' normal scores."""
    latents = latents._replace(loadings=principal_first(latents.loadings, marginals.counts > 0))
    dates, size = len(latents.thresholds), latents.dimension
    if nodes is None:
        capacity = _CAPACITY[size]
        counts = _counts(jax.lax.stop_gradient(latents), marginals, capacity)
    elif (capacity := nodes**size) <= _MOST_SCENARIOS:
        counts = jnp.full(size, nodes)
    else:
        raise InputError(
            f"{nodes} nodes for each of {size} variables make {capacity:,} scenarios, and the "
            f"limit is {_MOST_SCENARIOS:,}"
        )
    index = jnp.arange(capacity)
    places = index[:, None] // (counts.cumprod() // counts)[None] % counts[None]
    scores = _REACH * (2 * places / (counts[None] - 1) - 1)
    weights = normal_pdf(scores).prod(1) * (index < counts.prod())
    factors = jnp.append(latents.scale(scores), scores[:, : latents.loadings.shape[1]], axis=1)
    intercepts, slopes = latents.probit()
    conditional = _Linear(jnp.append(intercepts[..., None], repeated(-slopes, dates), axis=2))
    return Scenarios(*repeated((weights / weights.sum(), factors), dates), conditional)


def _counts(latents: Latents, marginals: Marginals, capacity: int) -> Array:
    """The first factor is resolved as in the one-factor copula. Summing over it blurs each name's
    threshold, so the other variables need fewer nodes."""
    names = marginals.counts.sum()
    mean = functools.partial(einsum, "n,n...->...", marginals.counts / names)
    blur = latents.noise**2 * math.pi / (2 * names)
    first, others = latents.loadings[:, 0] ** 2, latents.loadings[:, 1:] ** 2
    sharpness = [mean(first / blur)[None]]
    # Where sectors are all but independent, corners are left at which two of them turn together.
    sharpness.append(mean(others * (3 / (first + blur) + 0.05 / blur)[:, None]))
    if latents.squares is not None:
        scales = latents.scale(jnp.array([[-2.0], [-1.0]]))
        dates = (marginals.times < marginals.times[-1]).sum() + 1  # spare dates repeat the last
        slopes = latents.thresholds[dates // 4] * (scales[1] - scales[0])
        sharpness.append(1 + 3 * mean(slopes**2 / (first + blur))[None])
    needed = 2 * _REACH / _SPACING * jnp.sqrt(2 + jnp.nan_to_num(jnp.concatenate(sharpness))) + 2
    needed = jnp.minimum(needed, capacity / 8 ** (len(needed) - 1))
    shrink = jnp.minimum(1, (capacity / needed.prod()) ** (1 / len(needed)))
    rest = jnp.maximum(jnp.floor(needed[1:] * shrink), 8)
    return jnp.append(jnp.floor(jnp.minimum(needed[0], capacity / rest.prod())), rest).astype(int)


class _Linear(Conditional):
    coefficients: Float[Array, "*date name term"]

    def __call__(self, factors: Float[Array, "scenario term"]) -> Float[Array, "name scenario"]:
        return normal_cdf(einsum("nc,sc->ns", self.coefficients, factors))


class _ByName(Conditional):
    """Its factors are W, and then each name's common part, which so serves for every date."""

    intercepts: Float[Array, "*date name"]

    def __call__(self, factors: Float[Array, "path term"]) -> Float[Array, "name path"]:
        return normal_cdf(self._scores(factors))

    def defaulted(self, factors: Array, barriers: Barriers) -> Float[Array, "name path"]:
        return jnp.heaviside(self._scores(factors) - barriers.normals, 0.0)

    def _scores(self, factors: Array) -> Array:
        return self.intercepts[:, None] * factors.T[:1] - factors.T[1:]


class BoundOneGaussian(BoundElliptical):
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
        intercepts, slopes = self.latents(marginals).probit()
        return _Probit(intercepts, jnp.broadcast_to(slopes[:, 0], intercepts.shape))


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
    """Even nodes over the window of the factor in which some name's p is not yet 0 or 1.

    Under a stochastic recovery it takes in all the bad scenarios, where that goes on falling.
    """
    # Given that a name lies at its threshold, the factor is normal with this mean and deviation.
    deviations = jax.lax.rsqrt(1 + date.slopes**2)
    means = date.intercepts * date.slopes * deviations**2
    # Rounding holds the nodes still under a small bump, so bumping and autodiff see one function.
    # Its offset makes the window symmetric near correlation 0, where odd terms must cancel.
    ends = (np.array([[-1], [1]]) * means[None] + _REACH * deviations[None]).max(1)
    lower, upper = np.array([-1, 1]) * jnp.ceil(16 * ends - 0.25) / 16
    lower = lower if marginals.shares is None else jnp.minimum(lower, -_REACH)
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


class Margin(NamedTuple):
    """A standard normal, divided for a t by W, which is the root of a chi-square over its mean."""

    student: Student | None

    def thresholds(self, p: Array) -> Array:
        if self.student is None:
            return normal_quantile(p)
        # A rarer default would lie beyond the quadrature's reach, and lose its derivative.
        return self.student.quantile(nudge(p, 3e-8, 1 - max(3e-8, epsilon())))

    def scale(self) -> Quantiles | None:
        """Of log W^2."""
        return None if self.student is None else log_gamma_quantiles(self.student.dof / 2)

    def sample(self, key: PRNGKeyArray, paths: int, root: Array) -> Float[Array, "path size"]:
        normals = jax.random.normal(key, (paths, len(root) + 1))
        latents = einsum("pk,ik->pi", normals[:, 1:], root)
        if self.student is None:
            return normal_cdf(latents)
        squares = log_gamma_quantiles(self.student.dof / 2).at(normals[:, :1])
        return self.student.tails(latents * jnp.exp(-squares / 2))[0]

    def log_density(self, uniforms: Float[Array, "point size"], matrix: Array) -> Array:
        """The copula's: the joint density of the latent variables over the product of theirs."""
        x = normal_quantile(uniforms) if self.student is None else self.student.quantile(uniforms)
        lower, size = jnp.linalg.cholesky(matrix), len(matrix)
        distances = (jax.scipy.linalg.solve_triangular(lower, x.T, lower=True) ** 2).sum(0)
        shape = self._log_kernel(distances, size) - self._log_kernel(x**2, 1).sum(1)
        shape -= jnp.log(jnp.diag(lower)).sum()
        if self.student is None:
            return shape
        dof, more = self.student.dof, jnp.arange(size)
        return shape + (log_peak(dof + more) - log_peak(dof) + jnp.log1p(more / dof) / 2).sum()

    def pair_probabilities(self, p: Float[Array, " size"], matrix: Array) -> Array:
        """The copula of each pair, as the integral of its derivative in the angle asin(correlation)
        from a correlation of -1 (Plackett, 1954; Genz, 2004), by the tanh-sinh rule."""
        x, eye = self.thresholds(p), np.eye(len(p), dtype=bool)
        span = jnp.arccos(-jnp.clip(jnp.where(eye, 0, matrix), -1, 1))
        sums, products = (x[:, None] + x[None]) ** 2, x[:, None] * x[None]

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            half = jnp.clip(span * node[0] / 2, 1e-15, math.pi / 2 - epsilon() ** 0.5)
            sine, cosine = jnp.sin(half) ** 2, jnp.cos(half) ** 2
            distances = jnp.maximum(sums - 4 * products * sine, 0) / (4 * sine * cosine)
            return total + node[1] * jnp.exp(self._log_kernel(distances, 0)), None

        shares = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
        weights = _STEP * np.pi * np.cosh(_STEPS) * shares * (1 - shares)
        integral, _ = jax.lax.scan(add, jnp.zeros_like(span), (shares, weights))
        pairs = jnp.maximum(p[:, None] + p[None] - 1, 0) + span * integral / (2 * math.pi)
        return jnp.where(eye, p[None], pairs)

    def _log_kernel(self, distances: Array, size: int) -> Array:
        """How a density in so many dimensions falls with the squared distance."""
        if self.student is None:
            return -distances / 2
        return -(self.student.dof + size) / 2 * jnp.log1p(distances / self.student.dof)
