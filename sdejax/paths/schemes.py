"""The time step: a Gaussian step, and a remainder that makes it of weak order two."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from .._compile.unroll import scan
from .._numerics import linalg
from ..model.forcing import Forcing
from ..model.sde import SDE, is_defined, noise_root
from .region import Region

State = Float[Array, " d"]
Root = Float[Array, "d k"]
Matrix = Float[Array, "d d"]

_SQUARINGS = 14
_BELL_MEAN = 0.6556795424187985  # of 1 / (1 + Z²), whose square has mean 1/2


class Scheme(eqx.Module):
    """States are in the coordinates of its `region`."""

    region: Region = eqx.field(static=True, default=Region())
    # The columns of the noise's root to keep, if the others are always zero.
    live: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    # Whether a step has the terms that noise needs if it depends on the state.
    is_skewed: bool = eqx.field(static=True, default=False, kw_only=True)

    name: ClassVar[str]
    order: ClassVar[float]  # of the bias, in the step, if the noise is additive or the step skewed

    @property
    def gaussian(self) -> "Scheme":
        """The nearest scheme whose step has a density, as the one before an exact value must."""
        return dataclasses.replace(self, is_skewed=False)

    def noises(self, dimension: int, columns: int) -> int:
        """How many normal variables a step takes, for a diffusion with this many columns."""
        return columns if self.live is None else len(self.live)

    def root(self, driven: SDE, t: Scalar, x: State) -> Root:
        root = noise_root(driven, t, x)
        if self.live is None:
            return root
        return jnp.concatenate([root[:, :0], *(root[:, i : i + 1] for i in self.live)], axis=1)

    @abc.abstractmethod
    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        """The mean and the root of the change from `x`, which lies within the bounds of `sde`."""

    @abc.abstractmethod
    def _flow(self, slope: Matrix) -> Matrix:
        """The scheme's stand-in for the exponential of this matrix."""

    def jump(self, sde: SDE, forcing: Forcing, y: State) -> State:
        """A dose or a reset acts on the state that is reported."""
        if forcing.keep is None and forcing.bolus is None or not self.region.bounds:
            return forcing.jump(y)
        x = self.region.clip(sde, y)
        return jnp.where(forcing.jump(x + 1) != x + 1, forcing.jump(x), y)

    def driven(self, sde: SDE, forcing: Forcing) -> SDE:
        return self.region.charted(forcing.drive(sde))

    def step(
        self, sde: SDE, forcing: Forcing, t: Scalar, y: State, dt: Scalar
    ) -> tuple[State, Root]:
        y = self.jump(sde, forcing, y)
        x = self.region.clip(sde, y)
        change, root = self.change(sde, self.driven(sde, forcing), t, x, dt)
        if self.region.bounds:
            # Within a step of a bound, the root's slope is unbounded but holds only for an instant.
            share, held = jax.lax.stop_gradient((self.region.room(sde, x, root), root))
            root = held + share * (root - held)
        return y + change, root

    def sample(
        self, sde: SDE, forcing: Forcing, t: Scalar, y: State, dt: Scalar, noise: Float[Array, " k"]
    ) -> State:
        """The next state, from standard normal noise."""
        mean, root = self.step(sde, forcing, t, y, dt)
        return mean + root @ noise + self.remainder(sde, forcing, t, y, dt, mean, noise)

    def remainder(
        self,
        sde: SDE,
        forcing: Forcing,
        t: Scalar,
        y: State,
        dt: Scalar,
        mean: State,
        noise: Float[Array, " k"],
    ) -> State:
        """What the step from `y` adds to the Gaussian one, which has this `mean`."""
        if not self.is_skewed:
            return jnp.zeros(len(y))
        driven, y = self.driven(sde, forcing), self.jump(sde, forcing, y)
        middle = self.region.clip(sde, y) + (mean - y) / 2
        terms = self._skew(sde, driven, t, middle, dt, noise)
        if not self.region.bounds:
            return terms
        # It fades from three s.d. off a bound to one, where its slope would have no limit.
        inside = self.region.clip(sde, middle)
        room = self.region.room(
            sde, inside, self.root(driven, t + dt / 2, inside) * 3 * jnp.sqrt(dt)
        )
        share = jax.lax.stop_gradient(jnp.maximum(9 * room - 1, 0) / 8)
        return jnp.where(share > 0, share**2 * terms, 0.0)

    def _skew(
        self, sde: SDE, driven: SDE, t: Scalar, middle: State, dt: Scalar, noise: Float[Array, " k"]
    ) -> State:
        def field(x: State) -> Root:
            return self._noise_field(driven, t + dt / 2, self.region.clip(sde, x)) * jnp.sqrt(dt)

        return _noise_terms(field, middle, noise) if self.is_skewed else jnp.zeros(len(middle))

    def _noise_field(self, driven: SDE, t: Scalar, x: State) -> Root:
        """A root of the covariance whose columns go with the first entries of a step's noise."""
        return self.root(driven, t, x)

    def slope(
        self, sde: SDE, forcing: Forcing, t: Scalar, before: State, after: State, dt: Scalar
    ) -> Matrix:
        """Nearly the derivative of the mean in the state after the jump, for a step to `after`."""
        middle = (self.jump(sde, forcing, before) + after) / 2
        return self._flow(self.jacobian(sde, self.driven(sde, forcing), t + dt / 2, middle) * dt)

    def jacobian(self, sde: SDE, driven: SDE, t: Scalar, x: State) -> Matrix:
        return jax.jacfwd(lambda x: driven.drift(t, x))(self.region.clip(sde, x, inside=True))

    def is_defined(self, sde: SDE, forcing: Forcing, t: Scalar, y: State) -> Bool[Array, ""]:
        return is_defined(forcing.drive(sde), t, self.region.state(sde, y))

    def starts_inside(self, sde: SDE, forcing: Forcing, t: Scalar, y: State) -> Bool[Array, ""]:
        """Coefficients that are not finite spoil a step by themselves, but for before a jump."""
        inside = forcing.drive(sde).in_domain(t, self.region.state(sde, self.jump(sde, forcing, y)))
        if forcing.keep is not None or forcing.bolus is not None:
            inside &= self.is_defined(sde, forcing, t, y)
        return inside


def _noise_terms(field: Callable[[State], Root], x: State, noise: Float[Array, " k"]) -> State:
    """Milstein's term, and the one for the noise's curvature, by Platen's differences.

    Differences stay bounded where derivatives do not, as for a square root at zero. A Lévy area
    needs only the right variance, and no correlation with the noise or its squares; a product of
    even functions of the noise has that, so no more random numbers are drawn.
    """
    here = field(x)
    noise, below = noise[: here.shape[1]], np.tri(here.shape[1], k=-1)
    up, down = (jax.vmap(field)(x + sign * here.T) for sign in (1, -1))
    even = (1 / (1 + noise**2) - _BELL_MEAN) / math.sqrt(0.5 - _BELL_MEAN**2)
    products = jnp.outer(noise, noise) - np.eye(len(noise))
    products += (below - below.T) * jnp.outer(even, even)
    curvature = ((up - here) + (down - here)).sum(0)
    return (curvature @ noise + ((up - down) * products[:, None]).sum((0, 2))) / 4


class Euler(Scheme):
    """The Euler-Maruyama step."""

    name = "euler"
    order = 1

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        return driven.drift(t, x) * dt, self.root(driven, t, x) * jnp.sqrt(dt)

    def _flow(self, slope: Matrix) -> Matrix:
        return jnp.eye(len(slope)) + slope

    def slope(
        self, sde: SDE, forcing: Forcing, t: Scalar, before: State, after: State, dt: Scalar
    ) -> Matrix:
        x = self.jump(sde, forcing, before)
        return self._flow(self.jacobian(sde, self.driven(sde, forcing), t, x) * dt)


class Taylor(Scheme):
    """An explicit step: of third order in the drift, and of second in its noise's variance.

    It forms no Jacobian and factors nothing, so it suits many states, but not a stiff drift.
    """

    name = "taylor"
    order = 2

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        t, inner = t + dt / 2, self.region.clip(sde, x, inside=True)

        def along(direction: State, at: State = inner) -> State:
            return jax.jvp(lambda x: driven.drift(t, x), (at,), (direction,))[1] * dt

        def bend(direction: State) -> State:
            return jax.jvp(lambda at: along(direction, at), (inner,), (direction,))[1]

        change = driven.drift(t, x) * dt
        change += along(change + along(change) / 3) / 2
        root = self.root(driven, t, self.region.clip(sde, x + change / 2)) * jnp.sqrt(dt)
        change += bend(change) / 6 + jax.vmap(bend, 1)(root).sum(0) / 4
        return change, root + jax.vmap(along, 1, 1)(root) / 2

    def _flow(self, slope: Matrix) -> Matrix:
        return jnp.eye(len(slope)) + slope + slope @ slope / 2


class Platen(Taylor):
    """Platen's explicit step (Kloeden and Platen 1992, section 15.1), with the noise at midway.

    It takes no derivative, so it is the cheapest of second order, and a kink does not mislead it.
    """

    name = "platen"

    @property
    def gaussian(self) -> Scheme:
        return Taylor(self.region, live=self.live)

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        change = driven.drift(t + dt / 2, x) * dt
        middle = self.region.clip(sde, x + change / 2)
        return change, self.root(driven, t + dt / 2, middle) * jnp.sqrt(dt)

    def sample(
        self, sde: SDE, forcing: Forcing, t: Scalar, y: State, dt: Scalar, noise: Float[Array, " k"]
    ) -> State:
        driven, y = self.driven(sde, forcing), self.jump(sde, forcing, y)
        x = self.region.clip(sde, y)
        change, root = self.change(sde, driven, t, x, dt)
        later = driven.drift(t + dt / 2, self.region.clip(sde, x + change + root @ noise)) * dt
        y += (change + later) / 2 + root @ noise
        return y + self._skew(sde, driven, t, x + change / 2, dt, noise)


def _pade(slope: Matrix) -> Matrix:
    """(exp(Z) - I) / Z to fourth order. It stays bounded wherever exp(Z) does."""
    return linalg.inverse(jnp.eye(len(slope)) - slope / 2 + slope @ slope / 12)


def _spread(slope: Matrix, variance: Matrix) -> Matrix:
    """Between `_pade` and its transpose, the variance that keeps a linear SDE's stationary law."""
    return linalg.symmetric(variance + slope @ variance @ slope.T / 12)


def _root(variance: Matrix) -> Matrix:
    return linalg.root_of_difference(variance, jnp.abs(linalg.diagonal(variance)))


class Linearised(Scheme):
    """Local linearisation with Itô's term, by a Padé approximant. It is stable however stiff.

    Its noise reaches the states that have none of their own, as that of the SDE does.
    """

    name = "linearised"
    order = 2

    def noises(self, dimension: int, columns: int) -> int:
        return min(2 * super().noises(dimension, columns), dimension)

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        t, inner = t + dt / 2, self.region.clip(sde, x, inside=True)

        def twice(x: State) -> tuple[Matrix, Matrix]:
            slope = jax.jacfwd(lambda x: driven.drift(t, x))(x) * dt
            return slope, slope

        curvature, slope = jax.jacfwd(twice, has_aux=True)(inner)
        weight = _pade(slope)
        change = weight @ driven.drift(t, x) * dt
        middle = self.region.clip(sde, x + change / 2)
        variance = driven.covariance(t, middle) * dt
        moment = linalg.symmetric(variance / 4 + jnp.outer(change, change) / 6)
        change += weight @ (curvature * moment).sum((1, 2))
        if 2 * (root := self.root(driven, t, middle)).shape[1] <= len(x):
            root = jnp.concatenate([root, slope @ root / math.sqrt(12)], axis=1) * jnp.sqrt(dt)
        else:  # a negative variance must still give a path density zero
            change += jnp.where(linalg.diagonal(variance) < 0, jnp.nan, 0.0)
            root = _root(_spread(slope, variance))
        return change, weight @ root

    def _noise_field(self, driven: SDE, t: Scalar, x: State) -> Root:
        root = self.root(driven, t, x)
        return root if 2 * root.shape[1] <= len(x) else _root(driven.covariance(t, x))

    def _flow(self, slope: Matrix) -> Matrix:
        return jnp.eye(len(slope)) + _pade(slope) @ slope


def growth_integral(rate: ArrayLike, duration: ArrayLike) -> Array:
    """The integral of exp(rate * s) from 0 to `duration`, at a rate of zero too."""
    exponent = jnp.asarray(rate * duration, float)
    small = jnp.abs(exponent) < 1e-5
    ratio = jnp.expm1(exponent) / jnp.where(small, 1.0, exponent)
    return jnp.where(small, 1 + exponent / 2, ratio) * duration


def linear_transition(
    jacobian: Matrix, covariance: Matrix, duration: Scalar
) -> tuple[Matrix, Matrix, Matrix]:
    """exp(Jt), its integral, and the variance after t of a linear SDE.

    By scaling and squaring. Unlike the exponential of Van Loan's block matrix, it cannot overflow
    when the drift is stiff.
    """
    if len(jacobian) == 1:
        integral, twice = (growth_integral(k * jacobian, duration) for k in (1, 2))
        return jnp.exp(jacobian * duration), integral, covariance * twice
    identity, dt = jnp.eye(len(jacobian)), duration / 2**_SQUARINGS
    weight = _pade(jacobian * dt)
    variance = linalg.symmetric(weight @ _spread(jacobian * dt, covariance * dt) @ weight.T)

    def double(parts: tuple[Matrix, ...], _: Array) -> tuple[tuple[Matrix, ...], None]:
        growth, integral, variance = parts  # the flow less the identity keeps its digits
        flow = identity + growth
        variance = linalg.symmetric(variance + flow @ linalg.symmetric(variance) @ flow.T)
        return (growth + flow @ growth, integral + flow @ integral, variance), None

    first = (weight @ jacobian * dt, weight * dt, variance)
    growth, integral, variance = scan(double, first, jnp.zeros(_SQUARINGS))[0]
    return identity + growth, integral, variance


class Exact(Scheme):
    """The transition of a linear SDE whose coefficients are constant over the step."""

    name = "exact"
    order = math.inf

    def noises(self, dimension: int, columns: int) -> int:
        return dimension * (self.live != ())

    def change(self, sde: SDE, driven: SDE, t: Scalar, x: State, dt: Scalar) -> tuple[State, Root]:
        jacobian = self.jacobian(sde, driven, t, jnp.zeros(len(x)))
        covariance = driven.covariance(t, jnp.zeros(len(x)))
        _, integral, variance = linear_transition(jacobian, covariance, dt)
        return integral @ driven.drift(t, x), _root(variance)[:, : self.noises(len(x), 0)]

    def _flow(self, slope: Matrix) -> Matrix:
        return linear_transition(slope, jnp.zeros(slope.shape), jnp.ones(()))[0]


SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Euler, Taylor, Linearised, Exact)}
EULER = Euler()
