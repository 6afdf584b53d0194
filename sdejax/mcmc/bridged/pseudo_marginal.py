"""Pseudo-marginal Metropolis-Hastings on a bridge particle filter, plain or correlated."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, call_each
from ..._numerics.leaves import Leaf
from ..._numerics.random import seeds
from ...bridges.constructs import Lindstrom, construct_named
from ...bridges.loop import Construct
from ...likelihoods.bridged.filter import ORDERS
from ...likelihoods.bridged.likelihood import FilteredLikelihood
from ...likelihoods.guided.likelihood import guided_likelihood
from ...optimize.mode import Mode, find_mode, smoothed_states
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from ..chains import Chains, Record, joined
from ..gradient.lna import check_tuning, lna_mode
from ..method import Method, Stage, Start
from ..sampler import Draw
from . import blocked, particle_tuning
from .conditionals import HYPER, roles, total_log_prior

_PILOT_DRAWS, _PILOT_THIN, _MOST_PILOTS = 60, 10, 3


class ParticleState(NamedTuple):
    point: Point
    noise: Any
    estimate: tuple  # as `FilteredLikelihood.estimate` gives it
    effects_rate: Leaf


class ParticleSampler(blocked.Blocked):
    likelihood: FilteredLikelihood
    unit: Array  # of each node
    rho: Float[Leaf, ""]

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    def step(
        self, key: PRNGKeyArray, state: ParticleState
    ) -> tuple[ParticleState, dict[str, Scalar]]:
        keys, problem, estimate = jr.split(key, 4), self.problem, self.likelihood.estimate
        # Many units' errors would add up in one ratio, so each renews its noise in its own move.
        point, noise, aux, info = self.walk_common(
            keys[0], *state[:3], estimate, self.rho if problem.units == 1 else 1
        )
        rate = state.effects_rate
        if problem.units > 1 or point.effects.size:
            segments = [
                type(part)(block.unit, block.unit)
                for part, block in zip(noise, self.likelihood.segments.blocks, strict=True)
            ]
            owners = (segments, (jnp.arange(problem.units), self.unit, self.unit))
            point, noise, aux, effects = self.walk_effects(
                keys[1], point, noise, aux, estimate, self.rho, owners
            )
            rate = effects.acceptance_rate
        point = self.draw_from(keys[2:], point, functools.partial(total_log_prior, problem))
        return ParticleState(point, noise, aux, rate), {
            "acceptance_rate": info.acceptance_rate,
            "undefined": info.is_undefined,
        }

    def draw(self, key: PRNGKeyArray, state: ParticleState) -> Draw:
        return Draw(state.point, state.estimate[1], {"effects": state.effects_rate})

    def terms(self, states: ParticleState) -> np.ndarray:
        return states.estimate[2]

    def rescale(self, record: Record, weight: float) -> dict[str, Any]:
        # Where a move renews the noise, its rate tells of that noise and not of the step.
        if self.problem.units == 1:
            return {"scale": self.scale}
        return {"scale": super().rescale(record, weight)["scale"]}


def _first_states(
    batch: Batch, sampler: ParticleSampler, mode: Mode, chains: int, particles: int
) -> ParticleState:
    likelihood, leading, rng = sampler.likelihood, (len(batch), chains), batch.generator(2)
    noise = jax.tree.map(
        lambda shape: rng.normal(size=leading + shape.shape), likelihood.noise_shapes(particles)
    )
    around = np.repeat(likelihood.around[:, None], chains, axis=1)
    units = np.full((*leading, sampler.problem.units), -np.inf)
    estimate = (units, around, np.full(around.shape[:3], -np.inf))
    points = blocked.first_points(batch, mode, chains)
    return as_working(ParticleState(points, noise, estimate, np.zeros_like(units)))


def _tuned_start(
    batch: Batch,
    sampler: ParticleSampler,
    mode: Mode,
    chains: int,
    given: int | None,
    rhos: tuple[float, ...],
    chooses_blend: bool,
) -> Start:
    """Tune near the mode, and then on the draws of pilot runs.

    This is no stage of the warm-up, since the count sets the shapes that a checkpoint must match.
    """

    def measure(draws: Point, count: int) -> particle_tuning.RatioNoise:
        return particle_tuning.measure(sampler.likelihood, draws, count, rhos, batch.seed)

    def start(count: int, rho: float) -> Start:
        tuned = dataclasses.replace(sampler, rho=as_working(np.full(len(batch), rho)))
        return Start(tuned, _first_states(batch, sampler, mode, chains, count), mode, faults)

    near = blocked.first_points(batch, mode, 3)
    near.common[:, 0] = mode.point.common
    probed = given or 16
    if chooses_blend:
        likelihood = particle_tuning.best_blend(sampler.likelihood, near, probed, rhos, batch.seed)
        sampler = dataclasses.replace(sampler, likelihood=likelihood)
    noise = measure(near, probed)
    for _ in range(3):
        if (count := noise.best(given)[0]) <= 4 * probed:
            break
        noise = measure(near, probed := count)
    (count, rho), faults = noise.best(given), noise.faults
    if len(faults | mode.faults) == len(batch):
        return start(count, rho)

    for _ in range(_MOST_PILOTS):
        keys = seeds(batch.seed, 0, len(batch), chains)
        pilot = Chains(*start(count, rho)[:2], keys, len(batch.datasets[0].time), {})
        blocked.begin(pilot)
        scouted = blocked.scout(pilot, _PILOT_DRAWS, _PILOT_THIN)
        record = pilot.run(_PILOT_DRAWS, _PILOT_THIN)
        blocked.learn_covariance(pilot, joined([*scouted, record]))
        sampler = dataclasses.replace(sampler, root=pilot.sampler.root)
        if given and len(rhos) == 1:
            break
        picked = np.linspace(0, chains * _PILOT_DRAWS - 1, 13).astype(int)[1:]
        draws = Point(
            *(x[:, picked // _PILOT_DRAWS, picked % _PILOT_DRAWS] for x in record.draw.point)
        )
        noise = measure(draws, probed)
        better, rates = noise.best(given)[0], record.statistics["acceptance_rate"]
        is_stuck = sampler.problem.units == 1 and particle_tuning.has_stuck(rates, _PILOT_THIN)
        if is_stuck and not given:
            better = min(max(better, 2 * count), particle_tuning.MOST_PARTICLES)
        # A small change is not worth compiling for. Fewer than a pilot needed would stick again.
        is_settled = better < 2 * count
        count = better if better > 1.25 * count else count
        rho = noise.best(count)[1]
        if is_settled:
            break
    return start(count, rho)


class _Default(float):
    """A value that tuning may replace. It is a number, because checkpoints hold its digest."""


class PMMH(Method):
    """Pseudo-marginal Metropolis-Hastings. Exact for the Euler model with noise of full rank.

    Args:
        construct: The bridge that moves the particles: a name, or an object from `sj.bridges`.
            "auto" is the paper's "mdb", unless trials show Lindström's "lb" to be plainly quieter.
        particles: By default, as many as make effective draws cheapest, judged on a pilot run. That
            gives the log likelihood's estimate an s.d. of about 1.2, or less if the pilot sticks.
        tuning: Where start values and proposals come from: "pilot" or "lna".
        sort: "hilbert" or "euclidean", for the particles before each resampling. By default they
            are sorted only where estimates must stay correlated and sorting helps them to.
    """

    construct: str | Construct = "auto"
    particles: int | None = None
    tuning: str = "pilot"
    sort: str | None = None

    name = "pmmh"

    @property
    def correlation(self) -> float:
        return 0.0

    @property
    def _candidates(self) -> tuple[float, ...]:
        is_open = isinstance(self.correlation, _Default)
        return particle_tuning.CORRELATIONS if is_open else (float(self.correlation),)

    def check(self, batch: Batch) -> None:
        if self.sort is not None and self.sort not in ORDERS:
            raise ValueError(f"`sort` must be one of {list(ORDERS)}, not {self.sort!r}.")
        blocked.check_options(self.correlation, self.particles)
        check_tuning(self.name, self.tuning, batch)
        if self.construct != "auto":
            construct_named(self.construct, _ends_are_known(batch), ("auto",))
        blocked.check_noise_count(self.name, batch)

    def start(self, batch: Batch, chains: int) -> Start:
        guided, nodes = guided_likelihood(batch), blocked.nodes_of(batch)
        mode = find_mode(batch, guided)
        around = smoothed_states(mode, guided, np.asarray(nodes.unit))[0]
        blocked.local_covariances(self.name, nodes, mode, around[..., nodes.problem.free_states])
        if self.tuning == "lna":
            mode = lna_mode(batch, mode)[0]
        known, problem = _ends_are_known(batch), guided.problem
        # In a plane or more, neighbours on the curve differ, and their swaps undo what it gains.
        helps = problem.units > 1 or (self.correlation and len(problem.free_states) == 1)
        sort = self.sort or ("hilbert" if helps else None)
        segments = batch.stack(lambda _, data: batch.blocks(data))
        is_open = self.construct == "auto"
        likelihood = FilteredLikelihood(
            problem,
            segments,
            as_working(around),
            blocked.bridging(batch, Lindstrom(0.0) if is_open else self.construct, known),
            sort,
            known,
        )
        log_prior = functools.partial(call_each, total_log_prior, problem)
        conditionals, _ = blocked.common_conditionals(
            batch, mode, log_prior, roles(problem, mode) == HYPER
        )
        tuning = blocked.first_tuning(batch, mode, 2.56)
        sampler = ParticleSampler(
            likelihood=likelihood,
            unit=nodes.unit,
            rho=np.zeros(len(batch)),
            conditionals=conditionals,
            **tuning,
        )
        return _tuned_start(batch, sampler, mode, chains, self.particles, self._candidates, is_open)

    def warm_up(self) -> Sequence[Stage]:
        return blocked.warm_up()


def _ends_are_known(batch: Batch) -> bool:
    return not batch.structure.conserved and all(
        not np.isnan(data.known[data.steps > 0]).any() for data in batch.datasets
    )


class CPMMH(PMMH):
    """`PMMH` whose noise moves by a Crank-Nicolson step with correlation `rho`.

    Whichever of `particles` and `rho` is not passed is chosen to make effective draws cheapest.
    """

    rho: float = _Default(0.99)

    name = "cpmmh"

    @property
    def correlation(self) -> float:
        return self.rho
