"""Tune the particle engine for a process that jumps, with an exact likelihood if there is one."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import _thresholds as thresholds
from .._compile.runtime import as_working
from .._numerics.deadline import is_overdue
from ..analysis.jumps import checked_starts, jump_traits
from ..analysis.traits import Traits, central_unit, first_unit
from ..likelihoods.particle.cells import MOST_CELLS, NetworkLikelihood, network_likelihood
from ..likelihoods.particle.jumping import JumpLikelihood
from ..likelihoods.particle.likelihood import ParticleLikelihood
from ..likelihoods.particle.mesh import Layout, first_layout, mesh_likelihood
from ..likelihoods.particle.summed import (
    LatticeLikelihood,
    SummedLikelihood,
    lattice_likelihood,
    mixture_likelihood,
)
from ..mcmc.independence.estimates import BATCH
from ..mcmc.independence.sampler import Particles
from ..mcmc.independence.tempering import Pool
from ..mcmc.method import Method
from ..paths.jumps import MAX_EVENTS
from ..paths.region import Region
from ..problem.batch import Batch
from .particle_grid import Shift, shift_of
from .particles import Tuner

_FIRST_JUMPS = 8  # of one kind in an interval, in a sum; a particle may have four times as many
_TURNOVER = 16  # the reactions in an interval that are first allowed, for each individual
_LOST_MASS = 0.01  # in log likelihood, that the inner part of a sum's range may lose
_LOST_VARIANCE = 10.0  # that is counted for a row at which every particle was lost
_PILOT_POWER = 0.2  # of the likelihood, at which the states' posterior is near enough to lay a mesh
_NOISELESS_WORTH = (
    6  # a mesh's work over the first filter's, which would need more particles and steps
)
_MOST_RESCUES = 2  # by allowing more events, when every particle was lost


def check_follows_jumps(method: Method, batch: Batch, name: str = "") -> None:
    if not isinstance(method, Particles):
        batch.outline.refuse_jumps(f"the method {name or method.name!r}", "Leave `method` out.")


def tuner_for(batch: Batch, traits: Traits, region: Region, series: int = 0) -> Tuner:
    return (JumpTuner if batch.outline.has_jumps else Tuner)(batch, traits, region, series)


class JumpTuner(Tuner):
    """It also widens whatever cuts the process off, until the posterior keeps clear of it."""

    def __init__(self, batch: Batch, traits: Traits, region: Region, series: int = 0):
        super().__init__(batch, traits, region, series)
        base, data, is_counted = self.likelihood, self.data, batch.outline.is_counted
        self._traits, self._starts = jump_traits(base.problem), checked_starts(base.problem, data)
        largest = np.nanmax(np.append(self._starts, np.abs(data.values))) if is_counted else 0
        self._filter = JumpLikelihood(
            **{f.name: getattr(base, f.name) for f in dataclasses.fields(ParticleLikelihood)},
            most_events=np.int32(min(4 * _FIRST_JUMPS + _TURNOVER * largest, MAX_EVENTS)),
            usual_events=as_working(1.0 + largest),
            is_steady=self._traits.is_steady,
            has_grid=not self._traits.is_constant or bool(region.bounds),
        )
        self._rescues, self._is_cut, self._has_compared = 0, False, bool(len(batch.outline.exact))
        self._mesh: Layout | None = None
        self._may_mesh = self._is_plain and self._traits.diffusing is not None and not region.bounds
        self._may_mesh &= batch.is_automatic and not len(batch.outline.exact)
        self._take(int(2 * largest) + 16 if is_counted else _FIRST_JUMPS)

    @property
    def _is_plain(self) -> bool:
        """With no effects, doses or resets, so that one transition serves every unit."""
        outline, infusion = self.batch.outline, self.data.forcing.infusion
        is_driven = outline.jumps or outline.estimates_doses or infusion is not None
        return not (self.batch.structure.size(True) or is_driven) and bool(self.data.steps.any())

    def _take_mesh(self, layout: Layout) -> None:
        self.likelihood, self._mesh, self.grid = mesh_likelihood(self._filter, layout), layout, None

    def _mesh_errors(self, layout: Layout, points: np.ndarray) -> np.ndarray:
        """By parameter, from the shift to a mesh that is finer and wider."""
        logs = [
            self.at(points, mesh_likelihood(self._filter, each)).log_likelihood
            for each in (layout, layout.finer())
        ]
        with np.errstate(invalid="ignore"):
            changes = (logs[1] - logs[0])[:, None]
        shift = shift_of(points - self.proposal.mean, self.proposal.covariance, changes)
        return 2 * shift.high

    def _try_mesh(self) -> bool:
        """Once the particles have found the posterior, and so the range of the states."""
        if not self._may_mesh or self.power < _PILOT_POWER:
            return False
        self._may_mesh, points = False, self.proposal.draw(self.rng, BATCH, 1.0)
        pilot = self.at(points)
        is_possible = np.isfinite(pilot.log_likelihood)
        if is_possible.mean() < 0.9 or self._traits.diffusing is None:
            return False
        states = pilot.filtered.states[is_possible].astype(float)
        layout = first_layout(states, self.data.steps > 0, self._traits.diffusing)
        while layout and layout.cells <= MOST_CELLS:
            mesh = mesh_likelihood(self._filter, layout)
            if mesh.work > _NOISELESS_WORTH * self.likelihood.work:
                break
            if not (error := self._mesh_errors(layout, points).max()) < np.inf:
                break
            if error < thresholds.GRID_TOLERANCE / 2:
                # An unbiased estimate is seldom far too high, unless the mesh lacks some paths.
                excess = (pilot.log_likelihood - self.at(points, mesh).log_likelihood)[is_possible]
                if excess.mean() < 3 * excess.std() / math.sqrt(len(excess)):
                    self._take_mesh(layout)
                break
            layout = layout.finer()
        return self._mesh is not None

    def _summed(self, reach: int) -> SummedLikelihood | None:
        base, data, structure = self._filter, self.data, self.batch.structure
        outline = structure.outline
        if not (reach and self._is_plain and base.intervals.steps.any() and not base.has_grid):
            return None
        if outline.is_counted:
            if self._traits.reads_inputs:
                return None
            parts = (base, self._starts, self._stoichiometry(), reach)
            found = filter(None, (network_likelihood(*parts), lattice_likelihood(*parts)))
            return min(found, key=lambda likelihood: likelihood.steps, default=None)
        is_seen = not np.isnan(data.known[data.steps > 0]).any() and all(structure.noisy)
        is_seen &= structure.noises == len(outline.states) and structure.live is None
        return mixture_likelihood(base, reach) if self._traits.is_mixture and is_seen else None

    def _stoichiometry(self) -> np.ndarray:
        def network(problem: Any) -> Any:
            return central_unit(problem, first_unit(problem), jnp.zeros(())).sde

        return eqx.filter_eval_shape(network, self._filter.problem).stoichiometry

    def _take(self, reach: int) -> None:
        """The sum that reaches so far, if there is one, and otherwise the filter."""
        summed = self._summed(reach)
        self.likelihood, self._reach = summed or self._filter, reach if summed else 0
        if not self._filter.has_grid:
            self.grid = None
            self.likelihood = self.likelihood.with_steps(self.likelihood.intervals.steps)
        elif self.grid:
            self.regrid(self.grid)

    def follow_only(self, is_followed: np.ndarray, fineness: int) -> None:
        """Leave out the intervals that end at other nodes, and make the grid so much finer."""
        intervals, units = self._filter.intervals, len(self.data.labels)
        is_kept = np.zeros(units + intervals.steps.size, bool)
        is_kept[self._filter.order] = is_followed
        is_kept = is_kept[units:].reshape(intervals.steps.shape)
        intervals = intervals._replace(steps=intervals.steps * is_kept)
        self._filter = dataclasses.replace(self._filter, intervals=intervals)
        self.grid = self.grid and self.grid.times(fineness)
        self._take(self._reach)

    @property
    def is_exact(self) -> bool:
        return bool(self._reach)

    @property
    def reason(self) -> str:
        likelihood = self.likelihood
        if self._mesh:
            cells = likelihood.particles
            return f"one state diffuses, so its density is carried on a mesh of {cells} cells"
        if isinstance(likelihood, LatticeLikelihood):
            return "the data tell how often each reaction fired, so the likelihood is exact"
        if isinstance(likelihood, NetworkLikelihood):
            return f"the counts take {likelihood.particles} values, so the likelihood is exact"
        if self._reach:
            return "the likelihood is exact, as a Poisson mixture of normal densities"
        if self._filter.has_grid:
            return ""
        return f"{likelihood.particles} particles go from jump to jump, with no time step"

    def record(self) -> dict[str, Any]:
        most = int(getattr(self.likelihood, "most_events", 0))
        return super().record() | {
            "jumps": (self._reach, most, self.likelihood.is_guided, self._mesh)
        }

    def recall(self, record: dict[str, Any]) -> None:
        reach, most, is_guided, mesh = record["jumps"]
        self._filter = dataclasses.replace(
            self._filter, most_events=np.int32(most), is_guided=is_guided
        )
        self._take(reach)
        if mesh:
            self._take_mesh(Layout(*mesh))
        super().recall(record)

    def temper(self, patience: float = math.inf) -> None:
        super().temper(patience)
        while not (self._mesh or is_overdue()) and (
            self.widen() or self._try_mesh() or self._drop_guide()
        ):
            self.pool, self.errors = Pool(), None
            super().temper(patience)

    def widen(self) -> bool:
        """Whether draws of the proposal came near the cut-off, which is then moved."""
        points = self.proposal.draw(self.rng, BATCH, 1.0)
        found, likelihood = self.at(points), self.likelihood
        is_possible = np.isfinite(found.log_likelihood)
        if isinstance(likelihood, SummedLikelihood):
            inner = self.at(points, likelihood.narrowed(self._reach)).log_likelihood
            lost = found.log_likelihood[is_possible] - inner[is_possible]
            if is_short := not (len(lost) and np.quantile(lost, 0.9, method="higher") < _LOST_MASS):
                self._take(math.ceil(1.5 * self._reach))
            return is_short
        assert isinstance(likelihood, JumpLikelihood)
        most, usual = int(likelihood.most_events), likelihood.usual_events
        if is_possible.any():
            events = found.filtered.jumps[is_possible].sum(-1)
            is_short, mean = events.max() > most / 2, float(events.mean())
            usual = as_working(mean + 3 * math.sqrt(mean) + 1)
        else:
            is_short, self._rescues = self._rescues < _MOST_RESCUES, self._rescues + 1
        self._is_cut = bool(is_short and most == MAX_EVENTS)
        wider = np.int32(min(most * (4 if is_short else 1), MAX_EVENTS))
        self.likelihood = dataclasses.replace(likelihood, most_events=wider, usual_events=usual)
        return bool(wider > most)

    def row_variances(self, points: np.ndarray) -> np.ndarray:
        """Of each node's term in the log likelihood, from pairs of runs at some of these points."""
        points = np.tile(points[np.arange(BATCH // 2) % len(points)], (2, 1))
        first, second = np.split(self.at(points).filtered.log_increments, 2)
        with np.errstate(invalid="ignore"):
            return np.fmin((first - second) ** 2 / 2, _LOST_VARIANCE).mean(0)

    def _drop_guide(self) -> bool:
        """Once, if loose measurements make blind particles the better buy."""
        guided = self.likelihood
        if self._has_compared or self._reach or not guided.is_guided or not self.power:
            return False
        points, self._has_compared = self.proposal.draw(self.rng, BATCH // 2, 1.0), True
        cost = self.row_variances(points).sum() * guided.work
        self.likelihood = dataclasses.replace(guided, is_guided=False)
        variances = self.row_variances(points)
        # A row that blind particles seldom meet is noisier than so few runs can show.
        if variances.max() > 1 or variances.sum() * self.likelihood.work > cost:
            self.likelihood = guided
        return self.likelihood is not guided

    def _checked_grid(self) -> tuple[Shift, np.ndarray]:
        if self._mesh:
            errors = self._mesh_errors(self._mesh, self.proposal.draw(self.rng, BATCH, 1.0))
        elif self._filter.has_grid and not self._is_cut:
            return super()._checked_grid()
        else:
            errors = np.full(max(self.size, 1), np.inf if self._is_cut else 0.0)
        return Shift(errors, errors, np.ones(self._filter.intervals.steps.shape[1])), errors
