"""The maximum of a likelihood that only a particle filter can estimate, and that has no gradient.

Its estimates at points about a centre are regressed on the exponential of a quadratic. They are
unbiased, so that fit is too, and a filter that loses all its particles does it no harm.
"""

from typing import Any

import numpy as np
import scipy
from scipy.special import logsumexp

from ..integration.particles import engine_integrand
from ..mcmc.independence.estimates import BATCH
from ..mcmc.independence.tempering import round_size
from ..planning.particles import Tuner
from .scoring import CHAINS, TETHER, Regression, Scored, tethered_maximum

_BATCHES = 32  # of the jackknife


def _regression(
    points: np.ndarray, logs: np.ndarray, factor: np.ndarray, guess: np.ndarray
) -> Regression:
    """By Poisson's likelihood, towards a `guess` of the information that counts as one draw."""
    size, inverse = len(factor), np.linalg.inv(factor)
    values = len(logs) * np.exp(logs - logsumexp(logs))
    if not np.isfinite(values).all():  # every filter was lost
        unknown = np.full(size, np.inf)
        return Regression(points.mean(0), np.zeros(size), guess, unknown, np.stack([guess] * 2))
    mean, (i, j) = values @ points / len(values), np.triu_indices(size)
    x, halves = (points - mean) @ inverse.T, np.where(i == j, 0.5, 1.0)
    features = np.column_stack([np.ones(len(x)), x, -halves * x[:, i] * x[:, j]])
    prior = np.concatenate([np.zeros(1 + size), (factor.T @ guess @ factor)[i, j]])
    prior[0] = np.log(len(x)) - logsumexp(features @ prior)

    def fitted(coefficients: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(features @ coefficients, 50))

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        means, away = fitted(coefficients), coefficients - prior
        value = means.sum() - values @ features @ coefficients + away @ away / 2
        return value, (means - values) @ features + away

    def hessian(coefficients: np.ndarray) -> np.ndarray:
        return (features.T * fitted(coefficients)) @ features + np.eye(len(prior))

    best = scipy.optimize.minimize(loss, prior, jac=True, hess=hessian, method="trust-exact").x
    # One Newton step gives the fit without each batch.
    terms = (fitted(best) - values)[:, None] * features
    pulls = terms.reshape(-1, _BATCHES, len(prior)).sum(0) * _BATCHES / (_BATCHES - 1)
    replicates = best + np.linalg.solve(hessian(best), (pulls - pulls.mean(0)).T).T
    scores, curvatures = replicates[:, 1 : 1 + size], np.zeros((_BATCHES, size, size))
    curvatures[:, i, j] = curvatures[:, j, i] = replicates[:, 1 + size :]
    is_enough = len(values) ** 2 / (values @ values) > 2 * len(prior)
    return Regression.of(mean, scores, curvatures, factor, is_enough)


def filtered_maximum(tuner: Tuner, bounded: np.ndarray, bar: Any) -> Scored:
    """From the likeliest of the posterior's modes, for which the filter was tuned."""
    integrand, rng, rounds = engine_integrand(tuner.likelihood), tuner.rng, []

    def measure(centre: np.ndarray, factor: np.ndarray, guess: np.ndarray) -> tuple[Any, float]:
        white = rng.normal(size=((1 + len(rounds)) * round_size(tuner.size), tuner.size))
        points = centre + white @ factor.T / TETHER
        weights = integrand.drawn(points, len(points), rng)
        rounds.append((points, weights.log_weight.sum(1)))
        recent = map(np.concatenate, zip(*rounds[(len(rounds) + 1) // 3 :], strict=True))
        spent = sum(len(points) for points, _ in rounds) * tuner.likelihood.work / CHAINS
        return _regression(*recent, factor, guess), spent  # pyright: ignore[reportCallIssue]

    _, centres, chols = tuner.proposal
    heights = [integrand.drawn(centre, BATCH, rng).log_ratio.sum() for centre in centres]
    best, spread = np.argmax(heights), np.diag(tuner.prior.chols[0])
    return tethered_maximum(
        measure, centres[best], chols[best] @ chols[best].T, bounded, spread, bar
    )


def secondary_mode(tuner: Tuner) -> int:
    """The coordinate in which another of the posterior's modes lies plainly apart, or -1."""
    shares, centres, chols = tuner.proposal
    best, sds = shares.argmax(), np.linalg.norm(chols, axis=-1)
    apart = (np.abs(centres - centres[best]) / (sds + sds[best]))[shares > 0.02].max(0)
    return int(apart.argmax()) if apart.max() > 3.5 else -1
