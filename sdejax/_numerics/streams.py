"""Random numbers as hashes of a counter, in arithmetic that a kernel does for each particle.

JAX's generators would fill an array first, which costs more than the step that reads it. Only
32-bit integers are used, which every device has.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from .._compile.runtime import float_type
from .random import on_half_circle

Word = Int[Array, ""]

_MULTIPLIERS = np.array([0x7FEB352D, 0x846CA68B], np.uint32).view(np.int32)  # Wellons's lowbias32
_GOLDEN = 0x9E3779B9


def _mixed(word: Word) -> Word:
    def folded(word: Word, shift: int) -> Word:
        return word ^ (word >> shift & 2 ** (32 - shift) - 1)

    return folded(folded(folded(word, 16) * _MULTIPLIERS[0], 15) * _MULTIPLIERS[1], 16)


class Stream(NamedTuple):
    """A key of 64 bits. Each pair of an `index` and a `draw` has a number of its own."""

    first: Word
    second: Word

    @classmethod
    def of_normals(cls, noise: Float[Array, " 2"]) -> "Stream":
        """From the digits of two continuous variables."""
        return cls(*(_mixed(word.view(jnp.int32)) for word in noise.astype(jnp.float32)))

    def branch(self, number: Word | int) -> "Stream":
        first = _mixed(self.first + _mixed(self.second ^ jnp.asarray(number, jnp.int32)))
        return Stream(first, _mixed(self.second + first))

    def _bits(self, index: Word | int, draw: int) -> Word:
        key = self.second + np.uint32(draw * _GOLDEN % 2**32).view(np.int32)
        return _mixed(_mixed(self.first + jnp.asarray(index, jnp.int32)) ^ key)

    def uniform(self, index: Word | int, draw: int = 0) -> Scalar:
        """Strictly between 0 and 1."""
        return _as_uniform(self._bits(index, draw))

    def normals(self, index: Word, count: int, draw: int = 0) -> Float[Array, " count"]:
        """By the Box-Muller transform. They use up to `count + 1` draws, from `draw` on."""
        found = []
        for first in range(draw, draw + count, 2):
            radius = jnp.sqrt(-2 * jnp.log(self.uniform(index, first)))
            bits = self._bits(index, first + 1)
            cosine, sine = on_half_circle(math.pi * (_as_uniform(bits) - 0.5))
            found += [radius * jnp.where(bits & 1 == 0, cosine, -cosine), radius * sine]
        return jnp.stack(found[:count]) if count else jnp.zeros(0)


def _as_uniform(bits: Word) -> Scalar:
    width = min(31, np.finfo(float_type()).nmant)
    return ((bits >> 32 - width).astype(float) + (2.0 ** (width - 1) + 0.5)) * 2.0**-width
