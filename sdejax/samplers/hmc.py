"""The default method: Hamiltonian Monte Carlo on parameters and guided innovations together."""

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


def guided_sampler(batch: Batch) -> tuple[GuidedSampler, Mode]:
    likelihood = batch.guided()
    mode = find_mode(batch, likelihood)
    lanes = len(batch) * sum(shape[0] for shape in likelihood.innovation_shapes)
    return GuidedSampler(
        likelihood=likelihood,
        reference=mode.reference,
        lanes=lanes,
        **hamiltonian.first_tuning(mode),
    ), mode


class HMC(Method):
    """Exact for the Euler model, with any observation law and noise of any rank."""

    name = "hmc"

    def start(self, batch: Batch, chains: int) -> Start:
        sampler, mode = guided_sampler(batch)
        states = np.zeros(batch.datasets[0].known.shape)
        return hamiltonian.first_states(
            batch, sampler, mode, chains, sampler.likelihood.innovation_count, states
        )

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=0.3)
