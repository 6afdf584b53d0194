"""From a table's rows to a dataset."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..model.forcing import Forcing
from ..model.model import Model
from .dataset import Dataset, laid_out
from .design import build_design, unit_level
from .events import forcing_at_nodes, infusion_ends
from .rows import Rows


def build_dataset(
    model: Model,
    rows: Rows,
    positions: np.ndarray | None = None,
    *,
    fitted: pd.DataFrame | None = None,
    keep_all_rows: bool = False,
) -> Dataset:
    """The dataset of some or all of a table's rows. `fitted` holds a fit's own covariates."""
    positions = np.arange(len(rows.time)) if positions is None else positions
    if (
        rows.faults
        and (faulty := next((p for p in positions if p in rows.faults), None)) is not None
    ):
        raise ValueError(f"In {rows.place(faulty)}: {rows.faults[faulty]}.")
    present, units = np.unique(rows.units[positions], return_inverse=True)
    order = np.lexsort((rows.time[positions], units))
    positions, units, layout = positions[order], units[order], rows.layout
    covariates, designs = None, {}
    if model.formulas:
        names = [f"{layout.unit or 'unit'} {label}" for label in rows.labels[present]]
        covariates = unit_level({k: v[positions] for k, v in rows.covariates.items()}, units, names)
        designs = {formula: build_design(formula, covariates, fitted) for formula in model.formulas}

    t0 = _initial_times(rows, positions, units)
    if not keep_all_rows:
        kept = _from_first_value(rows, positions, units, t0)
        positions, units = positions[kept], units[kept]
    time = rows.time[positions]
    ends = infusion_ends(model, rows, positions, units)
    all_units = np.concatenate([units, np.arange(len(t0)), ends.unit])
    unit, node_time, nodes = _distinct(all_units, np.concatenate([time, t0, ends.time]))
    row_nodes, end_nodes = nodes[: len(time)], nodes[len(time) + len(t0) :]

    numbers = {name: column[positions] for name, column in rows.numbers.items()}
    values = _packed(model, _replicated([numbers[c] for c in model.columns], row_nodes, len(unit)))
    reported = np.bincount(row_nodes, minlength=len(unit)) > 0
    steps = (np.diff(unit, prepend=-1) == 0).astype(int)
    known = np.full((len(unit), len(model.states)), np.nan)
    dataset = Dataset(
        layout,
        rows.labels[present],
        unit,
        node_time,
        steps,
        reported,
        values,
        known,
        Forcing(),
        designs,
        covariates,
    )
    _fill_known(model, dataset)
    forcing = forcing_at_nodes(model, dataset, numbers, row_nodes, ends, end_nodes)
    return laid_out(dataclasses.replace(dataset, forcing=forcing))


def _initial_times(rows: Rows, positions: np.ndarray, units: np.ndarray) -> np.ndarray:
    first = positions[np.flatnonzero(np.diff(units, prepend=-1))]
    if rows.t0 is None:
        return rows.time[first]
    if len(early := first[rows.time[first] < rows.t0]):
        raise ValueError(
            f"In {rows.place(early[0])}: {rows.layout.time!r} is {rows.time[early[0]]:g}, before "
            f"t0 = {rows.t0:g}. Drop the row, lower `t0`, or leave `t0` out to start at the first "
            "row."
        )
    return np.full(len(first), float(rows.t0))


def _from_first_value(
    rows: Rows, positions: np.ndarray, units: np.ndarray, t0: np.ndarray
) -> np.ndarray:
    """Leave out the empty rows before a unit's first value, so that they cannot change its grid."""
    filled = np.any([~np.isnan(column[positions]) for column in rows.numbers.values()], axis=0)
    time, begins = rows.time[positions], np.full(len(t0), np.inf)
    np.minimum.at(begins, units[filled], time[filled])
    return (time >= begins[units]) | np.isinf(begins)[units] | (time == t0[units])


def _distinct(unit: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted distinct pairs, and each pair's position. Rounding does not part two times."""
    order = np.lexsort((time, unit))
    unit, time = unit[order], time[order]
    new = np.append(True, (np.diff(unit) > 0) | (np.diff(time) > 1e-14 * np.abs(time[1:])))
    nodes = np.empty(len(order), int)
    nodes[order] = np.cumsum(new) - 1
    return unit[new], time[new], nodes


def _replicated(columns: list[np.ndarray], row_nodes: np.ndarray, nodes: int) -> np.ndarray:
    """Rows at one time, side by side. A row's values stay together, as correlated errors need."""
    table = np.stack(columns, axis=1)
    seen = ~np.isnan(table)
    filled = seen.any(1)
    table, row_nodes = table[filled], row_nodes[filled]
    rank = np.arange(len(row_nodes)) - np.searchsorted(row_nodes, row_nodes)
    values = np.full((nodes, rank.max(initial=0) + 1, len(columns)), np.nan)
    values[row_nodes, rank] = table
    return values


def _fill_known(model: Model, dataset: Dataset) -> None:
    """Note the states that are observed exactly, and refuse exact values that conflict."""
    for column in model.exact:
        values, of = dataset.values[:, :, column], model.quantities[column]
        if isinstance(of, str):
            values = np.column_stack([values, dataset.known[:, model.states.index(of)]])
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        if len(clashes := np.flatnonzero(low < high)):
            node = clashes[0]
            raise ValueError(
                f"At {dataset.place(node)}, {model.columns[column]!r} is both {low[node]:g} and "
                f"{high[node]:g}, but is observed exactly. Remove one, use `obs.Normal`, or pass "
                "`unit=` if the rows belong to different series."
            )
        if isinstance(of, str):
            dataset.known[:, model.states.index(of)] = low


def check_initial(model: Model, dataset: Dataset) -> None:
    for index, state in enumerate(model.states):
        unknown = np.isnan(dataset.known[dataset.first, index])
        if state not in model.initial and state not in model.accumulate and unknown.any():
            raise ValueError(
                f"The state {state!r} has no initial value, and is not observed exactly at "
                f"{dataset.place(dataset.first[unknown.argmax()])}. Give it a number or a "
                f"distribution: `Model(..., initial={{{state!r}: ...}})`."
            )


def _packed(model: Model, values: np.ndarray) -> np.ndarray:
    """With each law's measurements first along the replicate axis, and no empty replicate."""
    parts: list[Any] = np.split(values, np.cumsum([len(c) for c in model.law_columns])[:-1], axis=2)
    for i, part in enumerate(parts if values.shape[1] > 1 else []):
        order = np.argsort(np.isnan(part).all(2), axis=1, kind="stable")
        parts[i] = np.take_along_axis(part, order[:, :, None], axis=1)
    values = np.concatenate(parts, axis=2)
    return values[:, : max(1, int((~np.isnan(values)).any((0, 2)).sum()))]
