"""The time steps of a block of segments."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.leaves import Leaf
from ..model.forcing import Forcing
from .segments import Intervals, only_jumps_at, take


class Grid(eqx.Module):
    """A segment's steps. Padding has steps of length zero."""

    time: Float[Leaf, "*lanes steps"]
    dt: Float[Leaf, "*lanes steps"]
    forcing: Forcing
    ends: Int[Leaf, "*lanes rows"]  # the last step of each interval
    stride: int = eqx.field(static=True)  # the steps in every interval, or 0 if they differ

    def at_ends(self, steps: Array) -> Array:
        return steps[self.stride - 1 :: self.stride] if self.stride else steps[self.ends]

    def spread(self, rows: Array) -> Array:
        """Each row's value at its interval's last step, and zero at the others."""
        if not self.stride:
            return jnp.zeros((len(self.dt), *rows.shape[1:]), rows.dtype).at[self.ends].add(rows)
        padding = [(self.stride - 1, 0, self.stride - 1)] + [(0, 0, 0)] * (rows.ndim - 1)
        return jax.lax.pad(rows, jnp.zeros((), rows.dtype), padding)


def fine_grid(intervals: Intervals, stride: int, length: int | None = None) -> Grid:
    """The steps of a block of segments. `length` sets their number, so that datasets stack."""
    steps = np.asarray(intervals.steps)
    room = np.full_like(steps, stride) if stride else steps.copy()
    room[:, -1] += (length or room.sum(1).max()) - room.sum(1)
    begins = (np.cumsum(room, axis=1) - room).ravel()
    row = np.repeat(np.arange(room.size), room.ravel()).reshape(len(room), -1)
    flat = jax.tree.map(lambda part: part.reshape(room.size, *part.shape[2:]), intervals)
    index, count = np.arange(row.shape[1]) - begins[row], flat.steps[row]
    dt = flat.duration[row] / np.maximum(count, 1)
    ends = np.maximum(np.cumsum(room if stride else steps, axis=1) - 1, 0)
    forcing = only_jumps_at(take(flat.forcing, row), index == 0)
    return Grid(
        flat.time[row] + np.minimum(index, count) * dt, dt * (index < count), forcing, ends, stride
    )
