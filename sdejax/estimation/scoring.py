"""The maximum of a likelihood whose paths are too long for importance sampling.

The score is the mean of a path's score over the paths' posterior (Fisher's identity), and Markov
chains can sample that. Here they also move the parameters, about a centre to which a normal law
tethers them in place of the prior. The regression of the score on the parameters then gives both
the slope and the information, and the centre takes Newton steps.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from .._numerics.runtime import as_working
from ..likelihoods.marginal import Weighted
from ..results.diagnostics import ess_bulk
from ..samplers import hamiltonian
from ..samplers.hmc import HMC
from ..samplers.plan import Plan
from ..sampling import driver
from ..sampling.chains import Chains, Record
from ..search import newton
from .importance import Integral
from .optimum import BOUNDARY, SINGULAR

_CHAINS, _MOST_ROUNDS = 8, 30
_TETHER = 0.7  # in standard errors. The maximum is that of the likelihood smoothed over so much
_PRECISE = 0.04  # likewise, of Monte Carlo error
_FLAT = 0.1  # a share of the tether's precision: if the data give less, they give none


class Scored(NamedTuple):
    position: np.ndarray
    precision: np.ndarray  # never singular
    covariance: np.ndarray
    faults: np.ndarray
    trace: list[np.ndarray]
    converged: bool
    chains: Chains


class _Regression(NamedTuple):
    mean: np.ndarray  # of the parameters
    score: np.ndarray  # there
    information: np.ndarray
    error: np.ndarray  # of the score, in the tether's white coordinates


def _scores(chains: Chains, record: Record) -> np.ndarray:
    """The parameters and their scores, with axes (2, chains, draws, p)."""
    root = np.asarray(chains.sampler.whitening.root[0], float)
    white, gradient = (part[0, ..., : len(root)] for part in record.draw.working)
    return np.stack([record.draw.point.common[0], (gradient + white) @ np.linalg.inv(root)])


def _regression(draws: np.ndarray, root: np.ndarray, guess: np.ndarray) -> _Regression:
    """Least squares with a symmetric slope, towards a `guess` that counts as a few draws."""
    means, size, inverse = draws.mean((1, 2)), len(root), np.linalg.inv(root)
    x = ((draws[0] - means[0]) @ inverse.T).reshape(-1, size)
    y = ((draws[1] - means[1]) @ root).reshape(-1, size)
    cross = size * root.T @ guess @ root - x.T @ y
    slope = solve_continuous_lyapunov(x.T @ x + size * np.eye(size), cross + cross.T)
    residuals = np.moveaxis((y + x @ slope).reshape(draws[1].shape), -1, 0)
    error = residuals.std((1, 2)) / np.sqrt(np.nan_to_num(ess_bulk(residuals), nan=1.0))
    return _Regression(means[0], means[1], inverse.T @ slope @ inverse, error)


def _faults(information: np.ndarray, widest: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    faults = np.full(len(widest), "", object)
    while len(free := np.flatnonzero(faults == "")):
        own = (information * newton.outer(widest))[np.ix_(free, free)]
        values, vectors = np.linalg.eigh(own)
        if values[0] > _FLAT:
            break
        is_alone = np.diag(own).min() <= _FLAT
        index = free[np.diag(own).argmin() if is_alone else np.abs(vectors[:, 0]).argmax()]
        faults[index] = BOUNDARY if is_alone and bounded[index] else SINGULAR
    return faults


def _tether(chains: Chains, centre: np.ndarray, root: np.ndarray) -> None:
    whitening = chains.sampler.whitening
    chains.tune(whitening=dataclasses.replace(whitening, centre=centre[None], root=root[None]))
    hamiltonian.restart(chains, chains.states.position)


def scored(plan: Plan, bar: Any) -> Scored:
    batch, mode = plan.batch, plan.mode
    assert mode is not None
    chains = driver.begin(HMC(), batch, _CHAINS, mode=mode).chains
    chains.sampler = dataclasses.replace(chains.sampler, is_tethered=True)
    bounded, spread = batch.structure.bounded(False), mode.search.spread.common[0, 0]
    trace, root = [np.asarray(mode.point.common[0], float)], np.asarray(mode.root[0], float)
    information = precision = newton.positive_inverse(root @ root.T, 1e-150)
    root, rounds, widest, is_precise = _TETHER * root, [], np.ones(len(root)), False
    for done in range(_MOST_ROUNDS):
        _tether(chains, trace[-1], root)
        if done in (2, 5) and chains.sampler.can_follow:
            hamiltonian.follow(chains)
        hamiltonian.run_adapting(chains, 1 if done else 3, 0.5)
        rounds.append(_scores(chains, hamiltonian.run_adapting(chains, 4 + done, 0.25)))
        recent = np.concatenate(rounds[(len(rounds) + 1) // 3 :], axis=2)
        found = _regression(recent, root, information)
        # Where the likelihood is flat, the chains must still stay near by.
        widest = np.where(bounded, 2.0, 2 * np.maximum(spread, np.abs(found.mean - trace[0])))
        information, size = found.information, newton.sizes(precision)
        curvature = newton.spectral(information / size, np.abs) * size
        step = newton.positive_inverse(curvature + np.diag(_FLAT / widest**2), 1e-150) @ found.score
        precision = curvature + np.diag(widest**-2.0)
        root = _TETHER * newton.inverse_root(precision)
        move = np.linalg.solve(root, found.mean + step - trace[-1])
        trace.append(trace[-1] + root @ move / max(1, np.abs(move).max() / 3))
        bar.update()
        # A direction without information has no maximum to settle at.
        change = np.sqrt(np.abs((shift := root @ move) @ information @ shift) / len(root))
        error = np.sqrt(np.mean(found.error**2)) / _TETHER
        is_near = done > 4 and np.sqrt(np.abs(step @ information @ step) / len(root)) < 0.3
        is_precise = bool(is_near and max(error, change / 2) < 2 * _PRECISE)
        if is_precise and max(error, change / 2) < _PRECISE:
            break
    faults, covariance = _faults(information, widest, bounded), 0 * information
    free = np.ix_(faults == "", faults == "")
    covariance[free] = np.linalg.inv(information[free])
    return Scored(trace[-1], precision, covariance, faults, trace, is_precise, chains)


def at_the_maximum(found: Scored) -> Integral:
    """Draws of the effects and the states, with the tether so short that the parameters stay."""
    chains = found.chains
    _tether(chains, found.position, as_working(1e-3 * newton.inverse_root(found.precision)))
    chains.run(8, 1)
    draws = [chains.advance(1, 1).draw for _ in range(400 // _CHAINS)]
    effects = np.concatenate([draw.point.effects[0, :, 0] for draw in draws])
    states = np.concatenate([draw.states[0, :, 0] for draw in draws])
    equal = np.zeros(effects.shape[:2])
    return Integral(equal[0], equal[0], equal[0], Weighted(equal, equal, effects, states, effects))
