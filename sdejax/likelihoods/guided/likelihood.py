"""A scheme's likelihood on guided innovations, and its linearisation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, ScalarLike

from ..._compile.runtime import as_working
from ..._numerics.random import normal
from ...bridges.loop import log_mean_exp
from ...data.dataset import Dataset
from ...data.grid import Grid, fine_grid
from ...data.segments import Blocks, Intervals, segments
from ...model.unit import Unit
from ...paths.guided import Guide, Steps
from ...paths.schemes import Exact, Scheme
from ...problem.batch import Batch, Padding
from ...problem.problem import Point, Problem, finite_or_zero_density
from .lane import Lane, with_exact_columns

Reference = tuple[Float[Array, "lanes steps+1 d"], ...]
"""A path on each block's grid, about which the model is linearised."""


class GuidedLikelihood(eqx.Module):
    problem: Problem
    segments: Blocks
    grids: tuple[Grid, ...]
    guesses: Reference  # the data, interpolated; NaN for a state with none
    scheme: Scheme = eqx.field(static=True)
    at_bounds: tuple[int, ...] = eqx.field(static=True)  # states ever seen exactly on a bound
    searches_by_path: bool = eqx.field(static=True, default=False)

    has_reference: ClassVar[bool] = True

    @property
    def innovation_shapes(self) -> list[tuple[int, ...]]:
        noises = self.scheme.noises(len(self.problem.outline.states), self.problem.structure.noises)
        return [(*grid.dt.shape[-2:], noises) for grid in self.grids]

    @property
    def innovation_count(self) -> int:
        return sum(map(math.prod, self.innovation_shapes))

    @property
    def work(self) -> int:
        """Roughly, the cost of one evaluation."""
        steps = sum(lanes * length * max(k, 1) for lanes, length, k in self.innovation_shapes)
        return steps * len(self.problem.outline.states)

    @property
    def has_hidden_states(self) -> bool:
        return any(np.isnan(guess).all((0, 1, 2)).any() for guess in self.guesses)

    @property
    def is_bridged(self) -> bool:
        """Whether every segment is one interval, as it is between known states."""
        return all(block.nodes.shape[-1] == 1 for block in self.segments.blocks)

    def split(self, flat: Float[Array, " n"]) -> list[Array]:
        shapes = self.innovation_shapes
        parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def per_lane(
        self, function: Callable[..., Any], point: Point, reference: Reference, *arrays: Any
    ) -> list[Any]:
        """For each block, `function(lane, *rows)` of each of its segments."""

        def one(
            unit: Unit, start: Array, intervals: Intervals, grid: Grid, path: Array, *rows: Any
        ) -> Any:
            steps = Steps(grid.time, grid.dt, path[:-1], path[1:], grid.forcing)
            start = self.scheme.region.coordinates(start)
            lane = Lane(self.scheme, unit, start, intervals.observed, grid, intervals.steps, steps)
            structure = self.problem.structure
            return function(with_exact_columns(lane, structure, self.at_bounds), *rows)

        parts = zip(self.segments.blocks, self.grids, reference, *arrays, strict=True)
        return [self.problem.per_lane(one, point, *part) for part in parts]

    def log_weights(
        self, point: Point, innovations: Float[Array, " n"], reference: Reference
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        """Each unit's log weight, unbiased for its likelihood over N(0, I); and the states."""

        def one(lane: Lane, innovations: Array) -> tuple[Array, Array]:
            return lane.follow(lane.guide(), innovations)

        return self.gathered(point, self.per_lane(one, point, reference, self.split(innovations)))

    def averaged(
        self,
        point: Point,
        innovations: Float[Array, "paths n"],
        reference: Reference,
        key: PRNGKeyArray | None = None,
        *,
        is_for_logs: bool = False,
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        """As `log_weights`, but each segment averages its paths. `key` draws one by weight.

        With `is_for_logs` it is the logarithm that is unbiased, to first order.
        """

        def one(lane: Lane, innovations: Array, gumbels: Array) -> tuple[Array, Array]:
            guide = lane.guide()
            weights, states = jax.vmap(lambda noise: lane.follow(guide, noise), -1)(innovations)
            weights = finite_or_zero_density(weights)
            total = log_mean_exp(weights)
            if is_for_logs:
                total += jnp.nan_to_num(jnp.var(jnp.exp(weights - total))) / (2 * len(weights))
            return total, states[jnp.argmax(weights + gumbels)]

        parts = jax.vmap(self.split, out_axes=-1)(innovations)
        shapes = [(len(part), len(innovations)) for part in parts]
        gumbels = [
            jnp.zeros(shape) if key is None else jr.gumbel(jr.fold_in(key, i), shape)
            for i, shape in enumerate(shapes)
        ]
        return self.gathered(point, self.per_lane(one, point, reference, parts, gumbels))

    def gathered(self, point: Point, results: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Each block's log weights and states, as totals by unit and states by node."""
        opening, starts = self.problem.opening_terms(point)
        states = self.segments.at_nodes(starts, [states for _, states in results])
        return self.problem.total(
            opening, self.segments.blocks, [weight for weight, _ in results]
        ), states

    def approximate(
        self, point: Point, reference: Reference, move: Bool[Array, ""], feedback: ScalarLike
    ) -> tuple[Float[Array, " units"], Reference]:
        """Each unit's log likelihood under the linearised model and, if `move`, a better reference.

        It is finite wherever the model is defined along the reference, however wild the parameters,
        which makes it the thing to maximise first. With `searches_by_path` it is the log weight of
        one guided path. That averages to a lower bound, so a stale reference cannot flatter it.
        """

        def linearised(lane: Lane, guide: Guide) -> Array:
            ahead = guide.initial.log_value(lane.start - lane.steps.before[0])
            value = guide.log_constant + ahead + lane.log_data(lane.steps.after)
            # Under unstable dynamics the terms are huge, and a search would climb their rounding.
            rounding = jnp.finfo(value.dtype).eps * (jnp.abs(guide.log_constant) + jnp.abs(ahead))
            sound = (rounding < 1 + 0.1 * jnp.abs(value)) & (value < 100 * lane.observed.seen.size)
            return jnp.where(sound, value, -jnp.inf)

        def one(lane: Lane, innovations: Array) -> tuple[Array, Array]:
            guide = lane.guide(feedback)
            if isinstance(self.scheme, Exact) and not count:  # there is only one path
                path, weights = lane.path(guide, innovations)
                found = jnp.concatenate([lane.start[None], path])
                found = jnp.where(move & jnp.isfinite(found), found, lane.reference)
                return weights.sum() + lane.log_data(path), jax.lax.stop_gradient(found)
            if self.searches_by_path:
                value = lane.follow(guide, innovations)[0] + lane.log_trust()
            else:
                value = linearised(lane, guide) + lane.log_trust()
            lane, guide = _without_gradient((lane, guide))

            def moved() -> Array:
                return lane.approach(lane.smoothed(guide))

            return value, jax.lax.cond(move, moved, lambda: lane.reference)

        count = self.innovation_count
        draw = normal(jr.key(0), (count,)) if self.searches_by_path else jnp.zeros(count)
        results = self.per_lane(one, point, reference, self.split(draw))
        opening = self.problem.opening_terms(point)[0]
        return self.problem.total(
            opening, self.segments.blocks, [value for value, _ in results]
        ), tuple(r for _, r in results)

    def first_reference(self, point: Point) -> Reference:
        """The data where the model is defined there, and the initial state for what is not seen."""

        def one(lane: Lane, guess: Array) -> Array:
            def move(_: Any, path: Array) -> Array:
                return lane.along(path).approach(target)

            target = jnp.where(jnp.isnan(guess), lane.start, guess)[1:]
            return jax.lax.fori_loop(0, 12, move, jnp.broadcast_to(lane.start, guess.shape))

        return tuple(self.per_lane(one, point, self.guesses, self.guesses))

    def at_nodes(self, reference: Reference) -> np.ndarray:
        """Stacked series' references at their nodes, on the host. Units' first nodes get zero."""
        order: Any = self.segments.order
        parts = [np.zeros((len(order), self.problem.units, len(self.problem.outline.states)))]
        for grid, path in zip(self.grids, reference, strict=True):
            ends = np.take_along_axis(
                np.asarray(path), np.asarray(grid.ends)[..., None] + 1, axis=2
            )
            parts.append(ends.reshape(len(order), -1, ends.shape[-1]))
        states = np.take_along_axis(np.concatenate(parts, axis=1), order[..., None], axis=1)
        logged = list(self.scheme.region.logged)
        states[..., logged] = np.exp(states[..., logged])
        return states

    def through(self, reference: Reference, draws: np.ndarray) -> Reference:
        """One series' reference, shifted to pass through the mean of these states at the nodes."""
        draws, logged = np.array(draws, float), list(self.scheme.region.logged)
        draws[..., logged] = np.log(draws[..., logged])
        means, moved = draws.reshape(-1, *draws.shape[-2:]).mean(0), []
        for block, grid, path in zip(self.segments.blocks, self.grids, reference, strict=True):
            moved.append(np.array(path))
            for points, nodes, ends in zip(moved[-1][0], block.nodes[0], grid.ends[0], strict=True):
                nodes, first = np.unique(np.append(nodes[0] - 1, nodes), return_index=True)
                at = np.append(0, ends + 1)[first]
                points += interpolate(np.arange(len(points)), at, means[nodes] - points[at])
        return tuple(moved)


def _without_gradient(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def guided_likelihood(batch: Batch) -> GuidedLikelihood:
    """For stacked series, on the batch's own grid and scheme."""
    stride, scheme = batch.most_steps * batch.has_equal_steps, batch.scheme
    reached = np.any([batch.at_bounds(data).any(0) for data in batch.datasets], axis=0)
    if batch.most_steps < 3:  # so few steps are nearer to normal in the state itself
        scheme = dataclasses.replace(scheme, region=dataclasses.replace(scheme.region, relative=()))
    options = (batch.padding, scheme, stride, tuple(np.flatnonzero(reached).tolist()))
    return batch.stack(lambda p, d: _of_series(p, d, batch.guess(p, d), *options))


def _of_series(
    problem: Problem,
    dataset: Dataset,
    guess: np.ndarray,
    padding: Padding | None,
    scheme: Scheme,
    stride: int,
    at_bounds: tuple[int, ...],
) -> GuidedLikelihood:
    """`guess` holds each state at each node, or NaN. `stride` is every interval's steps, or 0."""
    blocks = segments(dataset, rows=padding and padding.rows)
    grids = tuple(
        fine_grid(block.intervals, stride, padding and padding.steps) for block in blocks.blocks
    )
    guess, logged = guess.copy(), list(scheme.region.logged)
    guess[:, logged] = np.log(np.where(guess[:, logged] > 0, guess[:, logged], np.nan))
    filled, nodes = _interpolated(dataset, guess), np.arange(len(guess))
    guesses = tuple(
        interpolate(places(dataset, block.nodes, grid.dt), nodes, filled)
        for block, grid in zip(blocks.blocks, grids, strict=True)
    )
    blocks, grids, guesses = as_working((blocks, grids, guesses))
    return GuidedLikelihood(problem, blocks, grids, guesses, scheme, at_bounds)


def _interpolated(dataset: Dataset, guess: np.ndarray) -> np.ndarray:
    """Fill each unit's gaps from its own values."""
    filled, index = guess.copy(), np.arange(len(guess))
    for state in np.flatnonzero(np.isnan(guess).any(0) & ~np.isnan(guess).all(0)):
        given = np.flatnonzero(~np.isnan(guess[:, state]))
        low = np.searchsorted(dataset.unit[given], dataset.unit)
        high = np.searchsorted(dataset.unit[given], dataset.unit, side="right") - 1
        inside = np.clip(index, given[np.minimum(low, len(given) - 1)], given[high])
        filled[:, state] = np.where(
            low <= high, np.interp(inside, given, guess[given, state]), np.nan
        )
    return filled


def places(dataset: Dataset, nodes: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """Of each point of a block's grid: the number of its node, or a fraction between two."""
    position = np.cumsum(dataset.steps + (dataset.steps == 0))  # of each node, counted in steps
    begin = position[nodes[:, 0]] - dataset.steps[nodes[:, 0]]
    where = begin[:, None] + np.cumsum(np.pad(dt > 0, ((0, 0), (1, 0))), axis=1)
    return np.interp(where, position, np.arange(len(position)))


def interpolate(wanted: np.ndarray, given: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(wanted, given, column) for column in values.T], axis=-1)
