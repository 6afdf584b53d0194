"""The one interface between the methods and the driver."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from ..optimize.mode import Mode
from ..problem.batch import Batch
from .chains import Chains
from .sampler import Sampler


class Start(NamedTuple):
    sampler: Sampler  # with a leading axis of series
    states: Any  # (series, chains, ...)
    mode: Mode
    faults: dict[int, int | None] | None = None  # as in `Chains`


Stage = Callable[[Chains], None]


class Method(eqx.Module):
    """A method's options. Pass one to `fit` in place of the method's name."""

    name: ClassVar[str]
    approximation: ClassVar[str | None] = None  # what it approximates beyond the time step

    chains: ClassVar[type[Chains]] = Chains
    has_grid: ClassVar[bool] = True  # of time steps or of cells, which leaves a bias
    has_checked_grid: ClassVar[bool] = True  # which a finer one is compared with
    starts_from_plan: ClassVar[bool] = False  # which finds its likelihood, its step and its start
    follows_bounds: ClassVar[bool] = False  # whether its paths stay at a bound or leave it

    def check(self, batch: Batch) -> None:
        """Refuse a model that the method cannot fit, and name a method that can."""

    @abc.abstractmethod
    def start(self, batch: Batch, chains: int) -> Start: ...

    def start_at(self, batch: Batch, chains: int, mode: Mode) -> Start:
        """Given the mode that planning found, which a method is free to ignore."""
        return self.start(batch, chains)

    @abc.abstractmethod
    def warm_up(self) -> Sequence[Stage]:
        """Stages that run the chains and tune them. A checkpoint may fall between any two."""
