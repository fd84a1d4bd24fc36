"""Market factors for the Conditional Survival model of Peng and Kou (2008)."""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from diffcdo.checks import InputError, Numbers, numbers, whole_number
from diffcdo.display import Shown
from diffcdo.models.parameters import construct_again
from diffcdo.numerics.arrays import Tree, einsum, nan_unless, replace
from diffcdo.numerics.laplace import invert
from diffcdo.numerics.quadrature import gauss_rule
from diffcdo.numerics.sampling import gamma, noncentral_chi_square

Rule = tuple[Float[Array, " node"], Float[Array, " node"]]
ByPath = Float[Array, "date path"]
_MOST_JUMPS = 256
_LEAST_INITIAL = 1e-6  # of a CIR factor that starts again, which may otherwise round to 0


class MarketFactor(Shown):
    """A process M(t) that starts at 0 and never falls, and that adds to names' cumulative hazards.

    A new factor needs only `log_laplace`, if its density is smooth above `least`. Add `simulate`
    for Monte Carlo, `advance` for future values and options, and `bounds` for calibration. Its
    parameters must be arrays.

    Args:
        nodes: the number of values that stand for the factor at each date.

    Examples:
        >>> class GammaProcess(dc.MarketFactor):
        ...     rate: jax.Array
        ...     def log_laplace(self, u, time):
        ...         return -self.rate * time * jax.numpy.log1p(u)
        >>> print(round(float(GammaProcess(jax.numpy.array(0.05)).log_laplace(1.0, 5.0)), 4))
        -0.1733
    """

    nodes: int = eqx.field(static=True, default=12, kw_only=True)
    _levels: ClassVar[np.ndarray | None] = None  # which span its states, if one number is all of it

    @abc.abstractmethod
    def log_laplace(self, u: Inexact[Array, "*u"], time: Float[Array, ""]) -> Inexact[Array, "*u"]:
        """log E[exp(-u M(time))], for real or complex u whose real part is not negative."""

    def simulate(self, key: PRNGKeyArray, times: Float[np.ndarray, " date"], paths: int) -> ByPath:
        """Exact paths of M, at rising times that are not traced."""
        raise InputError(f"{type(self).__name__} has no `simulate` method, so cannot be simulated")

    def advance(
        self, key: PRNGKeyArray, time: Float[Array, ""]
    ) -> tuple[Array, Self, Array | None]:
        """One draw of M(time), for a time that may be 0; the factor that gives M's increments from
        then on; and the log of the draw's density. With None for that, the Greeks in the factor's
        parameters are NaN."""
        kind = type(self).__name__
        raise InputError(f"{kind} has no `advance` method, so cannot start again at a later date")

    def bounds(self) -> tuple["MarketFactor", "MarketFactor"]:
        """The least and greatest parameters that calibration may try. By default, none may move."""
        return self, self

    def check_parameters(self) -> None:
        """Raises an error that names a parameter, if one is outside its domain."""
        construct_again(self)

    def least(self, time: Float[Array, ""]) -> Float[Array, ""]:
        """The least value that M(time) can have."""
        return jnp.zeros(())

    def _quadrature(self, time: Array, loading: Array) -> Rule:
        """Values of M(time) and their weights, for names with about this loading."""
        values, masses = invert(lambda u: self.log_laplace(u, time), self.least(time))
        return _compress(values, jnp.sqrt(masses + 1e-16), 3 * loading, self.nodes)

    def _at_level(self, level: Array, time: Array) -> Self:
        """As it starts again from that state."""
        raise NotImplementedError

    def _level_of(self, restarted: Any) -> Array:
        raise NotImplementedError

    # Problem 22 is solved for an exposure, which is the loading unless that can be infinite.
    def _loading(self, exposure: Array) -> Array:
        return exposure

    def _most_exposure(self) -> float:
        return math.inf

    def _hazard(self, exposure: Array, time: Array) -> Array:
        """The cumulative hazard that this factor accounts for."""
        return -self.log_laplace(exposure, time)


MarketFactors = Sequence[MarketFactor]


def map_factors(work: Callable[..., Tree], factors: MarketFactors, *rows: Array) -> list[Tree]:
    """`work(factor, *its rows)` for each factor. Neighbours that differ only in their parameters'
    values go through one `vmap`, so that their work is compiled once."""
    arrays, fixed = eqx.partition(list(factors), eqx.is_array)

    def kind(j: int) -> Any:
        return jax.tree.flatten(fixed[j]), [(x.shape, x.dtype) for x in jax.tree.leaves(arrays[j])]

    results = []
    for _, run in itertools.groupby(range(len(factors)), kind):
        first, *others = places = list(run)
        if not others:
            results.append(work(factors[first], *(x[first] for x in rows)))
            continue
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *(arrays[j] for j in places))
        given = (x[first : first + len(places)] for x in rows)
        found = eqx.filter_vmap(work)(eqx.combine(stacked, fixed[first]), *given)
        results += [jax.tree.map(itemgetter(k), found) for k in range(len(places))]
    return results


class PolyaProcess(MarketFactor):
    """A Poisson process whose rate is drawn once from a gamma distribution. Its jumps make names
    default together, and each jump makes more of them likely.

    Args:
        alpha, beta: the shape and scale of the rate, which is in jumps a year.
        nodes: the number of values that stand for the factor at each date.

    Examples:
        >>> model = dc.ConditionalSurvival([dc.PolyaProcess(alpha=2.6, beta=0.006)])
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1249 0.0811]
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    _levels = np.r_[0:15, np.geomspace(15, _MOST_JUMPS, 17)]  # jumps so far

    def __init__(self, alpha: Numbers, beta: Numbers, *, nodes: int = 10) -> None:
        self.alpha, self.beta = _positive("alpha", alpha), _positive("beta", beta)
        self.nodes = whole_number("nodes", nodes, least=2, most=64)

    def log_laplace(self, u: Inexact[Array, "*u"], time: Float[Array, ""]) -> Inexact[Array, "*u"]:
        return -self._hazard(-jnp.expm1(-u), time)

    def simulate(self, key: PRNGKeyArray, times: Float[np.ndarray, " date"], paths: int) -> ByPath:
        for_rate, for_jumps = jax.random.split(key)
        rate = self.beta * gamma(for_rate, self.alpha, paths)[None]
        jumps = jax.random.poisson(for_jumps, rate * np.diff(times, prepend=0)[:, None])
        return jumps.cumsum(0).astype(rate.dtype)

    def advance(self, key: PRNGKeyArray, time: Float[Array, ""]) -> tuple[Array, Self, Array]:
        (for_rate, for_jumps), odds = jax.random.split(key), self.beta * time
        shape, scale = jax.lax.stop_gradient((self.alpha, odds))
        jumps = jax.random.poisson(for_jumps, scale * gamma(for_rate, shape, 1)[0]).astype(
            odds.dtype
        )
        after = self._at_level(jumps, time)
        # Negative binomial, but for its constant.
        density = gammaln(after.alpha) - gammaln(self.alpha) - after.alpha * jnp.log1p(odds)
        return jumps, after, density + jumps * jnp.log(jnp.where(jumps > 0, odds, 1))

    def bounds(self) -> tuple["PolyaProcess", "PolyaProcess"]:
        return PolyaProcess(1e-3, 1e-5, nodes=self.nodes), PolyaProcess(10, 0.1, nodes=self.nodes)

    def _quadrature(self, time: Array, loading: Array) -> Rule:
        # "No jump" is a node of its own: a loading may be so high that any other value is fatal.
        jumps, odds = jnp.arange(1.0, _MOST_JUMPS), self.beta * time
        ratios = (self.alpha + jumps - 1) / jumps * odds / (1 + odds)
        logs = einsum("jk,k->j", jnp.tri(len(jumps)), jnp.log(ratios))  # cumsum, in fewer loops
        roots = jnp.exp((logs - jax.lax.stop_gradient(logs.max())) / 2)
        values, weights = _compress(jumps, roots, -jnp.expm1(-loading), self.nodes - 1)
        # The least likely nodes hand their weight to the one below, and then cost nothing.
        some = -jnp.expm1(-self._hazard(jnp.ones(()), time))
        tails = some * jax.lax.cumsum(weights, reverse=True)
        negligible = 10 ** -max(5, self.nodes / 2)  # so that more nodes remove this error too
        tails = jnp.where((tails < negligible) & (np.arange(len(tails)) > 0), 0, tails)
        return jnp.append(0, values), -jnp.diff(tails, prepend=1.0, append=0.0)

    def _at_level(self, level: Array, time: Array) -> Self:
        """After n jumps by time t, the rate has shape alpha + n and scale beta / (1 + beta t)."""
        return replace(self, alpha=self.alpha + level, beta=self.beta / (1 + self.beta * time))

    def _level_of(self, restarted: Any) -> Array:
        return jax.lax.stop_gradient(restarted.alpha - self.alpha)

    def _loading(self, exposure: Array) -> Array:
        return -jnp.log1p(-exposure)

    def _most_exposure(self) -> float:
        return 1.0

    def _hazard(self, exposure: Array, time: Array) -> Array:
        """Equation 10. The exposure is 1 - exp(-loading): the chance that a jump is fatal."""
        valid = (self.alpha > 0) & (self.beta > 0)
        return nan_unless(valid, self.alpha) * jnp.log1p(self.beta * time * exposure)


class IntegratedCIR(MarketFactor):
    """The trapezoid integral of dx = kappa (theta - x) dt + sigma sqrt(x) dW (equation 12).

    The steps are equal and M is linear within each, so that it is one process for any dates.

    Args:
        kappa: the speed of mean reversion, a year.
        theta: the level that x reverts to. Calibration holds it, since scaling the loadings has the
            same effect.
        sigma: the volatility.
        initial: x at time 0.
        steps_per_year: of the trapezoid rule.
        nodes: the number of values that stand for the factor at each date.

    Examples:
        >>> factor = dc.IntegratedCIR(kappa=0.13, theta=0.1, sigma=1.35, initial=1.14)
        >>> print(dc.ConditionalSurvival([dc.PolyaProcess(2.6, 0.006), factor]).factors[1].sigma)
        1.35
    """

    kappa: Float[Array, ""]
    theta: Float[Array, ""]
    sigma: Float[Array, ""]
    initial: Float[Array, ""]
    steps_per_year: int = eqx.field(static=True)
    _levels = np.linspace(np.log(_LEAST_INITIAL), np.log(1e4), 64)  # of log x

    def __init__(
        self,
        kappa: Numbers,
        theta: Numbers,
        sigma: Numbers,
        initial: Numbers,
        *,
        steps_per_year: int = 32,
        nodes: int = 12,
    ) -> None:
        self.kappa, self.theta = _positive("kappa", kappa), _positive("theta", theta)
        self.sigma, self.initial = _positive("sigma", sigma), _positive("initial", initial)
        self.steps_per_year = whole_number("steps_per_year", steps_per_year, least=1)
        self.nodes = whole_number("nodes", nodes, least=2, most=64)

    def log_laplace(self, u: Inexact[Array, "*u"], time: Float[Array, ""]) -> Inexact[Array, "*u"]:
        """Equation 14, in closed form.

        With g = -2 scale f, its recursion is g -> v + decay g / (1 + g). That is a Mobius map, so
        its distance from the fixed point shrinks by a known ratio at each step.
        """
        step, decay, scale, half_degrees = self._transition()
        whole = jnp.floor(time / step)
        part, v = time / step - whole, 2 * scale * step * u
        last = v * part / 2
        first = v * (1 + part) / 2 + decay * last / (1 + last)

        gap = -jnp.expm1(-self.kappa * step / 2)
        root = jnp.sqrt((v + gap**2) * (v + (2 - gap) ** 2))
        fixed = v / 2 * (1 + (v + 2 + 2 * decay) / (root + gap * (2 - gap)))
        growth = jnp.log1p(fixed)
        shrunk = jnp.expm1(-whole * (self.kappa * step + 2 * growth))
        excess = -(first - fixed) * shrunk / root
        start = fixed + (first - fixed) * (1 + shrunk) / (1 + excess) - v / 2
        log_product = jnp.log1p(last) + whole * growth + jnp.log1p(excess)
        return -self.initial / (2 * scale) * start - half_degrees * log_product

    def simulate(self, key: PRNGKeyArray, times: Float[np.ndarray, " date"], paths: int) -> ByPath:
        step, decay, scale, half_degrees = self._transition()

        def advance(x: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            after = scale * noncentral_chi_square(key, 2 * half_degrees, decay * x / scale)
            return after, step * (x + after) / 2

        keys = jax.random.split(key, max(1, math.ceil(times[-1] / step)))
        _, areas = jax.lax.scan(advance, jnp.full(paths, self.initial), keys)
        shares = np.clip(times[:, None] / step - np.arange(len(keys))[None], 0, 1)
        return einsum("dk,kp->dp", shares, areas)

    def advance(self, key: PRNGKeyArray, time: Float[Array, ""]) -> tuple[Array, Self, Array]:
        """In equal steps that end at the time, from where it starts again at x(time)."""
        held, span = jax.lax.stop_gradient((self, time))
        steps = jnp.ceil(span * self.steps_per_year - 1e-6).astype(int)

        def one_step(k: Array, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            x, total, score = carry
            start = (replace(held, initial=x), span)
            after, (by_factor, by_time) = jax.jacrev(_cir_step, has_aux=True)(
                start, steps, jax.random.fold_in(key, k)
            )[::-1]
            by_factor = replace(by_factor, initial=(k == 0) * by_factor.initial)
            return (
                after,
                total + (x + after) / 2,
                jax.tree.map(jnp.add, score, (by_factor, by_time)),
            )

        first = (held.initial, jnp.zeros(()), jax.tree.map(jnp.zeros_like, (held, span)))
        last, total, score = jax.lax.fori_loop(0, steps, one_step, first)
        # The loop has no reverse derivative, so the density is given to first order.
        density: Any = sum(map(jnp.multiply, *map(jax.tree.leaves, (score, (self, time)))))
        some = steps > 0
        area = (total + some * (self.initial - held.initial) / 2) * time / jnp.maximum(steps, 1)
        return area, replace(self, initial=jnp.where(some, last, self.initial)), density

    def bounds(self) -> tuple["IntegratedCIR", "IntegratedCIR"]:
        sizes = {"steps_per_year": self.steps_per_year, "nodes": self.nodes}
        lower = IntegratedCIR(1e-4, self.theta, 0.05, 1e-4, **sizes)
        return lower, IntegratedCIR(10, self.theta, 20, 20, **sizes)

    def least(self, time: Float[Array, ""]) -> Float[Array, ""]:
        return self.initial * jnp.minimum(time, 1 / self.steps_per_year) / 2

    def _at_level(self, level: Array, time: Array) -> Self:
        return replace(self, initial=jnp.exp(level))

    def _level_of(self, restarted: Any) -> Array:
        return jnp.log(restarted.initial)

    def _transition(self, step: Any = None) -> tuple[Any, Array, Array, Array]:
        """The step; and the decay, scale and half the degrees of freedom of equation 13."""
        step = 1 / self.steps_per_year if step is None else step
        valid = jnp.stack([self.kappa, self.theta, self.sigma, self.initial]).min() > 0
        variance = nan_unless(valid, self.sigma**2)
        scale = -variance * jnp.expm1(-self.kappa * step) / (4 * self.kappa)
        return step, jnp.exp(-self.kappa * step), scale, 2 * self.kappa * self.theta / variance


def _cir_step(
    start: tuple[IntegratedCIR, Array], steps: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The log density of one of so many steps from `initial`, and the x that it comes to.

    That x is 2 scale G, for a gamma variable G of shape degrees / 2 + N, and a Poisson one N.
    """
    (factor, time), (for_count, for_gamma) = start, jax.random.split(key)
    _, decay, scale, half_degrees = factor._transition(time / steps)
    mean = decay * factor.initial / (2 * scale)
    count = jax.random.poisson(for_count, jax.lax.stop_gradient(mean))
    shape = half_degrees + count
    log_gamma = jax.random.loggamma(for_gamma, jax.lax.stop_gradient(shape))
    log_x = jax.lax.stop_gradient(log_gamma + jnp.log(2 * scale))
    log_gamma = log_x - jnp.log(2 * scale)
    density = shape * log_gamma - jnp.exp(log_gamma) - gammaln(shape) + count * jnp.log(mean) - mean
    return density, jnp.maximum(jnp.exp(log_x), _LEAST_INITIAL)


def _compress(values: Array, roots: Array, rate: Array, count: int) -> Rule:
    """A Gauss rule in a bounded variable that rises much as a name's default probability does.

    That variable is half-way up at 1 / `rate`. The callers' rates gave the least error in tests.
    """
    above = values - values[0]
    nodes, weights = gauss_rule(above / (1 + rate * above), roots, count)
    return values[0] + nodes / (1 - rate * nodes), weights


def _positive(argument: str, value: Numbers) -> Array:
    return numbers(argument, value, lambda x: (x > 0) & np.isfinite(x), "above 0", shape=())
