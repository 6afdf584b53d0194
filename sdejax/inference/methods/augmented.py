"""Augmented correlated pseudo-marginal sampling, and the modified innovation scheme."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._numerics.random import normal
from ..._numerics.runtime import as_working, call, vmap
from ..._numerics.unroll import unrolled
from ...bridges.constructs import construct_named
from ...bridges.loop import Construct, Interval, walk
from ...data.segments import Intervals
from ...kernels import acpmmh, innovation
from ...kernels.acpmmh import AugmentedState
from ...likelihoods.bridged import Bridging, Nodes, measurement_at
from ...likelihoods.problem import Point
from ...model.conservation import Reduced
from ...model.unit import Unit
from .. import blocked
from ..batch import Batch
from ..conditionals import PATH, choose_conditionals, roles, total_log_prior
from ..method import Method, Stage, Start
from .lna import check_tuning
from .nodes import NodeSampler, NodeState, check_exact_columns, prepare


class _BridgedSampler(NodeSampler):
    bridging: Bridging

    def log_transitions(
        self, point: Point, states: Array, innovations: Array
    ) -> Float[Array, " nodes"]:
        return self.nodes.log_transitions(self.bridging, point, states, innovations)


class ACPMMHSampler(_BridgedSampler):
    rho: float = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, state: NodeState) -> tuple[NodeState, dict[str, Scalar]]:
        roots = self.state_scales[:, None, None] * self.state_roots
        return self.report(
            *acpmmh.build_kernel(self.move_parameters)(
                key, state.chain, self.target, self.root, roots, self.rho
            )
        )


class InnovationSampler(_BridgedSampler):
    around: Float[Array, "nodes d"]

    def _leads(self, state: AugmentedState, index: Array, function: Any, *arrays: Any) -> Any:
        """`function(guided, known, row, *rows)`: intervals to the measurement, and to a state."""

        def one(
            unit: Unit,
            plane: Reduced,
            row: Intervals,
            before: Array,
            after: Array,
            around: Array,
            *rows: Any,
        ) -> Any:
            guided = self.bridging.interval(
                plane, row, before, unrolled(measurement_at)(unit, plane, row, around)
            )
            return function(
                guided,
                lambda end: self.bridging.interval(plane, row, before, end),
                plane,
                row,
                after,
                *rows,
            )

        return self.nodes.each(
            one, state.position, state.states, self.around[index], *arrays, index=index
        )

    def _sample(
        self, key: PRNGKeyArray, state: AugmentedState, index: Array
    ) -> tuple[Array, Array, Array]:
        construct = self.bridging.construct

        def one(
            guided: Interval,
            to_state: Any,
            plane: Reduced,
            row: Intervals,
            now: Array,
            noise: Array,
        ) -> tuple:
            path, _, guided_ratio, _ = walk(construct, guided, noise[:, :, 0])
            known = plane.reduce(row.known)
            end = jnp.where(row.steps > 0, jnp.where(jnp.isnan(known), path[-1], known), now)
            _, innovations, ratio, _ = walk(construct, to_state(end), path, inverse=True)
            if guided.steps is not None:  # innovations that no step uses stay N(0, 1)
                innovations = jnp.where(
                    jnp.arange(1, len(noise))[:, None] < guided.steps, innovations, noise[:-1, :, 1]
                )
            real = row.steps > 0
            return (
                end,
                jnp.where(real, innovations, 0.0)[..., None],
                jnp.where(real, ratio - guided_ratio, 0.0),
            )

        shape = (
            len(index),
            self.bridging.substeps,
            state.states.shape[1],
            2 - self.bridging.has_equal_steps,
        )
        return self._leads(state, index, one, normal(key, shape))

    def _log_density(self, state: AugmentedState, index: Array) -> Array:
        construct = self.bridging.construct

        def one(
            guided: Interval,
            to_state: Any,
            plane: Reduced,
            row: Intervals,
            now: Array,
            innovations: Array,
        ) -> Scalar:
            path, _, ratio, _ = walk(construct, to_state(now), innovations[..., 0])
            density = ratio - walk(construct, guided, path, inverse=True).log_ratio
            return jnp.where((row.steps > 0) & ~jnp.isnan(density), density, 0.0)

        return self._leads(state, index, one, state.innovations[index])

    def step(self, key: PRNGKeyArray, state: NodeState) -> tuple[NodeState, dict[str, Scalar]]:
        lead = innovation.Lead(self._sample, self._log_density)
        return self.report(
            *innovation.build_kernel(self.move_parameters)(
                key, state.chain, self.target, self.root, lead
            )
        )


def _off_path(nodes: Nodes, point: Point, states: Array) -> Array:
    return vmap(
        lambda nodes, point, states: (
            total_log_prior(nodes.problem, point) + nodes.log_observations(point, states).sum()
        )
    )(nodes, point, states)


class _Augmented(Method):
    construct: eqx.AbstractVar[str | Construct]
    tuning: eqx.AbstractVar[str]
    carry_states: eqx.AbstractVar[bool]

    def check(self, batch: Batch) -> None:
        check_tuning(self.name, self.tuning, batch)
        blocked.check_noise_count(self.name, batch)
        check_exact_columns(self.name, batch)

    def _start(self, batch: Batch, chains: int, samples: int, build: Any) -> Start:
        prepared = prepare(self.name, batch, self.tuning, self.carry_states)
        mode, nodes = prepared.mode, prepared.fields["nodes"]
        conditionals, _ = choose_conditionals(
            lambda common: call(
                _off_path, nodes, as_working(Point(common, mode.point.effects)), prepared.states
            ),
            mode.point.common,
            np.linalg.norm(mode.root, axis=-1),
            blocked.drawn_coordinates(batch, roles(nodes.problem, mode) != PATH),
        )
        bridging = blocked.bridging(batch, self.construct, True)
        sampler = build(prepared, conditionals=conditionals, bridging=bridging, **prepared.fields)
        _, count, free = prepared.states.shape
        innovations = batch.generator(2).normal(
            size=(len(batch), chains, count, bridging.substeps - 1, free, samples)
        )
        return Start(sampler, prepared.first_states(batch, chains, 0.5 * innovations), mode)

    def warm_up(self) -> Sequence[Stage]:
        return blocked.warm_up()


class ACPMMH(_Augmented):
    """Augmented correlated pseudo-marginal Metropolis-Hastings. Exact for the Euler model.

    Args:
        construct: The bridge between two states: a name, or an object from `sj.bridges`.
        particles: Importance samples for each interval.
        rho: The correlation of the innovations' Crank-Nicolson step.
        tuning: Where start values and proposals come from: "pilot" or "lna".
        carry_states: Let the states follow a move of the parameters along their regression on them.
            This keeps the target, and helps where error dominates. The paper holds them.
    """

    construct: str | Construct = "mdb"
    particles: int = 1
    rho: float = 0.99
    tuning: str = "pilot"
    carry_states: bool = True

    name = "acpmmh"

    def check(self, batch: Batch) -> None:
        blocked.check_options(self.rho, self.particles)
        construct_named(self.construct, True)
        super().check(batch)

    def start(self, batch: Batch, chains: int) -> Start:
        return self._start(
            batch,
            chains,
            self.particles,
            lambda _, **fields: ACPMMHSampler(rho=float(self.rho), **fields),
        )


class Innovation(_Augmented):
    """The modified innovation scheme. Exact for the Euler model. Options are as for `ACPMMH`."""

    construct: str | Construct = "rb"
    tuning: str = "pilot"
    carry_states: bool = True

    name = "innovation"

    def check(self, batch: Batch) -> None:
        construct_named(self.construct, False)
        super().check(batch)

    def start(self, batch: Batch, chains: int) -> Start:
        return self._start(
            batch,
            chains,
            1,
            lambda prepared, **fields: InnovationSampler(around=prepared.around, **fields),
        )
