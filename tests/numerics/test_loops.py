"""The loops that skip idle items, against the same sums written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_within
from support.transforms import TRANSFORMS

from diffcdo.numerics.layouts import LAYOUT_FOR
from diffcdo.numerics.loops import in_chunks, map_each, map_where, row_sums, when

RNG = np.random.default_rng(0)
LIVE = np.array([[1, 0, 1, 1], [0, 0, 0, 0], [0, 1, 0, 0]], bool)
POINT = jnp.asarray(RNG.normal(size=2 + 3 + 12))


def term(shared, row, cell):
    return jnp.sin(shared * row + cell) * cell


def looped(x):
    shared, rows, cells = x[:2], x[2:5], x[5:].reshape(3, 4)
    return row_sums(LIVE, lambda row, cell: term(shared, row, cell), rows, cells) ** 2


def written_out(x):
    terms = term(x[None, None, :2], x[2:5, None, None], x[5:].reshape(3, 4, 1))
    return (terms * LIVE[..., None]).sum(1) ** 2


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_every_transformation_gives_that_of_the_plain_sum(kind, layout):
    with LAYOUT_FOR(layout):
        ours, plain = (jax.jit(TRANSFORMS[kind](f))(POINT) for f in (looped, written_out))
    assert_close(ours, plain, 1e-13)


def test_an_idle_item_gives_zero_whatever_its_work_would():
    def roots(x):
        return map_where(x > 0, jnp.sqrt, x)

    x = jnp.array([4.0, -1.0, 9.0])
    assert_within(roots(x), [2, 0, 3])
    assert_within(jax.grad(lambda x: roots(x).sum())(x), [1 / 4, 0, 1 / 6], rtol=1e-15)
    assert_within(jax.vmap(roots)(jnp.stack([x, -x])), [[2, 0, 3], [0, 1, 0]])


def test_work_is_still_skipped_under_vmap():
    calls = []

    def work(x):
        jax.debug.callback(calls.append, x)
        return 2 * x

    doubled = jax.vmap(lambda x: when(x > 0, lambda: work(x)))
    assert doubled(jnp.array([-1.0, -2.0])).tolist() == [0, 0]
    assert not calls
    assert doubled(jnp.array([-1.0, 2.0])).tolist() == [0, 4]


def test_a_second_derivative_keeps_the_custom_rules_within():
    @jax.custom_jvp
    def square(x):
        return jax.lax.stop_gradient(x * x)

    square.defjvps(lambda change, _, x: 2 * x * change)
    second = jax.hessian(lambda x: map_each(square, x * jnp.ones(2)).sum() ** 2)(3.0)
    assert second == 48 * 3.0**2


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_every_transformation_of_a_batch_in_chunks_gives_that_of_the_plain_batch(kind, layout):
    def batch(wrap):
        def member(shared, own):
            return wrap(lambda: (jnp.sin(shared * own).sum(), (own > 0).sum()))[0]

        return lambda x: jax.vmap(member, (None, 0))(x[:2], x[2:16].reshape(7, 2)) ** 2

    with LAYOUT_FOR(layout):
        ours, plain = (jax.jit(TRANSFORMS[kind](batch(f))) for f in (in_chunks, lambda f: f()))
        assert_close(ours(POINT), plain(POINT), 1e-13)


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
def test_a_batch_in_chunks_needs_no_more_memory_as_it_grows(layout):
    def member(x):
        return in_chunks(lambda: jnp.sort(jnp.sin(x * jnp.arange(2.0**21)))[5])

    def memory(size):
        with LAYOUT_FOR(layout):
            compiled = jax.jit(jax.vmap(jax.grad(member))).lower(np.ones(size)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(8000) < 1.01 * memory(80)
