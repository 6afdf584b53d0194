"""Every dose that the records imply, on a clock that runs on through resets.

A series is a run of a subject's records that begins from the initial state. One at steady state
begins before its first record, with a run-in of doses.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .doses import Regimens

_NUDGE = 1e-9


class Timeline(NamedTuple):
    """The table's rows: first the records, and then the rows that are added."""

    record: np.ndarray  # that it is, or repeats
    series: np.ndarray
    time: np.ndarray
    recorded: np.ndarray  # on the file's clock
    run_in: np.ndarray  # on a row that opens a series before its records: the shortest run-in


def rounded(times: np.ndarray, figures: int = 13) -> np.ndarray:
    """Rounding makes 3 × 0.1 the 0.3 of another record."""
    return np.array([float(f"{t:.{figures}g}") for t in times])


def timeline(
    time: np.ndarray,
    opens: np.ndarray,
    is_reset: np.ndarray,
    is_measured: np.ndarray,
    regimens: Regimens,
    run_in: int,
) -> Timeline:
    clears = opens | is_reset | (regimens.steady == 1)
    # A run-in must not reach measurements that were made without it. So the subject starts again,
    # and has the earlier doses once more.
    seen = np.cumsum(is_measured) - is_measured
    seen_before = pd.Series(np.where(clears | (regimens.steady == 2), seen, np.nan)).ffill().shift()
    begins = clears | (regimens.steady == 2) & (seen > seen_before.to_numpy())
    series, first = np.cumsum(begins) - 1, np.flatnonzero(begins)
    last = np.append(first[1:], len(time)) - 1

    record, owner, due, lengths = _implied(time, regimens, run_in, clears, first, last)
    start = time[first]
    np.minimum.at(start, owner, due)
    has_run_in = start < time[first]
    # One interval apart, since a covariate may differ on the two sides.
    overlap = np.roll(time[last], 1) - start + has_run_in * np.nan_to_num(lengths) / run_in
    overlap = np.where(opens[first], 0, np.maximum(overlap, 0))
    shift = pd.Series(overlap).groupby(np.cumsum(opens[first])).cumsum().to_numpy()

    def moved(times: np.ndarray, series: np.ndarray) -> np.ndarray:
        times, is_moved = times + shift[series], shift[series] > 0
        times[is_moved] = rounded(times[is_moved])
        return times

    subject = np.cumsum(opens)
    ordered = pd.Series(moved(time, series)).groupby(subject).cummax().to_numpy()
    start = np.where(has_run_in, moved(start, np.arange(len(first))), ordered[first])
    # A reset cancels the doses to come.
    until = np.where(np.append(opens[first][1:], True), np.inf, np.roll(start, -1))
    until = np.where(np.append(has_run_in[1:], False) & np.isfinite(until), ordered[last], until)
    added = moved(due, owner)
    kept, opening = added < until[owner], np.flatnonzero(has_run_in)
    resets = begins & ~opens & ~has_run_in[series]
    nudged = _in_order(ordered, subject, regimens.is_bolus, resets, is_measured)
    return Timeline(
        np.concatenate([np.arange(len(time)), first[opening], record[kept]]),
        np.concatenate([series, opening, owner[kept]]),
        np.concatenate([nudged, start[opening], added[kept]]),
        np.concatenate([time, rounded(start[opening] - shift[opening], 12), due[kept]]),
        np.concatenate([time * np.nan, lengths[opening], due[kept] * np.nan]),
    )


def _implied(
    time: np.ndarray,
    regimens: Regimens,
    run_in: int,
    clears: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each added dose's record, series and time; and each series' shortest run-in."""

    def ranges(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which = np.repeat(np.arange(len(lower)), upper - lower + 1)
        return which, lower[which] + np.arange(len(which)) - np.searchsorted(which, which)

    cleared = np.flatnonzero(clears)[np.cumsum(clears) - 1]
    series, record = ranges(cleared[first], last)
    series, record = (part[regimens.amount[record] > 0] for part in (series, record))
    is_steady, interval = regimens.steady[record] > 0, regimens.interval[record]
    lengths = np.full(len(first), np.nan)
    np.fmin.at(lengths, series[is_steady], run_in * interval[is_steady])
    which, number = ranges(
        -run_in * is_steady, regimens.additional[record] - regimens.is_endless[record]
    )
    is_added = (number != 0) | (record < first[series])[which]
    which, number = which[is_added], number[is_added]
    # Rounding relative to the interval too, or 0.3 - 3 × 0.1 would not be 0.
    due = rounded(time[record[which]] + number * interval[which])
    due[np.abs(due) < 1e-12 * interval[which]] = 0
    return record[which], series[which], due, lengths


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
