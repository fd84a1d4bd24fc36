"""Derivative rules that hold to every order.

When JAX differentiates a `scan` in reverse mode, it drops the custom rules in the loop's forward
pass. A second derivative then sees their bodies instead, and is silently wrong if a body is not
itself differentiable. So such a rule must stand outside every `scan`, though it may stand in the
loops of `numerics.loops`. If a caller's own loop drops it, its derivatives are NaN and not wrong.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.numerics.arrays import einsum, epsilon, stop_gradient
from diffcdo.numerics.loops import apart

Equation = Callable[[Array, Any], Array]


def implicit(
    equation: Equation,
    root: Float[Array, "*batch unknown"],
    args: Any,
    *,
    singular: bool = False,
    jacobian: Equation | None = None,
) -> Float[Array, "*batch unknown"]:
    """A known root of `equation(root, args) = 0`, made differentiable in `args`.

    Unlike `lax.custom_root`, this traces nothing until a derivative is asked for. The equation
    must take everything that is traced through `args`, and couple only the root's last axis. If it
    may be `singular`, directions that it does not determine are left alone. Give its `jacobian` in
    the root if there is a cheaper way to that than forward mode.
    """
    rule = {"equation": equation, "singular": singular, "jacobian": jacobian}
    return _implicit(jax.lax.stop_gradient(root), args, **rule)


@eqx.filter_custom_jvp
def _implicit(root: Array, args: Any, **_: Any) -> Array:
    return root + nan_gradient(args)


@_implicit.def_jvp
def _implicit_jvp(
    primals: tuple[Array, Any], tangents: Any, *, equation: Equation, singular: bool, jacobian: Any
) -> tuple[Array, Array]:
    args = primals[1]
    root = _implicit(*primals, equation=equation, singular=singular, jacobian=jacobian)
    _, push = eqx.filter_jvp(lambda a: equation(root, a), (args,), (tangents[1],))
    if push is None:
        return root, jnp.zeros_like(root)

    def moved(step: Array) -> Array:
        return equation(root + jnp.broadcast_to(step, root.shape), args)

    slopes = jacobian(root, args) if jacobian else jax.jacfwd(moved)(jnp.zeros(root.shape[-1]))
    if root.shape[-1] == 1 and not singular:
        inverse = 1 / (slopes + (slopes == 0))
    elif singular:
        inverse = jnp.linalg.pinv(slopes, rtol=epsilon() ** 0.6)
    else:
        # An unknown with no effect at all, like a hazard after certain default, stays finite.
        idle = (slopes == 0) & jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=bool), slopes.shape)
        inverse = jnp.linalg.inv(slopes + idle)
    return root, -einsum("...ij,...j->...i", inverse, push)


@eqx.filter_custom_jvp
def first_order(
    args: Any, *, value: Callable[[Any], Array], slope: Callable[[Any], Array]
) -> Array:
    """`value(args)`, with the first derivatives of `slope(args)`. Higher ones are NaN."""
    return without_derivatives(value, args)


@first_order.def_jvp
def _first_order_jvp(primals: Any, tangents: Any, *, value: Any, slope: Any) -> Any:
    result = first_order(*primals, value=value, slope=slope)
    _, change = eqx.filter_jvp(slope, primals, tangents)
    first_only = 1 + nan_gradient(primals)
    return result, jnp.zeros_like(result) if change is None else change * first_only


@eqx.filter_custom_jvp
def without_curvature(tree: Any) -> Any:
    """The same arrays. What is worked out from them has NaN for a second derivative in any two."""
    return tree


@without_curvature.def_jvp
def _without_curvature_jvp(primals: Any, tangents: Any) -> Any:
    first_only = 1 + nan_gradient(primals)
    return without_curvature(*primals), jax.tree.map(lambda d: d * first_only, tangents[0])


@eqx.filter_custom_jvp
def at_each(points: Array, shared: Any, *, function: Callable[[Array, Any], Array]) -> Array:
    """The scalar `function(point, shared)` at each point. Its gradient there is worked out once,
    however many rows of a Jacobian go on to use it."""
    return batched_with((points, shared), jax.vmap(function, (0, None))(points, shared))


@at_each.def_jvp
def _at_each_jvp(primals: Any, tangents: Any, *, function: Any) -> tuple[Array, Array]:
    (points, shared), (d_points, d_shared) = primals, tangents
    moves_at = jax.tree.map(lambda _, d: d is not None, shared, d_shared)
    moving, still = eqx.partition(shared, moves_at)

    def gradient(point: Array) -> Any:
        by = jax.grad(lambda x, m: function(x, eqx.combine(m, still)), (0, 1))(point, moving)
        return None if d_points is None else by[0], by[1]

    by_point, by_shared = apart(lambda: jax.vmap(gradient)(points))
    change = jnp.zeros_like(points) if d_points is None else by_point * d_points
    if slopes := [x.reshape(len(x), -1) for x in jax.tree.leaves(by_shared)]:
        moves = jnp.concatenate([d.ravel() for d in jax.tree.leaves(d_shared)])
        change += einsum("pk,k->p", jnp.concatenate(slopes, axis=1), moves)
    return at_each(*primals, function=function), change


def without_derivatives(function: Callable[[Any], Array], args: Any) -> Array:
    """`function(args)`, with NaN derivatives in place of ones that would be silently wrong."""
    return function(stop_gradient(args)) + nan_gradient(args)


def batched_with(args: Any, x: Array) -> Array:
    """`x`, which `vmap` batches along its first axis if it batches any of the arguments.

    JAX assumes that a function and its derivative rule are batched alike, so both must end in this
    unless they share their formula.
    """
    nothing = sum(jnp.ravel(arg)[:0].sum() for arg in jax.tree.leaves(args))
    return (x + jax.lax.stop_gradient(nothing)).reshape(1, -1).reshape(x.shape)


def likelihood_ratio(log_density: Array) -> Array:
    """One, with the derivatives that a draw's weight needs if the draw itself is held."""
    return jnp.exp(log_density - jax.lax.stop_gradient(log_density))


def no_derivatives_if(broken: Array, x: Array) -> Array:
    """`x`, whose derivatives are NaN where it is `broken`."""
    return x + (jnp.sqrt(~broken + 0 * x) - ~broken)


def nan_gradient(tree: Any) -> Array:
    """Zero, with a derivative of NaN in every array of the tree."""
    arrays = [x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x) and x.size]
    return jnp.sqrt(0 * sum(jnp.nan_to_num(jnp.ravel(x)[0], posinf=0, neginf=0) for x in arrays))
