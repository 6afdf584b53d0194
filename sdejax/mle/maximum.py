"""From a plan to the maximum of the likelihood, on a surface whose maximum is consistent.

Laplace's method in the innovations is not when the noise depends on the state, however fine the
grid. So then, and wherever a check finds it wanting, the surface is the importance-sampled
likelihood, with the same random numbers at every point. Where its weights are too uneven, Markov
chains find the maximum. The particle engine has a search of its own, which needs no gradient.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._compile.runtime import as_working
from .._numerics.deadline import is_overdue
from .._numerics.progress import announce
from ..integration.importance import Integral, integrate
from ..integration.integrand import Effort
from ..integration.particles import engine_integrand
from ..integration.proposal import Proposal, Weights
from ..integration.refinement import refined
from ..likelihoods.base import AbstractLikelihood
from ..likelihoods.guided.likelihood import guided_likelihood
from ..optimize import newton
from ..optimize.mode import Concerns, Mode, find_mode, moved_to, refine_mode
from ..planning import refining
from ..planning.grid_error import Errors
from ..planning.particles import grid_errors
from ..planning.plan import Plan
from ..planning.warming import chain_draws
from ..problem.batch import Batch
from ..problem.problem import Point
from .em import expectation_maximisation
from .estimators import Estimator
from .filtered import filtered_maximum, secondary_mode
from .optimum import Curvature, Optimum
from .scoring import Scored, at_the_maximum, scored
from .surface import Surface, Units

_BUDGET = 2e7  # steps of path for the estimate that is reported
_SURFACE_BUDGET = 2e6  # and for each point of a surface
_LEAST_ESS = 5
_FILTER_RUNS = 448  # at the maximum, for its log likelihood and for predictions


class Maximum(NamedTuple):
    plan: Plan
    optimum: Optimum
    covariance: np.ndarray
    faults: np.ndarray
    trace: list[np.ndarray]
    converged: bool
    statistics: dict[str, float]
    units: Units
    draws: tuple[np.ndarray, np.ndarray | None]  # of the effects and the states, at the maximum
    check: dict[str, float]
    log_likelihood: float
    error: float
    is_sampled: bool  # whether the surface was
    grid_error: Errors
    stand_in: str = ""  # what the `optimum` is of, if not of the likelihood that was maximised
    se_errors: np.ndarray = np.zeros(0)  # as in `Scored`
    secondary: int = -1  # as in `Concerns`, where the plan has no mode to say so

    def concerns(self, series: int) -> Concerns:
        return self.plan.mode.concerns(series) if self.plan.mode else Concerns(self.secondary)


def _optimum_near(batch: Batch, mode: Mode, surface: Callable[[np.ndarray], float]) -> Optimum:
    position, factor = np.asarray(mode.point.common[0], float), np.asarray(mode.root[0], float)
    bounded = batch.structure.bounded(False)
    # Where the likelihood is flat, differences must still be taken near by.
    widest = np.where(
        bounded, 1.0, 100 * np.maximum(np.abs(position), mode.search.spread.common[0, 0])
    )
    return Optimum(
        surface,
        position,
        newton.positive_inverse(factor @ factor.T, 1e-150) + np.diag(widest**-2.0),
        bounded,
    )


def _shift(optimum: Optimum, covariance: np.ndarray, integral: Callable[..., Integral]) -> float:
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
        ends = (optimum.position + axis, optimum.position - axis)
        up, down = map(integral, ends)
        gain = (up.log_likelihood - down.log_likelihood).sum()
        gain -= optimum.function(ends[0]) - optimum.function(ends[1])
        error = np.linalg.norm(up.draws.weights.terms - down.draws.weights.terms)
        shifts.append(abs(gain) - 2 * error)
    return float(np.nanmax(shifts))


def maximum(estimator: Estimator, plan: Plan, bar: Any) -> Maximum:
    """On a grid that is refined until its bias is small beside the standard errors."""
    while True:
        found = _by_filter(plan, bar) if plan.tuners else _on_one_grid(estimator, plan, bar)
        if is_overdue() or (finer := refining.refined(found.plan, found.grid_error)) is None:
            return found
        plan = finer


def _is_uneven(likelihood: AbstractLikelihood, integral: Integral) -> bool:
    """Whether a surface of such estimates would miss the maximum by over 0.15 s.e. or so."""
    is_noisy = not likelihood.is_bridged and integral.variance.mean() > 0.03
    return integral.ess.min() < _LEAST_ESS or is_noisy


def _placed(mode: Mode, optimum: Optimum, units: Units, covariance: np.ndarray) -> Mode:
    # A parameter with a fault has no variance, but must be free to move on a finer grid.
    rough = np.diag(newton.positive_inverse(optimum.precision, 1e-150))
    covariance = covariance + np.diag(np.minimum(rough, 1) * (np.diag(covariance) == 0))
    factor = newton.spectral(covariance / newton.sizes(covariance), lambda v: np.sqrt(np.abs(v)))
    return mode._replace(
        point=as_working(Point(optimum.position[None], units.effects[None])),
        root=as_working((np.sqrt(newton.diagonal(covariance))[:, None] * factor)[None]),
    )


def _by_sampling(found: Scored, weights: Weights, **fields: Any) -> Maximum:
    """`weights` estimate the likelihood at the maximum."""
    value, error = float(weights.log_integral.sum()), float(np.sqrt(weights.variance.sum()))
    check = {"log_likelihood": value, "error": error, "ess": float(weights.ess.min()), "shift": 0.0}
    return Maximum(
        covariance=found.covariance,
        faults=found.faults,
        trace=found.trace,
        converged=found.converged,
        statistics={},
        check=check,
        log_likelihood=value,
        error=error,
        is_sampled=True,
        se_errors=found.se_errors,
        **fields,
    )


def _by_chains(plan: Plan, bar: Any) -> Maximum:
    """Its log likelihood is a particle filter's, and its profiles are those of the search's."""
    assert plan.mode is not None
    announce("maximising by Markov chains")
    found, chains = scored(plan, bar)
    mode = moved_to(plan.mode, found.position)
    surface = Surface(mode, mode.search.approximation)
    units, bounded = surface.modes(found.position), plan.batch.structure.bounded(False)
    optimum = Optimum(surface, found.position, found.precision, bounded).levelled()
    plan = dataclasses.replace(plan, mode=_placed(mode, optimum, units, found.covariance))
    draws = at_the_maximum(found, chains)
    weights = refined(plan, Effort.aiming_at(0.1), keeps_grid=True).weights
    return _by_sampling(
        found,
        weights,
        plan=plan,
        optimum=optimum,
        units=units,
        draws=draws,
        grid_error=refining.errors_at_mode(plan, chain_draws(chains)),
        stand_in="the linearised model, moved to the same maximum",
    )


def _by_filter(plan: Plan, bar: Any) -> Maximum:
    """On the grid, and with the particles, that the posterior needs."""
    (tuner,), batch = plan.tuners, plan.batch
    if plan.start.faults:
        raise ValueError(plan.start.faults[0])
    announce("maximising by the particle filter")
    bounded, rng = batch.structure.bounded(False), batch.generator(3)
    found, integrand = filtered_maximum(tuner, bounded, bar), engine_integrand(tuner.likelihood)
    runs = integrand.at(found.position, integrand.proposal.white(rng, _FILTER_RUNS), rng)
    effects, states = runs.resampled(batch.datasets[0].unit, rng)
    away = effects - effects.mean(0)
    covariances = np.einsum("dui,duj->uij", away, away) / len(away)
    weights, precisions = runs.weights, newton.positive_inverse(covariances, 1e-150)
    # The grid was checked about the posterior, which says nothing of a maximum far from it.
    distance = np.abs(found.position - tuner.proposal.mean)
    is_near = (distance < 4 * np.sqrt(np.diag(tuner.proposal.covariance)))[found.faults == ""].all()

    def quadratic(position: np.ndarray) -> float:
        return float(-(change := position - found.position) @ found.information @ change / 2)

    return _by_sampling(
        found,
        weights,
        plan=plan,
        optimum=Optimum(quadratic, found.position, found.precision, bounded),
        units=Units(effects.mean(0, dtype=float), weights.log_integral, precisions),
        draws=(effects, states),
        grid_error={name: e if is_near else np.nan * e for name, e in grid_errors([tuner]).items()},
        stand_in="a quadratic in the unconstrained parameters",
        secondary=secondary_mode(tuner),
    )


@dataclasses.dataclass
class _Search:
    """On one grid: the surface's maximum so far, and the importance sampler that checks it."""

    batch: Batch
    mode: Mode
    likelihood: AbstractLikelihood
    optimum: Optimum
    proposal: Proposal
    trace: list[np.ndarray] = dataclasses.field(default_factory=list)
    is_sampled: bool = False  # whether the surface is
    pilots: int = 0  # that have been run

    def _integrate(self, position: np.ndarray, stream: int, **options: Any) -> Integral:
        options = {"budget": _SURFACE_BUDGET, "proposal": self.proposal} | options
        rng = self.batch.generator(stream)
        return integrate(self.likelihood, self.mode.guide, position, rng, **options)

    def integral(self, position: np.ndarray | None = None) -> Integral:
        """With the same random numbers at every position. By default that is the maximum."""
        return self._integrate(self.optimum.position if position is None else position, 10)

    def reported(self) -> Integral:
        """A more precise one, whose random numbers the search has not seen."""
        keeps_states = bool(np.isnan(self.batch.datasets[0].known).any())
        return self._integrate(self.optimum.position, 11, budget=_BUDGET, keeps_states=keeps_states)

    def fit_proposal(self) -> None:
        """To each unit's effects, where the curvature at their mode describes them poorly."""

        def pilot(proposal: Proposal) -> Any:
            self.pilots += 1
            at, stream = self.optimum.position, 11 + self.pilots
            return self._integrate(at, stream, proposal=proposal, runs=5).draws.weights

        self.proposal = self.proposal.fitted(pilot, rounds=6)

    def sample_surface(self) -> None:
        """From here on, maximise the importance-sampled likelihood, if its weights allow that."""

        def surface(position: np.ndarray) -> float:
            total = self.integral(position).log_likelihood.sum()
            return float(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf))

        if self.integral().ess.min() >= _LEAST_ESS:
            # The last surface's curvature goes too, as a kink may have made it far too great.
            first = _optimum_near(self.batch, self.mode, surface)
            self.optimum = dataclasses.replace(first, position=self.optimum.position)
            self.is_sampled = True

    def maximise(self, **changes: Any) -> None:
        optimum = dataclasses.replace(self.optimum, **changes)
        position, _, trace = optimum.maximised(optimum.position, np.ones_like(optimum.bounded))
        self.optimum = dataclasses.replace(optimum, position=position)
        self.trace += trace[bool(self.trace) :]

    def checked(self, curvature: Curvature, may_sample: bool) -> tuple[Curvature, Integral, float]:
        """Go on to the sampled surface if its maximum lies elsewhere. Also gives the shift left."""
        # The reported integral is the first check, so an exact surface compiles no other.
        sampled, before = self.reported(), self.proposal
        gap = abs(sampled.log_likelihood.sum() - self.optimum.function(self.optimum.position))
        if gap + np.sqrt(sampled.variance.sum()) < 0.05:
            return curvature, sampled, 0.0
        self.fit_proposal()
        shift = _shift(self.optimum, curvature.covariance, self.integral)
        if may_sample and shift > 0.15:
            self.sample_surface()
        if self.is_sampled:
            self.maximise()
            return self.optimum.curvature(), self.reported(), 0.0
        return curvature, sampled if self.proposal is before else self.reported(), shift


def _search(estimator: Estimator, plan: Plan, mode: Mode) -> tuple[_Search, Surface]:
    # A sampled surface is good only near the point at which its guides were made.
    is_tilted = mode.search.approximation.has_reference and not plan.traits.has_additive_noise
    mode = refine_mode(mode, mode.search.approximation, with_prior=False, is_tilted=is_tilted)
    batch, surface = plan.batch, Surface(mode, estimator.surface(plan, mode))
    likelihood, optimum = estimator.likelihood(batch, mode), _optimum_near(batch, mode, surface)
    proposal = Proposal.standard(*mode.guide.score.shape[1:])
    return _Search(batch, mode, likelihood, optimum, proposal), surface


def _on_one_grid(estimator: Estimator, plan: Plan, bar: Any) -> Maximum:
    batch, is_em = plan.batch, estimator.is_em
    mode = plan.mode or find_mode(batch, guided_likelihood(batch))
    if mode.faults:
        raise ValueError(mode.faults[0])
    announce("maximising")
    has_paths = mode.search.approximation.has_reference
    may_sample = not estimator.keeps_surface and (has_paths or mode.guide.score.size > 0)
    may_chain = has_paths and not estimator.keeps_surface and not is_em
    if may_chain and getattr(mode.search.approximation, "searches_by_path", False):
        likelihood, at = estimator.likelihood(batch, mode), mode.point.common[0]
        first = integrate(likelihood, mode.guide, at, batch.generator(10), budget=_SURFACE_BUDGET)
        if _is_uneven(likelihood, first):
            return _by_chains(plan, bar)
    search, surface = _search(estimator, plan, mode)
    mode, statistics, converged = search.mode, {}, True
    bar.update()

    if may_sample and has_paths and not plan.traits.has_additive_noise:
        search.fit_proposal()
        if may_chain and _is_uneven(search.likelihood, search.integral()):
            return _by_chains(plan, bar)
        search.sample_surface()
    if is_em:
        position, search.trace, converged, statistics = expectation_maximisation(
            batch, mode, estimator.is_stochastic, bar
        )
        search.optimum = dataclasses.replace(search.optimum, position=position)
    else:
        search.maximise()
        for _ in range(2 if search.is_sampled and search.proposal.centre.size else 0):
            if search.integral().ess.min() >= 4 * _LEAST_ESS:
                break
            # The search has left the proposal behind, and may have followed a few lucky draws.
            search.fit_proposal()
            search.maximise()
    if not np.isfinite(search.optimum.function(search.optimum.position)):
        raise ValueError(
            f"The likelihood under {estimator.name!r} is zero at the best start that was found. "
            "Pass start values in `init=`, or use `sj.fit`."
        )
    curvature = search.optimum.curvature()
    is_short = curvature.is_maximum and curvature.distance >= 0.1 and not is_em
    if is_short and (curvature.faults == "").all():
        # The first curvature was too rough for the search to tell when it had arrived.
        search.maximise(precision=np.linalg.inv(curvature.covariance))
        curvature = search.optimum.curvature()
    if not search.is_sampled and not is_em and (may_sample or estimator.keeps_surface):
        curvature, sampled, shift = search.checked(curvature, may_sample)
    else:
        sampled, shift = search.reported(), 0.0
    if may_chain and (sampled.ess.min() < _LEAST_ESS or shift > 0.5):
        return _by_chains(plan, bar)
    bar.update()

    optimum, (covariance, faults, distance, is_maximum) = search.optimum, curvature
    value, error = float(sampled.log_likelihood.sum()), float(np.sqrt(sampled.variance.sum()))
    check = {"log_likelihood": value, "error": error, "ess": float(sampled.ess.min())}
    if not is_em:
        check["shift"] = shift
        value, error = (value, error) if search.is_sampled else (surface(optimum.position), 0.0)
    units = surface.modes(optimum.position)
    plan = dataclasses.replace(plan, mode=_placed(mode, optimum, units, covariance))
    return Maximum(
        plan,
        optimum,
        covariance,
        faults,
        search.trace,
        bool(converged and is_maximum and (is_em or distance < 0.1)),
        statistics,
        units,
        sampled.draws.resampled(batch.datasets[0].unit, batch.generator(3)),
        check,
        value,
        error,
        search.is_sampled,
        refining.errors_at_mode(plan),
    )
