"""Unbiased estimates of the Euler model's likelihood from bridges: by filter, or node by node."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..._compile.runtime import across_devices, vmap
from ..._compile.unroll import unrolled
from ..._numerics import kalman, linalg
from ..._numerics.kalman import Measurement
from ..._numerics.leaves import Leaf
from ...bridges.loop import Construct, Interval, log_mean_exp, walk
from ...data.segments import Blocks, Intervals
from ...model.conservation import Reduced
from ...model.forcing import Forcing
from ...model.unit import Unit
from ...problem.problem import Point, Problem, finite_or_zero_density
from .filter import Noise, particle_filter


class Bridging(eqx.Module):
    """How intervals are bridged."""

    construct: Construct
    substeps: int = eqx.field(static=True)
    has_equal_steps: bool = eqx.field(static=True)
    has_exact_rows: bool = eqx.field(static=True)

    def interval(
        self, plane: Reduced, row: Intervals, start: Array, end: Array | Measurement
    ) -> Interval:
        """An empty row gets a length of one, to keep it finite. Its terms are to be ignored."""
        start = plane.reduce(row.forcing.jump(plane.expand(start)))
        steps = None if self.has_equal_steps else jnp.maximum(row.steps, 1)
        duration = jnp.where(row.steps > 0, row.duration, 1.0)
        pinned = self.has_exact_rows and isinstance(end, Measurement)
        return Interval(plane, start, end, duration, self.substeps, row.time, steps, pinned)


def measurement_at(
    unit: Unit, plane: Reduced, row: Intervals, around: Float[Array, " d"]
) -> Measurement:
    """The row's observations as a linear Gaussian measurement, which only steers the bridges."""
    return plane.measurement(around, unit.linearise(around, row.observed))


class FilteredLikelihood(eqx.Module):
    problem: Problem
    segments: Blocks
    around: Float[Array, "nodes d"]  # where the observations are linearised
    bridging: Bridging
    sort: str | None = eqx.field(static=True)
    ends_are_known: bool = eqx.field(static=True)

    def noise_shapes(self, particles: int) -> list[Noise]:
        one = (
            self.bridging.substeps - self.ends_are_known,
            len(self.problem.free_states),
            particles,
        )
        rows = [block.nodes.shape[-2:] for block in self.segments.blocks]
        return [
            Noise(*(jax.ShapeDtypeStruct(s, float) for s in ((*lead, *one), lead))) for lead in rows
        ]

    def estimate(
        self, point: Point, noise: list[Noise]
    ) -> tuple[Array, Float[Array, "nodes d"], Float[Array, " nodes"]]:
        """Each unit's log likelihood, one draw of the states, and each node's term."""

        def segment(
            unit: Unit, start: Array, rows: Intervals, around: Array, noise: Noise
        ) -> tuple[Array, Array]:
            whole = self.problem.plane(unit, Forcing())

            def end_of(row: Intervals, around: Array) -> Array | Measurement:
                return (
                    whole.reduce(row.known)
                    if self.ends_are_known
                    else measurement_at(unit, whole, row, around)
                )

            def move(x: Array, inputs: tuple, innovations: Array) -> tuple[Array, Scalar]:
                row, end = inputs
                interval = self.bridging.interval(
                    self.problem.plane(unit, row.forcing), row, x, end
                )
                path, _, log_ratio, _ = walk(self.bridging.construct, interval, innovations)
                log_ratio += unrolled(unit.log_density)(whole.expand(path[-1]), row.observed)
                return jnp.where(row.steps > 0, path[-1], x), jnp.where(
                    row.steps > 0, log_ratio, 0.0
                )

            ends = vmap(unrolled(end_of))(rows, around)
            increments, path = particle_filter(
                move, whole.reduce(start), (rows, ends), noise, self.sort
            )
            return increments, jax.vmap(whole.expand)(path)

        blocks = self.segments.blocks
        results = [
            self.problem.per_lane(segment, point, b, self.around[b.nodes], n)
            for b, n in zip(blocks, noise, strict=True)
        ]
        opening, starts = self.problem.opening_terms(point)
        terms = [increments for increments, _ in results]
        total = self.problem.total(opening, blocks, [term.sum(1) for term in terms])
        return (
            total,
            self.segments.at_nodes(starts, [path for _, path in results]),
            self.segments.at_nodes(opening, terms),
        )


class Nodes(eqx.Module):
    """Terms of the joint density of the states at the nodes, which hold the free states only.

    A unit's first node stands in for its initial state, which comes from the parameters.
    """

    problem: Problem
    timeline: Intervals
    unit: Int[Leaf, " nodes"]
    is_first: Bool[Leaf, " nodes"]

    def each(
        self,
        function: Callable[..., Any],
        point: Point,
        states: Array,
        *arrays: Any,
        index: Array | None = None,
    ) -> Any:
        """`function(unit, plane, row, before, after, *rows)` for all intervals, or `index`."""

        def one(
            unit_index: Array,
            row: Intervals,
            opens: Array,
            is_first: Array,
            before: Array,
            after: Array,
            *rows: Any,
        ) -> Any:
            unit = self.problem.unit(point, unit_index)
            plane = self.problem.plane(unit, row.forcing)
            start = plane.reduce(unit.start)
            return function(
                unit,
                plane,
                row,
                jnp.where(opens | is_first, start, before),
                jnp.where(is_first, start, after),
                *rows,
            )

        inputs = (
            self.unit,
            self.timeline,
            jnp.roll(self.is_first, 1),
            self.is_first,
            jnp.roll(states, 1, 0),
            states,
        )
        inputs = inputs if index is None else jax.tree.map(lambda part: part[index], inputs)
        return jax.vmap(one)(*across_devices((*inputs, *arrays)))

    def log_observations(
        self, point: Point, states: Float[Array, "nodes r"]
    ) -> Float[Array, " nodes"]:
        def one(unit: Unit, plane: Reduced, row: Intervals, _: Array, x: Array) -> Scalar:
            return self.problem.checked_densities(unit, plane.expand(x), row.observed).sum()

        return finite_or_zero_density(self.each(unrolled(one), point, states))

    def full_states(self, point: Point, states: Float[Array, "nodes r"]) -> Float[Array, "nodes d"]:
        return self.each(lambda unit, plane, row, before, x: plane.expand(x), point, states)

    def local_covariances(
        self, point: Point, states: Float[Array, "nodes r"]
    ) -> tuple[Array, Bool[Array, " nodes"]]:
        """Each state's rough covariance given its neighbours; whether its noise has full rank."""

        def one(
            unit: Unit, plane: Reduced, row: Intervals, _: Array, x: Array
        ) -> tuple[Array, Array]:
            noise = plane.covariance(row.time, x)
            measurement = measurement_at(unit, plane, row, plane.expand(x))
            pivots = linalg.diagonal(linalg.cholesky(noise, semidefinite=True))
            return kalman.update(x, noise * row.duration / 2, measurement)[1], (
                pivots**2 > 1e-10 * linalg.diagonal(noise)
            ).all()

        return self.each(one, point, states)

    def log_transitions(
        self,
        bridging: Bridging,
        point: Point,
        states: Array,
        innovations: Float[Array, "nodes m r samples"],
    ) -> Array:
        def one(
            unit: Unit,
            plane: Reduced,
            row: Intervals,
            before: Array,
            after: Array,
            innovations: Array,
        ) -> Scalar:
            interval = bridging.interval(plane, row, before, after)
            prepared = bridging.construct.prepare(interval)
            ratios = vmap(lambda u: walk(bridging.construct, interval, u, prepared).log_ratio)(
                jnp.moveaxis(innovations, -1, 0)
            )
            return jnp.where(row.steps > 0, log_mean_exp(ratios), 0.0)

        return self.each(one, point, states, innovations)
