"""What the loop of the chains asks of a kernel."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray, Scalar

from .._numerics.leaves import Leaf
from ..problem.problem import Point, Problem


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

    @property
    def reach(self) -> float:
        """On the host: how many posterior s.d. a move covers, if the kernel knows."""
        return 1.0

    @property
    def work(self) -> float:
        """On the host: the cost of one move of one chain, or zero if the kernel does not know."""
        return 0.0

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, dict[str, Scalar]]:
        """Move one chain of one series, and report on it. Names with `_` are for warm-up alone."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, state: Any) -> Draw: ...
