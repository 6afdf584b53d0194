"""Spread independent work over the devices of every host, or over the cores of one CPU."""

import collections
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .runtime import bind, is_double, lane_sharding, map_arrays

_AXIS = "work"
_has_one_core = contextvars.ContextVar("has_one_core", default=False)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count() -> int:
    if _has_one_core.get():
        return 1
    if jax.device_count() > 1:
        return jax.device_count()
    return core_count() if jax.default_backend() == "cpu" else 1


def thread_count() -> int:
    return worker_count() if jax.device_count() == 1 else 1


def side_by_side(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    """`map`, with a whole job on each core of a CPU, so that their host work overlaps too."""
    if (workers := thread_count()) == 1:
        yield from (contextvars.copy_context().run(function, job) for job in jobs)
        return
    double, running = is_double(), collections.deque()

    def on_one_core(job: Any) -> Any:
        _has_one_core.set(True)
        with jax.enable_x64(double):
            return function(job)

    with ThreadPoolExecutor(workers) as pool:
        try:
            for job in jobs:
                running.append(pool.submit(on_one_core, job))
                if len(running) > workers:  # results are not left to pile up
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def spread(
    function: Callable[..., Any],
    shared: tuple,
    divided: tuple,
    axis: int = 0,
    *,
    is_narrow: bool = False,
) -> Any:
    """`function(*shared, *divided)`, with each worker taking a slice of `divided` along `axis`.

    Every result must have that axis too. Results are NumPy arrays, whole, on every host. If
    `is_narrow`, that axis is all that a CPU has to vectorise over.
    """
    size = next(leaf for leaf in jax.tree.leaves(divided) if eqx.is_array(leaf)).shape[axis]
    if size > 1 and jax.device_count() > 1:
        return _over_devices(function, shared, divided, axis, size)
    # A loop of two or three is not vectorised, and takes longer than a loop of four.
    wasteful = (2, 3) if is_narrow and size >= 4 else ()
    workers = max(
        n
        for n in range(1, min(worker_count(), size) + 1)
        if size % n == 0 and size // n not in wasteful
    )
    if workers == 1:
        return bind(function, *shared, *divided)()

    def share(worker: int) -> tuple:
        part = (slice(None),) * axis + (
            slice(worker * size // workers, (worker + 1) * size // workers),
        )
        return map_arrays(lambda leaf: leaf[part], divided)

    jobs = [bind(function, *shared, *share(worker)) for worker in range(workers)]
    with ThreadPoolExecutor(workers) as pool:
        results = list(pool.map(lambda job: job(), jobs))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *results)


@functools.cache
def _mapped(function: Callable[..., Any], mesh: Mesh, spec: PartitionSpec) -> Callable[..., Any]:
    def mapped(shared: tuple, divided: tuple) -> Any:
        arrays, static = eqx.partition((shared, divided), eqx.is_array)

        def on_one_device(*arrays: Any) -> Any:
            shared, divided = eqx.combine(arrays, static)
            return function(*shared, *divided)

        specs = {"in_specs": (PartitionSpec(), spec), "out_specs": spec}
        return jax.shard_map(on_one_device, mesh=mesh, check_vma=False, **specs)(*arrays)

    return mapped


@functools.cache
def _with_shared_units(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    def with_shared_units(*args: Any) -> Any:
        token = lane_sharding.set(NamedSharding(mesh, PartitionSpec(_AXIS)))
        try:
            return jax.lax.with_sharding_constraint(
                function(*args), NamedSharding(mesh, PartitionSpec())
            )
        finally:
            lane_sharding.reset(token)

    return with_shared_units


def spread_units(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with each device computing the paths of some of a model's units."""
    mesh = Mesh(np.array(jax.devices()), (_AXIS,))
    return bind(
        _with_shared_units(function, mesh), *place(args, NamedSharding(mesh, PartitionSpec()))
    )(gather)


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Every host holds the whole of each array, and hands its own devices their parts."""
    return map_arrays(
        lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree
    )


def gather(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def _over_devices(
    function: Callable[..., Any], shared: tuple, divided: tuple, axis: int, size: int
) -> Any:
    mesh = Mesh(np.array(jax.devices()), (_AXIS,))
    spec = PartitionSpec(*[None] * axis, _AXIS)
    filled = -(-size // mesh.size) * mesh.size
    index = np.minimum(np.arange(filled), size - 1)  # repeats fill the last device
    divided = place(
        map_arrays(lambda leaf: np.take(leaf, index, axis), divided), NamedSharding(mesh, spec)
    )
    shared = place(shared, NamedSharding(mesh, PartitionSpec()))
    results = bind(_mapped(function, mesh, spec), shared, divided)(gather)
    return jax.tree.map(lambda leaf: np.take(leaf, np.arange(size), axis), results)
