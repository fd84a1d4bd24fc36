"""The distribution of a default indicator copula's factor, fitted at all maturities together.

The unknowns are the logs of its values. Penalties keep them smooth, rising along the nodes, and
such that no name's b X falls from one maturity to the next.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.calibration.driver import Minimum, Restarts
from diffcdo.calibration.misfit import Errors, Jacobian, QuoteMisfit
from diffcdo.market.dates import Maturity, years_to
from diffcdo.market.market import Market
from diffcdo.models.dic.factors import normal_scores
from diffcdo.models.dic.model import DefaultIndicatorCopula, at_nodes
from diffcdo.models.dic.scenarios import maturity_scales
from diffcdo.models.marginals import Marginals
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import einsum, epsilon, library_for, on_host, replace, take
from diffcdo.numerics.programs import is_tracing, program
from diffcdo.pricing.problem import Problem

_STAGES = (20.0, 6.0, 2.0, 0.6, 0.2, 0.06)  # of smoothness
_NODES = 96
_MOST_SHIFTS = 8
_STIFFNESS = 100.0  # of the penalty on a log that falls
_MARGIN = 0.005  # by which that log should rise, since a penalty gives a little
_SOFTNESS = 0.001  # of the least growth among the names
_FLATNESS = 0.05  # keeps X from running off where every name has defaulted anyway


def starting_point(
    model: DefaultIndicatorCopula, maturities: list[Maturity], market: Market
) -> DefaultIndicatorCopula:
    """A lognormal factor at each of the quotes' maturities, unless the model has values."""
    if model.values is not None:
        return model
    by_time = {years_to(each, market.date, market.conventions): each for each in maturities}
    return DefaultIndicatorCopula(
        [by_time[time] for time in sorted(by_time)],
        np.tile(np.exp(normal_scores(_NODES)), (len(by_time), 1)),
        alpha=model.alpha,
        armageddon=model.armageddon,
        recovery=model.recovery,
        names=model.names,
    )


def stages(smoothness: float | None, warm: bool) -> list[float]:
    """The factor's steep parts cannot move far once they have formed, so a fit starts very smooth,
    and each stage starts from the one before. A `warm` start has formed them already."""
    last = _STAGES[-1] if smoothness is None else smoothness
    return [*(stage for stage in _STAGES if stage > last and not warm), last]


class FactorMisfit(QuoteMisfit):
    """The quotes' errors, between the penalties on logs that fall and those on roughness."""

    smoothness: Any

    @program
    def with_penalties(self, free: Free, misses: Errors) -> Errors:
        return self.joined(free, misses, _least_growth(self.trial(free)))

    @program
    def penalised_slopes(self, free: Free, slopes: Jacobian) -> Jacobian:
        """`joined` is linear, and the growth has so few entries that reverse mode is quicker."""
        growth = jax.jacrev(lambda x: _least_growth(self.trial(x)))(free)

        def errors(move: Free) -> Errors:
            return self.joined(move, *(einsum("ef,f->e", x, move) for x in (slopes, growth)))

        return jax.jacfwd(errors)(free)

    @property
    def one_sided(self) -> int:
        maturities, nodes = self.chart.template.values.shape
        return maturities * (nodes - 1) + (maturities - 1) * nodes

    def joined(self, free: Free, misses: Errors, growth: Array) -> Errors:
        logs = free.reshape(self.chart.template.values.shape)
        steps = jnp.diff(logs, axis=1)
        parts = (jnp.diff(steps, axis=1), jnp.diff(steps, axis=0), _FLATNESS * steps)
        rough = jnp.concatenate([part.ravel() for part in parts])
        rises = jnp.append(steps, jnp.diff(logs, axis=0) + growth[:, None])
        return jnp.concatenate([_STIFFNESS * (_MARGIN - rises), misses, self.smoothness * rough])

    def restarts(self, fits: Callable[[Any], Any]) -> Restarts:
        """A smooth factor has no step to be caught on."""
        most = _MOST_SHIFTS * (self.smoothness <= _STAGES[-1])
        return Restarts(self._shifted, most, patience=2, fits=fits)

    def _shifted(self, best: Minimum) -> Free:
        """With the steepest step at the worst quote's maturity one node higher, or next time lower.
        Once a step is steep, a ridge of the loss lies between one node and the next."""
        problem, xp = on_host(self.problem), library_for((self, best))
        worst = abs(on_host(self.misses(best.values, problem.contract.upfront))).argmax()
        dates = problem.payoff.dates
        row = abs(
            problem.bound.pillars - take(take(dates.horizons, dates.maturities), worst)
        ).argmin()
        logs = xp.sort(best.free.reshape(self.chart.template.values.shape), axis=1)
        nodes, way = np.arange(logs.shape[1]), 2 * (best.descents % 2) - 1
        sources = xp.where(nodes >= xp.diff(logs[row]).argmax(), nodes - way, nodes)
        moved = xp.sort(logs[row][sources.clip(0, len(nodes) - 1)] + _MARGIN * (sources != nodes))
        return xp.where(np.arange(len(logs))[:, None] == row, moved[None], logs).ravel()

    def is_warm(self) -> bool:
        """Whether the start is so near the quotes that the first stage would mostly smooth it."""
        if is_tracing():
            return False
        errors = np.asarray(replace(self, smoothness=_STAGES[0]).at(self.chart.start()).errors)
        misses, rough = np.split(errors[self.one_sided :] ** 2, [len(self.targets.fitted)])
        return bool(rough.sum() > 4 * misses.sum())


@program
def finished(problem: Problem) -> tuple[Any, Float[Array, ""]]:
    """The model on the pool's scale, and the greatest fall in any name's conditional default
    probability from one of the quotes' dates to the next. Above 0, that is an arbitrage in time."""
    p = at_nodes(problem.bound, problem.curves, problem.payoff.dates.times)
    return _on_the_pool_s_scale(problem), -jnp.diff(p, axis=0, prepend=0.0).min()


def _log_scales(problem: Problem) -> tuple[Float[Array, "maturity name"], Bool[Array, " name"]]:
    """Returns log b for each maturity and name, and a mask of the names that can default."""
    bound, present = problem.bound, problem.payoff.holdings.present
    marginals = Marginals.of(problem.curves, bound.pillars, present)
    scales = maturity_scales(bound.factors(), marginals)
    return jnp.log(scales), present & (marginals.probabilities[-1] > epsilon() ** 0.5)


def _least_growth(problem: Problem) -> Float[Array, " interval"]:
    """Between each pair of maturities, how far log X may fall before some name's b X does."""
    logs, risky = _log_scales(problem)
    growth = jnp.where(risky[None], jnp.diff(logs, axis=0), 100)
    return -_SOFTNESS * jax.nn.logsumexp(-growth / _SOFTNESS, axis=1)


def _on_the_pool_s_scale(problem: Problem) -> Any:
    """The model, with X scaled so that the geometric mean of the names' b is 1."""
    logs, risky = _log_scales(problem)
    shares = risky * problem.payoff.holdings.weights
    scales = jnp.exp(einsum("mn,n->m", logs, shares / shares.sum()))
    return replace(problem.bound.model, values=problem.bound.model.values * scales[:, None])
