"""Hamiltonian Monte Carlo on the parameters alone, where a filter integrates the path out."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from ... import _thresholds as thresholds
from ...analysis.traits import traits_of
from ...likelihoods.mesh.layout import obstacle
from ...optimize.mode import Mode
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from ..method import Method, Stage, Start
from . import hamiltonian


class MarginalSampler(hamiltonian.Hamiltonian):
    likelihood: Any  # with `log_likelihood` and `sample_states`
    keeps_states: bool = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    def log_likelihood(self, point: Point, innovations: Float[Array, " 0"]) -> tuple[Array, None]:
        return self.likelihood.log_likelihood(point), None

    def states(self, key: PRNGKeyArray, point: Point, kept: None) -> Any:
        return self.likelihood.sample_states(key, point) if self.keeps_states else None


def marginal_start(
    kind: type[MarginalSampler], batch: Batch, likelihood: Any, mode: Mode, chains: int
) -> Start:
    sampler = kind(
        likelihood=likelihood,
        keeps_states=batch.keep_states,
        **hamiltonian.first_tuning(batch, mode),
    )
    return hamiltonian.first_states(batch, sampler, mode, chains, 0, None)


class _Filtered(Method):
    """Its plan brings the likelihood, with the mode."""

    starts_from_plan = True

    def check(self, batch: Batch) -> None:
        if not batch.is_automatic:
            raise ValueError(
                f"The method {self.name!r} has no time step. Leave out `substeps` and `max_step`, "
                "or use 'hmc' for that Euler grid."
            )
        if needed := self.lacking(batch):
            raise ValueError(f"The method {self.name!r} needs {needed}. Use 'auto' or 'hmc'.")

    def lacking(self, batch: Batch) -> str | None:
        raise NotImplementedError

    def start(self, batch: Batch, chains: int) -> Start:
        raise NotImplementedError(f"{self.name!r} starts from a plan.")

    def start_at(self, batch: Batch, chains: int, mode: Mode) -> Start:
        return marginal_start(MarginalSampler, batch, mode.search.approximation, mode, chains)

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=thresholds.DRAW_WORTH, lengths=(4, 12))


class Kalman(_Filtered):
    """Exact for a linear SDE with normal or exact observations: one Kalman step an interval."""

    name = "kalman"
    has_grid = has_checked_grid = False

    def lacking(self, batch: Batch) -> str | None:
        traits = traits_of(batch.problem)
        if not traits.is_linear:
            return (
                "a drift that is linear in the state, noise that does not depend on it, no bounds, "
                "and coefficients that are constant in time between rows"
            )
        if not traits.is_gaussian:
            return "exact or normal observations of linear functions of the state"
        return None if batch.structure.slots else "a parameter to estimate"


class Mesh(_Filtered):
    """For one state: a filter on a mesh, with any observation law and the true boundary law."""

    name = "mesh"
    follows_bounds = True

    def lacking(self, batch: Batch) -> str | None:
        return obstacle(batch, traits_of(batch.problem))
