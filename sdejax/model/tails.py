"""A law's tail probabilities, summed from its density.

Distribution functions underflow in a far tail, and most have no derivative in a shape parameter.
A sum of densities has neither fault.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp
from jaxtyping import Array, Scalar
from numpyro.distributions.transforms import biject_to

# The double exponential rule for a half-line.
_TAU = np.linspace(-3.0, 2.7, 48)
_OFFSETS = np.exp(np.pi / 2 * np.sinh(_TAU))
_WEIGHTS = _OFFSETS * np.pi / 2 * np.cosh(_TAU) * (_TAU[1] - _TAU[0])
# Counts are summed in blocks, which are single counts unless the law is wide.
_BLOCKS = 0.03 * 1.07 ** np.arange(96)

Density = Callable[[Array], Array]
Rule = Callable[[Array], tuple[Array, Array]]


def _continuous(density: Density, support: Any, y: Scalar) -> tuple[Density, Scalar, Rule]:
    transform: Any = biject_to(support)

    def free_density(u: Scalar) -> Scalar:
        z = transform(u)
        return density(z) + transform.log_abs_det_jacobian(u, z)

    def slope(u: Scalar) -> Scalar:
        return jax.jvp(free_density, (u,), (jnp.ones_like(u),))[1]

    start = transform.inv(y)
    first, second = stop_gradient(jax.jvp(slope, (start,), (jnp.ones_like(start),)))
    scale = jax.lax.rsqrt(first**2 + jnp.abs(second))
    scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)
    return free_density, start, lambda sign: (start + sign * scale * _OFFSETS, scale * _WEIGHTS)


def _discrete(density: Density, y: Scalar) -> tuple[Density, Scalar, Rule]:
    """The lower tail ends at `y`, and the upper begins after it."""
    logs = stop_gradient(jax.vmap(density)(y + jnp.arange(3)))
    scale = jax.lax.rsqrt((logs[1] - logs[0]) ** 2 + jnp.abs(logs[0] - 2 * logs[1] + logs[2]))
    scale = jnp.where(jnp.isfinite(scale), scale, 1.0)

    def rule(sign: Array) -> tuple[Array, Array]:
        size = jnp.where(sign < 0, jnp.minimum(scale, jnp.abs(y) / 20), scale)
        widths = 2 * jnp.floor(size * _BLOCKS / 2) + 1
        return y + (sign > 0) + sign * (jnp.cumsum(widths) - (widths + 1) / 2), widths

    return density, y, rule


def summed_log_tail(law: Any, y: Scalar, value: Scalar, upper: bool) -> Scalar:
    """`law.log_tail(y, value, upper)`, with derivatives of every order in every parameter."""

    def density(z: Array) -> Array:
        return law.log_density(z, value)

    distribution = law.distribution(value)
    if distribution.is_discrete:
        y = stop_gradient(jnp.ceil(y) - 1 if upper else jnp.floor(y))
        integrand, inside, rule = _discrete(density, y)
    else:
        integrand, inside, rule = _continuous(density, distribution.support, y)

    def terms(sign: Array) -> Array:
        nodes, weights = rule(sign)
        logs = jax.vmap(integrand)(nodes) + jnp.log(weights)
        return jnp.where(logs < jnp.inf, logs, -jnp.inf)

    # The rule is accurate on the side that leads away from the mode, which has the smaller sum.
    both = stop_gradient(jax.vmap(terms)(jnp.array([-1.0, 1.0])))
    sums = logsumexp(both, axis=1)
    is_upper = sums[1] < sums[0]
    chosen = jnp.where(is_upper, both[1], both[0])
    matters = chosen > chosen.max() - 30
    nodes, weights = rule(jnp.where(is_upper, 1.0, -1.0))
    logs = jax.vmap(integrand)(jnp.where(matters, nodes, inside)) + jnp.log(weights)
    small = logsumexp(jnp.where(matters, logs, jnp.finfo(logs.dtype).min))
    small = jnp.where(matters.any(), small, -jnp.inf)
    try:  # where the distribution function is accurate, it also knows of any second mode
        below = jax.tree.map(stop_gradient, distribution).cdf(stop_gradient(y))
    except NotImplementedError:
        pass
    else:
        given = jnp.where(is_upper, 1 - below, below)
        is_accurate = (given > jnp.finfo(logs.dtype).eps ** 0.4) & matters.any()
        small += stop_gradient(jnp.where(is_accurate, jnp.log(given) - small, 0.0))
    return jnp.where(is_upper == upper, small, jnp.log1p(-jnp.exp(jnp.minimum(small, -1e-6))))
