"""From the records to a table."""

from typing import Any

import numpy as np
import pandas as pd

from ..tables import as_numbers
from .clock import record_times
from .doses import dose_columns, read_regimens
from .measurements import measurement_columns
from .records import OF_A_DOSE, Records, load_records, warn_of_empty_covariates
from .timeline import Timeline, timeline


def read_nonmem(path: Any, *, run_in: int = 50) -> pd.DataFrame:
    """Read a data set in NONMEM's layout, as a table for `fit(..., time="TIME", unit="ID")`.

    The columns keep their names. `DV` is empty where it is not a measurement, and `AMT` where it is
    not a dose. `ADDL`, `II` and `SS` become rows. Where the records need them, columns are added:

    - `AMT.duration`, from `RATE`, for `sj.Dose(state, duration="AMT.duration")`.
    - `AMT.cmt1`, `DV.cmt2`, `DV.dvid1` and so on, if there are several kinds of dose or
      measurement.
    - `DV.censored`, from `CENS` or `BLQ`, with `DV.below`, `DV.above` and `DV.limit`, for
      `sj.obs.Censored(law, below=sj.Input("DV.below"))`.
    - `TIME.reset`, which is 1 where `EVID` or `SS` resets a subject, and `ID.occasion`, which
      counts the runs of records between the resets by `EVID`. If a time goes back there, the later
      ones are moved on to follow the earlier, and `TIME.recorded` has the file's.

    Whatever cannot be honoured, such as `L2`, is refused by name.

    Args:
        path: A file with a header, or a data frame.
        run_in: How many earlier doses bring a record with `SS` to its steady state. A model that
            needs more says so in a warning.
    """
    if not isinstance(run_in, int | np.integer) or run_in < 1:
        raise ValueError(f"`run_in` must be a whole number of doses, 1 or more, not {run_in!r}.")
    records = load_records(path)
    time_name, dv_name = (
        str(records.table.column(item, "NONMEM's layout").name) for item in ("TIME", "DV")
    )
    is_dose, is_measured, is_reset = _events(records)
    ids, opens = _subjects(records)
    time, date_item = record_times(records, opens)
    is_reset, gaps = is_reset & ~opens, np.diff(time, prepend=0) * ~opens
    records.refuse(
        "TIME",
        (gaps < 0) & ~is_reset,
        "earlier than in the record before. Sort the records, or mark a reset with EVID 3 or 4",
    )
    regimens = read_regimens(records, is_dose, gaps.max() or 1.0, run_in)
    measured = measurement_columns(records, is_measured, np.cumsum(opens | (gaps != 0)))
    warn_of_empty_covariates(records, is_dose)
    rows = timeline(time, opens, is_reset, ~np.isnan(measured[""]), regimens, run_in)

    frame, doses = records.table.frame.reset_index(drop=True), {}
    if (amount := records.name("AMT")) is not None:
        doses = {amount + kind: cells for kind, cells in dose_columns(records, regimens).items()}
    values = {dv_name + kind: cells for kind, cells in measured.items()}
    zeros = {name: 0 for item in ("ADDL", "II", "SS") if (name := records.name(item)) is not None}
    for name, column in {time_name: time, **ids, **values, **doses, **zeros}.items():
        frame[name] = column
    frame = _with_added_rows(
        records, frame, rows, np.cumsum(opens), list(doses), regimens.amount > 0
    )
    # An endless infusion's doses all come before its record.
    _clear_doses(records, frame, np.flatnonzero(regimens.is_endless), list(doses))
    frame[time_name] = rows.time

    order = np.lexsort((rows.time, rows.series))
    frame, rows = frame.iloc[order].copy(), Timeline(*(part[order] for part in rows))
    subject = np.cumsum(opens)[rows.record]
    resets = (np.diff(rows.series, prepend=-1) > 0) & (np.diff(subject, prepend=0) == 0)
    if resets.any():
        frame[f"{time_name}.reset"] = 1 * resets
    if is_reset.any():
        occasion = pd.Series(is_reset).groupby(np.cumsum(opens)).cumsum().to_numpy() + 1
        frame[f"{records.name('ID') or 'ID'}.occasion"] = occasion[rows.record]
    if not np.allclose(rows.time, rows.recorded, 1e-7, 1e-7):
        frame[f"{time_name}.recorded"] = rows.recorded
    if not np.isnan(rows.run_in).all():
        frame[f"{time_name}.run_in"] = rows.run_in
    if date_item is not None:  # which must not be counted again, if the table is read again
        name = records.name(date_item)
        frame = frame.rename(columns={name: f"{name}.recorded"})
    return frame.reset_index(drop=True)


def _events(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which records are doses, measurements and resets."""
    amount, missing = records.numbers("AMT"), records.numbers("MDV")
    records.refuse("AMT", amount < 0, "but a dose cannot be negative")
    records.refuse("MDV", ~np.isin(missing, (0, 1, 100, 101)), "but it must be 0 or 1")
    event = 1.0 * ((amount > 0) | (records.numbers("SS") * records.numbers("RATE") != 0))
    event = records.numbers("EVID") if records.name("EVID") is not None else event
    records.refuse("EVID", ~np.isin(event, range(5)), "but it must be 0, 1, 2, 3 or 4")
    is_dose = np.isin(event, (1, 4))
    records.refuse("EVID", ~is_dose & (amount > 0), "but AMT holds a dose. A dose has EVID 1 or 4")
    if records.name("AMT") is None:
        records.refuse("EVID", is_dose, "but there is no column AMT. Give the doses' that name")
    return is_dose, (event == 0) & (missing == 0), event >= 3


def _subjects(records: Records) -> tuple[dict[Any, Any], np.ndarray]:
    """The column of ids, if any, and which records are a subject's first."""
    name, ids = records.name("ID"), pd.Series(np.ones(len(records.table.frame), int))
    if name is not None:
        ids = records.text("ID")
        records.refuse("ID", ids.isna().to_numpy(), "but every record needs one")
        numbers = as_numbers(ids)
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


def _with_added_rows(
    records: Records,
    frame: pd.DataFrame,
    rows: Timeline,
    subject: np.ndarray,
    doses: list[str],
    is_dose: np.ndarray,
) -> pd.DataFrame:
    """An added dose repeats its record, but a covariate that changes keeps to its own times.

    Which columns belong to a dose is for the model to say. It finds their cells by `TIME.dose`,
    the number of the record.
    """
    count, time_name = len(frame), records.name("TIME")
    if len(rows.record) == count:
        return frame
    table = frame.iloc[rows.record].reset_index(drop=True)
    opens = ~np.isnan(rows.run_in)
    repeats = (np.arange(len(table)) >= count) & ~opens
    is_replayed = rows.series != rows.series[rows.record]
    kept, has_blanks = {time_name, *doses, *map(records.name, OF_A_DOSE)}, False
    for name in (name for name in frame.columns if name not in kept):
        in_series, in_subject = (
            frame[name].groupby(groups).transform("nunique").to_numpy()[rows.record] > 1
            for groups in (rows.series[:count], subject)
        )
        if (is_blank := repeats & (in_series | is_replayed & in_subject)).any():
            has_blanks |= bool(table[name][is_blank].notna().any())
            table[name] = table[name].mask(is_blank)
    if has_blanks:
        table[f"{time_name}.dose"] = np.where(
            is_dose[rows.record] & ~opens, rows.record + 1, np.nan
        )
    _set(table, records.name("EVID"), np.flatnonzero(repeats), 1)
    _clear_doses(records, table, np.flatnonzero(opens), doses)
    return table


def _clear_doses(records: Records, table: pd.DataFrame, rows: np.ndarray, doses: list[str]) -> None:
    for name in doses:
        _set(table, name, rows, np.nan)
    for item, value in (("EVID", 2), ("MDV", 1), ("RATE", 0)):
        _set(table, records.name(item), rows, value)


def _set(table: pd.DataFrame, name: Any, rows: np.ndarray, value: float) -> None:
    if name is not None and len(rows):
        column = table[name]
        column = column if pd.api.types.is_numeric_dtype(column) else column.astype(object)
        table[name] = column.mask(np.isin(np.arange(len(table)), rows), value)
