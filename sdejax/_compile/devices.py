"""Spread independent work over the devices of every host, or over the cores of one CPU."""

import collections
import contextvars
import functools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .runtime import (
    bind,
    clock,
    float_type,
    has_one_core,
    lane_sharding,
    map_arrays,
    working_precision,
)

_AXIS = "work"
_CPU_SERIES, _CPU_STEPS = 256, 2e5  # in a block that stays in a core's cache
_DEVICE_SERIES, _DEVICE_BYTES = 8192, 8e9  # the memory is assumed where it cannot be asked for


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count() -> int:
    if has_one_core.get():
        return 1
    if jax.device_count() > 1:
        return jax.device_count()
    return core_count() if jax.default_backend() == "cpu" else 1


def thread_count() -> int:
    return worker_count() if jax.device_count() == 1 else 1


def series_per_block(steps: int, chains: int, states: int) -> int:
    """How many series, with paths of this many steps, one program should take at once."""
    if jax.default_backend() == "cpu":
        each = np.clip(_CPU_STEPS / steps, 2, _CPU_SERIES)
    else:
        # Hosts must agree on the size, so they do not ask their own devices.
        memory = jax.devices()[0].memory_stats() if jax.process_count() == 1 else None
        room = (memory or {}).get("bytes_limit", _DEVICE_BYTES) / 4
        # A gradient keeps a few dozen matrices for each step.
        needed = steps * chains * 32 * (states + 1) ** 2 * float_type().itemsize
        each = np.clip(room / needed, 1, _DEVICE_SERIES)
    return int(each) * jax.device_count()


def _as_the_caller(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, which would otherwise start with JAX's default settings."""
    context, precision = contextvars.copy_context(), float_type().name
    device = jax.config.values["jax_default_device"]

    def with_settings(*args: Any) -> Any:
        with working_precision(precision), jax.default_device(device):
            return function(*args)

    return lambda *args: context.copy().run(with_settings, *args)


class _Background(Future):
    compiling = 0.0

    def result(self, timeout: float | None = None) -> Any:
        asked = time.perf_counter()
        try:
            return super().result(timeout)
        finally:
            clock.waiting += min(time.perf_counter() - asked, self.compiling)


def in_background(function: Callable[..., Any], *args: Any) -> Future:
    """Start `function(*args)` in a thread, with the caller's precision and context.

    It runs at once instead if there is no core to spare, or if there are several processes, which
    must all do their work in one order. Either way an error is raised only by `result()`.
    """
    future = _Background()
    future.set_running_or_notify_cancel()

    def work(caught: type[BaseException]) -> None:
        before = clock.compiling + clock.waiting
        try:
            value = function(*args)
        except caught as error:
            future.set_exception(error)
        else:
            future.compiling = clock.compiling + clock.waiting - before
            future.set_result(value)

    if core_count() == 1 or has_one_core.get() or jax.process_count() > 1:
        contextvars.copy_context().run(work, Exception)  # Ctrl-C goes through
    else:
        threading.Thread(target=_as_the_caller(work), args=(BaseException,)).start()
    return future


def side_by_side(function: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
    """`map`, with a whole job on each core of a CPU, so that their host work overlaps too."""
    if (workers := thread_count()) == 1:
        yield from (contextvars.copy_context().run(function, job) for job in jobs)
        return
    running = collections.deque()

    @_as_the_caller
    def on_one_core(job: Any) -> Any:
        has_one_core.set(True)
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
