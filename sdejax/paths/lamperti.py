"""The Lamperti transform of a scalar SDE, and the likelihood of a path under it.

With h' = 1 / σ, the process Y = h(X) has unit noise and drift μ. Its bridges have a density with
respect to Brownian bridges that is free of the singularity in σ (Roberts and Stramer 2001).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar, ScalarLike

from .._compile.unroll import scalar_program, scan, unrolled
from .._numerics import linalg
from .._numerics.ode import Solver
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
        drift, slope = drift_and_slope(self, x)
        return slope + drift**2

    def potential(self, y: Scalar) -> Scalar:
        """H: the integral of μ from 0 to `y`."""
        return _integral(lambda y: self.drift(self.inverse(y)), jnp.zeros_like(y), y)


def drift_and_slope(transform: Lamperti, x: Scalar) -> tuple[Scalar, Scalar]:
    """μ and μ', at the point h(x). The first is NaN where the model is not defined."""
    drift, slope = jax.jvp(transform.drift, (x,), (transform.scale(x),))
    return jnp.where(transform.sde.in_domain(transform.t, x[None]), drift, jnp.nan), slope


def _stretch(slope: Scalar, step: ScalarLike) -> Scalar:
    """1 - μ' step / 2: an implicit step's noise for each unit of its change.

    Under an expanding drift that could reach zero, so a positive form with the same first three
    terms takes its place.
    """
    u = slope * step / 2
    return jnp.where(u > 0, 1 / (1 + u + u**2), 1 - u)


def depends_on_argument(function, example: PyTree[Array]) -> bool:
    """Whether a function's result is computed from its argument at all."""
    jaxpr = scalar_program(function, example)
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


def bridge_energy(
    residual: Float[Array, " m-1"], duration: ScalarLike, steps: Int[Array, ""] | int
) -> Scalar:
    """Minus a Brownian bridge's log density, less a constant."""
    inner = jnp.where(grid_shares(len(residual), steps) < 1, residual, 0.0)
    return 0.5 * (jnp.diff(jnp.pad(inner, 1)) ** 2).sum() * steps / duration


def drift_curve(
    transform: Lamperti, duration: ScalarLike, size: int, steps: Int[Array, ""] | int
) -> Float[Array, " size"]:
    """The path without noise, less its chord. Under small noise the bridges keep close to it."""
    dt = duration / steps

    def advance(y: Scalar, is_used: Array) -> tuple[Scalar, Scalar]:
        drift, slope = drift_and_slope(transform, transform.inverse(y))
        y = jnp.where(is_used, y + drift * dt / _stretch(slope, dt), y)
        return y, y

    end, path = scan(advance, jnp.zeros(()), jnp.arange(size + 1) < steps, recompute=True)
    return jnp.where(jnp.isfinite(end), path[:-1] - grid_shares(size, steps) * end, 0.0)


def implicit_path(
    transform: Lamperti, start: Scalar, dt: ScalarLike, noise: Float[Array, " m"]
) -> tuple[Float[Array, " m+1"], Float[Array, " m+1"]]:
    """A path of the scheme whose density `path_term` gives, and μ along it. NaN once undefined.

    Each step is two of Newton's. The second is so short that the drift is linear over it.
    """

    def local(y: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        return y, *drift_and_slope(transform, transform.inverse(y))

    def advance(carry: tuple[Scalar, ...], kick: Scalar) -> tuple[tuple, tuple]:
        before, drift_before, slope = carry
        y, drift, slope = local(before + (drift_before * dt + kick) / _stretch(slope, dt))
        change = (before + (drift_before + drift) * dt / 2 + kick - y) / _stretch(slope, dt)
        carry = (y + change, drift + slope * change, slope)
        return carry, carry[:2]

    first = unrolled(local)(start)
    path, drifts = scan(advance, first, noise * jnp.sqrt(dt))[1]
    return jnp.append(start, path), jnp.append(first[1], drifts)


def path_term(
    transform: Lamperti,
    span: Scalar,
    duration: ScalarLike,
    residual: Float[Array, " m-1"],
    steps: Int[Array, ""] | int,
) -> Scalar:
    """H - ½∫φ: the log of a path's density relative to Brownian motion's.

    Under small noise both terms are huge and nearly cancel, so a rule for ∫φ alone would leave an
    error greater than their difference. They are summed together, as the density of the implicit
    trapezoidal scheme, which has weak order two and is stable however fast the mean reverts.
    """
    dt = duration / steps

    def add(carry: tuple[Scalar, ...], point: tuple[Scalar, Scalar]) -> tuple[tuple, None]:
        (total, y_before, drift_before), (index, residual) = carry, point
        y = jnp.where(index < steps, index / steps * span + residual, span)
        drift, slope = drift_and_slope(transform, transform.inverse(y))
        mean = (drift_before + drift) / 2
        term = mean * (y - y_before - mean * dt / 2) + jnp.log(_stretch(slope, dt))
        return (total + jnp.where(index <= steps, term, 0.0), y, drift), None

    start = (jnp.zeros(()), jnp.zeros(()), unrolled(transform.drift)(transform.origin))
    points = (jnp.arange(1.0, len(residual) + 2), jnp.append(residual, 0.0))
    total = scan(add, start, points, recompute=True)[0][0]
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
    """One interval's term of the augmented likelihood, by the implicit trapezoidal rule.

    `residual` is the transformed path at the inner grid points, less the straight line between its
    ends. Over Brownian bridges, the likelihood averages to the transition density of `end`.
    """
    transform, count = Lamperti(sde, start, t0), len(residual) + 1 if steps is None else steps
    span = transform.forward(end)

    def end_terms(end: Scalar, span: Scalar) -> Scalar:
        gaussian = -0.5 * (span**2 / duration + linalg.LOG_2PI) - jnp.log(
            transform.scale(end) * jnp.sqrt(duration)
        )
        return jnp.where(is_defined(sde, t0, end[None]), gaussian, -jnp.inf)

    total = unrolled(end_terms)(end, span) + path_term(transform, span, duration, residual, count)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
