"""Read a file as people save them, into cells of text under a header."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .header import Lines, Row, under_header

MAX_BYTES = 1_000_000_000
"""The most that a file may hold, once it is expanded."""
MAX_CELLS = 100_000_000

_DELIMITERS = (",", ";", "\t", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as "surrogateescape" leaves it


class Cells(NamedTuple):
    frame: pd.DataFrame  # indexed by the line of the file
    delimiter: str | None  # None where the format types its numbers


def read_file(
    path: Path, encoding: str | None, sheet: str | int | None, comment: str | None = None
) -> Cells:
    """A row whose first cell matches the pattern `comment` is the header, or is left out."""
    content, name = read_bytes(path), path.name
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old Excel file. Save it as .xlsx or .csv.")
    try:
        if content.startswith(b"PAR1"):
            return Cells(_parquet(content, name), None)
        if content.startswith(b"PK\x03\x04"):
            return Cells(under_header(_sheet(content, sheet, name), name, comment), None)
    except ImportError as error:
        raise ImportError(f"Reading {name} needs the extra `sdejax[files]`.") from error
    text = re.sub(r"\r\n?", "\n", decode(content, encoding, name)).rstrip("\x1a")
    delimiter = _delimiter(text, comment or r"\s*#")
    _check_size(name, cells=text.count("\n") + text.count(delimiter) * (delimiter != " "))
    reader, rows, numbers = _reader(text, delimiter), [], []
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append(tuple(row))  # which the garbage collector need not keep visiting
                numbers.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(f"{name}, line {reader.line_num}: {error}. Check its quotes.") from error
    last_line = text[-10_000:].rstrip().rpartition("\n")[2]
    lines = Lines(rows, numbers, delimiter, opens_quoted=last_line.startswith('"'))
    return Cells(under_header(lines, name, comment), delimiter)


def _check_size(name: str, size: int = 0, cells: int = 0) -> None:
    if size > MAX_BYTES or cells > MAX_CELLS:
        limit = f"{MAX_BYTES / 1e9:g} GB" if size > MAX_BYTES else f"{MAX_CELLS:,} cells"
        raise ValueError(
            f"{name} expands to more than the limit of {limit}. If it is meant to, read the "
            "columns that you need yourself, and pass the data frame."
        )


def read_bytes(path: Path) -> bytes:
    """A file's content, expanded if it is a gzip file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    _check_size(path.name, path.stat().st_size)
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        # The size that a gzip file states wraps round at 4 GB, so count before keeping anything.
        with gzip.open(io.BytesIO(content)) as stream:
            while stream.read(1 << 20):
                _check_size(path.name, stream.tell())
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path.name} is a damaged gzip file: {error}.") from error


def decode(content: bytes, encoding: str | None, name: str) -> str:
    encoding = encoding or next((c for mark, c in _MARKS if content.startswith(mark)), None)
    zeros = {"utf-16-be": content[:200:2].count(0), "utf-16-le": content[1:200:2].count(0)}
    if not encoding and max(zeros.values()) > len(content[:200]) / 10:
        encoding = max(zeros, key=zeros.__getitem__)
    try:
        text = content.decode(encoding) if encoding else _utf8_or_windows(content, name)
    except UnicodeError as error:
        raise ValueError(
            f"Cannot decode {name}. Save it as UTF-8, or pass `encoding=` to `read_table`."
        ) from error
    if (zero := text.rstrip("\0").find("\0")) >= 0:
        raise ValueError(f"{name}, line {_line(text, zero)}, holds a NUL byte. Remove it.")
    return text.lstrip("\ufeff").rstrip("\0")


def _line(text: str, position: int) -> int:
    return len(re.findall(r"\r\n?|\n", text[:position])) + 1


def _utf8_or_windows(content: bytes, name: str) -> str:
    """Byte by byte, since a line pasted in from Windows must not garble all the others."""
    text = content.decode("utf-8", "surrogateescape")
    if text.isascii() or not (stray := _STRAY_BYTE.search(text)):
        return text
    if _STRAY_BYTE.sub("", text).isascii():
        return content.decode("cp1252")
    line = _line(text, stray.start())
    text = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text)
    warnings.warn(
        f"{name} is partly UTF-8, but line {line} is not. The bytes that do not fit were read as "
        f"Windows-1252, the first as {text[stray.start()]!r}. Check that line and save the file as "
        "UTF-8, or pass `encoding=` to `read_table`.",
        stacklevel=2,
    )
    return text


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)(?<! ) +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _delimiter(text: str, comment: str) -> str:
    """The one that splits the most lines into the same number of cells."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = [line[:100_000] for line in text[:200_000].split("\n") if line.strip()]
    lines = ([line for line in lines if not re.match(comment, line)] or lines)[:200]

    def agreeing(delimiter: str) -> int:
        rows = (next(_reader(line, delimiter), []) for line in lines)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max(reversed(_DELIMITERS), key=agreeing)  # a tie goes against the comma, a decimal mark
    return best if 2 * agreeing(best) >= agreeing(" ") else " "


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    stated = parquet.read_metadata(io.BytesIO(content))
    size = sum(stated.row_group(i).total_byte_size for i in range(stated.num_row_groups))
    _check_size(name, size, stated.num_rows * stated.num_columns)
    frame = pd.read_parquet(io.BytesIO(content))
    for field in stated.schema.to_arrow_schema():
        # Unlike an Enum's, these levels are in the order in which the rows happen to have them.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
            frame[field.name] = pd.Categorical(frame[field.name].to_numpy())
    return frame


def _sheet(content: bytes, sheet: str | int | None, name: str) -> Lines:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(name, sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(
            f"{name} is a damaged workbook, or another kind of zip file. Unpack it, or save the "
            "table as .xlsx or .csv."
        ) from error
    sheets = {each.title: _filled_cells(each, name) for each in book.worksheets}
    filled = [title for title, cells in sheets.items() if cells] or list(sheets)
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if (sheet is None and len(filled) > 1) or (sheet is not None and sheet not in sheets):
        raise ValueError(
            f"{name} has the sheets {filled}. Choose one with `read_table(sheet=...)`."
        )
    cells = sheets[filled[0] if sheet is None else sheet]
    columns = sorted({column for row in cells.values() for column in row})
    _check_size(name, cells=len(cells) * len(columns))
    rows: list[Row] = [tuple(row.get(column, "") for column in columns) for row in cells.values()]
    return Lines(rows, list(cells), columns=columns)


def _filled_cells(sheet: Any, name: str) -> dict[int, dict[int, str]]:
    """Text by row and column. The rectangle that holds them all may have billions of cells."""
    from openpyxl.cell.cell import ERROR_CODES

    errors: dict[str, int] = {}

    def text(value: Any, number: int) -> str:
        if value in ERROR_CODES and value != "#N/A":
            errors.setdefault(value, number)
            return "nan"
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    sheet.reset_dimensions()
    cells, visited = {}, 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        visited += len(row) or 1
        _check_size(name, cells=visited)
        filled = {
            i: text(v, number) for i, v in enumerate(row, 1) if v is not None and str(v).strip()
        }
        if filled:
            cells[number] = filled
    for error, number in errors.items():
        warnings.warn(
            f"{name} holds {error} in line {number} of {sheet.title!r}. It is taken as missing.",
            stacklevel=2,
        )
    return cells
