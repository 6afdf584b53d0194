"""The models and tables of the files of format 2, which version 0.2.0 stored.

Running this module under that version, in `tests/data/stored`, wrote them.
"""

import contextlib
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

OPTIONS = {"chains": 2, "progress": False}
DRAWS = 200
NAN = np.nan

ANIMALS = pd.DataFrame(
    {
        "time": np.arange(1.0, 7),
        "hares": [128, 165, 215, 260, 262, 190],
        "lynxes": [95, 102, 118, NAN, 250, 345],
    }
)
DOSED = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3], 4),
        "time": [0.0, 1, 2, 4] * 3,
        "mg": [10, NAN, 5, NAN] * 3,
        "y": [NAN, 6.2, 3.5, 3.4, NAN, 7.1, 5.2, 5.0, NAN, 5.1, 2.9, 2.0],
    }
)
DISHES = pd.DataFrame({"time": np.arange(1.0, 7), "y": [2.6, 1.1, 0.2, 0.4, 1.5, 0.3]})
SERIES = pd.concat([DISHES.assign(dish="a"), DISHES.assign(dish="b", y=DISHES["y"] + 2)])


def predation():
    sde = sj.models.LotkaVolterra(dist.LogNormal(-0.7, 0.5), 0.0025, dist.LogNormal(-1.2, 0.5))
    observe = {
        "hares": sj.obs.Normal("prey", 0.05, power=1),
        "lynxes": sj.obs.Censored(sj.obs.Normal("predator", 8.0), below=95.0),
    }
    return sj.Model(sde, observe, {"prey": 100.0, "predator": 100.0}, t0=0)


def elimination():
    rate = sj.Random(dist.LogNormal, loc=dist.Normal(-0.7, 0.5), scale=0.3)
    sde = sj.models.OrnsteinUhlenbeck(rate, dist.LogNormal(-1.5, 0.5))
    return sj.Model(sde, {"y": sj.obs.Normal("x", 0.3)}, {"x": 0.0}, doses={"mg": sj.Dose("x")})


def extinction():
    sde = sj.models.BirthDeath(0.5, dist.LogNormal(-0.5, 0.5))
    return sj.Model(sde, {"y": sj.obs.Normal("size", 0.5)}, {"size": 3.0}, t0=0)


# By the method that the defaults chose.
CASES = {
    "hmc": (predation, ANIMALS, {}),
    "kalman": (elimination, DOSED, {"unit": "id"}),
    "mesh": (extinction, DISHES, {}),
}


def fit(method, **options):
    model, table, layout = CASES[method]
    return sj.fit(model(), table, **layout, **OPTIONS, **options)


def forecast(name, result):
    """The moments of the first state, after the data."""
    one, given = (result["a"], "effects") if name == "fits" else (result, "data")
    drawn = one.predict([7.0], given=given, draws=400)
    latent = drawn.loc[drawn["time"] == 7, f"{one.model.states[0]}.latent"]
    return latent.agg(["mean", "std", "count"]).to_frame().T.reset_index(drop=True)


def _stop_in_warm_up(method):
    from sdejax.sampling.checkpoint import Checkpoint  # where that version has it

    save = Checkpoint.save

    def save_and_stop(self, run, force=False):
        if run.stage == 2:
            save(self, run, force=True)
            raise InterruptedError

    with (
        mock.patch.object(Checkpoint, "save", save_and_stop),
        contextlib.suppress(InterruptedError),
    ):
        fit(method, checkpoint=f"{method}-warm-up-2.npz")


if __name__ == "__main__":
    results = {}
    for method in CASES:
        results[method] = fit(method, draws=DRAWS, checkpoint=f"{method}-sampling-2.npz")
        assert results[method].method == method, results[method].method
    _stop_in_warm_up("hmc")
    results["estimate"] = sj.estimate(elimination(), DOSED, unit="id")
    results["fits"] = sj.fit_each(extinction(), SERIES, by="dish", draws=DRAWS, **OPTIONS)
    for name, result in results.items():
        result.save(f"{name}-2.nc")
        result.summary().to_csv(f"{name}-2.csv")
        forecast(name, result).to_csv(f"{name}-forecast-2.csv", index=False)
