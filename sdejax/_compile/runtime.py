"""How the top-level calls run: precision, batches, and programs that compile once."""

import contextlib
import contextvars
import functools
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import backend, programs
from .fingerprint import Fingerprint
from .xla import OLD_JAX as OLD_JAX
from .xla import set_loop_options as set_loop_options


class _Scope:
    """One top-level call. A user's code is read once in each, since it may change between them."""

    def __init__(self) -> None:
        self.name, self.programs = next(_scope_names), {}
        self.backends: set[tuple[bool, tuple[str, ...]]] = set()  # of those programs


_scope_names = itertools.count()
_scope: contextvars.ContextVar[_Scope | None] = contextvars.ContextVar("scope", default=None)


@contextlib.contextmanager
def working_precision(name: str | None) -> Iterator[None]:
    """A context that computes in the given type; by default float64, where the device has it."""
    if name not in (None, "float32", "float64"):
        raise ValueError(f"`precision` must be 'float32' or 'float64', not {name!r}.")
    double = jax.default_backend() != "tpu" if name is None else name == "float64"
    # Left to itself, a TPU multiplies matrices in bfloat16, and a GPU in TensorFloat-32.
    with jax.enable_x64(double), jax.default_matmul_precision("highest"):
        token = _scope.set(_scope.get() or _Scope())
        try:
            yield
        finally:
            _scope.reset(token)


def backend_used() -> tuple[str | None, str | None]:
    """What compiled this top-level call's loops; and why, if a CPU's were left to XLA."""
    if (scope := _scope.get()) is None or not (used := list(scope.backends)):
        return None, None
    if not backend.has_kernels():
        return "xla", backend.obstacle() if jax.default_backend() == "cpu" else None
    reasons = sorted({reason for _, fallbacks in used for reason in fallbacks})
    if not reasons:
        return "native", None
    name = "mixed" if any(has_kernels for has_kernels, _ in used) else "xla"
    return name, f"our kernels cannot take {', '.join(reasons)}"


def float_type() -> np.dtype:
    return np.dtype(jnp.result_type(float))


def is_double() -> bool:
    return float_type() == np.float64


def as_working(tree: Any) -> Any:
    """`tree` with every floating-point leaf as a NumPy array of the working type."""

    def cast(leaf: Any) -> Any:
        floating = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return np.asarray(leaf, float_type()) if floating else leaf

    return jax.tree.map(cast, tree)


def map_arrays(function: Callable[..., Any], tree: Any, *rest: Any) -> Any:
    """`jax.tree.map` that leaves everything but arrays alone."""
    return jax.tree.map(lambda *x: function(*x) if eqx.is_array(x[0]) else x[0], tree, *rest)


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """`jnp.where` over pytrees, with the condition's axes leading."""

    def where(a: Any, b: Any) -> Any:
        extra = tuple(range(jnp.ndim(condition), jnp.ndim(a)))
        return jnp.where(jnp.expand_dims(condition, extra), a, b)

    return jax.tree.map(where, chosen, other)


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map over the leading axis of every array argument. An axis of length one costs nothing."""

    def mapped(*args: Any) -> Any:
        if any(len(leaf) != 1 for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)):
            arrays, static = eqx.partition(args, eqx.is_array)
            return jax.vmap(lambda arrays: function(*eqx.combine(arrays, static)))(arrays)
        result = function(*map_arrays(lambda x: x[0], args))
        return map_arrays(lambda x: x[None], result)

    return mapped


lane_sharding: contextvars.ContextVar[Any] = contextvars.ContextVar("lane_sharding", default=None)
"""Set while a program is traced whose units are to be shared among devices."""


is_wide = contextvars.ContextVar("is_wide", default=False)
"""Set while many series are fitted side by side."""


has_one_core = contextvars.ContextVar("has_one_core", default=False)
"""Set in a job that runs beside others, one on each core."""


def across_devices(lanes: Any) -> Any:
    """Mark the leading axis of these arrays as the one to share among devices, if any is."""
    if (sharding := lane_sharding.get()) is None:
        return lanes
    return map_arrays(lambda x: jax.lax.with_sharding_constraint(x, sharding), lanes)


def map_lanes(function: Callable[..., Any], width: int, *lanes: Any) -> Any:
    """`vmap`, but a CPU takes many lanes about `width` at a time, so that they stay in its cache.

    A gradient then computes each group again in place of storing it, which also bounds its memory.
    """
    arrays, static = eqx.partition(lanes, eqx.is_array)
    count = len(jax.tree.leaves(arrays)[0])
    if count <= 4 * width or jax.default_backend() != "cpu" or lane_sharding.get() is not None:
        return vmap(function)(*across_devices(lanes))
    groups = -(-count // width)
    spare = groups * width - count

    def grouped(part: Any) -> Any:
        return jnp.concatenate([part, part[:spare]]).reshape(groups, width, *part.shape[1:])

    def group(arrays: Any) -> Any:
        return vmap(function)(*eqx.combine(arrays, static))

    results = jax.lax.map(jax.checkpoint(group, prevent_cse=False), jax.tree.map(grouped, arrays))
    return jax.tree.map(lambda part: part.reshape(groups * width, *part.shape[2:])[:count], results)


class _Clock(threading.local):
    compiling = 0.0
    waiting = 0.0  # for another thread to compile


clock = _Clock()
_looking_up = threading.RLock()


@contextlib.contextmanager
def timed(timings: dict[str, float], name: str) -> Iterator[None]:
    """Add the seconds spent to `timings[name]`, but those lost to compiling to `"compile"`."""
    started, compiled, waited = time.perf_counter(), clock.compiling, clock.waiting
    try:
        yield
    finally:
        compiling, waiting = clock.compiling - compiled, clock.waiting - waited
        # Jobs side by side have their timings summed, and the one that compiled reports it.
        lost = compiling if has_one_core.get() else compiling + waiting
        timings["compile"] = timings.get("compile", 0.0) + lost
        spent = time.perf_counter() - started - compiling - waiting
        timings[name] = timings.get(name, 0.0) + spent


class _Once:
    """A program that the first thread to need it compiles, while any others wait."""

    def __init__(self, request: programs.Request, known: Fingerprint):
        self._request, self._known = request, known
        self._lock, self._built = threading.RLock(), None

    def get(self, scope: int, faulty: programs.Program | None = None) -> programs.Program:
        asked = time.perf_counter()
        with self._lock:
            started = time.perf_counter()
            if (
                self._built is None
                or self._built is faulty
                or self._built.scope not in (None, scope)
            ):
                self._built = programs.build(self._request, self._known, scope, faulty is None)
                clock.compiling += time.perf_counter() - started
            if started - asked > 1e-3:
                clock.waiting += started - asked
        return self._built


@functools.lru_cache(maxsize=64)
def _executable(request: programs.Request, known: Fingerprint, scope: int | None) -> _Once:
    return _Once(request, known)


def _look_up(request: programs.Request, scope: _Scope) -> _Once:
    with _looking_up:  # or threads would each compile the same program
        if (once := scope.programs.get(request)) is None:
            known = request.fingerprint()
            once = _executable(request, known, None if known.digest else scope.name)
            scope.programs[request] = once
    return once


def bind(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """Compile `function` for these arguments, or find it compiled; the result runs it on them.

    Arrays are inputs and all else is static, so new data of the same shape compile nothing. The
    result may be called from any thread, and returns NumPy arrays.
    """
    leaves, structure = jax.tree.flatten(args)
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    shapes = tuple(
        (x.shape, jax.dtypes.canonicalize_dtype(x.dtype), getattr(x, "sharding", None))
        for x in arrays
    )
    request = programs.Request(function, structure, static, shapes, is_double(), is_wide.get())
    scope = _scope.get() or _Scope()
    once = _look_up(request, scope)
    program = once.get(scope.name)
    scope.backends.add((program.has_kernels, program.fallbacks))

    def execute(program: programs.Program, fetch: Callable[[jax.Array], Any]) -> Any:
        return program.results.unflatten([fetch(part) for part in program.executable(*arrays)])

    def run(fetch: Callable[[jax.Array], Any] = np.asarray) -> Any:
        with jax.enable_x64(request.double):
            try:
                return execute(program, fetch)
            except jax.errors.JaxRuntimeError:
                if not program.is_reused:
                    raise
            # Some faults of a stored program show only when it runs.
            return execute(once.get(scope.name, program), fetch)

    return run


def call(function: Callable[..., Any], *args: Any) -> Any:
    return bind(function, *args)()


def _each(function: Callable[..., Any], *args: Any) -> Any:
    return vmap(function)(*args)


def call_each(function: Callable[..., Any], *args: Any) -> Any:
    """`call`, mapped over the leading axis of every array, which is usually that of the series."""
    return call(_each, function, *args)
