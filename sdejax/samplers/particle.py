"""Pseudo-marginal Metropolis-Hastings on a bridge particle filter, plain or correlated."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from .._numerics.leaves import Leaf
from .._numerics.random import key_from, seeds
from .._numerics.runtime import as_working, call, vmap
from ..bridges.constructs import construct_named
from ..bridges.loop import Construct
from ..kernels import crank_nicolson
from ..likelihoods.batch import Batch
from ..likelihoods.bridged import FilteredLikelihood
from ..likelihoods.particles import ORDERS
from ..likelihoods.problem import Point, Problem
from ..sampling.chains import Record
from ..sampling.method import Method, Stage, Start
from ..sampling.sampler import Draw
from ..search.mode import Mode, find_mode, smoothed_states
from . import blocked
from .conditionals import HYPER, choose_conditionals, draw_wisharts, roles, total_log_prior
from .lna import check_tuning, lna_mode

_REPLICATES = 64
_MOST_PARTICLES = 4096


class ParticleState(NamedTuple):
    point: Point
    noise: Any
    estimate: tuple  # as `FilteredLikelihood.estimate` gives it
    effects_rate: Leaf


class ParticleSampler(blocked.Blocked):
    likelihood: FilteredLikelihood
    unit: Array  # of each node
    rho: float = eqx.field(static=True)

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
            lanes = [
                type(own)(block.unit, block.unit)
                for own, block in zip(noise, self.likelihood.segments.blocks, strict=True)
            ]
            owners = (lanes, (jnp.arange(problem.units), self.unit, self.unit))
            point, noise, aux, effects = self.walk_effects(
                keys[1], point, noise, aux, estimate, self.rho, owners
            )
            rate = effects.acceptance_rate

        def density(common: Array) -> Scalar:
            return total_log_prior(problem, Point(common, point.effects))

        common, _ = self.conditionals.sweep(
            keys[2], point.common, density(point.common), lambda *_: density
        )
        point = draw_wisharts(keys[3], problem, Point(common, point.effects), self.wisharts)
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


def _replicates(
    particles: int, rho: float, likelihood: FilteredLikelihood, point: Point, seeds: Array
) -> tuple[Array, Array]:
    """Pairs of estimates whose noises have the correlation ρ."""

    def pair(likelihood: FilteredLikelihood, point: Point, seed: Array) -> tuple[Array, Array]:
        def renew(noise: Any, inputs: tuple) -> tuple[Any, tuple]:
            noise = crank_nicolson.propose(inputs[0], noise, inputs[1])
            total, _, terms = likelihood.estimate(point, noise)
            return noise, (total, jnp.isfinite(terms))

        noise = jax.tree.map(
            lambda shape: jnp.zeros(shape.shape), likelihood.noise_shapes(particles)
        )
        return jax.lax.scan(renew, noise, (jr.split(key_from(seed)), jnp.array([0.0, rho])))[1]

    return vmap(lambda *own: jax.lax.map(functools.partial(pair, *own), seeds))(likelihood, point)


def _tune_particles(
    batch: Batch, likelihood: FilteredLikelihood, mode: Mode, rho: float, given: int | None
) -> tuple[int, dict]:
    """The paper's rules: s.d. 1.5 for the log estimate or, if correlated, 1 for the log ratio."""
    count, wanted = given or 16, 1.0 if rho else 2 * 1.5**2
    attempts = itertools.count()
    while True:
        totals, alive = call(
            _replicates, count, rho, likelihood, mode.point, seeds(batch.seed, 1, _REPLICATES)
        )
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num((totals[:, :, 1] - totals[:, :, 0]) ** 2, nan=np.inf).clip(
                max=16 * wanted
            )
        variance = np.quantile(squares.mean(1), 0.9)
        better = int(np.clip(np.ceil(count * variance / wanted), 2, _MOST_PARTICLES))
        if given or next(attempts) == 3 or count / 2 <= better <= 2 * count:
            break
        count = better
    dead = ~alive.any((1, 2))
    return given or better, {int(i): int(dead[i].argmax()) for i in np.flatnonzero(dead.any(1))}


def _log_priors(problem: Problem, point: Point) -> Array:
    return vmap(total_log_prior)(problem, point)


class PMMH(Method):
    """Pseudo-marginal Metropolis-Hastings. Exact for the Euler model with noise of full rank.

    Args:
        construct: The bridge that moves the particles: a name, or an object from `sj.bridges`.
        particles: By default, as many as give the log likelihood's estimate an s.d. of 1.5.
        tuning: Where start values and proposals come from: "pilot" or "lna".
        sort: "hilbert" or "euclidean", for the particles before each resampling. By default they
            are sorted only where estimates must stay correlated.
    """

    construct: str | Construct = "mdb"
    particles: int | None = None
    tuning: str = "pilot"
    sort: str | None = None

    name = "pmmh"

    @property
    def correlation(self) -> float:
        return 0.0

    def check(self, batch: Batch) -> None:
        if self.sort is not None and self.sort not in ORDERS:
            raise ValueError(f"`sort` must be one of {list(ORDERS)}, not {self.sort!r}.")
        blocked.check_options(self.correlation, self.particles)
        check_tuning(self.name, self.tuning, batch)
        construct_named(self.construct, _ends_are_known(batch))
        blocked.check_noise_count(self.name, batch)

    def start(self, batch: Batch, chains: int) -> Start:
        guided, nodes, rho = batch.guided(), blocked.nodes_of(batch), float(self.correlation)
        mode = find_mode(batch, guided)
        around = smoothed_states(mode, guided, np.asarray(nodes.unit))[0]
        blocked.local_covariances(self.name, nodes, mode, around[..., nodes.problem.free_states])
        if self.tuning == "lna":
            mode = lna_mode(batch, mode)[0]
        known, problem = _ends_are_known(batch), guided.problem
        sort = self.sort or ("hilbert" if rho or problem.units > 1 else None)
        segments = batch.stack(lambda _, data: batch.blocks(data))
        likelihood = FilteredLikelihood(
            problem,
            segments,
            as_working(around),
            blocked.bridging(batch, self.construct, known),
            sort,
            known,
        )
        particles, faults = _tune_particles(batch, likelihood, mode, rho, self.particles)

        conditionals, _ = choose_conditionals(
            lambda common: call(
                _log_priors, problem, as_working(Point(common, mode.point.effects))
            ),
            mode.point.common,
            np.linalg.norm(mode.root, axis=-1),
            blocked.drawn_coordinates(batch, roles(problem, mode) == HYPER),
        )
        tuning = blocked.first_tuning(batch, mode, 2.56)
        sampler = ParticleSampler(
            likelihood=likelihood, unit=nodes.unit, rho=rho, conditionals=conditionals, **tuning
        )
        leading, rng = (len(batch), chains), batch.generator(2)
        noise = jax.tree.map(
            lambda shape: rng.normal(size=leading + shape.shape), likelihood.noise_shapes(particles)
        )
        units, terms = (
            np.full((*leading, problem.units), -np.inf),
            np.full((*leading, around.shape[1]), -np.inf),
        )
        estimate = (units, np.repeat(around[:, None], chains, axis=1), terms)
        states = ParticleState(
            blocked.first_points(batch, mode, chains), noise, estimate, np.zeros_like(units)
        )
        return Start(sampler, as_working(states), mode, faults)

    def warm_up(self) -> Sequence[Stage]:
        return blocked.warm_up()


def _ends_are_known(batch: Batch) -> bool:
    return not batch.structure.conserved and all(
        not np.isnan(data.known[data.steps > 0]).any() for data in batch.datasets
    )


class CPMMH(PMMH):
    """`PMMH` whose noise moves by a Crank-Nicolson step with correlation `rho`.

    By default it has as many particles as give the log of the estimates' ratio a variance of 1.
    """

    rho: float = 0.99

    name = "cpmmh"

    @property
    def correlation(self) -> float:
        return self.rho
