"""Sines on a box, in which a Gaussian process has independent weights (Solin and Särkkä 2020)."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

BASIS = "basis of "
"""With a function's name, the key of its basis among a model's signatures."""
_MARGIN = (
    1.5  # in lengths. The sines vanish there, which takes 1% of the variance at the box's edge
)
_CUTOFF = 3.5  # the highest frequency times the length, which leaves out 0.05% to 0.7% of it
_LEAST_MARGIN, _LEAST_CUTOFF = 1.1, 2.6  # at which the two losses are 9%, and 1% to 8%


class Basis(NamedTuple):
    """Each field has an entry for each axis."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    margins: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def showing(
        cls, lower: np.ndarray, upper: np.ndarray, shortest: np.ndarray, longest: np.ndarray
    ) -> Self:
        """The smallest that serves for all lengths between these."""
        margins = _MARGIN * longest
        counts = np.ceil(_CUTOFF / shortest * (upper - lower + 2 * margins) / np.pi).astype(int)
        return cls(*(tuple(part.tolist()) for part in (lower, upper, margins, counts)))

    @classmethod
    def from_numbers(cls, numbers: Sequence[float]) -> Self:
        lower, upper, margins, counts = map(tuple, np.reshape(numbers, (4, -1)).tolist())
        return cls(lower, upper, margins, tuple(map(int, counts)))

    @property
    def widths(self) -> np.ndarray:
        return np.subtract(self.upper, self.lower) + 2 * np.array(self.margins)

    @property
    def orders(self) -> np.ndarray:
        """By term and axis: how many half waves it makes."""
        return _orders(self.counts)

    @property
    def lengths(self) -> tuple[np.ndarray, np.ndarray]:
        """By axis, the shortest and the longest that it shows tolerably."""
        highest = np.pi * np.array(self.counts) / self.widths
        return _LEAST_CUTOFF / highest, np.array(self.margins) / _LEAST_MARGIN

    def scales(self, amplitude: Any, length: Any, xp: Any = jnp) -> Float[Array, "*batch terms"]:
        """Each coefficient's prior s.d., from the squared-exponential kernel's spectral density.

        `xp` is the array library. The last axis of `length`, if it has one, is that of the box.
        """
        relative = xp.asarray(length) / self.widths
        exponent = ((np.pi / 2 * self.orders) ** 2 * relative[..., None, :] ** 2).sum(-1)
        volume = xp.prod(2 * math.sqrt(2 * math.pi) * relative, axis=-1)
        return (amplitude * xp.sqrt(volume))[..., None] * xp.exp(-exponent)

    def design(self, points: Float[np.ndarray, "n axes"]) -> Float[np.ndarray, "n terms"]:
        """Each term's value at each point."""
        angles = np.pi * (points - self.lower + self.margins) / self.widths
        return np.sin(angles[:, None] * self.orders).prod(-1)

    def series(self, coefficients: Float[Array, " terms"], point: Sequence[ArrayLike]) -> Array:
        """The sum at a point, which has a coordinate for each axis. These may be arrays."""
        return _series(self, coefficients, point)


@functools.partial(jax.jit, static_argnums=0)  # so that it is traced and differentiated once
def _series(basis: Basis, coefficients: Array, point: Sequence[ArrayLike]) -> Array:
    """One product of a matrix and a vector for each axis."""
    terms = len(basis.orders)
    places = np.full(basis.counts[::-1], terms)
    places[tuple(basis.orders.T[::-1] - 1)] = np.arange(terms)
    table = coefficients if places.ndim == 1 else jnp.append(coefficients, 0.0)[places]

    def at(*point: Array) -> Array:
        total, origins = table, np.subtract(basis.lower, basis.margins).tolist()
        for x, origin, width, count in zip(point, origins, basis.widths, basis.counts, strict=True):
            total = total @ _sines((x - origin) * (math.pi / float(width)), count)
        return total

    return jnp.vectorize(at)(*point)


@functools.cache
def _orders(counts: tuple[int, ...]) -> np.ndarray:
    """The corners of the grid of frequencies have next to no variance, and are left out."""
    orders = np.indices(counts).reshape(len(counts), -1).T + 1
    return orders[(((orders - 0.5) / counts) ** 2).sum(1) <= 1]


def _sines(angle: ArrayLike, count: int) -> Float[Array, "... count"]:
    """Of 1, 2, ... times the angle, by sin((k + j) a) = 2 cos(k a) sin(j a) + sin((k - j) a).

    That is one product a term. Doubling k keeps the traced program short, and the rounding small.
    """
    angle = jnp.asarray(angle)[..., None]
    sines, factor = jnp.sin(angle), 2 * jnp.cos(angle)
    while (known := sines.shape[-1]) < count:
        parts = [sines, factor * sines[..., -1:]]
        if known > 1:
            parts.insert(1, factor * sines[..., :-1] + sines[..., -2::-1])
        sines, factor = jnp.concatenate(parts, -1), factor * factor - 2
    return sines[..., :count]
