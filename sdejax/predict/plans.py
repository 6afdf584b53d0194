"""A table to predict, joined to the table that was fitted."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.columns import numeric_columns
from ..data.dataset import Dataset
from ..data.events import inputs_in
from ..data.formulas import formula_columns
from ..data.rows import Layout, Rows, read_rows
from ..data.windows import snapped
from ..io.dates import as_dates
from ..io.tables import Table, widened
from ..model.curves import unit_name
from ..model.effects import Occasion
from ..model.model import Model


class Plan(NamedTuple):
    """The first `size` rows are to be predicted. The others are the fit's."""

    rows: Rows
    size: int
    known: np.ndarray  # by unit: its position in the fit, or -1
    measured: np.ndarray  # by unit: whether it has measurements that the fit did not
    departs: np.ndarray  # by unit: the time from which its doses or inputs are not the fit's
    notes: list[str]

    def name(self, unit: Any) -> str:
        column = self.rows.layout.unit
        return f"{column} {self.rows.labels[unit]}" if column else "the series"


def in_model_terms(
    model: Model, design: pd.DataFrame, layout: Layout, origin: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table to report on, and the same with the model's spelling and with times as numbers."""
    names = [*filter(None, (layout.time, layout.unit)), layout.reset, *numeric_columns(model)]
    names += formula_columns(model.formulas)
    table = widened(Table(design.dropna(how="all")), model.columns, names)
    found = {spelling: name for name in names if (spelling := table.find(name)) is not None}
    shown = table.frame.rename(columns=found).reset_index(drop=True)
    if shown.empty:
        raise ValueError("There are no times to predict.")
    for name in filter(None, (layout.time, layout.unit)):
        if name not in shown or any(shown[name].isna()):
            raise ValueError(f"The table to predict needs the column {name!r} in every row.")
    times = pd.Series(shown[layout.time]).infer_objects()
    if pd.api.types.is_timedelta64_dtype(times):
        return shown, shown.assign(**{layout.time: layout.elapsed(times)})
    is_number = pd.api.types.is_numeric_dtype(times)
    if (is_number and origin is None) or (dates := as_dates(times)) is None:
        return shown, shown
    if origin is None:
        raise ValueError(
            f"The fit's {layout.time!r} held numbers, so it cannot predict at {dates.iloc[0]}. "
            "Give numbers here too."
        )
    elapsed = layout.since(pd.Timestamp(origin), dates)  # pyright: ignore[reportArgumentType]
    return shown.assign(**{layout.time: dates}), shown.assign(**{layout.time: elapsed})


def read_alone(model: Model, design: pd.DataFrame, layout: Layout) -> Rows:
    """A table that must say all about its units, but for the inputs of observation laws."""
    optional = [each.column for each in model.row_inputs if each.column not in design]
    return read_rows(
        model, design.assign(**dict.fromkeys(optional, np.nan)), layout, observed=False
    )


def joined(
    model: Model, design: pd.DataFrame, table: pd.DataFrame, fitted: Dataset, given: str
) -> Plan:
    layout, size = fitted.layout, len(design)
    both = pd.concat([design, table], ignore_index=True)
    if layout.unit and design[layout.unit].dtype.kind != table[layout.unit].dtype.kind:
        both[layout.unit] = [*map(unit_name, [*design[layout.unit], *table[layout.unit]])]
    rows = read_rows(model, both, layout, observed=False)
    known = np.full(len(rows.labels), -1)
    known[rows.units[size:]] = read_rows(model, table, layout).units
    marks = (rows.units[size:], rows.time[size:])
    time = snapped(rows.units, rows.time, marks, 1e-12 * np.abs(rows.time))
    numbers = {name: column.copy() for name, column in rows.numbers.items()}
    rows = dataclasses.replace(rows, time=time, numbers=numbers)
    plan = Plan(rows, size, known, np.zeros(len(known), bool), np.full(len(known), np.inf), [])
    join = _Join(model, plan, fitted, given)
    join.measurements()
    if given != "population":
        join.check(design)
        join.doses()
        join.inputs()
        join.resets()
    return plan


class _Join:
    """Each method empties the cells that the other table repeats or overrules."""

    def __init__(self, model: Model, plan: Plan, fitted: Dataset, given: str):
        self.model, self.plan, self.fitted, self.given = model, plan, fitted, given
        self.numbers, self.units, self.time = plan.rows.numbers, plan.rows.units, plan.rows.time
        self.is_new = np.arange(len(self.time)) < plan.size
        self.moment = np.unique(self.units + 1j * self.time, return_inverse=True)[1]
        self.fitted_unit = plan.known[self.units]
        self.last = np.where(
            self.fitted_unit < 0, -np.inf, fitted.time[fitted.last][self.fitted_unit]
        )
        self.is_past = self.time < self.last

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over its unit's rows at that time."""
        return np.bincount(self.moment, np.nan_to_num(values * 1.0))[self.moment]

    def earliest(self, where: np.ndarray) -> np.ndarray:
        """By unit, the first time of these rows, or infinity."""
        times = np.full(len(self.plan.known), np.inf)
        np.minimum.at(times, self.units[where], self.time[where])
        return times

    def place(self, where: np.ndarray) -> str:
        row = where.argmax()
        return f"{self.plan.name(self.units[row])} at {self.fitted.layout.time} {self.time[row]:g}"

    def check(self, design: pd.DataFrame) -> None:
        layout, is_unknown = self.fitted.layout, self.fitted_unit < 0
        if is_unknown.any():
            if self.given == "effects" or not any(name in design for name in self.model.columns):
                raise ValueError(
                    f"The fit has no {self.plan.name(self.units[is_unknown.argmax()])}. For new "
                    "units, pass `given='population'`, or their measurements with `given='data'`."
                )
            read_alone(self.model, design, layout)
            if (is_blank := is_unknown & ~self.plan.measured[self.units]).any():
                self.plan.notes.append(
                    f"The fit has no {self.plan.name(self.units[is_blank.argmax()])}, and the "
                    "table has no measurement of it, so it is drawn from the population."
                )
        t0 = self.fitted.time[self.fitted.first][self.fitted_unit]
        if (is_early := ~is_unknown & (self.time < t0)).any():
            raise ValueError(f"Cannot predict {self.place(is_early)}, before the initial state.")
        for column, dose in self.model.doses:
            is_dosed = (self.numbers[column][self.is_new] > 0).any()
            for name, part in dose.parts.items():
                if is_dosed and isinstance(part, str) and part not in design:
                    raise ValueError(
                        f"The table gives doses in {column!r}, so it needs their {name} in "
                        f"{part!r} too. Its cells may be empty."
                    )

    def _unmatched(self, column: np.ndarray) -> np.ndarray:
        """The cells that the other table does not have at that time."""
        cells = pd.DataFrame({"moment": self.moment, "value": column, "is_new": self.is_new})
        mantissa, exponent = np.frexp(column)  # a table may have been through a text file
        cells["value"] = np.ldexp(mantissa.round(9), exponent)
        cells["repeat"] = cells.groupby(list(cells), dropna=False).cumcount()
        return ~cells.duplicated(["moment", "value", "repeat"], keep=False).to_numpy() & ~np.isnan(
            column
        )

    def measurements(self) -> None:
        for columns in self.model.law_columns:
            unmatched = {name: self._unmatched(self.numbers[name]) for name in columns}
            is_fresh = np.any(list(unmatched.values()), axis=0) & self.is_new
            if (
                self.given != "data"
                and (is_ignored := is_fresh & ~self._fixes_start(columns)).any()
            ):
                self.plan.notes.append(
                    f"The measurements in {columns[0]!r}, such as of {self.place(is_ignored)}, are "
                    f"ignored under `given={self.given!r}`. To condition on them, pass "
                    "`given='data'`."
                )
            is_fresh &= self.given == "data"
            self.plan.measured[self.units[is_fresh]] = True
            replaces = self.total(is_fresh) > 0
            for name, is_odd in unmatched.items():
                column = self.numbers[name]
                is_stated = replaces & (self.total(self.is_new & ~np.isnan(column)) > 0)
                if (is_lost := is_stated & is_odd & ~self.is_new).any():
                    self.plan.notes.append(
                        f"The table's {name!r} replaces the fit's for {self.place(is_lost)}. If "
                        "they are replicates, put both in the table."
                    )
                column[self.is_new != is_stated] = np.nan

    def _fixes_start(self, columns: tuple[str, ...]) -> np.ndarray:
        """Rows whose exact value is a new unit's initial state."""
        of = self.model.quantities[self.model.columns.index(columns[0])]
        is_used = (
            self.given == "population" and isinstance(of, str) and of not in self.model.started
        )
        return is_used & (self.time == self.earliest(self.is_new)[self.units])

    def doses(self) -> None:
        for column, dose in self.model.doses:
            amount, is_new = self.numbers[column], self.is_new
            parts = [part for part in dose.parts.values() if isinstance(part, str)]
            sizes = [amount, *(amount * self.numbers[part] for part in parts)]
            differs = np.any(
                [
                    ~np.isclose(self.total(s * is_new), self.total(s * ~is_new), 1e-9, 0)
                    for s in sizes
                ],
                axis=0,
            )
            is_stated = self.total(is_new & ~np.isnan(amount)) > 0
            rewrites = np.isfinite(self.earliest(is_new & self.is_past & (amount > 0)))
            contradicts = is_new & self.is_past & differs
            if self.given == "effects":
                rewrites |= np.isfinite(self.earliest(contradicts & is_stated))
            else:  # a part of the fit's own table changes nothing, nor do zeros that fill a grid
                rewrites &= np.isfinite(self.earliest(contradicts))
            if (is_ignored := contradicts & is_stated & ~rewrites[self.units]).any():
                self.plan.notes.append(
                    f"The fit's {column!r} for {self.place(is_ignored)} is kept, though the table "
                    "has zero there. To run the experiment again, pass `given='effects'`."
                )
            is_rewritten = (rewrites & np.isfinite(begins := self.earliest(is_new)))[self.units]
            is_rewritten &= self.time >= begins[self.units]
            self._depart(self.earliest(is_rewritten & differs & self.is_past))
            amount[is_new != (is_rewritten | is_stated & ~self.is_past)] = np.nan

    def inputs(self) -> None:
        fitted, forcing = self.fitted, self.fitted.forcing
        if forcing.level is None or forcing.slope is None:
            return
        after = np.minimum(
            fitted.nodes_at(self.fitted_unit, self.time), fitted.last[self.fitted_unit]
        )
        node = np.maximum(after - (fitted.time[after] > self.time), 0)
        levels = (
            forcing.level[node] + forcing.slope[node] * (self.time - fitted.time[node])[:, None]
        )
        onward, is_node = levels, (fitted.time[node] == self.time)[:, None]
        levels = np.where(is_node, np.asarray(fitted.levels)[node], onward)
        for index, declared in enumerate(self.model.inputs):
            if declared in self.model.row_inputs or declared.curve:
                continue
            column, is_ramp = self.numbers[declared.column], declared.interpolation != "constant"
            is_given = self.is_new & ~np.isnan(column)
            is_past = self.is_past | is_ramp & (self.time == self.last)
            differs = is_given & is_past & ~np.isclose(column, levels[:, index], 1e-9, 0)
            if isinstance(declared, Occasion):  # two may meet at one time
                differs &= column != onward[:, index]
            rewrites = self.earliest(is_given & is_past if self.given == "effects" else differs)
            begins = np.where(np.isfinite(rewrites), self.earliest(is_given), np.inf)
            is_rewritten = self.time >= begins[self.units]
            # What the fit did between the table's values, or on the way to the first, goes too.
            leaves = begins.copy()
            if is_ramp:
                earlier = ~self.is_new & ~is_rewritten & ~np.isnan(column)
                latest = np.full(len(begins), -np.inf)
                np.maximum.at(latest, self.units[earlier], self.time[earlier])
                leaves = np.where(np.isfinite(begins) & np.isfinite(latest), latest, begins)
            is_repeated = np.isfinite(begins)[self.units] & (self.total(is_given & ~differs) > 0)
            is_dropped = is_rewritten & ~self.is_new & ~np.isnan(column) & ~is_repeated
            self._depart(leaves if is_ramp else self.earliest(differs | is_dropped))
            is_spare = self.is_new != (is_rewritten | (self.total(is_given) > 0) & ~is_past)
            if isinstance(declared, Occasion):  # the fit's last measurement keeps its own
                is_spare &= self.is_new | is_rewritten
            column[is_spare] = np.nan
            if declared in inputs_in(self.model.sde):
                self._check_reach(declared.column)

    def resets(self) -> None:
        if (flags := self.numbers.get(self.fitted.layout.reset)) is not None:
            is_added = (flags == 1) & (self.total(flags * ~self.is_new) == 0)
            self._depart(self.earliest(is_added & self.is_past))

    def _depart(self, times: np.ndarray) -> None:
        np.minimum(self.plan.departs, times, out=self.plan.departs)

    def _check_reach(self, name: str) -> None:
        is_late = (
            past_the_end(self.plan.rows, name, self.last) & self.is_new & (self.fitted_unit >= 0)
        )
        if is_late.any():
            raise ValueError(
                f"The forecast of {self.place(is_late)} goes past the end of the input {name!r}. "
                "Pass a table with its values."
            )


def past_the_end(rows: Rows, name: str, last: np.ndarray) -> np.ndarray:
    """The rows later than both `last` and their unit's last value, unless all its values agree."""
    values, units = rows.numbers[name], rows.units
    ends, low, high = np.full((3, len(rows.labels)), np.nan)
    np.fmax.at(ends, units, np.where(np.isnan(values), np.nan, rows.time))
    np.fmin.at(low, units, values)
    np.fmax.at(high, units, values)
    return ~(rows.time <= np.maximum(ends[units], last)) & (low != high)[units]
