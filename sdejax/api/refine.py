"""`refine`: the same fit on a finer grid."""

import contextvars
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..mcmc.registry import METHODS
from ..planning.plan import fineness
from ..results.estimate import Estimate
from ..results.fit import ConvergenceWarning, Fit
from .estimate import estimate
from .fit import fit as run_fit


def refine(
    result: Fit | Estimate, *, factor: int = 2, seed: int = 1, progress: bool = True
) -> pd.DataFrame:
    """Fit again with `factor` times the steps or cells, and warn if that moves the answer.

    For each parameter the table has both means or estimates, the `shift` between them and its Monte
    Carlo `error`, in posterior s.d. or standard errors, and whether it `moved`: by over 0.2 plus
    three errors. It is a slower and more direct check than `result.grid_error`.
    """
    if not isinstance(result, Fit | Estimate):
        raise TypeError("`refine` takes the result of `sj.fit` or `sj.estimate`.")
    if not isinstance(factor, int) or factor < 2:
        raise ValueError(f"`factor` must be a whole number, 2 or more, not {factor!r}.")
    if (kind := METHODS.get(result.method)) and not (kind.has_grid or kind.starts_from_plan):
        raise ValueError(
            f"The method {result.method!r} has no Euler grid. Compare it with a fit by 'hmc'."
        )
    layout = result._layout
    layout = layout._replace(
        substeps=layout.substeps and layout.substeps * factor,
        max_step=layout.max_step and layout.max_step / factor,
    )
    options: dict[str, Any] = {
        **layout._asdict(),
        "precision": result._details["precision"],
        "seed": seed,
        "progress": progress,
    }
    coarse, context = result.summary(), contextvars.copy_context()
    context.run(fineness.set, factor)
    if isinstance(result, Fit):
        method, sizes = (
            result._run.run.method if result._run else result.method,
            result.posterior.sizes,
        )
        fine = context.run(
            run_fit,
            result._model(),
            result._table,
            method=method,
            chains=sizes["chain"],
            draws=sizes["draw"],
            **options,
        ).summary()
        centre, spread, error = "mean", "sd", np.sqrt(1 / coarse["ess_bulk"] + 1 / fine["ess_bulk"])
    else:
        fine = context.run(
            estimate, result._model(), result._table, method=result.method, **options
        ).summary()
        centre, spread, error = "estimate", "se", 0.1 * (result.log_likelihood_error > 0)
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
