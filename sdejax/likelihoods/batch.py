"""One model with one or more datasets, stacked along a leading axis of series."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._numerics.runtime import as_working, map_arrays
from ..data.dataset import Dataset
from ..data.segments import Blocks, segments
from ..model.outline import Outline
from .guided import GuidedLikelihood, Padding, data_as_states, guided_likelihood
from .problem import Problem, Walk, build_problem
from .structure import Structure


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

    def __len__(self) -> int:
        return len(self.datasets)

    @property
    def outline(self) -> Outline:
        return self.structure.outline

    def stack(self, build: Callable[[Problem, Dataset], Any]) -> Any:
        parts = [build(build_problem(self.walk, d, self.structure), d) for d in self.datasets]
        return map_arrays(lambda *leaves: np.stack(leaves), *parts)

    def guess(self, problem: Problem, dataset: Dataset) -> np.ndarray:
        guess = data_as_states(problem, dataset)
        for index, state in enumerate(self.outline.states):
            if state in self.init:
                guess[dataset.reported, index] = self.init[state]
        return guess

    def guided(self) -> GuidedLikelihood:
        return self.stack(lambda p, d: guided_likelihood(p, d, self.guess(p, d), self.padding))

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
        return self.datasets[0].layout.max_step is None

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
