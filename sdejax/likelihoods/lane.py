"""One segment of path at given parameters: its guide, and the density of its observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar, ScalarLike

from .._numerics import linalg
from .._numerics.runtime import vmap
from .._numerics.unroll import unrolled
from ..data.grid import Grid
from ..model.sde import is_defined
from ..model.unit import Observed, Unit
from ..paths.guided import (
    Constraints,
    Evidence,
    Guide,
    Steps,
    backward_filter,
    guided_path,
    smoothed_path,
)
from ..paths.schemes import Scheme
from .structure import Structure

_SLACK = 1 / 32  # of an interval's variance


class Slack(NamedTuple):
    """Exact columns that are given a normal error, in the row at which a state reaches its bound.

    That state's error only guides the path. The others' is real, if small: their noise may end
    when that state does, and could then not bring them to a value.
    """

    matrix: np.ndarray
    value: Float[Array, "rows c"]
    variance: Float[Array, "rows c"]  # zero for none
    is_real: Bool[Array, "rows c"]

    @property
    def weight(self) -> Float[Array, "rows c"]:
        return jnp.where(self.variance > 0, 1 / jnp.where(self.variance > 0, self.variance, 1), 0)

    def log_densities(self, ends: Float[Array, "rows d"]) -> Float[Array, "rows c"]:
        misses, scale = (
            self.value - ends @ self.matrix.T,
            jnp.where(self.variance > 0, self.weight, 1),
        )
        return jnp.where(
            self.variance > 0, 0.5 * (jnp.log(scale) - linalg.LOG_2PI - scale * misses**2), 0.0
        )


class Lane(NamedTuple):
    """Paths are in the coordinates of the scheme's region."""

    scheme: Scheme
    unit: Unit
    start: Float[Array, " d"]
    observed: Observed
    grid: Grid
    steps: Steps
    exact: Constraints | None = None
    slack: Slack | None = None
    log_jacobian: Scalar | float = 0.0  # of the exact observations' coordinates

    def states(self, path: Float[Array, "steps d"]) -> Float[Array, "rows d"]:
        region, ends = self.scheme.region, self.grid.at_ends(path)
        if not region.bounds and not region.logged:
            return ends
        return vmap(unrolled(lambda y: region.state(self.unit.sde, y)))(ends)

    def evidence(self) -> Evidence:
        region, ends = self.scheme.region, self.grid.at_ends(self.steps.after)

        def at_row(y: Array, row: Observed) -> Evidence:
            residual, matrix, variance = self.unit.linearise(region.unlogged(y), row)
            matrix, noisy = matrix * region.stretch(y), variance > 0
            weighted = matrix.T * jnp.where(noisy, 1 / jnp.where(noisy, variance, 1.0), 0.0)
            return Evidence(weighted @ matrix, weighted @ residual)

        rows = vmap(unrolled(at_row))(ends, self.observed)
        if (slack := self.slack) is not None:
            weighted = slack.matrix.T * slack.weight[:, None]
            shift = (weighted * (slack.value - ends @ slack.matrix.T)[:, None]).sum(-1)
            rows = Evidence(rows.precision + weighted @ slack.matrix, rows.shift + shift)
        return jax.tree.map(self.grid.spread, rows)

    def guide(self, feedback: ScalarLike = 1.0) -> Guide:
        return backward_filter(
            self.unit.sde,
            self.steps,
            self.evidence(),
            self.exact,
            feedback=feedback,
            scheme=self.scheme,
        )

    def log_observations(self, path: Float[Array, "steps d"]) -> Float[Array, " rows"]:
        return vmap(unrolled(self.unit.log_density))(self.states(path), self.observed)

    def log_data(self, path: Float[Array, "steps d"], *, of_guide: bool = False) -> Scalar:
        """All of the data's density but what the constraints give."""
        total = self.log_observations(path).sum() + self.log_jacobian
        if self.slack is not None:
            terms = self.slack.log_densities(self.grid.at_ends(path))
            total += jnp.where(self.slack.is_real | of_guide, terms, 0.0).sum()
        return total

    def path(self, guide: Guide, innovations: Float[Array, "steps k"]) -> tuple[Array, Array]:
        return guided_path(
            self.unit.sde,
            self.steps,
            guide,
            self.start,
            innovations,
            self.exact,
            scheme=self.scheme,
        )

    def follow(self, guide: Guide, innovations: Float[Array, "steps k"]) -> tuple[Scalar, Array]:
        """A path's log weight, and its states at the rows."""
        path, weights = self.path(guide, innovations)
        return weights.sum() + self.log_data(path), self.states(path)

    def smoothed(self, guide: Guide) -> Float[Array, "steps d"]:
        return smoothed_path(
            self.unit.sde, self.steps, guide, self.start, self.exact, scheme=self.scheme
        )

    def approach(self, target: Float[Array, "steps d"]) -> Float[Array, "steps+1 d"]:
        """Move each point of the reference towards `target`, but at most halfway to a boundary."""
        steps, rows, region, sde = self.steps, self.observed, self.scheme.region, self.unit.sde

        def within(y: Array, target: Array) -> Array:
            return (y + region.clip(sde, 2 * target - y)) / 2

        def defined(step: Steps, y: Array) -> Array:
            return is_defined(step.forcing.drive(sde), step.time + step.dt, region.state(sde, y))

        def try_share(path: Array, share: Array) -> tuple[Array, None]:
            change = share * (target - steps.after)
            beyond = steps.after + (1.9 if region.bounds else 2) * change
            impossible = ~jnp.isfinite(self.log_observations(beyond)) & rows.seen.any((1, 2))
            usable = vmap(unrolled(defined))(steps, beyond)
            usable &= self.grid.spread(impossible.astype(int)) == 0
            return jnp.where(usable[:, None], steps.after + change, path), None

        if region.bounds:  # state by state, so that one at its bound does not hold the others back
            target = vmap(unrolled(within))(steps.after, target)
        shares = jnp.array([1e-3, 0.02, 0.1, 0.3, 0.6, 1.0])
        return jnp.concatenate([self.start[None], jax.lax.scan(try_share, steps.after, shares)[0]])


def with_exact_columns(
    lane: Lane, structure: Structure, counts: Array, at_bounds: tuple[int, ...]
) -> Lane:
    """`counts` are the rows' steps. `at_bounds` are the states ever seen exactly on a bound."""
    outline, region, grid = structure.outline, lane.scheme.region, lane.grid
    if not len(columns := outline.exact):
        return lane
    rows, seen = np.array(structure.exact_rows), lane.observed.seen[:, 0, columns]
    matrix, values = rows[:, :-1], lane.observed.values[:, 0, columns] - rows[:, -1]
    states = [outline.measured[column] for column in columns]
    if (logged := np.array([state in region.logged for state in states])).any():
        values = jnp.where(logged, jnp.log(jnp.where(logged & seen, values, 1.0)), values)
        lane = lane._replace(log_jacobian=-jnp.sum(values * logged))
    values, sides = jnp.where(seen, values, 0.0), {}
    if at_bounds:
        lower, upper = (
            np.array([np.nan if state is None else limit[state] for state in states])
            for limit in region.limits(matrix.shape[1])
        )
        side = seen * (1.0 * (values == upper) - (values == lower))
        lane, seen = _with_slack(lane, matrix, values, seen, side, counts)
        sides = {i: grid.spread(side[:, i]) for i, state in enumerate(states) if state in at_bounds}
    active = grid.spread(seen.astype(int)) > 0
    return lane._replace(exact=Constraints(matrix, grid.spread(values), active, sides))


def _with_slack(
    lane: Lane, matrix: np.ndarray, values: Array, seen: Array, side: Array, counts: Array
) -> tuple[Lane, Array]:
    sde, steps = lane.unit.sde, lane.steps
    first = jnp.clip(lane.grid.ends - counts + 1, 0, len(steps.dt) - 1)

    def variances(step: Steps) -> Array:
        y = lane.scheme.region.clip(sde, lane.scheme.jump(sde, step.forcing, step.before))
        covariance = lane.scheme.driven(sde, step.forcing).covariance(step.time, y)
        return ((matrix @ covariance) * matrix).sum(1) * step.dt

    variance = vmap(unrolled(variances))(jax.tree.map(lambda part: part[first], steps))
    earlier = jnp.concatenate([(matrix @ lane.start == values[0])[None], side[:-1] != 0])
    arrives = (side != 0) & ~earlier
    is_real = seen & (side == 0) & arrives.any(1, keepdims=True) & (variance > 0)
    variance *= counts[:, None] * jnp.where(is_real, _SLACK, arrives / 2)
    return lane._replace(slack=Slack(matrix, values, variance, is_real)), seen & ~is_real
