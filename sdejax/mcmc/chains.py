"""Running chains: the one compiled loop, and the state that the host keeps between its calls."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._compile.devices import spread, spread_units
from .._compile.runtime import as_working, vmap
from .._numerics.random import key_from
from ..diagnostics.convergence import ess_bulk, has_moved
from .sampler import Draw, Sampler

_CHUNK_BYTES = 8e6  # larger arrays come fresh from the system in every call, which is slow


class Record(NamedTuple):
    """Draws, with leading axes (series, chains, draws)."""

    draw: Draw
    values: dict[str, Any]
    statistics: dict[str, Any]  # averaged over the moves since the draw before, but for the energy


def _swapped(tree: Any) -> Any:
    return jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), tree)


def _advance(
    capacity: int,
    first: Array,
    count: Array,
    thin: Array,
    sampler: Sampler,
    states: Any,
    seeds: Array,
) -> tuple[Any, Record]:
    # Series go innermost, as they are the more numerous and so the better to vectorise over.
    states, seeds = _swapped((states, seeds))

    def each_chain(function: Callable[..., Any], states: Any, iteration: Array) -> Any:
        # A key depends on the chain and the iteration alone, not on how the work is divided.
        def one(sampler: Sampler, state: Any, seed: Array) -> Any:
            return function(sampler, jr.fold_in(key_from(seed), iteration), state)

        return vmap(lambda *chain: vmap(one)(sampler, *chain))(states, seeds)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def move(states: Any, iteration: Array) -> tuple[Any, dict[str, Array]]:
        states, statistics = each_chain(
            lambda s, key, state: s.step(key, state), states, 2 * iteration
        )
        return states, {name: jnp.asarray(value, float) for name, value in statistics.items()}

    @jax.jit
    def look(states: Any, iteration: Array) -> tuple[Draw, dict[str, Array]]:
        def one(sampler: Sampler, key: Array, state: Any) -> tuple[Draw, dict[str, Array]]:
            draw = sampler.draw(key, state)
            return draw, sampler.problem.values(draw.point)

        return each_chain(one, states, 2 * iteration + 1)

    statistics = move.eval_shape(states, first)[1]

    def keep(index: Array, carry: tuple[Any, Record]) -> tuple[Any, Record]:
        def repeat(iteration: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            states, new = move(carry[0], iteration)
            means = jax.tree.map(lambda total, term: total + term / thin, carry[1], new)
            return states, means | {name: new[name] for name in new.keys() & {"energy"}}

        begin = first + index * thin
        states, means = jax.lax.fori_loop(
            begin, begin + thin, repeat, (carry[0], jax.tree.map(jnp.zeros_like, statistics))
        )
        record = Record._make((*look(states, begin), means))
        store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=2)
        return states, jax.tree.map(store, carry[1], _swapped(record))

    def room(one: Any) -> Array:
        return jnp.zeros((*one.shape[1::-1], capacity, *one.shape[2:]), one.dtype)

    empty = jax.tree.map(room, Record._make((*look.eval_shape(states, first), statistics)))
    states, records = jax.lax.fori_loop(jnp.zeros_like(count), count, keep, (states, empty))
    return _swapped(states), records


def joined(records: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=2), *records)


@dataclasses.dataclass
class Chains:
    sampler: Any  # a `Sampler`, of the kind that its method's stages expect
    states: Any
    seeds: np.ndarray  # (series, chains, 2)
    nodes: int
    faults: dict[int, Any]  # series with no positive density: the reason, the node, or None
    iteration: int = 0
    thin: int = 1  # moves for each draw
    spent: float = 0.0  # in work, as a likelihood counts it

    @property
    def work(self) -> float:
        """Of one move of every chain, or zero if the sampler does not count it."""
        return self.sampler.work * self.seeds[..., 0].size

    @property
    def capacity(self) -> int:
        """The most draws that one call returns."""
        problem = self.sampler.problem
        effects = problem.units * problem.structure.size(True)
        numbers = self.nodes * len(problem.outline.states) + 4 * effects
        return int(np.clip(_CHUNK_BYTES / (4 * self.seeds.size * numbers), 1, 100))

    @property
    def granule(self) -> int:
        """A call for fewer draws than this costs as much."""
        return 1

    def advance(self, count: int, thin: int | None = None) -> Record:
        """Make at most `capacity` draws."""
        thin = thin or self.thin
        counters = tuple(np.asarray(n, np.uint32) for n in (self.iteration, count, thin))
        shared, divided, axis = (
            (self.capacity, *counters),
            (self.sampler, self.states, self.seeds),
            0,
        )
        if len(self.seeds) == 1:
            shared, divided, axis = (*shared, self.sampler), divided[1:], 1
        if axis and self.seeds.shape[1] < jax.device_count() <= self.sampler.problem.units:
            self.states, record = spread_units(_advance, *shared, *divided)
        else:
            self.states, record = spread(
                _advance, shared, divided, axis, is_narrow=self.sampler.is_narrow
            )
        self.iteration += count * thin
        self.spent += count * thin * self.work
        return jax.tree.map(lambda part: part[:, :, :count], record)

    def run(self, count: int, thin: int | None = None) -> Record:
        """Make draws for warm-up, which looks at only a few of the states."""
        records = []
        for done in range(0, count, self.capacity):
            record = self.advance(min(self.capacity, count - done), thin)
            states = record.draw.states
            if states is not None:
                states = states[:, :, :, 1 :: max(1, self.nodes // 24)].reshape(
                    *states.shape[:3], -1
                )
            records.append(record._replace(draw=record.draw._replace(states=states), values={}))
        return joined(records)

    def tune(self, **changes: Any) -> None:
        names, values = tuple(changes), tuple(as_working(list(changes.values())))
        self.sampler = eqx.tree_at(
            lambda s: tuple(getattr(s, n) for n in names), self.sampler, values
        )

    def choose_thinning(self, record: Record, worth: float, most: int) -> None:
        """Thin until a draw is worth `worth` independent ones, for the slowest quantity."""
        point, states = record.draw.point, record.draw.states
        effects = point.effects.reshape(*point.effects.shape[:3], -1)[..., :20]
        shares = []
        for draws in (np.concatenate([point.common, effects], axis=-1), states):
            if draws is not None and draws.size:
                draws, size = np.moveaxis(draws[:32], -1, 1), draws.shape[1] * draws.shape[2]
                ess = np.where(has_moved(draws, 1e3), np.nan_to_num(ess_bulk(draws), nan=1.0), size)
                # The least of many is too low.
                ess = np.sqrt(ess.min(1) * np.quantile(ess, 0.2, axis=1))
                shares.append(np.median(ess) / size)
        if shares:
            self.thin = int(np.clip(np.ceil(self.thin * worth / min(shares)), 1, most))
