"""A law's tail probabilities, summed from its density.

Distribution functions underflow in a far tail, and most have no derivative in a shape parameter.
A sum of densities has neither fault.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Scalar
from numpyro.distributions.transforms import biject_to

# The double exponential rule for a half-line.
_TAU = np.linspace(-3.0, 3.0, 48)
_OFFSETS = np.exp(np.pi / 2 * np.sinh(_TAU))
_WEIGHTS = _OFFSETS * np.pi / 2 * np.cosh(_TAU) * (_TAU[1] - _TAU[0])
# Counts are summed in blocks, which are single counts unless the law is wide.
_BLOCKS = 0.03 * 1.07 ** np.arange(96)

Density = Callable[[Array], Array]
Rule = Callable[[Array], tuple[Array, Array]]


def student_log_tail(z: Scalar, df: Scalar) -> Scalar:
    """log P(T ≥ z). Its density never overflows and its mode is known, so one sum will do."""
    size, power = jnp.where(z < 0, -z, z), (df + 1) / 2
    base = df + size**2
    scale = stop_gradient(base / (2 * power * size + jnp.sqrt(2 * power * base)))
    steps = scale * _OFFSETS
    total = jnp.sum(_WEIGHTS * jnp.exp(-power * jnp.log1p(steps * (2 * size + steps) / base)))
    constant = gammaln(power) - gammaln(df / 2) - jnp.log(np.pi * df) / 2
    small = constant - power * jnp.log1p(size**2 / df) + jnp.log(scale * total)
    return jnp.where(z < 0, jnp.log1p(-jnp.exp(small)), small)


def _continuous(law: Any, value: Scalar, y: Scalar) -> tuple[Density, Scalar]:
    """The density on a scale that covers the whole line, and `y` on that scale."""
    transform: Any = biject_to(law.distribution(value).support)

    def density(u: Scalar) -> Scalar:
        z = transform(u)
        return law.log_density(z, value) + transform.log_abs_det_jacobian(u, z)

    return density, transform.inv(y)


def _half_line(density: Density, start: Scalar) -> Rule:
    def derivative(u: Scalar) -> Scalar:
        return jax.jvp(density, (u,), (jnp.ones_like(u),))[1]

    first, second = jax.jvp(derivative, (start,), (jnp.ones_like(start),))
    scale = jax.lax.rsqrt(first**2 + jnp.abs(second))
    scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)
    return lambda sign: (sign * scale * _OFFSETS, scale * _WEIGHTS)


def _discrete(law: Any, value: Scalar, y: Scalar) -> tuple[Density, Scalar]:
    return lambda count: law.log_density(count, value), y


def _blocks(density: Density, y: Scalar) -> Rule:
    """The lower tail ends at `y`, and the upper begins after it."""
    logs = jax.vmap(density)(y + jnp.arange(3))
    scale = jax.lax.rsqrt((logs[1] - logs[0]) ** 2 + jnp.abs(logs[0] - 2 * logs[1] + logs[2]))
    scale = jnp.where(jnp.isfinite(scale), scale, 1.0)

    def rule(sign: Array) -> tuple[Array, Array]:
        size = jnp.where(sign < 0, jnp.minimum(scale, jnp.abs(y) / 20), scale)
        widths = 2 * jnp.floor(size * _BLOCKS / 2) + 1
        return (sign > 0) + sign * (jnp.cumsum(widths) - (widths + 1) / 2), widths

    return rule


def summed_log_tail(law: Any, y: Scalar, value: Scalar, upper: bool) -> Scalar:
    """`law.log_tail(y, value, upper)`, with derivatives in every parameter."""
    is_discrete = law.distribution(value).is_discrete
    if is_discrete:
        y = stop_gradient(jnp.ceil(y) - 1 if upper else jnp.floor(y))
    integrand, make_rule = (_discrete, _blocks) if is_discrete else (_continuous, _half_line)
    held = jax.tree.map(lambda x: stop_gradient(x) if eqx.is_array(x) else x, (law, value, y))
    density, start = integrand(*held)
    offsets, weights = jax.vmap(make_rule(density, start))(jnp.array([-1.0, 1.0]))
    terms = jax.vmap(jax.vmap(density))(start + offsets) + jnp.log(weights)
    terms = jnp.where(terms < jnp.inf, terms, -jnp.inf)
    # The rule is accurate on the side that leads away from the mode, which has the smaller sum.
    sums = logsumexp(terms, axis=1)
    is_upper = sums[1] < sums[0]
    offsets, weights, terms = (jnp.where(is_upper, x[1], x[0]) for x in (offsets, weights, terms))

    # Only the terms that matter are differentiated, since the farthest may overflow.
    matters, (density, start) = terms > terms.max() - 30, integrand(law, value, y)
    terms = jax.vmap(density)(start + jnp.where(matters, offsets, 0.0)) + jnp.log(weights)
    small = logsumexp(jnp.where(matters, terms, jnp.finfo(terms.dtype).min))
    small = jnp.where(matters.any(), small, -jnp.inf)
    # Where the distribution function is accurate, it also knows of any other mode.
    with contextlib.suppress(NotImplementedError):
        below = held[0].distribution(held[1]).cdf(held[2])
        given = jnp.where(is_upper, 1 - below, below)
        is_accurate = (given > jnp.finfo(terms.dtype).eps ** 0.4) & matters.any()
        small += jnp.where(is_accurate, jnp.log(given) - stop_gradient(small), 0.0)
    return jnp.where(is_upper == upper, small, jnp.log1p(-jnp.exp(jnp.minimum(small, -1e-6))))
