"""The one Kalman filter, with its smoother and its backward sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar, ScalarLike

from .._compile.runtime import vmap
from .._compile.unroll import scan, unrolled
from .._numerics import kalman, linalg
from .._numerics.kalman import Measurement
from .._numerics.ode import Solver
from .._numerics.random import normal
from ..model.sde import SDE, is_defined, refuse_jumps
from .transition import Moments, moments


class Filtered(NamedTuple):
    """At each time of observation."""

    log_densities: Float[Array, " n"]  # of each observation, given the earlier ones
    mean: Float[Array, "n d"]
    covariance: Float[Array, "n d d"]
    predicted: Moments  # before the observation

    @property
    def log_likelihood(self) -> Scalar:
        """Of all the observations."""
        return self.log_densities.sum()


def run_filter(
    predict: Callable[[Array, Array, Array, Any], tuple[Array, Moments]],
    measure: Callable[[Array, Any], tuple[Measurement, Scalar]],
    start: Float[Array, " d"],
    covariance: Float[Array, "d d"] | None,
    rows: Any,
    restart: bool,
) -> Filtered:
    """`predict(anchor, mean, covariance, row)` gives the ODE's next point and the state's moments.

    `measure(mean, row)` gives a measurement of the deviation from the mean, and a term to add to
    its log density.
    """

    def step(carry: tuple[Array, Array, Array], row: Any) -> tuple[tuple, Filtered]:
        anchor, mean, covariance = carry
        anchor, predicted = predict(mean if restart else anchor, mean, covariance, row)
        measurement, term = measure(predicted.mean, row)
        change, covariance, density = kalman.update(
            jnp.zeros_like(mean), predicted.covariance, measurement, predicted.mean
        )
        mean, density = predicted.mean + change, density + term
        density = jnp.where(jnp.isnan(density), -jnp.inf, density)
        return (anchor, mean, covariance), Filtered(density, mean, covariance, predicted)

    covariance = jnp.zeros((len(start), len(start))) if covariance is None else covariance
    return scan(step, (start, start, covariance), rows, recompute=True)[1]


def lna_prediction(
    sde: SDE,
    anchor: Array,
    deviation: Array | None,
    covariance: Array,
    t0: ScalarLike,
    duration: ScalarLike,
    solver: Solver | None,
) -> tuple[Array, Moments]:
    """Linearise about the ODE's path from `anchor`, from which the mean has this deviation."""
    solved = moments(sde, anchor, duration, t0=t0, covariance=covariance, solver=solver)
    end = jnp.where(is_defined(sde, t0, anchor), solved.mean, jnp.nan)
    return end, solved._replace(
        mean=end if deviation is None else end + solved.jacobian @ deviation
    )


def kalman_filter(
    sde: SDE,
    start: Float[Array, " d"],
    times: Float[Array, " n"],
    measurements: Measurement,
    *,
    t0: ScalarLike = 0.0,
    covariance: Float[Array, "d d"] | None = None,
    restart: bool = True,
    solver: Solver | None = None,
) -> Filtered:
    """Filter observations whose values have shape (n, p), with NaN for a missing one.

    The state at `t0` is N(start, covariance), and the first time may be `t0` itself. The matrix and
    the variance may be the same at every time. With `restart`, the ODE starts again from each
    filtered mean; without, it follows one path from `start`.
    """
    refuse_jumps(sde, "the linear noise approximation", "Use `sj.fit`.")
    start, times, values = (jnp.asarray(x, float) for x in (start, times, measurements.value))
    seen = ~jnp.isnan(values)
    matrix = jnp.broadcast_to(jnp.asarray(measurements.matrix, float), (*values.shape, len(start)))
    variance = jnp.broadcast_to(jnp.asarray(measurements.variance, float), values.shape)
    rows = jax.vmap(Measurement.rows)(Measurement(jnp.nan_to_num(values), matrix, variance), seen)
    earlier = jnp.append(jnp.asarray(t0, float), times[:-1])

    def predict(anchor: Array, mean: Array, covariance: Array, row: tuple) -> tuple[Array, Moments]:
        return lna_prediction(
            sde, anchor, None if restart else mean - anchor, covariance, row[0], row[1], solver
        )

    def measure(mean: Array, row: tuple) -> tuple[Measurement, Scalar]:
        return row[2]._replace(value=row[2].value - row[2].matrix @ mean), jnp.zeros(())

    return run_filter(
        predict, measure, start, covariance, (earlier, times - earlier, rows), restart
    )


def _backward_terms(filtered: Filtered) -> tuple[Array, Array, Array]:
    """Given the next state x', a state is N(mean + gain (x' - centre), rest)."""

    def one(covariance: Array, ahead: Moments) -> tuple[Array, Array]:
        chol = linalg.root_of_difference(ahead.covariance, linalg.diagonal(ahead.covariance))
        varies, identity = linalg.diagonal(chol) > 0, jnp.eye(len(chol))
        whiten = linalg.solve_lower(chol + identity * ~varies, identity) * varies[:, None]
        cross = whiten @ ahead.jacobian @ covariance
        return cross.T @ whiten, covariance - cross.T @ cross

    # Nothing follows the last state, which a Jacobian of zero expresses.
    ahead = jax.tree.map(lambda part: jnp.concatenate([part[1:], 0 * part[:1]]), filtered.predicted)
    return *vmap(unrolled(one))(filtered.covariance, ahead), ahead.mean


def smooth(filtered: Filtered) -> tuple[Float[Array, "n d"], Float[Array, "n d d"]]:
    """The mean and covariance of each state, given all the observations."""

    def step(later: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        mean, gain, rest, centre = row
        now = (mean + gain @ (later[0] - centre), rest + gain @ later[1] @ gain.T)
        return now, now

    last = (filtered.mean[-1], filtered.covariance[-1])
    return scan(step, last, (filtered.mean, *_backward_terms(filtered)), reverse=True)[1]


def backward_sample(key: PRNGKeyArray, filtered: Filtered) -> Float[Array, "n d"]:
    """One joint draw of the states, given all the observations."""

    def step(later: Array, row: tuple) -> tuple[Array, Array]:
        mean, gain, rest, centre, size, noise = row
        x = (
            mean
            + gain @ (later - centre)
            + linalg.root_of_difference(rest, linalg.diagonal(size)) @ noise
        )
        return x, x

    rows = (filtered.mean, *_backward_terms(filtered), filtered.predicted.covariance)
    return scan(step, filtered.mean[-1], (*rows, normal(key, filtered.mean.shape)), reverse=True)[1]
