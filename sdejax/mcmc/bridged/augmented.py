"""Augmented correlated pseudo-marginal sampling, and the modified innovation scheme."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, call_each, select
from ..._compile.unroll import unrolled
from ..._numerics.leaves import Leaf
from ..._numerics.split_mix import bulk_normal
from ...bridges.constructs import construct_named
from ...bridges.loop import Construct, walk
from ...data.segments import Intervals
from ...kernels import acpmmh, crank_nicolson, innovation
from ...kernels._common import step_from
from ...kernels.acpmmh import AugmentedState
from ...likelihoods.bridged.likelihood import Bridging, Nodes, measurement_at
from ...model.conservation import Reduced
from ...model.unit import Unit
from ...problem.batch import Batch
from ...problem.problem import Point
from ..chains import Record
from ..gradient.lna import check_tuning
from ..method import Method, Stage, Start
from . import blocked
from .conditionals import PATH, roles
from .nodes import NodeSampler, NodeState, Prepared, check_exact_columns, off_path, prepare
from .relaxation import Relaxation, relaxation

_RELAXED = 0.7  # of a state's moves. The rest are random, which gets it out of a heavy tail.


class _BridgedSampler(NodeSampler):
    bridging: Bridging

    def log_transitions(
        self, point: Point, states: Array, innovations: Array
    ) -> Float[Array, " nodes"]:
        return self.nodes.log_transitions(self.bridging, point, states, innovations)


class ACPMMHSampler(_BridgedSampler):
    relaxation: Relaxation | None
    relaxes: Bool[Leaf, " nodes"] | None
    rho: float = eqx.field(static=True)

    @property
    def scale_limits(self) -> tuple[float, float]:
        """The more noise is renewed, the less a low rate says about the step."""
        return 1 - 0.9 * self.rho**2, np.inf

    def step(self, key: PRNGKeyArray, state: NodeState) -> tuple[NodeState, dict[str, Scalar]]:
        factors = self.state_scales[:, None, None] * self.state_roots
        normal, may_relax = self.relaxation, self.relaxes
        if normal is None or may_relax is None:
            kernel = acpmmh.build_kernel(self.move_parameters)
            return self.report(*kernel(key, state.chain, self.target, self.root, factors, self.rho))
        keys = jr.split(key)
        chain, parameters = self.move_parameters(keys[0], state.chain)
        centre = self.carried(normal.centre, normal.point, chain.position)

        def propose(key: PRNGKeyArray, now: AugmentedState, _: Array) -> tuple[Array, Array, Array]:
            keys = jr.split(key, 3)
            noise, relaxes = bulk_normal(keys[0], now.states.shape), jr.uniform(keys[1]) < _RELAXED
            states, correction = select(
                relaxes & may_relax,
                normal.propose(now.states, centre, noise),
                (now.states + step_from(noise, factors), jnp.zeros(len(noise))),
            )
            return states, crank_nicolson.propose(keys[2], now.innovations, self.rho), correction

        chain, states = acpmmh.sweep_states(keys[1], chain, self.target, propose)
        return self.report(chain, acpmmh.AugmentedInfo(parameters, states))

    def rescale(self, record: Record, weight: float) -> dict[str, Any]:
        """A state whose normal approximation proves poor goes over to the random walk for good."""
        changes = super().rescale(record, weight)
        if self.relaxes is None:
            return changes
        rates = record.draw.working["states"].mean((1, 2))
        return changes | {
            "state_scales": np.where(self.relaxes, self.state_scales, changes["state_scales"]),
            "relaxes": self.relaxes & ((rates > 0.2) | (weight == 1)),
        }


class InnovationSampler(_BridgedSampler):
    around: Float[Leaf, "nodes d"]
    # What each construct was worth, if the first lost. A checkpoint's innovations mean another path
    # under another construct, and this array tells the two apart.
    merits: Float[Leaf, " constructs"] | None

    @property
    def scale_limits(self) -> tuple[float, float]:
        """A scale is the weight of a block's fresh noise. At 1, the proposal is the paper's."""
        return 0.1, 1.0

    def _lead(
        self, key: PRNGKeyArray, state: AugmentedState, index: Array, rho: Array
    ) -> tuple[Array, Array, Array]:
        """Move the noise of the bridge to the measurement, and restate it for the new end."""
        bridging, construct = self.bridging, self.bridging.construct

        def one(
            unit: Unit,
            plane: Reduced,
            row: Intervals,
            before: Array,
            now: Array,
            around: Array,
            innovations: Array,
            fresh: Array,
            rho: Array,
        ) -> tuple[Array, Array, Scalar]:
            measurement = unrolled(measurement_at)(unit, plane, row, around)
            guided = bridging.interval(plane, row, before, measurement)
            prepared, innovations = construct.prepare(guided), innovations[..., 0]
            old = walk(construct, bridging.interval(plane, row, before, now), innovations)
            old_guided = walk(construct, guided, old.path, prepared, inverse=True)
            noise = rho * jnp.nan_to_num(old_guided.innovations) + jnp.sqrt(1 - rho**2) * fresh
            if guided.has_exact_rows:  # the path does not tell all of its last step's noise
                noise = noise.at[-1].set(fresh[-1])
            new_guided = walk(construct, guided, noise, prepared)

            real, known = row.steps > 0, plane.reduce(row.known)
            end = jnp.where(real, jnp.where(jnp.isnan(known), new_guided.path[-1], known), now)
            to_end = bridging.interval(plane, row, before, end)
            new = walk(construct, to_end, new_guided.path, inverse=True)
            used = jnp.arange(1, bridging.substeps)[:, None] < row.steps
            backward = old.log_ratio - old_guided.log_ratio
            correction = jnp.where(jnp.isnan(backward), 0.0, backward)
            correction -= new.log_ratio - new_guided.log_ratio
            moved = jnp.where(used, new.innovations, innovations)
            return end, moved[..., None], jnp.where(real, correction, 0.0)

        fresh = bulk_normal(key, (len(index), bridging.substeps, state.states.shape[1]))
        rows = (self.around[index], state.innovations[index], fresh, rho)
        return self.nodes.each(one, state.position, state.states, *rows, index=index)

    def step(self, key: PRNGKeyArray, state: NodeState) -> tuple[NodeState, dict[str, Scalar]]:
        rho = jnp.sqrt(1 - jnp.minimum(self.state_scales, 1) ** 2)
        return self.report(
            *innovation.build_kernel(self.move_parameters)(
                key, state.chain, self.target, self.root, self._lead, rho
            )
        )


_COSTS = {"rb": 1.0, "linearised": 1.3}
"""The constructs that the innovation scheme chooses from, with the relative cost of a sweep."""


def _log_weights(
    nodes: Nodes, bridging: Bridging, point: Point, states: Array, innovations: Array
) -> Array:
    return jax.lax.map(lambda u: nodes.log_transitions(bridging, point, states, u), innovations)


def block_rates(batch: Batch, prepared: Prepared, construct: str) -> np.ndarray:
    """About how often independent proposals over two intervals would be accepted, at the mode."""
    nodes, (_, count, free) = prepared.fields["nodes"], prepared.states.shape
    noise = batch.generator(4).normal(size=(len(batch), 64, count, batch.most_steps - 1, free, 1))
    bridging, point = blocked.bridging(batch, construct, True), prepared.mode.point
    logs = call_each(_log_weights, nodes, bridging, point, prepared.states, as_working(noise))
    logs = np.sort(np.nan_to_num(logs.astype(float), nan=-np.inf, neginf=-1e300), axis=1)
    weights = np.exp(logs - logs[:, -1:]) * (logs > -1e300)
    # The rate is the mean over pairs of the lesser weight, divided by the mean weight.
    lesser = np.linspace(1, 0, logs.shape[1])[:, None]
    rates = 2 * (lesser * weights).sum(1) / np.maximum(weights.sum(1), 1)
    return (rates * np.roll(rates, -1, axis=1))[np.asarray(nodes.timeline.steps) > 0]


def _best_construct(batch: Batch, prepared: Prepared) -> tuple[str, np.ndarray | None]:
    """The one with the most accepted blocks for its cost. The slowest blocks count most."""
    merits: dict[str, float] = {}
    for name, cost in _COSTS.items():
        if max(merits.values(), default=0) * cost < 1:  # or it could not win
            rates = block_rates(batch, prepared, name).clip(min=1e-3)
            merits[name] = len(rates) / (cost * (1 / rates).sum()) if len(rates) else 1.0
    best = max(merits, key=merits.__getitem__)
    return best, None if best == "rb" else as_working(np.tile([*merits.values()], (len(batch), 1)))


class _Augmented(Method):
    construct: eqx.AbstractVar[str | Construct]
    tuning: eqx.AbstractVar[str]
    carry_states: eqx.AbstractVar[bool]

    def check(self, batch: Batch) -> None:
        check_tuning(self.name, self.tuning, batch)
        blocked.check_noise_count(self.name, batch)
        check_exact_columns(self.name, batch)
        if batch.datasets[0].forcing.change_points:
            warnings.warn(
                f"The grid of {self.name!r} cannot follow a jump in the coefficients whose time is "
                "estimated. That time is rounded to a step, and a shorter pulse may be missed. "
                "Leave `method` out, or use 'cpmmh'.",
                stacklevel=2,
            )

    def _prepare(self, batch: Batch) -> Prepared:
        return prepare(self.name, batch, self.tuning, self.carry_states)

    def _start(
        self,
        batch: Batch,
        chains: int,
        prepared: Prepared,
        construct: str | Construct,
        samples: int,
        build: Any,
    ) -> Start:
        mode, nodes = prepared.mode, prepared.fields["nodes"]
        conditionals, _ = blocked.common_conditionals(
            batch,
            mode,
            lambda point: call_each(off_path, nodes, point, prepared.states),
            roles(nodes.problem, mode) != PATH,
        )
        bridging = blocked.bridging(batch, construct, True)
        sampler = build(conditionals=conditionals, bridging=bridging, **prepared.fields)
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
        carry_states: Let the states follow a move of the parameters along their regression on them,
            and over-relax each about its neighbours. This keeps the target, and helps where error
            dominates. The paper holds them, and then moves each by a random walk.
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
        prepared, normal, relaxes = self._prepare(batch), None, None
        if prepared.fields["slopes"] is not None:
            normal, relaxes = relaxation(prepared, blocked.bridging(batch, "em", True))
        build = functools.partial(
            ACPMMHSampler, relaxation=normal, relaxes=relaxes, rho=float(self.rho)
        )
        return self._start(batch, chains, prepared, self.construct, self.particles, build)


class Innovation(_Augmented):
    """The modified innovation scheme. Exact for the Euler model. Options are as for `ACPMMH`.

    The construct "auto" is the paper's "rb", unless trials show "linearised" to be worth its cost.
    """

    construct: str | Construct = "auto"
    tuning: str = "pilot"
    carry_states: bool = True

    name = "innovation"

    def check(self, batch: Batch) -> None:
        if self.construct != "auto":
            construct_named(self.construct, False, ("auto",))
        super().check(batch)

    def start(self, batch: Batch, chains: int) -> Start:
        prepared, construct, merits = self._prepare(batch), self.construct, None
        if construct == "auto":
            construct, merits = _best_construct(batch, prepared)
        build = functools.partial(InnovationSampler, around=prepared.around, merits=merits)
        return self._start(batch, chains, prepared, construct, 1, build)
