"""Exact likelihoods of processes that jump, as sums over counts that are cut off far enough out.

They stand in for the particle filter, so all that the engine does is done with no noise.
"""

import dataclasses
import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar
from scipy.special import gammaln

from ..._compile.runtime import as_working
from ..._compile.unroll import fused, unrolled
from ..._numerics import linalg
from ..._numerics.leaves import Leaf
from ..._numerics.random import normal
from ..._numerics.streams import Stream
from ...data.segments import Intervals
from ...model.forcing import with_inputs
from ...model.jumps import declared_jumps, jump_rates, normal_moments
from ...model.unit import Covariates, Observed, Unit
from ...paths.jumps import possible_hazards
from ...problem.problem import Point
from .likelihood import ParticleLikelihood

_MOST_TERMS, _MOST_SUMS = 200, 5e7  # of a mixture and a lattice; past them, particles cost less
_SUMS_A_STEP = 4  # that a lattice does in the time of a particle's step
_INNER = 0.7  # of the range, against which the whole is checked


class SummedLikelihood(ParticleLikelihood):
    """For a model with no effects. Its `particles` are the terms of its sums."""

    counts: Float[Leaf, "terms n"]
    is_kept: Bool[Leaf, " terms"]

    @property
    def noise_size(self) -> int:
        return 0

    def __call__(self, point: Point, noise: Array) -> Float[Array, " units"]:
        return super().__call__(point, jnp.zeros(2))

    def states(self, key: PRNGKeyArray, point: Point, noise: Array) -> Float[Array, "nodes d"]:
        return super().states(key, point, normal(key, (2,)))

    def with_steps(self, counts: Int[np.ndarray, "units rows"]) -> Self:
        return super().with_steps(np.ones_like(counts))

    def narrowed(self, reach: int) -> Self:
        """Over the inner part of its range. If that loses nothing, the range is wide enough."""
        return dataclasses.replace(self, is_kept=(self.counts <= _INNER * reach).all(1))

    def _rows(
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, "rows n"]
    ) -> tuple[Array, Array, Array]:
        """By row: the log likelihood's increment, and a draw of the state and of the jumps."""
        raise NotImplementedError

    def _filter(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        common: Array,
        shared: dict[str, Array],
        most_steps: Int[Array, " rows"],
        stream: Stream,
        covariates: Covariates,
        opening: Observed,
        t0: Scalar,
        _: Any,
        intervals: Intervals,
    ) -> tuple[Array, tuple[Array, ...], tuple[Array, ...]]:
        unit = self.problem.walk(lambda site: shared[site.name], covariates)
        first = self.problem.checked_densities(unit, unit.start, opening).sum()
        shape = (len(most_steps), 3 + self.problem.outline.jump_kinds)
        numbers = jnp.arange(math.prod(shape), dtype=jnp.int32)
        uniforms = jax.vmap(fused(stream.uniform))(numbers).reshape(shape)
        increments, *drawn = self._rows(unit, t0, intervals, uniforms)
        later = (jnp.where(intervals.steps > 0, increments, 0.0), *drawn)
        return jnp.zeros(0), (first, unit.start, jnp.zeros(self.problem.outline.jump_kinds)), later


def drawn_index(weights: Float[Array, " n"], uniform: Scalar) -> Int[Array, ""]:
    sums = jnp.cumsum(jax.lax.stop_gradient(weights))
    return jnp.argmax(sums >= uniform * sums[-1])


class MixtureLikelihood(SummedLikelihood):
    """Merton's (1976) Poisson mixture of normal densities, for a state that is observed whole."""

    log_factorials: Float[Leaf, " terms"]

    @property
    def steps(self) -> float:
        return float(self.intervals.known.size * len(self.counts) * 2)

    def _rows(
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, "rows n"]
    ) -> tuple[Array, Array, Array]:
        ends = jnp.nan_to_num(intervals.known)
        starts = jnp.concatenate([unit.start[None], ends[:-1]])

        def term(row: Intervals, start: Array, end: Array, counts: Array) -> Scalar:
            sde, t = with_inputs(unit.sde, row.forcing.level), row.time
            duration = jnp.where(row.steps > 0, row.duration, 1.0)
            sizes: Any = [normal_moments(j.size, len(end)) for j in declared_jumps(sde, t, start)]
            mean = start + sde.drift(t, start) * duration
            covariance = sde.covariance(t, start) * duration
            for count, size in zip(jnp.unstack(counts), sizes, strict=True):
                mean, covariance = mean + count * size[0], covariance + count * size[1]
            expected = jump_rates(sde, t, start) * duration
            logs = jnp.log(jnp.where((counts > 0) | (expected < 0), expected, 1.0))
            density = linalg.normal_log_density(end - mean, linalg.cholesky(covariance))
            return density + (counts * logs - expected).sum()

        def one(row: Intervals, start: Array, end: Array, uniform: Scalar) -> tuple:
            terms = jax.vmap(unrolled(lambda counts: term(row, start, end, counts)))(self.counts)
            terms = jnp.where(self.is_kept, terms - self.log_factorials, -jnp.inf)
            weights = jnp.exp(terms - (peak := jax.lax.stop_gradient(terms.max())))
            total = peak + jnp.log(weights.sum()) + unit.log_density(end, row.observed)
            return total, end, jnp.asarray(self.counts)[drawn_index(weights, uniform)]

        return jax.vmap(one)(intervals, starts, ends, uniforms[:, 0])


class LatticeLikelihood(SummedLikelihood):
    """For a network that is observed whole, and whose changes tell how often each reaction fired.

    Those numbers only grow, so an interval's paths lie in a box (Sherlock 2021). Its `counts` are
    the ticks of a clock that outruns every hazard there, which is uniformisation.
    """

    box: tuple[int, ...] = eqx.field(static=True)

    @property
    def steps(self) -> float:
        return self.intervals.steps.size * math.prod(self.box) * len(self.counts) / _SUMS_A_STEP

    def _rows(
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, "rows n"]
    ) -> tuple[Array, Array, Array]:
        sde: Any = with_inputs(unit.sde, any_levels(self.problem.covariates))
        ends = jnp.nan_to_num(intervals.known)
        starts = jnp.concatenate([unit.start[None], ends[:-1]])
        fired = jnp.round((ends - starts) @ np.linalg.pinv(sde.stoichiometry).T)
        places = np.indices(self.box).reshape(len(self.box), -1).T.astype(ends.dtype)

        def hazards_at(start: Array, fired: Array, place: Any) -> tuple[Array, ...]:
            x = start + sde.stoichiometry @ place
            is_inside = (place <= fired).all() & (x >= 0).all()
            return jnp.unstack(jnp.where(is_inside, possible_hazards(sde, t0, x), 0.0))

        each = jax.vmap(jax.vmap(unrolled(hazards_at), (None, None, 0)), (0, 0, None))
        hazards = each(starts, fired, places)
        pace = jax.lax.stop_gradient(sum(hazards).max(1) + 1e-6 / intervals.duration.max())  # pyright: ignore[reportAttributeAccessIssue]
        strides = [math.prod(self.box[axis + 1 :]) for axis in range(len(self.box))]
        stays = 1 - sum(hazards) / pace[:, None]

        def shifted(values: Array, stride: int) -> Array:
            return jnp.pad(values[:, : values.shape[1] - stride], ((0, 0), (stride, 0)))

        arrivals = [
            shifted(hazard / pace[:, None] * (places[:, axis] < self.box[axis] - 1), strides[axis])
            for axis, hazard in enumerate(hazards)
        ]
        rows, last = np.arange(len(ends)), (fired @ np.array(strides)).astype(jnp.int32)

        def tick(mass: Array, _: None) -> tuple[Array, Array]:
            moves = (a * shifted(mass, stride) for a, stride in zip(arrivals, strides, strict=True))
            return sum(moves, stays * mass), mass[rows, last]

        first = jnp.zeros_like(stays).at[:, 0].set(1.0)
        arrived = jax.lax.scan(tick, first, length=len(self.counts))[1]
        expected = pace * jnp.where(intervals.steps > 0, intervals.duration, 1.0)
        logs = self.counts * jnp.log(expected) - expected - jax.lax.lgamma(self.counts + 1)
        total = (jnp.exp(logs) * arrived * self.is_kept[:, None]).sum(0)
        is_met = (starts + fired @ sde.stoichiometry.T == ends).all(1) & (fired >= 0).all(1)
        is_met &= (fired < np.array(self.box)).all(1)
        total = jnp.where(intervals.steps > 0, total * is_met, 1.0)
        measured = jax.vmap(unit.log_density)(ends, intervals.observed)
        return jnp.log(total) + measured, ends, fired.sum(1, keepdims=True)


def any_levels(covariates: Covariates) -> Any:
    """For an SDE that reads no input, though the observations may."""
    return None if covariates.levels is None else covariates.levels[0]


def summed_fields(base: ParticleLikelihood, counts: np.ndarray) -> dict[str, Any]:
    fields = {f.name: getattr(base, f.name) for f in dataclasses.fields(ParticleLikelihood)}
    is_kept, counts = np.ones(len(counts), bool), as_working(counts.astype(float))
    return fields | {"particles": len(counts), "counts": counts, "is_kept": is_kept}


def mixture_likelihood(base: ParticleLikelihood, reach: int) -> MixtureLikelihood | None:
    """With up to `reach` jumps of each kind in an interval."""
    if (reach + 1) ** (kinds := base.problem.outline.jump_kinds) > _MOST_TERMS:
        return None
    counts = np.array([*itertools.product(range(reach + 1), repeat=kinds)])
    logs = as_working(gammaln(counts + 1).sum(1))
    return MixtureLikelihood(**summed_fields(base, counts), log_factorials=logs)


def lattice_likelihood(
    base: ParticleLikelihood, starts: np.ndarray, changes: np.ndarray, reach: int
) -> LatticeLikelihood | None:
    """With up to `reach` ticks in an interval, for reactions that make these `changes`."""
    known, is_real = np.asarray(base.intervals.known, float), base.intervals.steps > 0
    moves = np.diff(known, axis=1, prepend=starts[:, None])[is_real]
    if np.isnan(moves).any() or np.linalg.matrix_rank(changes) < changes.shape[1]:
        return None
    box = np.maximum(np.round(moves @ np.linalg.pinv(changes).T).max(0), 0) + 1
    if box.prod() * is_real.size * reach > _MOST_SUMS:
        return None
    fields = summed_fields(base, np.arange(reach + 1)[:, None])
    fields["particles"] = int(box.prod())
    return LatticeLikelihood(**fields, box=tuple(box.astype(int).tolist()))
