"""One state's stationary distribution: the speed measure exp(∫ 2 drift / variance) / variance.

It is normalised by quadrature in a coordinate y that covers the whole line, on a grid that closes
in on the mass over a few rounds, so that no scale need be known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Scalar
from numpyro.distributions.transforms import Transform

from .sde import SDE, is_defined

_POINTS, _ROUNDS = 256, 4
_NEGLIGIBLE = 30.0  # in log density
_SHARES, _WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class _Chart(Transform):
    """From y to the state. Either bound may be infinite."""

    def __init__(self, lower: Array, upper: Array):
        self.has_lower, self.has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        self.lower = jnp.where(self.has_lower, lower, jnp.where(self.has_upper, upper - 1, 0.0))
        self.upper = jnp.where(self.has_upper, upper, self.lower + 1)
        self.is_bounded = self.has_lower | self.has_upper

    def _choose(self, both: Any, lower: Any, upper: Any, neither: Any) -> Array:
        one = jnp.where(self.has_lower, lower, jnp.where(self.has_upper, upper, neither))
        return jnp.where(self.has_lower & self.has_upper, both, one)

    def __call__(self, x: Any) -> Array:
        y = jnp.where(self.is_bounded, x, 0.0)
        between = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(y)
        return self._choose(between, self.lower + jnp.exp(y), self.upper - jnp.exp(-y), x)

    def _inverse(self, y: Any) -> Array:
        above = jnp.log(jnp.where(self.has_lower, y - self.lower, 1.0))
        below = jnp.log(jnp.where(self.has_upper, self.upper - y, 1.0))
        return jnp.where(self.is_bounded, above - below, y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        between = jnp.log(self.upper - self.lower) - jax.nn.softplus(x) - jax.nn.softplus(-x)
        return self._choose(between, x, -x, 0.0)

    def limits(self) -> tuple[Array, Array]:
        """As far as y can go before the state is lost to rounding."""
        digits = -float(np.log(jnp.finfo(self.lower.dtype).eps))
        far = jnp.where(self.is_bounded, 0.8 * digits, np.exp(0.8 * digits))
        low, high = (jnp.where(b == 0, 1.2, 0.6) * digits for b in (self.lower, self.upper))
        return -jnp.where(self.has_lower, low, far), jnp.where(self.has_upper, high, far)

    def tree_flatten(self) -> tuple:
        return (self.lower, self.upper), (("lower", "upper"), {})


class _Grid(NamedTuple):
    """Points y = centre + scale sinh(u), evenly spaced in u."""

    centre: Scalar
    scale: Scalar
    low: Scalar
    high: Scalar

    @property
    def u(self) -> Float[Array, " points"]:
        low, high = (jnp.arcsinh((end - self.centre) / self.scale) for end in (self.low, self.high))
        return jnp.linspace(low, high, _POINTS)

    def y(self, u: Array) -> Array:
        return self.centre + self.scale * jnp.sinh(u)

    def stretch(self, u: Array) -> Array:
        return self.scale * jnp.cosh(u)


class SpeedMeasure(dist.Distribution):
    """Its density is NaN if it has no finite mass, or has some where the SDE is not defined."""

    support: Any = dist.constraints.real  # pyright: ignore[reportIncompatibleMethodOverride]

    def __init__(self, sde: SDE, index: int):
        super().__init__(validate_args=False)
        self.sde, self.index = sde, index
        self.own_transform = _Chart(*self._bounds())
        first = _Grid(jnp.zeros(()), jnp.full((), 1e-4), *self.own_transform.limits())
        self.grid: _Grid = jax.lax.stop_gradient(
            jax.lax.fori_loop(0, _ROUNDS, lambda _, grid: self._closer(grid), first)
        )
        u = self.grid.u
        self.potential, logs = self._tabulated(self.grid)
        y, masses = self.grid.y(u), logs + jnp.log(self.grid.stretch(u) * (u[1] - u[0]))
        # Past either end, the density is taken to go on falling as it does there.
        ends, inner = np.array([0, -1]), np.array([1, -2])
        decay = (logs[inner] - logs[ends]) / jnp.abs(y[inner] - y[ends])
        matters = masses > masses.max() - 0.6 * _NEGLIGIBLE
        tails = logs[ends] - jnp.log(jnp.where(decay > 1e-3 / (1 + jnp.abs(y[ends])), decay, 1.0))
        self.tails = jnp.where(matters[ends], tails, -jnp.inf)
        masses = masses.at[ends].add(-np.log(2))
        total = logsumexp(jnp.append(masses, self.tails))
        self.shares, self.decay = jnp.exp(masses - total), decay
        is_sound = ~(matters[ends] & ~(self.own_transform.is_bounded & (decay > 1e-3))).any()
        is_sound &= ~(matters & jnp.isinf(jnp.roll(logs, 1) + jnp.roll(logs, -1)))[1:-1].any()
        is_sound &= jnp.abs(self.shares[::2].sum() - self.shares[1::2].sum()) < 0.05
        self.log_total = total + jnp.where(is_sound, 0.0, jnp.nan)
        # Weighing by the density itself gives a centre and a width whatever the tails.
        weights = self.shares * jnp.exp(logs - total)
        self.stand_in = (weights @ y / weights.sum(), 1 / (np.sqrt(4 * np.pi) * weights.sum()))

    def _coefficients(self, state: Array) -> tuple[Array, Array, Array]:
        """The drift and the variance at these states, and whether the state can be there."""

        def one(value: Scalar) -> tuple[Array, Array, Array]:
            t, i = jnp.zeros(()), self.index
            x = jnp.where(np.arange(len(self.sde.states)) == i, value, 1.0)
            variance = self.sde.covariance(t, x)[i, i]
            return self.sde.drift(t, x)[i], variance, is_defined(self.sde, t, x) & (variance > 0)

        return jnp.vectorize(one)(state)

    def _bounds(self) -> tuple[Array, Array]:
        """Those declared; or else any of -1, 0 and 1 at which the noise ends."""
        if (pair := (self.sde.state_bounds() or {}).get(self.sde.states[self.index])) is not None:
            lower, upper = (
                jnp.asarray(default if bound is None else bound, float)
                for bound, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
            return lower, upper
        probes = jnp.array([[0, -1e-6], [-1, -1 - 1e-6], [1, 1 + 1e-6]])
        is_edge = ~self._coefficients(probes)[2].all(1)
        lower = jnp.where(is_edge[0], 0.0, jnp.where(is_edge[1], -1.0, -np.inf))
        return lower.astype(probes.dtype), jnp.where(is_edge[2], 1.0, np.inf).astype(probes.dtype)

    def _rise(self, grid: _Grid, start: Array, end: Array) -> Array:
        """The integral of 2 drift / variance between values of u, by Gauss's rule."""
        chart, width = self.own_transform, end - start
        u = start[..., None] + width[..., None] * _SHARES
        drift, variance, _ = self._coefficients(chart(grid.y(u)))
        stretch = jnp.exp(chart.log_abs_det_jacobian(grid.y(u), None)) * grid.stretch(u)
        return (2 * drift / variance * stretch * _WEIGHTS).sum(-1) * width

    def _tabulated(self, grid: _Grid) -> tuple[Array, Array]:
        """That integral from the grid's centre, and the log density of y, up to a constant."""
        chart, u = self.own_transform, grid.u
        rises = self._rise(grid, u[:-1], u[1:])
        is_right = jnp.arange(_POINTS - 1) >= jnp.abs(u).argmin()
        potential = jnp.pad(jnp.cumsum(jnp.where(is_right, rises, 0.0)), (1, 0))
        potential -= jnp.pad(jax.lax.cumsum(jnp.where(is_right, 0.0, rises), reverse=True), (0, 1))
        _, variance, is_inside = self._coefficients(chart(grid.y(u)))
        logs = potential - jnp.log(variance) + chart.log_abs_det_jacobian(grid.y(u), None)
        return potential, jnp.where(is_inside & (logs < jnp.inf), logs, -jnp.inf)

    def _closer(self, grid: _Grid) -> _Grid:
        y, logs = grid.y(grid.u), self._tabulated(grid)[1]
        masses, sides = logs + jnp.log(grid.stretch(grid.u)), jnp.pad(logs, 1, mode="edge")
        drops = jnp.stack([logs - sides[:-2], logs - sides[2:]])
        # A peak may hide between two points, and be higher by as much as they fall away.
        hidden = jnp.where((drops >= 0).all(0) & jnp.isfinite(drops).all(0), drops.max(0), 0.0)

        def extent(inside: Array) -> tuple[Array, Array]:
            last = _POINTS - inside[::-1].argmax()
            return y[jnp.maximum(inside.argmax() - 1, 0)], y[jnp.minimum(last, _POINTS - 1)]

        begin, end = extent(logs >= logs.max() - 3)
        span = extent(masses + hidden >= masses.max() - _NEGLIGIBLE)
        return jax.lax.stop_gradient(_Grid(y[logs.argmax()], (end - begin) / 16, *span))

    def log_prob(self, value: Any) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        grid, points = self.grid, self.grid.u
        u = jnp.arcsinh((self.own_transform.inv(value) - grid.centre) / grid.scale)
        nearest = jnp.abs(points - u[..., None]).argmin(-1)
        potential = self.potential[nearest] + self._rise(grid, points[nearest], u)
        density = potential - jnp.log(self._coefficients(value)[1]) - self.log_total
        return jnp.where(jnp.isfinite(u), density, -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        share, u = jr.uniform(key, sample_shape), self.grid.u
        heights = self.shares.at[np.array([0, -1])].multiply(2)
        below = jnp.exp(self.tails[0] - self.log_total)
        totals = below + jnp.pad(jnp.cumsum((heights[1:] + heights[:-1]) / 2), (1, 0))
        y = self.grid.y(jnp.interp(share, totals, u))
        y += jnp.where(share < below, jnp.log(share / below) / self.decay[0], 0.0)
        beyond = jnp.log((1 - share) / (1 - totals[-1])) / self.decay[1]
        y -= jnp.where((share > totals[-1]) & (self.decay[1] > 0), beyond, 0.0)
        return self.own_transform(y) + 0 * self.log_total
