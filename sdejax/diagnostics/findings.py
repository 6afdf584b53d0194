"""The one list of reasons to doubt a result, each with what to try.

`fit`, `fit_each`, `extend` and `estimate` all fill in what they know of `Findings`, and run it.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from .. import _thresholds as thresholds
from ..optimize.mode import Concerns, Mode
from ..problem.structure import Structure
from .mixing import Mixing


class Located(Protocol):
    """The outcome of a search."""

    @property
    def faults(self) -> dict[int, str]: ...
    def concerns(self, series: int) -> Concerns: ...


@dataclasses.dataclass(frozen=True)
class Findings:
    """Of one series."""

    method: str
    structure: Structure
    mode: Located
    series: int = 0
    mixing: Mixing | None = None
    least_ess: float = thresholds.LEAST_ESS
    most_r_hat: float = thresholds.MOST_R_HAT
    statistics: Mapping[str, float] = dataclasses.field(default_factory=dict)  # means
    grid_error: Mapping[str, float] = dataclasses.field(default_factory=dict)
    is_automatic: bool = False  # whether the grid was ours to choose
    touches: str | None = None  # a state whose paths come near a bound that the method kills at
    is_maximum: bool = True
    on_boundary: Sequence[str] = ()
    undetermined: Sequence[str] = ()
    importance: Mapping[str, float] = dataclasses.field(default_factory=dict)


def poor_mixing(found: Findings) -> str | None:
    if (mixing := found.mixing) is None:
        return None
    least = mixing.needed(found.least_ess)
    most = np.where(mixing.is_common, found.most_r_hat, thresholds.MOST_OTHER_R_HAT)
    poor = np.flatnonzero((mixing.r_hat > most) | (mixing.ess < least) | (mixing.tail < least / 2))
    if not len(poor):
        return None
    worst = poor[np.minimum(mixing.ess, 2 * mixing.tail)[poor].argmin()]
    name, ess, tail, r_hat = (part[worst] for part in mixing[:4])
    remedy = (
        "Try more `draws`, or `sj.extend(fit, ess=400)`."
        if not r_hat > thresholds.MOST_OTHER_R_HAT
        else "The chains disagree. Try tighter priors for what the data say little about, "
        "start values in `init=`, another `method`, or more `draws`."
    )
    others = f", the least of {len(poor)} doubtful quantities" * (len(poor) > 1)
    fault = (
        "never moved"
        if ess == 1 and np.isinf(r_hat)
        else f"has R-hat {r_hat:.3f} and an effective sample size of {ess:.0f} ({tail:.0f} in the "
        "tails)"
    )
    return f"The fit has not converged: {name} {fault}{others}. {remedy}"


def _finer(found: Findings) -> str:
    return "" if found.is_automatic else "leaving out `substeps` and `max_step`, or "


def _divergences(found: Findings) -> str | None:
    if (share := found.statistics.get("diverging", 0)) > thresholds.MOST_DIVERGING:
        return (
            f"{share:.0%} of trajectories diverged, so a tail of the posterior may be missed. Try "
            f"{_finer(found)}priors that keep noise and error scales away from zero."
        )


def _undefined(found: Findings) -> str | None:
    if (share := found.statistics.get("undefined", 0)) > thresholds.MOST_UNDEFINED:
        return (
            f"{share:.0%} of proposals blew up or left the region where the model is defined, so "
            f"the boundary shapes this posterior. Try {_finer(found)}modelling a logarithm."
        )


def _fast_reversion(found: Findings) -> str | None:
    """At 0.4 the grid takes 2% off a rate, and the loss grows as the square."""
    if (reversion := found.statistics.get("reversion_per_step", 0)) > 0.4:
        return (
            f"The grid is too coarse: in one unit, the rate of mean reversion times the step is "
            f"{reversion:.2g}, which biases that rate. Raise `substeps` until it is under 0.4."
        )


def _curved_drift(found: Findings) -> str | None:
    if (error := found.statistics.get("drift_error", 0)) > 0.3:
        return (
            f"The grid is too coarse: the noise is so small beside the drift's curvature that the "
            f"time step may bias a parameter by {error:.2g} s.d. Use "
            f"{np.ceil(np.sqrt(error / 0.1)):.0f} times the `substeps`, or another method."
        )


def _grid(found: Findings) -> str | None:
    poor = {
        name: error for name, error in found.grid_error.items() if error > thresholds.GRID_TOLERANCE
    }
    # Gibbs and EM have a check of their own.
    if (
        np.isnan([*found.grid_error.values()]).any()
        and "reversion_per_step" not in found.statistics
    ):
        return (
            "The grid could not be checked, so its bias is unknown. `sj.refine` fits again on a "
            "finer one, and compares."
        )
    if not poor:
        return None
    name = max(poor, key=poor.__getitem__)
    size = f"about {poor[name]:.2g} s.d." if np.isfinite(poor[name]) else "an unknown amount"
    remedy = (
        "Refining stopped at its budget. Write the model in coordinates in which it is nearer to "
        "linear, or pass a fine `max_step` and wait longer."
        if found.is_automatic
        else "Leave out `substeps` and `max_step` to get the answer for the SDE itself."
    )
    return f"The grid is too coarse: it biases {name} by {size} (see `.grid_error`). {remedy}"


def _boundary_law(found: Findings) -> str | None:
    if found.touches:
        return (
            f"Paths of {found.touches} come near a bound, where {found.method!r} cannot follow the "
            "SDE: it neither stays at a bound nor leaves it. Use `method='auto'`, or "
            "`Model(boundary='kill')` to condition on paths that stay inside."
        )


def _second_mode(found: Findings) -> str | None:
    mode = found.mode
    if isinstance(mode, Mode) and (index := mode.concerns(found.series).secondary) >= 0:
        name = found.structure.common_name(index)
        first, second = (
            np.array2string(value, formatter={"float_kind": "{:.3g}".format})
            for value in mode.both_modes(found.series, name)
        )
        return (
            f"The search found a second mode of similar mass, which this result may not cover: "
            f"{name} is {first} at one and {second} at the other. `method='particles'` weighs "
            "both. Or compare results from other `init=`, and use priors to rule one mode out."
        )


def _missed_mass(found: Findings) -> str | None:
    if found.mode.concerns(found.series).has_missed_mass:
        return (
            "A particle filter finds a far higher likelihood than the guided paths do, so these "
            "may follow a false path. Compare a fit with `method='particles'`, or give the states' "
            "values in `init=`."
        )


def _prior_conflict(found: Findings) -> str | None:
    if found.mixing is not None and (index := found.mode.concerns(found.series).conflict) >= 0:
        return (
            f"{found.structure.common_name(index)} lies far out in the tail of its prior. Either "
            "that prior conflicts with the data, or the search for a start missed a better mode. "
            "Check the prior, and compare a fit from plausible values in `init=`."
        )


def _no_maximum(found: Findings) -> str | None:
    if not found.is_maximum:
        return (
            f"{found.method!r} has not converged to a maximum. Look at `.trace`, and try other "
            "start values in `init=`, or `sj.fit`."
        )


def _maximum_on_boundary(found: Findings) -> str | None:
    if found.on_boundary:
        return (
            f"The maximum is on the boundary for {list(found.on_boundary)}, where a standard error "
            "has no meaning, so it is given as infinite. Fix the parameter there, or use "
            "`.profile()` for an interval."
        )


def _singular_information(found: Findings) -> str | None:
    if found.undetermined:
        return (
            f"The information matrix is singular: the data do not determine "
            f"{list(found.undetermined)}, so the standard errors are infinite, and the others' "
            "take these as known. Fix one, or use `sj.fit` with priors."
        )


def _shifted_maximum(found: Findings) -> str | None:
    if (shift := found.importance.get("shift", 0)) > 0.5:
        return (
            f"Importance sampling puts the likelihood's maximum {shift:.1f} or more standard "
            f"errors from that of {found.method!r}. Use `sj.fit`."
        )


def _few_effective_draws(found: Findings) -> str | None:
    if (ess := found.importance.get("ess", np.inf)) < 5:
        return (
            f"Importance sampling has an effective size of {ess:.1f} for one unit, so the "
            "likelihood and predictions given the data are unreliable. Use `sj.fit`."
        )


REASONS: Sequence[Callable[[Findings], str | None]] = (
    poor_mixing,
    _no_maximum,
    _divergences,
    _undefined,
    _fast_reversion,
    _curved_drift,
    _grid,
    _boundary_law,
    _second_mode,
    _missed_mass,
    _prior_conflict,
    _maximum_on_boundary,
    _singular_information,
    _shifted_maximum,
    _few_effective_draws,
)


def warnings_for(found: Findings) -> list[str]:
    return [text for reason in REASONS if (text := reason(found))]


def sampling_faults(found: Findings) -> list[str]:
    """Those of the warnings that a longer run, or another method, might be free of."""
    reasons = (poor_mixing, _divergences, _undefined, _second_mode, _missed_mass)
    reasons += (_grid,) * found.is_automatic
    return [text for reason in reasons if (text := reason(found))]
