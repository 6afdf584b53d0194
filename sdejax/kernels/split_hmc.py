"""Hamiltonian Monte Carlo for a target N(0, I) times a likelihood.

The Gaussian part of the dynamics is a rotation and is integrated exactly, so the acceptance rate
depends only on how far the target is from N(0, I), and not on its dimension.

    hmc = split_hmc.as_top_level_api(loglikelihood_fn, step_size=0.8, num_steps=2)
    state, history = blackjax.util.run_inference_algorithm(key, hmc, 1000, initial_position=x)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Scalar, ScalarLike
from scipy.special import ndtri

from .._compile.runtime import select
from .._numerics.leaves import Leaf
from .._numerics.random import normal
from ._common import SamplingAlgorithm, metropolis, sampling_algorithm

__all__ = ["SplitHMCInfo", "SplitHMCState", "as_top_level_api", "build_kernel", "init"]


class SplitHMCState(NamedTuple):
    position: PyTree
    loglikelihood: Float[Leaf, ""]
    gradient: PyTree
    aux: Any  # what the likelihood returns beside its value


class SplitHMCInfo(NamedTuple):
    acceptance_rate: Scalar
    is_accepted: Bool[Array, ""]
    is_divergent: Bool[Array, ""]  # the energy grew by over 1000
    is_undefined: Bool[Array, ""]  # the proposal has density zero
    has_strayed: Bool[Array, ""]  # some point of the trajectory has


def init(position: PyTree, loglikelihood_fn: Callable, has_aux: bool = False) -> SplitHMCState:
    value, gradient = jax.value_and_grad(loglikelihood_fn, has_aux=has_aux)(position)
    value, aux = value if has_aux else (value, None)
    # Any force that depends only on the position leaves the kernel valid.
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0.0), gradient)
    return SplitHMCState(position, value, gradient, aux)


def transition(
    rng_key: PRNGKeyArray,
    state: SplitHMCState,
    loglikelihood_fn: Callable,
    step_size: ScalarLike,
    num_steps: ScalarLike,
    has_aux: bool,
) -> tuple[SplitHMCState, SplitHMCInfo, Scalar]:
    """The kernel's move. Also gives the energy at its start, with the fresh momentum."""
    momentum_key, accept_key = jr.split(rng_key)
    start, unravel = ravel_pytree(state.position)
    momentum = normal(momentum_key, start.shape, start.dtype)
    cos, sin = jnp.cos(step_size), jnp.sin(step_size)
    half_kick = jnp.tan(step_size / 2)  # in place of step / 2, it makes a constant force exact

    def leap(_: Any, carry: tuple) -> tuple[SplitHMCState, Array, Array]:
        state, velocity, strayed = carry
        position = ravel_pytree(state.position)[0]
        velocity += half_kick * ravel_pytree(state.gradient)[0]
        state = init(unravel(cos * position + sin * velocity), loglikelihood_fn, has_aux)
        velocity = cos * velocity - sin * position
        velocity += half_kick * ravel_pytree(state.gradient)[0]
        return state, velocity, strayed | ~jnp.isfinite(state.loglikelihood)

    proposal, velocity, strayed = jax.lax.fori_loop(0, num_steps, leap, (state, momentum, False))
    end = ravel_pytree(proposal.position)[0]
    spent = 0.5 * jnp.sum((end**2 + velocity**2) - (start**2 + momentum**2))
    gain = proposal.loglikelihood - state.loglikelihood - spent
    rate, accept, _ = metropolis(accept_key, proposal.loglikelihood - spent, state.loglikelihood)
    defined = jnp.isfinite(proposal.loglikelihood)
    info = SplitHMCInfo(rate, accept, defined & ~(gain > -1000), ~defined, strayed)
    energy = 0.5 * jnp.sum(start**2 + momentum**2) - state.loglikelihood
    return select(accept, proposal, state), info, energy


def build_kernel(has_aux: bool = False) -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: SplitHMCState,
        loglikelihood_fn: Callable,
        step_size: ScalarLike,
        num_steps: ScalarLike,
    ) -> tuple[SplitHMCState, SplitHMCInfo]:
        """`step_size` is an angle below π; a total of π/2 draws afresh from N(0, I)."""
        return transition(rng_key, state, loglikelihood_fn, step_size, num_steps, has_aux)[:2]

    return kernel


def adapted_step(step_size: Any, rate: Any, target: Any) -> Any:
    """On the host: the step size that brings the acceptance rate to `target`, or nearer to it.

    The energy error grows as the step squared, so one rate says what step to take.
    """
    ratio = ndtri(target / 2) / ndtri(np.clip(rate, 0.01, 0.999) / 2)
    return step_size * np.clip(np.sqrt(ratio), 0.3, 1.6)


def as_top_level_api(
    loglikelihood_fn: Callable, step_size: float, num_steps: int, *, has_aux: bool = False
) -> SamplingAlgorithm:
    return sampling_algorithm(
        build_kernel(has_aux), init, loglikelihood_fn, (has_aux,), (step_size, num_steps)
    )
