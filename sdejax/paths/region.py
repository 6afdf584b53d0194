"""Where the states live, and the coordinates in which they are stepped.

A path carries a coordinate that may lie past a bound. The coefficients are taken at the bound, and
the bound is reported. So a state stays there if its drift and noise vanish, and leaves if its drift
points inward. A state whose noise is proportional to itself is carried as its logarithm.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar, ScalarLike

from .._numerics import linalg
from ..model.sde import SDE


def declared_bounds(sde: SDE) -> dict[int, tuple[Any, Any]]:
    """By position of the state, with infinity for no bound."""
    declared = sde.state_bounds() or {}
    for name, pair in declared.items():
        if name not in sde.states or not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                f"`state_bounds` gave {name!r}: {pair!r}. It must map some of the states "
                f"{list(sde.states)} to `(lower, upper)`, with None for no bound."
            )
    return {
        sde.states.index(name): (-np.inf if low is None else low, np.inf if high is None else high)
        for name, (low, high) in declared.items()
    }


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, float) and np.isinf(bound)


@dataclasses.dataclass(frozen=True)
class Region:
    """It has no bounds and no logarithms by default."""

    bounds: tuple[tuple[int, float, float], ...] = ()  # a state, its lower and its upper bound
    logged: tuple[int, ...] = ()
    moving: tuple[int, ...] = ()  # states whose declared bounds are parameters
    proportional: tuple[int, ...] = ()  # states whose noise keeps them from ever reaching zero
    conserved: tuple[tuple[float, ...], ...] = ()
    relative: tuple[int, ...] = ()  # states that only the guide takes in their logarithms

    def limits(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
        """The bounds that are the same whatever the parameters."""
        lower, upper = np.full(dimension, -np.inf), np.full(dimension, np.inf)
        for state, low, high in self.bounds:
            if state not in self.moving:
                lower[state], upper[state] = low, high
        return lower, upper

    def pairs(self, sde: SDE) -> dict[int, tuple[Any, Any]]:
        fixed = {state: (low, high) for state, low, high in self.bounds}
        return fixed | {state: declared_bounds(sde)[state] for state in self.moving}

    def clip(self, sde: SDE, y: Float[Array, " d"], inside: bool = False) -> Float[Array, " d"]:
        """With `inside`, just within the bounds, where the coefficients have derivatives."""
        if not self.bounds:
            return y
        entries, margin = list(jnp.unstack(y)), inside * 16 * float(jnp.finfo(y.dtype).eps)
        for state, pair in self.pairs(sde).items():
            for bound, sign in zip(pair, (1, -1), strict=True):
                if not _is_infinite(bound):
                    bound = bound + sign * margin * (1e-3 + abs(bound))
                    # A selection, unlike a maximum, passes on no NaN from a derivative there.
                    past = entries[state] < bound if sign > 0 else entries[state] > bound
                    entries[state] = jnp.where(past, bound, entries[state])
        return jnp.stack(entries)

    def room(self, sde: SDE, x: Float[Array, " d"], root: Float[Array, "d k"]) -> Scalar:
        """Near zero if a step with this root could reach a bound, and otherwise one."""
        room = jnp.ones(())
        for state, pair in self.pairs(sde).items():
            variance = root[state] @ root[state]
            for bound in pair:
                if not _is_infinite(bound):
                    square = (x[state] - bound) ** 2
                    room = jnp.where(square < room * variance, square / variance, room)
        return room

    def _on_logged(self, function: Any, values: Any, other: Any = None) -> Any:
        if not self.logged:
            return values if other is None else other
        rest = jnp.unstack(values if other is None else other)
        return jnp.stack(
            [
                function(x) if i in self.logged else rest[i]
                for i, x in enumerate(jnp.unstack(values))
            ]
        )

    def coordinates(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return self._on_logged(jnp.log, x)

    def unlogged(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return self._on_logged(jnp.exp, y)

    def state(self, sde: SDE, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.unlogged(self.clip(sde, y))

    def reported(self, sde: SDE, y: Float[Array, " d"]) -> Float[Array, " d"]:
        """`state`, where what clipping adds to a conserved total is taken from it in proportion."""
        x = self.state(sde, y)
        if not self.conserved or not self.bounds:
            return x
        rows: Any = np.array(self.conserved)
        weighted = rows * jnp.abs(x)
        metric = weighted @ rows.T + jnp.finfo(x.dtype).tiny ** 0.25 * np.eye(len(rows))
        return x - linalg.solve_positive(metric, rows @ (x - self.unlogged(y))) @ weighted

    def stretch(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        """The derivative of each state in its coordinate."""
        return self._on_logged(jnp.exp, y, jnp.ones_like(y))

    def charted(self, sde: SDE) -> SDE:
        return _InLogarithms(sde, self) if self.logged else sde


class _InLogarithms(SDE):
    """The equation of the coordinates, by Itô's formula."""

    sde: SDE
    region: Region = eqx.field(static=True)

    def _held(self, y: Array) -> Array:
        """A state may decay without end. Its relative rates settle long before it underflows."""
        least = 0.45 * float(np.log(jnp.finfo(y.dtype).tiny))
        return self.region._on_logged(lambda entry: jnp.where(entry < least, least, entry), y)

    def drift(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " d"]:
        x = self._held(x)
        half = np.isin(np.arange(len(x)), self.region.logged) / 2
        drift = self.sde.drift(t, self.region.unlogged(x)) * self._shrink(x)
        return drift - half * linalg.diagonal(self.covariance(t, x))

    def _shrink(self, y: Array) -> Array:
        return self.region.stretch(-y)  # a quotient's derivatives would overflow sooner

    def diffusion(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d k"]:
        x = self._held(x)
        return self.sde.diffusion(t, self.region.unlogged(x)) * self._shrink(x)[:, None]

    def covariance(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        x = self._held(x)
        shrink = self._shrink(x)
        return self.sde.covariance(t, self.region.unlogged(x)) * shrink * shrink[:, None]

    def in_domain(self, t: ScalarLike, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self.sde.in_domain(t, self.region.unlogged(x))
