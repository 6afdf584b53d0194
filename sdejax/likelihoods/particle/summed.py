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

MOST_CELLS, MOST_TERMS = 300, 200
"""Past these, the particle filter costs less."""

_INNER = 0.7  # of the range, against which the whole is checked
_LEAST_SQUARINGS = 10  # of a step, to the shortest interval; its error falls as 4 to this power
_PRODUCTS_A_STEP = 60  # that a matrix product does in the time of a particle's step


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
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, " rows"]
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
        uniforms = jax.vmap(fused(stream.uniform))(jnp.arange(len(most_steps), dtype=jnp.int32))
        increments, *drawn = self._rows(unit, t0, intervals, uniforms)
        later = (jnp.where(intervals.steps > 0, increments, 0.0), *drawn)
        return jnp.zeros(0), (first, unit.start, jnp.zeros(self.problem.outline.jump_kinds)), later


def _drawn(weights: Float[Array, " n"], uniform: Scalar) -> Int[Array, ""]:
    sums = jnp.cumsum(jax.lax.stop_gradient(weights))
    return jnp.argmax(sums >= uniform * sums[-1])


class MixtureLikelihood(SummedLikelihood):
    """Merton's (1976) Poisson mixture of normal densities, for a state that is observed whole."""

    log_factorials: Float[Leaf, " terms"]

    @property
    def steps(self) -> float:
        return float(self.intervals.known.size * len(self.counts) * 2)

    def _rows(
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, " rows"]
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

        def one(row: Intervals, start: Array, end: Array, uniform: Scalar) -> tuple[Array, ...]:
            terms = jax.vmap(unrolled(lambda counts: term(row, start, end, counts)))(self.counts)
            terms = jnp.where(self.is_kept, terms - self.log_factorials, -jnp.inf)
            weights = jnp.exp(terms - (peak := jax.lax.stop_gradient(terms.max())))
            total = peak + jnp.log(weights.sum()) + unit.log_density(end, row.observed)
            return total, end, jnp.asarray(self.counts)[_drawn(weights, uniform)]

        return jax.vmap(one)(intervals, starts, ends, uniforms)


class FiniteLikelihood(SummedLikelihood):
    """The forward algorithm over a network's counts. A path that leaves their range is lost.

    The transition over a short `step` is squared again and again, and each interval is crossed by
    the squares that make up its length.
    """

    targets: Int[Leaf, "terms reactions"]  # or -1, for a place outside them
    step: Float[Leaf, ""]
    levels: tuple[int, ...] = eqx.field(static=True)  # the squares that some interval uses

    @property
    def steps(self) -> float:
        cells, rows = len(self.counts), self.intervals.steps.size
        products = cells**2 * (cells * (max(self.levels) + 4) + 8 * rows * len(self.levels))
        return products / _PRODUCTS_A_STEP + 4.0 * rows * cells

    def _changes(self, unit: Unit, t0: Scalar) -> list[Array]:
        """The transition over each of the `levels`, less the identity, which keeps its digits."""
        sde: Any = with_inputs(unit.sde, _any_levels(self.problem.covariates))
        hazards = jax.vmap(unrolled(lambda x: possible_hazards(sde, t0, x)))(self.counts)
        identity, reaches = (
            jnp.eye(len(hazards)),
            self.targets[..., None] == np.arange(len(hazards)),
        )
        rates = (hazards[..., None] * reaches).sum(1) * self.is_kept
        generator = (rates - identity * hazards.sum(1)) * self.step
        # This Padé approximant is of second order, and decays however stiff the rates are.
        first = generator - generator @ generator / 2
        change = jnp.linalg.solve(identity - first, first)
        changes = [change]
        for _ in range(max(self.levels)):
            changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
        return [changes[level] for level in self.levels]

    def _rows(
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, " rows"]
    ) -> tuple[Array, Array, Array]:
        cells, changes = jnp.asarray(self.counts), self._changes(unit, t0)
        shares = _digits(intervals.duration / self.step, self.levels, jnp)

        def moved(mass: Array, shares: Array, changes: list[Array]) -> Array:
            for share, change in zip(jnp.unstack(shares), changes, strict=True):
                mass += share * (mass @ change)
            return jnp.maximum(mass, 0)

        def densities(row: Observed) -> Array:
            each = unrolled(lambda x: self.problem.checked_densities(unit, x, row).sum())
            return jax.vmap(each)(cells)

        def forward(mass: Array, row: tuple) -> tuple[Array, tuple]:
            mass = moved(mass, row[0], changes) * row[1]
            total = mass.sum()
            return (mass := mass / jnp.where(total > 0, total, 1.0)), (total, mass)

        def backward(ahead: Array, row: tuple) -> tuple[Array, Array]:
            shares, mass, uniform = row
            cell = _drawn(mass * ahead, uniform)
            if len(changes) == 1:
                ahead = (np.arange(len(cells)) == cell) + shares[0] * changes[0][:, cell]
                return jnp.maximum(ahead, 0), cell
            ahead = (np.arange(len(cells)) == cell).astype(mass.dtype)
            return moved(ahead, shares, [change.T for change in changes]), cell

        logs = jax.vmap(densities)(intervals.observed)
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
        peaks = jax.lax.stop_gradient(logs.max(1))
        first = (cells == unit.start).all(1).astype(cells.dtype)
        totals, masses = jax.lax.scan(forward, first, (shares, jnp.exp(logs - peaks[:, None])))[1]
        rows = (shares, masses, uniforms)
        path = jax.lax.scan(backward, jnp.ones(len(cells)), rows, reverse=True)[1]
        return peaks + jnp.log(totals), cells[path], jnp.zeros((len(path), 1))


def _any_levels(covariates: Covariates) -> Any:
    return None if covariates.levels is None else covariates.levels[0]


def _digits(lengths: Any, levels: Any, xp: Any) -> Any:
    """Each length in binary. The lowest level takes what is left over, fraction and all."""
    digits = []
    for level in levels[:0:-1]:
        digits.append(xp.floor(lengths / 2**level + 1e-5))
        lengths = lengths - digits[-1] * 2**level
    return xp.stack([lengths / 2 ** levels[0], *digits[::-1]], axis=-1)


def _fields(base: ParticleLikelihood, counts: np.ndarray) -> dict[str, Any]:
    fields = {f.name: getattr(base, f.name) for f in dataclasses.fields(ParticleLikelihood)}
    is_kept, counts = np.ones(len(counts), bool), as_working(counts.astype(float))
    return fields | {"particles": len(counts), "counts": counts, "is_kept": is_kept}


def mixture_likelihood(base: ParticleLikelihood, reach: int) -> MixtureLikelihood | None:
    """With up to `reach` jumps of each kind in an interval."""
    if (reach + 1) ** (kinds := base.problem.outline.jump_kinds) > MOST_TERMS:
        return None
    counts = np.array([*itertools.product(range(reach + 1), repeat=kinds)])
    logs = as_working(gammaln(counts + 1).sum(1))
    return MixtureLikelihood(**_fields(base, counts), log_factorials=logs)


def finite_likelihood(
    base: ParticleLikelihood, starts: np.ndarray, changes: np.ndarray, reach: int
) -> FiniteLikelihood | None:
    """On the counts up to `reach` to which reactions with these `changes` lead from the starts."""
    cells = [*dict.fromkeys(map(tuple, starts.astype(int).tolist()))]
    numbers, targets = {cell: number for number, cell in enumerate(cells)}, []
    for cell in cells:  # which grow meanwhile
        neighbours = [*map(tuple, (cell + changes.T.astype(int)).tolist())]
        for other in neighbours:
            if other not in numbers and 0 <= min(other) <= max(other) <= reach:
                numbers[other] = len(cells)
                cells.append(other)
        targets.append([numbers.get(other, -1) for other in neighbours])
        if len(cells) > MOST_CELLS:
            return None
    gaps = np.asarray(base.intervals.duration, float)[base.intervals.steps > 0]
    top = _LEAST_SQUARINGS + math.ceil(math.log2(gaps.max() / gaps.min()) - 1e-3)
    step = gaps.max() / 2**top
    is_used = (np.abs(_digits(gaps / step, range(top + 1), np)) > 1e-2).any(0)
    return FiniteLikelihood(
        **_fields(base, np.array(cells)),
        targets=np.array(targets, np.int32),
        step=as_working(step),
        levels=tuple(np.flatnonzero(is_used).tolist()),
    )
