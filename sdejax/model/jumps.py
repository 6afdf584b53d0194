"""Jumps that an SDE declares beside its drift and its noise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, ScalarLike
from numpyro.distributions.distribution import validation_enabled

RECORDED = "~ jumps"
"""Among a draw's values: above zero if a jump of a kind fell in the interval before a node."""


@dataclasses.dataclass(frozen=True)
class Jump:
    """One kind of jump, in the list that `SDE.jumps` returns.

    Args:
        rate: The expected number in a unit of time, from this time and state.
        size: What a jump adds to the state: an array of shape (d,), or a NumPyro distribution of
            that shape.
    """

    rate: ScalarLike
    size: Any

    def __post_init__(self) -> None:
        if isinstance(self.rate, int | float | np.generic | np.ndarray) and np.any(self.rate < 0):
            raise ValueError(f"A jump's rate cannot be negative, but is {self.rate}.")


def declared_jumps(sde: Any, t: ScalarLike, x: Float[Array, " d"]) -> list[Jump]:
    with validation_enabled(False):  # a scale of zero leaves a state alone
        return sde.jumps(t, x)


def jump_rates(sde: Any, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " kinds"]:
    rates = [jnp.asarray(jump.rate, float).reshape(()) for jump in declared_jumps(sde, t, x)]
    return jnp.stack(rates) if rates else jnp.zeros(0)


def checked_kinds(sde: Any, dimension: int) -> int:
    """How many kinds of jump there are. Call it while tracing."""
    name = f"`{type(sde).__name__}.jumps`"
    try:
        jumps = declared_jumps(sde, jnp.zeros(()), jnp.ones(dimension))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Use `jax.numpy` in place of `numpy` and `math`, and "
            "`jnp.where` in place of `if`."
        ) from error
    if not isinstance(jumps, list | tuple) or not all(isinstance(each, Jump) for each in jumps):
        raise TypeError(f"{name} must return a list: `[sj.Jump(rate, size)]`.")
    for number, jump in enumerate(jumps):
        if isinstance(jump.rate, dist.Distribution) or jnp.asarray(jump.rate).size != 1:
            raise ValueError(
                f"The rate of jump {number} in {name} must be one number. Return a `sj.Jump` for "
                "each kind, and make an unknown rate a parameter of the SDE."
            )
        is_drawn = isinstance(jump.size, dist.Distribution)
        shape = jump.size.shape() if is_drawn else jnp.asarray(jump.size).shape
        if shape != (dimension,):
            raise ValueError(
                f"The size of jump {number} in {name} has shape {shape}, but {dimension} state(s) "
                f"need shape ({dimension},). Give each state an entry, with zero for no change."
            )
    return len(jumps)


def normal_moments(
    size: Any, dimension: int
) -> tuple[Float[Array, " d"], Float[Array, "d d"]] | None:
    """The mean and the covariance of a size that is fixed or normal."""
    kind: Any = type(size)
    if not issubclass(kind, dist.Distribution):
        return jnp.asarray(size, float), jnp.zeros((dimension, dimension))
    if kind in (dist.Independent, dist.ExpandedDistribution):
        return normal_moments(size.base_dist, dimension)
    if kind is dist.Normal:
        return size.loc * jnp.ones(dimension), jnp.eye(dimension) * size.scale**2
    if kind is dist.MultivariateNormal:
        return jnp.asarray(size.loc, float), size.scale_tril @ size.scale_tril.T
    return None


def jump_responses(sde: Any, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " n"]:
    """Numbers that tell one model's jumps from another's: the rates, and the sizes' parameters."""
    numbers = [jump_rates(sde, t, x)]
    for jump in declared_jumps(sde, t, x):
        numbers += [
            sum(type(jump.size).__name__.encode()) * isinstance(jump.size, dist.Distribution)
        ]
        numbers += jax.tree.leaves(jump.size)
    return jnp.concatenate([jnp.asarray(part, float).ravel() for part in numbers])
