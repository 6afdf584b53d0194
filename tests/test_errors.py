"""Bad input gets an error that names the cause."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import sdejax as sj
from sdejax._compile import runtime

from .test_likelihoods import DOSED, Integrated

PRIOR = dist.LogNormal(0, 1)
TABLE = pd.DataFrame(
    {"id": [1, 1, 2, 2], "time": [0, 1, 0, 1], "y": [1.0, 2, 0, 3], "a": [1, 1, 2, 2]}
)


def growth(law=None, birth=PRIOR, initial=(("size", 1.0),), **options):
    return sj.Model(
        sj.models.BirthDeath(birth, 0.1),
        {"y": law or sj.obs.Normal("size", 1.0)},
        dict(initial),
        **options,
    )


def fit(model=None, table=TABLE, **options):
    return sj.fit(model or growth(), table, **{"unit": "id", "progress": False} | options)


def shaped(drift=lambda x: -x, diffusion=lambda x: jnp.ones((1, 1))):
    class Own(sj.SDE):
        states = ("size",)

        def drift(self, t, x):
            return drift(x)

        def diffusion(self, t, x):
            return diffusion(x)

    return sj.Model(Own(), {"y": sj.obs.Normal("size", PRIOR)}, {"size": 1.0})


def formula(text):
    return growth(birth=sj.Linear(text, PRIOR, dist.Normal(), "log"))


SINGULAR = sj.Model(Integrated(), {"y": sj.obs.Normal("x", PRIOR)}, {"x": 0, "v": 0})
REFUSED = {
    r"`Own.drift` gave shape \(\)": lambda: fit(shaped(drift=lambda x: x[0])),
    r"`Own.diffusion` gave shape \(1,\).*jnp.diag": lambda: fit(shaped(diffusion=lambda x: x)),
    "cannot be traced.*jnp.where": lambda: fit(shaped(drift=lambda x: x if x[0] > 0 else -x)),
    "unknown state 'mass'": lambda: growth(sj.obs.Exact("mass")),
    "'birth' has no value": lambda: growth(birth=None),
    "'size' has no initial value": lambda: fit(growth(initial=())),
    "no column 'day'": lambda: fit(time="day"),
    "Unknown method 'nuts'": lambda: fit(method="nuts"),
    "`draws` must be a whole number": lambda: fit(draws=0),
    "`init` names 'brith'": lambda: fit(init={"brith": 1}),
    "id 2, row 2.*'y' is 0.*positive": lambda: fit(growth(sj.obs.LogNormal("size", 1.0))),
    "id 1, row 0.*before t0": lambda: fit(growth(t0=0.5)),
    "row 0.*whole number": lambda: fit(growth(sj.obs.Poisson("size")), TABLE.assign(y=0.5)),
    "time 0, 'y' is both 0 and 1": lambda: fit(growth(sj.obs.Exact("size")), unit=None),
    "2,000,000,000 steps.* GB": lambda: fit(max_step=1e-9),
    "'time' varies within id 1": lambda: fit(formula("time")),
    "'a' is missing for id 2": lambda: fit(formula("a"), TABLE.assign(a=[1, 1, np.nan, np.nan])),
    "no column 'b', which a formula": lambda: fit(formula("b")),
    "rank deficient.*'b'": lambda: fit(formula("a + b"), TABLE.assign(b=2 * TABLE["a"])),
    "'acpmmh'.*singular.*'hmc'": lambda: fit(SINGULAR, method="acpmmh"),
    "'gibbs' is for one state.*'hmc'": lambda: fit(SINGULAR, method="gibbs"),
    "'em' is for one state.*'laplace'": lambda: sj.estimate(SINGULAR, TABLE, method="em"),
    "'lna' needs exact, normal.*Poisson": lambda: fit(growth(sj.obs.Poisson("size")), method="lna"),
    "'rrtr' needs a model with its closed form": lambda: fit(method="rrtr"),
    "exactly one `->`": lambda: sj.Reactions({"birth": "X = 2 X"}, {"birth": 1}),
    "folder that exists": lambda: fit(checkpoint="no/such/folder/run.ckpt"),
    "not saved by sdejax": lambda: sj.load(__file__),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_before_anything_compiles(message):
    before = runtime._executable.cache_info()
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        REFUSED[message]()
    assert runtime._executable.cache_info() == before


def test_a_start_with_density_zero_names_the_unit_time_and_column():
    with pytest.raises(ValueError, match="density zero.*id 2, time 0, column 'y'"):
        fit(growth(sj.obs.Exact("size")), substeps=2)


@pytest.mark.slow
def test_a_filter_whose_particles_all_die_says_where():
    table = pd.DataFrame({"time": [0, 1, 2], "y": [0.001, 1e4, 1e-9]})
    model = sj.Model(sj.models.CoxIngersollRoss(PRIOR, 1e-3, 300.0), {"y": sj.obs.Exact("x")})
    with pytest.raises(ValueError, match="density zero.* time [12]"):
        fit(model, table, unit=None, method=sj.methods.PMMH("em", 1), substeps=2000)


@pytest.mark.slow
def test_a_forecast_past_the_end_of_an_input():
    model = sj.Model(
        sj.models.OrnsteinUhlenbeck(PRIOR, 0.4, sj.Input("feed")),
        {"y": sj.obs.Normal("x", 0.2)},
        {"x": 0.0},
    )
    fitted = fit(model, DOSED, unit=None)
    with pytest.raises(ValueError, match="past the end of the input 'feed'"):
        fitted.predict([4.0])
    fed, starved = (
        fitted.predict({"time": [3.0, 4.0], "feed": level}, seed=1)["x.latent"][1::2].mean()
        for level in ([0, 0], [np.nan, 0])
    )
    assert fed == pytest.approx(starved)
