"""Choose a model's method and grid, and refine that grid until it stands for the SDE."""

import dataclasses
from typing import Any

import numpy as np

from .._numerics.deadline import is_overdue
from ..analysis.survey import near_bounds, survey
from ..diagnostics import thresholds
from ..likelihoods.guided.likelihood import guided_likelihood
from ..likelihoods.mesh import layout
from ..mcmc.gradient.marginal import Mesh
from ..mcmc.independence.sampler import Particles
from ..mcmc.method import Method
from ..mcmc.registry import METHODS
from ..optimize.mode import find_mode, states_at
from ..paths.schemes import SCHEMES, Taylor
from ..problem.batch import Batch
from . import grid_error
from .contest import Contender, with_particles
from .mesh import on_mesh, remeshed
from .particles import Tuner
from .plan import Plan, fineness, outlined, regridded, searched
from .refining import can_refine, compile_check, errors_at_mode, refined, stabilised


def planned(method: Method | None, batch: Batch, chains: int = 0, draws: int = 0) -> Plan:
    """With a grid that passes its check at the mode, or is as fine as the budget allows.

    Only given the `draws` of one series' chains may "auto" take the particle engine.
    """
    plan = outlined(method, batch)
    method = plan.method
    if isinstance(method, Particles):
        return _tuned(plan, chains * draws or thresholds.USUAL_DRAWS)
    if not method.starts_from_plan and not (method.has_checked_grid and batch.is_automatic):
        return plan
    is_open = plan.is_chosen and batch.is_automatic
    if is_open and draws and len(batch) == 1:
        contender = Contender(plan, chains * draws, scouts=method.has_checked_grid)
        plan = dataclasses.replace(plan, contender=contender)
    may_mesh = is_open and not plan.traits.is_linear and not layout.obstacle(batch, plan.traits)
    may_mesh |= isinstance(method, Mesh)
    plan = searched(plan, chains * (method.starts_from_plan and not may_mesh))
    if plan.contender:
        plan = _contested(plan, plan.contender)
    if plan.tuners:
        return plan
    if may_mesh:
        plan = on_mesh(plan, is_asked=isinstance(method, Mesh), chains=chains) or plan
    if isinstance(plan.batch.scheme, Taylor):
        plan = stabilised(plan)
    if chains and not batch.is_automatic:
        compile_check(plan)
    if chains and plan.pilot is None and any(plan.batch.at_bounds(d).any() for d in batch.datasets):
        return plan  # only the chains' own paths can check it
    # A margin makes it unlikely that the check after warm-up asks for more.
    while can_refine(plan) and not is_overdue():
        if (finer := refined(plan, errors_at_mode(plan), 0.7)) is None:
            break
        plan = finer
    if plan.tuners:
        return plan
    if (factor := fineness.get()) == 1 or not method.has_grid or not batch.is_automatic:
        return plan
    if plan.pilot is not None:
        return remeshed(plan, factor * plan.pilot.resolution)
    return regridded(plan, plan.batch.with_steps([factor * d.steps for d in plan.batch.datasets]))


def _tuned(plan: Plan, draws: int) -> Plan:
    tuners = [Tuner(plan.batch, plan.traits, plan.region, i) for i in range(len(plan.batch))]
    for tuner in tuners:
        tuner.finish(
            draws, thresholds.MOST_WORK * max(draws / thresholds.USUAL_DRAWS, 1), fineness.get()
        )
    return with_particles(plan, tuners)


def _contested(plan: Plan, contender: Contender) -> Plan:
    """The particle engine's plan, if the search gives a reason for it and it is affordable."""
    mode, batch = plan.mode, plan.batch
    assert mode is not None
    contender.heed(mode)
    excess, values = contender.excess(mode)
    # Where the other methods would be wrong, it may take the whole budget.
    if mode.faults:
        why = "the optimiser found no start"
    elif excess > thresholds.MISSED_MASS:
        why = "a particle filter found mass that the optimiser had missed"
    elif mode.concerns(0).secondary >= 0:
        why = "the posterior has several modes"
    else:
        why = ""
    if why and (other := contender.instead(thresholds.MOST_WORK, why)):
        return other
    if excess > thresholds.MISSED_MASS:
        again = dataclasses.replace(batch, init=values)
        found = find_mode(again, guided_likelihood(again))
        if contender.excess(found)[0] > thresholds.MISSED_MASS:
            found = found._replace(has_missed_mass=True)
        return dataclasses.replace(plan, mode=found)
    if why or not plan.method.has_grid or any(batch.at_bounds(d).any() for d in batch.datasets):
        return plan
    if not contender.is_within(thresholds.MODERATE_WORK):
        return plan
    found = survey(batch, batch.scheme.region, mode.point, states_at(mode, batch))
    if near_bounds(batch, plan.region, found).any():
        return contender.instead(thresholds.MODERATE_WORK, "paths come near a bound") or plan
    if not grid_error.weight_spread(mode, batch.generator(6)) < thresholds.POOR_GUIDE:
        why = "a linearised model guides the paths poorly"
        return contender.instead(2 * thresholds.COMPILING_WORK, why) or plan
    return plan


def recalled(method: Method | None, batch: Batch, record: dict[str, Any]) -> Plan:
    """The plan with which a stored run began."""
    plan = outlined(method or METHODS[record["method"]](), batch)
    if "filter" in record:
        tuner = Tuner(plan.batch, plan.traits, plan.region)
        tuner.recall(record["filter"])
        return with_particles(plan, [tuner], record["why"])
    if record["resolution"]:
        plan = on_mesh(searched(plan), is_asked=True) or plan
        plan = remeshed(plan, record["resolution"])
    else:
        kind, is_skewed = SCHEMES[record["scheme"]], record.get("is_skewed", False)
        scheme = kind(plan.batch.scheme.region, is_skewed=is_skewed)
        batch = plan.batch.with_steps([np.array(record["steps"])]).with_scheme(scheme)
        plan = dataclasses.replace(plan, batch=batch)
        plan = searched(plan) if plan.method.starts_from_plan else plan
    return dataclasses.replace(plan, rounds=record["rounds"])


def touched_states(plan: Plan, point: Any, states: np.ndarray) -> list[str | None]:
    """By series: a state that comes near a bound that the method cannot follow, or None."""
    if plan.follows_bounds or not plan.region.bounds:
        return [None] * len(plan.batch)
    region = dataclasses.replace(plan.region, logged=())
    near = near_bounds(plan.batch, region, survey(plan.batch, region, point, states))
    return [plan.batch.outline.states[row.argmax()] if row.any() else None for row in near]
