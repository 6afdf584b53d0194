"""What the exact jump process cannot simulate, each with its remedy."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..data.dataset import Dataset
from ..model.model import Model
from ..model.reactions import Reactions
from ..paths.jumps import MAX_EVENTS

_REMEDY = "or leave out `jumps=True` to simulate the diffusion."


def _is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values))


def check_jumps(model: Model, dataset: Dataset) -> None:
    """Refuse, before compiling, what is no process of whole counts."""
    if not isinstance(model.sde, Reactions):
        raise ValueError(
            f"`{type(model.sde).__name__}` has no jump process. Write it as `sj.Reactions`, "
            + _REMEDY
        )
    infusion, bolus = dataset.forcing.infusion, dataset.forcing.bolus
    if infusion is not None and np.any(infusion):
        raise ValueError(
            f"The jump process cannot take the infusion at "
            f"{dataset.place(np.argwhere(infusion)[0, 0])}. Write it as a reaction whose rate is "
            f"an `sj.Input`, {_REMEDY}"
        )
    if bolus is not None and len(wrong := np.argwhere(~_is_count(np.asarray(bolus)))):
        node, state = wrong[0]
        raise ValueError(
            f"The dose at {dataset.place(node)} adds {bolus[node, state]:g} to "
            f"{model.states[state]!r}, but the jump process counts whole individuals. Round it, "
            + _REMEDY
        )
    initial = model.initial if isinstance(model.initial, Mapping) else {}
    for index, state in enumerate(model.states):
        declared, known = initial.get(state, np.nan), dataset.known[dataset.first, index]
        # A start that is drawn, or given in `parameters=`, is left to `check_jumped`.
        given = np.append(known, declared) if eqx.is_array_like(declared) else known
        _check_start(state, given[~np.isnan(given)])


def _check_start(state: str, values: np.ndarray) -> None:
    if len(wrong := values[~_is_count(values)]):
        raise ValueError(
            f"{state!r} starts at {wrong[0]:g}, but the jump process counts whole individuals. "
            f"Give it a whole number in `initial`, {_REMEDY}"
        )


def check_jumped(model: Model, dataset: Dataset, nodes: np.ndarray, states: np.ndarray) -> None:
    """Say why simulated `states`, of shape (draws, nodes, d), are not all counts."""
    for index, state in enumerate(model.states):
        values = states[..., index]
        _check_start(state, values[~np.isnan(values)])
    if np.isnan(states).any():
        place = dataset.place(nodes[np.isnan(states).any((0, 2))].min())
        raise ValueError(
            f"The jump process did not reach {place}. It needs a start of whole counts, hazards "
            "that are finite and not negative, and at most "
            f"{MAX_EVENTS:,} reactions between two rows. Add rows in between, {_REMEDY}"
        )
