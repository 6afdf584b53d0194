"""Each unit's marginal likelihood, and draws of what was integrated out, by importance sampling."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from .._compile.devices import spread
from .._compile.runtime import as_working, map_arrays, vmap
from .._numerics.random import key_from, seeds
from ..problem.whitening import EffectsGuide
from .marginal import WIDE_EVERY, FilteredPaths, GuidedPaths, Paths, Weighted, weighted_draw
from .proposal import Proposal, Weights


class Integral(NamedTuple):
    log_likelihood: np.ndarray  # by unit
    variance: np.ndarray  # of that, by Monte Carlo
    ess: np.ndarray
    draws: Weighted

    def resampled(
        self, unit: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Equally weighted effects and states. `unit` gives each node's."""
        log_weights = self.draws.log_weight + self.draws.log_share
        count, units = log_weights.shape
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max(0)), nan=1.0)
        chosen = np.stack(
            [rng.choice(count, count, p=own / own.sum()) for own in weights.T.astype(float)], axis=1
        )
        effects, states = self.draws.effects[chosen, np.arange(units)], self.draws.states
        return effects, None if states is None else states[chosen[:, unit], np.arange(len(unit))]


def _draws(
    count: int,
    batch: int,
    keep_states: bool,
    paths: Any,
    guide: EffectsGuide,
    common: Array,
    proposal: tuple[Array, Array],
    seeds: Array,
    wide: Array,
) -> Weighted:
    def one(inputs: tuple[Array, Array]) -> Weighted:
        draw = weighted_draw(key_from(inputs[0]), paths, guide, common, inputs[1], count, proposal)
        return draw if keep_states else draw._replace(states=None)

    # `lax.map` cannot batch a result that is empty, as the effects may be.
    size = math.gcd(len(seeds), batch)
    found = jax.lax.map(vmap(one), (seeds.reshape(-1, size, 2), wide.reshape(-1, size)))
    return jax.tree.map(lambda part: part.reshape(len(seeds), *part.shape[2:]), found)


def integrate(
    paths: Paths,
    guide: EffectsGuide,
    common: np.ndarray,
    seed: int,
    *,
    budget: float,
    proposal: Proposal | None = None,
    keep_states: bool = False,
) -> Integral:
    """For the one series of a batch, with about `budget` steps of path in all."""
    paths, guide = map_arrays(lambda part: part[0], (paths, guide))
    affordable = budget / max(paths.work, 1)
    draws = 20 * int(np.clip(affordable / 80, 1, 20))
    proposal = proposal or Proposal.standard(*guide.score.shape)
    is_fixed = isinstance(paths, FilteredPaths) or not any(paths.problem.structure.noisy)
    count = 1 if is_fixed else int(np.clip(affordable / draws, 1, 32))
    is_bridged = isinstance(paths, GuidedPaths) and paths.likelihood.is_bridged
    if is_bridged := is_bridged and not guide.score.size and not keep_states:
        # Each segment averages its own paths, which beats averaging their products.
        draws = 2 if affordable < 2000 else 10
        count = int(np.clip(affordable / draws, 16, 1024))
        paths = dataclasses.replace(paths, is_for_logs=True)
    batch = 10 if paths.work * count < 2e4 else 1
    divided = (seeds(seed, 1, draws), np.arange(draws) % WIDE_EVERY == 0)
    found: Any = spread(
        _draws,
        (count, batch, keep_states, paths, guide, *as_working((common, tuple(proposal)))),
        divided,
    )
    log_shares = found.log_share - logsumexp(found.log_share.astype(float), axis=0)
    with np.errstate(invalid="ignore"):
        total = np.asarray(logsumexp(found.log_weight + log_shares, axis=0))
        terms = np.exp(found.log_weight + log_shares - total)
    variance = np.nan_to_num(((terms - np.exp(log_shares)) ** 2).sum(0), nan=np.inf)
    ess = np.nan_to_num(1 / (terms**2).sum(0)) * (count if is_bridged else 1)
    if is_bridged and np.isfinite(logs := found.log_weight.astype(float)).all():
        total, variance = logs.mean(0), logs.var(0, ddof=1) / draws
    return Integral(total, variance, ess, found)


def fitted_proposal(pilot: Callable[[Proposal, int], Integral], first: Proposal) -> Proposal:
    """Moved to each unit's effects, where the curvature at their mode describes them poorly.

    `pilot` takes a number, and gives independent draws for each.
    """
    proposal, runs = first, 5
    for done in range(6 if first.centre.size else 0):
        found = [pilot(proposal, done * runs + run).draws for run in range(runs)]
        parts = zip(*((own.white, own.log_weight, own.log_share) for own in found), strict=True)
        if not (
            moved := proposal.adapted(Weights(*(np.concatenate(p, dtype=float) for p in parts)))
        ):
            break
        proposal = moved
    return proposal
