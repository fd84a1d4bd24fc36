import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import recursion
from scipy import integrate, special
from support import assert_within

from diffcdo.numerics.counting import count_tree, leave_one_out
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.quadrature import normal_trapezoid
from diffcdo.numerics.roots import find_root
from diffcdo.numerics.special import decay_moment


@pytest.mark.parametrize("events", [1, 5, 33, 150])
def test_counts_and_leave_one_out_match_the_recursion(events):
    rng = np.random.default_rng(events)
    p, table = rng.random((events, 2)), rng.normal(size=(3, events, 2))
    p[0] = [0, 1]

    @jax.jit
    def both(p, table):
        tree = count_tree(p)
        return tree[-1][:, 0], leave_one_out(tree, table)

    masses, left_out = both(p, table)
    assert_within(masses, recursion(p, np.eye(2), [1] * events), atol=1e-15)
    for event in {0, events // 2, events - 1}:
        others = recursion(np.delete(p, event, 0), np.eye(2), [1] * (events - 1))
        assert_within(left_out[:, event], (table * others).sum(1), atol=1e-14)


def test_trapezoid_integrates_a_sharp_step_with_the_tails_at_its_ends():
    nodes, weights = normal_trapezoid(jnp.array(-2.0), jnp.array(0.0), jnp.array(32), 64)
    integral = special.ndtr((-1 - np.asarray(nodes)) / 0.1) @ weights
    assert integral == pytest.approx(special.ndtr(-1 / np.sqrt(1.01)), abs=1e-10)
    assert not weights[32:].any()


def test_decay_moments_match_quadrature_on_both_sides_of_the_series():
    points = np.array([-3, -0.1001, -0.0999, -1e-9, 0, 1e-5, 0.0999, 0.1001, 40])
    for power in range(3):
        moments = decay_moment(points, power)
        exact = [
            integrate.quad(lambda u, x=x, k=power: u**k * np.exp(-x * u), 0, 1)[0] for x in points
        ]
        assert_within(moments, exact, rtol=1e-12)


def search_cube_root(y):
    return find_root(lambda x: (x**3 - y, None), jnp.ones_like(y), 0.0, 100.0, tolerance=0.0)


def cube_root(y):
    root = search_cube_root(jax.lax.stop_gradient(y)).value
    return implicit(lambda x, y: x**3 - y, root[None], y)[0]


def test_roots_are_found_or_left_at_the_nearer_end():
    root = search_cube_root(jnp.array([1e-6, 8, 9e5, -1, 2e6]))
    assert_within(root.value, [0.01, 2, 9e5 ** (1 / 3), 0, 100], rtol=1e-14)
    assert_within(root.residual[3:], [1, -1e6], rtol=1e-7)


def test_roots_have_implicit_derivatives_of_every_order():
    first = jax.grad(cube_root)
    assert first(8.0) == pytest.approx(1 / 12, rel=1e-13)
    assert jax.grad(first)(8.0) == pytest.approx(-2 / 9 / 32, rel=1e-13)
    assert jax.jacfwd(jax.grad(first))(8.0) == pytest.approx(10 / 27 / 256, rel=1e-13)


def test_a_loop_that_loses_a_root_s_rule_gives_nan_rather_than_a_wrong_number():
    def looped(y):
        return jax.lax.map(cube_root, y * jnp.ones(2)).mean()

    assert jax.grad(looped)(8.0) == pytest.approx(1 / 12, rel=1e-13)
    assert jax.jacfwd(jax.jacfwd(looped))(8.0) == pytest.approx(-2 / 9 / 32, rel=1e-13)
    second = float(jax.hessian(looped)(8.0))
    assert np.isnan(second) or second == pytest.approx(-2 / 9 / 32, rel=1e-13)
