"""From arrays of draws to labelled variables, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.dataset import Dataset
from ..model.effects import Occasion
from ..model.jumps import RECORDED
from ..model.model import Model
from .structure import Slot, Structure


def label(name: Any) -> str:
    """A name that NetCDF accepts: a slash becomes a division slash."""
    return str(name).replace("/", "∕")


def plain(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str) if labels.dtype == object else labels


def by_node(dataset: Dataset, values: np.ndarray, leading: Sequence[str] = ()) -> xr.DataArray:
    """Values at the table's times: by unit and time if the units share times, and else by row."""
    time, unit = label(dataset.layout.time), label(dataset.layout.unit)
    times = dataset.time[dataset.reported]
    values = values if dataset.reported.all() else values[..., dataset.reported]
    if dataset.layout.unit is None:
        return xr.DataArray(values, {time: times}, (*leading, time))
    labels, units = plain(dataset.labels), dataset.unit[dataset.reported]
    shared = times[units == 0]
    if np.array_equal(times, np.tile(shared, len(labels))):
        values = values.reshape(*values.shape[:-1], len(labels), len(shared))
        return xr.DataArray(values, {unit: labels, time: shared}, (*leading, unit, time))
    coordinates = {f"row_{unit}": ("row", labels[units]), time: ("row", times)}
    return xr.DataArray(values, coordinates, (*leading, "row"))


def parameter_variables(
    slots: Sequence[Slot],
    dataset: Dataset,
    values: Mapping[str, np.ndarray],
    leading: Sequence[str],
) -> dict[str, xr.DataArray]:
    variables = {}
    for slot in sorted(slots, key=lambda slot: slot.per_unit):
        name, value = label(slot.name), values[slot.name]
        axes = {f"{name}_dim_{i}": np.arange(size) for i, size in enumerate(slot.shape)}
        if slot.formula is not None:
            axes = {
                f"{name.removesuffix('.coef')}.term": np.array(dataset.designs[slot.formula].terms)
            }
        if slot.occasion is not None:
            numbers = np.array(dataset.designs[Occasion(slot.occasion).key].terms)
            axes = {label(slot.occasion): numbers, **dict(list(axes.items())[1:])}
        if slot.per_unit and dataset.layout.unit is None:
            value = value.squeeze(len(leading))
        elif slot.per_unit:
            axes = {label(dataset.layout.unit): plain(dataset.labels), **axes}
        variables[name] = xr.DataArray(value, axes, (*leading, *axes))
    return variables


def draws_dataset(
    structure: Structure,
    dataset: Dataset,
    values: Mapping[str, np.ndarray],
    states: Mapping[str, np.ndarray],
) -> xr.Dataset:
    """Arrays have leading axes (chain, draw). A state left out of `states` is known everywhere."""
    leading = ("chain", "draw")
    variables = parameter_variables(structure.slots, dataset, values, leading)
    shape = next(iter({**values, **states}.values())).shape[:2]
    sizes = dict(zip(leading, shape, strict=True))
    for index, state in enumerate(structure.outline.states):
        known = dataset.known[:, index]
        if state in states:
            drawn = states[state]
            if not np.isnan(known).all():
                drawn = np.where(np.isnan(known), drawn, known.astype(drawn.dtype))
            variables[label(state)] = by_node(dataset, drawn, leading)
        else:
            variables[label(state)] = by_node(dataset, known).expand_dims(sizes)
    if RECORDED in values:
        jumped = np.moveaxis(values[RECORDED] > 0, -1, 2)
        name = "jumps" if "jumps" not in variables else "jumps.occurred"
        variables[name] = by_node(dataset, jumped, (*leading, "jump"))
    return xr.Dataset(variables, {name: np.arange(size) for name, size in sizes.items()})


def observed_dataset(model: Model, dataset: Dataset) -> xr.Dataset:
    values = np.moveaxis(dataset.values, 0, -1)
    columns = {
        label(name): by_node(dataset, values[:, i], ["replicate"])
        for i, name in enumerate(model.columns)
    }
    return xr.Dataset(columns) if len(values) > 1 else xr.Dataset(columns).squeeze("replicate")


def flattened(variable: xr.DataArray, name: str, leading: int) -> tuple[list[str], np.ndarray]:
    """A name for each entry of a variable, and the values with the entries' axis first."""
    dims, values = variable.dims[leading:], variable.to_numpy()
    keys = [variable[dim].to_numpy() for dim in dims]
    if dims == ("row",):
        entries = zip(
            *(c.to_numpy() for c in variable.coords.values() if c.dims == dims), strict=True
        )
    else:
        entries = pd.MultiIndex.from_product(keys) if dims else [()]
    names = [f"{name}[{', '.join(map(_short, entry))}]" if entry else name for entry in entries]
    return names, np.moveaxis(values.reshape(*values.shape[:leading], -1), -1, 0)


def _short(key: Any) -> str:
    return f"{key:.10g}" if isinstance(key, float) else str(key)
