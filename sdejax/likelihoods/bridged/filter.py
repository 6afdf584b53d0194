"""The papers' particle filter, which is a deterministic function of standard normal draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int, Scalar

from ..._numerics.leaves import Leaf
from ..particle.filter import run_filter


class Noise(NamedTuple):
    """All of a filter's randomness."""

    innovations: Float[Leaf, "rows ... particles"]
    resampling: Float[Leaf, " rows"]  # the last picks the path that is returned


class Estimate(NamedTuple):
    log_increments: Float[Array, " rows"]  # -inf from where every particle died
    path: Float[Array, "rows d"]  # one particle's ancestry, drawn by the final weights

    @property
    def log_likelihood(self) -> Scalar:
        return self.log_increments.sum()


def _argsort(keys: Array) -> Int[Array, " n"]:
    """For a few keys, comparing all pairs is several times quicker than a call to XLA's sort."""
    if len(keys) > 64:
        return jnp.argsort(keys)
    index = jnp.arange(len(keys))
    ranks = jnp.where(keys == keys[:, None], index < index[:, None], keys < keys[:, None]).sum(1)
    return ((ranks == index[:, None]) * index).sum(1)


def euclidean_order(points: Float[Array, "n d"]) -> Int[Array, " n"]:
    """From the point with the least first coordinate, always on to the nearest that is left."""
    if points.shape[1] == 1:
        return _argsort(points[:, 0])
    distances, index = ((points[:, None] - points) ** 2).sum(-1), jnp.arange(len(points))

    def visit(carry: tuple[Array, Array], _: None) -> tuple[tuple, Array]:
        here, left = carry
        left &= index != here
        return (jnp.where(left, distances[here], jnp.inf).argmin(), left), here

    return jax.lax.scan(visit, (points[:, 0].argmin(), index >= 0), length=len(points))[1]


def hilbert_index(cells: Int[Array, "n d"], bits: int) -> Int[Array, " n"]:
    """The position along a Hilbert curve of cells in a cube of side 2**bits (Skilling 2004)."""

    def untwist(level: Array, axes: list[Array]) -> list[Array]:
        bit, axes = jnp.int32(1) << (bits - 1 - level).astype(jnp.int32), list(axes)
        for i in range(len(axes)):
            high = axes[i] & bit > 0
            swapped = jnp.where(high, 0, (axes[0] ^ axes[i]) & (bit - 1))
            axes[i] ^= swapped
            axes[0] ^= jnp.where(high, bit - 1, swapped)
        return axes

    axes = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(bits - 1), untwist, list(cells.astype(jnp.int32).T)
    )
    levels = jnp.arange(bits, dtype=jnp.int32)[:, None]
    gray = sum(
        (((axis >> levels) & 1) << (levels * len(axes) + len(axes) - 1 - i)).sum(0)
        for i, axis in enumerate(axes)
    )
    for shift in (1, 2, 4, 8, 16):
        gray ^= gray >> shift
    return jnp.asarray(gray)


def hilbert_order(points: Float[Array, "n d"]) -> Int[Array, " n"]:
    if points.shape[1] == 1:
        return _argsort(points[:, 0])
    points = points[:, :30]  # an index has 30 bits
    bits = min(30 // points.shape[1], 8)
    shares = jax.nn.sigmoid(jnp.nan_to_num((points - points.mean(0)) / points.std(0)))
    return _argsort(
        hilbert_index(jnp.minimum(shares * 2**bits, 2**bits - 1).astype(jnp.int32), bits)
    )


ORDERS: dict[str, Callable[[Array], Array]] = {
    "euclidean": euclidean_order,
    "hilbert": hilbert_order,
}


def particle_filter(
    move: Callable[[Array, Any, Array], tuple[Array, Scalar]],
    start: Float[Array, " d"],
    rows: Any,
    noise: Noise,
    sort: str | None = None,
) -> Estimate:
    """Estimate a likelihood without bias, resampling systematically after every row.

    `move(x, row, innovations)` takes one particle to the next observation, usually by a bridge, and
    gives its log weight. Sorting the particles first ("euclidean" or "hilbert") keeps the estimate
    close to continuous in the noise and the parameters, as correlated updates need.
    """
    count = noise.innovations.shape[-1]

    def move_all(particles: Array, inputs: tuple) -> tuple[Array, Array]:
        row, innovations = inputs
        moved, log_weights = jax.vmap(lambda x, u: move(x, row, u), (0, -1))(particles, innovations)
        return jnp.where(jnp.isfinite(log_weights)[:, None], moved, particles), log_weights

    # The last number both resamples and picks the path, by its later and its leading digits.
    uniforms = ndtr(noise.resampling)
    uniforms = jnp.append(uniforms.at[-1].set(uniforms[-1] * count % 1), uniforms[-1])
    order = None if sort is None or len(noise.resampling) == 1 else ORDERS[sort]
    first, inputs = jnp.tile(start, (count, 1)), (rows, noise.innovations)
    return Estimate(*run_filter(move_all, first, inputs, uniforms, order=order)[:2])
