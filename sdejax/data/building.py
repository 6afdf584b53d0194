"""From a table's rows to a dataset."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from ..model.forcing import Forcing
from ..model.model import Model
from .changes import NO_CHANGES, Changes, find_changes
from .curves import sharp_turns
from .dataset import Dataset, laid_out
from .design import build_design, unit_level
from .doses import cut_up, dose_marks, estimated_doses, fixed_doses, pieces_needed, read_doses
from .events import inputs_at_nodes, own_levels
from .occasions import occasion_designs, reset_rows, with_resets
from .rows import Rows
from .windows import declared_counts, kept


def build_dataset(
    model: Model,
    rows: Rows,
    positions: np.ndarray | None = None,
    *,
    fitted: pd.DataFrame | None = None,
    stops: tuple[np.ndarray, np.ndarray] | None = None,
    with_changes: bool = True,
) -> Dataset:
    """The dataset of some or all of a table's rows. `fitted` holds a fit's own covariates.

    With `stops`, the units and times at which windows begin, it is a table to simulate or predict.
    Unless `with_changes`, it has no nodes for the abrupt changes of the coefficients in time.
    """
    positions = np.arange(len(rows.time)) if positions is None else positions
    dataset = _dataset(model, rows, positions, fitted, stops, NO_CHANGES)
    changes = find_changes(model, rows, dataset) if with_changes else NO_CHANGES
    if len(changes.time) or changes.spans is not None:
        with warnings.catch_warnings(action="ignore"):  # they have just been given
            dataset = _dataset(model, rows, positions, fitted, stops, changes)
    return dataclasses.replace(dataset, is_abrupt=changes.is_abrupt)


def _dataset(
    model: Model,
    rows: Rows,
    positions: np.ndarray,
    fitted: pd.DataFrame | None,
    stops: tuple[np.ndarray, np.ndarray] | None,
    changes: Changes,
) -> Dataset:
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
    if stops is None:
        used = _from_first_value(rows, positions, units, t0)
        positions, units = positions[used], units[used]
    time = rows.time[positions]
    is_reset, last = reset_rows(rows, positions, units, t0), time[np.diff(units, append=-1) != 0]
    doses = read_doses(model, rows, positions, units, is_reset)
    counts = declared_counts(model, rows, positions, units, t0)
    begins = ~np.isnan(counts.start)
    marks = [(units, time), dose_marks(model, doses, last), (np.arange(len(t0)), t0)]
    marks += [(counts.unit[begins], counts.start[begins]), *[stops] * (stops is not None)]
    for declared in (each for each in model.inputs if each.curve and layout.is_automatic):
        marks.append(sharp_turns(declared, rows, rows.labels[present], *_distinct(marks)[:2]))
    unit, node_time, nodes = _distinct([*marks, (changes.unit, changes.time)])
    row_nodes, piece = nodes[: len(time)], None
    moving = changes.most_within(np.diff(node_time, append=0) * (np.diff(unit, append=-1) == 0))
    if any(model.dose_parameters) or changes.spans is not None:
        pieces = pieces_needed(model, doses, unit, node_time) + moving
        unit, node_time, piece = cut_up(unit, node_time, pieces)
        row_nodes = np.flatnonzero(piece.index == 0)[row_nodes]

    numbers = {name: column[positions] for name, column in rows.numbers.items()}
    values, source = _replicated(model, numbers, row_nodes, len(unit))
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
    keep = kept(model, dataset, counts, row_nodes, stops)
    levels, inputs = inputs_at_nodes(model, rows, dataset, numbers, row_nodes)
    most = 0 if changes.spans is None else max(int(moving.max()), 1)
    dataset = dataclasses.replace(
        dataset,
        forcing=Forcing(
            keep, *fixed_doses(model, dataset, doses), *inputs, piece, change_points=most
        ),
        levels=levels,
        doses=estimated_doses(model, dataset, doses, row_nodes)
        if any(model.dose_parameters)
        else None,
    )
    row_levels = own_levels(model, dataset, numbers, row_nodes, source)
    designs = designs | occasion_designs(model, dataset, numbers)
    dataset = dataclasses.replace(dataset, own_levels=row_levels, designs=designs)
    return laid_out(with_resets(model, dataset, row_nodes[is_reset], rows.most_resets))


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


def _distinct(
    marks: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted distinct pairs, and each pair's position. Rounding does not part two times."""
    unit, time = map(np.concatenate, zip(*marks, strict=True))
    order = np.lexsort((time, unit))
    unit, time = unit[order], time[order]
    new = np.append(True, (np.diff(unit) > 0) | (np.diff(time) > 1e-14 * np.abs(time[1:])))
    nodes = np.empty(len(order), int)
    nodes[order] = np.cumsum(new) - 1
    return unit[new], time[new], nodes


def _replicated(
    model: Model, numbers: dict[str, np.ndarray], row_nodes: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each law's rows at one time side by side, and where each came from (-1 for nowhere)."""
    tables = [np.stack([numbers[name] for name in names], axis=1) for names in model.law_columns]
    filled = [np.flatnonzero(~np.isnan(table).all(1)) for table in tables]
    ranks = [
        np.arange(len(given)) - np.searchsorted(row_nodes[given], row_nodes[given])
        for given in filled
    ]
    source = np.full((nodes, max(rank.max(initial=0) for rank in ranks) + 1, len(tables)), -1)
    parts = []
    for law, (table, given, rank) in enumerate(zip(tables, filled, ranks, strict=True)):
        source[row_nodes[given], rank, law] = given
        parts.append(np.where(source[..., law, None] < 0, np.nan, table[source[..., law]]))
    return np.concatenate(parts, axis=2), source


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
        if state in model.started or state in model.accumulate:
            continue
        if dataset.forcing.restart is not None:
            raise ValueError(
                f"The table has resets, so the state {state!r} needs a value to return to: "
                f"`Model(..., initial={{{state!r}: ...}})`."
            )
        if unknown.any():
            raise ValueError(
                f"The state {state!r} has no initial value, and is not observed exactly at "
                f"{dataset.place(dataset.first[unknown.argmax()])}. Give it a number or a "
                f"distribution: `Model(..., initial={{{state!r}: ...}})`."
            )
