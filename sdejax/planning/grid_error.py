"""The bias that a grid leaves in the parameters, without a second fit.

To first order it is their covariance times the difference in score between the grid and a finer
one. The same innovations drive both, so most of the Monte Carlo error cancels. Scores are
differences of values along the posterior's own axes, which compile faster than gradients do.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .. import _thresholds as thresholds
from .._compile.devices import spread
from .._compile.runtime import as_working, is_double, map_arrays, vmap
from ..data.grid import fine_grid
from ..likelihoods.guided.likelihood import GuidedLikelihood, Reference
from ..optimize.mode import Mode
from ..paths.halving import Halved
from ..problem.problem import Point

Errors = dict[str, np.ndarray]
"""For each parameter, by series: the greatest bias among its entries, in s.d."""

_ROUND = 16  # draws between looks at the Monte Carlo error
_SHARE = 0.25


class Side(NamedTuple):
    """A likelihood, with a leading axis of series."""

    likelihood: Any
    reference: Reference | None = None  # None if it has no path


class Comparison(NamedTuple):
    coarse: Side
    fine: Side
    factor: float  # from the difference between them, to that from the SDE
    couple: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]] | None = None
    innovations: int = 0  # of the grid that is checked
    paths: int = 1  # that each segment averages

    @property
    def is_by_moments(self) -> bool:
        return self.couple is _same


def _same(innovations: np.ndarray, _: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return innovations, innovations


def finer_paths(likelihood: GuidedLikelihood, reference: Reference, is_rough: bool) -> Comparison:
    """`is_rough` says that two moments do not describe a step's error, as at a bound."""
    scheme = likelihood.scheme
    factor = 1 / (1 - 2.0 ** -min(scheme.order, thresholds.ASSUMED_ORDER))
    if is_rough or likelihood.at_bounds or likelihood.is_bridged:
        return _twice_the_steps(likelihood, reference, factor)
    finer = dataclasses.replace(
        likelihood,
        scheme=Halved(scheme.region, scheme, _SHARE, live=scheme.live, is_skewed=scheme.is_skewed),
    )
    sides = Side(likelihood, reference), Side(finer, reference)
    return Comparison(*sides, factor / _SHARE, _same, likelihood.innovation_count)


def _twice_the_steps(
    likelihood: GuidedLikelihood, reference: Reference, factor: float
) -> Comparison:
    """The coarse grid is padded to the fine one's length, so that they share a program."""

    def side(factor: int) -> Side:
        grids, paths = [], []
        for block, path in zip(likelihood.segments.blocks, reference, strict=True):
            length = 2 * (path.shape[2] - 1)
            intervals = block.intervals._replace(steps=factor * block.intervals.steps)
            by_series = [
                fine_grid(map_arrays(lambda part, i=i: part[i], intervals), 0, length)
                for i in range(len(path))
            ]
            grids.append(as_working(map_arrays(lambda *parts: np.stack(parts), *by_series)))
            place = np.minimum(np.arange(length + 1) / factor, length / 2)
            paths.append(
                (path[:, :, np.floor(place).astype(int)] + path[:, :, np.ceil(place).astype(int)])
                / 2
            )
        blocks = tuple(
            block._replace(intervals=block.intervals._replace(steps=factor * block.intervals.steps))
            for block in likelihood.segments.blocks
        )
        segments = likelihood.segments._replace(blocks=blocks)
        changed = dataclasses.replace(likelihood, segments=segments, grids=tuple(grids), guesses=())
        return Side(changed, tuple(paths))

    shapes = likelihood.innovation_shapes

    def couple(flat: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of innovations with axes (series, draws, n)."""
        leading, coarse, fine = flat.shape[:2], [flat[..., :0]], [flat[..., :0]]
        parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes]), axis=-1)
        for part, shape in zip(parts, shapes, strict=False):
            part = part.reshape(*leading, *shape)
            detour = rng.normal(size=part.shape)
            coarse.append(np.concatenate([part, 0 * part], axis=3).reshape(*leading, -1))
            fine.append(np.stack([part + detour, part - detour], axis=4).reshape(*leading, -1))
        return np.concatenate(coarse, -1), np.concatenate(fine, -1) / np.sqrt(2)

    # Between known states, importance sampling gives the likelihood itself, which is more robust.
    paths = (
        int(np.clip(2e5 // (likelihood.work * len(reference[0])), 1, 64))
        if likelihood.is_bridged
        else 1
    )
    return Comparison(side(1), side(2), factor, couple, likelihood.innovation_count, paths)


def _terms(side: Side, points: Point, innovations: Array) -> tuple[Array, dict[str, Array]]:
    def one(side: Side, point: Point, innovations: Array) -> tuple[Array, dict[str, Array]]:
        likelihood, reference = side
        if reference is None:
            return likelihood.log_likelihood(point), likelihood.problem.values(point)
        weigh = likelihood.averaged if innovations.ndim == 2 else likelihood.log_weights
        weights = weigh(point, innovations, reference)[0]
        return weights, likelihood.problem.values(point)

    return vmap(lambda side, *draws: vmap(lambda *draw: one(side, *draw))(*draws))(
        side, points, innovations
    )


def _axes(mode: Mode) -> Point:
    """One s.d. along each common axis with the effects following, then along each effect's."""
    root, within = np.asarray(mode.root, float), np.asarray(mode.effects_root, float)
    followed = np.moveaxis(mode.follow @ root[:, None], -1, 1)
    common = np.concatenate([root, np.zeros((*root.shape[:2], within.shape[-1]))], axis=-1)
    return Point(
        np.swapaxes(common, 1, 2), np.concatenate([followed, np.moveaxis(within, -1, 1)], axis=1)
    )


def _width(side: Side, series: int) -> int:
    """How many evaluations to make side by side."""
    return 8 if side.likelihood.work * series < 1e5 else 2


def _slopes(side: Side, axes: Point, points: Point, innovations: np.ndarray) -> Any:
    """Of the units' log likelihoods and of the parameters, with axes (series, draw, axis, ...).

    Also gives those log likelihoods, by series, draw and unit.
    """
    (series, draws), count, step = (
        innovations.shape[:2],
        axes.common.shape[1],
        0.3 if is_double() else 0.6,
    )
    draw, axis, sign = (part.ravel() for part in np.mgrid[:draws, :count, -1:2:2])
    width, found = _width(side, series) if innovations.ndim == 3 else 2, []
    for first in range(0, len(draw), width):
        at = np.minimum(first + np.arange(width), len(draw) - 1)
        moved = Point(
            points.common[:, draw[at]] + step * sign[at, None] * axes.common[:, axis[at]],
            points.effects[:, draw[at]] + step * sign[at, None, None] * axes.effects[:, axis[at]],
        )
        found.append(spread(_terms, (), (side, *as_working((moved, innovations[:, draw[at]])))))

    def slope(*parts: np.ndarray) -> np.ndarray:
        ends = np.concatenate(parts, axis=1, dtype=float)[:, : len(draw)]
        return (ends[:, 1::2] - ends[:, ::2]).reshape(series, draws, count, *ends.shape[2:]) / (
            2 * step
        )

    terms = np.concatenate([batch[0] for batch in found], axis=1, dtype=float)[:, : len(draw)]
    return *jax.tree.map(slope, *found), terms.reshape(series, draws, 2 * count, -1).mean(2)


def _deviations(values: np.ndarray) -> np.ndarray:
    """From the median over draws, in robust s.d."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        distances = np.abs(values - np.nanmedian(values, axis=1, keepdims=True))
        return distances / (np.nanquantile(distances, 0.68, axis=1, keepdims=True) + 1e-6)


def _biases(
    comparison: Comparison, scores: np.ndarray, slopes: dict[str, np.ndarray]
) -> tuple[Errors, float]:
    """With their Monte Carlo errors added, of which the greatest is also given."""
    structure, usable = comparison.coarse.likelihood.problem.structure, np.isfinite(scores)
    if comparison.couple:  # some coupled paths part company
        usable &= _deviations(np.where(usable, scores, np.nan)) < 8
    size, count = structure.size(False), usable.sum(1, keepdims=True)
    # A path that one grid kills says nothing of the difference.
    scores = np.where(usable, scores, np.where(usable, scores, 0).sum(1, keepdims=True) / count)
    scores[:, :, :size] = scores[:, :, :size].sum(-1, keepdims=True)
    errors, noise = {}, 0.0
    for slot in structure.slots:
        slope = np.nan_to_num(slopes[slot.name]).mean(1)
        slope = slope.reshape(*slope.shape[:2], scores.shape[-1] if slot.per_unit else 1, -1)
        norm = np.linalg.norm(slope, axis=1, keepdims=True)
        shifts = np.einsum(
            "sdau,saue->sdue", scores[..., : slope.shape[2]], slope / np.where(norm > 0, norm, 1)
        )
        shifts = comparison.factor * shifts.reshape(*shifts.shape[:2], -1)
        error = shifts.std(1) / np.sqrt(np.maximum(count.min((1, 2, 3))[:, None] - 1, 1))
        # Among many entries, some are high by chance.
        by_chance = np.sqrt(2 * np.log(error.size)) * error
        errors[slot.name] = (np.maximum(np.abs(shifts.mean(1)) - by_chance, 0) + error).max(1)
        noise = max(noise, float(np.median(np.nan_to_num(error))))
    return errors, noise


def grid_errors(
    comparison: Comparison,
    mode: Mode,
    draws: Callable[[int], tuple[Point, np.ndarray]] | None,
    rng: np.random.Generator,
) -> Errors:
    """`draws(n)` gives up to n points and innovations, with leading axes (series, draws).

    Without it they come from the mode and the guide.
    """
    axes, likelihood = _axes(mode), comparison.fine.likelihood
    if not axes.common.shape[1]:
        return {}
    # A path that is sent to a bound has a weight too wild to average.
    paths = 1 if draws and getattr(likelihood, "at_bounds", ()) else comparison.paths
    is_blind = draws is None and comparison.is_by_moments
    if draws is None or paths > 1:
        draws = _normal_draws(mode, comparison.innovations, rng)
    work = likelihood.work * len(likelihood.problem.outline.states)  # a step costs d³
    affordable = (
        thresholds.CHECKING_WORK
        / paths
        / (4 * axes.common.shape[1] * len(mode.root) * max(work, 1))
    )
    most, found = int(np.clip(affordable, 4, 16 * _ROUND if comparison.couple else _ROUND)), []
    with np.errstate(all="ignore"):
        while True:
            points, innovations = draws(int(np.clip(most // 8, 4, _ROUND)) * paths)
            pair = comparison.couple(innovations, rng) if comparison.couple else [innovations] * 2
            if paths > 1:
                pair = [noise.reshape(len(noise), -1, paths, noise.shape[-1]) for noise in pair]
            coarse, slopes, weights = _slopes(comparison.coarse, axes, points, pair[0])
            if (
                is_blind
                and not np.median(np.var(weights, axis=1).mean(-1)) < thresholds.HOPELESS_GUIDE
            ):
                return dict.fromkeys(slopes, np.full(len(mode.root), np.nan))
            fine = _slopes(comparison.fine, axes, points, pair[1])[0]
            found.append(fine - coarse)
            scores = np.concatenate(found, axis=1)
            errors, noise = _biases(comparison, scores, slopes)
            if (
                noise < max(thresholds.PRECISE_CHECK, np.nan_to_num(worst(errors)).max() / 5)
                or scores.shape[1] >= most
            ):
                return errors


def _weights(side: Side, comparison: Comparison, mode: Mode, rng: np.random.Generator) -> Any:
    """Of one call's worth of guided paths at the mode."""
    assert comparison.couple is not None
    draws = _normal_draws(mode, comparison.innovations, rng)
    points, innovations = draws(_width(side, len(mode.root)))
    noise = comparison.couple(innovations, rng)[0]
    return spread(_terms, (), (side, *as_working((points, noise))))[0]


def compile_terms(comparison: Comparison, mode: Mode) -> None:
    for side in comparison[:2] if comparison.paths == 1 else ():
        _weights(side, comparison, mode, np.random.default_rng(0))


def path_weights(mode: Mode, rng: np.random.Generator, count: int = _ROUND) -> np.ndarray:
    """The log weights of guided paths at the mode, by series, path and unit."""
    likelihood: Any = mode.search.approximation
    comparison = finer_paths(likelihood, mode.reference, is_rough=False)
    calls = count // _width(comparison.coarse, len(mode.root))
    weights = [_weights(comparison.coarse, comparison, mode, rng) for _ in range(calls)]
    return np.concatenate(weights, axis=1)


def weight_spread(mode: Mode, rng: np.random.Generator) -> float:
    """How poor the guide is: the s.d. of a typical unit's log weights at the mode."""
    with np.errstate(invalid="ignore"):
        return float(np.median(np.nan_to_num(path_weights(mode, rng).std(1), nan=np.inf)))


def worst(errors: Errors) -> np.ndarray:
    """By series."""
    return np.fmax.reduce([*errors.values()], initial=0.0) if errors else np.zeros(1)


def _normal_draws(
    mode: Mode, innovations: int, rng: np.random.Generator
) -> Callable[[int], tuple[Point, np.ndarray]]:
    """At the mode, and with guided paths as they come: for a check before any chain has run."""

    def draws(count: int) -> tuple[Point, np.ndarray]:
        count = count if innovations else 1
        points = Point(*(np.repeat(part[:, None], count, axis=1) for part in mode.point))
        return points, rng.normal(size=(len(mode.root), count, innovations))

    return draws
