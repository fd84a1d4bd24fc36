"""The joint law of a pool's defaults: all that an engine sees of a model."""

import abc
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffcdo.core.paths import FactorPaths
from diffcdo.core.scenarios import Conditional, Scenarios
from diffcdo.market.curves import Curves

_SHIFT, _STRETCH = -1.0, 1.5  # of the first normal. No path's weight is then above 2.3


class Outline(NamedTuple):
    """What an engine is told of a model on the host, so that it can plan or refuse."""

    name: str
    scenarios: float  # roughly, at each date; or infinite, if the factors must be sampled
    recoveries: tuple[Any, ...] = (None,)  # each `Recovery` that it prices with, or None if fixed
    joint: bool = True  # whether one joint law of defaults serves every strike
    tabulated: int = 0  # the factors, if there are several and each is tabulated on its own nodes
    separable: bool = False  # whether a normal loss can be summed over those one at a time
    other_pools: tuple[tuple[Any, Any], ...] = ()  # notionals and recoveries that it also prices
    other_strikes: tuple[float, ...] = ()  # of base tranches that it also prices, on every pool
    # Whether its factors keep their values, have one for each date, or can start again.
    factors: Literal["constant", "by date", "dynamic"] = "constant"

    @property
    def stochastic_recovery(self) -> bool:
        return any(recovery is not None for recovery in self.recoveries)


class Sampler(NamedTuple):
    """Paths of the factors, from a key and from so many independent standard normals.

    The first normal matters most, and low values of it bring more defaults.
    """

    conditional: Conditional
    dimension: int
    draw: Callable[[Float[Array, "path dimension"], PRNGKeyArray], FactorPaths]


class Draws(NamedTuple):
    """An engine's own standard normals, in place of a model's quadrature over its factors."""

    normals: Float[Array, "batch point factor"]
    batch: Int[Array, ""] | None  # the one to use; or else all, with no control variate
    control_variate: bool


Drawing = Callable[[int], Draws] | None  # which gives them for so many factors


class Followed(NamedTuple):
    """Scenarios in which scenario k is the same path of the factors at every date."""

    scenarios: Scenarios
    shifted: Callable[[int], tuple[Conditional, Array]]  # its conditional and factors, dates later
    quadrature: Callable[[np.ndarray], Scenarios]  # the most accurate rule at some of the dates


class JointDefaults(eqx.Module):
    """A factor model together with the curves of a pool's names."""

    curves: Curves  # with the recoveries that the contract pays

    def probabilities(self, times: Float[Array, " date"]) -> Float[Array, "date name"]:
        return self.curves.default_probabilities(times)

    @abc.abstractmethod
    def scenarios(
        self, times: Float[Array, " date"], granularity: int | None = None, draws: Drawing = None
    ) -> Scenarios:
        """Fine enough for the loss of a pool of `granularity` names, by default the pool's own."""

    @abc.abstractmethod
    def sampler(self, times: Float[Array, " date"], *, smooth: bool) -> Sampler:
        """A `smooth` one uses only its normals, and has derivatives in the model."""

    def path_sampler(self, times: Float[Array, " date"], *, smooth: bool) -> Sampler:
        """One whose paths have the right joint law across dates, and not just that at each."""
        return self.sampler(times, smooth=smooth)

    def dynamics(self, dates: Float[Array, " date"], stops: Float[Array, " stop"]) -> Any:
        """The `Dynamics` of a model whose factors are dynamic."""
        raise NotImplementedError

    def followed(self, times: Float[Array, " date"], granularity: int | None = None) -> Followed:
        raise NotImplementedError


def stressed(normals: Float[Array, "path dimension"]) -> tuple[Array, Float[Array, " path"]]:
    """Importance sampling: the first normal moved to N(-1, 1.5^2), and each path's weight."""
    first = _SHIFT + _STRETCH * normals[:, 0]
    return normals.at[:, 0].set(first), _STRETCH * jnp.exp((normals[:, 0] ** 2 - first**2) / 2)
