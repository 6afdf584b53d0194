"""The modified innovation scheme (Whitaker, Golightly, Boys and Sherlock 2017).

The parameters move with the innovations of the bridges between the observation times held. The path
moves in overlapping blocks of two intervals: a bridge guided by the observation between them, and
then a bridge on to the block's end. The state and the target are those of `acpmmh`.

    sampler = innovation.as_top_level_api(target, innovation_shape, root, lead)

`lead(key, state, index, rho)` proposes the blocks' first intervals, those in `index`. It returns
their end states, their innovations, and the log Hastings corrections, in which the innovations'
density is taken relative to N(0, I). `rho` is the correlation of a block's noise with its current
value, one number or one for each state. At 0 the proposals are independent, as in the paper.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from . import crank_nicolson
from ._common import SamplingAlgorithm, sampling_algorithm
from .acpmmh import AugmentedInfo, AugmentedState, Target, init, sweep_states, walk_parameters

__all__ = ["as_top_level_api", "build_kernel", "init"]


def build_kernel(move_parameters: Callable = walk_parameters) -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: AugmentedState,
        target: Target,
        root: Float[Array, "p p"],
        lead: Callable,
        rho: ScalarLike | Float[Array, " n"],
    ) -> tuple[AugmentedState, AugmentedInfo]:
        count = len(state.states)
        of_block = jnp.broadcast_to(jnp.asarray(rho, float), count)
        of_trail = jnp.roll(of_block, 1).reshape(count, *[1] * (state.innovations.ndim - 1))

        def propose(key: PRNGKeyArray, state: AugmentedState, parity: Array) -> tuple[Array, ...]:
            lead_key, trail_key = jr.split(key)
            index = 2 * jnp.arange((count + 1) // 2) + parity
            within = jnp.minimum(index, count - 1)
            trailing = crank_nicolson.propose(trail_key, state.innovations, of_trail)
            wholes = (state.states, trailing, jnp.zeros(count))
            parts = zip(wholes, lead(lead_key, state, within, of_block[within]), strict=True)
            return tuple(whole.at[index].set(part, mode="drop") for whole, part in parts)

        parameter_key, path_key = jr.split(rng_key)
        state, parameters = move_parameters(parameter_key, state, target, root)
        state, blocks = sweep_states(path_key, state, target, propose)
        return state, AugmentedInfo(parameters, blocks)

    return kernel


def as_top_level_api(
    target: Target,
    innovation_shape: tuple[int, ...],
    root: Float[Array, "p p"],
    lead: Callable,
    rho: ScalarLike | Float[Array, " n"] = 0.0,
) -> SamplingAlgorithm:
    return sampling_algorithm(
        build_kernel(), init, target, (innovation_shape,), (root, lead, rho), keyed=True
    )
