"""The Metropolis-Hastings independence sampler.

sampler = independence.as_top_level_api(propose_fn)  # propose_fn(key) -> (position, log weight)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

from .._compile.runtime import select
from ._common import MetropolisInfo, SamplingAlgorithm, metropolis, sampling_algorithm

__all__ = ["IndependenceState", "as_top_level_api", "build_kernel", "init", "run_block"]


class IndependenceState(NamedTuple):
    position: PyTree
    log_weight: Scalar  # the target's density over the proposal's


def init(position: PyTree, propose_fn: Callable | None = None) -> IndependenceState:
    """The position gives only the shapes: the first proposal with any weight replaces it."""
    return IndependenceState(position, jnp.asarray(-jnp.inf, float))


def build_kernel() -> Callable:
    def kernel(
        rng_key: PRNGKeyArray, state: IndependenceState, propose_fn: Callable
    ) -> tuple[IndependenceState, MetropolisInfo]:
        propose_key, accept_key = jr.split(rng_key)
        proposal = IndependenceState(*propose_fn(propose_key))
        info = metropolis(accept_key, proposal.log_weight, state.log_weight)
        return select(info.is_accepted, proposal, state), info

    return kernel


def as_top_level_api(propose_fn: Callable) -> SamplingAlgorithm:
    return sampling_algorithm(build_kernel(), init, propose_fn, (), ())


def run_block(
    rng_key: PRNGKeyArray,
    state: IndependenceState,
    positions: PyTree,
    log_weights: Float[Array, " n"],
) -> tuple[IndependenceState, PyTree, Int[Array, " n"]]:
    """Take one step for each of many proposals, made beforehand as they ignore the chain.

    Returns the last state, the position after each step, and whether each step was accepted.
    """

    def step(
        held: tuple[Array, Scalar], proposal: tuple[Array, Scalar, Scalar]
    ) -> tuple[tuple, Array]:
        index, log_weight, slack = proposal
        held = select(log_weight + slack > held[1], (index, log_weight), held)
        return held, held[0]

    indices = jnp.arange(1, len(log_weights) + 1)
    slack = jr.exponential(rng_key, log_weights.shape)
    (_, log_weight), held = jax.lax.scan(
        step, (indices[0] - 1, state.log_weight), (indices, log_weights, slack)
    )
    chain = jax.tree.map(
        lambda old, new: jnp.concatenate([old[None], new])[held], state.position, positions
    )
    return (
        IndependenceState(jax.tree.map(lambda part: part[-1], chain), log_weight),
        chain,
        held == indices,
    )
