"""Random numbers, which on a CPU cost more than the Euler steps that use them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._compile.runtime import float_type

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(12)]


def seeds(seed: int, stream: int, *shape: int) -> np.ndarray:
    """Key data for independent generators, made on the host so that nothing compiles."""
    words = np.random.SeedSequence([seed, stream]).generate_state(2 * math.prod(shape))
    return words.reshape(*shape, 2)


def key_from(data: Any) -> PRNGKeyArray:
    # On a CPU, Philox costs a third of threefry, but XLA cannot share it among devices.
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return jr.wrap_key_data(data, impl="philox4x32" if one_cpu else "threefry2x32")


def general_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that any distribution accepts. JAX draws Poisson counts only from its default kind."""
    return jr.wrap_key_data(jr.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def _series(coefficients: list[float], square: Array) -> Array:
    total = jnp.full_like(square, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total


def on_half_circle(angle: Array) -> tuple[Array, Array]:
    """The cosine and the sine, within π/2 of zero. The library's are not vectorised."""
    return _series(_COSINE, angle**2), angle * _series(_SINE, angle**2)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = None) -> Array:
    """Standard normal draws; in float64, two from each 64 bits by the Box-Muller transform.

    The radius takes 39 bits and reaches 7.4. The angle takes 25.
    """
    dtype, size = dtype or float_type(), math.prod(shape)
    if dtype != jnp.float64 or size < 16:
        return jr.normal(key, shape, dtype)
    # Without the barrier, XLA copies the generator into each use of its bits.
    bits = jax.lax.optimization_barrier(jr.bits(key, ((size + 1) // 2,), jnp.uint64))

    def uniform(shift: int, width: int) -> Array:
        # Filling the mantissa of 1.0 is much cheaper than converting an integer.
        mantissa = ((bits >> shift) & (2**width - 1)) << (52 - width)
        return (mantissa | 0x3FF0000000000000).view(dtype) - (1 - 0.5 ** (width + 1))

    radius = jnp.sqrt(-2 * jnp.log(uniform(25, 39)))
    cosine, sine = on_half_circle(jnp.pi * (uniform(1, 24) - 0.5))
    pairs = jnp.concatenate([radius * jnp.where(bits & 1, cosine, -cosine), radius * sine])
    return pairs[:size].reshape(shape)
