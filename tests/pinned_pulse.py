"""A model with a short pulse, which version 0.2.0 stepped over.

Running this module under that version, in `tests/data/stored`, wrote its checkpoint.
"""

import jax.numpy as jnp
import numpyro.distributions as dist

import sdejax as sj


class Pulsed(sj.SDE):
    states = ("x",)
    height: sj.Param

    def drift(self, t, x):
        return jnp.where((t > 1.3) & (t < 1.4), self.height, 0.0) - 0.3 * x

    def diffusion(self, t, x):
        return jnp.full((1, 1), 0.2)


def fit(checkpoint, draws):
    model = sj.Model(Pulsed(dist.Normal(0, 30)), {"y": sj.obs.Normal("x", 0.1)}, {"x": 0.0}, t0=0)
    table = {"time": [1.0, 2.0, 3.0], "y": [0.1, 2.4, 1.9]}
    return sj.fit(model, table, draws=draws, checkpoint=checkpoint, progress=False)


if __name__ == "__main__":
    fit("pulse-2.npz", 10)
