"""Each unit's likelihood, and draws of what was integrated out, for a fixed amount of work.

With generators that are seeded alike, the estimates are a smooth function of the parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from .._compile.runtime import map_arrays
from ..likelihoods.base import AbstractLikelihood
from ..likelihoods.guided.centred import CentredLikelihood
from ..optimize.mode import Mode
from ..problem.whitening import EffectsGuide
from .integrand import ROUND, Draws, Integrand
from .particles import engine_integrand
from .proposal import Proposal, Weights


class Integral(NamedTuple):
    log_likelihood: np.ndarray  # by unit
    variance: np.ndarray  # of that, by Monte Carlo
    ess: np.ndarray
    draws: Draws


def likelihood_at(mode: Mode) -> AbstractLikelihood:
    """That of the search which found the mode, with any guide centred there."""
    searched: Any = mode.search.approximation
    if not searched.has_reference:
        return searched
    return CentredLikelihood(searched, mode.reference)  # pyright: ignore[reportCallIssue]


def integrate(
    likelihood: AbstractLikelihood,
    guide: EffectsGuide,
    common: np.ndarray,
    rng: np.random.Generator,
    *,
    budget: float,
    proposal: Proposal | None = None,
    runs: int = 1,
    keeps_states: bool = False,
) -> Integral:
    """For the one series of a batch, with about `budget` steps of path in each of the `runs`."""
    likelihood, guide = map_arrays(lambda part: part[0], (likelihood, guide))
    work = max(likelihood.work, 1)
    affordable, has_noise = budget / work, any(likelihood.problem.structure.noisy)
    # Each segment then averages its own paths, which beats averaging their products.
    if is_bridged := likelihood.is_bridged and not guide.score.size and not keeps_states:
        count = 2 if affordable < 2000 else 10
        paths = int(np.clip(affordable / count, 16, 1024))
    else:
        count = 20 * int(np.clip(affordable / 80, 1, 20))
        paths = int(np.clip(affordable / count, 1, 32)) if likelihood.noise_size * has_noise else 1
    integrand = Integrand(
        likelihood.with_paths(paths, is_for_logs=is_bridged),
        guide,
        proposal or Proposal.standard(*guide.score.shape),
        work * paths,
        width=10 if work * paths < 2e4 else 1,
        per_call=count,
    )
    white = integrand.proposal.white(rng, runs * count, is_stratified=True)
    draws = integrand.at(common, white, rng, keeps_states=keeps_states)
    weights, logs = draws.weights, draws.weights.log_weight
    ess = weights.ess * (paths if is_bridged else 1)
    if is_bridged and np.isfinite(logs).all():
        return Integral(logs.mean(0), logs.var(0, ddof=1) / len(logs), ess, draws)
    return Integral(weights.log_integral, weights.variance, ess, draws)


def integrate_each(
    likelihood: AbstractLikelihood,
    guide: EffectsGuide | None,
    commons: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """By point and unit: the log likelihood, and its variance. The engine's needs no `guide`."""
    if guide is None:
        points = np.tile(commons, (ROUND, 1))
        found = engine_integrand(likelihood).drawn(points, len(points), rng)
        weights = Weights(*(part.reshape(ROUND, len(commons), *part.shape[1:]) for part in found))
        return weights.log_integral, weights.variance
    is_exact = not likelihood.noise_size and not guide.score.size
    budget = likelihood.work * (1 if is_exact else 400)
    each = [integrate(likelihood, guide, common, rng, budget=budget)[:2] for common in commons]
    values, variances = np.swapaxes(each, 0, 1)
    return values, variances
