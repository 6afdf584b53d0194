"""A scheme's own error, as another scheme: one step with the moments of two half steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from .._numerics import linalg
from ..model.forcing import Forcing
from ..model.sde import SDE
from .schemes import EULER, Matrix, Root, Scheme, State


def _aligned(root: Root, variance: Matrix) -> Root:
    """A root of `variance`, as far as its rank allows, that is near `root` if its square is."""
    square, identity = linalg.symmetric(root @ root.T), jnp.eye(len(root))
    lower = linalg.root_of_difference(square, 1e4 * linalg.diagonal(square))
    varies = linalg.diagonal(lower) > 0
    still = identity * ~varies
    whiten = linalg.solve_lower(lower + still, identity) * varies[:, None]
    inner = linalg.symmetric(whiten @ variance @ whiten.T) + still + 1e-12 * identity
    return variance @ whiten.T @ linalg.solve_transposed(linalg.cholesky(inner), whiten @ root)


class Halved(Scheme):
    """It goes only a `share` of the way from its `base`, so that their paths stay together."""

    base: Scheme = eqx.field(static=True, default=EULER)
    share: float = eqx.field(static=True, default=1.0)

    def noises(self, dimension: int, columns: int) -> int:
        return self.base.noises(dimension, columns)

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        whole, root = self.base.change(sde, driven, t, x, dt)
        half, early = self.base.change(sde, driven, t, x, dt / 2)

        def onward(detour: Array) -> tuple[State, Matrix]:
            middle = self.region.clip(sde, x + half + detour)
            change, late = self.base.change(sde, driven, t + dt / 2, middle, dt / 2)
            return half + detour + change, linalg.symmetric(late @ late.T)

        change, late = onward(jnp.zeros(len(x)))
        if reach := early.shape[1] ** 0.5:
            # Two points along each noise have the first half's mean and variance.
            ends, lates = jax.vmap(onward)(jnp.concatenate([early.T, -early.T]) * reach)
            change, spread = ends.mean(0), jnp.subtract(*jnp.split(ends, 2)) / (2 * reach)
            # A skewed step has the noise's curvature already. With many states it would cost d⁴.
            if len(x) <= linalg.MAX_UNROLLED and not self.is_skewed:
                late = lates.mean(0)
            root += self.share * (_aligned(root, linalg.symmetric(spread.T @ spread + late)) - root)
        return whole + self.share * (change - whole), root

    def _noise_field(self, driven: SDE, t: Scalar, x: State) -> Root:
        return self.base._noise_field(driven, t, x)

    def _flow(self, slope: Matrix) -> Matrix:
        return self.base._flow(slope)

    def slope(
        self, sde: SDE, forcing: Forcing, t: Scalar, before: State, after: State, dt: Scalar
    ) -> Matrix:
        whole = self.base.slope(sde, forcing, t, before, after, dt)
        half = self.base.slope(sde, forcing, t, before, after, dt / 2)
        return whole + self.share * (half @ half - whole)
