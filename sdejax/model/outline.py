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

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for columns in self.law_columns for column in columns)

    @property
    def exact(self) -> np.ndarray:
        """The positions of the columns that have no error."""
        return np.flatnonzero([issubclass(law, Exact) for law in self.laws])
