"""What tells one model and table from another, for a stored run."""

import hashlib
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.runtime import call
from ..model.forcing import with_inputs
from ..model.signatures import changed_names
from ..problem.batch import Batch
from ..problem.fingerprint import changed_parts, fingerprint
from ..problem.problem import Point, Problem, Resolved, build_problem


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
    """A header's `names` and an archive's `arrays` that describe a batch of one."""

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
