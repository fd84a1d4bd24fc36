"""What defaults take from layers of a pool, under one model that has scenarios."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffcdo.engines.base import Layers
from diffcdo.models.base import Conditional, FactorModel, Marginals, Outcomes, Random, Scenarios
from diffcdo.numerics.arrays import einsum, epsilon, repeated
from diffcdo.numerics.control import when
from diffcdo.problem import Problem

# Each name's probability of an extra default, at its mean recovery, that is independent of all
# else. It serves jump to default.
Struck = Float[Array, "date name"] | None


class Side(NamedTuple):
    """Layers of the future losses of a pool, or of its future recoveries."""

    lower: Float[Array, " layer"]
    upper: Float[Array, " layer"]
    losses: Bool[Array, ""]

    def fractions(self, recoveries: Array) -> Array:
        return jnp.where(self.losses, 1 - recoveries, recoveries)

    def layers(self, problem: Problem) -> Layers:
        """With every recovery at its mean."""
        amounts = problem.weights * self.fractions(problem.paid_curves.recoveries)
        return Layers(amounts, self.lower, self.upper)


def sides_of(problem: Problem, attach: Array, detach: Array) -> Side:
    """Stacked sides: losses, which eat into tranches from below, and, under market conventions,
    recoveries, which retire them from above. What is realised already has moved the strikes."""

    def left(strike: Array, realised: Array) -> Array:
        return jnp.where(strike >= realised, strike - realised, 0)

    lost, recovered = problem.realised
    sides = [Side(left(attach, lost), left(detach, lost), jnp.array(True))]
    if problem.conventions == "market":
        sides.append(
            Side(left(1 - detach, recovered), left(1 - attach, recovered), jnp.array(False))
        )
    return jax.tree.map(lambda *x: jnp.stack(x), *sides)


def outstanding(retired: Float[Array, " trade"]) -> Float[Array, " trade"]:
    """What is left of each trade, where mere rounding error counts as nothing."""
    return jnp.where(1 - retired > epsilon() ** 0.75, 1 - retired, 0)


def of_outstanding(taken: Float[Array, "2 trade state"], left: Float[Array, " trade"]) -> Array:
    """Fractions of each trade's original notional, as fractions of what is left of it."""
    return taken * ((left > 0) / jnp.where(left > 0, left, 1))[None, :, None]


def first_equal(problem: Problem, *keys: Array) -> Int[Array, " item"]:
    """For each item, the first whose keys are the same, and whose work it can share."""
    if not problem.plain_strikes:  # each needs a derivative of its own
        return jnp.arange(len(keys[0]))
    return jnp.stack([key[:, None] == key[None] for key in keys]).all(0).argmax(1)


def expected_amounts(
    problem: Problem,
    model: FactorModel,
    sides: Side,
    times: Float[Array, " date"],
    used: Bool[Array, " date"],
    struck: Struck = None,
) -> Float[Array, "side layer date"]:
    """The expected payoffs of stacked sides, which are right only at the dates that are `used`."""
    marginals = problem.marginals(times)
    scenarios = scenarios_of(problem, marginals, model).at_dates(used)
    conditional, probabilities = with_strikes(scenarios.conditional, marginals, struck)
    scenarios = scenarios._replace(conditional=conditional)

    def one_side(side: Side) -> Float[Array, "layer date"]:
        mean = einsum("dn,n->d", probabilities, side.layers(problem).amounts)
        return layer_amounts(problem, scenarios, side, mean)

    return jax.lax.map(one_side, sides)


def layer_amounts(
    problem: Problem, scenarios: Scenarios, side: Side, mean: Float[Array, " date"]
) -> Float[Array, "layer date"]:
    """One side's expected payoffs, given the expectation of its whole."""
    scenarios, amounts = sized(problem, scenarios, side)

    def expected(lower: Array, upper: Array) -> Array:
        layers = Layers(amounts, lower, upper, problem.holdings.present)
        return _expected(
            layers, mean, lambda: problem.summing_engine.expected_payoffs(scenarios, layers)
        )

    if not isinstance(scenarios.conditional, Random) and scenarios.grid is None:
        return expected(side.lower, side.upper)
    # These cost by the strike, so each layer is what exceeds one strike, less what exceeds another.
    strikes = jnp.append(side.lower, side.upper)
    firsts, beyond = first_equal(problem, strikes), jnp.full_like(strikes, 2)
    distinct = jnp.where(firsts == jnp.arange(len(strikes)), strikes, beyond)

    def layered(excess: Float[Array, "strike date"]) -> Float[Array, "layer date"]:
        lower, upper = jnp.split(excess[firsts], 2)
        return lower - upper

    def sampled() -> Float[Array, "date layer"]:
        layers = Layers(amounts, distinct, beyond)
        return layered(problem.summing_engine.expected_payoffs(scenarios, layers).T).T

    if not problem.summing_engine.samples_factors:
        return layered(expected(distinct, beyond))
    # With the sample's own mean at a strike of 0, or an equity tranche would get the tail's error.
    return _expected(Layers(amounts, side.lower, side.upper), mean, sampled)


def expected_layer_loss(
    problem: Problem, model: FactorModel, lower: Array, upper: Array, time: Array
) -> Float[Array, ""]:
    """Of one layer of the future losses, at one date."""
    side = Side(lower[None, None], upper[None, None], jnp.ones(1, bool))
    return expected_amounts(problem, model, side, time[None], jnp.ones(1, bool))[0, 0, 0]


def scenarios_of(
    problem: Problem, marginals: Marginals, model: FactorModel | None = None
) -> Scenarios:
    """By default the problem's own model's, with any stochastic recovery that the contract pays."""
    model = problem.factor_model if model is None else model
    granularity = problem.summing_engine.granularity(len(marginals.rows))
    scenarios = model.scenarios(problem.graded(marginals, model), granularity)
    if (recovery := problem.recovery_under(model)) is None:
        return scenarios
    conditional = recovery.given(scenarios.conditional, marginals, lambda: scenarios)
    return scenarios._replace(conditional=conditional)


def sized(problem: Problem, scenarios: Scenarios, side: Side) -> tuple[Scenarios, Array]:
    """The scenarios and amounts that an engine needs for one side."""
    if not isinstance(scenarios.conditional, Random):
        return scenarios, side.layers(problem).amounts
    conditional = _OnSide(scenarios.conditional, repeated(side, len(scenarios.weights)))
    return scenarios._replace(conditional=conditional), problem.weights


def _expected(
    layers: Layers, mean: Float[Array, " date"], by_engine: Callable[[], Array]
) -> Float[Array, "layer date"]:
    """A layer with no strike inside the range of losses takes all of the loss or none, whatever
    the model. That holds of most tranches' recoveries, and spares the engine a second run."""
    whole = (layers.lower <= 0) & layers.above_all_losses(layers.upper) & (layers.upper > 0)
    linear = whole | (layers.upper <= 0) | layers.above_all_losses(layers.lower)
    return jnp.where(linear[:, None], whole[:, None] * mean[None], when(~linear.all(), by_engine).T)


class _OnSide(Random):
    inner: Conditional
    side: Side

    def __call__(self, factors: Array) -> Outcomes:
        probabilities, recoveries = self.inner(factors)
        return Outcomes(probabilities, self.side.fractions(recoveries))


def with_strikes(
    inner: Conditional, marginals: Marginals, struck: Struck
) -> tuple[Conditional, Float[Array, "date name"]]:
    """The conditional and the default probabilities, with any extra defaults."""
    if struck is None:
        return inner, marginals.probabilities
    probabilities = marginals.probabilities + struck * (1 - marginals.probabilities)
    if not isinstance(inner, Random):
        return _Struck(inner, struck), probabilities
    recoveries = repeated(marginals.curves.recoveries, len(struck))
    return _StruckAtRandom(inner, struck, recoveries), probabilities


class _Struck(Conditional):
    inner: Conditional
    struck: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Float[Array, "name scenario"]:
        p = self.inner(factors)
        return p + self.struck[:, None] * (1 - p)


class _StruckAtRandom(Random):
    inner: Conditional
    struck: Float[Array, "*date name"]
    recoveries: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Outcomes:
        p, recoveries = self.inner(factors)
        extra = (jnp.broadcast_to(x[:, None], p.shape[1:]) for x in (self.struck, self.recoveries))
        kept = (p * (1 - self.struck[None, :, None]), recoveries)
        return Outcomes(*(jnp.append(a, b[None], 0) for a, b in zip(kept, extra, strict=True)))
