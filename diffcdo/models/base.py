"""What a model gives to an engine: weighted scenarios in which names default independently."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffcdo.checks import InputError, require_type
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Layout
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.control import when, when_recomputed
from diffcdo.numerics.devices import across_devices, loop
from diffcdo.numerics.special import normal_quantile

BLOCK = 16  # scenarios that an engine sees at once: few enough for its work to stay in cache
COMMON_BLOCK = 48  # values of a `Common` variable, likewise
_BATCH = 3  # blocks whose default probabilities are worked out together


class Draws(NamedTuple):
    """Independent standard normals from an engine, for a model whose factors it samples."""

    normals: Float[Array, "batch point factor"]
    batch: Int[Array, ""] | None  # the one to use; or else all, with no control variate
    control_variate: bool


class Marginals(NamedTuple):
    """What the market says of a pool's names, which every model must reproduce."""

    times: Float[Array, " date"]
    probabilities: Float[Array, "date name"]  # of default by each date
    rows: Int[Array, " name"]  # each name's place in the market
    curves: Curves  # the names' own, for a model that looks at other dates too
    context: Any  # from `FactorModel.context`
    draws: Draws | None = None
    # Under stochastic recovery, a model serves the deepest so many of each name's defaults as if
    # they were a name of their own, grade after grade. Deeper defaults imply shallower ones.
    shares: Float[Array, "grade name"] | None = None
    solved: Float[Array, "name ..."] | None = None  # from `FactorModel.solve_names`, if it is known

    @property
    def graded(self) -> Float[Array, "date graded_name"]:
        """The probabilities that a model's scenarios must reproduce."""
        if self.shares is None:
            return self.probabilities
        return (self.probabilities[:, None] * self.shares[None]).reshape(
            len(self.probabilities), -1
        )

    def by_grade(self, x: Float[Array, "name ..."]) -> Float[Array, "graded_name ..."]:
        return x if self.shares is None else jnp.concatenate([x] * len(self.shares))


class Barriers(NamedTuple):
    """A simulated name is in default while its conditional probability is above its own uniform."""

    uniforms: Float[Array, "name path"]
    normals: Float[Array, "name path"]  # their normal quantiles


class Conditional(eqx.Module):
    """Default probabilities given the market factors. Every leaf has a first axis of dates."""

    @abc.abstractmethod
    def __call__(self, factors: Float[Array, "scenario ..."]) -> Any:
        """By name and scenario at one date, that axis having been taken away."""

    def stress(self, factors: Float[Array, "scenario ..."]) -> Float[Array, "name scenario"]:
        """How bad each scenario is for each name, on the scale of a normal score."""
        return normal_quantile(1e-6 + (1 - 2e-6) * jnp.clip(self(factors), 0, 1))

    def defaulted(self, factors: Array, barriers: Barriers) -> Float[Array, "name path"]:
        """1 for a name in default, and otherwise 0. NaN stays NaN."""
        return jnp.heaviside(self(factors) - barriers.uniforms, 0.0)


class LinearHazard(Conditional):
    """A cumulative hazard that is linear in 1 and the factors."""

    coefficients: Float[Array, "*date name term"]

    def __call__(self, factors: Float[Array, "scenario factor"]) -> Float[Array, "name scenario"]:
        terms = jnp.concatenate([jnp.ones((1, len(factors))), factors.T])
        return 1 - jnp.exp(-einsum("nc,cs->ns", self.coefficients, terms))


class Outcomes(NamedTuple):
    """The ways in which each name can default."""

    probabilities: Float[Array, "outcome name scenario"]
    fractions: Float[Array, "outcome name scenario"]  # of its notional: recovered, or else lost


class Random(Conditional):
    """A conditional that gives `Outcomes`, since recoveries vary too."""


class Common(NamedTuple):
    """Values of one variable, given which the factors are independent."""

    weights: Float[Array, "date common"]
    given: Float[Array, "common node"]  # the probability of each node, for any of the factors


class Grid(NamedTuple):
    """Where each name has one factor, a few scenarios with all factors at one node say it all."""

    members: Float[Array, "name factor"]
    places: Float[Array, "scenario factor"]  # of the true scenarios, counted in nodes
    weights: Float[Array, "date node"]
    factors: Float[Array, "date node ..."]
    common: Common | None = None  # in place of the scenarios, for an engine that can use it


class Scenarios(NamedTuple):
    """Values of the market factors at each date. Scenarios without weight cost next to nothing."""

    weights: Float[Array, "date scenario"]
    factors: Float[Array, "date scenario ..."]
    conditional: Conditional
    grid: Grid | None = None

    def listed(self) -> "Scenarios":
        """With no other way to sum over them than by their own weights."""
        return self._replace(grid=self.grid and self.grid._replace(common=None))

    def at_dates(self, used: Bool[Array, " date"]) -> "Scenarios":
        """With no weight at the other dates, which then cost next to nothing."""
        grid = self.grid
        if grid is not None and grid.common is not None:
            weights = jnp.where(used[:, None], grid.common.weights, 0)
            grid = grid._replace(common=grid.common._replace(weights=weights))
        return self._replace(weights=jnp.where(used[:, None], self.weights, 0), grid=grid)

    def for_single_names(self) -> "Scenarios":
        """The fewest scenarios that are right for one name at a time."""
        grid = self.grid
        return self if grid is None else Scenarios(grid.weights, grid.factors, self.conditional)

    def total(
        self, weighted_sum: Callable[[Any, Float[Array, " block"]], Array], size: int = 2**14
    ) -> Float[Array, "date ..."]:
        """Adds up `weighted_sum(default probabilities, weights)` over the blocks of each date.

        `size` is about how many numbers that holds for each scenario.
        """
        return across_devices(
            lambda dates: dates._total(weighted_sum, size), self._replace(grid=None)
        )

    def _total(self, weighted_sum: Callable[[Any, Array], Array], size: int) -> Array:
        def batched(x: Array) -> Float[Array, "batch date block scenario ..."]:
            spare = -x.shape[1] % (_BATCH * BLOCK)
            x = jnp.pad(x, [(0, 0), (0, spare)] + [(0, 0)] * (x.ndim - 2))
            return jnp.swapaxes(x.reshape(len(x), -1, _BATCH, BLOCK, *x.shape[2:]), 0, 1)

        def one_block(block: tuple[Array, Array]) -> Array:
            return when(block[1].any(), jax.checkpoint(lambda: weighted_sum(*block)))

        def one_date(date: Scenarios) -> Array:
            def work() -> Array:
                # In a loop of their own, or XLA would work them out again in each consumer.
                p = loop(date.conditional, date.factors, BLOCK * size)
                return loop(one_block, (p, date.weights), BLOCK * size).sum(0)

            return when_recomputed(date.weights.any(), work)

        def one_batch(batch: tuple[Array, Array]) -> Array:
            dates = Scenarios(*batch, self.conditional)
            return when_recomputed(
                dates.weights.any(), lambda: loop(one_date, dates, _BATCH * BLOCK * size)
            )

        return jax.lax.map(one_batch, (batched(self.weights), batched(self.factors))).sum(0)


class Drawn(NamedTuple):
    """Paths of the factors. Whatever is the same at every date has a first axis of length 1."""

    factors: Float[Array, "#date path ..."]
    # Ones, with the derivatives in any parameter that moves a draw's probability, not its value.
    ratios: Float[Array, "#date path"]

    @classmethod
    def plain(cls, factors: Array) -> "Drawn":
        return cls(factors, jnp.ones((1, factors.shape[1])))

    def at(self, date: Array) -> "Drawn":
        """Without the axis of dates."""
        return Drawn(*(x[0] if len(x) == 1 else x[date] for x in self))


class Driver(NamedTuple):
    """The factors as a function of independent standard normals. The first normal matters most,
    and low values of it bring more defaults."""

    conditional: Conditional
    dimension: int
    draw: Callable[[Float[Array, "path dimension"]], Drawn]


class Recovery(eqx.Module):
    """Recoveries that vary with the scenario, and keep each name's expected loss."""

    @abc.abstractmethod
    def shares(self, recoveries: Float[Array, " name"]) -> Float[Array, "grade name"]:
        """The `Marginals.shares` that it needs of a model."""

    @abc.abstractmethod
    def given(
        self, graded: Conditional, marginals: Marginals, scenarios: Callable[[], Scenarios]
    ) -> Random:
        """Defaults and recoveries, from the model's probabilities of those shares."""

    def graded(self, marginals: Marginals) -> Marginals:
        return marginals._replace(shares=self.shares(marginals.curves.recoveries))


def checked_recovery(recovery: Recovery | None) -> Recovery | None:
    if recovery is not None:
        require_type("recovery", recovery, Recovery, "a stochastic one, like MarkdownRecovery()")
    return recovery


class Model(eqx.Module):
    """How names default together."""

    # Equinox would make a module of each method that is called, for a sixth of a price's time.
    __getattribute__ = object.__getattribute__

    def require_names(self, names: tuple[str, ...]) -> None:
        """Checks that the model can serve a pool of these names."""

    @abc.abstractmethod
    def resolve(self, layout: Layout) -> Any:
        """Checks the model against a market, on the host, and gives it with its dates as arrays."""


class FactorModel(Model):
    """A model in which names default independently once the market factors are known."""

    recovery: eqx.AbstractVar[Recovery | None]
    # Whether the factors keep their values through time, so that a scenario serves at any date.
    constant_factors: ClassVar[bool] = False
    # Whether `sampler` is more than `driver`, and so needs times that are not traced.
    own_sampler: ClassVar[bool] = False
    solves_names: ClassVar[bool] = False  # whether it has `solve_names`

    @abc.abstractmethod
    def scenarios(self, marginals: Marginals, granularity: int) -> Scenarios:
        """Scenarios close enough to resolve the losses of a pool of `granularity` names."""

    @abc.abstractmethod
    def scenario_count(self) -> float:
        """Roughly how many scenarios a date takes. It is infinite if they must be sampled."""

    def solve_names(self, marginals: Marginals) -> Float[Array, "name ..."]:
        """A costly part of the scenarios in which each name depends on its own curve alone. A
        book works it out once for all its trades, and hands it back as `Marginals.solved`."""
        raise NotImplementedError

    def name_scenarios(self, marginals: Marginals) -> Scenarios:
        """Scenarios that need be right only for one name at a time."""
        return self.scenarios(marginals, 256)

    @abc.abstractmethod
    def driver(self, marginals: Marginals) -> Driver:
        """What a simulation needs, if it is to give derivatives or take Sobol points."""

    def sampler(
        self, marginals: Marginals, times: np.ndarray | None
    ) -> tuple[Conditional, Callable[[PRNGKeyArray, int], Drawn]]:
        """Default probabilities given the factors, and a way to draw so many exact paths of them.

        `times` are those of the marginals, for a model that has its `own_sampler`.
        """
        conditional, dimension, draw = self.driver(marginals)
        return conditional, lambda key, paths: draw(jax.random.normal(key, (paths, dimension)))

    def pair_probabilities(self, marginals: Marginals) -> Float[Array, "date name name"]:
        """The probability that both of two names are in default."""
        scenarios = self.scenarios(marginals, 256)
        pairs = scenarios.total(
            lambda p, weights: einsum("is,js->ij", p * weights[None], p), len(marginals.rows) ** 2
        )
        return jnp.where(np.eye(pairs.shape[1])[None], marginals.probabilities[:, None], pairs)

    def context(
        self, layout: Layout, curves: Curves, rows: np.ndarray, longest: Maturity, elapsed: float
    ) -> Any:
        """Any arrays of its own that the model needs for trades on these rows of the market, up to
        this maturity, with times as seen `elapsed` years on. It runs on the host, so may check."""
        return None

    def require_derivatives(self, rows: np.ndarray, context: Any) -> None:
        """Checks, on the host, that prices of trades on these rows have derivatives."""

    def bounds(self) -> tuple["FactorModel", "FactorModel"]:
        """The least and greatest value of every parameter that calibration may try, but for
        those of its recovery, which are held."""
        raise InputError(f"a {type(self).__name__} has no parameters that can be calibrated")

    def starting_points(self, longest: Maturity) -> list["FactorModel"]:
        """Where calibration to quotes up to this maturity starts, in the order to be tried."""
        return [self]
