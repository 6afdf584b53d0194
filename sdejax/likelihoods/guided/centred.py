"""The guided likelihood with the reference path about which its guide is linearised."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._compile.runtime import map_arrays
from ...problem.problem import Point, Problem
from ..base import AbstractLikelihood
from .likelihood import GuidedLikelihood, Reference

_MOST_MOVES, _FULL_MOVES = 30, 6  # Gauss-Newton steps of the reference; the later ones are halved


class CentredLikelihood(AbstractLikelihood):
    """The mean importance weight of some guided paths, whose innovations are the noise."""

    likelihood: GuidedLikelihood
    reference: Reference
    paths: int = eqx.field(static=True, default=1)  # of each segment
    is_for_logs: bool = eqx.field(static=True, default=False)

    @property
    def problem(self) -> Problem:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.likelihood.problem

    @property
    def work(self) -> int:
        return self.paths * self.likelihood.work

    @property
    def noise_size(self) -> int:
        return self.paths * self.likelihood.innovation_count

    @property
    def is_bridged(self) -> bool:
        return self.likelihood.is_bridged

    def with_paths(self, count: int, *, is_for_logs: bool = False) -> Self:
        return dataclasses.replace(self, paths=count, is_for_logs=is_for_logs)

    def __call__(self, point: Point, noise: Float[Array, " n"]) -> Float[Array, " units"]:
        return self._weighted(None, point, noise)[0]

    def states(
        self, key: PRNGKeyArray, point: Point, noise: Float[Array, " n"]
    ) -> Float[Array, "nodes d"]:
        return self._weighted(key, point, noise)[1]

    def sample_with_states(
        self, key: PRNGKeyArray, point: Point
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        return self._weighted(jax.random.fold_in(key, 1), point, self.noise(key))

    def _weighted(
        self, key: PRNGKeyArray | None, point: Point, noise: Array
    ) -> tuple[Array, Array]:
        if self.paths == 1:
            return self.likelihood.log_weights(point, noise, self.reference)
        noise = noise.reshape(self.paths, self.likelihood.innovation_count)
        return self.likelihood.averaged(
            point, noise, self.reference, key, is_for_logs=self.is_for_logs
        )

    def about(self, point: Point) -> Self:
        """The reference moves until the linearised model's likelihood comes to rest."""
        point, held = map_arrays(jax.lax.stop_gradient, (point, self))
        likelihood = dataclasses.replace(held.likelihood, searches_by_path=False)

        def move(state: tuple) -> tuple:
            count, _, before, reference = state
            value, moved = likelihood.approximate(point, reference, jnp.asarray(True), 1.0)
            share = jnp.where(count < _FULL_MOVES, 1.0, 0.5)
            reference = jax.tree.map(
                lambda new, old: jnp.where(jnp.isfinite(new), old + share * (new - old), old),
                moved,
                reference,
            )
            return count + 1, (jnp.abs(value - before) < 0.05).all(), value, reference

        reference = jax.lax.while_loop(
            lambda state: (state[0] < _MOST_MOVES) & ~state[1],
            move,
            (0, jnp.asarray(False), jnp.full(self.problem.units, jnp.inf), held.reference),
        )[3]
        return dataclasses.replace(self, reference=reference)
