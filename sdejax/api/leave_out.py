"""Each unit's likelihood, for comparing models by leaving a unit out."""

from typing import Any

import numpy as np
import xarray as xr

from .._compile.runtime import working_precision
from ..integration.importance import integrate_each, likelihood_at
from ..likelihoods.base import AbstractLikelihood
from ..likelihoods.guided.likelihood import guided_likelihood
from ..mcmc.gradient.hmc import HMC
from ..mcmc.independence.sampler import Tuned
from ..mcmc.registry import method_named
from ..optimize.mode import find_mode
from ..planning.choice import planned
from ..planning.plan import Plan
from ..problem.batch import Batch
from ..problem.labels import label, plain
from ..problem.resolution import walk_of
from ..problem.whitening import EffectsGuide
from ..results.fit import Fit
from .draws import population_draws, unconstrained_draws
from .fit import check_counts


def _fitted_likelihood(fit: Fit, batch: Batch) -> tuple[AbstractLikelihood, EffectsGuide | None]:
    """A live fit has its grid and options at hand. For a loaded one they are chosen again."""
    run = fit._run and fit._run.run
    method: Any = run.method if run else method_named(fit.method)
    if not method.has_grid and not method.starts_from_plan:  # its sampler has its approximation
        start: Any = None if run else method.start(planned(method, batch).batch, 1)
        sampler, mode = (run.chains.sampler, run.mode) if run else (start.sampler, start.mode)
        return sampler.likelihood, mode.guide
    if method.has_grid and not method.has_checked_grid and batch.is_automatic:
        run, method = None, HMC()  # it has no Euler grid to be true to
    source = run or planned(method, batch)
    found: Any = source.start if isinstance(source, Plan) else source.mode
    if isinstance(found, Tuned):
        return found.likelihoods[0], None
    # The other methods' modes may be missing, or be the linear noise approximation's.
    if not method.starts_from_plan:
        found = find_mode(source.batch, guided_likelihood(source.batch))
    return likelihood_at(found), found.guide


def unit_log_likelihood(fit: Fit, *, draws: int = 100, seed: int = 0) -> xr.DataTree:
    """A data tree with which ArviZ compares models by leaving a unit out: `az.loo(tree)`.

    Its `posterior` is thinned to `draws` for each chain. At each, `log_likelihood` holds every
    unit's log likelihood, with its effects and path integrated out, and `sample_stats` holds that
    figure's Monte Carlo error. The likelihood is the fit's own: its grid's, or its approximation's,
    so approximations can be ranked too. A loaded fit takes its method's default options.
    """
    if not isinstance(fit, Fit):
        raise TypeError("`unit_log_likelihood` takes the result of `sj.fit`.")
    check_counts(draws=draws, seed=seed)
    sizes = fit.posterior.sizes
    count = min(draws, sizes["draw"])
    posterior = fit.posterior.isel(draw=np.arange(count) * sizes["draw"] // count)
    with working_precision(fit._details["precision"]):
        model, dataset, structure = fit._fitted()
        if not (values := population_draws(structure, posterior)):
            raise ValueError(
                "The model has no population parameter, so there is nothing to leave a unit out of."
            )
        first = {name: value[0] for name, value in values.items()}
        batch = Batch(walk_of(model), structure, [dataset], first, seed)
        commons = unconstrained_draws(batch.problem, values)
        found = integrate_each(*_fitted_likelihood(fit, batch), commons, batch.generator(10))
    unit = label(dataset.layout.unit or "unit")
    axes = {"chain": posterior["chain"], "draw": posterior["draw"], unit: plain(dataset.labels)}
    value, variance = (
        xr.DataArray(np.reshape(part, (sizes["chain"], count, -1)), axes, list(axes))
        for part in found
    )
    groups = {
        "posterior": posterior,
        "log_likelihood": xr.Dataset({"marginal": value}),
        "sample_stats": xr.Dataset({"log_likelihood_error": variance**0.5}),
    }
    return xr.DataTree.from_dict(groups)
