"""Find the posterior from the priors alone: maximise an approximation, from several starts.

Each round moves the reference path towards the smoothed path, and takes a damped Newton step. But
first the reference is held at the data, and some starts only match the drift to the data's slopes.
Otherwise a wild start tends to settle where the path makes whole loops between two rows.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .. import _thresholds as thresholds
from .._compile.devices import spread
from .._compile.runtime import as_working, call, map_arrays, vmap
from ..likelihoods.guided.likelihood import GuidedLikelihood, interpolate, places
from ..problem.batch import Batch
from ..problem.problem import Point, Problem
from ..problem.whitening import EffectsGuide
from . import newton
from .ascent import Approximation, Ascent, Maximised, maximise, pick, where
from .starts import explain_zero_density, start_point

_MAX_ROUNDS = 100
_KEPT = 1e300  # a score that no other start beats


class Concerns(NamedTuple):
    """What a search noticed, each as the coordinate of a population parameter, or -1."""

    secondary: int = -1  # in which another mode of like mass differs most
    conflict: int = -1  # whose prior all but rules the mode out
    has_missed_mass: bool = False


class Mode(NamedTuple):
    """By series: where the posterior is, and a normal approximation to it."""

    point: Point
    reference: Any
    root: np.ndarray  # of the common parameters' covariance
    guide: EffectsGuide
    effects_root: np.ndarray  # of each unit's covariance, given the common parameters
    follow: np.ndarray  # the slope of each unit's effects in the common parameters
    secondary: np.ndarray  # the common parameters at another mode of like mass, or NaN
    conflict: np.ndarray  # if the priors all but rule the mode out, the coordinate at fault; or -1
    faults: dict[int, str]  # the series that have no start
    search: Ascent
    best: np.ndarray  # of its starts
    has_missed_mass: bool = False  # which another search has seen

    def both_modes(self, series: int, name: str) -> list[np.ndarray]:
        """A population parameter's value at the mode, and at the secondary one."""
        problem, point = map_arrays(
            lambda part: part[series], (self.search.approximation.problem, self.point)
        )
        points = (point, point._replace(common=self.secondary[series]))
        return [call(Problem.values, problem, as_working(each))[name] for each in points]

    def concerns(self, series: int) -> Concerns:
        away = np.abs(self.secondary[series] - self.point.common[series])
        away = away / np.linalg.norm(self.root[series], axis=-1)
        has_other = away.size and np.isfinite(self.secondary[series]).all()
        return Concerns(
            int(away.argmax()) if has_other else -1,
            int(self.conflict[series]),
            self.has_missed_mass,
        )


def _candidates(
    noise: Array,
    boldness: Array,
    init: Mapping[str, Array],
    approximation: Approximation,
    guess: Array,
) -> tuple[Point, Point, Any]:
    def one(approximation: Approximation, guess: Array, noise: Array, boldness: Array) -> tuple:
        point, spread = start_point(approximation.problem, noise, boldness, init, guess)
        return point, spread, approximation.first_reference(point)

    return vmap(lambda *series: vmap(lambda *start: one(*series, *start))(noise, boldness))(
        approximation, guess
    )


def _begin(batch: Batch, approximation: Approximation) -> tuple[Ascent, Point]:
    """Try many starts, and keep the best few. Also gives the priors' centres, which are the first.

    The second is one prior s.d. above them in each unbounded parameter. A vague normal prior is
    often put on what can only be positive, and no climb crosses a pole at zero.
    """
    structure, rng = batch.structure, batch.generator(0)
    size, effects = structure.size(False), structure.size(True)
    cost = approximation.work * (size + effects + 4)
    if approximation.has_reference and len(batch.datasets[0].labels) == 1:
        cost /= 4  # one series leaves vector lanes free for more starts
    starts = 2 if batch.padding else 8 if cost < 2e5 else 2 if cost < 1e7 else 1
    if starts == 8 and cost < 5e4 and approximation.has_hidden_states:
        starts = 32  # little guides the first reference of a state that is never seen
    init = {name: value for name, value in batch.init.items() if name not in batch.outline.states}
    guess = as_working(batch.stack(lambda problem, data: batch.guess(problem, data)[data.first]))
    reach = [np.where(structure.bounded(per_unit), 2.0, np.inf) for per_unit in (False, True)]
    information = np.zeros((len(batch), starts, guess.shape[1], effects, effects))

    def ascent(found: Any, feedback: float) -> Ascent:
        point, widths, reference = found
        feedbacks = np.full(information.shape[:2], feedback)
        return Ascent(
            approximation, point, widths, reference, Point(*reach), information, feedbacks
        )

    best, totals, central = None, np.zeros((len(batch), 0)), None
    unbounded = ~structure.bounded(False)
    for attempt in range(40):
        noise, boldness = rng.normal(size=(starts, size)), rng.uniform(size=starts) ** 2
        if is_chosen := attempt == 0 or (attempt == 1 and unbounded.any()):
            noise[0], boldness[0] = attempt * unbounded, attempt
        found = spread(_candidates, as_working((noise, boldness, init)), (approximation, guess))
        search = ascent(found, feedback=0.0)
        total = search.evaluate(search.point).total
        if is_chosen:  # kept however poor it is at first, if there is room
            has_room = best is None or (starts > 2) | (totals[:, 0] < _KEPT)
            total[:, 0] = np.where(has_room & np.isfinite(total[:, 0]), _KEPT, total[:, 0])
        if best is None:
            central = pick(search.point, np.zeros(len(batch), int))
        else:
            found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), best, found)
        totals = np.nan_to_num(np.concatenate([totals, total], axis=1), nan=-np.inf, neginf=-np.inf)
        order = np.argsort(-totals, axis=1, kind="stable")[:, :starts]
        best, totals = pick((found, totals), order)
        if (
            attempt >= (5 if batch.padding else max(5, 32 // starts))
            and np.isfinite(totals[:, 0]).all()
        ):
            break
    assert best is not None and central is not None
    return ascent(best, feedback=1.0), central


def _coefficients(batch: Batch) -> tuple[int, ...]:
    """The formulas' terms wait for the rest, or they would drive single units to a boundary."""
    terms = [slot for slot in batch.structure.slots if slot.formula is not None]
    return tuple(i for slot in terms for i in range(slot.first, slot.first + slot.size))


def _conflict(mode: Mode, optimum: Maximised, central: Point) -> np.ndarray:
    search, size = mode.search, central.common.shape[-1]
    if not size:
        return mode.conflict
    centres = search.point._replace(common=central.common[:, None] + 0 * search.point.common)
    drop = search.evaluate(centres).common[:, 0] - pick(optimum.here.common, mode.best)
    distance = np.abs(mode.point.common - central.common) / pick(search.spread.common, mode.best)
    return conflicting(drop, distance)


def conflicting(drop: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Given the log prior's drop from its centre: the coordinate that is to blame, or -1."""
    size = distance.shape[-1]
    # Under normal priors the drop is half a χ² variable, which passes this once in a million.
    return np.where(drop > size / 2 + 3 * np.sqrt(size) + 12, distance.argmax(-1), -1)


def _maximised(search: Ascent) -> tuple[Mode, Maximised]:
    if search.held:
        maximise(search, _MAX_ROUNDS, 0.5, moving=True)
        search.held = ()
    optimum = maximise(search, _MAX_ROUNDS, 0.05, moving=True)
    if search.point.effects.size and np.isfinite(summarise(search, optimum, 20).secondary).any():
        search.is_tilted = True  # which costs more, but may tell the modes apart
        optimum = maximise(search, _MAX_ROUNDS, 0.05, moving=True)
    return summarise(search, optimum), optimum


def _by_linearising(batch: Batch, starts: Ascent) -> tuple[Mode, Maximised]:
    search = dataclasses.replace(starts)
    if search.approximation.has_reference:
        feedback = np.roll([0.0, 1.0, 0.5, 1.0], -bool(batch.init))
        search.feedback = np.resize(feedback, search.feedback.shape[1]) + 0 * search.feedback
        maximise(search, 25, 0.5, moving=False)
        search.feedback = np.ones_like(search.feedback)
    return _maximised(search)


def _by_a_path(starts: Ascent) -> tuple[Mode, Maximised]:
    """Where the data say little of the states, the reference has to be found first."""
    search, total = dataclasses.replace(starts), np.inf
    for _ in range(20):
        before, total = total, search.move_reference(1.0).total
        if not (np.abs(total - before) > 1).any():
            break
    linearised: Any = search.approximation
    search.approximation = dataclasses.replace(linearised, searches_by_path=True)
    return _maximised(search)


def _is_at_rest(mode: Mode, optimum: Maximised) -> bool:
    slope = pick(optimum.here.gradient.common, mode.best)
    distance = (newton.times(newton.transposed(mode.root), newton.finite(slope)) ** 2).sum()
    return bool(np.isfinite(optimum.here.total).any() and distance < 9)


def _best_search(batch: Batch, starts: Ascent) -> tuple[Mode, Maximised]:
    likelihood: Any = starts.approximation
    noisy = np.array(batch.structure.noisy)
    if batch.padding or not (likelihood.has_reference and likelihood.has_hidden_states):
        return _by_linearising(batch, starts)
    # A fixed reference would fix the size of such noise, and so mislead about the states' scale.
    is_blind = not any(noisy[state] for state in batch.outline.measured if state is not None)
    second = _by_a_path(starts) if is_blind and likelihood.scheme.region.relative else None
    if second and _is_at_rest(*second):
        return second
    first = _by_linearising(batch, starts)
    if not second and (_is_at_rest(*first) or not noisy.any()):
        return first
    second = second or _by_a_path(starts)
    judge = dataclasses.replace(first[0].search, approximation=second[0].search.approximation)
    is_better = second[1].here.total.max() > judge.evaluate(judge.point).total.max()
    return second if is_better else first


def find_mode(batch: Batch, approximation: Approximation) -> Mode:
    with np.errstate(all="ignore"):  # starts that have density zero are carried along
        starts, central = _begin(batch, approximation)
        starts.held = _coefficients(batch)
        mode, optimum = _best_search(batch, starts)
        mode = mode._replace(conflict=_conflict(mode, optimum, central))
    for series in np.flatnonzero(np.isinf(optimum.here.total.max(1))).tolist():
        mode.faults[series] = explain_zero_density(
            batch, series, Point(*(part[series] for part in central))
        )
    return mode


def ascent_from(mode: Mode, approximation: Approximation, *, with_prior: bool = True) -> Ascent:
    """One start, at a mode that was found for another approximation."""
    search = mode.search
    best = pick(
        (search.point, search.spread, search.reference, search.information, search.feedback),
        mode.best[:, None],
    )
    point, spread, reference, information, feedback = best
    is_compiled = approximation is search.approximation and len(mode.best) == 1
    return Ascent(
        approximation,
        point,
        spread,
        reference if approximation.has_reference else (),
        search.reach,
        information,
        feedback,
        with_prior,
        width=max(search.width, search.feedback.shape[1]) if is_compiled else 1,
        is_tilted=search.is_tilted,
    )


def refine_mode(
    mode: Mode, approximation: Approximation, *, with_prior: bool = True, is_tilted: bool = False
) -> Mode:
    with np.errstate(all="ignore"):
        search = ascent_from(mode, approximation, with_prior=with_prior)
        search.is_tilted |= is_tilted and search.point.effects.size > 0
        optimum = maximise(search, _MAX_ROUNDS, 0.05, moving=True)
        refined = summarise(search, optimum)
        # A coarse grid can ripple one mode into two, which the finer one then covers together.
        away = newton.times(
            np.linalg.pinv(newton.finite(refined.root)), mode.secondary - refined.point.common
        )
        secondary = where(
            (away**2).sum(-1) <= thresholds.MODES_APART, np.nan * mode.secondary, mode.secondary
        )
    return refined._replace(
        faults=mode.faults,
        secondary=secondary,
        conflict=mode.conflict,
        has_missed_mass=mode.has_missed_mass,
    )


def moved_to(mode: Mode, common: np.ndarray) -> Mode:
    """One series' effects and reference, at other common parameters."""
    search = ascent_from(mode, mode.search.approximation)
    shift = newton.times(mode.follow[0], common - mode.point.common[0])
    search.point = as_working(Point(common[None, None], search.point.effects + shift))
    for _ in range(6):
        search.move_reference(0.7)
    best = 0 * mode.best
    point, reference = as_working(pick((search.point, search.reference), best))
    return mode._replace(point=point, reference=reference, search=search, best=best)


def blank_mode(batch: Batch, approximation: Approximation) -> Mode:
    """With the shapes of a mode, so that a sampler can be compiled while the search runs."""
    series, units = len(batch), len(batch.datasets[0].labels)
    size, effects = batch.structure.size(False), batch.structure.size(True)
    point = Point(np.zeros((series, size)), np.zeros((series, units, effects)))
    within, follow = (np.zeros((series, units, effects, n)) for n in (effects, size))
    reference, root = getattr(approximation, "guesses", ()), np.zeros((series, size, size))
    search = Ascent(approximation, point, point, reference, point, within, within)
    parts = (
        point,
        reference,
        root,
        EffectsGuide(point, within, point.effects, follow),
        within,
        follow,
    )
    none = np.full(series, -1)
    return Mode._make((*as_working(parts), np.nan * point.common, none, {}, search, none, False))


def on_grid(mode: Mode, old: Batch, new: Batch, likelihood: GuidedLikelihood) -> Mode:
    """The same mode for the `likelihood` of `new`, whose grid is another."""
    before: Any = mode.search.approximation

    def located(batch: Batch, guided: GuidedLikelihood, series: int) -> list[np.ndarray]:
        return [
            places(batch.datasets[series], block.nodes[series], grid.dt[series])
            for block, grid in zip(guided.segments.blocks, guided.grids, strict=True)
        ]

    paths = []
    for series in range(len(new)):
        given = np.concatenate([part.ravel() for part in located(old, before, series)])
        values = np.concatenate([np.concatenate(path[series]) for path in mode.reference])
        order = np.argsort(given, kind="stable")
        paths.append(
            [
                interpolate(at, given[order], values[order])
                for at in located(new, likelihood, series)
            ]
        )
    reference = as_working(tuple(map(np.stack, zip(*paths, strict=True))))
    likelihood = dataclasses.replace(likelihood, searches_by_path=before.searches_by_path)
    search = ascent_from(mode, likelihood)
    search.reference = tuple(path[:, None] for path in reference)
    return mode._replace(reference=reference, search=search, best=0 * mode.best)


def states_at(mode: Mode, batch: Batch) -> np.ndarray:
    """The reference path of a guided search, by series and node."""
    likelihood: Any = mode.search.approximation
    states = likelihood.at_nodes(mode.reference)
    logged = list(likelihood.scheme.region.logged)
    for series, data in enumerate(batch.datasets):
        for block, path in zip(likelihood.segments.blocks, mode.reference, strict=True):
            opens = block.opens[series]
            starts = np.array(path[series, opens, 0])
            starts[:, logged] = np.exp(starts[:, logged])
            states[series, data.first[block.unit[series, opens]]] = starts
    return states


def smoothed_states(
    mode: Mode, likelihood: GuidedLikelihood, unit: np.ndarray
) -> tuple[np.ndarray, Point]:
    """The smoothed state at each node, and its slopes in the common parameters and in the effects.

    `unit` gives each series' nodes' units.
    """
    search, series = mode.search, np.arange(len(unit))[:, None]

    def states(point: Point) -> np.ndarray:
        return likelihood.at_nodes(pick(search.evaluate(point, move=True).reference, mode.best))

    base, slopes = states(search.point), []
    for part, root in enumerate((mode.root, mode.effects_root)):
        steps = 0.05 * np.linalg.norm(root, axis=-1)
        slopes.append(np.zeros((*base.shape, steps.shape[-1])))
        for j in range(steps.shape[-1]):
            moved = [np.array(values) for values in search.point]
            moved[part][..., j] += steps[:, None, ..., j]
            step = steps[series, unit, j] if part else steps[:, None, j]
            slopes[part][..., j] = newton.finite((states(Point(*moved)) - base) / step[..., None])
    return base, Point(*slopes)


def summarise(search: Ascent, optimum: Maximised, margin: float = 4) -> Mode:
    """A secondary mode's log mass is within this `margin` of the mode's."""
    here, curvature, score_slope, _ = optimum
    floor = search.floor
    within = newton.inverse_root(search.information + newton.finite(here.precision), floor.effects)
    precision = newton.marginal(curvature, within @ newton.transposed(within))
    size = newton.sizes(precision, floor.common)
    precision = newton.spectral(precision / size, lambda values: np.abs(values) + 1e-9) * size
    precision = precision + floor.common[..., None] * np.eye(size.shape[-1])
    root = newton.inverse_root(precision, floor.common)
    mass = here.total + np.linalg.slogdet(root)[1]

    best = here.total.argmax(1)
    away = search.point.common - pick(search.point.common, best)[:, None]
    distance = (away * newton.times(pick(precision, best)[:, None], away)).sum(-1)
    slope = newton.finite(here.gradient.common)
    stationary = (newton.times(newton.transposed(root), slope) ** 2).sum(-1) < 1
    is_secondary = (
        (distance > thresholds.MODES_APART)
        & stationary
        & (mass > pick(mass, best)[:, None] - margin)
    )
    secondary = where(
        is_secondary.any(1), pick(search.point.common, is_secondary.argmax(1)), np.nan * away[:, 0]
    )

    follow = -within @ newton.transposed(within) @ curvature.cross
    guide = EffectsGuide(
        search.point, search.information, here.score, -curvature.cross - score_slope
    )
    parts = (search.point, search.reference, root, guide, within, follow)
    return Mode._make(
        (*as_working(pick(parts, best)), secondary, np.full(len(best), -1), {}, search, best, False)
    )
