"""Normal draws in bulk, for kernels that renew thousands of innovations at each move.

Philox took a third of such a move. Here it only seeds SplitMix64 (Steele, Lea and Flood 2014),
which needs two multiplications for 64 bits.
"""

import math
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32, UInt64

from .._compile.runtime import float_type
from .random import normal


def split_mix(
    seed: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]
) -> UInt64[Array, "..."]:
    assert width == 64
    high, low = seed.astype(jnp.uint64)
    counts = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    bits = (high << 32 | low) + counts * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def _refuse(*_: Any) -> Array:
    raise TypeError("A SplitMix64 key is for one draw. Split the key that it came from.")


_SPLIT_MIX = define_prng_impl(
    key_shape=(2,),
    seed=_refuse,
    split=_refuse,
    fold_in=_refuse,
    random_bits=split_mix,
    name="splitmix64",
    tag="mix",
)


def bulk_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = None) -> Array:
    if (dtype or float_type()) == jnp.float64 and math.prod(shape) >= 16:
        key = jr.wrap_key_data(jr.bits(key, (2,), jnp.uint32), impl=_SPLIT_MIX)
    return normal(key, shape, dtype)
