"""What a network of pools passes up to its top, given the sums of their own names' defaults."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.base import capped
from diffcdo.products.nest import Network


def passed_on(network: Network, pool: int, sums: Array) -> Array:
    """What a pool adds to its parent's sum."""
    lower, upper = network.lower[pool], network.upper[pool]
    return network.shares[pool] * (capped(sums, upper) - capped(sums, lower)) / (upper - lower)


def top_sum(network: Network, own: Float[Array, "pool state"]) -> Float[Array, " state"]:
    """Of the last pool, with past defaults."""
    sums = list(own + network.starts[:, None])
    for pool, parent in enumerate(network.parents[:-1]):
        sums[parent] += passed_on(network, pool, sums[pool])
    return jnp.asarray(sums[-1])
