"""Checks of a finished fit that need further runs."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.runtime import as_working, call, map_arrays, working_precision
from ..estimation.importance import integrate
from ..likelihoods.batch import Batch
from ..likelihoods.marginal import GuidedPaths
from ..likelihoods.problem import Point, Problem
from ..likelihoods.resolution import walk_of
from ..results.estimate import Estimate
from ..results.fit import ConvergenceWarning, Fit
from ..results.layout import label, plain
from ..search.mode import find_mode
from .estimate import estimate
from .fit import check_counts
from .fit import fit as run_fit


def refine(
    result: Fit | Estimate, *, factor: int = 2, seed: int = 1, progress: bool = True
) -> pd.DataFrame:
    """Fit again with `factor` times the steps, and warn if that moves the answer.

    For each parameter the table has both means or estimates, the `shift` between them and its Monte
    Carlo `error`, in posterior s.d. or standard errors, and whether it `moved`: by over 0.2 plus
    three errors. The Euler scheme's own bias is about `factor / (factor - 1)` times the shift.
    """
    if not isinstance(result, Fit | Estimate):
        raise TypeError("`refine` takes the result of `sj.fit` or `sj.estimate`.")
    if not isinstance(factor, int) or factor < 2:
        raise ValueError(f"`factor` must be a whole number, 2 or more, not {factor!r}.")
    if result.method in ("lna", "lnaa", "lnam", "rrtr"):
        raise ValueError(
            f"The method {result.method!r} has no Euler grid. Compare it with a fit by 'hmc'."
        )
    layout = result._layout
    layout = layout._replace(
        substeps=(layout.substeps or 10) * factor,
        max_step=layout.max_step and layout.max_step / factor,
    )
    options: dict[str, Any] = {
        **layout._asdict(),
        "precision": result._details["precision"],
        "seed": seed,
        "progress": progress,
    }
    coarse = result.summary()
    if isinstance(result, Fit):
        method, sizes = (
            result._run.run.method if result._run else result.method,
            result.posterior.sizes,
        )
        fine = run_fit(
            result._model(),
            result._table,
            method=method,
            chains=sizes["chain"],
            draws=sizes["draw"],
            **options,
        ).summary()
        centre, spread, error = "mean", "sd", np.sqrt(1 / coarse["ess_bulk"] + 1 / fine["ess_bulk"])
    else:
        fine = estimate(result._model(), result._table, method=result.method, **options).summary()
        centre, spread, error = "estimate", "se", 0.1 * (result.method != "laplace")
    shift = (fine[centre] - coarse[centre]) / fine[spread]
    table = pd.DataFrame(
        {"coarse": coarse[centre], "fine": fine[centre], "shift": shift, "error": error}
    ).reindex(coarse.index)
    table["moved"] = table["shift"].abs() > 0.2 + 3 * table["error"]
    if any(table["moved"]):
        name = table["shift"].abs().idxmax()
        warnings.warn(
            f"The time step matters: {factor} times the steps moved {name} by {shift[name]:.2f} "
            "s.d. Raise `substeps`, or lower `max_step`.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return table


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
