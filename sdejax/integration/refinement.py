"""The likelihood of the SDE itself at one point: grids are refined until they agree."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._compile.runtime import map_arrays
from .._numerics.progress import announce
from ..likelihoods.guided.likelihood import guided_likelihood
from ..likelihoods.kalman import kalman_likelihood
from ..likelihoods.mesh import layout
from ..likelihoods.resampled import padded
from ..mcmc.gradient.marginal import Kalman
from ..optimize.mode import Mode, blank_mode, find_mode, on_grid, refine_mode
from ..paths.schemes import Exact
from ..planning import refining
from ..planning.mesh import on_mesh
from ..planning.plan import Plan, outlined, searched
from ..problem.batch import Batch
from ..problem.given import with_given
from .integrand import ROUND, Effort, Integrand, is_thin, sampled, tuned
from .particles import particle_integrand, with_best_filter
from .proposal import Proposal, Weights

_SHARING = 3  # so many grids, each twice as fine as the last, share one program
_MOST_GRIDS = 9
_MOST_STEPS = 2_000_000


class Refined(NamedTuple):
    integrand: Integrand
    weights: Weights
    grid_error: float = 0.0  # infinite if no two grids could be compared
    is_settled: bool = True

    @property
    def value(self) -> float:
        return float(self.weights.log_integral.sum())

    @property
    def variance(self) -> float:
        return float(self.weights.variance.sum())


def plan_given(batch: Batch, values: dict[str, np.ndarray]) -> Plan:
    """The method that a fit would take, about the mode of all that `values` leaves unknown.

    The region is found with the parameters free, so that bounds act as they do in a fit.
    """
    plan = outlined(None, batch)
    traits, is_automatic = plan.traits, batch.is_automatic
    # The mesh's obstacles include having nothing to estimate, which is no obstacle here.
    unknowns = batch.structure._replace(slots=batch.structure.slots or (None,))
    obstacle = layout.obstacle(dataclasses.replace(batch, structure=unknowns), traits)
    plan = dataclasses.replace(plan, batch=with_given(plan.batch, values))
    if is_automatic and traits.is_linear and traits.is_gaussian:
        plan = dataclasses.replace(plan, method=Kalman())
        if not plan.batch.structure.slots:
            likelihood = kalman_likelihood(plan.batch, traits.shares_transitions)
            return dataclasses.replace(plan, mode=blank_mode(plan.batch, likelihood))
    plan = searched(plan)
    if is_automatic and not traits.is_linear and not obstacle:
        return on_mesh(plan, is_asked=False) or plan
    return plan


def _filter_integrand(mode: Mode, likelihood: Any, earlier: Integrand | None) -> Integrand:
    likelihood, guide = map_arrays(lambda part: part[0], (likelihood, mode.guide))
    proposal = earlier.proposal if earlier else Proposal.standard(*guide.score.shape)
    work = likelihood.work
    return Integrand(likelihood, guide, proposal, 4 * work, width=1 if work > 1e3 else ROUND)


def _meshes(plan: Plan) -> Iterator[Any]:
    assert plan.mode is not None
    yield plan.mode.search.approximation
    while plan.pilot is not None and (pair := refining.comparison(plan)) is not None:
        yield pair.fine.likelihood
        pilot = plan.pilot._replace(resolution=1.4 * plan.pilot.resolution)
        plan = dataclasses.replace(plan, pilot=pilot)


def _regridded(plan: Plan, factor: int, room: int, *, searches: bool) -> Plan:
    assert plan.mode is not None
    batch = plan.batch.with_steps([factor * plan.batch.datasets[0].steps])
    likelihood = padded(guided_likelihood(batch), room)
    mode = on_grid(plan.mode, plan.batch, batch, likelihood)
    if searches:
        mode = find_mode(batch, likelihood) if mode.faults else refine_mode(mode, likelihood)
    return dataclasses.replace(plan, batch=batch, mode=mode)


def refined(plan: Plan, effort: Effort, *, keeps_grid: bool = False) -> Refined:
    """At the population parameters of the plan's mode."""
    assert plan.mode is not None
    common, batch = plan.mode.point.common[0], plan.batch
    has_paths = plan.mode.search.approximation.has_reference
    has_grid = batch.is_automatic and not keeps_grid and not isinstance(batch.scheme, Exact)
    has_grid &= bool(batch.datasets[0].steps.any())
    meshes, found, changes = _meshes(plan), None, []
    for level in itertools.count():
        assert plan.mode is not None
        announce("integrating on a finer grid" if level else "integrating")
        # So coarse a grid has also misplaced the mode, and the path that guides the filter.
        is_far = level > 0 and (bool(plan.mode.faults) or not np.all(np.abs(changes[-1:]) < 3))
        is_tuned = found is not None and not is_far and not is_thin(found.weights).any()
        earlier, pilots = found.integrand if found and is_tuned else None, batch.generator(6)
        if has_paths:
            room = 2 ** (_SHARING - 1 - level % _SHARING) if has_grid else 1
            plan = _regridded(plan, 2 if level else 1, room, searches=is_far)
            assert plan.mode is not None
            integrand = particle_integrand(plan.batch, plan.mode, earlier)
            if not is_tuned:
                integrand = with_best_filter(integrand, common, effort, pilots)
        elif (likelihood := next(meshes, None)) is not None:
            integrand = _filter_integrand(plan.mode, likelihood, earlier)
        else:
            break
        if not is_tuned:
            integrand = tuned(integrand, common, effort, pilots)
        # With the same draws of the effects on every grid, much of their noise cancels.
        share = Effort(0.6 * effort.error, effort.budget / 2) if has_grid else effort
        weights = sampled(integrand, common, share, batch.generator(7))
        coarser, found = found, Refined(integrand, weights)
        if not has_grid:
            return found
        if coarser is None:
            found = found._replace(grid_error=np.inf, is_settled=False)
            continue
        changes.append(found.value - coarser.value)
        noise = np.sqrt(found.variance + coarser.variance)
        # Two grids may agree by chance, and noise can hide a change of its own size.
        change = np.max(np.abs(changes[-2:]) / [3, 1][-len(changes) :])
        error = np.maximum(change, 0.7 * noise) * _remainder(plan, changes, noise)
        error = error if np.isfinite(error) else np.inf
        expense = ROUND * integrand.cost / effort.budget
        wanted = effort.error * (min(1 + 10 * expense, 3) if has_paths else 0.25)
        is_settled = bool(error <= wanted or change < 1.5 * noise < np.inf)
        found = found._replace(grid_error=float(error), is_settled=is_settled)
        is_dear = expense > 2 or plan.batch.datasets[0].steps.sum() > _MOST_STEPS / 8
        is_hopeless = level >= _SHARING - 1 and not np.isfinite(found.value)
        is_confirmed = is_settled and (len(changes) > 1 or not has_paths)
        if is_confirmed or is_dear or is_hopeless or level + 1 == _MOST_GRIDS:
            break
    assert found is not None
    return found


def _remainder(plan: Plan, changes: list[float], noise: float) -> float:
    """What all further refinement would add, as a multiple of the last change.

    It is one for an error of first order in the step. At a bound, the order falls to a half.
    """
    batch = plan.batch
    if plan.pilot is None and batch.at_bounds(batch.datasets[0]).any():
        return 2.4
    if len(changes) < 2 or not abs(changes[-1]) > 3 * noise:
        return 1.0
    ratio = np.clip(np.nan_to_num(np.divide(changes[-1], changes[-2])), 0.5, 0.75)
    return float(ratio / (1 - ratio))
