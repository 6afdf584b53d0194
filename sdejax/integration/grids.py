"""A plan's likelihood on one grid after another, each finer than the last."""

import abc
import dataclasses
from typing import Any

import numpy as np

from .._compile.runtime import map_arrays
from ..likelihoods.guided.likelihood import guided_likelihood
from ..likelihoods.resampled import padded
from ..optimize.mode import find_mode, on_grid, refine_mode
from ..paths.schemes import Exact
from ..planning import refining
from ..planning.plan import Plan
from .integrand import ROUND, Effort, Integrand, tuned
from .particles import engine_integrand, particle_integrand, with_best_filter
from .proposal import Proposal

SHARING = 3
"""So many grids of guided paths, each twice as fine as the last, share one program."""


class Grids(abc.ABC):
    def __init__(self, plan: Plan, effort: Effort, keeps_grid: bool):
        batch, self.plan, self.effort = plan.batch, plan, effort
        self._first: Any = plan.mode
        self.may_refine = batch.is_automatic and not keeps_grid and batch.datasets[0].steps.any()
        # The engine has a scheme of its own, which is never the exact one.
        self.may_refine &= bool(plan.tuners) or not isinstance(batch.scheme, Exact)

    @property
    def common(self) -> np.ndarray:
        """The population parameters at which the grids are compared."""
        return self._first.point.common[0]

    @property
    def mode(self) -> Any:
        return self.plan.mode

    @property
    def has_no_start(self) -> bool:
        return bool(self.plan.start.faults)

    @abc.abstractmethod
    def integrand(self, level: int, earlier: Integrand | None, is_far: bool) -> Integrand | None:
        """On the next grid, if there is one. It is tuned afresh unless it can copy `earlier`.

        `is_far` says that the last grid was so coarse as to misplace the mode.
        """

    def _tuned(self, integrand: Integrand) -> Integrand:
        return tuned(integrand, self.common, self.effort, self.plan.batch.generator(6))


class _Filters(Grids):
    """A filter that takes no noise. Only a mesh has finer ones."""

    def integrand(self, level: int, earlier: Integrand | None, is_far: bool) -> Integrand | None:
        plan, likelihood = self.plan, self.mode.search.approximation
        if level:
            if plan.pilot is None or (pair := refining.comparison(plan)) is None:
                return None
            pilot = plan.pilot._replace(resolution=1.4 * plan.pilot.resolution)
            self.plan, likelihood = dataclasses.replace(plan, pilot=pilot), pair.fine.likelihood
        likelihood, guide = map_arrays(lambda part: part[0], (likelihood, self.mode.guide))
        proposal = earlier.proposal if earlier else Proposal.standard(*guide.score.shape)
        work = likelihood.work
        found = Integrand(likelihood, guide, proposal, 4 * work, width=1 if work > 1e3 else ROUND)
        return found if earlier else self._tuned(found)


class _GuidedPaths(Grids):
    def integrand(self, level: int, earlier: Integrand | None, is_far: bool) -> Integrand:
        old = self.plan.batch
        batch = old.with_steps([(2 if level else 1) * old.datasets[0].steps])
        room = 2 ** (SHARING - 1 - level % SHARING) if self.may_refine else 1
        likelihood = padded(guided_likelihood(batch), room)
        mode = on_grid(self.mode, old, batch, likelihood)
        if is_far:
            mode = find_mode(batch, likelihood) if mode.faults else refine_mode(mode, likelihood)
        self.plan = dataclasses.replace(self.plan, batch=batch, mode=mode)
        found = particle_integrand(batch, mode, earlier)
        if earlier:
            return found
        return self._tuned(with_best_filter(found, self.common, self.effort, batch.generator(12)))


class _Engine(Grids):
    """Planning has tuned it on a fine grid, so the first is a coarser one."""

    @property
    def common(self) -> np.ndarray:
        shares, centres, _ = self.plan.tuners[0].proposal
        return centres[shares.argmax()]

    def integrand(self, level: int, earlier: Integrand | None, is_far: bool) -> Integrand:
        likelihood = self.plan.tuners[0].likelihood
        factor = 2.0 ** (level - 1) if self.may_refine else 1
        return engine_integrand(likelihood.with_steps(np.ceil(factor * likelihood.intervals.steps)))


def grids_of(plan: Plan, effort: Effort, keeps_grid: bool) -> Grids:
    if plan.mode is None:
        return _Engine(plan, effort, keeps_grid)
    kind = _GuidedPaths if plan.mode.search.approximation.has_reference else _Filters
    return kind(plan, effort, keeps_grid)
