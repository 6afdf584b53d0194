"""What `fit_each` keeps of each block of series."""

import collections
import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from .._compile.runtime import float_type
from ..data.dataset import Dataset
from ..diagnostics.findings import poor_mixing, warnings_for
from ..diagnostics.mixing import entry_names
from ..mcmc.driver import Kept, Run
from ..problem.batch import Batch
from ..problem.labels import label, parameter_variables, plain
from ..results.fit import summarise
from ..results.frames import frame_to_dataset

KEEP = ("summary", "parameters", "all")
_COLUMNS = ("mean", "sd", "lower", "upper", "ess_bulk", "r_hat")


class Collection:
    def __init__(
        self,
        batch: Batch,
        by: str,
        labels: np.ndarray,
        datasets: dict[int, Dataset],
        keep: str,
        shape: tuple[int, int],
        ess: float,
    ):
        self.batch, self.by, self.labels, self.datasets, self.ess = batch, by, labels, datasets, ess
        self.slots = sorted(batch.structure.slots, key=lambda slot: slot.per_unit)
        self.fitted, self.doubtful = np.zeros((2, len(labels)), bool)
        self.undefined = np.zeros(len(labels))
        self.flags = np.full(len(labels), "The run was interrupted before its turn.", object)
        self.numbers: dict[int, np.ndarray] = {}  # by series: (entries, statistics)
        self._methods: collections.Counter[str] = collections.Counter()
        self._grid_errors = {name: np.full(len(labels), np.nan) for name in batch.structure.names}
        units = max(len(data.labels) for data in datasets.values())
        shapes = {
            slot.name: (units,) * slot.per_unit + slot.shape
            for slot in self.slots
            if keep != "summary"
        }
        if keep == "all":
            shapes |= dict.fromkeys(
                batch.outline.states, (max(data.reported.sum() for data in datasets.values()),)
            )
        self.draws = {
            name: np.full((len(labels), *shape, *size), np.nan, float_type())
            for name, size in shapes.items()
        }

    @property
    def usual_method(self) -> str:
        return next(iter(self._methods.most_common(1)), ["auto"])[0]

    @property
    def grid_error(self) -> dict[str, float]:
        """The greatest among the series."""
        return {name: float(np.fmax.reduce(each)) for name, each in self._grid_errors.items()}

    def fail(self, series: int, reason: str) -> None:
        if not self.fitted[series]:
            self.flags[series] = reason

    def entries(self, series: int) -> list[str]:
        data = self.datasets.get(series, self.batch.datasets[0])
        return [entry for names in entry_names(self.slots, data) for entry in names]

    def add(self, block: np.ndarray, run: Run) -> int:
        """Take in a finished run, and count the series that need no other."""
        kept = run.collected()
        parts = [kept["values"][slot.name][: len(block)] for slot in self.slots]
        flat = np.concatenate(
            [np.moveaxis(part.reshape(*part.shape[:3], -1), -1, 1) for part in parts], axis=1
        )
        statistics = summarise(flat, 0.95)
        numbers = np.stack([statistics[name] for name in _COLUMNS], axis=-1)
        for position, series in enumerate(block):
            if fault := run.fault(position):
                self.fail(series, fault)
                continue
            self.fitted[series], self.numbers[series] = True, numbers[position]
            self.undefined[series] = kept["statistics"]["undefined"][position].mean()
            found = run.findings(kept, position)
            found = dataclasses.replace(found, least_ess=self.ess, most_r_hat=1.05)
            self._methods[run.method.name] += 1
            for name, error in found.grid_error.items():
                self._grid_errors[name][series] = error
            self.flags[series] = " ".join(warnings_for(found))
            self.doubtful[series] = bool(poor_mixing(found))  # which a longer run may mend
            data = self.datasets[series]
            for name, store in self.draws.items():
                draws = self._draws_of(name, kept, position, data)
                store[(series, slice(None), slice(None), *map(slice, draws.shape[2:]))] = draws
        return int((~self.doubtful[block]).sum())

    def _draws_of(self, name: str, kept: Kept, position: int, data: Dataset) -> np.ndarray:
        if name in kept["values"]:
            return kept["values"][name][position]
        known = data.known[data.reported, self.batch.outline.states.index(name)][None, None]
        if name not in kept["states"]:
            return known
        drawn = kept["states"][name][position][..., np.flatnonzero(data.reported)]
        return np.where(np.isnan(known), drawn, known)

    def notes(self) -> list[str]:
        if not len(flagged := np.flatnonzero(self.flags != "")):
            return []
        others = (self.fitted & ~self.doubtful)[flagged].sum()
        return [
            f"Of {len(self.labels)} series, {(~self.fitted).sum()} were not fitted, "
            f"{self.doubtful.sum()} have not converged and {others} are otherwise doubtful; see "
            f"`.flagged`. The first is {self.by} "
            f"{self.labels[flagged[0]]}. {self.flags[flagged[0]]}"
        ]

    def groups(self) -> dict[str, xr.Dataset]:
        entries = [self.entries(series) for series in range(len(self.labels))]
        numbers = [
            self.numbers.get(series, np.full((len(names), len(_COLUMNS)), np.nan))
            for series, names in enumerate(entries)
        ]
        summary = pd.DataFrame(np.concatenate(numbers), columns=pd.Index(_COLUMNS))
        summary.insert(0, "parameter", np.concatenate(entries))
        summary.insert(0, self.by, np.repeat(self.labels, list(map(len, entries))))
        series = pd.DataFrame(
            {
                self.by: self.labels,
                "fitted": self.fitted,
                "flag": self.flags,
                "undefined": self.undefined,
            }
        )
        groups = {"summary": frame_to_dataset(summary), "series": frame_to_dataset(series)}
        return groups | ({"posterior": self._posterior()} if self.draws else {})

    def _posterior(self) -> xr.Dataset:
        """A series' units and rows go by position, as their labels differ between series."""
        leading = ("chain", "draw", label(self.by))
        draws = {name: np.moveaxis(store, 0, 2) for name, store in self.draws.items()}
        widest = max(self.datasets.values(), key=lambda data: len(data.labels))
        variables = parameter_variables(self.slots, widest, draws, leading)
        variables |= {
            label(name): xr.DataArray(draws[name], dims=(*leading, "row"))
            for name in self.batch.outline.states
            if name in draws
        }
        posterior = xr.Dataset(variables).drop_vars(label(widest.layout.unit), errors="ignore")
        return posterior.assign_coords(
            {leading[2]: plain(self.labels)}
            | {dim: np.arange(posterior.sizes[dim]) for dim in leading[:2]}
        )
