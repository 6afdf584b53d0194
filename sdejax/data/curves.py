"""Inputs that have a table of their own. Their level at a node is the time on their own clock."""

import numpy as np
import pandas as pd

from ..model.curves import days, unit_name
from ..model.effects import Input
from .rows import Rows

_SHARP = 0.1
"""A knot this far off the chord between two nodes, as a share of the range, becomes a node."""


def clock_at(
    declared: Input, rows: Rows, labels: np.ndarray, unit: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, float]:
    """The curve's clock at these nodes, and its rate. `unit` indexes `labels`."""
    curve, layout, about = declared.curve, rows.layout, f"table of the input {declared.column!r}"
    assert curve is not None
    local_time, rate = time, 1.0
    if curve.is_dated != (rows.origin is not None):
        raise ValueError(f"The {about} and the data must both have dates, or both numbers.")
    if rows.origin is not None:
        origin = pd.Series([pd.Timestamp(rows.origin)])
        if curve.has_zone != (origin.dt.tz is not None):
            raise ValueError(f"Give a time zone to both the data and the {about}, or to neither.")
        rate = 1 / layout.elapsed(pd.Series([pd.Timedelta(days=1)]))[0]
        local_time = days(origin) + rate * time
    spans = {name: span for name, *span in curve.spans}
    names = [None if None in spans else unit_name(label) for label in labels.tolist()]
    if lacking := [name for name in names if name not in spans]:
        remedy = f"has no {layout.unit} {lacking[0]}. Add its rows"
        raise ValueError(f"The {about} {remedy if layout.unit else 'has units. Pass `unit=`'}.")
    first, last, clock = np.array([spans[name] for name in names])[unit].T
    margin = 1e-8 * np.maximum(np.abs(last), last - first)
    if len(outside := np.flatnonzero((local_time < first - margin) | (local_time > last + margin))):
        raise ValueError(
            f"The {about} does not reach {layout.time} {time[outside[0]]:g}"
            f"{f' of {layout.unit} {labels[unit[outside[0]]]}' * bool(layout.unit)}. Extend it."
        )
    return clock + local_time - first, rate


def sharp_turns(
    declared: Input, rows: Rows, labels: np.ndarray, unit: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The units and times of pulses between these nodes, which a chosen grid could step over."""
    assert declared.curve is not None
    clock, rate = clock_at(declared, rows, labels, unit, time)
    (knots, values), units, times = declared.curve.arrays, [], []
    levels = np.interp(clock, knots, values)
    for nodes in np.split(np.arange(len(unit)), np.flatnonzero(np.diff(unit)) + 1):
        inside = slice(
            np.searchsorted(knots, clock[nodes[0]]), np.searchsorted(knots, clock[nodes[-1]])
        )
        x, y, at, level = knots[inside], values[inside], clock[nodes], levels[nodes]
        tolerance = _SHARP * np.ptp(np.append(y, level)) + 1e-9 * np.abs(level).max()
        while (miss := np.abs(y - np.interp(x, at, level))).max(initial=0) > tolerance:
            gap = np.searchsorted(at, x)
            worst = np.zeros(len(at) + 1)
            np.maximum.at(worst, gap, miss)
            new = (miss == worst[gap]) & (miss > tolerance)
            at, level = np.insert(at, gap[new], x[new]), np.insert(level, gap[new], y[new])
            times += (time[nodes[0]] + (x[new] - clock[nodes[0]]) / rate).tolist()
            units += [unit[nodes[0]]] * new.sum()
    return np.array(units, int), np.array(times)
