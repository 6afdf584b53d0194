"""Each unit's likelihood, for comparing models by leaving a unit out."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from .._numerics.runtime import as_working, call, map_arrays, working_precision
from ..estimation.importance import integrate
from ..likelihoods.batch import Batch
from ..likelihoods.marginal import GuidedPaths
from ..likelihoods.problem import Point, Problem
from ..likelihoods.resolution import walk_of
from ..results.fit import Fit
from ..results.layout import label, plain
from ..search.mode import find_mode
from .fit import check_counts


def _commons(problem: Problem, point: Point, values: dict[str, Any]) -> Any:
    return jax.vmap(lambda own: problem.with_values(point, own).common)(values)


def unit_log_likelihood(fit: Fit, *, draws: int = 100, seed: int = 0) -> xr.DataTree:
    """A data tree with which ArviZ compares models by leaving a unit out: `az.loo(tree)`.

    Its `posterior` is thinned to `draws` for each chain. At each, `log_likelihood` holds every
    unit's log likelihood under the Euler model, with its effects and path integrated out by
    importance sampling, and `sample_stats` holds that figure's Monte Carlo error.
    """
    if not isinstance(fit, Fit):
        raise TypeError("`unit_log_likelihood` takes the result of `sj.fit`.")
    check_counts(draws=draws, seed=seed)
    sizes = fit.posterior.sizes
    count = min(draws, sizes["draw"])
    posterior = fit.posterior.isel(draw=np.arange(count) * sizes["draw"] // count)
    with working_precision(fit._details["precision"]):
        model, dataset, structure = fit._fitted()
        names = [slot.name for slot in structure.slots if not slot.per_unit]
        if not names:
            raise ValueError(
                "The model has no parameter that is common to all units, so there is nothing to "
                "leave a unit out of."
            )
        values = {name: np.concatenate(posterior[label(name)].to_numpy()) for name in names}
        batch = Batch(
            walk_of(model),
            structure,
            [dataset],
            {name: own[0] for name, own in values.items()},
            seed,
        )
        guided = batch.guided()
        mode = find_mode(batch, guided)
        commons = call(
            _commons,
            *map_arrays(lambda part: part[0], (guided.problem, mode.point)),
            as_working(values),
        )
        paths = GuidedPaths(guided, mode.reference)
        found = [
            integrate(paths, mode.guide, common, seed + i, budget=400 * paths.work)[:2]
            for i, common in enumerate(commons)
        ]
    unit = label(dataset.layout.unit or "unit")
    axes = {"chain": posterior["chain"], "draw": posterior["draw"], unit: plain(dataset.labels)}
    value, variance = (
        xr.DataArray(np.reshape(part, (sizes["chain"], count, -1)), axes, list(axes))
        for part in zip(*found, strict=True)
    )
    groups = {
        "posterior": posterior,
        "log_likelihood": xr.Dataset({"marginal": value}),
        "sample_stats": xr.Dataset({"log_likelihood_error": variance**0.5}),
    }
    return xr.DataTree.from_dict(groups)
