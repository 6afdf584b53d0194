"""A scalar model's augmented likelihood, node by node, on the Lamperti scale."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..data.segments import Intervals
from ..model.unit import Unit
from ..paths.lamperti import Lamperti, augmented_log_likelihood
from .bridged import Nodes
from .problem import Point


def each_interval(
    nodes: Nodes, function: Callable[..., Any], point: Point, states: Array, *arrays: Any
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

    return nodes.each(one, point, states, *arrays)


def lamperti_transitions(
    nodes: Nodes, point: Point, states: Array, residuals: Float[Array, "nodes m-1"]
) -> Float[Array, " nodes"]:
    def one(
        transform: Lamperti, end: Scalar, duration: Scalar, steps: Array, residual: Array
    ) -> Scalar:
        return augmented_log_likelihood(
            transform.sde, transform.origin, end, duration, residual, steps=steps, t0=transform.t
        )

    return jnp.where(
        nodes.timeline.steps > 0, each_interval(nodes, one, point, states, residuals), 0.0
    )


def reversion_per_step(nodes: Nodes, point: Point, states: Array) -> Scalar:
    """The greatest, over units, of the mean of |μ'| times the step. The grid needs it small."""

    def one(transform: Lamperti, end: Scalar, duration: Scalar, steps: Array) -> Scalar:
        slope = jax.jvp(transform.drift, (end,), (transform.scale(end),))[1]
        return jnp.abs(slope) * duration / steps

    real, by_unit = nodes.timeline.steps > 0, nodes.problem.by_unit
    terms = jnp.where(real, each_interval(nodes, one, point, states), 0.0)
    return (by_unit(terms, nodes.unit) / jnp.maximum(by_unit(1.0 * real, nodes.unit), 1)).max()


def unit_densities(
    nodes: Nodes, point: Point, states: Array, residuals: Array
) -> tuple[Scalar, Float[Array, " units"]]:
    """The log prior of the common parameters, and each unit's complete log likelihood."""
    terms = lamperti_transitions(nodes, point, states, residuals) + nodes.log_observations(
        point, states
    )
    common, effects = nodes.problem.log_prior(point)
    return common, effects + nodes.problem.by_unit(terms, nodes.unit)
