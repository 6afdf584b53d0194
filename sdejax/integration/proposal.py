"""Importance sampling of several integrals side by side, each about a normal, on the host."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

_CHANCES = np.array([0.75, 0.18, 0.07])
_WIDENINGS = np.array([0.0, 1.5, 6.0])  # in one dimension; in more, each wider one keeps closer


class Weights(NamedTuple):
    """With leading axes (draws, integrals).

    A share is the proposal's normal density over its whole mixture, so the shares average to one.
    Dividing by their sum leaves no error where the integrand is that normal density.
    """

    white: np.ndarray  # the positions, in the coordinates in which that normal is N(0, I)
    log_weight: np.ndarray  # the integrand over its density
    log_share: np.ndarray

    def joined(self, other: "Weights") -> "Weights":
        return Weights(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def log_ratio(self) -> np.ndarray:
        total = logsumexp(self.log_weight + self.log_share, axis=0)
        return total - np.asarray(logsumexp(self.log_share, axis=0))

    @property
    def terms(self) -> np.ndarray:
        """Each draw's part of each integral."""
        return _normalised(self.log_weight + self.log_share)

    @property
    def ess(self) -> np.ndarray:
        squares = (self.terms**2).sum(0)
        return np.where(squares > 0, 1 / squares, 0.0)

    @property
    def log_integral(self) -> np.ndarray:
        """Less its bias, to second order, which would add up over many integrals."""
        return self.log_ratio + (self.terms**2 - _normalised(self.log_share) ** 2).sum(0) / 2

    @property
    def log_unbiased(self) -> np.ndarray:
        """Likewise, but it is the integral and not its log that has no bias."""
        shares = _normalised(self.log_share)
        return self.log_ratio + (shares * (self.terms - shares)).sum(0)

    @property
    def variance(self) -> np.ndarray:
        """Of the log, by the jackknife, which grows as it should if one draw outweighs the rest."""
        count, shares = len(self.white), _normalised(self.log_share)
        without = np.log(np.maximum(1 - self.terms, 1e-12)) - np.log1p(-shares)
        return np.where(np.isfinite(self.log_ratio), (count - 1) * without.var(0), np.inf)


def _normalised(logs: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.exp(logs - logsumexp(logs, axis=0)))


class Proposal(NamedTuple):
    """For each integral: a normal, mixed with two wider ones that cover the tails."""

    centre: np.ndarray  # (integrals, n)
    chol: np.ndarray  # (integrals, n, n)

    @classmethod
    def standard(cls, integrals: int, size: int) -> "Proposal":
        return cls(np.zeros((integrals, size)), np.tile(np.eye(size), (integrals, 1, 1)))

    @property
    def _scales(self) -> np.ndarray:
        return 1 + _WIDENINGS / math.sqrt(max(self.centre.shape[1], 1))

    def white(
        self, rng: np.random.Generator, count: int, *, is_stratified: bool = False
    ) -> np.ndarray:
        """If `is_stratified`, each part of the mixture gets its due, however few the draws."""
        uniform = rng.random((count, len(self.centre), 1))
        if is_stratified:
            uniform = (np.arange(count)[:, None, None] + uniform[0]) / count
        scales = self._scales[np.searchsorted(np.cumsum(_CHANCES[:-1]), uniform)]
        return scales * rng.normal(size=(count, *self.centre.shape))

    def place(self, white: np.ndarray) -> np.ndarray:
        return self.centre + (self.chol @ white[..., None])[..., 0]

    def weigh(self, white: np.ndarray, log_integrand: np.ndarray) -> Weights:
        size, squares, scales = white.shape[-1], (white**2).sum(-1), self._scales
        parts = np.log(_CHANCES) - size * np.log(scales) - squares[..., None] / (2 * scales**2)
        log_volume = np.linalg.slogdet(self.chol)[1] + size / 2 * math.log(2 * math.pi)
        log_share = -squares / 2 - np.asarray(logsumexp(parts, axis=-1))
        return Weights(white, log_integrand + log_volume + squares / 2, log_share)

    def _moved(self, where: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> "Proposal":
        chol = np.linalg.cholesky(np.where(where[:, None, None], covariance, np.eye(len(mean.T))))
        return Proposal(self.place(np.where(where[:, None], mean, 0.0)), self.chol @ chol)

    def fitted(self, pilot: Callable[["Proposal"], Weights], rounds: int = 5) -> "Proposal":
        """To the integrands, by `pilot` runs. It is `self` if they find no fault with that."""
        proposal = self
        for _ in range(rounds if self.centre.size else 0):
            weights = pilot(proposal)
            if exact := proposal._if_normal(weights):
                return exact
            if not (moved := proposal._adapted(weights)):
                break
            proposal = moved
        return proposal

    def _adapted(self, weights: Weights) -> "Proposal | None":
        """Moved towards the weighted draws, wherever they plainly lie elsewhere."""
        terms, white, ess, size = weights.terms, weights.white, weights.ess, self.centre.shape[1]
        mean = np.einsum("du,dui->ui", terms, white)
        excess = np.einsum("du,dui,duj->uij", terms, white - mean, white - mean) - np.eye(size)
        distance = ess * ((mean**2).sum(1) + (excess**2).sum((1, 2)) / 2)
        is_off = distance > size * (size + 3) + 6
        if not is_off.any():
            return None
        credit = (ess / (ess + 2 * size + 5))[:, None, None]
        return self._moved(is_off, mean, np.eye(size) + credit * excess)

    def _if_normal(self, weights: Weights) -> "Proposal | None":
        """The integrands themselves, if their logs are all quadratic."""
        size = self.centre.shape[1]
        i, j = np.triu_indices(size)
        enough = slice(2 * (size + len(i)) + 32)
        white, logs = weights.white[enough].swapaxes(0, 1), weights.log_weight[enough].T[..., None]
        features = np.concatenate([np.ones(logs.shape), white, white[..., i] * white[..., j]], -1)
        if features.shape[1] < features.shape[2] + 8 or not np.isfinite(logs).all():
            return None
        logs = logs - logs.mean(1, keepdims=True)
        fitted = np.linalg.pinv(features) @ logs
        if np.abs(features @ fitted - logs).max() > 1e-6:
            return None
        hessian = np.zeros(self.chol.shape)
        hessian[:, i, j] = fitted[:, size + 1 :, 0]
        precision = np.eye(size) - hessian - hessian.swapaxes(1, 2)
        if np.linalg.eigvalsh(precision).min() <= 0:
            return None
        covariance = np.linalg.inv(precision)
        mean = (covariance @ fitted[:, 1 : size + 1])[..., 0]
        return self._moved(np.ones(len(mean), bool), mean, covariance)
