"""`map_with_slopes` has the values and derivatives of a plain map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within
from support.transforms import TRANSFORMS

from diffcdo.numerics.slopes import map_with_slopes

X = np.array([0.3, 0.7, 1.1, 0.2, 0.5, 0.9])
MASKS = {"at once": None, "in a loop": np.array([True, False, True])}


def function(shared, item):
    return jnp.sin(shared["scales"] * item[0]) * shared["base"] ** item[1] + shared["count"]


def mapped(x, live, plain):
    shared, items = {"scales": x[:2], "base": x[2], "count": 3}, (x[3:], np.arange(3))
    if not plain:
        return map_with_slopes(shared, items, live, function=function)
    found = jax.vmap(lambda item: function(shared, item))(items)
    return found if live is None else found * live[:, None]


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_agrees_with_a_plain_map(name, mask):
    def found(plain):
        return jax.jit(TRANSFORMS[name](lambda x: mapped(x, MASKS[mask], plain)))(X)

    assert_within(found(plain=False), found(plain=True), atol=1e-13)


def test_an_infinite_slope_in_a_number_that_does_not_move_is_harmless():
    def f(x):
        return map_with_slopes(jnp.zeros(()), x, None, function=lambda a, x: jnp.sqrt(a) + x**2)

    assert_within(jax.jacfwd(f)(X), np.diag(2 * X), atol=1e-15)
