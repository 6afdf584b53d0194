"""`estimate`: from a model and a table to maximum likelihood estimates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._compile.runtime import float_type, timed, working_precision
from .._numerics.deadline import deadline, is_overdue
from .._numerics.progress import progress_bar
from .._thresholds import USUAL_DRAWS
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..diagnostics.approximations import approximations
from ..diagnostics.findings import Findings, warnings_for
from ..mle.estimators import ESTIMATORS, Estimator, estimator_for
from ..mle.maximum import Maximum, maximum
from ..mle.optimum import BOUNDARY, SINGULAR
from ..mle.report import Report
from ..mle.scoring import TOLERABLE_SE
from ..mle.weights import (
    APPROXIMATION,
    conditional_axes,
    maximum_over_weights,
    weight_coordinates,
)
from ..model.model import Model, unknown_functions
from ..optimize import newton
from ..optimize.mode import states_at
from ..planning.centring import centred
from ..planning.choice import planned, touched_states
from ..planning.jumps import check_follows_jumps
from ..problem.batch import Batch
from ..problem.labels import draws_dataset, label, observed_dataset
from ..problem.resolution import single
from ..results.estimate import Estimate
from ..results.fit import ConvergenceWarning
from ..results.frames import frame_to_dataset
from .fit import NO_UNKNOWNS, check_counts, check_model

_OVERDUE = (
    "`max_seconds` ran out, so the search or the grid's refinement may have been cut short. Allow "
    "more, or leave it out."
)
_ROUGH_PROFILES = (
    "Sampling found this maximum, and gives no profiles. These are of {}. Where they differ much "
    "from `.summary()`, trust that, or `sj.fit`."
)


def estimate(
    model: Model,
    data: Any,
    *,
    time: str = "time",
    unit: str | None = None,
    method: str = "auto",
    substeps: int | None = None,
    max_step: float | None = None,
    time_unit: str | None = None,
    init: Mapping[str, Any] | None = None,
    precision: str | None = None,
    seed: int = 0,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Estimate:
    """Maximise the likelihood, with the paths and the random effects integrated out.

    The priors of the population parameters give only their supports and where the search
    starts. `method` is "laplace", "lna" or "particles" for any model, "kalman" for a linear one, or
    "mesh", "em" or "saem" for one state; "auto" takes the quickest that is right. The other
    arguments are as for `fit`.
    """
    check_model(model)
    check_counts(seed=seed)
    if method not in (names := ["auto", *ESTIMATORS]):
        raise ValueError(f"Unknown method {method!r}. Choose from {names}.")
    estimator = ESTIMATORS.get(method)
    timings: dict[str, float] = {}
    with working_precision(precision), deadline(max_seconds), np.errstate(all="ignore"):
        rows = read_rows(model, data, Layout(time, unit, time_unit, substeps, max_step))
        batch = single(model, build_dataset(model, rows), init, seed)
        is_weight = weight_coordinates(batch, unknown_functions(model))
        if is_weight.all():
            raise ValueError(NO_UNKNOWNS)
        if is_weight.any() and estimator and not estimator.takes_smooth:
            raise ValueError(f"The method {method!r} cannot take a `Smooth`. Leave `method` out.")
        if estimator:
            check_follows_jumps(estimator.sampler, batch, estimator.name)
            estimator.check(batch)
        with (
            timed(timings, "estimation"),
            progress_bar(progress, None, "estimating", "step") as bar,
        ):
            batch = centred(batch, unknown_functions(model), integrates=True)
            draws = 0 if is_weight.any() else USUAL_DRAWS  # with none, "auto" takes no particles
            plan = planned(estimator and estimator.sampler, batch, draws=draws)
            estimator = estimator or estimator_for(plan)
            if is_weight.any():
                found = maximum_over_weights(estimator, plan, is_weight, bar)
            else:
                found = maximum(estimator, plan, bar)
            groups, details, profile = _reported(estimator, found, is_weight)
        dataset = batch.datasets[0]
        result = Estimate._from_groups(
            model,
            {**groups, "observed_data": observed_dataset(model, dataset)},
            rows.as_frame(np.arange(len(rows.time))),
            dataset.layout,
            method=estimator.name,
            timings=timings,
            parameters=batch.structure.names,
            precision=float_type().name,
            origin=rows.origin,
            **details,
        )
    result._profile = profile
    result._check_functions()
    for note in result.warnings:
        warnings.warn(note, ConvergenceWarning, stacklevel=2)
    return result


def _approximation(estimator: Estimator, found: Maximum) -> str | None:
    if estimator.is_em or found.is_sampled:
        return None
    if estimator.approximation or not found.units.effects.size or found.check["error"] < 1e-3:
        return estimator.approximation
    return "effects are integrated out by Laplace's method"


def _rough_errors(found: Maximum) -> list[str]:
    if not len(rough := np.flatnonzero(found.se_errors > TOLERABLE_SE)):
        return []
    names = list(dict.fromkeys(map(found.plan.batch.structure.common_name, rough.tolist())))
    worst = found.se_errors.max()
    size = f"{worst:.0%} or more" if np.isfinite(worst) else "an unknown amount"
    return [
        f"The standard errors of {names} may be out by {size}, as the budget ran out before their "
        "Monte Carlo error was small. Compare another `seed=`, or use `sj.fit`."
    ]


def _reported(
    estimator: Estimator, found: Maximum, is_weight: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any], Any]:
    plan, optimum, covariance, faults = found[:4]
    batch, mode = plan.batch, plan.mode
    report = Report(batch, optimum, found.units, is_weight)
    tables = report.common_tables(covariance, faults)
    tables["effects"] = report.effects_table()
    trace = report.common_entries(found.trace).loc[tables["estimates"].index]
    tables["trace"] = trace.T.rename_axis("iteration")
    groups = {name: frame_to_dataset(table.reset_index()) for name, table in tables.items()}
    groups["conditional"] = _conditional(batch, report, is_weight, *found.draws)
    fault = dict(zip(tables["estimates"].index, tables["estimates"]["fault"], strict=True))
    common = [slot.name for slot in batch.structure.slots if not slot.per_unit]
    touches = None
    if mode and not plan.follows_bounds and plan.region.bounds:
        touches = touched_states(plan, mode.point, states_at(mode, batch))[0]
    findings = Findings(
        estimator.name,
        batch.structure,
        found,  # pyright: ignore[reportArgumentType]
        statistics=found.statistics,
        grid_error={name: float(found.grid_error[name][0]) for name in common},
        is_automatic=batch.is_automatic,
        touches=touches,
        is_maximum=found.converged,
        on_boundary=[name for name in fault if fault[name] == BOUNDARY],
        undetermined=[name for name in fault if fault[name] == SINGULAR],
        importance=found.check,
    )
    approximated = [_approximation(estimator, found), APPROXIMATION * bool(is_weight.any())]
    details = {
        "approximation": approximations(
            "; ".join(filter(None, approximated)) or None, batch, groups["conditional"]
        ),
        "reason": plan.reason,
        "grid_error": findings.grid_error,
        "log_likelihood": found.log_likelihood,
        "log_likelihood_error": found.error,
        "degrees_of_freedom": int((~is_weight).sum()),
        "converged": found.converged,
        "check": found.check,
        "warnings": warnings_for(findings) + _rough_errors(found) + [_OVERDUE] * is_overdue(),
    }
    rough = newton.positive_inverse(optimum.precision, 1e-150)
    se = np.sqrt(np.where(faults != "", np.diag(rough), np.diag(covariance)))
    precision, stand_in = float_type().name, found.stand_in

    def profile(wanted: list[str] | None, level: float) -> pd.DataFrame:
        if stand_in:
            warnings.warn(_ROUGH_PROFILES.format(stand_in), ConvergenceWarning, stacklevel=3)
        with working_precision(precision), np.errstate(all="ignore"):
            return report.profile_table(se, wanted, level)

    return groups, details, None if estimator.is_em else profile


def _conditional(
    batch: Batch,
    report: Report,
    is_weight: np.ndarray,
    effects: np.ndarray,
    states: np.ndarray | None,
) -> Any:
    """Draws of the weights, the effects and the states at the estimate, for predictions."""
    dataset = batch.datasets[0]
    common = np.tile(report.optimum.position, (len(effects), 1))
    if is_weight.any():
        axes = conditional_axes(report.optimum.precision, is_weight)
        common += batch.generator(4).normal(size=(len(effects), len(axes))) @ axes
    values = {name: value[None] for name, value in report.values(common, effects).items()}
    unknown = np.flatnonzero(np.isnan(dataset.known[dataset.reported]).any(0))
    drawn = {
        name: states[None, ..., i]
        for i, name in enumerate(batch.outline.states)
        if i in unknown and states is not None
    }
    draws = draws_dataset(batch.structure, dataset, values, drawn)
    return draws.drop_vars([label(name) for name in batch.outline.states if name not in drawn])
