"""The model and table of the files that version 0.1.0 stored with its default arguments.

Running this module under that version, in `tests/data/stored`, wrote them.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

# The counts come near zero, so that the boundary law shapes the posterior.
TABLE = pd.DataFrame({"time": np.arange(1.0, 7), "y": [2.6, 1.1, 0.2, 0.4, 1.5, 0.3]})
SERIES = pd.concat([TABLE.assign(dish="a"), TABLE.assign(dish="b", y=TABLE["y"] + 2)])


def model(**options):
    sde = sj.models.BirthDeath(0.5, dist.LogNormal(-0.5, 0.5))
    return sj.Model(sde, {"y": sj.obs.Normal("size", 0.5)}, {"size": 3.0}, t0=0, **options)


if __name__ == "__main__":
    results = {
        "fit": sj.fit(model(), TABLE, checkpoint="default-checkpoint-1.npz"),
        "estimate": sj.estimate(model(), TABLE),
        "fits": sj.fit_each(model(), SERIES, by="dish"),
    }
    for kind, result in results.items():
        result.save(f"default-{kind}-1.nc")
        result.summary().to_csv(f"default-{kind}-1.csv")
