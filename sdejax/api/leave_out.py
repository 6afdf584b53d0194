"""Each unit's likelihood, for comparing models by leaving a unit out."""

from typing import Any

import numpy as np
import xarray as xr

from .._compile.runtime import working_precision
from ..integration.importance import integrate, likelihood_at
from ..likelihoods.base import AbstractLikelihood
from ..likelihoods.guided.likelihood import guided_likelihood
from ..mcmc.gradient.hmc import HMC
from ..mcmc.gradient.lna import LNA, LNAA
from ..mcmc.registry import method_named
from ..optimize.mode import Mode, find_mode
from ..planning.choice import planned
from ..problem.batch import Batch
from ..problem.labels import label, plain
from ..problem.resolution import walk_of
from ..results.fit import Fit
from .draws import population_draws, unconstrained_draws
from .fit import check_counts


def _fitted_likelihood(fit: Fit, batch: Batch) -> tuple[AbstractLikelihood, Mode]:
    """A live fit has its grid and options at hand. For a loaded one they are chosen again."""
    run = fit._run and fit._run.run
    method = run.method if run else method_named(fit.method)
    if isinstance(method, LNA | LNAA):
        start: Any = None if run else method.start(planned(method, batch).batch, 1)
        sampler, mode = (run.chains.sampler, run.mode) if run else (start.sampler, start.mode)
        return sampler.likelihood, mode
    if fit.method == "gibbs" and batch.is_automatic:  # it has no Euler grid to be true to
        run, method = None, HMC()
    source = run or planned(method, batch)
    mode = source.mode
    # The other methods' modes may be missing, or be the linear noise approximation's.
    if mode is None or source.method.name not in ("hmc", "kalman", "mesh"):
        mode = find_mode(source.batch, guided_likelihood(source.batch))
    return likelihood_at(mode), mode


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
        likelihood, mode = _fitted_likelihood(fit, batch)
        is_exact = not likelihood.noise_size and not structure.size(True)
        budget, rng = likelihood.work * (1 if is_exact else 400), batch.generator(10)
        found = [
            integrate(likelihood, mode.guide, common, rng, budget=budget)[:2]
            for common in unconstrained_draws(batch.problem, values)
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
