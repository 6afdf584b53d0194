"""An SDE with conservation laws, seen through its independent states only."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, ScalarLike

from .._numerics.kalman import Measurement
from .._numerics.leaves import Leaf
from .sde import SDE


def independent_states(conserved: Any, dimension: int) -> tuple[list[int], Float[Leaf, "d r"]]:
    """The first states that fix the others, and the matrix from their changes to all changes."""
    if conserved is None:
        return list(range(dimension)), np.eye(dimension)
    directions, free = scipy.linalg.null_space(np.atleast_2d(conserved)), []
    for state in range(dimension):
        if np.linalg.matrix_rank(directions[[*free, state]], tol=1e-9) > len(free):
            free.append(state)
    return free, np.round(directions @ np.linalg.inv(directions[free]), 12) + 0.0


class Reduced(SDE):
    """`sde` on the plane through `origin` that its conservation laws allow.

    Its noise has full rank there, as the methods that divide by the Euler density need.
    """

    sde: SDE
    origin: Float[Array, " d"]
    free: tuple[int, ...] = eqx.field(static=True)
    basis: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(self, sde: SDE, origin: Float[Array, " d"], conserved: Any):
        free, basis = independent_states(conserved, len(origin))
        self.sde, self.origin = sde, origin
        self.free, self.basis = tuple(free), tuple(map(tuple, basis.tolist()))

    def reduce(self, full: Float[Array, "d ..."]) -> Float[Array, "r ..."]:
        return jnp.stack([full[state] for state in self.free])

    def expand(self, x: Float[Array, " r"]) -> Float[Array, " d"]:
        if len(self.free) == len(self.origin):
            return x
        basis: Leaf = np.array(self.basis)
        return basis @ x + (self.origin - basis @ self.reduce(self.origin))

    def measurement(self, around: Float[Array, " d"], deviation: Measurement) -> Measurement:
        """A measurement of the full state's deviation from `around`, as one of the free states."""
        offset = self.expand(jnp.zeros(len(self.free))) - around
        matrix = deviation.matrix @ np.array(self.basis)
        return Measurement(deviation.value - deviation.matrix @ offset, matrix, deviation.variance)

    def drift(self, t: ScalarLike, x: Float[Array, " r"]) -> Float[Array, " r"]:
        return self.reduce(self.sde.drift(t, self.expand(x)))

    def diffusion(self, t: ScalarLike, x: Float[Array, " r"]) -> Float[Array, "r k"]:
        return self.reduce(self.sde.diffusion(t, self.expand(x)))

    def covariance(self, t: ScalarLike, x: Float[Array, " r"]) -> Float[Array, "r r"]:
        return self.reduce(self.reduce(self.sde.covariance(t, self.expand(x))).T)

    def in_domain(self, t: ScalarLike, x: Float[Array, " r"]) -> Bool[Array, ""]:
        return self.sde.in_domain(t, self.expand(x))

    def lna_moments(
        self, t: ScalarLike, x: Float[Array, " r"], duration: ScalarLike
    ) -> tuple[Array, Array, Array] | None:
        same = len(self.free) == len(self.origin)
        return self.sde.lna_moments(t, x, duration) if same else None
