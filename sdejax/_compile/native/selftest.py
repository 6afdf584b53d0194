"""A small program that uses every way in which a kernel meets XLA, run by both."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import xla
from ..graph import Unsupported
from . import primitive, resampling
from .reading import as_loop

_ROWS, _LANES, _STEPS = 2, 33, 3  # so many lanes take vector loads, and leave a group that overlaps
_QUICKLY = {"xla_backend_optimization_level": 0, "xla_cpu_experimental_ynn_fusion_type": ""}


def _step(rate: Any, x: Any, row: tuple[Any, Any]) -> tuple[Any, Any]:
    noise, is_seen = row
    moved = jnp.exp(-rate) * x + jnp.sin(noise)
    return jnp.where(is_seen, moved, x), jnp.log(moved * moved).astype(np.float32)


def _by_kernel(rate: Any, start: Any, *rows: Any) -> Any:
    traced = jax.make_jaxpr(functools.partial(_step, rate))(start, tuple(row[0] for row in rows))
    return tuple(primitive.run(*as_loop(traced, [start], rows, False)))


def _by_xla(rate: Any, start: Any, *rows: Any) -> Any:
    return lax.scan(functools.partial(_step, rate), start, rows, unroll=True)


def _both(offspring: Any, offset: Any, *arguments: Any) -> Any:
    found = [
        jax.vmap(jax.vmap(loop, (None, 0, 0, None)), (0, 0, None, None))(*arguments)
        for loop in (_by_kernel, _by_xla)
    ]
    return found, resampling.parents(offspring, offset)


def run() -> None:
    """Raises `Unsupported` if they disagree."""
    rng = np.random.default_rng(0)
    start, noise = rng.uniform(5, 6, (_ROWS, _LANES)), rng.normal(size=(_LANES, _STEPS))
    noise[1, 0] = 1e12  # which the C library takes
    rates, is_seen = rng.uniform(0, 0.1, _ROWS), np.array([True, False, True])
    arguments = np.array([0.25, 2.5, 0.0, 1.25]), np.float64(0.5), rates, start, noise, is_seen
    with jax.enable_x64(True):
        lowered = jax.jit(functools.partial(_both)).lower(*arguments)
        found, parents = xla.compiled(lowered, _QUICKLY)(*arguments)
    pairs = zip(*jax.tree.map(np.asarray, found), (1e-12, 1e-6), strict=True)
    if not all(np.allclose(ours, theirs, share, 0) for ours, theirs, share in pairs):
        raise Unsupported("its numbers differ from XLA's")
    if np.asarray(parents).tolist() != [1, 1, 1, 3]:
        raise Unsupported("it resamples wrongly")
