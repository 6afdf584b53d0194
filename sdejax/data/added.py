"""A model must not pass over the columns that `read_nonmem` adds to say what the records mean."""

import re

from ..io.tables import Table
from ..model.forcing import ESTIMATED, Dose
from ..model.model import Model


def check_added_columns(model: Model, table: Table) -> None:
    names = [str(name) for name in table.frame.columns]
    for column in (*model.columns, *(column for column, _ in model.doses)):
        pattern = re.compile(rf"{re.escape(str(column))}\.(cmt|dvid|ytype)[^.]+", re.IGNORECASE)
        if len(kinds := list(filter(pattern.fullmatch, names))) > 1:
            raise ValueError(
                f"{column!r} mixes records of several kinds. Name the columns {kinds} in the "
                "model instead or, to treat them all alike, drop these from the table."
            )
    for column, dose in model.doses:
        if (found := table.find(f"{column}.duration")) is None:
            continue
        _check_duration(column, dose, table, found)


def _check_duration(column: str, dose: Dose, table: Table, found: str) -> None:
    given = table.column(found, "`doses`").dropna().tolist()
    names_it = isinstance(dose.duration, str) and table.find(dose.duration) == found
    if "modelled" in given and (not dose.duration or names_it):
        raise ValueError(
            f"The doses in {column!r} have RATE -2, which leaves their duration to the model. Give "
            f"a number, a prior or an effect: `sj.Dose({dose.state!r}, duration=...)`."
        )
    if "modelled" not in given and any(given) and not isinstance(dose.duration, str):
        verb = "estimates" if dose.duration is ESTIMATED else "passes over"
        raise ValueError(
            f"The table gives the doses in {column!r} their durations, which the model {verb}. Use "
            f"them, with `sj.Dose({dose.state!r}, duration={found!r})`, or drop that column."
        )
