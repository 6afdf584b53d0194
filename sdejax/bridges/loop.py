"""The one bridge loop. A construct says only what each step's mean and variance are."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar, ScalarLike

from .._compile.unroll import scan, unrolled
from .._numerics import kalman, linalg
from .._numerics.kalman import Measurement
from .._numerics.random import normal
from ..model.sde import SDE, is_defined, refuse_jumps


class Interval(eqx.Module):
    """A stretch of an SDE to be bridged, in equal Euler steps. The noise must have full rank.

    Args:
        sde: The equation, with numbers for its parameters.
        start: The state at `t0`.
        end: The state after `duration`, or a `Measurement` of it.
        duration: The interval's length.
        substeps: The number of steps.
        t0: When it starts.
        steps: If given, use only this many of the steps. Unlike `substeps`, it may be traced.
        has_exact_rows: Set this if the measurement may have rows whose variance is zero.
    """

    sde: SDE
    start: Float[Array, " d"]
    end: Any
    duration: ScalarLike
    substeps: int = eqx.field(static=True)
    t0: ScalarLike = 0.0
    steps: Int[Array, ""] | None = None
    has_exact_rows: bool = eqx.field(static=True, default=False)

    @property
    def is_known(self) -> bool:
        """Whether the end is a state, and not a measurement."""
        return not isinstance(self.end, Measurement)

    @property
    def innovation_shape(self) -> tuple[int, int]:
        """Of the standard normal draws that make one path."""
        return self.substeps - self.is_known, len(self.start)

    @property
    def count(self) -> Any:
        return self.substeps if self.steps is None else self.steps

    @property
    def dt(self) -> Scalar:
        return jnp.asarray(self.duration, float) / self.count

    def grid(self) -> tuple[Float[Array, " substeps"], Float[Array, " substeps"]]:
        """When each step starts, and its length, which is zero if it is not used."""
        index = jnp.arange(self.substeps)
        return jnp.minimum(index, self.count) * self.dt + self.t0, self.dt * (index < self.count)

    def score(
        self, mean: Float[Array, " d"], covariance: Float[Array, "d d"]
    ) -> Float[Array, " d"]:
        """The end's log density's gradient in `mean`, for a last state N(mean, covariance)."""
        if self.is_known:
            return linalg.solve_positive(covariance, self.end - mean)
        value, matrix, variance = self.end
        total = matrix @ covariance @ matrix.T + jnp.eye(len(value)) * variance
        return matrix.T @ linalg.solve_positive(total, value - matrix @ mean)


class Step(NamedTuple):
    """Where a bridge is, and the SDE's coefficients there."""

    t: Scalar
    x: Float[Array, " d"]
    dt: Scalar
    remaining: Scalar  # from `t` to the end
    drift: Float[Array, " d"]
    covariance: Float[Array, "d d"]


class Construct(eqx.Module):
    """A way to propose bridges. Subclass it and define `moments`, and `prepare` if that helps."""

    name: ClassVar[str] = "custom"
    needs_known_end: ClassVar[bool] = False

    def prepare(self, interval: Interval) -> Any:
        """What all bridges of an interval share: arrays with one row for each step."""
        return None

    @abc.abstractmethod
    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        """The mean and the variance of the step's change, given this step's row of `prepare`.

        A variance that is one number means that multiple of the Euler step's.
        """


class Walk(NamedTuple):
    path: Float[Array, "substeps d"]
    innovations: Float[Array, "n d"]
    log_ratio: Scalar  # of the Euler density to the construct's; -inf outside the model's region
    log_density: Scalar  # the construct's


def _step_at(interval: Interval, index: Any, x: Array) -> Step:
    sde, dt = interval.sde, interval.dt
    t = interval.t0 + index * dt
    return Step(
        t, x, dt, jnp.maximum(interval.count - index, 1) * dt, sde.drift(t, x), sde.covariance(t, x)
    )


def _gaussian_step(
    step: Step, mean: Array, variance: ScalarLike, given: Array, inverse: bool
) -> tuple[Array, ...]:
    """The next state, its innovation, the Euler noise, and the two roots' determinants' ratio."""
    euler = linalg.cholesky(step.covariance * step.dt)
    if jnp.ndim(variance) == 0:
        chol, ratio = euler * jnp.sqrt(variance), jnp.sqrt(variance) ** len(mean)
    else:
        chol = linalg.cholesky(jnp.asarray(variance))
        ratio = (linalg.diagonal(chol) / linalg.diagonal(euler)).prod()
    x = given if inverse else step.x + mean + chol @ given
    innovation = linalg.solve_lower(chol, x - step.x - mean) if inverse else given
    noise = linalg.solve_lower(euler, x - step.x - step.drift * step.dt)
    return x, innovation, noise, ratio, linalg.log_determinant(chol)


def _last_step(interval: Interval, x: Array, given: Array | None, inverse: bool) -> Walk:
    """To a known end, or to a draw from the Euler step given a measurement with exact rows."""
    step = _step_at(interval, interval.count - 1, x)
    mean, covariance = x + step.drift * step.dt, step.covariance * step.dt
    inside = interval.sde.in_domain(step.t, x)

    def log_euler(end: Array) -> Scalar:
        return jnp.where(
            inside, linalg.normal_log_density(end - mean, linalg.cholesky(covariance)), -jnp.inf
        )

    if given is None:
        return Walk(
            interval.end[None], jnp.zeros((0, len(x))), log_euler(interval.end), jnp.zeros(())
        )
    exact = interval.end.variance == 0
    centre, spread, _ = kalman.update(mean, covariance, interval.end.rows(~exact))
    chol, rows = linalg.cholesky(spread), interval.end.rows(exact)
    end = given if inverse else kalman.update(centre + chol @ given, spread, rows)[0]
    density = linalg.normal_log_density(end - centre, chol) - kalman.update(centre, spread, rows)[2]
    innovation = linalg.solve_lower(chol, end - centre) if inverse else given
    return Walk(end[None], innovation[None], log_euler(end) - density, density)


def walk(
    construct: Construct,
    interval: Interval,
    given: Array,
    prepared: Any = None,
    *,
    inverse: bool = False,
) -> Walk:
    """Follow a bridge from its innovations or, if `inverse`, along a given path."""
    refuse_jumps(interval.sde, "a diffusion bridge", "Use `sj.fit`.")
    if construct.needs_known_end and not interval.is_known:
        raise ValueError(f"The construct {construct.name!r} needs a known end point.")
    shape = (interval.substeps, len(interval.start)) if inverse else interval.innovation_shape
    if given.shape != shape:
        raise ValueError(
            f"This interval needs {'a path' if inverse else 'innovations'} of shape {shape}, not "
            f"{given.shape}."
        )
    prepared = construct.prepare(interval) if prepared is None else prepared
    pinned = interval.is_known or interval.has_exact_rows
    free = interval.substeps - pinned

    def advance(carry: tuple[Array, ...], row: tuple) -> tuple[tuple, tuple]:
        index, given, prepared = row
        x, log_ratio, ratio, log_density = carry
        step = _step_at(interval, index, x)
        mean, variance = construct.moments(interval, step, prepared)
        used = True if interval.steps is None else index < interval.steps - pinned
        variance = jnp.where(used, variance, step.covariance if jnp.ndim(variance) else 1.0)
        new, innovation, noise, factor, log_root = _gaussian_step(
            step, mean, variance, given, inverse
        )
        term = jnp.where(
            interval.sde.in_domain(step.t, x),
            0.5 * (innovation @ innovation - noise @ noise),
            -jnp.inf,
        )
        moved = (
            new,
            log_ratio + term,
            ratio * factor,
            log_density + linalg.standard_log_density(innovation) - log_root,
        )
        carry = tuple(
            jnp.where(used, after, before) for after, before in zip(moved, carry, strict=True)
        )
        return carry, (
            carry[0],
            innovation if interval.steps is None else jnp.where(used, innovation, 0.0),
        )

    start = (jnp.asarray(interval.start, float), jnp.zeros(()), jnp.ones(()), jnp.zeros(()))
    rows = (
        jnp.arange(free, dtype=float),
        given[:free],
        jax.tree.map(lambda part: part[:free], prepared),
    )
    (end, log_ratio, ratio, log_density), (path, innovations) = scan(advance, start, rows)
    log_ratio += jnp.log(ratio)
    if pinned:
        last = unrolled(_last_step)(
            interval, end, None if interval.is_known else given[-1], inverse
        )
        path, innovations = (
            jnp.concatenate([path, last.path]),
            jnp.concatenate([innovations, last.innovations]),
        )
        end, log_ratio, log_density = (
            last.path[0],
            log_ratio + last.log_ratio,
            log_density + last.log_density,
        )
        if interval.steps is not None:
            path = jnp.where(jnp.arange(1, len(path) + 1)[:, None] < interval.steps, path, end)
    valid = jnp.isfinite(log_ratio) & unrolled(is_defined)(
        interval.sde, interval.t0 + interval.duration, end
    )
    return Walk(path, innovations, jnp.where(valid, log_ratio, -jnp.inf), log_density)


def propose(
    construct: Construct, interval: Interval, innovations: Float[Array, "n d"], prepared: Any = None
) -> tuple[Float[Array, "substeps d"], Scalar]:
    """The state after each step, and the path's log weight.

    `innovations` has the shape `interval.innovation_shape`. Over N(0, 1) innovations, the weight
    averages to the Euler density of the end, or of its measurement. A path that leaves the region
    where the model is defined has weight zero, and stays at the start in place of NaN. To share one
    `construct.prepare(interval)` among many calls, pass it in.
    """
    path, _, log_weight, _ = walk(construct, interval, innovations, prepared)
    path = jnp.where(jnp.isfinite(path), path, interval.start)
    return path, log_weight if interval.is_known else log_weight + interval.end.noisy_log_density(
        path[-1]
    )


def innovations_of(
    construct: Construct, interval: Interval, path: Float[Array, "substeps d"]
) -> Float[Array, "n d"]:
    """The innovations from which `propose` makes this path."""
    return walk(construct, interval, path, inverse=True).innovations


def log_density(
    construct: Construct, interval: Interval, path: Float[Array, "substeps d"]
) -> Scalar:
    """The log density with which the construct proposes this path."""
    density = walk(construct, interval, path, inverse=True).log_density
    return jnp.where(jnp.isnan(density), -jnp.inf, density)


def log_mean_exp(log_weights: Float[Array, " n"]) -> Scalar:
    return (
        log_weights[0]
        if len(log_weights) == 1
        else jax.nn.logsumexp(log_weights) - jnp.log(len(log_weights))
    )


def log_transition_density(
    key: PRNGKeyArray, construct: Construct, interval: Interval, samples: int
) -> Scalar:
    """The log of an unbiased importance-sampling estimate of the end's density."""
    prepared = construct.prepare(interval)
    innovations = normal(key, (*interval.innovation_shape, samples))
    return log_mean_exp(
        jax.vmap(lambda u: propose(construct, interval, u, prepared)[1], -1)(innovations)
    )
