"""The Euler model's likelihood on guided innovations, and its linearisation."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from .._numerics.runtime import as_working, vmap
from .._numerics.unroll import unrolled
from ..data.dataset import Dataset
from ..data.grid import Grid, fine_grid
from ..data.segments import Blocks, Intervals, segments
from ..model.observations import Binomial
from ..model.sde import is_defined
from ..model.unit import Observed, Unit
from ..paths.guided import (
    Constraints,
    Evidence,
    Guide,
    Steps,
    backward_filter,
    guided_path,
    smoothed_path,
)
from .problem import Point, Problem

Reference = tuple[Float[Array, "lanes steps+1 d"], ...]
"""A path on each block's grid, about which the model is linearised."""


class Padding(NamedTuple):
    """The common size of datasets that are fitted side by side."""

    rows: int
    steps: int | None  # None if every interval has the same number
    most_steps: int  # in one interval


class Lane(NamedTuple):
    """One segment at given parameters."""

    unit: Unit
    start: Float[Array, " d"]
    observed: Observed
    grid: Grid
    steps: Steps
    exact: Constraints | None

    def evidence(self) -> Evidence:
        def at_row(x: Array, row: Observed) -> Evidence:
            residual, matrix, variance = self.unit.linearise(x, row)
            noisy = variance > 0
            weighted = matrix.T * jnp.where(noisy, 1 / jnp.where(noisy, variance, 1.0), 0.0)
            return Evidence(weighted @ matrix, weighted @ residual)

        rows = vmap(unrolled(at_row))(self.grid.at_ends(self.steps.after), self.observed)
        return jax.tree.map(self.grid.spread, rows)

    def guide(self, feedback: ScalarLike = 1.0) -> Guide:
        return backward_filter(
            self.unit.sde, self.steps, self.evidence(), self.exact, feedback=feedback
        )

    def log_observations(self, path: Float[Array, "steps d"]) -> Float[Array, " rows"]:
        return vmap(unrolled(self.unit.log_density))(self.grid.at_ends(path), self.observed)

    def approach(self, target: Float[Array, "steps d"]) -> Float[Array, "steps+1 d"]:
        """Move each point of the reference towards `target`, but at most halfway to a boundary."""
        steps, rows = self.steps, self.observed

        def defined(step: Steps, x: Array) -> Array:
            return is_defined(step.forcing.drive(self.unit.sde), step.time + step.dt, x)

        def try_share(path: Array, share: Array) -> tuple[Array, None]:
            change = share * (target - steps.after)
            beyond = steps.after + 2 * change
            impossible = ~jnp.isfinite(self.log_observations(beyond)) & rows.seen.any((1, 2))
            usable = vmap(unrolled(defined))(steps, beyond)
            usable &= self.grid.spread(impossible.astype(int)) == 0
            return jnp.where(usable[:, None], steps.after + change, path), None

        shares = jnp.array([1e-3, 0.02, 0.1, 0.3, 0.6, 1.0])
        return jnp.concatenate([self.start[None], jax.lax.scan(try_share, steps.after, shares)[0]])


class GuidedLikelihood(eqx.Module):
    problem: Problem
    segments: Blocks
    grids: tuple[Grid, ...]
    guesses: Reference  # the data, interpolated; NaN for a state with none

    has_reference: ClassVar[bool] = True

    @property
    def innovation_shapes(self) -> list[tuple[int, ...]]:
        return [(*grid.dt.shape[-2:], self.problem.structure.noises) for grid in self.grids]

    @property
    def innovation_count(self) -> int:
        return sum(map(math.prod, self.innovation_shapes))

    @property
    def work(self) -> int:
        """Roughly, the cost of one evaluation."""
        return self.innovation_count * len(self.problem.outline.states)

    @property
    def has_hidden_states(self) -> bool:
        return any(np.isnan(guess).all((0, 1, 2)).any() for guess in self.guesses)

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
            exact = self._constraints(intervals.observed, grid)
            return function(Lane(unit, start, intervals.observed, grid, steps, exact), *rows)

        parts = zip(self.segments.blocks, self.grids, reference, *arrays, strict=True)
        return [self.problem.per_lane(one, point, *part) for part in parts]

    def _constraints(self, observed: Observed, grid: Grid) -> Constraints | None:
        columns = self.problem.outline.exact
        if not len(columns):
            return None
        rows, seen = np.array(self.problem.structure.exact_rows), observed.seen[:, 0, columns]
        values = jnp.where(seen, observed.values[:, 0, columns] - rows[:, -1], 0.0)
        return Constraints(rows[:, :-1], grid.spread(values), grid.spread(seen.astype(int)) > 0)

    def log_weights(
        self, point: Point, innovations: Float[Array, " n"], reference: Reference
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        """Each unit's log weight, unbiased for its likelihood over N(0, I); and the states."""

        def one(lane: Lane, innovations: Array) -> tuple[Array, Array]:
            path, weights = guided_path(
                lane.unit.sde, lane.steps, lane.guide(), lane.start, innovations, lane.exact
            )
            return weights.sum() + lane.log_observations(path).sum(), lane.grid.at_ends(path)

        return self.gathered(point, self.per_lane(one, point, reference, self.split(innovations)))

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
        which makes it the thing to maximise first.
        """

        def one(lane: Lane) -> tuple[Array, Array]:
            guide = lane.guide(feedback)
            ahead = guide.initial.log_value(lane.start - lane.steps.before[0])
            value = guide.log_constant + ahead + lane.log_observations(lane.steps.after).sum()
            # Under unstable dynamics the terms are huge, and a search would climb their rounding.
            rounding = jnp.finfo(value.dtype).eps * (jnp.abs(guide.log_constant) + jnp.abs(ahead))
            sound = (rounding < 1 + 0.1 * jnp.abs(value)) & (value < 100 * lane.observed.seen.size)
            value = jnp.where(sound, value, -jnp.inf)
            lane, guide = _without_gradient((lane, guide))

            def moved() -> Array:
                sde, steps = lane.unit.sde, lane.steps
                return lane.approach(smoothed_path(sde, steps, guide, lane.start, lane.exact))

            unmoved = jnp.concatenate([lane.steps.before[:1], lane.steps.after])
            return value, jax.lax.cond(move, moved, lambda: unmoved)

        results = self.per_lane(one, point, reference)
        opening = self.problem.opening_terms(point)[0]
        return self.problem.total(
            opening, self.segments.blocks, [value for value, _ in results]
        ), tuple(r for _, r in results)

    def first_reference(self, point: Point) -> Reference:
        """The data where the model is defined there, and the initial state for what is not seen."""

        def one(lane: Lane, guess: Array) -> Array:
            def move(_: Any, path: Array) -> Array:
                steps = lane.steps._replace(before=path[:-1], after=path[1:])
                return lane._replace(steps=steps).approach(target)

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
        return np.take_along_axis(np.concatenate(parts, axis=1), order[..., None], axis=1)


def _without_gradient(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def guided_likelihood(
    problem: Problem, dataset: Dataset, guess: np.ndarray, padding: Padding | None = None
) -> GuidedLikelihood:
    """`guess` holds each state at each node, or NaN."""
    blocks = segments(dataset, rows=padding and padding.rows)
    stride = dataset.layout.substeps or 0 if dataset.layout.max_step is None else 0
    grids = tuple(
        fine_grid(block.intervals, stride, padding and padding.steps) for block in blocks.blocks
    )
    filled, guesses = _interpolated(dataset, guess), []
    for block, grid in zip(blocks.blocks, grids, strict=True):
        guesses.append(_on_grid(dataset, filled, np.asarray(block.nodes), grid))
    return GuidedLikelihood(problem, *as_working((blocks, grids, tuple(guesses))))


def data_as_states(problem: Problem, dataset: Dataset) -> np.ndarray:
    """Each state at the nodes where a column measures it directly, and NaN elsewhere."""
    outline, guess = problem.outline, np.full(dataset.known.shape, np.nan)
    for column, (state, law) in enumerate(zip(outline.measured, outline.laws, strict=True)):
        if state is not None and not issubclass(law, Binomial):
            values = dataset.values[:, 0, column]
            guess[:, state] = np.where(np.isnan(values), guess[:, state], values)
    return np.where(np.isnan(dataset.known), guess, dataset.known)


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


def _on_grid(dataset: Dataset, filled: np.ndarray, nodes: np.ndarray, grid: Grid) -> np.ndarray:
    """Interpolate values at the nodes to a block's steps."""
    real = np.asarray(grid.dt) > 0
    position = np.cumsum(dataset.steps + (dataset.steps == 0))  # of each node, counted in steps
    begin = position[nodes[:, 0]] - dataset.steps[nodes[:, 0]]
    where = begin[:, None] + np.cumsum(np.pad(real, ((0, 0), (1, 0))), axis=1)
    return np.stack([np.interp(where, position, column) for column in filled.T], axis=-1)
