"""Newton steps for a function of common parameters and of each unit's effects.

Units are independent given the common parameters, so the Hessian is a block arrow, and is never
formed whole. All of this runs on the host and broadcasts over leading axes.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from ..problem.problem import Point


class Curvature(NamedTuple):
    """Minus the Hessian."""

    common: np.ndarray  # (..., p, p)
    cross: np.ndarray  # (..., units, q, p)
    effects: np.ndarray  # (..., units, q, q)


def finite(values: Any) -> np.ndarray:
    return np.nan_to_num(np.asarray(values, float), nan=0.0, posinf=0.0, neginf=0.0)


def transposed(matrix: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrix, -1, -2)


def diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def spectral(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh(finite(matrix + transposed(matrix)) / 2)
    return (vectors * function(values)[..., None, :]) @ transposed(vectors)


def outer(vector: np.ndarray) -> np.ndarray:
    return vector[..., :, None] * vector[..., None, :]


def sizes(matrix: np.ndarray, floor: Any = 1e-150) -> np.ndarray:
    """What to divide a matrix by so that its eigenvalues do not depend on the parameters' units."""
    return outer(np.sqrt(np.maximum(np.abs(diagonal(matrix)), floor)))


def positive_inverse(matrix: np.ndarray, floor: Any, damping: Any = 0.0) -> np.ndarray:
    """The inverse with eigenvalues made positive, so that a step goes uphill from a saddle too."""
    size, damping = sizes(matrix, floor), np.asarray(damping)[..., None]
    return spectral(matrix / size, lambda values: 1 / (np.abs(values) + damping + 1e-9)) / size


def inverse_root(matrix: np.ndarray, floor: Any = 1e-150) -> np.ndarray:
    """A root of `positive_inverse`, found in a way that cannot fail."""
    size = sizes(matrix, floor)
    return (
        spectral(matrix / size, lambda values: (np.abs(values) + 1e-9) ** -0.5)
        / np.sqrt(diagonal(size))[..., None]
    )


def differences(
    function: Callable[[Point], tuple[np.ndarray, ...]],
    point: Point,
    base: tuple[np.ndarray, ...],
    step: Point,
    held: Collection[int] = (),
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Jacobians of `function`'s results in the common parameters, and in each unit's own effects.

    One evaluation moves the same effect of every unit, so p + q evaluations are enough. A result
    that is not by unit has no use in the second list. The `held` common parameters get zeros.
    """

    def columns(part: int) -> list[np.ndarray]:
        values, slopes = point[part], [np.zeros((*b.shape, point[part].shape[-1])) for b in base]
        for j in range(values.shape[-1]):
            if part == 0 and j in held:
                continue
            moved = values.copy()
            moved[..., j] += step[part][..., j]
            change = (moved - values)[..., j].astype(float)
            results = function(Point(moved, point[1]) if part == 0 else Point(point[0], moved))
            for slope, result, start in zip(slopes, results, base, strict=True):
                if result.ndim > change.ndim:
                    by = change.reshape(change.shape + (1,) * (result.ndim - change.ndim))
                    slope[..., j] = finite((result - start) / by)
        return slopes

    return columns(0), columns(1)


def marginal(curvature: Curvature, effects_inverse: np.ndarray) -> np.ndarray:
    """The common parameters' curvature once the effects follow them: a Schur complement."""
    cross = curvature.cross
    return curvature.common - (transposed(cross) @ effects_inverse @ cross).sum(-3)


def newton_step(
    curvature: Curvature, gradient: Point, floor: Point, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The common step; each unit's step by its own gradient; and its step to follow the first."""
    inverse = positive_inverse(curvature.effects, floor.effects, damping[..., None])
    by_unit = times(inverse, gradient.effects)
    pull = gradient.common - times(transposed(curvature.cross), by_unit).sum(-2)
    step = times(positive_inverse(marginal(curvature, inverse), floor.common, damping), pull)
    return step, by_unit, inverse @ curvature.cross
