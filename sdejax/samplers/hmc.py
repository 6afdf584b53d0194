"""The general method: Hamiltonian Monte Carlo on parameters and guided innovations together."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._numerics import linalg
from .._numerics.runtime import as_working, call, vmap
from .._numerics.unroll import fenced, scan
from ..likelihoods.batch import Batch
from ..likelihoods.guided import GuidedLikelihood, Reference
from ..likelihoods.lane import Lane
from ..likelihoods.problem import Point, Problem
from ..likelihoods.traits import traits_of
from ..paths.guided import Policy, policy_of, policy_path
from ..sampling.method import Method, Stage, Start
from ..search import newton
from ..search.mode import Mode, find_mode
from . import hamiltonian

_MOST_NUMBERS = 5e7  # in the expansion of a guide
_FEW_SLOPES = 500  # in a step: so few are quicker in a kernel than as a product of matrices


class GuidedSampler(hamiltonian.Hamiltonian):
    likelihood: GuidedLikelihood
    reference: Reference
    lanes: int = eqx.field(static=True)  # segments of all the series

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def is_narrow(self) -> bool:
        return self.lanes == 1 and len(self.problem.outline.states) <= 3

    @property
    def has_kinks(self) -> bool:
        return bool(self.likelihood.scheme.region.bounds)

    @property
    def can_follow(self) -> bool:
        return len(self.step_size) == 1 and not self.likelihood.is_bridged

    def following(self, states: np.ndarray) -> dict[str, Any]:
        return {"reference": self.likelihood.through(self.reference, states[0])}

    def log_likelihood(self, point: Point, innovations: Float[Array, " n"]) -> tuple[Scalar, Any]:
        with fenced(self.is_narrow):
            weights, states = self.likelihood.log_weights(point, innovations, self.reference)
        return weights.sum(), states

    def states(self, key: PRNGKeyArray, point: Point, kept: Any) -> Float[Array, "nodes d"]:
        return kept


class ExpandedSampler(GuidedSampler):
    """For many states. Its guide is expanded to first order in the common parameters, once.

    That spares every gradient the backward filter. Any guide gives the same posterior.
    """

    centre: Float[Array, " p"]
    whiten: Float[Array, "p p"]
    policies: list[Policy]  # by block, at the centre
    slopes: list[Policy]  # with a last axis of white parameters

    @property
    def can_follow(self) -> bool:
        return False

    def log_likelihood(self, point: Point, innovations: Float[Array, " n"]) -> tuple[Scalar, Any]:
        # Far out, a straight line would give gains that blow the path up.
        white = 6 * jnp.tanh(self.whiten @ (point.common - self.centre) / 6)

        def one(lane: Lane, centre: Policy, slopes: Policy, innovations: Array) -> Any:
            policy = _expanded(centre, slopes, white)
            path, weights = policy_path(
                lane.unit.sde, lane.steps, policy, lane.start, innovations, lane.scheme
            )
            return weights.sum() + lane.log_data(path), lane.states(path)

        likelihood = self.likelihood
        lanes = likelihood.per_lane(
            one, point, self.reference, self.policies, self.slopes, likelihood.split(innovations)
        )
        weights, states = likelihood.gathered(point, lanes)
        return weights.sum(), states


def _expanded(centre: Policy, slopes: Policy, white: Float[Array, " p"]) -> Policy:
    def moved(centre: Policy, slopes: Policy) -> Policy:
        return jax.tree.map(lambda base, slope: base + slope @ white, centre, slopes)

    if len(white) * centre.gain[0].size > _FEW_SLOPES:
        return moved(centre, slopes)
    return scan(lambda _, row: (None, moved(*row)), None, (centre, slopes))[1]


def _policies(likelihood: GuidedLikelihood, point: Point, reference: Reference) -> list[Policy]:
    def one(lane: Lane) -> Policy:
        return policy_of(lane.unit.sde, lane.steps, lane.guide(), lane.scheme)

    return vmap(lambda own, *rest: own.per_lane(one, *rest))(likelihood, point, reference)


def _expansion(likelihood: GuidedLikelihood, mode: Mode) -> dict[str, Any]:
    def at(change: Any) -> list[Policy]:
        point = mode.point._replace(common=as_working(mode.point.common + change))
        return jax.tree.map(newton.finite, call(_policies, likelihood, point, mode.reference))

    slopes = [
        jax.tree.map(lambda up, down: (up - down) / 2, at(axis), at(-axis))
        for axis in np.moveaxis(mode.root, -1, 0)
    ]
    fields = {
        "centre": mode.point.common,
        "whiten": np.linalg.inv(mode.root),
        "policies": at(0.0),
        "slopes": jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *slopes),
    }
    return as_working(fields)


def may_expand(batch: Batch, likelihood: GuidedLikelihood) -> bool:
    """An exact observation needs exact gains, and a unit's own SDE would need its own slopes."""
    size, dimension = batch.structure.size(False), len(batch.outline.states)
    numbers = 2 * (size + 1) * likelihood.work * len(batch)
    is_dear = dimension > linalg.MAX_UNROLLED or (dimension > 4 and likelihood.work > 5e4)
    if not is_dear or len(batch.outline.exact) or not size * numbers > 0:
        return False
    return numbers < _MOST_NUMBERS and not traits_of(batch.problem).varies_by_unit


def guided_sampler(batch: Batch, mode: Mode) -> GuidedSampler:
    likelihood: Any = mode.search.approximation
    lanes = len(batch) * sum(shape[0] for shape in likelihood.innovation_shapes)
    tuning = hamiltonian.first_tuning(mode)
    kind = GuidedSampler
    if may_expand(batch, likelihood):
        kind, tuning = ExpandedSampler, tuning | _expansion(likelihood, mode)
    return kind(likelihood=likelihood, reference=mode.reference, lanes=lanes, **tuning)


class HMC(Method):
    """Exact for its grid, which by default is refined until it stands for the SDE.

    It takes any observation law and noise of any rank."""

    name = "hmc"

    def start(self, batch: Batch, chains: int) -> Start:
        return self.start_at(batch, chains, find_mode(batch, batch.guided()))

    def start_at(self, batch: Batch, chains: int, mode: Mode) -> Start:
        sampler = guided_sampler(batch, mode)
        states = np.zeros(batch.datasets[0].known.shape)
        return hamiltonian.first_states(
            batch, sampler, mode, chains, sampler.likelihood.innovation_count, states
        )

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=0.3)
