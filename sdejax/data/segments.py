"""Stretches of path that can be computed side by side, padded to common lengths."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.leaves import Leaf
from ..model.dosing import Given
from ..model.forcing import Forcing
from ..model.unit import Covariates, Observed
from .dataset import Dataset

# A further block costs about as much to compile as this many padded steps cost to run.
_WORTH_A_BLOCK = 2000


class Intervals(NamedTuple):
    """Stretches from one node to the next. One without steps is padding."""

    time: Float[Leaf, "*batch"]  # at the start
    duration: Float[Leaf, "*batch"]
    steps: Int[Leaf, "*batch"]
    forcing: Forcing
    observed: Observed  # at the end
    known: Float[Leaf, "*batch d"]  # at the end; NaN unless observed exactly


class Segments(NamedTuple):
    """Runs of intervals from a known start: a unit's initial state, or a state observed whole."""

    unit: Int[Leaf, "*lanes"]
    opens: Bool[Leaf, "*lanes"]  # whether it starts at the unit's t0
    start: Float[Leaf, "*lanes d"]  # if it does not
    intervals: Intervals  # (*lanes, rows)
    nodes: Int[Leaf, "*lanes rows"]  # at which the intervals end


class Blocks(NamedTuple):
    blocks: tuple[Segments, ...]
    order: Int[Leaf, " nodes"]  # of the nodes, among units' starts and then the blocks' rows

    def at_nodes(self, starts: Array, rows: list[Array]) -> Array:
        flat = [part.reshape(-1, *starts.shape[1:]) for part in rows]
        return jnp.concatenate([starts, *flat])[self.order]


def take(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda part: part[index], tree)


def only_jumps_at(forcing: Forcing, where: np.ndarray) -> Forcing:
    piece = forcing.piece and forcing.piece._replace(opens=forcing.piece.opens & where)
    keep, bolus, where = forcing.keep, forcing.bolus, where[..., None]
    restart = None if forcing.restart is None else forcing.restart * where[..., None]
    return dataclasses.replace(
        forcing,
        keep=None if keep is None else np.where(where, keep, 1.0),
        bolus=None if bolus is None else np.where(where, bolus, 0.0),
        piece=piece,
        restart=restart,
    )


def timeline(dataset: Dataset) -> Intervals:
    """The interval that ends at each node. At a unit's first node it is empty, but observed."""
    seen = ~np.isnan(dataset.values)
    flat = dataset.values.reshape(-1, seen.shape[-1])
    typical = np.nan_to_num(flat[seen.reshape(flat.shape).argmax(0), range(flat.shape[1])], nan=1.0)
    values = np.where(seen, dataset.values, typical)
    observed = Observed(values, seen, dataset.levels, dataset.own_levels)
    real = dataset.steps > 0
    previous = np.arange(len(real)) - real
    forcing = only_jumps_at(take(dataset.forcing, previous), real)
    if dataset.is_abrupt:
        forcing = dataclasses.replace(forcing, span=(dataset.time[previous], dataset.time))
    return Intervals(
        dataset.time[previous],
        dataset.duration,
        dataset.steps,
        forcing,
        observed,
        dataset.known,
    )


def covariates(dataset: Dataset) -> Covariates:
    design = {formula: design.matrix for formula, design in dataset.designs.items()}
    start, levels = take((dataset.known, dataset.levels), dataset.first)
    columns = () if dataset.doses is None else dataset.doses.swapaxes(0, 1)
    return Covariates(design, start, levels, tuple(_by_unit(dataset, column) for column in columns))


def _by_unit(dataset: Dataset, doses: np.ndarray) -> Given:
    nodes = np.flatnonzero(doses[:, 0])
    unit = dataset.unit[nodes]
    rank = np.arange(len(nodes)) - np.searchsorted(unit, unit)
    room = len(doses) if dataset.is_padded else rank.max(initial=0) + 1

    def by_dose(values: Any) -> np.ndarray:
        table = np.zeros((len(dataset.labels), room, *values.shape[1:]))
        table[unit, rank] = values[nodes]
        return table

    amount, start, end, until = map(by_dose, doses.T)
    forcing = dataset.forcing
    levels = None if forcing.level is None else by_dose(forcing.level)
    return Given(amount, start, end, None if forcing.restart is None else until, levels)


def segments(dataset: Dataset, rows: int | None = None, *, skip_known: bool = False) -> Blocks:
    """Cut units where the whole state is known, and group the pieces by length.

    With `rows`, there is one lane of that length for each unit, so that datasets stack. With
    `skip_known`, segments in which every node is known are left out.
    """
    intervals, first = timeline(dataset), dataset.first
    opens = np.zeros(len(dataset.time), bool)
    opens[first] = True
    known = ~np.isnan(dataset.known).any(1)
    begins = opens | known & (rows is None)
    begin = np.flatnonzero(begins)
    ends_in = np.append(0, np.cumsum(begins)[:-1] - 1)  # the segment of each node's interval
    length = np.bincount(ends_in[~opens], minlength=len(begin))
    work = np.bincount(ends_in, dataset.steps, minlength=len(begin))
    wanted = np.unique(ends_in[~opens & ~(known & skip_known)])
    groups = _group(wanted, work) if rows is None else [np.arange(len(begin))]

    order, offset, blocks = np.zeros(len(opens), int), len(first), []
    order[first] = np.arange(len(first))
    for group in groups:
        position = np.arange(rows or length[group].max())
        real = position < length[group, None]
        nodes = begin[group, None] + np.minimum(position + 1, length[group, None])
        order[nodes[real]] = offset + np.flatnonzero(real)
        offset += real.size
        part = take(intervals, nodes)
        part = Intervals(
            np.where(real, part.time, dataset.time[nodes]),
            part.duration * real,
            part.steps * real,
            only_jumps_at(part.forcing, real),
            part.observed._replace(seen=part.observed.seen & real[..., None, None]),
            np.where(real[..., None], part.known, np.nan),
        )
        start = np.nan_to_num(dataset.known[begin[group]])
        blocks.append(Segments(dataset.unit[begin[group]], opens[begin[group]], start, part, nodes))
    return Blocks(tuple(blocks), order)


def _group(members: np.ndarray, work: np.ndarray, depth: int = 2) -> list[np.ndarray]:
    """Split into short and long wherever that saves a quarter of the padded steps."""
    if len(members) == 0:
        return []
    sizes = np.sort(work[members])
    savings = np.arange(1, len(sizes) + 1) * (sizes[-1] - sizes)
    if depth == 0 or savings.max() < max(_WORTH_A_BLOCK, len(sizes) * sizes[-1] / 4):
        return [members]
    short = work[members] <= sizes[savings.argmax()]
    return _group(members[short], work, depth - 1) + _group(members[~short], work, depth - 1)
