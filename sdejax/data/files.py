"""Read a file as people save them, into cells of text under a header."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

_DELIMITERS = (",", ";", "\t", "|")
_NUMBER_OR_DATE = re.compile(r"\s*[-+−]?[.,]?\d[\d\s.,:/TZeE+-]*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Cells(NamedTuple):
    frame: pd.DataFrame  # indexed by the line of the file
    delimiter: str | None  # None where the format types its numbers


def read_file(path: Path, encoding: str | None, sheet: str | int | None) -> Cells:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError) as error:
            raise ValueError(f"{path.name} is a damaged gzip file: {error}.") from error
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old Excel file. Save it as .xlsx or .csv.")
    try:
        if content.startswith(b"PAR1"):
            return Cells(pd.read_parquet(io.BytesIO(content)), None)
        if content.startswith(b"PK\x03\x04"):
            return Cells(_under_header(*_sheet_rows(content, sheet, path.name), path.name), None)
    except ImportError as error:
        raise ImportError(f"Reading {path.name} needs the extra `sdejax[files]`.") from error
    text = _decode(content, encoding, path.name)
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    delimiter = _delimiter(text)
    reader, rows, lines = _reader(text, delimiter), [], []
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append(tuple(row))  # which the garbage collector need not keep visiting
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"{path.name}, line {reader.line_num}: {error}. Check its quotes."
        ) from error
    return Cells(_under_header(rows, lines, path.name), delimiter)


def _decode(content: bytes, encoding: str | None, name: str) -> str:
    candidates = [encoding] if encoding else [c for mark, c in _MARKS if content.startswith(mark)]
    if not candidates and b"\0" in content[:200]:
        candidates = ["utf-16-le" if content[1:200:2].count(0) > 10 else "utf-16-be"]
    for candidate in candidates[:1] or ["utf-8", "cp1252"]:
        try:
            return content.decode(candidate).lstrip("\ufeff")
        except UnicodeError:
            continue
    raise ValueError(
        f"Cannot decode {name}. Save it as UTF-8, or pass `encoding=` to `read_table`."
    )


def _reader(text: str, delimiter: str):
    if delimiter == " ":
        text = re.sub(r"(?m) +$", "", text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _delimiter(text: str) -> str:
    """The one that splits the most lines into the same number of cells."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = [line for line in text[:200_000].split("\n")[:200] if line.strip()]

    def agreeing(delimiter: str) -> int:
        rows = (next(_reader(line, delimiter), []) for line in lines)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max(reversed(_DELIMITERS), key=agreeing)  # a tie goes against the comma, a decimal mark
    return best if 2 * agreeing(best) >= agreeing(" ") else " "


def _sheet_rows(content: bytes, sheet: str | int | None, name: str) -> tuple[list, list[int]]:
    sheets = pd.read_excel(
        io.BytesIO(content), None, header=None, dtype=str, na_filter=False, engine="openpyxl"
    )
    filled = [title for title, cells in sheets.items() if cells.size] or list(sheets)
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if (sheet is None and len(filled) > 1) or (sheet is not None and sheet not in sheets):
        raise ValueError(
            f"{name} has the sheets {filled}. Choose one with `read_table(sheet=...)`."
        )
    rows = sheets[filled[0] if sheet is None else sheet].to_numpy().tolist()
    kept = [number for number, row in enumerate(rows) if "".join(row).strip()]
    return [rows[number] for number in kept], [number + 1 for number in kept]


def _under_header(rows: list[Sequence[str]], lines: list[int], name: str) -> pd.DataFrame:
    """The rows below the header: the widest row of words above the first row of data."""
    if not rows:
        raise ValueError(f"{name} is empty.")
    top = [[cell for cell in row if cell.strip()] for row in rows[:100]]
    usual = min(Counter(map(len, top[len(top) // 2 :])).most_common(1)[0][0], 3)
    words = []
    for position, cells in enumerate(top):
        if rows[position][0].lstrip().startswith("#"):
            continue
        if not any(_NUMBER_OR_DATE.fullmatch(cell) for cell in cells):
            words.append(position)
        elif len(cells) >= usual and any(len(top[above]) >= usual for above in words):
            break
    if not words:
        raise ValueError(f"{name} has no header. Its first row must name the columns.")
    position = max(words, key=lambda position: len(top[position]))
    header = [cell.strip() for cell in rows[position]]
    rows, lines, width = rows[position + 1 :], lines[position + 1 :], len(header)
    named = max(i for i, cell in enumerate(header) if cell) + 1
    for i in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
        if len(rows[i]) < named or "".join(rows[i][width:]).strip():
            raise ValueError(
                f"{name}, line {lines[i]}, has {len(rows[i])} cells, but the header has {named}: "
                f"{list(rows[i])}. Remove notes from the table, and quote cells that hold the "
                "delimiter."
            )
        rows[i] = (*rows[i], *[""] * width)[:width]
    frame = pd.DataFrame(rows, index=lines, columns=range(width), dtype=object)
    kept = [i for i in range(width) if header[i] or "".join(frame[i]).strip()]
    return frame.iloc[:, kept].set_axis([header[i] or f"column {i + 1}" for i in kept], axis=1)
