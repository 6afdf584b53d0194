"""What a result approximates, beyond its grid."""

import warnings
from typing import Any

import numpy as np

from ..model.reactions import Reactions
from ..problem.batch import Batch, data_as_states
from ..problem.labels import label

_FEW = 10


def approximations(of_method: str | None, batch: Batch, draws: Any = ()) -> str | None:
    """`draws` may hold some states' draws by label. The data stand in for the others.

    It also warns where a network's counts are mostly too small for its diffusion.
    """
    found = [of_method] if of_method else []
    if issubclass(batch.outline.sde, Reactions) and not batch.outline.is_counted:
        problem = batch.problem
        guesses = np.concatenate([data_as_states(problem, data) for data in batch.datasets])
        for index, state in enumerate(batch.outline.states):
            counts = guesses[:, index]
            if label(state) in draws:
                counts = draws[label(state)].mean(("chain", "draw")).to_numpy()
            if index not in batch.outline.jumps and ((counts > 0) & (counts < _FEW)).any():
                found.append(
                    f"{state} falls under {_FEW} individuals, where the diffusion differs from the "
                    "network's jump process (pass `exact=True` to `Reactions`)"
                )
                if np.nanmedian(counts) < _FEW:  # and not just at an outbreak's start or end
                    warnings.warn(f"In most rows, {found[-1]}.", stacklevel=4)
                break
    return "; ".join(found) or None
