"""What a model's own code computes over a table, since a change to code changes no declaration."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.runtime import as_working, call, is_double
from ..data.dataset import Dataset
from ..data.segments import Intervals, take, timeline
from ..model.forcing import with_inputs
from ..model.observations import as_fingerprinted
from .problem import Problem, Walk, build_problem
from .structure import Structure

_PROBES = 256
_PARTS = ("drift", "noise", "observation laws", "initial state", "priors")


def _responses(problem: Problem, *probes: Any) -> tuple[Array, ...]:
    def one(common: Array, effects: Array, index: Array, row: Intervals, x: Array) -> tuple:
        own = jax.tree.map(lambda part: part[index], problem.covariates)
        resolved = problem.resolve(common, effects, own)
        unit, sde = resolved.unit, with_inputs(resolved.unit.sde, row.observed.levels)
        unit = dataclasses.replace(unit, laws=as_fingerprinted(unit.laws))
        covariance = sde.covariance(row.time, x)
        return (
            jnp.append(sde.drift(row.time, x), sde.in_domain(row.time, x)),
            jnp.concatenate([jnp.diag(covariance), covariance.sum(0)]),
            jnp.append(unit.log_densities(x, row.observed), unit.values(x, row.observed.levels)),
            unit.start,
            jnp.stack([resolved.log_common, resolved.log_effects]),
        )

    return jax.vmap(one)(*probes)


def _spread(columns: int, offset: int) -> np.ndarray:
    """Points of the unit cube that no change to a random number generator can move."""
    steps = np.sqrt(np.arange(offset, offset + columns) ** 2 + np.e)
    return np.outer(np.arange(1, _PROBES + 1), steps) % 1


def fingerprint(walk: Walk, dataset: Dataset, structure: Structure) -> dict[str, list[float]]:
    """Sums over probes at all of the table's times, and at states of several sizes."""
    nodes = np.arange(_PROBES) * len(dataset.time) // _PROBES
    rows = take(timeline(dataset), nodes)
    rows = rows._replace(time=rows.time + rows.duration * _spread(1, 1)[:, 0])
    sizes = [structure.size(False), structure.size(True), len(structure.outline.states)]
    common, effects, x = np.split(_spread(sum(sizes), 2), np.cumsum(sizes[:2]), axis=1)
    measured = np.abs(rows.observed.values[:, 0]).max(1)
    scales = np.choose(np.arange(_PROBES) % 4, [1.0, 10.0, 2 * measured, -2.0])
    probes = (2 * common - 1, 2 * effects - 1, dataset.unit[nodes], rows, x * scales[:, None])
    problem = build_problem(walk, dataset, structure)
    found = {}
    for name, values in zip(_PARTS, call(_responses, problem, *as_working(probes)), strict=True):
        # Each probe counts alike, or a few huge values would hide the others.
        sizes = np.abs(np.where(np.isfinite(values), values, 0.0), dtype=float)
        typical = np.maximum(sizes.mean(0) * 1e-6, np.median(sizes, axis=0)) + 1e-30
        squashed = np.arcsinh(np.where(np.isfinite(values), values, 0.0) / typical)
        weights = (1 + _spread(1, 0)[:, 0]) / _PROBES
        found[name] = [*np.log(typical).tolist(), *(weights @ squashed).tolist()]
    return found


def changed_parts(stored: dict[str, list[float]], found: dict[str, list[float]]) -> list[str]:
    tolerance = 1e-7 if is_double() else 1e-3
    return [
        name
        for name, values in found.items()
        if len(values) != len(stored[name]) or not np.allclose(values, stored[name], 0, tolerance)
    ]
