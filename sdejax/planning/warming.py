"""From a plan to chains that are ready to sample, on a grid that their own draws have checked."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._compile.runtime import as_working, timed
from .._numerics.progress import announce
from ..likelihoods.guided.likelihood import guided_likelihood
from ..mcmc import driver
from ..mcmc.chains import Chains
from ..mcmc.driver import Run
from ..mcmc.gradient.hamiltonian import Hamiltonian
from ..optimize.mode import find_mode
from ..problem.problem import Point
from . import choice, refining
from .plan import GRIDLESS, Plan


def warmed_up(
    plan: Plan,
    chains: int,
    timings: dict[str, float],
    first_series: int = 0,
    resume: Callable[[Run], Run] | None = None,
) -> Iterator[Run]:
    """The run after each stage. Warm-up begins again whenever the grid is refined."""
    while True:
        announce("compiling and warming up")
        run = driver.begin(plan.method, plan.batch, chains, first_series, plan.mode, timings)
        run = dataclasses.replace(run, plan=plan.record(), reason=plan.reason)
        run, resume = resume(run) if resume else run, None
        yield run
        for later in driver.warm_up(run):
            yield (run := later)
        if run.grid_error is not None or all(map(run.fault, range(len(run.batch)))):
            return
        timings = dict(run.timings)
        with timed(timings, "warmup"):
            plan = _adapted(plan, run)
            errors = refining.errors_at_mode(plan, chain_draws(run.chains), _is_at_bound(plan, run))
            # Draws that a checkpoint holds are of this grid.
            finer = None if run.kept else refining.refined(plan, errors)
            touches = [] if finer else _touches(plan, run)
        if finer is None:
            yield dataclasses.replace(run, timings=timings, grid_error=errors, touches=touches)
            return
        plan = finer


def _adapted(plan: Plan, run: Run) -> Plan:
    """With the centre and the covariance that warm-up found."""
    sampler, mode = run.chains.sampler, run.mode
    if plan.method.name in GRIDLESS:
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
    if plan.method.name != "hmc" or not plan.region.bounds:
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
