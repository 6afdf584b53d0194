"""`estimate`: from a model and a table to maximum likelihood estimates."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.runtime import call, float_type, map_arrays, timed, working_precision
from ..checks.doubts import Findings, doubts
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..estimation.em import expectation_maximisation
from ..estimation.importance import Integral, integrate
from ..estimation.optimum import BOUNDARY, SINGULAR, Optimum
from ..estimation.report import Report
from ..estimation.surface import Surface
from ..likelihoods.batch import Batch
from ..likelihoods.guided import GuidedLikelihood
from ..likelihoods.marginal import GuidedPaths, LampertiPaths, LaplaceLikelihood
from ..likelihoods.problem import Problem
from ..likelihoods.resolution import single
from ..model.model import Model
from ..results.estimate import Estimate
from ..results.fit import ConvergenceWarning
from ..results.frames import frame_to_dataset
from ..results.layout import draws_dataset, label, observed_dataset
from ..samplers import blocked
from ..samplers.gibbs import check_scalar
from ..samplers.lna import LNA, check_gaussian, checked_likelihood
from ..sampling.driver import progress_bar
from ..search import newton
from ..search.mode import Mode, find_mode, refine_mode
from .fit import NO_UNKNOWNS, check_counts, check_model

_APPROXIMATIONS = {
    "laplace": "paths and effects are integrated out by Laplace's method",
    "lna": LNA.approximation,
    "em": None,
    "saem": None,
}
_BUDGET = 4e7  # steps of path for one importance-sampling estimate


def estimate(
    model: Model,
    data: Any,
    *,
    time: str = "time",
    unit: str | None = None,
    method: str = "laplace",
    substeps: int = 10,
    max_step: float | None = None,
    time_unit: str | None = None,
    init: Mapping[str, Any] | None = None,
    precision: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Estimate:
    """Maximise the likelihood, with the paths and the random effects integrated out.

    The priors of parameters that are common to all units give only their supports and where the
    search starts. `method` is "laplace" or "lna" for any model, or "em" or "saem" for one state.
    The other arguments are as for `fit`.
    """
    check_model(model)
    check_counts(seed=seed)
    if method not in _APPROXIMATIONS:
        raise ValueError(f"Unknown method {method!r}. Choose from {list(_APPROXIMATIONS)}.")
    timings: dict[str, float] = {}
    with working_precision(precision), np.errstate(all="ignore"):
        rows = read_rows(model, data, Layout(time, unit, time_unit, substeps, max_step))
        batch = single(model, build_dataset(model, rows), init, seed)
        _check(method, batch)
        with (
            timed(timings, "estimation"),
            progress_bar(progress, None, "estimating", "step") as bar,
        ):
            groups, details, profile = _estimate(method, batch, bar)
        dataset = batch.datasets[0]
        result = Estimate._from_groups(
            model,
            {**groups, "observed_data": observed_dataset(model, dataset)},
            rows.as_frame(np.arange(len(rows.time))),
            dataset.layout,
            method=method,
            approximation=_APPROXIMATIONS[method],
            timings=timings,
            parameters=batch.structure.names,
            precision=float_type().name,
            origin=rows.origin,
            **details,
        )
    result._profile = profile
    for note in result.warnings:
        warnings.warn(note, ConvergenceWarning, stacklevel=2)
    return result


def _check(method: str, batch: Batch) -> None:
    if not batch.structure.size(False):
        raise ValueError(NO_UNKNOWNS)
    if method == "lna":
        check_gaussian(method, batch)
    if method in ("em", "saem"):
        check_scalar(method, "'laplace' or 'lna'", batch)


def _optimum_near(batch: Batch, mode: Mode, surface: Surface) -> Optimum:
    position, root = np.asarray(mode.point.common[0], float), np.asarray(mode.root[0], float)
    bounded = batch.structure.bounded(False)
    # Where the likelihood is flat, differences must still be taken near by.
    widest = np.where(
        bounded, 1.0, 100 * np.maximum(np.abs(position), mode.search.spread.common[0, 0])
    )
    return Optimum(
        surface,
        position,
        newton.positive_inverse(root @ root.T, 1e-150) + np.diag(widest**-2.0),
        bounded,
    )


def _first_iterate(batch: Batch, problem: Problem, mode: Mode) -> np.ndarray:
    """The mode of the linearised model, but for what `init` gives."""
    given = {
        slot.name: batch.init[slot.name]
        for slot in batch.structure.slots
        if slot.name in batch.init and not slot.per_unit
    }
    own = map_arrays(lambda part: part[0], (problem, mode.point))
    return np.asarray(
        call(Problem.with_values, *own, given).common if given else own[1].common, float
    )


def _estimate(method: str, batch: Batch, bar: Any) -> tuple[dict[str, Any], dict[str, Any], Any]:
    guided, by_em = batch.guided(), method in ("em", "saem")
    mode = find_mode(batch, guided)
    if mode.faults:
        raise ValueError(mode.faults[0])
    mode = refine_mode(mode, guided, with_prior=False)
    bar.update()
    laplace = LaplaceLikelihood(
        *(getattr(guided, field.name) for field in dataclasses.fields(GuidedLikelihood))
    )
    surface = Surface(
        mode, checked_likelihood(batch, mode, None, True) if method == "lna" else laplace
    )
    optimum = _optimum_near(batch, mode, surface)
    everything = np.ones(len(optimum.position), bool)
    if by_em:
        first = _first_iterate(batch, guided.problem, mode)
        position, trace, converged, statistics = expectation_maximisation(
            batch, mode, first, method == "saem", bar
        )
    else:
        position, _, trace = optimum.maximised(optimum.position, everything)
        converged, statistics = True, {}
    optimum, value = dataclasses.replace(optimum, position=position), surface(position)
    if not np.isfinite(value):
        raise ValueError(
            f"The likelihood under {method!r} is zero at the best start that was found. Raise "
            "`substeps`, pass start values in `init=`, or use `sj.fit`."
        )
    covariance, distance, is_maximum = optimum.covariance(everything)
    faults = optimum.faults(covariance)
    if (faults != "").any():
        covariance, distance, is_maximum = optimum.covariance(faults == "")
    converged &= is_maximum and (by_em or distance < 0.1)
    bar.update()

    dataset, report = (
        batch.datasets[0],
        Report(batch, guided.problem, optimum, surface.modes(position)),
    )
    paths: Any = GuidedPaths(guided, mode.reference)
    unknown = np.isnan(dataset.known).any(0)
    if by_em and not np.isnan(dataset.known[dataset.steps > 0]).any():
        paths = LampertiPaths(blocked.nodes_of(batch), batch.most_steps)

    def integral(position: np.ndarray) -> Integral:
        return integrate(
            paths, mode.guide, position, batch.seed, budget=_BUDGET, keep_states=bool(unknown.any())
        )

    sampled = integral(position)
    check = {
        "log_likelihood": float(sampled.log_likelihood.sum()),
        "error": float(np.sqrt(sampled.variance.sum())),
        "ess": float(sampled.ess.min()),
    }
    if not by_em:
        check["shift"] = (
            _shift(optimum, covariance, integral)
            if not abs(check["log_likelihood"] - value) + check["error"] < 0.05
            else 0.0
        )
    tables = report.common_tables(covariance, faults)
    tables["effects"] = report.effects_table()
    tables["trace"] = (
        report.common_entries(trace).loc[tables["estimates"].index].T.rename_axis("iteration")
    )
    groups = {name: frame_to_dataset(table.reset_index()) for name, table in tables.items()}
    groups["conditional"] = _conditional(batch, report, sampled)
    fault = dict(zip(tables["estimates"].index, tables["estimates"]["fault"], strict=True))
    findings = Findings(
        method,
        batch.structure,
        mode,
        statistics=statistics,
        is_maximum=bool(converged),
        on_boundary=[name for name in fault if fault[name] == BOUNDARY],
        undetermined=[name for name in fault if fault[name] == SINGULAR],
        importance=check,
    )
    details = {
        "log_likelihood": check["log_likelihood"] if by_em else value,
        "log_likelihood_error": check["error"] if by_em else 0.0,
        "degrees_of_freedom": len(position),
        "converged": bool(converged),
        "check": check,
        "warnings": doubts(findings),
    }
    rough = newton.positive_inverse(optimum.precision, 1e-150)
    se = np.sqrt(np.where(faults != "", np.diag(rough), np.diag(covariance)))
    precision = float_type().name

    def profile(wanted: list[str] | None, level: float) -> pd.DataFrame:
        with working_precision(precision), np.errstate(all="ignore"):
            return report.profile_table(se, wanted, level)

    return groups, details, None if by_em else profile


def _shift(optimum: Optimum, covariance: np.ndarray, integral: Any) -> float:
    """By how many standard errors the sampled likelihood's maximum plainly lies elsewhere.

    Both ends of each axis use the same random numbers, so most of the Monte Carlo error cancels.
    """
    size = newton.sizes(covariance)
    values, vectors = np.linalg.eigh(covariance / size)
    axes = (np.sqrt(newton.diagonal(size))[:, None] * vectors * np.sqrt(np.abs(values))).T[
        values > 1e-12
    ]
    shifts = [0.0]
    for axis in 0.5 * axes[:12]:
        ends = [integral(optimum.position + sign * axis) for sign in (1, -1)]
        slope = (ends[0].log_likelihood - ends[1].log_likelihood).sum()
        slope -= optimum.function(optimum.position + axis) - optimum.function(
            optimum.position - axis
        )
        shares = [
            np.exp(end.draws.log_weight + end.draws.log_share - end.log_likelihood)
            / np.exp(end.draws.log_share).sum(0)
            for end in ends
        ]
        shifts.append(abs(slope) - 2 * np.sqrt(((shares[0] - shares[1]) ** 2).sum()))
    return float(np.nanmax(shifts))


def _conditional(batch: Batch, report: Report, sampled: Integral) -> Any:
    """Draws of the effects and the states at the estimate, for predictions."""
    dataset = batch.datasets[0]
    effects, states = sampled.resampled(dataset.unit, batch.generator(3))
    values = {name: value[None] for name, value in report.values(effects=effects).items()}
    unknown = np.flatnonzero(np.isnan(dataset.known[dataset.reported]).any(0))
    drawn = {
        name: states[None, ..., i]
        for i, name in enumerate(batch.outline.states)
        if i in unknown and states is not None
    }
    draws = draws_dataset(batch.structure, dataset, values, drawn)
    return draws.drop_vars([label(name) for name in batch.outline.states if name not in drawn])
