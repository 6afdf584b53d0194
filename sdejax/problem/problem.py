"""A model with its data, as functions of unconstrained parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from .._compile.runtime import as_working, map_arrays, map_lanes, vmap
from .._compile.unroll import fenced, fused
from .._numerics import linalg
from .._numerics.kalman import agrees
from .._numerics.leaves import Leaf
from ..data.dataset import Dataset
from ..data.doses import delivered
from ..data.segments import Intervals, Segments, covariates, timeline
from ..model.conservation import Reduced, independent_states
from ..model.forcing import Forcing, with_inputs
from ..model.outline import Outline
from ..model.sde import is_defined
from ..model.unit import Covariates, Observed, Site, Unit
from . import priors
from .structure import Slot, Structure

Walk = Callable[[Callable[[Site], Array], Covariates], Unit]
"""A unit's model, given a function that supplies each random value. It is a pytree."""


class Point(NamedTuple):
    """Unconstrained parameters: the population's, and each unit's own."""

    common: Float[Leaf, "*batch p"]
    effects: Float[Leaf, "*batch units q"]


class Resolved(NamedTuple):
    unit: Unit
    values: dict[str, Array]
    log_common: Scalar  # the prior of the population parameters, with its Jacobian
    log_effects: Scalar  # likewise, of this unit's effects
    standardised: Float[Array, " q"]  # the effects, standardised by their distribution


class Problem(eqx.Module):
    walk: Walk
    covariates: Covariates
    opening: Observed  # at each unit's t0
    t0: Float[Leaf, " units"]
    structure: Structure = eqx.field(static=True)

    @property
    def outline(self) -> Outline:
        return self.structure.outline

    @property
    def units(self) -> int:
        return self.t0.shape[-1]

    def slot(self, name: str) -> Slot:
        return next(slot for slot in self.structure.slots if slot.name == name)

    def resolve(
        self, population: Float[Array, " p"], effects: Float[Array, " q"], covariates: Covariates
    ) -> Resolved:
        values, log_priors, standardised = {}, [jnp.zeros(())] * 2, [jnp.zeros(0)]

        def take(site: Site) -> Array:
            free = (effects if site.per_unit else population)[self.slot(site.name).span]
            value, log_density, log_jacobian = priors.constrain(site.law, free)
            log_density += log_jacobian
            if site.per_unit:
                standardised.append(priors.standardise(site.law, free))
            if site.observed is not None:  # a state that is seen has a mere N(0, 1) coordinate
                seen = ~jnp.isnan(site.observed)
                value = site.or_observed(value)
                at_value = jnp.where(
                    priors.is_inside(site.law, value), site.law.log_prob(value), -jnp.inf
                )
                at_value = at_value.sum() + linalg.standard_log_density(free)
                log_density = jnp.where(seen, at_value, log_density)
                standardised[-1] = jnp.where(seen, free, standardised[-1])
            values[site.name] = value
            share = 1 / self.units if site.is_latent else 1
            log_priors[site.per_unit or site.is_latent] += share * log_density
            return value

        unit = self.walk(take, covariates)
        return Resolved(unit, values, log_priors[0], log_priors[1], jnp.concatenate(standardised))

    def unit(self, point: Point, index: Int[Array, ""] | int) -> Unit:
        if self.units == 1:
            index = 0
        given = map_arrays(lambda part: part[index], (point.effects, self.covariates))
        return self.resolve(point.common, *given).unit

    def per_unit(self, function: Callable[..., Any], point: Point, *arrays: Any) -> Any:
        """`function(resolved, *rows)` for each unit, given that unit's row of each array."""

        def one(effects: Array, covariates: Covariates, *rows: Any) -> Any:
            return function(self.resolve(point.common, effects, covariates), *rows)

        return vmap(fused(one))(point.effects, self.covariates, *arrays)

    def per_lane(
        self, function: Callable[..., Any], point: Point, block: Segments, *arrays: Any
    ) -> Any:
        """`function(unit, start, intervals, *rows)` for each segment of a block."""

        def of_unit(index: Any) -> tuple[Array, Covariates]:
            return map_arrays(lambda part: part[index], (point.effects, self.covariates))

        def one(segment: Segments, given: tuple | None, *rows: Any) -> Any:
            effects, covariates = given or of_unit(0)
            unit = self.resolve(point.common, effects, covariates).unit
            start = jnp.where(segment.opens, unit.start, segment.start)
            return function(unit, start, *delivered(unit, (segment.intervals, *rows)))

        is_scalar, given = (
            len(self.outline.states) == 1,
            of_unit(block.unit) if self.units > 1 else None,
        )
        with fenced(not is_scalar):
            return map_lanes(one, 400 if is_scalar else 40, block, given, *arrays)

    def plane(self, unit: Unit, forcing: Forcing) -> Reduced:
        """The SDE of one interval, on the states that its conservation laws leave free."""
        if unit.schedule is not None or unit.restarts is not None:
            raise ValueError(
                "This method can neither estimate a dose's lag, fraction or duration, nor follow a "
                "reset. Leave `method` out, or use 'hmc'."
            )
        return Reduced(forcing.drive(unit.sde), unit.start, self.structure.conserved)

    @property
    def free_states(self) -> list[int]:
        return independent_states(self.structure.conserved, len(self.outline.states))[0]

    def total(
        self, opening: Array, blocks: Sequence[Segments], terms: Sequence[Array]
    ) -> Float[Array, " units"]:
        """Add each block's terms, one for each segment, to the units' opening terms."""
        for block, term in zip(blocks, terms, strict=True):
            opening += self.by_unit(term, block.unit)
        return finite_or_zero_density(opening)

    def by_unit(self, terms: Float[Array, " n"], unit: Int[Array, " n"]) -> Float[Array, " units"]:
        return terms.sum()[None] if self.units == 1 else jnp.zeros(self.units).at[unit].add(terms)

    def log_prior(self, point: Point) -> tuple[Scalar, Float[Array, " units"]]:
        """Of the population parameters, and of each unit's effects given them."""
        population, effects = self.per_unit(lambda r: (r.log_common, r.log_effects), point)
        return population[0], effects

    def opening_terms(self, point: Point) -> tuple[Float[Array, " units"], Float[Array, "units d"]]:
        """Each unit's log density of what was observed at t0, and its initial state."""

        def one(resolved: Resolved, row: Observed, t0: Scalar) -> tuple[Scalar, Array]:
            unit = resolved.unit
            density = self.checked_densities(unit, unit.start, row).sum()
            defined = is_defined(with_inputs(unit.sde, row.levels), t0, unit.start)
            return jnp.where(defined, density, -jnp.inf), unit.start

        return self.per_unit(one, point, self.opening, self.t0)

    def checked_densities(
        self, unit: Unit, x: Float[Array, " d"], row: Observed
    ) -> Float[Array, " laws"]:
        """For a state that was not built to meet the exact columns, and so may miss them."""
        densities = list(jnp.unstack(unit.log_densities(x, row)))
        firsts = np.cumsum([0, *map(len, self.outline.law_columns)])
        for column in self.outline.exact:
            value = unit.values(x, row.levels)[column]
            met = agrees(row.values[0, column] - value, jnp.abs(value)) | ~row.seen[0, column]
            densities[np.searchsorted(firsts, column)] = jnp.where(met, 0.0, -jnp.inf)
        return jnp.stack(densities)

    def values(self, point: Point) -> dict[str, Array]:
        """Every parameter by name, with a leading unit axis for those that differ by unit."""
        values = self.per_unit(lambda resolved: resolved.values, point)
        return {n: value if self.slot(n).per_unit else value[0] for n, value in values.items()}

    def with_values(self, point: Point, values: Mapping[str, Any]) -> Point:
        """`point` with some parameters set to these values: the inverse of `values`."""
        by_unit = {
            name: jnp.broadcast_to(value, (self.units, *self.slot(name).shape))
            for name, value in values.items()
            if self.slot(name).per_unit
        }

        def one(
            effects: Array, covariates: Covariates, by_unit: Mapping[str, Array]
        ) -> list[Array]:
            parts = [jnp.asarray(point.common), jnp.asarray(effects)]

            def take(site: Site) -> Array:
                span = self.slot(site.name).span
                if site.name in values:
                    free = priors.unconstrain(
                        site.law, jnp.asarray(by_unit.get(site.name, values[site.name]), float)
                    )
                    if site.observed is not None:
                        free = jnp.where(jnp.isnan(site.observed), free, 0.0)
                    parts[site.per_unit] = parts[site.per_unit].at[span].set(free)
                return site.or_observed(priors.constrain(site.law, parts[site.per_unit][span])[0])

            self.walk(take, covariates)
            return parts

        population, effects = vmap(one)(point.effects, self.covariates, by_unit)
        return Point(population[0], effects)


def finite_or_zero_density(log_density: Array) -> Array:
    """The boundary rule: whatever went wrong, the density is zero."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def build_problem(walk: Walk, dataset: Dataset, structure: Structure) -> Problem:
    opening: Intervals = jax.tree.map(lambda part: part[dataset.first], timeline(dataset))
    by_unit, observed, t0 = as_working((covariates(dataset), opening.observed, opening.time))
    return Problem(walk, by_unit, observed, t0, structure)
