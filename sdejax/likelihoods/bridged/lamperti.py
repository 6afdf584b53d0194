"""A scalar model's augmented likelihood, node by node, on the Lamperti scale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from ..._compile.unroll import unrolled
from ...bridges.loop import log_mean_exp
from ...data.segments import Intervals
from ...model.unit import Unit
from ...paths.lamperti import (
    Lamperti,
    augmented_log_likelihood,
    bridge_energy,
    brownian_bridge,
    drift_and_slope,
    drift_curve,
)
from ...problem.problem import Point, Problem, finite_or_zero_density
from ..base import AbstractLikelihood
from .likelihood import Nodes


def each_interval(
    nodes: Nodes,
    function: Callable[..., Any],
    point: Point,
    states: Array,
    *arrays: Any,
    index: Array | None = None,
) -> Any:
    """`function(transform, end, duration, steps, *rows)`, with empty intervals made harmless."""

    def one(unit: Unit, _: Any, row: Intervals, before: Array, after: Array, *rows: Any) -> Any:
        transform = Lamperti(row.forcing.drive(unit.sde), row.forcing.jump(before)[0], row.time)
        return function(
            transform,
            after[0],
            jnp.where(row.steps > 0, row.duration, 1.0),
            jnp.maximum(row.steps, 1),
            *rows,
        )

    return nodes.each(one, point, states, *arrays, index=index)


def lamperti_transitions(
    nodes: Nodes,
    point: Point,
    states: Array,
    residuals: Float[Array, "nodes m-1"],
    bent: Bool[Array, " nodes"] | None = None,
) -> Float[Array, " nodes"]:
    """Log densities, relative to Brownian bridges for the residuals.

    A residual is the path less a straight line or, where `bent`, less the drift's curve too.
    """

    def one(
        transform: Lamperti,
        end: Scalar,
        duration: Scalar,
        steps: Array,
        residual: Array,
        is_bent: Array | None,
    ) -> Scalar:
        shift = 0.0
        if is_bent is not None:
            whole = residual + is_bent * drift_curve(transform, duration, len(residual), steps)
            shift = bridge_energy(residual, duration, steps) - bridge_energy(whole, duration, steps)
            residual = whole
        return shift + augmented_log_likelihood(
            transform.sde, transform.origin, end, duration, residual, steps=steps, t0=transform.t
        )

    terms = each_interval(nodes, one, point, states, residuals, bent)
    return jnp.where(nodes.timeline.steps > 0, terms, 0.0)


def bending_gains(nodes: Nodes, point: Point, states: Array, substeps: int) -> Float[Array, " n"]:
    """By how much the drift's curve is a likelier bridge than a straight line, as a log ratio."""
    count = len(states)
    curve, line = jax.lax.map(
        lambda bent: lamperti_transitions(
            nodes, point, states, jnp.zeros((count, substeps - 1)), jnp.full(count, bent)
        ),
        jnp.array([True, False]),
    )
    return jnp.nan_to_num(curve - line)


def brownian_residuals(nodes: Nodes, noise: Float[Array, "m nodes"]) -> Float[Array, "nodes m-1"]:
    rows = nodes.timeline
    return jax.vmap(brownian_bridge, (1, 0, 0))(noise, rows.duration, jnp.maximum(rows.steps, 1))


class LampertiLikelihood(AbstractLikelihood):
    """Estimates the likelihood of a scalar SDE itself, from exact observations at every node."""

    nodes: Nodes
    substeps: int = eqx.field(static=True)
    paths: int = eqx.field(static=True, default=1)

    @property
    def problem(self) -> Problem:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.nodes.problem

    @property
    def work(self) -> int:
        return self.nodes.unit.shape[-1] * self.substeps

    @property
    def noise_size(self) -> int:
        return self.paths * self.work

    def with_paths(self, count: int, *, is_for_logs: bool = False) -> Self:
        return dataclasses.replace(self, paths=count)

    def __call__(self, point: Point, noise: Float[Array, " n"]) -> Float[Array, " units"]:
        nodes, states = self.nodes, self.states(None, point, noise)
        bent = bending_gains(nodes, point, states, self.substeps) > 0.5
        weights = jax.lax.map(
            lambda z: lamperti_transitions(
                nodes, point, states, brownian_residuals(nodes, z), bent
            ),
            noise.reshape(self.paths, self.substeps, len(states)),
        )
        terms = jax.vmap(log_mean_exp, 1)(weights) + nodes.log_observations(point, states)
        return finite_or_zero_density(self.problem.by_unit(terms, nodes.unit))

    def states(
        self, key: PRNGKeyArray | None, point: Point, noise: Array
    ) -> Float[Array, "nodes d"]:
        return self.nodes.full_states(point, jnp.nan_to_num(self.nodes.timeline.known))


class Pace(NamedTuple):
    """How much the drift changes, judged at each interval's ends."""

    reversion: Float[Array, " nodes"]  # |μ'| at the end, times the duration
    error: Float[Array, " nodes"]  # the trapezoidal rule's, in s.d. of the interval's noise


def drift_pace(nodes: Nodes, point: Point, states: Array) -> Pace:
    def one(transform: Lamperti, end: Scalar, duration: Scalar, steps: Array) -> Pace:
        first, last = (drift_and_slope(transform, x) for x in (transform.origin, end))
        error = (last[0] * last[1] - first[0] * first[1]) * (duration / steps) ** 2 / 12
        return Pace(jnp.abs(last[1]) * duration, error / jnp.sqrt(duration))

    found = each_interval(nodes, unrolled(one), point, states)
    return Pace(*(jnp.where(nodes.timeline.steps > 0, jnp.nan_to_num(x), 0.0) for x in found))


def grid_statistics(nodes: Nodes, pace: Pace) -> dict[str, Scalar]:
    """The grid needs both of these small.

    The first is the greatest, over units, of the mean of |μ'| times the step. The second bounds the
    shift, in posterior s.d., that the rule's error in the drift gives any parameter.
    """
    steps, by_unit = nodes.timeline.steps, nodes.problem.by_unit
    totals = by_unit(pace.reversion / jnp.maximum(steps, 1), nodes.unit)
    means = totals / jnp.maximum(by_unit(1.0 * (steps > 0), nodes.unit), 1)
    return {"reversion_per_step": means.max(), "drift_error": jnp.linalg.norm(pace.error)}


def unit_densities(
    nodes: Nodes, point: Point, states: Array, residuals: Array, bent: Array | None
) -> tuple[Scalar, Float[Array, " units"]]:
    """The log prior of the population parameters, and each unit's complete log likelihood."""
    terms = lamperti_transitions(nodes, point, states, residuals, bent) + nodes.log_observations(
        point, states
    )
    common, effects = nodes.problem.log_prior(point)
    return common, effects + nodes.problem.by_unit(terms, nodes.unit)
