"""The guided likelihood with several paths in each estimate."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from ...problem.problem import Point
from .centred import CentredLikelihood


class AveragedLikelihood(CentredLikelihood):
    """Each segment averages its own paths' weights, and one path is drawn by its weight."""

    paths: int = eqx.field(static=True, default=1)
    is_for_logs: bool = eqx.field(static=True, default=False)

    @property
    def noise_size(self) -> int:
        return self.paths * self.likelihood.innovation_count

    @property
    def is_bridged(self) -> bool:
        return self.likelihood.is_bridged

    def with_paths(self, count: int, *, is_for_logs: bool = False) -> Self:
        return dataclasses.replace(self, paths=count, is_for_logs=is_for_logs)

    def _averaged(
        self, key: PRNGKeyArray | None, point: Point, noise: Array
    ) -> tuple[Array, Array]:
        innovations = noise.reshape(self.paths, self.likelihood.innovation_count)
        return self.likelihood.averaged(
            point, innovations, self.reference, key, is_for_logs=self.is_for_logs
        )

    def __call__(self, point: Point, noise: Float[Array, " n"]) -> Float[Array, " units"]:
        return self._averaged(None, point, noise)[0]

    def states(
        self, key: PRNGKeyArray, point: Point, noise: Float[Array, " n"]
    ) -> Float[Array, "nodes d"]:
        return self._averaged(key, point, noise)[1]

    def sample_with_states(self, key: PRNGKeyArray, point: Point) -> tuple[Array, Array]:
        return self._averaged(jr.fold_in(key, 1), point, self.noise(key))
