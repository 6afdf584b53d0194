"""Forward simulation of the SDE itself, by steps that choose their own length.

A step is judged by a trial noise that is independent of its real one, so the choice of lengths does
not bias the law.
"""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._compile.unroll import unrolled
from .._numerics import linalg
from ..model.forcing import Forcing
from ..model.sde import SDE, noise_count
from .euler import kept_defined
from .schemes import Linearised, Scheme

_NEAR = 4.0  # s.d. of a step, from a bound
_MOST_COUNT = 72  # that a Poisson variable of mean 2 * _NEAR**2 can be taken to reach
_TRIES = 3


def _poisson(mean: Scalar, uniform: Scalar) -> Scalar:
    mass = total = jnp.exp(-mean)
    count = jnp.zeros_like(mean)
    for k in range(1, _MOST_COUNT):
        count += total < uniform
        mass *= mean * (1 / k)
        total += mass
    return count


def _gamma(shape: Scalar, normals: Array, uniforms: Array) -> Scalar:
    """Marsaglia and Tsang's method with few tries, since JAX's own loops are slow under `vmap`."""
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    value = centre
    for z, uniform in zip(jnp.unstack(normals), jnp.unstack(uniforms[1:]), strict=True):
        cube = (1 + z / jnp.sqrt(9 * centre)) ** 3
        fits = jnp.log(uniform) < z**2 / 2 + centre * (1 - cube + jnp.log(cube))
        value = jnp.where(fits, centre * cube, value)
    return jnp.where(shape < 1, value * jnp.exp(jnp.log(uniforms[0]) / shape), value)


def _near_bound(
    scheme: Scheme,
    sde: SDE,
    driven: SDE,
    t: Scalar,
    dt: Scalar,
    mean: Array,
    noise_scale: Array,
    moved: Array,
    noise: tuple,
) -> Array:
    """Redraw the state that is nearest to a bound at which its noise vanishes.

    It gets the law of a squared Bessel process with the same two moments, which sticks at the bound
    or leaves it as the SDE does. The other states follow by their regression on it.
    """
    covariance, size = noise_scale @ noise_scale.T, len(mean)
    least, chosen, bound, sign = jnp.asarray(_NEAR), jnp.zeros(size, bool), 0.0, 1.0
    for state, pair in scheme.region.pairs(sde).items():
        for limit, side in zip(pair, (1.0, -1.0), strict=True):
            if not (isinstance(limit, float) and np.isinf(limit)):
                score = side * (mean[state] - limit) / jnp.sqrt(covariance[state, state])
                nearer = (score > 0) & (score < least)
                least, chosen = (
                    jnp.where(nearer, score, least),
                    jnp.where(nearer, np.arange(size) == state, chosen),
                )
                bound, sign = jnp.where(nearer, limit, bound), jnp.where(nearer, side, sign)

    def chosen_entry(values: Array) -> Scalar:
        return jnp.where(chosen, values, 0.0).sum()

    there = scheme.region.clip(sde, jnp.where(chosen, bound, mean))
    distance, variance = (
        sign * (chosen_entry(mean) - bound),
        chosen_entry(linalg.diagonal(covariance)),
    )
    inflow = jnp.clip(sign * chosen_entry(driven.drift(t, there)) * dt / distance, 0, 1)
    scale, (normals, uniforms) = variance / (distance * (2 - inflow)), noise
    shape = inflow * distance / scale + _poisson((1 - inflow) * distance / scale, uniforms[0])
    value = bound + sign * scale * _gamma(shape, normals, uniforms[1:])
    followed = moved + covariance @ chosen.astype(mean.dtype) / variance * (
        value - chosen_entry(moved)
    )
    vanishes = chosen_entry(linalg.diagonal(driven.covariance(t, there))) * dt < 1e-6 * variance
    return jnp.where(chosen.any() & vanishes, jnp.where(chosen, value, followed), moved)


def _longest_step(
    scheme: Scheme,
    sde: SDE,
    driven: SDE,
    t: Scalar,
    dt: Scalar,
    duration: Scalar,
    y: Array,
    trial: Array,
    noise_scale: Array,
) -> Scalar:
    """That keeps the drift nearly linear, and the noise nearly constant, over one step."""
    region = scheme.region
    before, after = region.clip(sde, y), region.clip(sde, trial)
    jacobian = scheme.jacobian(sde, driven, t, before)
    linear = jacobian @ (after - before)
    defect = driven.drift(t + dt, after) - driven.drift(t, before) - linear
    size = jnp.sqrt((noise_scale**2).sum(1)) + 0.1 * (
        jnp.abs(after - before) + jnp.abs(linear) * dt
    )
    nonlinearity = jnp.abs(defect) * dt / (size + 1e-4 * jnp.abs(before))
    variances = [linalg.diagonal(driven.covariance(*at)) for at in ((t, before), (t + dt, after))]
    rough = jnp.abs(variances[1] - variances[0]) / (variances[1] + variances[0])
    # Near a bound the noise is rough on every scale, and `_near_bound` takes over.
    floors = np.where([state in region.pairs(sde) for state in range(len(y))], 1 / 128, 1 / 4096)
    reach = (0.7 if isinstance(scheme, Linearised) else 0.15) / jnp.sqrt(
        jnp.abs(jacobian * jacobian.T).sum()
    )
    limits = (
        jnp.maximum(dt * (0.03 / nonlinearity) ** (2 / 3), duration / 16384),
        jnp.maximum(dt * (0.08 / rough) ** 2, duration * floors),
        jnp.maximum(reach, duration * 1e-5)[None],
    )
    limits = jnp.concatenate(limits)
    longest = jnp.where(jnp.isnan(limits), jnp.inf, limits).min()
    return jnp.where(jnp.isfinite(trial).all(), longest, jnp.maximum(dt / 4, duration / 4096))


def adaptive_interval(
    key: PRNGKeyArray,
    scheme: Scheme,
    sde: SDE,
    forcing: Forcing,
    start: Float[Array, " d"],
    t0: Scalar,
    duration: Scalar,
    least_steps: int,
) -> Float[Array, " d"]:
    """The state at the end, in the scheme's coordinates."""
    start, forcing = (
        scheme.jump(sde, forcing, start),
        dataclasses.replace(forcing, keep=None, bolus=None),
    )
    driven = scheme.driven(sde, forcing)
    noises = scheme.noises(len(start), noise_count(driven, len(start)))

    def attempt(elapsed: Array, wanted: Array, y: Array, normals: Array, uniforms: Array) -> tuple:
        t, dt = t0 + elapsed, jnp.minimum(wanted, duration - elapsed)
        mean, noise_scale = scheme.step(sde, forcing, t, y, dt)
        trial = mean + noise_scale @ jnp.sign(normals[:noises])
        longest = _longest_step(scheme, sde, driven, t, dt, duration, y, trial, noise_scale)
        moved = mean + noise_scale @ normals[noises : 2 * noises]
        if scheme.region.bounds:
            noise = (normals[2 * noises :], uniforms)
            moved = _near_bound(scheme, sde, driven, t, dt, mean, noise_scale, moved, noise)
        moved, is_taken = kept_defined(scheme, sde, forcing, t + dt, y, moved), dt <= 2 * longest
        later = jnp.where(wanted >= duration - elapsed, duration, elapsed + dt)
        wanted = jnp.minimum(jnp.clip(longest, dt / 16, 2 * wanted), duration / least_steps)
        return jnp.where(is_taken, later, elapsed), wanted, jnp.where(is_taken, moved, y)

    def advance(carry: tuple) -> tuple:
        count, elapsed, wanted, y = carry
        keys, extra = jr.split(jr.fold_in(key, count)), bool(scheme.region.bounds)
        normals = jr.normal(keys[0], (2 * noises + _TRIES * extra,), jnp.float32).astype(
            start.dtype
        )
        uniforms = jr.uniform(keys[1], (_TRIES + 2,), start.dtype, 1e-30)
        return count + 1, *unrolled(attempt)(elapsed, wanted, y, normals, uniforms)

    first = (0, 0 * duration, duration / least_steps, start)
    return jax.lax.while_loop(lambda carry: carry[1] < duration, advance, first)[3]
