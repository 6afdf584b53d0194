"""Every operation that a kernel takes, against XLA: at awkward values, and in random programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sdejax._compile import backend, graph, scalar_rules, xla
from sdejax._compile.native import elementary, machine
from sdejax._compile.resampling import systematic
from sdejax._compile.unroll import scan, unrolled

pytestmark = pytest.mark.skipif(not backend.has_kernels(), reason="kernels are switched off")
KINDS = pytest.mark.parametrize("kind", [np.float64, np.float32])


def by_xla(function, *args):
    """Unoptimised, which compiles sooner."""
    options = xla.compile_options(False) | {"xla_backend_optimization_level": 0}
    return xla.compiled(jax.jit(function).lower(*args), options)(*args)


def by_kernels(function, *args):
    with machine.wanted(True), machine.noting() as reasons:
        found = by_xla(lambda *args: function(*args), *args)
    assert not reasons
    return found


def newer(name, other):
    return getattr(lax, name, other)


UNARY = {
    name: newer(name, getattr(jnp, name, jnp.sin))
    for name in (
        *["abs", "ceil", "floor", "round", "sign", "neg", "square", "stop_gradient", "logistic"],
        *["sin", "cos", "tan", "sinh", "cosh", "tanh", "sinpi", "cospi", "one_minus_square"],
        *["asin", "acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "digamma"],
        *["exp", "exp2", "expm1", "log", "log2", "log1p", "sqrt", "rsqrt", "cbrt"],
    )
} | {"rint": jnp.rint, "cube": lambda x: x**3, "reciprocal": lambda x: x**-1}
BINARY = {
    name: getattr(lax, name)
    for name in ("add", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min")
} | {
    "mod": jnp.mod,
    "clip": lambda x, y: jnp.clip(x, y, 1),
    "clamp": lambda x, y: lax.clamp(y, x, jnp.ones_like(y)),
    "greatest": lambda x, y: jnp.stack([x, y, jnp.ones_like(x)]).max(),
    "least": lambda x, y: jnp.stack([x, y, jnp.ones_like(x)]).min(),
    "copysign": jnp.copysign,
    "fmuladd": lambda x, y: newer("fmuladd", lambda a, b, c: a * b + c)(x, y, x),
}
EVERY = {name: lambda x, y, f=f: f(x) for name, f in UNARY.items()} | BINARY
ORDINARY = [0, 1, -1, 2, -2, 3, 0.5, -0.5, 2.5, -1.5, 2**-10, 0.37, -0.7, 7.9, -11.3]
EXTREME = [-0.0, 1e-20, 50, -50, 1e9, 1e18, -1e18, 1e30, np.inf, -np.inf, np.nan]


@KINDS
def test_each_function_at_ties_poles_and_extremes(kind):
    grid = [part.ravel() for part in np.meshgrid(*[np.array(ORDINARY + EXTREME, kind)] * 2)]

    def everything(wrap):
        def values(x, y):
            return jnp.stack([function(x, y) for function in EVERY.values()])

        def one(x, y):
            slopes = [jax.jacfwd(wrap(values), i)(x, y) for i in (0, 1)]
            return jnp.stack([wrap(values)(x, y), *slopes], axis=1)

        return jax.vmap(one, out_axes=2)

    with jax.enable_x64(kind == np.float64):
        found = np.asarray(by_kernels(everything(unrolled), *grid))
        expected = np.asarray(by_xla(everything(lambda f: f), *grid))
    assert found.dtype == kind
    is_ordinary = np.isin(grid, np.array(ORDINARY, kind)).all(0)
    share, faults = 1e-12 if kind == np.float64 else 3e-5, {}
    for name, ours, theirs in zip(EVERY, found, expected, strict=True):
        is_wrong = ~np.isclose(ours, theirs, share, share / 10, equal_nan=True)
        # Where a function has no derivative, each is free to say so in its own way.
        is_wrong[1:] &= is_ordinary & np.isfinite(theirs).all(0)
        if name == "digamma":
            is_wrong[0] &= grid[0] != 0  # where JAX's versions differ
            is_wrong[1] &= grid[0] > -2  # JAX's derivative is wrong far below zero
        if is_wrong.any():
            order, at = np.argwhere(is_wrong)[0]
            faults[name] = order, grid[0][at], grid[1][at], ours[order, at], theirs[order, at]
    assert not faults, "\n".join(map(str, faults.items()))


@pytest.mark.parametrize("lanes", [1, 6000])
def test_the_arithmetic_of_each_function_is_right_to_rounding(lanes, double):
    rng, names = np.random.default_rng(0), [n for n in elementary.IN_ARITHMETIC if n != "pow"]
    sizes = [rng.uniform(0, 1, 2000), rng.uniform(0, 30, 2000), np.exp(rng.uniform(-40, 25, 1000))]
    x = np.concatenate([*sizes, np.exp(rng.uniform(-700, 700, 1000))]) * rng.choice([-1, 1], 6000)
    x, y = (rng.permutation(x)[:lanes] if lanes > 1 else np.array([own]) for own in (1e18, 3.0))

    def arguments(name, x, y):
        return (x, y) if name in ("fmod", "atan2") else (x,)

    def values(x, y):
        return [getattr(lax, n.replace("fmod", "rem"))(*arguments(n, x, y)) for n in names]

    for name, found in zip(names, by_kernels(jax.vmap(unrolled(values)), x, y), strict=True):
        with np.errstate(all="ignore"):
            expected = graph.FUNCTIONS[name](*arguments(name, x, y))
        # The tail of erfc feels the rounding of x², and lgamma has roots.
        share, least = {"erfc": (2e-13, 1e-300), "lgamma": (4e-15, 2e-14)}.get(
            name, (4e-15, 1e-300)
        )
        np.testing.assert_allclose(found, expected, share, least, err_msg=name)


def _gram(a):
    return a @ a.T + 2 * jnp.eye(3, dtype=a.dtype)


def _whole(a):
    return (4 * a).astype(np.int32)


def _smooth(name):
    """Of arguments inside its domain. `acosh` alone needs more than one."""
    return lambda a, b: EVERY[name](0.5 + 0.4 * jnp.sin(a) + (name == "acosh"), 1.3 + jnp.cos(b))


ORDER = np.array([2, 0, 0])
PARTS = [  # each makes a 3 x 3 matrix of two
    *map(_smooth, (name for name in EVERY if name not in ("greatest", "least"))),
    lambda a, b: a @ b.T,
    lambda a, b: jnp.einsum("ij,ik->ij", a, b),
    lambda a, b: jnp.linalg.cholesky(_gram(a)) + b,
    lambda a, b: lax.linalg.triangular_solve(_gram(a), b, lower=True, transpose_a=True),
    lambda a, b: lax.linalg.triangular_solve(_gram(a), b, left_side=True, unit_diagonal=True),
    lambda a, b: a.sum(0) * b.prod(1, keepdims=True),
    lambda a, b: a.max(1) - b.min(0)[:, None],
    lambda a, b: jnp.where((a > b).any(0) ^ ~(a <= 0.9).all(1)[:, None], a, b),
    lambda a, b: jnp.where((a < b) & (a >= 0) | (a == b) | (jnp.isfinite(b) != (b > 0)), a, -b),
    lambda a, b: lax.select_n(abs(_whole(a)).clip(0, 2), a, b, a * b),
    lambda a, b: b * ((_whole(a) >> 1) * -_whole(b) + jnp.sign(~_whole(a) & 5 | 8 ^ _whole(b))) / 9,
    lambda a, b: (
        b * (a.astype(np.float32).view(np.int32) < 0) * _whole(a).max(0) * _whole(b).astype(bool)
    ),
    lambda a, b: jnp.cumsum(a, 1) - lax.cumsum(b, 0, reverse=True),
    lambda a, b: jnp.concatenate([a[::2], b[1:2]])[::-1],
    lambda a, b: lax.pad(a[:2, :2], b[0, 0], [(0, 0, 1), (1, 0, 0)]),
    lambda a, b: jnp.stack(jnp.unstack(a, axis=1)) * jnp.concatenate(jnp.split(b, [1])[::-1]),
    lambda a, b: a.ravel()[None].squeeze(0).reshape(3, 3).copy() + jnp.arange(3, dtype=b.dtype),
    lambda a, b: a.at[ORDER].add(b).at[1].set(b[ORDER][0]),
    lambda a, b: a[_whole(b[0])] + a[_whole(b[1, 1])],
    lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, (1, 2), (2, 2)), (0, 1)),
    lambda a, b: jax.grad(lambda a: (jnp.tanh(a) * a * b).sum())(a),
    lambda a, b: jax.nn.softplus(a) + jax.nn.relu(b) + jax.checkpoint(jnp.cos)(a),
    lambda a, b: lax.scan(lambda x, row: (x * row, x + row), a[0], b, reverse=True)[1],
    lambda a, b: jnp.interp(a[0], np.arange(-2.0, 3), np.arange(5.0) ** 2) * b / 9,
    lambda a, b: jax.scipy.special.log_ndtr(a[0]) + jnp.polyval(b[0], a),
]
PROGRAMS = 8
BATCHES = [(1, 1), (3, 5), (2, 37), (4, 2)]  # a last axis of 32 or more has vector loads


def program(seed):
    """Each round of seeds shares out all of the parts alike, and joins them anew.

    Values stay within (-1, 1).
    """
    parts = np.random.default_rng(0).permutation(len(PARTS))[seed % PROGRAMS :: PROGRAMS]
    sources = np.random.default_rng(seed).integers(0, 100, (len(parts), 2))

    def step(fixed, carry, row):
        values = [fixed, carry, row]
        for part, pair in zip(parts, sources, strict=True):
            value = PARTS[part](*(values[i % len(values)] + k / 7 for k, i in enumerate(pair)))
            values.append(value / jnp.sqrt(2 + value * value))
        return sum(values) / len(values), values[-1][0]

    return step


def primitives(jaxpr):
    inner = (p for e in jaxpr.eqns for p in e.params.values() if hasattr(p, "eqns"))
    return {e.primitive.name for e in jaxpr.eqns}.union(*map(primitives, inner))


def test_the_programs_hold_every_operation_that_has_a_rule():
    traced = (jax.make_jaxpr(program(seed))(*np.ones((3, 3, 3))) for seed in range(PROGRAMS))
    used = set().union(*map(primitives, traced))
    rules = scalar_rules._ELEMENTWISE, scalar_rules._REDUCTIONS, scalar_rules._STRUCTURAL
    missing = set(scalar_rules._INDEXED).union(*rules) - used
    only_in_newer_jax = {"fmuladd", "polynomial", "sinpi", "cospi", "log2", "one_minus_square"}
    assert missing <= (only_in_newer_jax if xla.OLD_JAX else set())


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s > 1)) for s in range(2 * PROGRAMS)]
)
def test_random_loops_in_value_and_gradient(seed):
    rng, step = np.random.default_rng(seed), program(seed)
    kind = (np.float64, np.float32)[(seed + seed // PROGRAMS) % 2]  # each part meets both
    batch = BATCHES[(seed + 2) % len(BATCHES)]
    is_mapped = (rng.uniform(size=(2, 3)) < 0.5) | np.eye(2, 3, 1, dtype=bool)
    args = [
        rng.uniform(-1, 1, (*np.compress(axes, batch), *shape)).astype(kind)
        for axes, shape in zip(is_mapped.T, [(3, 3), (3, 3), (4, 3, 3)], strict=True)
    ]

    def everything(loop):
        def total(fixed, start, rows):
            last, kept = loop(functools.partial(step, fixed), start, rows, reverse=seed % 3 == 0)
            return (last * start).sum() + (kept * rows[:, 1]).sum()

        function = jax.value_and_grad(total, (0, 1, 2))
        for axes in is_mapped[::-1]:
            function = jax.vmap(function, [0 if each else None for each in axes])
        return function

    with jax.enable_x64(kind == np.float64):
        expected, found = by_xla(everything(lax.scan), *args), [by_kernels(everything(scan), *args)]
        if seed >= PROGRAMS:  # the kernel's stand-in on other platforms
            with machine.wanted(True):
                exported = jax.export.export(jax.jit(everything(scan)))(*args)
            found.append(by_xla(exported.call, *args))
    share = 1e-10 if kind == np.float64 else 3e-4
    for each in found:
        for ours, theirs in zip(*map(jax.tree.leaves, (each, expected)), strict=True):
            assert ours.dtype == kind and np.isfinite(theirs).all()
            np.testing.assert_allclose(ours, theirs, share, share)


@KINDS
def test_resampling(kind):
    rng = np.random.default_rng(0)
    weights = (rng.exponential(size=(5, 40)) * (rng.uniform(size=(5, 40)) < 0.6)).astype(kind)
    args = weights, rng.uniform(size=5).astype(kind)
    with jax.enable_x64(kind == np.float64):
        function = jax.vmap(systematic)
        np.testing.assert_array_equal(by_kernels(function, *args), by_xla(function, *args))
