"""Models with one state."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar, ScalarLike

from ..model.sde import SDE, Param
from ..paths.schemes import growth_integral

State = Float[Array, " 1"]
Matrix = Float[Array, "1 1"]


def scalar_moments(
    mean: Scalar, jacobian: Scalar, variance: Scalar
) -> tuple[State, Matrix, Matrix]:
    return jnp.reshape(mean, 1), jnp.reshape(jacobian, (1, 1)), jnp.reshape(variance, (1, 1))


class BirthDeath(SDE):
    """dX = (birth - death) X dt + √((birth + death) X) dW, with the state `"size"`."""

    states = ("size",)
    birth: Param
    death: Param

    def drift(self, t: ScalarLike, x: State) -> State:
        return (self.birth - self.death) * x

    def covariance(self, t: ScalarLike, x: State) -> Matrix:
        return (self.birth + self.death) * x[:, None]

    def lna_moments(
        self, t: ScalarLike, x: State, duration: ScalarLike
    ) -> tuple[State, Matrix, Matrix]:
        rate = self.birth - self.death
        growth = jnp.exp(rate * duration)
        variance = (self.birth + self.death) * x[0] * growth * growth_integral(rate, duration)
        return scalar_moments(x[0] * growth, growth, variance)

    def lamperti(self, x: Scalar) -> Scalar:
        return 2 * jnp.sqrt(x / (self.birth + self.death))

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return jnp.where(y >= 0, (self.birth + self.death) * y**2 / 4, jnp.nan)


class OrangeTree(SDE):
    """dX = X (asymptote - X) / (asymptote timescale) dt + sigma √X dW, with the state `"size"`."""

    states = ("size",)
    asymptote: Param
    timescale: Param
    sigma: Param

    def drift(self, t: ScalarLike, x: State) -> State:
        return x * (self.asymptote - x) / (self.asymptote * self.timescale)

    def diffusion(self, t: ScalarLike, x: State) -> Matrix:
        return self.sigma * jnp.sqrt(x)[:, None]

    def lna_moments(
        self, t: ScalarLike, x: State, duration: ScalarLike
    ) -> tuple[State, Matrix, Matrix]:
        # Written in the decay exp(-s), so that nothing overflows over long times.
        s, full = duration / self.timescale, x[0] / self.asymptote
        decay, room = jnp.exp(-s), 1 - full
        divisor = full + room * decay
        integral = (
            full**3 * (1 - decay**2) / 2
            + 3 * full**2 * room * decay * (1 - decay)
            + (3 * full * room**2 * s + room**3 * (1 - decay)) * decay**2
        )
        variance = self.sigma**2 * x[0] * self.timescale * integral / divisor**4
        return scalar_moments(x[0] / divisor, decay / divisor**2, variance)


class OrnsteinUhlenbeck(SDE):
    """dX = (level - rate X) dt + sigma dW, with the state `"x"`. Its mean tends to level / rate."""

    states = ("x",)
    rate: Param
    sigma: Param
    level: Param = 0.0

    def drift(self, t: ScalarLike, x: State) -> State:
        return self.level - self.rate * x

    def diffusion(self, t: ScalarLike, x: State) -> Matrix:
        return self.sigma * jnp.ones((1, 1))

    def lna_moments(
        self, t: ScalarLike, x: State, duration: ScalarLike
    ) -> tuple[State, Matrix, Matrix]:
        decay = jnp.exp(-self.rate * duration)
        mean = x[0] * decay + self.level * growth_integral(-self.rate, duration)
        return scalar_moments(
            mean, decay, self.sigma**2 * growth_integral(-2 * self.rate, duration)
        )

    def lamperti(self, x: Scalar) -> Scalar:
        return x / self.sigma

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return self.sigma * y


class TDiffusion(SDE):
    """dX = -rate X dt + sigma √(1 + X²) dW, with the state `"x"`. It settles to a scaled t."""

    states = ("x",)
    rate: Param
    sigma: Param

    def drift(self, t: ScalarLike, x: State) -> State:
        return -self.rate * x

    def diffusion(self, t: ScalarLike, x: State) -> Matrix:
        return self.sigma * jnp.sqrt(1 + x**2)[:, None]

    def lamperti(self, x: Scalar) -> Scalar:
        return jnp.arcsinh(x) / self.sigma

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        growth = jnp.exp(self.sigma * y)  # `sinh` costs three exponentials
        return (growth - 1 / growth) / 2


class CoxIngersollRoss(SDE):
    """dX = rate (mean - X) dt + sigma √X dW, with the state `"x"`."""

    states = ("x",)
    rate: Param
    mean: Param
    sigma: Param

    def drift(self, t: ScalarLike, x: State) -> State:
        return self.rate * (self.mean - x)

    def diffusion(self, t: ScalarLike, x: State) -> Matrix:
        return self.sigma * jnp.sqrt(x)[:, None]

    def in_domain(self, t: ScalarLike, x: State) -> Bool[Array, ""]:
        return x[0] >= 0

    def lamperti(self, x: Scalar) -> Scalar:
        return 2 * jnp.sqrt(x) / self.sigma

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return jnp.where(y >= 0, (self.sigma * y / 2) ** 2, jnp.nan)
