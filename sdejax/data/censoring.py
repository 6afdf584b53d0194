"""A model must treat as censored what `read_nonmem` marks so, and at the same limits."""

from typing import Any

import equinox as eqx
import numpy as np

from ..io.nonmem.records import FLAGS
from ..io.tables import Table, as_numbers, distinct_cells
from ..model.effects import Input
from ..model.model import Model
from ..model.observations import Censored


def check_censoring(model: Model, table: Table) -> None:
    def numbers(name: str) -> Any:
        if table.find(name) is None:
            return None
        codes, cells = distinct_cells(table.column(name, "`observe`"))
        return as_numbers(cells)[codes]

    def agrees(declared: Any, expected: Any, rows: np.ndarray, sign: int = 0) -> bool:
        """With a `sign`, a value that lies past the declared limit agrees too."""
        given = numbers(declared.column) if isinstance(declared, Input) else declared
        if not eqx.is_array_like(given):
            return True
        excess = (np.asarray(given, float) - expected)[rows]
        if sign:
            return not (sign * excess < 0).any()
        return not (np.abs(excess) > 1e-6 * np.abs(expected[rows])).any()

    for columns, law, inputs in zip(model.law_columns, model.laws, model.law_inputs, strict=True):
        for column in columns:
            sides, y = numbers(flags := f"{column}.censored"), numbers(column)
            reads = {each.column.upper() for each in inputs}
            if sides is None or y is None or reads & {flags.upper(), "CENS", *FLAGS}:
                continue
            sides = np.where(np.isnan(y), 0, np.nan_to_num(sides))
            needs, is_met = {}, isinstance(law, Censored)
            for sign, name in ((1, "below"), (-1, "above")):
                if (rows := sides == sign).any():
                    is_known = table.find(f"{column}.{name}") is not None
                    needs[name] = f"sj.Input('{column}.{name}')" if is_known else "<the limit>"
                    is_met = is_met and agrees(getattr(law, name), y, rows, sign)
                    is_met = is_met and (not is_known or agrees(getattr(law, name), y, rows))
            if needs and (far := numbers(f"{column}.limit")) is not None:
                needs["limit"] = f"sj.Input('{column}.limit')"
                declared = law.interval.get("limit") if isinstance(law, Censored) else None
                is_met = is_met and declared is not None and agrees(declared, far, sides != 0)
            if needs and not is_met:
                arguments = ", ".join(f"{name}={value}" for name, value in needs.items())
                raise ValueError(
                    f"{column!r} is censored, as in {table.place((sides != 0).argmax())}, but its "
                    f"law is not, or has other limits. Use `sj.obs.Censored(law, {arguments})`, "
                    f"with each such value at or past its limit, or drop the column {flags!r}."
                )
