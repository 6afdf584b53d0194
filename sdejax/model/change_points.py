"""The times at which an SDE's coefficients jump, as differentiable functions of its parameters."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .forcing import margin
from .sde import SDE
from .switches import CONTINUOUS, Timing, timing


def change_points(
    sde: SDE, estimated: Sequence[bool], begin: Scalar, end: Scalar, count: int
) -> Float[Array, " count"]:
    """The first `count` of them within an interval, in order, and then infinity.

    A root function that is piecewise linear in time, as most are, takes one step of Newton's
    method. Any other is first bracketed by bisection, and the step then gives the derivative.
    """
    kinds: list[np.ndarray] = []

    @jax.jit  # so that the coefficients are traced once
    def roots(t: Scalar) -> tuple[Array, Array]:
        switches = timing(sde, t, estimated).moving
        kinds[:] = [np.full(switch.root.shape, switch.is_periodic) for switch in switches]
        parts = [(switch.root, switch.side) for switch in switches]
        return jnp.concatenate([r for r, _ in parts]), jnp.concatenate([s for _, s in parts])

    def linearised(t: Scalar) -> tuple[Array, Array]:
        return jax.jvp(lambda t: roots(t)[0], (t,), (jnp.ones_like(t),))

    slopes = Timing(jax.make_jaxpr(lambda t, _: linearised(t)[1])(begin, begin), begin)
    is_linear = slopes.variation < CONTINUOUS and not timing(sde, begin, estimated).is_opaque
    is_periodic, least = np.concatenate(kinds), margin(begin, end)

    def bracket(t: Scalar) -> tuple[Scalar, Scalar]:
        def sides(t: Scalar) -> Array:
            return jax.lax.stop_gradient(roots(t)[1])

        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            is_before = (sides(middle) == first).all()
            return jnp.where(is_before, middle, ends[0]), jnp.where(is_before, ends[1], middle)

        first, halvings = sides(t), 2 * jnp.finfo(t.dtype).nmant // 3
        return jax.lax.fori_loop(0, halvings, halve, (t, end))

    def following(last: Scalar, _: None) -> tuple[Scalar, Scalar]:
        t = jax.lax.stop_gradient(jnp.minimum(last + least, end))
        t, latest = (t, end) if is_linear else bracket(t)
        root, slope = linearised(t)
        target = is_periodic * jnp.where(slope > 0, jnp.floor(root) + 1, jnp.ceil(root) - 1)
        is_ahead = jnp.isfinite(root + slope) & ((target - root) * slope > 0)
        wait = jnp.where(is_ahead, target - root, 0.0) / jnp.where(is_ahead, slope, 1.0)
        time = t + jnp.where(is_ahead, wait, jnp.inf).min()
        time = jnp.where(time <= latest + least / 2, time, latest)
        time = jnp.where(time < end - least, time, jnp.inf)
        return time, time

    return jax.lax.scan(following, begin, length=count, unroll=count <= 4)[1]
