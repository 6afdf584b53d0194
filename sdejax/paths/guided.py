"""Guided innovations: a path as a function of variables that are nearly N(0, I) given data.

A backward information filter, run on the scheme linearised about a reference path, says how the
data to come weigh on each step. The forward pass tilts each step's noise by that, and keeps the
true coefficients, so its weight makes the result exact whatever the reference. The covariance is
never inverted, so the noise may have any rank.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar, ScalarLike

from .._compile.unroll import fused, scan, unrolled
from .._numerics import linalg
from .._numerics.kalman import agrees
from .._numerics.leaves import Leaf
from ..model.forcing import Forcing
from ..model.sde import SDE
from . import relative
from .schemes import EULER, Scheme


class Steps(NamedTuple):
    """A grid, and a reference path on it."""

    time: Float[Array, "*steps"]
    dt: Float[Array, "*steps"]
    before: Float[Array, "*steps d"]
    after: Float[Array, "*steps d"]
    forcing: Forcing = Forcing()


class Evidence(NamedTuple):
    """exp(shift·δ - δ·precision·δ / 2), in the state's deviation δ from the reference."""

    precision: Float[Array, "*steps d d"]
    shift: Float[Array, "*steps d"]

    def log_value(self, deviation: Float[Array, " d"]) -> Scalar:
        return deviation @ (self.shift - 0.5 * self.precision @ deviation)


class Constraints(NamedTuple):
    """`matrix @ x = value` after a step, in the rows that are active."""

    matrix: Float[Leaf, "c d"]
    value: Float[Leaf, "*steps c"]
    active: Bool[Leaf, "*steps c"]
    # For some rows: -1 for "at or below", 1 for "at or above", and 0 for "at".
    sides: Mapping[int, Float[Leaf, "*steps"]] = {}

    def rows(self) -> Iterator[tuple[Array, Array, Array]]:
        return zip(*map(jnp.unstack, self[:3]), strict=True)

    def equalities(self) -> "Constraints":
        active = [
            is_active & (self.sides.get(i, 0) == 0)
            for i, is_active in enumerate(jnp.unstack(self.active))
        ]
        return self._replace(active=jnp.stack(active))


def _scan(
    body: Callable, carry: Any, inputs: tuple, exact: Constraints | None, **options: bool
) -> Any:
    """Scan over the inputs and the constraints, whose matrix stays a foldable constant."""

    def step(carry: Any, inputs: tuple) -> Any:
        *inputs_, varying = inputs
        return body(carry, (*inputs_, exact and Constraints(exact.matrix, *varying)))

    return scan(step, carry, (*inputs, exact and exact[1:]), **options)


class Pull(NamedTuple):
    """Tilts each step so that a state covers this share of its way to a bound."""

    share: Float[Array, "*steps"]  # negative for a lower bound
    bound: Float[Array, "*steps"]


class Guide(NamedTuple):
    evidence: Evidence  # of all later data, on the state after each step
    initial: Evidence
    log_constant: Scalar  # with `initial`, the linearised scheme's likelihood
    pulls: Mapping[int, Pull] = {}  # by state


def _linearised(
    scheme: Scheme, sde: SDE, step: Steps, feedback: ScalarLike = 1.0
) -> tuple[Array, Array, Array]:
    """The next deviation is `slope @ deviation + offset + root @ noise`."""
    mean, root = scheme.step(sde, step.forcing, step.time, step.before, step.dt)
    slope = scheme.slope(sde, step.forcing, step.time, step.before, step.after, step.dt)
    if scheme.region.relative:
        terms = relative.noise_terms(
            scheme, sde, step.forcing, step.time, step.dt, step.before, step.after - mean
        )
        slope, mean = slope + terms[0], mean + terms[1]
    if not isinstance(feedback, float):
        slope = jnp.asarray(feedback * slope + (1 - feedback) * jnp.eye(len(slope)))
    return (
        slope if step.forcing.keep is None else jnp.multiply(slope, step.forcing.keep),
        mean - step.after,
        root,
    )


def _softened(
    ahead: Evidence, exact: Constraints | None, step: Steps, root: Array
) -> tuple[Evidence, Array]:
    """Add the constraints as if their error were tiny beside one step's noise."""
    (precision, shift), log_constant = ahead, jnp.zeros(())
    tiny = float(jnp.finfo(root.dtype).eps) ** 0.5
    for row, value, active in exact.equalities().rows() if exact else ():
        variance = tiny * jnp.sum((row @ root) ** 2)
        active &= variance > 0
        variance, residual = jnp.where(active, variance, 1.0), value - row @ step.after
        weight = jnp.where(active, 1 / variance, 0.0)
        precision, shift = precision + weight * jnp.outer(row, row), shift + weight * residual * row
        log_constant -= 0.5 * (weight * residual**2 + active * jnp.log(2 * jnp.pi * variance))
    return Evidence(precision, shift), log_constant


def _tilt(ahead: Evidence, root: Array, deviation: Array) -> tuple[Array, Array]:
    """C and c such that the step's noise, given the data ahead, is C⁻ᵀ (c + N(0, I))."""
    precision = linalg.symmetric(ahead.precision)
    factor = linalg.cholesky(jnp.eye(root.shape[1]) + root.T @ precision @ root)
    return factor, linalg.solve_lower(factor, root.T @ (ahead.shift - precision @ deviation))


def backward_filter(
    sde: SDE,
    steps: Steps,
    observed: Evidence,
    exact: Constraints | None = None,
    *,
    feedback: ScalarLike = 1.0,
    scheme: Scheme = EULER,
) -> Guide:
    """`observed` is a Gaussian stand-in for the data at the end of each step, and zero if none.

    `feedback` scales the drift's Jacobian. At zero, the drift is that along the reference.
    """

    def retreat(later: Evidence, inputs: tuple) -> tuple[Evidence, tuple]:
        step, here, constraints = inputs
        slope, offset, root = _linearised(scheme, sde, step, feedback)
        ahead = Evidence(
            linalg.symmetric(later.precision + here.precision), later.shift + here.shift
        )
        full, log_constant = _softened(ahead, constraints, step, root)
        factor, pull = _tilt(full, root, jnp.zeros_like(offset))
        gain = linalg.solve_lower(factor, root.T @ full.precision)
        blurred = Evidence(
            linalg.symmetric(full.precision - gain.T @ gain), full.shift - gain.T @ pull
        )
        log_constant += 0.5 * pull @ pull + blurred.log_value(offset)
        earlier = Evidence(
            linalg.symmetric(slope.T @ blurred.precision @ slope),
            slope.T @ (blurred.shift - blurred.precision @ offset),
        )
        return earlier, (ahead, log_constant, linalg.diagonal(factor).prod())

    nothing = jax.tree.map(lambda part: jnp.zeros_like(part[0]), observed)
    initial, (evidence, constants, determinants) = _scan(
        retreat, nothing, (steps, observed), exact, reverse=True, recompute=True
    )
    return Guide(evidence, initial, jnp.sum(constants - jnp.log(determinants)))


def smoothed_path(
    sde: SDE,
    steps: Steps,
    guide: Guide,
    start: Float[Array, " d"],
    exact: Constraints | None = None,
    *,
    scheme: Scheme = EULER,
) -> Float[Array, "steps d"]:
    """The mean of the linearised scheme given the data: a better reference path."""

    def advance(deviation: Array, inputs: tuple) -> tuple[Array, Array]:
        step, ahead, constraints = inputs
        slope, offset, root = _linearised(scheme, sde, step)
        deviation = slope @ deviation + offset
        factor, pull = _tilt(_softened(ahead, constraints, step, root)[0], root, deviation)
        deviation += root @ linalg.solve_transposed(factor, pull)
        return deviation, step.after + deviation

    return _scan(advance, start - steps.before[0], (steps, guide.evidence), exact)[1]


def _past(limit: Scalar, z: Scalar) -> tuple[Scalar, Scalar]:
    """Map N(0, 1) to about that law below `limit`. Also gives the log of the map's derivative."""
    # The logistic law stands in for the normal one. Far out in the tail, the law only shrinks.
    inner = jax.nn.softplus(1.7 * limit) - 1.7 * z
    depth, shrink = jax.nn.softplus(inner), jax.lax.rsqrt(1 + jnp.minimum(limit, 0) ** 2 / 3)
    return limit - shrink * depth / 1.7, jnp.log(shrink) + inner - depth


def _project(
    exact: Constraints, mean: Array, root: Array, factor: Array, pull: Array, innovation: Array
) -> tuple[Array, Array, Array]:
    """Replace the innovation's components that the constraints determine.

    Those components stay N(0, 1) and play no part, but for how far they put a state past a bound.
    Returns the new innovation, a term of the log weight, and the Jacobian that divides the weight.
    """
    tolerance = float(jnp.finfo(root.dtype).eps) ** 0.75
    done: list[Array] = []
    log_weight, jacobian = jnp.zeros(()), jnp.ones(())
    for i, (row, value, active) in enumerate(exact.rows()):
        reach = linalg.solve_lower(factor, row @ root)
        miss = value - row @ mean - reach @ (pull + innovation)
        free = reach - sum(direction * (direction @ reach) for direction in done)
        movable = active & (free @ free > tolerance * (reach @ reach))
        length = jnp.sqrt(jnp.where(movable, free @ free, 1.0))
        direction = jnp.where(movable, free / length, 0.0)
        z, move = direction @ innovation, miss / length
        term = -0.5 * (z**2 + movable * linalg.LOG_2PI)
        met = movable | ~active | agrees(miss, jnp.abs(row) @ jnp.abs(mean))
        if (side := exact.sides.get(i)) is not None:
            past, log_slope = _past(-side * (z + move), -side * z)
            censored = movable & (side != 0)
            move, term = (
                jnp.where(censored, -side * past - z, move),
                jnp.where(censored, log_slope, term),
            )
            length, met = jnp.where(censored, 1.0, length), met | (side * miss < 0)
        log_weight, jacobian = jnp.where(met, log_weight + term, -jnp.inf), jacobian * length
        innovation = innovation + direction * move
        done.append(direction)
    return innovation, log_weight, jacobian


def _snapped(x: Array, exact: Constraints) -> Array:
    """Remove the rounding, which could put a state that was observed at zero below it."""
    for row, value, active in exact.rows():
        x += row * jnp.where(active, (value - row @ x) / jnp.where(active, row @ row, 1.0), 0.0)
    return x


def guided_step(
    scheme: Scheme,
    sde: SDE,
    x: Float[Array, " d"],
    step: Steps,
    ahead: Evidence,
    pulls: Mapping[int, Pull],
    innovation: Float[Array, " k"],
    constraints: Constraints | None,
) -> tuple[Float[Array, " d"], Scalar, Scalar]:
    """The next state, a log weight, and the Jacobian that divides that weight."""
    mean, root = scheme.step(sde, step.forcing, step.time, x, step.dt)
    for state, (share, bound) in pulls.items():
        variance, way = (
            root[state] @ root[state],
            jnp.maximum(jnp.sign(share) * (bound - mean[state]), 0),
        )
        push = jnp.where(variance > 0, share * way / jnp.where(variance > 0, variance, 1.0), 0.0)
        ahead = ahead._replace(shift=ahead.shift + push * np.eye(len(x))[state])
    lever = root
    if scheme.region.relative:
        level = relative.levelled(scheme.region, x, step.before)
        # Part path and part reference, it may lie outside a region that holds both.
        trial = scheme.step(sde, step.forcing, step.time, level, step.dt)[1]
        level = jnp.where(jnp.isfinite(trial).all(), level, x)
        lever = scheme.step(sde, step.forcing, step.time, level, step.dt)[1]
    factor, pull = _tilt(ahead, lever, relative.deviation(scheme.region, mean, step.after))
    log_weight, jacobian = 0.5 * innovation @ innovation, linalg.diagonal(factor).prod()
    if constraints is not None:
        innovation, term, length = _project(constraints, mean, root, factor, pull, innovation)
        log_weight, jacobian = log_weight + term, jacobian * length
    noise = linalg.solve_transposed(factor, pull + innovation)
    inside = scheme.starts_inside(sde, step.forcing, step.time, x)
    rest = scheme.remainder(sde, step.forcing, step.time, x, step.dt, mean, noise)
    x = mean + root @ noise
    if scheme.is_skewed:  # but not a step that must meet an exact value, which needs a density
        x += rest if constraints is None else jnp.where(constraints.active.any(), 0.0, rest)
    x = x if constraints is None else _snapped(x, constraints)
    # Adding keeps the gradient, so a trajectory that crosses a boundary can come back intact.
    log_weight += jnp.where(inside, 0.0, -jnp.inf)
    return x, log_weight - 0.5 * noise @ noise, jacobian


def guided_path(
    sde: SDE,
    steps: Steps,
    guide: Guide,
    start: Float[Array, " d"],
    innovations: Float[Array, "steps k"],
    exact: Constraints | None = None,
    *,
    scheme: Scheme = EULER,
) -> tuple[Float[Array, "steps d"], Float[Array, " steps"]]:
    """The state after each step, and each step's log weight.

    Over N(0, I) innovations, the product of the weights and of the true densities of the noisy
    observations averages to the scheme's likelihood. A path that leaves the region where the
    model is defined has weights that are not finite.
    """

    def advance(x: Array, inputs: tuple) -> tuple[Array, tuple]:
        moved = guided_step(scheme, sde, x, *inputs)
        return moved[0], moved

    end, (path, log_weights, jacobians) = _scan(
        advance, start, (steps, guide.evidence, guide.pulls, innovations), exact, recompute=True
    )
    return path, log_weights - jnp.log(jacobians) + _end_check(scheme, sde, steps, end)


class Policy(NamedTuple):
    """A guide with its gains fixed: a step's noise is `offset - gain @ deviation + root @ u`."""

    offset: Float[Leaf, "*steps k"]
    gain: Float[Leaf, "*steps k d"]
    upper: Float[Leaf, "*steps k k"]  # the root, with each row divided by its diagonal entry
    log_scale: Float[Leaf, "*steps k"]  # of that entry


def policy_of(
    sde: SDE, steps: Steps, guide: Guide, scheme: Scheme, origin: Float[Array, "steps d"]
) -> Policy:
    """The guide's gains along its reference, for deviations from `origin`."""

    def one(step: Steps, ahead: Evidence, origin: Array) -> Policy:
        root = scheme.step(sde, step.forcing, step.time, step.before, step.dt)[1]
        away, stretch = jax.jvp(
            lambda x: relative.deviation(scheme.region, x, step.after),
            (origin,),
            (jnp.ones_like(origin),),
        )
        factor, pull = _tilt(ahead, root, away)
        spread = linalg.solve_transposed(factor, jnp.eye(len(factor)))
        gain, scale = spread @ spread.T @ root.T @ ahead.precision, jnp.diag(spread)
        return Policy(spread @ pull, gain * stretch, spread / scale[:, None], jnp.log(scale))

    return jax.vmap(fused(one))(steps, guide.evidence, origin)


def policy_path(
    sde: SDE,
    steps: Steps,
    policy: Policy,
    start: Float[Array, " d"],
    innovations: Float[Array, "steps k"],
    scheme: Scheme,
) -> tuple[Float[Array, "steps d"], Float[Array, " steps"]]:
    """As `guided_path`, and as exact, at a cost of d² a step and not d³."""

    def advance(x: Array, inputs: tuple) -> tuple[Array, tuple]:
        step, gain, free = inputs
        mean, root = scheme.step(sde, step.forcing, step.time, x, step.dt)
        # Sums fuse, where a batch of small products would each be a call.
        noise = free - (gain * relative.deviation(scheme.region, mean, step.after)).sum(1)
        moved = mean + (root * noise).sum(1)
        if scheme.is_skewed:
            moved += scheme.remainder(sde, step.forcing, step.time, x, step.dt, mean, noise)
        return moved, (moved, noise, scheme.starts_inside(sde, step.forcing, step.time, x))

    free = policy.offset + jnp.exp(policy.log_scale) * (policy.upper * innovations[:, None]).sum(2)
    end, (path, noise, inside) = scan(advance, start, (steps, policy.gain, free), whole=True)
    weights = (policy.log_scale + 0.5 * (innovations**2 - noise**2)).sum(1)
    return path, weights + jnp.where(inside, 0.0, -jnp.inf) + _end_check(scheme, sde, steps, end)


def _end_check(scheme: Scheme, sde: SDE, steps: Steps, end: Array) -> Float[Array, " steps"]:
    last = jax.tree.map(lambda part: part[-1], steps)
    defined = unrolled(scheme.is_defined)(sde, last.forcing, last.time + last.dt, end)
    return jnp.where(defined | (jnp.arange(len(steps.dt)) < len(steps.dt) - 1), 0.0, -jnp.inf)
