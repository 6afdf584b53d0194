"""The data's quantiles in bins, beside those of tables simulated for new units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def binned(x: np.ndarray, bins: int | Sequence[float]) -> np.ndarray:
    """Each value's bin. A count gives bins of about equal size, which never part equal values."""
    if not isinstance(bins, int | np.integer):
        edges = np.asarray(bins, float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(f"`bins` must be a count, or edges in rising order, not {bins!r}.")
        if x.min() < edges[0] or x.max() > edges[-1]:
            raise ValueError(f"`bins` must cover the measurements, {x.min():g} to {x.max():g}.")
        return np.searchsorted(edges[1:-1], x, side="right")
    if bins < 1:
        raise ValueError(f"`bins` must be 1 or more, not {bins}.")
    distinct, index, counts = np.unique(x, return_inverse=True, return_counts=True)
    # A record that was moved just after its dose is at the same time as the others.
    group = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 1e-7 * np.ptp(x))
    counts = np.bincount(group, counts)
    middles = (np.cumsum(counts) - counts / 2) / len(x)
    return (group if len(counts) <= bins else (middles * bins).astype(int)[group])[index]


def compared(
    x: np.ndarray,
    observed: np.ndarray,
    simulated: np.ndarray,
    bins: int | Sequence[float],
    quantiles: Sequence[float],
    level: float,
    corrected: bool,
) -> list[dict[str, Any]]:
    """A record for each bin and quantile. `simulated` has axes (draw, measurement)."""
    records, values, bin_of = [], np.vstack([observed, simulated]), binned(x, bins)
    for rows in (bin_of == each for each in np.unique(bin_of)):
        inside = values[:, rows]
        if corrected:
            typical = np.median(inside[1:], axis=0)
            if not (typical > 0).all():
                raise ValueError(
                    f"`corrected` divides by a row's median prediction, which is {typical.min():g} "
                    f"at {x[rows][typical.argmin()]:g}. Pass `data` without such measurements."
                )
            inside = inside * np.median(typical) / typical
        for quantile, found in zip(quantiles, np.quantile(inside, quantiles, axis=1), strict=True):
            lower, median, upper = np.quantile(found[1:], [(1 - level) / 2, 0.5, (1 + level) / 2])
            place = {"at": np.median(x[rows]), "count": rows.sum(), "quantile": quantile}
            bands = {"simulated": median, "lower": lower, "upper": upper}
            records.append({**place, "observed": found[0], **bands})
    return records


def by_row(rows: pd.DataFrame, name: str, unit: str | None, argument: str) -> pd.Series:
    """A column, in which a unit's one value may stand on just one of its rows."""
    if name not in rows:
        raise ValueError(
            f"`{argument}` names {name!r}, which is not among {list(rows)}. A result keeps only "
            "the columns that its model reads, so pass the whole table as `data`."
        )
    groups: Any = rows[name].groupby(rows[unit] if unit else np.zeros(len(rows)))
    return pd.Series(rows[name]).where(groups.transform("nunique") > 1, groups.transform("first"))
