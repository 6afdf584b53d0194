"""All units' data on one flat list of nodes: a node is a unit at one time."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..model.forcing import Forcing
from .design import Design
from .rows import Layout

MAX_STEPS = 50_000_000
"""The most Euler steps that a latent grid may have, over all units."""


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Nodes are sorted by unit, then by time. Each unit's first is at its t0."""

    layout: Layout
    labels: np.ndarray  # (units,)
    unit: np.ndarray  # (nodes,)
    time: np.ndarray
    steps: np.ndarray  # of the interval that ends at the node
    reported: np.ndarray  # whether the table has a row there
    values: np.ndarray  # (nodes, replicates, columns); NaN where missing, and after the others
    known: np.ndarray  # (nodes, states); NaN unless observed exactly
    forcing: Forcing  # from the node on
    designs: dict[str, Design]
    covariates: pd.DataFrame | None
    levels: np.ndarray | None = None  # (nodes, inputs)
    own_levels: np.ndarray | None = None  # (nodes, replicates, laws, inputs), in each value's row
    doses: np.ndarray | None = None  # (nodes, columns with parameters, 4), as in `Given`
    is_padded: bool = False
    is_abrupt: bool = False  # whether the coefficients may jump in time, which they do at nodes

    @property
    def first(self) -> np.ndarray:
        return np.searchsorted(self.unit, np.arange(len(self.labels)))

    @property
    def last(self) -> np.ndarray:
        return np.searchsorted(self.unit, np.arange(len(self.labels)), side="right") - 1

    @property
    def duration(self) -> np.ndarray:
        return np.where(self.steps > 0, np.diff(self.time, prepend=self.time[0]), 0.0)

    @property
    def has_own_levels(self) -> bool:
        """Whether any rows at one time differ in an input."""
        if self.own_levels is None or self.levels is None:
            return False
        return not np.allclose(self.own_levels, self.levels[:, None, None], 1e-9, 0)

    def place(self, node: Any) -> str:
        unit = f"{self.layout.unit} {self.labels[self.unit[node]]}, " * bool(self.layout.unit)
        return f"{unit}{self.layout.time} {self.time[node]:g}"

    def nodes_at(self, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each unit's first node at or after the time."""
        # Complex numbers sort by their real part, and then by their imaginary part.
        return np.searchsorted(
            self.unit + 1j * self.time, unit + 1j * (time - 2e-14 * np.abs(time))
        )

    def with_step_size(self, size: np.ndarray | float) -> "Dataset":
        # 1.1 / 0.1 must not round up to 12.
        return self.with_steps(np.ceil(self.duration / size - 1e-7))

    def with_steps(self, counts: Any) -> "Dataset":
        """With this many steps, and at least one, in each interval."""
        counts = np.where(self.steps > 0, np.maximum(counts, 1), 0)
        return dataclasses.replace(self, steps=_within_limit(counts, self.known.shape[1]))

    def padded(self, nodes: int, replicates: int) -> "Dataset":
        """With empty nodes and replicates added, so that datasets of several sizes stack."""
        extra = nodes - len(self.time)
        index = np.minimum(np.arange(nodes), len(self.time) - 1)
        real = np.arange(nodes) < len(self.time)
        widths = ((0, extra), (0, replicates - self.values.shape[1]), (0, 0))
        return dataclasses.replace(
            self,
            unit=self.unit[index],
            time=self.time[index],
            steps=self.steps[index] * real,
            reported=self.reported[index] & real,
            values=np.pad(self.values, widths, constant_values=np.nan),
            known=np.where(real[:, None], self.known[index], np.nan),
            forcing=jax.tree.map(lambda part: part[index], self.forcing),
            doses=jax.tree.map(lambda part: np.pad(part, ((0, extra), (0, 0), (0, 0))), self.doses),
            levels=None if self.levels is None else self.levels[index],
            is_padded=True,
            own_levels=jax.tree.map(
                lambda part: np.pad(part, (*widths, (0, 0)), "edge"), self.own_levels
            ),
        )


def laid_out(dataset: Dataset) -> Dataset:
    """With the steps that its layout asks for."""
    layout = dataset.layout
    if layout.max_step is not None:
        return dataset.with_step_size(layout.max_step)
    return dataset.with_steps(layout.substeps or 1)


def _within_limit(counts: np.ndarray, d: int) -> np.ndarray:
    if (total := counts.sum()) > MAX_STEPS:
        gigabytes = total * 8 * (2 * d * d + 12 * d) / 1e9
        raise ValueError(
            f"The latent grid would have {total:,.0f} steps, over the limit of {MAX_STEPS:,}, and "
            f"need about {gigabytes:,.0f} GB of memory for each chain. Lower `substeps`, or raise "
            "`max_step`."
        )
    return counts.astype(int)
