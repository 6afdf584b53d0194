"""Augmented correlated pseudo-marginal Metropolis-Hastings (Golightly and Sherlock 2022).

The states at the observation times are part of the chain, so each interval's transition density is
estimated on its own and nothing is resampled. A sweep updates the parameters, then the odd states,
then the even ones; each state moves with the innovations of the intervals on either side.

    sampler = acpmmh.as_top_level_api(target, innovation_shape, root, state_roots, rho=0.99)
    state = sampler.init((parameters, states), key)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int, PRNGKeyArray, ScalarLike

from .._compile.runtime import select
from .._numerics.leaves import Leaf
from .._numerics.random import normal
from . import crank_nicolson, pseudo_marginal
from ._common import MetropolisInfo, SamplingAlgorithm, metropolis, random_step, sampling_algorithm

__all__ = ["AugmentedInfo", "AugmentedState", "Target", "as_top_level_api", "build_kernel", "init"]


class Target(NamedTuple):
    """A posterior over parameters and n states. Interval j is the one that ends at state j."""

    log_prior: Callable  # (position) -> scalar
    log_transitions: Callable  # (position, states, innovations) -> (n,) logs of unbiased estimates
    log_observations: Callable  # (position, states) -> (n,)


class AugmentedState(NamedTuple):
    position: Any
    states: Float[Leaf, "n d"]
    innovations: Float[Leaf, "n ..."]
    transitions: Float[Leaf, " n"]
    observations: Float[Leaf, " n"]


class AugmentedInfo(NamedTuple):
    parameters: Any
    states: MetropolisInfo  # by state


def evaluate(target: Target, position: Any, states: Array, innovations: Array) -> AugmentedState:
    transitions = target.log_transitions(position, states, innovations)
    return AugmentedState(
        position, states, innovations, transitions, target.log_observations(position, states)
    )


def init(
    position: tuple[Any, Array],
    target: Target,
    innovation_shape: tuple[int, ...],
    rng_key: PRNGKeyArray,
) -> AugmentedState:
    """`position` is the parameters and the states; `innovation_shape` is one interval's."""
    parameters, states = position
    return evaluate(target, parameters, states, normal(rng_key, (len(states), *innovation_shape)))


def walk_parameters(
    key: PRNGKeyArray, state: AugmentedState, target: Target, root: Float[Array, "p p"]
) -> tuple[AugmentedState, MetropolisInfo]:
    """A random walk on the parameters, with the states and the innovations held."""

    def total(state: AugmentedState) -> tuple[Array, AugmentedState]:
        return target.log_prior(state.position) + jnp.sum(
            state.transitions + state.observations
        ), state

    def logdensity(position: Array, _: None) -> tuple[Array, AugmentedState]:
        return total(evaluate(target, position, state.states, state.innovations))

    start = pseudo_marginal.PseudoMarginalState(state.position, None, *total(state))
    moved, info = pseudo_marginal.build_kernel()(key, start, logdensity, root, 1)
    return moved.aux, info


def sweep_states(
    key: PRNGKeyArray, state: AugmentedState, target: Target, propose: Callable
) -> tuple[AugmentedState, MetropolisInfo]:
    """Update the odd states at once, and then the even ones.

    `propose(key, state, parity)` gives states and innovations, of which those of that parity and
    their intervals are used, and each state's log Hastings correction.
    """
    index = jnp.arange(len(state.states))

    def half(
        state: AugmentedState, inputs: tuple[PRNGKeyArray, Int[Array, ""]]
    ) -> tuple[AugmentedState, MetropolisInfo]:
        (propose_key, accept_key), parity = jr.split(inputs[0]), inputs[1]
        active = index % 2 == parity
        states, innovations, correction = propose(propose_key, state, parity)
        proposal = evaluate(
            target, state.position, select(active, states, state.states), innovations
        )

        def blocks(state: AugmentedState) -> Array:
            return state.observations + state.transitions + jnp.append(state.transitions[1:], 0.0)

        info = metropolis(accept_key, blocks(proposal) + correction, blocks(state))
        info = MetropolisInfo(
            info.acceptance_rate * active, info.is_accepted & active, info.is_undefined & active
        )
        at, around = info.is_accepted, info.is_accepted | jnp.append(False, info.is_accepted[:-1])
        masks = (at, around, around, at)
        return AugmentedState(state.position, *map(select, masks, proposal[1:], state[1:])), info

    state, infos = jax.lax.scan(half, state, (jr.split(key), jnp.array([1, 0])))
    return state, jax.tree.map(lambda both: both[0] + both[1], infos)


def walk_states(
    key: PRNGKeyArray,
    state: AugmentedState,
    target: Target,
    roots: Float[Array, "n d d"],
    rho: ScalarLike,
) -> tuple[AugmentedState, MetropolisInfo]:
    """A random walk on each state, with a Crank-Nicolson step for the innovations beside it."""

    def propose(key: PRNGKeyArray, state: AugmentedState, _: Array) -> tuple[Array, Array, float]:
        walk_key, noise_key = jr.split(key)
        steps = random_step(walk_key, roots, state.states.shape)
        return state.states + steps, crank_nicolson.propose(noise_key, state.innovations, rho), 0.0

    return sweep_states(key, state, target, propose)


def build_kernel(move_parameters: Callable = walk_parameters) -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: AugmentedState,
        target: Target,
        root: Float[Array, "p p"],
        state_roots: Float[Array, "n d d"],
        rho: ScalarLike,
    ) -> tuple[AugmentedState, AugmentedInfo]:
        """The roots are of the random walks' covariances. A zero row holds an exact observation."""
        parameter_key, state_key = jr.split(rng_key)
        state, parameters = move_parameters(parameter_key, state, target, root)
        state, states = walk_states(state_key, state, target, state_roots, rho)
        return state, AugmentedInfo(parameters, states)

    return kernel


def as_top_level_api(
    target: Target,
    innovation_shape: tuple[int, ...],
    root: Float[Array, "p p"],
    state_roots: Float[Array, "n d d"],
    rho: float = 0.99,
) -> SamplingAlgorithm:
    return sampling_algorithm(
        build_kernel(), init, target, (innovation_shape,), (root, state_roots, rho), keyed=True
    )
