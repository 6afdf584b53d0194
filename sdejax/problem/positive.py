"""Initial states whose prior is unbounded, in a model that needs them positive.

Growth makes the likelihood smooth in such a state's logarithm, and stiff near zero in the state
itself. The map x = width sinh(z) is a logarithm where it matters, yet covers the whole line, so a
wrong guess at which states are positive costs speed and never changes the posterior.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool
from numpyro.distributions.transforms import Transform

from .._compile.runtime import call, map_arrays
from ..data.dataset import Dataset
from ..data.segments import covariates
from ..model.forcing import with_inputs
from ..model.model import Model
from ..model.sde import is_defined
from ..model.unit import Covariates, Site, resolve
from . import priors


class _Sinh(Transform):
    def __init__(self, width: Array):
        self.width = width

    def __call__(self, x: Any) -> Array:
        return jnp.sinh(x) * self.width

    def _inverse(self, y: Any) -> Array:
        return jnp.arcsinh(y / self.width)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return 0.5 * jnp.log(self.width**2 + y**2)

    def tree_flatten(self) -> tuple:
        return (self.width,), (("width",), {})


class _LikelyPositive(dist.Independent):
    """The same distribution, with another map from the unconstrained scale."""

    @property
    def own_transform(self) -> Transform:
        return _Sinh(priors.location_and_scale(self.base_dist)[1][0] / 30)


def _must_be_positive(model: Model, covariates: Covariates) -> Bool[Array, " d"]:
    def central(site: Site) -> Array:
        return site.or_observed(
            priors.constrain(site.law, priors.location_and_scale(site.law)[0])[0]
        )

    unit = resolve(model, central, covariates)
    sde, x = with_inputs(unit.sde, covariates.levels), jnp.abs(unit.start) + 1e-3
    flipped = x * (1 - 2 * jnp.eye(len(x)))
    return is_defined(sde, 0.0, x) & ~jax.vmap(lambda x: is_defined(sde, 0.0, x))(flipped)


def with_positive_starts(model: Model, dataset: Dataset) -> Model:
    unbounded = [
        state
        for state, distribution in (
            model.initial if isinstance(model.initial, dict) else {}
        ).items()
        if isinstance(distribution, dist.Distribution)
        and not distribution.shape()
        and priors.is_unbounded(distribution)
    ]
    if not unbounded:
        return model
    positive = call(_must_be_positive, model, map_arrays(lambda x: x[0], covariates(dataset)))
    changed = {
        state: _LikelyPositive(model.initial[state], 0)
        for state in unbounded
        if positive[model.states.index(state)]
    }
    return eqx.tree_at(lambda model: model.initial, model, model.initial | changed)
