"""What the methods share that keep the states at the observation times in the chain."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, call_each
from ..._numerics.leaves import Leaf
from ...kernels import acpmmh
from ...kernels._common import MetropolisInfo
from ...kernels.acpmmh import AugmentedState, Target
from ...likelihoods.bridged.likelihood import Nodes
from ...likelihoods.guided.likelihood import guided_likelihood
from ...likelihoods.lna import LNALikelihood
from ...model.conservation import independent_states
from ...optimize import newton
from ...optimize.mode import Mode, find_mode, smoothed_states
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from ..chains import Record
from ..gradient.lna import lna_mode
from ..sampler import Draw
from . import blocked
from .conditionals import total_log_prior


class NodeState(NamedTuple):
    chain: AugmentedState
    effects_rate: Float[Leaf, " units"]
    states_rate: Float[Leaf, " nodes"]


def off_path(nodes: Nodes, point: Point, states: Array) -> Scalar:
    """The log density, less the transitions'."""
    return total_log_prior(nodes.problem, point) + nodes.log_observations(point, states).sum()


class NodeSampler(blocked.Blocked):
    nodes: Nodes
    slopes: Point | None  # of the smoothed states in the parameters
    state_roots: Float[Array, "nodes r r"]
    state_scales: Float[Array, " nodes"]

    @property
    def problem(self) -> Problem:
        return self.nodes.problem

    @property
    def scale_limits(self) -> tuple[float, float]:
        """A state's move renews innovations too, so its rate may be low however short the step."""
        return 0.1, np.inf

    @abc.abstractmethod
    def log_transitions(
        self, point: Point, states: Array, innovations: Array
    ) -> Float[Array, " nodes"]: ...

    @property
    def target(self) -> Target:
        return Target(
            functools.partial(total_log_prior, self.problem),
            self.log_transitions,
            self.nodes.log_observations,
        )

    def carried(self, states: Array, old: Point, new: Point) -> Array:
        """The states, moved along their regression on the parameters."""
        if self.slopes is None:
            return states
        states += (self.slopes.common * (new.common - old.common)).sum(-1)
        change = (new.effects - old.effects)[self.nodes.unit, None]
        return states + (self.slopes.effects * change).sum(-1)

    def walk_parameters(
        self, key: PRNGKeyArray, state: AugmentedState, holds_common: bool = False
    ) -> tuple[AugmentedState, tuple[Any, Array]]:
        keys, problem, unit = jr.split(key), self.problem, self.nodes.unit

        def as_aux(state: AugmentedState) -> tuple:
            return (
                problem.by_unit(state.transitions + state.observations, unit),
                state.states,
                *state[3:],
            )

        def estimate(old: Point, states: Array, point: Point, _: None) -> tuple:
            states = self.carried(states, old, point)  # a shear, whose Jacobian is one
            return as_aux(acpmmh.evaluate(self.target, point, states, state.innovations))

        point, aux, rate = state.position, as_aux(state), jnp.zeros(problem.units)
        info = MetropolisInfo(jnp.zeros(()), jnp.zeros((), bool), jnp.zeros((), bool))
        if not holds_common:
            point, _, aux, info = self.walk_common(
                keys[0], point, None, aux, functools.partial(estimate, point, aux[1]), 1
            )
        if point.effects.size:
            owners = (None, (jnp.arange(problem.units), unit, unit, unit))
            point, _, aux, effects = self.walk_effects(
                keys[1], point, None, aux, functools.partial(estimate, point, aux[1]), 1, owners
            )
            rate = effects.acceptance_rate
        return AugmentedState(point, aux[1], state.innovations, *aux[2:]), (info, rate)

    def draw_conditionals(self, key: PRNGKeyArray, state: AugmentedState) -> AugmentedState:
        if not self.conditionals.indices and not self.wisharts:
            return state
        density = functools.partial(off_path, self.nodes, states=state.states)
        point = self.draw_from(jr.split(key), state.position, density)
        return state._replace(
            position=point, observations=self.nodes.log_observations(point, state.states)
        )

    def move_parameters(
        self, key: PRNGKeyArray, state: AugmentedState, *_: Any
    ) -> tuple[AugmentedState, Any]:
        # A random walk slows in step with its dimension, and would fall far behind the states.
        keys = jr.split(key, 1 + max(len(state.position.common) // 3, 1))
        state, infos = jax.lax.scan(
            lambda now, key: self.walk_parameters(key, now), state, keys[1:]
        )
        means = jax.tree.map(lambda part: part.mean(0, dtype=float), infos)
        return self.draw_conditionals(keys[0], state), means

    def report(
        self, chain: AugmentedState, info: acpmmh.AugmentedInfo
    ) -> tuple[NodeState, dict[str, Scalar]]:
        (common, effects_rate), states = info
        real = self.nodes.timeline.steps > 0
        count = jnp.maximum(real.sum(), 1)
        return NodeState(chain, effects_rate, states.acceptance_rate), {
            "acceptance_rate": common.acceptance_rate,
            "path_acceptance_rate": (states.acceptance_rate * real).sum() / count,
            "undefined": (common.is_undefined + (states.is_undefined * real).sum() / count) / 2,
        }

    def draw(self, key: PRNGKeyArray, state: NodeState) -> Draw:
        point, states = state.chain[:2]
        return Draw(
            point,
            self.nodes.full_states(point, states),
            {"effects": state.effects_rate, "states": state.states_rate},
        )

    def terms(self, states: NodeState) -> np.ndarray:
        return np.asarray(states.chain.transitions + states.chain.observations)

    def rescale(self, record: Record, weight: float) -> dict[str, Any]:
        scales = blocked.towards(self.state_scales, record.draw.working["states"], weight)
        return {**super().rescale(record, weight), "state_scales": scales.clip(*self.scale_limits)}


class Prepared(NamedTuple):
    """What every `NodeSampler` starts from."""

    mode: Mode
    fields: dict[str, Any]
    around: np.ndarray  # the smoothed states, in full
    states: np.ndarray  # the free ones, with exact observations in place
    movable: np.ndarray  # which of those are not held

    def first_states(self, batch: Batch, chains: int, innovations: np.ndarray) -> NodeState:
        point, leading = blocked.first_points(batch, self.mode, chains), (len(batch), chains)
        unknown = np.full((*leading, self.states.shape[1]), -np.inf)
        states = np.repeat(self.states[:, None], chains, axis=1)
        chain = AugmentedState(point, states, innovations, unknown, unknown)
        return as_working(
            NodeState(chain, np.zeros(point.effects.shape[:3]), np.zeros(unknown.shape))
        )


def prepare(
    name: str, batch: Batch, tuning: str, carry_states: bool, mode: Mode | None = None
) -> Prepared:
    guided, nodes = guided_likelihood(batch), blocked.nodes_of(batch)
    mode, free = mode or find_mode(batch, guided), nodes.problem.free_states
    around, jacobians = smoothed_states(mode, guided, np.asarray(nodes.unit))
    covariances = blocked.local_covariances(name, nodes, mode, around[..., free])
    if tuning == "lna":
        mode, likelihood = lna_mode(batch, mode)
        means, covariances = call_each(LNALikelihood.smoothed, likelihood, mode.point)
        around, covariances = (
            np.where(means * around > 0, means, around),
            covariances[..., free, :][..., free],
        )
    known = np.asarray(nodes.timeline.known)[..., free]
    movable = np.isnan(known) & (np.asarray(nodes.timeline.steps) > 0)[..., None]
    size = newton.sizes(covariances)
    factors = newton.spectral(
        covariances * newton.outer(movable) / size, lambda values: np.sqrt(np.maximum(values, 0))
    )
    fields = {
        "nodes": nodes,
        "slopes": Point(*(part[:, :, free] * movable[..., None] for part in jacobians))
        if carry_states and movable.any()
        else None,
        "state_roots": (np.sqrt(newton.diagonal(size)) * movable)[..., None] * factors,
        "state_scales": np.full(known.shape[:2], 2.38 / np.sqrt(len(free))),
    }
    states = np.where(np.isnan(known), around[..., free], known)
    return Prepared(
        mode,
        as_working(fields) | blocked.first_tuning(batch, mode),
        as_working(around),
        as_working(states),
        movable,
    )


def check_exact_columns(name: str, batch: Batch) -> None:
    """A random walk on the free states cannot keep any other quantity at its exact value."""
    outline = batch.outline
    free = independent_states(batch.structure.conserved, len(outline.states))[0]
    for column in outline.exact:
        if outline.measured[column] in free:
            continue
        for data in batch.datasets:
            if (
                ~np.isnan(data.values[:, 0, column])
                & np.isnan(data.known[:, free]).any(1)
                & (data.steps > 0)
            ).any():
                raise ValueError(
                    f"The method {name!r} takes exact observations only of "
                    f"{[outline.states[i] for i in free]}, and {outline.columns[column]!r} is of "
                    "something else. Use 'hmc' or 'cpmmh'."
                )
