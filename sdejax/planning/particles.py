"""Tune the particle engine for one series: its proposal, its particles and its grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._compile.runtime import as_working, call
from .._numerics.deadline import is_overdue
from .._numerics.linalg import MAX_UNROLLED
from .._numerics.progress import announce
from ..analysis.traits import Traits
from ..likelihoods.particle.effects import EffectsProposal
from ..likelihoods.particle.likelihood import particle_likelihood
from ..mcmc.independence.estimates import BATCH, Estimates, estimates
from ..mcmc.independence.mixture import Mixture
from ..mcmc.independence.sampler import Tuned
from ..mcmc.independence.tempering import Pool, evened, needed_size, round_size
from ..optimize.mode import conflicting
from ..optimize.starts import prior_centre
from ..paths.region import Region
from ..paths.schemes import Euler, Platen
from ..problem.batch import Batch
from ..problem.problem import build_problem
from .particle_grid import RowGrid, Shift, shift_of

_WIDENING = 1.3  # of the draws at which grids are compared, which sharpens the regression


def obstacle(batch: Batch) -> str | None:
    """Why the engine cannot take a model, if it cannot."""
    has_other_exact = len(batch.outline.exact) > 1 and not batch.outline.is_counted
    if has_other_exact and any(batch.at_bounds(data).any() for data in batch.datasets):
        # Their noise may end when that state's does, and no last step could then meet them.
        return "a state that is observed exactly on a bound, beside other exact observations"
    return None


class Tuner:
    """It works in installments, and stops whenever a fit would cost more than is allowed."""

    def __init__(self, batch: Batch, traits: Traits, region: Region, series: int = 0):
        self.batch, self.data = batch, batch.datasets[series]
        self.rng = batch.generator(10)
        problem, live = build_problem(batch.walk, self.data, batch.structure), batch.structure.live
        scheme = Euler(region, live=live)
        if batch.is_automatic:
            is_large = len(batch.outline.states) > thresholds.MOST_SKEWED_STATES
            is_skewed = batch.scheme.is_skewed or (is_large and not traits.has_additive_noise)
            scheme = Platen(region, live=live, is_skewed=is_skewed)
        is_guided = len(batch.outline.states) <= MAX_UNROLLED  # a bridged step costs d³
        self.likelihood = particle_likelihood(
            problem, self.data, scheme, thresholds.FIRST_PARTICLES, is_guided
        )
        self.spent, self.thin = 0.0, 1
        self.grid: RowGrid | None = None  # if it is ours to choose
        self.proposal = self.prior = Mixture.single(np.zeros(self.size), np.eye(self.size))
        self.pool, self.power, self.variance = Pool(), 0.0, 0.0
        self.errors: np.ndarray | None = None  # by coordinate, once the grid has been checked
        self.best: tuple[float, dict[str, Any]] | None = None  # a log posterior, and its values
        self.conflict, self.is_settled, self.is_lost = -1, False, False
        self._hints: list[Mixture] = []
        self._has_looked = True  # at the hints, with the present filter
        self._central_prior: float | None = None
        if batch.is_automatic:
            self.regrid(RowGrid.first(self.likelihood))

    @property
    def steps(self) -> np.ndarray:
        """By node."""
        steps = np.append(np.zeros(len(self.data.labels), int), self.likelihood.intervals.steps)
        return steps[self.likelihood.order]

    @property
    def reason(self) -> str:
        """What it does, if that is not to take steps on a grid."""
        return ""

    def record(self) -> dict[str, Any]:
        """What `recall` needs. A checkpoint has the arrays."""
        numbers = (self.likelihood.particles, self.thin, self.conflict)
        return {
            "numbers": numbers,
            "counts": self.grid and self.grid.counts.tolist(),
            "errors": None if self.errors is None else self.errors.tolist(),
            "proposal": [part.tolist() for part in self.proposal],
        }

    def recall(self, record: dict[str, Any]) -> None:
        particles, self.thin, self.conflict = record["numbers"]
        self.likelihood = dataclasses.replace(self.likelihood, particles=particles)
        if self.grid:
            self.regrid(RowGrid(self.grid.lengths, np.array(record["counts"])))
        shares, centres, chols = map(np.array, record["proposal"])
        self.proposal = Mixture(shares, centres, chols.reshape(len(shares), self.size, self.size))
        self.errors = record["errors"] and np.array(record["errors"])

    @property
    def size(self) -> int:
        return self.batch.structure.size(False)

    def regrid(self, grid: RowGrid) -> None:
        self.grid, self.likelihood = grid, self.likelihood.with_steps(grid.steps)
        self.pool, self.errors, self.is_settled = Pool(), None, False

    def at(self, points: np.ndarray, likelihood: Any = None) -> Estimates:
        likelihood = likelihood or self.likelihood
        self.spent += len(points) * likelihood.work
        return estimates(likelihood, points, self.rng.normal(size=(len(points), 2)))

    def hint(self, proposal: Mixture) -> None:
        """Somewhere to look, such as a mode that another search found."""
        self._hints.append(proposal)
        self.is_settled = self._has_looked = False

    def _round(self, proposal: Mixture) -> None:
        found = self.at(proposal.draw(self.rng, round_size(self.size)))
        self.pool.add(proposal, found)
        heights = found.log_prior + found.log_likelihood
        if heights.max() > (self.best[0] if self.best else -np.inf):
            slots = (slot for slot in self.batch.structure.slots if not slot.per_unit)
            values = {slot.name: found.values[slot.name][heights.argmax()] for slot in slots}
            self.best = float(heights.max()), values

    def _begin(self) -> None:
        problem, states = self.likelihood.problem, self.batch.outline.states
        centre, spread, self._central_prior = call(prior_centre, problem, {})
        self.proposal = self.prior = Mixture.single(centre, np.diag(spread))
        if given := {name: value for name, value in self.batch.init.items() if name not in states}:
            centre = call(prior_centre, problem, as_working(given))[0]
            if np.isfinite(centre).all():
                self.hint(Mixture.single(centre, np.diag(np.minimum(spread, 1) / 10)))

    def temper(self, patience: float = math.inf) -> None:
        """Until the power is one, the likelihood's noise holds it down, or this work is spent."""
        if self._central_prior is None:
            self._begin()
        announce("tuning the particle filter")
        powers = []
        while self.spent < patience and not (powers and is_overdue()):
            if self.power and not self.pool.rounds:
                # A mode that was light under a rougher filter may be heavy under this one.
                self.hint(self.proposal)
            self._round(evened(self.proposal))
            if not self._has_looked:
                self._round(Mixture.of_all(self._hints))
                self._has_looked = True
            powers.append(self.pool.power())
            if powers[-1] > 0:
                self.power, self.proposal = powers[-1], self.pool.fit(powers[-1], self.rng)
                self._follow_effects()
            is_whole = powers[-1] == 1 and self.pool.size() >= needed_size(self.size)
            if is_whole or (len(powers) > 3 and powers[-1] <= 1.5 * powers[-4]):
                return

    def _follow_effects(self) -> None:
        effects = self.pool.effects(self.power)
        if effects.size and len(effects) > needed_size(effects.shape[-1]):
            proposal = as_working(EffectsProposal.about(effects, thresholds.ADAPTED_SHARE))
            self.likelihood = dataclasses.replace(self.likelihood, proposal=proposal)

    def _noise(self, proposal: Mixture) -> float:
        """The variance of the log likelihood, from pairs of runs at the proposal's draws."""
        points = np.tile(proposal.draw(self.rng, BATCH // 2, 1.0), (2, 1))
        logs = self.at(points).filtered.log_likelihood.astype(float).reshape(2, BATCH // 2, -1)
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(logs[0] - logs[1]), nan=0.0, posinf=10.0)
        if not (is_possible := np.isfinite(logs).any(0).all(1)).any():
            return math.inf
        # By mean sizes, since a rare run that is far too low is only rejected, and does no harm.
        return float(np.pi / 4 * (gaps[is_possible].mean(0) ** 2).sum())

    def _checked_grid(self) -> tuple[Shift, np.ndarray]:
        """The shift between two grids, and the bias, once that is plainly tolerable or not."""
        steps = self.likelihood.intervals.steps
        # A given grid is Euler's, of first order, and may have but one step.
        other = self.likelihood.with_steps(steps // 2 if self.grid else 2 * steps)
        rows = np.arange(len(self.data.unit)) - self.data.first[self.data.unit] - 1
        points, changes = [], []
        while True:
            points.append(self.proposal.draw(self.rng, round_size(self.size), _WIDENING))
            terms = [self.at(points[-1], each).filtered.log_increments for each in (None, other)]
            by_row = np.zeros((steps.shape[1] + 1, len(points[-1])))
            with np.errstate(invalid="ignore"):
                np.add.at(by_row, np.minimum(rows, steps.shape[1]), (terms[0] - terms[1]).T)
                changes.append(by_row[:-1].T)
                away = np.concatenate(points) - self.proposal.mean
                shift = shift_of(away, self.proposal.covariance, np.concatenate(changes))
            low, high = self.grid.bias(shift) if self.grid else (2 * shift.low, 2 * shift.high)
            is_open = low.max() <= thresholds.GRID_TOLERANCE <= high.max()
            if not is_open or len(points) == thresholds.MOST_GRID_ROUNDS or is_overdue():
                return shift, high

    def _with_particles(self, factor: float) -> Any:
        half_octaves = math.ceil(2 * math.log2(self.likelihood.particles * factor))
        count = 2 ** (half_octaves // 2) * (2 + half_octaves % 2) // 2
        return dataclasses.replace(self.likelihood, particles=count)

    @property
    def round_work(self) -> float:
        return round_size(self.size) * self.likelihood.work

    def cost(self, draws: int) -> float:
        """Of so many draws, as far as it can be foreseen."""
        more = max(self.variance / (2 * thresholds.FILTER_VARIANCE), 1)
        return max(draws, thresholds.USUAL_DRAWS) * self.thin * self.likelihood.work * more

    def _multiple(self, draws: int, allowed: float) -> float:
        """Of the filter's work, that is allowed. Tuning takes as long for few draws as for many."""
        return allowed / (max(draws, thresholds.USUAL_DRAWS) * max(self.likelihood.work, 1))

    def settle(self, draws: int, allowed: float) -> bool:
        """Whether it is ready to make these draws at that cost. It stops once it cannot be."""
        if not self.variance and self.cost(draws) <= allowed:
            # Its noise where the posterior is thought to be is the cheapest reason to give up.
            places = [*self._hints[:1], *[self.proposal] * (self.power > 0)]
            self.variance = min(map(self._noise, places), default=0.0)
        patience = allowed * thresholds.TUNING_SHARE
        while not self.is_settled and self.cost(draws) <= allowed and self.spent < patience:
            self.temper(patience)
            if self.spent < patience:
                self._improve(math.inf, self._multiple(draws, allowed))
        is_sound = self.is_settled and self.power == 1 and self.errors is not None
        is_sound = is_sound and np.max(self.errors) <= thresholds.GRID_TOLERANCE  # pyright: ignore
        return is_sound and self.cost(draws) <= allowed

    def finish(self, draws: int, allowed: float, fineness: int = 1) -> None:
        """Do the best that can be done at that cost, or at the least cost if that is more."""
        while not self.is_settled:
            self.temper()
            self._improve(self._multiple(draws, allowed), math.inf)
        if fineness > 1 and self.grid:
            self.regrid(self.grid.times(fineness))
            self.finish(draws, 0)

    def _improve(self, room: float, worth: float) -> None:
        """One change, that multiplies the work by at most `room`.

        It makes none if the particles that are needed would multiply it by more than it is `worth`.
        """
        room = 1 if is_overdue() else room
        grid = self.grid if self.grid and self.grid.has_room else None
        self.is_lost = not np.isfinite(self.pool.log_weights()).any()
        if self.is_lost:  # an unstable step kills every path
            self.is_settled = not (grid and min(room, worth) > 8)
            return self.regrid(grid.times(8)) if grid and not self.is_settled else None
        self.variance = self._noise(self.proposal)
        if 2 < self.variance / thresholds.FILTER_VARIANCE < 8:  # worth a second look
            self.variance = (self.variance + self._noise(self.proposal)) / 2
        wanted = self.variance / thresholds.FILTER_VARIANCE
        if wanted / 2 > worth:
            return
        # A large variance falls more slowly than the particles grow, so it is measured again.
        if (more := min(wanted, room, 16)) > 2:
            self.likelihood, self.pool = self._with_particles(more / 1.4), Pool()
            self.variance /= more
            return
        if self.errors is None:
            announce("checking the grid")
            shift, self.errors = self._checked_grid()
            excess = self.errors.max() / thresholds.GRID_TOLERANCE
            factor = min(np.clip(excess**0.5, 1.5, 2.5), room)
            if excess > 1 and factor >= 1.5 and grid:
                if self.errors.max() > 3:  # so coarse a grid may have hidden the mode
                    self.hint(self.prior)
                return self.regrid(grid.refined(shift, factor))
        self._polish()

    def _polish(self) -> None:
        """Fit the proposal to enough draws, and thin by how well it then does."""
        pool = self.pool
        for _ in range(thresholds.MOST_POLISHING_ROUNDS):
            if pool.size() > 4 * needed_size(self.size) or is_overdue():
                break
            self._round(self.proposal)
            self.power = pool.power()
            self.proposal = pool.fit(self.power, self.rng)
        moves = thresholds.DRAW_WORTH * pool.autocorrelation_time(self.proposal)
        self.thin, self.is_settled = int(np.clip(round(moves), 1, thresholds.MOST_THINNING)), True
        drop = self._central_prior - pool.log_prior[pool.log_weights().argmax()]
        away = np.abs(self.proposal.mean - self.prior.mean) / np.diag(self.prior.chols[0])
        self.conflict = int(conflicting(np.asarray(drop), away)) if self.size else -1


def tuned(tuners: Sequence[Tuner]) -> Tuned:
    lost = (
        "Wherever it was tried, every particle had density zero. Check `initial` and the "
        "observations' distributions, pass start values in `init=`, or use `method='hmc'`, which "
        "names the row."
    )
    if tuners[0].batch.outline.has_jumps:
        lost = (
            "Wherever it was tried, every particle had density zero. Either the process explodes, "
            "a rate is negative, or no jumps can lead to the data. Check the model with "
            "`sj.simulate`, or pass start values in `init=`."
        )
    return Tuned(
        tuple(tuner.likelihood for tuner in tuners),
        tuple(tuner.proposal.padded() for tuner in tuners),
        max(tuner.thin for tuner in tuners),
        {series: lost for series, tuner in enumerate(tuners) if tuner.is_lost},
        tuple(tuner.conflict for tuner in tuners),
    )


def grid_errors(tuners: Sequence[Tuner]) -> dict[str, np.ndarray]:
    """By parameter and series. An effect is given the greatest among the population parameters."""
    size = max(tuners[0].size, 1)
    errors = np.stack([np.full(size, np.nan) if t.errors is None else t.errors for t in tuners])
    slots = tuners[0].batch.structure.slots
    return {s.name: (errors if s.per_unit else errors[:, s.span]).max(1) for s in slots}
