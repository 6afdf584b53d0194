"""The maximum of a likelihood whose paths are too long for importance sampling.

The score is the mean of a path's score over the paths' posterior (Fisher's identity), and Markov
chains can sample that. Here they also move the parameters, about a centre to which a normal density
tethers them in place of the prior. The regression of the score on the parameters then gives both
the gradient and the information, and the centre takes Newton steps.

A long path's score is noisy. But the force on the parameters, which is the score plus the tether's
pull, has mean zero and a covariance with them of minus one (Stein's identity). So it is a control
variate for both. With its full weight, the information is read from the draws' spread alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from .._numerics.deadline import is_overdue
from ..mcmc import driver
from ..mcmc.chains import Chains, Record
from ..mcmc.gradient import hamiltonian
from ..mcmc.gradient.hmc import HMC
from ..optimize import newton
from ..planning.plan import Plan
from .optimum import BOUNDARY, SINGULAR

CHAINS, _MOST_ROUNDS = 8, 32
TETHER = 0.7  # in standard errors. The maximum is that of the likelihood smoothed over so much
_PRECISE, _TOLERABLE = 0.03, 0.15  # likewise, of Monte Carlo error
_PRECISE_SE = 0.03  # the Monte Carlo error of a standard error, as a share of it
TOLERABLE_SE = 0.05  # beyond which two seeds' standard errors may well differ by 15%
_BUDGET = 1e8  # steps of path, past which tolerable errors will do
_MOST_WORK = 10 * _BUDGET  # past which a standard error is left as it is
_FLAT = 0.1  # a share of the tether's precision: if the data give less, they give none


class Scored(NamedTuple):
    position: np.ndarray
    precision: np.ndarray  # never singular
    covariance: np.ndarray
    faults: np.ndarray
    trace: list[np.ndarray]
    converged: bool
    se_errors: np.ndarray  # the Monte Carlo error of each standard error, as a share of it
    information: np.ndarray  # zero for a coordinate at fault


class Regression(NamedTuple):
    mean: np.ndarray  # of the parameters
    score: np.ndarray  # there
    information: np.ndarray
    error: np.ndarray  # of the score, in the tether's white coordinates
    replicates: np.ndarray  # of the information, each without one batch of the draws

    @classmethod
    def of(
        cls, mean: np.ndarray, scores: Any, informations: Any, factor: np.ndarray, is_sound: bool
    ) -> "Regression":
        """From the jackknife's replicates, in the white coordinates of the tether's `factor`."""
        inverse = np.linalg.inv(factor)
        error = np.where(is_sound, np.sqrt(_jackknife(scores, scores)), np.inf)
        replicates = inverse.T @ informations @ inverse
        return cls(mean, scores.mean(0) @ inverse, replicates.mean(0), error, replicates)


def _scores(chains: Chains, record: Record) -> np.ndarray:
    """The parameters, their scores and the forces on them, with axes (3, chains, draws, p)."""
    factor = np.asarray(chains.sampler.whitening.root[0], float)
    white, gradient = (part[0, ..., : len(factor)] for part in record.draw.working)
    gradients = np.stack([gradient + white, gradient]) @ np.linalg.inv(factor)
    return np.stack([record.draw.point.common[0], *gradients])


def _jackknife(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance of two estimates, from their replicates along the first axis."""
    return (len(first) - 1) * ((first - first.mean(0)) * (second - second.mean(0))).mean(0)


def _controlled(plain: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Replicates of `plain`, less as much of `control` as leaves the least squared error.

    The control has mean zero unless the forces miss something: a jump in the density, or the part
    of the noise's gradient that a step damps near a bound. The scores then miss the same.
    """
    variance = _jackknife(control, control)
    missed = np.maximum(control.mean(0) ** 2 - 9 * variance, 0)
    weight = (_jackknife(plain, control) + missed) / (variance + missed + 1e-300)
    return plain - np.clip(weight, 0, 1) * control


def _regression(draws: np.ndarray, factor: np.ndarray, guess: np.ndarray) -> Regression:
    """Least squares with a symmetric slope, towards a `guess` that counts as a few draws."""
    mean, size, inverse = draws[0].mean((0, 1)), len(factor), np.linalg.inv(factor)
    white = np.stack([(draws[0] - mean) @ inverse.T, draws[1] @ factor, draws[2] @ factor])
    identity, prior = np.eye(size), size * factor.T @ guess @ factor
    white = white.reshape(3, -1, size)
    # A batch is a chain, or a stretch of one that is long enough to stand alone.
    count = draws.shape[1] * int(np.clip(draws.shape[2] // 100, 1, 4))
    means, slopes = [], []
    for batch in np.array_split(np.arange(white.shape[1]), count):
        kept = np.delete(white, batch, axis=1)
        means.append(kept.mean(1))
        x, scores, forces = kept - means[-1][:, None]
        crosses = (prior - x.T @ scores, -x.T @ forces - len(x) * identity)
        gram = x.T @ x + size * identity
        slopes.append([solve_continuous_lyapunov(gram, cross + cross.T) for cross in crosses])
    slopes = _controlled(*np.swapaxes(slopes, 0, 1))
    x, scores, forces = np.swapaxes(means, 0, 1)
    scores = _controlled(scores + x @ slopes.mean(0), forces)
    has_moved = white[0].std(0).min() > 0.05  # chains that are stuck show nothing
    return Regression.of(mean, scores, slopes, factor, has_moved)


def _se_errors(replicates: np.ndarray, free: np.ndarray) -> np.ndarray:
    variances = newton.diagonal(np.linalg.inv(replicates[:, free][:, :, free]))
    logs, errors = np.log(np.abs(variances)) / 2, np.zeros(len(free))
    errors[free] = np.where((variances > 0).all(0), np.sqrt(_jackknife(logs, logs)), np.inf)
    return errors


def _faults(information: np.ndarray, widest: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    faults = np.full(len(widest), "", object)
    while len(free := np.flatnonzero(faults == "")):
        scaled = (information * newton.outer(widest))[np.ix_(free, free)]
        values, vectors = np.linalg.eigh(scaled)
        if values[0] > _FLAT:
            break
        is_alone = np.diag(scaled).min() <= _FLAT
        index = free[np.diag(scaled).argmin() if is_alone else np.abs(vectors[:, 0]).argmax()]
        faults[index] = BOUNDARY if is_alone and bounded[index] else SINGULAR
    return faults


def _tether(chains: Chains, centre: np.ndarray, factor: np.ndarray, *, stays: bool) -> None:
    """Unless a chain `stays` at its parameters, it moves with the tether."""
    old, position = chains.sampler.whitening, np.array(chains.states.position, float)
    if stays:
        position[..., : len(factor)] = (chains.states.aux[0].common - centre) @ np.linalg.inv(
            factor
        ).T
    chains.tune(whitening=dataclasses.replace(old, centre=centre[None], root=factor[None]))
    hamiltonian.restart(chains, position)


def _near_the_posterior(plan: Plan) -> tuple[Chains, np.ndarray]:
    """Warm chains and their last draws. The search's curvature can be far from the likelihood's."""
    chains = driver.begin(HMC(), plan.batch, CHAINS, mode=plan.mode).chains
    for stage in hamiltonian.warm_up(0.0, (4, 8, 8))[:-1]:
        stage(chains)
    draws = hamiltonian.run_adapting(chains, 10, 0.3).draw.point.common[0]
    chains.sampler = dataclasses.replace(chains.sampler, is_tethered=True)
    chains.tune(duration=np.full(1, np.pi / 2))
    return chains, np.concatenate(draws, dtype=float)


def tethered_maximum(
    measure: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[Regression, float]],
    start: np.ndarray,
    covariance: np.ndarray,
    bounded: np.ndarray,
    spread: np.ndarray,
    bar: Any,
) -> Scored:
    """By Newton steps, until the Monte Carlo errors are small. `spread` is that of the priors.

    `measure(centre, factor, guess)` draws about a tether, and also gives the work spent so far.
    """
    trace, is_precise, information = [start], False, newton.positive_inverse(covariance, 1e-150)
    axes, faults, se_errors = newton.inverse_root(information), np.zeros(0), np.zeros(0)
    for done in range(_MOST_ROUNDS):
        found, spent = measure(trace[-1], TETHER * axes, information)
        information = found.information
        # Where the likelihood is flat, the draws must still stay near by.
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
        error = max(np.sqrt(np.mean(found.error**2)) / TETHER, change / 1.5)
        is_precise = bool(done > 2 and error < _TOLERABLE and np.abs(step).max() < 0.5)
        is_precise &= bool(np.linalg.eigvalsh(white)[0] > 0.25)  # or the axes are still a prior's
        faults = _faults(information, widest, bounded)
        se_errors = _se_errors(found.replicates, faults == "")
        if is_precise and error < _PRECISE and se_errors.max() < _PRECISE_SE:
            break
        if is_precise and spent > _BUDGET and se_errors.max() < TOLERABLE_SE:
            break
        if is_overdue() or (spent > _MOST_WORK and (is_precise or done >= _MOST_ROUNDS // 2)):
            break
    precision, covariance = newton.positive_inverse(axes @ axes.T, 1e-150), 0 * information
    free = np.ix_(faults == "", faults == "")
    covariance[free] = np.linalg.inv(information[free])
    information = information * newton.outer(faults == "")
    return Scored(
        trace[-1], precision, covariance, faults, trace, is_precise, se_errors, information
    )


def scored(plan: Plan, bar: Any) -> tuple[Scored, Chains]:
    assert plan.mode is not None
    (chains, draws), rounds = _near_the_posterior(plan), []

    def measure(centre: np.ndarray, factor: np.ndarray, guess: np.ndarray) -> tuple[Any, float]:
        _tether(chains, centre, factor, stays=True)
        hamiltonian.run_adapting(chains, 1, 0.5)
        rounds.append(_scores(chains, hamiltonian.run_adapting(chains, 6 + len(rounds), 0.25)))
        recent = np.concatenate(rounds[(len(rounds) + 1) // 3 :], axis=2)
        steps = chains.iteration * int(chains.sampler.num_steps[0])
        return _regression(recent, factor, guess), steps * chains.sampler.likelihood.work

    bounded, spread = plan.batch.structure.bounded(False), plan.mode.search.spread.common[0, 0]
    covariance = np.atleast_2d(np.cov(draws.T))
    return tethered_maximum(measure, draws.mean(0), covariance, bounded, spread, bar), chains


def at_the_maximum(found: Scored, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the effects and the states, with the tether so short that the parameters stay."""
    _tether(chains, found.position, 1e-3 * newton.inverse_root(found.precision), stays=False)
    chains.run(8, 1)
    draws = [chains.advance(1, 1).draw for _ in range(400 // CHAINS)]
    effects = np.concatenate([draw.point.effects[0, :, 0] for draw in draws])
    states = np.concatenate([draw.states[0, :, 0] for draw in draws])
    return effects, states
