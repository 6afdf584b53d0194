"""Where a model's coefficients change abruptly between a table's rows, so that no step misses it.

A jump at a known time becomes a node, and a narrow bump a few. For jumps that move with a
parameter, this counts how many an interval may hold. All are found by narrowing down the times at
which any function of time within the coefficients changes its sign, however briefly.
"""

import dataclasses
import warnings
import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from .._compile.runtime import as_working, call, float_type, working_precision
from ..model.effects import is_declared
from ..model.model import Model, estimated_leaves
from ..model.sde import check_coefficients
from ..model.switches import timing
from ..model.unconstrained import free_shape, location_and_scale, transform_of
from ..model.unit import Covariates, Site, resolve_sde
from .dataset import Dataset
from .rows import Layout, Rows

_CHUNK, _GROUP = 4096, 128  # probes in one compiled call, and intervals in memory at once
_FIRST, _SPLIT = 32, 8  # the parts into which an interval, and then each bracket, is cut
_MOST_JUMPS, _MOST_BRACKETS = 1_000_000, 256  # at known times in a group; others in an interval
_MOST_MOVING = 32  # times that one switch may be allowed to jump in one interval
_SHIFTS = np.array([0.3, -1.5, 1.5, -0.6, 0.8, -0.1])  # of all parameters, in their priors' scales
_DRAWS = 64  # from the priors, widened, to count the jumps that move


class Changes(NamedTuple):
    is_abrupt: bool
    unit: np.ndarray  # of the nodes to add
    time: np.ndarray
    spans: np.ndarray | None = None  # an interval may hold a moving jump for each that is shorter

    def most_within(self, lengths: np.ndarray) -> np.ndarray:
        return np.searchsorted(() if self.spans is None else self.spans, lengths * (1 - 1e-9))


NO_CHANGES = Changes(False, np.zeros(0, int), np.zeros(0))


class _Kind(NamedTuple):
    is_abrupt: bool
    has_parameters: bool  # in its functions of time
    has_moving_jumps: bool
    is_stepwise: bool
    size: int  # of the SDE's parameters, unconstrained


def _kind(model: Model, covariates: Covariates) -> _Kind | None:
    """None if the coefficients cannot change abruptly. Nothing is compiled."""
    found, sites = [], []

    def take(site: Site) -> Array:
        sites.append(site)
        return jnp.zeros(site.law.shape())

    def examine(model: Model, covariates: Covariates) -> None:
        sde = resolve_sde(model, take, covariates)
        try:
            read = timing(sde, jnp.zeros(()), estimated_leaves(model.sde))
        except Exception:
            check_coefficients(sde, len(model.states))  # which explains the usual mistakes
            raise
        # A discrete prior is refused later, by name.
        if (read.is_abrupt or not read.is_gentle) and not any(
            site.law.is_discrete for site in sites
        ):
            size = sum(int(np.prod(free_shape(site.law))) for site in sites)
            facts = (read.is_abrupt, read.has_parameters, bool(read.moving), read.is_stepwise)
            found.append(_Kind(*facts, size))

    eqx.filter_eval_shape(examine, model, covariates)
    return found[0] if found else None


def fixed_jump_times(model: Model, dataset: Dataset) -> tuple[int, ...]:
    """Among the SDE's declarations, the fixed numbers from which some nodes were placed."""
    declared, found = jax.tree.leaves(as_working(model).sde, is_leaf=is_declared), []

    def examine(model: Model, covariates: Covariates) -> None:
        sde = resolve_sde(model, lambda site: jnp.zeros(site.law.shape()), covariates)
        for index in (i for i, leaf in enumerate(declared) if eqx.is_inexact_array(leaf)):
            if timing(sde, jnp.zeros(()), [i == index for i in range(len(declared))]).moving:
                found.append(index)

    if dataset.is_abrupt:
        first = _take(_at_nodes(dataset, dataset.first), 0)
        eqx.filter_eval_shape(examine, *as_working((model, first)))
    return tuple(found)


class _Probes(NamedTuple):
    """The coefficients' program at some times."""

    fixed: Any  # a hash of the sides of the jumps at known times
    others: Any  # and one of the sign of everything else
    moving: Any  # (probes, switches): the sides of those that move
    terms: Any  # (probes, functions of time)
    known_terms: Any


def _hashed(parts: list[Array]) -> Array:
    sides = jnp.concatenate([jnp.zeros(0), *parts]) % 2**20
    weights = np.random.default_rng(0).integers(2**31, size=len(sides), dtype=np.uint32) * 2 + 1
    return (sides.astype(jnp.uint32) * weights).sum()


def _probe(model: Model, covariates: Covariates, scores: Array, times: Array) -> _Probes:
    def one(covariates: Covariates, scores: Array, t: Array) -> _Probes:
        used = 0

        def take(site: Site) -> Array:
            nonlocal used
            centre, spread = location_and_scale(site.law)
            free, used = centre + spread * scores[used : used + len(centre)], used + len(centre)
            return jnp.asarray(transform_of(site.law)(free.reshape(free_shape(site.law))))

        read = timing(resolve_sde(model, take, covariates), t, estimated_leaves(model.sde))
        signs = [jnp.nan_to_num(jnp.sign(value)) for value in read.intermediates]
        return _Probes(
            _hashed([each.side for each in read.fixed]),
            _hashed([*signs, *(each.side for each in read.switches)]),
            jnp.concatenate([jnp.zeros(0), *(each.side for each in read.moving)]),
            jnp.concatenate([jnp.zeros(0), *read.terms]),
            jnp.concatenate([jnp.zeros(0), *read.known_terms]),
        )

    return jax.vmap(one)(covariates, scores, times)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], tree)


def _concatenated(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


class _Samples(NamedTuple):
    interval: np.ndarray
    time: np.ndarray
    probes: _Probes

    def sorted(self) -> "_Samples":
        return _take(self, np.lexsort((self.time, self.interval)))


@dataclasses.dataclass(frozen=True)
class _Scan:
    """Intervals, each under one value of the parameters."""

    model: Model
    covariates: Covariates
    scores: np.ndarray  # (intervals, parameters): unconstrained and standardised
    begin: np.ndarray
    end: np.ndarray

    @property
    def rounding(self) -> np.ndarray:
        return np.finfo(float_type()).eps * np.maximum(np.abs(self.begin), np.abs(self.end))

    @property
    def tolerance(self) -> np.ndarray:
        """Two times that are nearer than this are one. It is well within `forcing.margin`."""
        return 1e-10 * (self.end - self.begin) + 16 * self.rounding

    def at(self, interval: np.ndarray, time: np.ndarray) -> _Samples:
        parts = []
        for first in range(0, len(time), _CHUNK):
            index = np.minimum(np.arange(first, first + _CHUNK), len(time) - 1)
            given = (*_take((self.covariates, self.scores), interval[index]), time[index])
            parts.append(call(_probe, self.model, *as_working(given)))
        return _Samples(interval, time, _take(_concatenated(parts), slice(len(time))))

    def cut(self, interval: np.ndarray, low: np.ndarray, high: np.ndarray, parts: int) -> _Samples:
        return self.at(np.repeat(interval, parts + 1), np.linspace(low, high, parts + 1).T.ravel())

    def narrowed(self) -> tuple[_Samples, _Samples, _Samples]:
        """Samples that close in on each change of a sign, and the two that bracket each."""
        ends = (self.begin + self.tolerance, self.end - self.tolerance)
        samples, parts = self.cut(np.arange(len(self.begin)), *ends, _FIRST), _FIRST
        taken, pairs = [samples], []
        while True:
            is_fixed, is_other = (np.diff(part) != 0 for part in samples.probes[:2])
            index = np.flatnonzero(
                (is_fixed | is_other) & (np.arange(len(is_fixed)) % (parts + 1) < parts)
            )
            if is_fixed[index].sum() > _MOST_JUMPS:
                raise ValueError(
                    f"The coefficients jump over {_MOST_JUMPS:,} times between the table's rows. "
                    "Check the unit of time, or write their average in place of so fast a cycle."
                )
            interval = samples.interval[index]
            rank = np.arange(len(index)) - np.searchsorted(interval, interval)
            index = index[is_fixed[index] | (rank < _MOST_BRACKETS)]
            interval, low, high = samples.interval[index], *samples.time[[index, index + 1]]
            taken += [_take(samples, index), _take(samples, index + 1)]
            moving = samples.probes.moving
            jumps = is_fixed[index] | (moving[index] != moving[index + 1]).any(1)
            enough = np.where(jumps, 2 * self.rounding[interval], 100 * self.tolerance[interval])
            is_done = high - low <= enough
            pairs.append((_take(samples, index[is_done]), _take(samples, index[is_done] + 1)))
            if is_done.all():
                before, after = _concatenated(pairs)
                order = np.lexsort((after.time, after.interval))
                return _concatenated(taken).sorted(), _take(before, order), _take(after, order)
            parts = _SPLIT
            samples = self.cut(interval[~is_done], low[~is_done], high[~is_done], parts)

    def is_first(self, interval: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Of sorted times, those that are not the one before."""
        is_apart = np.diff(time, prepend=-np.inf) > self.tolerance[interval]
        return is_apart | (np.diff(interval, prepend=-1) != 0)

    def jumps(self, before: _Samples, after: _Samples) -> tuple[np.ndarray, np.ndarray]:
        """The known times at which a switch makes a function of time jump, and not just bend."""
        is_fixed = before.probes.fixed != after.probes.fixed
        interval, time = after.interval[is_fixed], after.time[is_fixed]
        interval, time = _take((interval, time), self.is_first(interval, time))
        if not len(time):
            return interval, time
        reach = 1.5 * self.tolerance[interval]
        terms = self.cut(interval, time - reach, time + reach, 3).probes.known_terms
        terms = np.nan_to_num(terms.reshape(len(time), 4, -1), posinf=1e300, neginf=-1e300)
        left, across, right = np.abs(np.diff(terms, axis=1)).swapaxes(0, 1)
        noise = 1e3 * np.finfo(terms.dtype).eps * np.abs(terms).max(1)
        return _take((interval, time), (across > 10 * (left + right) + noise).any(1))


def _misses(samples: _Samples, is_node: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each term's distance from the chord between the nodes on either side, and those nodes."""
    index, time, terms = np.arange(len(is_node)), samples.time, samples.probes.terms
    left = np.maximum.accumulate(np.where(is_node, index, 0))
    right = np.minimum.accumulate(np.where(is_node, index, index[-1])[::-1])[::-1]
    share = (time - time[left]) / np.maximum(time[right] - time[left], 1e-300)
    chord = terms[left] + share[:, None] * (terms[right] - terms[left])
    return np.nan_to_num(np.abs(terms - chord), posinf=0), left, right


class _Shape:
    """Each interval's functions of time, as far as their samples show."""

    def __init__(self, samples: _Samples, breaks: _Samples, floor: np.ndarray | None = None):
        """They are continuous but at the `breaks`. A change below a term's `floor` is ignored."""
        self.samples, interval, time = samples, samples.interval, samples.time
        opens = np.diff(interval, prepend=-1) != 0
        self.first, self.index = np.flatnonzero(opens), np.cumsum(opens) - 1
        self.last = np.append(self.first[1:], len(time)) - 1
        self.is_end = opens | np.roll(opens, -1)
        self.is_edge = self.is_end | np.isin(
            interval + 1j * time, breaks.interval + 1j * breaks.time
        )
        terms = np.where(np.isfinite(samples.probes.terms), samples.probes.terms, np.nan)
        low, high = (f.reduceat(terms, self.first) for f in (np.fmin, np.fmax))
        self.share = (time - time[self.first][self.index]) / (
            time[self.last] - time[self.first] + 1e-300
        )[self.index]
        if floor is None:  # the far tail of a bump is steep too, and a term may have a pole at t0
            floor = 1e-5 * np.fmax.reduce(np.abs(terms[np.abs(self.share - 0.5) < 0.49]), initial=0)
        self.floor: np.ndarray = np.asarray(floor)
        self.range = high - low + self.floor + 1e-6 * np.maximum(np.abs(low), np.abs(high)) + 1e-300
        self.widths = np.append(np.diff(self.share).clip(0), 0)[:, None]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each interval's mean, by the trapezoidal rule."""
        return np.add.reduceat((values + np.roll(values, -1, 0)) / 2 * self.widths, self.first)

    def is_sharp(self) -> np.ndarray:
        """By interval and term: whether eight even steps would miss much of it, but briefly."""
        is_even = np.diff(np.floor(8 * self.share + 1e-6), prepend=-1) != 0
        misses = _misses(self.samples, self.is_edge | is_even)[0] / self.range[self.index]
        is_far = np.maximum.reduceat(misses, self.first) > 0.3
        return is_far & (self.total(1.0 * (misses > 0.1)) < 0.4)

    def bumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The intervals, peaks and widths of sharp features that turn back.

        A grid twice as fine need not notice one of those, as it would a steep rise.
        """
        misses = _misses(self.samples, self.is_end)[0] / self.range[self.index]
        shares, heights = self.total(1.0 * (misses > 0.1)), np.maximum.reduceat(misses, self.first)
        index, term = np.nonzero(self.is_sharp() & (shares < 0.4) & (heights > 0.6))
        first, last, time = self.first[index], self.last[index], self.samples.time
        peaks = [a + misses[a:b, i].argmax() for a, b, i in zip(first, last, term, strict=True)]
        widths = shares[index, term] * (time[last] - time[first])
        return self.samples.interval[first], time[np.array(peaks, int)], widths

    def knots(self) -> np.ndarray:
        """The samples to make nodes, so that no step misses over 2% of a sharp term's area."""
        is_node, is_sharp = self.is_edge.copy(), self.is_sharp()[self.index]
        area = self.total(_misses(self.samples, is_node)[0])[self.index] + 1e-300
        while True:
            misses, left, right = _misses(self.samples, is_node)
            misses = np.where(is_sharp, misses / area, 0).max(1)
            misses *= self.share[right] - self.share[left]
            if not len(index := np.flatnonzero(misses > 0.02)):
                return np.flatnonzero(is_node & ~self.is_edge)
            index = index[np.argsort(-misses[index], kind="stable")]
            is_node[index[np.unique(left[index], return_index=True)[1]]] = True


def _sharp_parts(scan: _Scan, samples: _Samples, breaks: _Samples) -> _Shape | None:
    """The intervals that hold a narrow feature, with more samples wherever it is steep."""
    shape = _Shape(samples, breaks)
    if not (is_kept := shape.is_sharp().any(1)[shape.index]).any():
        return None
    samples = _take(samples, is_kept)
    for _ in range(6):
        shape, interval, time = _Shape(samples, breaks, shape.floor), samples.interval, samples.time
        rise = np.abs(np.diff(samples.probes.terms, axis=0)) / shape.range[shape.index[1:]]
        is_steep = ((rise > 0.03) & shape.is_sharp()[shape.index[1:]]).any(1)
        is_steep &= (np.diff(interval) == 0) & (np.diff(time) > 100 * scan.tolerance[interval[1:]])
        if not 0 < len(index := np.flatnonzero(is_steep)) < _MOST_JUMPS:
            break
        more = scan.cut(interval[index], time[index], time[index + 1], _SPLIT)
        samples = _concatenated([samples, more]).sorted()
    return _Shape(samples, breaks, shape.floor)


def _spans(scan: _Scan) -> np.ndarray:
    """For each moving switch and each k, the shortest time in which it was seen to jump k times."""
    _, before, after = scan.narrowed()
    differs = before.probes.moving != after.probes.moving
    spans = [np.zeros((~differs.any(0)).sum())]  # the draws may just have missed these
    interval, time, differs = _take((after.interval, after.time, differs), differs.any(1))
    if len(time):
        # Switches that jump together, such as one in the drift and in the noise, count once.
        first = np.flatnonzero(scan.is_first(interval, time))
        switch = np.minimum.reduceat(differs.argmax(1), first)
        for index in np.unique(switch):
            draw, times = _take((interval, time), first[switch == index])
            spans.append(np.zeros(1))
            for k in range(1, min(len(times), _MOST_MOVING)):
                if len(lengths := (times[k:] - times[:-k])[draw[k:] == draw[:-k]]):
                    # A pulse whose width is a parameter can be as brief as any.
                    is_free = k == 1 and np.ptp(lengths) > 1e-6 * lengths.max()
                    spans.append(lengths.min(keepdims=True) * (not is_free))
    return np.sort(np.concatenate(spans))


def _at_nodes(dataset: Dataset, nodes: np.ndarray) -> Covariates:
    design = {name: each.matrix[dataset.unit[nodes]] for name, each in dataset.designs.items()}
    return Covariates(design, np.zeros((len(nodes), 0)), _take(dataset.forcing.level, nodes))


def _fixed_nodes(scan: _Scan, kind: _Kind) -> tuple[tuple[np.ndarray, np.ndarray], list[tuple]]:
    """The intervals and times of the nodes to add, and the bumps that no nodes can follow."""
    count = len(scan.begin)
    shifts = _SHIFTS if kind.has_parameters and not kind.is_stepwise else _SHIFTS[:1]
    index = np.tile(np.arange(count), len(shifts))
    # Parameters differ a little, or two with one prior would cancel.
    scores = np.repeat(shifts, count)[:, None] + 0.1 * np.sin(1.0 + np.arange(kind.size))
    covariates, begin, end = _take((scan.covariates, scan.begin, scan.end), index)
    scan = _Scan(scan.model, covariates, scores, begin, end)
    samples, before, after = scan.narrowed()
    jumps = scan.jumps(*_take((before, after), after.interval < count))
    is_break = before.probes.fixed != after.probes.fixed
    is_break |= (before.probes.moving != after.probes.moving).any(1)
    breaks = _concatenated([_take(side, is_break) for side in (before, after)])
    if kind.is_stepwise or (shape := _sharp_parts(scan, samples, breaks)) is None:
        return jumps, []

    # A bump stays in its place only if some sign changes there under every value of the parameters.
    moving, bumps = [], shape.bumps()
    for interval, peak, width in zip(*bumps, strict=True):
        is_near = (after.interval % count == interval % count) & (abs(after.time - peak) < width)
        if 0 < len(np.unique(after.interval[is_near])) < len(shifts):
            moving.append((interval % count, peak, width))

    # A steep rise that moves is left to the grid's check.
    samples, nodes = shape.samples, (np.zeros(0, int), np.zeros(0))
    stays = np.bincount(np.unique(samples.interval) % count, minlength=count) >= min(2, len(shifts))
    stays[bumps[0] % count] = True
    # The nodes for each value are kept for the next. The last values only test them.
    for draw in np.unique(samples.interval // count):
        part, edges = _take(samples, samples.interval // count == draw), breaks
        if len(held := np.flatnonzero(np.isin(nodes[0] + draw * count, part.interval))):
            earlier = scan.at(nodes[0][held] + draw * count, nodes[1][held])
            part, edges = _concatenated([part, earlier]).sorted(), _concatenated([breaks, earlier])
        shape = _Shape(part, edges, shape.floor)
        knots = shape.knots()
        if draw < len(_SHIFTS) // 2:
            nodes = _concatenated([nodes, (part.interval[knots] % count, part.time[knots])])
        elif len(knots):
            interval, peaks, widths = shape.bumps()
            moving += zip(interval % count, peaks, widths, strict=True)
    return _concatenated([jumps, _take(nodes, stays[nodes[0]])]), moving


def _warn_of_bump(layout: Layout, length: float, peak: float, width: float) -> None:
    if layout.is_automatic or (layout.max_step or length / (layout.substeps or 1)) > width / 2:
        warnings.warn(
            f"The coefficients have a narrow bump whose place or width is estimated. Under some "
            f"values of the priors it is at {layout.time} {peak:g} and {width:.2g} wide, so a step "
            "may pass over it unnoticed. Write it as a pulse with `jnp.where`, or pass a "
            "`max_step` well below its width.",
            stacklevel=2,
        )


def _search(model: Model, dataset: Dataset, kind: _Kind) -> Changes:
    piece = dataset.forcing.piece
    nodes = np.arange(len(dataset.time)) if piece is None else np.flatnonzero(piece.index == 0)
    is_within = np.diff(dataset.unit[nodes]) == 0
    nodes, end = nodes[:-1][is_within], dataset.time[nodes[1:][is_within]]
    spans = np.zeros(0) if kind.has_moving_jumps else None
    if not len(nodes):
        return NO_CHANGES._replace(is_abrupt=kind.is_abrupt, spans=spans)
    begin, covariates = dataset.time[nodes], _at_nodes(dataset, nodes)
    columns = [part.reshape(len(nodes), -1) for part in jax.tree.leaves((begin, end, covariates))]
    _, distinct, like = np.unique(
        np.hstack(columns), return_index=True, return_inverse=True, axis=0
    )

    found, bumps = [], []
    for first in range(0, len(distinct), _GROUP):
        group = distinct[first : first + _GROUP]
        given = _take((covariates, np.zeros(len(nodes)), begin, end), group)
        (interval, time), moving = _fixed_nodes(_Scan(model, *given), kind)
        found.append((first + interval, time))
        bumps += [((end - begin)[group[index]], *rest) for index, *rest in moving]
    if bumps:
        _warn_of_bump(dataset.layout, *min(bumps, key=lambda bump: bump[-1]))
    interval, time = _concatenated(found)
    time = time[np.argsort(interval, kind="stable")]
    counts = np.bincount(interval, minlength=len(distinct))
    starts, counts = _take((np.cumsum(counts) - counts, counts), like.ravel())
    time = time[np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())]

    if kind.has_moving_jumps:
        # A lattice, which no change to a random number generator can move.
        lattice = np.outer(range(1, _DRAWS + 1), np.sqrt(np.arange(2, 2 + kind.size) ** 2 + np.e))
        scores = 1.5 * scipy.special.ndtri(0.005 + 0.99 * (lattice % 1))
        covariates = _take(covariates, np.arange(_DRAWS) * len(nodes) // _DRAWS)
        whole = (np.full(_DRAWS, limit) for limit in (begin.min(), end.max()))
        spans = _spans(_Scan(model, covariates, scores, *whole))
    return Changes(kind.is_abrupt, np.repeat(dataset.unit[nodes], counts), time, spans)


_found: dict[int, dict[Any, Any]] = {}
"""For as long as a table's rows live: what was found for them, since its series are often alike."""


def find_changes(model: Model, rows: Rows, dataset: Dataset) -> Changes:
    """`dataset` holds some of the `rows`, and has no nodes for the changes yet."""
    if id(rows) not in _found:
        weakref.finalize(rows, _found.pop, id(rows))
    found = _found.setdefault(id(rows), {})
    if found.get("model") is not model:
        first = _take(_at_nodes(dataset, dataset.first), 0)
        found.clear()
        found |= {"kind": _kind(as_working(model), as_working(first)), "model": model}
    if found["kind"] is None:
        return NO_CHANGES
    table = (dataset.unit, dataset.time, _at_nodes(dataset, np.arange(len(dataset.time))))
    if (key := tuple(part.tobytes() for part in jax.tree.leaves(table))) not in found:
        with working_precision(None), np.errstate(all="ignore"):
            found[key] = _search(as_working(model), dataset, found["kind"])
    return found[key]
