"""The columns of measurements, with the limits of those that are censored."""

import numpy as np
import pandas as pd

from ..tables import as_numbers
from .records import FLAGS, LIMITS, Records

_NO_LIMIT = 1e30  # a table holds no infinities
_ANSWERS = {"y": "1", "yes": "1", "true": "1", "n": "0", "no": "0", "false": "0"}


def kinds(records: Records, items: tuple[str, ...], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows under each column's suffix: all of them, and each kind if there are several."""
    for item in (item for item in items if records.name(item) is not None):
        kind = records.text(item).fillna("0").str.removesuffix(".0").to_numpy()
        if len(distinct := sorted(set(kind[rows]))) > 1:
            return {"": rows} | {f".{item.lower()}{k}": rows & (kind == k) for k in distinct}
    return {"": rows}


def measurement_columns(
    records: Records, is_measured: np.ndarray, moment: np.ndarray
) -> dict[str, np.ndarray]:
    """By the suffix to the name of `DV`. Records at one time of one subject share a `moment`."""
    side, values, is_limit = _censoring(records, is_measured)
    far = records.numbers("LIMIT", np.nan, side != 0)
    records.refuse(
        "LIMIT",
        side * (values - far) <= 0,
        "but it must lie beyond DV: below it where CENS is 1, and above it where CENS is -1",
    )
    columns = {}
    for kind, rows in kinds(records, ("DVID", "YTYPE", "CMT"), ~np.isnan(values)).items():
        columns[kind] = np.where(rows, values, np.nan)
        if side[rows].any():
            columns[f"{kind}.censored"] = np.where(rows, side, np.nan)
        for sign, name in ((1, "below"), (-1, "above")):
            if (is_past := rows & (side == sign)).any() and is_limit[is_past].all():
                limits = sign * _lower_limits(sign * values, is_past, sign * _limit(records, sign))
                columns[f"{kind}.{name}"] = _filled(limits, rows, moment)
        if (rows & ~np.isnan(far)).any():
            columns[f"{kind}.limit"] = _filled(np.where(np.isnan(far), values, far), rows, moment)
    return columns


def _censoring(records: Records, is_measured: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each record's side, as `CENS` gives it; its value; and whether that is a known limit."""
    side = records.numbers("CENS", rows=is_measured)
    records.refuse("CENS", ~np.isin(side, (-1, 0, 1)), "but it must be 1, 0 or -1")
    is_flagged = np.zeros(len(side), bool)
    for item, sign in FLAGS.items():
        if records.name(item) is not None:
            flags = as_numbers(records.text(item).fillna("0").str.lower().replace(_ANSWERS))
            records.refuse(item, is_measured & ~np.isin(flags, (0, 1)), "but it must be 0 or 1")
            is_past = is_measured & (flags == 1)
            records.refuse(
                item, is_past & (side == -sign), "but the record is past the other limit"
            )
            is_flagged |= is_past & (side == 0)
            side = np.where(is_past, sign, side)
    values = records.numbers("DV", np.nan, is_measured & (side == 0))
    text = records.text("DV").fillna("")
    written = as_numbers(text.str.lstrip("<>=≤≥ "))
    stated = np.where(side > 0, _limit(records, 1), _limit(records, -1))
    # Under a flag other than CENS, a plain number in DV may be 0, or half of the limit.
    is_written = np.isfinite(written) & (~is_flagged | text.str.match("[<>≤≥]").to_numpy(bool))
    limit = np.where(is_written, written, stated)
    is_limit = ~np.isnan(limit)
    records.refuse("DV", (side != 0) & ~is_flagged & ~is_limit, "but under CENS it gives the limit")
    stand_in = np.where(np.isfinite(written), written, np.where(side > 0, 0.0, _NO_LIMIT))
    return side, np.where(side == 0, values, np.where(is_limit, limit, stand_in)), is_limit


def _limit(records: Records, sign: int) -> np.ndarray:
    item = next((item for item in LIMITS[sign] if records.name(item) is not None), None)
    if item is None:
        return np.full(len(records.table.frame), np.nan)
    return as_numbers(records.text(item))


def _lower_limits(values: np.ndarray, is_past: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """A plain value gets the limit that its record states, or else the nearest that it is above."""
    known = np.append(-_NO_LIMIT, np.unique(values[is_past]))
    nearest = known[np.maximum(np.searchsorted(known, values) - 1, 0)]
    return np.where(is_past, values, np.where(stated < values, stated, nearest))


def _filled(values: np.ndarray, rows: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """An input needs a value on the other records too."""
    column = pd.Series(np.where(rows, values, np.nan))
    return column.fillna(column.groupby(moment).transform("last")).ffill().bfill().to_numpy()
