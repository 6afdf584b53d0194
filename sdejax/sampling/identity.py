"""What tells one model and table from another, for a stored run."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.runtime import call
from ..likelihoods.batch import Batch
from ..likelihoods.problem import Point, Problem, Resolved, build_problem
from ..model.forcing import with_inputs


def _behaviour(problem: Problem) -> Array:
    """What the model's own code gives at one point, since a change to it changes no name."""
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
        dataset = batch.datasets[0]
        designs = [design.matrix for design in dataset.designs.values()]
        self.names: dict[str, Any] = {
            "table": digest(dataset.unit, dataset.time, dataset.values, dataset.forcing, designs),
            "model": [list(batch.outline.states), [slot.name for slot in batch.structure.slots]],
        }
        problem = build_problem(batch.walk, dataset, batch.structure)
        self.arrays: dict[str, np.ndarray] = {"behaviour": call(_behaviour, problem)}

    def differences(self, names: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[str]:
        """Which of "table" and "model" are not the stored ones."""
        other = [key for key, value in self.names.items() if names[key] != value]
        if not other and not np.allclose(
            arrays["behaviour"], self.arrays["behaviour"], rtol=1e-5, atol=0
        ):
            return ["model"]
        return other
