"""Find the posterior from the priors alone: maximise an approximation, from several starts.

Each round moves the reference path towards the smoothed path, and takes a damped Newton step. But
first the reference is held at the data, and some starts only match the drift to the data's slopes.
Otherwise a wild start tends to settle where the path makes whole loops between two rows.
Effects are integrated out by Laplace's method, so the scale of their law does not collapse to zero.
Arrays here have two leading axes: series, and starts.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from .._numerics import linalg
from .._numerics.runtime import as_working, is_double, vmap
from .._numerics.unroll import unrolled
from ..likelihoods.problem import Point, Problem, finite_or_zero_density
from ..likelihoods.whitening import EffectsGuide, explicit_terms
from . import newton
from .batch import Batch
from .devices import spread
from .starts import explain_zero_density, start_point

_MAX_ROUNDS = 100


class Approximation(Protocol):
    @property
    def problem(self) -> Problem: ...
    @property
    def work(self) -> int: ...
    @property
    def has_hidden_states(self) -> bool: ...
    def first_reference(self, point: Point) -> Any: ...
    def approximate(self, point: Point, reference: Any, move: Array, feedback: Array) -> tuple[Array, Any]: ...


class Mode(NamedTuple):
    """By series: where the posterior is, and a normal approximation to it."""

    point: Point
    reference: Any
    root: np.ndarray  # of the common parameters' covariance
    guide: EffectsGuide
    effects_root: np.ndarray  # of each unit's covariance, given the common parameters
    rival: np.ndarray  # the common parameters at another mode of like mass, or NaN
    faults: dict[int, str]  # the series that have no start


class _Evaluation(NamedTuple):
    common: Any
    units: Any
    gradient: Point
    precision: Any
    score: Any
    reference: Any

    @property
    def total(self) -> np.ndarray:
        return np.nan_to_num(self.common + self.units.sum(-1, dtype=float), nan=-np.inf, neginf=-np.inf)


def _evaluate(move: Array, approximation: Approximation, *by_start: Any) -> _Evaluation:
    def one(approximation: Approximation, point: Point, information: Array, reference: Any, feedback: Array) -> _Evaluation:
        problem = approximation.problem

        def objective(point: Point) -> tuple[Array, _Evaluation]:
            units, moved = approximation.approximate(point, reference, move, feedback)
            common, effects = problem.log_prior(point)
            still = point._replace(effects=jax.lax.stop_gradient(point.effects))
            precision, score = explicit_terms(problem, still)
            if precision.size:
                volume = unrolled(lambda matrix: linalg.log_determinant(linalg.cholesky(matrix)))
                units -= vmap(volume)(precision + information)
            units = finite_or_zero_density(units + effects)
            return common + units.sum(), _Evaluation(common, units, point, precision, score, moved)

        gradient, evaluation = jax.grad(objective, has_aux=True)(point)
        return evaluation._replace(gradient=gradient)

    return vmap(lambda own, *rest: vmap(lambda *start: one(own, *start))(*rest))(approximation, *by_start)


def _candidates(
    noise: Array, boldness: Array, init: Mapping[str, Array], approximation: Approximation, guess: Array
) -> tuple[Point, Point, Any]:
    def one(approximation: Approximation, guess: Array, noise: Array, boldness: Array) -> tuple:
        point, spread = start_point(approximation.problem, noise, boldness, init, guess)
        return point, spread, approximation.first_reference(point)

    return vmap(lambda *own: vmap(lambda *start: one(*own, *start))(noise, boldness))(approximation, guess)


def _where(condition: np.ndarray, chosen: Any, other: Any) -> Any:
    def where(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b)

    return jax.tree.map(where, chosen, other)


def _pick(tree: Any, starts: np.ndarray) -> Any:
    series = np.arange(len(starts)).reshape(-1, *[1] * (starts.ndim - 1))
    return jax.tree.map(lambda part: part[series, starts], tree)


@dataclasses.dataclass
class _Search:
    approximation: Approximation
    point: Point
    spread: Point  # of the priors
    reference: Any
    reach: Point  # the longest step
    information: np.ndarray
    feedback: np.ndarray

    def evaluate(self, point: Point, move: bool = False, reference: Any = None) -> _Evaluation:
        reference = self.reference if reference is None else reference
        by_series = (self.approximation, *as_working((point, self.information)), reference, as_working(self.feedback))
        return spread(_evaluate, (np.asarray(move),), by_series)

    @property
    def floor(self) -> Point:
        """No direction is taken to be much flatter than its prior."""
        return Point(*(0.05 / np.maximum(newton.finite(part), 1e-100) ** 2 for part in self.spread))

    def move_reference(self, share: float) -> _Evaluation:
        before = self.evaluate(self.point, move=True)
        moved = jax.tree.map(lambda a, b: a + share * (b - a), self.reference, before.reference)
        if not jax.tree.leaves(moved):
            return before
        after = self.evaluate(self.point, reference=moved)
        usable = np.isfinite(after.total)
        self.reference = _where(usable, moved, self.reference)
        return _where(usable, after, before)

    def curvature(self, here: _Evaluation, last: newton.Curvature | None) -> tuple[newton.Curvature, Any]:
        """By differences of gradients, a small part of a standard deviation apart."""
        share, smallest = (3e-3, 1e-8) if is_double() else (0.1, 1e-4)
        steps = [smallest * 30 * np.maximum(np.abs(part), 1e-2) for part in self.point]
        for i, matrix in enumerate([last.common, last.effects] if last else []):
            width = 1 / np.sqrt(np.maximum(np.abs(newton.diagonal(matrix)), self.floor[i] * 20))
            width = np.minimum(width, 1e5 * steps[i])
            steps[i] = np.maximum(share * width, smallest / 10 * np.abs(self.point[i]))

        def slopes(evaluation: _Evaluation) -> tuple[np.ndarray, ...]:
            parts = (*evaluation.gradient, evaluation.score)
            return tuple(_where(np.isfinite(evaluation.total), part, np.nan * part) for part in parts)

        by_common, by_effects = newton.differences(
            lambda point: slopes(self.evaluate(point)), self.point, slopes(here), Point(*steps)
        )
        return newton.Curvature(-by_common[0], -by_common[1], -by_effects[1]), by_common[2]

    def refresh_information(self, curvature: newton.Curvature, here: _Evaluation) -> None:
        rest = curvature.effects - newton.finite(here.precision)
        size = newton.sizes(np.abs(curvature.effects) + np.abs(newton.finite(here.precision)))
        self.information = newton.spectral(rest / size, lambda values: np.maximum(values, 0)) * size

    def step(self, here: _Evaluation, curvature: newton.Curvature, damping: np.ndarray) -> np.ndarray:
        """Move every start uphill, raising its `damping` in place until it does. Returns the gains."""
        gradient, start = Point(*map(newton.finite, here.gradient)), self.point
        gain, waiting = np.zeros(damping.shape), np.isfinite(here.total)
        for _ in range(5):
            common, own, coupling = newton.newton_step(curvature, gradient, self.floor, damping)
            common = np.clip(common, -self.reach.common, self.reach.common)
            follow = -newton.times(coupling, common[..., None, :])
            moves = [np.clip(own * share + follow, -self.reach.effects, self.reach.effects) for share in (1, 0.1)]
            trials = [as_working(Point(start.common + common, start.effects + move)) for move in moves]
            trial, there = trials[0], self.evaluate(trials[0])
            if own.size:  # one awkward unit must not hold back the others
                cautious = self.evaluate(trials[1])
                better = cautious.units > there.units
                trial = trial._replace(effects=_where(better, trials[1].effects, trial.effects))
                there = there._replace(units=np.maximum(there.units, cautious.units))
            improved = waiting & (there.total > here.total)
            self.point = _where(improved, trial, self.point)
            gain[improved] = (there.total - here.total)[improved]
            promised = (gradient.common * common).sum(-1) + (gradient.effects * own).sum((-1, -2))
            damping *= np.where(improved, 0.2, np.where(waiting, 8.0, 1.0))
            waiting &= ~improved & (promised > 1e-3)
            np.clip(damping, np.where(waiting, 1e-3, 1e-8), 1e8, out=damping)
            if not waiting.any():
                break
        return gain


def _begin(batch: Batch, approximation: Approximation) -> tuple[_Search, Point]:
    """Try many starts, and keep the best few. The first is at the priors' centres."""
    structure, rng = batch.structure, batch.generator(0)
    size, effects = structure.size(False), structure.size(True)
    cost = approximation.work * (size + effects + 4)
    starts = 2 if batch.padding else 8 if cost < 2e5 else 2 if cost < 1e7 else 1
    if starts == 8 and cost < 5e4 and approximation.has_hidden_states:
        starts = 32  # little guides the first reference of a state that is never seen
    init = {name: value for name, value in batch.init.items() if name not in batch.model.states}
    guess = as_working(batch.stack(lambda problem, data: batch.guess(problem, data)[data.first]))
    reach = [
        np.array([np.inf if s.unbounded else 2.0 for s in structure.slots if s.per_unit == own for _ in range(s.size)])
        for own in (False, True)
    ]
    information = np.zeros((len(batch), starts, guess.shape[1], effects, effects))
    best, totals, central = None, np.zeros((len(batch), 0)), None
    for attempt in range(40):
        noise = rng.normal(size=(starts, size)) * (np.arange(starts)[:, None] + attempt > 0)
        boldness = rng.uniform(size=starts) ** 2
        found = spread(_candidates, as_working((noise, boldness, init)), (approximation, guess))
        search = _Search(approximation, *found, Point(*reach), information, np.zeros(information.shape[:2]))
        total = search.evaluate(search.point).total
        if best is None:
            central, total[:, 0] = _pick(search.point, np.zeros(len(batch), int)), total[:, 0] * 0 + 1e300
        else:
            found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), best, found)
        totals = np.nan_to_num(np.concatenate([totals, total], axis=1), nan=-np.inf, neginf=-np.inf)
        order = np.argsort(-totals, axis=1, kind="stable")[:, :starts]
        best, totals = _pick((found, totals), order)
        if attempt >= 5 and np.isfinite(totals[:, 0]).all():
            break
    assert best is not None and central is not None
    return _Search(approximation, *best, Point(*reach), information, np.ones(information.shape[:2])), central


def _climb(search: _Search, rounds: int, moving: bool) -> tuple[_Evaluation, newton.Curvature, Any]:
    damping, curvature, totals = np.ones(search.feedback.shape), None, []
    # With many parameters a Hessian costs as much as many steps, so it serves for several.
    period = int(np.clip(sum(part.shape[-1] for part in search.point) // 8, 1, 4))
    while True:
        share = 1.0 if 4 <= len(totals) < 15 else 0.5
        here = search.move_reference(share) if moving else search.evaluate(search.point)
        totals.append(here.total)
        change = np.abs(totals[-1] - totals[-3]) if len(totals) > 2 else np.inf
        behind = totals[-1].max(1, keepdims=True) - totals[-1]
        hopeless = (behind > 5) & (len(totals) > 30) | (behind > 20 * change + 10) & (len(totals) > 12)
        settled = ((change < (0.05 if moving else 0.5)) | hopeless | np.isinf(totals[-1])).all(1)
        # In a batch, a few awkward series are left for warm-up to finish.
        done = settled.mean() >= 1 - 3e-3 * len(totals) or len(totals) == rounds
        if curvature is None:  # the first pass only finds each parameter's scale
            curvature = search.curvature(here, None)[0]
        if done or len(totals) < 4 or len(totals) % period == 0:
            curvature, score_slope = search.curvature(here, curvature)
            if done:
                search.refresh_information(curvature, here)
                return here, curvature, score_slope
            search.step(here, curvature, damping)
            search.refresh_information(curvature, here)
        else:
            search.step(here, curvature, damping)


def find_mode(batch: Batch, approximation: Approximation) -> Mode:
    with np.errstate(all="ignore"):  # starts that have density zero are carried along
        search, central = _begin(batch, approximation)
        if jax.tree.leaves(search.reference):
            feedback = np.roll([0.0, 1.0, 0.5, 1.0], -bool(batch.init))
            search.feedback = np.resize(feedback, search.feedback.shape[1]) + 0 * search.feedback
            _climb(search, 25, moving=False)
            search.feedback = np.ones_like(search.feedback)
        here, curvature, score_slope = _climb(search, _MAX_ROUNDS, moving=True)
        mode, last = _summarise(search, here, curvature, score_slope), here.total
    for series in np.flatnonzero(np.isinf(last.max(1))):
        mode.faults[series] = explain_zero_density(batch, series, jax.tree.map(lambda x: x[series], central))  # noqa: B023
    return mode


def _summarise(search: _Search, here: _Evaluation, curvature: newton.Curvature, score_slope: Any) -> Mode:
    floor = search.floor
    within = newton.positive_inverse(search.information + newton.finite(here.precision), floor.effects)
    precision = newton.marginal(curvature, within)
    size = newton.sizes(precision, floor.common)
    precision = newton.spectral(precision / size, lambda values: np.abs(values) + 1e-9) * size
    precision = precision + floor.common[..., None] * np.eye(size.shape[-1])
    root = np.linalg.cholesky(newton.positive_inverse(precision, floor.common))
    mass = here.total + np.log(newton.diagonal(root)).sum(-1)

    best = here.total.argmax(1)
    away = search.point.common - _pick(search.point.common, best)[:, None]
    distance = (away * newton.times(_pick(precision, best)[:, None], away)).sum(-1)
    slope = newton.finite(here.gradient.common)
    stationary = (newton.times(newton.transposed(root), slope) ** 2).sum(-1) < 1
    rivals = (distance > 50) & stationary & (mass > _pick(mass, best)[:, None] - 4)
    rival = _where(rivals.any(1), _pick(search.point.common, rivals.argmax(1)), np.nan * away[:, 0])

    guide = EffectsGuide(search.point, search.information, here.score, -curvature.cross - score_slope)
    parts = (search.point, search.reference, root, guide, np.linalg.cholesky(within))
    return Mode(*as_working(_pick(parts, best)), rival, {})
