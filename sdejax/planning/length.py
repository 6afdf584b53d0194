"""How long the chains run: for the draws that were asked for, and longer if that is not enough."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .. import _thresholds as thresholds
from .._numerics.deadline import is_overdue
from ..diagnostics.findings import poor_mixing, sampling_faults
from ..diagnostics.mixing import Mixing
from ..diagnostics.stalling import stalled_sampling
from ..mcmc import driver
from ..mcmc.driver import Run
from .plan import Plan

OVERDUE = "Stopped at `max_seconds`"


class Sampled(NamedTuple):
    run: Run
    draws: int
    notes: list[str]
    was_stopped: bool = False  # by the user, or by their deadline


def _mixing(run: Run, draws: int) -> Mixing:
    mixing = run.findings_of(draws).mixing
    assert mixing is not None
    return mixing


def sampled(
    run: Run, draws: int, ess: float | None, report: Callable[[Run, int], None], *, may_stall: bool
) -> Sampled:
    """`report` gets the run and the draws that are aimed at, after each chunk."""
    most = 100 * draws
    # A stall is looked for at a set draw, so that the size of the chunks changes nothing.
    pause = (
        draws // 4
        if may_stall and draws * run.chains.thin * run.chains.work > thresholds.PATIENCE
        else 0
    )
    try:
        while True:
            for later in driver.sample(run, pause if run.draws < pause else draws):
                report(run := later, draws)
                if is_overdue() and thresholds.FEWEST_DRAWS <= run.draws < draws:
                    note = f"{OVERDUE}, after {run.draws} of {draws} draws. `sj.extend` goes on."
                    return Sampled(run, run.draws, [note], True)
            if run.draws < draws:
                if stall := stalled_sampling(_mixing(run, draws)):
                    return Sampled(run, run.draws, [stall])
                continue
            if ess is None:
                return Sampled(run, draws, [])
            mixing = _mixing(run, draws)
            reached = mixing.ess[~mixing.is_state | mixing.is_state.all()].min(initial=np.inf)
            if reached >= ess:
                return Sampled(run, draws, [])
            if draws == most:
                note = f"Stopped at {draws} draws, short of `ess={ess}`. Check the model."
                return Sampled(run, draws, [note])
            draws = min(most, int(draws * np.clip(1.1 * ess / reached, 1.1, 3)) + 1)
    except KeyboardInterrupt:
        if not run.draws:
            raise
        note = f"Interrupted after {run.draws} of {draws} draws. `sj.extend` goes on from here."
        return Sampled(run, draws, [note], True)


def remedy(run: Run, made: int, draws: int) -> Run | Plan | None:
    """For a run that would warn: the same chains, to be run for longer, or another method's plan.

    Longer chains keep every so many of their draws, so the result has as many as were asked for.
    """
    chains, contender = run.chains, run.contender
    count = draws * chains.seeds.shape[1]
    if count < 2 * thresholds.LEAST_ESS or not chains.work or is_overdue():
        return None
    found = run.findings_of(made)
    faults = sampling_faults(found)
    if not faults:
        return None
    factor, work = 0, np.inf
    if made == draws and faults == [poor_mixing(found)] and found.mixing is not None:
        factor = int(np.clip(np.ceil(2 * found.mixing.shortfall(found.least_ess)), 2, draws))
        work = (factor - 1) * draws * chains.thin * chains.work
    room = thresholds.MOST_WORK * max(count / thresholds.USUAL_DRAWS, 1)
    if contender and work > thresholds.COMPILING_WORK:
        why = "the first method's draws were in doubt"
        if other := contender.instead(min(work, room), why):
            return other
    if work > room - chains.spent or factor * chains.thin > thresholds.LONGEST_THINNING:
        return None
    kept = jax.tree.map(
        lambda part: part[:, :, :draws][:, :, (draws - 1) % factor :: factor], run.kept
    )
    return dataclasses.replace(
        run, kept=kept, chains=dataclasses.replace(chains, thin=factor * chains.thin)
    )
