"""Bladt and Sørensen's bridge for an ergodic scalar SDE: splice two paths where they cross.

One path runs forward from the start, and one backward from the end. All of it happens after the
Lamperti transform, where the chance that two paths crossed between grid points is known, so that a
coarse grid misses no crossings.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, ScalarLike

from .._numerics.split_mix import bulk_normal
from .._numerics.unroll import scan
from ..paths.lamperti import Lamperti, brownian_bridge, grid_shares, path_term


class Stationary(NamedTuple):
    """A stationary law, as quantiles of the state. They are NaN if the SDE has none."""

    quantiles: Float[Array, " n"]

    def sample(self, key: PRNGKeyArray) -> Scalar:
        position = jr.uniform(key) * (len(self.quantiles) - 1)
        below = position.astype(int)
        return self.quantiles[below] + (position - below) * (
            self.quantiles[below + 1] - self.quantiles[below]
        )


def stationary_law(transform: Lamperti, duration: ScalarLike) -> Stationary:
    """Integrate the density exp(2H) outwards from the origin, in steps that grow."""
    widths = np.diff(np.sinh(np.linspace(0, 8, 321))) * 0.2 * jnp.sqrt(duration)

    def outwards(widths: Array) -> tuple[Array, Array]:
        def advance(carry: tuple[Scalar, Scalar], width: Scalar) -> tuple[tuple, tuple]:
            x, log_density = carry
            local = Lamperti(transform.sde, x, transform.t)
            further, change = local.inverse(width), local.drift(local.inverse(width / 2)) * width
            inside = (
                jnp.isfinite(change + local.phi(further))
                & ((further - x) * width > 0)
                & (log_density > -60)
            )
            carry = (
                jnp.where(inside, further, x),
                jnp.where(inside, log_density + 2 * change, -jnp.inf),
            )
            return carry, (
                carry[0],
                jnp.where(inside, log_density + change + jnp.log(jnp.abs(width)), -jnp.inf),
            )

        return scan(advance, (transform.origin, jnp.zeros(())), widths)[1]

    points, log_masses = jax.vmap(outwards)(jnp.stack([-widths, widths]))
    points = jnp.concatenate([points[0, ::-1], transform.origin[None], points[1]])
    masses = jax.nn.softmax(jnp.concatenate([log_masses[0, ::-1], log_masses[1]]))
    levels = np.clip(np.linspace(0, 1, 1025), 2e-4, 1 - 2e-4)
    quantiles = jnp.interp(levels, jnp.append(0, jnp.cumsum(masses)), points)
    return Stationary(jnp.where(masses[0] + masses[-1] < 1e-4, quantiles, jnp.nan))


class CrossingInfo(NamedTuple):
    acceptance_rate: Scalar  # of whichever move was made
    fell_back: Bool[Array, ""]


def _first_success(
    attempt: Callable, key: PRNGKeyArray, most: int, failed: Array
) -> tuple[Array, Array]:
    """The number of tries until `attempt(key)` succeeds, or `most + 1`; and what it then gave."""

    def again(carry: tuple) -> tuple:
        count, _, _ = carry
        return count + 1, *attempt(jr.fold_in(key, count))

    start = (jnp.zeros((), jnp.int32), jnp.zeros((), bool), failed)
    count, succeeded, result = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < most), again, start
    )
    return count + ~succeeded, result


class BladtSorensen(eqx.Module):
    """A Markov move for one bridge.

    Args:
        exact: Correct the splice's bias by the Metropolis-Hastings step on a geometric variable.
        tries: The most pairs of paths to try, and the most stationary paths for a geometric
            variable. If they run out, a Brownian bridge is proposed and accepted or rejected in its
            place.
    """

    exact: bool = eqx.field(static=True, default=True)
    tries: int = eqx.field(static=True, default=24)

    @property
    def name(self) -> str:
        return "bs" if self.exact else "bs-approximate"

    def move(
        self,
        key: PRNGKeyArray,
        transform: Lamperti,
        span: Scalar,
        duration: ScalarLike,
        residual: Float[Array, " m-1"],
        stationary: Stationary | None = None,
        steps: Int[Array, ""] | None = None,
    ) -> tuple[Float[Array, " m-1"], CrossingInfo]:
        """Update a bridge from 0 to `span` on the transformed scale, held as in
        `augmented_log_likelihood`. Pass `stationary` to share it among intervals."""
        size = len(residual) + 1
        count = size if steps is None else steps
        dt, line, used = (
            duration / count,
            span * grid_shares(size - 1, count),
            jnp.arange(size) < count,
        )
        splice_key, count_key, fallback_key, accept_key = jr.split(key, 4)

        def drift(y: Scalar) -> Scalar:
            return transform.drift(transform.inverse(y))

        def simulate(start: Scalar, noise: Array) -> Array:
            def heun(y: Scalar, row: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
                dt, kick = row  # with unit noise, this scheme has weak order two
                slope = drift(y)
                y += 0.5 * (slope + drift(y + slope * dt + kick)) * dt + kick
                return y, y

            return jnp.append(start, scan(heun, start, (dt * used, noise * used * jnp.sqrt(dt)))[1])

        def crossings(gap: Array, noise: Array) -> Bool[Array, " m"]:
            # The gap is a Brownian bridge of variance 2; half a chi-square on 2 is exponential.
            return used & (gap[:-1] * gap[1:] < 0.5 * (noise**2).sum(0) * dt)

        def splice(key: PRNGKeyArray) -> tuple[Array, Array]:
            noise = bulk_normal(key, (4, size))
            forward, backward = jax.vmap(simulate)(jnp.stack([0 * span, span]), noise[:2])
            backward = backward[jnp.maximum(count - jnp.arange(size + 1), 0)]
            crossed = crossings(forward - backward, noise[2:])
            path = jnp.where(jnp.arange(size + 1) <= crossed.argmax(), forward, backward)
            return crossed.any() & jnp.isfinite(path.sum()), path[1:-1] - line

        tries, proposal = _first_success(splice, splice_key, self.tries, residual)
        fell_back, rate = tries > self.tries, jnp.ones(())
        if self.exact:
            law = stationary or stationary_law(transform, duration)

            def geometric(key: PRNGKeyArray, residual: Array) -> Array:
                path = jnp.concatenate([jnp.zeros(1), residual + line, jnp.atleast_1d(span)])

                def hits(key: PRNGKeyArray) -> tuple[Array, Array]:
                    start_key, noise_key = jr.split(key)
                    noise = bulk_normal(noise_key, (3, size))
                    other = simulate(transform.forward(law.sample(start_key)), noise[0])
                    return crossings(other - path, noise[1:]).any(), span

                return _first_success(hits, key, self.tries, span)[0]

            # The current path's variable is size-biased, which is two draws less one. Drawing it
            # afresh keeps the move valid after the parameters have changed.
            counts = jax.vmap(geometric)(
                jr.split(count_key, 3), jnp.stack([proposal, residual, residual])
            )
            current = counts[1] + counts[2] - 1
            fell_back |= counts[0] > self.tries
            rate = jnp.where(current <= self.tries, jnp.minimum(counts[0] / current, 1.0), 0.0)

        # Whether to fall back does not depend on the current path, so the mixture is valid.
        brownian, brownian_rate = brownian_proposal(
            fallback_key, transform, span, duration, residual, count
        )
        proposal, rate = (
            jnp.where(fell_back, brownian, proposal),
            jnp.where(fell_back, brownian_rate, rate),
        )
        return jnp.where(jr.uniform(accept_key) < rate, proposal, residual), CrossingInfo(
            rate, fell_back
        )


def brownian_proposal(
    key: PRNGKeyArray,
    transform: Lamperti,
    span: Scalar,
    duration: ScalarLike,
    residual: Array,
    steps: Array | int,
) -> tuple[Array, Scalar]:
    """The modified diffusion bridge on the transformed scale, and its chance of acceptance."""
    proposal = brownian_bridge(bulk_normal(key, (len(residual) + 1,)), duration, steps)
    new, old = jax.vmap(lambda r: path_term(transform, span, duration, r, steps))(
        jnp.stack([proposal, residual])
    )
    return proposal, jnp.where(jnp.isfinite(new), jnp.exp(jnp.minimum(new - old, 0.0)), 0.0)
