"""Doses whose lag, fraction or duration is a parameter.

An interval of the table is cut into as many pieces as such doses could need. A unit's parameters
then move the cuts to the times at which its doses arrive and its infusions end, so no step ever
straddles one, and the likelihood is as exact as for doses at known times. The change points of the
coefficients join the same schedule.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._numerics.leaves import Leaf


class Given(NamedTuple):
    """One column's doses to a unit, as the table has them. Padding has no amount."""

    amount: Float[Leaf, "*batch doses"]
    start: Float[Leaf, "*batch doses"]
    end: Float[Leaf, "*batch doses"]  # the start, for a bolus or if the duration is a parameter
    until: Float[Leaf, "*batch doses"] | None = None  # the next reset, which cuts it off
    levels: Float[Leaf, "*batch doses inputs"] | None = None


class Piece(NamedTuple):
    """Which of the equal parts of an interval follows a node."""

    begin: Float[Leaf, "*batch"]
    end: Float[Leaf, "*batch"]
    index: Int[Leaf, "*batch"]  # pyright: ignore[reportIncompatibleMethodOverride]
    parts: Int[Leaf, "*batch"]
    opens: Bool[Leaf, "*batch"]  # False at every step of the piece but its first


class Moved(NamedTuple):
    """A step of a piece, once the cuts are in their places."""

    time: Scalar
    length: Scalar
    bolus: Float[Array, " d"]
    infusion: Float[Array, " d"]
    span: tuple[Scalar, Scalar]  # of the piece


class Schedule(NamedTuple):
    """A unit's events in order, with running totals that begin before the first."""

    time: Float[Array, " events"]
    dosed: Float[Array, "events+1 d"]
    rate: Float[Array, "events+1 d"]

    def with_events(self, times: Float[Array, " n"]) -> "Schedule":
        """With further events, at which nothing is dosed."""
        time = jnp.concatenate([self.time, times])
        order = jnp.argsort(time)
        passed = jnp.pad(jnp.cumsum(order < len(self.time)), (1, 0))
        return Schedule(time[order], self.dosed[passed], self.rate[passed])

    def moved(self, piece: Piece, t: Scalar, dt: Scalar) -> Moved:
        first, last = ((self.time < edge).sum() for edge in (piece.begin, piece.end))

        def passed(index: Array) -> Array:
            # Spare pieces come first and are empty, so that the last can meet an exact observation.
            return jnp.maximum(last - (piece.parts - 1 - index), first)

        def cut(index: Array) -> Scalar:
            is_event = (index > 0) & (passed(index) > first)
            time = jnp.where(is_event, self.time[jnp.maximum(passed(index) - 1, 0)], piece.begin)
            return jnp.where(index < piece.parts, time, piece.end)

        before, now = (
            jnp.where(piece.index > 0, passed(piece.index - 1), first),
            passed(piece.index),
        )
        length = (piece.end - piece.begin) / piece.parts
        begin, end = cut(piece.index), cut(piece.index + 1)
        stretch = (end - begin) / jnp.where(length > 0, length, 1.0)
        t = begin + (t - piece.begin - piece.index * length) * stretch
        bolus = (self.dosed[now] - self.dosed[before]) * piece.opens
        return Moved(t, dt * stretch, bolus, jnp.maximum(self.rate[now], 0.0), (begin, end))


def schedule(doses: list[tuple[Given, Leaf, Mapping[str, Any]]]) -> Schedule:
    """From each column's doses, the state that they go to as a row, and its parameters."""
    times, boluses, rates = [], [], []
    for given, state, parameters in doses:
        lag, fraction = parameters.get("lag", 0.0), parameters.get("fraction", 1.0)
        lasts, speed = parameters.get("duration", 0.0), parameters.get("rate", 0.0)
        is_valid = (lag >= 0) & (fraction >= 0) & (lasts >= 0) & (speed >= 0)
        if "rate" in parameters:  # of zero, for a bolus
            lasts = given.amount * fraction * (speed > 0) / jnp.where(speed > 0, speed, 1.0)
        duration = given.end - given.start + lasts
        amount = given.amount * fraction + jnp.where(is_valid, 0.0, jnp.nan)
        is_infused = duration > 0
        rate = jnp.where(is_infused, amount / jnp.where(is_infused, duration, 1.0), 0.0)
        end = given.end + lasts + lag
        arrives = given.amount > 0
        if given.until is not None:
            arrives, end = (
                arrives & (given.start + lag < given.until),
                jnp.minimum(end, given.until),
            )
        times += [
            jnp.where(arrives, given.start + lag, jnp.inf),
            jnp.where(arrives & is_infused, end, jnp.inf),
        ]
        boluses += [jnp.outer(amount * ~is_infused, state), jnp.zeros((len(amount), len(state)))]
        rates += [jnp.outer(rate, state), -jnp.outer(rate, state)]
    time = jnp.concatenate(times)
    order = jnp.argsort(time)
    dosed, rate = (
        jnp.pad(jnp.cumsum(jnp.concatenate(part)[order], axis=0), ((1, 0), (0, 0)))
        for part in (boluses, rates)
    )
    return Schedule(time[order], dosed, rate)
