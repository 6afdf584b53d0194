"""The methods of `estimate`, each as what sets it apart in the one search for a maximum."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..integration.importance import likelihood_at
from ..likelihoods.base import AbstractFilter, AbstractLikelihood
from ..likelihoods.bridged.lamperti import LampertiLikelihood
from ..mcmc.bridged.blocked import nodes_of
from ..mcmc.bridged.gibbs import Gibbs, check_scalar
from ..mcmc.gradient.hmc import HMC
from ..mcmc.gradient.lna import LNA, check_gaussian, checked_likelihood
from ..mcmc.gradient.marginal import Kalman, Mesh
from ..mcmc.independence.sampler import Particles
from ..mcmc.method import Method
from ..optimize.mode import Mode
from ..planning.plan import Plan
from ..problem.batch import Batch
from ..problem.problem import Point, Problem


class _AtZeroNoise(AbstractFilter):
    """For a guided path, this is Laplace's method. The guide stays where it is."""

    likelihood: AbstractLikelihood

    @property
    def problem(self) -> Problem:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.likelihood.problem

    @property
    def work(self) -> int:
        return self.likelihood.work

    def log_likelihood(self, point: Point) -> Float[Array, " units"]:
        return self.likelihood(point, jnp.zeros(self.likelihood.noise_size))

    def sample_states(self, key: PRNGKeyArray, point: Point) -> Float[Array, "nodes d"]:
        return self.likelihood.states(key, point, jnp.zeros(self.likelihood.noise_size))


@dataclasses.dataclass(frozen=True)
class Estimator:
    name: str
    sampler: Method  # whose plan it shares
    approximation: str | None = None  # of the paths, unless importance sampling replaces it
    takes_smooth: bool = True  # whether it can integrate an unknown function out
    is_stochastic: bool = False  # for EM: whether its steps shrink

    is_em: ClassVar[bool] = False
    keeps_surface: ClassVar[bool] = False  # even where importance sampling finds it wanting

    def check(self, batch: Batch) -> None:
        """Refuse a model that the method cannot take, and name a method that can."""

    def likelihood(self, batch: Batch, mode: Mode) -> AbstractLikelihood:
        """What importance sampling integrates."""
        return likelihood_at(mode)

    def surface(self, plan: Plan, mode: Mode) -> Any:
        """What is maximised first: a likelihood that takes no noise."""
        # Under noise that depends on the state, the linearised model is the better approximation.
        if mode.search.approximation.has_reference and plan.traits.has_additive_noise:
            return _AtZeroNoise(likelihood_at(mode))  # pyright: ignore[reportCallIssue]
        return mode.search.approximation


class _LinearNoise(Estimator):
    keeps_surface = True

    def check(self, batch: Batch) -> None:
        check_gaussian(self.name, batch)

    def surface(self, plan: Plan, mode: Mode) -> Any:
        return checked_likelihood(plan.batch, mode, None, True)


class _EM(Estimator):
    is_em = True

    def check(self, batch: Batch) -> None:
        check_scalar(self.name, "'laplace' or 'lna'", batch)

    def likelihood(self, batch: Batch, mode: Mode) -> AbstractLikelihood:
        dataset = batch.datasets[0]
        if np.isnan(dataset.known[dataset.steps > 0]).any():
            return likelihood_at(mode)
        return LampertiLikelihood(nodes_of(batch), batch.most_steps)  # pyright: ignore[reportCallIssue]


ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator("kalman", Kalman()),
        Estimator("mesh", Mesh()),
        Estimator("laplace", HMC(), "paths and effects are integrated out by Laplace's method"),
        _LinearNoise("lna", LNA(), LNA.approximation),
        Estimator("particles", Particles(), takes_smooth=False),
        _EM("em", Gibbs(), takes_smooth=False),
        _EM("saem", Gibbs(), takes_smooth=False, is_stochastic=True),
    )
}


def estimator_for(plan: Plan) -> Estimator:
    """The first that shares the plan of the sampler that was chosen."""
    return next(each for each in ESTIMATORS.values() if isinstance(plan.method, type(each.sampler)))
