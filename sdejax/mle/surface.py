"""The common parameters' log likelihood, with the effects integrated out by Laplace's method."""

from typing import NamedTuple

import numpy as np

from .._compile.runtime import is_double
from ..optimize import newton
from ..optimize.ascent import Approximation, where
from ..optimize.mode import Mode, ascent_from
from ..problem.problem import Point


class Units(NamedTuple):
    effects: np.ndarray
    value: np.ndarray  # the log density of each unit's data and effects
    gradient: np.ndarray
    precision: np.ndarray  # minus the Hessian, or its explicit terms


class Surface:
    def __init__(self, mode: Mode, approximation: Approximation):
        self._ascent = ascent_from(mode, approximation, with_prior=False)
        self._start = np.asarray(mode.point.effects[0], float)
        self._information = self._ascent.information[0, 0]

    def _units(self, common: np.ndarray, effects: np.ndarray) -> Units:
        found = self._ascent.evaluate(Point(common[None, None], effects[None, None]))
        precision = newton.finite(found.precision[0, 0])
        volume = np.linalg.slogdet(precision + self._information)[1] / 2  # the ascent took it off
        return Units(
            effects,
            found.units[0, 0] + volume,
            newton.finite(found.gradient.effects[0, 0]),
            precision,
        )

    def _climb(
        self, common: np.ndarray, here: Units, information: np.ndarray
    ) -> tuple[Units, bool]:
        tolerance = 1e-11 if is_double() else 1e-4
        for _ in range(5):
            step = newton.times(
                newton.positive_inverse(here.precision + information, 1e-150), here.gradient
            )
            waiting = (step * here.gradient).sum(-1) > tolerance
            if not waiting.any():
                return here, True
            for share in (1, 0.3, 0.05, 0.005):
                there = self._units(common, here.effects + share * step * waiting[:, None])
                better = waiting & (
                    there.value >= here.value - tolerance * (1 + np.abs(here.value))
                )
                here, waiting = where(better, there, here), waiting & ~better
                if not waiting.any():
                    break
        return here, False

    def _hessian(self, common: np.ndarray, here: Units, near: np.ndarray) -> np.ndarray:
        steps = (1e-4 if is_double() else 0.1) / np.sqrt(np.abs(newton.diagonal(near)) + 1e-12)
        columns = []
        for j in range(steps.shape[1]):
            moved = here.effects + steps * np.eye(steps.shape[1])[j]
            change = here.gradient - self._units(common, moved).gradient
            columns.append(change / (moved - here.effects)[:, j, None])
        hessian = newton.finite(np.stack(columns, axis=-1))
        return (hessian + newton.transposed(hessian)) / 2

    def modes(self, common: np.ndarray) -> Units:
        """Each unit's most likely effects, with the whole of their precision."""
        here, information = self._units(common, self._start), self._information
        for _ in range(8 if here.effects.size and np.isfinite(here.value).all() else 0):
            here, settled = self._climb(common, here, information)
            information = self._hessian(common, here, here.precision + information) - here.precision
            if settled:
                break
        return here._replace(precision=here.precision + information)

    def __call__(self, common: np.ndarray) -> float:
        effects, value, _, precision = self.modes(common)
        total = (value - np.linalg.slogdet(precision)[1] / 2).sum() + effects.size * np.log(
            2 * np.pi
        ) / 2
        return float(total) if np.isfinite(total) else -np.inf
