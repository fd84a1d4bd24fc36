"""What every engine provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from diffcdo.core.defaults import Drawing, JointDefaults, Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import KnownRecoveries, Payoff
from diffcdo.display import Shown
from diffcdo.errors import InputError
from diffcdo.numerics.sizes import padded_names

NO_JOINT_DISTRIBUTION = (
    "base correlation has a different distribution of defaults for each strike: "
    "use a GaussianCopula with one of its correlations"
)


class Refusal(InputError):
    """An engine cannot serve this payoff or model. The default then tries another."""


class Job(NamedTuple):
    """What an engine is asked to plan for, on the host."""

    payoff: Payoff
    model: Outline
    recoveries: KnownRecoveries
    hazards: np.ndarray | None  # [name]: cumulative, to the longest maturity, unless traced
    derivatives: bool = False  # whether each trade's will be taken
    asked: bool = True  # whether the user chose the engine: if so, never refuse as too slow


def setting(default: Any) -> Any:
    """A static field that an engine's own plan sets. It is not an argument, and is not shown."""
    return eqx.field(static=True, default=default, init=False, repr=False)


class Engine(Shown):
    """A way to take the expectation of a payoff, over defaults that follow a joint law.

    To write one, subclass `QuadratureEngine`, which needs a single method.

    Examples:
        >>> print(isinstance(fit.engine, dc.Engine), dc.Saddlepoint().label)
        True saddlepoint
    """

    label: ClassVar[str]  # in results, on the command line and in saved files
    smooth: ClassVar[bool] = True  # whether its prices have second derivatives, and can be fitted
    samples: ClassVar[bool] = False  # whether its results have standard errors
    follows_paths: ClassVar[bool] = False  # whether it keeps each path of the factors across dates

    @abc.abstractmethod
    def expect(self, payoff: Any, defaults: JointDefaults) -> Estimate:
        """The fractions of each trade that are lost and retired by each date: [2, trade, date]."""

    def distribution(self, payoff: Any, defaults: JointDefaults) -> tuple[Array, Array]:
        """A pool's losses, in any order, and their probabilities, for a payoff of one date."""
        raise InputError(f"{type(self).__name__} gives no distribution of the loss")

    def is_linear_for(self, payoff: Payoff) -> bool:
        """Whether its result at each date is linear in each name's default probability then."""
        return False

    def admit(self, model: Outline) -> None:
        """Raises a `Refusal` unless it can serve the model."""

    def serves(self, payoff: Payoff) -> bool:
        return payoff.of_one_loss

    def plan(self, job: Job) -> "Engine":
        """The engine to compile, with whatever the host can decide. It may raise a `Refusal`."""
        return self

    def for_a_book(self) -> "Engine":
        """A plan that serves more pools than this one, so that a book compiles fewer programs."""
        return self

    def by_recovery_if(self, wanted: Array) -> "Engine":
        """One that may skip derivatives in the recoveries at run time, unless they are wanted."""
        return self

    def in_parts(self, work: Callable[["Engine"], Any]) -> Estimate:
        """The results of some work on each independent part of its sample, if it has one."""
        return Estimate.exact(work(self))

    @property
    def draws(self) -> Drawing:
        """Its own points for a model's factors, if it has any."""
        return None

    def path_times(self, payoff: Payoff) -> np.ndarray | None:
        """The times at which it will want exact paths of the factors, if it will."""
        return None

    def pool_size(self, alive: int, listed: int, coarse: bool) -> int:
        """The size to pad a pool to. It follows the names `listed`, so that a default changes no
        shape. A book has `coarse` sizes, since it compiles once for each."""
        return padded_names(listed, coarse=coarse)
