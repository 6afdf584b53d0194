"""Newton's method for many independent objectives at once, each of a short vector of its own.

They are units' effects given the population parameters, and one evaluation serves them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..problem.problem import Point
from . import newton


class Blocks(NamedTuple):
    """With a leading axis of blocks."""

    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    aux: Any


Evaluate = Callable[[np.ndarray], Blocks]


def where(condition: np.ndarray, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, chosen, other)


def precision(evaluate: Evaluate, here: Blocks, steps: np.ndarray) -> np.ndarray:
    """Minus each block's Hessian, from its gradients at these steps."""
    none = np.zeros(0)
    (jacobian,) = newton.differences(
        lambda point: (evaluate(np.asarray(point.effects)).gradient,),
        Point(none, here.position),
        (here.gradient,),
        Point(none, steps),
    )[1]
    return -(jacobian + newton.transposed(jacobian)) / 2


def uphill(
    evaluate: Evaluate, here: Blocks, covariance: np.ndarray, tolerance: float, reach: Any = np.inf
) -> tuple[Blocks, bool]:
    """One step, which each block shortens until it gains; and whether all were at their maxima.

    No coordinate moves by more than its `reach`.
    """
    gradient = newton.finite(here.gradient)
    step = newton.times(covariance, gradient)
    waiting = ((step * gradient).sum(-1) > tolerance) & np.isfinite(here.value)
    step /= np.abs(step / reach).max(-1, keepdims=True, initial=1)
    is_settled = not waiting.any()
    for share in (1, 0.3, 0.05, 0.005):
        if not waiting.any():
            break
        there = evaluate(here.position + share * step * waiting[:, None])
        better = waiting & (there.value >= here.value - tolerance * (1 + np.abs(here.value)))
        here, waiting = where(better, there, here), waiting & ~better
    return here, is_settled
