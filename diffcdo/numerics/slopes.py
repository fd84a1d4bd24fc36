"""A map of a function of a few numbers, whose derivative is a table of slopes.

Forward mode finds the table in the same pass as the values. Reverse mode then transposes only a
product with that table, and not the function, so it compiles less and each cotangent costs little.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.derivatives import batched_with
from diffcdo.numerics.loops import map_where

Live = Bool[Array, " item"] | None
Function = Callable[[Any, Any], Array]


@eqx.filter_custom_jvp
def map_with_slopes(shared: Any, items: Any, live: Live, *, function: Function) -> Array:
    """Stacks y_i = `function(shared, x_i)` over the `items` x_i, with the derivative

        dy_i = sum over k of (dy_i / dz_ik) dz_ik,

    where z_i holds the numbers of `shared` and x_i that move. Its cost grows with their count.

    Args:
        live: the items to loop over, leaving zeros for the others. None takes all at once.
        function: it must close over nothing that is traced.
    """
    return _batched((shared, items, live), _map(lambda x: function(shared, x), items, live))


@map_with_slopes.def_jvp
def _map_with_slopes_jvp(primals: Any, tangents: Any, *, function: Function) -> tuple[Array, Array]:
    (shared, items, live), (d_shared, d_items, _) = primals, tangents
    moves = jax.tree.map(lambda _, d: d is not None, (shared, items), (d_shared, d_items))

    def with_slopes(item: Any) -> tuple[Array, Float[Array, "input ..."]]:
        moving, still = eqx.partition((shared, item), moves)
        z, unravel = ravel_pytree(moving)

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda z: function(*eqx.combine(unravel(z), still)), (z,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z), dtype=z.dtype))

    values, slopes = _map(with_slopes, items, live)
    count = len(values)
    dz = jax.vmap(lambda d: ravel_pytree((d_shared, d))[0], axis_size=count)(d_items)
    return _batched(primals, values), einsum("ik...,ik->i...", slopes, dz)


def _map(work: Callable[[Any], Any], items: Any, live: Live) -> Any:
    return jax.vmap(work)(items) if live is None else map_where(live, work, items)


def _batched(args: Any, x: Array) -> Array:
    return batched_with(eqx.filter(args, eqx.is_array), x)
