"""The facts about a model that decide which methods can fit it."""

from typing import NamedTuple

import numpy as np

from .observations import Exact, Law
from .sde import SDE


class Outline(NamedTuple):
    sde: type[SDE]
    states: tuple[str, ...]
    law_columns: tuple[tuple[str, ...], ...]
    laws: tuple[type[Law], ...]  # by column
    measured: tuple[int | None, ...]  # by column: the state, or None for a function
    jumps: tuple[int, ...]  # the states that doses or resets change
    is_driven: bool  # by inputs or infusions, or by coefficients that jump in time
    has_ramps: bool  # inputs that are interpolated
    wisharts: tuple[str, ...]  # precision matrices of normal effects, with a Wishart prior
    boundary: str
    estimates_doses: bool  # their parts, or change points, so that intervals' lengths may move
    jump_kinds: int = 0  # in `SDE.jumps`; a network of whole counts has one
    is_counted: bool = False  # it is such a network

    @property
    def has_jumps(self) -> bool:
        """At random times, unlike those of `jumps`."""
        return self.jump_kinds > 0

    @property
    def records_jumps(self) -> bool:
        """A network's states are all that there is to say of its reactions."""
        return self.has_jumps and not self.is_counted

    def refuse_jumps(self, what: str, remedy: str) -> None:
        if self.has_jumps:
            raise ValueError(
                f"`{self.sde.__name__}` has jumps, which {what} cannot follow. {remedy}"
            )

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for columns in self.law_columns for column in columns)

    @property
    def exact(self) -> np.ndarray:
        """The positions of the columns that have no error."""
        return np.flatnonzero([issubclass(law, Exact) for law in self.laws])
