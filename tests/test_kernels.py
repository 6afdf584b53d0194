"""Each kernel on a target that is known, run as a user of blackjax would."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from jax.scipy.stats import norm

from sdejax.kernels import (
    acpmmh,
    conjugate,
    crank_nicolson,
    independence,
    innovation,
    pseudo_marginal,
    split_hmc,
)

from .checks import assert_normal_moments

pytestmark = pytest.mark.usefixtures("double")
Y = np.array([0.5, 2.0, 2.4])


def likelihood(x):
    """With the prior N(0, 1), the posterior is N(0.8, 0.2)."""
    return norm.logpdf(1.0, x, 0.5).sum()


def estimated(x, noise):
    return likelihood(x) + norm.logpdf(x).sum() + x[0] * noise[0] - x[0] ** 2 / 2, None


def wide_proposal(key):
    x = jr.normal(key, (1,))
    return x, likelihood(x)


def _before(states):
    return jnp.append(0.0, states[:-1, 0])


# A random walk with drift θ ~ N(0, 1), seen with error. Each transition's estimate is noisy.
WALK = acpmmh.Target(
    lambda drift: norm.logpdf(drift).sum(),
    lambda drift, states, u: (
        norm.logpdf(states[:, 0], _before(states) + drift)
        + 0.3 * states[:, 0] * u[:, 0]
        - (0.3 * states[:, 0]) ** 2 / 2
    ),
    lambda drift, states: norm.logpdf(Y, states[:, 0]),
)


def lead(key, state, index, rho):
    """Crank-Nicolson steps: about the data for the state, and about zero for the innovations."""
    centre = jnp.asarray(Y)[index, None]
    old = (state.states[index] - centre, state.innovations[index])
    gap, innovations = crank_nicolson.propose(key, old, rho[:, None])
    return centre + gap, innovations, (norm.logpdf(old[0]) - norm.logpdf(gap))[:, 0]


SCORE = np.linalg.solve(np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3), [1, 2, 3])
VARIANCE = 1 / (1 + SCORE @ [1, 2, 3])
ONE, PATH, DRIFT = np.zeros(1), (np.zeros(1), np.zeros((3, 1))), (VARIANCE * SCORE @ Y, VARIANCE)

KERNELS = {
    "split_hmc": (lambda: split_hmc.as_top_level_api(likelihood, 0.3, 3), ONE, (0.8, 0.2)),
    "crank_nicolson": (lambda: crank_nicolson.as_top_level_api(likelihood, 0.7), ONE, (0.8, 0.2)),
    "independence": (lambda: independence.as_top_level_api(wide_proposal), ONE, (0.8, 0.2)),
    "pmmh": (lambda: pseudo_marginal.as_top_level_api(estimated, (1,), np.eye(1)), ONE, (0.8, 0.2)),
    "cpmmh": (
        lambda: pseudo_marginal.as_top_level_api(estimated, (1,), np.eye(1), 0.8),
        ONE,
        (0.8, 0.2),
    ),
    "conjugate": (
        lambda: conjugate.as_top_level_api(
            lambda x: likelihood(x) + norm.logpdf(x), conjugate.NORMAL, 0.0, 1.0
        ),
        ONE,
        (0.8, 0.2),
    ),
    "acpmmh": (
        lambda: acpmmh.as_top_level_api(WALK, (1,), np.eye(1), np.ones((3, 1, 1)), 0.8),
        PATH,
        DRIFT,
    ),
    "innovation": (lambda: innovation.as_top_level_api(WALK, (1,), np.eye(1), lead), PATH, DRIFT),
    "correlated innovation": (
        lambda: innovation.as_top_level_api(WALK, (1,), np.eye(1), lead, np.array([0.9, 0, 0.5])),
        PATH,
        DRIFT,
    ),
}


def last_draws(algorithm, start, steps=200):
    def last(key):
        return run_inference_algorithm(
            key, algorithm, steps, initial_position=jax.tree.map(jnp.asarray, start)
        )[0].position

    return jax.jit(jax.vmap(last))


@pytest.mark.parametrize("name", KERNELS)
def test_the_kernel_has_its_target_and_lowers_for_accelerators(name):
    build, start, moments = KERNELS[name]
    run, keys = last_draws(build(), start), jr.split(jr.key(0), 3000)
    assert_normal_moments(run(keys), *moments)
    assert "callback" not in jax.export.export(run, platforms=["cuda", "tpu"])(keys).mlir_module()


@pytest.mark.parametrize(
    ("family", "log_density"),
    [
        (conjugate.POSITIVE_NORMAL, lambda f: f - (jnp.exp(f) - 0.5) ** 2 / 2),
        (conjugate.GAMMA, lambda f: 3 * f - 2 * jnp.exp(f)),
        (conjugate.GAMMA_PRECISION, lambda f: -6 * f - 2 * jnp.exp(-2 * f) + 0.8 * jnp.exp(-f)),
    ],
    ids=["truncated normal", "gamma", "weighted gamma"],
)
def test_conjugate_families(family, log_density):
    grid = np.linspace(-14, 8, 4000)
    weights = np.asarray(jax.nn.softmax(log_density(grid)))
    steps = 30 if family == conjugate.GAMMA_PRECISION else 1  # a true member needs one step
    draws = last_draws(conjugate.as_top_level_api(log_density, family, 0.0, 0.5), ONE, steps)(
        jr.split(jr.key(0), 4000)
    )
    assert_normal_moments(draws, weights @ grid, weights @ grid**2 - (weights @ grid) ** 2)


def test_a_wishart_conditional_is_found_from_its_density():
    inverse_scale, degrees = np.array([[2.0, 0.6], [0.6, 1.0]]), 7

    def density(matrix):
        return ((degrees - 3) * jnp.linalg.slogdet(matrix)[1] - jnp.sum(inverse_scale * matrix)) / 2

    draws = jax.jit(jax.vmap(lambda key: conjugate.draw_wishart(key, density, jnp.eye(2))))(
        jr.split(jr.key(0), 4000)
    )
    scale = np.linalg.inv(inverse_scale)
    assert_normal_moments(
        draws, degrees * scale, degrees * (scale**2 + np.outer(np.diag(scale), np.diag(scale)))
    )


def test_averaged_conditionals_have_the_maximum_of_the_pooled_samples():
    samples = np.random.default_rng(0).exponential(size=(3, 20)) * [[1], [2], [5]]
    densities = {  # in the logarithm of a rate, of an s.d., and of a mean
        conjugate.GAMMA: (lambda f, x: (f - np.exp(f) * x).sum(), 1 / samples.mean()),
        conjugate.GAMMA_PRECISION: (
            lambda f, x: -(f + 0.5 * np.exp(-2 * f) * x**2).sum(),
            np.sqrt((samples**2).mean()),
        ),
        conjugate.POSITIVE_NORMAL: (lambda f, x: -((x - np.exp(f)) ** 2).sum(), samples.mean()),
    }
    for family, (density, pooled) in densities.items():
        centre = curved = 0.0
        for count, sample in enumerate(samples, 1):
            values = jnp.array([density(centre + 0.5 * k, sample) for k in (-1, 0, 1)])
            law = conjugate.fit_conditional(family, centre, 0.5, values, has_jacobian=False)
            law = law.averaged(curved, 1 / count)
            centre, curved = float(law.mode()), law.curved_at_mode()
        assert np.exp(centre) == pytest.approx(pooled, rel=1e-3)
