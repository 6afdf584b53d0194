"""The result of many independent fits."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._compile.runtime import working_precision
from ..data.building import build_dataset
from ..data.rows import read_rows
from ..problem.labels import draws_dataset, label, observed_dataset
from ..problem.resolution import examine, prepared
from .fit import Fit
from .frames import dataset_to_frame
from .result import Result


class Fits(Result):
    """One fit for each series, from `sj.fit_each`. `fits[label]` is that series' own `Fit`."""

    kind = "fits"

    def summary(self) -> pd.DataFrame:
        """A row for each series and parameter, with the columns of a `Fit`'s summary.

        `flag` is empty, or says why the series is doubtful or was not fitted.
        """
        table, series = dataset_to_frame(self._group("summary")), self._series
        return table.assign(flag=series["flag"].reindex(table[self._details["by"]]).to_numpy())

    @property
    def _series(self) -> pd.DataFrame:
        return dataset_to_frame(self._group("series")).set_index(self._details["by"])

    @property
    def flagged(self) -> pd.DataFrame:
        """The series that are doubtful or were not `fitted`, each with its `flag`."""
        series = self._series
        return series.loc[series["flag"] != "", ["fitted", "flag"]].reset_index()

    @property
    def posterior(self) -> xr.Dataset:
        """Draws, with dimensions (chain, draw, series, ...). They are NaN where there are none."""
        if "posterior" not in self.tree.children:
            raise ValueError("Only summaries were kept. Pass `keep='parameters'` to `sj.fit_each`.")
        return self._group("posterior")

    def __len__(self) -> int:
        return len(self._series)

    def __iter__(self) -> Any:
        return iter(self._series.index)

    def __getitem__(self, series: Any) -> Fit:
        by, model, layout, table = self._details["by"], self._model(), self._layout, self._table
        if series not in self._series.index:
            raise KeyError(f"There is no {by} {series!r}.")
        row = self._series.loc[series]
        if not row["fitted"]:
            raise ValueError(f"{by} {series} was not fitted. {row['flag']}")
        draws, table = self.posterior.sel({label(by): series}), table.loc[table[by] == series]
        with working_precision(self._details["precision"]):
            dataset = build_dataset(model, read_rows(model, table, layout))
            structure = examine(prepared(model), dataset)
        values = {}
        for slot in structure.slots:
            value = draws[label(slot.name)].to_numpy()
            if slot.per_unit:
                value = value[:, :, : len(dataset.labels)] if layout.unit else value[:, :, None]
            values[slot.name] = value
        states = {}
        for name in (name for name in model.states if label(name) in draws):
            states[name] = np.full(
                (draws.sizes["chain"], draws.sizes["draw"], len(dataset.time)), np.nan
            )
            states[name][..., dataset.reported] = draws[label(name)].to_numpy()[
                ..., : dataset.reported.sum()
            ]
        posterior = draws_dataset(structure, dataset, values, states)
        posterior = posterior.drop_vars(
            [label(name) for name in model.states if posterior[label(name)].isnull().any()]
        )
        groups = {
            "posterior": posterior,
            "sample_stats": xr.Dataset(
                {"undefined": (posterior["chain"] + posterior["draw"]) * 0 + row["undefined"]}
            ),
            "observed_data": observed_dataset(model, dataset),
        }
        details = {
            key: value
            for key, value in self._details.items()
            if key not in ("layout", "by", "model")
        }
        return Fit._from_groups(
            model,
            groups,
            table,
            layout,
            **details | {"warnings": [row["flag"]] * bool(row["flag"])},
        )

    def _headline(self) -> str:
        return (
            f"Fits by {self.method!r}: {len(self)} series, {len(self.flagged)} flagged, in "
            f"{sum(self.timings.values()):.1f} s"
        )
