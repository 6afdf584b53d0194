"""A particle filter's estimates at many points at once, shared among the cores or the devices."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._compile.devices import spread
from ..._compile.runtime import as_working, vmap
from ..._numerics.leaves import Leaf
from ...likelihoods.particle.likelihood import Estimate, ParticleLikelihood
from ...model.jumps import RECORDED
from ...problem.problem import Point, finite_or_zero_density

BATCH = 64
"""The points of one compiled call."""

_CACHED_PARTICLES = 4096  # that a CPU moves at once; more would fall out of its cache
_HELD_NUMBERS = 2e8  # in the histories of the filters that a device runs at once


class Estimates(NamedTuple):
    """With a leading axis of points."""

    common: Float[Leaf, "points p"]
    log_prior: Float[Leaf, " points"]
    filtered: Estimate
    values: dict[str, Leaf]

    @property
    def log_likelihood(self) -> np.ndarray:
        return np.asarray(self.filtered.log_likelihood, float).sum(-1)


def _estimates(likelihood: ParticleLikelihood, common: Array, noise: Array) -> Estimates:
    problem = likelihood.problem

    def one(common: Array, noise: Array) -> Estimates:
        filtered = likelihood.estimate(common, noise)
        point = Point(common, filtered.effects)
        log_prior = finite_or_zero_density(problem.log_prior(point)[0])
        jumps = {RECORDED: filtered.jumps} if problem.outline.records_jumps else {}
        return Estimates(common, log_prior, filtered, problem.values(point) | jumps)

    particles = likelihood.particles * problem.units
    room = _CACHED_PARTICLES / particles
    if jax.default_backend() != "cpu":
        room = _HELD_NUMBERS / (
            likelihood.particles * len(likelihood.order) * len(problem.outline.states)
        )
    width = math.gcd(len(noise), 2 ** max(int(math.log2(room)), 0))
    groups = [part.reshape(len(part) // width, width, part.shape[1]) for part in (common, noise)]
    found = jax.lax.map(lambda group: vmap(one)(*group), groups)
    return jax.tree.map(lambda part: part.reshape(len(noise), *part.shape[2:]), found)


def estimates(likelihood: ParticleLikelihood, points: np.ndarray, noise: np.ndarray) -> Estimates:
    """Each depends on its own point and noise alone, and not on how the work is divided."""
    found = []
    for first in range(0, len(points), BATCH):
        index = np.minimum(first + np.arange(BATCH), len(points) - 1)
        found.append(spread(_estimates, (likelihood,), as_working((points[index], noise[index]))))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *found)
