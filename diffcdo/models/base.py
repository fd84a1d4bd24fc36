"""What every model provides."""

import abc
import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, listing
from diffcdo.core.defaults import Drawing, Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Payoff
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity
from diffcdo.market.layout import Layout
from diffcdo.models.parameters import Parameter, construct_again, every_leaf
from diffcdo.numerics.arrays import BASIS_POINT, replace

NameTable = Float[Array, "name ..."]


class Scope(NamedTuple):
    """What a model is bound to, on the host: some names of a market, up to some maturity."""

    layout: Layout
    curves: Curves  # the whole market's
    rows: np.ndarray  # each name's place in the market. A spare place repeats a real one
    longest: Maturity
    elapsed: float = 0.0  # the years by which the valuation date has moved on, for theta
    path_times: np.ndarray | None = None  # the times at which exact paths will be drawn, if any

    @property
    def names(self) -> list[str]:
        return [self.layout.names[row] for row in self.rows]

    def places_in(self, known: Sequence[str], lacking: str) -> np.ndarray:
        """Each name's place in a model's own list. `lacking` is the message, with {} for names."""
        place, names = {name: k for k, name in enumerate(known)}, self.names
        if missing := [name for name in dict.fromkeys(names) if name not in place]:
            raise InputError(lacking.replace("{}", listing(missing), 1))
        return np.array([place[name] for name in names])


class Fitting(NamedTuple):
    """How a model asks to be calibrated."""

    method: Literal["least-squares", "bootstrap", "smoothed"]
    max_steps: int = 40
    tolerance: float = BASIS_POINT  # as running spread, for quotes with no bid-ask
    within_bid_ask: bool = True  # whether that is enough, for quotes that have one
    least_gain: float = 0.0  # the share of the loss that a step must gain
    damping: float = 1e-2  # Levenberg-Marquardt's first


class BoundModel(eqx.Module):
    """A model as it applies to one pool, with no name or date left in it.

    Attributes:
        model: what `Model.resolve` gave. It is the same for every pool, and has the Greeks.

    Examples:
        >>> print(sorted(dc.BoundModel.__abstractmethods__))
        ['expect']
    """

    model: Any
    replace = replace

    @abc.abstractmethod
    def expect(self, payoff: Any, curves: Curves, engine: Engine) -> Estimate:
        """The payoff's expectation, for a pool whose names have these curves."""

    def outline(self) -> Outline:
        return self.model.outline()

    def with_model(self, model: Any) -> Self:
        """With other values of the same model's parameters."""
        return replace(self, model=model)

    @property
    def linear_in_names(self) -> bool:
        """Whether an expectation is linear in each name's default probability, given the rest."""
        return True

    @property
    def prices_apart(self) -> bool:
        """Whether each strike is a sum of its own, so that different trades share no work."""
        return False

    @property
    def recovery(self) -> Any:
        """Its stochastic recovery, if it has one."""
        return self.model.recovery

    def stated_skew(self, payoff: Any, curves: Curves, engine: Engine) -> Any:
        """The base correlation at each detachment and the first maturity, if it states them."""
        return None

    def require_derivatives(self) -> None:
        """Checks, on the host, that prices have derivatives."""

    def sharing(self) -> "NameSharing | None":
        """Itself, if a book can work out a costly part of it once for all the trades."""
        return None


class NameSharing(Protocol):
    """A bound model with costly terms in which each name depends on its own curve alone."""

    terms: NameTable | None  # if a book has worked them out already

    def name_terms(self, payoff: Payoff, curves: Curves, draws: Drawing) -> NameTable: ...


class Unmodelled(BoundModel):
    """Stands for the model of a CDS or an index, whose value follows from the curves alone."""

    def expect(self, payoff: Payoff, curves: Curves, engine: Engine) -> Estimate:
        return Estimate.exact(jnp.zeros((2, len(payoff.attach), len(payoff.dates.times))))

    def outline(self) -> Outline:
        return Outline("no model", scenarios=0)


class Model(Shown):
    """How names default together. To write one with a single factor, subclass `CustomCopula`.

    Examples:
        >>> print([parameter.place for parameter in fit.model.parameter_specs()])
        [('correlations',)]
    """

    _required: ClassVar[tuple[str, ...]] = ()  # the fields that are None until it is calibrated
    _dated: ClassVar[tuple[str, ...]] = ()  # the fields that hold a maturity, or a tuple of them

    @abc.abstractmethod
    def bind(self, scope: Scope) -> BoundModel:
        """The model for one pool. It runs on the host, so may check its input."""

    @abc.abstractmethod
    def outline(self) -> Outline:
        """What an engine needs to know in order to plan."""

    def parameter_specs(self) -> list[Parameter]:
        """What each of its arrays means, but for those of a recovery, which calibration holds."""
        return [each for each in every_leaf(self) if each.place[0] != "recovery"]

    def free_parameters(self) -> list[Parameter]:
        """Those that a fit moves."""
        return [each for each in self.parameter_specs() if each.domain is not None]

    def made_valid(self, start: Self) -> Self:
        """With any constraint met that joins its parameters. One like the `start` stays as is."""
        return self

    def check_parameters(self) -> None:
        """Raises an error that names a parameter, if one is outside its domain."""
        construct_again(self)

    def fitting(self) -> Fitting:
        kind = type(self).__name__
        raise InputError(f"a {kind} has nothing to fit: calibrate each of its indices")

    def resolve(self, layout: Layout) -> Any:
        """Checks it against a market, on the host, and gives it with any dates as arrays."""
        self.require_parameters()
        return self

    def moved_to(self, date: dt.date) -> Self:
        """With any market that it holds moved to another date."""
        return self

    def with_maturities(self, change: Callable[[Maturity], Maturity]) -> Self:
        """With each of its maturities changed, and those of any model within it."""

        def inner(part: Any) -> bool:
            return isinstance(part, Model) and part is not self

        def changed(part: Any) -> Any:
            return part.with_maturities(change) if inner(part) else part

        own = {name: jax.tree.map(change, getattr(self, name)) for name in self._dated}
        return replace(jax.tree.map(changed, self, is_leaf=inner), **own)

    def refined_for(self, other: Any, layout: Layout) -> Self:
        """The same model with a parameter wherever the other has one too, if it can be so."""
        return self

    def correlation_parameters(self) -> list[Parameter]:
        roles = ("correlation", "skew", "loading")
        return [each for each in self.parameter_specs() if each.role in roles]

    def require_parameters(self) -> None:
        """Checks that it is not a model that is yet to be calibrated."""
        for name in self._required:
            if getattr(self, name) is None:
                kind, some = type(self).__name__, "some" if name.endswith("s") else "one"
                raise InputError(f"this {kind} has no {name}: give {some}, or calibrate it")
