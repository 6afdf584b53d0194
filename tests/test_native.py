"""Kernels against JAX's own arithmetic, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special

from sdejax._compile import backend
from sdejax._compile.native import machine
from sdejax._compile.unroll import scan, unrolled

pytestmark = [
    pytest.mark.skipif(not backend.has_kernels(), reason="kernels are switched off"),
    pytest.mark.usefixtures("double"),
]


def agree(found, expected, tolerance=1e-11):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert own.dtype == other.dtype
        np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance / 100)


def in_kernels(function, *args):
    with machine.wanted(True):
        lowered = jax.jit(lambda *args: function(*args)).lower(*args)
    assert machine.called_by(lowered.as_text())
    return lowered.compile()(*args)


def elementary(x):
    a, b = x
    unary = [jnp.exp, jnp.expm1, jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, jnp.tanh]
    unary += [jnp.arctan, jnp.arcsinh, jnp.cbrt, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round]
    unary += [special.erf, special.erfc, special.gammaln, special.digamma, special.log_ndtr]
    unary += [jax.nn.sigmoid, jax.nn.softplus, jax.nn.relu, jnp.exp2, lambda v: v**-3]
    inside = [jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.arcsin, jnp.arccos, jnp.arctanh]
    binary = [jnp.arctan2, jnp.maximum, jnp.minimum, jnp.mod, jnp.logaddexp, jnp.divide]
    results = [f(a) for f in unary] + [f(b) for f in inside] + [f(a, b) for f in binary]
    results += [b**a, jnp.arccosh(1 / b), special.xlogy(a, b), jnp.clip(a, -b, b)]
    return jnp.stack([*results, lax.stop_gradient(a) * a, (a > 0) * (b < 0.5) * a])


def test_functions_and_their_derivatives():
    rng = np.random.default_rng(0)
    x = np.stack([3 * rng.normal(size=37), rng.uniform(size=37)], axis=1)

    def everything(function):
        return jax.vmap(lambda x: (function(x), jax.jacrev(function)(x)))

    agree(in_kernels(everything(unrolled(elementary)), x), jax.jit(everything(elementary))(x), 1e-9)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_the_exponential_and_the_logarithm_over_their_whole_range(kind):
    rng = np.random.default_rng(0)
    special_values = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 709.7, 710, 1e30, -1e30]
    x = [*special_values, *rng.uniform(-80, 80, 999), *(1 + rng.normal(size=99) * 1e-5)]
    x = np.array([*x, *np.exp(rng.uniform(-80, 80, 999))], kind)
    found = in_kernels(jax.vmap(unrolled(lambda x: (jnp.exp(x), jnp.log(x)))), x)
    with np.errstate(all="ignore"):
        for own, function in zip(found, (np.exp, np.log), strict=True):
            expected = function(x.astype(float)).astype(kind)
            np.testing.assert_allclose(own, expected, rtol=4 * np.finfo(kind).eps)


def test_what_newer_jax_writes_with_primitives_of_its_own():
    def one(x):
        counts = dist.NegativeBinomial2(jnp.exp(x), 1 + x * x).log_prob(7.0)
        slopes = [jax.grad(f)(x / 4) for f in (jnp.tanh, jnp.arcsin, jax.nn.gelu)]
        turns = [getattr(lax, name, jnp.sin)(x) for name in ("sinpi", "cospi")]
        turns.append(jnp.copysign(2 + x, x))
        return jnp.stack([counts, *slopes, *turns, jnp.log2(4 + x), x // 0.7, lax.round(x)])

    def everything(function):
        return jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x)))

    x = np.array([*np.random.default_rng(0).uniform(-3, 3, 30), -2.5, -1, 0.5, 1.5, 2])
    agree(in_kernels(everything(unrolled(one)), x), jax.jit(everything(one))(x), 1e-9)


def test_powers_of_every_sign():
    values = [0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 37.3, 1e-200, np.nan]
    x, y = (part.ravel() for part in np.meshgrid([*values, np.inf], values))
    with np.errstate(all="ignore"):
        agree(in_kernels(jax.vmap(unrolled(lax.pow)), x, y), np.power(x, y), 1e-12)


def test_powers_of_whole_numbers_are_whole():
    x, y = (part.ravel() for part in np.meshgrid(np.arange(-12.0, 13), np.arange(9.0)))
    np.testing.assert_array_equal(in_kernels(jax.vmap(unrolled(lax.pow)), x, y), x**y)


def test_remainders_at_and_beside_whole_multiples():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(size=300), [np.inf, 0, 1, 1, np.nan])
    x = np.append(rng.integers(-(10**6), 10**6, 300) * y[:300], [3, 1, np.inf, np.nan, 1])
    x[:200] = np.nextafter(x[:200], rng.choice([-np.inf, np.inf], 200))
    found = in_kernels(jax.vmap(unrolled(lax.rem)), x, y)
    with np.errstate(invalid="ignore"):
        expected = np.fmod(x, y)
    np.testing.assert_allclose(*np.cos(2 * np.pi * np.array([found, expected]) / y), atol=1e-12)
    assert not (found * x < 0).any() and not (np.abs(found) > np.abs(y)).any()


def test_indexing_and_linear_algebra():
    def function(x):
        matrix = jnp.outer(x, x) + jnp.diag(jnp.cumsum(x**2))
        root, order = jnp.linalg.cholesky(matrix), np.array([2, 0, 0])
        solved = [
            lax.linalg.triangular_solve(root, matrix, lower=True, left_side=left, transpose_a=flip)
            for left in (True, False)
            for flip in (True, False)
        ]
        moved = x.at[order].add(x).at[1].set(x[order][0]) + jnp.roll(x, 1) + jnp.diag(root)
        return jnp.stack(solved) * moved * x.max()

    x = np.random.default_rng(0).normal(size=(5, 3))
    both = [jax.vmap(jax.jacrev(own)) for own in (unrolled(function), function)]
    agree(in_kernels(both[0], x), jax.jit(both[1])(x), 1e-9)


def walked(loop, reverse, rate, start, noise, is_seen):
    def step(carry, row):
        (x, count, idle), (noise, is_seen) = carry, row
        x = lax.fori_loop(0, 2, lambda _, x: x + 0.1 * jnp.exp(rate) * jnp.sin(x[::-1]), x) + noise
        return (x, count + is_seen, idle), (jnp.where(is_seen, x @ x, rate), x[0] > 0)

    carry = (start * rate, jnp.zeros((), jnp.int32), jnp.ones(2))
    (x, count, _), (terms, signs) = loop(step, carry, (noise, is_seen), reverse=reverse)
    return terms @ terms + x.prod() + count + signs.sum()


@pytest.mark.parametrize("seed", range(4))
def test_loops_under_maps_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    sizes, shapes = [(3, 4), (1, 1), (5, 2), (2, 37)][seed], [(), (2,), (7, 2), (7,)]
    is_mapped = (rng.uniform(size=(2, 4)) < 0.5) | np.eye(2, 4, seed % 3, dtype=bool)
    args = [
        rng.normal(size=(*np.compress(own, sizes), *shape)) / 2
        for own, shape in zip(is_mapped.T, shapes, strict=True)
    ]

    def everything(loop, rate, start, noise, seen):
        def total(rate, start, noise):
            function = lambda *args: walked(loop, seed % 2 == 1, *args)  # noqa: E731
            for own in is_mapped[::-1]:
                function = jax.vmap(function, [0 if each else None for each in own])
            return jnp.sqrt(function(rate, start, noise, seen > 0) ** 2 + 1).sum()

        own = (rate, start, noise)
        gradient = jax.grad(total, (0, 1, 2))
        slope = jax.grad(lambda start: jax.jvp(total, (rate, start, noise), own)[1])
        return total(*own), jax.jvp(gradient, own, own), slope(start)

    expected = jax.jit(lambda *args: everything(lax.scan, *args))(*args)
    agree(in_kernels(lambda *args: everything(scan, *args), *args), expected, 1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_indices_that_depend_on_the_input(seed):
    rng = np.random.default_rng(seed)
    knots = np.sort(rng.uniform(-5, 5, rng.integers(2, 200)).round(1))
    table = jnp.asarray(rng.normal(size=(len(knots), 3)))

    def function(x):
        index, rates = x.astype(int), jnp.sin(x * jnp.arange(6.0)).reshape(3, 2)
        found = [jnp.interp(x, knots, table[:, 0]), table[index], rates[index, 1], rates[index]]
        found += [jnp.searchsorted(knots, x, side) for side in ("left", "right")]
        found += [jnp.take(table, index + np.arange(2), axis=1), rates[index + np.arange(2)]]
        found += [lax.dynamic_slice(rates, (index, -index), (2, 1)), index]
        return jnp.concatenate([jnp.ravel(part) for part in found])

    def everything(function):
        return jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x)))

    x = np.array([*rng.uniform(-6, 6, 20), *knots[:5]])
    agree(in_kernels(everything(unrolled(function)), x), jax.jit(everything(function))(x))
    whole, x = jax.vmap(lambda x: x.astype(np.int32)), np.array([np.nan, 1e30, -np.inf, -2.7])
    agree(in_kernels(unrolled(whole), x), jax.jit(whole)(x))


def test_a_lookup_mapped_over_columns_keeps_its_axes():
    knots, values, x = np.arange(5.0), np.array([1.0, 4, 2, 8, 5]), np.array([[0.5, 1.5], [2.5, 3]])
    with machine.wanted(True):
        found = jax.jit(unrolled(jax.vmap(lambda own: jnp.interp(own, knots, values), 1)))(x)
    agree(found, np.interp(x.T, knots, values))


def test_a_check_that_nothing_reads_keeps_no_law_out_of_a_kernel():
    def density(x):
        law = dist.MultivariateNormal(jnp.zeros(2), jnp.diag(jnp.exp(x)), validate_args=True)
        return law.mean + x

    agree(in_kernels(unrolled(density), np.ones(2)), np.ones(2))


def test_what_a_kernel_cannot_do_is_left_to_xla():
    def function(x):
        return lax.while_loop(lambda x: x < 100, lambda x: x * x, x)

    with machine.wanted(True):
        lowered = jax.jit(unrolled(function)).lower(2.0)
    assert not machine.called_by(lowered.as_text())
    assert lowered.compile()(2.0) == 256
