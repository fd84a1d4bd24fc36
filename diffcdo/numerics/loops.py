"""Loops that skip idle items at run time, and whose derivatives are loops of the same kind.

A `lax.scan` over a `lax.cond` does the same job, but reverse mode then needs a checkpoint at each
level, takes seconds to trace, and drops the custom derivative rules within. So this is a JAX
primitive. For a mask `live`, it does

    for place in np.argwhere(live):
        results[j][place[:depth of j]] += work(operands[k][place[:depth of k]] for each k)[j]

The derivative of such a sum is the sum of the derivative of `work`, and its transpose swaps
operands for results. Either holds one copy of `work`, and stores nothing from one item to the next.

Under `vmap` the batch goes inside the loop, but for `in_chunks`, which makes a loop of the batch.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, Bool

from diffcdo.numerics.arrays import Tree
from diffcdo.numerics.layouts import is_wide, items_at_once


def map_where(live: Bool[Array, " item"], work: Callable[[Any], Tree], items: Any) -> Tree:
    """Stacks `work(item)` for the live items, with zeros for the others."""
    results = _bind(live, work, (items,))
    return jax.tree.map(partial(_masked, live), results)


def map_each(work: Callable[[Any], Tree], items: Any) -> Tree:
    """`lax.map`, except that derivatives of every order keep the custom rules within `work`."""
    return _bind(np.ones(len(jax.tree.leaves(items)[0]), bool), work, (items,))


def when(needed: Bool[Array, ""], work: Callable[[], Tree]) -> Tree:
    """`work()` if it is needed, or else zeros. Under `vmap` it runs if any member needs it."""
    return jax.tree.map(lambda x: x[0], map_where(needed[None], lambda _: work(), ()))


def apart(work: Callable[[], Tree]) -> Tree:
    """`work()`, behind a branch that is always taken. XLA then cannot join it to what follows,
    which would repeat it for each use, or stop it from being vectorised."""
    always = jax.lax.optimization_barrier(np.ones(1, bool))
    return jax.tree.map(lambda x: x[0], _bind(always, lambda _: work(), ((),)))


def in_chunks(work: Callable[[], Tree]) -> Tree:
    """`work()`. Under `vmap` it runs on as many members at a time as suit the platform, so its
    working memory does not grow with the batch. So do its derivatives."""
    return _bind(np.True_, work, (), leads=True)


def row_sums(
    live: Bool[Array, "row cell"], work: Callable[[Any, Any], Tree], rows: Any, cells: Any
) -> Tree:
    """For each row, the sum of `work(row, cell)` over its cells.

    A cell that is not live must add nothing, since under `vmap` it may be run all the same.
    """
    return _bind(live, work, (rows, cells))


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
    leads: bool = False  # whether a batch becomes a loop around this one
    dense: bool = False  # whether this is such a loop, whose items are all live
    tangents: int = 0  # so many of the last operands are tangents or cotangents


def _bind(live: Any, work: Callable[..., Tree], operands: tuple, leads: bool = False) -> Tree:
    """Operand k has depth k + 1, and what `work` closes over has depth 0. Results have depth 1, if
    the mask has any axis."""
    depths = [k + 1 for k, tree in enumerate(operands) for _ in jax.tree.leaves(tree)]
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, operands))
    items = [jax.ShapeDtypeStruct(*slot[1:]) for slot in map(_Slot.of, leaves, depths)]
    traced, shapes = jax.make_jaxpr(work, return_shape=True)(*jax.tree.unflatten(structure, items))
    jaxpr, closed = traced.jaxpr, len(traced.consts)

    def flat_work(*args: Array) -> Sequence[Array]:
        return jax.core.eval_jaxpr(jaxpr, args[:closed], *args[closed:])

    results = tuple(_Slot(min(live.ndim, 1), x.shape, x.dtype) for x in jax.tree.leaves(shapes))
    body = _Body(flat_work, (*[0] * closed, *depths), results, leads)
    found = _loop.bind(live, *map(jnp.asarray, traced.consts), *leaves, body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _run(live: Array, *operands: Array, body: _Body, wide: bool, devices: int = 1) -> list[Array]:
    if not live.ndim:
        return _without_dead_code(body.work, operands)
    devices = devices if body.dense else 1
    each = math.ceil(live.size / devices)
    width = items_at_once(each, _largest_array(body, operands)) if wide and each > 1 else 1
    return (_run_dense if body.dense else _run_sparse)(live, operands, body, width * devices)


def _run_dense(live: Array, operands: Sequence[Array], body: _Body, width: int) -> list[Array]:
    """Each step takes one item from each of `width` runs, so a sharded batch stays where it is."""
    count, steps = len(live), math.ceil(len(live) / width)
    own = [k for k, depth in enumerate(body.depths) if depth]

    def dealt(x: Array) -> Array:
        spare = jnp.broadcast_to(x[-1:], (steps * width - count, *x.shape[1:]))
        return jnp.concatenate([x, spare]).reshape(width, steps, *x.shape[1:]).swapaxes(0, 1)

    def one(*items: Array) -> Sequence[Array]:
        return _without_dead_code(body.work, _with(operands, own, items))

    def step(sums: list[Any], given: tuple[Array, list[Array]]) -> tuple[list[Any], list[Any]]:
        real, items = given
        found = (
            jax.vmap(one)(*items) if width > 1 else [x[None] for x in one(*(x[0] for x in items))]
        )
        pairs = list(zip(sums, found, strict=True))
        added = [x if x is None else x + _masked(real, part).sum(0) for x, part in pairs]
        return added, [part if x is None else None for x, part in pairs]

    zeros: Any = [None if x.depth else jnp.zeros(x.item, x.dtype) for x in body.results]
    real: Any = (np.arange(steps * width) < count).reshape(width, steps).T
    sums, stacks = jax.lax.scan(step, zeros, (real, [dealt(operands[k]) for k in own]))
    pairs = zip(sums, stacks, strict=True)
    return [x if y is None else jax.lax.collapse(y.swapaxes(0, 1), 0, 2)[:count] for x, y in pairs]


def _run_sparse(live: Array, operands: Sequence[Array], body: _Body, width: int) -> list[Array]:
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
        steps = step * width + np.arange(width, dtype=np.int32)
        rows = [
            jnp.where(steps < count, row_at(order[steps], x.depth), total) for x in body.results
        ]
        parts = zip(sums, rows, jax.vmap(one)(order[steps]), strict=True)
        return [x.at[row].add(part, mode="drop") for x, row, part in parts]

    sums = [jnp.zeros((math.prod(live.shape[: x.depth]), *x.item), x.dtype) for x in body.results]
    if total == 1:  # with no reshape in the branch, which would keep it from being vectorised
        sums = jax.lax.cond(live.ravel()[0], lambda: one(np.int32(0)), lambda: [x[0] for x in sums])
    elif width == 1:
        sums = jax.lax.fori_loop(np.int32(0), count, add_one, sums)
    else:
        sums = jax.lax.fori_loop(np.int32(0), -(-count // width), add_several, sums)
    return [x.reshape(slot.shape(live)) for x, slot in zip(sums, body.results, strict=True)]


def _largest_array(body: _Body, operands: Iterable[Any]) -> int:
    """The size of the largest that one item makes, if the loops within take one item at a time."""

    def largest(jaxpr: Any) -> int:
        sizes = [1]
        for step in jaxpr.eqns:
            sizes += [x.aval.size for x in step.outvars]
            sizes += map(largest, jaxprs_in_params(step.params))
            if step.primitive is _loop:
                sizes.append(_largest_array(step.params["body"], (x.aval for x in step.invars[1:])))
        return max(sizes)

    items = (jax.ShapeDtypeStruct(*slot[1:]) for slot in map(_Slot.of, operands, body.depths))
    return largest(jax.make_jaxpr(body.work)(*items).jaxpr)


def _masked(live: Bool[Array, " item"], x: Array) -> Array:
    return jnp.where(live.reshape(-1, *[1] * (x.ndim - 1)), x, 0)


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


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _jvp(primals: Any, tangents: Any, *, body: _Body) -> tuple[Any, Any]:
    """The tangents get a loop of their own, so that reverse mode can drop that of the values."""
    pairs = enumerate(zip(primals[1:], tangents[1:], strict=True))
    moving = [k for k, (x, t) in pairs if not isinstance(t, ad.Zero) and _is_real(x)]
    count, real = len(body.depths), [k for k, slot in enumerate(body.results) if _is_real(slot)]

    def change(*args: Array) -> Any:
        def work(*values: Array) -> Any:
            found = body.work(*_with(args[:count], moving, values))
            return [found[k] for k in real]

        return jax.jvp(work, [args[k] for k in moving], list(args[count:]))[1]

    depths = (*body.depths, *(body.depths[k] for k in moving))
    results = tuple(body.results[k] for k in real)
    linear = body._replace(work=change, depths=depths, results=results, tangents=len(moving))
    values = _loop.bind(*primals, body=body)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values]
    if not moving or not real:
        return values, zeros
    changes = _loop.bind(*primals, *(tangents[1 + k] for k in moving), body=linear)
    return values, _with(zeros, real, changes)


def _transpose(cotangents: Any, live: Array, *operands: Any, body: _Body) -> list[Any]:
    """A result that is not used is left out, since its slope may be infinite."""
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    known = [k for k in range(len(operands)) if k not in linear]
    used = [k for k, x in enumerate(cotangents) if not isinstance(x, ad.Zero)]
    results = tuple(_Slot.of(operands[k].aval, body.depths[k]) for k in linear)
    items = [jax.ShapeDtypeStruct(*slot[1:]) for slot in results]
    blank = [None] * len(operands)
    if not used:
        return [None, *blank]

    def pull_back(*args: Array) -> Any:
        def work(*values: Array) -> Any:
            found = body.work(*_with(blank, known + linear, args[: len(known)] + values))
            return [found[k] for k in used]

        return jax.linear_transpose(work, *items)(list(args[len(known) :]))

    depths = (*(body.depths[k] for k in known), *(body.results[k].depth for k in used))
    transposed = body._replace(work=pull_back, depths=depths, results=results, tangents=len(used))
    given = (*(operands[k] for k in known), *(cotangents[k] for k in used))
    return [None, *_with(blank, linear, _loop.bind(live, *given, body=transposed))]


def _batch(args: Any, axes: Any, *, body: _Body) -> tuple[Any, Any]:
    """Inside the loop, a batch runs an item if it is live for any member. The rows of a Jacobian
    always go there, since they share all their work on values."""
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    if body.leads and size and any(x is not None for x in axes[: len(axes) - body.tangents]):
        return _batch_around(args, axes, body, size)
    places = zip(args[1:], axes[1:], body.depths, strict=True)
    operands = [x if axis is None else jnp.moveaxis(x, axis, depth) for x, axis, depth in places]
    inner = tuple(None if axis is None else 0 for axis in axes[1:])
    results = tuple(slot._replace(item=(size, *slot.item)) for slot in body.results)
    batched = body._replace(work=jax.vmap(body.work, inner, axis_size=size), results=results)
    live = args[0] if axes[0] is None else args[0].any(axes[0])
    return _loop.bind(live, *operands, body=batched), [slot.depth for slot in results]


def _batch_around(args: Any, axes: Any, body: _Body, size: int) -> tuple[Any, Any]:
    live, inner = (
        np.ones(np.shape(args[0])[axes[0] is not None :], bool),
        body._replace(leads=False),
    )
    pairs = list(zip(args[1:], axes[1:], strict=True))
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    depths = tuple(int(axis is not None) for _, axis in pairs)
    results = tuple(_Slot(1, slot.shape(live), slot.dtype) for slot in body.results)
    around = _Body(
        partial(_loop.bind, live, body=inner), depths, results, True, True, body.tangents
    )
    return _loop.bind(np.ones(size, bool), *operands, body=around), [0] * len(results)


def _shapes(live: Any, *_: Any, body: _Body) -> list[Any]:
    return [jax.core.ShapedArray(slot.shape(live), slot.dtype) for slot in body.results]


def _lower(context: Any, *args: Any, body: _Body, platform: str) -> Any:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    run = partial(_run, wide=is_wide(platform), devices=devices)
    return mlir.lower_fun(run)(context, *args, body=body)


_loop = Primitive("sparse_loop")
_loop.multiple_results = True
_loop.def_impl(lambda *args, body: _run(*args, body=body, wide=is_wide(jax.default_backend())))
_loop.def_abstract_eval(_shapes)
mlir.register_lowering(_loop, partial(_lower, platform="accelerator"))
mlir.register_lowering(_loop, partial(_lower, platform="cpu"), platform="cpu")
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
batching.primitive_batchers[_loop] = _batch
