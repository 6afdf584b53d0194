"""A mixture of Student's t distributions, fitted to weighted draws on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

COMPONENTS = 4
"""At most. Those that are not needed have no weight, so that stored mixtures have one shape."""

_DEGREES = 6  # tails that are heavier than a posterior's, at little cost in efficiency
_FITTED_DRAWS, _EM_STEPS = 600, 15


class Mixture(NamedTuple):
    shares: np.ndarray  # (components,)
    centres: np.ndarray  # (components, p)
    chols: np.ndarray  # (components, p, p)

    @classmethod
    def single(cls, centre: np.ndarray, chol: np.ndarray) -> "Mixture":
        return cls(np.ones(1), np.asarray(centre, float)[None], np.asarray(chol, float)[None])

    @classmethod
    def of_all(cls, mixtures: Sequence["Mixture"]) -> "Mixture":
        """With an equal share for each of their components."""
        _, centres, chols = map(np.concatenate, zip(*mixtures, strict=True))
        return cls(np.full(len(centres), 1 / len(centres)), centres, chols)

    def padded(self) -> "Mixture":
        index = np.minimum(np.arange(COMPONENTS), len(self.shares) - 1)
        shares = np.pad(self.shares, (0, COMPONENTS - len(self.shares)))
        return Mixture(shares, self.centres[index], self.chols[index])

    @property
    def mean(self) -> np.ndarray:
        return self.shares @ self.centres

    @property
    def covariance(self) -> np.ndarray:
        """Of the draws that it was fitted to."""
        away = self.centres - self.mean
        each = self.chols @ self.chols.swapaxes(1, 2) + away[:, :, None] * away[:, None]
        return np.tensordot(self.shares, each, 1)

    def draw(self, rng: np.random.Generator, count: int, scale: float | None = None) -> np.ndarray:
        """With a `scale`, the components are normal and so many times as wide."""
        component = rng.choice(len(self.shares), count, p=self.shares)
        white = rng.normal(size=(count, self.centres.shape[1], 1))
        white *= scale or np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1, 1)))
        return self.centres[component] + (self.chols[component] @ white)[..., 0]

    def _squares(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By component: the points' squared distances, and the log of its share over its volume."""
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.chols).swapaxes(1, 2)
        with np.errstate(divide="ignore"):
            return (white**2).sum(-1), (np.log(self.shares) - np.linalg.slogdet(self.chols)[1])[
                :, None
            ]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        (squares, log_shares), size = self._squares(points), points.shape[1]
        constant = gammaln((_DEGREES + size) / 2) - gammaln(_DEGREES / 2)
        constant -= size / 2 * np.log(_DEGREES * np.pi)
        terms = log_shares - (_DEGREES + size) / 2 * np.log1p(squares / _DEGREES)
        return constant + np.logaddexp.reduce(terms, axis=0)


def effective_size(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (softmax(log_weights) ** 2).sum())


def _moments(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """From each component's weights on the points."""
    totals, size = weights.sum(1), points.shape[1]
    centres = weights @ points / totals[:, None]
    away = points - centres[:, None]
    covariances = (away * weights[..., None]).swapaxes(1, 2) @ away / totals[:, None, None]
    # Few draws understate the spread in some direction, so their correlations are shrunk.
    counts = totals**2 / (weights**2).sum(1)
    covariances += np.eye(size) * (covariances * (size / counts**2)[:, None, None] + 1e-100)
    return Mixture(totals / totals.sum(), centres, np.linalg.cholesky(covariances))


def _by_em(points: np.ndarray, weights: np.ndarray, start: Mixture) -> tuple[Mixture, float]:
    """A mixture of normal distributions, and its mean log density; -inf if a component starves."""
    mixture, score = start, -np.inf
    for _ in range(_EM_STEPS):
        squares, log_shares = mixture._squares(points)
        terms = log_shares - squares / 2
        totals = np.logaddexp.reduce(terms, axis=0)
        shares, score = np.exp(terms - totals) * weights, float(weights @ totals)
        if not (shares.sum(1) ** 2 > (2 * points.shape[1] + 3) * (shares**2).sum(1)).all():
            return start, -np.inf
        mixture = _moments(points, shares)
    return mixture, score


def _splits(mixture: Mixture, points: np.ndarray, rng: np.random.Generator) -> Mixture:
    """With one more component, at a draw that the others explain poorly."""
    squares = mixture._squares(points)[0]
    chosen = rng.choice(len(points), p=squares.min(0) / squares.min(0).sum())
    chols = np.concatenate([mixture.chols, mixture.chols[[squares[:, chosen].argmin()]] / 2])
    centres = np.concatenate([mixture.centres, points[[chosen]]])
    return Mixture(np.full(len(chols), 1 / len(chols)), centres, chols)


def fitted(points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """With as many components as Akaike's criterion supports, by a margin of two."""
    count, size = effective_size(log_weights), points.shape[1]
    # Resampling keeps the work small, and the weights of what is kept.
    total = np.cumsum(np.exp(log_weights - logsumexp(log_weights)))
    places = np.searchsorted(total, (np.arange(_FITTED_DRAWS) + 0.5) / _FITTED_DRAWS * total[-1])
    kept, repeats = np.unique(places, return_counts=True)
    points, weights = points[kept], repeats / _FITTED_DRAWS
    best = _moments(points, weights[None])
    score = -size / 2 - np.linalg.slogdet(best.chols[0])[1]
    penalty = (size + 1) * (size + 2) / min(count, _FITTED_DRAWS)
    while size and len(best.shares) < COMPONENTS:
        trials = [_by_em(points, weights, _splits(best, points, rng)) for _ in range(3)]
        larger, later = max(trials, key=lambda trial: trial[1])
        if not later > score + penalty:
            break
        best, score = larger, later
    return best
