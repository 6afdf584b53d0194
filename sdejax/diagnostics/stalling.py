"""When a run is going nowhere, and should stop instead of keeping its user waiting."""

from collections.abc import Callable

import jax
import numpy as np

from .mixing import Mixing

PATIENCE = 60.0
"""The seconds of warm-up, and then of sampling, that any run is given."""


def _is_overdue(seconds: float) -> bool:
    # Hosts must agree, so they do not go by a clock.
    return seconds > PATIENCE and jax.process_count() == 1


def stalled_warm_up(seconds: float, reach: float) -> str | None:
    """`reach` is the length of a trajectory, in posterior s.d."""
    if _is_overdue(seconds) and reach < 0.05:
        return (
            f"Warm-up was stopped after {seconds:.0f} s, as a move covers only {reach:.1g} s.d. "
            "The posterior has a wall or a funnel. Try priors that keep noise and error scales "
            "away from zero, or `obs.Normal` in place of an exact observation."
        )


def stalled_sampling(seconds: float, share: float, measure: Callable[[], Mixing]) -> str | None:
    """`share` of the draws have been made, and `measure` says how they mix."""
    if not _is_overdue(seconds) or not 0.1 <= share < 0.5:
        return None
    mixing = measure()
    r_hat = np.where(mixing.is_common, np.nan_to_num(mixing.r_hat, posinf=9), 0)
    if r_hat.max(initial=0) > 1.5:
        return (
            f"Sampling was stopped after {seconds:.0f} s, as the chains are far apart in "
            f"{mixing.names[r_hat.argmax()]} and the rest of the run would not bring them "
            "together. `sj.extend` goes on regardless."
        )
