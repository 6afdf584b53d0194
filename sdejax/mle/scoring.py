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

from ..diagnostics.convergence import ess_bulk
from ..integration.importance import Integral
from ..integration.marginal import Weighted
from ..mcmc import driver
from ..mcmc.chains import Chains, Record
from ..mcmc.gradient import hamiltonian
from ..mcmc.gradient.hmc import HMC
from ..optimize import newton
from ..planning.plan import Plan
from .optimum import BOUNDARY, SINGULAR

_CHAINS, _MOST_ROUNDS = 8, 16
_TETHER = 0.7  # in standard errors. The maximum is that of the likelihood smoothed over so much
_PRECISE, _TOLERABLE = 0.03, 0.15  # likewise, of Monte Carlo error
_BUDGET = 1e8  # steps of path, past which a tolerable error will do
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
    """The parameters, their scores and the forces on them, with axes (3, chains, draws, p)."""
    root = np.asarray(chains.sampler.whitening.root[0], float)
    white, gradient = (part[0, ..., : len(root)] for part in record.draw.working)
    slopes = np.stack([gradient + white, gradient]) @ np.linalg.inv(root)
    return np.stack([record.draw.point.common[0], *slopes])


def _error(draws: np.ndarray) -> np.ndarray:
    """Of the means over chains and draws, which are the first two axes."""
    draws = np.moveaxis(draws, -1, 0)
    return draws.std((1, 2)) / np.sqrt(np.nan_to_num(ess_bulk(draws), nan=1.0))


def _regression(draws: np.ndarray, root: np.ndarray, guess: np.ndarray) -> _Regression:
    """Least squares with a symmetric slope, towards a `guess` that counts as a few draws."""
    means, size, inverse = draws.mean((1, 2)), len(root), np.linalg.inv(root)
    x = ((draws[0] - means[0]) @ inverse.T).reshape(-1, size)
    y = ((draws[1] - means[1]) @ root).reshape(-1, size)
    cross = size * root.T @ guess @ root - x.T @ y
    slope = solve_continuous_lyapunov(x.T @ x + size * np.eye(size), cross + cross.T)
    error = _error((y + x @ slope).reshape(draws[1].shape))
    # The forces average to zero, unless they miss something: a jump in the density, or the part
    # of the noise's slope that a step damps near a bound. The scores then miss the same.
    missed, doubt = means[2] @ root, _error(draws[2] @ root)
    is_biased = np.abs(missed) > 2.5 * doubt
    means[1] -= (missed * is_biased) @ inverse
    error = np.where(is_biased, np.maximum(error, doubt), error)
    error = np.where(x.std(0).min() > 0.05, error, np.inf)  # chains that are stuck show nothing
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


def _tether(chains: Chains, centre: np.ndarray, root: np.ndarray, *, stays: bool) -> None:
    """Unless a chain `stays` at its parameters, it moves with the tether."""
    old, position = chains.sampler.whitening, np.array(chains.states.position, float)
    if stays:
        position[..., : len(root)] = (chains.states.aux[0].common - centre) @ np.linalg.inv(root).T
    chains.tune(whitening=dataclasses.replace(old, centre=centre[None], root=root[None]))
    hamiltonian.restart(chains, position)


def _near_the_posterior(plan: Plan) -> tuple[Chains, np.ndarray]:
    """Warm chains and their last draws. The search's curvature can be far from the likelihood's."""
    chains = driver.begin(HMC(), plan.batch, _CHAINS, mode=plan.mode).chains
    for stage in hamiltonian.warm_up(0.0, (4, 8, 8))[:-1]:
        stage(chains)
    draws = hamiltonian.run_adapting(chains, 10, 0.3).draw.point.common[0]
    chains.sampler = dataclasses.replace(chains.sampler, is_tethered=True)
    chains.tune(duration=np.full(1, np.pi / 2))
    return chains, np.concatenate(draws, dtype=float)


def scored(plan: Plan, bar: Any) -> Scored:
    assert plan.mode is not None
    chains, draws = _near_the_posterior(plan)
    bounded, spread = plan.batch.structure.bounded(False), plan.mode.search.spread.common[0, 0]
    trace, rounds, is_precise = [draws.mean(0)], [], False
    information = newton.positive_inverse(np.atleast_2d(np.cov(draws.T)), 1e-150)
    axes, widest = newton.inverse_root(information), spread
    for done in range(_MOST_ROUNDS):
        _tether(chains, trace[-1], _TETHER * axes, stays=True)
        hamiltonian.run_adapting(chains, 1, 0.5)
        rounds.append(_scores(chains, hamiltonian.run_adapting(chains, 6 + done, 0.25)))
        recent = np.concatenate(rounds[(len(rounds) + 1) // 3 :], axis=2)
        found = _regression(recent, _TETHER * axes, information)
        information = found.information
        # Where the likelihood is flat, the chains must still stay near by.
        widest = np.where(bounded, 2.0, np.maximum(2 * spread, np.abs(found.mean - trace[0])))
        precision = information + np.diag(widest**-2.0)
        # So few draws give a rough curvature, which is therefore heeded only a little at a time.
        white = axes.T @ precision @ axes
        step = newton.spectral(white, lambda v: 1 / np.maximum(v, 0.5)) @ axes.T @ found.score
        move = np.linalg.solve(axes, found.mean - trace[-1]) + step
        trace.append(trace[-1] + axes @ move / max(1, np.linalg.norm(move) / 2))
        change = np.sqrt(np.abs(move @ axes.T @ information @ axes @ move) / len(move))
        axes = axes @ newton.spectral(white, lambda v: np.clip(v, 0.25, 4) ** -0.2)
        bar.update()
        error = max(np.sqrt(np.mean(found.error**2)) / _TETHER, change / 1.5)
        is_precise = bool(done > 2 and error < _TOLERABLE and np.abs(step).max() < 0.5)
        is_precise &= bool(np.linalg.eigvalsh(white)[0] > 0.25)  # or the axes are still a prior's
        spent = chains.iteration * int(chains.sampler.num_steps[0]) * chains.sampler.likelihood.work
        if is_precise and (error < _PRECISE or spent > _BUDGET):
            break
    precision = newton.positive_inverse(axes @ axes.T, 1e-150)
    faults, covariance = _faults(information, widest, bounded), 0 * information
    free = np.ix_(faults == "", faults == "")
    covariance[free] = np.linalg.inv(information[free])
    return Scored(trace[-1], precision, covariance, faults, trace, is_precise, chains)


def at_the_maximum(found: Scored) -> Integral:
    """Draws of the effects and the states, with the tether so short that the parameters stay."""
    chains = found.chains
    _tether(chains, found.position, 1e-3 * newton.inverse_root(found.precision), stays=False)
    chains.run(8, 1)
    draws = [chains.advance(1, 1).draw for _ in range(400 // _CHAINS)]
    effects = np.concatenate([draw.point.effects[0, :, 0] for draw in draws])
    states = np.concatenate([draw.states[0, :, 0] for draw in draws])
    equal = np.zeros(effects.shape[:2])
    return Integral(equal[0], equal[0], equal[0], Weighted(equal, equal, effects, states, effects))
