"""Dates, in the forms in which people write them."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .tables import as_numbers, distinct_cells

_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_REMEDY = "Write them as 2024-01-31, or convert the column with `pandas.to_datetime`."


def as_dates(column: pd.Series) -> pd.Series | None:
    """The dates that a column holds, or None if it holds something else."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    if pd.api.types.is_timedelta64_dtype(column):
        return None
    if pd.api.types.is_numeric_dtype(column):
        return _compact(column, column.to_numpy(float, na_value=np.nan))
    codes, cells = distinct_cells(column)
    given = cells.dropna()
    if not len(given):
        return None
    if not given.str.match(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}|\d{8}[T ]\d\d").all():
        numbers = as_numbers(cells)
        return (
            _compact(column, numbers[codes]) if np.isfinite(numbers).sum() == len(given) else None
        )
    readings = _readings(cells.str.replace(r"^(\w+)[/. ](\w+)[/. ]", r"\1-\2-", regex=True))
    if len(readings) != 1:
        problem = "could be day-month or month-day" if readings else "cannot all be read"
        raise ValueError(
            f"The dates in {column.name!r}, such as {given.iloc[0]!r}, {problem}. {_REMEDY}"
        )
    return readings[0].take(codes).set_axis(column.index)


def are_days_already(column: pd.Series, dates: pd.Series) -> bool:
    """Whether numbers such as 20240131 lie as far apart as their dates, as within one month."""
    if not pd.api.types.is_numeric_dtype(column):
        return False
    return (dates.max() - dates.min()) / pd.Timedelta(days=1) == column.max() - column.min()


def as_date(value: Any, name: str) -> Any:
    """One date, read as a column's would be. None for a number that is no date."""
    if (dates := as_dates(pd.Series([value], name=name))) is not None:
        return dates.iloc[0]
    return None if value is None or isinstance(value, int | float) else pd.Timestamp(value)


def _readings(cells: pd.Series) -> Sequence[pd.Series]:
    """The distinct ways in which every cell is a date."""
    days = ("%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%B-%Y")
    zoned = cells.dropna().str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)$")
    offsets = set(cells.dropna().str[-5:]) if zoned.all() else ()
    readings: list[pd.Series] = []
    for form in (
        "ISO8601",
        *(day + clock for day in days for clock in ("", " %H:%M", " %H:%M:%S")),
    ):
        dates = pd.to_datetime(cells, format=form, errors="coerce", utc=len(offsets) > 1)
        if dates.count() == cells.count() and not any(dates.equals(other) for other in readings):
            readings.append(dates)
    return readings


def _parsed(numbers: np.ndarray, form: str, digits: int) -> pd.Series:
    """Each number as a date of that form, from 1600 to 2199, or NaT."""
    fits = (numbers >= 10 ** (digits - 2)) & (numbers < 10**digits) & (np.floor(numbers) == numbers)
    text = np.full(len(numbers), None)
    text[fits] = [f"{number:0{digits}.0f}" for number in numbers[fits]]
    dates = pd.to_datetime(pd.Series(text), format=form, errors="coerce")
    return dates.where(dates.dt.year.between(1600, 2199))


def _compact(column: pd.Series, numbers: np.ndarray) -> pd.Series | None:
    """Numbers such as 20240131. Few others are dates by chance, so a majority settles it."""
    if not (numbers >= 1e6).any():
        return None
    codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
    distinct = np.asarray(distinct)
    given = np.isfinite(distinct)
    for digits, form in _COMPACT.items():
        if not (distinct >= 10 ** (digits - 1)).any():
            break
        dates = _parsed(distinct, form, digits)
        fits = dates.notna().to_numpy()
        if fits.any() and 2 * fits.sum() > (distinct >= 1e6).sum():
            if (wrong := given & ~fits).any():
                raise ValueError(
                    f"{column.name!r} holds dates such as {distinct[fits][0]:.0f}, and also "
                    f"{distinct[wrong][0]:.15g}, which is not one. {_REMEDY}"
                )
            return dates.take(codes).set_axis(column.index)
    return None


def check_plain_times(name: str, times: np.ndarray, has_time_unit: bool) -> None:
    """Catch numbers that may be dates, in a form that does not say which."""
    times = times[np.isfinite(times)]
    if not len(times) or times.min() < 2e4:
        return
    times = np.unique(times)
    if has_time_unit and times[-1] < 8e4:
        raise ValueError(
            f"{name!r} holds numbers such as {times[0]:g}, which may be a spreadsheet's serial "
            "dates. Save them as dates or, if they are times, leave `time_unit` out."
        )
    if len(times) < 2 or times[-1] >= 1e8 or (times % 1).any():
        return
    forms = {"%y%m%d": 6, "%d%m%Y": 8, "%m%d%Y": 8}
    periods = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", f"{t:.0f}") for t in times)
    if periods or any(_parsed(times, *form).notna().all() for form in forms.items()):
        doubt = (
            f"{name!r} holds numbers such as {times[0]:.0f}, which may be dates, or years with "
            f"their months or weeks. {_REMEDY}"
        )
        if has_time_unit:
            raise ValueError(f"{doubt} If they are times, leave `time_unit` out.")
        if times[0] // 100 != times[-1] // 100:
            warnings.warn(f"{doubt} They are taken as plain times.", stacklevel=2)
