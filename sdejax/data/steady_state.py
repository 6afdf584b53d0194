"""Whether the run-in that stands for a steady state is long enough for a model."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg

from ..model.effects import INVERSE_LINKS, Input, Linear, Random, Shared, is_declared
from ..model.model import Model

_SHORTFALL = 0.005


def check_run_in(model: Model, numbers: dict[str, np.ndarray], length: float) -> None:
    """By the drift at typical parameters, linearised about an amount the size of a dose."""
    amounts = np.concatenate([[], *(numbers[column] for column, _ in model.doses)])
    if not (amounts > 0).any():
        return
    x = np.full(len(model.states), np.median(amounts[amounts > 0]))
    drift = lambda x: _typical(model.sde, numbers).drift(jnp.zeros(()), x)  # noqa: E731
    jacobian = np.asarray(jax.jit(jax.jacfwd(drift))(x), float)
    is_dosed = np.isin(model.states, [dose.state for _, dose in model.doses])
    settles = jacobian.any(0) | is_dosed  # a running total never does, and need not
    generator = np.pad(np.column_stack([jacobian, is_dosed]), ((0, 1), (0, 0)))

    def shortfall(length: float) -> float:
        with np.errstate(all="ignore"):
            now, later = (scipy.linalg.expm(generator * t)[:-1, -1] for t in (length, 8 * length))
            shares = np.abs(later - now) / np.maximum(np.abs(later), 1e-9 * np.abs(later).max())
        return float(np.nan_to_num(shares, nan=1.0)[settles].max())

    if np.isfinite(jacobian).all() and (share := shortfall(length)) > _SHORTFALL:
        factor = next((2**k for k in range(1, 11) if shortfall(2**k * length) <= _SHORTFALL), None)
        remedy = (
            f"Make it {factor} times as long, with `sj.read_nonmem(..., run_in=...)`."
            if factor
            else "The model may have no steady state."
        )
        warnings.warn(
            f"The run-in of doses for SS lasts {length:g}, which at typical parameters leaves the "
            f"state {share:.1%} short of its steady state. {remedy}",
            stacklevel=4,
        )


def _typical(tree: Any, numbers: dict[str, np.ndarray]) -> Any:
    def value(declared: Any) -> Any:
        if isinstance(declared, Shared):
            return _typical(declared.value, numbers)
        if isinstance(declared, Linear):
            return INVERSE_LINKS[declared.link](_typical(declared.intercept, numbers))
        if isinstance(declared, Input):
            return np.nanmedian(numbers[declared.column]) if declared.column in numbers else np.nan
        if isinstance(declared, Random):
            declared = declared.family(**_typical(declared.parameters, numbers))
        if not isinstance(declared, dist.Distribution):
            return declared
        return jnp.median(declared.sample(jax.random.key(0), (101,)), axis=0)

    return jax.tree.map(value, tree, is_leaf=is_declared)
