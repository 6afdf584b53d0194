"""Inputs, from the table's columns to what acts at each node."""

from typing import Any

import jax
import numpy as np

from ..model.effects import Input, Occasion, Random, Shared, is_declared
from ..model.model import Model
from .curves import clock_at
from .dataset import Dataset
from .rows import Rows


def inputs_at_nodes(
    model: Model,
    rows: Rows,
    dataset: Dataset,
    numbers: dict[str, np.ndarray],
    row_nodes: np.ndarray,
) -> tuple[Any, tuple[Any, Any, Any]]:
    """Their levels at the nodes; and from each node on, their levels, slopes and its time."""
    if not model.inputs:
        return None, (None, None, None)

    def one(declared: Input) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if declared.curve:
            clock, rate = clock_at(declared, rows, dataset.labels, dataset.unit, dataset.time)
            return clock, clock, np.full(len(clock), rate)
        if isinstance(declared, Occasion):
            return _occasion(model, dataset, declared, numbers, row_nodes)
        return _input(model, dataset, declared, numbers[declared.column], row_nodes)

    at, onward, slope = (np.stack(part, 1) for part in zip(*map(one, model.inputs), strict=True))
    return at, (onward, slope, dataset.time)


def inputs_in(tree: Any) -> list[Input]:
    """Those that its parameters read as time goes on."""
    found = []
    for leaf in jax.tree.leaves(tree, is_leaf=is_declared):
        if isinstance(leaf, Shared):
            found += inputs_in(leaf.value)
        elif isinstance(leaf, Random) and leaf.occasion is not None:
            found.append(Occasion(leaf.occasion))
        elif isinstance(leaf, Input):
            found.append(leaf)
    return found


def _occasion(
    model: Model,
    dataset: Dataset,
    declared: Input,
    numbers: dict[str, np.ndarray],
    row_nodes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where two meet at one time, as at a trough, the later goes on. Measurements keep theirs."""
    column = numbers[declared.column]
    is_measured = np.any([~np.isnan(numbers[name]) for name in model.columns], axis=0)
    low, high, measured = np.full((3, len(dataset.time)), np.nan)
    np.fmin.at(low, row_nodes, column)
    np.fmax.at(high, row_nodes, column)
    np.fmax.at(measured, row_nodes[is_measured], column[is_measured])
    if len(clashes := row_nodes[is_measured & (column < measured[row_nodes])]):
        raise ValueError(
            f"The measurements at {dataset.place(clashes[0])} differ in {declared.column!r}. Give "
            "them one occasion, or move the later one's time a little."
        )
    _, onward, slope = _input(model, dataset, declared, high, np.arange(len(high)))
    at = np.where(np.isnan(measured), low, measured)
    return np.where(np.isnan(at), onward, at), onward, slope


def own_levels(
    model: Model,
    dataset: Dataset,
    numbers: dict[str, np.ndarray],
    row_nodes: np.ndarray,
    source: np.ndarray,
) -> np.ndarray | None:
    """Each value's inputs. `source` gives its row by node, replicate and law, or -1."""
    if not model.row_inputs or dataset.levels is None:
        return None
    levels = np.tile(dataset.levels[:, None, None], (1, *source.shape[1:], 1))
    for declared in model.row_inputs:
        column, index = numbers[declared.column], model.inputs.index(declared)
        in_row = np.where(source < 0, np.nan, column[source])
        differs = np.abs(column - dataset.levels[row_nodes, index]) > 1e-9 * np.abs(column)
        reads = [declared in inputs for inputs in model.law_inputs]
        lacking = np.asarray((np.isnan(in_row) & (source >= 0))[..., reads].any((1, 2)))
        if len(unclear := row_nodes[differs & lacking[row_nodes]]):
            raise ValueError(
                f"At {dataset.place(unclear[0])}, rows differ in {declared.column!r}, and one with "
                "a measurement has none. Fill it in."
            )
        levels[..., index] = np.where(np.isnan(in_row), levels[..., index], in_row)
    return levels


def _input(
    model: Model, dataset: Dataset, declared: Input, column: np.ndarray, row_nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An input's value at each node, and its value and slope from there on."""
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
    kind = declared.interpolation
    covered = (has_before | (kind == "backward")) & (has_after | (kind == "constant"))
    drives = declared in inputs_in(model.sde)
    needed = drives | ~np.isnan(dataset.values).all((1, 2)) | np.isnan(extremes[0])
    if len(gaps := np.flatnonzero(needed & ~covered & (extremes[0] != extremes[1]))):
        raise ValueError(
            f"The input {name!r} has no value at {dataset.place(gaps[0])}. It must be given from "
            "t0 on unless it is carried backward, and to the last time unless it is constant."
        )
    before, after = np.where(has_before, before, after), np.where(has_after, after, before)
    if kind == "constant":
        return at_nodes[before], at_nodes[before], np.zeros(count)
    if kind == "backward":
        following = index + (np.diff(dataset.unit, append=-1) == 0)
        return at_nodes[after], at_nodes[after[following]], np.zeros(count)
    span = dataset.time[after] - dataset.time[before]
    share = (dataset.time - dataset.time[before]) / np.where(span > 0, span, np.inf)
    level = at_nodes[before] + share * (at_nodes[after] - at_nodes[before])
    ahead = np.append(dataset.duration[1:], 0)
    return level, level, np.diff(level, append=0) / np.where(ahead > 0, ahead, np.inf)
