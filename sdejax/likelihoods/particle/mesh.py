"""A mesh for one state that diffuses and jumps, in each of a few regimes.

Differences and interpolation are of fourth order. Some rates are then negative, which does no harm
while the density is smooth on the mesh; a finer mesh and the particle filter both check that.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._compile.runtime import as_working
from ..._compile.unroll import unrolled
from ..._numerics.leaves import Leaf
from ...model.jumps import declared_jumps, jump_rates
from ...model.sizes import smooth_size
from .cells import CellLikelihood, Matrix, cell_fields
from .likelihood import ParticleLikelihood

_FIRST_DIFFERENCE = np.array([1, -8, 0, 8, -1]) / 12
_SECOND_DIFFERENCE = np.array([-1, 16, -30, 16, -1]) / 12
_FARTHEST = 5.5  # of a size's noise, in the quadrature over it
_SPACING = 0.6  # at first, in posterior s.d. of the state
_MARGIN = 6  # cells, past the states that were drawn
_FINER = 1.3
_MOST_REGIMES = 8


class Layout(NamedTuple):
    """In plain numbers, which a checkpoint can hold."""

    state: int
    lower: float
    upper: float
    points: int
    regimes: list[list[float]]  # each a state, whose entry for `state` is zero

    @property
    def cells(self) -> int:
        return self.points * len(self.regimes)

    def finer(self) -> "Layout":
        """And wider, by a share of its margin."""
        width = self.upper - self.lower
        more = _MARGIN / 2 * width / self.points
        points = math.ceil(_FINER * self.points * (1 + 2 * more / width))
        return self._replace(lower=self.lower - more, upper=self.upper + more, points=points)


def first_layout(
    states: Float[np.ndarray, "draws nodes d"], is_later: np.ndarray, state: int
) -> Layout | None:
    """From draws of the posterior. `is_later` marks the nodes that are not a unit's first."""
    values, others = states[..., state], states * (np.arange(states.shape[-1]) != state)
    regimes = np.unique(others.reshape(-1, states.shape[-1]).round(9) + 0.0, axis=0)
    spacing = _SPACING * np.quantile(values[:, is_later].std(0), 0.25)
    if len(regimes) > _MOST_REGIMES or not spacing > 0:
        return None
    lower, upper = values.min() - _MARGIN * spacing, values.max() + _MARGIN * spacing
    points = math.ceil((upper - lower) / spacing) + 1
    return Layout(state, float(lower), float(upper), points, regimes.tolist())


def _cubic(distance: Array) -> Array:
    """The weight of a point so many cells away, in Lagrange's interpolation from four."""
    d = jnp.abs(distance)
    near, far = (d * d - 1) * (d - 2) / 2, (1 - d) * (d - 2) * (d - 3) / 6
    return jnp.where(d < 1, near, jnp.where(d < 2, far, 0.0))


class JumpMeshLikelihood(CellLikelihood):
    """The cells go regime by regime."""

    spacing: Float[Leaf, ""]
    state: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def _short_change(self, exponent: Matrix) -> Matrix:
        """Taylor's series costs less. A mesh too stiff for it is NaN, and so is never taken."""
        change = exponent + exponent @ exponent / 2
        return jnp.where(jnp.abs(exponent).sum(1).max() < 2, change, jnp.nan)

    def _is_in_regime(self, x: Float[Array, "*batch d"]) -> Array:
        is_regime = np.arange(self.counts.shape[1]) != self.state
        return ((jnp.abs(x[..., None, :] - self.counts) * is_regime) < 1e-6).all(-1)

    def _place(self, value: Array) -> Array:
        return (value - self.counts[0, self.state]) / self.spacing

    def _first(self, start: Float[Array, " d"]) -> Float[Array, " cells"]:
        distances = (start[self.state] - self.counts[:, self.state]) / self.spacing
        return _cubic(distances) * self._is_in_regime(start)

    def _states(self, path: Int[Array, " rows"], uniforms: Array) -> Float[Array, "rows d"]:
        return (
            super()._states(path, uniforms).at[:, self.state].add((uniforms - 0.5) * self.spacing)
        )

    def _landings(self, sde: Any, t: Scalar, kind: int) -> Matrix:
        """Where a jump from each cell lands."""
        cells = jnp.asarray(self.counts)

        def end(x: Array, noise: Array) -> Array:
            size: Any = smooth_size(declared_jumps(sde, t, x)[kind].size, noise * jnp.ones(len(x)))
            return x + size

        is_fixed = not hasattr(declared_jumps(sde, t, cells[0])[kind].size, "sample")
        noises = np.zeros(1) if is_fixed else np.linspace(-_FARTHEST, _FARTHEST, self.points)
        weights = as_working(np.exp(-(noises**2) / 2) / np.exp(-(noises**2) / 2).sum())
        ends = jax.vmap(jax.vmap(unrolled(end), (None, 0)), (0, None))(cells, as_working(noises))
        places = jnp.clip(self._place(ends[..., self.state]), -3, self.points + 2)[..., None]
        nearest = jnp.floor(places) + np.arange(-1, 3)
        rows, columns = np.arange(len(cells))[:, None, None], nearest.astype(jnp.int32) + 4
        masses = jnp.zeros((len(cells), self.points + 9))
        masses = masses.at[rows, columns].add(_cubic(places - nearest) * weights[:, None])
        masses = jnp.tile(masses[:, 4 : 4 + self.points], len(cells) // self.points)
        return masses * self._is_in_regime(ends[:, 0])

    def _generators(self, sde: Any, t: Scalar) -> list[Matrix]:
        def coefficients(x: Array) -> tuple[Array, ...]:
            variance, rates = sde.covariance(t, x)[self.state, self.state], jump_rates(sde, t, x)
            return sde.drift(t, x)[self.state], variance, jnp.where(rates >= 0, rates, jnp.nan)

        def banded(stencil: np.ndarray) -> Any:
            band = sum(weight * np.eye(self.points, k=k) for k, weight in enumerate(stencil, -2))
            return as_working(np.kron(np.eye(len(self.counts) // self.points), band))

        drift, variance, rates = jax.vmap(unrolled(coefficients))(self.counts)
        generator = drift[:, None] / self.spacing * banded(_FIRST_DIFFERENCE)
        generator += variance[:, None] / (2 * self.spacing**2) * banded(_SECOND_DIFFERENCE)
        arrivals = [
            rate[:, None] * self._landings(sde, t, kind) for kind, rate in enumerate(rates.T)
        ]
        generator += sum(arrivals) - jnp.diag(rates.sum(1))
        return [generator, *(generator - each for each in arrivals)]


def mesh_likelihood(base: ParticleLikelihood, layout: Layout) -> JumpMeshLikelihood:
    values, spacing = np.linspace(layout.lower, layout.upper, layout.points, retstep=True)
    cells = np.repeat(np.array(layout.regimes, float), layout.points, axis=0)
    cells[:, layout.state] = np.tile(values, len(layout.regimes))
    return JumpMeshLikelihood(
        **cell_fields(base, cells),
        spacing=as_working(spacing),
        state=layout.state,
        points=layout.points,
    )
