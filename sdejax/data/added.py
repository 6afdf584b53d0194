"""A model must not pass over the columns that `read_nonmem` adds to say what the records mean."""

import re
import warnings

from ..model.effects import Random
from ..model.model import Model
from .tables import Table


def check_added_columns(model: Model, table: Table, unit: str | None) -> None:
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
        given = table.column(found, "`doses`").dropna().tolist()
        if "modelled" in given:
            if dose.duration is None or table.find(str(dose.duration)) == found:
                raise ValueError(
                    f"The doses in {column!r} have RATE -2, which leaves their duration to the "
                    f"model. Give one: `sj.Dose({dose.state!r}, duration=...)`."
                )
        elif any(given) and not isinstance(dose.duration, str):
            raise ValueError(
                f"The table gives the doses in {column!r} their durations. Use them, with "
                f"`sj.Dose({dose.state!r}, duration={found!r})`, or drop that column."
            )
    subjects = None if unit is None else table.find(f"{unit}.subject")
    if subjects is not None and any(isinstance(d, Random) for _, d in model.declarations()):
        warnings.warn(
            "A reset (EVID 3 or 4) starts a new unit, so a subject's occasions do not share their "
            f"random effects, as they would in NONMEM. To accept that, drop {subjects!r}.",
            stacklevel=2,
        )
