"""Forward simulation on a given grid."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._compile.unroll import scan
from ..model.forcing import Forcing
from ..model.sde import SDE, refuse_jumps
from .schemes import EULER, Scheme


def kept_defined(
    scheme: Scheme, sde: SDE, forcing: Forcing, t: Scalar, x: Array, moved: Array
) -> Array:
    """`moved`, unless the model is not defined there and no bound of the scheme says what to do."""
    change = moved - x
    crosses = (x >= 0) & (moved < 0)
    shares = jnp.where(crosses, -x / jnp.where(crosses, change, 1.0), 1.0)
    stopped = jnp.where(crosses & (shares == shares.min()), 0.0, x + shares.min() * change)
    fallback = jnp.where(scheme.is_defined(sde, forcing, t, stopped), stopped, x)
    return jnp.where(scheme.is_defined(sde, forcing, t, moved), moved, fallback)


def stepped_path(
    scheme: Scheme,
    sde: SDE,
    start: Float[Array, " d"],
    time: Float[Array, " steps"],
    dt: Float[Array, " steps"],
    innovations: Float[Array, "steps k"],
    forcing: Forcing,
) -> Float[Array, "steps d"]:
    """In the scheme's coordinates."""

    def step(y: Array, inputs: tuple[Array, Array, Array, Forcing]) -> tuple[Array, Array]:
        t, dt, noise, forcing = inputs
        mean, noise_scale = scheme.step(sde, forcing, t, y, dt)
        y = kept_defined(
            scheme, sde, forcing, t + dt, scheme.jump(sde, forcing, y), mean + noise_scale @ noise
        )
        return y, y

    return scan(step, start, (time, dt, innovations, forcing))[1]


def euler_path(
    sde: SDE,
    start: Float[Array, " d"],
    time: Float[Array, " steps"],
    dt: Float[Array, " steps"],
    innovations: Float[Array, "steps k"],
    forcing: Forcing | None = None,
) -> Float[Array, "steps d"]:
    """The state after each step, where step n goes from `time[n]` for `dt[n]`.

    A step that would leave the region where the model is defined stops where its first state
    reaches zero. If the model is not defined there either, the state stays as it was.
    """
    refuse_jumps(sde, "an Euler path", "Use `sj.simulate`.")
    return stepped_path(EULER, sde, start, time, dt, innovations, forcing or Forcing())
