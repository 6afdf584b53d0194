"""Draws from full conditionals, found from the log density itself and not from its formula.

A conjugate conditional has two free coefficients, so three values of the log density fix it. The
draw is then accepted or rejected as an independence proposal: always accepted if the conditional is
in the family, and still valid if it is only near it, as a weighted gamma is.

    gibbs = conjugate.as_top_level_api(logdensity_fn, conjugate.GAMMA, centre=0.0, width=0.5)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._compile.runtime import select
from .._numerics import linalg
from ._common import MetropolisInfo, SamplingAlgorithm, metropolis, sampling_algorithm

__all__ = [
    "ConjugateState",
    "GAMMA",
    "GAMMA_PRECISION",
    "NORMAL",
    "POSITIVE_NORMAL",
    "as_top_level_api",
    "build_kernel",
    "init",
]

# The position f is unconstrained. The families say what is normal, or gamma:
NORMAL = 0  # f
POSITIVE_NORMAL = 1  # exp(f), truncated at zero
GAMMA = 2  # exp(f)
GAMMA_PRECISION = 3  # exp(-2 f)


class ConjugateState(NamedTuple):
    position: Float[Array, "*batch"]  # entries that are independent given everything else
    logdensity: Float[Array, "*batch"]


class Conditional(NamedTuple):
    """The log density `linear * s + curved * t` and a base measure, for the family's (s, t)."""

    family: Array | int
    centre: Array
    linear: Array
    curved: Array
    has_jacobian: bool = True  # false for a likelihood, which is no density in the position

    def _statistics(self, position: Array) -> tuple[Array, Array, Array]:
        change = position - self.centre
        scaled = jnp.where(self.family == GAMMA_PRECISION, -2, 1) * change
        grown = jnp.expm1(jnp.where(self.family == NORMAL, 0.0, scaled))
        s = jnp.where(self.family == POSITIVE_NORMAL, grown, scaled)
        t = jnp.where(self.family >= GAMMA, scaled - grown, -0.5 * s**2)
        return s, t, jnp.where(self.family == POSITIVE_NORMAL, change * self.has_jacobian, 0.0)

    def log_density(self, position: Array) -> Array:
        s, t, base = self._statistics(position)
        return self.linear * s + self.curved * t + base

    def _position(self, normal: Array, log_gamma: Array) -> Array:
        gamma = (log_gamma - jnp.log(self.curved)) / jnp.where(self.family == GAMMA, 1, -2)
        normal = jnp.where(self.family == NORMAL, normal, jnp.log1p(normal))
        return self.centre + jnp.where(self.family >= GAMMA, gamma, normal)

    def sample(self, key: PRNGKeyArray) -> Array:
        """NaN if the coefficients give no proper distribution."""
        normal_key, gamma_key = jr.split(key)
        mean, sd, shape = self.linear / self.curved, self.curved**-0.5, self.linear + self.curved
        mass = jnp.where(self.family == NORMAL, 1.0, ndtr((1 + mean) / sd))
        normal = mean - sd * ndtri(mass * (1 - jr.uniform(normal_key, mean.shape)))
        proper = (shape > 0) & (shape < jnp.inf)
        log_gamma = jnp.log(jr.gamma(gamma_key, jnp.where(proper, shape, 1.0)))
        return self._position(normal, jnp.where(proper, log_gamma, jnp.nan))

    def mode(self) -> Array:
        """Where the density is greatest, leaving out the base measure."""
        return self._position(self.linear / self.curved, jnp.log(self.linear + self.curved))

    def averaged(self, curved: Array, share: Array) -> "Conditional":
        """Mix in, with weight `1 - share`, a member whose mode is `centre` and has this `curved`.

        The coefficients are the family's sufficient statistics, so this averages those.
        """
        return self._replace(
            linear=share * self.linear, curved=share * self.curved + (1 - share) * curved
        )

    def curved_at_mode(self) -> Array:
        """What `curved` would be if the mode were the centre."""
        growth = jnp.where(self.family == NORMAL, 1.0, 1 + self.linear / self.curved)
        return self.curved * jnp.where(self.family == POSITIVE_NORMAL, growth**2, growth)


def fit_conditional(
    family: Array | int,
    centre: Array,
    width: Array,
    values: Float[Array, "3 *batch"],
    *,
    has_jacobian: bool = True,
) -> Conditional:
    """The member of a family that has these log densities at `centre + width * (-1, 0, 1)`."""
    blank = Conditional(family, centre, centre, centre, has_jacobian)
    (s0, t0, base0), (s2, t2, base2) = (
        blank._statistics(centre - width),
        blank._statistics(centre + width),
    )
    low, high = values[0] - values[1] - base0, values[2] - values[1] - base2
    determinant = s0 * t2 - s2 * t0
    return Conditional(
        family,
        centre,
        (low * t2 - high * t0) / determinant,
        (s0 * high - s2 * low) / determinant,
        has_jacobian,
    )


def init(position: Array, logdensity_fn: Callable) -> ConjugateState:
    return ConjugateState(position, logdensity_fn(position))


def build_kernel() -> Callable:
    def kernel(
        rng_key: PRNGKeyArray,
        state: ConjugateState,
        logdensity_fn: Callable,
        family: Array | int,
        centre: Array,
        width: Array,
    ) -> tuple[ConjugateState, MetropolisInfo]:
        """`centre` and `width` say where the mass is, and must not depend on the position."""
        draw_key, accept_key = jr.split(rng_key)
        centre, width = (jnp.broadcast_to(part, state.position.shape) for part in (centre, width))

        def probe(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # One loop makes all four evaluations, so that the density is compiled once.
            values, _ = carry
            position = jax.lax.cond(
                index < 3,
                lambda: centre + (index - 1) * width,
                lambda: fit_conditional(family, centre, width, values).sample(draw_key),
            )
            return values.at[index].set(logdensity_fn(position)), position

        values, position = jax.lax.fori_loop(0, 4, probe, (jnp.zeros((4, *centre.shape)), centre))
        fitted = fit_conditional(family, centre, width, values)
        info = metropolis(
            accept_key,
            values[3] - fitted.log_density(position),
            state.logdensity - fitted.log_density(state.position),
        )
        return select(info.is_accepted, ConjugateState(position, values[3]), state), info

    return kernel


def as_top_level_api(
    logdensity_fn: Callable, family: int, centre: ArrayLike, width: ArrayLike
) -> SamplingAlgorithm:
    return sampling_algorithm(build_kernel(), init, logdensity_fn, (), (family, centre, width))


def draw_wishart(
    key: PRNGKeyArray, logdensity_fn: Callable, near: Float[Array, "q q"]
) -> Float[Array, "q q"]:
    """Draw a precision matrix Γ whose log density is `k log|Γ| / 2 - tr(BΓ) / 2`.

    The gradient at `near` and at twice that gives k and B. Nothing checks that it is Wishart.
    """
    size = len(near)
    gradients = jax.vmap(jax.grad(lambda matrix: logdensity_fn((matrix + matrix.T) / 2)))(
        jnp.stack([near, 2 * near])
    )
    power = 4 * jnp.sum((gradients[0] - gradients[1]) * near) / size
    inverse_scale = 2 * (gradients[0] - 2 * gradients[1])
    normal_key, gamma_key = jr.split(key)
    squares = 2 * jr.gamma(gamma_key, (power + size + 1 - jnp.arange(size)) / 2)
    bartlett = jnp.tril(jr.normal(normal_key, (size, size)), -1) + jnp.diag(jnp.sqrt(squares))
    root = linalg.solve_transposed(linalg.cholesky(inverse_scale), bartlett)
    return root @ root.T
