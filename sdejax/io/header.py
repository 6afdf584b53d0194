"""Find a file's header among its titles and comments, and put the rows under it."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_NUMBER_OR_DATE = re.compile(r"\s*[-+−]?[.,]?\d[\d\s.,:/TZeE+-]*")
_COMMENT = r"\s*#"

Row = Sequence[str]


class Lines(NamedTuple):
    """The rows of a file that are not blank."""

    rows: list[Row]
    numbers: list[int]
    delimiter: str | None = None
    opens_quoted: bool = False  # whether a row's first cell is in quotes
    columns: Sequence[int] = ()  # their numbers, if empty ones are left out

    def take(self, positions: Sequence[int]) -> "Lines":
        rows, numbers = [self.rows[i] for i in positions], [self.numbers[i] for i in positions]
        return self._replace(rows=rows, numbers=numbers)


def under_header(lines: Lines, name: str, comment: str | None = None) -> pd.DataFrame:
    if not lines.rows:
        raise ValueError(f"{name} is empty.")
    position, header = _header(lines.rows, name, comment or _COMMENT)
    lines = lines.take(range(position + 1, len(lines.rows)))
    if comment is None:
        lines = _without_remarks(lines, len(header), name)
    else:
        marks = marked_records([row[0] for row in lines.rows], header[0], comment)
        lines = lines.take([i for i, is_marked in enumerate(marks) if not is_marked])
    if _has_row_names(lines, len(header), name):
        header = ["", *header]
    rows, width = lines.rows, len(header)
    named = max(i for i, cell in enumerate(header) if cell) + 1
    for i in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
        if len(rows[i]) < named or "".join(rows[i][width:]).strip():
            raise ValueError(
                f"{name}, line {lines.numbers[i]}, has {len(rows[i])} cells, but the header has "
                f"{named}: {list(rows[i][:30])}. Remove notes from the table, and quote cells that "
                "hold the delimiter."
            )
        rows[i] = (*rows[i], *[""] * width)[:width]
    if named < width:  # a note off to the side is no row
        lines = lines.take([i for i, row in enumerate(rows) if "".join(row[:named]).strip()])
    frame = pd.DataFrame(lines.rows, index=lines.numbers, columns=range(width), dtype=object)  # pyright: ignore[reportArgumentType]
    kept = [i for i in range(width) if header[i] or "".join(frame[i]).strip()]
    columns = lines.columns or range(1, width + 1)
    return frame.iloc[:, kept].set_axis([header[i] or f"column {columns[i]}" for i in kept], axis=1)


def _is_marked(row: Row, comment: str = _COMMENT) -> bool:
    return re.match(comment, row[0]) is not None


def marked_records(cells: Sequence[str], name: str, comment: str) -> list[bool]:
    """By their first cells. As in NONMEM, a leading C is a mark, unless the column holds words."""
    marks = {cell: bool(re.match(rf"{comment}|\s*[Cc]", cell)) for cell in set(cells)}
    others = [cell for cell, is_marked in marks.items() if not is_marked]
    has_words = not others or any(re.match(r"\s*(?!NA\b|nan\b)[^\W\d]", cell) for cell in others)
    if has_words and name.upper() != "C":
        marks = {cell: bool(re.match(comment, cell)) for cell in marks}
    return [marks[cell] for cell in cells]


def _has_number(row: Row) -> bool:
    return any(_NUMBER_OR_DATE.fullmatch(cell) for cell in row)


def _header(rows: list[Row], name: str, comment: str) -> tuple[int, list[str]]:
    """The widest row of words above the data, or else the last comment that names each column."""
    start = next((i for i, row in enumerate(rows) if not _is_marked(row, comment)), 0)
    top = [[cell for cell in row if cell.strip()] for row in rows[: start + 100]]
    sample = range((start + len(top)) // 2, len(top))
    usual = min(Counter(len(top[i]) for i in sample).most_common(1)[0][0], 3)
    width = Counter(len(rows[i]) for i in sample).most_common(1)[0][0]
    words, commented = [], None
    for position, cells in enumerate(top):
        if _is_marked(rows[position], comment):
            names = _uncommented(rows[position], width)
            if len(names) == width and sum(map(bool, names)) >= usual and not _has_number(names):
                commented = position, names
        elif not _has_number(cells):
            words.append(position)
        elif len(cells) >= usual and (commented or any(len(top[i]) >= usual for i in words)):
            break
    if commented and not any(len(top[i]) >= usual for i in words):
        return commented
    if not words:
        raise ValueError(f"{name} has no header. Its first row must name the columns.")
    position = max(words, key=lambda position: len(top[position]))
    return position, [cell.strip() for cell in rows[position]]


def _uncommented(row: Row, width: int) -> list[str]:
    names = [cell.strip() for cell in (row[0].lstrip("#@ \t"), *row[1:])]
    if len(names) > width and not names[0]:
        names = names[1:]
    # `numpy.savetxt` writes the header as it is given, whatever the delimiter of the rows.
    return names if len(names) == width else re.split(r"[\s,;]+", " ".join(names).strip())


def _without_remarks(lines: Lines, width: int, name: str) -> Lines:
    """Leave out comments among the rows. One that has a row's shape may be an id such as #1."""
    marked = [i for i, row in enumerate(lines.rows) if "#" in row[0] and _is_marked(row)]
    if not marked or 2 * len(marked) > len(lines.rows):
        return lines
    remarks = {i for i in marked if len(lines.rows[i]) != width or not _has_number(lines.rows[i])}
    doubtful = [i for i in marked if i not in remarks and lines.rows[i][0].upper() != "#N/A"]
    if doubtful:
        warnings.warn(
            f"{name}, line {lines.numbers[doubtful[0]]}, starts with '#' but has the cells of a "
            "row, and is read as one. Delete it if it is a comment.",
            stacklevel=2,
        )
    return lines.take([i for i in range(len(lines.rows)) if i not in remarks])


def _has_row_names(lines: Lines, width: int, name: str) -> bool:
    """Whether each row opens with a name that the header has no cell for, as R writes them."""
    rows = lines.rows
    if any(len(row) != width + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0].strip() for row in rows]
    if len(set(names)) < len(names):
        return False
    if lines.opens_quoted and lines.delimiter != ",":
        return True
    # Decimal commas would add a cell to each row too.
    may_be_split = lines.delimiter == "," and not any("." in cell for row in rows for cell in row)
    if may_be_split and not (lines.opens_quoted and all(map(str.isdecimal, names))):
        return False
    if any(_NUMBER_OR_DATE.fullmatch(n) and not re.fullmatch(r"[1-9]\d*", n) for n in names):
        return False
    if not lines.opens_quoted and names != [str(i + 1) for i in range(len(names))]:
        warnings.warn(
            f"The header of {name} is one cell short, so its first column, which starts "
            f"{names[:3]}, is taken for row names. If it is not, name every column.",
            stacklevel=2,
        )
    return True
