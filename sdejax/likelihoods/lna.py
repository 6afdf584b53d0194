"""A model's likelihood under the linear noise approximation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._numerics.kalman import Measurement
from .._numerics.ode import Solver
from ..data.segments import Blocks, Intervals
from ..lna.filtering import Filtered, backward_sample, lna_prediction, run_filter, smooth
from ..lna.transition import Moments
from ..model.observations import Exact, Normal
from ..model.unit import Unit
from ..problem.problem import Point, Problem
from .base import AbstractFilter


class LNALikelihood(AbstractFilter):
    """Initial states count among the effects, so each filter starts from a known state."""

    problem: Problem
    segments: Blocks
    solver: Solver | None = eqx.field(static=True)
    restart: bool = eqx.field(static=True)
    on_log_scale: str | None = eqx.field(static=True, default=None)  # the SDE's method that does it

    @property
    def work(self) -> int:
        rows = sum(block.nodes.shape[-2] * block.nodes.shape[-1] for block in self.segments.blocks)
        return rows * len(self.problem.outline.states) ** 2

    def _natural(self, y: Array) -> Array:
        return jnp.exp(y) if self.on_log_scale else y

    def predictor(self, unit: Unit, intervals: Intervals) -> tuple[Callable[..., Any], Any]:
        """The filter's `predict`, and what it needs of each row."""

        def predict(
            anchor: Array, mean: Array, covariance: Array, row: Intervals
        ) -> tuple[Array, Moments]:
            if self.on_log_scale:
                end, centre, jacobian, noise = getattr(unit.sde, self.on_log_scale)(
                    anchor, row.duration
                )
                return end, Moments(
                    centre + jacobian @ (mean - anchor), jacobian, noise
                ).from_spread(covariance)
            forcing, kept = row.forcing, jax.jacfwd(row.forcing.jump)(anchor)
            deviation = None if self.restart else kept @ (mean - anchor)
            end, moments = lna_prediction(
                forcing.drive(unit.sde),
                forcing.jump(anchor),
                deviation,
                kept @ covariance @ kept.T,
                row.time,
                row.duration,
                self.solver,
            )
            return end, moments._replace(jacobian=moments.jacobian @ kept)

        return predict, intervals

    def filter(self, unit: Unit, start: Float[Array, " d"], intervals: Intervals) -> Filtered:
        predict, rows = self.predictor(unit, intervals)

        def measure(mean: Array, row: Intervals) -> tuple[Measurement, Scalar]:
            x = self._natural(mean)
            measurement, term = unit.linearise(x, row.observed), jnp.zeros(())
            if len(row.observed.seen) > 1 or not all(
                type(law) in (Exact, Normal) for law in unit.laws
            ):
                # What pooling replicates, whitening, or taking logarithms did to the density.
                term = unit.log_density(x, row.observed) - measurement.noisy_log_density(0 * x)
            return measurement._replace(
                matrix=measurement.matrix * (x if self.on_log_scale else 1.0)
            ), term

        return run_filter(
            lambda anchor, mean, covariance, row: predict(anchor, mean, covariance, row[0]),
            lambda mean, row: measure(mean, row[1]),
            jnp.log(start) if self.on_log_scale else start,
            None,
            (rows, intervals),
            self.restart,
        )

    def _per_lane(self, function: Callable[..., Any], point: Point, *arrays: Any) -> list[Any]:
        def one(unit: Unit, start: Array, intervals: Intervals, *rows: Any) -> Any:
            return function(self.filter(unit, start, intervals), *rows)

        return [
            self.problem.per_lane(one, point, *part)
            for part in zip(self.segments.blocks, *arrays, strict=True)
        ]

    def log_likelihood(self, point: Point) -> Float[Array, " units"]:
        terms = self._per_lane(lambda filtered: filtered.log_likelihood, point)
        return self.problem.total(self.problem.opening_terms(point)[0], self.segments.blocks, terms)

    def sample_states(self, key: PRNGKeyArray, point: Point) -> Float[Array, "nodes d"]:
        keys = [
            jr.split(jr.fold_in(key, i), len(block.unit))
            for i, block in enumerate(self.segments.blocks)
        ]
        rows = self._per_lane(
            lambda filtered, key: self._natural(backward_sample(key, filtered)), point, keys
        )
        return self.segments.at_nodes(self.problem.opening_terms(point)[1], rows)

    def smoothed(self, point: Point) -> tuple[Float[Array, "nodes d"], Float[Array, "nodes d d"]]:
        rows, starts = self._per_lane(smooth, point), self.problem.opening_terms(point)[1]
        certain = jnp.zeros((*starts.shape, starts.shape[1]))
        return self.segments.at_nodes(starts, [m for m, _ in rows]), self.segments.at_nodes(
            certain, [v for _, v in rows]
        )
