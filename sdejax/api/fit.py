"""`fit`: from a model and a table to posterior draws."""

import functools
import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .._compile.runtime import float_type, timed, working_precision
from .._numerics.progress import progress_bar
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..diagnostics.approximations import approximations
from ..diagnostics.findings import doubts
from ..diagnostics.mixing import Mixing
from ..diagnostics.stalling import stalled_sampling, stalled_warm_up
from ..mcmc import driver
from ..mcmc.checkpoint import Checkpoint
from ..mcmc.gradient.hmc import HMC
from ..mcmc.method import Method
from ..mcmc.registry import method_named
from ..model.model import Model
from ..planning.choice import planned, recalled
from ..planning.warming import warmed_up
from ..problem.labels import draws_dataset, observed_dataset
from ..problem.resolution import single
from ..results.fit import ConvergenceWarning, Fit

NO_UNKNOWNS = "There is nothing to estimate. Give a parameter a prior in place of its number."


class _Job(NamedTuple):
    run: driver.Run
    model: Model  # as the user gave it
    table: pd.DataFrame
    origin: str | None


def check_counts(**counts: Any) -> None:
    for name, count in counts.items():
        least = 0 if name == "seed" else 1
        if not isinstance(count, int | np.integer) or count < least:
            raise ValueError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"The first argument must be an `sj.Model`, not {type(model).__name__}.")


def fit(
    model: Model,
    data: Any,
    *,
    time: str = "time",
    unit: str | None = None,
    method: str | Method = "auto",
    substeps: int | None = None,
    max_step: float | None = None,
    time_unit: str | None = None,
    chains: int = 4,
    draws: int = 1000,
    ess: float | None = None,
    init: Mapping[str, Any] | None = None,
    precision: str | None = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Sample the posterior of a model's parameters and states.

    Args:
        model: The model.
        data: A pandas or polars data frame, or the path of a file that `read_table` reads.
        time: The name of the column of times.
        unit: The name of the column of subjects, if there are several.
        method: A method's name, or its options from `sj.methods`. "auto" takes the quickest that
            is right for the model.
        substeps: Euler steps in each interval between two rows. With neither this nor `max_step`,
            the answer is for the SDE itself.
        max_step: If given, each interval gets the fewest Euler steps no longer than this.
        time_unit: For times that are dates: "day", "hour", ...
        chains: How many chains.
        draws: Kept draws for each chain. Warm-up comes on top, and the method chooses any thinning.
        ess: If given, go on past `draws` until every parameter has this effective sample size.
        init: Values from which to search for the posterior, by their names in it.
        precision: "float32" or "float64". By default float64, where the device has it.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar.
        checkpoint: A file in which to keep the run. The same call again resumes from it.
    """
    check_model(model)
    check_counts(chains=chains, draws=draws, seed=seed)
    asked, layout = method_named(method), Layout(time, unit, time_unit, substeps, max_step)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store and store.is_inherited:
        model, layout, asked = store.as_begun(model), store.begun_layout(layout), asked or HMC()
    with working_precision(precision):
        rows = read_rows(model, data, layout)
        batch = single(model, build_dataset(model, rows), init, seed)
        if not batch.structure.slots and not np.isnan(batch.datasets[0].known).any():
            raise ValueError(NO_UNKNOWNS)
        if asked:
            asked.check(batch)
        if store:
            store.claim(asked, batch, chains)
        with progress_bar(progress, None, "reading the model", "stage") as bar:
            with timed(timings := {}, "warmup"):
                record = store and store.plan
                plan = recalled(asked, batch, record) if record else planned(asked, batch, chains)
            run: Any = None
            notes = []
            for run in warmed_up(plan, chains, timings, resume=store and store.resume):
                if fault := run.fault(0):
                    raise ValueError(fault)
                if store and run.stage:
                    store.save(run)
                bar.update()
                if stall := stalled_warm_up(run.timings["warmup"], run.chains.sampler.reach):
                    draws, ess, notes = max(run.draws, min(draws, 20)), None, [stall]
                    break
        job = _Job(run, model, rows.as_frame(np.arange(len(rows.time))), rows.origin)
        return _sample(job, draws, ess, progress, None if notes else store, notes, may_stop=True)


def extend(fit: Fit, draws: int = 0, *, ess: float | None = None, progress: bool = True) -> Fit:
    """A longer fit: `draws` more for each chain, and then more until `ess` is reached.

    The draws are those that `fit` would have made if asked for them at first.
    """
    job: _Job | None = fit._run
    if job is None:
        raise ValueError(
            "A loaded fit has no live chains. To go on in a new process, pass `checkpoint=` to "
            "`sj.fit`, and repeat that call with more `draws`."
        )
    if draws or ess is None:
        check_counts(draws=draws)
    with working_precision(fit._details["precision"]):
        return _sample(
            job, fit.posterior.sizes["draw"] + draws, ess, progress, None, [], may_stop=False
        )


def _sample(
    job: _Job,
    draws: int,
    ess: float | None,
    progress: bool,
    store: Checkpoint | None,
    notes: list[str],
    *,
    may_stop: bool,
) -> Fit:
    run, most = job.run, 100 * draws
    try:
        with progress_bar(progress, draws, "sampling", "draw") as bar:
            while True:
                for later in driver.sample(run, draws):
                    run = later
                    bar.update(run.draws - bar.n)
                    if store:
                        store.save(run)
                    seconds = run.timings["sampling"] * may_stop
                    measure = functools.partial(_mixing, run, draws)
                    if stall := stalled_sampling(seconds, run.draws / draws, measure):
                        ess, notes = None, [*notes, stall]
                        break
                reached = np.inf if ess is None else _least_ess(run, draws)
                if ess is None or reached >= ess:
                    break
                if draws == most:
                    notes.append(
                        f"Stopped at {draws} draws, short of `ess={ess}`. Check the model."
                    )
                    break
                bar.total = draws = min(most, int(draws * np.clip(1.1 * ess / reached, 1.1, 3)) + 1)
    except KeyboardInterrupt:
        if not run.draws:
            raise
        notes.append(
            f"Interrupted after {run.draws} of {draws} draws. `sj.extend` goes on from here."
        )
    if store:
        store.save(run, force=True)
    return _result(job._replace(run=run), draws, notes)


def _posterior(run: driver.Run, draws: int) -> tuple[xr.Dataset, xr.Dataset]:
    batch, kept = run.batch, jax.tree.map(lambda part: part[0], run.collected(draws))
    posterior = draws_dataset(batch.structure, batch.datasets[0], kept["values"], kept["states"])
    statistics = xr.Dataset(
        {name: (("chain", "draw"), value) for name, value in kept["statistics"].items()}
    )
    return posterior, statistics.assign_coords(chain=posterior["chain"], draw=posterior["draw"])


def _mixing(run: driver.Run, draws: int) -> Mixing:
    mixing = run.findings(run.collected(draws)).mixing
    assert mixing is not None
    return mixing


def _least_ess(run: driver.Run, draws: int) -> float:
    mixing = _mixing(run, draws)
    return mixing.ess[~mixing.is_state | mixing.is_state.all()].min(initial=np.inf)


def _result(job: _Job, draws: int, notes: list[str]) -> Fit:
    run, dataset = job.run, job.run.batch.datasets[0]
    posterior, statistics = _posterior(run, draws)
    findings = run.findings(run.collected(draws))
    notes = notes + doubts(findings)
    if "diverging" in statistics:  # ArviZ's plots use it as a mask
        statistics["diverging"] = statistics["diverging"] > 0
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=4)
    groups = {
        "posterior": posterior,
        "sample_stats": statistics,
        "observed_data": observed_dataset(job.model, dataset),
    }
    result = Fit._from_groups(
        job.model,
        groups,
        job.table,
        dataset.layout,
        method=run.method.name,
        approximation=approximations(run.method.approximation, run.batch, posterior),
        reason=run.reason,
        grid_error=findings.grid_error,
        timings=run.timings,
        warnings=notes,
        parameters=run.batch.structure.names,
        precision=float_type().name,
        origin=job.origin,
        thin=run.chains.thin,
    )
    result._run = job
    return result
