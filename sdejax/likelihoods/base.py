"""What every likelihood offers, so that each job is written once for all of them."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from .._numerics.random import normal
from ..problem.problem import Point, Problem


class AbstractLikelihood(eqx.Module):
    """The density of each unit's data given a point, with the hidden path integrated out."""

    problem: eqx.AbstractVar[Problem]

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """Roughly, the cost of one evaluation, in steps of one state along a guided path."""

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers an estimate takes. It is zero where none is needed."""
        return 0

    @abc.abstractmethod
    def __call__(self, point: Point, noise: Float[Array, " n"]) -> Float[Array, " units"]:
        """Its exponential is the likelihood, or is unbiased for it over the noise."""

    @abc.abstractmethod
    def states(
        self, key: PRNGKeyArray, point: Point, noise: Float[Array, " n"]
    ) -> Float[Array, "nodes d"]:
        """A draw of the hidden states, whose importance weight is the estimate at that noise."""

    def about(self, point: Point) -> Self:
        """A copy whose guide, if it has one, is centred on `point`."""
        return self

    def noise(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        return normal(key, (self.noise_size,))

    def sample(self, key: PRNGKeyArray, point: Point) -> Float[Array, " units"]:
        """An estimate from fresh noise."""
        return self(point, self.noise(key))

    def sample_with_states(
        self, key: PRNGKeyArray, point: Point
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        """The same estimate, and states that have it as their importance weight."""
        noise = self.noise(key)
        return self(point, noise), self.states(jr.fold_in(key, 1), point, noise)

    def with_paths(self, count: int, *, is_for_logs: bool = False) -> "AbstractLikelihood":
        """A copy whose estimate averages so many paths, if it draws any.

        With `is_for_logs`, one that `is_bridged` has no bias in its logarithm, to first order.
        """
        return self

    @property
    def is_bridged(self) -> bool:
        """Whether each interval lies between known states, and averages its paths by itself."""
        return False


class AbstractFilter(AbstractLikelihood):
    """A likelihood that takes no noise, so that the search can maximise it as it is."""

    has_reference: ClassVar[bool] = False

    @abc.abstractmethod
    def log_likelihood(self, point: Point) -> Float[Array, " units"]: ...

    @abc.abstractmethod
    def sample_states(self, key: PRNGKeyArray, point: Point) -> Float[Array, "nodes d"]: ...

    def __call__(self, point: Point, noise: Any = None) -> Float[Array, " units"]:
        return self.log_likelihood(point)

    def states(self, key: PRNGKeyArray, point: Point, noise: Any = None) -> Float[Array, "nodes d"]:
        return self.sample_states(key, point)

    @property
    def has_hidden_states(self) -> bool:
        return False

    def first_reference(self, point: Point) -> tuple:
        return ()

    def approximate(
        self, point: Point, reference: tuple, move: Array, feedback: ScalarLike
    ) -> tuple[Float[Array, " units"], tuple]:
        return self.log_likelihood(point), ()
