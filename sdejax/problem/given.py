"""A model with values in place of some of its unknowns, and the priors of those that remain."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._compile.runtime import as_working, map_arrays
from ..data.design import Design
from ..model.unit import Covariates, Site, Unit
from . import priors
from .batch import Batch
from .problem import Problem, Walk
from .structure import Structure

_OWN = "given: "  # a unit's own values travel with its covariates, under a name that no formula has


class GivenWalk(eqx.Module):
    """A walk that asks only for what it was not given."""

    walk: Walk
    common: dict[str, Array]

    def __call__(self, take: Callable[[Site], Array], covariates: Covariates) -> Unit:
        def supply(site: Site) -> Array:
            if site.name in self.common:
                return self.common[site.name]
            if _OWN + site.name in covariates.design:
                return site.or_observed(covariates.design[_OWN + site.name])
            return take(site)

        return self.walk(supply, covariates)


def _sorted(structure: Structure, values: Mapping[str, Any]) -> tuple[Structure, dict, dict]:
    """The unknowns that are left; the population's values; and the units', as designs."""
    slots, population, designs = [], {}, {}
    for slot in structure.slots:
        if slot.name not in values:
            first = sum(other.size for other in slots if other.per_unit == slot.per_unit)
            slots.append(slot._replace(first=first))
        elif slot.per_unit:
            designs[_OWN + slot.name] = values[slot.name]
        else:
            population[slot.name] = values[slot.name]
    return structure._replace(slots=tuple(slots)), population, designs


def with_given(batch: Batch, values: Mapping[str, np.ndarray]) -> Batch:
    """A batch of one, in which these are no longer unknowns. Their priors then play no part."""
    (dataset,), (structure, population, given) = batch.datasets, _sorted(batch.structure, values)
    designs = dataset.designs | {name: Design(matrix, ()) for name, matrix in given.items()}
    return dataclasses.replace(
        batch,
        walk=GivenWalk(batch.walk, as_working(population)),
        structure=structure,
        datasets=[dataclasses.replace(dataset, designs=designs)],
        init={name: value for name, value in batch.init.items() if name not in values},
    )


def conditioned(problem: Problem, values: Mapping[str, Array]) -> Problem:
    """The same for a problem, at values that may be traced."""
    structure, population, given = _sorted(problem.structure, values)
    return dataclasses.replace(
        problem,
        walk=GivenWalk(problem.walk, population),
        covariates=problem.covariates._replace(design=problem.covariates.design | given),
        structure=structure,
    )


def _is_improper(distribution: Any) -> bool:
    if isinstance(distribution, dist.ImproperUniform | dist.Unit):
        return True
    if isinstance(distribution, dist.MaskedDistribution) and distribution._mask is not True:
        return True
    parts = jax.tree.leaves(
        vars(distribution), is_leaf=lambda part: isinstance(part, dist.Distribution)
    )
    return any(_is_improper(part) for part in parts if isinstance(part, dist.Distribution))


def improper_laws(problem: Problem) -> list[str]:
    """The unknowns whose densities do not integrate to one. Nothing is compiled."""
    found = []

    def take(site: Site) -> Array:
        if _is_improper(site.law):
            found.append(site.name)
        return priors.constrain(site.law, jnp.zeros(problem.slot(site.name).size))[0]

    def walk(problem: Problem) -> None:
        problem.walk(take, map_arrays(lambda part: part[0], problem.covariates))

    eqx.filter_eval_shape(walk, problem)
    return found
