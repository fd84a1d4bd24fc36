"""Work that is shared among several devices."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import PartitionSpec

from diffcdo.numerics.arrays import take
from diffcdo.numerics.loops import map_each, map_where

_SHARED = jax.make_user_context(default_value=False)


def across_devices(work: Callable[[Any], Any], items: Any) -> Any:
    """`work(items)`, for work that treats each item along the first axis on its own.

    The items are dealt to the devices of any `jax.set_mesh`. Within the work, further calls share
    nothing out. The compiler does the sharding, since `shard_map` fails on closures.
    """
    mesh, count = jax.sharding.get_abstract_mesh(), _length(items)
    devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    if devices == 1 or count == 1 or _SHARED.value:
        return work(items)
    hands = np.arange(devices * math.ceil(count / devices)).reshape(-1, devices).T

    def dealt(tree: Any) -> Any:
        return jax.lax.with_sharding_constraint(tree, PartitionSpec(mesh.auto_axes))

    with _SHARED(True):
        results = dealt(jax.vmap(work)(dealt(take(items, np.minimum(hands, count - 1)))))
    return take(results, np.divmod(np.arange(count), devices)[::-1])


def on_each_device(work: Callable[[Any, Any], Any], items: Any, common: Any, mesh: Any) -> Any:
    """`work(items, common)`, with an equal run of the items on each device, which goes its own way.

    The work may close over no array.
    """
    if mesh.size == 1:
        return work(items, common)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    each = jax.shard_map(work, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    return each(items, common)


def map_shared(
    live: Any, work: Callable[[Any, Any], Any], items: Any, common: Any, mesh: Any
) -> Any:
    """`work(item, common)` for the live items, on a mesh. With None, on that of `jax.set_mesh`."""
    arrays, held = eqx.partition(common, eqx.is_array)

    def own_share(share: Any, arrays: Any) -> Any:
        return map_where(share[1], lambda item: work(item, eqx.combine(arrays, held)), share[0])

    mesh = jax.sharding.get_abstract_mesh() if mesh is None else mesh
    return on_each_device(own_share, (items, live), arrays, mesh)


def shared_loop(work: Callable[[Any], Any], items: Any) -> Any:
    """`map_each`, across the devices."""
    return across_devices(lambda share: map_each(work, share), items)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])
