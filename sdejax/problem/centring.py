"""Coordinates for an unknown function's weights, in which their posterior is close to N(0, I).

Where the data fix a coefficient, its weight must move against the amplitude and the length, along a
curved ridge. So the weights are standardised by their normal distribution given those two, from a
fixed quadratic for the likelihood. A poor quadratic costs speed, and never changes the posterior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpyro.distributions.transforms import Transform

from .._numerics.leaves import Leaf
from ..model.smooth import Weights
from ..model.unit import Covariates, Site, Unit
from .problem import Walk


class Quadratic(NamedTuple):
    """A log likelihood of the coefficients c: `score @ c - c @ information @ c / 2`."""

    information: Float[Leaf, "terms terms"]
    score: Float[Leaf, " terms"]


class _Conditional(Transform):
    def __init__(self, chol: Array, shift: Array):
        self.chol, self.shift = chol, shift

    def __call__(self, x: Any) -> Array:
        return solve_triangular(self.chol, x + self.shift, lower=True, trans=1)

    def _inverse(self, y: Any) -> Array:
        return y @ self.chol - self.shift

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return -jnp.log(jnp.diag(self.chol))

    def tree_flatten(self) -> tuple:
        return (self.chol, self.shift), (("chol", "shift"), {})


class _Centred(Weights):
    stand_in = (0.0, 1.0)

    def __init__(self, factors: Array, quadratic: Quadratic):
        super().__init__(factors)
        precision = jnp.eye(len(factors)) + factors[:, None] * quadratic.information * factors
        chol = jnp.linalg.cholesky(precision)
        shift = solve_triangular(chol, factors * quadratic.score, lower=True)
        self.own_transform = _Conditional(chol, shift)


class CentredWalk(eqx.Module):
    walk: Walk
    quadratics: dict[str, Quadratic]  # by the weights' name
    held: dict[str, Leaf]  # values in place of amplitudes and lengths, or NaN
    integrates: bool = eqx.field(static=True)  # whether the weights' density counts as likelihood

    def __call__(self, take: Callable[[Site], Array], covariates: Covariates) -> Unit:
        def supply(site: Site) -> Array:
            if isinstance(site.law, Weights):
                centred = _Centred(site.law.factors, self.quadratics[site.name])
                return take(site._replace(law=centred, is_latent=self.integrates))
            if site.name in self.held:
                held = self.held[site.name]
                return jnp.where(jnp.isnan(held), take(site), held)
            return take(site)

        return self.walk(supply, covariates)
