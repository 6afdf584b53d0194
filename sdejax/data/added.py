"""A model must not pass over the columns that `read_nonmem` adds to say what the records mean."""

import re

import jax
import numpy as np
import pandas as pd

from ..io.nonmem.doses import MODELLED
from ..io.tables import Table
from ..model.effects import Input, is_declared
from ..model.forcing import ESTIMATED, Dose
from ..model.model import Model


def check_added_columns(model: Model, table: Table) -> None:
    names = [str(name) for name in table.frame.columns]
    for column in (*model.columns, *(column for column, _ in model.doses)):
        pattern = re.compile(
            rf"{re.escape(str(column))}\.(cmt|dvid|ytype|rate)[^.]+", re.IGNORECASE
        )
        if len(kinds := list(filter(pattern.fullmatch, names))) > 1:
            raise ValueError(
                f"{column!r} mixes records of several kinds. Name the columns {kinds} in the "
                "model instead or, to treat them all alike, drop these from the table."
            )
    for column, dose in model.doses:
        if (found := table.find(f"{column}.duration")) is None:
            continue
        _check_duration(column, dose, table, found, model.inputs)


def _check_duration(
    column: str, dose: Dose, table: Table, found: str, inputs: tuple[Input, ...]
) -> None:
    given = table.column(found, "`doses`").dropna().tolist()
    names_it = isinstance(dose.duration, str) and table.find(dose.duration) == found
    has_rate = dose.rate is not None
    for code, word in MODELLED.items():
        part = "rate" if code == -1 else "duration"
        # Doses of one size take equally long, so that a duration can stand for a rate.
        is_met = has_rate if code == -1 else bool(dose.duration) and not has_rate
        if code == -1 and dose.duration and not has_rate:
            is_met = (
                isinstance(dose.duration, str) or table.column(column, "`doses`").nunique() == 1
            )
        if word in given and (not is_met or names_it):
            raise ValueError(
                f"The doses in {column!r} have RATE {code}, which leaves their {part} to the "
                f"model. Give a number, prior or effect: `sj.Dose({dose.state!r}, {part}=...)`."
            )
    is_read = isinstance(dose.rate if has_rate else dose.duration, str)
    is_read |= has_rate and any(each.column.upper() == "RATE" for each in inputs)
    if any(given) and not set(given) & set(MODELLED.values()) and not is_read:
        verb = "estimates" if dose.duration is ESTIMATED else "passes over"
        raise ValueError(
            f"The table gives the doses in {column!r} their durations, which the model {verb}. Use "
            f"them, with `sj.Dose({dose.state!r}, duration={found!r})`, or drop that column."
        )


def with_repeated_parts(
    model: Model, numbers: dict[str, np.ndarray], units: np.ndarray, record: np.ndarray
) -> dict[str, np.ndarray]:
    """An added dose has the lag, fraction, duration and rate of the `record` that it repeats."""
    parts = {
        part for _, dose in model.doses for part in dose.parts.values() if isinstance(part, str)
    }
    parts |= {
        part.column
        for parameters in model.dose_parameters
        for part in parameters.values()
        if isinstance(part, Input) and not part.curve
    }
    leaves = jax.tree.leaves(model.sde, is_leaf=is_declared)
    drivers, numbers = {leaf.column for leaf in leaves if isinstance(leaf, Input)}, dict(numbers)
    for name in parts:
        column = pd.Series(numbers[name])
        filled = column.fillna(column.groupby([units, record]).transform("first"))
        if name in drivers and filled.count() > column.count():
            raise ValueError(
                f"{name!r} is a part of doses that are repeated, and an input of the SDE too, "
                "which must not be repeated. Copy the column, and give the doses the copy."
            )
        numbers[name] = filled.to_numpy()
    return numbers
