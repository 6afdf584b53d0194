"""A linear Gaussian measurement, and the one filter update."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from . import linalg


class Measurement(NamedTuple):
    """`value = matrix @ x + error`, with independent normal errors.

    A variance of zero makes a row exact. A row of zeros with variance one is empty: it stands for a
    missing value, and has density one.
    """

    value: Float[Array, " p"]
    matrix: Float[Array, "p d"]
    variance: Float[Array, " p"]

    def _empty(self) -> Bool[Array, " p"]:
        return (self.matrix == 0).all(-1) & (self.value == 0) & (self.variance == 1)

    def rows(self, kept: Bool[Array, " p"]) -> "Measurement":
        """With the other rows emptied."""
        return Measurement(
            self.value * kept, self.matrix * kept[:, None], jnp.where(kept, self.variance, 1.0)
        )

    def noisy_log_density(self, x: Float[Array, " d"]) -> Scalar:
        """The log density of the rows that are not exact."""
        noisy = (self.variance > 0) & ~self._empty()
        variance = jnp.where(noisy, self.variance, 1.0)
        terms = (self.value - self.matrix @ x) ** 2 / variance + jnp.log(2 * jnp.pi * variance)
        return -0.5 * jnp.where(noisy, terms, 0.0).sum()


def update(
    mean: Float[Array, " d"],
    covariance: Float[Array, "d d"],
    measurement: Measurement,
    origin: Float[Array, " d"] | float = 0.0,
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Scalar]:
    """Condition N(mean, covariance) on a measurement; also give the measurement's log density.

    Rows enter one at a time, so nothing is inverted. An exact row that the earlier ones already
    determine (by a conservation law, say) is skipped if it agrees with them, and has density zero
    if it does not. If the state is a deviation, `origin` is what from.
    """
    tolerance = float(jnp.finfo(mean.dtype).eps) ** 0.75
    prior, log_density = covariance, jnp.zeros((), mean.dtype)
    for value, row, variance, empty in zip(
        *map(jnp.unstack, (*measurement, measurement._empty())), strict=True
    ):
        cross, residual = covariance @ row, value - row @ mean
        total = row @ cross + variance
        determined = (variance == 0) & (jnp.abs(total) <= tolerance * (row @ prior @ row))
        total = jnp.where(determined, 1.0, total)
        gain = cross * jnp.where(determined, 0.0, 1 / total)
        log_density += jnp.where(
            determined,
            jnp.where(agrees(residual, jnp.abs(row) @ jnp.abs(mean + origin)), 0.0, -jnp.inf),
            -0.5 * (residual**2 / total + jnp.log(total) + jnp.where(empty, 0.0, linalg.LOG_2PI)),
        )
        mean = mean + gain * residual
        covariance = linalg.symmetric(covariance - jnp.outer(gain, cross))
    return mean, covariance, log_density


def agrees(residual: Scalar, size: Scalar) -> Array:
    """Whether a residual is zero to the few digits that tables are written with."""
    return jnp.abs(residual) <= 1e-5 * size
