"""A likelihood at given parameters, with the effects that are not given integrated out.

Each unit's effects are drawn from a normal approximation to their posterior, and weighted.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .._compile.degree import AFFINE, CONSTANT, degree
from .._compile.runtime import map_arrays, select, vmap
from .._compile.unroll import unrolled
from .._numerics import linalg
from ..bridges.loop import log_mean_exp
from ..model.forcing import with_inputs
from ..model.unit import Site
from ..problem import priors
from ..problem.given import conditioned
from ..problem.problem import Point, Problem, finite_or_zero_density
from ..problem.whitening import EffectsGuide, explicit_terms
from .base import AbstractLikelihood
from .particle.effects import EffectsProposal
from .particle.likelihood import ParticleLikelihood

Integration = Literal["none", "normal", "sampling"]
"""No effect is unknown; their posterior is normal, and its integral exact; or they take noise."""

_MOST_NORMAL = 12  # effects of a unit: the exact integral's cost grows as their square
_MOST_STEPS = 20  # of Newton's method
_SHARES = (0.0, 1.0, 0.3, 0.1, 0.01)  # of its step, among which each unit chooses
_SECANT = 0.3  # the length of a difference of gradients, in standard deviations


class MarginalLikelihood(eqx.Module):
    """Its methods take the `problem` anew, as the numbers that are fixed in it may have changed."""

    conditional: AbstractLikelihood  # given all effects
    guide: EffectsGuide
    draws: int = eqx.field(static=True)
    integration: Integration = eqx.field(static=True)

    @property
    def noise_size(self) -> int:
        effects = math.prod(self.guide.score.shape) * (self.integration == "sampling")
        return self.draws * (effects + self.conditional.noise_size)

    def needs_noise(self, values: Mapping[str, Array]) -> bool:
        is_left = len(_columns(self.conditional.problem, values)) > 0
        return (is_left and self.integration == "sampling") or self.conditional.noise_size > 0

    def __call__(
        self, problem: Problem, values: Mapping[str, Array], noise: Float[Array, " n"]
    ) -> Float[Array, " units"]:
        """`values` holds all population parameters, and any effects."""
        given = _Given(self, problem, values)
        noise = noise.reshape(self.draws, len(noise) // self.draws)
        effects, path = jnp.split(noise, [noise.shape[1] - self.conditional.noise_size], axis=1)
        if self.integration == "normal":
            return _normal_integral(lambda z: given.log_weight(z, path[0]), given.shape)
        if self.integration == "none":
            standard = jnp.zeros((self.draws, *given.shape))
        else:
            standard = effects.reshape(self.draws, *self.guide.score.shape)[..., given.columns]
        if self.draws == 1 or not self.needs_noise(values):
            return given.log_weight(standard[0], path[0])
        return jax.vmap(log_mean_exp, 1)(jax.vmap(given.log_weight)(standard, path))

    def about(self, problem: Problem, values: Mapping[str, Array]) -> Self:
        """With the guides of the paths and of the effects centred on the posterior given these."""
        problem, values = _held((problem, values))
        given = _Given(_held(self), problem, values)
        conditional, guide = given.centred()
        columns, old = given.columns, self.guide
        anchor = given.point._replace(
            effects=given.point.effects.at[:, columns].set(guide.anchor.effects)
        )
        if len(columns) == old.score.shape[1]:
            guide = EffectsGuide(anchor, guide.information, guide.score, old.coupling)
        else:
            # The effects that were given keep their curvature, but lose its tie to the others.
            is_given = ~np.isin(np.arange(old.score.shape[1]), columns)
            information = old.information * np.outer(is_given, is_given)
            information = information.at[:, columns[:, None], columns].set(guide.information)
            score = explicit_terms(problem, anchor)[1].at[:, columns].set(guide.score)
            guide = EffectsGuide(anchor, information, score, old.coupling)
        conditional = _with_problem(conditional, self.conditional.problem)
        return dataclasses.replace(self, conditional=conditional, guide=guide)


class FilteredLikelihood(eqx.Module):
    """The same by a particle filter, whose particles draw their own effects."""

    conditional: ParticleLikelihood
    draws: int = eqx.field(static=True)

    @property
    def noise_size(self) -> int:
        return self.draws * self.conditional.noise_size

    def needs_noise(self, values: Mapping[str, Array]) -> bool:
        return self.noise_size > 0

    def __call__(
        self, problem: Problem, values: Mapping[str, Array], noise: Float[Array, " n"]
    ) -> Float[Array, " units"]:
        if self.noise_size:
            problem, values = map_arrays(_without_derivative, (problem, values))
        problem, proposal = conditioned(problem, values), self.conditional.proposal
        if (size := problem.structure.size(True)) < self.conditional.problem.structure.size(True):
            proposal = map_arrays(jnp.asarray, EffectsProposal.blind(problem.units, size))
        likelihood = dataclasses.replace(self.conditional, problem=problem, proposal=proposal)
        point = Point(jnp.zeros(0), jnp.zeros((problem.units, size)))
        if not self.noise_size:  # an exact sum stands in for the filter
            return likelihood(point, noise)
        runs = vmap(lambda seed: likelihood(point, seed))(noise.reshape(self.draws, -1))
        return jax.vmap(log_mean_exp, 1)(runs)

    def about(self, problem: Problem, values: Mapping[str, Array]) -> Self:
        return self


@jax.custom_jvp
def _without_derivative(x: Array) -> Array:
    return x


@_without_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "A particle filter's estimate jumps as the parameters move, so its derivative would "
        "mislead. Use a sampler that needs none, with fresh noise for each proposal, or another "
        "`method`."
    )


class _Given:
    """The problem that is left once some parameters have values. Its unknowns are all effects."""

    def __init__(self, whole: MarginalLikelihood, problem: Problem, values: Mapping[str, Array]):
        old, columns = whole.guide, _columns(problem, values)
        self.problem, self.columns = conditioned(problem, values), columns
        self.conditional = _with_problem(whole.conditional, self.problem)
        self.shape, self.point = (problem.units, len(columns)), old.anchor
        if old.score.size:  # a value may lie outside its prior's support, which is no fault here
            moved = problem.with_values(old.anchor, values)
            self.point = jax.tree.map(
                lambda new, old: jnp.where(jnp.isfinite(new), new, old), moved, old.anchor
            )
        common, effects = jax.tree.map(jnp.subtract, self.point, old.anchor)
        score = old.score - (old.coupling * common).sum(-1)
        score += (old.information * effects[:, None]).sum(-1)
        self.guide = _guide(
            old.anchor.effects[:, columns],
            old.information[:, columns[:, None], columns],
            score[:, columns],
        )

    def log_weight(
        self, standard: Float[Array, "units q"], noise: Float[Array, " n"]
    ) -> Float[Array, " units"]:
        point, log_jacobian = self.guide.place(self.problem, jnp.zeros(0), standard)
        weight = self.conditional(point, noise)
        if standard.size:
            weight += self.problem.log_prior(point)[1] + log_jacobian
            weight -= jax.vmap(linalg.standard_log_density)(standard)
        return finite_or_zero_density(weight)

    def centred(self) -> tuple[AbstractLikelihood, EffectsGuide]:
        if not len(self.columns):
            return self.conditional.about(self.guide.anchor), self.guide
        arrays, static = eqx.partition(self.conditional, eqx.is_array)

        def improve(state: tuple) -> tuple:
            count, _, arrays, guide = state
            conditional = eqx.combine(arrays, static).about(guide.anchor)
            guide, gain = _newton_step(conditional, guide)
            return count + 1, gain > 0.05, eqx.filter(conditional, eqx.is_array), guide

        _, _, arrays, guide = jax.lax.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & state[1],
            improve,
            (0, jnp.asarray(True), arrays, self.guide),
        )
        return eqx.combine(arrays, static), guide


def _held(tree: Any) -> Any:
    return map_arrays(jax.lax.stop_gradient, tree)


def _guide(effects: Array, information: Array, score: Array) -> EffectsGuide:
    return EffectsGuide(
        Point(jnp.zeros(0), effects), information, score, jnp.zeros((*effects.shape, 0))
    )


def _columns(problem: Problem, values: Mapping[str, Array]) -> np.ndarray:
    """The coordinates of the effects that have no value."""
    slots = [s for s in problem.structure.slots if s.per_unit and s.name not in values]
    return np.array([i for slot in slots for i in range(slot.first, slot.span.stop)], int)


def _with_problem(likelihood: AbstractLikelihood, problem: Problem) -> AbstractLikelihood:
    def is_problem(node: Any) -> bool:
        return isinstance(node, Problem)

    return jax.tree.map(lambda x: problem if is_problem(x) else x, likelihood, is_leaf=is_problem)


def _newton_step(likelihood: AbstractLikelihood, guide: EffectsGuide) -> tuple[EffectsGuide, Array]:
    """Up each unit's posterior, along the path that takes no noise. Also gives the largest gain."""
    problem, (common, here) = likelihood.problem, guide.anchor
    size = here.shape[1]

    def log_density(effects: Array) -> Array:
        point = Point(common, effects)
        total = likelihood(point, jnp.zeros(likelihood.noise_size)) + problem.log_prior(point)[1]
        return finite_or_zero_density(total)

    precision = explicit_terms(problem, guide.anchor)[0]
    width = 1 / jnp.sqrt(jax.vmap(linalg.diagonal)(precision + guide.information))
    steps = jnp.eye(size + 1, size, -1)[:, None] * _SECANT * width
    gradients = jax.vmap(jax.grad(lambda effects: log_density(effects).sum()))(here + steps)
    # In units of `width`, so that the eigenvalues do not depend on the effects' scales.
    curvature = jnp.moveaxis((gradients[0] - gradients[1:]) * width / _SECANT, 0, 1)
    scales = width[:, :, None] * width[:, None]
    rest = curvature - precision * scales
    is_usable = jnp.isfinite(rest).all((1, 2))
    sizes, axes = jnp.linalg.eigh(select(is_usable, rest, 0.0))
    information = (axes * jnp.maximum(sizes, 0.0)[:, None]) @ axes.mT / scales
    information = select(is_usable, information, guide.information)

    step = vmap(unrolled(linalg.solve_positive))(precision + information, gradients[0])
    trials = here + jnp.array(_SHARES)[:, None, None] * jnp.where(jnp.isfinite(step), step, 0.0)
    heights = jax.vmap(log_density)(trials)
    best = trials[heights.argmax(0), jnp.arange(len(here))]
    gain = jnp.where(heights.max(0) > heights[0], heights.max(0) - heights[0], 0.0)
    score = explicit_terms(problem, Point(common, best))[1]
    return _guide(best, information, score), gain.max()


def _normal_integral(
    log_weight: Callable[[Array], Array], shape: tuple[int, ...]
) -> Float[Array, " units"]:
    """The log mean weight over N(0, I), if the log weight is a quadratic. Few values fix that."""
    size = shape[1]
    if not size:
        return log_weight(jnp.zeros(shape))
    axes, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    points = np.array([0 * axes[0], *axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)])
    found = jax.vmap(lambda z: log_weight(jnp.broadcast_to(z, shape)), out_axes=1)(points)

    def integral(found: Array) -> Array:
        up, down, both = jnp.split(found[1:] - found[0], [size, 2 * size])
        mixed = {(j, i): both[k] - up[i] - up[j] for k, (i, j) in enumerate(pairs)}
        mixed |= {(i, i): up[i] + down[i] for i in range(size)}
        hessian = jnp.array([[mixed.get((i, j), 0.0) for j in range(size)] for i in range(size)])
        chol = linalg.cholesky(jnp.eye(size) - hessian)
        white = linalg.solve_lower(chol, (up - down) / 2)
        return found[0] + white @ white / 2 - linalg.log_determinant(chol)

    return finite_or_zero_density(vmap(unrolled(integral))(found))


def integration_for(problem: Problem, is_linear_gaussian: bool) -> Integration:
    """Nothing is compiled."""
    starts = zip(problem.outline.states, np.transpose(problem.covariates.start), strict=True)
    seen = {f"{state}.initial" for state, values in starts if not np.isnan(values).any()}
    if all(slot.name in seen for slot in problem.structure.slots if slot.per_unit):
        return "none"
    is_small = problem.structure.size(True) <= _MOST_NORMAL
    is_normal = is_linear_gaussian and is_small and _has_normal_effects(problem)
    return "normal" if is_normal else "sampling"


def _has_normal_effects(problem: Problem) -> bool:
    """For a linear Gaussian model: whether the effects are normal, and only shift its means."""
    found = []

    def examine(problem: Problem) -> None:
        covariates = map_arrays(lambda part: part[0], problem.covariates)
        common, effects = (jnp.zeros(problem.structure.size(each)) for each in (False, True))
        x = jnp.ones(len(problem.outline.states))

        def take(site: Site) -> Array:
            found.append(not site.per_unit or _is_normal(site.law))
            return priors.constrain(site.law, jnp.zeros(problem.slot(site.name).size))[0]

        def means(effects: Array, x: Array) -> Any:
            resolved = problem.resolve(common, effects, covariates)
            unit = resolved.unit
            drift = with_inputs(unit.sde, covariates.levels).drift(0.0, x)
            measured = unit.values(x, covariates.levels)
            return resolved.standardised, unit.start, unit.restarts, drift, measured

        def spreads(effects: Array) -> Any:
            unit = problem.resolve(common, effects, covariates).unit
            covariance = with_inputs(unit.sde, covariates.levels).covariance(0.0, x)
            return eqx.filter((covariance, unit.laws, unit.schedule), eqx.is_array)

        problem.walk(take, covariates)
        found.extend([degree(means, effects, x) <= AFFINE, degree(spreads, effects) == CONSTANT])

    eqx.filter_eval_shape(examine, problem)
    return all(found)


def _is_normal(distribution: Any) -> bool:
    if not priors.is_unbounded(distribution):
        return False
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return type(distribution) in (dist.Normal, dist.MultivariateNormal)
