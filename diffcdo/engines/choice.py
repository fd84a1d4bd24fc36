"""The one place where an engine is chosen. Each candidate is asked in turn, and may refuse."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax

from diffcdo.checks import InputError, require_type
from diffcdo.core.defaults import JointDefaults, Outline
from diffcdo.core.dynamics import NO_DYNAMICS
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Payoff
from diffcdo.engines.accuracy import ALLOWED_ERROR, PoolLosses, pool_losses, warn_if_above_allowed
from diffcdo.engines.base import NO_JOINT_DISTRIBUTION, Engine, Job, Refusal
from diffcdo.engines.exact.engine import MOST_ENUMERATED, Exact, is_exact_for, kernel_for
from diffcdo.engines.expiry import OPTION_PATHS, ToExpiry
from diffcdo.engines.moments import ConditionalNormal, SemiAnalytic
from diffcdo.engines.quadrature import ScenarioEngine, too_many_factors
from diffcdo.engines.saddlepoint.accuracy import estimated_error
from diffcdo.engines.saddlepoint.engine import Saddlepoint
from diffcdo.engines.simulation import MonteCarlo
from diffcdo.numerics.arrays import replace

USUAL_PATHS = 2**16
_QUADRATURE_ERROR = 1e-6  # in expected tranche loss, where only the sum over the factors errs
_SAFE_ERROR = 1e-5  # estimated for equal spreads, which leaves room for any others
_QUICK_NAMES = 512  # up to here, an exact kernel that splits no loss is quick enough to keep
_FEW_NAMES = 64  # below this, a recovery that moves with the factor needs close scenarios
_CLOSE = (1024, 4096, 16384)  # the sizes of pool whose scenarios are taken for that
_THIN = 0.0099  # a tranche under 1% thick needs a finer lattice
_SADDLEPOINT = Saddlepoint()


class Preferred(Engine):
    """A fit's or a book's engine, which leaves to another the trades that it was not meant for.

    Attributes:
        tranches_only: whether it is meant for plain tranches alone, or for all that it can serve.
        otherwise: the engine for the other trades, if it is not to be the default.
    """

    engine: Engine
    tranches_only: bool = eqx.field(static=True, default=True, repr=False)
    otherwise: Engine | None = None

    def expect(self, payoff: Any, defaults: JointDefaults) -> Estimate:
        return self.engine.expect(payoff, defaults)

    def serves(self, payoff: Payoff) -> bool:
        return True

    def plan(self, job: Job) -> Engine:
        meant = super().serves(job.payoff) if self.tranches_only else self.engine.serves(job.payoff)
        meant &= _keeps_time(self.engine, job)
        return planned_engine(self.engine if meant else self.otherwise, job)


def usual_simulation(seed: int = 0, paths: int = USUAL_PATHS) -> MonteCarlo:
    return MonteCarlo(jax.random.key(seed), paths=paths, sobol=True, importance_sampling=True)


def require_engine(engine: Engine | None) -> None:
    require_type("engine", engine, Engine | None, "an engine, like Exact() or ConditionalNormal()")


def planned_engine(engine: Engine | None, job: Job) -> Engine:
    """The given engine's plan for the job, or else that of the first default that accepts it."""
    if isinstance(engine, Preferred):
        return engine.plan(job)
    if job.payoff.of_states:
        return _to_expiry(engine, job)
    if not job.model.joint and (job.payoff.of_two_dates or not job.payoff.of_one_loss):
        proxy = ". For tranches of nested pools there is `risk_equivalent_tranche`"
        proxy *= not job.payoff.of_two_dates
        raise InputError(
            f"{job.payoff.title} needs one joint distribution, but {NO_JOINT_DISTRIBUTION}{proxy}"
        )
    if engine is None and job.payoff.of_two_dates and job.model.factors == "dynamic":
        engine = MonteCarlo(jax.random.key(0), paths=USUAL_PATHS)  # its paths take no Sobol points
    if engine is None:
        for candidate in _defaults(job.model):
            with contextlib.suppress(Refusal):
                return _planned(candidate, job._replace(asked=False))
    assert engine is not None  # a simulation serves whatever has a joint distribution
    return _planned(engine, job)


def smooth_engine(engine: Engine | None, model: Outline, task: str) -> Engine:
    """The given or default engine for tranches, for a task that needs smooth prices."""
    require_engine(engine)
    if engine is None:
        for candidate in _defaults(model):
            with contextlib.suppress(Refusal):
                return smooth_engine(candidate, model, task)
        raise too_many_factors(task, model, "")
    engine.admit(model)
    if not engine.smooth:
        raise Refusal(
            f"{task} needs smooth prices, which {type(engine).__name__} does not give: use Exact()"
        )
    return engine


def _defaults(model: Outline) -> Iterator[Engine]:
    if model.tabulated:
        yield ConditionalNormal()
        yield SemiAnalytic(jax.random.key(0))
    yield DEFAULT
    yield usual_simulation()


def _planned(engine: Engine, job: Job) -> Engine:
    if not engine.serves(job.payoff):
        raise Refusal(
            f"{type(engine).__name__} approximates one pool's loss, so cannot serve "
            f"{job.payoff.title}: leave out the engine, or use Exact() or MonteCarlo(key)"
        )
    if not _keeps_time(engine, job):
        raise Refusal(
            f"{job.payoff.title} depends on how this {job.model.name}'s factors move between "
            f"dates, which {type(engine).__name__} does not follow: leave out the engine, or "
            "use MonteCarlo(key)"
        )
    engine.admit(job.model)
    return engine.plan(job)


def _keeps_time(engine: Engine, job: Job) -> bool:
    return engine.follows_paths or not job.payoff.of_two_dates or job.model.factors == "constant"


def engine_on_paths(engine: Engine | None, stochastic: bool) -> Engine | None:
    """For thousands of prices. Under a stochastic recovery the default is the saddlepoint, even
    on a small pool, since the exact engine would then take up to a second for each."""
    given = engine.engine if isinstance(engine, Preferred) else engine
    by_default = given is None or isinstance(given, ExactOrSaddlepoint)
    return Preferred(_SADDLEPOINT) if stochastic and by_default else engine


def _to_expiry(engine: Engine | None, job: Job) -> Engine:
    """A simulation that is given runs to the expiry, and any other engine from there."""
    if job.model.factors != "dynamic":
        raise InputError(NO_DYNAMICS.format(job.payoff.title, job.model.name))
    outer = MonteCarlo(jax.random.key(0), paths=OPTION_PATHS)
    if isinstance(engine, MonteCarlo):
        outer, engine = engine, None
    job = job._replace(payoff=job.payoff.underlying())  # type: ignore[attr-defined]
    inner, quick = planned_engine(engine, job), engine_on_paths(engine, job.recoveries.stochastic)
    if not isinstance(inner, ScenarioEngine) or inner.samples:
        raise Refusal(f"{type(inner).__name__} cannot value a tranche at an option's expiry")
    return ToExpiry(outer, inner, inner if quick is engine else planned_engine(quick, job))  # type: ignore[arg-type]


class ExactOrSaddlepoint(Exact):
    """`Saddlepoint()` wherever that is as accurate as `Exact()` is said to be, and else `Exact()`.

    The choice rests on the pool and the strikes, and not on the model's parameters. If `jit` or
    `vmap` hides what it rests on, there is a warning.
    """

    label: ClassVar[str] = "default"  # of a fit. A result has that of the engine that ran

    def plan(self, job: Job) -> Engine:
        if not _SADDLEPOINT.serves(job.payoff):
            return super().plan(job)
        kernel, stochastic = kernel_for(job), job.recoveries.stochastic
        quick = kernel.counted and len(job.recoveries.names) <= _QUICK_NAMES
        pools = [] if quick and not stochastic else pool_losses(job)
        if pools is None and len(job.recoveries.names) > MOST_ENUMERATED:
            _warn_of_hidden("notionals, strikes or recoveries", "Exact()", "Saddlepoint()")
        if not pools or not pools[0].strikes.size:
            return kernel.affordable(job)
        own = pools[0]
        granularity = _granularity(own) if stochastic and len(own.losses) == 1 else None
        if _saddlepoint_serves(pools, stochastic):
            if job.hazards is None and max(map(estimated_error, pools)) > _SAFE_ERROR:
                _warn_of_hidden("spreads", "Saddlepoint()", "Exact()")
            return replace(_SADDLEPOINT.sized(job, pools), granularity=granularity)
        if stochastic:
            kernel = replace(kernel, granularity=granularity, _fineness=_fineness(own, granularity))
        return kernel.refined(job, pools).affordable(job)


DEFAULT = ExactOrSaddlepoint()


def _warn_of_hidden(inputs: str, taken: str, other: str) -> None:
    warnings.warn(
        f"the default engine depends on the {inputs}, which jit or vmap hides here. It is {taken}, "
        f"but outside it may be {other}, as that result's `engine` says. Pass engine={taken} or "
        f"engine={other} to settle it",
        stacklevel=2,
    )


def _saddlepoint_serves(pools: list[PoolLosses], stochastic: bool) -> bool:
    """Whether it is as accurate as the exact engine is said to be, and quicker."""
    if stochastic or not all(is_exact_for(pool.losses[0]) for pool in pools if pool.strikes.size):
        return max(map(estimated_error, pools)) <= ALLOWED_ERROR
    slow = len(pools[0].weights) > _QUICK_NAMES
    return slow and max(map(estimated_error, pools)) <= _QUADRATURE_ERROR


def _fineness(pool: PoolLosses, granularity: int | None) -> int:
    """Of a stochastic recovery's lattice, which rounds off thin tranches and few names' corners."""
    widths = pool.upper - pool.lower
    thin = bool(((widths > 0) & (widths < _THIN)).any())
    if granularity is None or len(pool.weights) >= _FEW_NAMES:
        return 2 if thin else 1
    return 4 if thin or granularity > _CLOSE[0] else 2


def _granularity(pool: PoolLosses) -> int | None:
    """For a recovery that moves with the factor. With few names in doubt, each strike puts a corner
    in the integrand, as a default's loss crosses it. Only close scenarios resolve that."""
    names = len(pool.weights)
    if names >= _FEW_NAMES and pool.corner_error(names) <= ALLOWED_ERROR:
        return None
    closer = [size for size in _CLOSE if size > names] or [names]
    size = next((size for size in closer if pool.corner_error(size) <= ALLOWED_ERROR), closer[-1])
    warn_if_above_allowed(pool.corner_error(size))
    return size
