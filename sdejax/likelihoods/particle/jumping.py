"""The particle filter of a process that jumps: each particle keeps its own clock."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._compile.runtime import select
from ..._numerics.leaves import Leaf
from ..._numerics.streams import Stream
from .events import JumpEvents, ReactionEvents, Way
from .likelihood import ROW_COST, Crossed, Each, ParticleLikelihood
from .moves import BLIND_SHARE, Passage, log_mixture_ratio

_EXACT_BLIND_SHARE = 0.1  # as blind particles seldom meet an exact observation
_GUIDE_COST = 3.0  # a guided event, over a blind one


class JumpLikelihood(ParticleLikelihood):
    """A particle that has over `most_events` in one interval is lost."""

    most_events: Int[Leaf, ""]
    usual_events: Float[Leaf, ""]  # of an interval's busiest particle, for counting the work
    is_steady: bool = eqx.field(static=True)  # the rates are constant between events
    has_grid: bool = eqx.field(static=True)  # or else one step an interval leaves no bias

    @property
    def steps(self) -> float:
        counts, outline = np.asarray(self.intervals.steps), self.problem.outline
        events = counts.max(0).sum() + float(self.usual_events) * counts.shape[1]
        each = (len(outline.states) + outline.jump_kinds) * (_GUIDE_COST if self.is_guided else 1)
        return float(self.particles * len(counts) * (events * each + ROW_COST * counts.shape[1]))

    def with_steps(self, counts: Int[np.ndarray, "units rows"]) -> Self:
        return super().with_steps(counts if self.has_grid else np.ones_like(counts))

    def _events(self, passage: Passage) -> Any:
        forcing = dataclasses.replace(passage.row.forcing, keep=None, bolus=None)
        kind = ReactionEvents if self.problem.outline.is_counted else JumpEvents
        return kind(passage._replace(row=passage.row._replace(forcing=forcing)), self.is_steady)

    def _crossed(self, each: Each, y: tuple, steps: Array, most: Array, stream: Stream) -> Crossed:
        outline, choices, ends = self.problem.outline, stream.branch(-1), stream.branch(-2)
        share = _EXACT_BLIND_SHARE if len(outline.exact) else BLIND_SHARE
        is_pinned = bool(len(outline.exact)) and not outline.is_counted

        def dosed(passage: Passage, y: Array, _: Array) -> tuple:
            return jnp.unstack(self.scheme.jump(passage.unit.sde, passage.row.forcing, y))

        def advance(carry: tuple[Array, Way]) -> tuple[Array, Way]:
            noises = stream.branch(carry[0])

            def one(passage: Passage, _: Array, index: Array, way: Way) -> Way:
                is_blind = choices.uniform(index) < share
                moved = self._events(passage).advance(way, noises, index, is_blind)
                return select(way.position < steps, moved, way)

            return carry[0] + 1, each(one, carry[1].y, carry[1])

        def arrive(passage: Passage, y: Array, index: Array, way: Way) -> tuple:
            log_weight = way.log_weight + (
                0 if way.tilt is None else log_mixture_ratio(way.tilt, share)
            )
            if is_pinned:
                pinned, term = self._events(passage).pinned(
                    way, ends.normals(index, passage.noises)
                )
                y, log_weight = jnp.where(steps > 0, pinned, y), log_weight + term
            y = jnp.where(way.position >= steps, y, jnp.nan)  # and so it takes no more events
            return jnp.unstack(y), jnp.where(steps > 0, log_weight + measured(passage, y), 0.0)

        def measured(passage: Passage, y: Array) -> Scalar:
            if not outline.is_counted:
                return passage.log_density(y)
            total = self.problem.checked_densities(passage.unit, y, passage.row.observed).sum()
            return jnp.where(((y >= 0) & (y == jnp.floor(y))).all(), total, -jnp.inf)

        def goes_on(carry: tuple[Array, Way]) -> Array:
            return (carry[1].position < steps).any() & (carry[0] < most + self.most_events)

        zero = jnp.zeros(self.particles)
        tilt, held = (zero if is_needed else None for is_needed in (self.is_guided, is_pinned))
        way = Way(each(dosed, y), zero, zero, tilt, held, (zero,) * outline.jump_kinds)
        way = jax.lax.while_loop(goes_on, advance, (jnp.int32(0), way))[1]
        y, log_weights = each(arrive, way.y, way)
        return Crossed(y, log_weights, way.counts)
