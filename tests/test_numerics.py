import contextvars
import itertools
import os

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

from sdejax._compile import xla
from sdejax._compile.runtime import call, is_wide, map_lanes
from sdejax._compile.unroll import scan, unrolled
from sdejax._numerics import kalman, linalg
from sdejax._numerics.random import normal
from sdejax.likelihoods.bridged import filter as particles

from . import oracles

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize("size", [1, 3, 8])
def test_small_matrix_algebra_is_numpys(size):
    rng = np.random.default_rng(size)
    root, b = rng.normal(size=(size, size + 2)), rng.normal(size=size)
    matrix, thin = root @ root.T, root[:, : (size + 1) // 2]

    @jax.jit
    def results(matrix, singular, b):
        density = linalg.normal_log_density(b, linalg.cholesky(matrix))
        return (
            linalg.solve_positive(matrix, b),
            density,
            linalg.cholesky(singular, semidefinite=True),
        )

    solved, density, lower = results(matrix, thin @ thin.T, b)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, b))
    np.testing.assert_allclose(density, stats.multivariate_normal.logpdf(b, cov=matrix))
    np.testing.assert_allclose(lower @ lower.T, thin @ thin.T, atol=1e-10)


OPERATIONS = [
    lambda a, x: a.T @ x,
    lambda a, x: jnp.where(x > 0, x, a[1]),
    lambda a, x: jnp.concatenate([x[1:], x[:1]]) * a.sum(0),
    lambda a, x: jnp.diag(a * x) + jnp.sort(x),
    lambda a, x: x.at[1].set(a.max()) / (1 + x @ x),
    lambda a, x: jnp.einsum("ij,kj,k->i", a, a, jnp.tanh(x)),
    lambda a, x: jnp.pad(x[::2], (1, 0))[::-1] + jnp.eye(3) @ x,
    lambda a, x: jnp.sqrt(1 + x**2) - jnp.cumsum(x),
]


@pytest.mark.parametrize("seed", range(4))
def test_unrolling_changes_neither_values_nor_gradients(seed):
    rng = np.random.default_rng(seed)
    program = [OPERATIONS[i] for i in rng.permutation(len(OPERATIONS))[:5]]

    def body(x, a):
        for operation in program:
            x = jnp.sin(operation(a, x))
        return x, x.prod()

    def total(run, x, matrices):
        last, products = run(body, x, matrices)
        return products.sum() + (unrolled(body) if run is scan else body)(last, matrices[0])[1]

    inputs = rng.normal(size=3), rng.normal(size=(4, 3, 3))
    found, expected = (
        jax.jit(jax.value_and_grad(total, (1, 2)), static_argnums=0)(run, *inputs)
        for run in (scan, jax.lax.scan)
    )
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-12), found, expected
    )


def test_normal_draws_are_normal_and_pairs_are_independent():
    draws = np.asarray(jax.jit(lambda key: normal(key, (2, 200_000)))(jr.key(0)))
    for values in (*draws, draws.sum(0) / 2**0.5):
        assert stats.kstest(values, "norm").pvalue > 1e-5
    assert stats.kstest((draws**2).sum(0), "chi2", (2,)).pvalue > 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_update_is_gaussian_conditioning(seed):
    rng = np.random.default_rng(seed)
    root, mean, matrix, value = (rng.normal(size=shape) for shape in ((3, 3), 3, (2, 3), 2))
    variance = np.array([0.0, 0.5])
    found = jax.jit(kalman.update)(mean, root @ root.T, kalman.Measurement(value, matrix, variance))
    density, centre, variances = oracles.condition(
        mean, root @ root.T, matrix, [value], np.diag(variance)
    )
    np.testing.assert_allclose(
        [*found[0], *np.diag(found[1]), found[2]], [*centre, *variances, density]
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_hilbert_curve_visits_each_cell_from_a_neighbour(dimension):
    cells = np.array(list(itertools.product(range(8), repeat=dimension)))
    index = np.asarray(jax.jit(particles.hilbert_index, static_argnums=1)(cells, 3))
    assert sorted(index) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[index.argsort()], axis=0)).sum(1) == 1).all()


def test_the_euclidean_sort_goes_on_to_the_nearest():
    points = jnp.array([[1.0, 5.0], [0.0, 0.0], [3.0, 0.5], [2.0, 0.0]])
    assert particles.euclidean_order(points).tolist() == [1, 3, 2, 0]


def test_the_users_own_xla_flags_are_respected():
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1"
    assert xla.with_loop_options(own, True) == own
    joined = xla.with_loop_options("--a=1 --xla_backend_extra_options=b=2", True)
    assert (
        joined.count("extra_options") == 1
        and joined.startswith("--a=1")
        and joined.endswith(",b=2")
    )


def test_a_flag_that_xla_has_dropped_is_not_set(monkeypatch):
    monkeypatch.setattr(xla, "_NEWEST_TRIED", (0, 0))
    monkeypatch.setenv("XLA_FLAGS", "")
    xla.set_loop_options()
    assert "loop_unrolling" in os.environ["XLA_FLAGS"]
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(xla, "_EXTRA_OPTIONS", "--xla_no_longer_known=")
    xla.set_loop_options()
    assert os.environ["XLA_FLAGS"] == ""


def test_compile_options_are_for_a_cpu_and_may_be_unknown(monkeypatch):
    options = xla.compile_options(False) | {"xla_no_longer_known": True}
    assert xla.compiled(jax.jit(jnp.negative).lower(2.0), options)(2.0) == -2.0
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert xla.compile_options(False) == {}


def test_a_wide_batch_is_summed_rightly():
    def squares(rows):
        assert jax.config.jax_default_matmul_precision == "highest"
        return jax.vmap(lambda row: ((jnp.eye(3) @ row) ** 2).sum())(rows)

    rows, context = np.arange(3.0 * 16385).reshape(-1, 3), contextvars.copy_context()
    context.run(is_wide.set, True)
    np.testing.assert_allclose(context.run(call, squares, rows), (rows**2).sum(1))


@pytest.mark.parametrize("count", [3, 15, 17])
def test_lanes_in_groups_have_the_values_and_gradients_of_all_at_once(count):
    rows = np.random.default_rng(count).normal(size=(count, 2))

    def total(shared, rows):
        sums = map_lanes(lambda power, row: shared * (row**power).sum(), 3, 2, rows)
        return np.arange(count) @ sums

    weights = np.arange(count)[:, None]
    by_shared, by_rows = jax.jit(jax.grad(total, (0, 1)))(1.5, rows)
    np.testing.assert_allclose(by_shared, (weights * rows**2).sum())
    np.testing.assert_allclose(by_rows, 3 * weights * rows)
