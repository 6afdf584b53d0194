"""From a plan to the maximum of the likelihood, on a surface whose maximum is consistent.

Laplace's method in the innovations is not when the noise depends on the state, however fine the
grid. So then, and wherever a check finds it wanting, the surface is the importance-sampled
likelihood, with the same random numbers at every point. Where its weights are too uneven, Markov
chains find the maximum.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._compile.runtime import as_working, call, map_arrays
from .._numerics.progress import announce
from ..integration.importance import Integral, fitted_proposal, integrate
from ..integration.integrand import Effort
from ..integration.marginal import (
    FilteredPaths,
    GuidedPaths,
    LampertiPaths,
    LaplaceLikelihood,
    Paths,
)
from ..integration.proposal import Proposal
from ..integration.refinement import refined
from ..likelihoods.guided.likelihood import GuidedLikelihood, guided_likelihood
from ..mcmc.bridged import blocked
from ..mcmc.gradient.lna import checked_likelihood
from ..optimize import newton
from ..optimize.mode import Mode, find_mode, moved_to, refine_mode
from ..planning import refining
from ..planning.grid_error import Errors
from ..planning.plan import Plan
from ..planning.warming import chain_draws
from ..problem.batch import Batch
from ..problem.problem import Point, Problem
from .em import expectation_maximisation
from .optimum import Optimum
from .scoring import at_the_maximum, scored
from .surface import Surface, Units

BY_EM = ("em", "saem")
_BUDGET = 2e7  # steps of path for the estimate that is reported
_SURFACE_BUDGET = 2e6  # and for each point of a surface
_LEAST_ESS = 5


class Maximum(NamedTuple):
    plan: Plan
    optimum: Optimum
    covariance: np.ndarray
    faults: np.ndarray
    trace: list[np.ndarray]
    converged: bool
    statistics: dict[str, float]
    units: Units
    sampled: Integral
    check: dict[str, float]
    log_likelihood: float
    error: float
    is_sampled: bool  # whether the surface was
    grid_error: Errors
    is_by_chains: bool = False  # if so, the `optimum` is only the search's approximation


def _optimum_near(batch: Batch, mode: Mode, surface: Surface) -> Optimum:
    position, root = np.asarray(mode.point.common[0], float), np.asarray(mode.root[0], float)
    bounded = batch.structure.bounded(False)
    # Where the likelihood is flat, differences must still be taken near by.
    widest = np.where(
        bounded, 1.0, 100 * np.maximum(np.abs(position), mode.search.spread.common[0, 0])
    )
    return Optimum(
        surface,
        position,
        newton.positive_inverse(root @ root.T, 1e-150) + np.diag(widest**-2.0),
        bounded,
    )


def _first_iterate(batch: Batch, problem: Problem, mode: Mode) -> np.ndarray:
    """The mode of the linearised model, but for what `init` gives."""
    given = {
        slot.name: batch.init[slot.name]
        for slot in batch.structure.slots
        if slot.name in batch.init and not slot.per_unit
    }
    own = map_arrays(lambda part: part[0], (problem, mode.point))
    return np.asarray(
        call(Problem.with_values, *own, given).common if given else own[1].common, float
    )


def _shift(optimum: Optimum, covariance: np.ndarray, integral: Any) -> float:
    """By how many standard errors the sampled likelihood's maximum plainly lies elsewhere.

    Both ends of each axis use the same random numbers, so most of the Monte Carlo error cancels.
    """
    size = newton.sizes(covariance)
    values, vectors = np.linalg.eigh(covariance / size)
    axes = (np.sqrt(newton.diagonal(size))[:, None] * vectors * np.sqrt(np.abs(values))).T[
        values > 1e-12
    ]
    shifts = [0.0]
    for axis in 0.5 * axes[:12]:
        ends = [integral(optimum.position + sign * axis) for sign in (1, -1)]
        slope = (ends[0].log_likelihood - ends[1].log_likelihood).sum()
        slope -= optimum.function(optimum.position + axis) - optimum.function(
            optimum.position - axis
        )
        shares = [
            np.exp(end.draws.log_weight + end.draws.log_share - end.log_likelihood)
            / np.exp(end.draws.log_share).sum(0)
            for end in ends
        ]
        shifts.append(abs(slope) - 2 * np.sqrt(((shares[0] - shares[1]) ** 2).sum()))
    return float(np.nanmax(shifts))


def _paths(method: str, batch: Batch, mode: Mode, keeps_states: bool) -> Paths:
    likelihood: Any = mode.search.approximation
    dataset = batch.datasets[0]
    if not likelihood.has_reference:
        return FilteredPaths(likelihood, keeps_states)
    if method in BY_EM and not np.isnan(dataset.known[dataset.steps > 0]).any():
        return LampertiPaths(blocked.nodes_of(batch), batch.most_steps)
    return GuidedPaths(likelihood, mode.reference)


def _surface(method: str, plan: Plan, mode: Mode) -> Surface:
    likelihood: Any = mode.search.approximation
    if method == "lna":
        return Surface(mode, checked_likelihood(plan.batch, mode, None, True))
    # Under noise that depends on the state, the linearised model is the better approximation.
    if likelihood.has_reference and plan.traits.has_additive_noise:
        fields = dataclasses.fields(GuidedLikelihood)
        likelihood = LaplaceLikelihood(*(getattr(likelihood, field.name) for field in fields))
    return Surface(mode, likelihood)


def _curvature(optimum: Optimum) -> tuple[np.ndarray, np.ndarray, float, bool]:
    covariance, distance, is_maximum = optimum.covariance(np.ones(len(optimum.position), bool))
    faults = optimum.faults(covariance)
    if (faults != "").any():
        covariance, distance, is_maximum = optimum.covariance(faults == "")
    return covariance, faults, distance, is_maximum


def maximum(method: str, plan: Plan, bar: Any) -> Maximum:
    """On a grid that is refined until its bias is small beside the standard errors."""
    while True:
        found = _on_one_grid(method, plan, bar)
        if (finer := refining.refined(found.plan, found.grid_error)) is None:
            return found
        plan = finer


def _is_uneven(paths: Paths, integral: Integral) -> bool:
    """Whether a surface of such estimates would miss the maximum by over 0.15 s.e. or so."""
    is_bridged = isinstance(paths, GuidedPaths) and paths.likelihood.is_bridged
    return integral.ess.min() < _LEAST_ESS or (not is_bridged and integral.variance.mean() > 0.03)


def _placed(mode: Mode, optimum: Optimum, units: Units, covariance: np.ndarray) -> Mode:
    # A parameter with a fault has no variance, but must be free to move on a finer grid.
    rough = np.diag(newton.positive_inverse(optimum.precision, 1e-150))
    covariance = covariance + np.diag(np.minimum(rough, 1) * (np.diag(covariance) == 0))
    root = newton.spectral(covariance / newton.sizes(covariance), lambda v: np.sqrt(np.abs(v)))
    return mode._replace(
        point=as_working(Point(optimum.position[None], units.effects[None])),
        root=as_working((np.sqrt(newton.diagonal(covariance))[:, None] * root)[None]),
    )


def _by_chains(plan: Plan, bar: Any) -> Maximum:
    """Its log likelihood is a particle filter's, and its profiles are those of the search's."""
    assert plan.mode is not None
    announce("maximising by Markov chains")
    found = scored(plan, bar)
    mode = moved_to(plan.mode, found.position)
    surface = Surface(mode, mode.search.approximation)
    units, bounded = surface.modes(found.position), plan.batch.structure.bounded(False)
    optimum = Optimum(surface, found.position, found.precision, bounded).levelled()
    plan = dataclasses.replace(plan, mode=_placed(mode, optimum, units, found.covariance))
    draws = at_the_maximum(found)
    weights = refined(plan, Effort.aiming_at(0.1), keeps_grid=True).weights
    value, error = float(weights.log_integral.sum()), float(np.sqrt(weights.variance.sum()))
    return Maximum(
        plan,
        optimum,
        found.covariance,
        found.faults,
        found.trace,
        found.converged,
        {},
        units,
        draws,
        {"log_likelihood": value, "error": error, "ess": float(weights.ess.min()), "shift": 0.0},
        value,
        error,
        True,
        refining.errors_at_mode(plan, chain_draws(found.chains)),
        is_by_chains=True,
    )


def _on_one_grid(method: str, plan: Plan, bar: Any) -> Maximum:
    batch = plan.batch
    mode = plan.mode or find_mode(batch, guided_likelihood(batch))
    if mode.faults:
        raise ValueError(mode.faults[0])
    announce("maximising")
    if getattr(mode.search.approximation, "searches_by_path", False) and method == "laplace":
        paths = _paths(method, batch, mode, False)
        at = mode.point.common[0]
        if _is_uneven(paths, integrate(paths, mode.guide, at, batch.seed, budget=_SURFACE_BUDGET)):
            return _by_chains(plan, bar)
    # A sampled surface is good only near the point at which its guides were made.
    is_tilted = mode.search.approximation.has_reference and not plan.traits.has_additive_noise
    mode = refine_mode(mode, mode.search.approximation, with_prior=False, is_tilted=is_tilted)
    surface, paths = _surface(method, plan, mode), _paths(method, batch, mode, False)
    optimum = _optimum_near(batch, mode, surface)
    everything, statistics, converged = np.ones(len(optimum.position), bool), {}, True
    bar.update()

    proposal = Proposal.standard(*mode.guide.score.shape[1:])

    def integral(position: np.ndarray) -> Integral:
        return integrate(
            paths, mode.guide, position, batch.seed, budget=_SURFACE_BUDGET, proposal=proposal
        )

    def pilot(proposal: Proposal, run: int) -> Integral:
        at, seed = optimum.position, batch.seed + 2 + run
        return integrate(paths, mode.guide, at, seed, budget=_SURFACE_BUDGET, proposal=proposal)

    def sampled_surface(position: np.ndarray) -> float:
        return float(
            np.nan_to_num(integral(position).log_likelihood.sum(), nan=-np.inf, neginf=-np.inf)
        )

    def climbed(optimum: Optimum) -> tuple[Optimum, list[np.ndarray]]:
        position, _, trace = optimum.maximised(optimum.position, everything)
        return dataclasses.replace(optimum, position=position), trace

    may_sample = method != "lna" and (
        not isinstance(paths, FilteredPaths) or mode.guide.score.size > 0
    )
    is_sampled = (
        may_sample and not isinstance(paths, FilteredPaths) and not plan.traits.has_additive_noise
    )
    if is_sampled:
        proposal = fitted_proposal(pilot, proposal)
    may_chain = method == "laplace" and isinstance(paths, GuidedPaths)
    if is_sampled and may_chain and _is_uneven(paths, integral(optimum.position)):
        return _by_chains(plan, bar)
    if is_sampled := is_sampled and integral(optimum.position).ess.min() >= _LEAST_ESS:
        optimum = dataclasses.replace(optimum, function=sampled_surface)
    if method in BY_EM:
        first = _first_iterate(batch, mode.search.approximation.problem, mode)
        position, trace, converged, statistics = expectation_maximisation(
            batch, mode, first, method == "saem", bar
        )
        optimum = dataclasses.replace(optimum, position=position)
    else:
        optimum, trace = climbed(optimum)
        for _ in range(2 if is_sampled and proposal.centre.size else 0):
            if integral(optimum.position).ess.min() >= 4 * _LEAST_ESS:
                break
            # The climb has left the proposal behind, and may have followed a few lucky draws.
            proposal = fitted_proposal(pilot, proposal)
            optimum, further = climbed(optimum)
            trace += further[1:]
    if not np.isfinite(optimum.function(optimum.position)):
        raise ValueError(
            f"The likelihood under {method!r} is zero at the best start that was found. Pass start "
            "values in `init=`, or use `sj.fit`."
        )
    covariance, faults, distance, is_maximum = _curvature(optimum)
    if is_maximum and distance >= 0.1 and method not in BY_EM and (faults == "").all():
        # The first curvature was too rough for the search to tell when it had arrived.
        optimum, further = climbed(
            dataclasses.replace(optimum, precision=np.linalg.inv(covariance))
        )
        covariance, faults, distance, is_maximum = _curvature(optimum)
        trace += further[1:]
    keeps_states = bool(np.isnan(batch.datasets[0].known).any())

    def reported(position: np.ndarray, seed: int) -> Integral:
        own = _paths(method, batch, mode, keeps_states)
        return integrate(
            own,
            mode.guide,
            position,
            seed,
            budget=_BUDGET,
            proposal=proposal,
            keep_states=keeps_states,
        )

    # This one also checks the surface, so an exact surface compiles no other.
    sampled, shift = reported(optimum.position, batch.seed + is_sampled), 0.0
    if not is_sampled and (may_sample or method == "lna") and method not in BY_EM:
        gap = abs(sampled.log_likelihood.sum() - surface(optimum.position))
        gap += np.sqrt(sampled.variance.sum())
        before, proposal = proposal, proposal if gap < 0.05 else fitted_proposal(pilot, proposal)
        shift = 0.0 if gap < 0.05 else _shift(optimum, covariance, integral)
        if may_sample and shift > 0.15 and integral(optimum.position).ess.min() >= _LEAST_ESS:
            optimum, further = climbed(dataclasses.replace(optimum, function=sampled_surface))
            covariance, faults, distance, is_maximum = _curvature(optimum)
            trace, shift, is_sampled = trace + further[1:], 0.0, True
        if is_sampled or proposal is not before:
            sampled = reported(optimum.position, batch.seed + is_sampled)
    if may_chain and (sampled.ess.min() < _LEAST_ESS or shift > 0.5):
        return _by_chains(plan, bar)
    bar.update()

    value, error = float(sampled.log_likelihood.sum()), float(np.sqrt(sampled.variance.sum()))
    check = {"log_likelihood": value, "error": error, "ess": float(sampled.ess.min())}
    if method not in BY_EM:
        check["shift"] = shift
        value, error = (value, error) if is_sampled else (surface(optimum.position), 0.0)
    units = surface.modes(optimum.position)
    plan = dataclasses.replace(plan, mode=_placed(mode, optimum, units, covariance))
    converged = bool(converged and is_maximum and (method in BY_EM or distance < 0.1))
    return Maximum(
        plan,
        optimum,
        covariance,
        faults,
        trace,
        converged,
        statistics,
        units,
        sampled,
        check,
        value,
        error,
        bool(is_sampled),
        refining.errors_at_mode(plan),
    )
