"""The time steps, and what is read from a user's equation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.special

import sdejax as sj
from benchmarks import hard
from sdejax._compile.degree import AFFINE, CONSTANT, NONLINEAR, degree
from sdejax.analysis.traits import region_of, traits_of
from sdejax.likelihoods.guided.likelihood import guided_likelihood
from sdejax.model.forcing import Forcing
from sdejax.paths.halving import Halved
from sdejax.paths.region import Region
from sdejax.paths.schemes import Euler, Linearised, Platen, Taylor, linear_transition
from sdejax.problem.resolution import single

from .estimators import dataset_of

LN = dist.LogNormal(0, 1)


def test_linear_transitions_are_scipys_however_stiff(double):
    rng, transition = np.random.default_rng(0), jax.jit(linear_transition)
    for stiffness in np.geomspace(1e-3, 1e3, 12):
        slope, root = rng.normal(size=(2, 3, 3))
        slope = stiffness * (slope - (np.linalg.eigvals(slope).real.max() + 0.01) * np.eye(3))
        stationary = scipy.linalg.solve_continuous_lyapunov(slope, -root @ root.T)
        flow = scipy.linalg.expm(slope)
        expected = (
            flow,
            np.linalg.solve(slope, flow - np.eye(3)),
            stationary - flow @ stationary @ flow.T,
        )
        for found, right in zip(transition(slope, root @ root.T, 1.0), expected, strict=True):
            np.testing.assert_allclose(found, right, atol=1e-5 * np.abs(right).max() + 1e-9)


@pytest.mark.parametrize(("kind", "order"), [(Euler, 1), (Taylor, 2), (Linearised, 2)])
def test_a_scheme_keeps_the_stationary_law_to_its_order(kind, order, double):
    sde, x = hard.DoubleWell(1.0, 0.8), np.linspace(-2.6, 2.6, 401)
    step = jax.jit(jax.vmap(lambda x, dt: kind().step(sde, Forcing(), 0.0, x[None], dt), (0, None)))

    def error(dt):
        mean, sd = (np.reshape(part, (-1, 1)) for part in step(x, dt))
        kernel = np.exp(-0.5 * ((x - mean) / sd) ** 2)
        law = np.linalg.matrix_power(kernel / kernel.sum(1, keepdims=True), 4096)[200]
        exact = np.exp((x**2 - x**4 / 2) / 0.64)
        return (law - exact / exact.sum()) @ x**2

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(order, abs=0.15)


class Bilinear(sj.SDE):
    """Its two noises do not commute, and all its moments follow linear equations."""

    states = ("a", "b")
    slope = np.array([[-0.6, 0.5], [-0.3, 0.2]])
    noises = np.array([[[0.7, 0.3], [0.0, 0.2]], [[0.1, -0.2], [0.4, 0.8]]])

    def drift(self, t, x):
        return self.slope @ x

    def diffusion(self, t, x):
        return (self.noises @ x).T

    def moment(self, x, power, dt):
        def at(matrix, place):
            return functools.reduce(
                np.kron, [matrix if i == place else np.eye(2) for i in range(power)]
            )

        rate = sum(at(self.slope, i) for i in range(power))
        pairs = itertools.product(self.noises, itertools.combinations(range(power), 2))
        rate = rate + sum(at(noise, i) @ at(noise, j) for noise, (i, j) in pairs)
        return scipy.linalg.expm(rate * dt) @ functools.reduce(np.kron, [x] * power)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [(kind(is_skewed=True), 2) for kind in (Platen, Taylor, Linearised)] + [(Taylor(), 1)],
)
def test_the_weak_order_under_noise_that_depends_on_the_state(scheme, order, double):
    sde, x, line = Bilinear(), np.array([1.0, 0.6]), np.linspace(-8, 8, 161)
    noise = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    weights = scipy.special.softmax(-(noise**2).sum(1) / 2)
    step = jax.jit(jax.vmap(lambda z, dt: scheme.sample(sde, Forcing(), 0.0, x, dt, z), (0, None)))

    def error(dt):
        ends, products, errors = np.asarray(step(noise, dt)), np.ones((len(noise), 1)), []
        for power in range(1, 5):
            products = (products[:, :, None] * ends[:, None]).reshape(len(noise), -1)
            errors.append(np.abs(weights @ products - sde.moment(x, power, dt)).max())
        return max(errors)

    # One step's error is of one order more than that of a whole path.
    assert np.log2(error(0.004) / error(0.002)) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 2 * jnp.ones_like(x), CONSTANT),
        (lambda x: jnp.roll(x, 1) / 3 - jnp.eye(3) @ x, AFFINE),
        (lambda x: jnp.zeros(3).at[1].add(x[0]).at[jnp.array([0, 2])].set(x[:2]), AFFINE),
        (lambda x: jnp.where(jnp.arange(3) > 0, x, 1.0).sum() * jnp.exp(2.0), AFFINE),
        (lambda x: jnp.where(x > 1e9, 0.0, x), NONLINEAR),  # which no probe would find
        (lambda x: x.astype(int) + x, NONLINEAR),
        (lambda x: x[0] * x[1], NONLINEAR),
        (lambda x: 1 / x, NONLINEAR),
        (jax.nn.relu, NONLINEAR),
    ],
)
def test_linearity_is_read_from_the_program(function, expected):
    assert degree(function, jnp.ones(3)) == expected


def scalar(drift, noise, bounds=None):
    class Scalar(sj.SDE):
        states = ("x",)
        k: sj.Param

        def drift(self, t, x):
            return drift(x, self.k)

        def diffusion(self, t, x):
            return noise(x, self.k)[:, None]

        def state_bounds(self):
            return bounds and {"x": bounds(self.k)}

    return Scalar(LN)


def region(sde, start=0.5, **options):
    model = sj.Model(sde, {"y": sj.obs.Normal("x", 1.0)}, {"x": start}, **options)
    batch = single(model, dataset_of(model, {"time": [0, 1], "y": [0.4, 0.6]}), None, 0)
    return region_of(batch.problem, traits_of(batch.problem), batch.datasets)


@pytest.mark.parametrize(
    ("drift", "noise", "bounds", "logged"),
    [
        (lambda x, k: -k * x, lambda x, k: jnp.sqrt(x * (2.5 - x)), (0, 2.5), ()),
        (lambda x, k: -k * x * jnp.log(x), lambda x, k: k + 0 * x, (1e-30, np.inf), ()),
        (lambda x, k: k - x, lambda x, k: k * x, None, (0,)),
        (lambda x, k: -k - x, lambda x, k: k * x, None, ()),  # it is pushed through zero
        (lambda x, k: -jnp.exp(x), lambda x, k: jnp.sqrt(x + k), None, ()),  # its bound moves
    ],
)
def test_bounds_and_proportional_noise_are_found(drift, noise, bounds, logged, double):
    found = region(scalar(drift, noise))
    assert found.bounds == (((0, *bounds),) if bounds else ()) and found.logged == logged


def test_declared_bounds_may_be_parameters_and_are_checked(double):
    sde = scalar(lambda x, k: -x, lambda x, k: jnp.sqrt(x + k), lambda k: (-k, None))
    assert region(sde).moving == (0,) and not region(sde, boundary="kill").bounds
    with pytest.raises(ValueError, match=r"`state_bounds`.*\(lower, upper\)"):
        region(scalar(lambda x, k: -x, lambda x, k: x, lambda k: 0.0))


class Leaky(sj.SDE):
    states = ("a", "b")
    rate: sj.Param
    first: sj.Param
    second: sj.Param

    def drift(self, t, x):
        return self.rate * jnp.array([-(x[0] ** 2), x[0] - x[1]])

    def diffusion(self, t, x):
        return jnp.diag(jnp.array([self.first * t, self.second * (x[1] - 1)]))


@pytest.mark.parametrize(
    ("first", "second", "noises"),
    [(dist.Normal(), dist.Normal(), 2), (0.0, 0.5, 1), (0.5, 0.0, 1), (0.0, 0.0, 0)],
)
def test_a_path_has_innovations_only_for_the_noises_that_act(double, first, second, noises):
    sde = Leaky(dist.LogNormal(), first, second)
    model = sj.Model(sde, {"y": sj.obs.Normal("b", 0.1)}, {"a": 1.0, "b": 0.0}, t0=0)
    dataset = dataset_of(model, {"time": [1, 2], "y": [0.3, 0.4]}, substeps=3)
    batch = single(model, dataset, None, 0).with_scheme(Euler())
    assert guided_likelihood(batch).innovation_count == 6 * noises


def test_a_halved_step_has_the_moments_of_two_half_steps(double):
    """By Gauss-Hermite quadrature over both noises."""
    sde, x, dt = sj.models.BirthDeath(0.9, 0.2), jnp.array([4.0]), 0.02
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights = weights / weights.sum()

    def half(x):
        return x + 0.7 * x * dt / 2 + np.sqrt(1.1 * x * dt / 2) * nodes

    ends, both = half(half(4.0)[:, None]), np.outer(weights, weights)
    mean, root = Halved().step(sde, Forcing(), 0.0, x, dt)
    np.testing.assert_allclose(mean, (both * ends).sum())
    np.testing.assert_allclose(root**2, (both * (ends - mean) ** 2).sum())


def test_a_state_in_logarithms_may_decay_past_the_smallest_number(double):
    sde = scalar(lambda x, k: -3 * x, lambda x, k: 0.5 * x)
    mean, root = Linearised(Region(logged=(0,))).step(sde, Forcing(), 0.0, jnp.array([-5e3]), 1.0)
    np.testing.assert_allclose([mean[0], root[0, 0]], [-5e3 - 3.125, 0.5])
