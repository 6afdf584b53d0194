"""The records of a file or a data frame, under the names of NONMEM's data items."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..header import marked_records
from ..tables import Table, as_numbers, distinct_cells, load_table, retyped

DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
FLAGS = {"BLQ": 1, "BQL": 1, "BLOQ": 1, "ALQ": -1, "ALOQ": -1}  # with the CENS that each means
LIMITS = {1: ("LLOQ", "LOQ", "LLQ"), -1: ("ULOQ", "ULQ")}
OF_A_DOSE = ("EVID", "MDV", "CMT", "RATE", "DUR", "TINF")

_COMMENT = r"\s*([#@]|C\s*$|C\s|TABLE NO)"
_UNSUPPORTED = {
    "L2": "errors correlated between records. Drop the column to take them as independent",
    "CONT": "an event that spans several records. Put it on one",
    **dict.fromkeys(("PCMT", "CALL"), "an instruction to PREDPP. Drop the column"),
    **dict.fromkeys(("MRG_", "RAW_", "RPT_"), "a special record. Drop those rows"),
    **dict.fromkeys((f"XVID{i}" for i in range(1, 6)), "a repeated event. Drop the column"),
}
_ITEMS = {"ID", "TIME", "DV", "AMT", "SS", "II", "ADDL", "DVID", "YTYPE", "CENS", "LIMIT"}
_ITEMS |= {*DATES, *FLAGS, *LIMITS[1], *LIMITS[-1], *OF_A_DOSE, *_UNSUPPORTED}
_DROPPED = ("DROP", "SKIP")


@dataclasses.dataclass(frozen=True)
class Records:
    table: Table

    def name(self, item: str) -> Any:
        return self.table.find(item)

    def text(self, item: str) -> pd.Series:
        codes, cells = distinct_cells(self.table.column(item, "NONMEM's layout"))
        return cells.take(codes).reset_index(drop=True)

    def numbers(self, item: str, empty: float = 0.0, rows: Any = True) -> np.ndarray:
        """Outside `rows`, a cell may hold any placeholder, and counts as empty."""
        if self.name(item) is None:
            return np.full(len(self.table.frame), empty)
        text = self.text(item)
        values = as_numbers(text)
        if item in ("TIME", "II"):
            clock = text.str.extract(r"^(\d+):([0-5]\d)(?::([0-5]\d))?$").astype(float)
            hours = clock.fillna({2: 0}).to_numpy() @ [1, 1 / 60, 1 / 3600]
            values = np.where(np.isnan(values), hours, values)
        given = text.notna().to_numpy() & rows
        self.refuse(item, given & ~np.isfinite(values), "which is not a number")
        return np.where(given, values, empty)

    def first(self, item: str, where: np.ndarray) -> str:
        position = int(where.argmax())
        cell = self.text(item)[position] if self.name(item) is not None else None
        value = cell.removesuffix(".0") if isinstance(cell, str) else "empty"
        return f"In {self.table.place(position)}, {item} is {value}"

    def refuse(self, item: str, where: np.ndarray, reason: str) -> None:
        if where.any():
            raise ValueError(f"{self.first(item, where)}, {reason}.")

    def warn(self, item: str, where: np.ndarray, reason: str) -> None:
        if where.any():
            warnings.warn(f"{self.first(item, where)}, {reason}.", stacklevel=4)


def load_records(source: Any) -> Records:
    """Without those that are marked to be left out."""
    dates = [f"{date}={word}" for date in DATES for word in _DROPPED]
    table = load_table(source, ["ID", *DATES, *dates], comment=_COMMENT)
    frame = table.frame.dropna(how="all").rename(columns=_label)
    if not frame.empty:
        # A data frame may have gained an index, or had its columns put in another order.
        columns = [0, *(i for i, name in enumerate(frame.columns) if name in ("C", "c"))]
        marks = [_marks(Table(frame, table.row_word), i) for i in dict.fromkeys(columns)]
        if (is_marked := np.any(marks, axis=0)).any():
            frame = retyped(frame.loc[~is_marked], ["ID", *DATES])
    if frame.empty:
        raise ValueError(f"The table has no rows. Its columns are {list(frame.columns)}.")
    records = Records(Table(frame, table.row_word))
    for item, meaning in _UNSUPPORTED.items():
        if records.name(item) is not None:
            text = records.text(item)
            is_used = text.notna().to_numpy() & (as_numbers(text) != 0)
            records.refuse(item, is_used, f"which is not supported: it marks {meaning}")
    if records.name("CMT") is not None:
        is_off = as_numbers(records.text("CMT")) < 0
        records.refuse("CMT", is_off, "which turns a compartment off. That is not supported")
    return records


def _label(name: Any) -> str:
    """As in `$INPUT`: `CP=DV` is `DV`, and a date counts even if it is dropped."""
    name = str(name).lstrip("#@ ") or str(name)
    words = [word.strip() for word in name.split("=")]
    items = [word for word in words if word.upper() in _ITEMS]
    is_dropped = any(word.upper() in _DROPPED for word in words)
    if len(words) == 2 and len(items) == 1 and (items[0].upper() in DATES or not is_dropped):
        return items[0]
    return name


def _marks(table: Table, column: int) -> np.ndarray:
    name = str(table.frame.columns[column])
    codes, distinct = distinct_cells(table.frame.iloc[:, column])
    cells = distinct.fillna("")
    is_marked = np.array(marked_records(cells.tolist(), name, _COMMENT))
    is_doubtful = cells.str.match(r"[^\W\d]" if name.upper() == "C" else "[Cc]").to_numpy(bool)
    if name.upper() == "ID":  # ids may be words
        is_doubtful = is_doubtful & cells.str[1:].isin(cells).to_numpy()
    if (is_doubtful := is_doubtful & ~is_marked).any() and (
        name.upper() == "C" or not is_doubtful.all()
    ):
        position = is_doubtful[codes].argmax()
        warnings.warn(
            f"In {table.place(position)}, {name} is {cells[codes[position]]}, which may be a mark "
            "to ignore the record. It is kept; to leave it out, start it with #.",
            stacklevel=5,
        )
    return is_marked[codes]


def warn_of_empty_covariates(records: Records, is_dose: np.ndarray) -> None:
    found = {}
    for name, column in records.table.frame.items():
        label = str(name).upper()
        is_added = "." in label and label.partition(".")[0] in _ITEMS
        if label in _ITEMS or is_added or set(label.split("=")) & {*_DROPPED, "C"}:
            continue
        codes, cells = distinct_cells(column)
        is_empty = cells.isna().to_numpy()[codes]
        if re.fullmatch(r"(F|D|R|ALAG)\d+", label):  # PREDPP's names for the parts of a dose
            is_empty = is_empty & is_dose
        if (repeated := records.table.find("TIME.dose")) is not None:
            numbers = records.table.frame[repeated]
            is_empty = is_empty & ~(numbers.duplicated() & numbers.notna()).to_numpy()
        if is_empty.any() and np.isfinite(as_numbers(cells)).any():
            found[str(name)] = is_empty
    for name, is_empty in list(found.items())[:1]:
        records.warn(
            name,
            is_empty,
            f"which NONMEM reads as 0. Here the empty cells of {list(found)} are missing values, "
            "so a covariate is filled from the subject's other records. If they mean 0, write 0",
        )
