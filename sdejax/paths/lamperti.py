"""The Lamperti transform of a scalar SDE, and the likelihood of a path under it.

With h' = 1 / σ, the process Y = h(X) has unit noise and drift μ. Its bridges have a density with
respect to Brownian bridges that is free of the singularity in σ (Roberts and Stramer 2001).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar, ScalarLike

from .._numerics import linalg
from .._numerics.ode import Solver
from .._numerics.unroll import scan, unrolled
from ..model.sde import SDE, is_defined

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _integral(function, low: Scalar, high: Scalar) -> Scalar:
    def add(total: Scalar, node: tuple[Scalar, Scalar]) -> tuple[Scalar, None]:
        return total + node[1] * function(low + (high - low) * node[0]), None

    return (high - low) * scan(add, jnp.zeros(()), ((_NODES + 1) / 2, _WEIGHTS / 2))[0]


class Lamperti(eqx.Module):
    """The transform that maps `origin` to zero, for an SDE whose coefficients do not vary in time.

    It uses the model's closed form if there is one. The numerical one is accurate within several
    standard deviations of the noise from `origin`, so each interval takes its own start for that.
    """

    sde: SDE
    origin: Scalar
    t: ScalarLike = 0.0

    def scale(self, x: Scalar) -> Scalar:
        return jnp.sqrt(self.sde.covariance(self.t, x[None])[0, 0])

    def forward(self, x: Scalar) -> Scalar:
        ends = self.sde.lamperti(x), self.sde.lamperti(self.origin)
        if ends[0] is not None and ends[1] is not None:
            return ends[0] - ends[1]
        y = _integral(lambda x: 1 / self.scale(x), self.origin, x)
        # Quadrature in x suffers where σ changes by orders of magnitude. This mends the rest.
        return y + _integral(lambda x: 1 / self.scale(x), self.inverse(y), x)

    def inverse(self, y: Scalar) -> Scalar:
        shift = self.sde.lamperti(self.origin)
        if shift is not None and (x := self.sde.inverse_lamperti(y + shift)) is not None:
            return x
        if self._has_constant_noise():
            return self.origin + y * self.scale(self.origin)
        return Solver(steps=3).solve(lambda _, x: self.scale(x), self.origin + 0 * y, 0.0, y)

    def _has_constant_noise(self) -> bool:
        return not depends_on_argument(lambda x: self.scale(x), self.origin)

    def drift(self, x: Scalar) -> Scalar:
        """μ, at the point h(x)."""
        scale, slope = jax.jvp(self.scale, (x,), (jnp.ones_like(x),))
        return self.sde.drift(self.t, x[None])[0] / scale - slope / 2

    def phi(self, x: Scalar) -> Scalar:
        """μ' + μ², at the point h(x). It is NaN where the model is not defined."""
        return _phi_and_slope(self, x)[0]

    def potential(self, y: Scalar) -> Scalar:
        """H: the integral of μ from 0 to `y`."""
        return _integral(lambda y: self.drift(self.inverse(y)), jnp.zeros_like(y), y)


def _phi_and_slope(transform: Lamperti, x: Scalar) -> tuple[Scalar, Scalar]:
    drift, slope = jax.jvp(transform.drift, (x,), (transform.scale(x),))
    inside = transform.sde.in_domain(transform.t, x[None])
    return jnp.where(inside, slope + drift**2, jnp.nan), slope


def _step_term(transform: Lamperti, x: Scalar, step: ScalarLike) -> Scalar:
    """A grid point's share of -½∫φ.

    A grid misses the path's wiggles between its points. Under a linear drift that adds u - asinh(u)
    to each step's log likelihood, with u = |μ'| step / 2. Left in, it grows with the rate of mean
    reversion, and gives that rate a false mode.
    """
    phi, slope = _phi_and_slope(transform, x)
    u = jnp.abs(slope) * step / 2
    return -0.5 * phi * step - (u - jnp.log(u + jnp.sqrt(1 + u**2)))


def depends_on_argument(function, example: Array) -> bool:
    """Whether a function's result is computed from its argument at all."""
    jaxpr = jax.make_jaxpr(unrolled(function))(example).jaxpr
    reached = {id(var) for var in jaxpr.invars}
    for equation in jaxpr.eqns:
        if any(id(var) in reached for var in equation.invars):
            reached.update(map(id, equation.outvars))
    return any(id(var) in reached for var in jaxpr.outvars)


def grid_shares(size: int, steps: Int[Array, ""] | int) -> Float[Array, " size"]:
    """How far through the interval each inner point is; 1 for those that are not used."""
    return jnp.minimum(jnp.arange(1, size + 1) / steps, 1.0)


def brownian_bridge(
    noise: Float[Array, " m"], duration: ScalarLike, steps: Int[Array, ""] | int
) -> Float[Array, " m-1"]:
    """The inner points of a Brownian bridge from 0 to 0, made from N(0, 1) noise."""
    increments = noise * (jnp.arange(len(noise)) < steps) * jnp.sqrt(duration / steps)
    total, walk = scan(lambda total, increment: (total + increment,) * 2, jnp.zeros(()), increments)
    return walk[:-1] - grid_shares(len(noise) - 1, steps) * total


def path_term(
    transform: Lamperti,
    span: Scalar,
    duration: ScalarLike,
    residual: Float[Array, " m-1"],
    steps: Int[Array, ""] | int,
) -> Scalar:
    """-½∫φ over the inner points: all of the augmented likelihood that depends on the bridge."""

    def add(total: Scalar, point: tuple[Scalar, Scalar]) -> tuple[Scalar, None]:
        share, residual = point
        term = _step_term(transform, transform.inverse(share * span + residual), duration / steps)
        return total + jnp.where(share < 1, term, 0.0), None

    points = (grid_shares(len(residual), steps), residual)
    total, _ = scan(add, jnp.zeros(()), points, recompute=True)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def augmented_log_likelihood(
    sde: SDE,
    start: Scalar,
    end: Scalar,
    duration: ScalarLike,
    residual: Float[Array, " m-1"],
    *,
    steps: Int[Array, ""] | None = None,
    t0: ScalarLike = 0.0,
) -> Scalar:
    """One interval's term of the augmented likelihood, with ∫φ by a corrected trapezoidal rule.

    `residual` is the transformed path at the inner grid points, less the straight line between its
    ends. Over Brownian bridges, the likelihood averages to the transition density of `end`.
    """
    transform, count = Lamperti(sde, start, t0), len(residual) + 1 if steps is None else steps
    span = transform.forward(end)

    def end_terms(end: Scalar, span: Scalar) -> Scalar:
        gaussian = -0.5 * (span**2 / duration + linalg.LOG_2PI) - jnp.log(
            transform.scale(end) * jnp.sqrt(duration)
        )
        trapezoid = sum(_step_term(transform, x, duration / count) for x in (start, end)) / 2
        return jnp.where(is_defined(sde, t0, end[None]), gaussian + trapezoid, -jnp.inf)

    total = (
        unrolled(end_terms)(end, span)
        + transform.potential(span)
        + path_term(transform, span, duration, residual, count)
    )
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
