"""Models in which names default independently once the market factors are known."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.core.defaults import Drawing, Followed, JointDefaults, Outline, Sampler, stressed
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Payoff
from diffcdo.core.scenarios import Conditional, Scenarios
from diffcdo.engines.base import Engine
from diffcdo.errors import InputError
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool
from diffcdo.models.base import BoundModel, Fitting, Model, Scope
from diffcdo.models.marginals import Marginals
from diffcdo.models.parameters import Interval, with_values
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import einsum, replace, take
from diffcdo.numerics.sampling import sobol_uniforms
from diffcdo.numerics.special import normal_quantile

_FOLLOWED_PATHS = 2048


class FactorModel(Model):
    """A model with one joint law of defaults, which every product and engine can use.

    Examples:
        >>> print(isinstance(model, dc.FactorModel), isinstance(fit.model, dc.FactorModel))
        True False
    """

    recovery: eqx.AbstractVar[Recovery | None]

    @abc.abstractmethod
    def bind(self, scope: Scope) -> "BoundFactorModel": ...

    @abc.abstractmethod
    def scenario_count(self) -> float:
        """Roughly how many scenarios a date takes. It is infinite if they must be sampled."""

    def outline(self) -> Outline:
        return Outline(type(self).__name__, self.scenario_count(), (self.recovery,))

    def fitting(self) -> Fitting:
        return Fitting("least-squares")

    def bounds(self) -> tuple[Self, Self]:
        """The least and greatest value of every parameter that calibration may try, but for
        those of its recovery, which are held."""
        free: Any = [each for each in self.parameter_specs() if isinstance(each.domain, Interval)]
        if not free:
            raise InputError(f"a {type(self).__name__} has no parameters that have bounds")

        def at(side: str) -> Any:
            ends = [jnp.zeros_like(p.of(self)) + getattr(p.domain, side) for p in free]
            return with_values(self, free, ends)

        return at("lower"), at("upper")

    def for_index(self, pool: Pool, market: Market, longest: Maturity) -> Self:
        """The model to calibrate, with whatever it takes from the index's own curves."""
        return self

    def starting_points(self, longest: Maturity) -> list[Self]:
        """Where calibration to quotes up to this maturity starts, in the order to be tried."""
        unset = [each for each in self.parameter_specs() if each.of(self) is None]
        if not (starts := list(zip(*(each.starts for each in unset), strict=True))):
            return [self]
        return [with_values(self, unset, [jnp.asarray(x, float) for x in s]) for s in starts]


class BoundFactorModel(BoundModel):
    # Whether the factors keep their values through time, so that a scenario serves at any date.
    constant_factors: ClassVar[bool] = True

    @abc.abstractmethod
    def scenarios(self, marginals: Marginals) -> Scenarios:
        """A quadrature rule over the factors that reproduces `marginals.graded`."""

    @abc.abstractmethod
    def sampler(self, marginals: Marginals) -> Sampler:
        """Paths that are a function of normals alone, so can take Sobol points and derivatives."""

    def exact_sampler(self, marginals: Marginals) -> Sampler:
        return self.sampler(marginals)

    def path_sampler(self, marginals: Marginals) -> Sampler:
        """As `sampler`, if that has the right joint law across dates."""
        return self.sampler(marginals)

    def dynamics(self, defaults: "FactorDefaults", dates: Array, stops: Array) -> Any:
        raise NotImplementedError

    def name_scenarios(self, marginals: Marginals) -> Scenarios:
        """Scenarios that need be right only for one name at a time."""
        return self.scenarios(marginals.for_standard_pool())

    def pair_probabilities(self, marginals: Marginals) -> Float[Array, "date name name"]:
        """The probability that both of two names are in default."""
        rule, names = self.scenarios(marginals.for_standard_pool()), len(marginals.present)
        pairs = rule.total(lambda p, weights: einsum("is,js->ij", p * weights[None], p))
        return jnp.where(np.eye(names)[None], marginals.probabilities[:, None], pairs)

    def defaults(self, payoff: Payoff, curves: Curves) -> "FactorDefaults":
        """A contract's fixed recovery takes the place of any stochastic one."""
        recovery = self.model.recovery if payoff.fixed_recovery is None else None
        return FactorDefaults(payoff.paid(curves), self, recovery, payoff.holdings.present)

    def expect(self, payoff: Payoff, curves: Curves, engine: Engine) -> Estimate:
        return engine.expect(payoff, payoff.counted(self.defaults(payoff, curves)))


class FactorDefaults(JointDefaults):
    """Joins a model's default probabilities to its stochastic recovery, if it has one."""

    bound: BoundFactorModel
    recovery: Recovery | None
    present: Bool[Array, " name"]

    def marginals(self, times: Array) -> Marginals:
        shares = None if self.recovery is None else self.recovery.shares(self.curves.recoveries)
        return Marginals.of(self.curves, times, self.present)._replace(shares=shares)

    def scenarios(
        self, times: Array, granularity: int | None = None, draws: Drawing = None
    ) -> Scenarios:
        marginals = self.marginals(times)._replace(granularity=granularity, draws=draws)
        rule = self.bound.scenarios(marginals)
        if self.recovery is None:
            return rule
        conditional = self.recovery.given(rule.conditional, marginals, lambda: rule)
        return replace(rule, conditional=conditional)

    def sampler(self, times: Array, *, smooth: bool) -> Sampler:
        return self._sampler(self.bound.sampler if smooth else self.bound.exact_sampler, times)

    def path_sampler(self, times: Array, *, smooth: bool) -> Sampler:
        return self._sampler(self.bound.path_sampler if smooth else self.bound.exact_sampler, times)

    def dynamics(self, dates: Array, stops: Array) -> Any:
        return self.bound.dynamics(self, dates, stops)

    def _sampler(self, make: Callable[[Marginals], Sampler], times: Array) -> Sampler:
        found = make(marginals := self.marginals(times))
        if self.recovery is None:
            return found
        rule = functools.partial(self.bound.name_scenarios, marginals)
        return found._replace(conditional=self.recovery.given(found.conditional, marginals, rule))

    def followed(self, times: Array, granularity: int | None = None) -> Followed:
        """The model's own scenarios if its factors are constant, or else a fixed set of paths."""
        constant = self.bound.constant_factors
        scenarios = self.scenarios(times, granularity) if constant else self._fixed_paths(times)

        def shifted(step: int) -> tuple[Conditional, Array]:
            dates = np.clip(np.arange(len(times)) + step, 0, len(times) - 1)
            factors = scenarios.factors if constant else scenarios.factors[dates]
            return take(scenarios.conditional, dates), factors

        def quadrature(dates: np.ndarray) -> Scenarios:
            return take(scenarios, dates) if constant else self.scenarios(times[dates], granularity)

        return Followed(scenarios, shifted, quadrature)

    def _fixed_paths(self, times: Array) -> Scenarios:
        (conditional, dimension, draw), key = self.sampler(times, smooth=True), jax.random.key(0)
        uniforms = sobol_uniforms(key, (dimension, _FOLLOWED_PATHS), jnp.zeros((), int))
        normals, weights = stressed(normal_quantile(uniforms).T)
        factors, ratios = jax.vmap(draw(normals, key).at)(jnp.arange(len(times)))
        return Scenarios(ratios * (weights / weights.sum())[None], factors, conditional)
