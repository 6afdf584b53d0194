"""Paths between two given states, for noise of any rank."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics.random import normal
from ..model.forcing import Forcing
from ..model.sde import SDE, is_defined, noise_count
from .euler import stepped_path
from .guided import Evidence, Steps, backward_filter, guided_path
from .schemes import Scheme

_CANDIDATES = 16
_END_VARIANCE = 1e-4  # as a share of the free end's


def conditioned_path(
    key: PRNGKeyArray,
    scheme: Scheme,
    sde: SDE,
    start: Float[Array, " d"],
    end: Float[Array, " d"],
    time: Float[Array, " steps"],
    dt: Float[Array, " steps"],
    forcing: Forcing,
) -> Float[Array, "steps d"]:
    """A path that ends at `end`, or a free one if that is NaN, in the scheme's coordinates.

    It is chosen by importance resampling from a few guided paths, so it is slightly approximate.
    """
    free_key, guided_key, choice_key = jr.split(key, 3)
    noises = noise_count(jax.tree.map(lambda x: x[0], forcing).drive(sde), len(start))
    shape = (_CANDIDATES, len(dt), scheme.noises(len(start), noises))
    free = jax.vmap(lambda u: stepped_path(scheme, sde, start, time, dt, u, forcing))(
        normal(free_key, shape)
    )
    mean, variance = free.mean(0), _END_VARIANCE * free[:, -1].var(0)
    is_open, end = jnp.isnan(end).any(), jnp.where(jnp.isnan(end), mean[-1], end)

    share = (jnp.cumsum(dt) / dt.sum())[:, None]
    shifted, straight = mean + share * (end - mean[-1]), start + share * (end - start)
    usable = jax.vmap(lambda f, t, x: is_defined(f.drive(sde), t, scheme.region.unlogged(x)))(
        forcing, time + dt, shifted
    )
    reference = jnp.where(usable[:, None], shifted, straight)
    steps = Steps(time, dt, jnp.concatenate([start[None], reference[:-1]]), reference, forcing)
    noisy = variance > (100 * jnp.finfo(end.dtype).eps * end) ** 2
    precision = jnp.where(noisy, 1 / variance, 0.0)
    at_end = jnp.zeros((len(dt), len(end), len(end))).at[-1].set(jnp.diag(precision))
    guide = backward_filter(sde, steps, Evidence(at_end, jnp.zeros_like(reference)), scheme=scheme)

    paths, weights = jax.vmap(lambda u: guided_path(sde, steps, guide, start, u, scheme=scheme))(
        normal(guided_key, shape)
    )
    weights = weights.sum(1) - 0.5 * (paths[:, -1] - end) ** 2 @ precision
    valid = jnp.isfinite(weights)
    chosen = paths[jr.categorical(choice_key, jnp.where(valid, weights, -jnp.inf))]
    return jnp.where(is_open, free[0], jnp.where(valid.any(), chosen, reference))
