"""Likelihoods with the paths integrated out: by Laplace's method, or by importance sampling."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from .._numerics import linalg
from .._numerics.leaves import Leaf
from .._numerics.random import normal
from ..bridges.loop import log_mean_exp
from ..likelihoods.bridged.lamperti import bending_gains, lamperti_transitions
from ..likelihoods.bridged.likelihood import Nodes
from ..likelihoods.guided.likelihood import GuidedLikelihood, Reference
from ..paths.lamperti import brownian_bridge
from ..problem.problem import Point, Problem, finite_or_zero_density
from ..problem.whitening import EffectsGuide

WIDE_EVERY = 5  # one draw of the effects in this many is twice as wide, to cover the tails


class LaplaceLikelihood(GuidedLikelihood):
    """The weight of the path whose innovations are all zero. The reference stays where it is."""

    def approximate(
        self, point: Point, reference: Reference, move: Array, feedback: ScalarLike
    ) -> tuple[Float[Array, " units"], Reference]:
        return self.log_weights(point, jnp.zeros(self.innovation_count), reference)[0], reference


class GuidedPaths(eqx.Module):
    """Estimates the scheme's likelihood. Each segment averages its own weights."""

    likelihood: GuidedLikelihood
    reference: Reference
    is_for_logs: bool = eqx.field(static=True, default=False)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def work(self) -> int:
        return self.likelihood.work

    def sample(
        self, key: PRNGKeyArray, point: Point, count: int
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        """Each unit's log likelihood from `count` paths, and one of them, drawn by its weight."""
        innovations = normal(key, (count, self.likelihood.innovation_count))
        return self.likelihood.averaged(
            point, innovations, self.reference, jr.fold_in(key, 1), is_for_logs=self.is_for_logs
        )


class FilteredPaths(eqx.Module):
    """A likelihood whose filter has already integrated the path out."""

    likelihood: Any
    keeps_states: bool = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def work(self) -> int:
        return self.likelihood.work

    def sample(
        self, key: PRNGKeyArray, point: Point, count: int
    ) -> tuple[Float[Array, " units"], Any]:
        states = self.likelihood.sample_states(key, point) if self.keeps_states else None
        return self.likelihood.log_likelihood(point), states


class LampertiPaths(eqx.Module):
    """Estimates the likelihood of a scalar SDE itself, from exact observations at every node."""

    nodes: Nodes
    substeps: int = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        return self.nodes.problem

    @property
    def work(self) -> int:
        return self.nodes.unit.shape[-1] * self.substeps

    def sample(
        self, key: PRNGKeyArray, point: Point, count: int
    ) -> tuple[Float[Array, " units"], Float[Array, "nodes d"]]:
        rows = self.nodes.timeline
        states = self.nodes.full_states(point, jnp.nan_to_num(rows.known))
        bent = bending_gains(self.nodes, point, states, self.substeps) > 0.5

        def weights(noise: Array) -> Array:
            bridges = jax.vmap(brownian_bridge, (1, 0, 0))(
                noise, rows.duration, jnp.maximum(rows.steps, 1)
            )
            return lamperti_transitions(self.nodes, point, states, bridges, bent)

        terms = jax.vmap(log_mean_exp, 1)(
            jax.lax.map(weights, normal(key, (count, self.substeps, len(states))))
        )
        terms += self.nodes.log_observations(point, states)
        return finite_or_zero_density(self.problem.by_unit(terms, self.nodes.unit)), states


Paths = GuidedPaths | FilteredPaths | LampertiPaths


class Weighted(NamedTuple):
    """The weights' mean, counting each by its share, estimates a unit's marginal likelihood."""

    log_weight: Float[Leaf, "*draws units"]
    log_share: Float[Leaf, "*draws units"]
    effects: Float[Leaf, "*draws units q"]
    states: Float[Leaf, "*draws nodes d"] | None
    white: Float[Leaf, "*draws units q"]  # the effects, where the proposal is N(0, I)


def weighted_draw(
    key: PRNGKeyArray,
    paths: Paths,
    guide: EffectsGuide,
    common: Float[Array, " p"],
    wide: Array,
    count: int,
    proposal: tuple[Array, Array],
) -> Weighted:
    """Where the effects' posterior is the guide's normal, every weight is the same.

    `proposal` is each unit's centre and triangular root, in the guide's coordinates.
    """
    effects_key, path_key = jr.split(key)
    standard = normal(effects_key, guide.score.shape) * jnp.where(wide, 2.0, 1.0)
    placed, log_volume = standard, 0.0
    if standard.size:
        placed = proposal[0] + (proposal[1] * standard[:, None]).sum(-1)
        log_volume = jnp.log(jnp.diagonal(proposal[1], 0, 1, 2)).sum(-1)
    point, log_jacobian = guide.place(paths.problem, common, placed)
    log_likelihood, states = paths.sample(path_key, point, count)
    narrow = jax.vmap(linalg.standard_log_density)(standard)
    broad = jax.vmap(linalg.standard_log_density)(standard / 2) - standard.shape[1] * jnp.log(2.0)
    mixture = jnp.logaddexp(narrow + jnp.log(1 - 1 / WIDE_EVERY), broad - jnp.log(WIDE_EVERY))
    log_weight = log_likelihood + paths.problem.log_prior(point)[1] + log_jacobian - narrow
    log_weight = finite_or_zero_density(log_weight + log_volume)
    return Weighted(log_weight, narrow - mixture, point.effects, states, standard)
