"""Run ordinary array code on small vectors and matrices as scalar arithmetic.

Under `vmap`, a 2 x 2 product is a poor vector operation, and a factorisation is one LAPACK call per
matrix. Written out entry by entry, the batch axis is the only one left, so it fills the vector
lanes, and zeros that are known at trace time cost nothing. `unrolled` and `scan` do that rewriting
on the traced program, so models, bridges and filters are all written in plain `jax.numpy`. Large
arrays, and operations without a rule here, run unchanged. In our own programs on a CPU, the
arithmetic goes to `native`, and XLA gets it only if that cannot take it.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array, Float

from .graph import Unsupported
from .native.machine import is_wanted, note, wanted
from .native.primitive import run
from .native.reading import as_loop
from .runtime import OLD_JAX
from .scalar_rules import Entries, apply_rule, bind, boxed, is_known

P = ParamSpec("P")
T = TypeVar("T")

MAX_ENTRIES = 36
"""Arrays with more entries than this stay whole."""

_LARGE_MATRIX = 1024  # entries
_FENCED = ("add", "sub", "dot_general", "stack")
_fencing = contextvars.ContextVar("fencing", default=False)


@jax.custom_jvp
def _sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.sqrt(x)


@_sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A noise term sqrt(rate * x) at x = 0 does not move with the rate; the usual rule says NaN.
    root = _sqrt(primals[0])
    vanishes = root == 0
    return root, tangents[0] * lax.select(
        vanishes, root, 0.5 / lax.select(vanishes, root + 1, root)
    )


def _is_small(aval: Any, limit: int) -> bool:
    plain = hasattr(aval, "dtype") and not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)  # pyright: ignore[reportPrivateImportUsage]
    return plain and 0 < math.prod(aval.shape) <= limit


def _split(array: Any, rank: int) -> list[Any]:
    """The entries along the last `rank` axes, in row-major order."""
    if rank == 0:
        return [array]
    return [entry for part in jnp.unstack(array, axis=-rank) for entry in _split(part, rank - 1)]


def _join(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """The inverse of `_split`."""
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    parts = [_join(entries[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])]
    return jnp.stack(parts, axis=-len(shape))


def _is_boxed(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _as_entries(value: Any, aval: Any) -> Entries:
    if _is_boxed(value):
        return value
    if isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return boxed(_split(value, len(aval.shape)), aval.shape)
    return boxed(list(np.asarray(value, aval.dtype).ravel()), aval.shape)


def _as_array(value: Any, aval: Any) -> Any:
    if not _is_boxed(value):
        return value
    if all(is_known(entry) for entry in value.flat):
        return jnp.asarray(value.astype(aval.dtype))
    return _join([jnp.asarray(entry, aval.dtype) for entry in value.flat], aval.shape)


def _bind(equation: Any, *operands: Any) -> Any:
    return _sqrt(*operands) if equation.primitive.name == "sqrt" else bind(equation, *operands)


@contextlib.contextmanager
def fenced(wanted: bool) -> Iterator[None]:
    """Keep XLA from copying a shared sum into each of its users, in what is traced meanwhile.

    That makes more and smaller kernels, which pays on a CPU unless there is little to share. Old
    versions of JAX drop the fences too early.
    """
    pays = wanted and not OLD_JAX and jax.default_backend() == "cpu"
    token = _fencing.set(pays or _fencing.get())
    try:
        yield
    finally:
        _fencing.reset(token)


def _fence(value: Any) -> Any:
    if not _is_boxed(value):
        return value
    entries = [e if is_known(e) else lax.optimization_barrier(e) for e in value.flat]
    return boxed(entries, value.shape)


def _evaluate(jaxpr: Any, consts: Sequence[Any], args: Sequence[Any], limit: int) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    def read_entries(var: Any) -> Entries:
        entries = _as_entries(read(var), var.aval)
        if not isinstance(var, Literal):
            values[var] = entries
        return entries

    for equation in jaxpr.eqns:
        results = None
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, inner.consts, [*map(read, equation.invars)], limit)
        elif all(_is_small(var.aval, limit) for var in [*equation.invars, *equation.outvars]):
            results = apply_rule(equation, read_entries, functools.partial(_bind, equation))
        if results is None:
            results = _bind(equation, *(_as_array(read(var), var.aval) for var in equation.invars))
            results = results if equation.primitive.multiple_results else [results]
        if _fencing.get() and equation.primitive.name in _FENCED:
            results = [_fence(result) for result in results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _limit(jaxpr: Any) -> int:
    """Unroll all of a program or none of it: a mixture spends its time packing and unpacking."""
    fits = all(math.prod(var.aval.shape) <= MAX_ENTRIES for var in jaxpr.outvars)
    return 4 * MAX_ENTRIES if fits and not _has_large_product(jaxpr) else 0


def _has_large_product(jaxpr: Any) -> bool:
    """As a wide network has. Its layers, entry by entry, would take XLA minutes to compile."""
    return any(
        _has_large_product(equation.params["jaxpr"].jaxpr)
        if equation.primitive.name == "jit"
        else equation.primitive.name == "dot_general"
        and any(math.prod(var.aval.shape) >= _LARGE_MATRIX for var in equation.invars)
        for equation in jaxpr.eqns
    )


def _traced(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """What is unrolled within it becomes part of it, and not a kernel of its own."""
    with wanted(False):
        return jax.make_jaxpr(function, return_shape=True)(*args)


def _without_dead_code(traced: Any) -> Any:
    """A part that no result needs would be unrolled, and might keep the rest out of a kernel."""
    needed, kept = {id(var) for var in traced.jaxpr.outvars}, []
    for equation in reversed(traced.jaxpr.eqns):
        if equation.effects or any(id(var) in needed for var in equation.outvars):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return ClosedJaxpr(traced.jaxpr.replace(eqns=kept[::-1]), traced.consts)


def _in_a_kernel(
    traced: Any, carry: Sequence[Any] = (), xs: Sequence[Any] = (), reverse: bool = False
) -> list[Any] | None:
    if not is_wanted() or (xs and not len(xs[0])):
        return None
    try:
        loop = as_loop(traced, carry, xs, reverse)
    except Unsupported as error:
        note(error)
        return None
    return run(*loop)


def unrolled(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, computed entry by entry. It takes anything, and returns a pytree of arrays."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        traced, shapes = _traced(lambda: function(*args, **kwargs))
        traced = _without_dead_code(traced)
        if (arrays := _in_a_kernel(traced)) is None:
            results = _evaluate(traced.jaxpr, traced.consts, [], _limit(traced.jaxpr))
            arrays = map(_as_array, results, traced.out_avals)
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    return wrapped


def fused(function: Callable[P, T]) -> Callable[P, T]:
    """`function` as one kernel if it can be, and otherwise as it is. It returns arrays."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_wanted():
            return function(*args, **kwargs)
        traced, shapes = _traced(lambda: function(*args, **kwargs))
        arrays = _in_a_kernel(traced) or _evaluate(traced.jaxpr, traced.consts, [], 0)
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    return wrapped


def scalar_program(function: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr of `function`, unrolled, in which to read what depends on what."""
    return _traced(unrolled(function), *args)[0].jaxpr


def known_zeros(function: Callable[..., Any], *args: Any) -> np.ndarray:
    """Which entries of an array result are zero whatever the arguments. Call it while tracing."""
    traced = _traced(lambda: function(*args))[0]
    (result,), (aval,) = (
        _evaluate(traced.jaxpr, traced.consts, [], 4 * MAX_ENTRIES),
        traced.out_avals,
    )
    if not _is_boxed(result):
        return np.zeros(aval.shape, bool)
    return np.reshape([is_known(entry) and entry == 0 for entry in result.flat], aval.shape)


def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    xs: Any,
    *,
    reverse: bool = False,
    recompute: bool = False,
    whole: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` with an unrolled body, whose small arrays stay apart from one step to the next.

    With `recompute`, the gradient stores only the carries and repeats each step's arithmetic.
    With `whole`, no array is taken apart.
    """
    carry, xs = jax.tree.map(jnp.asarray, (carry, xs))
    one_step = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    traced, shapes = _traced(body, carry, one_step)
    if arrays := _in_a_kernel(traced, jax.tree.leaves(carry), jax.tree.leaves(xs), reverse):
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)
    jaxpr, limit = traced.jaxpr, 0 if whole else _limit(traced.jaxpr)
    carried = len(jax.tree.leaves(carry))
    carry_avals, xs_avals = traced.in_avals[:carried], traced.in_avals[carried:]

    def apart(arrays: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
        return [
            _split(array, len(aval.shape)) if _is_small(aval, limit) else array
            for array, aval in zip(arrays, avals, strict=True)
        ]

    def rebuilt(build: Callable[..., Any], parts: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
        return [
            build(part, aval.shape) if _is_small(aval, limit) else part
            for part, aval in zip(parts, avals, strict=True)
        ]

    consts = [
        _as_entries(const, var.aval) if _is_small(var.aval, limit) else const
        for const, var in zip(traced.consts, jaxpr.constvars, strict=True)
    ]

    def step(carry_parts: list[Any], xs_parts: list[Any]) -> tuple[list[Any], list[Any]]:
        args = rebuilt(boxed, [*carry_parts, *xs_parts], traced.in_avals)
        parts = [
            [jnp.asarray(entry, aval.dtype) for entry in _as_entries(result, aval).flat]
            if _is_small(aval, limit)
            else _as_array(result, aval)
            for result, aval in zip(
                _evaluate(jaxpr, consts, args, limit), traced.out_avals, strict=True
            )
        ]
        return parts[:carried], parts[carried:]

    last, ys = lax.scan(
        jax.checkpoint(step, prevent_cse=False) if recompute else step,
        apart(jax.tree.leaves(carry), carry_avals),
        apart(jax.tree.leaves(xs), xs_avals),
        reverse=reverse,
    )
    leaves = rebuilt(_join, [*last, *ys], traced.out_avals)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
