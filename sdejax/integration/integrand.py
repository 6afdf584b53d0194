"""A likelihood with each unit's effects integrated out by importance sampling.

The likelihood integrates the path out itself, exactly or without bias. Independent estimates, each
at a fresh draw of the effects, give the error.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._compile.devices import spread
from .._compile.runtime import as_working, map_arrays, vmap
from .._numerics.random import key_from
from ..problem.problem import finite_or_zero_density
from ..problem.whitening import EffectsGuide
from .proposal import Proposal, Weights

ROUND = 16
"""The draws of one compiled call, and so the fewest from which an error is judged."""


class Effort(NamedTuple):
    error: float  # that is aimed at
    budget: float  # of one estimate, in Euler steps of one state of one path

    @classmethod
    def aiming_at(cls, error: float) -> "Effort":
        return cls(error, 1e9 * (0.1 / error) ** 2)


class Draws(NamedTuple):
    """With a leading axis of draws."""

    weights: Weights
    log_prior: np.ndarray  # of the population parameters
    effects: Any = None
    states: Any = None

    def resampled(
        self, unit: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Equally weighted effects and states. `unit` gives each node's."""
        terms = self.weights.terms
        count, units = terms.shape
        terms = np.where(terms.any(0), terms, 1.0)
        chosen = np.stack([rng.choice(count, count, p=row / row.sum()) for row in terms.T], axis=1)
        effects, states = self.effects[chosen, np.arange(units)], self.states
        return effects, None if states is None else states[chosen[:, unit], np.arange(len(unit))]


def _draws(
    width: int,
    keeps_states: bool,
    likelihood: Any,
    guide: EffectsGuide,
    shared: Array | None,
    *by_draw: Any,
) -> Any:
    def one(inputs: tuple[Any, ...]) -> tuple:
        standard, seed, common = inputs
        key, problem = key_from(seed), likelihood.problem
        point, log_jacobian = guide.place(problem, common if shared is None else shared, standard)
        if keeps_states:
            units, states = likelihood.sample_with_states(key, point)
        else:
            units, states = likelihood.sample(key, point), None
        log_common, log_effects = problem.log_prior(point)
        units = finite_or_zero_density(units + log_effects + log_jacobian)
        return units, finite_or_zero_density(log_common), point.effects, states

    # `lax.map` cannot batch a result that is empty, as the effects may be.
    count = len(by_draw[0])
    size = math.gcd(count, width)
    groups = jax.tree.map(lambda part: part.reshape(count // size, size, *part.shape[1:]), by_draw)
    found = jax.lax.map(vmap(one), groups)
    return jax.tree.map(lambda part: part.reshape(count, *part.shape[2:]), found)


@dataclasses.dataclass(frozen=True)
class Integrand:
    """The proposal is in the guide's coordinates, so it follows the population parameters."""

    likelihood: Any  # of one series
    guide: EffectsGuide | None
    proposal: Proposal
    work: float  # of one estimate
    is_noisy: bool = False  # whether that is random, given the effects
    width: int = 1  # draws side by side
    per_call: int = ROUND

    @property
    def cost(self) -> float:
        """Of one draw."""
        return self.work + 2000 + 50 * self.proposal.centre.size

    def at(
        self,
        common: np.ndarray,
        white: np.ndarray,
        rng: np.random.Generator,
        *,
        keeps_states: bool = False,
    ) -> Draws:
        """`common` has a row for each draw, or is one vector, whose work the draws then share."""
        shared, commons = (common, None) if common.ndim == 1 else (None, common)
        seeds = rng.integers(2**32, size=(len(white), 2), dtype=np.uint32)
        by_draw = as_working((self.proposal.place(white), seeds, commons))
        fixed = (self.width, keeps_states, self.likelihood, self.guide, as_working(shared))
        found = [
            spread(_draws, fixed, map_arrays(lambda part, rows=rows: part[rows], by_draw))
            for rows in np.arange(len(white)).reshape(-1, min(self.per_call, len(white)))
        ]
        units, log_prior, *kept = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        weights = self.proposal.weigh(white, units.astype(float))
        return Draws(weights, log_prior.astype(float), *kept)

    def drawn(self, common: np.ndarray, count: int, rng: np.random.Generator) -> Weights:
        """By the program that takes a row of `common` for each draw, as the evidence needs."""
        commons = np.broadcast_to(common, (count, common.shape[-1]))
        return self.at(commons, self.proposal.white(rng, count), rng).weights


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
    if not integrand.is_noisy and not size:
        return integrand.drawn(common, 2, rng)  # the fewest that have a spread
    first = affordable(budget / 20, cost, 2 * ROUND if size else ROUND, 1024 if size else 64)
    most = affordable(
        budget,
        cost,
        first,
        max(min(int(4e6 / (size + len(integrand.proposal.centre))), 2**15), first),
    )
    return until_precise(lambda n: integrand.drawn(common, n, rng), first, most, effort.error)


def tuned(
    integrand: Integrand, common: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Integrand:
    """By pilot runs, which no estimate counts, so that choosing among them biases nothing."""
    size = integrand.proposal.centre.shape[1]
    least = 2 * ROUND if integrand.is_noisy else 2 * ROUND + size * (size + 3) // 2
    count = affordable(effort.budget / 50, integrand.cost, min(least, 512), 512)

    def pilot(proposal: Proposal) -> Weights:
        return dataclasses.replace(integrand, proposal=proposal).drawn(common, count, rng)

    return dataclasses.replace(integrand, proposal=integrand.proposal.fitted(pilot))
