"""An input's own table, as a function of time that any step can evaluate."""

import hashlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Scalar


class Curve(NamedTuple):
    """Straight lines between knots, on a clock along which the units' curves lie end to end.

    The numbers are bytes, so that it can be compared and hashed as a static part of a model.
    """

    knots: bytes
    values: bytes
    spans: tuple[tuple[str | None, float, float, float], ...]  # unit; first and last time; clock
    is_dated: bool  # if so, times are days since 1970
    has_zone: bool

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.frombuffer(self.knots), np.frombuffer(self.values)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.knots + self.values + repr(self.spans).encode()).hexdigest()

    def at(self, clock: Scalar) -> Array:
        knots, values = self.arrays
        if np.ptp(np.diff(knots)) > 1e-6 * knots[1]:
            return jnp.interp(clock, knots, values)
        position = clock * float((len(knots) - 1) / knots[-1])  # even knots need no search
        index = jnp.clip(position.astype(int), 0, len(knots) - 2)
        level, rise = (jnp.asarray(part, clock.dtype)[index] for part in (values, np.diff(values)))
        return level + rise * (position - index)

    def __repr__(self) -> str:
        return f"Curve({self.digest})"


def unit_name(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def days(dates: pd.Series) -> np.ndarray:
    return ((dates - pd.Timestamp(0, tz=dates.dt.tz)) / pd.Timedelta(days=1)).to_numpy(float)


def read_curve(table: Any, column: str, time: str, unit: str | None) -> Curve:
    about = f"The table of the input {column!r}"
    if not isinstance(table, dict) and not hasattr(table, "columns"):
        raise TypeError(f"{about} must be a data frame. Read a file with `sj.read_table`.")
    names = {column: "column", time: "time"} | ({} if unit is None else {unit: "unit"})
    for name, argument in names.items():
        if name not in (columns := list(getattr(table, "columns", table))):
            raise ValueError(f"{about} has no column {name!r}, only {columns}. Set `{argument}=`.")
    frame = pd.DataFrame({name: list(table[name]) for name in names}).dropna(subset=column)
    is_dated = pd.api.types.infer_dtype(frame[time]) in ("datetime64", "datetime", "date")
    has_zone = is_dated and pd.to_datetime(frame[time]).dt.tz is not None
    if is_dated:
        frame[time] = days(pd.Series(pd.to_datetime(frame[time])))
    for name in (time, column):
        if not pd.api.types.is_numeric_dtype(frame[name]) or not np.isfinite(frame[name]).all():
            raise ValueError(f"{about} needs a finite number in each row of {name!r}.")
    if frame.empty or frame.isna().to_numpy().any():
        raise ValueError(f"{about} has no values, or a row with no unit. Fill it in.")
    knots, values, spans, clock = [], [], [], 0.0
    for label, series in frame.groupby(unit) if unit is not None else [(None, frame)]:
        series = series.drop_duplicates().sort_values(time)
        times = series[time].to_numpy(float)
        if len(times) < 2 or (np.diff(times) == 0).any():
            raise ValueError(
                f"{about} needs two or more times{f' for {unit} {label}' * (unit is not None)}, "
                "with one value at each. If it has several series, name their column in `unit=`."
            )
        spans.append((None if unit is None else unit_name(label), *times[[0, -1]].tolist(), clock))
        knots.append(clock + times - times[0])
        values.append(series[column].to_numpy(float))
        clock = float(2 * knots[-1][-1] - knots[-1][-2])
    x, y = (np.concatenate(part).tobytes() for part in (knots, values))
    return Curve(x, y, tuple(spans), is_dated, has_zone)
