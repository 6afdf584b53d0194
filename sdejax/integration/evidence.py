"""The marginal likelihood, by importance sampling about the posterior's draws.

At each draw of the population parameters, the likelihood is exact or is estimated without bias, so
the spread of the weights holds all of the Monte Carlo error.
"""

import math

import numpy as np

from .._numerics.progress import announce
from .integrand import ROUND, Effort, affordable, until_precise
from .proposal import Proposal, Weights
from .refinement import Refined


def _inner_draws(centre: Refined, effort: Effort) -> int:
    """For each outer one: so many that the log likelihood has a variance of about one."""
    weights, count = centre.weights, len(centre.weights.white)
    if not np.isfinite(centre.variance) or count * (weights.terms.var(0) * count).sum() < 1.5:
        return 1
    most = affordable(effort.budget / 32, centre.integrand.cost, ROUND, 4096)
    return min(ROUND * max(math.ceil(count * centre.variance / ROUND), 1), most)


def evidence_weights(
    centre: Refined, draws: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Weights:
    """`draws` are the posterior's, unconstrained. `centre` is the likelihood at its mode."""
    integrand, inner, size = centre.integrand, _inner_draws(centre, effort), draws.shape[1]
    # Shrinking the correlations keeps the covariance regular when the draws are few.
    covariance = np.atleast_2d(np.cov(draws.T))
    covariance += np.diag(np.diag(covariance)) * size / len(draws) ** 1.5
    proposal = Proposal(draws.mean(0)[None], np.linalg.cholesky(covariance)[None])

    def log_joint(commons: np.ndarray) -> np.ndarray:
        white = integrand.proposal.white(rng, len(commons) * inner)
        weights, log_prior = integrand.at(np.repeat(commons, inner, axis=0), white, rng)[:2]
        if inner == 1:
            return (weights.log_weight + weights.log_share).sum(1) + log_prior
        nested = (part.reshape(len(commons), inner, *part.shape[1:]) for part in weights)
        by_outer = Weights(*(part.swapaxes(0, 1) for part in nested))
        return by_outer.log_unbiased.sum(1) + log_prior[::inner]

    def draw(proposal: Proposal, count: int) -> Weights:
        white = proposal.white(rng, count)
        commons, each = proposal.place(white)[:, 0], integrand.per_call
        logs = [log_joint(commons[first : first + each]) for first in range(0, count, each)]
        return proposal.weigh(white, np.concatenate(logs)[:, None])

    announce("integrating over the parameters")
    budget, cost = 4 * effort.budget, inner * integrand.cost
    first = affordable(budget / 20, cost, 4 * ROUND, 2048)
    pilot, most = affordable(first, 2, 4 * ROUND, first), affordable(budget, cost, 2 * first, 2**15)
    # The draws may be an approximate method's.
    proposal = proposal.fitted(lambda trial: draw(trial, pilot), rounds=3)
    return until_precise(lambda count: draw(proposal, count), first, most, effort.error)
