"""The ways in which a derivative rule must compose."""

import jax
import jax.numpy as jnp

TRANSFORMS = {
    "value": lambda f: f,
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(f)),
    "reverse over vmap": lambda f: jax.jacrev(lambda x: jax.vmap(f)(jnp.stack([x, 2 * x]))),
    "reverse over a scan": lambda f: jax.hessian(lambda x: jax.lax.map(f, jnp.stack([x, x**2]))),
}
