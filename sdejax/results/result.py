"""What every result has: a data tree that holds all of it, its file format, and predictions."""

import copy
import html
import json
import os
import warnings
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from .._compile.runtime import backend_used, working_precision
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..io.writing import writable, write_atomically
from ..model.model import Model
from ..problem.identity import changed_names, changed_parts, fingerprint
from ..problem.resolution import examine, prepared, walk_of
from .frames import dataset_to_frame, frame_to_dataset

FORMAT_VERSION = 2


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, not {level!r}.")


class Result:
    """Attributes: `tree`, an `xarray.DataTree` in ArviZ's layout, and `model`, if it is at hand."""

    kind: ClassVar[str]
    _is_as_fitted = False  # whether `model` is the very one that was fitted

    def __init__(self, tree: xr.DataTree, model: Model | None = None):
        self.tree, self.model = tree, model

    @classmethod
    def _from_groups(
        cls,
        model: Model,
        groups: dict[str, xr.Dataset],
        table: pd.DataFrame,
        layout: Layout,
        **details: Any,
    ) -> Any:
        details = {
            **dict(zip(("backend", "fallback"), backend_used(), strict=True)),
            **details,
            "layout": layout._asdict(),
            "states": model.states,
            "model": repr(model),
            "declared": model.signatures(),
            "boundary": model.boundary,
        }
        attributes = {
            "inference_library": "sdejax",
            "format_version": FORMAT_VERSION,
            "kind": cls.kind,
            "details": json.dumps(details, default=lambda number: number.item()),
        }
        groups = {"/": xr.Dataset(attrs=attributes), **groups, "table": frame_to_dataset(table)}
        result = cls(xr.DataTree.from_dict(groups), model)
        result._is_as_fitted = True
        return result

    @property
    def _details(self) -> dict[str, Any]:
        return json.loads(self.tree.attrs["details"])

    @property
    def _layout(self) -> Layout:
        return Layout(**self._details["layout"])

    @property
    def _table(self) -> pd.DataFrame:
        return dataset_to_frame(self._group("table"))

    def _group(self, name: str) -> xr.Dataset:
        return self.tree.children[name].to_dataset()

    def _model(self) -> Model:
        if self.model is None:
            raise ValueError(
                "A file holds no code, so this needs the model: `sj.load(path, model)`."
            )
        model = copy.copy(self.model)  # version 1 knew one boundary law, and did not name it
        object.__setattr__(model, "boundary", self._details.get("boundary", "kill"))
        return model

    def _probed_rows(self) -> pd.DataFrame:
        """The rows over which the model's code is tried: of many series, the longest one's."""
        table, by = self._table, self._details.get("by")
        if by is None:
            return table
        series = dataset_to_frame(self._group("series"))
        counts = table.loc[table[by].isin(series.loc[series["fitted"], by]), by].value_counts()
        return table.loc[table[by].isin(counts.sort_index().nlargest(1).index)]

    def _fingerprint(self) -> dict[str, list[float]]:
        model = self._model()
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            rows = read_rows(model, self._probed_rows(), self._layout)
            dataset = build_dataset(model, rows, with_changes=False)  # as stored files were probed
        model = prepared(model)
        return fingerprint(walk_of(model), dataset, examine(model, dataset))

    def _changes(self) -> list[str]:
        """Where its `model` is not the one that was fitted."""
        model, details = self.model, self._details
        assert model is not None
        if "declared" not in details:  # version 1 kept only the model's description
            lines = set(repr(model).splitlines()[1:]) ^ set(details["model"].splitlines()[1:])
            return sorted({line.split()[0] for line in lines if line.strip()})
        changed = changed_names(details["declared"], model.signatures())
        if not changed and "fingerprint" in self.tree.attrs:
            with working_precision(details["precision"]):
                stored = json.loads(self.tree.attrs["fingerprint"])
                changed = changed_parts(stored, self._fingerprint())
        return changed + ["boundary"] * (details["boundary"] != model.boundary)

    @property
    def method(self) -> str:
        """The name of the method that made it."""
        return self._details["method"]

    @property
    def approximation(self) -> str | None:
        """What the method approximates beyond the time step, or None if nothing."""
        return self._details["approximation"]

    @property
    def grid_error(self) -> pd.Series:
        """By parameter: the size of the bias that the grid is estimated to leave.

        It is in posterior s.d. or standard errors. It is zero where there is no grid, and NaN where
        it could not be estimated.
        """
        unknown = dict.fromkeys(self._details["parameters"])
        errors = self._details.get("grid_error", unknown)
        return pd.Series(errors, dtype=float, name="grid_error").rename_axis("parameter")

    @property
    def backend(self) -> str | None:
        """What compiled its loops: "native" for our CPU kernels, "xla", or "mixed" for both.

        It is None in a file from before this was recorded.
        """
        return self._details.get("backend")

    @property
    def fallback(self) -> str | None:
        """Why XLA did work that our CPU kernels would do sooner, or None if it did none."""
        return self._details.get("fallback")

    @property
    def timings(self) -> dict[str, float]:
        """Seconds, by phase."""
        return self._details["timings"]

    @property
    def warnings(self) -> list[str]:
        """Every reason found to doubt the result."""
        return self._details["warnings"]

    def summary(self) -> pd.DataFrame:
        raise NotImplementedError

    def save(self, path: str | os.PathLike) -> None:
        """Write a NetCDF file, which `sj.load` and ArviZ open."""
        path = writable(path)
        if self._is_as_fitted and "fingerprint" not in self.tree.attrs and len(self._probed_rows()):
            # It takes a compilation, which a result that is never saved is spared.
            with working_precision(self._details["precision"]):
                self.tree.attrs["fingerprint"] = json.dumps(self._fingerprint())
        write_atomically(path, lambda file: self.tree.to_netcdf(file, engine="h5netcdf"))

    def _headline(self) -> str:
        raise NotImplementedError

    def _preamble(self) -> list[str]:
        reason = self._details.get("reason")
        lines = [self._headline(), *([f"{reason[0].upper()}{reason[1:]}."] if reason else [])]
        return lines + [f"This is an approximation: {self.approximation}."] * bool(
            self.approximation
        )

    def _closing(self) -> list[str]:
        errors, lines = self.grid_error.dropna(), []
        if errors.any():
            lines.append(
                f"The grid's bias is about {errors.max():.2g} s.d. at most, in {errors.idxmax()}."
            )
        if self.fallback:
            lines.append(f"It fell back to XLA, which is slower: {self.fallback}.")
        return lines + [f"Warning: {text}" for text in self.warnings]

    def __repr__(self) -> str:
        table = self.summary().to_string(max_rows=40, float_format=_figures)
        return "\n".join([*self._preamble(), table, *self._closing()])

    def _repr_html_(self) -> str:
        before, after = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in (self._preamble(), self._closing())
        )
        return (
            before + self.summary().to_html(max_rows=40, float_format=_figures, escape=True) + after
        )


def _figures(number: float) -> str:
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.4g}"
