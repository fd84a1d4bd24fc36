"""Problem 22 of Peng and Kou (2008): the loadings with which factors explain most of each hazard.

It is solved for all names at once by a primal-dual interior-point method. The barrier is left
slightly above zero. That keeps equation 9 strictly, and the loadings smooth in the parameters even
where the binding dates change. The problem is not convex, so the optimum is a local one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.models.conditional_survival.factors import MarketFactor, MarketFactors, map_factors
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, nudge
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.slopes import map_with_slopes

Hazards = Float[Array, "name date"]  # cumulative
Loadings = Float[Array, "name factor"]
_MOST_STEPS = 150


def explained_hazards(factors: MarketFactors, loadings: Loadings, times: Array) -> Hazards:
    """-log E[exp(-a . M(t))]: the part of each cumulative hazard that is due to the factors."""

    def logs(factor: MarketFactor, a: Array) -> Hazards:
        return jax.vmap(factor.log_laplace, (None, 0), 1)(a, times)

    return -jnp.stack(map_factors(logs, factors, loadings.T)).sum(0)


def explained_by_date(factors: MarketFactors, loadings: Array, times: Array) -> Array:
    """`explained_hazards` by date and name, for loadings that differ by date."""
    return jax.vmap(lambda a, t: explained_hazards(factors, a, t[None])[:, 0])(loadings, times)


def solve_loadings(factors: MarketFactors, hazards: Hazards, times: Array) -> Loadings:
    """The loadings for names with these cumulative hazards, at times that end with the horizon."""
    increments = nudge(jnp.diff(hazards, prepend=0.0), 1e-12, np.inf)
    problem = (tuple(factors), increments, times)
    logs = implicit(_stationarity, jnp.log(_search(jax.lax.stop_gradient(problem))), problem)
    return jnp.stack([f._loading(jnp.exp(logs[:, j])) for j, f in enumerate(factors)], axis=1)


def _barrier() -> float:
    """The objective falls short of its best by about this, for each constraint."""
    return max(1e-6, epsilon() ** 0.5)


def _hazard_and_slope(factor: MarketFactor, point: tuple[Array, Array]) -> Float[Array, " 2"]:
    """h(x, t) and x dh/dx, where h is the factor's cumulative hazard at an exposure and a time."""
    x, time = point
    return jnp.stack(jax.jvp(lambda x: factor._hazard(x, time), (x,), (x,)))


def _usage(exposures: Array, problem: Any) -> Float[Array, "2 name factor date"]:
    """The share of each period's hazard that each factor takes, and its slope in log x:

    (h(x, t_k) - h(x, t_k-1)) / (H(t_k) - H(t_k-1)), where H is the name's cumulative hazard.
    """
    factors, increments, times = problem

    def table(factor: MarketFactor, x: Array) -> Float[Array, "2 name date"]:
        points = jnp.repeat(x, len(times)), jnp.tile(times, len(x))
        found = map_with_slopes(factor, points, None, function=_hazard_and_slope)
        return found.T.reshape(2, len(x), len(times))

    taken = jnp.diff(jnp.stack(map_factors(table, factors, exposures.T), axis=2), prepend=0.0)
    return taken * (_real(times)[None] / increments)[None, :, None]


def _real(times: Array) -> Array:
    """False for the spare periods, which repeat the last date."""
    return jnp.diff(times, prepend=0.0) > 0


class _Local(NamedTuple):
    """The problem at a point, with derivatives in the relative change of each exposure."""

    gradient: Float[Array, "name factor"]  # of the objective
    slack: Float[Array, "name constraint"]  # in equation 9 at each date, then in exposures' caps
    jacobian: Float[Array, "name factor constraint"]  # of the slack

    def lagrangian_gradient(self, multipliers: Array) -> Float[Array, "name factor"]:
        return self.gradient + einsum("nfc,nc->nf", self.jacobian, multipliers)


def _linearise(exposures: Array, problem: Any) -> _Local:
    factors, increments, times = problem
    usage, slopes = _usage(exposures, problem)
    filled = exposures / np.array([[f._most_exposure() for f in factors]])
    shares = increments / einsum("nd,d->n", increments, 1.0 * _real(times))[:, None]
    return _Local(
        gradient=einsum("nfd,nd->nf", slopes, shares),
        slack=jnp.concatenate([1 - usage.sum(1), 1 - filled], axis=1),
        jacobian=-jnp.concatenate([slopes, filled[:, None] * np.eye(len(factors))[None]], axis=2),
    )


def _stationarity(logs: Array, problem: Any) -> Float[Array, "name factor"]:
    """The gradient of the objective plus its log barrier, in the logs of the exposures."""
    local = _linearise(jnp.exp(logs), problem)
    return local.gradient + _barrier() * (1 + einsum("nfc,nc->nf", local.jacobian, 1 / local.slack))


class _Iterate(NamedTuple):
    exposures: Float[Array, "name factor"]
    slacks: Float[Array, "name constraint"]  # variables, which tend to the constraints' true slack
    multipliers: Float[Array, "name constraint"]  # the constraints' Lagrange multipliers
    bound_multipliers: Float[Array, "name factor"]  # those of exposure >= 0, times the exposure
    barrier: Float[Array, "name 1"]
    done: Any
    steps: Any


def _search(problem: Any) -> Float[Array, "name factor"]:
    """The exposures, or NaN for a name whose search does not settle."""
    factors, increments, times = problem
    identity = np.eye(len(factors))[None]

    def step(now: _Iterate) -> _Iterate:
        x, slacks, multipliers, bound_multipliers, barrier = now[:5]
        local, change = jax.jvp(lambda x: _linearise(x, problem), (x,), (x,))

        # Each factor's terms stand apart, so the Lagrangian's Hessian is diagonal.
        slope, d_slope = (at.lagrangian_gradient(multipliers) for at in (local, change))
        curvature = bound_multipliers + slope - d_slope
        weights = multipliers / slacks
        matrix = einsum("nfc,ngc->nfg", local.jacobian * weights[:, None], local.jacobian)
        exact = matrix + curvature[..., None] * identity
        convex = matrix + jnp.maximum(curvature, bound_multipliers)[..., None] * identity
        target = barrier / slacks - weights * (local.slack - slacks)
        force = local.lagrangian_gradient(target) + barrier
        both = jnp.stack([exact, convex])
        moves, definite = jax.vmap(jax.vmap(_eliminate), (0, None))(both, force)
        move = jnp.where(definite[0, :, None], moves[0], moves[1])

        d_slacks = einsum("nfc,nf->nc", local.jacobian, move) + local.slack - slacks
        d_multipliers = barrier / slacks - multipliers - weights * d_slacks
        d_bound_multipliers = barrier - bound_multipliers - bound_multipliers * move
        primal = _longest(move, d_slacks / slacks, -move / 4)
        dual = _longest(d_multipliers / multipliers, d_bound_multipliers / bound_multipliers)
        after = x * (1 + primal * move)

        size = jnp.abs(jnp.concatenate([move, d_slacks / slacks], axis=1)).max(1, keepdims=True)
        done = (size < epsilon() ** 0.4) & (barrier <= _barrier())
        return _Iterate(
            exposures=after,
            slacks=slacks + primal * d_slacks,
            multipliers=multipliers + dual * d_multipliers,
            bound_multipliers=(bound_multipliers + dual * d_bound_multipliers) * after / x,
            barrier=jnp.where(size < 0.5, jnp.maximum(barrier / 5, _barrier()), barrier),
            done=done | jnp.isnan(size),
            steps=now.steps + 1,
        )

    # A small start, where the factors' terms are linear and every constraint has slack.
    least = jnp.where(_real(times)[None], increments, jnp.inf).min(1, keepdims=True)
    tiny = jnp.broadcast_to(1e-4 * least, (len(increments), len(factors)))
    start = jnp.minimum(0.5, tiny / _usage(tiny, problem)[0].max(2) / (2 * len(factors)))
    slacks, barrier = jnp.full((len(start), increments.shape[1] + len(factors)), 0.5), 0.05
    barriers = jnp.full((len(start), 1), barrier)
    multipliers, bound_multipliers = barrier / slacks, barrier + 0 * start
    first = _Iterate(start, slacks, multipliers, bound_multipliers, barriers, barriers < 0, 0)
    end = jax.lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, first)
    return nan_unless(end.done, end.exposures)


def _eliminate(matrix: Float[Array, "factor factor"], vector: Array) -> tuple[Array, Array]:
    """The solution of `matrix` x = `vector` by Gauss-Jordan elimination, and whether the symmetric
    `matrix` is positive definite. If it is, every pivot is positive and no rows need exchanging.

    For so few unknowns, this is faster than a call of LAPACK for each name.
    """
    rows, pivots = jnp.column_stack([matrix, vector]), []
    for k, is_pivot in enumerate(np.eye(len(vector), dtype=bool)):
        pivots.append(rows[k, k])
        row = rows[k][None] / pivots[k]
        rows = jnp.where(is_pivot[:, None], row, rows - rows[:, k, None] * row)
    return rows[:, -1], jnp.stack(pivots).min() > 0


def _longest(*relative: Array) -> Float[Array, "name 1"]:
    """The longest step, up to 1, that keeps variables with these relative changes positive."""
    fall = -jnp.concatenate(relative, axis=1).min(1, keepdims=True)
    return 0.99 / jnp.maximum(fall, 0.99)
