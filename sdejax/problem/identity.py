"""What tells one model and table from another, for a stored result or checkpoint.

A model is known by its declarations and, since a change to code changes none of them, by a
fingerprint of what its code computes over the table.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.runtime import as_working, call, is_double
from ..data.dataset import Dataset
from ..data.segments import Intervals, take, timeline
from ..model.forcing import with_inputs
from ..model.jumps import jump_responses
from ..model.observations import as_fingerprinted
from ..model.signatures import are_alike
from .batch import Batch
from .problem import Point, Problem, Resolved, Walk, build_problem
from .structure import Structure

_PROBES = 256
_PARTS = ("drift", "noise", "observation laws", "initial state", "priors", "jumps")


def _responses(problem: Problem, *probes: Any) -> tuple[Array, ...]:
    def one(common: Array, effects: Array, index: Array, row: Intervals, x: Array) -> tuple:
        covariates = jax.tree.map(lambda part: part[index], problem.covariates)
        resolved = problem.resolve(common, effects, covariates)
        unit, sde = resolved.unit, with_inputs(resolved.unit.sde, row.observed.levels)
        unit = dataclasses.replace(unit, laws=as_fingerprinted(unit.laws))
        covariance = sde.covariance(row.time, x)
        return (
            jnp.append(sde.drift(row.time, x), sde.in_domain(row.time, x)),
            jnp.concatenate([jnp.diag(covariance), covariance.sum(0)]),
            jnp.append(unit.log_densities(x, row.observed), unit.values(x, row.observed.levels)),
            unit.start,
            jnp.stack([resolved.log_common, resolved.log_effects]),
            *([jump_responses(sde, row.time, x)] if problem.outline.records_jumps else []),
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
    for name, values in zip(_PARTS, call(_responses, problem, *as_working(probes)), strict=False):
        # Each probe counts alike, or a few huge values would hide the others.
        sizes = np.abs(np.where(np.isfinite(values), values, 0.0), dtype=float)
        typical = np.maximum(sizes.mean(0) * 1e-6, np.median(sizes, axis=0)) + 1e-30
        squashed = np.arcsinh(np.where(np.isfinite(values), values, 0.0) / typical)
        weights = (1 + _spread(1, 0)[:, 0]) / _PROBES
        found[name] = [*np.log(typical).tolist(), *(weights @ squashed).tolist()]
    return found


def changed_names(stored: Mapping[str, list[Any]], found: Mapping[str, list[Any]]) -> list[str]:
    names = dict.fromkeys([*found, *stored])
    return [name for name in names if not are_alike(stored.get(name, []), found.get(name, []))]


def changed_parts(stored: dict[str, list[float]], found: dict[str, list[float]]) -> list[str]:
    tolerance = 1e-7 if is_double() else 1e-3
    return ["jumps"] * ("jumps" in stored and "jumps" not in found) + [
        name
        for name, values in found.items()
        if len(values) != len(stored.get(name, ()))
        or not np.allclose(values, stored[name], 0, tolerance)
    ]


def _behaviour(problem: Problem) -> Array:
    """What the model gives at one point, which is all that format version 1 kept of it."""
    sizes = [problem.structure.size(per_unit) for per_unit in (False, True)]
    point = Point(jnp.linspace(0.3, 0.7, sizes[0]), jnp.full((problem.units, sizes[1]), 0.4))
    x = jnp.linspace(0.6, 0.9, len(problem.outline.states))

    def probe(resolved: Resolved, row: Any) -> Array:
        unit, sde = resolved.unit, with_inputs(resolved.unit.sde, row.levels)
        seen = row._replace(values=jnp.ones_like(row.values), seen=jnp.ones_like(row.seen))
        parts = [resolved.log_common, resolved.log_effects, unit.start, unit.log_densities(x, seen)]
        parts += [f(1.3, scale * x) for f in (sde.drift, sde.covariance) for scale in (1, 7)]
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    return jnp.nan_to_num(problem.per_unit(probe, point, problem.opening)[0], posinf=0, neginf=0)


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in jax.tree.leaves(arrays):
        total.update(np.nan_to_num(np.asarray(array, "<f8"), nan=-1e308).tobytes())
    return total.hexdigest()


class Identity:
    """The `names` in a checkpoint's header that describe a batch of one."""

    def __init__(self, batch: Batch):
        self._batch, dataset, walk = batch, batch.datasets[0], cast(Any, batch.walk)
        designs = [design.matrix for design in dataset.designs.values()]
        table = [
            dataset.unit,
            dataset.time,
            dataset.values,
            dataset.forcing,
            designs,
            dataset.doses,
        ]
        self.names: dict[str, Any] = {
            "table": digest(*table, dataset.own_levels if dataset.has_own_levels else None),
            "model": [list(batch.outline.states), [slot.name for slot in batch.structure.slots]],
            "declared": walk.signatures(),
            "fingerprint": fingerprint(walk, dataset, batch.structure),
        }
        self.arrays: dict[str, np.ndarray] = {}

    def differences(self, names: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[str]:
        """Which of "table" and "model" are not the stored ones."""
        if other := [key for key in ("table", "model") if names[key] != self.names[key]]:
            return other
        if "declared" not in names:
            batch = self._batch
            found = call(_behaviour, build_problem(batch.walk, batch.datasets[0], batch.structure))
            return [] if np.allclose(arrays["behaviour"], found, rtol=1e-5, atol=0) else ["model"]
        changed = changed_names(names["declared"], self.names["declared"])
        changed = changed or changed_parts(names["fingerprint"], self.names["fingerprint"])
        return [f"model (it differs in: {', '.join(changed)})"] if changed else []
