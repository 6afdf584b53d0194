"""Data frames as groups of a stored result, and back."""

import json
import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..io.tables import as_numbers


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Columns go by position, with their names as attributes, so that any name will do."""
    columns = {}
    for position, (name, column) in enumerate(frame.items()):
        values, attributes = column.to_numpy(), {"name": str(name)}
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = {"categories": column.cat.categories.tolist(), "ordered": column.cat.ordered}
            attributes["levels"] = json.dumps(levels)
        if values.dtype == object:  # stored as objects, since one long text would widen every cell
            values = column.astype(object).where(column.notna(), "").map(str).to_numpy(object)
        columns[f"column_{position}"] = xr.DataArray(values, dims="line", attrs=attributes)
    return xr.Dataset(columns, attrs={"keeps_levels": 1})


def dataset_to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    columns = (dataset[f"column_{position}"] for position in range(len(dataset)))
    restored = _with_levels if "keeps_levels" in dataset.attrs else _as_first_released
    return pd.DataFrame({column.attrs["name"]: restored(column) for column in columns})


def _with_levels(column: xr.DataArray) -> Any:
    values = column.to_numpy()
    if "levels" not in column.attrs:
        return values
    dtype = pd.CategoricalDtype(**json.loads(column.attrs["levels"]))
    levels = dtype.categories if values.dtype.kind in "biuf" else dtype.categories.map(str)
    return pd.Categorical.from_codes(levels.get_indexer(pd.Index(values)), dtype=dtype)


def _as_first_released(column: xr.DataArray) -> Any:
    """Version 0.1.0 made any text a factor, with its levels sorted as they were spelt."""
    values = column.to_numpy()
    if values.dtype.kind not in "OUT":
        return values
    levels = sorted(set(values.tolist()), key=str.strip)
    respelt = [unicodedata.normalize("NFC", level) for level in levels]
    if respelt != levels and respelt != sorted(set(respelt), key=str.strip):
        warnings.warn(
            f"The stored column {column.attrs['name']!r} has accents that now sort in another "
            "order. If it holds the units' ids, predictions would mix the units up: fit again.",
            stacklevel=2,
        )
    if respelt != levels or np.isfinite(as_numbers(pd.Series(levels, dtype=object))).any():
        return pd.Categorical(values, levels)
    return values
