"""Units' effects and states given new measurements, with the population parameters unchanged."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._compile.runtime import map_arrays
from ..analysis.traits import region_of, scheme_for, traits_of
from ..data.dataset import Dataset
from ..likelihoods.guided.likelihood import GuidedLikelihood, guided_likelihood
from ..paths.schemes import Exact, Scheme
from ..problem.batch import Batch, Padding, data_as_states
from ..problem.problem import Walk, build_problem
from ..problem.structure import Structure
from .unit_posterior import WIDTH, Draws, Modes, Values, find_modes, modes_by_draw, sample, take

_GRID_TOLERANCE = 0.1  # in posterior s.d.
_REFINEMENTS = 3


class Conditioned(NamedTuple):
    values: Values  # (draws, units, ...)
    states: np.ndarray  # (draws, nodes, d); NaN after a unit's last measurement
    notes: list[str]


def _history(dataset: Dataset, unit: int) -> tuple[Dataset, np.ndarray]:
    """One unit up to its last measurement, and those nodes."""
    is_measured = (dataset.unit == unit) & ~np.isnan(dataset.values).all((1, 2))
    nodes = np.arange(
        dataset.first[unit], np.flatnonzero(is_measured).max(initial=dataset.first[unit]) + 1
    )
    names = (
        "time",
        "steps",
        "reported",
        "values",
        "known",
        "forcing",
        "levels",
        "own_levels",
        "doses",
    )
    history = dataclasses.replace(
        dataset,
        labels=dataset.labels[[unit]],
        unit=np.zeros(len(nodes), int),
        designs={k: d._replace(matrix=d.matrix[[unit]]) for k, d in dataset.designs.items()},
        covariates=None,
        **{name: take(getattr(dataset, name), nodes) for name in names},
    )
    return history, nodes


def _scheme(walk: Walk, structure: Structure, dataset: Dataset) -> Scheme:
    problem = build_problem(walk, dataset, structure)
    traits = traits_of(problem)
    return scheme_for(traits, region_of(problem, traits, [dataset]), dataset)


def _first_steps(history: Dataset) -> np.ndarray:
    """Even numbers, so that they can be halved, and more in a long gap."""
    weights = np.sqrt(history.duration)
    intervals = np.count_nonzero(weights)
    total = np.clip(8 * intervals, 48, max(400, 2 * intervals))
    return 2 * np.ceil(total / 2 * weights / max(weights.sum(), 1e-300) - 1e-6)


@dataclasses.dataclass
class _Updater:
    """Every unit is padded to one size, so that all share their programs."""

    batch: Batch  # of the units' histories
    common: Values
    chains: int
    rng: np.random.Generator

    def likelihood(self, history: Dataset, guess: np.ndarray, length: int) -> GuidedLikelihood:
        nodes = max(2, *(len(each.time) for each in self.batch.datasets))
        measured = data_as_states(self.batch.problem, history)
        guess = np.where(np.isnan(guess), measured, guess)[history.reported]
        batch = dataclasses.replace(
            self.batch,
            datasets=[history.padded(nodes, history.values.shape[1])],
            init=dict(zip(self.batch.outline.states, guess.T, strict=True)),
            padding=Padding(nodes - 1, length, length),
        )
        return map_arrays(lambda part: part[0], guided_likelihood(batch))

    def update(self, index: int, hints: Values, guess: np.ndarray) -> tuple[Draws, list[str]]:
        history, batch = self.batch.datasets[index], self.batch
        name = f"{history.layout.unit} {history.labels[0]}" if history.layout.unit else "the series"
        length = max(1, *(int(each.steps.sum()) for each in batch.datasets))
        is_checked = batch.is_automatic and not isinstance(batch.scheme, Exact)
        draws, error = None, 0.0
        for level in range(1 + _REFINEMENTS * is_checked):
            fine, size = history.with_steps(history.steps * 3**level), length * 3**level
            likelihood = self.likelihood(fine, guess, size)
            modes = find_modes(likelihood, self.common, hints, self.rng)
            if not len(modes.effects):
                continue
            by_draw = modes_by_draw(likelihood, self.common, modes, self.chains, self.rng)
            draws = sample(likelihood, self.common, by_draw, self.rng)
            if is_checked and history.steps.any():
                coarse = self.likelihood(fine.with_steps(fine.steps // 2), guess, size)
                error = self.grid_error(likelihood, modes, coarse, draws)
            if error <= _GRID_TOLERANCE:
                break
        if draws is None or not np.isfinite(draws.states[:, : len(history.time)]).all():
            raise ValueError(
                f"The measurements of {name} cannot arise under "
                f"{'the' if draws is None else 'some draws of the'} fitted parameters. Check "
                "them, with their doses and times, or fit the model again with them."
            )
        faults = {
            "its chains did not mix": not draws.has_mixed,
            f"the time step leaves a bias of about {error:.2g} s.d.": error > _GRID_TOLERANCE,
        }
        return draws, [
            f"The prediction for {name} is doubtful: {fault}. Fit the model again with its "
            "measurements."
            for fault, holds in faults.items()
            if holds
        ]

    def grid_error(
        self, fine: GuidedLikelihood, modes: Modes, coarse: GuidedLikelihood, draws: Draws
    ) -> float:
        """From how far the mode moves when the steps are twice as long."""
        others = find_modes(coarse, self.common, take(draws.values, slice(WIDTH)), self.rng)
        if not len(others.effects):
            return np.inf
        away = (others.effects - modes.effects[0])[..., None]
        distances = np.linalg.norm(np.linalg.solve(modes.factor[:1], away)[..., 0], axis=1)

        def states(likelihood: GuidedLikelihood, reference: tuple) -> np.ndarray:
            stacked = map_arrays(lambda part: part[None], likelihood)
            return stacked.at_nodes(take(reference, None))[0, 1:]

        shift = states(fine, take(modes.reference, 0))
        shift -= states(coarse, take(others.reference, distances.argmin()))
        spread = draws.states[:, 1:].std(0)
        is_free = spread > 1e-5 * np.abs(draws.states[:, 1:]).mean(0)
        is_free &= np.asarray(fine.segments.order)[1:, None] > 0  # and no padding
        largest = max(distances.min(), np.abs(shift[is_free] / spread[is_free]).max(initial=0))
        return float(largest / (2**fine.scheme.order - 1))


def conditioned(
    walk: Walk,
    structure: Structure,
    dataset: Dataset,
    units: np.ndarray,
    values: Values,
    states: np.ndarray,
    seed: int,
) -> Conditioned:
    """`values` and `states` with those of these units drawn again, given all of their data.

    Both hold a fit's draws where it has any, and NaN elsewhere.
    """
    scheme, count = _scheme(walk, structure, dataset), len(states)
    histories, nodes = zip(*(_history(dataset, unit) for unit in units), strict=True)
    if dataset.layout.is_automatic:
        is_exact = isinstance(scheme, Exact)
        histories = [each.with_steps(1 if is_exact else _first_steps(each)) for each in histories]
    chains = WIDTH * max(2, -(-count // WIDTH))
    blank = {
        s.name: np.full((count, len(dataset.labels), *s.shape), np.nan)
        for s in structure.slots
        if s.per_unit
    }
    effects = {name: values.get(name, empty).copy() for name, empty in blank.items()}
    common = {name: value for name, value in values.items() if name not in effects}
    batch = Batch(walk, structure, histories, {}, seed, scheme=scheme)
    updater = _Updater(batch, take(common, np.arange(chains) % count), chains, batch.generator(2))
    states, notes, starts = states.copy(), [], np.arange(WIDTH)
    for index, (unit, at) in enumerate(zip(units, nodes, strict=True)):
        hints = take(effects, (starts % count, unit))
        for hint in hints.values():
            hint[WIDTH // 4 :] = np.nan
        with np.errstate(all="ignore"):  # starts that have density zero are carried along
            draws, faults = updater.update(index, hints, states[0, at])
        states[:, dataset.unit == unit] = np.nan
        states[:, at], notes = draws.states[:count, : len(at)], notes + faults
        for name, value in draws.values.items():
            effects[name][:, unit] = value[:count]
    return Conditioned(common | effects, states, notes)
