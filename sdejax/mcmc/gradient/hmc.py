"""The general method: Hamiltonian Monte Carlo on parameters and guided innovations together."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ... import _thresholds as thresholds
from ..._compile.runtime import as_working
from ..._compile.unroll import fenced
from ...likelihoods.guided.expansion import Expansion, expansion, may_expand
from ...likelihoods.guided.likelihood import GuidedLikelihood, Reference, guided_likelihood
from ...optimize.mode import Mode, find_mode
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from ..method import Method, Stage, Start
from . import hamiltonian


class GuidedSampler(hamiltonian.Hamiltonian):
    likelihood: GuidedLikelihood
    reference: Reference
    lanes: int = eqx.field(static=True)  # segments of all the series

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def is_narrow(self) -> bool:
        return self.lanes == 1 and len(self.problem.outline.states) <= 3

    @property
    def has_kinks(self) -> bool:
        return bool(self.likelihood.scheme.region.bounds)

    @property
    def can_follow(self) -> bool:
        return len(self.step_size) == 1 and not self.likelihood.is_bridged

    def following(self, states: np.ndarray) -> dict[str, Any]:
        return {"reference": self.likelihood.through(self.reference, states[0])}

    def log_likelihood(self, point: Point, innovations: Float[Array, " n"]) -> tuple[Array, Any]:
        with fenced(self.is_narrow):
            weights, states = self.likelihood.log_weights(point, innovations, self.reference)
        return weights, states

    def states(self, key: PRNGKeyArray, point: Point, kept: Any) -> Float[Array, "nodes d"]:
        return kept


class ExpandedSampler(GuidedSampler):
    """For many states, or a long path. It spares every gradient the backward filter."""

    expansion: Expansion

    @property
    def can_follow(self) -> bool:
        return super().can_follow and self.likelihood.has_hidden_states

    def following(self, states: np.ndarray) -> dict[str, Any]:
        centre, root = self.whitening.centre, self.whitening.root
        point = Point(centre, self.whitening.guide.anchor.effects)
        return {"expansion": expansion(self.likelihood, point, root, self.reference)}

    def log_likelihood(self, point: Point, innovations: Float[Array, " n"]) -> tuple[Array, Any]:
        return self.expansion.log_weights(self.likelihood, point, innovations, self.reference)


def guided_sampler(batch: Batch, mode: Mode) -> GuidedSampler:
    likelihood: Any = mode.search.approximation
    lanes = len(batch) * sum(shape[0] for shape in likelihood.innovation_shapes)
    tuning = hamiltonian.first_tuning(batch, mode)
    kind = GuidedSampler
    if likelihood.scheme.region.bounds:
        tuning["most_rate"] = as_working(np.ones(len(batch)))
    if may_expand(batch, likelihood):
        kind = ExpandedSampler
        tuning["expansion"] = expansion(likelihood, mode.point, mode.root, mode.reference)
    return kind(likelihood=likelihood, reference=mode.reference, lanes=lanes, **tuning)


class HMC(Method):
    """Exact for its grid, which by default is refined until it stands for the SDE.

    It takes any observation law and noise of any rank."""

    name = "hmc"
    starts_from_plan = follows_bounds = True

    def start(self, batch: Batch, chains: int) -> Start:
        return self.start_at(batch, chains, find_mode(batch, guided_likelihood(batch)))

    def start_at(self, batch: Batch, chains: int, mode: Mode) -> Start:
        sampler = guided_sampler(batch, mode)
        states = np.zeros(batch.datasets[0].known.shape)
        return hamiltonian.first_states(
            batch, sampler, mode, chains, sampler.likelihood.innovation_count, states
        )

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=thresholds.DRAW_WORTH)
