"""When a run is going nowhere, and should stop. It goes by counted work, and never by the clock."""

import numpy as np

from .. import _thresholds as thresholds
from .mixing import Mixing


def stalled_warm_up(work: float, reach: float) -> str | None:
    """`reach` is the length of a trajectory, in posterior s.d."""
    if work > thresholds.PATIENCE and reach < thresholds.LEAST_REACH:
        return (
            f"Warm-up was stopped, as a move covers only {reach:.1g} s.d. The posterior has a wall "
            "or a funnel. Try priors that keep noise and error scales away from zero, or "
            "`obs.Normal` in place of an exact observation."
        )


def stalled_sampling(mixing: Mixing) -> str | None:
    """From the first part of a long run."""
    r_hat = np.where(mixing.is_common, np.nan_to_num(mixing.r_hat, posinf=9), 0)
    if r_hat.max(initial=0) > thresholds.HOPELESS_R_HAT:
        return (
            f"Sampling was stopped, as the chains are far apart in {mixing.names[r_hat.argmax()]} "
            "and the rest of the run would not bring them together. `sj.extend` goes on regardless."
        )
