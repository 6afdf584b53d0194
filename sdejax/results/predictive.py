"""Predictions from a result that holds draws of the parameters and states."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._numerics.ode import Solver
from .._numerics.runtime import as_working, call, working_precision
from ..data.building import build_dataset, check_initial
from ..data.dataset import Dataset
from ..data.events import check_forecast
from ..data.rows import Rows, read_rows
from ..data.segments import segments
from ..likelihoods.lna import LNALikelihood
from ..likelihoods.problem import build_problem
from ..likelihoods.resolution import examine, prepared, walk_of
from ..likelihoods.structure import Structure
from ..model.model import Model
from .layout import label
from .residuals import one_step_ahead
from .result import Result
from .simulation import as_design, design_dataset, is_table, simulate_rows, tidy


class Predictive(Result):
    _draws_group: ClassVar[str]

    def _fitted(self) -> tuple[Model, Dataset, Structure]:
        """The model and data, as they were fitted. Call it at the working precision."""
        model = self._model()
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

    def predict(
        self, times: Any = None, *, given: str = "data", draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Draws of the latent states and of new observations, as a tidy table like `simulate`'s.

        Args:
            times: Times for every unit, or a table of units and times with any later doses and
                inputs. They may lie between or after the data's. By default, the data's own.
            given: What the prediction is conditional on. `"data"`: each unit's own path, continued
                as a forecast. `"effects"`: the experiment run again, with each unit's effects and
                initial state but a new path. `"population"`: new units, with the table's
                covariates.
            draws: How many.
            seed: The same seed gives the same table.
        """
        if given not in ("data", "effects", "population"):
            raise ValueError(f"`given` must be 'data', 'effects' or 'population', not {given!r}.")
        if draws < 1:
            raise ValueError(f"`draws` must be 1 or more, not {draws!r}.")
        with working_precision(self._details["precision"]):
            model, fitted, structure = self._fitted()
            values, states = self._sample(fitted, structure, draws)
            design, anchors = self._design(times, fitted), None
            if given == "population":
                values = {s.name: values[s.name] for s in structure.slots if not s.per_unit}
                own = (
                    design
                    if is_table(times)
                    else pd.concat([design, self._unobserved()], ignore_index=True)
                )
                rows = read_rows(model, own, fitted.layout, observed=False)
                dataset, nodes = design_dataset(model, rows, fitted.covariates)
                check_initial(model, dataset)
                nodes = nodes[: len(design)]
            else:
                dataset, nodes, anchored = self._merged(model, fitted, design)
                if given == "data":
                    if np.isnan(states).any():
                        raise ValueError(
                            "The states were not kept. Pass `keep='all'` to `sj.fit_each`, or "
                            "`given='effects'` here."
                        )
                    anchors = np.full((draws, *dataset.known.shape), np.nan)
                    anchors[:, anchored] = states
            dataset = _like(dataset, fitted)
            latent, observed, _ = simulate_rows(
                model, structure, dataset, nodes, draws, seed, values, anchors
            )
        return tidy(model, design, latent, observed, numbered=True)

    def residuals(self) -> pd.DataFrame:
        """One-step-ahead residuals, which are about independent N(0, 1) if the model is right.

        Each measurement is set against its prediction from the unit's earlier rows, by the linear
        noise approximation at the mean parameters and effects. A law that is not normal gives the
        normal quantile of its predictive probability. Rows at `t0` have none.
        """
        with working_precision(self._details["precision"]):
            model, data, structure = self._fitted()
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
        """The table without its observations, but for exact ones at each unit's first time."""
        table, (time, unit, *_) = self._table, self._layout
        first = table[time] == (
            table.groupby(unit)[time].transform("min") if unit else table[time].min()
        )
        for column in self._model().columns:
            table[column] = table[column].where(first)
        return table

    def _design(self, times: Any, fitted: Dataset) -> pd.DataFrame:
        layout = fitted.layout
        if times is None:
            units = {layout.unit: fitted.labels[fitted.unit]} if layout.unit else {}
            return (
                pd.DataFrame({**units, layout.time: fitted.time})
                .loc[fitted.reported]
                .reset_index(drop=True)
            )
        design = as_design(times, layout, fitted.labels if layout.unit else None).copy()
        if layout.time in design and not pd.api.types.is_numeric_dtype(design[layout.time]):
            design[layout.time] = layout.elapsed(
                pd.to_datetime(design[layout.time]) - pd.Timestamp(self._details["origin"])
            )
        return design

    def _merged(
        self, model: Model, fitted: Dataset, design: pd.DataFrame
    ) -> tuple[Dataset, np.ndarray, np.ndarray]:
        """The fitted data with the wanted rows added; their nodes; and the fitted rows' nodes."""
        layout, table = fitted.layout, self._table
        for name in filter(None, (layout.time, layout.unit)):
            if name not in design or any(design[name].isna()):
                raise ValueError(f"The table to predict needs the column {name!r} in every row.")
        added = design.drop(columns=list(model.columns), errors="ignore")
        rows = read_rows(
            model, pd.concat([added, table], ignore_index=True), layout, observed=False
        )
        if len(rows.labels) > len(fitted.labels):
            new = sorted(set(map(str, rows.labels)) - set(map(str, fitted.labels)))
            raise ValueError(
                f"The fit has no {layout.unit} {new[0]}. For new units, pass `given='population'`."
            )
        units, times = rows.units[: len(design)], rows.time[: len(design)]
        if len(early := np.flatnonzero(times < fitted.time[fitted.first][units])):
            raise ValueError(
                f"Cannot predict at {layout.time} {times[early[0]]:g}, before the initial state."
            )
        check_forecast(model, rows, fitted, len(design))
        dataset, nodes = design_dataset(
            model, _without_past_doses(model, rows, fitted, len(design)), fitted.covariates
        )
        anchored = dataset.nodes_at(fitted.unit[fitted.reported], fitted.time[fitted.reported])
        return dataset, nodes[: len(design)], anchored


def _without_past_doses(model: Model, rows: Rows, fitted: Dataset, added: int) -> Rows:
    """The fit's table gives the doses up to each unit's last time; the added rows, only after."""
    past = (np.arange(len(rows.time)) < added) & (rows.time <= fitted.time[fitted.last][rows.units])
    doses = {name: np.where(past, np.nan, rows.numbers[name]) for name, _ in model.doses}
    return dataclasses.replace(rows, numbers={**rows.numbers, **doses})


def _like(dataset: Dataset, fitted: Dataset) -> Dataset:
    """With steps as long as the fit's were at that time, or as its longest after the data end."""
    sizes = fitted.duration / np.maximum(fitted.steps, 1)
    longest = fitted.layout.max_step or sizes.max()
    if longest == 0 or fitted.layout.is_automatic:
        return dataset
    size = np.full(len(dataset.time), longest)
    if np.array_equal(dataset.labels, fitted.labels):
        within = np.minimum(fitted.nodes_at(dataset.unit, dataset.time), len(sizes) - 1)
        size = np.where(
            (fitted.unit[within] == dataset.unit) & (sizes[within] > 0), sizes[within], size
        )
    return dataset.with_step_size(size)
