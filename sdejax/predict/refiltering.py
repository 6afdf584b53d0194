"""States between and after a fit's rows, for a process that jumps, by filtering it again.

No Gaussian bridge leads from one drawn state to the next, so the rows to predict join the table,
and each draw of the parameters gets a path of its own from a particle filter.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.runtime import as_working, call
from ..data.dataset import Dataset
from ..mcmc.independence.mixture import Mixture
from ..planning.jumps import JumpTuner
from ..planning.plan import outlined
from ..problem.batch import Batch
from ..problem.problem import Point, Problem, Walk
from ..problem.structure import Structure
from .conditioning import Conditioned

_FINENESS = 4  # over the first grid of a fit
_MOST_PARTICLES = 2**13
_VARIANCE = 0.25  # of a log weight, at which a particle's path is as good as an exact draw


def _commons(problem: Problem, values: dict[str, Array], numbers: Array) -> Array:
    sizes = [problem.structure.size(per_unit) for per_unit in (False, True)]
    blank = Point(jnp.zeros(sizes[0]), jnp.zeros((problem.units, sizes[1])))
    return jax.vmap(lambda given, _: problem.with_values(blank, given).common)(values, numbers)


def _noise(tuner: JumpTuner, commons: np.ndarray) -> float:
    """A path forgets its past, so only its worst row counts; but effects feel every row."""
    variances = tuner.row_variances(commons)
    has_effects = tuner.batch.structure.size(True)
    return float((np.bincount(tuner.data.unit, variances) if has_effects else variances).max())


def refiltered(
    walk: Walk,
    structure: Structure,
    dataset: Dataset,
    units: np.ndarray,
    values: dict[str, np.ndarray],
    states: np.ndarray,
    seed: int,
) -> Conditioned:
    """As `conditioned` does for `units`, and also for those that lack a state between two."""
    nodes, is_known = np.arange(len(dataset.time)), ~np.isnan(states[0]).any(1)
    is_measured = np.isin(dataset.unit, units)
    is_fixed = np.where(is_measured, ~np.isnan(dataset.values).all((1, 2)), is_known)
    last = dataset.first.copy()
    np.maximum.at(last, dataset.unit, nodes * is_fixed)
    is_past = nodes <= last[dataset.unit]
    units = np.union1d(units, dataset.unit[is_past & ~is_known])
    if not len(units):
        return Conditioned(values, states, [])
    is_redrawn = is_past & np.isin(dataset.unit, units)
    past = dataclasses.replace(
        dataset, values=np.where(is_redrawn[:, None, None], dataset.values, np.nan)
    )
    plan = outlined(None, Batch(walk, structure, [past], {}, seed))
    tuner = JumpTuner(plan.batch, plan.traits, plan.region)
    tuner.follow_only(is_redrawn, _FINENESS)
    problem, count = tuner.likelihood.problem, len(states)
    population = {name: value for name, value in values.items() if not problem.slot(name).per_unit}
    commons = call(_commons, problem, as_working(population), np.arange(count)).astype(float)
    spread = (
        np.atleast_2d(np.cov(commons.T, ddof=0))[: tuner.size, : tuner.size]
        if tuner.size
        else np.eye(0)
    )
    chol = np.linalg.cholesky(spread + 1e-10 * np.eye(tuner.size))
    tuner.proposal = Mixture.single(commons.mean(0), chol)
    while tuner.widen():
        pass
    while (noise := _noise(tuner, commons)) > _VARIANCE and not tuner.is_exact:
        if (particles := 4 * tuner.likelihood.particles) > _MOST_PARTICLES:
            break
        tuner.likelihood = dataclasses.replace(tuner.likelihood, particles=particles)
    found = tuner.at(commons)
    if not np.isfinite(found.log_likelihood).all():
        raise ValueError(
            "Under some draws of the fitted parameters, no particle could meet the measurements. "
            "Check any new ones, or predict at fewer times between them."
        )
    states = np.where(is_measured[:, None], np.nan, states)
    states[:, is_redrawn], values = found.filtered.states[:, is_redrawn], dict(values)
    for name in (slot.name for slot in structure.slots if slot.per_unit):
        values[name] = np.array(values.get(name, found.values[name]))
        values[name][:, units] = found.values[name][:, units]
    doubt = (
        "The prediction is doubtful, as few particles met the measurements. Predict at fewer times "
        "between them, or fit the model again with a row for each time."
    )
    return Conditioned(values, states, [doubt] * (noise > 4 * _VARIANCE))
