"""Independence Metropolis-Hastings on a particle filter's unbiased likelihood.

No proposal depends on a chain's state, so all are filtered as one batch, and the host then decides.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...likelihoods.particle.likelihood import ParticleLikelihood
from ...model.jumps import RECORDED
from ...optimize.mode import Concerns
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from ..chains import Chains, Record
from ..method import Method, Stage, Start
from ..sampler import Draw
from .estimates import BATCH, Estimates, estimates
from .mixture import Mixture

_FIRST_MOVES = 16  # from a state with no weight; after them, a chain is as good as a resampled draw
_MOST_PROPOSALS = 1024  # that are held at once
_NO_START = (
    "Nearly every run of the particle filter lost all its particles. Use `method='hmc'`, or give "
    "exact or very sharp observations a wider error."
)


class Tuned(eqx.Module):
    """What planning found for each series."""

    likelihoods: tuple[ParticleLikelihood, ...]
    proposals: tuple[Mixture, ...]
    thin: int = eqx.field(static=True)
    faults: dict[int, str] = eqx.field(static=True)
    conflicts: tuple[int, ...] = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        return self.likelihoods[0].problem

    @property
    def reach(self) -> float:
        return 1.0

    def concerns(self, series: int) -> Concerns:
        return Concerns(conflict=self.conflicts[series])


class State(NamedTuple):
    log_weight: Any
    draw: Draw
    values: dict[str, Any]


def _state(found: Estimates, log_weight: np.ndarray) -> State:
    draw = Draw(Point(found.common, found.filtered.effects), found.filtered.states)
    return State(log_weight, draw, found.values)


@dataclasses.dataclass
class IndependenceChains(Chains):
    @property
    def capacity(self) -> int:
        """Whole batches, where that is possible."""
        return max(_MOST_PROPOSALS // (self.seeds.shape[1] * self.thin), 1)

    @property
    def work(self) -> float:
        return float(self.seeds.shape[1] * sum(each.work for each in self.sampler.likelihoods))

    @property
    def granule(self) -> int:
        return max(BATCH // (self.seeds.shape[1] * self.thin), 1)

    def _moved(self, series: int, moves: int, thin: int) -> tuple[State, dict[str, np.ndarray]]:
        """After every `thin` moves, with axes (chains, draws)."""
        proposal, chains = self.sampler.proposals[series], self.seeds.shape[1]
        # A move depends on its number alone, so that chunks and checkpoints change nothing.
        rngs = [
            np.random.default_rng([*self.seeds[series, 0], self.iteration + move])
            for move in range(moves)
        ]
        points = np.concatenate([proposal.draw(rng, chains) for rng in rngs])
        noise = np.concatenate([rng.normal(size=(chains, 2)) for rng in rngs])
        found = estimates(self.sampler.likelihoods[series], points, noise)
        logs = found.log_prior + found.log_likelihood - proposal.log_density(found.common)
        offered = jax.tree.map(
            lambda old, new: np.concatenate([old[series], new]), self.states, _state(found, logs)
        )
        held, path, rates = np.arange(chains), [], []
        for move, rng in enumerate(rngs, 1):
            new = move * chains + np.arange(chains)
            with np.errstate(invalid="ignore"):
                gain = np.nan_to_num(
                    offered.log_weight[new] - offered.log_weight[held], nan=-np.inf
                )
            rates.append(np.exp(np.minimum(gain, 0)))
            path.append(held := np.where(rng.uniform(size=chains) < rates[-1], new, held))
        statistics = {"acceptance_rate": np.array(rates), "undefined": np.isinf(logs)}
        return jax.tree.map(lambda part: part[np.transpose(path[thin - 1 :: thin])], offered), {
            name: part.reshape(-1, thin, chains).mean(1).T for name, part in statistics.items()
        }

    def advance(self, count: int, thin: int | None = None) -> Record:
        thin = thin or self.thin
        moved = [self._moved(series, count * thin, thin) for series in range(len(self.seeds))]
        states, statistics = jax.tree.map(lambda *parts: np.stack(parts), *moved)
        self.states = jax.tree.map(lambda part: part[:, :, -1], states)
        self.iteration += count * thin
        self.spent += count * thin * self.work
        return Record(states.draw, states.values, statistics)


def _begin(chains: Chains) -> None:
    """A chain that has yet to find a positive density starts where its series' best one is."""
    chains.advance(_FIRST_MOVES, 1)
    weights = chains.states.log_weight
    donors = np.where(np.isinf(weights), weights.argmax(1)[:, None], np.arange(weights.shape[1]))
    series = np.arange(len(weights))[:, None]
    chains.states = jax.tree.map(lambda part: part[series, donors], chains.states)
    chains.faults = dict.fromkeys(np.flatnonzero(np.isinf(weights).all(1)).tolist(), _NO_START)
    chains.thin = chains.sampler.thin


class Particles(Method):
    """A particle filter's likelihood, under independence sampling from a tempered proposal.

    It is exact for its grid, which by default is refined until it stands for the SDE. It needs no
    gradient and finds every mode that the priors cover, so it suits paths that hop, wrap or touch a
    bound. It slows with many parameters, or with many sharp measurements.
    """

    name = "particles"
    chains: ClassVar[type[Chains]] = IndependenceChains
    starts_from_plan = follows_bounds = True

    def start(self, batch: Batch, chains: int) -> Start:
        raise NotImplementedError(f"{self.name!r} starts from a plan.")

    def start_at(self, batch: Batch, chains: int, mode: Any) -> Start:
        problem, leading = batch.problem, (len(batch), chains)
        structure, units = problem.structure, problem.units

        def blank(*shape: int) -> np.ndarray:
            return np.zeros((*leading, *shape), problem.t0.dtype)

        point = Point(blank(structure.size(False)), blank(units, structure.size(True)))
        values = {s.name: blank(*(units,) * s.per_unit, *s.shape) for s in structure.slots}
        if batch.outline.records_jumps:
            values[RECORDED] = blank(len(batch.datasets[0].time), batch.outline.jump_kinds)
        draw = Draw(point, blank(*batch.datasets[0].known.shape))
        return Start(mode, State(np.full(leading, -np.inf), draw, values), mode)

    def warm_up(self) -> Sequence[Stage]:
        return [_begin]
