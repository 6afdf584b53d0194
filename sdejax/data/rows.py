"""The columns that a model needs, as numbers, with each row's fault if it has one."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..io.dates import are_days_already, as_date, as_dates, check_plain_times
from ..io.tables import Table, as_numbers, distinct_cells, load_table, warn_of_lookalikes, widened
from ..model.model import Model
from .added import check_added_columns, with_repeated_parts
from .censoring import check_censoring
from .columns import numeric_columns
from .design import Covariate, as_covariate
from .formulas import formula_columns
from .steady_state import check_run_in

_DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "year": 365.25,
}


class Layout(NamedTuple):
    """How a table is laid out, and how finely its intervals are cut."""

    time: str = "time"
    unit: str | None = None
    time_unit: str | None = None
    substeps: int | None = None
    max_step: float | None = None

    @property
    def reset(self) -> str:
        """The column, if the table has it, that is 1 where a unit returns to its initial state."""
        return f"{self.time}.reset"

    @property
    def is_automatic(self) -> bool:
        """Whether the user gave no grid, and so wants the answer for the SDE itself."""
        return self.substeps is None and self.max_step is None

    def elapsed(self, durations: pd.Series) -> np.ndarray:
        name = (self.time_unit or "").lower().removesuffix("s")
        if name not in _DAYS:
            raise ValueError(
                f"{self.time!r} holds dates or durations. Pass `time_unit=`, one of "
                f"{list(_DAYS)}: the unit in which the model's rates are measured."
            )
        return (durations / pd.Timedelta(days=1)).to_numpy(float) / _DAYS[name]

    def since(self, origin: pd.Timestamp, dates: pd.Series) -> np.ndarray:
        if dates.notna().any() and (origin.tz is None) != (dates.dt.tz is None):
            raise ValueError(
                f"Time is counted from {origin}, but {self.time!r} holds dates such as "
                f"{dates.min()}. Give a time zone to both or to neither, `t0` included."
            )
        return self.elapsed(dates - origin)


@dataclasses.dataclass(frozen=True)
class Rows:
    table: Table
    layout: Layout
    time: np.ndarray
    t0: float | None
    units: np.ndarray  # codes into `labels`
    labels: np.ndarray
    numbers: dict[str, np.ndarray]
    covariates: dict[str, Covariate]
    faults: dict[int, str]  # by position; raised when a row is used, so it spoils one series only
    origin: str | None  # the date at time zero
    most_resets: int = 0  # of any unit

    def place(self, position: Any) -> str:
        unit = f"{self.layout.unit} {self.labels[self.units[position]]}, " * bool(self.layout.unit)
        return unit + self.table.place(position)

    def as_frame(self, positions: np.ndarray) -> pd.DataFrame:
        """A clean table of these rows, from which the same dataset can be built again."""
        unit = {self.layout.unit: self.labels[self.units]} if self.layout.unit else {}
        columns = {**self.numbers, **unit, **self.covariates, self.layout.time: self.time}
        return pd.DataFrame({name: column[positions] for name, column in columns.items()})


def read_rows(
    model: Model, data: Any, layout: Layout, by: str | None = None, *, observed: bool = True
) -> Rows:
    """Unless `observed`, the table is a design, whose columns of observations may be absent."""
    _check_steps(layout)
    wanted, in_formulas = numeric_columns(model), formula_columns(model.formulas)
    table = load_table(data, [name for name in (layout.unit, by) if name is not None])
    if observed:
        table = widened(table, model.columns, [layout.time, layout.unit, by, *wanted, *in_formulas])
    table = Table(table.frame.dropna(how="all"), table.row_word)
    if table.frame.empty:
        raise ValueError(f"The table has no rows. Its columns are {list(table.frame.columns)}.")
    check_added_columns(model, table)
    if observed:
        check_censoring(model, table)
    faults: dict[int, str] = {}
    # A start that a file gives holds at the file's time zero, wherever the rows begin.
    given = model.t0 if model.t0 is not None or not model.initial else model.sde._start_time
    time, t0, origin = _times(table, layout, given, faults)
    numbers = {
        name: np.full(len(time), np.nan)
        if not observed and name in model.columns and table.find(name) is None
        else _numbers(table.column(name, role), faults)
        for name, role in wanted.items()
    }
    for name, law in zip(model.columns, model.column_laws, strict=True):
        values = numbers[name]
        for position in np.flatnonzero(np.isfinite(values) & ~law.allows(values)).tolist():
            faults[position] = (
                f"{name!r} is {values[position]:g} at {layout.time} {time[position]:g}, but under "
                f"`obs.{type(law).__name__}` it must be {law.allowed}"
            )
    units, labels = np.zeros(len(time), int), np.zeros(1, int)
    if layout.unit is not None:
        units, labels = identify(table, layout.unit, "`unit=`")
    covariates = {name: as_covariate(table.column(name, "a formula")) for name in in_formulas}
    if table.find(name := f"{layout.time}.dose") is not None:
        record = _numbers(table.column(name, "a repeated dose"), faults)
        numbers = with_repeated_parts(model, numbers, units, record)
    if table.find(name := f"{layout.time}.run_in") is not None:
        lengths = _numbers(table.column(name, "a run-in"), faults)
        if (lengths > 0).any():
            check_run_in(model, numbers, lengths[lengths > 0].min())
    resets = 0
    if table.find(layout.reset) is not None:
        flags = numbers[layout.reset] = _numbers(table.column(layout.reset, "a reset"), faults)
        for position in np.flatnonzero(~np.isin(np.nan_to_num(flags), (0, 1))).tolist():
            faults[position] = f"{layout.reset!r} must be 1 at a reset, and 0 or empty elsewhere"
        series = np.zeros(len(time), int) if by is None else identify(table, by, "`by=`")[0]
        times = pd.Series(np.where(flags == 1, time, np.nan))
        resets = int(times.groupby([series, units]).nunique().to_numpy().max())
    return Rows(table, layout, time, t0, units, labels, numbers, covariates, faults, origin, resets)


def _check_steps(layout: Layout) -> None:
    substeps = 1 if layout.substeps is None else layout.substeps
    if not isinstance(substeps, int | np.integer) or substeps < 1:
        raise ValueError(f"`substeps` must be a whole number, 1 or more, not {layout.substeps!r}.")
    if layout.max_step is not None and not layout.max_step > 0:
        raise ValueError(f"`max_step` must be positive, not {layout.max_step!r}.")


def identify(table: Table, name: str, role: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the sorted ids. Text becomes integers only if that loses nothing."""
    column = table.column(name, role)
    ids = column.to_numpy()
    if not pd.api.types.is_numeric_dtype(column) or ids.dtype == object:
        codes, cells = distinct_cells(column)
        warn_of_lookalikes(name, cells, "ids")
        plain = [isinstance(c, str) and c.isdecimal() and str(int(c)) == c for c in cells]
        fits = all(plain) and max(map(len, cells)) < 19
        ids = cells.to_numpy(int if fits else object)[codes]
    codes, labels = pd.factorize(ids, sort=True)
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} is missing in {table.place(codes.argmin())}. Every row needs it."
        )
    return codes, np.asarray(labels)


def _numbers(column: pd.Series, faults: dict[int, str]) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        wrong = np.isinf(values)
    else:
        codes, cells = distinct_cells(column)
        values = as_numbers(cells)[codes]
        wrong = cells.notna().to_numpy()[codes] & ~np.isfinite(values)
    for position in np.flatnonzero(wrong).tolist():
        faults[position] = (
            f"{column.name!r} holds {str(column.iloc[position])!r}, which is not a finite number. "
            "Correct it, or leave the cell empty if the value is missing"
        )
    return values


def _times(
    table: Table, layout: Layout, t0: Any, faults: dict[int, str]
) -> tuple[np.ndarray, float | None, str | None]:
    column, origin = table.column(layout.time, "`time=`"), None
    dates, start = as_dates(column), as_date(t0, "t0")
    if dates is not None and (layout.time_unit or not are_days_already(column, dates)):
        origin = dates.min() if start is None else start
        time = layout.since(origin, dates)
    elif pd.api.types.is_timedelta64_dtype(column):
        time = layout.elapsed(column)
    else:
        time = _numbers(column, faults)
        if start is None:
            check_plain_times(layout.time, time, bool(layout.time_unit))
        elif isinstance(t0, int | float) and not (layout.time_unit and (time < t0).all()):
            start = None  # a time that is a date only by chance
    if start is not None:
        if layout.time_unit is None:
            raise ValueError(f"`t0` is {t0!r}, but {layout.time!r} holds numbers. Give a number.")
        t0 = 0.0  # also for a fit's own table, whose dates are already counted from t0
    for position in np.flatnonzero(np.isnan(time)).tolist():
        faults.setdefault(position, f"{layout.time!r} is missing. Every row needs a time")
    return time, None if t0 is None else float(t0), None if origin is None else str(origin)
