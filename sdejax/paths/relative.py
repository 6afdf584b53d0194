"""What a guide needs for a state whose noise is proportional to it, but that is not logged.

Such a state is on a given Euler grid, takes doses, or has a drift that might take it through zero.
Its path is nearly normal in the logarithm, so the guide acts as if it were carried there. The
scheme's own step is untouched, and so is the posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from .._numerics import linalg
from ..model.forcing import Forcing
from ..model.sde import SDE
from .region import Region
from .schemes import Matrix, Scheme, State

_LEAST = 1e-3  # of the reference: a state below this is guided as if it were here


def _among(states: tuple[int, ...], x: State) -> np.ndarray:
    return np.isin(np.arange(len(x)), states)


def _is_relative(region: Region, reference: State) -> Bool[Array, " d"]:
    return (reference > 0) & _among(region.relative, reference)


def deviation(region: Region, x: State, reference: State) -> State:
    """To first order it is `x - reference`."""
    entries = list(jnp.unstack(x - reference))
    for i in region.relative:
        size = jnp.where(reference[i] > 0, reference[i], 1.0)
        relative = size * jnp.log(jnp.maximum(x[i] / size, _LEAST))
        entries[i] = jnp.where(reference[i] > 0, relative, entries[i])
    return jnp.stack(entries) if region.relative else x - reference


def levelled(region: Region, x: State, reference: State) -> State:
    """Where to take the noise that moves those deviations."""
    return jnp.where(_is_relative(region, reference) | _among(region.logged, x), reference, x)


def noise_terms(
    scheme: Scheme, sde: SDE, forcing: Forcing, t: Scalar, dt: Scalar, x: State, miss: State
) -> tuple[Matrix, State]:
    """What the noise adds to the slope and to the mean of a step that is linearised at `x`.

    The reference is smooth, so it follows Stratonovich's form of the equation. It misses the step's
    mean by `miss`, and the noise that takes it there grows with the state.
    """
    region, driven = scheme.region, scheme.driven(sde, forcing)
    x = region.clip(sde, scheme.jump(sde, forcing, x), inside=True)
    is_relative, is_logged = _is_relative(region, x), _among(region.logged, x)
    is_free = _among(region.relative, x) | is_logged

    def root(y: State) -> Array:
        return scheme.root(driven, t, jnp.where(is_free, y, x)) * jnp.sqrt(dt)

    here = root(x)
    bends = jax.vmap(lambda column: jax.jvp(root, (x,), (column,))[1], 1)(here)
    mean = -sum(bends[k, :, k] for k in range(len(bends))) / 2
    scale = jnp.where(is_relative, 1 / jnp.where(is_relative, x, 1.0), 1.0 * is_logged)
    rows, wanted = here * scale[:, None], jnp.clip((miss - mean) * scale, -0.5, 0.5)
    square = rows.T @ rows
    ridge = 1e-5 * linalg.diagonal(square).sum() + 1e-14
    noise = linalg.solve_positive(square + ridge * jnp.eye(len(square)), rows.T @ wanted)
    return jax.jacfwd(lambda y: root(y) @ noise)(x), mean + jnp.zeros_like(x)
