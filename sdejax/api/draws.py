"""A result's draws of the population parameters, as the likelihoods take them."""

from typing import Any

import jax
import numpy as np

from .._compile.runtime import as_working, call
from ..problem.labels import label
from ..problem.problem import Point, Problem
from ..problem.structure import Structure


def population_draws(structure: Structure, posterior: Any) -> dict[str, np.ndarray]:
    """By name, with the chains joined."""
    names = [slot.name for slot in structure.slots if not slot.per_unit]
    return {name: np.concatenate(posterior[label(name)].to_numpy()) for name in names}


def _unconstrained(problem: Problem, draws: dict[str, Any]) -> Any:
    size, effects = (problem.structure.size(per_unit) for per_unit in (False, True))
    point = Point(np.zeros(size), np.zeros((problem.units, effects)))
    return jax.vmap(lambda values: problem.with_values(point, values).common)(draws)


def unconstrained_draws(problem: Problem, draws: dict[str, np.ndarray]) -> np.ndarray:
    return call(_unconstrained, problem, as_working(draws)).astype(float)
