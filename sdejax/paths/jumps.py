"""Simulating jumps: a network's by the direct method (Gillespie 1977), and an SDE's by thinning."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, ScalarLike

from ..model.forcing import Forcing, with_inputs
from ..model.jumps import declared_jumps, jump_rates
from ..model.reactions import Reactions
from ..model.sde import SDE
from .adaptive import adaptive_interval
from .lamperti import depends_on_argument
from .schemes import Scheme

MAX_EVENTS = 1_000_000
"""The most reactions that one interval may hold."""

MAX_JUMPS = 100_000
"""Likewise, of the candidates for a diffusion's jumps."""

_HEADROOM = 4  # of the bound on a rate that varies, over the highest that has been seen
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


def possible_hazards(sde: Reactions, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " r"]:
    """Zero where a count would go negative, and NaN where a hazard is negative or not finite."""
    hazards = list(jnp.unstack(sde.hazards(t, x)))
    for state, reaction in np.argwhere(sde.stoichiometry < 0):
        is_enough = x[state] >= -sde.stoichiometry[state, reaction]
        hazards[reaction] = jnp.where(is_enough, hazards[reaction], 0.0)
    values = jnp.stack(hazards)
    return jnp.where((values < jnp.inf) & (values >= 0), values, jnp.nan)


def thinned_interval(
    key: PRNGKeyArray,
    scheme: Scheme,
    sde: SDE,
    forcing: Forcing,
    start: Float[Array, " d"],
    t0: Scalar,
    duration: Scalar,
    least_steps: int,
) -> Float[Array, " d"]:
    """A jump diffusion's state at the end. It is NaN past `MAX_JUMPS`, or at a negative rate.

    Candidates come at a bound on the rate, and each is kept in proportion (Lewis and Shedler 1979).
    """
    start = scheme.jump(sde, forcing, start)
    forcing = dataclasses.replace(forcing, keep=None, bolus=None)

    def at(elapsed: Scalar, y: Array) -> tuple[SDE, ScalarLike, Array]:
        t = t0 + elapsed
        return with_inputs(sde, forcing.levels(t)), forcing.inside(t), scheme.region.clip(sde, y)

    def rates(elapsed: Scalar, y: Array) -> Float[Array, " kinds"]:
        values = jump_rates(*at(elapsed, y))
        return jnp.where(values >= 0, values, jnp.nan)

    varies = depends_on_argument(lambda both: rates(both[0], both[1:]), jnp.append(t0, start))

    def step(carry: tuple) -> tuple:
        count, elapsed, y, highest = carry
        keys = jr.split(jr.fold_in(key, count), 3)
        highest = jnp.maximum(highest, rates(elapsed, y).sum())
        bound = _HEADROOM * highest + _WINDOWS / duration if varies else highest
        choice, wait = 1 - jr.uniform(keys[0], (2,), y.dtype)
        later = jnp.minimum(
            elapsed + jnp.where(bound == 0, jnp.inf, -jnp.log(wait) / bound), duration
        )
        span = later - elapsed
        steps: Any = jnp.maximum(least_steps * span / duration, 1)
        y = adaptive_interval(keys[1], scheme, sde, forcing, y, t0 + elapsed, span, steps)
        running = jnp.cumsum(rates(later, y))
        choice *= jnp.maximum(bound, running[-1])
        sizes = [
            jump.size.sample(keys[2]) if isinstance(jump.size, dist.Distribution) else jump.size
            for jump in declared_jumps(*at(later, y))
        ]
        size = jnp.stack([jnp.asarray(size, y.dtype) for size in sizes])[
            (running >= choice).argmax()
        ]
        jumped = scheme.region.clip(sde, scheme.region.clip(sde, y) + size)
        y = jnp.where((later < duration) & (running[-1] >= choice), jumped, y)
        return (
            count + 1,
            jnp.where(jnp.isnan(running[-1]), jnp.nan, later),
            y,
            jnp.maximum(highest, running[-1]),
        )

    def goes_on(carry: tuple) -> Bool[Array, ""]:
        return (carry[1] < duration) & (carry[0] < MAX_JUMPS) & jnp.isfinite(carry[2]).all()

    _, elapsed, y, _ = jax.lax.while_loop(goes_on, step, (0, 0 * duration, start, 0 * duration))
    return jnp.where(elapsed >= duration, y, jnp.nan)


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
        return possible_hazards(with_inputs(sde, forcing.levels(now)), forcing.inside(now), x)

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
