"""Stochastic logistic growth, and its approximations by Heydari et al. (2014)."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Scalar, ScalarLike
from numpyro.distributions.transforms import ExpTransform

from ..model.effects import Shared
from ..model.model import Model
from ..model.observations import LogNormal, Normal
from ..model.sde import SDE, Param
from .scalar import Matrix, State, scalar_moments


def _logistic(
    full: Scalar, rate: ScalarLike, duration: ScalarLike
) -> tuple[Scalar, Scalar, Scalar]:
    """From a share `full` of the capacity: x / η, the log scale's Jacobian, and its variance / σ².

    All is written in exp(-rate * duration), which cannot overflow as the paper's forms do.
    """
    decay = jnp.exp(-jnp.asarray(rate) * duration)
    divisor = full + (1 - full) * decay
    settled, growing = full / divisor, (1 - full) * decay / divisor
    variance = (settled * (1 + decay) / 2 + 2 * growing) * settled * (1 - decay) / rate
    return divisor, decay / divisor, variance + growing**2 * duration


class Logistic(SDE):
    """dX = rate X (1 - X / capacity) dt + sigma X dW, with the state `"size"`."""

    states = ("size",)
    capacity: Param
    rate: Param
    sigma: Param

    def drift(self, t: ScalarLike, x: State) -> State:
        return self.rate * x * (1 - x / self.capacity)

    def diffusion(self, t: ScalarLike, x: State) -> Matrix:
        return self.sigma * x[:, None]

    def in_domain(self, t: ScalarLike, x: State) -> Bool[Array, ""]:
        return x[0] >= 0

    def lna_moments(
        self, t: ScalarLike, x: State, duration: ScalarLike
    ) -> tuple[State, Matrix, Matrix]:
        divisor, jacobian, variance = _logistic(x[0] / self.capacity, self.rate, duration)
        mean = x[0] / divisor
        return scalar_moments(mean, jacobian / divisor, (self.sigma * mean) ** 2 * variance)

    def _lnam(self, y: State, duration: ScalarLike) -> tuple[State, State, Matrix, Matrix]:
        """For y = log x: the ODE's next point, and the mean, Jacobian and variance from `y`."""
        rate = self.rate - self.sigma**2 / 2  # Itô's correction
        divisor, jacobian, variance = _logistic(
            jnp.exp(y[0]) * self.rate / (rate * self.capacity), rate, duration
        )
        moments = scalar_moments(y[0] - jnp.log(divisor), jacobian, self.sigma**2 * variance)
        return moments[0], *moments

    def _rrtr(self, y: State, duration: ScalarLike) -> tuple[State, State, Matrix, Matrix]:
        """Likewise, if the growth rate is that along the ODE's path whatever the noise does."""
        end = y - jnp.log(_logistic(jnp.exp(y[0]) / self.capacity, self.rate, duration)[0])
        variance = self.sigma**2 * jnp.asarray(duration, float)
        return end, *scalar_moments(end[0] - variance / 2, jnp.ones(()), variance)

    def lamperti(self, x: Scalar) -> Scalar:
        return jnp.log(x) / self.sigma

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return jnp.exp(self.sigma * y)


class _CappedLogNormal(dist.TransformedDistribution):
    """A log-normal whose logarithm is cut off above."""

    def __init__(self, loc: float, scale: float, high: float):
        super().__init__(dist.TruncatedNormal(loc, scale, high=high), ExpTransform())

    @property
    def support(self) -> Any:
        return dist.constraints.interval(0.0, jnp.exp(self.base_dist.high))  # pyright: ignore[reportAttributeAccessIssue]


def logistic_growth(
    column: str = "density", error: str = "normal", *, t0: float | None = 0.0, **priors: Param
) -> Model:
    """The paper's model and priors for a yeast culture, with densities below 1 and times in days.

    Args:
        column: The column of measurements.
        error: "normal", for `"lnaa"`, or "lognormal", for `"lnam"` and `"rrtr"`. `"hmc"` takes
            both.
        t0: The time of inoculation, or None for the first row's.
        **priors: Replacements for `capacity`, `rate`, `sigma`, `inoculum` (the size at `t0`) or
            `sd`.
    """
    if error not in ("normal", "lognormal"):
        raise ValueError(f"`error` must be 'normal' or 'lognormal', not {error!r}.")
    # The paper puts normal priors on log precisions, and log s is minus half of one.
    wide = math.sqrt(10)
    chosen = {
        "capacity": _CappedLogNormal(math.log(0.1), math.sqrt(1 / 2), 0.0),
        "rate": _CappedLogNormal(math.log(3), math.sqrt(1 / 5), 3.5),
        "sigma": _CappedLogNormal(math.log(0.1), wide / 2, -1.3 / 2),
        "inoculum": dist.LogNormal(math.log(1e-4), wide),
        "sd": dist.LogNormal(math.log(0.01), wide / 2),
    }
    if unknown := set(priors) - set(chosen):
        raise ValueError(f"Unknown parameters {sorted(unknown)}. The model has {list(chosen)}.")
    chosen |= priors
    law = (Normal if error == "normal" else LogNormal)("size", chosen["sd"])
    sde = Logistic(chosen["capacity"], chosen["rate"], chosen["sigma"])
    return Model(sde, {column: law}, {"size": Shared("inoculum", chosen["inoculum"])}, t0)
