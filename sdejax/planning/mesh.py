"""Whether a mesh is worth its cost, and the plan that lays one out."""

import dataclasses
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._numerics.progress import announce
from ..analysis.survey import near_bounds, survey
from ..likelihoods.mesh import layout
from ..likelihoods.mesh.likelihood import MeshLikelihood
from ..mcmc.gradient.marginal import Mesh
from ..optimize.mode import Mode, find_mode, refine_mode, states_at
from ..paths.region import Region
from . import grid_error
from .plan import Pilot, Plan, compile_ahead


def mesh_of(plan: Plan, pilot: Pilot, hops: float = 8) -> MeshLikelihood | None:
    region = dataclasses.replace(plan.region, logged=())
    margin = pilot.resolution**0.4
    charts = layout.charts(
        plan.batch, region, pilot.mode.point, pilot.survey, pilot.visited, margin
    )
    if not all(chart.is_whole for chart in charts) or region.moving:
        return None
    if layout.cell_count(charts, pilot.resolution) > thresholds.MOST_CELLS * hops / 8:
        return None
    return layout.mesh_likelihood(plan.batch, plan.traits, region, charts, pilot.resolution, hops)


def _piloted(plan: Plan, mode: Mode, states: np.ndarray, resolution: float = 1.0) -> Pilot:
    found = survey(plan.batch, Region(plan.region.bounds), mode.point, states)
    starts = layout.start_range(plan.batch, mode.point, np.linalg.norm(mode.effects_root, axis=-1))
    reached = np.concatenate([found.states[..., 0], starts], axis=1)
    return Pilot(mode, found, np.stack([reached.min(1), reached.max(1)], axis=1), resolution)


def is_cheap(plan: Plan, likelihood: Any) -> bool:
    return likelihood.work <= thresholds.CHEAP_MESH / len(plan.batch) ** 0.5


def _is_worth(plan: Plan, likelihood: MeshLikelihood, is_bounded: bool) -> bool:
    """Paths converge slowly near a bound, and mix slowly where their guide is poor."""
    if is_bounded:
        return likelihood.work <= thresholds.DEAR_MESH
    if not is_cheap(plan, likelihood) or plan.mode is None or plan.mode.faults:
        return is_cheap(plan, likelihood)
    return not grid_error.weight_spread(plan.mode, plan.batch.generator(6)) < thresholds.POOR_GUIDE


def on_mesh(plan: Plan, *, is_asked: bool, chains: int = 0) -> Plan | None:
    assert plan.mode is not None
    pilot = _piloted(plan, plan.mode, states_at(plan.mode, plan.batch))
    likelihood = mesh_of(plan, pilot)
    if likelihood is None and is_asked:
        raise ValueError(
            f"The method 'mesh' would need over {thresholds.MOST_CELLS} cells, as the noise or the "
            "error is small beside the state's range, or the state meets a bound that moves with "
            "the parameters. Use 'hmc'."
        )
    is_needed = is_asked or bool(near_bounds(plan.batch, plan.region, pilot.survey).any())
    if likelihood is None or not (is_asked or _is_worth(plan, likelihood, is_needed)):
        compile_ahead(plan.method, plan.batch, plan.mode.search.approximation, chains)
        return None
    if chains and plan.contender and not len(plan.batch.outline.exact):
        work = thresholds.USUAL_GRADIENTS * plan.contender.draws * likelihood.work
        work = min(thresholds.COMPILING_WORK + work, thresholds.MOST_WORK)
        if other := plan.contender.instead(work, "a mesh would cost more"):
            return other
    compile_ahead(Mesh(), plan.batch, likelihood, chains)
    announce("compiling the mesh")
    mode = _mode_on(plan, likelihood)
    if mode.faults and not is_asked:
        return None
    meshed = dataclasses.replace(
        plan, method=Mesh(), mode=mode, pilot=pilot, fallback=None if is_needed else plan
    )
    # The pilot's grid may have been far out, and the mesh's lengths depend on the parameters.
    again = _piloted(plan, mode, pilot.survey.states)
    change = np.median((again.survey.variance + 1e-300) / (pilot.survey.variance + 1e-300), axis=1)
    if np.abs(np.log(change)).max() > 0.6:
        return remeshed(dataclasses.replace(meshed, pilot=again), 1.0)
    return meshed


def _mode_on(plan: Plan, likelihood: MeshLikelihood) -> Mode:
    assert plan.mode is not None
    if not plan.mode.faults:
        mode = refine_mode(plan.mode, likelihood)
        if np.isfinite(mode.search.evaluate(mode.search.point).total).all():
            return mode
    return find_mode(plan.batch, likelihood)


def remeshed(plan: Plan, resolution: float) -> Plan:
    assert plan.pilot is not None
    pilot = plan.pilot._replace(resolution=resolution)
    if (likelihood := mesh_of(plan, pilot)) is None:
        return dataclasses.replace(plan, rounds=thresholds.MOST_REFINEMENTS)
    return dataclasses.replace(plan, mode=_mode_on(plan, likelihood), pilot=pilot)
