"""The stretch of time that each count of an accumulator covers."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from .._compile.runtime import as_working, call
from ..model.effects import Input, Linear, Random, Shared, is_declared
from ..model.model import Model
from ..model.observations import evaluate
from .dataset import Dataset
from .rows import Rows

_ROUNDING = 0.01
"""A window that begins within this share of its length of the last count begins at that count."""


def _stand_in(declared: Any) -> Any:
    """An arbitrary value of a parameter's shape."""
    if isinstance(declared, Random):
        parameters = jax.tree.map(_stand_in, declared.parameters, is_leaf=is_declared)
        with numpyro.validation_enabled(False):
            declared = declared.family(**parameters)
    if isinstance(declared, dist.Distribution):
        return np.linspace(0.37, 0.61, np.prod(declared.shape(), dtype=int)).reshape(
            declared.shape()
        )
    if isinstance(declared, Shared | Linear):
        return _stand_in(declared.value if isinstance(declared, Shared) else declared.intercept)
    return 0.43 if isinstance(declared, Input) else declared


def _responses(model: Model, points: Array) -> Array:
    sde = jax.tree.map(_stand_in, model.sde, is_leaf=is_declared)
    return jax.vmap(lambda x: jnp.stack([evaluate(of, x, sde) for of in model.quantities]))(points)


def counting_columns(model: Model, state: str) -> np.ndarray:
    """Which columns depend on this state. A function is tried at states of many sizes."""
    if not any(map(callable, model.quantities)):
        return np.array([of == state for of in model.quantities])
    sizes = np.repeat([1.0, 0.1, 1e-3, 10, 1e3, 1e6, -1], 8)[:, None]
    points = np.tile(
        sizes * np.random.default_rng(0).random((len(sizes), len(model.states))), (2, 1)
    )
    points[len(sizes) :, model.states.index(state)] *= np.tile([0.3, 3.0], len(sizes) // 2)
    before, after = np.split(call(_responses, model, as_working(points)), 2)
    moves = np.isfinite(before + after) & ~np.isclose(before, after, rtol=1e-6, atol=0)
    return np.asarray(moves.any(0))


class Counts(NamedTuple):
    """The declared windows of some rows."""

    unit: np.ndarray
    start: np.ndarray
    row: np.ndarray
    state: np.ndarray


def window_lengths(window: str | float, numbers: dict[str, np.ndarray], size: int) -> np.ndarray:
    return numbers[window] if isinstance(window, str) else np.full(size, window)


def snapped(
    unit: np.ndarray, time: np.ndarray, marks: tuple[np.ndarray, np.ndarray], within: np.ndarray
) -> np.ndarray:
    """Each time, or its unit's nearest mark if that is within reach."""
    keys = np.unique(marks[0] + 1j * marks[1])
    after = np.searchsorted(keys, unit + 1j * time)
    near = keys[np.clip([after - 1, after], 0, len(keys) - 1)]
    distance = np.where(near.real == unit, np.abs(near.imag - time), np.inf)
    nearest = np.take_along_axis(near.imag, distance.argmin(0)[None], 0)[0]
    return np.where(distance.min(0) <= within, nearest, time)


def window_starts(
    unit: np.ndarray, time: np.ndarray, length: np.ndarray, *marks: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """`marks` are the units and times of the other counts and t0, and then of all rows."""
    start = snapped(unit, time - length, marks[0], _ROUNDING * length)
    return snapped(unit, start, marks[1], 1e-9 * length)


def declared_counts(
    model: Model, rows: Rows, positions: np.ndarray, units: np.ndarray, t0: np.ndarray
) -> Counts:
    """Of the rows that have a count."""
    time, parts = rows.time[positions], [[np.zeros(0, int)] * 4]
    values = np.stack([rows.numbers[name][positions] for name in model.columns], axis=1)

    def refuse(row: np.ndarray, problem: str) -> None:
        if len(row):
            place = rows.place(positions[row[0]])
            raise ValueError(f"In {place}: the count of {state!r} {problem}")

    for state, window in model.windows:
        length = window_lengths(window, rows.numbers, len(rows.time))[positions]
        counts = values[:, counting_columns(model, state)]
        is_count = ~np.isnan(counts).all(1)
        is_count &= (time > t0[units]) | (np.nan_to_num(counts) != 0).any(1)
        row = np.flatnonzero(is_count)
        refuse(row[~(length[row] > 0)], f"needs a positive length of time in {window!r}.")
        unit, end, first = units[row], time[row], np.arange(len(t0))
        ends = (np.append(unit, first), np.append(end, t0))
        start = window_starts(unit, end, length[row], ends, (units, time))
        if state not in model.started:
            refuse(
                row[start < t0[unit]],
                f"begins at {rows.layout.time} {start[(start < t0[unit]).argmax()]:g}, before the "
                "initial state. Set `t0` that early, or give the unit an empty row there."
                if len(row)
                else "",
            )
        is_repeat = (np.diff(end) == 0) & (np.diff(start) == 0)
        refuse(
            row[1:][(np.diff(unit) == 0) & (start[1:] < end[:-1]) & ~is_repeat],
            "overlaps the one before it. Leave out counts that overlap, name a column of lengths "
            "in `accumulate`, or give each series of counts a state of its own.",
        )
        start = np.where(start < t0[unit], np.nan, start)  # `initial` holds the earlier part
        parts.append([unit, start, row, np.full(len(row), model.states.index(state))])
    return Counts(*map(np.concatenate, zip(*parts, strict=True)))


def kept(
    model: Model, dataset: Dataset, counts: Counts, row_nodes: np.ndarray, stops: tuple | None
) -> np.ndarray | None:
    """Zero for an accumulator at the nodes from which it counts anew."""
    if not model.accumulate:
        return None
    keep, begins = np.ones(dataset.known.shape), ~np.isnan(counts.start)
    keep[row_nodes[counts.row], counts.state] = 0
    keep[dataset.nodes_at(counts.unit[begins], counts.start[begins]), counts.state[begins]] = 0
    seen, index = np.asarray(~np.isnan(dataset.values).all(1)), np.arange(len(keep))
    for state in model.accumulate:
        counted = np.asarray(seen[:, counting_columns(model, state)].any(1))
        last = dataset.first - 1
        np.maximum.at(last, dataset.unit[counted], index[counted])
        # Rows after a unit's last count are forecasts, each of its own period.
        is_ahead, column = index > last[dataset.unit], model.states.index(state)
        if state not in dict(model.windows):
            keep[counted | dataset.reported & is_ahead, column] = 0
            if stops is None:
                _warn_of_gaps(model, dataset, state, counted, np.asarray(seen.any(1)))
        elif stops is not None:
            starts = dataset.nodes_at(*stops)
            keep[starts[is_ahead[starts]], column] = 0
    return keep


def _warn_of_gaps(
    model: Model, dataset: Dataset, state: str, counted: np.ndarray, has_value: np.ndarray
) -> None:
    """A count that follows a missing one, an absent row or an early t0 seems to cover too long."""
    marks = np.flatnonzero(counted | (dataset.steps == 0))
    is_count = dataset.steps[marks[1:]] > 0
    if not is_count.any():
        return
    spans = np.diff(dataset.time[marks])[is_count]

    def passes_over(nodes: np.ndarray) -> np.ndarray:
        return np.diff(np.cumsum(nodes & ~counted & (dataset.steps > 0))[marks])[is_count] > 0

    usual = np.quantile(spans, 0.5, method="lower")
    is_regular = (np.abs(spans / usual - 1) < 0.15).sum() >= max(2, len(spans) / 2)
    doubtful = (spans > 1.5 * usual) & (is_regular | passes_over(dataset.reported))
    if not model.doses and not model.inputs:
        doubtful |= passes_over(dataset.reported & ~has_value)
    if doubtful.any():
        first = doubtful.argmax()
        warnings.warn(
            f"The count of {state!r} at {dataset.place(marks[1:][is_count][first])} is taken to "
            f"cover all of the {spans[first]:g} since the last count, or since t0. Say what each "
            f"count covers, with a length of time or a column: `accumulate={{{state!r}: ...}}`.",
            stacklevel=2,
        )
