"""Doses and inputs, from the table's columns to what acts at each node."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.effects import Input, Shared, is_declared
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
    keep: np.ndarray | None,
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
    return Forcing(keep, bolus, infusion, level, slope, time)


def driving_inputs(model: Model) -> list[Input]:
    """Those that the SDE reads as time goes on."""

    def found(tree: Any) -> list[Input]:
        leaves = jax.tree.leaves(tree, is_leaf=is_declared)
        shared = [each for leaf in leaves if isinstance(leaf, Shared) for each in found(leaf.value)]
        return shared + [leaf for leaf in leaves if isinstance(leaf, Input)]

    return found(model.sde)


def own_levels(
    model: Model,
    dataset: Dataset,
    numbers: dict[str, np.ndarray],
    row_nodes: np.ndarray,
    source: np.ndarray,
) -> np.ndarray | None:
    """Each value's inputs. `source` gives its row by node, replicate and law, or -1."""
    if not model.row_inputs or dataset.forcing.level is None:
        return None
    levels = np.tile(dataset.forcing.level[:, None, None], (1, *source.shape[1:], 1))
    for declared in model.row_inputs:
        column, index = numbers[declared.column], model.inputs.index(declared)
        own = np.where(source < 0, np.nan, column[source])
        differs = np.abs(column - dataset.forcing.level[row_nodes, index]) > 1e-9 * np.abs(column)
        reads = [declared in inputs for inputs in model.law_inputs]
        lacking = np.asarray((np.isnan(own) & (source >= 0))[..., reads].any((1, 2)))
        if len(unclear := row_nodes[differs & lacking[row_nodes]]):
            raise ValueError(
                f"At {dataset.place(unclear[0])}, rows differ in {declared.column!r}, and one with "
                "a measurement has none. Fill it in."
            )
        levels[..., index] = np.where(np.isnan(own), levels[..., index], own)
    return levels


def _input(
    model: Model, dataset: Dataset, declared: Input, column: np.ndarray, row_nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An input's value at each node, and its slope from there on."""
    name, count, given = declared.column, len(dataset.time), ~np.isnan(column)
    at_nodes = np.full(count, np.nan)
    at_nodes[row_nodes[given]] = column[given]
    clashes = row_nodes[given & (at_nodes[row_nodes] != column)]
    if len(clashes) and declared not in model.row_inputs:
        raise ValueError(
            f"The input {name!r} has two values at {dataset.place(clashes[0])}. Rows at one time "
            "may differ only in an input that nothing but an observation law reads."
        )
    index, has_value = np.arange(count), ~np.isnan(at_nodes)
    before = np.maximum.accumulate(np.where(has_value, index, 0))
    after = np.minimum.accumulate(np.where(has_value, index, count - 1)[::-1])[::-1]
    has_before, has_after = (
        has_value[n] & (dataset.unit[n] == dataset.unit) for n in (before, after)
    )

    extremes = [f.reduceat(at_nodes, dataset.first)[dataset.unit] for f in (np.fmin, np.fmax)]
    covered = has_before & (has_after | (declared.interpolation == "constant"))
    drives = declared in driving_inputs(model)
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
