"""The general method: Hamiltonian Monte Carlo on parameters and guided innovations together."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._numerics.unroll import fenced
from ..likelihoods.batch import Batch
from ..likelihoods.guided import GuidedLikelihood, Reference
from ..likelihoods.problem import Point, Problem
from ..sampling.method import Method, Stage, Start
from ..search.mode import Mode, find_mode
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

    def log_likelihood(self, point: Point, innovations: Float[Array, " n"]) -> tuple[Scalar, Any]:
        with fenced(self.is_narrow):
            weights, states = self.likelihood.log_weights(point, innovations, self.reference)
        return weights.sum(), states

    def states(self, key: PRNGKeyArray, point: Point, kept: Any) -> Float[Array, "nodes d"]:
        return kept


def guided_sampler(batch: Batch, mode: Mode) -> GuidedSampler:
    likelihood: Any = mode.search.approximation
    lanes = len(batch) * sum(shape[0] for shape in likelihood.innovation_shapes)
    tuning = hamiltonian.first_tuning(mode)
    return GuidedSampler(likelihood=likelihood, reference=mode.reference, lanes=lanes, **tuning)


class HMC(Method):
    """Exact for its grid, which by default is refined until it stands for the SDE.

    It takes any observation law and noise of any rank."""

    name = "hmc"

    def start(self, batch: Batch, chains: int) -> Start:
        return self.start_at(batch, chains, find_mode(batch, batch.guided()))

    def start_at(self, batch: Batch, chains: int, mode: Mode) -> Start:
        sampler = guided_sampler(batch, mode)
        states = np.zeros(batch.datasets[0].known.shape)
        return hamiltonian.first_states(
            batch, sampler, mode, chains, sampler.likelihood.innovation_count, states
        )

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=0.3)
