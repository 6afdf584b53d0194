"""The Crank-Nicolson update of innovations, for a target N(0, I) times a likelihood.

update = crank_nicolson.as_top_level_api(loglikelihood_fn, rho=0.9)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree, Scalar, ScalarLike

from .._compile.runtime import select
from .._numerics.split_mix import bulk_normal
from ._common import MetropolisInfo, SamplingAlgorithm, metropolis, sampling_algorithm

__all__ = ["CrankNicolsonState", "as_top_level_api", "build_kernel", "init"]


class CrankNicolsonState(NamedTuple):
    position: PyTree
    loglikelihood: Scalar


def propose(key: PRNGKeyArray, innovations: PyTree, rho: ArrayLike) -> PyTree:
    """ρu + √(1 - ρ²) z. It is reversible for N(0, I), so that density drops out of every ratio."""
    leaves, structure = jax.tree.flatten(innovations)
    if not leaves or (isinstance(rho, int | float) and rho == 1):
        return innovations
    keys = [key] if len(leaves) == 1 else jr.split(key, len(leaves))
    moved = [
        rho * u + jnp.sqrt(1 - rho**2) * bulk_normal(k, u.shape, u.dtype)
        for u, k in zip(leaves, keys, strict=True)
    ]
    return jax.tree.unflatten(structure, moved)


def init(position: PyTree, loglikelihood_fn: Callable) -> CrankNicolsonState:
    return CrankNicolsonState(position, loglikelihood_fn(position))


def build_kernel() -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: CrankNicolsonState,
        loglikelihood_fn: Callable,
        rho: ScalarLike,
    ) -> tuple[CrankNicolsonState, MetropolisInfo]:
        """If the likelihood is a vector, each row of the position is updated on its own."""
        move_key, accept_key = jr.split(rng_key)
        proposal = init(propose(move_key, state.position, rho), loglikelihood_fn)
        info = metropolis(accept_key, proposal.loglikelihood, state.loglikelihood)
        return select(info.is_accepted, proposal, state), info

    return kernel


def as_top_level_api(loglikelihood_fn: Callable, rho: float) -> SamplingAlgorithm:
    return sampling_algorithm(build_kernel(), init, loglikelihood_fn, (), (rho,))
