"""Predictions from a result that holds draws of the parameters and states."""

import dataclasses
import json
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from .._compile.runtime import as_working, call, working_precision
from .._numerics.ode import Solver
from ..data.building import build_dataset, check_initial
from ..data.dataset import Dataset
from ..data.rows import Rows, read_rows
from ..data.segments import segments
from ..diagnostics.smooth import is_outside, unshown_length
from ..likelihoods.lna import LNALikelihood
from ..model.basis import BASIS, Basis
from ..model.effects import Occasion
from ..model.model import Model
from ..model.smooth import WEIGHTS
from ..predict.calls import Paths, box_warnings, calls
from ..predict.conditioning import conditioned
from ..predict.observing import wanted_rows
from ..predict.plans import Plan, in_model_terms, joined, read_alone
from ..predict.refiltering import refiltered
from ..predict.residuals import one_step_ahead
from ..predict.simulation import as_design, is_table, simulate_rows, tidy
from ..predict.visual_check import by_row, compared
from ..problem.labels import label
from ..problem.problem import build_problem
from ..problem.resolution import examine, prepared, walk_of
from ..problem.structure import Slot, Structure
from .result import Result, check_level


class Predictive(Result):
    _draws_group: ClassVar[str]

    def _fitted(self) -> tuple[Model, Dataset, Structure]:
        """The model and data, as they were fitted. Call it at the working precision."""
        model = self._model()
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            dataset = build_dataset(model, read_rows(model, self._table, self._layout))
        structure = examine(prepared(model), dataset)
        names = sorted(slot.name for slot in structure.slots)
        if (
            names != sorted(self._details["parameters"])
            or list(model.states) != self._details["states"]
        ):
            raise ValueError(
                f"This model has the parameters {names} and states {list(model.states)}, and is "
                f"not the one that was fitted:\n{self._details['model']}"
            )
        return prepared(model), dataset, structure

    def _sample(
        self, dataset: Dataset, structure: Structure, count: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Evenly spaced draws of the parameters, and of the states at the table's times."""
        draws = self._group(self._draws_group)
        total = draws.sizes["chain"] * draws.sizes["draw"]
        where = np.unravel_index(
            np.arange(count) * total // count, (draws.sizes["chain"], draws.sizes["draw"])
        )
        values = {
            slot.name: draws[label(slot.name)]
            .to_numpy()[where]
            .reshape(count, *[len(dataset.labels)] * slot.per_unit, *slot.shape)
            for slot in structure.slots
        }
        states = np.repeat(dataset.known[None, dataset.reported], count, axis=0)
        for index, name in enumerate(self._details["states"]):
            if label(name) in draws:
                states[..., index] = draws[label(name)].to_numpy()[where].reshape(count, -1)
        return values, states

    @property
    def _bases(self) -> dict[str, Basis]:
        """Of the unknown functions, by name."""
        return {
            name.removeprefix(BASIS): Basis.from_numbers(numbers)
            for name, numbers in self._details.get("declared", {}).items()
            if name.startswith(BASIS)
        }

    @property
    def _named_parameters(self) -> list[str]:
        """All but the weights of unknown functions."""
        weights = [name + WEIGHTS for name in self._bases]
        return [name for name in self._details["parameters"] if name not in weights]

    def _draws_of(self, name: str) -> np.ndarray:
        """With the chains joined, and the entries along one axis. It may be fixed or shared."""
        draws = self._group(self._draws_group)
        count = draws.sizes["chain"] * draws.sizes["draw"]
        if name in self._details["parameters"]:
            return draws[label(name)].to_numpy().reshape(count, -1)
        declared = self._details["declared"][name]
        if declared[0] == "Shared":
            return self._draws_of(declared[1])
        return np.tile(declared, (count, 1))

    def evaluate(self, name: str, points: Any) -> xr.DataArray:
        """Draws of the `Smooth` of this name, with dimensions (chain, draw, point).

        `points` is a list of numbers or, for a function with several axes, has a column for each.
        """
        if name not in self._bases:
            raise ValueError(f"{name!r} is no `Smooth`. This result has {list(self._bases)}.")
        basis, given = self._bases[name], np.asarray(points, float)
        axes = len(basis.counts)
        points = given.reshape(-1, 1) if axes == 1 and given.ndim < 2 else np.atleast_2d(given)
        if points.shape[1:] != (axes,) or not np.isfinite(points).all():
            raise ValueError(
                f"{name!r} has {axes} axes, so `points` must be finite numbers of shape "
                f"(n, {axes}), not {given.shape}."
            )
        if is_outside(basis, points).any():
            warnings.warn(
                f"Some points are outside the box of {name!r}, where its values mean nothing. "
                "Fit it again with a wider `lower` and `upper`.",
                stacklevel=2,
            )
        amplitudes, lengths, weights = (
            self._draws_of(name + part) for part in (".amplitude", ".length", WEIGHTS)
        )
        values = (basis.scales(amplitudes[:, 0], lengths, np) * weights) @ basis.design(points).T
        draws = self._group(self._draws_group)
        names = ["point"] if axes == 1 else [f"point_{axis}" for axis in range(axes)]
        return xr.DataArray(
            values.reshape(draws.sizes["chain"], draws.sizes["draw"], len(points)),
            {"chain": draws["chain"], "draw": draws["draw"]}
            | {name: ("point", column) for name, column in zip(names, points.T, strict=True)},
            ("chain", "draw", "point"),
            name,
        )

    def _paths(self, draws: int = 20) -> tuple[Model, Dataset, Paths]:
        """At the table's times. Call it at the working precision."""
        model, data, structure = self._fitted()
        nodes = np.flatnonzero(data.reported)
        return model, data, Paths(*self._sample(data, structure, draws), nodes, data.time[nodes])

    def _calls(self, name: str) -> np.ndarray:
        """Where the data lie: the points at which some draws call this function."""
        with working_precision(self._details["precision"]):
            return np.concatenate(calls(*self._paths())[name])

    def _check_functions(self) -> list[str]:
        """Add to the warnings any about the bases of unknown functions, and give those."""
        if not self._bases:
            return []
        with working_precision(self._details["precision"]):
            notes = box_warnings(*self._paths())
        for name, basis in self._bases.items():
            notes += unshown_length(name, basis, self._draws_of(f"{name}.length"))
        self.tree.attrs["details"] = json.dumps(self._details | {"warnings": self.warnings + notes})
        return notes

    def predict(
        self, times: Any = None, *, given: str = "data", draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Draws of the latent states and of new observations, as a tidy table like `simulate`'s.

        Args:
            times: Times or dates for every unit, or a table of units and times with any doses,
                inputs and new measurements. By default, the data's own times.
            given: What the prediction is conditional on. `"data"`: each unit's measurements, in
                the fit and in the table, so a unit may be new. `"effects"`: the experiment run
                again, with each unit's effects and initial state but a new path. `"population"`:
                new units, with the table's covariates.
            draws: How many.
            seed: The same seed gives the same table.
        """
        table, notes = self._predicted(times, given, draws, seed)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return table

    def _predicted(
        self, times: Any, given: str, draws: int, seed: int
    ) -> tuple[pd.DataFrame, list[str]]:
        if given not in ("data", "effects", "population"):
            raise ValueError(f"`given` must be 'data', 'effects' or 'population', not {given!r}.")
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise ValueError(f"`draws` must be a whole number, 1 or more, not {draws!r}.")
        with working_precision(self._details["precision"]):
            model, fitted, structure = self._fitted()
            values, states = self._sample(fitted, structure, draws)
            shown, design = in_model_terms(
                model, self._design(times, fitted), fitted.layout, self._details["origin"]
            )
            plan = joined(model, design, self._table, fitted, given)
            rows, size = plan.rows, plan.size
            if given == "population":
                whole = design if is_table(times) else pd.concat([design, self._unobserved()])
                rows = read_alone(model, whole.reset_index(drop=True), fitted.layout)
            wanted, present = wanted_rows(model, rows, size), np.unique(rows.units[:size])
            dataset = _dataset(model, rows, present, fitted, wanted.stops)
            known = plan.known[np.unique(plan.rows.units[:size])]
            dataset, anchors = _like(dataset, fitted, known), None
            if dataset.designs:  # which may hold other occasions and resets than the fit's
                structure = examine(model, dataset)
            values = {
                slot.name: _of_units(_of_occasions(slot, values[slot.name], fitted, dataset), known)
                if slot.per_unit
                else values[slot.name]
                for slot in structure.slots
                if slot.name in values and (not slot.per_unit or given != "population")
            }
            if given == "data":
                anchors = _anchors(plan, present, dataset, fitted, states)
                units = np.flatnonzero(plan.measured[present] | (known < 0))
                if len(units) or structure.outline.has_jumps:
                    update = refiltered if structure.outline.has_jumps else conditioned
                    values, anchors, notes = update(
                        walk_of(model), structure, dataset, units, values, anchors, seed
                    )
                    plan.notes.extend(notes)
            latent, observed, drawn = simulate_rows(
                model, structure, dataset, wanted, draws, seed, values, anchors
            )
            paths = Paths(drawn, latent, dataset.nodes_at(wanted.unit, wanted.time), wanted.time)
            plan.notes.extend(box_warnings(model, dataset, paths))
        return tidy(model, shown, latent, observed, numbered=True), plan.notes + wanted.notes

    def predictive_check(
        self,
        data: Any = None,
        *,
        against: str | None = None,
        by: str | None = None,
        bins: int | Sequence[float] = 8,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        corrected: bool = False,
        level: float = 0.95,
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The numbers of a visual predictive check, which `sj.plots.predictive_check` draws.

        The study is simulated again with new units. Each row is a quantile of the measurements in
        one bin: as `observed`, and its median (`simulated`) and interval over the simulations.

        Args:
            data: A table of measurements with their design. By default, the one that was fitted.
            against: The column to bin, such as the time since a dose. By default, the time.
            by: A column whose groups are checked apart.
            bins: How many, or their edges.
            quantiles: Which to compare.
            corrected: Scale each value by its bin's typical prediction over its own, for units
                whose doses or covariates differ. A row's prediction is its simulations' median.
            level: The intervals' probability.
            draws: How many studies to simulate.
            seed: For the simulations.
        """
        check_level(level)
        if not len(quantiles) or not all(0 <= quantile <= 1 for quantile in quantiles):
            raise ValueError(f"`quantiles` must lie between 0 and 1, not {quantiles!r}.")
        if data is not None and not is_table(data):
            raise TypeError("`data` must be a table. The other arguments go by name.")
        model, layout = self._model(), self._layout
        table = self._table if data is None else as_design(data, layout, None)
        table = in_model_terms(model, table, layout, self._details["origin"])[1]
        numbers = read_rows(model, table, layout).numbers
        x = pd.to_numeric(by_row(table, against or layout.time, layout.unit, "against"), "coerce")
        groups = pd.Series(0, table.index) if by is None else by_row(table, by, layout.unit, "by")
        is_measured = np.any([~np.isnan(numbers[name]) for name in model.columns], axis=0)
        if (is_measured & (pd.isna(x) | groups.isna())).any() or not is_measured.any():
            raise ValueError("The check needs measurements, each with its `against` and `by`.")
        drawn, records = self._predicted(table, "population", draws, seed)[0], []
        for column in model.columns:
            observed, simulated = numbers[column], drawn[column].to_numpy().reshape(draws, -1)
            if not np.isfinite(simulated[:, ~np.isnan(observed)]).all():
                raise ValueError(f"Some simulated values of {column!r} are not finite.")
            for group, rows in groups.groupby(groups.where(~np.isnan(observed))).indices.items():
                arrays = np.asarray(x, float)[rows], observed[rows], simulated[:, rows]
                found = compared(*arrays, bins, quantiles, level, corrected)
                keys = {"column": column} | ({} if by is None else {"group": group})
                records += [keys | record for record in found]
        return pd.DataFrame(records)

    def residuals(self) -> pd.DataFrame:
        """One-step-ahead residuals, which are about independent N(0, 1) if the model is right.

        Each measurement is set against its prediction from the unit's earlier rows, by the linear
        noise approximation at the mean parameters and effects. A law that is not normal gives the
        normal quantile of its predictive probability. Rows at `t0` have none.
        """
        with working_precision(self._details["precision"]):
            model, data, structure = self._fitted()
            structure.outline.refuse_jumps("these residuals", "Use `predictive_check`.")
            values = {
                name: value.mean(0) for name, value in self._sample(data, structure, 200)[0].items()
            }
            steps = None if data.layout.is_automatic else max(2, int(data.steps.max()))
            solver = Solver(steps=steps)
            likelihood = LNALikelihood(
                build_problem(walk_of(model), data, structure),
                as_working(segments(data)),
                solver,
                True,
            )
            predicted, residuals = call(one_step_ahead, likelihood, as_working(values))
        node, replicate, column = np.nonzero(
            ~np.isnan(data.values) & (data.steps > 0)[:, None, None]
        )
        table = {
            **({data.layout.unit: data.labels[data.unit[node]]} if data.layout.unit else {}),
            data.layout.time: data.time[node],
            "column": np.array(model.columns)[column],
            "observed": data.values[node, replicate, column],
            "predicted": predicted[node, column],
            "residual": residuals[node, replicate, column],
        }
        return pd.DataFrame(table)

    def _unobserved(self) -> pd.DataFrame:
        """The table without its observations, but for those at each unit's first time."""
        table, (time, unit, *_) = self._table, self._layout
        first = table[time] == (
            table.groupby(unit)[time].transform("min") if unit else table[time].min()
        )
        for column in self._model().columns:
            table[column] = table[column].where(first)
        return table

    def _design(self, times: Any, fitted: Dataset) -> pd.DataFrame:
        layout = fitted.layout
        if times is not None:
            return as_design(times, layout, fitted.labels if layout.unit else None)
        keys = [*filter(None, [layout.unit]), layout.time]
        if fitted.has_own_levels:  # a row for each error that a time has
            columns = [*keys, *(each.column for each in self._model().row_inputs)]
            return self._table.loc[:, columns].drop_duplicates().sort_values(keys)
        units = {layout.unit: fitted.labels[fitted.unit]} if layout.unit else {}
        return pd.DataFrame({**units, layout.time: fitted.time}).loc[fitted.reported]


def _of_units(draws: np.ndarray, known: np.ndarray) -> np.ndarray:
    """NaN for a unit that the fit does not have."""
    return np.concatenate([draws, np.nan * draws[:, :1]], axis=1)[:, known]


def _of_occasions(slot: Slot, draws: np.ndarray, fitted: Dataset, dataset: Dataset) -> np.ndarray:
    """NaN for an occasion that the fit does not have."""
    if slot.occasion is None:
        return draws
    old, new = (data.designs[Occasion(slot.occasion).key].terms for data in (fitted, dataset))
    index = [old.index(each) if each in old else -1 for each in new]
    return np.concatenate([draws, np.nan * draws[:, :, :1]], axis=2)[:, :, index]


def _dataset(
    model: Model, rows: Rows, present: np.ndarray, fitted: Dataset, stops: tuple
) -> Dataset:
    """Of the `present` units."""
    numbers = dict(rows.numbers)
    for declared in model.row_inputs:  # a unit needs none, unless it has measurements to weigh
        laws = zip(model.law_columns, model.law_inputs, strict=True)
        names = [
            declared.column,
            *(n for columns, inputs in laws if declared in inputs for n in columns),
        ]
        is_filled = np.any([~np.isnan(numbers[name]) for name in names], axis=0)
        is_empty = np.bincount(rows.units, is_filled)[rows.units] == 0
        numbers[declared.column] = np.where(is_empty, 1.0, numbers[declared.column])
    dataset = build_dataset(
        model,
        dataclasses.replace(rows, numbers=numbers),
        np.flatnonzero(np.isin(rows.units, present)),
        fitted=fitted.covariates,
        stops=stops,
    )
    check_initial(model, dataset)
    return dataset


def _anchors(
    plan: Plan, present: np.ndarray, dataset: Dataset, fitted: Dataset, states: np.ndarray
) -> np.ndarray:
    """The fit's draws of the states, at the nodes where they still hold."""
    position = np.full(len(fitted.labels) + 1, -1)
    position[plan.known[present]] = np.arange(len(present))
    unit, time = position[fitted.unit[fitted.reported]], fitted.time[fitted.reported]
    departs, is_measured = plan.departs[present], plan.measured[present][unit]
    is_kept = unit >= 0  # those of a unit with new measurements serve as a first guess
    if np.isnan(states[:, is_kept & ~is_measured]).any():
        raise ValueError(
            "The states were not kept. Pass `keep='all'` to `sj.fit_each`, or `given='effects'` "
            "here."
        )
    if (is_left := is_kept & ~is_measured & (time > departs[unit])).any():
        first = unit[is_left.argmax()]
        plan.notes.append(
            f"The table changes the doses or inputs of {plan.name(present[first])} from "
            f"{dataset.layout.time} {departs[first]:g} on, before its data end. From there its "
            "path is simulated anew, and does not follow the measurements."
        )
    anchors, is_kept = np.full((len(states), *dataset.known.shape), np.nan), is_kept & ~is_left
    anchors[:, dataset.nodes_at(unit[is_kept], time[is_kept])] = states[:, is_kept]
    return anchors


def _like(dataset: Dataset, fitted: Dataset, known: np.ndarray) -> Dataset:
    """With steps as long as the fit's were at that time, or as its longest after the data end."""
    sizes = fitted.duration / np.maximum(fitted.steps, 1)
    longest = fitted.layout.max_step or sizes.max()
    if longest == 0 or fitted.layout.is_automatic:
        return dataset
    fitted_unit = known[dataset.unit]
    within = np.minimum(fitted.nodes_at(fitted_unit, dataset.time), len(sizes) - 1)
    is_within = (fitted.unit[within] == fitted_unit) & (sizes[within] > 0)
    return dataset.with_step_size(np.where(is_within, sizes[within], longest))
