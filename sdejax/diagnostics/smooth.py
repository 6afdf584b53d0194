"""Whether an unknown function's basis served: its box for the paths, its sines for the length."""

from collections.abc import Sequence

import numpy as np

from ..model.basis import Basis

_TOLERATED = 0.2  # the share of draws that may be beyond what the basis shows


def _shown(numbers: Sequence[float] | np.ndarray) -> str:
    words = [f"{number:.4g}" for number in numbers]
    return words[0] if len(words) == 1 else f"({', '.join(words)})"


def is_outside(basis: Basis, points: np.ndarray) -> np.ndarray:
    """By point, beyond rounding."""
    slack = 1e-5 * np.subtract(basis.upper, basis.lower)
    return ((points < basis.lower - slack) | (points > basis.upper + slack)).any(-1)


def left_box(name: str, basis: Basis, draws: Sequence[np.ndarray]) -> list[str]:
    """Given the points at which it is called in each of some draws."""
    if np.mean([is_outside(basis, points).any() for points in draws]) <= _TOLERATED:
        return []
    points = np.concatenate(draws)
    return [
        f"{name!r} is called from {_shown(np.nanmin(points, 0))} to "
        f"{_shown(np.nanmax(points, 0))}, outside its box of {_shown(basis.lower)} to "
        f"{_shown(basis.upper)}. Its values there mean nothing. Widen `lower` and `upper`."
    ]


def unshown_length(name: str, basis: Basis, lengths: np.ndarray) -> list[str]:
    """Given its draws, with a column for each axis or one for all."""
    shortest, longest = basis.lengths
    short, long = (lengths < shortest).any(1).mean(), (lengths > longest).any(1).mean()
    if short + long <= _TOLERATED:
        return []
    return [
        f"The length of {name!r} is about {_shown(np.median(lengths, 0))}, and often "
        f"{'shorter' if short > long else 'longer'} than its basis can show, which is from "
        f"{_shown(shortest)} to {_shown(longest)}. The basis is sized by the prior of `length`: "
        "centre that near this value, and make it narrower."
    ]
