"""All units' data on one flat list of nodes: a node is a unit at one time."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..model.forcing import Forcing
from ..model.model import Model
from .design import Design, build_design, unit_level
from .events import forcing_at_nodes, infusion_ends
from .rows import Layout, Rows

MAX_STEPS = 50_000_000
"""The most Euler steps that a latent grid may have, over all units."""


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Nodes are sorted by unit, then by time. Each unit's first is at its t0."""

    layout: Layout
    labels: np.ndarray  # (units,)
    unit: np.ndarray  # (nodes,)
    time: np.ndarray
    steps: np.ndarray  # of the interval that ends at the node
    reported: np.ndarray  # whether the table has a row there
    values: np.ndarray  # (nodes, replicates, columns); NaN where missing, and after the others
    known: np.ndarray  # (nodes, states); NaN unless observed exactly
    forcing: Forcing  # from the node on
    designs: dict[str, Design]
    covariates: pd.DataFrame | None

    @property
    def first(self) -> np.ndarray:
        return np.searchsorted(self.unit, np.arange(len(self.labels)))

    @property
    def last(self) -> np.ndarray:
        return np.searchsorted(self.unit, np.arange(len(self.labels)), side="right") - 1

    @property
    def duration(self) -> np.ndarray:
        return np.where(self.steps > 0, np.diff(self.time, prepend=self.time[0]), 0.0)

    def place(self, node: Any) -> str:
        unit = f"{self.layout.unit} {self.labels[self.unit[node]]}, " * bool(self.layout.unit)
        return f"{unit}{self.layout.time} {self.time[node]:g}"

    def nodes_at(self, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each unit's first node at or after the time."""
        # Complex numbers sort by their real part, and then by their imaginary part.
        return np.searchsorted(
            self.unit + 1j * self.time, unit + 1j * (time - 2e-14 * np.abs(time))
        )

    def with_step_size(self, size: np.ndarray) -> "Dataset":
        counts = np.where(self.steps > 0, _fewest_steps(self.duration, size), 0)
        return dataclasses.replace(self, steps=_within_limit(counts, self.known.shape[1]))

    def padded(self, nodes: int, replicates: int) -> "Dataset":
        """With empty nodes and replicates added, so that datasets of several sizes stack."""
        extra = nodes - len(self.time)
        index = np.minimum(np.arange(nodes), len(self.time) - 1)
        real = np.arange(nodes) < len(self.time)
        widths = ((0, extra), (0, replicates - self.values.shape[1]), (0, 0))
        return dataclasses.replace(
            self,
            unit=self.unit[index],
            time=self.time[index],
            steps=self.steps[index] * real,
            reported=self.reported[index] & real,
            values=np.pad(self.values, widths, constant_values=np.nan),
            known=np.where(real[:, None], self.known[index], np.nan),
            forcing=jax.tree.map(lambda part: part[index], self.forcing),
        )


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
    steps = _step_counts(model, layout, unit, node_time)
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
    return dataclasses.replace(dataset, forcing=forcing)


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


def _step_counts(model: Model, layout: Layout, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
    counts = np.full(len(time), float(layout.substeps))
    if layout.max_step is not None:
        counts = _fewest_steps(np.diff(time, prepend=0), layout.max_step)
    counts[np.diff(unit, prepend=-1) > 0] = 0
    return _within_limit(counts, len(model.states))


def _fewest_steps(duration: np.ndarray, size: Any) -> np.ndarray:
    return np.maximum(np.ceil(duration / size - 1e-7), 1)  # 1.1 / 0.1 must not round up to 12


def _within_limit(counts: np.ndarray, d: int) -> np.ndarray:
    if (total := counts.sum()) > MAX_STEPS:
        gigabytes = total * 8 * (2 * d * d + 12 * d) / 1e9
        raise ValueError(
            f"The latent grid would have {total:,.0f} steps, over the limit of {MAX_STEPS:,}, and "
            f"need about {gigabytes:,.0f} GB of memory for each chain. Lower `substeps`, or raise "
            "`max_step`."
        )
    return counts.astype(int)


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
