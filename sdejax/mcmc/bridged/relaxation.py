"""Over-relaxed moves of the states, about a normal approximation given their neighbours.

Neighbouring states are strongly correlated, so a random walk on each diffuses slowly. The normal is
that of the model linearised at the mode, and a Hastings correction makes up for its error.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compile.runtime import as_working, call_each
from ..._compile.unroll import scan, unrolled
from ..._numerics import kalman, linalg
from ..._numerics.leaves import Leaf
from ...data.segments import Intervals
from ...likelihoods.bridged.likelihood import Bridging, Nodes, measurement_at
from ...model.conservation import Reduced
from ...model.unit import Unit
from ...optimize import newton
from ...problem.problem import Point
from .nodes import Prepared

_CORRELATION = -0.8
"""Between a state's deviation and its proposal's. A move that is nearly a reflection is accepted
even where the parameters have made the conditional much wider or narrower than at the mode."""


def _times(matrices: Array, vectors: Array) -> Array:
    return sum(matrices[..., i] * vectors[:, i, None] for i in range(vectors.shape[1]))  # pyright: ignore[reportReturnType]


class Relaxation(eqx.Module):
    point: Point
    centre: Float[Leaf, "nodes r"]  # of the states, at `point`
    on_before: Float[Leaf, "nodes r r"]
    on_after: Float[Leaf, "nodes r r"]
    root: Float[Leaf, "nodes r r"]
    precision: Float[Leaf, "nodes r r"]

    def propose(self, states: Array, centre: Array, noise: Array) -> tuple[Array, Array]:
        """Each state's proposal if its neighbours stay, and its log Hastings correction."""
        away = states - centre
        old = away - _times(self.on_before, jnp.roll(away, 1, 0))
        old -= _times(self.on_after, jnp.roll(away, -1, 0))
        change = (_CORRELATION - 1) * old + (1 - _CORRELATION**2) ** 0.5 * _times(self.root, noise)
        return states + change, (_times(self.precision, change) * (old + change / 2)).sum(1)


def _conditionals(
    nodes: Nodes, bridging: Bridging, point: Point, states: Array
) -> tuple[Array, Array, Array]:
    """Each state's covariance given its neighbours, and their pulls on its natural parameter."""
    identity = jnp.eye(states.shape[1])

    def transition(_: Unit, plane: Reduced, row: Intervals, before: Array, after: Array) -> tuple:
        def advance(carry: tuple, step: tuple[Array, Array]) -> tuple[tuple, None]:
            (x, jacobian, covariance), (t, dt) = carry, step
            flow = identity + jax.jacfwd(plane.drift, 1)(t, x) * dt
            covariance = flow @ covariance @ flow.T + plane.covariance(t, x) * dt
            return (x + plane.drift(t, x) * dt, flow @ jacobian, covariance), None

        interval = bridging.interval(plane, row, before, after)
        jump = jax.jacfwd(lambda x: bridging.interval(plane, row, x, after).start)(before)
        _, jacobian, covariance = scan(advance, (interval.start, jump, 0 * jump), interval.grid())[
            0
        ]
        precision = unrolled(linalg.solve_positive)(covariance, identity)
        parts = (precision, precision @ jacobian, jacobian.T @ precision @ jacobian)
        return tuple(jnp.where(row.steps > 0, part, 0.0) for part in parts)

    def observed(unit: Unit, plane: Reduced, row: Intervals, _: Array, x: Array, prior: Array):
        measurement = measurement_at(unit, plane, row, plane.expand(x))
        return kalman.update(x, linalg.solve_positive(prior, identity), measurement)[1]

    precision, pull, back = nodes.each(transition, point, states)
    covariance = nodes.each(unrolled(observed), point, states, precision + jnp.roll(back, -1, 0))
    return covariance, pull, jnp.roll(pull, -1, 0).mT


def relaxation(
    prepared: Prepared, bridging: Bridging
) -> tuple[Relaxation, Bool[np.ndarray, "..."]]:
    """Also gives the nodes at which it can be used."""
    nodes, point = prepared.fields["nodes"], prepared.mode.point
    found = call_each(_conditionals, nodes, bridging, point, prepared.states)
    usable = np.asarray(np.isfinite(np.stack(found)).all((0, -1, -2)))
    covariance, before, after = (
        np.where(usable[..., None, None], part.astype(float), 0.0) for part in found
    )
    covariance *= newton.outer(prepared.movable)
    scales = np.sqrt(np.abs(newton.diagonal(covariance)))
    scales = np.where(scales > 0, scales, 1.0)
    # A held coordinate gets a variance of one here, and is masked out again below.
    values, vectors = np.linalg.eigh(
        covariance / newton.outer(scales) + ~prepared.movable[..., None] * np.eye(scales.shape[-1])
    )
    usable = usable & (values > 1e-8).all(-1) & prepared.movable.any(-1)
    factor = vectors * np.sqrt(values.clip(min=1e-8))[..., None, :]
    precision = np.linalg.inv(factor @ newton.transposed(factor)) / newton.outer(scales)
    fields = (
        covariance @ before,
        covariance @ after,
        (scales * prepared.movable)[..., None] * factor,
        precision * newton.outer(prepared.movable),
    )
    return as_working(Relaxation(point, prepared.states, *fields)), usable
