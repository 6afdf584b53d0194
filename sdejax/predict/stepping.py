"""How a simulation crosses the intervals of a table."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics.random import normal
from ..analysis.traits import region_of, traits_of
from ..data.dataset import Dataset
from ..data.grid import Grid
from ..data.segments import Intervals
from ..model.reactions import Reactions
from ..model.sde import SDE
from ..paths.adaptive import adaptive_interval
from ..paths.euler import stepped_path
from ..paths.interpolation import conditioned_path
from ..paths.jumps import jump_interval, thinned_interval
from ..paths.schemes import Euler, Exact, Linearised, Scheme, Taylor
from ..problem.problem import Problem

_STEPS_BETWEEN_ANCHORS = 24


@dataclasses.dataclass(frozen=True)
class Stepper:
    scheme: Scheme
    noises: int
    least_steps: int = 0  # in an interval, if steps choose their own length; or 0 to use the grid
    has_open_ends: bool = True
    has_closed_ends: bool = False
    jumps: bool = False  # a network's, in place of its diffusion
    thins: bool = False  # for the jumps of an SDE

    def _states(self, sde: SDE, ends: Array) -> Float[Array, "rows d"]:
        return jax.vmap(lambda y: self.scheme.region.reported(sde, y))(ends)

    def free(
        self,
        key: PRNGKeyArray,
        sde: SDE,
        start: Float[Array, " d"],
        intervals: Intervals,
        grid: Grid,
    ) -> Float[Array, "rows d"]:
        scheme, start = self.scheme, self.scheme.region.coordinates(start)
        if not (self.least_steps or self.jumps):
            noise = normal(key, (len(grid.dt), scheme.noises(len(start), self.noises)))
            path = stepped_path(scheme, sde, start, grid.time, grid.dt, noise, grid.forcing)
            return self._states(sde, grid.at_ends(path))

        def cross(y: Array, row: tuple) -> tuple[Array, Array]:
            key, forcing, t, duration = row
            if self.jumps and isinstance(sde, Reactions):
                y = jump_interval(key, sde, forcing.jump(y), t, duration, forcing)
            else:
                interval = thinned_interval if self.thins else adaptive_interval
                y = interval(key, scheme, sde, forcing, y, t, duration, self.least_steps)
            return y, y

        rows = (
            jr.split(key, len(intervals.time)),
            intervals.forcing,
            intervals.time,
            intervals.duration,
        )
        return self._states(sde, jax.lax.scan(cross, start, rows)[1])

    def anchored(
        self,
        key: PRNGKeyArray,
        sde: SDE,
        start: Float[Array, " d"],
        end: Float[Array, " d"],
        intervals: Intervals,
        grid: Grid,
    ) -> Float[Array, "rows d"]:
        """`end` is NaN for a forecast."""
        if not self.has_closed_ends:
            return self.free(key, sde, start, intervals, grid)
        first, last = map(self.scheme.region.coordinates, (start, end))
        path = conditioned_path(
            key, self.scheme, sde, first, last, grid.time, grid.dt, grid.forcing
        )
        states, is_open = self._states(sde, grid.at_ends(path)), jnp.isnan(end).any()
        if not (self.least_steps and self.has_open_ends):
            return states
        intervals = intervals._replace(duration=intervals.duration * is_open)
        return jnp.where(is_open, self.free(key, sde, start, intervals, grid), states)


def stepper_for(
    problem: Problem, dataset: Dataset, anchored: np.ndarray
) -> tuple[Stepper, Dataset]:
    """Also gives the dataset with the steps to use. `anchored` marks the nodes of known state."""
    traits, index = traits_of(problem), np.arange(len(anchored))
    region = region_of(problem, traits, [dataset])
    later = np.minimum.accumulate(np.where(anchored, index, index[-1])[::-1])[::-1]
    is_closed = anchored[later] & (dataset.unit[later] == dataset.unit)
    ends = ((~is_closed).any(), (is_closed & ~anchored & (dataset.steps > 0)).any())
    noises, ends = problem.structure.noises, tuple(map(bool, ends))
    scheme = Linearised(region) if len(problem.outline.states) <= 6 else Taylor(region)
    least_steps = 2 if traits.is_homogeneous else 32
    if problem.outline.has_jumps:
        assert not ends[1], "the states between two anchors must first be `refiltered`"
        return Stepper(scheme, noises, least_steps, thins=True), dataset
    if not dataset.layout.is_automatic:
        return Stepper(Euler(region), noises, 0, *ends), dataset
    if traits.is_linear:
        return Stepper(Exact(), noises, 0, *ends), dataset.with_steps(1)
    earlier = np.maximum.accumulate(np.where(anchored | (dataset.steps == 0), index, 0))
    span = dataset.time[later] - dataset.time[np.roll(earlier, 1)]
    size = np.where(is_closed & (span > 0), span / _STEPS_BETWEEN_ANCHORS, np.inf)
    return Stepper(scheme, noises, least_steps, *ends), dataset.with_step_size(size)
