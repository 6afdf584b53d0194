"""Laying out a mesh for a model with one state, from a survey of a pilot path.

Nodes are even in the Lamperti coordinate, in which the noise has size one. So they crowd towards a
bound at which the noise vanishes, and every length here is the square root of a time.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._compile.runtime import as_working, call, map_arrays, vmap
from ...analysis.survey import Survey
from ...analysis.traits import Coefficients, Traits, coefficients
from ...data.dataset import Dataset
from ...data.segments import Blocks
from ...model.forcing import with_inputs
from ...paths.region import Region
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from .likelihood import AT_LOWER, AT_UPPER, INSIDE, NOT_EXACT, Cells, MeshLikelihood, Rows, Rule

_OFFSETS = np.geomspace(1e-13, 1e4, 700)
_LEAST_CELLS = 24


class Chart(NamedTuple):
    """One series' Lamperti coordinate, over the stretch that its mesh must cover."""

    x: np.ndarray
    y: np.ndarray
    closed: tuple[bool, bool]
    spacing: float  # that its data call for
    is_whole: bool  # unless it was cut short where the model is not defined

    @property
    def cells(self) -> float:
        return (self.y[-1] - self.y[0]) / self.spacing


def obstacle(batch: Batch, traits: Traits) -> str | None:
    """Why the mesh cannot take a model, if it cannot."""
    outline = batch.outline
    if len(outline.states) != 1:
        return f"one state, and this model has {len(outline.states)}"
    if not traits.is_homogeneous or traits.reads_inputs or outline.jumps:
        return "coefficients that are constant in time, with no doses or resets"
    if not batch.structure.noisy[0]:
        return "a state with noise"
    if any(outline.measured[column] is None for column in outline.exact):
        return "exact observations to be of the state itself"
    if not batch.structure.slots:
        return "a parameter to estimate"
    return None


def _tabulate(region: Region, problem: Problem, point: Point, x: Array) -> Coefficients:
    def one(problem: Problem, point: Point, x: Array) -> Coefficients:
        levels = map_arrays(lambda part: part[0], problem.opening.levels)
        sde = with_inputs(problem.unit(point, 0).sde, levels)
        return coefficients(sde, 0.0, jax.vmap(lambda x: region.clip(sde, x[None]))(x))

    return vmap(one)(problem, point, x)


def _abscissae(low: float, high: float, bounds: tuple[float, float]) -> np.ndarray:
    size = max(high - low, 1e-3 * max(abs(low), abs(high)), 1e-30)
    anchors = [0.0, low, high, *(bound if np.isfinite(bound) else 0.0 for bound in bounds)]
    parts = [anchor + size * np.concatenate([-_OFFSETS, [0], _OFFSETS]) for anchor in anchors]
    return np.sort(np.concatenate([*parts, np.linspace(low - size, high + size, 1000)]))


def charts(
    batch: Batch, region: Region, point: Point, found: Survey, visited: np.ndarray, margin: float
) -> list[Chart]:
    """`visited` has each series' least and greatest state. `margin` scales the room past them."""
    lower, upper = region.limits(1)
    bounds = (float(lower[0]), float(upper[0]))
    tables = as_working(np.stack([_abscissae(low, high, bounds) for low, high in visited]))
    at = call(_tabulate, region, batch.stack(lambda problem, _: problem), as_working(point), tables)
    return [
        _chart(
            data,
            tables[i].astype(float),
            Coefficients(*(np.squeeze(part[i]).astype(float) for part in at)),
            Survey(*(np.reshape(part[i], -1) for part in found)),
            np.clip(visited[i], bounds[0], bounds[1]),
            bounds,
            margin,
        )
        for i, data in enumerate(batch.datasets)
    ]


def _chart(
    data: Dataset,
    x: np.ndarray,
    at: Coefficients,
    path: Survey,
    visited: np.ndarray,
    bounds: tuple,
    margin: float,
) -> Chart:
    x, distinct = np.unique(x, return_index=True)
    drift, variance, defined = (part[distinct] for part in at)
    usable = (defined > 0) & (variance > 0) & np.isfinite(drift + variance)
    centre = np.searchsorted(
        x,
        visited.mean()
        if visited[0] < visited[1]
        else np.clip(visited[0], bounds[0] + 1e-6, bounds[1] - 1e-6),
    )
    if not usable[centre := min(centre, len(x) - 1)]:
        return Chart(np.array([0.0, 1.0]), np.array([0.0, 1.0]), (False, False), 1e-9, False)
    first = np.flatnonzero(~usable[:centre]).max(initial=-1) + 1
    last = centre + np.append(~usable[centre:], True).argmax()
    stops = x[max(first - 1, 0)], x[min(last, len(x) - 1)]
    x, drift, variance = (part[first:last] for part in (x, drift, variance))

    def integral(values: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(np.diff(x) * (values[1:] + values[:-1]) / 2))

    y, potential = integral(variance**-0.5), integral(2 * drift / variance) - np.log(variance) / 2
    gaps, seen = data.duration[data.steps > 0], ~np.isnan(data.values).all((1, 2))
    marks = seen | (data.steps == 0) | (np.diff(data.unit, append=-1) != 0)
    longest = max(np.diff(data.time[marks]).max(initial=0), gaps.max(initial=1e-30))
    with np.errstate(all="ignore"):
        widths = (path.precision * path.variance)[seen & (data.steps > 0)] ** -0.5
        pulls = (np.abs(path.drift) / np.sqrt(path.variance))[path.roughness * longest < 1]
    widths, is_exact = widths[np.isfinite(widths)], ~np.isnan(data.known[:, 0]) & (data.steps > 0)
    blur = min(np.median(widths), 2 * longest**0.5) if len(widths) else 0.0
    room, ends, closed, is_whole = margin * (3.5 * longest**0.5 + 3 * blur), [], [], True
    for side, sign in enumerate((-1, 1)):
        edge = np.interp(visited[side], x, y)
        beyond = np.flatnonzero(sign * (y - edge) >= 0)[::sign]
        # The state seldom goes far, or far up its potential.
        climb = np.maximum.accumulate(potential[beyond]) - potential[beyond]
        out = (sign * (y[beyond] - edge) > room) | (climb > 12 * margin)
        # A bound that is all but reached is worth reaching.
        reaches = stops[side] == bounds[side] and (
            not out.any() or abs(y[-side] - y[beyond[out.argmax()]]) < longest**0.5 / 2
        )
        ends.append(beyond[out.argmax()] if out.any() and not reaches else beyond[-1])
        closed.append(bool(reaches))
        is_whole &= bool(reaches or out.any())
    x, y = x[ends[0] : ends[1] + 1].copy(), y[ends[0] : ends[1] + 1]
    x[[0, -1]] = np.where(closed, bounds, x[[0, -1]])
    brief = data.duration[is_exact].min() if is_exact.any() else np.median(gaps) if len(gaps) else 1
    limits = [(y[-1] - y[0]) / _LEAST_CELLS, brief**0.5 / 3]
    limits += [np.quantile(widths, 0.2) / 1.8] if len(widths) else []
    limits += [0.4 / max(np.quantile(pulls, 0.9), 1e-30)] if len(pulls) else []
    return Chart(x, y, (closed[0], closed[1]), min(limits), is_whole)


def _rule(chart: Chart, start: np.ndarray, end: np.ndarray) -> Rule:
    """Gauss's rule. Near a closed end it is in the log distance, which tames drift / variance."""
    roots, weights = np.polynomial.legendre.leggauss(3)
    share, start, end = (roots + 1) / 2, start[..., None], end[..., None]
    rule = Rule(start + share * (end - start), weights / 2 * (end - start))
    for side, sign in ((0, 1), (-1, -1)):
        if chart.closed[side]:
            bound, near = chart.x[side], sign * (start + end - 2 * chart.x[side]) < np.ptp(chart.x)
            a, b = sign * (start - bound), sign * (end - bound)
            a, b = np.log(np.where(a > 0, a, b)), np.log(np.where(b > 0, b, a))
            distance = np.exp(a + share * (b - a))
            logged = (bound + sign * distance, sign * weights / 2 * (b - a) * distance)
            rule = Rule(*(np.where(near, *pair) for pair in zip(logged, rule, strict=True)))
    return rule


def _cells(
    chart: Chart, blocks: Blocks, bounds: np.ndarray, count: int, tick: float
) -> dict[str, Any]:
    points = np.interp(np.linspace(chart.y[0], chart.y[-1], 2 * count + 1), chart.y, chart.x)
    nodes, faces = points[::2], np.concatenate([points[:1], points[1::2], points[-1:]])
    below = np.clip(
        (bounds[:, None].clip(-1e300, 1e300) - faces[:-1]), 0, np.diff(faces)
    ) / np.diff(faces)
    at_bounds = np.stack([below[0], 1 - below[1]])
    at_bounds[0, 0], at_bounds[1, -1] = np.maximum(at_bounds[[0, 1], [0, -1]], chart.closed)
    rows = []
    for block in blocks.blocks:
        known, ticks = (
            block.intervals.known[..., 0],
            np.asarray(block.intervals.duration, float) / tick,
        )
        conditions = [np.isnan(known), known == bounds[0], known == bounds[1]]
        kind = np.select(conditions, [NOT_EXACT, AT_LOWER, AT_UPPER], INSIDE)
        value = np.where(kind == INSIDE, known, nodes[count // 2])
        face, whole = (
            np.clip(np.searchsorted(nodes, value) - 1, 0, count - 1),
            np.floor(ticks * (1 + 1e-6)),
        )
        rule = _rule(chart, points[2 * face + 1], value)
        rows.append(
            Rows(whole.astype(np.int32), np.maximum(ticks - whole, 0), value, kind, face, rule)
        )
    return {
        "points": points,
        "stretch": np.maximum(2 * np.gradient(points), 1e-300),
        "rule": _rule(chart, points[:-1], points[1:]),
        "at_bounds": at_bounds,
        "tick": tick,
        "rows": tuple(rows),
    }


def cell_count(charted: list[Chart], resolution: float) -> int:
    return 8 * int(np.ceil(min(resolution * max(chart.cells for chart in charted), 1e6) / 8 - 1e-9))


def _with_common_ends(charted: list[Chart], bounds: np.ndarray) -> list[Chart]:
    """Series that share a program all reach a bound if one does."""
    closed = np.any([chart.closed for chart in charted], axis=0)
    whole = []
    for chart in charted:
        x, y = chart.x, chart.y
        for side, sign in ((0, -1), (-1, 1)):
            if closed[side] and not chart.closed[side]:  # as if the variance were linear out to it
                inner, distance = side - sign, np.geomspace(1, 1e-12, 200)[1:]
                span = 2 * (bounds[side] - x[side]) * (y[side] - y[inner]) / (x[side] - x[inner])
                more_x = bounds[side] + (x[side] - bounds[side]) * np.append(distance, 0)
                more_y = y[side] + span * (1 - np.append(distance, 0) ** 0.5)
                x, y = (
                    np.append(part[::sign], more)[::sign]
                    for part, more in ((x, more_x), (y, more_y))
                )
        whole.append(chart._replace(x=x, y=y, closed=(bool(closed[0]), bool(closed[1]))))
    return whole


def mesh_likelihood(
    batch: Batch,
    traits: Traits,
    region: Region,
    charted: list[Chart],
    resolution: float,
    hops: float = 8,
) -> MeshLikelihood:
    """Where the drift is weak, a path hops once in `hops` ticks."""
    bounds = np.array([limit[0] for limit in region.limits(1)])
    charted = _with_common_ends(charted, bounds)
    count, parts = cell_count(charted, resolution), {}
    for data, chart in zip(batch.datasets, charted, strict=True):
        # Past a bound that has noise, a state that is reported at the bound is not known.
        is_cut = not traits.varies_by_unit and not (
            batch.at_bounds(data).any() and not any(chart.closed)
        )
        blocks = batch.blocks(data, cut=is_cut)
        gaps, repeats = np.unique(
            data.duration[data.steps > 0].astype(np.float32), return_counts=True
        )
        usual = float(gaps[repeats.argmax()]) if len(gaps) else 1.0
        tick = usual / 2 ** np.ceil(np.log2(usual * hops * (count / np.ptp(chart.y)) ** 2))
        levels = [_cells(chart, blocks, bounds, count // k, tick * k**2) for k in (1, 2)]
        parts[id(data)] = (blocks, levels)
    powers = []
    for level in (0, 1):
        ticks = [rows.ticks.ravel() for _, own in parts.values() for rows in own[level]["rows"]]
        used = int(np.bitwise_or.reduce(np.concatenate([[0], *ticks])))
        powers.append(tuple(digit for digit in range(used.bit_length()) if used >> digit & 1))
    work = _work(batch, traits, count, powers[0])

    def one(problem: Problem, data: Dataset) -> MeshLikelihood:
        blocks, levels = parts[id(data)]
        fine, coarse = (
            Cells(**as_working(fields), closed=charted[0].closed, powers=own)
            for fields, own in zip(levels, powers, strict=True)
        )
        return MeshLikelihood(problem, blocks, (fine, coarse), region, work)

    return batch.stack(one)


def _work(batch: Batch, traits: Traits, count: int, powers: tuple[int, ...]) -> int:
    data = batch.datasets[0]
    chains = len(data.labels) if traits.varies_by_unit else 1
    squarings = chains * max(powers, default=0) * count**3 / 1000
    is_parallel = not np.isnan(data.known).any() and not traits.varies_by_unit
    rows = len(data.time) * (count / 4 + len(powers) * count**2 / (1000 if is_parallel else 150))
    return int(squarings + rows)


def _starts(problem: Problem, points: Point) -> Array:
    def one(problem: Problem, point: Point) -> Array:
        return problem.per_unit(lambda resolved: resolved.unit.start[0], point)

    return vmap(one)(problem, points)


def start_range(batch: Batch, point: Point, spread: np.ndarray) -> np.ndarray:
    """By series: the initial states when the effects are far out on either side."""
    problem = batch.stack(lambda problem, _: problem)
    ends = [point._replace(effects=point.effects + sign * 4 * spread) for sign in (-1, 1)]
    return np.concatenate([call(_starts, problem, as_working(end)) for end in ends], axis=1)
