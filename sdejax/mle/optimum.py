"""The maximum of a log likelihood, its curvature and its profiles, from its values alone.

Differences are taken along axes on which a standard error is about one, so that one step suits all.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._compile.runtime import is_double
from .._numerics.deadline import is_overdue
from ..optimize import newton
from ..problem.problem import Point

BOUNDARY, SINGULAR = "boundary", "singular"
_FLAT = 0.02  # a fall in the log likelihood that counts as none
_NEGLIGIBLE = 0.04  # a step, in standard errors


class _Settled(Exception):
    """Ends a search whose steps no longer matter."""


class Curvature(NamedTuple):
    covariance: np.ndarray  # the inverse information, with zeros for a coordinate at fault
    faults: np.ndarray
    distance: float  # to the maximum, in standard errors
    is_maximum: bool


def _derivative(function: Callable[..., float], white: np.ndarray, step: float, order: int) -> Any:
    """The gradient or the Hessian, as the mean of forward and backward differences."""

    def one_sided(at: Any, step: float, order: int) -> np.ndarray:
        if order == 0:
            return np.array([function(at)])

        def lower(point: Point) -> tuple[np.ndarray]:
            return (one_sided(point.common, -step, order - 1),)  # so the diagonal is central

        point, steps = Point(at, np.zeros(0)), Point(np.full(len(at), step), np.zeros(0))
        return newton.differences(lower, point, lower(point), steps)[0][0]

    return (one_sided(white, step, order) + one_sided(white, -step, order))[0] / 2


@dataclasses.dataclass(frozen=True)
class Optimum:
    function: Callable[[np.ndarray], float]
    position: np.ndarray
    precision: np.ndarray  # a rough one, which is never singular
    bounded: np.ndarray  # the coordinates that stand for a parameter with a limit

    @property
    def _step(self) -> float:
        return 0.1 if is_double() else 0.5

    def _axes(self, free: np.ndarray) -> np.ndarray:
        axes = np.zeros((len(free), free.sum()))
        axes[free] = newton.inverse_root(self.precision[np.ix_(free, free)])
        return axes

    def _along(self, start: np.ndarray, axes: np.ndarray) -> Callable[[np.ndarray], float]:
        value = functools.cache(lambda *white: max(self.function(start + axes @ white), -1e30))
        return lambda white: value(*white)

    def _gradient(self, function: Callable[[np.ndarray], float], white: np.ndarray) -> np.ndarray:
        return _derivative(function, white, self._step / 4, 1)

    def maximised(
        self, start: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, float, list[np.ndarray]]:
        """The best position when only `free` may move, its value, and the iterates."""
        axes, trace = self._axes(free), [start]
        if not free.any():
            return start, self.function(start), trace
        function = self._along(start, axes)
        here = np.zeros(free.sum())

        def loss(white: np.ndarray) -> float:
            # On a large table, rounding outweighs the last gains and a line search would never end.
            if 0 < np.linalg.norm(white - here) < _NEGLIGIBLE / 10:
                raise _Settled
            return -function(white)

        def arrive(white: np.ndarray) -> None:
            nonlocal here
            trace.append(start + axes @ white)
            step, here = np.linalg.norm(white - here), white.copy()
            if step < _NEGLIGIBLE or is_overdue():
                raise _Settled

        with contextlib.suppress(_Settled):
            scipy.optimize.minimize(
                loss,
                here,
                jac=lambda white: -self._gradient(function, white),
                method="BFGS",
                callback=arrive,
                options={"gtol": 0.01 if is_double() else 0.05, "maxiter": 60},
            )
        return trace[-1], function(here), trace

    def _inverse_information(self, free: np.ndarray) -> tuple[np.ndarray, float, bool]:
        axes, centre = self._axes(free), np.zeros(free.sum())
        function = self._along(self.position, axes)
        gradient, hessian = (_derivative(function, centre, self._step, order) for order in (1, 2))
        inverse = newton.spectral(-hessian, lambda v: 1 / np.maximum(np.abs(v), 1e-6))
        return (
            axes @ inverse @ axes.T,
            float(np.sqrt(gradient @ inverse @ gradient)),
            bool((np.linalg.eigvalsh(hessian) < 0).all()),
        )

    def curvature(self) -> Curvature:
        covariance, *rest = self._inverse_information(np.ones_like(self.bounded))
        if ((faults := self._faults(covariance)) != "").any():
            covariance, *rest = self._inverse_information(faults == "")
        return Curvature(covariance, faults, *rest)  # pyright: ignore[reportArgumentType]

    def levelled(self) -> "Optimum":
        """With the gradient at `position` taken off the function, once a value is asked for."""
        axes = self._axes(np.ones(len(self.position), bool))

        @functools.cache
        def gradient() -> np.ndarray:
            white = self._gradient(self._along(self.position, axes), np.zeros(len(axes)))
            return np.linalg.solve(axes.T, white)

        return dataclasses.replace(
            self, function=lambda at: self.function(at) - float(gradient() @ (at - self.position))
        )

    def profile(self, index: int, change: float) -> float:
        """The greatest value with one coordinate moved by `change`."""
        column = newton.positive_inverse(self.precision, 1e-150)[index]
        alone = np.arange(len(column)) == index
        starts = [
            self.position + change * direction for direction in (column / column[index], alone)
        ]
        return self.maximised(max(starts, key=self.function), ~alone)[1]

    def profile_limit(self, index: int, z: float, se: float) -> float:
        """Where the signed square root of the deviance is `z`; infinite if it never is."""
        best, sign = self.function(self.position), np.sign(z)

        def excess(distance: float) -> float:
            fall = best - self.profile(index, sign * distance) if distance else 0.0
            return min(np.sqrt(2 * max(fall, 0)), 100) - abs(z)

        near, far = 0.0, 1.2 * abs(z) * min(se, 1 if self.bounded[index] else np.inf)
        while excess(far) < 0:
            near, far = far, 2 * far
            if far > (40 if self.bounded[index] else 1e3 * se):
                return sign * np.inf
        distance: Any = scipy.optimize.brentq(excess, near, far, xtol=1e-3 * far)
        return self.position[index] + sign * distance

    def _faults(self, covariance: np.ndarray) -> np.ndarray:
        """For each coordinate, `BOUNDARY`, `SINGULAR` or nothing."""
        best, size = self.function(self.position), len(self.position)
        se, found = np.sqrt(np.diag(covariance)), np.full(size, "", object)
        rough = np.sqrt(np.diag(newton.positive_inverse(self.precision, 1e-150)))
        suspect = (self.bounded & (np.maximum(se, rough) > 0.5)) | (se > 3 * rough)
        suspect |= np.maximum(se, rough) ** 2 * np.diag(self.precision) > 1e3
        for index in np.flatnonzero(suspect).tolist():
            move = np.eye(size)[index] * (1.0 if self.bounded[index] else rough[index])

            def falls(*sizes: float, move: np.ndarray = move) -> np.ndarray:
                return best - np.array([self.function(self.position + k * move) for k in sizes])

            if falls(-3, 3).min() < _FLAT:
                matters = self.bounded[index] and falls(-16, -8, -3, 3, 8, 16).max() > 1
                found[index] = BOUNDARY if matters else SINGULAR
            elif any(best - self.profile(index, k * move[index]) < _FLAT for k in (-1, 1)):  # pyright: ignore[reportArgumentType]
                found[index] = SINGULAR
        return found
