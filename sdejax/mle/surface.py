"""The population parameters' log likelihood, with effects integrated out by Laplace's method."""

from typing import Any, NamedTuple

import numpy as np

from .._compile.runtime import is_double
from ..optimize import blocks, newton
from ..optimize.mode import Mode, ascent_from
from ..problem.problem import Point

_MOST_STEPS = 40
_PERIOD = 5  # steps that one Hessian serves for


class Units(NamedTuple):
    effects: np.ndarray
    value: np.ndarray  # the log density of each unit's data and effects
    precision: np.ndarray  # minus its Hessian


class Surface:
    def __init__(self, mode: Mode, approximation: Any):
        self._ascent = ascent_from(mode, approximation, with_prior=False)
        self._start = np.asarray(mode.point.effects[0], float)
        self._information = self._ascent.information[0, 0]

    def modes(self, common: np.ndarray) -> Units:
        """Each unit's most likely effects."""

        def evaluate(effects: np.ndarray) -> blocks.Blocks:
            """`aux` is the part of the precision that is known in closed form."""
            found = self._ascent.evaluate(Point(common[None, None], effects[None, None]))
            explicit = newton.finite(found.precision[0, 0])
            # The ascent took this off.
            volume = np.linalg.slogdet(explicit + self._information)[1] / 2
            gradient = newton.finite(found.gradient.effects[0, 0])
            return blocks.Blocks(effects, found.units[0, 0] + volume, gradient, explicit)

        here, rest = evaluate(self._start), self._information
        tolerance, share = (1e-11, 1e-4) if is_double() else (1e-4, 0.1)
        has_modes = here.position.size and np.isfinite(here.value).all()
        for done in range(1, _MOST_STEPS + 1) if has_modes else ():
            covariance = newton.positive_inverse(here.aux + rest, 1e-150)
            here, is_settled = blocks.uphill(evaluate, here, covariance, tolerance)
            if is_settled or done % _PERIOD == 0:
                steps = share / np.sqrt(np.abs(newton.diagonal(here.aux + rest)) + 1e-12)
                rest = blocks.precision(evaluate, here, steps) - here.aux
            if is_settled:
                break
        return Units(here.position, here.value, here.aux + rest)

    def __call__(self, common: np.ndarray) -> float:
        _, value, precision = self.modes(common)
        total = (value - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2).sum()
        return float(total) if np.isfinite(total) else -np.inf
