"""Start values drawn around the priors' centres, and what to say when none will do."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._compile.runtime import call, map_arrays, vmap
from .._compile.unroll import fused
from ..likelihoods.guided.lane import Lane
from ..likelihoods.guided.likelihood import GuidedLikelihood, Reference, guided_likelihood
from ..model.forcing import with_inputs
from ..model.sde import is_defined
from ..model.unit import Covariates, Site
from ..problem import priors
from ..problem.batch import Batch
from ..problem.problem import Point, Problem


def start_point(
    problem: Problem,
    noise: Float[Array, " p"],
    boldness: Float[Array, ""],
    init: Mapping[str, Array],
    guess: Float[Array, "units d"],
) -> tuple[Point, Point]:
    """A point near the priors' centres, and the priors' spreads there.

    At `boldness` 0 a vague prior is sampled only near its centre; at 1, over its whole width.
    Initial states start at their `guess`, if they have one.
    """
    by_unit = {name: value for name, value in init.items() if problem.slot(name).per_unit}

    def one(covariates: Covariates, guess: Array, by_unit: Mapping[str, Array]) -> list[Array]:
        parts: list[list[Array]] = [[jnp.zeros(0)] for _ in range(4)]

        def take(site: Site) -> Array:
            free, spread = priors.location_and_scale(site.law)
            if site.name in init:
                free = priors.unconstrain(site.law, by_unit.get(site.name, init[site.name]))
            elif site.observed is not None:
                state = problem.outline.states.index(site.name.removesuffix(".initial"))
                guessed = priors.unconstrain(site.law, guess[state])
                free = jnp.where(jnp.isfinite(guessed), guessed, free)
                free = jnp.where(jnp.isnan(site.observed), free, 0.0)
            elif not site.per_unit and site.formula is None:
                width = spread**boldness * jnp.minimum(spread, 1.5) ** (1 - boldness)
                free += width * noise[problem.slot(site.name).span]
            parts[site.per_unit].append(free)
            parts[2 + site.per_unit].append(spread)
            return site.or_observed(priors.constrain(site.law, free)[0])

        problem.walk(take, covariates)
        return [jnp.concatenate(part) for part in parts]

    common, effects, common_spread, effects_spread = vmap(fused(one))(
        problem.covariates, guess, by_unit
    )
    return Point(common[0], effects), Point(common_spread[0], effects_spread)


def prior_centre(
    problem: Problem, init: Mapping[str, Array]
) -> tuple[Float[Array, " p"], Float[Array, " p"], Scalar]:
    """The population parameters' centres or `init`, their spreads, and the log prior there."""
    size, guess = problem.structure.size(False), jnp.full(problem.covariates.start.shape, jnp.nan)
    point, spread = start_point(problem, jnp.zeros(size), jnp.zeros(()), init, guess)
    return point.common, spread.common, problem.log_prior(point)[0]


def _terms(likelihood: GuidedLikelihood, point: Point, reference: Reference) -> tuple[Any, ...]:
    """By node: whether each law, and the path that leads there, has a positive density."""
    problem = likelihood.problem

    def along(lane: Lane) -> tuple[Array, Array]:
        still = jnp.zeros((len(lane.grid.dt), likelihood.innovation_shapes[0][-1]))
        path, weights = lane.path(lane.guide(), still)
        path = jnp.where(jnp.isfinite(path), path, lane.steps.after)
        densities = jax.vmap(lane.unit.log_densities)(lane.states(path), lane.observed)
        return densities, lane.grid.at_ends(jnp.cumsum(weights))

    def opening(resolved: Any, row: Any, t0: Array) -> tuple[Array, Array]:
        unit = resolved.unit
        defined = is_defined(with_inputs(unit.sde, row.levels), t0, unit.start)
        return problem.checked_densities(unit, unit.start, row), jnp.where(defined, 0.0, jnp.nan)

    first = problem.per_unit(opening, point, problem.opening, problem.t0)
    later = likelihood.per_lane(along, point, reference)
    laws, path = (
        likelihood.segments.at_nodes(first[i], [part[i] for part in later]) for i in (0, 1)
    )
    effects = problem.log_prior(point)[1]
    return jnp.isfinite(laws), jnp.isfinite(path), jnp.isfinite(effects), problem.values(point)


def _terms_from_data(likelihood: GuidedLikelihood, point: Point) -> tuple[Any, ...]:
    return _terms(likelihood, point, likelihood.first_reference(point))


def explain_zero_density(batch: Batch, series: int, point: Point) -> str:
    """Name the first thing that has density zero at one series' start."""
    outline, dataset = batch.outline, batch.datasets[series]
    for slot in batch.structure.slots:
        free = point.effects[:, slot.span] if slot.per_unit else point.common[slot.span]
        if slot.name in batch.init and not np.isfinite(free).all():
            return (
                f"`init[{slot.name!r}]` is outside the support of its prior. Choose a value inside."
            )
    one = dataclasses.replace(batch, datasets=[dataset])
    likelihood = map_arrays(lambda part: part[0], guided_likelihood(one))
    laws, path, effects, values = call(_terms_from_data, likelihood, point)
    shown = {name: float(f"{value:.4g}") for name, value in values.items() if value.ndim == 0}
    begin = f"The start has density zero, with parameters {shown}: "
    faulty = np.flatnonzero(~laws.all(1) | ~path)
    if not len(faulty) and not effects.all():
        return (
            f"{begin}at {dataset.place(dataset.first[effects.argmin()])}, an effect or an exactly "
            "observed initial state is outside the support of its law. Check that law's parameters."
        )
    if not len(faulty):
        return f"{begin}the likelihood is not finite there. Pass other start values in `init=`."
    node = faulty[0]
    if not laws[node].all():
        columns = outline.law_columns[laws[node].argmin()]
        value = dataset.values[node, 0, outline.columns.index(columns[0])]
        return (
            f"{begin}at {dataset.place(node)}, column {columns[0]!r} (value {value:g}) cannot "
            "arise from the state. Check that value, its law and `initial`, or pass start values "
            "in `init=`."
        )
    seen = [
        c for c, v in zip(outline.columns, dataset.values[node, 0], strict=True) if not np.isnan(v)
    ]
    return (
        f"{begin}at or just before {dataset.place(node)} (column {', '.join(map(repr, seen))}), "
        "the path is outside the region where the drift and diffusion are defined, or no noise "
        "can bring it to an exact observation. Check `initial` and that row, leave out "
        "`substeps` and `max_step`, or pass start values in `init=`."
    )
