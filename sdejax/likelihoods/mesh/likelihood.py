"""The likelihood of a model with one state, by a filter on a mesh. It has no path and no time step.

The SDE becomes a chain that hops between neighbouring nodes: the flow across a face comes from the
scale function, and a cell's mass from the speed measure. That gives the true law at a bound where
the noise vanishes. Transitions come from repeated squaring, in which every term is positive, so a
far tail keeps its relative accuracy. Two meshes extrapolate the error of second order away.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ..._compile.unroll import unrolled
from ..._numerics.leaves import Leaf
from ...data.segments import Blocks, Intervals
from ...model.forcing import with_inputs
from ...model.outline import Outline
from ...model.unit import Unit
from ...paths.region import Region
from ...problem.problem import Point, Problem
from ..base import AbstractFilter

# By the points in a cell. Each adds an eighth of a cell squared of variance, which extrapolates.
_KERNELS = {2: (1, 2, 1), 4: (1, 4, 7, 8, 7, 4, 1)}


class Rule(NamedTuple):
    """Of quadrature, for each of some stretches."""

    abscissae: Float[Leaf, "*stretches 3"]
    weights: Float[Leaf, "*stretches 3"]


class Rows(NamedTuple):
    """What a mesh needs to know of each interval."""

    ticks: Int[Leaf, "*rows"]  # whole ones in its duration
    rest: Float[Leaf, "*rows"]  # as a share of a tick
    value: Float[Leaf, "*rows"]  # observed exactly, or any value inside the mesh
    kind: Int[Leaf, "*rows"]  # NOT_EXACT, INSIDE, AT_LOWER or AT_UPPER
    face: Int[Leaf, "*rows"]  # the one nearest to the value
    rule: Rule  # from that face to the value


NOT_EXACT, INSIDE, AT_LOWER, AT_UPPER = range(4)


class Cells(eqx.Module):
    """Nodes and the faces between them alternate in `points`."""

    points: Float[Leaf, " 2*nodes-1"]
    stretch: Float[Leaf, " 2*nodes-1"]  # the local distance between nodes
    rule: Rule  # from each point to the next
    at_bounds: Float[Leaf, "2 nodes"]  # the share of each cell that is reported as a bound
    tick: Float[Leaf, ""]  # the time of one hop
    rows: tuple[Rows, ...]  # by block
    closed: tuple[bool, bool] = eqx.field(static=True)  # the ends at which the noise vanishes
    powers: tuple[int, ...] = eqx.field(static=True)  # the binary digits that some `ticks` have

    @property
    def nodes(self) -> Float[Array, " nodes"]:
        return self.points[::2]

    def hat(self, x: Scalar) -> Float[Array, " nodes"]:
        """The weights that interpolate to `x`. They are all zero far outside the mesh."""
        nodes, gaps = self.nodes, jnp.diff(self.nodes)
        width = jnp.where(x < nodes, jnp.append(gaps[0], gaps), jnp.append(gaps, gaps[-1]))
        return jnp.maximum(1 - jnp.where(x < nodes, nodes - x, x - nodes) / width, 0.0)


class _Chain:
    """One unit's SDE on one mesh."""

    def __init__(self, unit: Unit, region: Region, cells: Cells, levels: Array | None):
        self.unit, self.region, self.cells = unit, region, cells
        self.sde = with_inputs(unit.sde, levels)
        drift, variance = self._coefficients(cells.points)
        # Twice the integral of drift / variance. It is infinite at a closed end, and unused there.
        self.potential = jnp.append(0.0, jnp.cumsum(self._rise(cells.rule)))
        ends = jnp.zeros(len(drift), bool).at[jnp.array([0, -1])].set(jnp.array(cells.closed))
        speed = self.potential + jnp.log(cells.stretch / jnp.where(ends, 1.0, variance))
        padded = jnp.pad(speed, 1, constant_values=-1e30)
        weights = jnp.array([1, 4, 1]) / 6 * jnp.ones((len(cells.nodes), 1))
        weights = weights.at[jnp.array([0, -1])].set(0.25)
        around = jnp.stack([padded[:-2:2], padded[1::2], padded[2::2]], axis=1)
        self.log_mass = jax.nn.logsumexp(around + jnp.log(weights), axis=1)
        self.inflow = jnp.ones(len(cells.nodes))
        for end, face, sign in ((0, 1, 1), (-1, -2, -1)):
            if cells.closed[end]:  # the mass is infinite, and the bound absorbs, without an inflow
                self.log_mass = self.log_mass.at[end].set(self.potential[face])
                self.inflow = self.inflow.at[end].set(2 * jnp.maximum(sign * drift[end], 0.0))

        flow = self.potential[1::2] - jnp.log(2 * jnp.diff(cells.nodes) / cells.tick)
        up = jnp.append(jnp.exp(flow - self.log_mass[:-1]), 0.0) * self.inflow
        down = jnp.append(0.0, jnp.exp(flow - self.log_mass[1:])) * self.inflow
        slowed = jnp.maximum(up + down, 1.0)  # only far from the parameters that the mesh is for
        self.up, self.down = up / slowed, down / slowed
        power = jnp.diag(jnp.maximum(1 - self.up - self.down, 0.0))
        power += jnp.diag(self.up[:-1], 1) + jnp.diag(self.down[1:], -1)
        self.transitions = {}
        for digit in range(max(cells.powers, default=-1) + 1):
            self.transitions[digit] = power = power @ power if digit else power

    def _coefficients(self, x: Array) -> tuple[Array, Array]:
        def one(x: Scalar) -> tuple[Scalar, Scalar]:
            state = self.region.clip(self.sde, x[None])
            return self.sde.drift(0.0, state)[0], self.sde.covariance(0.0, state)[0, 0]

        drift, variance = jax.vmap(unrolled(one))(x.ravel())
        return drift.reshape(x.shape), variance.reshape(x.shape)

    def _rise(self, rule: Rule) -> Array:
        drift, variance = self._coefficients(rule.abscissae)
        return (2 * drift / variance * rule.weights).sum(-1)

    def move(self, vector: Array, row: Rows, backward: bool = False) -> Array:
        """Carry a law forward over an interval, or a function of its end backward."""
        for digit in self.cells.powers:
            matrix = self.transitions[digit]
            moved = matrix @ vector if backward else vector @ matrix
            vector = jnp.where(row.ticks >> digit & 1, moved, vector)
        if backward:
            arriving = self.up * jnp.roll(vector, -1) + self.down * jnp.roll(vector, 1)
        else:
            arriving = jnp.roll(self.up * vector, 1) + jnp.roll(self.down * vector, -1)
        return vector + row.rest * (arriving - jnp.minimum(self.up + self.down, 1.0) * vector)

    def _densities(self, intervals: Intervals, points: Array) -> tuple[Array, Array]:
        """Of each row's data at each point, as a factor and the log of its scale."""
        states = jax.vmap(lambda x: self.region.clip(self.sde, x[None]))(points)
        at_point = jax.vmap(unrolled(self.unit.log_density), (0, None))
        logs = jax.vmap(at_point, (None, 0))(states, intervals.observed)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        scale = jax.lax.stop_gradient(logs.max(1))
        return jnp.exp(logs - scale[:, None]), scale

    def _emissions(self, intervals: Intervals, points: Array) -> tuple[Array, Array]:
        """At the nodes, averaged over finer `points`, so that a small error cannot slip between."""
        factors, scale = self._densities(intervals, points)
        if (stride := (len(points) - 1) // (len(self.cells.nodes) - 1)) == 1:
            return factors, scale
        kernel = _KERNELS[stride]
        inner = sum(
            weight / sum(kernel) * factors[:, first : first + len(points) - 1 - stride : stride]
            for first, weight in enumerate(kernel, 1)
        )
        return jnp.concatenate([factors[:, :1], inner, factors[:, -1:]], axis=1), scale

    def _exact_emissions(
        self, intervals: Intervals, rows: Rows, points: Array | None
    ) -> tuple[Array, Array]:
        """Likewise, in a table where the state is known at some rows; at all, without `points`."""
        # Over the speed measure, the transition's density is smooth right up to a bound.
        speed = self.potential[2 * rows.face + 1] + self._rise(rows.rule)
        speed -= jnp.log(self._coefficients(rows.value)[1])
        hats, kind = jax.vmap(self.cells.hat)(rows.value), rows.kind[:, None]
        inside = (
            hats * self.inflow * jnp.exp(jnp.where(hats > 0, speed[:, None] - self.log_mass, 0))
        )
        exact = jnp.where(
            kind == INSIDE, inside, jnp.where(kind == AT_LOWER, *self.cells.at_bounds)
        )
        factors, scale = (1.0, 0.0) if points is None else self._emissions(intervals, points)
        is_known = rows.kind != NOT_EXACT
        others = jax.vmap(unrolled(self.unit.log_density))(
            jnp.where(is_known[:, None], intervals.known, rows.value[:, None]), intervals.observed
        )
        return jnp.where(is_known[:, None], exact, factors), jnp.where(is_known, others, scale)

    def filter(
        self, start: Array, intervals: Intervals, rows: Rows, outline: Outline, points: Array
    ) -> tuple:
        """Each row's density given the earlier ones, its log scale, and the filtered laws."""
        if has_exact := bool(len(outline.exact)):
            has_errors = len(outline.exact) < len(outline.columns)
            factors, scale = self._exact_emissions(intervals, rows, points if has_errors else None)
        else:
            factors, scale = self._emissions(intervals, points)

        def update(law: Array, inputs: tuple[Rows, Array]) -> tuple[Array, tuple[Array, Array]]:
            row, factor = inputs
            joint = self.move(law, row) * factor
            density = joint.sum()
            law = joint / jnp.maximum(density, jnp.finfo(density.dtype).tiny ** 0.45)
            if has_exact:
                law = jnp.where(row.kind == INSIDE, self.cells.hat(row.value), law)
            return law, (density, law)

        densities, laws = jax.lax.scan(update, self.cells.hat(start[0]), (rows, factors))[1]
        return densities, scale, laws

    def sample(self, key: PRNGKeyArray, laws: Array, rows: Rows) -> Float[Array, " rows"]:
        size, last = len(self.cells.nodes), len(laws) - 1

        def retreat(later: Array, inputs: tuple) -> tuple[Array, Array]:
            law, row, (choice, offset) = inputs
            weights = jnp.where((law * later).sum() > 0, law * later, law)
            total = jnp.cumsum(weights)
            node = jnp.minimum(jnp.sum(total <= choice * total[-1]), size - 1)
            # Spread the node over its cell, and take back the variance that this adds.
            ratio = weights[jnp.minimum(node + 1, size - 1)] / weights[jnp.abs(node - 1)]
            place = node + offset - 0.5 + jnp.clip(jnp.nan_to_num(jnp.log(ratio)) / 48, -0.2, 0.2)
            place = jnp.where(
                self.inflow[node] > 0, size - 1 - jnp.abs(size - 1 - jnp.abs(place)), node
            )
            chosen = (jnp.arange(size) == node).astype(law.dtype)
            return self.move(chosen, row, backward=True), place

        uniforms = jr.uniform(key, (last + 1, 2), laws.dtype)
        places = jax.lax.scan(
            retreat, jnp.ones(size), (laws, rows, tuple(uniforms.T)), reverse=True
        )[1]
        return jnp.interp(2 * places, jnp.arange(2 * size - 1.0), self.cells.points)


class MeshLikelihood(AbstractFilter):
    problem: Problem
    segments: Blocks
    meshes: tuple[Cells, Cells]  # the second has every other node of the first
    region: Region = eqx.field(static=True)
    cost: int = eqx.field(static=True)

    @property
    def work(self) -> int:
        return self.cost

    def _per_lane(self, function: Any, point: Point, *arrays: Any) -> list[Any]:
        """`function(filtered, intervals, *rows)`, where `filtered(level)` filters on one mesh."""

        def one(unit: Unit, start: Array, intervals: Intervals, rows: tuple, *own: Any) -> Any:
            def filtered(level: int, points: Array = self.meshes[0].points) -> tuple:
                levels = self.problem.opening.levels  # which the SDE does not read
                chain = _Chain(
                    unit, self.region, self.meshes[level], None if levels is None else levels[0]
                )
                return (
                    chain,
                    rows[level],
                    *chain.filter(start, intervals, rows[level], self.problem.outline, points),
                )

            return function(filtered, intervals, *own)

        rows = zip(*(cells.rows for cells in self.meshes), strict=True)
        parts = zip(self.segments.blocks, rows, *arrays, strict=True)
        return [self.problem.per_lane(one, point, *part) for part in parts]

    def log_likelihood(self, point: Point) -> Float[Array, " units"]:
        def one(filtered: Any, _: Intervals) -> Scalar:
            (fine, scale), (coarse, other) = (filtered(level)[2:4] for level in (0, 1))
            fine = jnp.log(fine) + scale
            coarse = jnp.log(coarse + jnp.finfo(coarse.dtype).tiny ** 0.45) + other
            # Where the meshes differ this much, the coarse one says nothing about the error.
            return jnp.sum(fine + 0.5 * jnp.tanh((fine - coarse) / 1.5))

        opening = self.problem.opening_terms(point)[0]
        return self.problem.total(opening, self.segments.blocks, self._per_lane(one, point))

    def sample_states(self, key: PRNGKeyArray, point: Point) -> Float[Array, "nodes 1"]:
        def one(filtered: Any, intervals: Intervals, key: PRNGKeyArray) -> Array:
            chain, rows, _, _, laws = filtered(0, self.meshes[0].nodes)
            drawn = jax.vmap(lambda x: self.region.clip(chain.sde, x[None]))(
                chain.sample(key, laws, rows)
            )
            return jnp.where(jnp.isnan(intervals.known), drawn, intervals.known)

        blocks = self.segments.blocks
        keys = [jr.split(jr.fold_in(key, i), len(block.unit)) for i, block in enumerate(blocks)]
        starts = self.problem.opening_terms(point)[1]
        return self.segments.at_nodes(starts, self._per_lane(one, point, keys))
