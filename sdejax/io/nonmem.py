"""NONMEM's event records, as a table of doses and measurements."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .tables import Table, as_numbers, distinct_cells, load_table

_COMMENT = r"\s*([#@]|C\s*$|C\s|TABLE NO)"
_MAX_DOSES = 10_000_000
_NUDGE = 1e-9

_CENSORED = (
    "a censored measurement. Set DV to the limit there, drop the column, and use `obs.Censored`"
)
_DATED = "a date. Give TIME as the time since the subject's first record, and drop the column"
_UNSUPPORTED = {
    "SS": "a dose at steady state. Give the earlier doses with ADDL and II instead",
    "L2": "errors correlated between records. Drop the column to take them as independent",
    "CONT": "an event that spans several records. Put it on one",
    **dict.fromkeys(("PCMT", "CALL"), "an instruction to PREDPP. Drop the column"),
    **dict.fromkeys(("MRG_", "RAW_", "RPT_"), "a special record. Drop those rows"),
    **dict.fromkeys((f"XVID{i}" for i in range(1, 6)), "a repeated event. Drop the column"),
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), _DATED),
    **dict.fromkeys(("CENS", "BLQ", "BQL"), _CENSORED),
}


@dataclasses.dataclass(frozen=True)
class _Records:
    table: Table

    def name(self, item: str) -> Any:
        return self.table.find(item)

    def text(self, item: str) -> pd.Series:
        codes, cells = distinct_cells(self.table.column(item, "NONMEM's layout"))
        return cells.take(codes).reset_index(drop=True)

    def numbers(self, item: str, empty: float = 0.0) -> np.ndarray:
        if self.name(item) is None:
            return np.full(len(self.table.frame), empty)
        text = self.text(item)
        values = as_numbers(text)
        if item in ("TIME", "II"):
            clock = text.str.extract(r"^(\d+):([0-5]\d)(?::([0-5]\d))?$").astype(float)
            hours = clock.fillna({2: 0}).to_numpy() @ [1, 1 / 60, 1 / 3600]
            values = np.where(np.isnan(values), hours, values)
        given = text.notna().to_numpy()
        self.refuse(item, given & ~np.isfinite(values), "which is not a number")
        return np.where(given, values, empty)

    def refuse(self, item: str, where: np.ndarray, reason: str) -> None:
        if where.any():
            position = int(where.argmax())
            cell = self.text(item)[position] if self.name(item) is not None else None
            value = cell.removesuffix(".0") if isinstance(cell, str) else "empty"
            raise ValueError(f"In {self.table.place(position)}, {item} is {value}, {reason}.")


def read_nonmem(path: Any) -> pd.DataFrame:
    """Read a data set in NONMEM's layout, as a table for `fit(..., time="TIME", unit="ID")`.

    The columns keep their names. `DV` is empty where it is not a measurement, and `AMT` where it is
    not a dose. `ADDL` and `II` become rows. Where the records need them, columns are added:

    - `AMT.duration`, from `RATE`, for `sj.Dose(state, duration="AMT.duration")`.
    - `AMT.cmt1`, `DV.cmt2`, `DV.dvid1` and so on, if there are several kinds of dose or
      measurement.
    - `TIME.reset`, which is 1 where `EVID` resets a subject, and `ID.occasion`, which counts the
      runs of records between resets. If a time goes back there, the later ones are moved on to
      follow the earlier, and `TIME.recorded` has the file's.

    Whatever cannot be honoured, such as `SS`, is refused by name.

    Args:
        path: A file with a header, or a data frame.
    """
    table = load_table(path, ["ID"], comment=_COMMENT)
    frame = table.frame.dropna(how="all").rename(columns=lambda name: str(name).lstrip("#@ "))
    if frame.empty:
        raise ValueError(f"The table has no rows. Its columns are {list(frame.columns)}.")
    records = _Records(Table(frame, table.row_word))
    time_name, dv_name = (
        str(records.table.column(i, "NONMEM's layout").name) for i in ("TIME", "DV")
    )
    time = records.numbers("TIME", np.nan)
    records.refuse("TIME", np.isnan(time), "but every record needs a time")
    is_dose, is_measured, is_reset = _events(records)
    _refuse_unsupported(records, is_measured)
    ids, opens = _subjects(records)
    is_reset = is_reset & ~opens
    series, recorded = np.cumsum(opens | is_reset), time
    time = _running_on(records, recorded, opens, is_reset)

    columns: dict[Any, Any] = {time_name: time, **ids}
    values = np.where(is_measured, _only(records, is_measured).numbers("DV", np.nan), np.nan)
    kinds = _kinds(records, ("DVID", "YTYPE", "CMT"), ~np.isnan(values))
    columns |= {dv_name + kind: np.where(rows, values, np.nan) for kind, rows in kinds.items()}
    doses, is_bolus = _doses(records, is_dose)
    frame = frame.reset_index(drop=True)
    for name, column in {**columns, **doses}.items():
        frame[name] = column
    frame[time_name] = _in_order(time, np.cumsum(opens), is_bolus, is_reset, ~np.isnan(values))
    added = _additional(records, frame, list(doses), is_dose, is_reset, series, time)
    for item in ("ADDL", "II"):
        if (name := records.name(item)) is not None:
            frame[name] = 0
            added[name] = 0
    if len(added):
        frame = pd.concat([frame, added])
        frame = frame.iloc[np.lexsort((frame[time_name], series[frame.index]))]
    source = frame.index.to_numpy()
    if is_reset.any():
        occasion = series - np.maximum.accumulate(series * opens) + 1
        frame[f"{time_name}.reset"] = 1 * (is_reset[source] & ~frame.index.duplicated())
        frame[f"{records.name('ID') or 'ID'}.occasion"] = occasion[source]
    if (time != recorded).any():
        own = _rounded(frame[time_name].to_numpy() - (time - recorded)[source], 12)
        frame[f"{time_name}.recorded"] = np.where(frame.index.duplicated(), own, recorded[source])
    return frame.reset_index(drop=True)


def _only(records: _Records, rows: np.ndarray) -> _Records:
    """With `DV` blank in the other rows, where it may hold any placeholder."""
    frame = records.table.frame.copy()
    frame[records.name("DV")] = frame[records.name("DV")].where(rows)
    return _Records(Table(frame, records.table.row_word))


def _events(records: _Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which records are doses, measurements and resets."""
    amount, missing = records.numbers("AMT"), records.numbers("MDV")
    records.refuse("AMT", amount < 0, "but a dose cannot be negative")
    records.refuse("MDV", ~np.isin(missing, (0, 1, 100, 101)), "but it must be 0 or 1")
    event = records.numbers("EVID") if records.name("EVID") is not None else 1.0 * (amount > 0)
    records.refuse("EVID", ~np.isin(event, range(5)), "but it must be 0, 1, 2, 3 or 4")
    is_dose = np.isin(event, (1, 4))
    records.refuse("EVID", ~is_dose & (amount > 0), "but AMT holds a dose. A dose has EVID 1 or 4")
    if records.name("AMT") is None:
        records.refuse("EVID", is_dose, "but there is no column AMT. Give the doses' that name")
    return is_dose & (amount > 0), (event == 0) & (missing == 0), event >= 3


def _refuse_unsupported(records: _Records, is_measured: np.ndarray) -> None:
    for item, meaning in _UNSUPPORTED.items():
        if records.name(item) is not None:
            text = records.text(item)
            is_used = text.notna().to_numpy() & (as_numbers(text) != 0)
            is_used &= is_measured | (meaning != _CENSORED)
            records.refuse(item, is_used, f"which is not supported: it marks {meaning}")
    if records.name("CMT") is not None:
        is_off = as_numbers(records.text("CMT")) < 0
        records.refuse("CMT", is_off, "which turns a compartment off. That is not supported")


def _subjects(records: _Records) -> tuple[dict[Any, Any], np.ndarray]:
    """The column of ids, if any, and which records are a subject's first."""
    name, ids = records.name("ID"), pd.Series(np.ones(len(records.table.frame), int))
    if name is not None:
        ids = records.text("ID")
        records.refuse("ID", ids.isna().to_numpy(), "but every record needs one")
        numbers = as_numbers(ids)
        if np.isfinite(numbers).mean() > 0.5:
            is_comment = ids.str.match(r"[Cc]").to_numpy(bool)
            records.refuse(
                "ID", is_comment, "among numbers. To leave a record out, start it with #"
            )
        if ids.str.fullmatch(r"(0|[1-9]\d{0,14})(\.0*)?|\d\.\d+[Ee]\+\d+").all():
            ids = pd.Series(numbers if (numbers % 1).any() else numbers.astype(int))
    opens = (ids != ids.shift()).to_numpy()
    records.refuse(
        "ID",
        opens & ids.duplicated().to_numpy(),
        "which came earlier too, and which NONMEM would take for a new subject. Keep a subject's "
        "records together, and give each subject its own ID",
    )
    return {} if name is None else {name: ids.to_numpy()}, opens


def _rounded(times: np.ndarray, figures: int = 13) -> np.ndarray:
    """Rounding makes 3 × 0.1 the 0.3 of another record."""
    return np.array([float(f"{t:.{figures}g}") for t in times])


def _running_on(
    records: _Records, time: np.ndarray, opens: np.ndarray, is_reset: np.ndarray
) -> np.ndarray:
    """With a reset at which the clock goes back moved to the time of the record before it."""
    back = np.maximum(-np.diff(time, prepend=0), 0) * ~opens
    records.refuse(
        "TIME",
        (back > 0) & ~is_reset,
        "earlier than in the record before. Sort the records, or mark a reset with EVID 3 or 4",
    )
    shift = pd.Series(back).groupby(np.cumsum(opens)).cumsum().to_numpy()
    if not shift.any():
        return time
    moved = np.where(shift > 0, _rounded(time + shift), time)
    return pd.Series(moved).groupby(np.cumsum(opens)).cummax().to_numpy()


def _kinds(records: _Records, items: tuple[str, ...], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows under each column's suffix: all of them, and each kind if there are several."""
    for item in (item for item in items if records.name(item) is not None):
        kind = records.text(item).fillna("0").str.removesuffix(".0").to_numpy()
        if len(distinct := sorted(set(kind[rows]))) > 1:
            return {"": rows} | {f".{item.lower()}{k}": rows & (kind == k) for k in distinct}
    return {"": rows}


def _doses(records: _Records, is_dose: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns of amounts and durations, and which records are boluses."""
    amount, rate = records.numbers("AMT"), records.numbers("RATE")
    records.refuse("RATE", (rate != 0) & ~is_dose, "but the record gives no dose")
    records.refuse(
        "RATE",
        (rate < 0) & (rate != -2),
        "which is not supported. Give the rate, or -2 for a duration that the model gives",
    )
    duration = amount / np.where(rate > 0, rate, np.inf)
    for item in ("DUR", "TINF"):
        duration = np.where(is_dose & (duration == 0), records.numbers(item), duration)
        records.refuse(item, duration < 0, "but a duration cannot be negative")
    is_modelled, columns = (rate == -2) & (duration == 0), {}
    kinds = _kinds(records, ("CMT",), is_dose) if records.name("AMT") is not None else {}
    for kind, rows in kinds.items():
        name = records.name("AMT") + kind
        columns[name] = np.where(rows, amount, np.nan)
        if len(kinds) > 1 and not kind:
            continue
        if (rows & is_modelled).any():
            reason = "but other doses there have RATE -2. Give the two kinds different CMT"
            records.refuse("RATE", rows & ~is_modelled, reason)
            columns[f"{name}.duration"] = np.array([None, "modelled"])[rows.astype(int)]
        elif duration[rows].any():
            columns[f"{name}.duration"] = np.where(rows, duration, np.nan)
    return columns, is_dose & (duration == 0) & ~is_modelled


def _in_order(
    time: np.ndarray,
    subject: np.ndarray,
    is_bolus: np.ndarray,
    is_reset: np.ndarray,
    is_measured: np.ndarray,
) -> np.ndarray:
    """Records at one time act in their order. A table's are measured, then reset, then dosed."""
    together = [subject, time]
    follows = pd.Series(time).groupby(together).cumcount().to_numpy() > 0
    acted = pd.Series(is_bolus | is_reset).groupby(together).cumsum().to_numpy()
    seen = pd.Series(np.where(is_measured, acted, 0)).groupby(together).cummax()
    is_later = (seen.groupby(together).diff().fillna(0) > 0) | is_reset & follows
    moves = is_later.groupby(together).cumsum().to_numpy()
    return time + moves * _NUDGE * np.maximum(np.abs(time), 1)


def _additional(
    records: _Records,
    frame: pd.DataFrame,
    dose_columns: list[str],
    is_dose: np.ndarray,
    is_reset: np.ndarray,
    series: np.ndarray,
    time: np.ndarray,
) -> pd.DataFrame:
    """The doses that `ADDL` implies, indexed by their records. A reset cancels those to come."""
    count, interval = records.numbers("ADDL"), records.numbers("II")
    records.refuse("ADDL", (count < 0) | (count % 1 != 0), "but it must be a count of doses")
    records.refuse("ADDL", (count > 0) & ~is_dose, "but the record gives no dose")
    records.refuse("II", (count > 0) & (interval <= 0), "but ADDL needs the time between doses")
    records.refuse("ADDL", count.cumsum() > _MAX_DOSES, f"past the limit of {_MAX_DOSES:,} doses")
    source = np.repeat(np.arange(len(count)), count.astype(int))
    number = np.arange(len(source)) - np.searchsorted(source, source) + 1
    due = _rounded(time[source] + number * interval[source])
    after = np.minimum(np.searchsorted(series, series[source], side="right"), len(series) - 1)
    kept = ~((series[after] > series[source]) & is_reset[after]) | (due < time[after])
    added = frame.iloc[source[kept]].copy()
    if not len(added):
        return added
    # A covariate that changes must keep to its own records.
    own = {records.name(i) for i in ("EVID", "MDV", "CMT", "RATE", "DUR", "TINF")} | {*dose_columns}
    varies: dict[Any, Any] = {
        name: frame[name].groupby(series).nunique().max() > 1 for name in frame.columns
    }
    for name in frame.columns:
        if varies[name] and name not in own:
            added[name] = added[name].where(np.zeros(len(added), bool))
    added[records.name("TIME")] = due[kept]
    if (event := records.name("EVID")) is not None:
        added[event] = 1
    return added
