"""Each particle draws its unit's effects and initial state, so the filter integrates them out."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._numerics import linalg
from ..._numerics.leaves import Leaf
from ..._numerics.streams import Stream
from ...model.unit import Covariates, Site
from ...problem import priors
from ...problem.problem import Problem

_LOGISTIC_SCALE = math.sqrt(3) / math.pi  # for a variance of one


class EffectsProposal(NamedTuple):
    """By unit: a `share` of the particles come from near `centre`, and not the population."""

    share: Float[Leaf, "*units"]
    centre: Float[Leaf, "*units q"]
    chol: Float[Leaf, "*units q q"]

    @classmethod
    def blind(cls, units: int, size: int) -> "EffectsProposal":
        return cls(np.zeros(units), np.zeros((units, size)), np.tile(np.eye(size), (units, 1, 1)))

    @classmethod
    def about(cls, draws: Float[np.ndarray, "draws units q"], share: float) -> "EffectsProposal":
        centre, size = draws.mean(0), draws.shape[-1]
        covariance = np.einsum("dui,duj->uij", draws - centre, draws - centre) / len(draws)
        # Shrinking the correlations keeps the factor whole when the draws are few.
        covariance += np.eye(size) * (covariance * size / len(draws) + 1e-24)
        return cls(np.full(len(centre), share), centre, np.linalg.cholesky(covariance))


def _log_density(z: Array) -> Scalar:
    """Of the logistic distribution, whose tails cover those of a positive effect's logarithm."""
    size = jnp.abs(z) / _LOGISTIC_SCALE
    return -jnp.sum(size + 2 * jnp.log1p(jnp.exp(-size)) + math.log(_LOGISTIC_SCALE))


def drawn_effects(
    problem: Problem,
    common: Float[Array, " p"],
    covariates: Covariates,
    proposal: EffectsProposal,
    stream: Stream,
    index: Int[Array, ""],
) -> tuple[Float[Array, " q"], Scalar]:
    """Unconstrained effects, and their log density under the proposal."""
    if not (size := len(proposal.centre)):
        return jnp.zeros(0), jnp.zeros(())
    uniforms = jnp.stack([stream.uniform(index, draw) for draw in range(size + 1)])
    z = _LOGISTIC_SCALE * jnp.log(uniforms[1:] / (1 - uniforms[1:]))
    is_adapted, adapted = uniforms[0] < proposal.share, proposal.centre + proposal.chol @ z
    parts, terms = [], []

    def take(site: Site) -> Array:
        span = problem.slot(site.name).span
        if not site.per_unit:
            return priors.constrain(site.law, common[span])[0]
        centre, spread = priors.location_and_scale(site.law)
        if site.observed is not None:  # as in `Problem.resolve`
            centre = jnp.where(jnp.isnan(site.observed), centre, 0.0)
            spread = jnp.where(jnp.isnan(site.observed), spread, 1.0)
        parts.append(jnp.where(is_adapted, adapted[span], centre + spread * z[span]))
        terms.append(_log_density((parts[-1] - centre) / spread) - jnp.log(spread).sum())
        return site.or_observed(priors.constrain(site.law, parts[-1])[0])

    problem.walk(take, covariates)
    effects = jnp.concatenate(parts)
    near = _log_density(linalg.solve_lower(proposal.chol, effects - proposal.centre))
    near += jnp.log(proposal.share) - linalg.log_determinant(proposal.chol)
    return effects, jnp.logaddexp(near, jnp.log1p(-proposal.share) + sum(terms))
