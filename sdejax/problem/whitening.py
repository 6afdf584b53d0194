"""Coordinates in which the parameters' posterior is close to N(0, I)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._compile.runtime import vmap
from .._compile.unroll import fused, unrolled
from .._numerics import linalg
from .._numerics.leaves import Leaf
from ..model.unit import Covariates, Observed
from .problem import Point, Problem


def explicit_terms(
    problem: Problem, point: Point
) -> tuple[Float[Array, "units q q"], Float[Array, "units q"]]:
    """The precision and score that each unit's effects get from their prior and the row at t0.

    These two can change by orders of magnitude with the population parameters, and so make funnels.
    """
    size = point.effects.shape[1]
    if size == 0:
        return jnp.zeros((problem.units, 0, 0)), point.effects

    def one(effects: Array, covariates: Covariates, row: Observed) -> tuple[Array, Array]:
        def position(effects: Array) -> tuple[Array, Array]:
            resolved = problem.resolve(point.common, effects, covariates)
            return resolved.standardised, resolved.unit.start

        resolved = problem.resolve(point.common, effects, covariates)
        law, start = jax.jacfwd(position)(effects)
        residual, matrix, variance = resolved.unit.linearise(resolved.unit.start, row)
        weight = jnp.where(variance > 0, 1 / jnp.where(variance > 0, variance, 1.0), 0.0)
        seen = matrix @ start
        precision = law.T @ law + (seen.T * weight) @ seen
        return precision, (seen.T * weight) @ residual - law.T @ resolved.standardised

    return vmap(unrolled(one))(point.effects, problem.covariates, problem.opening)


class EffectsGuide(eqx.Module):
    """A normal approximation to each unit's effects, given the population parameters.

    It joins the explicit terms, taken at the current parameters, to a fixed quadratic for the rest
    of the unit's likelihood. So it acts as the centred form where the data are strong, as the
    non-centred form where the law is tight, and as the right blend in between.
    """

    anchor: Point
    information: Float[Leaf, "units q q"]
    score: Float[Leaf, "units q"]  # of the explicit terms at the anchor
    coupling: Float[Leaf, "units q p"]  # how the rest's score moves with the population parameters

    def conditional(
        self, problem: Problem, population: Float[Array, " p"]
    ) -> tuple[Float[Array, "units q"], Float[Array, "units q q"]]:
        """Each unit's mean, and the Cholesky factor of its precision."""
        precision, score = explicit_terms(problem, Point(population, self.anchor.effects))
        score += (self.coupling * (population - self.anchor.common)).sum(-1) - self.score

        def one(precision: Array, score: Array) -> tuple[Array, Array]:
            chol = linalg.cholesky(precision)
            return linalg.solve_transposed(chol, linalg.solve_lower(chol, score)), chol

        shift, chol = vmap(unrolled(one))(precision + self.information, score)
        return self.anchor.effects + shift, chol

    def standardise(
        self, problem: Problem, point: Point
    ) -> tuple[Float[Array, "units q"], Float[Array, " units"]]:
        """The inverse of `place`, and the same log Jacobian."""
        if point.effects.shape[1] == 0:
            return point.effects, jnp.zeros(len(point.effects))
        mean, chol = self.conditional(problem, point.common)
        standard = (chol * (point.effects - mean)[:, :, None]).sum(1)
        return standard, -jax.vmap(linalg.log_determinant)(chol)

    def place(
        self, problem: Problem, population: Float[Array, " p"], standard: Float[Array, "units q"]
    ) -> tuple[Point, Float[Array, " units"]]:
        """The point with these standardised effects, and each unit's log Jacobian."""
        if standard.shape[1] == 0:
            return Point(population, standard), jnp.zeros(len(standard))
        mean, chol = self.conditional(problem, population)

        def one(chol: Array, standard: Array) -> tuple[Array, Scalar]:
            return linalg.solve_transposed(chol, standard), -jnp.log(linalg.diagonal(chol).prod())

        offset, log_jacobian = vmap(unrolled(one))(chol, standard)
        return Point(population, mean + offset), log_jacobian


class Whitening(eqx.Module):
    """The map from a flat vector, the population parameters first, to a point."""

    centre: Float[Leaf, " p"]
    root: Float[Leaf, "p p"]
    shift: Float[Leaf, " units*q"]
    scale: Float[Leaf, " units*q"]
    guide: EffectsGuide

    @property
    def size(self) -> int:
        return self.centre.shape[-1] + self.shift.shape[-1]

    def place(self, problem: Problem, white: Float[Array, " n"]) -> tuple[Point, Scalar, Array]:
        """The point, and its log priors for the population and each unit, up to constants."""
        population, standard = jnp.split(white, [len(self.centre)])
        population = fused(lambda: self.centre + (self.root * population).sum(-1))()
        standard = (self.shift + self.scale * standard).reshape(self.guide.score.shape)
        point, log_jacobian = self.guide.place(problem, population, standard)
        log_common, log_effects = problem.log_prior(point)
        return point, log_common, log_effects + log_jacobian
