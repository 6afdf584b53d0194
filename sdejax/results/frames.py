"""Data frames as groups of a stored result, and back."""

import pandas as pd
import xarray as xr


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Columns go by position, with their names as attributes, so that any name will do."""
    columns = {}
    for position, (name, column) in enumerate(frame.items()):
        values = column.to_numpy()
        if values.dtype == object:  # stored as objects, since one long text would widen every cell
            values = column.astype(object).where(column.notna(), "").map(str).to_numpy(object)
        columns[f"column_{position}"] = xr.DataArray(values, dims="line", attrs={"name": str(name)})
    return xr.Dataset(columns)


def dataset_to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    columns = (dataset[f"column_{position}"] for position in range(len(dataset)))
    return pd.DataFrame({column.attrs["name"]: column.to_numpy() for column in columns})
