"""The exact likelihood of a linear Gaussian model: one Kalman step for each interval."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile.runtime import as_working, vmap
from .._compile.unroll import unrolled
from .._numerics.leaves import Leaf
from ..data.segments import Intervals
from ..lna.transition import Moments
from ..model.forcing import Forcing
from ..model.unit import Unit
from ..paths.schemes import linear_transition
from ..problem.batch import Batch
from ..problem.problem import Problem
from .lna import LNALikelihood


class KalmanLikelihood(LNALikelihood):
    gaps: Float[Leaf, " distinct"] | None = None  # if given, equal gaps share one transition

    @property
    def has_hidden_states(self) -> bool:
        outline = self.problem.outline
        return len(set(outline.measured) - {None}) < len(outline.states)

    def predictor(self, unit: Unit, intervals: Intervals) -> tuple[Callable[..., Any], Any]:
        origin = jnp.zeros(len(unit.start))

        def transition(forcing: Forcing, t: Array, duration: Array) -> tuple[Array, Array, Array]:
            sde = forcing.drive(unit.sde)
            jacobian = jax.jacfwd(lambda x: sde.drift(t, x))(origin)
            return linear_transition(jacobian, sde.covariance(t, origin), duration)

        table: Any = None
        if self.gaps is None:
            parts = vmap(unrolled(transition))(
                intervals.forcing, intervals.time, intervals.duration
            )
        else:
            forcing, t = jax.tree.map(lambda part: part[0], (intervals.forcing, intervals.time))
            table = vmap(unrolled(lambda gap: transition(forcing, t, gap)))(self.gaps)
            middles = (self.gaps[1:] + self.gaps[:-1]) / 2
            method = "compare_all" if len(middles) < 32 else "scan"
            index = jnp.searchsorted(middles, intervals.duration, method=method)
            parts = None if len(self.gaps) == 1 else jax.tree.map(lambda part: part[index], table)

        def predict(
            anchor: Array, mean: Array, covariance: Array, row: tuple
        ) -> tuple[Array, Moments]:
            forcing, t, parts = row
            flow, integral, variance = parts or (part[0] for part in table)
            mean = flow @ forcing.jump(mean) + integral @ forcing.drive(unit.sde).drift(t, origin)
            jacobian = flow if forcing.keep is None else flow * forcing.keep
            return mean, Moments(mean, jacobian, variance).from_spread(covariance)

        return predict, (intervals.forcing, intervals.time, parts)


def distinct_gaps(durations: np.ndarray) -> np.ndarray:
    """Sorted, with one for all that differ only by the rounding of the times."""
    gaps = np.unique(durations)
    return gaps[np.diff(gaps, prepend=-1) > 1e-9 * gaps]


def kalman_likelihood(batch: Batch, shares_transitions: bool) -> KalmanLikelihood:
    blocks = {id(data): batch.blocks(data) for data in batch.datasets}
    parts = [block for series in blocks.values() for block in series.blocks]
    gaps = distinct_gaps(np.concatenate([[], *(part.intervals.duration.ravel() for part in parts)]))
    # Each lane may have to make the whole table, so it must be no longer than a lane.
    longest = max([4, *(part.nodes.shape[-1] for part in parts)])
    table = as_working(gaps) if shares_transitions and 0 < len(gaps) <= longest else None

    def one(problem: Problem, data: Any) -> KalmanLikelihood:
        return KalmanLikelihood(problem, blocks[id(data)], None, True, None, table)

    return batch.stack(one)
