"""Choose a model's method and grid, and refine that grid until it stands for the SDE."""

import dataclasses
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._numerics.deadline import is_overdue
from ..analysis.survey import near_bounds, survey
from ..likelihoods.mesh import layout
from ..mcmc.gradient.marginal import Mesh
from ..mcmc.independence.sampler import Particles
from ..mcmc.method import Method
from ..mcmc.registry import METHODS
from ..paths.schemes import SCHEMES, Taylor
from ..problem.batch import Batch
from .contest import Contender, with_particles
from .jumps import tuner_for
from .mesh import on_mesh, remeshed
from .particles import obstacle
from .plan import Plan, fineness, outlined, regridded, searched
from .refining import can_refine, compile_check, errors_at_mode, refined, stabilised


def planned(method: Method | None, batch: Batch, chains: int = 0, draws: int = 0) -> Plan:
    """With a grid that passes its check at the mode, or is as fine as the budget allows.

    Only given the `draws` of one series' chains may "auto" take the particle engine. With no
    `chains` to run, it does so only where the other methods would be wrong.
    """
    plan = outlined(method, batch)
    method = plan.method
    if isinstance(method, Particles):
        return _tuned(plan, chains * draws or thresholds.USUAL_DRAWS)
    if not method.starts_from_plan and not (method.has_checked_grid and batch.is_automatic):
        return plan
    is_open = plan.is_chosen and batch.is_automatic
    may_mesh = is_open and not plan.traits.is_linear and not layout.obstacle(batch, plan.traits)
    may_mesh |= isinstance(method, Mesh)
    plan = searched(plan, chains * (method.starts_from_plan and not may_mesh))
    contender, is_few = None, batch.structure.size(False) <= thresholds.MOST_PROPOSED_PARAMETERS
    if is_open and is_few and draws and len(batch) == 1 and not obstacle(plan.batch):
        contender = Contender(plan, max(chains, 1) * draws)
        plan = dataclasses.replace(plan, contender=contender if chains else None)
        # Between exact values the mesh is quick, and only it has the true behaviour at a bound.
        if chains and not (may_mesh and len(batch.outline.exact)):
            plan = contender.if_quicker(plan) or plan
    if may_mesh and not plan.tuners:
        plan = on_mesh(plan, is_asked=isinstance(method, Mesh), chains=chains) or plan
    if isinstance(plan.batch.scheme, Taylor) and not plan.tuners:
        plan = stabilised(plan)
    if contender and not plan.tuners:
        plan = contender.checked(plan) if chains else contender.if_needed(plan)
    if plan.tuners:
        return plan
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
    if found := obstacle(plan.batch):
        raise ValueError(
            f"The method 'particles' cannot take {found}. Use 'hmc', or give the others an error."
        )
    tuners = [tuner_for(plan.batch, plan.traits, plan.region, i) for i in range(len(plan.batch))]
    for tuner in tuners:
        tuner.finish(
            draws, thresholds.MOST_WORK * max(draws / thresholds.USUAL_DRAWS, 1), fineness.get()
        )
    return with_particles(plan, tuners)


def recalled(method: Method | None, batch: Batch, record: dict[str, Any], draws: int) -> Plan:
    """The plan with which a stored run began. `draws` are those of all its chains."""
    plan = outlined(method or METHODS[record["method"]](), batch)
    if "filter" in record:
        tuner = tuner_for(plan.batch, plan.traits, plan.region)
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
    if plan.mode and record.get("has_missed_mass"):
        plan = dataclasses.replace(plan, mode=plan.mode._replace(has_missed_mass=True))
    plan = dataclasses.replace(plan, rounds=record["rounds"])
    if record.get("is_contested"):
        plan = dataclasses.replace(plan, contender=Contender(plan, draws))
        plan.contender.deferred = plan if record["is_deferred"] else None
    return plan


def touched_states(plan: Plan, point: Any, states: np.ndarray) -> list[str | None]:
    """By series: a state that comes near a bound that the method cannot follow, or None."""
    if plan.follows_bounds or not plan.region.bounds:
        return [None] * len(plan.batch)
    region = dataclasses.replace(plan.region, logged=())
    near = near_bounds(plan.batch, region, survey(plan.batch, region, point, states))
    return [plan.batch.outline.states[row.argmax()] if row.any() else None for row in near]
