"""The forward algorithm for a process that jumps among finitely many cells."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._compile.runtime import as_working
from ..._compile.unroll import unrolled
from ..._numerics.leaves import Leaf
from ...data.segments import Intervals
from ...model.forcing import with_inputs
from ...model.unit import Observed, Unit
from ...paths.jumps import possible_hazards
from .likelihood import ParticleLikelihood
from .summed import SummedLikelihood, any_levels, drawn_index, summed_fields

Matrix = Float[Array, "cells cells"]

MOST_CELLS = 300
"""Past this, the particle filter costs less."""

_PRODUCTS_A_STEP = 60  # that a matrix product does in the time of a particle's step
_SQUARINGS = 10  # of a step, to the shortest interval; its error falls as 4 to this power


class CellLikelihood(SummedLikelihood):
    """Its `counts` are the cells' states. A path that leaves them is lost.

    The transition over a short `step` is squared again and again, and each interval is crossed by
    the squares that make up its length.
    """

    step: Float[Leaf, ""]
    levels: tuple[int, ...] = eqx.field(static=True)  # the squares that some interval uses

    @property
    def steps(self) -> float:
        cells, rows, outline = len(self.counts), self.intervals.steps.size, self.problem.outline
        products = cells**2 * (cells * (max(self.levels) + 4) + 8 * rows * len(self.levels))
        products *= 1 + outline.jump_kinds * outline.records_jumps
        return products / _PRODUCTS_A_STEP + 4.0 * rows * cells

    def _generators(self, sde: Any, t: Scalar) -> list[Matrix]:
        """The process's; and for each kind of jump that is recorded, that of paths without it."""
        raise NotImplementedError

    def _first(self, start: Float[Array, " d"]) -> Float[Array, " cells"]:
        raise NotImplementedError

    def _states(self, path: Int[Array, " rows"], uniforms: Array) -> Float[Array, "rows d"]:
        return jnp.asarray(self.counts)[path]

    def _short_change(self, exponent: Matrix) -> Matrix:
        """Its exponential less the identity, by a Padé approximant that decays however stiff."""
        first = exponent - exponent @ exponent / 2
        return _solved(jnp.eye(len(first)) - first, first)

    def _changes(self, generator: Matrix) -> list[Matrix]:
        """The transition over each of the `levels`, less the identity, which keeps its digits."""
        changes = [self._short_change(generator * self.step)]
        for _ in range(max(self.levels)):
            changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
        return [changes[level] for level in self.levels]

    def _rows(
        self, unit: Unit, t0: Scalar, intervals: Intervals, uniforms: Float[Array, "rows n"]
    ) -> tuple[Array, Array, Array]:
        sde, cells = with_inputs(unit.sde, any_levels(self.problem.covariates)), self.counts
        changes, *calm = map(self._changes, self._generators(sde, t0))
        shares = _digits(intervals.duration / self.step, self.levels, jnp)

        def moved(mass: Array, shares: Array, changes: list[Array]) -> Array:
            for share, change in zip(jnp.unstack(shares), changes, strict=True):
                mass += share * (mass @ change)
            return jnp.maximum(mass, 0)

        def into(cell: Array, shares: Array, changes: list[Array]) -> Array:
            """The chance of ending in this cell, from each."""
            there = (np.arange(len(cells)) == cell) + shares[0] * changes[0][:, cell]
            return moved(there, shares[1:], [change.T for change in changes[1:]])

        def densities(row: Observed) -> Array:
            each = unrolled(lambda x: self.problem.checked_densities(unit, x, row).sum())
            return jax.vmap(each)(cells)

        def forward(mass: Array, row: tuple) -> tuple[Array, tuple]:
            later = moved(mass, row[0], changes) * row[1]
            total = later.sum()
            return later / jnp.where(total > 0, total, 1.0), (total, mass)

        def backward(cell: Array, row: tuple) -> tuple[Array, tuple]:
            shares, mass, uniform = row
            chances = into(cell, shares, changes)
            before = drawn_index(mass * chances, uniform)
            without = [into(cell, shares, each)[before] / chances[before] for each in calm]
            return before, (cell, jnp.stack(without) if calm else jnp.ones(1))

        logs = jax.vmap(densities)(intervals.observed)
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
        peaks = jax.lax.stop_gradient(logs.max(1))
        rows = (shares, jnp.exp(logs - peaks[:, None]))
        last, (totals, masses) = jax.lax.scan(forward, self._first(unit.start), rows)
        end, rows = drawn_index(last, uniforms[0, 1]), (shares, masses, uniforms[:, 0])
        path, without = jax.lax.scan(backward, end, rows, reverse=True)[1]
        jumps = (uniforms[:, 3:] > without).astype(totals.dtype)
        return peaks + jnp.log(totals), self._states(path, uniforms[:, 2]), jumps


def _solved(matrix: Matrix, right: Matrix) -> Matrix:
    """By Gauss-Jordan elimination. LAPACK's batches can deadlock when two programs run at once."""

    def eliminate(both: Array, index: Array) -> tuple[Array, None]:
        row = both[index] / both[index, index]
        return both - jnp.outer(both[:, index] - (np.arange(len(both)) == index), row), None

    both = jax.lax.scan(eliminate, jnp.hstack([matrix, right]), jnp.arange(len(matrix)))[0]
    return both[:, len(matrix) :]


def _digits(lengths: Any, levels: Any, xp: Any) -> Any:
    """Each length in binary. The lowest level takes what is left over, fraction and all."""
    digits = []
    for level in levels[:0:-1]:
        digits.append(xp.floor(lengths / 2**level + 1e-5))
        lengths = lengths - digits[-1] * 2**level
    return xp.stack([lengths / 2 ** levels[0], *digits[::-1]], axis=-1)


def cell_fields(base: ParticleLikelihood, cells: np.ndarray) -> dict[str, Any]:
    gaps = np.asarray(base.intervals.duration, float)[base.intervals.duration > 0]
    top = _SQUARINGS + math.ceil(math.log2(gaps.max() / gaps.min()) - 1e-3)
    step = gaps.max() / 2**top
    is_used = (np.abs(_digits(gaps / step, range(top + 1), np)) > 1e-2).any(0)
    levels = tuple(np.flatnonzero(is_used).tolist())
    return summed_fields(base, cells) | {"step": as_working(step), "levels": levels}


class NetworkLikelihood(CellLikelihood):
    """Over the counts that a small network can reach."""

    targets: Int[Leaf, "cells reactions"]  # or -1, for a place outside them

    def _generators(self, sde: Any, t: Scalar) -> list[Matrix]:
        hazards = jax.vmap(unrolled(lambda x: possible_hazards(sde, t, x)))(self.counts)
        reaches = self.targets[..., None] == np.arange(len(hazards))
        rates = (hazards[..., None] * reaches).sum(1) * self.is_kept
        return [rates - jnp.diag(hazards.sum(1))]

    def _first(self, start: Float[Array, " d"]) -> Float[Array, " cells"]:
        return (self.counts == start).all(1).astype(start.dtype)


def network_likelihood(
    base: ParticleLikelihood, starts: np.ndarray, changes: np.ndarray, reach: int
) -> NetworkLikelihood | None:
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
    targets = np.array(targets, np.int32)
    return NetworkLikelihood(**cell_fields(base, np.array(cells)), targets=targets)
