"""Pseudo-marginal Metropolis-Hastings: a random walk on a density that is only estimated.

The estimate must be an unbiased function of standard normal noise. With `rho` 0 the noise is drawn
afresh for each proposal (PMMH); near 1, successive estimates are correlated (CPMMH).

    pmmh = pseudo_marginal.as_top_level_api(logdensity_fn, noise_shape, root, rho=0.99)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, ScalarLike

from .._compile.runtime import select
from .._numerics.random import normal
from . import crank_nicolson
from ._common import MetropolisInfo, SamplingAlgorithm, metropolis, random_step, sampling_algorithm

__all__ = ["PseudoMarginalState", "as_top_level_api", "build_kernel", "init"]


class PseudoMarginalState(NamedTuple):
    position: Float[Array, "*blocks p"]
    noise: PyTree
    logdensity: Float[Array, "*blocks"]
    aux: Any  # what the estimator returns beside its value: a latent path, say


def init(
    position: Float[Array, " p"],
    logdensity_fn: Callable,
    noise_shape: tuple[int, ...],
    rng_key: PRNGKeyArray,
) -> PseudoMarginalState:
    noise = normal(rng_key, noise_shape)
    return PseudoMarginalState(position, noise, *logdensity_fn(position, noise))


def build_kernel() -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: PseudoMarginalState,
        logdensity_fn: Callable,
        root: Float[Array, "*blocks p p"],
        rho: ScalarLike,
        owners: PyTree = None,
    ) -> tuple[PseudoMarginalState, MetropolisInfo]:
        """`logdensity_fn(position, noise)` gives the log estimate and anything else to keep.

        `root` is a root of the proposal's covariance. If the estimate is a vector, its blocks are
        updated independently; `owners` then mirrors `(noise, aux)`, and gives each row's block.
        """
        walk_key, noise_key, accept_key = jr.split(rng_key, 3)
        position = state.position + random_step(walk_key, root, state.position.shape)
        noise = crank_nicolson.propose(noise_key, state.noise, rho)
        proposal = PseudoMarginalState(position, noise, *logdensity_fn(position, noise))
        info = metropolis(accept_key, proposal.logdensity, state.logdensity)
        if owners is None:
            return select(info.is_accepted, proposal, state), info
        noise, aux = jax.tree.map(
            lambda owner, new, old: select(info.is_accepted[owner], new, old),
            owners,
            (proposal.noise, proposal.aux),
            (state.noise, state.aux),
        )
        position, logdensity = select(
            info.is_accepted, (position, proposal.logdensity), (state.position, state.logdensity)
        )
        return PseudoMarginalState(position, noise, logdensity, aux), info

    return kernel


def as_top_level_api(
    logdensity_fn: Callable,
    noise_shape: tuple[int, ...],
    root: Float[Array, "p p"],
    rho: float = 0.0,
) -> SamplingAlgorithm:
    return sampling_algorithm(
        build_kernel(), init, logdensity_fn, (noise_shape,), (root, rho), keyed=True
    )
