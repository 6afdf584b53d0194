"""The records' times, from dates and clock times."""

import re

import numpy as np
import pandas as pd

from ..dates import as_dates
from .records import DATES, Records

_WORDS = {"d": "day", "m": "month", "y": "year"}
_COMMON_YEAR, _LEAP_YEAR = 2001, 2004


def record_times(records: Records, opens: np.ndarray) -> tuple[np.ndarray, str | None]:
    """And the item of dates, if any. With dates, a time is in hours since the subject's first."""
    time = records.numbers("TIME", np.nan)
    records.refuse("TIME", np.isnan(time), "but every record needs a time")
    items = [
        item
        for item in DATES
        if records.name(item) is not None and not records.text(item).dropna().eq("0").all()
    ]
    if len(items) > 1:
        raise ValueError(f"The columns {items} each give the date. Keep one.")
    if not items:
        return time, None
    first = np.flatnonzero(opens)[np.cumsum(opens) - 1]
    days = _days(records, items[0], first)
    records.warn(
        "TIME",
        (time > 24) & (days != days[first]),
        f"which is no time of day, yet is counted from the start of its {items[0]}, as in NONMEM. "
        f"If TIME is already the time since the start, drop the column {items[0]}",
    )
    return np.round(24 * (days - days[first]) + time - time[first], 10), items[0]


def _days(records: Records, item: str, first: np.ndarray) -> np.ndarray:
    text = records.text(item).str.removesuffix(".0")
    records.refuse(item, text.isna().to_numpy(), "but every record needs a date")
    if text.str.fullmatch(r"-?\d{1,5}").all():
        return text.to_numpy(float)
    # Timestamps, months' names and the like say their own order.
    if text.str.contains(r"[A-Za-z]{3}|\d:\d|^\d{8}$").all() or (
        item != "DAT3" and text.str.match(r"\d{4}\D").all()
    ):
        spaced = text.str.replace(r"^(\d+)([A-Za-z]{3})(\d+)$", r"\1-\2-\3", regex=True)
        if (dates := as_dates(spaced.rename(item))) is not None:
            return _since_epoch(dates.dt.tz_localize(None).dt.normalize())
    fields = [re.findall(r"\d+", cell) for cell in text]
    order = DATES[item] if len(fields[0]) == 3 else DATES[item].replace("y", "")
    fault = (
        f"which is not a {'-'.join(_WORDS[letter] for letter in order)} date. DATE is "
        "month-day-year, DAT1 day-month-year, DAT2 year-month-day and DAT3 year-day-month: name "
        "the column to suit, and write all its dates alike"
    )
    is_odd = np.array([len(each) != len(order) or max(map(len, each)) > 4 for each in fields])
    records.refuse(item, is_odd, fault)
    parts = pd.DataFrame(fields, columns=pd.Index([_WORDS[letter] for letter in order])).astype(int)
    if "y" in order:  # NONMEM's own rule for the century
        year = parts["year"]
        parts["year"] = year + np.select([year <= 50, year < 100], [2000, 1900], 0)
    else:
        has_leap_day = (
            ((parts["month"] == 2) & (parts["day"] == 29)).groupby(first).transform("any")
        )
        parts["year"] = np.where(has_leap_day, _LEAP_YEAR, _COMMON_YEAR)
        month = parts["month"].to_numpy()
        records.warn(
            item,
            (month > 2) & (month[first] <= 2) & ~has_leap_day.to_numpy(),
            "with no year, so February is given 28 days. In a leap year, write the year too",
        )
    dates = pd.to_datetime(parts, errors="coerce")
    records.refuse(item, dates.isna().to_numpy(), fault)
    return _since_epoch(dates)


def _since_epoch(dates: pd.Series) -> np.ndarray:
    return ((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(float)
