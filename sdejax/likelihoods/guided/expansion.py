"""A guide's gains, expanded to first order in the common parameters. Any guide is as exact."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile.runtime import as_working, call, vmap
from ..._numerics import linalg
from ..._numerics.leaves import Leaf
from ...analysis.traits import traits_of
from ...paths.guided import Policy, policy_of, policy_path
from ...problem.batch import Batch
from ...problem.problem import Point
from .lane import Lane
from .likelihood import GuidedLikelihood, Reference

_MOST_NUMBERS = 5e7
_MOVES = 3  # of the reference, towards the smoothed path at other parameters


class Expansion(eqx.Module):
    centre: Float[Leaf, " p"]
    whiten: Float[Leaf, "p p"]
    policies: list[Policy]  # by block, at the centre
    slopes: list[Policy]  # with a last axis of white parameters

    def log_weights(
        self,
        likelihood: GuidedLikelihood,
        point: Point,
        innovations: Float[Array, " n"],
        reference: Reference,
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        """As the likelihood's own."""
        # Far out, a straight line would give gains that blow the path up.
        white = 6 * jnp.tanh(self.whiten @ (point.common - self.centre) / 6)

        def one(lane: Lane, centre: Policy, slopes: Policy, innovations: Array) -> Any:
            parts = zip(centre, slopes, strict=True)
            policy = Policy(
                *(value if slope is None else value + slope @ white for value, slope in parts)
            )
            path, weights = policy_path(
                lane.unit.sde, lane.steps, policy, lane.start, innovations, lane.scheme
            )
            return weights.sum() + lane.log_data(path), lane.states(path)

        parts = self.policies, self.slopes, likelihood.split(innovations)
        return likelihood.gathered(point, likelihood.per_lane(one, point, reference, *parts))


def _policies(
    moves: int, likelihood: GuidedLikelihood, points: Point, reference: Reference
) -> list[Policy]:
    def one(lane: Lane) -> Policy:
        def move(_: Any, path: Array) -> Array:
            moved = lane.along(path)
            return moved.approach(moved.smoothed(moved.guide()))

        moved = lane
        if moves:
            moved = lane.along(jax.lax.fori_loop(0, moves, move, lane.reference))
        return policy_of(lane.unit.sde, moved.steps, moved.guide(), lane.scheme, lane.steps.after)

    def of_series(likelihood: GuidedLikelihood, points: Point, reference: Reference) -> Any:
        return vmap(lambda point: likelihood.per_lane(one, point, reference))(points)

    return vmap(of_series)(likelihood, points, reference)


def expansion(
    likelihood: GuidedLikelihood, point: Point, root: Any, reference: Reference
) -> Expansion:
    """By differences over one s.d., for stacked series.

    Hidden states move with the parameters. A guide that did not follow would leave that to the
    innovations, which would then tie the parameters down.
    """
    axes = np.swapaxes(root, 1, 2)
    common = point.common[:, None] + np.concatenate([0 * axes[:, :1], axes, -axes], axis=1)
    is_small = len(likelihood.problem.outline.states) <= linalg.MAX_UNROLLED
    width = 8 if is_small else 1
    moves, found = _MOVES * likelihood.has_hidden_states, []
    for first in range(0, common.shape[1], width):
        at = np.minimum(first + np.arange(width), common.shape[1] - 1)
        points = Point(common[:, at], np.repeat(point.effects[:, None], width, axis=1))
        found.append(call(_policies, moves, likelihood, as_working(points), reference))
    policies = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *found)

    def finite(part: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.nan_to_num(part, posinf=0, neginf=0))

    def slopes(part: np.ndarray) -> np.ndarray:
        up, down = np.split(part[:, 1 : common.shape[1]], 2, axis=1)
        return finite(np.moveaxis((up - down) / 2, 1, -1))

    centres = jax.tree.map(lambda part: finite(part[:, 0]), policies)
    for policy in centres:  # with a zero there, the weights would not match the noise
        policy.upper[..., np.eye(policy.upper.shape[-1], dtype=bool)] = 1
    if is_small:  # and so long that the parameters are well known: reading slopes costs the most
        policies = [policy._replace(gain=None, upper=None) for policy in policies]
    return as_working(
        Expansion(point.common, np.linalg.inv(root), centres, jax.tree.map(slopes, policies))
    )


def may_expand(batch: Batch, likelihood: GuidedLikelihood) -> bool:
    """An exact observation needs exact gains, and a unit's own SDE would need its own slopes."""
    size, dimension = batch.structure.size(False), len(batch.outline.states)
    numbers = 2 * (size + 1) * likelihood.work * len(batch)
    is_dear = dimension > linalg.MAX_UNROLLED or (dimension > 4 and likelihood.work > 5e4)
    if not is_dear or len(batch.outline.exact) or not size * numbers > 0:
        return False
    return numbers < _MOST_NUMBERS and not traits_of(batch.problem).varies_by_unit
