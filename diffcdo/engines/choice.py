"""Which engine serves which model."""

import math
import warnings

import jax

from diffcdo.checks import InputError, require_type
from diffcdo.engines.approximate import ConditionalNormal
from diffcdo.engines.base import DeterministicEngine, Engine
from diffcdo.engines.exact import EXACT, Exact
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.engines.semi_analytic import SemiAnalytic
from diffcdo.models.base import FactorModel, Model
from diffcdo.models.dic_factors import MOST_FOR_QUADRATURE
from diffcdo.models.multi_factor_dic import MultiFactorDIC

NO_JOINT_DISTRIBUTION = (
    "base correlation has a different distribution of defaults for each strike: "
    "use a GaussianCopula with one of its correlations"
)
USUAL_PATHS = 2**16


def usual_simulation(seed: int = 0, paths: int = USUAL_PATHS) -> MonteCarlo:
    return MonteCarlo(jax.random.key(seed), paths=paths, sobol=True, importance_sampling=True)


def engine_for(model: Model | None, engine: Engine | None) -> Engine:
    """The engine for a tranche, checked against the model; or the model's default."""
    if engine is None:
        if not isinstance(model, MultiFactorDIC):
            return EXACT if can_be_summed(model) else usual_simulation()
        return ConditionalNormal() if model.has_quadrature() else SemiAnalytic(jax.random.key(0))
    require_type("engine", engine, Engine, "an engine, like Exact() or ConditionalNormal()")
    kind, sampled = type(engine).__name__, isinstance(engine, SemiAnalytic)
    if isinstance(engine, MonteCarlo):
        if not isinstance(model, FactorModel | None):
            raise InputError(NO_JOINT_DISTRIBUTION)
    elif isinstance(model, MultiFactorDIC):
        summed = isinstance(engine, ConditionalNormal) and model.has_quadrature()
        if len(model.factors) > MOST_FOR_QUADRATURE and not (sampled or summed):
            raise InputError(
                f"{kind} cannot sum over these {len(model.factors)} factors: leave out the engine, "
                "or use SemiAnalytic(key) or MonteCarlo(key)"
            )
    elif sampled and model is not None:
        raise InputError(f"{kind} samples the factors of a MultiFactorDIC: use ConditionalNormal()")
    elif not can_be_summed(model):
        raise _too_many_factors(kind, model, "leave out the engine, use MonteCarlo(key), or ")
    return engine


def exact_or_simulated(model: Model, engine: Engine | None, product: str) -> Engine:
    """The engine for a product that needs the joint distribution of the names' defaults."""
    if not isinstance(model, FactorModel):
        proxy = ", or `risk_equivalent_tranche`" if "nested" in product else ""
        raise InputError(
            f"{product} needs one joint distribution, but {NO_JOINT_DISTRIBUTION}{proxy}"
        )
    if engine is None:
        return EXACT if can_be_summed(model) else usual_simulation()
    if isinstance(engine, Engine) and not isinstance(engine, Exact | MonteCarlo):
        raise InputError(
            f"{type(engine).__name__} approximates one pool's loss, so cannot serve {product}: "
            "leave out the engine, or use Exact() or MonteCarlo(key)"
        )
    return engine_for(model, engine)


def summing_engine(model: Model | None, engine: Engine | None, task: str) -> DeterministicEngine:
    """As `engine_for`, for a task that needs prices that are smooth in the model."""
    chosen = engine_for(model, engine)
    if isinstance(chosen, DeterministicEngine):
        return chosen
    if engine is None:
        raise _too_many_factors(task, model, "")
    raise InputError(f"{task} needs smooth prices, which MonteCarlo does not give: use Exact()")


def can_be_summed(model: Model | None) -> bool:
    return not isinstance(model, FactorModel) or math.isfinite(model.scenario_count())


def warn_of_few_names(model: Model | None, engine: Engine, names: int) -> None:
    """Only a `MultiFactorDIC` takes the normal approximation without being asked to."""
    if isinstance(model, MultiFactorDIC) and isinstance(engine, ConditionalNormal) and names < 20:
        warnings.warn(
            f"the normal approximation is poor for a pool of {names} names: use Exact() for two "
            "factors, or MonteCarlo(key)",
            stacklevel=2,
        )


def _too_many_factors(user: str, model: Model | None, otherwise: str) -> InputError:
    return InputError(
        f"{user} cannot sum over so many factors as this {type(model).__name__} has: {otherwise}"
        "keep at most three factors or components, or two for a t copula"
    )
