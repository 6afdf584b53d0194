"""Climb an approximate log posterior by damped Newton steps.

Effects are integrated out by Laplace's method, so the scale of their law does not collapse to zero.
Arrays here have two leading axes: series, and starts.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from .._compile.devices import spread
from .._compile.runtime import as_working, is_double, vmap
from .._compile.unroll import unrolled
from .._numerics import linalg
from ..problem.problem import Point, Problem, finite_or_zero_density
from ..problem.whitening import explicit_terms
from . import newton


class Approximation(Protocol):
    has_reference: ClassVar[bool]

    @property
    def problem(self) -> Problem: ...
    @property
    def work(self) -> int: ...
    @property
    def has_hidden_states(self) -> bool: ...
    def first_reference(self, point: Point) -> Any: ...
    def approximate(
        self, point: Point, reference: Any, move: Array, feedback: Array
    ) -> tuple[Array, Any]: ...


class Evaluation(NamedTuple):
    common: Any
    units: Any
    gradient: Point
    precision: Any
    score: Any
    reference: Any
    likelihood: Any  # the approximation's part of `units`

    @property
    def total(self) -> np.ndarray:
        return np.nan_to_num(
            self.common + self.units.sum(-1, dtype=float), nan=-np.inf, neginf=-np.inf
        )


def _evaluate(
    move: Array, with_prior: Array, approximation: Approximation, *by_start: Any
) -> Evaluation:
    def one(
        approximation: Approximation,
        point: Point,
        information: Array,
        reference: Any,
        feedback: Array,
    ) -> Evaluation:
        problem = approximation.problem

        def objective(point: Point) -> tuple[Array, Evaluation]:
            likelihood, moved = approximation.approximate(point, reference, move, feedback)
            units = likelihood
            common, effects = problem.log_prior(point)
            common = jax.lax.select(with_prior, common, 0.0)
            still = point._replace(effects=jax.lax.stop_gradient(point.effects))
            precision, score = explicit_terms(problem, still)
            if precision.size:
                volume = unrolled(lambda matrix: linalg.log_determinant(linalg.cholesky(matrix)))
                units -= vmap(volume)(precision + information)
            units = finite_or_zero_density(units + effects)
            return common + units.sum(), Evaluation(
                common, units, point, precision, score, moved, likelihood
            )

        gradient, evaluation = jax.grad(objective, has_aux=True)(point)
        return evaluation._replace(gradient=gradient)

    return vmap(lambda series, *rest: vmap(lambda *start: one(series, *start))(*rest))(
        approximation, *by_start
    )


def where(condition: np.ndarray, chosen: Any, other: Any) -> Any:
    def one(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b)

    return jax.tree.map(one, chosen, other)


def pick(tree: Any, starts: np.ndarray) -> Any:
    series = np.arange(len(starts)).reshape(-1, *[1] * (starts.ndim - 1))
    return jax.tree.map(lambda part: part[series, starts], tree)


@dataclasses.dataclass
class Ascent:
    approximation: Approximation
    point: Point
    spread: Point  # of the priors
    reference: Any
    reach: Point  # the longest step
    information: np.ndarray
    feedback: np.ndarray
    with_prior: bool = True  # of the common parameters
    held: tuple[int, ...] = ()  # those of them that stay where they are
    width: int = 1  # of the program that is already compiled, if one start can use it
    is_tilted: bool = False  # whether its steps heed `tilt`, which needs effects

    def evaluate(self, point: Point, move: bool = False, reference: Any = None) -> Evaluation:
        reference = self.reference if reference is None else reference
        starts = (*as_working((point, self.information)), reference, as_working(self.feedback))
        if self.width > 1:
            starts = jax.tree.map(lambda part: np.repeat(part, self.width, axis=1), starts)
        flags = np.asarray(move), np.asarray(self.with_prior)
        found = spread(_evaluate, flags, (self.approximation, *starts))
        if self.width > 1:
            found = jax.tree.map(lambda part: part[:, :1], found)
        free = ~np.isin(np.arange(point.common.shape[-1]), self.held)
        common = np.where(free, found.gradient.common, 0)
        return found._replace(gradient=found.gradient._replace(common=common))

    @property
    def floor(self) -> Point:
        """No direction is taken to be much flatter than its prior."""
        common, effects = (
            0.05 / np.maximum(newton.finite(part), 1e-100) ** 2 for part in self.spread
        )
        return Point(common * (1.0 if self.with_prior else 1e-6), effects)

    def move_reference(self, share: float) -> Evaluation:
        before = self.evaluate(self.point, move=True)
        moved = jax.tree.map(lambda a, b: a + share * (b - a), self.reference, before.reference)
        if not self.approximation.has_reference:
            return before
        after = self.evaluate(self.point, reference=moved)
        usable = np.isfinite(after.total)
        self.reference = where(usable, moved, self.reference)
        return where(usable, after, before)

    def curvature(
        self, here: Evaluation, last: newton.Curvature | None
    ) -> tuple[newton.Curvature, Any]:
        """By differences of gradients, a small part of a standard deviation apart."""
        share, smallest = (3e-3, 1e-8) if is_double() else (0.1, 1e-4)
        steps = [smallest * 30 * np.maximum(np.abs(part), 1e-2) for part in self.point]
        for i, matrix in enumerate([last.common, last.effects] if last else []):
            width = 1 / np.sqrt(np.maximum(np.abs(newton.diagonal(matrix)), self.floor[i] * 20))
            width = np.minimum(width, 1e5 * steps[i])
            steps[i] = np.maximum(share * width, smallest / 10 * np.abs(self.point[i]))

        def slopes(evaluation: Evaluation) -> tuple[np.ndarray, ...]:
            parts = (*evaluation.gradient, evaluation.score)
            return tuple(
                where(np.isfinite(evaluation.total), part, np.nan * part) for part in parts
            )

        by_common, by_effects = newton.differences(
            lambda point: slopes(self.evaluate(point)),
            self.point,
            slopes(here),
            Point(*steps),
            self.held,
        )
        return newton.Curvature(-by_common[0], -by_common[1], -by_effects[1]), by_common[2]

    def refresh_information(self, curvature: newton.Curvature, here: Evaluation) -> None:
        rest = curvature.effects - newton.finite(here.precision)
        size = newton.sizes(np.abs(curvature.effects) + np.abs(newton.finite(here.precision)))
        self.information = newton.spectral(rest / size, lambda values: np.maximum(values, 0)) * size

    def tilt(self, here: Evaluation) -> np.ndarray:
        """The slope in the common parameters that holding `information` leaves out.

        Without it, effects that each have few rows take up the error, whose scale comes out too
        small. That slope is the gradient's second difference along the effects' axes.
        """
        if not self.is_tilted:
            return np.zeros_like(here.gradient.common)
        axes = newton.inverse_root(self.information + newton.finite(here.precision), self.floor[1])
        # So much information hides the explicit terms' part, which the gradient already has.
        bare = dataclasses.replace(self, information=1e8 * self.information + 1e8 * here.precision)

        def slope(shift: Any) -> np.ndarray:
            found = bare.evaluate(self.point._replace(effects=self.point.effects + shift))
            return where(np.isfinite(found.total), found.gradient.common, np.nan * tilt)

        tilt = -np.asarray(here.gradient.common, float)
        centre = slope(0.0)
        for axis in np.moveaxis(axes, -1, 0):
            tilt += 2 * (slope(axis / 2) + slope(-axis / 2) - 2 * centre)
        return newton.finite(tilt + centre)

    def _best_by_unit(
        self, start: Point, common: np.ndarray, by_unit: np.ndarray, follow: np.ndarray
    ) -> tuple[Point, np.ndarray]:
        """Take the common step, and let each unit choose among a few. Also gives the objective.

        A short step keeps one awkward unit from holding back the rest. The others' median rescues a
        unit that has strayed to a mode of its own.
        """
        reach = self.reach.effects
        choices = [start.effects + np.clip(by_unit * s + follow, -reach, reach) for s in (1, 0.1)]
        if by_unit.shape[-2] > 2:
            choices.append(np.median(choices[0], axis=-2, keepdims=True) + 0 * by_unit)
        best = as_working(Point(start.common + common, choices[0]))
        there = self.evaluate(best)
        for effects in as_working(choices[1:]) if by_unit.size else ():
            units = self.evaluate(best._replace(effects=effects)).units
            best = best._replace(effects=where(units > there.units, effects, best.effects))
            there = there._replace(units=np.maximum(there.units, units))
        return best, there.total

    def step(self, here: Evaluation, curvature: newton.Curvature, damping: np.ndarray) -> None:
        """Move every start uphill, raising its `damping` in place until it does."""
        gradient, start = Point(*map(newton.finite, here.gradient)), self.point
        tilt = self.tilt(here)
        gradient = gradient._replace(common=gradient.common + tilt)
        waiting = np.isfinite(here.total)
        for _ in range(5):
            common, by_unit, coupling = newton.newton_step(curvature, gradient, self.floor, damping)
            common = np.clip(common, -self.reach.common, self.reach.common)
            if self.is_tilted:  # the curvature knows nothing of the tilt, and would overshoot
                longest = np.abs(common / self.reach.common).max(-1, initial=0, keepdims=True)
                common = common / np.maximum(8 * longest, 2)
            follow = -newton.times(coupling, common[..., None, :])
            trial, total = self._best_by_unit(start, common, by_unit, follow)
            improved = waiting & (total + (tilt * common).sum(-1) > here.total)
            self.point = where(improved, trial, self.point)
            promised = (gradient.common * common).sum(-1) + (gradient.effects * by_unit).sum(
                (-1, -2)
            )
            damping *= np.where(improved, 0.2, np.where(waiting, 8.0, 1.0))
            waiting &= ~improved & (promised > 1e-5)
            np.clip(damping, np.where(waiting, 1e-3, 1e-8), 1e8, out=damping)
            if not waiting.any():
                break


class Maximised(NamedTuple):
    here: Evaluation
    curvature: newton.Curvature
    score_slope: np.ndarray  # of the effects' explicit terms, in the common parameters
    settled: np.ndarray


def _without_spikes(
    ascent: Ascent, here: Evaluation, curvature: newton.Curvature, first: np.ndarray
) -> Evaluation:
    """A density can rise without limit as a scale vanishes, if some rows are then fitted exactly.

    That is no mode, so starts that climb it count for nothing while there are others.
    """
    travelled = ascent.point.common - first
    is_rising = here.gradient.common * np.sign(travelled) > 0.5
    is_straight = np.abs(newton.diagonal(curvature.common)) < 0.01
    is_far = np.isfinite(ascent.reach.common) & (np.abs(travelled) > 10)
    is_spike = (is_rising & is_straight & is_far).any(-1)
    is_spike &= (np.isfinite(here.total) & ~is_spike).any(1, keepdims=True)
    return here._replace(common=np.where(is_spike, -np.inf, here.common))


def maximise(ascent: Ascent, rounds: int, tolerance: float, *, moving: bool) -> Maximised:
    """Step until the objective changes by under `tolerance`."""
    damping = np.full(ascent.feedback.shape, 1.0)
    curvature, totals, first = None, [], ascent.point.common
    # With many parameters a Hessian costs as much as many steps, so it serves for several.
    size = sum(part.shape[-1] for part in ascent.point) - len(ascent.held)
    period = 4 if ascent.approximation.work > 1e5 else int(np.clip(size // 8, 1, 4))
    while True:
        share = 1.0 if 4 <= len(totals) < 15 else 0.5
        here = ascent.move_reference(share) if moving else ascent.evaluate(ascent.point)
        if curvature is not None:
            here = _without_spikes(ascent, here, curvature, first)
        totals.append(here.total)
        change = np.abs(totals[-1] - totals[-3]) if len(totals) > 2 else np.inf
        behind = totals[-1].max(1, keepdims=True) - totals[-1]
        hopeless = (behind > 5) & (len(totals) > 30) | (behind > 20 * change + 10) & (
            len(totals) > 12
        )
        if len(totals) > 20:  # a moving reference can keep the objective from ever coming to rest
            change = np.minimum(
                change, np.max(totals[-10:], axis=0) - np.max(totals[-20:-10], axis=0)
            )
        settled = ((change < tolerance) | hopeless | np.isinf(totals[-1])).all(1)
        # In a batch, a few awkward series are left for warm-up to finish.
        done = settled.mean() >= 1 - 3e-3 * len(totals) or len(totals) == rounds
        if curvature is None:  # the first pass only finds each parameter's scale
            curvature = ascent.curvature(here, None)[0]
        if done or len(totals) < 4 or len(totals) % period == 0:
            curvature, score_slope = ascent.curvature(here, curvature)
            if done:
                ascent.refresh_information(curvature, here)
                if ascent.is_tilted:  # starts are compared by their own effects' volume
                    here = here._replace(units=ascent.evaluate(ascent.point).units)
                slope = here.gradient.common + ascent.tilt(here)
                here = here._replace(gradient=here.gradient._replace(common=slope))
                return Maximised(here, curvature, score_slope, settled)
            ascent.step(here, curvature, damping)
            ascent.refresh_information(curvature, here)
        else:
            ascent.step(here, curvature, damping)
