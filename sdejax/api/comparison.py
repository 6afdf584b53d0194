"""Comparing models: the likelihood at given parameters, and a fit's marginal likelihood."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._compile.runtime import float_type, working_precision
from .._numerics.progress import progress_bar
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..integration.evidence import evidence_weights
from ..integration.integrand import Effort, is_thin
from ..integration.proposal import Weights
from ..integration.refinement import Refined, plan_given, refined
from ..mcmc.gradient.hmc import HMC
from ..mcmc.registry import method_named
from ..model.model import Model
from ..planning.choice import planned
from ..planning.plan import Plan
from ..problem.batch import Batch
from ..problem.given import improper_laws, with_given
from ..problem.resolution import single
from ..results.fit import ConvergenceWarning, Fit
from .draws import population_draws, unconstrained_draws
from .fit import check_counts, check_model

_NEGLIGIBLE = 1e-7  # an error that is reported as none


@dataclasses.dataclass(frozen=True)
class LogDensity:
    """The log density of a table, from `sj.log_likelihood` or `sj.evidence`."""

    value: float
    error: float  # a standard error: of Monte Carlo and of the grid, together
    method: str  # that integrated the path out: "kalman", "mesh" or "particles"
    warnings: list[str]

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        line = f"{self.value:.3f} ± {self.error:.2g}, by {self.method!r}"
        return "\n".join([line, *(f"Warning: {text}" for text in self.warnings)])


def log_likelihood(
    model: Model,
    data: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    time: str = "time",
    unit: str | None = None,
    substeps: int | None = None,
    max_step: float | None = None,
    time_unit: str | None = None,
    error: float = 0.1,
    precision: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> LogDensity:
    """The log density of a table at given parameters, as `.value`, and its standard `.error`.

    `parameters` maps names, as a fit has them, to values. It must hold every population parameter.
    Paths are integrated out, and so are the random effects and initial states that it leaves out.
    A row that fixes an initial state with no distribution is conditioned on. `error` is the one to
    aim for; the work that is allowed grows as its inverse square. The other arguments are as for
    `fit`: with neither `substeps` nor `max_step`, the value is that of the SDE itself.
    """
    check_model(model)
    check_counts(seed=seed)
    effort = _effort(error)
    with working_precision(precision), np.errstate(all="ignore"):
        rows = read_rows(model, data, Layout(time, unit, time_unit, substeps, max_step))
        batch = single(model, build_dataset(model, rows), None, seed)
        values = _checked_values(model, batch, parameters)
        _check_proper(
            with_given(batch, values), "Give it a proper distribution, or a value in `parameters`."
        )
        with progress_bar(progress, None, "reading the model", "stage"):
            plan = plan_given(batch, values)
            found = refined(plan, effort)
        return _reported(plan, found, found.weights, effort, [])


def evidence(fit: Fit, *, error: float = 0.1, seed: int = 0, progress: bool = True) -> LogDensity:
    """The log marginal likelihood of a fit's model, as `.value`, and its standard `.error`.

    It is the likelihood of `log_likelihood`, averaged over the priors, which must be proper. The
    difference between two models' values for one table is the log of their Bayes factor. `error`
    is the one to aim for.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"`evidence` takes the result of `sj.fit`, not {type(fit).__name__}.")
    check_counts(seed=seed)
    effort = _effort(error)
    with working_precision(fit._details["precision"]), np.errstate(all="ignore"):
        _, dataset, structure = fit._fitted()
        values = population_draws(structure, fit.posterior)
        batch = single(fit._model(), dataset, {name: v[-1] for name, v in values.items()}, seed)
        _check_proper(batch, "Fit again with a proper prior, or compare by `sj.estimate(...).aic`.")
        with progress_bar(progress, None, "reading the model", "stage"):
            draws = _distinct_draws(batch, values) if values else None
            plan = _evidence_plan(fit, batch)
            found = refined(plan, effort)
            weights = found.weights
            if draws is not None:
                weights = evidence_weights(found, draws, effort, batch.generator(8))
        notes = [
            f"The evidence counts only the region that the chains found. {text}"
            for text in fit.warnings
            if "not converged" in text or "second mode" in text
        ]
        return _reported(plan, found, weights, effort, notes)


def _evidence_plan(fit: Fit, batch: Batch) -> Plan:
    """With the fit's own filter, if it has one that is true to the model."""
    method = method_named(fit.method)
    if method and (not method.starts_from_plan or isinstance(method, HMC)):
        method = None
    return planned(method, batch) if batch.structure.size(False) else plan_given(batch, {}, method)


def _effort(error: Any) -> Effort:
    if not isinstance(error, numbers.Real) or not 0 < float(error) < math.inf:
        raise ValueError(f"`error` must be a positive number, not {error!r}.")
    return Effort.aiming_at(float(error))


def _checked_values(model: Model, batch: Batch, parameters: Any) -> dict[str, np.ndarray]:
    if parameters is not None and not hasattr(parameters, "keys"):
        raise TypeError(
            f"`parameters` must map names to values, not be {type(parameters).__name__}."
        )
    given, structure = {} if parameters is None else dict(parameters), batch.structure
    values = structure.named_values(given, len(batch.datasets[0].labels), "parameters")
    if missing := [s.name for s in structure.slots if not s.per_unit and s.name not in values]:
        raise ValueError(
            f"`parameters` needs values for {missing}. To integrate them out, use `sj.evidence`."
        )
    for name, value in values.items():
        if not np.isfinite(value).all():
            raise ValueError(f"`parameters[{name!r}]` must be finite, not {given[name]!r}.")
    for names in model.correlated:
        if 0 < len(set(names) & set(values)) < len(names):
            raise ValueError(f"{list(names)} are correlated. Give all in `parameters`, or none.")
    return values


def _check_proper(batch: Batch, remedy: str) -> None:
    if improper := improper_laws(batch.problem):
        raise ValueError(
            f"The distribution of {improper[0]!r} is improper, so no integral over it has meaning. "
            f"{remedy}"
        )


def _distinct_draws(batch: Batch, values: dict[str, np.ndarray]) -> np.ndarray:
    draws = unconstrained_draws(batch.problem, values)
    draws = draws[np.isfinite(draws).all(1)]  # a value may have been rounded onto its bound
    if len(draws) < 10 or (np.ptp(draws, axis=0) == 0).any():
        raise ValueError(
            "The fit has too few distinct draws for `evidence`. Fit with more `draws`."
        )
    return draws


def _reported(
    plan: Plan, found: Refined, weights: Weights, effort: Effort, notes: list[str]
) -> LogDensity:
    value, data = float(weights.log_integral.sum()), plan.batch.datasets[0]
    rounding = 4 * float(np.finfo(float_type()).eps) * abs(value)
    error = math.hypot(np.sqrt(weights.variance.sum()), found.grid_error, rounding)
    more = "A smaller `error=` allows more work."

    def where(faulty: np.ndarray) -> str:
        is_unit = weights is found.weights and data.layout.unit is not None
        return f" of {data.layout.unit} {data.labels[faulty.argmax()]}" if is_unit else ""

    if not np.isfinite(value):
        value, error = -math.inf, math.inf
        notes.append(
            f"No path was found under which the data{where(~np.isfinite(weights.log_ratio))} can "
            "arise. Check that the parameters are valid, and `initial` and `observe`."
        )
    elif (thin := is_thin(weights)).any():
        notes.append(
            f"The error is not reliable, and the value is likely too low: the {len(weights.white)} "
            f"draws{where(thin)} are worth only {weights.ess[thin.argmax()]:.1f}. {more}"
        )
    elif not found.is_settled and found.grid_error > 3 * effort.error:
        notes.append(
            "The error is not reliable: the value had not settled on the finest grid that was "
            f"tried, which may leave it out by {found.grid_error:.2g}. {more}"
        )
    elif error > 5 * effort.error:
        notes.append(f"The error is {error:.2g}, far above the {effort.error:g} aimed for. {more}")
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)
    method = "particles" if found.integrand.is_noisy else plan.method.name
    return LogDensity(value, error if error > _NEGLIGIBLE else 0.0, method, notes)
