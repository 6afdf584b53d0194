"""From a plan to chains that are ready to sample, on a grid that their own draws have checked."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .. import _thresholds as thresholds
from .._compile.runtime import as_working, timed
from .._numerics.deadline import is_overdue
from .._numerics.progress import announce
from ..likelihoods.guided.likelihood import guided_likelihood
from ..mcmc import driver
from ..mcmc.chains import Chains
from ..mcmc.driver import Run
from ..mcmc.gradient.hamiltonian import Hamiltonian
from ..mcmc.gradient.hmc import GuidedSampler
from ..optimize.mode import find_mode
from ..problem.problem import Point
from . import choice, refining
from .particles import grid_errors
from .plan import Plan


def warmed_up(
    plan: Plan,
    chains: int,
    timings: dict[str, float],
    first_series: int = 0,
    resume: Callable[[Run], Run] | None = None,
) -> Iterator[Run]:
    """The run after each stage. Warm-up begins again whenever the grid or the method changes."""
    while True:
        announce("compiling and warming up")
        run = driver.begin(plan.method, plan.batch, chains, first_series, plan.start, timings)
        run = dataclasses.replace(
            run, plan=plan.record(), reason=plan.reason, contender=plan.contender
        )
        if plan.tuners:
            run = dataclasses.replace(run, grid_error=grid_errors(plan.tuners))
        run, resume = resume(run) if resume else run, None
        yield run
        other = None
        for later in driver.warm_up(run):
            run, timings = later, dict(later.timings)
            with timed(timings, "warmup"):
                if other := _overtaken(plan, run):
                    break
            yield (run := dataclasses.replace(run, timings=timings))
        if other is None:
            if run.grid_error is not None or all(map(run.fault, range(len(run.batch)))):
                return
            with timed(timings := dict(run.timings), "warmup"):
                plan = _adapted(plan, run)
                draws = chain_draws(run.chains)
                errors = refining.errors_at_mode(plan, draws, _is_at_bound(plan, run))
                # Draws that a checkpoint holds are of this grid.
                other = None if run.kept or is_overdue() else refining.refined(plan, errors)
                touches = [] if other else _touches(plan, run)
            if other is None:
                yield dataclasses.replace(run, timings=timings, grid_error=errors, touches=touches)
                return
        plan = other


def _overtaken(plan: Plan, run: Run) -> Plan | None:
    """The particle engine's plan, if it would cost less than these chains now promise to."""
    if plan.contender is None or run.kept or is_overdue():
        return None
    chains = run.chains
    if run.fault(0):
        return plan.contender.instead(thresholds.MOST_WORK, "guided paths found no start")
    # Short trajectories must be chained, as a random walk is, to cover an s.d.
    moves = max(chains.thin, min(chains.sampler.reach, 1.0) ** -2) + 1
    work = plan.contender.draws / chains.seeds.shape[1] * moves * chains.work
    # Early in warm-up the steps are still short, so it goes by what has been spent as well.
    work = min(work, thresholds.SPENT_MULTIPLE * chains.spent, thresholds.MOST_WORK)
    if work < thresholds.COMPILING_WORK:
        return None
    other = plan.contender.second_look()
    return other or plan.contender.instead(work, "Hamiltonian Monte Carlo mixed slowly")


def _adapted(plan: Plan, run: Run) -> Plan:
    """With the centre and the covariance that warm-up found."""
    sampler, mode = run.chains.sampler, run.mode
    if not plan.method.has_grid:
        return plan
    if not isinstance(sampler, Hamiltonian):
        guided = (
            mode
            if mode.search.approximation.has_reference
            else find_mode(run.batch, guided_likelihood(run.batch))
        )
        return dataclasses.replace(plan, mode=guided)
    centre, root = as_working((sampler.whitening.centre, sampler.whitening.root))
    moved = (mode.follow @ (centre - mode.point.common)[:, None, :, None])[..., 0]
    point = Point(centre, as_working(mode.point.effects + moved))
    reference = getattr(sampler, "reference", mode.reference)
    return dataclasses.replace(
        plan, mode=mode._replace(point=point, root=root, reference=reference)
    )


def chain_draws(chains: Chains) -> Callable[[int], tuple[Point, np.ndarray]] | None:
    """From a copy of the chains, with other seeds, so that the run's own draws stay as they are."""
    if not isinstance(chains.sampler, Hamiltonian):
        return None
    chains = dataclasses.replace(chains, seeds=chains.seeds + 1)

    def draws(count: int) -> tuple[Point, np.ndarray]:
        found = []
        for _ in range(-(-count // chains.seeds.shape[1])):
            chains.advance(1, min(chains.thin, 2))
            innovations = chains.states.position[..., chains.sampler.whitening.size :]
            found.append((chains.states.aux[0], innovations))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *found)

    return draws


def _is_at_bound(plan: Plan, run: Run) -> bool:
    """Whether the guided paths of the chains lie on a bound at over one node in a hundred."""
    if not isinstance(run.chains.sampler, GuidedSampler) or not plan.region.bounds:
        return False
    states, is_later = run.chains.states.aux[1], np.stack([d.steps > 0 for d in run.batch.datasets])
    lower, upper = plan.region.limits(states.shape[-1])
    return bool((((states <= lower) | (states >= upper)).any(-1) & is_later[:, None]).mean() > 0.01)


def _touches(plan: Plan, run: Run) -> list[str | None]:
    if plan.follows_bounds or not plan.region.bounds:
        return [None] * len(run.batch)
    chains = copy.copy(run.chains)
    states: Any = chains.advance(min(8, chains.capacity), min(chains.thin, 10)).draw.states
    if states is None:  # they are not kept, so the data stand in for them
        states = run.batch.stack(run.batch.guess)[:, None, None]
    states, (lower, upper) = (
        np.concatenate(np.swapaxes(states, 0, 1), axis=1),
        plan.region.limits(states.shape[-1]),
    )
    low, high = np.quantile(states, [0.05, 0.95], axis=1)
    nearest = np.where(low - lower <= upper - high, low, high)
    return choice.touched_states(plan, run.mode.point, np.clip(nearest, lower, upper))
