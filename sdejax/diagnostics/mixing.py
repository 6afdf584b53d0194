"""How well the chains mixed, for each quantity that was free to move."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _thresholds as thresholds
from ..data.dataset import Dataset
from ..problem.labels import by_node, flattened, label, parameter_variables
from ..problem.structure import Slot, Structure
from .convergence import diagnose, ess_tail, has_moved

_MOST_CHECKED = 200  # entries of one variable, spread evenly
_names: dict[tuple, list[list[str]]] = {}


class Mixing(NamedTuple):
    """Each field has an entry for each quantity."""

    names: np.ndarray
    ess: np.ndarray
    tail: np.ndarray
    r_hat: np.ndarray
    is_common: np.ndarray
    is_state: np.ndarray

    def needed(self, ess: float) -> np.ndarray:
        """Each one's effective sample size, given that of a population parameter."""
        return np.where(self.is_common, ess, min(ess, thresholds.LEAST_OTHER_ESS))

    def shortfall(self, ess: float) -> float:
        """How many times as long the chains must run to reach it."""
        return float((self.needed(ess) / np.minimum(self.ess, 2 * self.tail)).max(initial=0))


def measured(
    names: np.ndarray, draws: np.ndarray, is_free: np.ndarray, is_common: Any, is_state: bool
) -> Mixing:
    """Of draws (entries, chains, draws). A free entry that never moved is worth one draw."""
    varies = has_moved(draws)
    kept = varies | is_free
    draws, varies = draws[kept], varies[kept]
    ess, r_hat = diagnose(draws)
    ess, tail = np.where(varies, np.nan_to_num(ess, nan=1), 1), ess_tail(draws)
    flags = (np.broadcast_to(flag, kept.shape)[kept] for flag in (is_common, is_state))
    return Mixing(
        names[kept],
        ess,
        np.where(np.isnan(tail), ess, tail),
        np.where(varies, r_hat, np.inf),
        *flags,
    )


def joined(parts: list[Mixing]) -> Mixing:
    empty = measured(np.zeros(0, str), np.zeros((0, 1, 4)), np.zeros(0, bool), False, False)
    return Mixing(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _spaced(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_CHECKED)).astype(int))


def _free_nodes(structure: Structure, dataset: Dataset, state: int, path: np.ndarray) -> np.ndarray:
    """Where nothing pins a state: no exact observation, conservation law or lack of noise."""
    size = len(structure.outline.states)
    rows = np.reshape(structure.exact_rows, (-1, size + 1))[:, :-1]
    conserved = np.reshape(structure.conserved or (), (-1, size))
    seen = ~np.isnan(dataset.values[:, 0, structure.outline.exact])
    patterns, pattern = np.unique(seen, axis=0, return_inverse=True)

    def pins(active: np.ndarray) -> bool:
        known = np.vstack([rows[active], conserved, np.zeros(size)])
        rank = np.linalg.matrix_rank
        return rank(np.vstack([known, np.eye(size)[state]])) == rank(known)

    pinned = np.array([pins(active) for active in patterns])[pattern.ravel()]
    # A path that rests, as at a bound, has no noise there.
    rests = (np.diff(path, prepend=np.nan) == 0) | (path == 0)
    return (dataset.steps > 0) & ~pinned & ~rests & structure.noisy[state]


def entry_names(slots: Sequence[Slot], dataset: Dataset) -> list[list[str]]:
    """Of each slot. Thousands of series share theirs, and labelling is slow."""
    terms = tuple(design.terms for design in dataset.designs.values())
    if (key := (tuple(slots), dataset.layout.unit, tuple(dataset.labels), terms)) not in _names:
        if len(_names) > 64:
            _names.clear()
        zeros = {s.name: np.zeros((len(dataset.labels),) * s.per_unit + s.shape) for s in slots}
        variables = parameter_variables(slots, dataset, zeros, ())
        _names[key] = [flattened(variables[label(s.name)], label(s.name), 0)[0] for s in slots]
    return _names[key]


def parameter_mixing(
    structure: Structure, dataset: Dataset, values: Mapping[str, np.ndarray]
) -> Mixing:
    """Of one series' draws, with leading axes (chain, draw)."""
    parts = []
    for slot, entries in zip(structure.slots, entry_names(structure.slots, dataset), strict=True):
        chosen, kept = _spaced(len(entries)), values[slot.name]
        draws = np.moveaxis(kept.reshape(*kept.shape[:2], -1)[..., chosen], -1, 0)
        # Single entries may be fixed, as a correlation's diagonal or an observed start is.
        is_stuck = not has_moved(draws).any() and not slot.name.endswith(".initial")
        flags = (np.full(len(chosen), flag) for flag in (is_stuck, not slot.per_unit))
        parts.append((np.array(entries)[chosen], draws, *flags))
    if not parts:
        return joined([])
    names, draws, is_free, is_common = map(np.concatenate, zip(*parts, strict=True))
    return measured(names, draws, is_free, is_common, False)


def state_mixing(
    structure: Structure, dataset: Dataset, states: Mapping[str, np.ndarray]
) -> Mixing:
    """Of one series' draws, with axes (chain, draw, node)."""
    parts, reported = [], np.flatnonzero(dataset.reported)
    for name, draws in states.items():
        state = structure.outline.states.index(name)
        entries = np.array(flattened(by_node(dataset, dataset.time), label(name), 0)[0])
        unknown = np.flatnonzero(np.isnan(dataset.known[reported, state]))
        chosen = unknown[_spaced(len(unknown))]
        nodes, is_free = reported[chosen], _free_nodes(structure, dataset, state, draws[0, 0])
        parts.append(
            measured(
                entries[chosen], np.moveaxis(draws[..., nodes], -1, 0), is_free[nodes], False, True
            )
        )
    return joined(parts)
