"""One segment of path at given parameters: its guide, and the density of its observations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar, ScalarLike

from ..._compile.degree import CONSTANT, degree
from ..._compile.runtime import vmap
from ..._compile.unroll import unrolled
from ..._numerics import linalg
from ...data.grid import Grid
from ...model.sde import is_defined
from ...model.unit import Observed, Unit
from ...paths.guided import (
    Constraints,
    Evidence,
    Guide,
    Pull,
    Steps,
    backward_filter,
    guided_path,
    smoothed_path,
)
from ...paths.schemes import Linearised, Scheme
from ...problem.structure import Structure

_SLACK = 1 / 32  # of an interval's variance
_OVERSHOOT = 300.0  # a fall in a row's log density, beyond what its linearisation foretells


class Slack(NamedTuple):
    """Exact columns that get a small normal error, in the row at which another reaches its bound.

    Their noise may end when that state does, and could then not bring them to a value.
    """

    matrix: np.ndarray
    value: Float[Array, "rows c"]
    variance: Float[Array, "rows c"]  # zero for none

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
    counts: Int[Array, " rows"]  # of steps
    steps: Steps
    exact: Constraints | None = None
    slack: Slack | None = None
    log_jacobian: Scalar | float = 0.0  # of the exact observations' coordinates
    volatility: Evidence | None = None  # by row: what the sizes of exact increments say

    pulls: Mapping[int, Pull] = {}

    @property
    def reference(self) -> Float[Array, "steps+1 d"]:
        return jnp.concatenate([self.steps.before[:1], self.steps.after])

    def along(self, reference: Float[Array, "steps+1 d"]) -> "Lane":
        return self._replace(steps=self.steps._replace(before=reference[:-1], after=reference[1:]))

    def states(self, path: Float[Array, "steps d"]) -> Float[Array, "rows d"]:
        region, ends = self.scheme.region, self.grid.at_ends(path)
        if not region.bounds and not region.logged:
            return ends
        return vmap(unrolled(lambda y: region.reported(self.unit.sde, y)))(ends)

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
        if self.volatility is not None:
            rows = jax.tree.map(jnp.add, rows, self.volatility)
        return jax.tree.map(self.grid.spread, rows)

    def guide(self, feedback: ScalarLike = 1.0) -> Guide:
        guide = backward_filter(
            self.unit.sde,
            self.steps,
            self.evidence(),
            self.exact,
            feedback=feedback,
            scheme=self.scheme,
        )
        return guide._replace(pulls=self.pulls)

    def log_observations(self, path: Float[Array, "steps d"]) -> Float[Array, " rows"]:
        return vmap(unrolled(self.unit.log_density))(self.states(path), self.observed)

    def log_data(self, path: Float[Array, "steps d"]) -> Scalar:
        """All of the data's density but what the constraints give."""
        total = self.log_observations(path).sum() + self.log_jacobian
        if self.slack is not None:
            total += self.slack.log_densities(self.grid.at_ends(path)).sum()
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

    def log_trust(self) -> Scalar | float:
        """For the search, a penalty on rates too fast for the grid.

        The Padé approximant takes such a rate for a slow one, which would make a false mode.
        """
        if not isinstance(scheme := self.scheme, Linearised):
            return 0.0
        sde = self.unit.sde

        def excess(step: Steps, count: Array) -> Scalar:
            slope = scheme.jacobian(sde, scheme.driven(sde, step.forcing), step.time, step.before)
            size = (
                jnp.sum(linalg.diagonal(slope) ** 2) * (step.dt / (3 * jnp.maximum(count, 1))) ** 2
            )
            return jnp.log(jnp.maximum(size, 1.0)) ** 2 / 8

        return -vmap(unrolled(excess))(_first_steps(self), self.counts).sum()

    def smoothed(self, guide: Guide) -> Float[Array, "steps d"]:
        return smoothed_path(
            self.unit.sde, self.steps, guide, self.start, self.exact, scheme=self.scheme
        )

    def approach(self, target: Float[Array, "steps d"]) -> Float[Array, "steps+1 d"]:
        """Move each point of the reference towards `target`, but at most halfway to a boundary."""
        steps, rows, region, sde = self.steps, self.observed, self.scheme.region, self.unit.sde

        plain = self._replace(slack=None, volatility=None)
        here, stand_in = self.log_observations(steps.after), plain.evidence()
        stand_in = jax.tree.map(self.grid.at_ends, stand_in)

        def within(y: Array, target: Array) -> Array:
            return (y + region.clip(sde, 2 * target - y)) / 2

        def defined(step: Steps, y: Array) -> Array:
            return is_defined(step.forcing.drive(sde), step.time + step.dt, region.state(sde, y))

        def try_share(path: Array, share: Array) -> tuple[Array, None]:
            change = share * (target - steps.after)
            beyond = steps.after + (1.9 if region.bounds else 2) * change
            there = self.log_observations(beyond)
            promised = vmap(unrolled(Evidence.log_value))(stand_in, self.grid.at_ends(2 * change))
            # A count far above its mean asks for a step that its logarithm would overshoot by far.
            impossible = there - here < 2 * jnp.minimum(promised, 0) - _OVERSHOOT
            impossible = (impossible | ~jnp.isfinite(there)) & rows.seen.any((1, 2))
            usable = vmap(unrolled(defined))(steps, beyond)
            usable &= self.grid.spread(impossible.astype(int)) == 0
            return jnp.where(usable[:, None], steps.after + change, path), None

        if region.bounds:  # state by state, so that one at its bound does not hold the others back
            target = vmap(unrolled(within))(steps.after, target)
        shares = jnp.array([1e-3, 0.02, 0.1, 0.3, 0.6, 1.0])
        return jnp.concatenate([self.start[None], jax.lax.scan(try_share, steps.after, shares)[0]])


def with_exact_columns(lane: Lane, structure: Structure, at_bounds: tuple[int, ...]) -> Lane:
    """`at_bounds` are the states ever seen exactly on a bound."""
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
    if len(columns) < len(outline.states) and (
        noisy := [s for s in states if s is not None and structure.noisy[s]]
    ):
        lane = _with_volatility(lane, noisy, seen[:, [states.index(state) for state in noisy]])
    if at_bounds:
        lower, upper = (
            np.array([np.nan if state is None else limit[state] for state in states])
            for limit in region.limits(matrix.shape[1])
        )
        side = seen * (1.0 * (values == upper) - (values == lower))
        lane, seen = _with_slack(lane, matrix, values, seen, side)
        for i, state in enumerate(states):
            if state in at_bounds:
                lane = _pulled(lane, state, side[:, i], values[:, i])
        sides = {i: grid.spread(side[:, i]) for i, state in enumerate(states) if state in at_bounds}
    active = grid.spread(seen.astype(int)) > 0
    return lane._replace(exact=Constraints(matrix, grid.spread(values), active, sides))


def _pulled(lane: Lane, state: Any, side: Array, bounds: Array) -> Lane:
    """A linear guide cannot bring a state to a bound at which its noise vanishes.

    Given that it gets there, a squared Bessel process has a mean that falls as the square of the
    time that is left. The reference falls faster, so the guide counts on no noise near the end.
    """
    steps, index = lane.steps, jnp.arange(len(lane.steps.dt))
    row = jnp.minimum(jnp.searchsorted(lane.grid.ends, index), len(side) - 1)
    left, count = jnp.maximum(lane.grid.ends[row] - index, 0), jnp.maximum(lane.counts[row], 1)
    way = _first_steps(lane).before[row, state] - bounds[row]
    falling = jnp.where(
        side[row] != 0, bounds[row] + way * (left / count) ** 4, steps.after[:, state]
    )
    after = steps.after.at[:, state].set(falling)
    pull = Pull(side[row] * (1 - (left / (left + 1)) ** 2), bounds[row])
    steps = steps._replace(before=jnp.concatenate([steps.before[:1], after[:-1]]), after=after)
    return lane._replace(steps=steps, pulls={**lane.pulls, state: pull})


def _first_steps(lane: Lane) -> Steps:
    first = jnp.clip(lane.grid.ends - lane.counts + 1, 0, len(lane.steps.dt) - 1)
    if lane.grid.stride:
        first = slice(None, None, lane.grid.stride)
    return jax.tree.map(lambda part: part[first], lane.steps)


def _with_volatility(lane: Lane, states: list[int], seen: Array) -> Lane:
    """A linearised model is blind to a hidden state that only scales the noise of an exact one."""
    sde, scheme, firsts = lane.unit.sde, lane.scheme, _first_steps(lane)
    example = scheme.driven(sde, jax.tree.map(lambda part: part[0], firsts.forcing))
    if degree(lambda y: example.covariance(0.0, y), lane.start) == CONSTANT:
        return lane

    def at_row(first: Steps, end: Array, count: Array, usable: Array) -> Evidence:
        """On the state at the start of a row's interval."""
        driven, t = scheme.driven(sde, first.forcing), first.time
        mean, root = scheme.step(sde, first.forcing, t, first.before, first.dt)
        start = scheme.jump(sde, first.forcing, first.before)
        misses, start = (
            end - start - (mean - start) * count,
            scheme.region.clip(sde, start, inside=True),
        )
        evidence = Evidence(jnp.zeros((len(end),) * 2), jnp.zeros(len(end)))
        for state, is_usable in zip(states, jnp.unstack(usable), strict=True):
            variance = root[state] @ root[state] * count
            slope = (
                jax.jacfwd(lambda y, i=state: driven.covariance(t, y)[i, i])(start)
                * first.dt
                * count
            )
            is_usable &= variance > 0
            variance = jnp.where(is_usable, variance, 1.0)
            # Its logarithm is far from linear where its own noise can double it in one interval.
            scale = is_usable / (variance + jnp.sum((slope @ root) ** 2) * count / variance)
            ratio, slope = misses[state] ** 2 / variance, slope * scale
            # Halfway between the observed and the expected information, which is never negative.
            evidence = Evidence(
                evidence.precision + (1 + ratio) / 4 * jnp.outer(slope, slope),
                evidence.shift + (ratio - 1) / 2 * slope,
            )
        return evidence

    usable = seen & jnp.concatenate([seen[:1], seen[:-1]])
    rows = vmap(unrolled(at_row))(firsts, lane.grid.at_ends(lane.steps.after), lane.counts, usable)
    earlier = jax.tree.map(lambda part: jnp.concatenate([part[1:], jnp.zeros_like(part[:1])]), rows)
    return lane._replace(volatility=earlier)


def _with_slack(
    lane: Lane, matrix: np.ndarray, values: Array, seen: Array, side: Array
) -> tuple[Lane, Array]:
    sde = lane.unit.sde

    def variances(step: Steps) -> Array:
        y = lane.scheme.region.clip(sde, lane.scheme.jump(sde, step.forcing, step.before))
        covariance = lane.scheme.driven(sde, step.forcing).covariance(step.time, y)
        return ((matrix @ covariance) * matrix).sum(1) * step.dt

    variance = vmap(unrolled(variances))(_first_steps(lane))
    earlier = jnp.concatenate([(matrix @ lane.start == values[0])[None], side[:-1] != 0])
    arrives = (side != 0) & ~earlier
    is_slack = seen & (side == 0) & arrives.any(1, keepdims=True) & (variance > 0)
    slack = Slack(matrix, values, variance * lane.counts[:, None] * _SLACK * is_slack)
    return lane._replace(slack=slack), seen & ~is_slack
