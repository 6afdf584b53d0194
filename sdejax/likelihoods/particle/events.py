"""One particle's way from event to event: a jump, a reaction, or a point of the grid.

Each wait is drawn at rates that are frozen until the next event, and a weight puts right what they
do meanwhile. So jumps fall at their own times, any number of them in a step, and the only bias is
that of the diffusion's step and of the trapezoid rule.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..._compile.degree import AFFINE, CONSTANT, degree
from ..._compile.runtime import select
from ..._numerics import linalg
from ..._numerics.kalman import Measurement
from ..._numerics.streams import Stream
from ...model.forcing import with_inputs
from ...model.jumps import declared_jumps, jump_rates
from ...model.sizes import size_from
from ...paths.jumps import possible_hazards
from ...paths.schemes import State
from .moves import Passage, tilted

Rates = Float[Array, " kinds"]

_LEAST_JUMPS = 0.01  # proposed in an interval, since a rate of zero may rise before the next event
_LEAST_RATIO = 0.05  # of a conditioned hazard to the true one
_NEWTON_STEPS = 3
_FARTHEST = 6.0  # of a size's noise, while Newton's method looks for it


class Way(NamedTuple):
    """Where a particle is within its interval."""

    y: tuple[Scalar, ...]
    position: Scalar  # in steps of the grid
    log_weight: Scalar  # of the true rates over the frozen ones
    tilt: Scalar | None  # the log density of the guide over that of the frozen rates
    held: Scalar | None  # the length of a last step that is to meet exact observations
    counts: tuple[Scalar, ...]


def _chosen(weights: Float[Array, " n"], uniform: Scalar) -> Bool[Array, " n"]:
    """One of them, in proportion; or none, if all are zero."""
    sums = [0 * uniform]
    for weight in jnp.unstack(weights):
        sums.append(sums[-1] + weight)
    is_past = jnp.stack(sums) >= uniform * sums[-1]
    return is_past[1:] & ~is_past[:-1]


def _picked(is_chosen: Bool[Array, " n"], options: Any) -> Any:
    """The first option stands for none."""
    found = options[0]
    for flag, option in zip(jnp.unstack(is_chosen)[1:], options[1:], strict=True):
        found = select(flag, option, found)
    return found


@dataclasses.dataclass(frozen=True)
class _Events:
    passage: Passage  # whose doses have been given
    is_steady: bool  # the rates are constant from one event to the next

    @property
    def least_rate(self) -> Scalar:
        duration = self.passage.row.duration
        return jnp.where(duration > 0, _LEAST_JUMPS / duration, 0.0)

    def sde_at(self, t: Scalar) -> tuple[Any, Any]:
        forcing = self.passage.row.forcing
        return with_inputs(self.passage.unit.sde, forcing.levels(t)), forcing.inside(t)

    def clock(self, position: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The time, and how long it is until the grid's next point and until the end."""
        row, dt = self.passage.row, self.passage.dt
        ends = jnp.floor(position) + 1, row.steps
        return row.time + position * dt, *((end - position) * dt for end in ends)  # pyright: ignore[reportReturnType]

    def later(self, position: Scalar, wait: Scalar, window: Scalar) -> Scalar:
        return jnp.where(wait < window, position + wait / self.passage.dt, jnp.floor(position) + 1)

    @staticmethod
    def correction(
        frozen: Rates, before: Rates, after: Rates, fired: Bool[Array, " kinds"], wait: Scalar
    ) -> Scalar:
        ratio = jnp.where(fired, after / frozen, 1.0).prod()
        return jnp.log(ratio) + (frozen - (before + after) / 2).sum() * wait


class ReactionEvents(_Events):
    """Gillespie's direct method, with the conditioned hazards of Golightly and Wilkinson (2015)."""

    def rates(self, t: Scalar, x: State) -> Rates:
        return possible_hazards(*self.sde_at(t), x)

    def _ratios(self, t: Scalar, x: State, hazards: Rates, left: Scalar) -> Rates:
        """From a Gaussian guess at the reactions that remain, given the next measurements."""
        changes = self.passage.unit.sde.stoichiometry  # pyright: ignore[reportAttributeAccessIssue]
        middle = jnp.maximum(x + changes @ hazards * left / 2, x / 2)
        expected = self.rates(t + left / 2, middle) * left
        ahead = self.passage.ahead(jnp.maximum(x + changes @ expected, 0), jnp.asarray(False))
        reach = ahead.matrix @ changes
        # Counts are whole, and exact columns may be tied by a conservation law.
        variance = ahead.variance + 0.01 * (reach**2).sum(1) + jnp.all(reach == 0, axis=1)
        covariance = (reach * expected) @ reach.T + jnp.eye(len(reach)) * variance
        ratios = 1 + linalg.solve_positive(covariance, ahead.value) @ reach
        return jnp.where(ratios > _LEAST_RATIO, ratios, _LEAST_RATIO)

    def advance(self, way: Way, stream: Stream, index: Int[Array, ""], is_blind: Array) -> Way:
        x, (t, window, left) = jnp.stack(way.y), self.clock(way.position)
        frozen = before = self.rates(t, x)
        if not self.is_steady:
            frozen = (before + self.rates(t + jnp.minimum(window, 1 / before.sum()), x)) / 2
            frozen += self.least_rate / len(frozen)
        used, longest, ratios = frozen, window, None
        if way.tilt is not None:  # which is computed afresh, at the least, as the end draws near
            ratios = self._ratios(t, x, frozen, left)
            used = jnp.where(is_blind, frozen, frozen * ratios)
            longest = jnp.minimum(window, jnp.maximum(left / 2, self.passage.row.duration / 8))
        wait = -jnp.log(stream.uniform(index)) / used.sum()
        fired = _chosen(used, stream.uniform(index, 1)) & (wait < longest)
        wait = jnp.minimum(wait, longest)
        if not self.is_steady:
            term = self.correction(frozen, before, self.rates(t + wait, x), fired, wait)
            way = way._replace(log_weight=way.log_weight + term)
        if ratios is not None and way.tilt is not None:
            term = jnp.log(jnp.where(fired, ratios, 1.0).prod()) - frozen @ (ratios - 1) * wait
            way = way._replace(tilt=way.tilt + term)
        x += self.passage.unit.sde.stoichiometry @ fired.astype(x.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        position = jnp.where(jnp.isnan(wait), jnp.nan, self.later(way.position, wait, window))
        counts = (way.counts[0] + fired.any(),)
        return way._replace(y=jnp.unstack(x), position=position, counts=counts)


class _Aim(NamedTuple):
    """The next measurements, given what happens now and no later jump."""

    residual: Float[Array, " c"]
    reach: Float[Array, "c d"]  # of the size's noise


def _factor(covariance: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """A measurement that nothing can change steers nothing."""
    return linalg.cholesky(covariance + jnp.eye(len(covariance)) * (covariance == 0))


def _steered(aim: _Aim, rest: Float[Array, "c c"]) -> tuple[Array, Array]:
    """The mean and the covariance of the noise that has this reach, given the measurements."""
    chol = _factor(aim.reach @ aim.reach.T + rest)
    white = linalg.solve_lower(chol, aim.reach)
    return linalg.solve_lower(chol, aim.residual) @ white, jnp.eye(white.shape[1]) - white.T @ white


class _Guide:
    """A Gaussian guess at the next measurements for each outcome: no jump, or one of each kind.

    Jumps after that one are a second Gaussian, with the moments of a compound Poisson sum.
    """

    def __init__(
        self, events: "JumpEvents", t: Scalar, x: State, window: Scalar, left: Scalar, sizes: list
    ):
        passage = events.passage
        scheme, sde = passage.scheme, passage.unit.sde
        self.driven = scheme.driven(sde, passage.row.forcing)
        self.clip = functools.partial(scheme.region.clip, sde)
        self.t, self.x, self.window, self.left = t, x, window, left
        self.drift = self.driven.drift(t, x)
        self.ahead: Measurement = passage.ahead(x + self.drift * left, jnp.asarray(False))
        self.reach = self.ahead.matrix @ scheme.root(self.driven, t, x)
        blank = _Aim(self.ahead.value, jnp.zeros(self.ahead.matrix.shape))
        self.aims = [blank, *map(self._aim, sizes)]

    def rest(self, duration: Scalar) -> Float[Array, "c c"]:
        return self.reach @ self.reach.T * duration + jnp.eye(len(self.reach)) * self.ahead.variance

    def effect(self, size: State, wait: Scalar) -> Float[Array, " c"]:
        """On the measurements, of a jump after this wait. A regime acts only through the drift."""
        change = self.driven.drift(self.t, self.clip(self.x + size)) - self.drift
        return self.ahead.matrix @ (size + change * (self.left - wait))

    def _aim(self, size: Any) -> _Aim:
        def effect(noise: Array) -> tuple[Array, Array]:
            return (value := self.effect(size(noise), self.window / 2)), value

        def about(noise: Any) -> _Aim:
            reach, value = jax.jacfwd(effect, has_aux=True)(noise)
            return _Aim(self.ahead.value - value + reach @ noise, reach)

        aim = about(origin := np.zeros(len(self.x), self.x.dtype))
        for _ in range(_NEWTON_STEPS * (degree(size, origin) > AFFINE)):
            aim = about(jnp.clip(_steered(aim, self.rest(self.left))[0], -_FARTHEST, _FARTHEST))
        return aim

    def outlook(self, rates: Rates) -> tuple[Float[Array, " outcomes"], Float[Array, " outcomes"]]:
        """The measurements' density, up to a factor; and the share of it with no later jump."""
        shifts = jnp.stack([self.ahead.value - aim.residual for aim in self.aims[1:]])
        shares = rates / (rates.sum() + jnp.finfo(rates.dtype).tiny)
        mean, square = shares @ shifts, (shifts.T * shares) @ shifts
        square += sum(s * a.reach @ a.reach.T for s, a in zip(shares, self.aims[1:], strict=True))
        # The effects are only roughly known, which matters where no noise reaches a measurement.
        rest = self.rest(self.left) + jnp.eye(len(mean)) * (shifts**2).sum(0) / 400
        exponents, factors = [], []
        for number, aim in enumerate(self.aims):
            expected = rates.sum() * (self.left - self.window / (2 if number else 1))
            chance, covariance = -jnp.expm1(-expected), rest + aim.reach @ aim.reach.T
            count = jnp.where(chance > 0, expected / chance, 1.0)
            spread = count * (square + (expected - count) * jnp.outer(mean, mean))
            for weight, residual, chol in (
                (1 - chance, aim.residual, _factor(covariance)),
                (chance, aim.residual - count * mean, _factor(covariance + spread)),
            ):
                white = linalg.solve_lower(chol, residual)
                exponents.append(jnp.where(weight > 0, -white @ white / 2, -jnp.inf))
                factors.append(weight / linalg.diagonal(chol).prod())
        exponents = jnp.stack(exponents)
        terms = (jnp.stack(factors) * jnp.exp(exponents - exponents.max())).reshape(-1, 2)
        densities = terms.sum(1)
        is_usable = jnp.isfinite(densities.sum())
        alone = jnp.where(densities > 0, terms[:, 0] / densities, 0.0)
        return jnp.where(is_usable, densities, 1.0), jnp.where(is_usable, alone, 0.0)


class JumpEvents(_Events):
    """A diffusion's steps, on a grid to which the times of its jumps are added."""

    def rates(self, t: Scalar, x: State) -> Rates:
        rates = jump_rates(*self.sde_at(t), x)
        return jnp.where(rates >= 0, rates, jnp.nan)

    def sizes(self, t: Scalar, x: State, stream: Stream, index: Array) -> list[Any]:
        """Each as a function of its noise."""
        jumps, stream = declared_jumps(*self.sde_at(t), x), stream.branch(0)
        return [functools.partial(size_from, j.size, stream=stream, index=index) for j in jumps]

    def stretch(self, t: Scalar, duration: Scalar) -> Passage:
        row = self.passage.row._replace(time=t, duration=duration, steps=np.int32(1))
        return self.passage._replace(row=row)

    def _frozen(self, t: Scalar, x: State, window: Scalar, before: Rates) -> Rates:
        if self.is_steady:
            return before
        scheme, unit, row = self.passage.scheme, self.passage.unit, self.passage.row
        horizon = jnp.minimum(window, 1 / before.sum())
        x += scheme.driven(unit.sde, row.forcing).drift(t, x) * horizon
        after = self.rates(t + horizon, scheme.region.clip(unit.sde, x))
        after = jnp.where(after < jnp.inf, after, before)
        return (before + after) / 2 + self.least_rate

    def advance(self, way: Way, stream: Stream, index: Int[Array, ""], is_blind: Array) -> Way:
        passage, y, (t, window, left) = self.passage, jnp.stack(way.y), self.clock(way.position)
        clip = functools.partial(passage.scheme.region.clip, passage.unit.sde)
        x, sizes = clip(y), self.sizes(t, clip(y), stream, index)
        before = self.rates(t, x)
        frozen = self._frozen(t, x, window, before)
        total = frozen.sum() + jnp.finfo(frozen.dtype).tiny
        chance = -jnp.expm1(-total * window)
        chances = jnp.append(1 - chance, chance * frozen / total)
        guide = None if way.tilt is None else _Guide(self, t, x, window, left, sizes)
        densities, alone = guide.outlook(frozen) if guide else (1.0, None)
        used = jnp.where(is_blind, chances, chances * densities)
        outcome = _chosen(used, stream.uniform(index))
        fired, fires = outcome[1:], outcome[1:].any()
        wait = jnp.where(fires, -jnp.log1p(-stream.uniform(index, 1) * chance) / total, window)
        is_held = ~fires & (way.position + 1 >= passage.row.steps) & (way.held is not None)
        normals = stream.normals(index, passage.noises + len(x), 3)
        noise, size_noise = normals[: passage.noises], normals[passage.noises :]

        def size_of(sizes: list[Any]) -> State:
            return _picked(outcome, [0 * x, *(size(size_noise) for size in sizes)])

        if guide and way.tilt is not None:
            share, term = _picked(outcome, jnp.unstack(alone)), jnp.zeros(())  # pyright: ignore[reportArgumentType]
            is_free = is_blind | (stream.uniform(index, 2) > share)
            if any(degree(size, size_noise) != CONSTANT for size in sizes):
                steered = _steered(_picked(outcome, guide.aims), guide.rest(left))
                size_noise, term = tilted(*steered, size_noise, is_free)
            if passage.noises:
                residual = guide.ahead.value - guide.effect(size_of(sizes), wait)
                aim = _Aim(residual, guide.reach * jnp.sqrt(jnp.where(is_held, 0.0, wait)))
                steered = _steered(aim, guide.rest(jnp.where(is_held, left, left - wait)))
                noise, more = tilted(*steered, noise, is_free)
                term += more
            ratio = jnp.where(outcome, densities, 0.0).sum() / (chances @ densities)
            # A way that the guide would hardly take only needs a tilt that is low enough.
            ratio *= share * jnp.exp(jnp.minimum(term, 60.0)) + 1 - share
            way = way._replace(tilt=way.tilt + jnp.log(ratio))
        moved = self.stretch(t, wait).blind(y, jnp.int32(0), noise)
        if not self.is_steady:  # `pinned` does the rest, for a step that is held
            after = jnp.where(is_held, 0.0, self.rates(t + wait, clip(moved)))
            term = self.correction(frozen, before, after, fired, wait)
            way = way._replace(log_weight=way.log_weight + term)
        jumped = clip(clip(moved) + size_of(self.sizes(t + wait, clip(moved), stream, index)))
        y = jnp.where(is_held, y, jnp.where(fires, jumped, moved))
        position = self.later(way.position, wait, window)
        position = jnp.where(jnp.isfinite(y.sum() + total), position, jnp.nan)
        return way._replace(
            y=jnp.unstack(y),
            position=position,
            held=None if way.held is None else jnp.where(is_held, window, 0.0),
            counts=jnp.unstack(jnp.stack(way.counts) + fired),
        )

    def pinned(self, way: Way, noise: Float[Array, " k"]) -> tuple[State, Scalar]:
        """The last step, which meets the exact observations; and its log weight."""
        end, held = self.passage.row.time + self.passage.row.duration, way.held
        assert held is not None
        y, log_density = self.stretch(end - held, held).pinned(jnp.stack(way.y), noise)
        if not self.is_steady:
            x = self.passage.scheme.region.clip(self.passage.unit.sde, y)
            log_density -= self.rates(end, x).sum() * held / 2
        return y, log_density
