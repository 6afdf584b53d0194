"""An unbiased estimate of each unit's likelihood, with its path and its effects integrated out."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, map_arrays, select, vmap
from ..._compile.unroll import fused, unrolled
from ..._numerics.leaves import Leaf
from ..._numerics.streams import Stream
from ...data.dataset import Dataset
from ...data.doses import delivered
from ...data.segments import Intervals, segments
from ...model.forcing import with_inputs
from ...model.sde import is_defined
from ...model.unit import Covariates, Observed
from ...paths.schemes import Scheme
from ...problem.problem import Point, Problem, finite_or_zero_density
from ..base import AbstractLikelihood
from .effects import EffectsProposal, drawn_effects
from .filter import run_filter
from .moves import BLIND_SHARE, Passage, log_mixture_ratio

ROW_COST = 3.0  # of weighing and resampling a particle, in blind steps of one state
_BRIDGE_COST = 3.0  # a bridged step, over a blind one
STEPS_PER_WORK = 20
"""The particles that take a step, side by side, in the time of a guided step and its gradient."""


class Estimate(NamedTuple):
    """With the effects and the states of one particle, drawn by its weight."""

    log_likelihood: Float[Leaf, "*draws units"]
    effects: Float[Leaf, "*draws units q"]
    states: Float[Leaf, "*draws nodes d"]
    log_increments: Float[Leaf, "*draws nodes"]
    jumps: Float[Leaf, "*draws nodes kinds"]  # in the interval that ends there


class _Particle(NamedTuple):
    y: tuple[Scalar, ...]  # apart, so that each state of neighbouring particles is one vector
    effects: dict[str, Array]
    jumps: tuple[Scalar, ...]


class Crossed(NamedTuple):
    """The particles at an interval's end."""

    y: tuple[Array, ...]
    log_weights: Float[Array, " particles"]
    jumps: tuple[Array, ...] = ()


Each = Callable[..., Any]
"""`each(function, y, *arrays)` maps `function(passage, y, index, *entries)` over the particles."""


class ParticleLikelihood(AbstractLikelihood):
    """It reads only a point's population parameters. Another grid needs no new compilation."""

    problem: Problem
    intervals: Intervals  # (units, rows)
    order: Int[Leaf, " nodes"]  # as in `Blocks`
    proposal: EffectsProposal
    scheme: Scheme = eqx.field(static=True)
    particles: int = eqx.field(static=True)  # for each unit
    is_guided: bool = eqx.field(static=True)

    @property
    def steps(self) -> float:
        """The cost of one evaluation, in blind steps of one state of one particle."""
        counts, states = np.asarray(self.intervals.steps), len(self.problem.outline.states)
        each = counts.max(0).sum() * states * (_BRIDGE_COST if self.is_guided else 1)
        return float(self.particles * len(counts) * (each + ROW_COST * counts.shape[1]))

    @property
    def work(self) -> int:
        return int(self.steps / STEPS_PER_WORK)

    @property
    def noise_size(self) -> int:
        return 2  # which seed a generator

    def with_steps(self, counts: Int[np.ndarray, "units rows"]) -> Self:
        counts = np.where(self.intervals.steps > 0, np.maximum(counts, 1), 0).astype(np.int32)
        return dataclasses.replace(self, intervals=self.intervals._replace(steps=counts))

    def __call__(self, point: Point, noise: Float[Array, " 2"]) -> Float[Array, " units"]:
        return self.estimate(point.common, noise).log_likelihood

    def states(
        self, key: PRNGKeyArray, point: Point, noise: Float[Array, " 2"]
    ) -> Float[Array, "nodes d"]:
        return self.estimate(point.common, noise).states

    def estimate(self, common: Float[Array, " p"], noise: Float[Array, " 2"]) -> Estimate:
        problem, stream = self.problem, Stream.of_normals(jax.lax.stop_gradient(noise))
        most_steps = jnp.max(self.intervals.steps, axis=0)  # the units go in lockstep
        no_effects = jnp.zeros((problem.units, problem.structure.size(True)))
        values = problem.values(Point(common, no_effects))
        shared = {name: value for name, value in values.items() if not problem.slot(name).per_unit}

        def of_unit(number: Array, *parts: Any) -> Any:
            return self._filter(common, shared, most_steps, stream.branch(number), *parts)

        parts = (problem.covariates, problem.opening, problem.t0, self.proposal, self.intervals)
        effects, first, later = vmap(of_unit)(jnp.arange(problem.units), *parts)
        increments, states, jumps = (
            jnp.concatenate([opening, jax.lax.collapse(rows, 0, 2)])[self.order]
            for opening, rows in zip(first, later, strict=True)
        )
        total = finite_or_zero_density(first[0] + later[0].sum(1))
        return Estimate(total, effects, states, increments, jumps)

    def _filter(
        self,
        common: Array,
        shared: dict[str, Array],
        most_steps: Int[Array, " rows"],
        stream: Stream,
        covariates: Covariates,
        opening: Observed,
        t0: Scalar,
        proposal: EffectsProposal,
        intervals: Intervals,
    ) -> tuple[Array, tuple[Array, ...], tuple[Array, ...]]:
        """One particle's effects; and the increment, its state and its jumps at t0, and later."""
        problem, region = self.problem, self.scheme.region
        indices, kinds = jnp.arange(self.particles, dtype=jnp.int32), problem.outline.jump_kinds

        def born(index: Array) -> tuple[Array, _Particle, Scalar]:
            free, log_proposal = drawn_effects(problem, common, covariates, proposal, first, index)
            unit, values, _, log_prior, _ = problem.resolve(common, free, covariates)
            log_weight = problem.checked_densities(unit, unit.start, opening).sum()
            log_weight += log_prior - log_proposal
            defined = is_defined(with_inputs(unit.sde, opening.levels), t0, unit.start)
            effects = {name: value for name, value in values.items() if name not in shared}
            y = jnp.unstack(region.coordinates(unit.start))
            particle = _Particle(y, effects, (jnp.zeros(()),) * kinds)
            return free, particle, jnp.where(defined, log_weight, -jnp.inf)

        def passage(effects: dict[str, Array], row: Intervals) -> Passage:
            unit = problem.walk(lambda site: (shared | effects)[site.name], covariates)
            if unit.schedule is not None or unit.restarts is not None:
                alone = delivered(unit, map_arrays(lambda part: part[None], row))
                row = map_arrays(lambda part: part[0], alone)._replace(steps=row.steps)
            return Passage(self.scheme, problem.structure, unit, row)

        def move(particles: _Particle, inputs: tuple) -> tuple[_Particle, Array]:
            row, most, stream, log_prior = inputs

            def each(function: Callable[..., Any], y: tuple, *arrays: Any) -> Any:
                def one(y: tuple, effects: dict, *rest: Any) -> Any:
                    return function(passage(effects, row), jnp.stack(y), *rest)

                return jax.vmap(unrolled(one))(y, particles.effects, indices, *arrays)

            y, log_weights, jumps = self._crossed(each, particles.y, row.steps, most, stream)
            log_weights += jnp.where(log_prior, first_weights, 0.0)
            return particles._replace(y=y, jumps=jumps), log_weights

        first, numbers = stream.branch(-1), jnp.arange(len(most_steps), dtype=jnp.int32)
        free, particles, first_weights = jax.vmap(unrolled(born))(indices)
        uniforms = jax.vmap(fused(stream.branch(-2).uniform))(jnp.arange(len(numbers) + 1))
        rows = (intervals, most_steps, jax.vmap(fused(stream.branch))(numbers), numbers == 0)
        increments, (lineage, jumps), origin = run_filter(
            move, particles, rows, uniforms, lambda particles: (particles.y, particles.jumps)
        )
        chosen = map_arrays(lambda part: part[origin], particles)
        sde = problem.walk(lambda site: (shared | chosen.effects)[site.name], covariates).sde
        path = jnp.concatenate([jnp.stack(chosen.y)[None], jnp.stack(lineage, axis=1)])
        path = jax.vmap(unrolled(lambda y: region.reported(sde, y)))(path)
        later = jnp.where(jnp.isnan(intervals.known), path[1:], intervals.known)
        jumps = jnp.stack(jumps, axis=1) if jumps else jnp.zeros((len(later), 0))
        return free[origin], (jnp.zeros(()), path[0], jnp.zeros(kinds)), (increments, later, jumps)

    def _crossed(self, each: Each, y: tuple, steps: Array, most: Array, stream: Stream) -> Crossed:
        """One interval, of `steps` for this unit and of `most` for any."""
        choices, ends = stream.branch(-1), stream.branch(-2)
        has_exact = len(self.problem.outline.exact)

        def advance(step: Array, carry: tuple) -> tuple:
            noises = stream.branch(step)

            def one(way: Passage, y: Array, index: Array, tilt: Scalar | None) -> tuple:
                noise, is_taken = noises.normals(index, way.noises), step < free_steps
                if tilt is None:
                    return jnp.unstack(select(is_taken, way.blind(y, step, noise), y)), None
                moved, term = way.bridged(y, step, noise, choices.uniform(index) < BLIND_SHARE)
                moved, tilt = select(is_taken, (moved, tilt + term), (y, tilt))
                return jnp.unstack(moved), tilt

            return each(one, *carry)

        def arrive(way: Passage, y: Array, index: Array, tilt: Scalar | None) -> tuple:
            exact = jnp.zeros(())
            if has_exact:
                pinned = way.pinned(y, ends.normals(index, way.noises))
                y, exact = select(steps > 0, pinned, (y, exact))
            log_weight = exact + (0 if tilt is None else log_mixture_ratio(tilt))
            log_weight = jnp.where(steps > 0, log_weight + way.log_density(y), 0.0)
            return jnp.unstack(y), log_weight

        free_steps = steps - bool(has_exact)
        carry = (y, jnp.zeros(self.particles) if self.is_guided else None)
        carry = jax.lax.fori_loop(jnp.int32(0), most - bool(has_exact), advance, carry)
        return Crossed(*each(arrive, *carry))


def particle_likelihood(
    problem: Problem, dataset: Dataset, scheme: Scheme, particles: int, is_guided: bool
) -> ParticleLikelihood:
    """On the dataset's grid. Exact observations can only be met by bridges."""
    (block,), order = segments(dataset, max(int(np.bincount(dataset.unit).max()) - 1, 1))
    intervals = block.intervals._replace(steps=block.intervals.steps.astype(np.int32))
    proposal = EffectsProposal.blind(problem.units, problem.structure.size(True))
    is_guided |= bool(len(problem.outline.exact))
    intervals, proposal = as_working((intervals, proposal))
    return ParticleLikelihood(problem, intervals, order, proposal, scheme, particles, is_guided)
