"""Choose a model's method and grid, and refine that grid until it stands for the SDE."""

import contextvars
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._numerics.devices import in_background, thread_count
from .._numerics.progress import announce
from ..checks import grid
from ..checks.doubts import GRID_TOLERANCE
from ..checks.grid import Comparison, Errors, Side
from ..likelihoods import meshing
from ..likelihoods.batch import Batch
from ..likelihoods.kalman import kalman_likelihood
from ..likelihoods.mesh import MeshLikelihood
from ..likelihoods.survey import Survey, near_bounds, survey
from ..likelihoods.traits import Traits, region_of, scheme_for, traits_of
from ..paths.region import Region
from ..paths.schemes import SCHEMES, Euler, Exact, Linearised, Taylor
from ..sampling import driver
from ..sampling.method import Method
from ..search.mode import Mode, blank_mode, find_mode, on_grid, refine_mode, states_at
from .hmc import HMC, may_expand
from .marginal import Kalman, Mesh

MOST_STEPS, MOST_CELLS, MOST_ROUNDS = 40_000, 512, 4
"""The budget of refinement. A long table may always have 8 steps an interval."""

_PAPERS_STEPS = 10
_CHEAP_MESH, _DEAR_MESH = 30_000, 300_000  # in steps of path; a bound makes the second worth it
_POOR_GUIDE = 2.0  # an s.d. of log weights
GRIDLESS = ("kalman", "lna", "lnaa", "lnam", "rrtr")
_UNCHECKED = ("gibbs",)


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

    @property
    def follows_bounds(self) -> bool:
        return self.method.name in ("hmc", "mesh")

    @property
    def reason(self) -> str:
        """Why this method, and on what grid."""
        name, steps = self.method.name, self.batch.datasets[0].steps
        if name == "kalman":
            return "the model is linear and Gaussian, so the Kalman filter is exact"
        if name == "mesh" and self.mode is not None:
            likelihood: Any = self.mode.search.approximation
            cells = likelihood.meshes[0].points.shape[-1] // 2
            return f"the model has one state, whose law is carried on a mesh of {cells} cells"
        if name in GRIDLESS or not steps.any():
            return ""
        if isinstance(self.batch.scheme, Exact):
            return "the SDE is linear, so the path takes one exact step an interval"
        least, most = steps[steps > 0].min(), steps.max()
        counts = f"{least} to {most}" if least < most else str(most)
        kind = "Euler " * (isinstance(self.batch.scheme, Euler) and name not in _UNCHECKED)
        why = "no filter suits the model, so " * (self.is_chosen and self.batch.is_automatic)
        given = "" if self.batch.is_automatic else ", as given"
        return f"{why}the path takes {counts} {kind}step{'s' * int(most > 1)} an interval{given}"

    def record(self) -> dict[str, Any]:
        """What `recalled` needs."""
        return {
            "method": self.method.name,
            "scheme": self.batch.scheme.name,
            "steps": self.batch.datasets[0].steps.tolist(),
            "resolution": self.pilot and self.pilot.resolution,
            "rounds": self.rounds,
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
        np.where(np.abs(np.log(own / usual + 1e-9)) < 0.3, usual, np.round(own)) for own in counts
    ]


def _outlined(method: Method | None, batch: Batch) -> Plan:
    """All that can be settled without a search."""
    problem, is_chosen = batch.problem, method is None
    traits = traits_of(problem)
    if method is None:
        is_exact = batch.is_automatic and traits.is_linear and traits.is_gaussian
        method = Kalman() if is_exact and batch.structure.slots else HMC()
    method.check(batch)
    region = region_of(problem, traits, batch.datasets)
    if method.name not in ("hmc", "mesh", "kalman"):
        steps = _PAPERS_STEPS * (fineness.get() if method.name in _UNCHECKED else 1)
        batch = batch.with_steps([steps] * len(batch)) if batch.is_automatic else batch
    else:
        batch = dataclasses.replace(batch, scheme=scheme_for(traits, region, batch.datasets[0]))
        if batch.is_automatic and not traits.is_linear:
            batch = batch.with_steps(_first_steps(batch))
    return Plan(method, batch, traits, region, is_chosen=is_chosen)


def _compile_ahead(method: Method, batch: Batch, likelihood: Any, chains: int) -> None:
    """Have a spare core compile the sampler, which depends on the mode only through its shapes."""
    if (
        chains
        and thread_count() > 1
        and not (likelihood.has_reference and may_expand(batch, likelihood))
    ):
        run = driver.begin(method, batch, chains, 0, blank_mode(batch, likelihood))
        in_background(run.chains.advance, 0)


def _searched(plan: Plan, chains: int = 0) -> Plan:
    announce("compiling and searching")
    batch, is_kalman = plan.batch, plan.method.name == "kalman"
    likelihood = (
        kalman_likelihood(batch, plan.traits.shares_transitions) if is_kalman else batch.guided()
    )
    _compile_ahead(plan.method, batch, likelihood, chains)
    mode = find_mode(batch, likelihood)
    if (
        len(mode.faults) == len(batch)
        and batch.is_automatic
        and isinstance(batch.scheme, Taylor | Linearised)
    ):
        # The grid may be at fault, and not the data.
        finer = batch.with_steps([4 * data.steps for data in batch.datasets])
        batch = dataclasses.replace(finer, scheme=Linearised(plan.region))
        mode = find_mode(batch, batch.guided())
    return dataclasses.replace(plan, batch=batch, mode=mode)


def planned(method: Method | None, batch: Batch, chains: int = 0) -> Plan:
    """With a grid that passes its check at the mode, or is as fine as the budget allows."""
    plan = _outlined(method, batch)
    name = plan.method.name
    if name not in ("hmc", "mesh", "kalman") and (
        name in (*GRIDLESS, *_UNCHECKED) or not batch.is_automatic
    ):
        return plan
    may_mesh = plan.is_chosen and name == "hmc" and batch.is_automatic and not plan.traits.is_linear
    may_mesh = name == "mesh" or (may_mesh and not meshing.obstacle(batch, plan.traits))
    plan = _searched(plan, chains * (name in ("hmc", "kalman") and not may_mesh))
    if may_mesh:
        plan = _on_mesh(plan, is_asked=name == "mesh", chains=chains) or plan
    if isinstance(plan.batch.scheme, Taylor):
        plan = _stabilised(plan)
    if chains and not batch.is_automatic and thread_count() > 1:  # compiled for after warm-up
        in_background(errors_at_mode, plan)
    if chains and plan.pilot is None and any(plan.batch.at_bounds(d).any() for d in batch.datasets):
        return plan  # only the chains' own paths can check it
    # A margin makes it unlikely that the check after warm-up asks for more.
    while can_refine(plan) and (finer := refined(plan, errors_at_mode(plan), 0.7)) is not None:
        plan = finer
    if (factor := fineness.get()) == 1 or name == "kalman" or not batch.is_automatic:
        return plan
    if plan.pilot is not None:
        return _remeshed(plan, factor * plan.pilot.resolution)
    return _regridded(plan, plan.batch.with_steps([factor * d.steps for d in plan.batch.datasets]))


def _stabilised(plan: Plan) -> Plan:
    """An explicit step that is unstable hides the mode, and the check cannot see past it."""
    for _ in range(2):
        batch, mode = plan.batch, plan.mode
        assert mode is not None
        rates = survey(batch, batch.scheme.region, mode.point, states_at(mode, batch)).rate
        needed = np.stack([data.duration for data in batch.datasets]) * rates
        steps = np.stack([data.steps for data in batch.datasets])
        if isinstance(batch.scheme, Linearised) or (needed <= 1.5 * steps).all():
            break
        if (counts := np.maximum(steps, np.ceil(needed))).sum(1).max() <= MOST_STEPS / 8:
            batch = batch.with_steps(list(counts))
        else:
            batch = dataclasses.replace(batch, scheme=Linearised(plan.region))
        plan = _searched(dataclasses.replace(plan, batch=batch))
    return plan


def _regridded(plan: Plan, batch: Batch) -> Plan:
    assert plan.mode is not None
    return dataclasses.replace(
        plan, batch=batch, mode=on_grid(plan.mode, plan.batch, batch, batch.guided())
    )


def recalled(method: Method | None, batch: Batch, record: dict[str, Any]) -> Plan:
    """The plan with which a stored run began."""
    method = method or {"kalman": Kalman, "mesh": Mesh, "hmc": HMC}[record["method"]]()
    plan = _outlined(method, batch)
    if record["resolution"]:
        plan = _on_mesh(_searched(plan), is_asked=True) or plan
        plan = _remeshed(plan, record["resolution"])
    else:
        scheme = SCHEMES[record["scheme"]](plan.batch.scheme.region)
        batch = dataclasses.replace(
            plan.batch.with_steps([np.array(record["steps"])]), scheme=scheme
        )
        plan = dataclasses.replace(plan, batch=batch)
        plan = _searched(plan) if method.name in ("hmc", "kalman") else plan
    return dataclasses.replace(plan, rounds=record["rounds"])


def _mesh(plan: Plan, pilot: Pilot, hops: float = 8) -> MeshLikelihood | None:
    region = dataclasses.replace(plan.region, logged=())
    margin = pilot.resolution**0.4
    charts = meshing.charts(
        plan.batch, region, pilot.mode.point, pilot.survey, pilot.visited, margin
    )
    if not all(chart.is_whole for chart in charts) or region.moving:
        return None
    if meshing.cell_count(charts, pilot.resolution) > MOST_CELLS * hops / 8:
        return None
    return meshing.mesh_likelihood(plan.batch, plan.traits, region, charts, pilot.resolution, hops)


def _piloted(plan: Plan, mode: Mode, states: np.ndarray, resolution: float = 1.0) -> Pilot:
    found = survey(plan.batch, Region(plan.region.bounds), mode.point, states)
    starts = meshing.start_range(plan.batch, mode.point, np.linalg.norm(mode.effects_root, axis=-1))
    reached = np.concatenate([found.states[..., 0], starts], axis=1)
    return Pilot(mode, found, np.stack([reached.min(1), reached.max(1)], axis=1), resolution)


def _is_cheap(plan: Plan, likelihood: Any) -> bool:
    return likelihood.work <= _CHEAP_MESH / len(plan.batch) ** 0.5


def _is_worth(plan: Plan, likelihood: MeshLikelihood, is_bounded: bool) -> bool:
    """Paths converge slowly near a bound, and mix slowly where their guide is poor."""
    if is_bounded:
        return likelihood.work <= _DEAR_MESH
    if not _is_cheap(plan, likelihood) or (pair := comparison(plan)) is None or plan.mode is None:
        return _is_cheap(plan, likelihood)
    return not grid.weight_spread(pair, plan.mode, plan.batch.generator(6)) < _POOR_GUIDE


def _on_mesh(plan: Plan, *, is_asked: bool, chains: int = 0) -> Plan | None:
    assert plan.mode is not None
    pilot = _piloted(plan, plan.mode, states_at(plan.mode, plan.batch))
    likelihood = _mesh(plan, pilot)
    if likelihood is None and is_asked:
        raise ValueError(
            f"The method 'mesh' would need over {MOST_CELLS} cells, as the noise or the error is "
            "small beside the state's range, or the state meets a bound that moves with the "
            "parameters. Use 'hmc'."
        )
    is_needed = is_asked or bool(near_bounds(plan.batch, plan.region, pilot.survey).any())
    if likelihood is None or not (is_asked or _is_worth(plan, likelihood, is_needed)):
        _compile_ahead(plan.method, plan.batch, plan.mode.search.approximation, chains)
        return None
    _compile_ahead(Mesh(), plan.batch, likelihood, chains)
    announce("compiling the mesh")
    mode = _mode_on(plan, likelihood)
    if mode.faults and not is_asked:
        return None
    meshed = dataclasses.replace(
        plan, method=Mesh(), mode=mode, pilot=pilot, fallback=None if is_needed else plan
    )
    # The pilot's grid may have been far out, and the mesh's lengths depend on the parameters.
    again = _piloted(plan, mode, pilot.survey.states)
    change = np.median((again.survey.variance + 1e-300) / (pilot.survey.variance + 1e-300), axis=1)
    if np.abs(np.log(change)).max() > 0.6:
        return _remeshed(dataclasses.replace(meshed, pilot=again), 1.0)
    return meshed


def _mode_on(plan: Plan, likelihood: MeshLikelihood) -> Mode:
    assert plan.mode is not None
    if not plan.mode.faults:
        mode = refine_mode(plan.mode, likelihood)
        if np.isfinite(mode.search.evaluate(mode.search.point).total).all():
            return mode
    return find_mode(plan.batch, likelihood)


def _remeshed(plan: Plan, resolution: float) -> Plan:
    assert plan.pilot is not None
    pilot = plan.pilot._replace(resolution=resolution)
    if (likelihood := _mesh(plan, pilot)) is None:
        return dataclasses.replace(plan, rounds=MOST_ROUNDS)
    return dataclasses.replace(plan, mode=_mode_on(plan, likelihood), pilot=pilot)


def comparison(plan: Plan) -> Comparison | None:
    """The plan's likelihood beside a finer one. None if it has no grid, or that cannot be made."""
    mode, name = plan.mode, plan.method.name
    if name in (*GRIDLESS, *_UNCHECKED) or mode is None or len(mode.faults) == len(plan.batch):
        return None
    likelihood: Any = mode.search.approximation
    if plan.pilot is not None:
        finer = _mesh(plan, plan.pilot._replace(resolution=1.4 * plan.pilot.resolution), hops=16)
        return finer and Comparison(Side(likelihood), Side(finer), 1.5)
    if isinstance(plan.batch.scheme, Exact) or not likelihood.has_reference or not likelihood.grids:
        return None
    return grid.halved_steps(likelihood, mode.reference)


def errors_at_mode(plan: Plan, draws: Any = None, at_bound: bool = False) -> Errors:
    """`draws` are as for `grid.grid_errors`; by default they come from the mode alone."""
    if (pair := comparison(plan)) is None or plan.mode is None:
        is_exact = plan.method.name in GRIDLESS or isinstance(plan.batch.scheme, Exact)
        is_exact |= not any(data.steps.any() for data in plan.batch.datasets)
        return dict.fromkeys(
            plan.batch.structure.names, np.full(len(plan.batch), 0.0 if is_exact else np.nan)
        )
    announce("checking the grid")
    return grid.grid_errors(pair, plan.mode, draws, plan.batch.generator(5), at_bound)


def can_refine(plan: Plan) -> bool:
    return plan.batch.is_automatic and plan.rounds < MOST_ROUNDS


def refined(plan: Plan, errors: Errors, share: float = 1.0) -> Plan | None:
    """A finer plan, if the errors pass this share of the tolerance and the budget has room."""
    # A block of series is refined for the many; the few are flagged.
    error = float(np.quantile(np.nan_to_num(grid.worst(errors)), 0.98))
    if error <= share * GRID_TOLERANCE or not can_refine(plan) or plan.mode is None:
        return None
    later, excess = dataclasses.replace(plan, rounds=plan.rounds + 1), 2.5 * error / GRID_TOLERANCE
    if plan.pilot is not None:
        finer = _remeshed(later, plan.pilot.resolution * float(np.clip(excess ** (1 / 3), 1.4, 2)))
        is_finer, mesh = (
            finer.pilot is not plan.pilot,
            finer.mode and finer.mode.search.approximation,
        )
        if plan.fallback and not (is_finer and _is_cheap(plan, mesh)):
            return plan.fallback
        return finer if is_finer else None
    batch = _finer(plan, float(np.clip(excess ** (1 / plan.batch.scheme.order), 1.5, 8)))
    if batch is None:
        return None
    announce("refining the grid")
    mode: Any = _regridded(plan, batch).mode
    guided = mode.search.approximation
    if error > 3:  # so coarse a grid may have hidden the mode
        fresh, mode = find_mode(batch, guided), refine_mode(mode, guided)
        heights = [
            np.max(own.search.evaluate(own.search.point).total, axis=1).mean()
            for own in (fresh, mode)
        ]
        mode = fresh if heights[0] >= heights[1] - 1 else mode
    elif error > 0.7:
        mode = refine_mode(mode, guided)
    return dataclasses.replace(later, batch=batch, mode=mode)


def _finer(plan: Plan, factor: float) -> Batch | None:
    """Share out `factor` times the steps, by how fast the model changes in each interval."""
    batch, scheme = plan.batch, plan.batch.scheme
    assert plan.mode is not None
    steps = np.stack([data.steps for data in batch.datasets])
    durations, intervals = (
        np.stack([data.duration for data in batch.datasets]),
        (steps > 0).sum(1).max(),
    )
    most = max(min(MOST_STEPS / len(batch) ** 0.5, 256 * intervals), 8 * intervals)
    if (factor := min(factor, most / steps.sum(1).max())) < 1.3:
        return None
    if isinstance(scheme, Euler) or batch.padding:  # lanes or series in lockstep gain nothing
        return batch.with_steps(list(steps * max(round(factor), 2)))
    found = survey(batch, scheme.region, plan.mode.point, states_at(plan.mode, batch))
    rate, roughness = (
        np.maximum(part, np.roll(part, 1, axis=1)) * durations
        for part in (found.rate, found.roughness)
    )
    pace = rate + np.minimum(2 * roughness, 8)
    pace += durations * (
        pace.sum() / durations.sum() + 1e-9
    )  # the path between nodes may be faster
    weights = pace / (1 + pace) ** (1 / 3)
    counts = np.maximum(np.round(weights * factor * steps.sum() / weights.sum()), steps)
    if counts[steps > 0].max() <= 1.5 * np.median(counts[steps > 0]):
        counts = np.full(steps.shape, np.ceil(np.quantile(counts[steps > 0], 0.75)))
    if isinstance(scheme, Taylor) and (rate > 2 * counts).any():
        scheme = Linearised(scheme.region)
    return dataclasses.replace(batch.with_steps(list(counts)), scheme=scheme)


def touched_states(plan: Plan, point: Any, states: np.ndarray) -> list[str | None]:
    """By series: a state that comes near a bound whose law the method cannot follow, or None."""
    if plan.follows_bounds or not plan.region.bounds:
        return [None] * len(plan.batch)
    region = dataclasses.replace(plan.region, logged=())
    near = near_bounds(plan.batch, region, survey(plan.batch, region, point, states))
    return [plan.batch.outline.states[own.argmax()] if own.any() else None for own in near]
