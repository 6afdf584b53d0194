"""A plan is a method and a grid for a model, with the mode on that grid."""

import contextvars
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .. import _thresholds as thresholds
from .._compile.devices import in_background, thread_count
from .._numerics.progress import announce
from ..analysis.survey import Survey, survey
from ..analysis.traits import Traits, region_of, scheme_for, traits_of
from ..likelihoods.guided.expansion import may_expand
from ..likelihoods.guided.likelihood import guided_likelihood
from ..likelihoods.kalman import kalman_likelihood
from ..mcmc import driver
from ..mcmc.gradient.hmc import HMC
from ..mcmc.gradient.marginal import Kalman
from ..mcmc.independence.sampler import Particles
from ..mcmc.method import Method
from ..optimize.mode import Mode, blank_mode, find_mode, on_grid
from ..paths.region import Region
from ..paths.schemes import Euler, Exact, Linearised, Taylor
from ..problem.batch import Batch
from ..problem.problem import Point
from .jumps import check_follows_jumps
from .particles import Tuner, tuned

_PAPERS_STEPS = 10


fineness = contextvars.ContextVar("fineness", default=1)
"""How many times finer than needed to make a grid that is ours to choose."""


class Pilot(NamedTuple):
    """What a mesh is laid out from."""

    mode: Mode
    survey: Survey
    visited: np.ndarray
    resolution: float = 1.0


@dataclasses.dataclass(frozen=True)
class Plan:
    method: Method
    batch: Batch
    traits: Traits
    region: Region
    mode: Mode | None = None
    pilot: Pilot | None = None
    rounds: int = 0  # of refinement so far
    is_chosen: bool = False  # whether the method was ours to choose
    fallback: "Plan | None" = None  # guided paths, in case a mesh grows too dear
    contender: Any = None  # the particle engine, if it may yet take over
    tuners: tuple[Tuner, ...] = ()  # by series, if it has
    why: str = ""  # it did

    @property
    def follows_bounds(self) -> bool:
        return self.method.follows_bounds

    @property
    def reason(self) -> str:
        """Why this method, and on what grid."""
        method, steps = self.method, self.batch.datasets[0].steps
        if isinstance(method, Kalman):
            return "the model is linear and Gaussian, so the Kalman filter is exact"
        if self.pilot is not None and self.mode is not None:
            likelihood: Any = self.mode.search.approximation
            cells = likelihood.meshes[0].points.shape[-1] // 2
            return f"the model has one state, whose density is carried on a mesh of {cells} cells"
        if self.tuners and self.tuners[0].reason:
            return self.tuners[0].reason
        if not method.has_grid or not steps.any():
            return ""
        least, most = steps[steps > 0].min(), steps.max()
        scheme = self.tuners[0].likelihood.scheme if self.tuners else self.batch.scheme
        counts = f"{least} to {most}" if least < most else str(most)
        counts += " Euler" * (isinstance(scheme, Euler) and method.has_checked_grid)
        counts += f" step{'s' * int(most > 1)} an interval" + ", as given" * (
            not self.batch.is_automatic
        )
        if self.tuners:
            particles = self.tuners[0].likelihood.particles
            return f"{self.why}, so " * bool(self.why) + f"{particles} particles take {counts}"
        if isinstance(scheme, Exact):
            return "the SDE is linear, so the path takes one exact step an interval"
        why = "no filter suits the model, so " * (self.is_chosen and self.batch.is_automatic)
        return f"{why}the path takes {counts}"

    @property
    def start(self) -> Any:
        """What its method's `start_at` takes."""
        return tuned(self.tuners) if self.tuners else self.mode

    def record(self) -> dict[str, Any]:
        """What `recalled` needs."""
        if self.tuners:
            return {"method": self.method.name, "filter": self.tuners[0].record(), "why": self.why}
        return {
            "method": self.method.name,
            "scheme": self.batch.scheme.name,
            "is_skewed": self.batch.scheme.is_skewed,
            "steps": self.batch.datasets[0].steps.tolist(),
            "resolution": self.pilot and self.pilot.resolution,
            "rounds": self.rounds,
            "is_contested": self.contender is not None,
            "is_deferred": bool(self.contender and self.contender.deferred),
            "has_missed_mass": bool(self.mode and self.mode.has_missed_mass),
        }


def _first_steps(batch: Batch) -> list[np.ndarray]:
    """A few an interval, fewer in a long table, and more in a long gap."""
    gaps = np.concatenate([data.duration[data.steps > 0] for data in batch.datasets])
    if not len(gaps):
        return [data.steps for data in batch.datasets]
    usual = np.clip(1250 * len(batch) // len(gaps), 1, 4)
    # In a short table many steps cost less than compiling for a second grid would.
    usual = usual if batch.padding else max(usual, min(300 // len(gaps), 16))
    counts = [usual * np.sqrt(data.duration / np.median(gaps)) for data in batch.datasets]
    return [
        np.where(np.abs(np.log(count / usual + 1e-9)) < 0.3, usual, np.round(count))
        for count in counts
    ]


def _is_rough(batch: Batch, region: Region) -> bool:
    """Whether noise that depends on the state still does so in the region's coordinates."""
    if not region.logged:
        return True
    rng, structure, data = batch.generator(12), batch.structure, batch.datasets[0]
    shapes = [(structure.size(False),), (len(data.labels), structure.size(True))]
    point = Point(*(rng.normal(0, 0.5, (len(batch), *shape)) for shape in shapes))
    found = survey(batch, region, point, rng.lognormal(0, 2, (len(batch), *data.known.shape)))
    is_defined = (found.variance[..., np.array(structure.noisy)] > 0).all(-1)
    return not is_defined.any() or (found.roughness * data.duration).max() > 1e-9


def outlined(method: Method | None, batch: Batch) -> Plan:
    """All that can be settled without a search."""
    problem, is_chosen = batch.problem, method is None
    traits = traits_of(problem)
    if problem.outline.has_jumps:
        method = method or Particles()
        check_follows_jumps(method, batch)
    if method is None:
        is_exact = batch.is_automatic and traits.is_linear and traits.is_gaussian
        method = Kalman() if is_exact and batch.structure.slots else HMC()
    method.check(batch)
    region = region_of(problem, traits, batch.datasets)
    if not method.starts_from_plan:
        steps = _PAPERS_STEPS * (1 if method.has_checked_grid else fineness.get())
        batch = batch.with_steps([steps] * len(batch)) if batch.is_automatic else batch
    else:
        scheme = scheme_for(traits, region, batch.datasets[0])
        if batch.is_automatic and not traits.has_additive_noise and _is_rough(batch, region):
            is_small = len(batch.outline.states) <= thresholds.MOST_SKEWED_STATES
            scheme = dataclasses.replace(scheme, is_skewed=is_small)
        batch = batch.with_scheme(scheme)
        if batch.is_automatic and not traits.is_linear:
            batch = batch.with_steps(_first_steps(batch))
    return Plan(method, batch, traits, region, is_chosen=is_chosen)


def compile_ahead(method: Method, batch: Batch, likelihood: Any, chains: int) -> None:
    """Have a spare core compile the sampler, which depends on the mode only through its shapes."""
    if (
        chains
        and thread_count() > 1
        and not (likelihood.has_reference and may_expand(batch, likelihood))
    ):
        run = driver.begin(method, batch, chains, 0, blank_mode(batch, likelihood))
        in_background(run.chains.advance, 0)


def searched(plan: Plan, chains: int = 0) -> Plan:
    announce("compiling and searching")
    batch, is_kalman = plan.batch, isinstance(plan.method, Kalman)
    likelihood = (
        kalman_likelihood(batch, plan.traits.shares_transitions)
        if is_kalman
        else guided_likelihood(batch)
    )
    compile_ahead(plan.method, batch, likelihood, chains)
    mode = find_mode(batch, likelihood)
    if (
        len(mode.faults) == len(batch)
        and batch.is_automatic
        and isinstance(batch.scheme, Taylor | Linearised)
    ):
        # The grid may be at fault, and not the data.
        finer = batch.with_steps([4 * data.steps for data in batch.datasets])
        batch = finer.with_scheme(Linearised(plan.region, is_skewed=batch.scheme.is_skewed))
        mode = find_mode(batch, guided_likelihood(batch))
    return dataclasses.replace(plan, batch=batch, mode=mode)


def regridded(plan: Plan, batch: Batch) -> Plan:
    assert plan.mode is not None
    return dataclasses.replace(
        plan, batch=batch, mode=on_grid(plan.mode, plan.batch, batch, guided_likelihood(batch))
    )
