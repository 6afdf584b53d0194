"""The exact jump process, against the laws of networks that can be solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats

import sdejax as sj
from sdejax._numerics.random import key_from, seeds
from sdejax.model.forcing import Forcing, InputSlot
from sdejax.paths.jumps import jump_interval
from sdejax.predict.jumps import check_jumped, check_jumps

from .checks import assert_mean, assert_normal_moments
from .estimators import dataset_of

DEATH = sj.Reactions({"death": "X -> 0"}, {"death": 1.0})


def ends(network, x, t, duration, forcing=None, count=4000, **options):
    def one(seed):
        return jump_interval(key_from(seed), network, np.array(x), t, duration, forcing, **options)

    return np.asarray(jax.jit(jax.vmap(one))(seeds(0, 0, count)), float)


def test_birth_and_death_die_out_as_often_as_they_should():
    network = sj.Reactions({"birth": "X -> 2 X", "death": "X -> 0"}, {"birth": 1.0, "death": 0.8})
    x, growth = ends(network, [3], 5.0, 2.0)[:, 0], np.exp(0.2 * 2)
    assert_normal_moments(x, 3 * growth, 3 * 1.8 / 0.2 * growth * (growth - 1))
    assert_mean(x == 0, (0.8 * (growth - 1) / (growth - 0.8)) ** 3)


def test_dimers_follow_the_master_equation(double):
    network = sj.Reactions({"bind": "2 P -> D", "part": "D -> 2 P"}, {"bind": 0.3, "part": 1.0})
    dimers = np.arange(4)
    free = 7 - 2 * dimers
    generator = np.diag((0.3 * free * (free - 1) / 2)[:-1], 1) + np.diag(1.0 * dimers[1:], -1)
    exact = scipy.linalg.expm(0.6 * (generator - np.diag(generator.sum(1))))[0]
    x = ends(network, [7, 0], 0.0, 0.6)
    assert (x @ [1, 2] == 7).all()
    assert_mean(x[:, 1:] == dimers, exact)


@pytest.mark.parametrize("precise", [False, True])
def test_hazards_that_vary_in_time(precise):
    """Each species is a Poisson count, or a binomial one, of its integrated hazard."""
    network = sj.Reactions(
        {"pulse": "0 -> A", "ramp": "0 -> B", "decay": "C -> 0"},
        {"ramp": InputSlot(0)},
        {
            "pulse": lambda t, x, _: jnp.where((t > 101.3) & (t < 101.35), 60.0, 0.0),
            "decay": lambda t, x, _: x.C * (1 + jnp.sin(7 * (t - 100))) / 2,
        },
    )
    forcing = Forcing(level=np.array([-2.0]), slope=np.array([2.0]), time=np.array(99.0))
    with jax.enable_x64(precise):
        x = ends(network, [0, 0, 5], 100.0, 2.0, forcing)
    survives = np.exp(-(2 + (1 - np.cos(14)) / 7) / 2)
    assert_normal_moments(x, [3, 4, 5 * survives], [3, 4, 5 * survives * (1 - survives)])
    assert_mean(x[:, 0] == 0, scipy.stats.poisson(3).pmf(0))


def test_a_count_never_goes_negative():
    network = sj.Reactions({"use": "X -> 0"}, {}, {"use": lambda t, x, _: 50.0})
    assert (ends(network, [3], 0.0, 2.0, count=10) == 0).all()


def test_what_cannot_be_simulated_is_nan():
    @jax.jit
    def end(rate, x, duration, infusion):
        network, forcing = sj.Reactions({"r": "X -> 0"}, {"r": rate}), Forcing(infusion=infusion)
        return jump_interval(jax.random.key(0), network, x, 0.0, duration, forcing, max_events=10)

    good = {"rate": 1.0, "x": np.array([10.0]), "duration": 50.0, "infusion": np.zeros(1)}
    assert end(**good) == 0
    assert end(**good | {"duration": 0.0}) == 10
    for change in ({"rate": -1.0}, {"x": np.array([11.0])}, {"x": np.array([2.5])}):
        assert np.isnan(end(**good | change)), change
    assert np.isnan(end(**good | {"infusion": np.ones(1)}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sde": sj.models.OrnsteinUhlenbeck(1, 1), "initial": {"x": 1}}, "no jump process"),
        ({"initial": {"X": 2.5}}, "starts at 2.5"),
        ({"doses": {"half": sj.Dose("X")}}, "at time 1 adds 0.5"),
        ({"doses": {"half": sj.Dose("X", 0.5)}}, "infusion at time 1"),
    ],
)
def test_a_model_that_is_not_of_counts_is_refused(options, message):
    table = pd.DataFrame({"time": [0, 1, 2], "y": 1.0, "half": [0, 0.5, 0]})
    good = {"sde": DEATH, "observe": {"y": sj.obs.Normal(lambda x: x[0], 1)}, "initial": {"X": 3}}
    check_jumps(sj.Model(**good), dataset_of(sj.Model(**good), table))
    model = sj.Model(**good | options)
    with pytest.raises(ValueError, match=message):
        check_jumps(model, dataset_of(model, table))


def test_a_failed_path_is_explained():
    model = sj.Model(DEATH, {"y": sj.obs.Normal("X", 1)}, {"X": 3})
    dataset, nodes = dataset_of(model, {"time": [0, 1, 2], "y": 1.0}), np.arange(3)
    for path, message in (([3, 2, np.nan], "reach time 2"), ([2.5, np.nan, np.nan], "at 2.5")):
        with pytest.raises(ValueError, match=message):
            check_jumped(model, dataset, nodes, np.reshape(path, (1, 3, 1)))
