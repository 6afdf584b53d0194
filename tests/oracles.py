"""Right answers that use nothing of sdejax: dense Gaussian algebra, and quadrature on grids."""

import itertools

import numpy as np
import scipy.linalg
from scipy.special import logsumexp


def _transposed(matrix):
    return np.swapaxes(matrix, -1, -2)


def _exact_step(slope, covariance, dt):
    d = slope.shape[-1]
    slope, covariance = np.broadcast_arrays(slope, covariance)
    blocks = scipy.linalg.expm(
        np.block([[-slope, covariance], [0 * slope, _transposed(slope)]]) * dt
    )
    transition = _transposed(blocks[..., d:, d:])
    return transition, transition @ blocks[..., :d, d:]


def linear_law(slope, covariance, start, times, steps, *, t0=0.0, offset=None, jump=None):
    """The mean and covariance of all states at `times`, flattened, under dX = (AX + b) dt + noise.

    `steps` counts the Euler steps of each interval, or is None for the SDE itself. `offset(t)` is
    b, and `jump(t)` is `(keep, add)`, applied as an interval starts. Leading axes broadcast.
    """
    slope, covariance = np.asarray(slope, float), np.asarray(covariance, float)
    d, n = slope.shape[-1], len(times)
    batch = np.broadcast_shapes(slope.shape[:-2], covariance.shape[:-2])
    mean, joint = np.zeros((*batch, n + 1, d)), np.zeros((*batch, (n + 1) * d, (n + 1) * d))
    mean[..., 0, :] = start
    for i, (begin, end) in enumerate(itertools.pairwise([t0, *times])):
        keep, add = jump(begin) if jump else (np.ones(d), 0.0)
        total, noise, x = np.diag(keep), np.zeros((d, d)), mean[..., i, :] * keep + add
        count = 1 if steps is None else np.broadcast_to(steps, n)[i]
        dt = (end - begin) / count
        step, added = (
            (np.eye(d) + slope * dt, covariance * dt)
            if steps is not None
            else _exact_step(slope, covariance, dt)
        )
        for k in range(count):
            x = (step @ x[..., None])[..., 0] + (offset(begin + k * dt) * dt if offset else 0)
            total, noise = step @ total, step @ noise @ _transposed(step) + added
        old, new = slice(i * d, (i + 1) * d), slice((i + 1) * d, (i + 2) * d)
        mean[..., i + 1, :] = x
        joint[..., new, :] = total @ joint[..., old, :]
        joint[..., :, new] = _transposed(joint[..., new, :])
        joint[..., new, new] = total @ joint[..., old, old] @ _transposed(total) + noise
    return mean[..., 1:, :].reshape(*batch, -1), joint[..., d:, d:]


def condition(mean, covariance, matrix, values, error):
    """The log density of `values` (times, columns), and the states' moments given them."""
    values = np.asarray(values, float)
    seen, identity = ~np.isnan(values).ravel(), np.eye(len(values))
    matrix, error = np.kron(identity, matrix)[seen], np.kron(identity, error)[seen][:, seen]
    residual, cross = values.ravel()[seen] - mean @ matrix.T, matrix @ covariance
    root = np.linalg.cholesky(cross @ matrix.T + error)
    white, gain = np.linalg.solve(root, residual[..., None]), np.linalg.solve(root, cross)
    log_density = (
        -0.5 * ((white**2).sum((-1, -2)) + seen.sum() * np.log(2 * np.pi))
        - np.linalg.slogdet(root)[1]
    )
    return (
        log_density,
        mean + (white * gain).sum(-2),
        np.diagonal(covariance, 0, -2, -1) - (gain**2).sum(-2),
    )


def grid_moments(log_density, values, variances=0.0):
    """The mean and s.d. of a quantity with these conditional moments, on an even grid."""
    weights = np.exp(log_density - logsumexp(log_density))
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * ((values - mean) ** 2 + variances)).sum())


def ou_log_density(rate, sigma, before, after, duration):
    variance = sigma**2 * -np.expm1(-2 * rate * duration) / (2 * rate)
    return -0.5 * (
        (after - before * np.exp(-rate * duration)) ** 2 / variance + np.log(2 * np.pi * variance)
    )


def mixed_ou_log_likelihood(gamma, sigma, paths):
    """For paths (units, times) seen one unit of time apart, whose rates are Exponential(gamma)."""
    logs = np.linspace(-9, 3.5, 500)
    rates = np.exp(logs)[:, None, None]
    terms = ou_log_density(rates, sigma, paths[:, :-1], paths[:, 1:], 1.0).sum(-1)
    terms += (np.log(gamma) - gamma * np.exp(logs) + logs)[:, None]
    return (logsumexp(terms, axis=0) + np.log(logs[1] - logs[0])).sum()


def scalar_log_likelihood(step, log_densities, start, grid, steps):
    """Filter a scalar Euler chain on a grid. `step(x)` gives the next state's mean and s.d."""

    def kernel(x):
        mean, sd = (np.asarray(part)[..., None] for part in step(x))
        return (
            np.exp(-0.5 * ((grid - mean) / sd) ** 2)
            / (sd * np.sqrt(2 * np.pi))
            * (grid[1] - grid[0])
        )

    matrix, mass, total = kernel(grid), None, 0.0
    for log_density in log_densities:
        for _ in range(steps):
            mass = kernel(np.float64(start)) if mass is None else mass @ matrix
        mass = mass * np.exp(log_density(grid))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total
