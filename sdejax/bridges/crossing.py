"""Bladt and Sørensen's bridge for an ergodic scalar SDE: splice two paths where they cross.

One path runs forward from the start, and one backward from the end. All of it happens after the
Lamperti transform, where the chance that two paths crossed between grid points is known, so that a
coarse grid misses no crossings. The paths and that chance follow the implicit trapezoidal scheme,
as the augmented likelihood does. A Gibbs sampler whose bridges came from another scheme would push
a poorly determined rate the same way in every sweep.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, ScalarLike

from .._compile.runtime import select, vmap
from .._compile.unroll import scan
from .._numerics.split_mix import bulk_normal
from ..paths.lamperti import Lamperti, brownian_bridge, grid_shares, implicit_path, path_term


class Stationary(NamedTuple):
    """A stationary law, as quantiles of the state. They are NaN if the SDE has none."""

    quantiles: Float[Array, "*laws n"]

    def quantile(self, level: Scalar, *law: Int[Array, ""]) -> Scalar:
        last = self.quantiles.shape[-1] - 1
        below = jnp.minimum((level * last).astype(int), last - 1)
        low, high = self.quantiles[*law, below], self.quantiles[*law, below + 1]
        return low + (level * last - below) * (high - low)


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


class Gap(NamedTuple):
    """What a bridge spans: from 0 to `span` on the transformed scale."""

    transform: Lamperti
    span: Scalar
    duration: ScalarLike
    steps: Int[Array, ""] | int

    @property
    def dt(self) -> ScalarLike:
        return self.duration / self.steps

    def line(self, size: int) -> Float[Array, " size"]:
        return self.span * grid_shares(size, self.steps)


Each = Callable[..., Any]
"""`each(function, *rows, index=None)` maps `function(gap, *row)` over the gaps, or some."""

Track = tuple[Float[Array, " m+1"], Float[Array, " m+1"]]
"""A path, and the drift along it."""


def _first_crossing(gap: Gap, one: Track, other: Track, noise: Scalar) -> Int[Array, ""]:
    """The step in which two paths cross, or at least `gap.steps` if they do not.

    A step's chance is the density of the paths with their futures swapped, over that of the paths
    as they are. Without drift, that is the chance that two Brownian bridges meet.
    """
    apart, pull, level = one[0] - other[0], (one[1] - other[1]) * gap.dt / 2, ndtr(noise)

    def step(carry: tuple[Scalar, Scalar], exponent: Scalar) -> tuple[tuple, None]:
        survival, count = carry
        survival *= jnp.where(survival < level, 1.0, 1 - jnp.exp(-jnp.maximum(exponent, 0.0)))
        return (survival, count + jnp.where(survival < level, 0.0, 1.0)), None

    exponents = (apart + pull)[:-1] * (apart - pull)[1:] / gap.dt
    return scan(step, (jnp.ones(()), jnp.zeros(())), exponents)[0][1].astype(int)


def _splice(gap: Gap, noise: Float[Array, " 2*m+1"]) -> tuple[Array, Float[Array, " m-1"]]:
    """Whether two new paths crossed, and the residual of the bridge that they make."""
    size = len(noise) // 2
    points = jnp.arange(size + 1)
    forward = implicit_path(gap.transform, 0 * gap.span, gap.dt, noise[:size])
    backward = implicit_path(gap.transform, gap.span, gap.dt, noise[size:-1])
    backward = jax.tree.map(lambda part: part[jnp.maximum(gap.steps - points, 0)], backward)
    step = _first_crossing(gap, forward, backward, noise[-1])
    path = jnp.where(points <= step, forward[0], backward[0])
    return step < gap.steps, path[1:-1] - gap.line(size - 1)


def _track(gap: Gap, residual: Float[Array, " m-1"]) -> Track:
    def drift(_: None, y: Scalar) -> tuple[None, Scalar]:
        return None, gap.transform.drift(gap.transform.inverse(y))

    path = jnp.concatenate([jnp.zeros(1), residual + gap.line(len(residual)), gap.span[None]])
    return path, scan(drift, None, path)[1]


def _is_hit(
    laws: Stationary, gap: Gap, noise: Float[Array, " m+2"], track: Track, law: Array
) -> Array:
    """Whether a new stationary path crosses this one."""
    start = gap.transform.forward(laws.quantile(ndtr(noise[-2]), law))
    other = implicit_path(gap.transform, start, gap.dt, noise[:-2])
    return _first_crossing(gap, track, other, noise[-1]) < gap.steps


def _noise(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    # Without the barrier, XLA copies the generator into each slice of it.
    return jax.lax.optimization_barrier(bulk_normal(key, (size, count))).T


def _first_successes(
    attempt: Callable, key: PRNGKeyArray, wanted: Bool[Array, " n"], most: int, blank: Any = None
) -> tuple[Int[Array, " n"], Any]:
    """Each task's tries until `attempt(key, tasks)` succeeds, or `most + 1`; and what it last gave.

    Most tasks succeed at once and a few never do, so each round takes only unfinished ones.
    """
    count = len(wanted)
    width = min(max(count // 16, 16), count)

    def again(carry: tuple) -> tuple:
        number, (tries, is_open, _) = carry
        (tasks,) = jnp.nonzero(is_open, size=width, fill_value=count)
        inside = jnp.minimum(tasks, count - 1)
        succeeded, results = attempt(jr.fold_in(key, number), inside)
        reached = tries[inside] + ~succeeded
        new = (reached, ~succeeded & (reached <= most), results)
        return number + 1, jax.tree.map(
            lambda whole, part: whole.at[tasks].set(part, mode="drop"), carry[1], new
        )

    start = (jnp.where(wanted, 1, most + 1).astype(jnp.int32), wanted, blank)
    tries, _, results = jax.lax.while_loop(lambda carry: carry[1][1].any(), again, (0, start))[1]
    return tries, results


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
        count = len(residual) + 1 if steps is None else steps
        gap = Gap(transform, jnp.asarray(span), duration, count)

        def each(function: Callable[..., Any], *rows: Any, index: Array | None = None) -> Any:
            return vmap(functools.partial(function, gap))(*rows)

        laws = None
        if self.exact:
            laws = Stationary((stationary or stationary_law(transform, duration)).quantiles[None])
        moved = move_bridges(
            self, key, each, residual[None], jnp.ones(1, bool), laws, jnp.zeros(1, int)
        )
        return jax.tree.map(lambda part: part[0], moved)


def move_bridges(
    bridge: BladtSorensen,
    key: PRNGKeyArray,
    each: Each,
    residuals: Float[Array, "n m-1"],
    wanted: Bool[Array, " n"],
    laws: Stationary | None,
    law: Int[Array, " n"],
) -> tuple[Float[Array, "n m-1"], CrossingInfo]:
    """Move many bridges. Those not `wanted` fall back at once. `law` says which is each one's."""
    (count, inner), most = residuals.shape, bridge.tries
    splice_key, count_key, fallback_key, accept_key = jr.split(key, 4)

    def splices(key: PRNGKeyArray, tasks: Array) -> tuple[Array, Array]:
        return each(_splice, _noise(key, len(tasks), 2 * inner + 3), index=tasks)

    tries, proposals = _first_successes(splices, splice_key, wanted, most, residuals)
    fell_back, rate = tries > most, jnp.ones(count)
    if laws is not None:
        tracks = jax.vmap(lambda paths: each(_track, paths))(jnp.stack([proposals, residuals]))

        def hits(key: PRNGKeyArray, tasks: Array) -> tuple[Array, None]:
            which, index = jnp.divmod(tasks, count)
            track = tuple(part[jnp.minimum(which, 1), index] for part in tracks)
            rows = _noise(key, len(tasks), inner + 3), track, law[index]
            return each(functools.partial(_is_hit, laws), *rows, index=index), None

        # The current path's variable is size-biased, which is two draws less one. Drawing it
        # afresh keeps the move valid after the parameters have changed.
        counts = _first_successes(hits, count_key, jnp.tile(~fell_back, 3), most)[0]
        new, *old = counts.reshape(3, count)
        current = old[0] + old[1] - 1
        fell_back |= new > most
        rate = jnp.where(current <= most, jnp.minimum(new / current, 1.0), 0.0)

    # Whether to fall back does not depend on the current path, so the mixture is valid.
    brownian = each(_brownian_proposal, _noise(fallback_key, count, inner + 1), residuals)
    proposals, rate = select(fell_back, brownian, (proposals, rate))
    is_accepted = jr.uniform(accept_key, (count,)) < rate
    return select(is_accepted, proposals, residuals), CrossingInfo(rate, fell_back)


def _brownian_proposal(gap: Gap, noise: Array, residual: Array) -> tuple[Array, Scalar]:
    """The modified diffusion bridge on the transformed scale, and its chance of acceptance."""
    proposal = brownian_bridge(noise, gap.duration, gap.steps)
    new, old = jax.vmap(lambda r: path_term(gap.transform, gap.span, gap.duration, r, gap.steps))(
        jnp.stack([proposal, residual])
    )
    return proposal, jnp.where(jnp.isfinite(new), jnp.exp(jnp.minimum(new - old, 0.0)), 0.0)
