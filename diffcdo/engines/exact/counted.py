"""The homogeneous-pool kernel, for pools in which all but a few odd names lose the same amount.

The loss is then a count of defaults times that amount, plus one of the few possible losses of the
odd names, which are enumerated.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffcdo.core.layers import LossLayers
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.exact.enumeration import state_losses, state_probabilities
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.counting import count_tree, leave_one_out
from diffcdo.numerics.derivatives import batched_with
from diffcdo.numerics.loops import map_where

ODD_NAMES = 3
_TIE = 16  # rounding errors by which equal amounts may differ
Table = Float[Array, "layer state count"]


class CommonLoss(NamedTuple):
    unit: Float[Array, ""]  # what the common names lose
    odd: Int[Array, " odd"]
    common: Bool[Array, " name"]
    fits: Bool[Array, ""]  # whether this kernel applies


def common_loss(
    amounts: Float[Array, " name"], present: Bool[Array, " name"] | None, odd: int
) -> CommonLoss:
    """Sets aside the `odd` names whose amounts are furthest from the common one."""
    amounts = jax.lax.stop_gradient(amounts)
    present = jnp.ones_like(amounts, bool) if present is None else present
    unit = jnp.sort(amounts[: 2 * odd + 1])[odd]  # of these, most are common
    gaps, names = jax.lax.top_k(present * jnp.abs(amounts - unit), odd + 1)
    common = present.at[names[:odd]].set(False)
    return CommonLoss(unit, names[:odd], common, gaps[odd] <= _TIE * epsilon() * unit)


def odd_names(amounts: Float[np.ndarray, " name"]) -> int:
    """How many names a `common_loss` must set aside, if that is at most `ODD_NAMES`."""
    unit = sorted(amounts[: 2 * ODD_NAMES + 1].tolist())[ODD_NAMES]
    return int(np.count_nonzero(np.abs(amounts - unit) > _TIE * epsilon() * unit))


def counted_payoffs(
    scenarios: Scenarios, layers: LossLayers, pool: CommonLoss, by_amount: Any = True
) -> Float[Array, "date layer"]:
    """Unless `by_amount`, which may be traced, derivatives in the amounts are skipped."""
    counts = jnp.arange(len(layers.amounts) + 1)
    losses = state_losses(layers.amounts[pool.odd])[:, None] + pool.unit * counts[None, :]
    payoffs, slopes = jax.jvp(layers.payoffs, (losses,), (jnp.ones_like(losses),))
    slopes = jax.lax.stop_gradient(slopes)

    def weighted_sum(p: Array, weights: Array) -> Array:
        states = state_probabilities(p[pool.odd]) * weights[None]
        common, wanted = p * pool.common[:, None], jnp.append(True, by_amount)
        return _expectation(payoffs, states, common, layers.amounts, slopes, wanted)

    return scenarios.total(weighted_sum)


@eqx.filter_custom_jvp
def _expectation(
    payoffs: Table,
    states: Float[Array, "state scenario"],
    p: Float[Array, "name scenario"],
    amounts: Float[Array, " name"],
    slopes: Table,
    wanted: Bool[Array, " 2"],  # the derivatives in `p`, and in the amounts
) -> Float[Array, " layer"]:
    """`amounts` and the payoffs' `slopes` serve only the derivative in each common name's loss."""
    masses = count_tree(p)[-1][:, 0]
    value = einsum("jek,ek->j", payoffs, einsum("es,ks->ek", states, masses))
    return batched_with((amounts, slopes, wanted), value)


@_expectation.def_jvp
def _expectation_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dE[f(L)]/dp_i = E[f(L without i, plus i's loss) - f(L without i)], for every i at once."""
    payoffs, states, p, amounts, slopes, wanted = primals
    d_payoffs, d_states, d_p, d_amounts, *_ = tangents
    tree = count_tree(p)
    masses = tree[-1][:, 0]
    shift_states, shift_p = _shifts(amounts, slopes, states, p)
    by_state = einsum("jek,ks->jes", payoffs, masses) + shift_states
    value = einsum("jes,es->j", by_state, states)
    change = jnp.zeros_like(value)

    def without_each(table: Table) -> Float[Array, "layer name scenario"]:
        return leave_one_out(tree, einsum("jek,es->jks", table, states))

    if d_amounts is None:
        by_p = without_each(jnp.diff(payoffs))
    else:  # one loop serves both, so is compiled once
        tables = jnp.stack([jnp.diff(payoffs), slopes[..., 1:]])
        by_p, by_amount = map_where(wanted, without_each, tables)
        change += einsum("jn,n->j", einsum("jns,ns->jn", by_amount, p), d_amounts)
    if d_p is not None:
        change += einsum("jns,ns->j", by_p + shift_p, d_p)
    if d_states is not None:
        change += einsum("jes,es->j", by_state, d_states)
    if d_payoffs is not None:
        change += einsum("jek,ek->j", d_payoffs, einsum("es,ks->ek", states, masses))
    return batched_with((amounts, slopes, wanted), value), change


def _amount_change(slopes: Table, states: Array, p: Array, d_amounts: Array) -> Array:
    """dE[f(L)]/d(i's loss) = p_i E[f'(L without i, plus i's loss)]."""
    table = einsum("jek,es->jks", slopes[..., 1:], states)
    by_name = (leave_one_out(count_tree(p), table) * p[None]).sum(-1)
    return einsum("jn,n->j", by_name, d_amounts)


@eqx.filter_custom_jvp
def _shifts(amounts: Array, slopes: Table, states: Array, p: Array) -> tuple[Array, Array]:
    """How the derivatives in `states` and `p` move as names' losses leave their common value.

    That is zero, and free. Its own derivative is not: it is the mixed second derivative in a
    default probability and a recovery, which the rule above would otherwise miss.
    """
    args = (amounts, slopes, states, p)
    by_state, by_name = (batched_with(args, jnp.zeros((len(slopes), *x.shape))) for x in args[2:])
    return by_state, by_name


@_shifts.def_jvp
def _shifts_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, slopes, states, p = primals
    zeros = _shifts(*primals)
    if tangents[0] is None:
        return zeros, jax.tree.map(jnp.zeros_like, zeros)
    return zeros, jax.jacrev(_amount_change, (1, 2))(slopes, states, p, tangents[0])
