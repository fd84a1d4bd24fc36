"""The ways to take one step of a search: Levenberg-Marquardt, or any optax optimiser."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcdo.calibration.gauss_newton import Step, gauss_newton_step
from diffcdo.calibration.misfit import Jacobian, Misfit, Point, counted
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import epsilon, library_for, on_host, promote
from diffcdo.numerics.programs import is_tracing, program

PATIENCE = 3  # steps without movement before stopping, which lets a warm-up schedule start
_DIFFERENCED_GAIN = 2e-3  # the share of the loss for which a step by differences is worth it
_BUMP = 1e-6


class Descent(NamedTuple):
    """The state of a search."""

    free: Free  # the best point yet
    loss: Any  # there
    values: Any  # the quotes' `Valuation` there, if the optimiser has it
    latest: Any  # the loss at the last point visited
    stalls: Any
    own: Any  # whatever else the optimiser keeps


class Optimiser(eqx.Module):
    @abc.abstractmethod
    def begin(self, misfit: Misfit, free: Free) -> Descent: ...

    @abc.abstractmethod
    def step(self, misfit: Misfit, now: Descent) -> Descent: ...


class LevenbergMarquardt(Optimiser):
    """The errors are always those of the engine that was asked for. The Jacobian may be cheaper.
    Finite differences use every seventh date until progress stalls, and then all the dates.
    It stops after two steps in a row that gain too little."""

    def begin(self, misfit: Misfit, free: Free) -> Descent:
        errors, values = on_host(misfit.at(free))
        loss = misfit.loss(errors)
        return Descent(free, loss, values, loss, np.int32(0), (errors, 0 * loss))

    def step(self, misfit: Misfit, now: Descent) -> Descent:
        (errors, damping), finishing = now.own, now.stalls > 0
        if differenced := misfit.by_differences(now.free):
            jacobian, least_gain = _differences(misfit, now.free, finishing), _DIFFERENCED_GAIN
        else:
            jacobian, least_gain = on_host(misfit.jacobian(now.free)), misfit.least_gain()
        xp, small = library_for(jacobian), epsilon() ** 0.6
        # Not a matrix product, which would set NumPy's threads spinning beside XLA's.
        gradient = (jacobian * counted(errors, misfit.one_sided)[:, None]).sum(0)
        flat = ~(xp.abs(gradient).max() > small * (small + now.loss))
        damping = xp.where(damping > 0, damping, misfit.first_damping * (jacobian**2).sum(0).max())
        start = Step(now.free, Point(errors, now.values), damping, np.False_)
        free, point, damping, damping_limited = gauss_newton_step(misfit, start, jacobian, flat)

        loss = misfit.loss(point.errors)
        creeping = now.loss - loss < least_gain * now.loss * xp.where(damping_limited, 0.01, 1)
        moving = (xp.abs(free - now.free).max() > small) & ~creeping
        stalls = xp.where(flat, PATIENCE, xp.where(moving, 0, now.stalls + 2)).astype(np.int32)
        # The damping built up on the coarse grid says nothing of the true Jacobian.
        damping = xp.where(differenced & ~moving, xp.minimum(damping, start.damping), damping)
        return Descent(free, loss, point.values, loss, stalls, (point.errors, damping))


def _differences(misfit: Misfit, free: Free, finishing: Any) -> Jacobian:
    """Forward differences, which need no program but that of the errors."""

    def true(point: Free) -> Array:
        return misfit.at(point).errors

    points = free[None] + _BUMP * np.eye(len(free) + 1, len(free), -1)
    if is_tracing():
        errors = functools.partial(jax.lax.cond, finishing, true, misfit.coarse_errors)
        found = jax.lax.map(errors, points)
    else:
        found = np.array(list(map(true if finishing else misfit.coarse_errors, points)))
    return (found[1:] - found[:1]).T / _BUMP


class Optax(Optimiser):
    transformation: Any = eqx.field(static=True)

    def begin(self, misfit: Misfit, free: Free) -> Descent:
        errors = on_host(misfit.at(free).errors)
        free, state, loss = *_first_state(self, free), misfit.loss(errors)
        return Descent(free, loss, None, loss, np.int32(0), (free, state))

    def step(self, misfit: Misfit, now: Descent) -> Descent:
        point, state, moving, flat = _update(self, misfit, *now.own)
        loss = misfit.loss(on_host(misfit.at(point).errors))
        xp, (moving, flat, free) = library_for(loss), on_host((moving, flat, point))
        stalls = xp.where(flat, PATIENCE, xp.where(moving, 0, now.stalls + 1)).astype(np.int32)
        free, least = xp.where(loss < now.loss, free, now.free), xp.fmin(loss, now.loss)
        return Descent(free, least, None, loss, stalls, (point, state))


@program
def _first_state(optimiser: Optax, free: Free) -> tuple[Free, Any]:
    return promote((free, optimiser.transformation.init(free)))


@program
def _update(optimiser: Optax, misfit: Misfit, free: Free, state: Any) -> Any:
    """The next point and state; whether that is a move; and whether the loss was flat, or NaN."""
    import optax  # which is slow to import, and which most fits do without

    def loss(free: Free) -> Array:
        return misfit.loss(misfit.at(free).errors)

    value, gradient = jax.value_and_grad(loss)(free)
    small, stepper = epsilon() ** 0.6, optax.with_extra_args_support(optimiser.transformation)
    flat = ~(jnp.abs(gradient).max() > small * (small + value))

    def move() -> tuple[Array, Any]:
        return stepper.update(gradient, state, free, value=value, grad=gradient, value_fn=loss)

    update, after = jax.lax.cond(flat, lambda: (jnp.zeros_like(free), state), move)
    return *promote((free + update, after)), jnp.abs(update).max() > small, flat


def optimiser_for(given: Any, default: str) -> Optimiser:
    """An optax optimiser, if one is given, or else the one that a model names."""
    if given is not None:
        return Optax(given)
    return LevenbergMarquardt() if default == "levenberg-marquardt" else _lbfgs()


@functools.cache
def _lbfgs() -> Optax:
    import optax

    return Optax(optax.lbfgs())
