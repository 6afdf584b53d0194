"""The guided likelihood with the reference path about which its guide is linearised."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...problem.problem import Point, Problem
from ..base import AbstractLikelihood
from .likelihood import GuidedLikelihood, Reference

_MOVES = 4  # Gauss-Newton steps of the reference, which converge quickly from a nearby one


class CentredLikelihood(AbstractLikelihood):
    """The importance weight of one guided path, whose innovations are the noise."""

    likelihood: GuidedLikelihood
    reference: Reference

    @property
    def problem(self) -> Problem:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.likelihood.problem

    @property
    def work(self) -> int:
        return self.likelihood.work

    @property
    def noise_size(self) -> int:
        return self.likelihood.innovation_count

    def __call__(self, point: Point, noise: Float[Array, " n"]) -> Float[Array, " units"]:
        return self.likelihood.log_weights(point, noise, self.reference)[0]

    def states(
        self, key: PRNGKeyArray, point: Point, noise: Float[Array, " n"]
    ) -> Float[Array, "nodes d"]:
        return self.likelihood.log_weights(point, noise, self.reference)[1]

    def about(self, point: Point) -> Self:
        def move(_: Array, reference: Reference) -> Reference:
            moved = self.likelihood.approximate(point, reference, jnp.asarray(True), 1.0)[1]
            return jax.tree.map(
                lambda new, old: jnp.where(jnp.isfinite(new), new, old), moved, reference
            )

        point = jax.lax.stop_gradient(point)
        return dataclasses.replace(
            self, reference=jax.lax.fori_loop(0, _MOVES, move, self.reference)
        )
