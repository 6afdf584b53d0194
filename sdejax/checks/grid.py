"""The bias that a grid leaves in the parameters, without a second fit.

To first order it is their covariance times the difference in score between the grid and a finer
one. The same Brownian motion drives both, so most of the Monte Carlo error cancels. Scores are
differences of values along the posterior's own axes, which compile faster than gradients do.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.devices import spread
from .._numerics.runtime import as_working, is_double, map_arrays, vmap
from ..data.grid import fine_grid
from ..likelihoods.guided import GuidedLikelihood, Reference
from ..likelihoods.problem import Point
from ..search.mode import Mode

Errors = dict[str, np.ndarray]
"""For each parameter, by series: the greatest bias among its entries, in s.d."""

_BUDGET = 1e8  # steps of path, over all evaluations
_ROUND = 16  # draws between looks at the Monte Carlo error
_PRECISE = 0.02
# A variance of the coupled paths' log ratio, past which its slope outweighs the bias.
_UNCOUPLED = 0.7


class Side(NamedTuple):
    """A likelihood, with a leading axis of series."""

    likelihood: Any
    reference: Reference | None = None  # None if it has no path
    is_linearised: bool = False  # about the reference, in place of following a path


class Comparison(NamedTuple):
    coarse: Side
    fine: Side
    factor: float  # from the difference between them, to that from the SDE
    couple: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]] | None = None
    innovations: int = 0  # of the grid that is checked
    paths: int = 1  # that each segment averages


def halved_steps(likelihood: GuidedLikelihood, reference: Reference) -> Comparison:
    """The coarse grid is padded to the fine one's length, so that they share a program."""

    def side(factor: int) -> Side:
        grids, paths = [], []
        for block, path in zip(likelihood.segments.blocks, reference, strict=True):
            length = 2 * (path.shape[2] - 1)
            intervals = block.intervals._replace(steps=factor * block.intervals.steps)
            own = [
                fine_grid(map_arrays(lambda part, i=i: part[i], intervals), 0, length)
                for i in range(len(path))
            ]
            grids.append(as_working(map_arrays(lambda *parts: np.stack(parts), *own)))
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

    factor = 1 / (1 - 2.0**-likelihood.scheme.order)
    # Between known states, importance sampling gives the likelihood itself, which is more robust.
    paths = (
        int(np.clip(2e5 // (likelihood.work * len(reference[0])), 1, 64))
        if likelihood.is_bridged
        else 1
    )
    return Comparison(side(1), side(2), factor, couple, likelihood.innovation_count, paths)


def _terms(side: Side, points: Point, innovations: Array) -> tuple[Array, dict[str, Array]]:
    def one(side: Side, point: Point, innovations: Array) -> tuple[Array, dict[str, Array]]:
        likelihood, reference, is_linearised = side
        if is_linearised:  # which must not have an error of lower order than the scheme's
            scheme = dataclasses.replace(likelihood.scheme, is_centred=likelihood.scheme.order > 1)
            likelihood = dataclasses.replace(likelihood, scheme=scheme)
            terms = likelihood.approximate(point, reference, jnp.asarray(False), 1.0)[0]
            return terms, likelihood.problem.values(point)
        if reference is None:
            return likelihood.log_likelihood(point), likelihood.problem.values(point)
        weigh = likelihood.averaged if innovations.ndim == 2 else likelihood.log_weights
        weights = weigh(point, innovations, reference)[0]
        return weights, likelihood.problem.values(point)

    return vmap(lambda side, *own: vmap(lambda *draw: one(side, *draw))(*own))(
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

    terms = np.concatenate([own[0] for own in found], axis=1, dtype=float)[:, : len(draw)]
    return *jax.tree.map(slope, *found), terms.reshape(series, draws, 2 * count, -1).mean(2)


def _deviations(values: np.ndarray) -> np.ndarray:
    """From the median over draws, in robust s.d."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        distances = np.abs(values - np.nanmedian(values, axis=1, keepdims=True))
        return distances / (np.nanquantile(distances, 0.68, axis=1, keepdims=True) + 1e-6)


def _biases(
    comparison: Comparison, scores: np.ndarray, slopes: dict[str, np.ndarray]
) -> tuple[Errors, float]:
    """Less their Monte Carlo errors, of which the greatest is also given."""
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
        allowance = 1 + np.sqrt(2 * np.log(error.size))
        errors[slot.name] = np.maximum(np.abs(shifts.mean(1)) - allowance * error, 0).max(1)
        noise = max(noise, float(np.median(np.nan_to_num(error))))
    return errors, noise


def _linearised_errors(comparison: Comparison, mode: Mode) -> Errors:
    points, none = Point(*(part[:, None] for part in mode.point)), np.zeros((len(mode.root), 1, 0))
    (coarse, slopes, _), (fine, _, _) = (
        _slopes(side._replace(is_linearised=True), _axes(mode), points, none)
        for side in comparison[:2]
    )
    return _biases(comparison, fine - coarse, slopes)[0]


def grid_errors(
    comparison: Comparison,
    mode: Mode,
    draws: Callable[[int], tuple[Point, np.ndarray]] | None,
    rng: np.random.Generator,
    at_bound: bool = False,
) -> Errors:
    """`draws(n)` gives up to n points and innovations, with leading axes (series, draws).

    Without it they come from the mode and the guide. `at_bound` says that paths reach a bound.
    """
    axes, likelihood = _axes(mode), comparison.fine.likelihood
    if not axes.common.shape[1]:
        return {}
    # A path that is sent to a bound has a weight too wild to average.
    paths = 1 if draws and getattr(likelihood, "at_bounds", ()) else comparison.paths
    # The linearised model knows nothing of a bound.
    may_linearise = comparison.couple and paths == 1 and not (at_bound or likelihood.at_bounds)
    if draws is None or paths > 1:
        draws = _normal_draws(mode, comparison.innovations, rng)
    affordable = (
        _BUDGET / paths / (4 * axes.common.shape[1] * len(mode.root) * max(likelihood.work, 1))
    )
    most, found = int(np.clip(affordable, 6, 16 * _ROUND if comparison.couple else _ROUND)), []
    with np.errstate(all="ignore"):
        while True:
            points, innovations = draws(min(most, _ROUND) * paths)
            pair = comparison.couple(innovations, rng) if comparison.couple else [innovations] * 2
            if paths > 1:
                pair = [own.reshape(len(own), -1, paths, own.shape[-1]) for own in pair]
            (coarse, slopes, before), (fine, _, after) = (
                _slopes(side, axes, points, own)
                for side, own in zip(comparison[:2], pair, strict=True)
            )
            if may_linearise and not np.median(np.var(after - before, axis=1).sum(-1)) < _UNCOUPLED:
                return _linearised_errors(comparison, mode)
            found.append(fine - coarse)
            scores = np.concatenate(found, axis=1)
            errors, noise = _biases(comparison, scores, slopes)
            if (
                noise < max(_PRECISE, np.nan_to_num(worst(errors)).max() / 5)
                or scores.shape[1] >= most
            ):
                return errors


def weight_spread(comparison: Comparison, mode: Mode, rng: np.random.Generator) -> float:
    """How poor the guide is: the s.d. of a typical unit's log weights at the mode."""
    assert comparison.couple is not None
    width, weights = _width(comparison.coarse, len(mode.root)), []
    for _ in range(_ROUND // width):
        points, innovations = _normal_draws(mode, comparison.innovations, rng)(width)
        noise = as_working(comparison.couple(innovations, rng)[0])
        weights.append(spread(_terms, (), (comparison.coarse, as_working(points), noise))[0])
    with np.errstate(invalid="ignore"):
        return float(np.median(np.nan_to_num(np.concatenate(weights, axis=1).std(1), nan=np.inf)))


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
