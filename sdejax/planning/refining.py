"""Check a plan's grid, and make a finer one."""

import dataclasses
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._compile.devices import in_background, thread_count
from .._numerics.progress import announce
from ..analysis.survey import survey
from ..optimize.mode import find_mode, refine_mode, states_at
from ..paths.schemes import Euler, Exact, Linearised, Taylor
from ..problem.batch import Batch
from . import grid_error
from .grid_error import Comparison, Errors, Side
from .mesh import is_cheap, mesh_of, remeshed
from .plan import Plan, regridded, searched


def stabilised(plan: Plan) -> Plan:
    """An explicit step that is unstable hides the mode, and the check cannot see past it."""
    for _ in range(2):
        batch, mode = plan.batch, plan.mode
        assert mode is not None
        rates = survey(batch, batch.scheme.region, mode.point, states_at(mode, batch)).rate
        needed = np.stack([data.duration for data in batch.datasets]) * rates
        steps = np.stack([data.steps for data in batch.datasets])
        if isinstance(batch.scheme, Linearised) or (needed <= 1.5 * steps).all():
            break
        if (counts := np.maximum(steps, np.ceil(needed))).sum(1).max() <= thresholds.MOST_STEPS / 8:
            batch = batch.with_steps(list(counts))
        else:
            batch = batch.with_scheme(Linearised(plan.region, is_skewed=batch.scheme.is_skewed))
        plan = searched(dataclasses.replace(plan, batch=batch))
    return plan


def comparison(plan: Plan, at_bound: bool = False) -> Comparison | None:
    """The plan's likelihood beside a finer one. None if it has no grid, or that cannot be made."""
    mode = plan.mode
    if not plan.method.has_checked_grid or mode is None or len(mode.faults) == len(plan.batch):
        return None
    likelihood: Any = mode.search.approximation
    if plan.pilot is not None:
        finer = mesh_of(plan, plan.pilot._replace(resolution=1.4 * plan.pilot.resolution), hops=16)
        return finer and Comparison(Side(likelihood), Side(finer), 1.5)
    if isinstance(plan.batch.scheme, Exact) or not likelihood.has_reference or not likelihood.grids:
        return None
    lacks_skew = len(plan.batch.outline.states) > thresholds.MOST_SKEWED_STATES
    lacks_skew &= plan.batch.is_automatic and not plan.traits.has_additive_noise
    return grid_error.finer_paths(likelihood, mode.reference, at_bound or lacks_skew)


def errors_at_mode(plan: Plan, draws: Any = None, at_bound: bool = False) -> Errors:
    """`draws` are as for `grid_error.grid_errors`; by default they come from the mode alone."""
    if (pair := comparison(plan, at_bound)) is None or plan.mode is None:
        is_exact = not plan.method.has_grid or isinstance(plan.batch.scheme, Exact)
        is_exact |= not any(data.steps.any() for data in plan.batch.datasets)
        return dict.fromkeys(
            plan.batch.structure.names, np.full(len(plan.batch), 0.0 if is_exact else np.nan)
        )
    announce("checking the grid")
    return grid_error.grid_errors(pair, plan.mode, draws, plan.batch.generator(5))


def compile_check(plan: Plan) -> None:
    """On a spare core."""
    if thread_count() > 1 and plan.mode and (pair := comparison(plan)):
        in_background(grid_error.compile_terms, pair, plan.mode)


def can_refine(plan: Plan) -> bool:
    return plan.batch.is_automatic and not plan.tuners and plan.rounds < thresholds.MOST_REFINEMENTS


def refined(plan: Plan, errors: Errors, share: float = 1.0) -> Plan | None:
    """A finer plan, if the errors pass this share of the tolerance and the budget has room."""
    # A block of series is refined for the many; the few are flagged.
    error = float(np.quantile(np.nan_to_num(grid_error.worst(errors)), 0.98))
    if error <= share * thresholds.GRID_TOLERANCE or not can_refine(plan) or plan.mode is None:
        return None
    if plan.contender and (other := _cheaper(plan, error)):
        return other
    later, excess = (
        dataclasses.replace(plan, rounds=plan.rounds + 1),
        2.5 * error / thresholds.GRID_TOLERANCE,
    )
    if plan.pilot is not None:
        finer = remeshed(later, plan.pilot.resolution * float(np.clip(excess ** (1 / 3), 1.4, 2)))
        is_finer, mesh = (
            finer.pilot is not plan.pilot,
            finer.mode and finer.mode.search.approximation,
        )
        if plan.fallback and not (is_finer and is_cheap(plan, mesh)):
            return plan.fallback
        return finer if is_finer else None
    factor = excess ** (1 / min(plan.batch.scheme.order, thresholds.ASSUMED_ORDER))
    batch = _finer(plan, float(np.clip(factor, 1.5, 8)))
    if batch is None:
        return None
    announce("refining the grid")
    mode: Any = regridded(plan, batch).mode
    guided = mode.search.approximation
    if error > 3:  # so coarse a grid may have hidden the mode
        fresh, mode = find_mode(batch, guided), refine_mode(mode, guided)
        heights = [
            np.max(each.search.evaluate(each.search.point).total, axis=1).mean()
            for each in (fresh, mode)
        ]
        mode = fresh if heights[0] >= heights[1] - 1 else mode
    elif error > 0.7:
        mode = refine_mode(mode, guided)
    return dataclasses.replace(later, batch=batch, mode=mode)


def _cheaper(plan: Plan, error: float) -> Plan | None:
    """The particle engine needs no new compilation for a finer grid."""
    assert plan.mode is not None
    if other := plan.contender.second_look():  # a false mode is not worth a finer grid
        return other
    finer = plan.mode.search.approximation.work * max(error / thresholds.GRID_TOLERANCE, 2) ** 0.5
    work = thresholds.COMPILING_WORK + thresholds.USUAL_GRADIENTS * plan.contender.draws * finer
    return plan.contender.instead(min(work, thresholds.MOST_WORK), "the grid had to be refined")


def _finer(plan: Plan, factor: float) -> Batch | None:
    """Share out `factor` times the steps, by how fast the model changes in each interval."""
    batch, scheme = plan.batch, plan.batch.scheme
    assert plan.mode is not None
    steps = np.stack([data.steps for data in batch.datasets])
    durations, intervals = (
        np.stack([data.duration for data in batch.datasets]),
        (steps > 0).sum(1).max(),
    )
    most = max(
        min(thresholds.MOST_STEPS / len(batch) ** 0.5, thresholds.MOST_STEPS_A_GAP * intervals),
        8 * intervals,
    )
    if (factor := min(factor, most / steps.sum(1).max())) < 1.3:
        return None
    if isinstance(scheme, Euler) or batch.padding:  # lanes or series in lockstep gain nothing
        return batch.with_steps(list(steps * max(round(factor), 2)))
    found = survey(batch, scheme.region, plan.mode.point, states_at(plan.mode, batch))
    rate, roughness = (
        np.maximum(part, np.roll(part, 1, axis=1)) * durations
        for part in (found.rate, found.roughness)
    )
    pace = rate + np.minimum(2 * roughness, 8)
    pace += durations * (
        pace.sum() / durations.sum() + 1e-9
    )  # the path between nodes may be faster
    weights = pace / (1 + pace) ** (1 / 3)
    counts = np.maximum(np.round(weights * factor * steps.sum() / weights.sum()), steps)
    if counts[steps > 0].max() <= 1.5 * np.median(counts[steps > 0]):
        counts = np.full(steps.shape, np.ceil(np.quantile(counts[steps > 0], 0.75)))
    if isinstance(scheme, Taylor) and (rate > 2 * counts).any():
        scheme = Linearised(scheme.region, is_skewed=scheme.is_skewed)
    return batch.with_steps(list(counts)).with_scheme(scheme)
