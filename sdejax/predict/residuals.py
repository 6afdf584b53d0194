"""One-step-ahead residuals, from the linear noise approximation's filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Scalar

from ..data.segments import Intervals
from ..likelihoods.lna import LNALikelihood
from ..model.observations import CorrelatedNormal, Law
from ..model.unit import Observed, Unit
from ..problem.problem import Point

_GRID = np.linspace(-6, 6, 241)


def _residual(law: Law, y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """Of `y`, if the value that it measures is N(mean, variance)."""
    if law.is_gaussian:
        residual, error = law.gaussian(y, mean)
        return residual / jnp.sqrt(variance + error)
    values = mean + jnp.sqrt(variance) * _GRID
    below, above = (
        jax.vmap(lambda value, u=upper: jnp.exp(law.log_tail(y, value, u)))(values)
        for upper in (False, True)
    )
    possible = jnp.isfinite(
        below + above + jax.vmap(lambda value: law.log_density(y, value))(values)
    )
    weights = jnp.where(possible, np.exp(-(_GRID**2) / 2), 0.0)
    # Half of the mass at `y` itself counts, which matters for counts and censored values.
    share = weights @ jnp.where(possible, (1 + below - above) / 2, 0.0) / weights.sum()
    return ndtri(jnp.clip(share, 1e-7, 1 - 1e-7))


def _at_row(unit: Unit, row: Observed, mean: Array, covariance: Array) -> tuple[Array, Array]:
    values, jacobian = unit.values(mean, row.levels), jax.jacfwd(unit.values)(mean, row.levels)
    variances, parts = ((jacobian @ covariance) * jacobian).sum(1), []
    for index in range(len(unit.laws)):

        def one(law: Law, y: Array, _: Array, first: int = sum(p.shape[1] for p in parts)) -> Array:
            mean, variance = (part[first : first + len(y)] for part in (values, variances))
            if isinstance(law, CorrelatedNormal):
                return (y - mean) / jnp.sqrt(variance + jnp.asarray(law.sd) ** 2)
            return _residual(law, y[0], mean[0], variance[0])[None]

        parts.append(unit.each_replicate(one, index, row))
    return values, jnp.concatenate(parts, axis=1)


def one_step_ahead(
    likelihood: LNALikelihood, values: dict[str, Array]
) -> tuple[Float[Array, "nodes columns"], Float[Array, "nodes replicates columns"]]:
    """At these parameters: what each column is predicted to measure, and each value's residual."""
    problem = likelihood.problem
    sizes = [problem.structure.size(per_unit) for per_unit in (False, True)]
    point = problem.with_values(
        Point(jnp.zeros(sizes[0]), jnp.zeros((problem.units, sizes[1]))), values
    )

    def segment(unit: Unit, start: Array, intervals: Intervals) -> tuple[Array, Array]:
        mean, _, covariance = likelihood.filter(unit, start, intervals).predicted
        return jax.vmap(lambda *row: _at_row(unit, *row))(intervals.observed, mean, covariance)

    certain = jnp.zeros((len(problem.outline.states),) * 2)
    first = problem.per_unit(
        lambda each, row: _at_row(each.unit, row, each.unit.start, certain),
        point,
        problem.opening,
    )
    later = [problem.per_lane(segment, point, block) for block in likelihood.segments.blocks]
    predicted, residuals = (
        likelihood.segments.at_nodes(first[i], [part[i] for part in later]) for i in (0, 1)
    )
    return predicted, residuals
