"""Forward simulation by the Euler-Maruyama scheme."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.unroll import scan
from ..model.forcing import Forcing
from ..model.sde import SDE, is_defined, noise_root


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

    def step(x: Array, inputs: tuple[Array, Array, Array, Forcing]) -> tuple[Array, Array]:
        t, dt, noise, forcing = inputs
        driven, x = forcing.drive(sde), forcing.jump(x)
        change = driven.drift(t, x) * dt + noise_root(driven, t, x) @ noise * jnp.sqrt(dt)
        crosses = (x >= 0) & (x + change < 0)
        shares = jnp.where(crosses, -x / jnp.where(crosses, change, 1.0), 1.0)
        stopped = jnp.where(crosses & (shares == shares.min()), 0.0, x + shares.min() * change)
        fallback = jnp.where(is_defined(driven, t + dt, stopped), stopped, x)
        x = jnp.where(is_defined(driven, t + dt, x + change), x + change, fallback)
        return x, x

    return scan(step, start, (time, dt, innovations, forcing or Forcing()))[1]
