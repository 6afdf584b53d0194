"""Factorisations, solves and Gaussian densities for small matrices.

Up to `MAX_UNROLLED` rows they are written out as scalar arithmetic; above it they call the library.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

MAX_UNROLLED = 6
LOG_2PI = math.log(2 * math.pi)


def _pivot_root(pivot: Array, vanishes: Array | None) -> tuple[Array, Array]:
    """A diagonal entry of the factor, and what to scale the rest of its column by."""
    if vanishes is None:
        root = jnp.sqrt(pivot)
        return root, 1 / root
    root = jnp.sqrt(jnp.where(vanishes, 1.0, pivot))
    return jnp.where(vanishes, 0.0, root), jnp.where(vanishes, 0.0, 1 / root)


def cholesky(matrix: Float[Array, "d d"], *, semidefinite: bool = False) -> Float[Array, "d d"]:
    """The lower root, read from the lower triangle. It holds NaN if there is none.

    With `semidefinite`, a direction that has no variance, to rounding, gets a zero column.
    """
    if semidefinite:
        tolerance = 256 * float(jnp.finfo(matrix.dtype).eps)
        return _factor(matrix, lambda j, pivot: jnp.abs(pivot) <= tolerance * matrix[j, j])
    if len(matrix) > MAX_UNROLLED:
        return lax.linalg.cholesky(symmetric(matrix))
    return _factor(matrix, lambda j, pivot: None)


def root_of_difference(
    matrix: Float[Array, "d d"], size: Float[Array, " d"]
) -> Float[Array, "d d"]:
    """The lower root of a covariance that is what is left of variances of this `size`."""
    tolerance = 256 * float(jnp.finfo(matrix.dtype).eps)
    return _factor(matrix, lambda j, pivot: pivot <= tolerance * size[j])


def _factor(matrix: Array, vanishes: Callable[[Any, Array], Array | None]) -> Array:
    size = len(matrix)
    if size == 0:
        return matrix
    if size > MAX_UNROLLED:
        index = jnp.arange(size)

        def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
            root, scale = _pivot_root(rest[j, j], vanishes(j, rest[j, j]))
            column = jnp.where(index > j, rest[:, j] * scale, jnp.where(index == j, root, 0.0))
            return rest - jnp.outer(column, column), column

        return lax.scan(eliminate, matrix, index)[1].T
    rows = [list(jnp.unstack(row)) for row in jnp.unstack(matrix)]
    factor = [[jnp.zeros((), matrix.dtype)] * size for _ in range(size)]
    for j in range(size):
        column = [
            rows[i][j] - sum(factor[i][k] * factor[j][k] for k in range(j)) for i in range(j, size)
        ]
        factor[j][j], scale = _pivot_root(column[0], vanishes(j, column[0]))
        for i in range(j + 1, size):
            factor[i][j] = column[i - j] * scale
    return jnp.stack([jnp.stack(row) for row in factor])


def solve_lower(lower: Float[Array, "d d"], b: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """`lower⁻¹ b`."""
    size = lower.shape[0]
    if size > MAX_UNROLLED:
        return jax.scipy.linalg.solve_triangular(lower, b, lower=True)
    solved: list[Array] = []
    for i, row in enumerate(jnp.unstack(b)):
        solved.append((row - sum(lower[i, k] * solved[k] for k in range(i))) * (1 / lower[i, i]))
    return jnp.stack(solved) if solved else b


def solve_transposed(lower: Float[Array, "d d"], b: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """`lower⁻ᵀ b`."""
    return jnp.flip(solve_lower(jnp.flip(lower.T), jnp.flip(b, 0)), 0)


def solve_positive(matrix: Float[Array, "d d"], b: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """`matrix⁻¹ b`, for a positive definite matrix."""
    lower = cholesky(matrix)
    return solve_transposed(lower, solve_lower(lower, b))


def inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Of a matrix whose leading minors are far from zero, since small ones are not pivoted."""
    size = len(matrix)
    if size > MAX_UNROLLED:
        return jnp.linalg.inv(matrix)
    rows = list(jnp.unstack(jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)))
    for j in range(size):
        pivot = rows[j] * (1 / rows[j][j])
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:]


def diagonal(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """`jnp.diag` of a matrix, in operations that unroll."""
    return matrix.reshape(matrix.size)[:: matrix.shape[0] + 1]


def symmetric(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower triangle, mirrored. Once unrolled, the upper one is never computed."""
    return jnp.where(jnp.tri(matrix.shape[0], dtype=bool), matrix, matrix.T)


def log_determinant(lower: Float[Array, "d d"]) -> Scalar:
    """Of a triangular matrix with a positive diagonal."""
    return jnp.log(diagonal(lower)).sum()


def normal_log_density(residual: Float[Array, " d"], lower: Float[Array, "d d"]) -> Scalar:
    """Of N(0, lower lowerᵀ)."""
    return standard_log_density(solve_lower(lower, residual)) - log_determinant(lower)


def standard_log_density(z: Float[Array, "..."]) -> Scalar:
    """Of independent N(0, 1) entries."""
    return -0.5 * (jnp.sum(z * z) + z.size * LOG_2PI)
