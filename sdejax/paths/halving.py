"""A scheme's own error, as another scheme: one step with three moments of two half steps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._numerics import linalg
from ..model.forcing import Forcing
from ..model.sde import SDE
from .schemes import EULER, Matrix, Root, Scheme, State


class _Halves(NamedTuple):
    change: State
    spread: Float[Array, "k d"]  # what each noise of the first half does to the end
    late: Matrix  # the second half's variance
    swell: Float[Array, "k d d"] | None  # what each noise of the first half does to that


def _whitening(root: Root) -> tuple[Matrix, Matrix]:
    """A left inverse of the noise's lower root; and ones for the directions that have no noise."""
    square, identity = linalg.symmetric(root @ root.T), jnp.eye(len(root))
    lower = linalg.root_of_difference(square, 1e4 * linalg.diagonal(square))
    varies = linalg.diagonal(lower) > 0
    still = identity * ~varies
    return linalg.solve_lower(lower + still, identity) * varies[:, None], still + 1e-12 * identity


def _aligned(root: Root, variance: Matrix) -> Root:
    """A root of `variance`, as far as its rank allows, that is near `root` if its square is."""
    whiten, still = _whitening(root)
    inner = linalg.cholesky(linalg.symmetric(whiten @ variance @ whiten.T) + still)
    return variance @ whiten.T @ linalg.solve_transposed(inner, whiten @ root)


class Halved(Scheme):
    """It goes only a `share` of the way from its `base`, so that their paths stay together."""

    base: Scheme = eqx.field(static=True, default=EULER)
    share: float = eqx.field(static=True, default=1.0)
    is_skewed: bool = eqx.field(static=True, default=False)

    def noises(self, dimension: int, columns: int) -> int:
        return self.base.noises(dimension, columns)

    def _halves(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> _Halves:
        half, early = self.base.change(sde, driven, t, x, dt / 2)

        if not early.size:  # the one point is then the mean
            early = jnp.zeros((len(x), 1))

        def onward(detour: Array) -> tuple[State, Matrix]:
            middle = self.region.clip(sde, x + half + detour)
            change, late = self.base.change(sde, driven, t + dt / 2, middle, dt / 2)
            return half + detour + change, linalg.symmetric(late @ late.T)

        def slopes(values: Array) -> Array:
            return jnp.subtract(*jnp.split(values, 2)) / (2 * reach)

        # Two points along each noise have the first half's mean and variance.
        reach = early.shape[1] ** 0.5
        ends, lates = jax.vmap(onward)(jnp.concatenate([early.T, -early.T]) * reach)
        if len(x) > linalg.MAX_UNROLLED:  # the noise at every point would cost d⁴
            return _Halves(ends.mean(0), slopes(ends), onward(jnp.zeros(len(x)))[1], None)
        return _Halves(ends.mean(0), slopes(ends), lates.mean(0), slopes(lates))

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        whole, root = self.base.change(sde, driven, t, x, dt)
        change, spread, late, _ = self._halves(sde, driven, t, x, dt)
        finer = _aligned(root, linalg.symmetric(spread.T @ spread + late))
        return whole + self.share * (change - whole), root + self.share * (finer - root)

    def log_tilt(
        self, sde: SDE, forcing: Forcing, t: Scalar, y: State, dt: Scalar, noise: Array
    ) -> Scalar | float:
        """Edgeworth's term for the skewness that comes of noise which depends on the state."""
        x, driven = self.region.clip(sde, self.jump(sde, forcing, y)), self.driven(sde, forcing)
        _, spread, _, swell = self._halves(sde, driven, t, x, dt)
        if swell is None or not self.is_skewed:
            return 0.0
        root = self.base.change(sde, driven, t, x, dt)[1]
        whiten = _whitening(root)[0]
        precision = whiten.T @ whiten
        pull = precision @ (root @ noise)
        excess = (swell * (jnp.outer(pull, pull) - precision)).sum((1, 2))
        term = (spread @ pull) @ excess / 2 - ((spread @ precision) * (swell @ pull)).sum()
        # Halving leaves half of this error, whatever the order of the rest.
        return self.share * term * 2 * (1 - 2.0**-self.base.order)

    def _flow(self, slope: Matrix) -> Matrix:
        return self.base._flow(slope)

    def slope(
        self, sde: SDE, forcing: Forcing, t: Scalar, before: State, after: State, dt: Scalar
    ) -> Matrix:
        whole = self.base.slope(sde, forcing, t, before, after, dt)
        half = self.base.slope(sde, forcing, t, before, after, dt / 2)
        return whole + self.share * (half @ half - whole)
