"""Loops that skip idle items at run time, and whose derivatives are loops of the same kind.

A `lax.scan` over a `lax.cond` does the same job, but reverse mode then needs a checkpoint at each
level, takes seconds to trace, and drops the custom derivative rules within. So this is a JAX
primitive. For a mask `live`, it does

    for place in np.argwhere(live):
        results[j][place[:depth of j]] += work(operands[k][place[:depth of k]] for each k)[j]

The derivative of such a sum is the sum of the derivative of `work`, and its transpose swaps
operands for results. Either holds one copy of `work`, and stores nothing from one item to the next.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, Bool

from diffcdo.numerics.arrays import Tree
from diffcdo.numerics.devices import items_at_once


def map_where(live: Bool[Array, " item"], work: Callable[[Any], Tree], items: Any) -> Tree:
    """Stacks `work(item)` for the live items, with zeros for the others."""
    results = _bind(live, work, (items,), 1)
    return jax.tree.map(lambda x: jnp.where(live.reshape(-1, *[1] * (x.ndim - 1)), x, 0), results)


def map_each(work: Callable[[Any], Tree], items: Any) -> Tree:
    """`lax.map`, except that derivatives of every order keep the custom rules within `work`."""
    return _bind(np.ones(len(jax.tree.leaves(items)[0]), bool), work, (items,), 1)


def when(needed: Bool[Array, ""], work: Callable[[], Tree]) -> Tree:
    """`work()` if it is needed, or else zeros. Under `vmap` it runs if any member needs it."""
    return jax.tree.map(lambda x: x[0], map_where(needed[None], lambda _: work(), ()))


def apart(work: Callable[[], Tree]) -> Tree:
    """`work()`, behind a branch that is always taken. XLA then cannot join it to what follows,
    which would repeat it for each use, or stop it from being vectorised."""
    always = jax.lax.optimization_barrier(np.ones(1, bool))
    return jax.tree.map(lambda x: x[0], _bind(always, lambda _: work(), ((),), 1))


def row_sums(
    live: Bool[Array, "row cell"],
    work: Callable[[Any, Any], Tree],
    rows: Any,
    cells: Any,
    size: int,
) -> Tree:
    """For each row, the sum of `work(row, cell)` over its cells, which holds about `size` numbers.

    A cell that is not live must add nothing, since under `vmap` it may be run all the same.
    """
    return _bind(live, work, (rows, cells), items_at_once(live.size, size))


class _Slot(NamedTuple):
    """An operand or a result of the loop."""

    depth: int  # how many of the mask's axes it starts with
    item: tuple[int, ...]  # the shape after those
    dtype: Any

    @classmethod
    def of(cls, x: Any, depth: int) -> "_Slot":
        return cls(depth, x.shape[depth:], x.dtype)

    def shape(self, live: Any) -> tuple[int, ...]:
        return (*live.shape[: self.depth], *self.item)


class _Body(NamedTuple):
    work: Callable[..., Sequence[Array]]
    depths: tuple[int, ...]  # of the operands
    results: tuple[_Slot, ...]
    width: int  # the items that are taken at once


def _bind(live: Any, work: Callable[..., Tree], operands: tuple, width: int) -> Tree:
    """Operand k has depth k + 1, results have depth 1, and what `work` closes over has depth 0."""
    depths = [k + 1 for k, tree in enumerate(operands) for _ in jax.tree.leaves(tree)]
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, operands))
    items = [jax.ShapeDtypeStruct(*slot[1:]) for slot in map(_Slot.of, leaves, depths)]
    traced, shapes = jax.make_jaxpr(work, return_shape=True)(*jax.tree.unflatten(structure, items))
    jaxpr, closed = traced.jaxpr, len(traced.consts)

    def flat_work(*args: Array) -> Sequence[Array]:
        return jax.core.eval_jaxpr(jaxpr, args[:closed], *args[closed:])

    results = tuple(_Slot(1, x.shape, x.dtype) for x in jax.tree.leaves(shapes))
    body = _Body(flat_work, (*[0] * closed, *depths), results, width)
    found = _loop.bind(live, *map(jnp.asarray, traced.consts), *leaves, body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _run(live: Array, *operands: Array, body: _Body) -> list[Array]:
    total, count = live.size, live.sum(dtype=jnp.int32)
    order = jax.lax.sort(jnp.where(live.ravel(), np.arange(total, dtype=np.int32), total - 1))

    def row_at(place: Any, depth: int) -> Array:
        return jax.lax.div(place, np.int32(math.prod(live.shape[depth:])))

    def item(place: Any, x: Array, depth: int) -> Array:
        return _row(jax.lax.collapse(x, 0, depth), row_at(place, depth)) if depth else x

    def one(place: Any) -> Sequence[Array]:
        return _without_dead_code(body.work, map(partial(item, place), operands, body.depths))

    def add_one(step: Array, sums: list[Array]) -> list[Array]:
        place = _row(order, step)
        return list(map(_added, sums, one(place), (row_at(place, x.depth) for x in body.results)))

    def add_several(step: Array, sums: list[Array]) -> list[Array]:
        steps = step * body.width + np.arange(body.width, dtype=np.int32)
        rows = [
            jnp.where(steps < count, row_at(order[steps], x.depth), total) for x in body.results
        ]
        parts = zip(sums, rows, jax.vmap(one)(order[steps]), strict=True)
        return [x.at[row].add(part, mode="drop") for x, row, part in parts]

    sums = [jnp.zeros((math.prod(live.shape[: x.depth]), *x.item), x.dtype) for x in body.results]
    if total == 1:  # with no reshape in the branch, which would keep it from being vectorised
        sums = jax.lax.cond(live.ravel()[0], lambda: one(np.int32(0)), lambda: [x[0] for x in sums])
    elif body.width == 1:
        sums = jax.lax.fori_loop(np.int32(0), count, add_one, sums)
    else:
        sums = jax.lax.fori_loop(np.int32(0), -(-count // body.width), add_several, sums)
    return [x.reshape(slot.shape(live)) for x, slot in zip(sums, body.results, strict=True)]


def _row(x: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def _added(x: Array, part: Array, index: Array) -> Array:
    row = _row(x, index) + part
    return jax.lax.dynamic_update_index_in_dim(x, row, index, 0, allow_negative_indices=False)


def _without_dead_code(work: Callable[..., Any], operands: Iterable[Array]) -> list[Array]:
    """A derivative seldom needs the value, which may be a whole inner loop."""
    traced = jax.make_jaxpr(work)(*(args := list(operands)))
    jaxpr, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)
    return jax.core.eval_jaxpr(jaxpr, traced.consts, *args)


def _with(args: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(k, x) for k, x in enumerate(args)]


def _jvp(primals: Any, tangents: Any, *, body: _Body) -> tuple[Any, Any]:
    """The tangents get a loop of their own, so that reverse mode can drop that of the values."""
    moving = [k for k, t in enumerate(tangents[1:]) if not isinstance(t, ad.Zero)]
    count = len(body.depths)

    def change(*args: Array) -> Any:
        def work(*values: Array) -> Any:
            return body.work(*_with(args[:count], moving, values))

        return jax.jvp(work, [args[k] for k in moving], list(args[count:]))[1]

    linear = body._replace(work=change, depths=(*body.depths, *(body.depths[k] for k in moving)))
    changes = _loop.bind(*primals, *(tangents[1 + k] for k in moving), body=linear)
    return _loop.bind(*primals, body=body), changes


def _transpose(cotangents: Any, live: Array, *operands: Any, body: _Body) -> list[Any]:
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    known = [k for k in range(len(operands)) if k not in linear]
    results = tuple(_Slot.of(operands[k].aval, body.depths[k]) for k in linear)
    items = [jax.ShapeDtypeStruct(*slot[1:]) for slot in results]
    blank = [None] * len(operands)

    def pull_back(*args: Array) -> Any:
        def work(*values: Array) -> Any:
            return list(body.work(*_with(blank, known + linear, args[: len(known)] + values)))

        return jax.linear_transpose(work, *items)(list(args[len(known) :]))

    depths = (*(body.depths[k] for k in known), *(slot.depth for slot in body.results))
    transposed = _Body(pull_back, depths, results, body.width)
    given = (*(operands[k] for k in known), *map(ad.instantiate_zeros, cotangents))
    return [None, *_with(blank, linear, _loop.bind(live, *given, body=transposed))]


def _batch(args: Any, axes: Any, *, body: _Body) -> tuple[Any, Any]:
    """The batch goes inside the loop, which runs an item if it is live for any member."""
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    places = zip(args[1:], axes[1:], body.depths, strict=True)
    operands = [x if axis is None else jnp.moveaxis(x, axis, depth) for x, axis, depth in places]
    inner = tuple(None if axis is None else 0 for axis in axes[1:])
    results = tuple(slot._replace(item=(size, *slot.item)) for slot in body.results)
    batched = body._replace(work=jax.vmap(body.work, inner, axis_size=size), results=results)
    live = args[0] if axes[0] is None else args[0].any(axes[0])
    return _loop.bind(live, *operands, body=batched), [slot.depth for slot in results]


def _shapes(live: Any, *_: Any, body: _Body) -> list[Any]:
    return [jax.core.ShapedArray(slot.shape(live), slot.dtype) for slot in body.results]


_loop = Primitive("sparse_loop")
_loop.multiple_results = True
_loop.def_impl(_run)
_loop.def_abstract_eval(_shapes)
mlir.register_lowering(_loop, mlir.lower_fun(_run))
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
batching.primitive_batchers[_loop] = _batch
