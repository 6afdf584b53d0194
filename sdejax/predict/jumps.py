"""Simulating a process that jumps: what cannot be done, each with its remedy."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..analysis.jumps import check_counted, check_start
from ..data.dataset import Dataset
from ..model.model import Model
from ..model.reactions import Reactions
from ..model.sde import declares_jumps
from ..paths.jumps import MAX_EVENTS, MAX_JUMPS


def check_jumps(model: Model, dataset: Dataset) -> None:
    """Refuse, before compiling, what is no process that jumps."""
    if declares_jumps(model.sde):
        if not dataset.layout.is_automatic:
            raise ValueError("Jumps are simulated on no grid. Leave out `substeps` and `max_step`.")
        return
    if not isinstance(model.sde, Reactions):
        raise ValueError(
            f"`{type(model.sde).__name__}` has no jump process. Give it a `jumps` method, write it "
            "as `sj.Reactions`, or leave out `jumps=True` to simulate the diffusion."
        )
    check_counted(model.states, dataset)
    initial = model.initial if isinstance(model.initial, Mapping) else {}
    for index, state in enumerate(model.states):
        declared, known = initial.get(state, np.nan), dataset.known[dataset.first, index]
        # A start that is drawn, or given in `parameters=`, is left to `check_jumped`.
        given = np.append(known, declared) if eqx.is_array_like(declared) else known
        check_start(state, given[~np.isnan(given)])


def check_jumped(model: Model, dataset: Dataset, nodes: np.ndarray, states: np.ndarray) -> None:
    """Say why simulated `states`, of shape (draws, nodes, d), are not those of such a process."""
    is_diffusion = declares_jumps(model.sde)
    for index, state in enumerate(() if is_diffusion else model.states):
        values = states[..., index]
        check_start(state, values[~np.isnan(values)])
    if not np.isfinite(states).all():
        place = dataset.place(nodes[~np.isfinite(states).all((0, 2))].min())
        raise ValueError(
            f"The jump process did not reach {place}. Either a rate was negative or not finite, or "
            f"the process explodes: it may have {MAX_JUMPS if is_diffusion else MAX_EVENTS:,} "
            "events between two rows. Check the rates, or add rows in between."
        )
