"""New observations at a table's rows, each with its own window and its own error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._compile.runtime import as_working, call
from .._numerics.random import general_key, key_from, seeds
from ..data.dataset import Dataset
from ..data.rows import Rows
from ..data.segments import covariates
from ..data.windows import counting_columns, window_lengths, window_starts
from ..model.model import Model
from ..model.unit import Covariates
from ..problem.problem import Walk
from .plans import past_the_end


class Wanted(NamedTuple):
    """Rows to predict. Units are numbered among those that have any."""

    unit: np.ndarray
    time: np.ndarray
    starts: np.ndarray  # (rows, windows); NaN where none is given
    levels: np.ndarray  # (rows, inputs); NaN where the row has none of its own
    is_blank: np.ndarray  # (rows, columns): whether the observation cannot be drawn
    notes: list[str]

    @property
    def stops(self) -> tuple[np.ndarray, np.ndarray]:
        """The units and times at which windows begin."""
        row, window = np.nonzero(np.isfinite(self.starts))
        return self.unit[row], self.starts[row, window]


def wanted_rows(model: Model, rows: Rows, size: int) -> Wanted:
    """The first `size` rows. Any others are a fit's, and lend their windows and inputs."""
    units, time, notes = rows.units[:size], rows.time[:size], []
    t0, last = np.full(len(rows.labels), np.inf), np.full(len(rows.labels), -np.inf)
    np.minimum.at(t0, rows.units, rows.time if rows.t0 is None else rows.t0)
    np.maximum.at(last, rows.units[size:], rows.time[size:])
    last[:] = last if len(rows.time) > size else np.inf  # with no fit, an input simply holds
    is_blank = np.zeros((size, len(model.columns)), bool)

    def leave_blank(where: np.ndarray, columns: np.ndarray, reason: str) -> None:
        if where.any() and columns.any():
            is_blank[np.ix_(where, columns)] = True
            notes.append(
                f"{model.columns[columns.argmax()]!r} is NaN where {reason}, as at "
                f"{rows.layout.time} {time[where.argmax()]:g}. The latent states are not."
            )

    starts = np.full((size, len(model.windows)), np.nan)
    moment = np.unique(rows.units + 1j * rows.time, return_inverse=True)[1]
    for index, (state, window) in enumerate(model.windows):
        columns, lengths = counting_columns(model, state), np.full(len(moment), np.nan)
        in_rows = window_lengths(window, rows.numbers, len(moment))
        np.fmax.at(lengths, moment[size:], in_rows[size:])
        length = np.where(np.isnan(in_rows), lengths[moment], in_rows)[:size]
        values = np.stack([rows.numbers[name] for name in model.columns], axis=1)[:, columns]
        counted = ~np.isnan(values).all(1)
        ends = (np.append(rows.units[counted], range(len(t0))), np.append(rows.time[counted], t0))
        is_given, is_later = length > 0, time > t0[units]
        length = np.where(is_given, length, 0.0)
        start = window_starts(units, time, length, ends, (rows.units, rows.time))
        leave_blank(~is_given & is_later, columns, f"the table gives no {window!r}")
        if state not in model.started:
            leave_blank((start < t0[units]) & is_later, columns, "its window begins before t0")
        starts[:, index] = np.where(is_given, np.where(start < t0[units], -np.inf, start), np.nan)

    levels = np.full((size, len(model.inputs)), np.nan)
    for declared in model.row_inputs:
        levels[:, model.inputs.index(declared)] = rows.numbers[declared.column][:size]
        reads = [declared in inputs for inputs in model.law_inputs]
        leave_blank(
            past_the_end(rows, declared.column, last[rows.units])[:size],
            np.repeat(reads, [len(names) for names in model.law_columns]),
            f"the table gives no {declared.column!r}",
        )
    return Wanted(np.unique(units, return_inverse=True)[1], time, starts, levels, is_blank, notes)


def over_windows(model: Model, dataset: Dataset, wanted: Wanted, states: np.ndarray) -> np.ndarray:
    """From the states at every node, those at the rows, with each count over its own window."""
    nodes = dataset.nodes_at(wanted.unit, wanted.time)
    at_rows = states[:, nodes]
    for (name, _), start in zip(model.windows, wanted.starts.T, strict=True):
        index, row = model.states.index(name), np.flatnonzero(~np.isnan(start))
        counts, is_reset = states[..., index], np.asarray(dataset.forcing.keep)[:, index] == 0
        closed = np.pad(np.cumsum(counts * is_reset, axis=1, dtype=float), ((0, 0), (1, 0)))
        is_whole = np.isfinite(start[row])
        first = dataset.nodes_at(wanted.unit[row], np.maximum(start[row], dataset.time.min()))
        before = np.where(is_whole & ~is_reset[first], counts[:, first], 0.0)
        between = closed[:, nodes[row]] - closed[:, np.minimum(first + is_whole, nodes[row])]
        at_rows[:, row, index] += between - before
    return at_rows


def _observed(
    walk: Walk, by_unit: Covariates, rows: tuple, seeds: Array, values: Any, states: Array
) -> Array:
    def at_row(key: Array, values: Any, x: Array, index: Array, levels: Any) -> Array:
        def take(site: Any) -> Array:
            return values[site.name][index] if site.per_unit else values[site.name]

        return walk(take, jax.tree.map(lambda part: part[index], by_unit)).sample(key, x, levels)

    def one(seed: Array, values: Any, states: Array) -> Array:
        # The first two keys of a draw are those of its parameters and its path.
        keys = jr.split(general_key(jr.split(key_from(seed), 3)[2]), len(states))
        return jax.vmap(at_row, (0, None, 0, 0, 0))(keys, values, states, *rows)

    return jax.vmap(one)(seeds, values, states)


def observed_rows(
    walk: Walk,
    dataset: Dataset,
    wanted: Wanted,
    values: Mapping[str, np.ndarray],
    states: np.ndarray,
    seed: int,
) -> np.ndarray:
    """For draws of the parameters, and of the states at the rows."""
    levels = dataset.levels
    if levels is not None:
        shared = levels[dataset.nodes_at(wanted.unit, wanted.time)]
        levels = np.where(np.isnan(wanted.levels), shared, wanted.levels)
    arrays = (
        covariates(dataset),
        (wanted.unit, levels),
        seeds(seed, 0, len(states)),
        dict(values),
        states,
    )
    return np.where(wanted.is_blank, np.nan, call(_observed, walk, *as_working(arrays)))
