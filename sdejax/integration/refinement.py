"""The likelihood of the SDE itself at one point: grids are refined until they agree."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .. import _thresholds as thresholds
from .._numerics.progress import announce
from ..likelihoods.kalman import kalman_likelihood
from ..likelihoods.mesh import layout
from ..mcmc.gradient.marginal import Kalman
from ..mcmc.independence.sampler import Particles
from ..mcmc.method import Method
from ..optimize.mode import blank_mode
from ..planning.contest import with_particles
from ..planning.jumps import tuner_for
from ..planning.mesh import on_mesh
from ..planning.plan import Plan, outlined, searched
from ..problem.batch import Batch
from ..problem.given import with_given
from .grids import SHARING, grids_of
from .integrand import ROUND, Effort, Integrand, is_thin, sampled
from .proposal import Weights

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


def plan_given(batch: Batch, values: dict[str, np.ndarray], method: Method | None = None) -> Plan:
    """The method that a fit would take, about the mode of all that `values` leaves unknown.

    The region is found with the parameters free, so that bounds act as they do in a fit.
    """
    plan = outlined(method, batch)
    traits, is_automatic = plan.traits, batch.is_automatic
    # The mesh's obstacles include having nothing to estimate, which is no obstacle here.
    unknowns = batch.structure._replace(slots=batch.structure.slots or (None,))
    obstacle = layout.obstacle(dataclasses.replace(batch, structure=unknowns), traits)
    plan = dataclasses.replace(plan, batch=with_given(plan.batch, values))
    if isinstance(plan.method, Particles):
        tuner = tuner_for(plan.batch, traits, plan.region)
        tuner.finish(thresholds.USUAL_DRAWS, thresholds.MOST_WORK)
        return with_particles(plan, [tuner])
    if is_automatic and traits.is_linear and traits.is_gaussian:
        plan = dataclasses.replace(plan, method=Kalman())
        if not plan.batch.structure.slots:
            likelihood = kalman_likelihood(plan.batch, traits.shares_transitions)
            return dataclasses.replace(plan, mode=blank_mode(plan.batch, likelihood))
    plan = searched(plan)
    if is_automatic and not traits.is_linear and not obstacle:
        return on_mesh(plan, is_asked=False) or plan
    return plan


def refined(plan: Plan, effort: Effort, *, keeps_grid: bool = False) -> Refined:
    """At the population parameters of the plan's mode."""
    grids, found, changes = grids_of(plan, effort, keeps_grid), None, []
    for level in range(_MOST_GRIDS):
        announce("integrating on a finer grid" if level else "integrating")
        # So coarse a grid has also misplaced the mode, and the path that guides the filter.
        is_far = level > 0 and (grids.has_no_start or not np.all(np.abs(changes[-1:]) < 3))
        is_tuned = found is not None and not is_far and not is_thin(found.weights).any()
        integrand = grids.integrand(level, found.integrand if found and is_tuned else None, is_far)
        if integrand is None:
            break
        # With the same draws of the effects on every grid, much of their noise cancels.
        share = Effort(0.6 * effort.error, effort.budget / 2) if grids.may_refine else effort
        weights = sampled(integrand, grids.common, share, plan.batch.generator(7))
        coarser, found = found, Refined(integrand, weights)
        if not grids.may_refine:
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
        wanted = effort.error * (min(1 + 10 * expense, 3) if integrand.is_noisy else 0.25)
        is_settled = bool(error <= wanted or change < 1.5 * noise < np.inf)
        found = found._replace(grid_error=float(error), is_settled=is_settled)
        is_dear = expense > 2 or grids.plan.batch.datasets[0].steps.sum() > _MOST_STEPS / 8
        is_hopeless = level >= SHARING - 1 and not np.isfinite(found.value)
        is_confirmed = is_settled and (len(changes) > 1 or not integrand.is_noisy)
        if is_confirmed or is_dear or is_hopeless:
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
