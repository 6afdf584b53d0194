"""Particle filters as integrands: that of the particle engine, and one on guided paths."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._compile.runtime import as_working, map_arrays
from ..likelihoods.resampled import ParticleLikelihood
from ..mcmc.independence.estimates import BATCH, estimates
from ..optimize.mode import Mode
from ..paths.schemes import Euler
from ..problem.batch import Batch
from .integrand import ROUND, Draws, Effort, Integrand, affordable
from .proposal import Proposal

_TRUSTS = (1.0, 0.5, 0.2, 0.0)
_NOISY = 1.5  # a variance of one run's log likelihood
_MOST_PARTICLES = 2**15
_GUIDE_COST = 16  # in particles
_ROW_COST = 12  # of weighing and resampling a particle, in Euler steps of one state


class _EngineIntegrand(Integrand):
    """Its particles draw the effects, which leaves the proposal nothing to draw."""

    def at(self, common: np.ndarray, white: np.ndarray, rng: Any, **_: Any) -> Draws:  # pyright: ignore[reportIncompatibleMethodOverride]
        points = np.broadcast_to(common, (len(white), common.shape[-1]))
        found = estimates(self.likelihood, points, rng.normal(size=(len(white), 2)))
        filtered, log_prior = found.filtered, np.asarray(found.log_prior, float)
        weights = self.proposal.weigh(white, np.asarray(filtered.log_likelihood, float))
        return Draws(weights, log_prior, filtered.effects, filtered.states)


def engine_integrand(likelihood: Any) -> Integrand:
    """It runs the program with which the engine samples."""
    proposal = Proposal.standard(likelihood.problem.units, 0)
    return _EngineIntegrand(likelihood, None, proposal, likelihood.steps, True, per_call=BATCH)


def particle_integrand(batch: Batch, mode: Mode, earlier: Integrand | None) -> Integrand:
    """On the grid of the mode's search, and tuned as an `earlier` one was."""
    parts: Any = (mode.search.approximation, mode.reference, mode.guide)
    guided, reference, guide = map_arrays(lambda part: part[0], parts)
    data, blocks = batch.datasets[0], guided.segments.blocks
    # A block's segments go in lockstep.
    steps = sum(len(block.unit) * block.intervals.steps.max(0).sum() for block in blocks)
    work = steps * data.known.shape[1] * (1 if isinstance(batch.scheme, Euler) else 3)
    work += _ROW_COST * sum(block.nodes.size for block in blocks)
    trust, particles = 1.0, 64 if np.bincount(data.unit).max() < 64 else 256
    proposal = Proposal.standard(*guide.score.shape)
    if earlier is not None:
        trust, particles = earlier.likelihood.trust, earlier.likelihood.particles
        proposal = earlier.proposal
    likelihood = ParticleLikelihood(guided, reference, as_working(trust), particles)
    work = float(work) * (particles + _GUIDE_COST)
    return Integrand(likelihood, guide, proposal, work, is_noisy=True)


def _with_filter(integrand: Integrand, **changes: Any) -> Integrand:
    old = integrand.likelihood
    new = dataclasses.replace(old, **as_working(changes))
    work = integrand.work * (new.particles + _GUIDE_COST) / (old.particles + _GUIDE_COST)
    return dataclasses.replace(integrand, likelihood=new, work=work)


def with_best_filter(
    integrand: Integrand, common: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Integrand:
    """The guide knows one mode of the path, and may have tails that are too thin.

    So the best filter may trust it less. All are unbiased, so the least noisy has the highest mean
    log; but one that misses a mode is steadily low, which a noisier one can show. Runs average well
    only once each one's log has a variance of about one.
    """
    count = affordable(effort.budget / 100, integrand.cost, ROUND, 128)
    centres = np.zeros((count, *integrand.proposal.centre.shape))
    commons = np.tile(common, (count, 1))
    choices = [_with_filter(integrand, trust=trust) for trust in _TRUSTS]
    pilots = [choice.at(commons, centres, rng).weights for choice in choices]
    by_unit = np.maximum([pilot.log_ratio for pilot in pilots], -1e12)
    logs = np.maximum([pilot.log_weight for pilot in pilots], by_unit[:, None] - 20).sum(2)
    best = np.argmax(logs.mean(1) - 2 * logs.std(1) / math.sqrt(count))
    if pilots[best].log_weight.var(0).max() > _NOISY:
        # The guide is poor, and one that errs alike at every row is low by more than its noise
        # shows. So trust it no more than plainly pays.
        margin = 4 * np.sqrt((logs.var(1) + logs[best].var()) / count)
        best = np.flatnonzero(logs.mean(1) + margin >= logs[best].mean())[-1]
    variances = np.maximum([pilot.variance.sum() for pilot in pilots], logs.var(1) / count)
    excess = by_unit.sum(1) - by_unit[best].sum() - 4 * np.sqrt(variances + variances[best])
    best = np.nanargmax(excess) if (excess > 0).any() else best
    integrand, weights = choices[best], pilots[best]
    variance = np.nan_to_num(weights.log_weight.var(0), nan=100).max()
    while (
        variance > _NOISY and (particles := 8 * integrand.likelihood.particles) <= _MOST_PARTICLES
    ):
        more = _with_filter(integrand, particles=particles)
        if ROUND * more.cost > 4 * effort.budget:
            break
        integrand, variance = more, variance / 5  # a large variance falls more slowly than 1 / n
    return integrand
