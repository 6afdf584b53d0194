"""The modified innovation scheme (Whitaker, Golightly, Boys and Sherlock 2017).

The parameters move with the innovations of the bridges between the observation times held. The path
moves in overlapping blocks of two intervals: a bridge guided by the observation between them, and
then a bridge on to the block's end. The state and the target are those of `acpmmh`.

    sampler = innovation.as_top_level_api(target, innovation_shape, root, lead)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from . import crank_nicolson
from ._common import SamplingAlgorithm, sampling_algorithm
from .acpmmh import AugmentedInfo, AugmentedState, Target, init, sweep_states, walk_parameters

__all__ = ["Lead", "as_top_level_api", "build_kernel", "init"]


class Lead(NamedTuple):
    """The proposal for the first interval of each block. `index` holds the intervals in question.

    A log density is that of the path under this proposal, less that under the target's own bridge.
    """

    sample: Callable  # (key, state, index) -> (end states, innovations, log densities)
    log_density: Callable  # (state, index) -> log densities of the current paths


def build_kernel(move_parameters: Callable = walk_parameters) -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: AugmentedState,
        target: Target,
        root: Float[Array, "p p"],
        lead: Lead,
    ) -> tuple[AugmentedState, AugmentedInfo]:
        count = len(state.states)

        def propose(key: PRNGKeyArray, state: AugmentedState, parity: Array) -> tuple[Array, ...]:
            lead_key, trail_key = jr.split(key)
            index = 2 * jnp.arange((count + 1) // 2) + parity
            within = jnp.minimum(index, count - 1)
            ends, leading, forward = lead.sample(lead_key, state, within)
            trailing = crank_nicolson.propose(trail_key, state.innovations, 0.0)
            correction = lead.log_density(state, within) - forward
            wholes = (state.states, trailing, jnp.zeros(count))
            parts = zip(wholes, (ends, leading, correction), strict=True)
            return tuple(whole.at[index].set(part, mode="drop") for whole, part in parts)

        parameter_key, path_key = jr.split(rng_key)
        state, parameters = move_parameters(parameter_key, state, target, root)
        state, blocks = sweep_states(path_key, state, target, propose)
        return state, AugmentedInfo(parameters, blocks)

    return kernel


def as_top_level_api(
    target: Target, innovation_shape: tuple[int, ...], root: Float[Array, "p p"], lead: Lead
) -> SamplingAlgorithm:
    return sampling_algorithm(
        build_kernel(), init, target, (innovation_shape,), (root, lead), keyed=True
    )
