"""Choose a model's method and grid, and refine that grid until it stands for the SDE."""

import dataclasses
from typing import Any

import numpy as np

from ..analysis.survey import near_bounds, survey
from ..likelihoods.mesh import layout
from ..mcmc.gradient.hmc import HMC
from ..mcmc.gradient.marginal import Kalman, Mesh
from ..mcmc.method import Method
from ..paths.schemes import SCHEMES, Taylor
from ..problem.batch import Batch
from .mesh import on_mesh, remeshed
from .plan import GRIDLESS, UNCHECKED, Plan, fineness, outlined, regridded, searched
from .refining import can_refine, compile_check, errors_at_mode, refined, stabilised


def planned(method: Method | None, batch: Batch, chains: int = 0) -> Plan:
    """With a grid that passes its check at the mode, or is as fine as the budget allows."""
    plan = outlined(method, batch)
    name = plan.method.name
    if name not in ("hmc", "mesh", "kalman") and (
        name in (*GRIDLESS, *UNCHECKED) or not batch.is_automatic
    ):
        return plan
    may_mesh = plan.is_chosen and name == "hmc" and batch.is_automatic and not plan.traits.is_linear
    may_mesh = name == "mesh" or (may_mesh and not layout.obstacle(batch, plan.traits))
    plan = searched(plan, chains * (name in ("hmc", "kalman") and not may_mesh))
    if may_mesh:
        plan = on_mesh(plan, is_asked=name == "mesh", chains=chains) or plan
    if isinstance(plan.batch.scheme, Taylor):
        plan = stabilised(plan)
    if chains and not batch.is_automatic:
        compile_check(plan)
    if chains and plan.pilot is None and any(plan.batch.at_bounds(d).any() for d in batch.datasets):
        return plan  # only the chains' own paths can check it
    # A margin makes it unlikely that the check after warm-up asks for more.
    while can_refine(plan) and (finer := refined(plan, errors_at_mode(plan), 0.7)) is not None:
        plan = finer
    if (factor := fineness.get()) == 1 or name == "kalman" or not batch.is_automatic:
        return plan
    if plan.pilot is not None:
        return remeshed(plan, factor * plan.pilot.resolution)
    return regridded(plan, plan.batch.with_steps([factor * d.steps for d in plan.batch.datasets]))


def recalled(method: Method | None, batch: Batch, record: dict[str, Any]) -> Plan:
    """The plan with which a stored run began."""
    method = method or {"kalman": Kalman, "mesh": Mesh, "hmc": HMC}[record["method"]]()
    plan = outlined(method, batch)
    if record["resolution"]:
        plan = on_mesh(searched(plan), is_asked=True) or plan
        plan = remeshed(plan, record["resolution"])
    else:
        scheme = SCHEMES[record["scheme"]](plan.batch.scheme.region)
        batch = plan.batch.with_steps([np.array(record["steps"])]).with_scheme(scheme)
        plan = dataclasses.replace(plan, batch=batch)
        plan = searched(plan) if method.name in ("hmc", "kalman") else plan
    return dataclasses.replace(plan, rounds=record["rounds"])


def touched_states(plan: Plan, point: Any, states: np.ndarray) -> list[str | None]:
    """By series: a state that comes near a bound whose law the method cannot follow, or None."""
    if plan.follows_bounds or not plan.region.bounds:
        return [None] * len(plan.batch)
    region = dataclasses.replace(plan.region, logged=())
    near = near_bounds(plan.batch, region, survey(plan.batch, region, point, states))
    return [plan.batch.outline.states[own.argmax()] if own.any() else None for own in near]
