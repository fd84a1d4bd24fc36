"""Stochastic recoveries. Each is lower in bad scenarios, and keeps every name's expected loss."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers, primal, require_type
from diffcdo.core.scenarios import Conditional, Outcomes, RandomRecovery, Scenarios, Typical
from diffcdo.display import Shown
from diffcdo.market.quotes import RULES
from diffcdo.models.marginals import Marginals
from diffcdo.models.parameters import construct_again, in_range
from diffcdo.numerics.arrays import (
    einsum,
    epsilon,
    library_for,
    nan_unless,
    nudge,
    on_host,
    repeated,
    replace,
)
from diffcdo.numerics.loops import apart
from diffcdo.numerics.roots import differentiable_root
from diffcdo.numerics.special import normal_cdf, normal_quantile

_MOST_NOISE, _NOISE_REACH = 3, 4.2

Lazy = Callable[[], Scenarios]  # builds the model's scenarios, which only some recoveries need


class Recovery(Shown):
    """Recoveries that vary with the scenario, and keep each name's expected loss."""

    @abc.abstractmethod
    def shares(self, recoveries: Float[Array, " name"]) -> Float[Array, "grade name"]:
        """The `Marginals.shares` that it needs of a model."""

    @abc.abstractmethod
    def given(self, graded: Conditional, marginals: Marginals, scenarios: Lazy) -> RandomRecovery:
        """Defaults and recoveries, from the model's probabilities of those pseudo-names."""

    def check_parameters(self) -> None:
        """Raises an error that names a parameter, if one is outside its domain."""
        construct_again(self)

    def levels(self, market: Float[Any, " name"]) -> Float[Any, "outcome name"]:
        """The recoveries that defaults gather about, on the host too. By default the market's."""
        return market[None]


class _Recovering(RandomRecovery):
    graded: Conditional
    levels: Float[Array, "*date outcome name"]
    steady: ClassVar[bool] = False

    def typical(self) -> Typical:
        return Typical(self.levels, self.steady)


def checked_recovery(recovery: Recovery | None) -> Recovery | None:
    require_type("recovery", recovery, Recovery | None, "a stochastic one, like MarkdownRecovery()")
    return recovery


class MarkdownRecovery(Recovery):
    """Amraoui and Hitier's (2008): recovery falls towards a floor as the scenario worsens.

    In each scenario, a name's expected loss is that of a name that recovers only the floor, and
    whose default probability is marked down to match.

    Args:
        floor: the least recovery. A name whose market recovery is lower keeps that, fixed.

    Examples:
        >>> model = dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery())
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.145  0.0911]
    """

    floor: Float[Array, ""]

    def __init__(self, floor: Numbers = 0.0) -> None:
        self.floor = numbers("floor", floor, *RULES["recovery"], shape=())

    def shares(self, recoveries: Array) -> Float[Array, "2 name"]:
        markdown = (1 - recoveries) / self._greatest_lgd(recoveries)
        return jnp.stack([jnp.ones_like(recoveries), markdown])

    def given(self, graded: Conditional, marginals: Marginals, scenarios: Lazy) -> RandomRecovery:
        market = marginals.curves.recoveries
        terms = (self.levels(market), self._greatest_lgd(market))
        return _MarkedDown(graded, *repeated(terms, len(marginals.times)))

    def _greatest_lgd(self, recoveries: Array) -> Float[Array, " name"]:
        floor = nan_unless((self.floor >= 0) & (self.floor < 1), self.floor)
        return 1 - jnp.minimum(floor, recoveries)


class _MarkedDown(_Recovering):
    greatest_lgd: Float[Array, "*date name"]  # the loss given default at the floor

    def __call__(self, factors: Array) -> Outcomes:
        """1 - recovery = (1 - R_0) q(p~) / q(p), where p~ = p (1 - R) / (1 - R_0).

        R_0 is the floor, R the market's recovery, and q(p) the default probability in the scenario
        of a name whose own is p.
        """
        p, marked_down = jnp.split(self.graded(factors), 2)
        share = nudge(marked_down / (jnp.abs(p) + epsilon() ** 2), 0, 1)
        return Outcomes(p[None], 1 - (self.greatest_lgd[:, None] * share)[None])


class DiscreteRecovery(Recovery):
    """Krekel's (2008): a few recoveries, of which the deepest defaults get the lowest.

    For each name, they are stretched about the lowest until their mean is its market recovery, or
    else drawn in to stay at or below 1. The defaults are Open Source Risk Engine's "Markit2020":
    0.1, R and 2R - 0.1. A name whose R is at most the lowest keeps that, fixed.

    Args:
        recoveries: [outcome]: fractions, in rising order.
        probabilities: [outcome]: that of each, given a default.

    Examples:
        >>> model = dc.GaussianCopula(0.3, recovery=dc.DiscreteRecovery())
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.145  0.0939]
    """

    recoveries: Float[Array, " outcome"]
    probabilities: Float[Array, " outcome"]

    def __init__(
        self, recoveries: Numbers = (0.1, 0.4, 0.7), probabilities: Numbers = (0.35, 0.3, 0.35)
    ) -> None:
        self.recoveries = numbers("recoveries", recoveries, *RULES["recovered"])
        shape, known = self.recoveries.shape, concrete(recoveries)
        if len(shape) != 1 or shape[0] < 2 or (known is not None and min(np.diff(known)) <= 0):
            raise InputError(f"recoveries must be two or more, in rising order, not {recoveries}")
        rule = (lambda p: (p > 0) & (p < 1), "between 0 and 1")
        self.probabilities = numbers("probabilities", probabilities, *rule, shape=shape)
        known = concrete(self.probabilities)
        if known is not None and abs(known.sum() - 1) > 1e-5:
            raise InputError(f"probabilities must add up to 1, not to {known.sum():g}")

    def shares(self, recoveries: Array) -> Float[Array, "outcome name"]:
        masses = nan_unless(self.probabilities > 0, self.probabilities / self.probabilities.sum())
        return repeated(masses.cumsum(), len(recoveries)).T

    def given(self, graded: Conditional, marginals: Marginals, scenarios: Lazy) -> RandomRecovery:
        levels = self.levels(marginals.curves.recoveries)
        return _Banded(graded, repeated(levels, len(marginals.times)))

    def levels(self, market: Any) -> Any:
        xp = library_for((self, market))
        given, masses = on_host((self.recoveries, self.probabilities))
        deviations = given - (masses * given).sum() / masses.sum()
        room = ((given[0] - market) / deviations[0], (1 - market) / deviations[-1])
        return market[None] + deviations[:, None] * xp.maximum(xp.minimum(*room), 0)[None]


class _Banded(_Recovering):
    steady: ClassVar[bool] = True

    def __call__(self, factors: Array) -> Outcomes:
        """P(default with recovery k) = q(c_k p) - q(c_(k-1) p), where c_k sums the first k
        probabilities, and q(p) is the default probability in the scenario of a name with p."""
        below = jnp.split(apart(lambda: self.graded(factors)), len(self.levels))
        bands = jnp.stack([below[0], *(b - a for a, b in itertools.pairwise(below))])
        return Outcomes(bands, jnp.broadcast_to(self.levels[..., None], bands.shape))


class CumulativeNormalRecovery(Recovery):
    """Andersen and Sidenius's (2004): the recovery is N(m + loading * Z + noise * e).

    Z is the Gaussian copula's factor; under other models, it is minus the normal quantile of the
    name's default probability in the scenario. Each name has its own standard normal e, taken at
    7 to 27 points, as the noise needs. m is solved for at each date, to keep the name's expected
    loss.

    Args:
        loading: how strongly the recovery follows the factor.
        noise: the weight of each name's own normal variable.

    Examples:
        >>> model = dc.GaussianCopula(0.3, recovery=dc.CumulativeNormalRecovery(0.5))
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1439 0.0848]
    """

    loading: Float[Array, ""]
    noise: Float[Array, ""]
    _points: int = eqx.field(static=True, repr=False, init=False)

    def __init__(self, loading: Numbers = 0.5, noise: Numbers = 0.0) -> None:
        self.loading = in_range("loading", loading, 0, 3, shape=())
        self.noise = in_range("noise", noise, 0, _MOST_NOISE, shape=())
        known = primal(self.noise)
        self._points = _noise_points(_MOST_NOISE if known is None else float(known))

    def shares(self, recoveries: Array) -> Float[Array, "1 name"]:
        return jnp.ones_like(recoveries)[None]

    def given(self, graded: Conditional, marginals: Marginals, scenarios: Lazy) -> RandomRecovery:
        rule, market = scenarios().for_single_names(), nudge(marginals.curves.recoveries, 1e-10, 1)
        levels, spread = repeated((self.levels(market), self), len(marginals.times))

        def surplus(outcomes: Outcomes, weights: Array) -> Float[Array, " name"]:
            gaps = outcomes.fractions - market[None, :, None]
            return einsum("ns,s->n", (outcomes.probabilities * gaps).sum(0), weights)

        def excess(centres: Array) -> Float[Array, "date name"]:
            given = _CumulativeNormal(rule.conditional, levels, centres, spread)
            trial = replace(rule, conditional=given)
            return trial.total(surplus) / (marginals.probabilities + 1e-12)

        guess = repeated(normal_quantile(market), len(marginals.times))
        centres = differentiable_root(excess, guess, -40.0, 40.0)
        return _CumulativeNormal(graded, levels, centres, spread)


class _CumulativeNormal(_Recovering):
    centres: Float[Array, "*date name"]
    spread: CumulativeNormalRecovery

    def __call__(self, factors: Array) -> Outcomes:
        """recovery = Phi(m + loading Z + noise e), with an outcome for each node of e. The centre
        is m, and Z is minus the `stress`."""
        scores = self.centres[:, None] - self.spread.loading * self.graded.stress(factors)
        points, weights = _noise_rule(self.spread._points)
        recoveries = normal_cdf(scores[None] + self.spread.noise * points[:, None, None])
        return Outcomes(self.graded(factors)[None] * weights[:, None, None], recoveries)


def _noise_points(noise: float) -> int:
    """A trapezoid rule of step h misses E[R^2] by about exp(-2 pi^2 / (h^2 (1 + 2 noise^2)))."""
    step = 1.46 / math.sqrt(1 + 2 * noise**2)
    return 7 if noise <= 0.5 else 2 * math.ceil(_NOISE_REACH / step) + 1


def _noise_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite suits a small noise. A large one makes the recovery nearly a step in e."""
    points = np.linspace(-_NOISE_REACH, _NOISE_REACH, count)
    even = (points, np.exp(-(points**2) / 2))
    points, weights = np.polynomial.hermite_e.hermegauss(count) if count == 7 else even
    return points, weights / weights.sum()
