"""Initial states that are given jointly, as a distribution for each given those before it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .._numerics import linalg


class JointNormal(NamedTuple):
    """Each state keeps a site of its own, so that any of them may be observed exactly."""

    states: tuple[str, ...]
    mean: Float[Array, " n"]
    root: Float[Array, "n n"]

    def conditional(self, state: str, value_of: Callable[[str], Array]) -> dist.Distribution:
        index = self.states.index(state)
        mean = self.mean[index]
        if index:
            earlier = jnp.stack([value_of(other) for other in self.states[:index]])
            white = linalg.solve_lower(self.root[:index, :index], earlier - self.mean[:index])
            mean += self.root[index, :index] @ white
        return dist.Normal(mean, self.root[index, index], validate_args=False)


def is_function(declared: Any) -> bool:
    return callable(declared) and not isinstance(declared, dist.Distribution)


def by_state(
    given: Any,
    states: Sequence[str],
    optional: Sequence[str],
    draw: Callable[[dist.Distribution], Array],
) -> dict[str, Any]:
    """What was given for all states at once, state by state. The `optional` may be left out."""
    needed = tuple(state for state in states if state not in optional)
    if isinstance(given, Mapping):
        if set(given) - set(states) or set(needed) - set(given):
            raise ValueError(
                f"`initial` gave the states {list(given)}, but the model has {list(states)}."
            )
        return dict(given)
    if not isinstance(given, list | tuple | dist.Distribution):
        given = list(jnp.ravel(jnp.asarray(given, float)))
    shape = given.shape() if isinstance(given, dist.Distribution) else (len(given),)
    if (shape or (1,)) not in ((len(states),), (len(needed),)):
        raise ValueError(
            f"`initial` gave shape {shape}, but the states {list(states)} need ({len(states)},). "
            "Return a value for each, a distribution of that shape, or a dictionary by state."
        )
    names = tuple(states) if (shape or (1,)) == (len(states),) else needed
    if isinstance(given, dist.Distribution):
        given = _parts(given, names) or list(draw(given))
    return dict(zip(names, given, strict=True))


def _parts(distribution: Any, names: tuple[str, ...]) -> list[Any] | None:
    if isinstance(distribution, dist.MultivariateNormal):
        mean = jnp.broadcast_to(jnp.asarray(distribution.loc, float), distribution.shape())
        return [JointNormal(names, mean, jnp.asarray(distribution.scale_tril))] * len(names)
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    if not distribution.shape():
        return [distribution] * len(names)
    if distribution.event_shape or not distribution.arg_constraints:
        return None
    try:
        values = {
            name: jnp.broadcast_to(getattr(distribution, name), len(names))
            for name in distribution.arg_constraints
        }
        return [
            type(distribution)(**{k: v[i] for k, v in values.items()}) for i in range(len(names))
        ]
    except (TypeError, AttributeError):  # the family takes more than its numbers
        return None
