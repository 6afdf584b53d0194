"""A user's table, from a file or a data frame, with typed columns."""

import contextlib
import dataclasses
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .files import read_file

_MISSING = ("", ".", "na", "n/a", "#n/a", "nan", "null", "<na>")
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{}]\d{{3}})+"
_SPACES = " \u00a0\u202f\u2009'’"


def canonical(name: Any) -> str:
    visible = re.sub("[\u00ad\u200b-\u200f\u2060\ufeff]", "", str(name))
    return " ".join(unicodedata.normalize("NFKC", visible).split()).casefold()


def warn_of_lookalikes(column: Any, cells: pd.Series, kind: str) -> None:
    seen: dict[str, str] = {}
    for cell in cells.dropna():
        key = re.sub(r"^(\d+)\.0+$", r"\1", canonical(cell))
        if (other := seen.setdefault(key, cell)) != cell:
            warnings.warn(
                f"{column!r} holds both {other!r} and {cell!r}, which differ only in case, spacing "
                f"or form. They are taken as two {kind}; if they are one, spell them alike.",
                stacklevel=2,
            )
            return


@dataclasses.dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    row_word: str = "row"  # what the frame's index counts

    def find(self, name: Any) -> Any | None:
        """The column of that name, or else the one that differs only in case and spaces."""
        columns = list(self.frame.columns)
        matches = [c for c in columns if c == name]
        matches = matches or [c for c in columns if canonical(c) == canonical(name)]
        if len(matches) > 1:
            raise ValueError(f"The columns {matches} could each be {name!r}. Rename all but one.")
        return matches[0] if matches else None

    def column(self, name: Any, role: str) -> pd.Series:
        found = self.find(name)
        if found is None:
            longer = [
                c for c in self.frame.columns if re.match(rf"{re.escape(str(name))}\W", str(c))
            ]
            hint = f" Write `{longer[0]}` with its backticks." if longer else ""
            raise ValueError(
                f"The table has no column {name!r}, which {role} names. "
                f"Its columns are {list(self.frame.columns)}.{hint * (role == 'a formula')}"
            )
        return pd.Series(self.frame[found])

    def place(self, position: Any) -> str:
        return f"{self.row_word} {self.frame.index[position]}"


def read_table(
    source: Any,
    *,
    variable: str | None = None,
    value: str | None = None,
    text: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, gzip, xlsx or Parquet file, or take a pandas or polars data frame.

    The delimiter, encoding, header row and decimal mark are detected. Where a file could be read in
    two ways, the error says which option settles it.

    Args:
        source: A path or a data frame.
        variable: For a long table, the column that says what each row measures.
        value: For a long table, the column of measurements. Each variable gets a column.
        text: Columns to keep as text. Those with leading zeros, such as "01", always are.
        decimal: "." or ",".
        encoding: The name of the file's encoding.
        sheet: The name or position of a workbook's sheet.
    """
    table = load_table(source, text, decimal=decimal, encoding=encoding, sheet=sheet)
    if (variable is None) != (value is None):
        raise ValueError("A long table needs both `variable=` and `value=`.")
    if variable is not None:
        table = spread(table, variable, value)
    return table.frame.reset_index(drop=True)


def load_table(
    source: Any,
    text: Sequence[Any] = (),
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    comment: str | None = None,
) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return Table(_as_frame(source))
    frame, delimiter = read_file(Path(source).expanduser(), encoding, sheet, comment)
    if not all(dtype == np.dtype(object) for dtype in frame.dtypes):
        return Table(frame)
    columns = [distinct_cells(frame.iloc[:, i]) for i in range(frame.shape[1])]
    as_text = [canonical(name) in map(canonical, text) for name in frame.columns]
    numeric = [cells for (_, cells), keep in zip(columns, as_text, strict=True) if not keep]
    if decimal is None:
        decimal = _decimal_mark(numeric, delimiter) if delimiter and numeric else "."
    typed = [
        (cells if keep else _typed(cells, decimal)).take(codes).set_axis(frame.index)
        for (codes, cells), keep in zip(columns, as_text, strict=True)
    ]
    return Table(pd.concat(typed, axis=1, keys=frame.columns), "line")


def retyped(frame: pd.DataFrame, text: Sequence[str]) -> pd.DataFrame:
    """With numbers in the columns that were text only for the sake of rows now left out."""
    frame = frame.copy()
    for i, name in enumerate(frame.columns):
        column = frame.iloc[:, i]
        if canonical(name) not in map(canonical, text) and column.dtype.name in ("object", "str"):
            codes, cells = distinct_cells(column)
            frame.isetitem(i, _typed(cells, ".").take(codes).to_numpy())
    return frame


def _as_frame(source: Any) -> pd.DataFrame:
    if type(source).__module__.startswith("polars"):
        source = source.lazy().collect()
        source = {name: _from_polars(source[name]) for name in source.columns}
    if isinstance(source, dict):
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"The data must be a data frame or a path, not {type(source).__name__}.")
    named = [name for name in source.index.names if name is not None and name not in source.columns]
    return source.reset_index(named) if named else source


def _from_polars(column: Any) -> Any:
    values, kind = column.to_numpy(), type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(values, column.dtype.categories.to_list() if kind == "Enum" else None)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.to_datetime(values, utc=True).tz_convert(zone)
    return values


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Codes into the column's distinct values, as trimmed NFC text, or NaN where missing."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    cells = [unicodedata.normalize("NFC", str(c).strip()) for c in np.asarray(distinct, object)]
    missing = np.asarray(pd.isna(distinct)) | np.array([c.lower() in _MISSING for c in cells], bool)
    return codes, pd.Series(cells, dtype=object).mask(missing)


def _decimal_mark(columns: list[pd.Series], delimiter: str) -> str:
    joined = "\n".join("\n".join(cells.dropna()) for cells in columns)
    if delimiter != ";" and "," not in joined:
        return "."
    numbers = re.findall(rf"(?m)^[-+−]?[\d{_SPACES}]*[.,][\d.,]*(?:[eE][-+]?\d+)?$", joined)
    certain, doubtful = {}, {}
    for number in numbers:
        mark = max(".,", key=number.rfind)
        if not re.fullmatch(_GROUPED.format(mark), number):
            if number.count(mark) == 1:
                certain.setdefault(mark, number)
        elif number.count(mark) == 1:
            doubtful.setdefault(mark, number)
    if len(certain) == 1:
        return next(iter(certain))
    if not certain and set(doubtful) <= {"," if delimiter == ";" else "."}:
        return next(iter(doubtful), ".")
    raise ValueError(
        "Cannot tell the decimal mark from numbers such as "
        f"{list((certain or doubtful).values())}. Read the file with `read_table(path, "
        "decimal='.')` or `decimal=','`."
    )


def as_numbers(cells: pd.Series, decimal: str = ".", grouped: bool = False) -> np.ndarray:
    """The value of each cell of text, or NaN. Thousands are allowed for only if `grouped`."""
    if decimal == "." and "_" not in "".join(cells.dropna()):
        with contextlib.suppress(ValueError):  # plain numbers need no look at each cell
            return cells.to_numpy(object).astype(float)
    group = _SPACES + ("," if decimal == "." else ".")
    with_groups = re.compile(_GROUPED.format(group) + rf"([{decimal}]\d*)?")

    def number(cell: Any) -> float:
        if not isinstance(cell, str) or "_" in cell:
            return np.nan
        if grouped and with_groups.fullmatch(cell.replace("−", "-")):
            cell = re.sub(f"[{group}]", "", cell)
        if decimal == "," and "." in cell:
            return np.nan
        try:
            return float(cell.replace(decimal, ".").replace("−", "-"))
        except ValueError:
            return np.nan

    return np.fromiter(map(number, cells), float, len(cells))


def _typed(cells: pd.Series, decimal: str) -> pd.Series:
    given = cells.dropna()
    joined = "\n".join(given)
    if re.search(r"(?m)^(0\d+|\d{16,})$", joined):  # an id, which a number would corrupt
        return cells
    numbers = as_numbers(cells, decimal, grouped=True)
    if np.isnan(numbers).sum() == len(cells) - len(given):
        whole = len(given) == len(cells) and not re.search(r"[^-+\d\n]", joined)
        return pd.Series(numbers.astype(int) if whole else numbers)
    if all(re.fullmatch(_ISO_DATE, cell) for cell in given):
        zoned = bool(re.search(r"(?m):\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)$", joined))
        dates = pd.to_datetime(cells, format="ISO8601", utc=zoned, errors="coerce")
        return dates if dates.count() == len(given) else cells
    # Text among numbers: keep each readable one readable, so that an error finds the real culprit.
    return cells.where(np.isnan(numbers), numbers) if decimal == "," else cells


def spread(table: Table, variable: Any, value: Any) -> Table:
    """A long table with one column for each variable. Each row keeps its one measurement."""
    names, values = table.column(variable, "`variable`"), table.column(value, "`value`")
    codes, cells = distinct_cells(names)
    names = cells.to_numpy()[codes]
    warn_of_lookalikes(variable, cells, "variables")
    if (unnamed := pd.isna(names) & values.notna().to_numpy()).any():
        raise ValueError(f"The value in {table.place(unnamed.argmax())} has no {variable!r}.")
    frame = table.frame.drop(columns=[table.find(variable), table.find(value)])
    for name in cells.dropna().unique():
        if name in frame.columns:
            raise ValueError(f"{name!r} is both a column and a value of {variable!r}. Rename one.")
        frame[name] = values.where(names == name).to_numpy()
    return Table(frame, table.row_word)


def widened(table: Table, wanted: Sequence[str], spoken_for: Sequence[Any]) -> Table:
    """The table itself, or its spread if it is plainly a long table of the wanted columns."""
    if any(table.find(name) is not None for name in wanted):
        return table
    taken = [table.find(name) for name in spoken_for if name is not None]
    free = [name for name in table.frame.columns if name not in taken]
    numeric = [name for name in free if pd.api.types.is_numeric_dtype(table.frame[name])]
    for variable in free:
        if variable in numeric:
            continue
        if set(map(canonical, wanted)) <= set(map(canonical, table.frame[variable].unique())):
            if len(numeric) == 1:
                return spread(table, variable, numeric[0])
            raise ValueError(
                f"The table is long, with its variables in {variable!r}. Name its values: "
                f"`read_table(data, variable={variable!r}, value=...)`."
            )
    return table
