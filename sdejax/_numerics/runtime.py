"""How the top-level calls run: the XLA flag, precision, and programs that compile once."""

import contextlib
import contextvars
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_EXTRA_OPTIONS = "--xla_backend_extra_options="
OLD_JAX = jax.__version_info__ < (0, 11)
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_options(flags: str, old_jax: bool = OLD_JAX) -> str:
    """XLA flags under which the CPU backend makes fast loops. They cannot be given per program."""
    # Old versions need telling to compile a loop with a small body as one function.
    options = [f"{_LOOP_OPTION}={2**22}"] * (old_jax and _LOOP_OPTION not in flags)
    if _EXTRA_OPTIONS in flags:  # XLA reads only one such flag, so join the user's
        return flags.replace(_EXTRA_OPTIONS, _EXTRA_OPTIONS + "".join(f"{o}," for o in options), 1)
    # A loop over four chains that LLVM has unrolled is never vectorised.
    options.append("xla_cpu_disable_loop_unrolling=1")
    return f"{flags} {_EXTRA_OPTIONS}{','.join(options)}".strip()


def set_loop_options() -> None:
    os.environ["XLA_FLAGS"] = with_loop_options(os.environ.get("XLA_FLAGS", ""))


def working_precision(name: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context that computes in the given type; by default float64, where the device has it."""
    if name not in (None, "float32", "float64"):
        raise ValueError(f"`precision` must be 'float32' or 'float64', not {name!r}.")
    return jax.enable_x64(jax.default_backend() != "tpu" if name is None else name == "float64")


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


_clock = _Clock()
_compiling = threading.RLock()


@contextlib.contextmanager
def timed(timings: dict[str, float], name: str) -> Iterator[None]:
    """Add the seconds spent to `timings[name]`, but those spent compiling to `"compile"`."""
    started, compiled = time.perf_counter(), _clock.compiling
    try:
        yield
    finally:
        compiling = _clock.compiling - compiled
        timings["compile"] = timings.get("compile", 0.0) + compiling
        timings[name] = timings.get(name, 0.0) + time.perf_counter() - started - compiling


@functools.lru_cache(maxsize=64)
def _executable(
    function: Any, structure: Any, static: tuple, shapes: tuple, double: bool, wide: bool
) -> Any:
    def flat(*arrays: Any) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf for leaf in static]
        return function(*jax.tree.unflatten(structure, leaves))

    started = time.perf_counter()
    flat.__name__ = function.__name__
    # Library calls for sums split a loop into many kernels, which only a wide batch gains from.
    options: Any = {} if wide else {"xla_cpu_experimental_ynn_fusion_type": ""}
    if OLD_JAX:  # the older code generator takes half the time on many small kernels
        options["xla_cpu_use_fusion_emitters"] = False
    inputs = [jax.ShapeDtypeStruct(shape, dtype, sharding=at) for shape, dtype, at in shapes]
    executable = jax.jit(flat).lower(*inputs).compile(options)
    _clock.compiling += time.perf_counter() - started
    return executable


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
    double = is_double()
    with _compiling:  # or threads would each compile the same program
        executable = _executable(function, structure, static, shapes, double, is_wide.get())

    def run(fetch: Callable[[jax.Array], Any] = np.asarray) -> Any:
        with jax.enable_x64(double):
            return jax.tree.map(fetch, executable(*arrays))

    return run


def call(function: Callable[..., Any], *args: Any) -> Any:
    return bind(function, *args)()
