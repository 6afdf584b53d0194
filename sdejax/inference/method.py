"""The one interface between the methods and the driver."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray, Scalar

from .._numerics.leaves import Leaf
from ..likelihoods.problem import Point, Problem
from .batch import Batch
from .search import Mode

if TYPE_CHECKING:
    from .chains import Chains


class Draw(NamedTuple):
    point: Point
    states: Float[Leaf, "nodes d"]
    working: Any = None  # what warm-up wants to see of the kernel's own state


class Sampler(eqx.Module):
    """A kernel with its data and tuning as leaves, so one program serves warm-up and sampling."""

    @property
    @abc.abstractmethod
    def problem(self) -> Problem: ...

    @property
    def is_narrow(self) -> bool:
        """Whether a few small chains are all that there is to vectorise over."""
        return False

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, dict[str, Scalar]]:
        """Move one chain of one series, and report on it. Names with `_` are for warm-up alone."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, state: Any) -> Draw: ...


class Start(NamedTuple):
    sampler: Sampler  # with a leading axis of series
    states: Any  # (series, chains, ...)
    mode: Mode
    faults: dict[int, int | None] | None = None  # as in `Chains`


Stage = Callable[["Chains"], None]


class Method(eqx.Module):
    """A method's options. Pass one to `fit` in place of the method's name."""

    name: ClassVar[str]
    approximation: ClassVar[str | None] = None  # what it approximates beyond the time step

    def check(self, batch: Batch) -> None:
        """Refuse a model that the method cannot fit, and name a method that can."""

    @abc.abstractmethod
    def start(self, batch: Batch, chains: int) -> Start: ...

    @abc.abstractmethod
    def warm_up(self) -> Sequence[Stage]:
        """Stages that run the chains and tune them. A checkpoint may fall between any two."""
