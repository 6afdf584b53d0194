"""What a model is like apart from its numbers: its unknowns, and the shapes of its parts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model.outline import Outline


class Slot(NamedTuple):
    """Where a random quantity lies among the unconstrained parameters."""

    name: str
    per_unit: bool
    first: int
    size: int
    shape: tuple[int, ...]  # of its value
    formula: str | None
    unbounded: bool
    occasion: str | None = None  # the column whose occasions lie along its first axis

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)


class Structure(NamedTuple):
    """What a model is like, apart from its numbers."""

    slots: tuple[Slot, ...]
    outline: Outline
    noises: int
    noisy: tuple[bool, ...]  # the states whose row of the diffusion is not plainly zero
    exact_rows: tuple[tuple[float, ...], ...]  # the linear functions that are observed exactly
    conserved: tuple[tuple[float, ...], ...] | None  # those that never change
    live: tuple[int, ...] | None = None  # the noises that act, if some are plainly zero

    def size(self, per_unit: bool) -> int:
        return sum(slot.size for slot in self.slots if slot.per_unit == per_unit)

    @property
    def names(self) -> list[str]:
        """Of the parameters, with the population's first."""
        return [slot.name for slot in sorted(self.slots, key=lambda slot: slot.per_unit)]

    def common_name(self, coordinate: Any) -> str:
        return next(s.name for s in self.slots if not s.per_unit and coordinate < s.span.stop)

    def bounded(self, per_unit: bool) -> np.ndarray:
        """Which coordinates stand for a parameter whose support has a limit."""
        slots = [slot for slot in self.slots if slot.per_unit == per_unit]
        return np.array([not slot.unbounded for slot in slots for _ in range(slot.size)], bool)

    def named_values(
        self, given: Mapping[str, Any] | None, units: int, argument: str
    ) -> dict[str, np.ndarray]:
        """Check a user's values for some parameters, and bring each to its full shape."""
        shapes = {slot.name: (units,) * slot.per_unit + slot.shape for slot in self.slots}
        values = {}
        for name, value in (given or {}).items():
            if name not in shapes:
                raise ValueError(
                    f"`{argument}` names {name!r}, but the model's unknowns are {list(shapes)}."
                )
            try:
                values[name] = np.broadcast_to(np.asarray(value, float), shapes[name])
            except ValueError:
                shape = np.shape(value)
                raise ValueError(
                    f"`{argument}[{name!r}]` has shape {shape}, not {shapes[name]}."
                ) from None
        return values
