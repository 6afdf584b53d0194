"""The approximation's Gaussian transition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from .._numerics import linalg
from .._numerics.ode import Solver, as_solver
from ..model.sde import SDE, refuse_jumps


class Moments(NamedTuple):
    mean: Float[Array, "*batch d"]  # η, the solution of the drift's ODE
    jacobian: Float[Array, "*batch d d"]  # P, its derivative in the start
    covariance: Float[Array, "*batch d d"]  # V

    def from_spread(self, covariance: Float[Array, "d d"] | None) -> "Moments":
        """The moments if the start had this covariance."""
        if covariance is None:
            return self
        carried = self.jacobian @ linalg.symmetric(covariance) @ self.jacobian.T
        return self._replace(covariance=linalg.symmetric(carried + self.covariance))


def moments(
    sde: SDE,
    start: Float[Array, " d"],
    duration: ScalarLike,
    *,
    t0: ScalarLike = 0.0,
    covariance: Float[Array, "d d"] | None = None,
    solver: Solver | None = None,
) -> Moments:
    """Solve η' = α(η), P' = HP and V' = HV + VHᵀ + β(η), where H is the drift's Jacobian.

    V is solved for directly, so P is never inverted. The model's own `lna_moments` is used if it
    has one. `covariance` is the start's, and `solver` defaults to an explicit one with error
    control.
    """
    refuse_jumps(sde, "the linear noise approximation", "Use `sj.fit`.")
    start = jnp.asarray(start, float)
    if (closed := sde.lna_moments(t0, start, duration)) is not None:
        return Moments(*closed).from_spread(covariance)

    def field(t: Array, now: Moments) -> Moments:
        jacobian = jax.jacfwd(lambda x: sde.drift(t, x))(now.mean)
        stretched = jacobian @ linalg.symmetric(now.covariance)
        growth = linalg.symmetric(stretched + stretched.T + sde.covariance(t, now.mean))
        return Moments(sde.drift(t, now.mean), jacobian @ now.jacobian, growth)

    identity = jnp.eye(len(start))
    initial = Moments(start, identity, 0 * identity if covariance is None else covariance)
    solved = (as_solver(solver) or Solver()).solve(field, initial, t0, duration)
    return solved._replace(covariance=linalg.symmetric(solved.covariance))


def flow(
    sde: SDE, start: Float[Array, " d"], duration: ScalarLike, t0: ScalarLike, solver: Solver
) -> Float[Array, " d"]:
    """η alone."""
    closed = sde.lna_moments(t0, start, duration)
    return solver.solve(sde.drift, start, t0, duration) if closed is None else closed[0]
