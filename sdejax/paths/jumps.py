"""The exact jump process of a reaction network, by the direct method of Gillespie (1977)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, ScalarLike

from ..model.forcing import Forcing, with_inputs
from ..model.reactions import Reactions
from .lamperti import depends_on_argument

MAX_EVENTS = 1_000_000
"""The most reactions that one interval may hold."""

_TOLERANCE = 1e-6  # of an integrated hazard, which is about 1 between two reactions
_WINDOWS = 32  # the fewest in an interval, so that a pulse is not stepped over
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12
_SIMPSON_ERROR = np.array([1, -4, 6, -4, 1]) / 12


class _Walk(NamedTuple):
    key: PRNGKeyArray
    x: Float[Array, " d"]
    elapsed: Scalar
    wait: Scalar  # the integrated hazard still to pass before the next reaction
    width: Scalar  # of the next window of time over which to integrate it
    events: Int[Array, ""]
    rounds: Int[Array, ""]


def jump_interval(
    key: PRNGKeyArray,
    sde: Reactions,
    x: Float[Array, " d"],
    t: ScalarLike,
    duration: ScalarLike,
    forcing: Forcing | None = None,
    *,
    max_events: int = MAX_EVENTS,
) -> Float[Array, " d"]:
    """The counts at `t + duration`, from the counts `x` at `t`.

    `forcing` gives the inputs; its `jump` is the caller's to apply. A reaction that would make a
    count negative does not happen. Hazards that vary in time are integrated adaptively, which may
    miss a pulse shorter than 1/128 of the interval.

    The result is NaN past `max_events` reactions, where a hazard is negative or not finite, and
    for counts that are not whole or an infusion that is not zero.
    """
    x = jnp.asarray(x, float)
    t, duration = jnp.asarray(t, x.dtype), jnp.asarray(duration, x.dtype)
    forcing, changes = forcing or Forcing(), jnp.asarray(sde.stoichiometry.T, x.dtype)

    def hazards(elapsed: Scalar, x: Array) -> Float[Array, " reactions"]:
        now = t + elapsed
        values = with_inputs(sde, forcing.levels(now)).hazards(forcing.inside(now), x)
        values = jnp.where((x + changes >= 0).all(1), values, 0.0)
        return jnp.where(jnp.isfinite(values) & (values >= 0), values, jnp.nan)

    varies = depends_on_argument(lambda elapsed: hazards(elapsed, x), t)
    advance = _integrate if varies else _leap
    max_rounds = min(50 * max_events + 100_000, 2**31 - 1)

    def step(walk: _Walk) -> _Walk:
        walk, is_due = advance(lambda elapsed: hazards(elapsed, walk.x).sum(), walk, duration)
        key, draw = jr.split(walk.key)
        choice, wait = 1 - jr.uniform(draw, (2,), x.dtype)
        running = jnp.cumsum(hazards(walk.elapsed, walk.x))
        fires = is_due & (running[-1] > 0)
        return walk._replace(
            key=key,
            x=walk.x + fires * changes[jnp.argmax(running >= choice * running[-1])],
            wait=jnp.where(is_due, -jnp.log(wait), walk.wait),
            events=walk.events + fires,
            rounds=walk.rounds + 1,
        )

    def goes_on(walk: _Walk) -> Bool[Array, ""]:
        return (walk.elapsed < duration) & (walk.events <= max_events) & (walk.rounds < max_rounds)

    is_valid = ((x == jnp.round(x)) & (x >= 0)).all()
    if forcing.infusion is not None:
        is_valid &= jnp.all(forcing.infusion == 0) | (duration == 0)
    key, draw = jr.split(key)
    elapsed, zero = jnp.where(is_valid, jnp.zeros_like(t), jnp.nan), jnp.zeros((), jnp.int32)
    start = _Walk(key, x, elapsed, jr.exponential(draw, dtype=x.dtype), duration, zero, zero)
    end = jax.lax.while_loop(goes_on, step, start)
    return jnp.where(end.elapsed >= duration, end.x, jnp.nan)


def _leap(
    total: Callable[[Scalar], Scalar], walk: _Walk, duration: Scalar
) -> tuple[_Walk, Bool[Array, ""]]:
    """To the next reaction or the end, under a constant hazard."""
    rate = total(walk.elapsed)
    elapsed = jnp.minimum(walk.elapsed + jnp.where(rate == 0, jnp.inf, walk.wait / rate), duration)
    return walk._replace(elapsed=elapsed), elapsed < duration


def _integrate(
    total: Callable[[Scalar], Scalar], walk: _Walk, duration: Scalar
) -> tuple[_Walk, Bool[Array, ""]]:
    """Over one window, unless Simpson's rule is poor there or a reaction falls inside it."""
    epsilon = jnp.finfo(duration.dtype).eps
    tolerance, least = max(_TOLERANCE, 100 * float(epsilon)), 4 * epsilon * duration
    left, rate = duration - walk.elapsed, total(walk.elapsed)
    aim = jnp.where(rate == 0, jnp.inf, walk.wait / rate)
    width = jnp.minimum(jnp.minimum(walk.width, duration / _WINDOWS), aim)
    width = jnp.minimum(jnp.maximum(width, least), left)
    rates = jax.vmap(total)(walk.elapsed + width * jnp.linspace(0, 1, 5, dtype=width.dtype))
    passed, error = (
        width * (rates * w.astype(rates.dtype)).sum() for w in (_SIMPSON, _SIMPSON_ERROR)
    )
    is_smooth = jnp.abs(error) <= tolerance
    is_kept = is_smooth & (passed <= walk.wait + tolerance) | (width <= least)
    elapsed = jnp.where(width == left, duration, walk.elapsed + width)
    shorter = width * jnp.where(is_smooth, walk.wait / passed, 0.5)
    moved = walk._replace(
        elapsed=jnp.where(jnp.isnan(passed), jnp.nan, jnp.where(is_kept, elapsed, walk.elapsed)),
        wait=walk.wait - is_kept * passed,
        width=jnp.where(is_kept, jnp.maximum(walk.width, 2 * width), shorter),
    )
    return moved, is_kept & (moved.wait <= tolerance)
