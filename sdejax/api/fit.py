"""`fit`: from a model and a table to posterior draws."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .. import _thresholds as thresholds
from .._compile.runtime import float_type, timed, working_precision
from .._numerics.deadline import deadline, is_overdue
from .._numerics.progress import progress_bar
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..diagnostics.approximations import approximations
from ..diagnostics.findings import warnings_for
from ..diagnostics.stalling import stalled_warm_up
from ..mcmc import driver
from ..mcmc.checkpoint import Checkpoint
from ..mcmc.gradient.hmc import HMC
from ..mcmc.method import Method
from ..mcmc.registry import method_named
from ..model.model import Model, unknown_functions
from ..planning.centring import centred
from ..planning.choice import planned, recalled
from ..planning.jumps import check_follows_jumps
from ..planning.length import OVERDUE, Sampled, remedy, sampled
from ..planning.plan import Plan
from ..planning.warming import warmed_up
from ..problem.labels import draws_dataset, observed_dataset
from ..problem.resolution import single
from ..results.fit import ConvergenceWarning, Fit

NO_UNKNOWNS = "There is nothing to estimate. Give a parameter a prior in place of its number."
_STEPPED_OVER = (
    "The checkpoint goes on as it began, on a grid that may step over the times at which the "
    "coefficients change abruptly. Name a new file for a fit that sees them."
)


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
    max_seconds: float | None = None,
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
        max_seconds: Stop at the first chance after so long, and give what there is, with a warning.
            Without it, the result does not depend on how fast the machine is.
    """
    check_model(model)
    check_counts(chains=chains, draws=draws, seed=seed)
    asked, layout = method_named(method), Layout(time, unit, time_unit, substeps, max_step)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store and store.is_inherited:
        model, layout, asked = store.as_begun(model), store.begun_layout(layout), asked or HMC()
    with working_precision(precision), deadline(max_seconds):
        rows = read_rows(model, data, layout)
        dataset, notes = build_dataset(model, rows), []
        if store and store.has_older_draws and dataset.is_abrupt:
            dataset, notes = build_dataset(model, rows, with_changes=False), [_STEPPED_OVER]
        batch = single(model, dataset, init, seed)
        if not batch.structure.slots and not np.isnan(batch.datasets[0].known).any():
            raise ValueError(NO_UNKNOWNS)
        if asked:
            check_follows_jumps(asked, batch)
            asked.check(batch)
        if store:
            store.claim(asked, batch, chains)
        with (
            progress_bar(progress, None, "reading the model", "stage"),
            timed(timings := {}, "warmup"),
        ):
            record, batch = store and store.plan, centred(batch, unknown_functions(model))
            plan = (
                recalled(asked, batch, record, chains * draws)
                if record
                else planned(asked, batch, chains, draws)
            )
        done = _finished(plan, chains, draws, ess, timings, progress, store)
        table = rows.as_frame(np.arange(len(rows.time)))
        return _result(_Job(done.run, model, table, rows.origin), done.draws, done.notes + notes)


def _finished(
    plan: Plan,
    chains: int,
    draws: int,
    ess: float | None,
    timings: dict[str, float],
    progress: bool,
    store: Checkpoint | None,
) -> Sampled:
    """Warm up and sample, and then mend what can be mended within the budget."""
    course: Any = plan
    while True:
        if isinstance(course, Plan):
            course, stop = _warm(course, chains, timings, progress, store)
            if stop:  # its draws are not stored, so that a checkpoint can go on with warm-up
                few = max(course.draws, min(draws, thresholds.FEWEST_DRAWS))
                return _sample(course, few, None, progress, None, False)._replace(notes=[stop])
        done = _sample(course, draws, ess, progress, store, True)
        if done.was_stopped or (store and store.has_older_draws):
            return done
        with timed(timings := dict(done.run.timings), "sampling"):
            course = done.run.contender and done.run.contender.second_look()
            if course is None and ess is None:
                course = remedy(done.run, done.draws, draws)
        if course is None:
            return done._replace(run=done.run.timed(timings))


def _warm(
    plan: Plan, chains: int, timings: dict[str, float], progress: bool, store: Checkpoint | None
) -> tuple[driver.Run, str | None]:
    """Also gives the reason why warm-up was cut short, if it was."""
    run: Any = None
    with progress_bar(progress, None, "warming up", "stage") as bar:
        for run in warmed_up(plan, chains, timings, resume=store and store.resume):
            if fault := run.fault(0):
                raise ValueError(fault)
            if store and run.stage:
                store.save(run, force=is_overdue())
            bar.update()
            if run.grid_error is not None:
                continue
            if run.stage and is_overdue():
                return run, f"{OVERDUE}, during warm-up. Allow more, or leave it out."
            if stall := stalled_warm_up(run.chains.spent, run.chains.sampler.reach):
                return run, stall
    return run, None


def extend(
    fit: Fit,
    draws: int = 0,
    *,
    ess: float | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Fit:
    """A longer fit: `draws` more for each chain, and then more until `ess` is reached.

    The chains go on as they would have if they had never paused. `max_seconds` is as for `fit`.
    """
    job: _Job | None = fit._run
    if job is None:
        raise ValueError(
            "A loaded fit has no live chains. To go on in a new process, pass `checkpoint=` to "
            "`sj.fit`, and repeat that call with more `draws`."
        )
    if draws or ess is None:
        check_counts(draws=draws)
    with working_precision(fit._details["precision"]), deadline(max_seconds):
        done = _sample(job.run, fit.posterior.sizes["draw"] + draws, ess, progress, None, False)
        return _result(job._replace(run=done.run), done.draws, done.notes)


def _sample(
    run: driver.Run,
    draws: int,
    ess: float | None,
    progress: bool,
    store: Checkpoint | None,
    may_stall: bool,
) -> Sampled:
    def report(run: driver.Run, total: int) -> None:
        bar.total = total
        bar.update(run.draws - bar.n)
        if store:
            store.save(run)

    with progress_bar(progress, draws, "sampling", "draw") as bar:
        done = sampled(run, draws, ess, report, may_stall=may_stall)
    if store:
        store.save(done.run, force=True)
    return done


def _posterior(run: driver.Run, draws: int) -> tuple[xr.Dataset, xr.Dataset]:
    batch, kept = run.batch, jax.tree.map(lambda part: part[0], run.collected(draws))
    posterior = draws_dataset(batch.structure, batch.datasets[0], kept["values"], kept["states"])
    statistics = xr.Dataset(
        {name: (("chain", "draw"), value) for name, value in kept["statistics"].items()}
    )
    return posterior, statistics.assign_coords(chain=posterior["chain"], draw=posterior["draw"])


def _result(job: _Job, draws: int, notes: list[str]) -> Fit:
    run, dataset = job.run, job.run.batch.datasets[0]
    posterior, statistics = _posterior(run, draws)
    findings = run.findings_of(draws)
    notes = notes + warnings_for(findings)
    if "diverging" in statistics:  # ArviZ's plots use it as a mask
        statistics["diverging"] = statistics["diverging"] > 0
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)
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
    for note in result._check_functions():
        warnings.warn(note, ConvergenceWarning, stacklevel=3)
    result._run = job
    return result
