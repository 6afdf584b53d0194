"""Doses, inputs and accumulators, from the table's columns to what acts at each node."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from ..model.effects import Input, is_declared
from ..model.forcing import Forcing
from ..model.model import Model
from .dataset import Dataset
from .rows import Rows


class InfusionEnds(NamedTuple):
    unit: np.ndarray
    time: np.ndarray  # cut short at the unit's last row
    row: np.ndarray  # of the dose
    state: np.ndarray
    rate: np.ndarray


def _durations(
    duration: str | float | None, numbers: dict[str, np.ndarray], size: int
) -> np.ndarray:
    given = numbers[duration] if isinstance(duration, str) else np.full(size, duration or 0.0)
    return np.nan_to_num(given)


def infusion_ends(
    model: Model, rows: Rows, positions: np.ndarray, units: np.ndarray
) -> InfusionEnds:
    """Each infusion's end needs a node of its own, so that no step straddles it."""
    time, parts = rows.time[positions], [[np.zeros(0, int)] * 5]
    for column, dose in model.doses:
        last = time[np.searchsorted(units, units, side="right") - 1]
        amount = np.nan_to_num(rows.numbers[column][positions])
        duration = _durations(dose.duration, rows.numbers, len(rows.time))[positions]
        if len(wrong := np.flatnonzero((amount < 0) | (duration < 0))):
            raise ValueError(
                f"In {rows.place(positions[wrong[0]])}: the dose {column!r} has a negative amount "
                "or duration."
            )
        row = np.flatnonzero((amount > 0) & (duration > 0))
        state = np.full(len(row), model.states.index(dose.state))
        end = np.minimum(time + duration, last)[row]
        parts.append([units[row], end, row, state, amount[row] / duration[row]])
    return InfusionEnds(*map(np.concatenate, zip(*parts, strict=True)))


def forcing_at_nodes(
    model: Model,
    dataset: Dataset,
    numbers: dict[str, np.ndarray],
    row_nodes: np.ndarray,
    ends: InfusionEnds,
    end_nodes: np.ndarray,
) -> Forcing:
    bolus = infusion = level = slope = None
    if model.doses:
        bolus = np.zeros(dataset.known.shape)
        for column, dose in model.doses:
            at_once = _durations(dose.duration, numbers, len(row_nodes)) == 0
            amounts = np.nan_to_num(numbers[column]) * at_once
            np.add.at(bolus[:, model.states.index(dose.state)], row_nodes, amounts)
    if any(dose.duration for _, dose in model.doses):
        infusion = np.zeros(dataset.known.shape)
        for start, end, state, rate in zip(
            row_nodes[ends.row], end_nodes, ends.state, ends.rate, strict=True
        ):
            infusion[start:end, state] += rate
    if model.inputs:
        pairs = [
            _input(model, dataset, each, numbers[each.column], row_nodes) for each in model.inputs
        ]
        level, slope = (np.stack(part, axis=1) for part in zip(*pairs, strict=True))
    time = None if level is None else dataset.time
    return Forcing(_kept(model, dataset), bolus, infusion, level, slope, time)


def _kept(model: Model, dataset: Dataset) -> np.ndarray | None:
    """Zero for an accumulator at the times at which it is observed."""
    if not model.accumulate:
        return None
    keep, seen = np.ones(dataset.known.shape), np.asarray(~np.isnan(dataset.values).all(1))
    for state in model.accumulate:
        columns = [i for i, of in enumerate(model.quantities) if of == state]
        columns = columns or [i for i, of in enumerate(model.quantities) if callable(of)]
        counted = seen[:, columns].any(1)
        if not counted.any():  # a design for simulation: every row will be observed
            counted = dataset.reported
        later = np.zeros(len(dataset.labels), int)
        np.maximum.at(later, dataset.unit[counted], np.flatnonzero(counted))
        gaps = dataset.reported & ~counted & (dataset.steps > 0)
        gaps &= np.arange(len(gaps)) < later[dataset.unit]
        if gaps.any() and not model.doses and not model.inputs:
            warnings.warn(
                f"{state!r} is not observed at {dataset.place(gaps.argmax())}, so its next count "
                "is taken to cover that gap too. If it does not, mark that count as missing as "
                "well.",
                stacklevel=2,
            )
        # Rows after a unit's last count are forecasts, each of its own period.
        counted = counted | dataset.reported & (np.arange(len(gaps)) > later[dataset.unit])
        keep[counted, model.states.index(state)] = 0
    return keep


def _input(
    model: Model, dataset: Dataset, declared: Input, column: np.ndarray, row_nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An input's value at each node, and its slope from there on."""
    name, count, given = declared.column, len(dataset.time), ~np.isnan(column)
    at_nodes = np.full(count, np.nan)
    at_nodes[row_nodes[given]] = column[given]
    if len(clashes := row_nodes[given & (at_nodes[row_nodes] != column)]):
        raise ValueError(f"The input {name!r} has two values at {dataset.place(clashes[0])}.")
    index, has_value = np.arange(count), ~np.isnan(at_nodes)
    before = np.maximum.accumulate(np.where(has_value, index, 0))
    after = np.minimum.accumulate(np.where(has_value, index, count - 1)[::-1])[::-1]
    has_before, has_after = (
        has_value[n] & (dataset.unit[n] == dataset.unit) for n in (before, after)
    )

    extremes = [f.reduceat(at_nodes, dataset.first)[dataset.unit] for f in (np.fmin, np.fmax)]
    covered = has_before & (has_after | (declared.interpolation == "constant"))
    drives = declared in jax.tree.leaves(model.sde, is_leaf=is_declared)
    needed = drives | ~np.isnan(dataset.values).all((1, 2)) | np.isnan(extremes[0])
    if len(gaps := np.flatnonzero(needed & ~covered & (extremes[0] != extremes[1]))):
        raise ValueError(
            f"The input {name!r} has no value at {dataset.place(gaps[0])}. It must be given from "
            "t0 on, and to the last time if it is interpolated."
        )
    before, after = np.where(has_before, before, after), np.where(has_after, after, before)
    if declared.interpolation == "constant":
        return at_nodes[before], np.zeros(count)
    span = dataset.time[after] - dataset.time[before]
    share = (dataset.time - dataset.time[before]) / np.where(span > 0, span, np.inf)
    level = at_nodes[before] + share * (at_nodes[after] - at_nodes[before])
    ahead = np.append(dataset.duration[1:], 0)
    return level, np.diff(level, append=0) / np.where(ahead > 0, ahead, np.inf)


def check_forecast(model: Model, rows: Rows, fitted: Dataset, added: int) -> None:
    """Refuse times past the end of an input that varies. The first `added` rows are new."""
    units, times = rows.units[:added], rows.time[:added]
    for declared in model.inputs:
        values = rows.numbers[declared.column]
        given = ~np.isnan(values)
        ends, low, high = fitted.time[fitted.last], *np.full((2, len(fitted.labels)), np.nan)
        np.maximum.at(ends, rows.units[given], rows.time[given])
        np.fmin.at(low, rows.units, values)
        np.fmax.at(high, rows.units, values)
        if len(late := np.flatnonzero((times > ends[units]) & (low < high)[units])):
            raise ValueError(
                f"The forecast to {rows.layout.time} {times[late[0]]:g} goes past the end of the "
                f"input {declared.column!r}, at {ends[units[late[0]]]:g}. Pass a table with its "
                "values."
            )
