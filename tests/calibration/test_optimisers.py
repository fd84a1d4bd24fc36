"""The optimiser and its driver, on sums of squares whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from support import assert_within

import diffcdo as dc
from diffcdo.calibration.driver import Restarts, Search, minimise
from diffcdo.calibration.levenberg_marquardt import damped_move
from diffcdo.calibration.misfit import Misfit, Point
from diffcdo.models.parameters import Interval
from diffcdo.numerics.programs import program

OPTIMISER = dc.levenberg_marquardt()


def rosenbrock(point, a):
    return jnp.stack([10 * (point["y"] - point["x"] ** 2), a - point["x"]])


def solved(a):
    def step(carried, _):
        point, state = carried
        move, state = OPTIMISER.update(None, state, point, errors_fn=lambda p: rosenbrock(p, a))
        return (optax.apply_updates(point, move), state), None

    start = {"x": jnp.array(-1.2), "y": jnp.array(1.0)}
    return jax.lax.scan(step, (start, OPTIMISER.init(start)), length=12)[0][0]


def test_a_user_s_own_loop_follows_rosenbrock_s_valley_on_a_pytree_under_vmap():
    found = jax.jit(jax.vmap(solved))(jnp.array([1.0, 1.5]))
    assert_within([found["x"], found["y"]], [[1, 1.5], [1, 2.25]], atol=1e-8)


def test_an_update_needs_the_errors_and_its_settings_are_checked():
    with pytest.raises(dc.InputError, match="errors_fn"):
        OPTIMISER.update(np.ones(2), OPTIMISER.init(np.ones(2)), np.ones(2))
    with pytest.raises(dc.InputError, match="damping"):
        dc.levenberg_marquardt(damping=0)


@pytest.mark.parametrize(("rows", "one_sided"), [(3, 0), (9, 0), (9, 5)])
def test_a_move_minimises_the_damped_linear_model(rows, one_sided):
    for rng in map(np.random.default_rng, range(10)):
        errors, slopes = rng.normal(size=rows), rng.normal(size=(rows, 4))

        def damped(move, errors=errors, slopes=slopes):
            linear = errors + slopes @ move
            return np.r_[linear[:one_sided].clip(0), linear[one_sided:], 0.1**0.5 * move]

        best = optimize.least_squares(damped, np.zeros(4), ftol=None, xtol=1e-14, gtol=1e-14).x
        assert_within(damped_move(errors, slopes, 0.1, 100.0, one_sided), best, atol=1e-6)


class TwoTargets(Misfit):
    first: float

    @program
    def at(self, free):
        return Point(Interval(0.0, 1.0).value(free) - jnp.stack([self.first, 2.0]))


@pytest.mark.parametrize(
    "optimiser",
    [optax.lbfgs(), optax.adam(0.1), OPTIMISER, optax.chain(OPTIMISER, optax.clip(0.9))],
    ids=["lbfgs", "adam", "lm", "chain"],
)
def test_the_driver_keeps_to_its_bounds_with_any_optimiser(optimiser):
    def solve(target, steps=3000):
        *_, (found, final) = minimise(TwoTargets(target), np.zeros(2), Search(optimiser, steps))
        assert final
        return Interval(0.0, 1.0).value(found.free), found.settled

    first, second = solve(0.25)[0]
    assert first == pytest.approx(0.25, abs=1e-4)
    assert 0.999 < second <= 1
    assert jax.grad(lambda t: solve(t)[0][0])(0.25) == pytest.approx(1, abs=1e-3)
    assert not solve(0.25, steps=2)[1]


class Wells(Misfit):
    """It has a minimum near each whole number, with a loss of about 0.01 times its square."""

    @program
    def at(self, free):
        return Point(jnp.append(10 * jnp.sin(np.pi * free), 0.1 * free), free)


@pytest.mark.parametrize(
    ("wells", "best", "descents", "confirmed"),
    [
        ([3, 2, 1, 4, 4, 4, 5], 1, 7, False),
        ([3, 2, 2, 0, 4, 4, 4], 2, 3, True),
        ([3, 4, 0, 4, 4, 4, 4], 0, 3, False),
    ],
    ids=["in doubt", "found twice", "fits"],
)
def test_a_search_starts_again_while_that_helps(wells, best, descents, confirmed):
    starts = jnp.array(wells)[:, None] + 0.05
    again = Restarts(lambda best: starts[best.descents], 6, 1, lambda x: abs(x[0]) < 0.5)

    def search(start):
        *_, (found, _) = minimise(Wells(), start, Search(OPTIMISER, 20, 1e-3, again))
        return found.free[0].round(), found.descents, found.confirmed

    assert search(starts[0]) == jax.jit(search)(starts[0]) == (best, descents, confirmed)
