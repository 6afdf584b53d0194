"""A unit's occasions, and the resets that send it back to its initial state."""

import dataclasses
from typing import Any

import numpy as np

from ..model.effects import Occasion
from ..model.model import Model
from ..model.unit import RESETS
from .dataset import Dataset
from .design import Design
from .rows import Rows


def occasion_designs(
    model: Model, dataset: Dataset, numbers: dict[str, np.ndarray]
) -> dict[str, Design]:
    """For each column of occasions: the numbers in it, which are the same for all units."""
    designs, levels = {}, np.asarray(dataset.forcing.level)
    for index, declared in enumerate(model.inputs):
        if not isinstance(declared, Occasion):
            continue
        column = numbers[declared.column]
        labels = np.unique(column[~np.isnan(column)])
        if len(odd := labels[(labels % 1 != 0) | (np.abs(labels) > 1e6)]):
            raise ValueError(
                f"{declared.column!r} holds {odd[0]:g}. Number each unit's occasions 1, 2, 3, ..."
            )
        pairs = np.unique(dataset.unit + 1j * levels[:, index])
        most = np.bincount(pairs.real.astype(int)).max()
        if len(labels) > 3 * most + 5:
            raise ValueError(
                f"{declared.column!r} has {len(labels)} occasions, but no unit has more than "
                f"{most}. Number them 1, 2, 3, ... within each unit."
            )
        matrix = np.tile(labels, (len(dataset.labels), 1))
        designs[declared.key] = Design(matrix, tuple(labels.astype(int).tolist()))
    return designs


def reset_rows(rows: Rows, positions: np.ndarray, units: np.ndarray, t0: np.ndarray) -> np.ndarray:
    """Which of these rows reset their unit. At `t0` that would change nothing."""
    if not rows.most_resets:
        return np.zeros(len(positions), bool)
    return (rows.numbers[rows.layout.reset][positions] == 1) & (rows.time[positions] > t0[units])


def next_reset(unit: np.ndarray, time: np.ndarray, resets: tuple[Any, Any]) -> np.ndarray:
    """The time of the unit's first reset after each time, or infinity."""
    keys = np.append(np.unique(resets[0] + 1j * resets[1]), np.inf)
    later = keys[np.searchsorted(keys, unit + 1j * time, side="right")]
    return np.where(later.real == unit, later.imag, np.inf)


def with_resets(model: Model, dataset: Dataset, nodes: np.ndarray, room: int) -> Dataset:
    """`room` is the most that a unit has. A count with a declared window runs on through them."""
    if not room:
        return dataset
    nodes, forcing = np.unique(nodes), dataset.forcing
    unit = dataset.unit[nodes]
    rank = np.arange(len(nodes)) - np.searchsorted(unit, unit)
    keep = np.ones(dataset.known.shape) if forcing.keep is None else np.array(forcing.keep)
    restart = np.zeros((len(keep), room, len(model.states)))
    is_reset = np.array([state not in dict(model.windows) for state in model.states])
    keep[nodes] *= ~is_reset
    restart[nodes, rank] = is_reset
    levels = np.zeros((len(keep), 0)) if forcing.level is None else np.asarray(forcing.level)
    at_resets = np.repeat(levels[dataset.first, None], room, axis=1)
    at_resets[unit, rank] = levels[nodes]
    bolus = np.zeros(keep.shape) if forcing.bolus is None else forcing.bolus
    return dataclasses.replace(
        dataset,
        forcing=dataclasses.replace(forcing, keep=keep, bolus=bolus, restart=restart),
        designs=dataset.designs | {RESETS: Design(at_resets, ())},
    )
