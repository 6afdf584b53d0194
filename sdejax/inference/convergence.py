"""Reasons to doubt a fit, each with what to try."""

import numpy as np
import xarray as xr

from ..results.diagnostics import diagnose, has_moved
from ..results.layout import flattened, label
from .driver import Run

_MOST_CHECKED = 200  # entries of one variable, spread evenly


def worst_mixing(run: Run, posterior: xr.Dataset) -> list[tuple[str, float, float, bool]]:
    """For each entry checked: its name, effective sample size, R-hat, and whether it is common."""
    common = {label(slot.name) for slot in run.batch.structure.slots if not slot.per_unit}
    drawn = {label(name) for group in ("values", "states") for name in run.chunks[0][group]}
    rows = []
    for name in map(str, posterior):
        if name not in drawn:
            continue
        entries, draws = flattened(posterior[name], name, 2)
        chosen = np.unique(
            np.linspace(0, len(entries) - 1, min(len(entries), _MOST_CHECKED)).astype(int)
        )
        draws = draws[chosen]
        varies = has_moved(draws)
        if name in common and not varies.any():
            rows.append((name, 1.0, np.inf, True))
        for index, ess, r_hat in zip(chosen[varies], *diagnose(draws[varies]), strict=True):
            rows.append(
                (entries[index], float(np.nan_to_num(ess, nan=1)), float(r_hat), name in common)
            )
    return rows


def coarse_grid(reversion: float) -> list[str]:
    """At 0.4 the grid takes 2% off a rate, and the loss grows as the square."""
    if not reversion > 0.4:
        return []
    return [
        f"The grid is too coarse: in one unit, the rate of mean reversion times the step is "
        f"{reversion:.2g}, which biases that rate. Raise `substeps` until it is under 0.4."
    ]


def doubts(run: Run, posterior: xr.Dataset, statistics: xr.Dataset) -> list[str]:
    found, rows = [], worst_mixing(run, posterior)
    # Among hundreds of effects and states, some R-hat passes 1.01 by chance.
    poor = [
        row
        for row in rows
        if (row[2] > 1.01 or row[1] < 400 if row[3] else row[2] > 1.05 or row[1] < 100)
    ]
    if poor:
        name, ess, r_hat, _ = min(poor, key=lambda row: row[1])
        other = "" if run.method.name == "hmc" else ", `method='hmc'`"
        remedy = (
            "Try more `draws`, or `sj.extend(fit, ess=400)`."
            if not r_hat > 1.05
            else f"The chains disagree. Try tighter priors for what the data say little about, "
            f"start values in `init=`{other}, or more `draws`."
        )
        worst = f", the least of {len(poor)} doubtful quantities" * (len(poor) > 1)
        found.append(
            f"The fit has not converged: {name} has R-hat {r_hat:.3f} and an effective sample size "
            f"of {ess:.0f}{worst}. {remedy}"
        )
    if "diverging" in statistics and (share := float(statistics["diverging"].mean())) > 0.02:
        found.append(
            f"{share:.0%} of trajectories diverged, so a tail of the posterior may be missed. Try "
            "more `substeps`, or priors that keep noise and error scales away from zero."
        )
    if (share := float(statistics["undefined"].mean())) > 0.5:
        found.append(
            f"{share:.0%} of proposals blew up or left the region where the model is defined, so "
            "the boundary shapes this posterior. Try more `substeps`, or model a state's logarithm."
        )
    if "reversion_per_step" in statistics:
        found += coarse_grid(float(statistics["reversion_per_step"].mean()))
    if np.isfinite(run.mode.rival).all() and run.mode.rival.size:
        found.append(
            "The search for a start found a second mode of similar mass, which the chains may "
            "never visit. Compare fits from other `init=` or `seed=`, and use priors to rule one "
            "mode out."
        )
    if (index := run.mode.strained[0]) >= 0:
        slots = (slot for slot in run.batch.structure.slots if not slot.per_unit)
        name = next(slot.name for slot in slots if index < slot.span.stop)
        found.append(
            f"{name} lies far out in the tail of its prior. Either that prior conflicts with the "
            "data, or the search for a start missed a better mode. Check the prior, and compare a "
            "fit from plausible values in `init=`."
        )
    return found
