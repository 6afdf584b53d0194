"""The maximum for a model with unknown functions, whose weights are integrated out.

They are random effects that all units share, and Laplace's method serves for them: they enter the
coefficients linearly. Their density is a part of the surface.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._numerics.deadline import is_overdue
from .._numerics.progress import announce
from ..integration.proposal import Proposal
from ..model.smooth import WEIGHTS
from ..optimize import newton
from ..optimize.mode import Mode, ascent_from
from ..planning import refining
from ..planning.plan import Plan
from ..problem.batch import Batch
from ..problem.problem import Point
from .estimators import Estimator
from .maximum import Maximum, _optimum_near, _placed, _Search, _shift
from .optimum import Optimum
from .surface import Surface

APPROXIMATION = "the weights of unknown functions are integrated out by Laplace's method"
_MOST_HESSIANS, _MOST_STEPS = 6, 8
_STEP = 0.1  # of the differences, in standard deviations


def weight_coordinates(batch: Batch, names: Iterable[str]) -> np.ndarray:
    found = np.zeros(batch.structure.size(False), bool)
    for name in names:
        found[batch.problem.slot(name + WEIGHTS).span] = True
    return found


def maximum_over_weights(
    estimator: Estimator, plan: Plan, is_weight: np.ndarray, bar: Any
) -> Maximum:
    """On a grid that is refined until its bias is small beside the standard errors."""
    while True:
        found = _on_one_grid(estimator, plan, is_weight)
        bar.update()
        if is_overdue() or (finer := refining.refined(found.plan, found.grid_error)) is None:
            return found
        plan = finer


def conditional_axes(precision: np.ndarray, is_weight: np.ndarray) -> np.ndarray:
    """A factor of the weights' covariance given the rest, with a row for each axis."""
    axes = np.zeros((is_weight.sum(), len(is_weight)))
    axes[:, is_weight] = newton.inverse_root(precision[np.ix_(is_weight, is_weight)]).T
    return axes


class _Marginal:
    """The log likelihood of the named parameters."""

    def __init__(self, mode: Mode, approximation: Any, rough: Optimum, is_weight: np.ndarray):
        self.surface = Surface(mode, approximation)
        self._ascent = ascent_from(mode, approximation, with_prior=False)
        self._effects_follow, self._is_weight = np.asarray(mode.follow[0], float), is_weight
        self._centre, self._axes = rough.position, conditional_axes(rough.precision, is_weight)
        identity = np.eye(len(is_weight))
        self.follow = (identity - self._axes.T @ self._axes @ rough.precision)[:, ~is_weight]

    def _gradient(self, position: np.ndarray, effects: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Along each axis, with the effects following."""
        found = self._ascent.evaluate(Point(position[None, None], effects[None, None])).gradient
        through = np.einsum("uq,uqp->p", found.effects[0, 0], self._effects_follow)
        return axes @ (found.common[0, 0] + through)

    def _ascended(self, position: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's steps, while they bring the gradient down. Also gives the effects there."""
        best, least = (position, self.surface.modes(position).effects), np.inf
        trial = best
        for _ in range(_MOST_STEPS):
            gradient = self._gradient(*trial, axes)
            if not gradient @ gradient < least:
                break
            best, least = trial, gradient @ gradient
            if least < 1e-7:
                break
            position = best[0] + gradient @ axes
            trial = position, self.surface.modes(position).effects
        return best

    def mode(self, named: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All coordinates, with the weights at their mode; and the axes of their covariance."""
        position = self._centre + self.follow @ (named - self._centre[~self._is_weight])
        (position, effects), axes = self._ascended(position, self._axes), self._axes
        for _ in range(_MOST_HESSIANS):
            here = self._gradient(position, effects, axes)
            moves = [(position + m, effects + self._effects_follow @ m) for m in _STEP * axes]
            precision = np.array([here - self._gradient(*move, axes) for move in moves]) / _STEP
            if not np.isfinite(precision).all():
                return position, np.nan * axes
            axes = newton.inverse_root((precision + precision.T) / 2).T @ axes
            position, effects = self._ascended(position, axes)
            if here @ here < _STEP**2:
                break
        return position, axes

    def __call__(self, named: np.ndarray) -> float:
        position, axes = self.mode(named)
        volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * axes[:, self._is_weight])[1]
        return self.surface(position) + float(volume) if np.isfinite(volume) else -np.inf


@dataclasses.dataclass(frozen=True)
class _WithWeights(Optimum):
    """In all of the coordinates, but with the profiles of the named ones."""

    named: Optimum
    is_weight: np.ndarray

    def profile_limit(self, index: int, z: float, se: float) -> float:
        return self.named.profile_limit(int((~self.is_weight[:index]).sum()), z, se)


def _on_one_grid(estimator: Estimator, plan: Plan, is_weight: np.ndarray) -> Maximum:
    batch, mode, is_named = plan.batch, plan.mode, ~is_weight
    assert mode is not None
    if mode.faults:
        raise ValueError(mode.faults[0])
    announce("maximising")
    approximation = estimator.surface(plan, mode)
    rough = _optimum_near(batch, mode, Surface(mode, approximation))
    marginal = _Marginal(mode, approximation, rough, is_weight)
    follow, bounded = marginal.follow, rough.bounded
    named = Optimum(
        marginal, rough.position[is_named], follow.T @ rough.precision @ follow, bounded[is_named]
    )
    best, value, trace = named.maximised(named.position, np.ones_like(named.bounded))
    named = dataclasses.replace(named, position=best)
    curvature, (position, axes) = named.curvature(), marginal.mode(best)
    faults = np.full(len(position), "", object)
    faults[is_named] = curvature.faults
    ridge = follow @ curvature.covariance @ follow.T
    precision = np.linalg.inv(follow @ np.linalg.inv(named.precision) @ follow.T + axes.T @ axes)
    optimum = _WithWeights(marginal.surface, position, precision, bounded, named, is_weight)

    proposal = Proposal.standard(*mode.guide.score.shape[1:])
    search = _Search(batch, mode, estimator.likelihood(batch, mode), optimum, proposal)
    sampled, units = search.reported(), marginal.surface.modes(position)
    gap = float(sampled.log_likelihood.sum()) - marginal.surface(position)
    error = float(np.sqrt(sampled.variance.sum()))
    shift = 0.0 if abs(gap) + error < 0.05 else _shift(optimum, ridge, search.integral)
    check = {"log_likelihood": value + gap, "error": error, "ess": float(sampled.ess.min())}
    plan = dataclasses.replace(plan, mode=_placed(mode, optimum, units, ridge + axes.T @ axes))
    return Maximum(
        plan,
        optimum,
        ridge + axes.T @ axes,
        faults,
        [position + follow @ (each - best) for each in trace],
        bool(curvature.is_maximum and curvature.distance < 0.1),
        {},
        units,
        sampled.draws.resampled(batch.datasets[0].unit, batch.generator(3)),
        check | {"shift": shift},
        value,
        0.0,
        False,
        refining.errors_at_mode(plan),
    )
