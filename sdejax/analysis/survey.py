"""What a model is like along a path: how fast it changes, how noisy it is, how well it is seen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.runtime import as_working, call, vmap
from ..data.segments import Intervals, timeline
from ..model.forcing import with_inputs
from ..paths.region import Region
from ..problem.batch import Batch
from ..problem.problem import Point, Problem


class Survey(NamedTuple):
    """By series and node, on the host."""

    states: Any
    drift: Any
    variance: Any  # of each state's noise, per unit of time
    precision: Any  # that the row's measurements give each state
    rate: Any  # the size of the eigenvalues of the drift's Jacobian
    roughness: Any  # the rate at which the noise changes its own size


def _survey(
    region: Region, problem: Problem, point: Point, rows: Intervals, units: Array, states: Array
) -> Survey:
    def one(row: Intervals, index: Array, x: Array) -> Survey:
        unit, t = problem.unit(point, index), row.time + row.duration
        sde = with_inputs(unit.sde, row.observed.levels)
        charted, y = region.charted(sde), region.clip(sde, region.coordinates(x), inside=True)
        jacobian = jax.jacfwd(lambda y: charted.drift(t, y))(y)
        square = jacobian @ jacobian  # the traces of powers do not depend on the states' units
        powers = [
            jnp.sum(jnp.abs(jacobian * jacobian.T)) ** 0.5,
            jnp.sum(jnp.abs(square * jacobian.T)) ** (1 / 3),
        ]
        variances = jnp.diag(charted.covariance(t, y))
        change = jax.jacfwd(lambda y: jnp.diag(charted.covariance(t, y)))(y) ** 2 @ variances
        roughness = jnp.where(variances > 0, change / (4 * variances**2), 0.0).max()
        _, matrix, error = unit.linearise(x, row.observed)
        precision = jnp.where(error > 0, 1 / error, 0.0) @ matrix**2
        variance = jnp.diag(sde.covariance(t, x))
        return Survey(x, sde.drift(t, x), variance, precision, jnp.maximum(*powers), roughness)

    return jax.vmap(one)(rows, units, states)


def _surveys(region: Region, *by_series: Any) -> Survey:
    return vmap(lambda *series: _survey(region, *series))(*by_series)


def survey(batch: Batch, region: Region, point: Point, states: np.ndarray) -> Survey:
    """`states` has axes (series, node, state). Those known exactly are filled in."""
    problem, rows, units, known = batch.stack(
        lambda problem, data: (problem, as_working(timeline(data)), data.unit, data.known)
    )
    states = np.where(np.isnan(known), states, known)
    found = call(_surveys, region, problem, as_working(point), rows, units, as_working(states))
    return Survey(*(np.nan_to_num(part.astype(float), posinf=1e30, neginf=-1e30) for part in found))


def near_bounds(batch: Batch, region: Region, found: Survey) -> np.ndarray:
    """By series and state: whether a path between two nodes is at all likely to touch a bound."""
    lower, upper = region.limits(found.states.shape[-1])
    durations = np.stack([data.duration for data in batch.datasets])[:, 1:, None]
    near = np.zeros((len(batch), len(lower)), bool)
    for distance in (found.states - lower, upper - found.states):
        with np.errstate(all="ignore"):
            reach = np.where(distance > 0, 1.5 * distance / np.sqrt(found.variance), 0.0)
            # A Brownian bridge touches with probability exp(-2 a b / duration).
            touches = (
                reach[:, 1:] * np.where(reach[:, :-1] > 0, reach[:, :-1], reach[:, 1:])
                < 2.3 * durations
            )
        near |= touches.any(1)
    near[:, list(region.proportional)] = False
    return near
