"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

They equal ArviZ's, and are vectorised over leading axes, which thousands of series need.
Draws have shape (..., chains, draws). A quantity that never varies gets NaN.
"""

import numpy as np
import scipy.fft
from scipy.special import ndtri


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., draws.shape[-1] - half :]], axis=-2)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Tied draws, as rejections leave, share their average rank."""
    size = draws.shape[-2] * draws.shape[-1]
    flat, index = draws.reshape(-1, size), np.arange(size, dtype=np.int32)
    order = np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]
    rises = np.pad(
        np.diff(flat.ravel()[order], axis=1) != 0, ((0, 0), (1, 1)), constant_values=True
    )
    low = np.maximum.accumulate(index * rises[:, :-1], axis=1)
    high = size - 1 - np.maximum.accumulate(index * rises[:, :0:-1], axis=1)[:, ::-1]
    scores = np.empty(flat.size)
    scores[order] = ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))[low + high]
    return scores.reshape(draws.shape)


def _r_hat(scores: np.ndarray) -> np.ndarray:
    length = scores.shape[-1]
    within = scores.var(-1, ddof=1).mean(-1)
    return np.sqrt((length - 1) / length + scores.mean(-1).var(-1, ddof=1) / within)


def _ess(scores: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    chains, length = scores.shape[-2:]
    means = scores.mean(-1, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = np.asarray(scipy.fft.rfft(scores - means, padded))
    power = (np.real(spectrum) ** 2 + np.imag(spectrum) ** 2).mean(-2)
    covariance = np.asarray(scipy.fft.irfft(power, padded))[..., :length] / length
    within = covariance[..., :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[..., :1] + means.var(-2, ddof=1))
    correlation[..., 0] = 1
    count = max((length - 1) // 2, 1)
    even = correlation[..., : 2 * count : 2]
    pairs = even + correlation[..., 1 : 2 * count : 2]
    used = np.minimum(
        np.logical_and.accumulate(pairs > 0, axis=-1).sum(-1, keepdims=True), count - 1
    )
    total = np.where(np.arange(count) < used, np.minimum.accumulate(pairs, axis=-1), 0).sum(-1)
    last = np.maximum(np.take_along_axis(even, used, axis=-1)[..., 0], 0)
    size = chains * length
    ess = size / np.maximum(2 * total - 1 + last, 1 / np.log10(size))
    return np.where(scores.max((-1, -2)) > scores.min((-1, -2)), ess, np.nan)


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return diagnose(draws, with_r_hat=False)[0]


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """The lesser effective sample size of the 5% and 95% quantiles."""
    if draws.shape[-1] < 4 or not draws.size:
        return np.full(draws.shape[:-2], np.nan)
    limits = np.quantile(draws, [0.05, 0.95], axis=(-2, -1), keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.fmin(*(_ess(_split(draws <= limit).astype(np.float32)) for limit in limits))


def diagnose(draws: np.ndarray, with_r_hat: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The bulk effective sample size and R-hat."""
    flat = draws.reshape(-1, *draws.shape[-2:])
    ess, r_hat = np.full((2, len(flat)), np.nan)
    block = max(1, 100_000 // (flat.shape[1] * flat.shape[2] + 1))  # one that stays in the cache
    with np.errstate(invalid="ignore", divide="ignore"):
        for first in range(0, len(flat) if draws.shape[-1] >= 4 else 0, block):
            rows = slice(first, first + block)
            part = _split(flat[rows])
            scores = _normal_scores(part)
            ess[rows] = _ess(scores)
            if with_r_hat:
                folded = np.abs(part - np.median(part, axis=(1, 2), keepdims=True))
                r_hat[rows] = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))
    return ess.reshape(draws.shape[:-2]), np.where(np.isnan(ess), np.nan, r_hat).reshape(
        draws.shape[:-2]
    )


def has_moved(draws: np.ndarray, roundings: float = 8) -> np.ndarray:
    """Whether the draws, along the last two axes, differ by more than rounding."""
    return np.ptp(draws, axis=(-2, -1)) > roundings * np.spacing(np.abs(draws[..., 0, 0]))
