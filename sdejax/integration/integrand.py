"""The likelihood on one grid, with each unit's effects integrated out by importance sampling.

The path is integrated out by a filter, exactly or with particles. Independent runs of that filter,
each at its own draw of the effects, give the error.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._compile.devices import spread
from .._compile.runtime import as_working, vmap
from .._numerics.random import key_from
from ..likelihoods.resampled import ParticleLikelihood
from ..problem.problem import finite_or_zero_density
from ..problem.whitening import EffectsGuide
from .proposal import Proposal, Weights

ROUND = 16
"""The draws of one compiled call, and so the fewest from which an error is judged."""

_TRUSTS = (1.0, 0.5, 0.2, 0.0)
_NOISY = 1.5  # a variance of one run's log likelihood
_MOST_PARTICLES = 2**15
_GUIDE_COST = 16  # in particles


class Effort(NamedTuple):
    error: float  # that is aimed at
    budget: float  # of one estimate, in Euler steps of one state of one path

    @classmethod
    def aiming_at(cls, error: float) -> "Effort":
        return cls(error, 1e9 * (0.1 / error) ** 2)


def _draws(batch: int, likelihood: Any, guide: EffectsGuide, *by_draw: Array) -> Any:
    def one(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        common, standard, seed = inputs
        point, log_jacobian = guide.place(likelihood.problem, common, standard)
        if isinstance(likelihood, ParticleLikelihood):
            units = likelihood.sample(key_from(seed), point)
        else:
            units = likelihood.log_likelihood(point)
        log_common, log_effects = likelihood.problem.log_prior(point)
        return jax.tree.map(
            finite_or_zero_density, (units + log_effects + log_jacobian, log_common)
        )

    count = len(by_draw[0])
    size = math.gcd(count, batch)
    groups = tuple(part.reshape(count // size, size, *part.shape[1:]) for part in by_draw)
    found = jax.lax.map(vmap(one), groups)
    return jax.tree.map(lambda part: part.reshape(count, *part.shape[2:]), found)


@dataclasses.dataclass(frozen=True)
class Integrand:
    """The proposal is in the guide's coordinates, so it follows the common parameters."""

    likelihood: Any  # of one series: a `ParticleLikelihood`, or one with `log_likelihood`
    guide: EffectsGuide
    proposal: Proposal
    work: float  # of one path, or of one exact filter

    @property
    def has_particles(self) -> bool:
        return isinstance(self.likelihood, ParticleLikelihood)

    @property
    def is_random(self) -> bool:
        return self.has_particles or self.proposal.centre.size > 0

    @property
    def cost(self) -> float:
        """Of one draw."""
        paths = self.likelihood.particles + _GUIDE_COST if self.has_particles else 4
        return self.work * paths + 2000 + 50 * self.proposal.centre.size

    def at(
        self, common: np.ndarray, white: np.ndarray, rng: np.random.Generator
    ) -> tuple[Weights, np.ndarray]:
        """The units' weights, and the log prior of `common`, at each draw."""
        common = np.broadcast_to(common, (len(white), common.shape[-1]))
        seeds = rng.integers(2**32, size=(len(white), 2), dtype=np.uint32)
        by_draw = as_working((common, self.proposal.place(white), seeds))
        shared = (
            1 if self.has_particles or self.work > 1e3 else ROUND,
            self.likelihood,
            self.guide,
        )
        found = [
            spread(_draws, shared, tuple(part[first : first + ROUND] for part in by_draw))
            for first in range(0, len(white), ROUND)
        ]
        units, log_prior = (np.concatenate(part, dtype=float) for part in zip(*found, strict=True))
        return self.proposal.weigh(white, units), log_prior

    def drawn(self, common: np.ndarray, count: int, rng: np.random.Generator) -> Weights:
        return self.at(common, self.proposal.white(rng, count), rng)[0]

    def with_filter(self, **changes: Any) -> "Integrand":
        likelihood = dataclasses.replace(self.likelihood, **as_working(changes))
        return dataclasses.replace(self, likelihood=likelihood)


def affordable(budget: float, cost: float, least: int, most: int) -> int:
    """A number of draws, in whole rounds."""
    return ROUND * math.ceil(np.clip(budget / cost, least, most) / ROUND)


def is_thin(weights: Weights) -> np.ndarray:
    """By integral: whether so few draws carry it that its error is itself unknown."""
    return weights.ess < math.sqrt(len(weights.white))


def until_precise(draw: Callable[[int], Weights], first: int, most: int, error: float) -> Weights:
    """A poor estimate may take several times the `most` draws."""
    weights = draw(first)
    while True:
        count, reached = len(weights.white), np.sqrt(weights.variance.sum())
        is_poor = reached > 3 * error or is_thin(weights).any()
        is_hopeless = count > first and not np.isfinite(weights.log_ratio).all()
        limit = 4 * most if is_poor else most if reached > error else 0
        if count >= limit or is_hopeless:
            return weights
        weights = weights.joined(draw(min(count, limit - count)))


def sampled(
    integrand: Integrand, common: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Weights:
    budget, cost, size = effort.budget, integrand.cost, integrand.proposal.centre.size
    if not integrand.is_random:
        return integrand.drawn(common, 2, rng)  # the fewest that have a spread
    first = affordable(budget / 20, cost, 2 * ROUND if size else ROUND, 1024 if size else 64)
    most = affordable(
        budget, cost, first, max(min(int(4e6 / (size + len(integrand.guide.score))), 2**15), first)
    )
    return until_precise(lambda n: integrand.drawn(common, n, rng), first, most, effort.error)


def tuned(
    integrand: Integrand, common: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Integrand:
    """By pilot runs, which no estimate counts, so that choosing among them biases nothing."""
    if integrand.has_particles:
        integrand = _with_best_filter(integrand, common, effort, rng)
    size = integrand.proposal.centre.shape[1]
    least = 2 * ROUND if integrand.has_particles else 2 * ROUND + size * (size + 3) // 2
    count = affordable(effort.budget / 50, integrand.cost, min(least, 512), 512)
    for _ in range(5 if size else 0):
        weights = integrand.drawn(common, count, rng)
        if exact := integrand.proposal.if_normal(weights):
            return dataclasses.replace(integrand, proposal=exact)
        if not (proposal := integrand.proposal.adapted(weights)):
            break
        integrand = dataclasses.replace(integrand, proposal=proposal)
    return integrand


def _with_best_filter(
    integrand: Integrand, common: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Integrand:
    """The guide knows one mode of the path, and may have tails that are too thin.

    So the best filter may trust it less. All are unbiased, so the least noisy has the highest mean
    log; but one that misses a mode is steadily low, which a noisier one can show. Runs average well
    only once each one's log has a variance of about one.
    """
    count = affordable(effort.budget / 100, integrand.cost, ROUND, 128)
    centres = np.zeros((count, *integrand.proposal.centre.shape))
    choices = [integrand.with_filter(trust=trust) for trust in _TRUSTS]
    pilots = [choice.at(common, centres, rng)[0] for choice in choices]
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
        if ROUND * (more := integrand.with_filter(particles=particles)).cost > 4 * effort.budget:
            break
        integrand, variance = more, variance / 5  # a large variance falls more slowly than 1 / n
    return integrand
