"""One model with one or more datasets, stacked along a leading axis of series."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compile.runtime import as_working, map_arrays
from ..data.dataset import Dataset
from ..data.segments import Blocks, segments
from ..model.observations import Binomial
from ..model.outline import Outline
from ..paths.schemes import EULER, Scheme
from .problem import Problem, Walk, build_problem
from .structure import Structure


class Padding(NamedTuple):
    """The common size of datasets that are fitted side by side."""

    rows: int
    steps: int | None  # None if every interval has the same number
    most_steps: int  # in one interval


@dataclasses.dataclass(frozen=True)
class Batch:
    """A single fit is a batch of one. Host code broadcasts over series, and compiled code maps."""

    walk: Walk
    structure: Structure
    datasets: Sequence[Dataset]
    init: Mapping[str, np.ndarray]
    seed: int
    padding: Padding | None = None  # set if, and only if, the series are fitted side by side
    keep_states: bool = True
    scheme: Scheme = EULER

    def __post_init__(self) -> None:
        if len(counts := {data.forcing.change_points for data in self.datasets}) > 1:
            replace, most = dataclasses.replace, max(counts)  # a static field, so it must agree
            alike = [
                replace(d, forcing=replace(d.forcing, change_points=most)) for d in self.datasets
            ]
            object.__setattr__(self, "datasets", alike)

    def __len__(self) -> int:
        return len(self.datasets)

    @property
    def outline(self) -> Outline:
        return self.structure.outline

    def stack(self, build: Callable[[Problem, Dataset], Any]) -> Any:
        parts = [build(build_problem(self.walk, d, self.structure), d) for d in self.datasets]
        return map_arrays(lambda *leaves: np.stack(leaves), *parts)

    @property
    def problem(self) -> Problem:
        """Of the first series."""
        return build_problem(self.walk, self.datasets[0], self.structure)

    def guess(self, problem: Problem, dataset: Dataset) -> np.ndarray:
        guess = data_as_states(problem, dataset)
        for index, state in enumerate(self.outline.states):
            if state in self.init:
                guess[dataset.reported, index] = self.init[state]
        return guess

    def at_bounds(self, dataset: Dataset) -> np.ndarray:
        """By node and state: whether it is observed exactly on a bound, after the start."""
        lower, upper = self.scheme.region.limits(len(self.outline.states))
        return ((dataset.known == lower) | (dataset.known == upper)) & (dataset.steps > 0)[:, None]

    def with_steps(self, counts: Sequence[Any]) -> "Batch":
        """With these steps in each series' intervals."""
        datasets = [
            data.with_steps(count) for data, count in zip(self.datasets, counts, strict=True)
        ]
        if self.padding is None:
            return dataclasses.replace(self, datasets=datasets)
        most = max(1, *(int(data.steps.max()) for data in datasets))
        total = max(1, *(int(np.bincount(data.unit, data.steps).max()) for data in datasets))
        is_equal = all(np.isin(data.steps, (0, most)).all() for data in datasets)
        # Rounding the length up lets most blocks share a program.
        length = None if is_equal else int(np.ceil(1.5 ** np.ceil(np.log(total) / np.log(1.5))))
        return dataclasses.replace(
            self, datasets=datasets, padding=Padding(self.padding.rows, length, most)
        )

    def with_scheme(self, scheme: Scheme) -> "Batch":
        """Its paths take no innovations for a noise that is always zero."""
        return dataclasses.replace(
            self, scheme=dataclasses.replace(scheme, live=self.structure.live)
        )

    def blocks(self, dataset: Dataset, *, cut: bool = True) -> Blocks:
        """Unless `cut`, each unit is one segment, even where its whole state is observed."""
        longest = max(int(np.bincount(dataset.unit).max()) - 1, 1)
        return as_working(
            segments(dataset, self.padding.rows if self.padding else None if cut else longest)
        )

    @property
    def most_steps(self) -> int:
        """In one interval."""
        return (
            self.padding.most_steps if self.padding else max(int(self.datasets[0].steps.max()), 1)
        )

    @property
    def has_equal_steps(self) -> bool:
        if self.padding:
            return self.padding.steps is None
        steps = self.datasets[0].steps
        return self.datasets[0].layout.max_step is None and bool(
            np.isin(steps, (0, steps.max())).all()
        )

    @property
    def is_automatic(self) -> bool:
        return self.datasets[0].layout.is_automatic

    def generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])


def start_values(
    structure: Structure, dataset: Dataset, init: Mapping[str, Any] | None
) -> dict[str, np.ndarray]:
    """`init`, checked. A state's values are those at the table's times."""
    init, rows = init or {}, int(dataset.reported.sum())
    states = {
        name: np.ravel(np.asarray(init[name], float))
        for name in structure.outline.states
        if name in init
    }
    for name, values in states.items():
        if len(values) not in (1, rows):
            raise ValueError(f"`init[{name!r}]` needs 1 or {rows} values, not {len(values)}.")
    parameters = {name: value for name, value in init.items() if name not in states}
    return {**structure.named_values(parameters, len(dataset.labels), "init"), **states}


def data_as_states(problem: Problem, dataset: Dataset) -> np.ndarray:
    """Each state at the nodes where a column measures it directly, and NaN elsewhere."""
    outline, guess = problem.outline, np.full(dataset.known.shape, np.nan)
    for column, (state, law) in enumerate(zip(outline.measured, outline.laws, strict=True)):
        if state is not None and not issubclass(law, Binomial):
            values = dataset.values[:, 0, column]
            guess[:, state] = np.where(np.isnan(values), guess[:, state], values)
    return np.where(np.isnan(dataset.known), guess, dataset.known)
