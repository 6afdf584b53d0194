"""A parameter that is an unknown function."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from .basis import Basis
from .effects import Shared, is_declared
from .sde import Param

WEIGHTS = ".weights"
_USUAL_TERMS = (64, 72, 128)  # by the number of axes. To keep to these, a prior's tails are cut
_MOST_TERMS = 1000
_TAILS = (0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)


class Smooth(eqx.Module):
    """An unknown function on a box, whose prior is a Gaussian process with mean zero.

    Its covariance at a distance r is `amplitude² exp(-r² / (2 length²))`. The SDE calls it, as in
    `self.f(t)`, `self.f(x[0])` or, with two or three axes, `self.f(x)`. It gives one number.

    Args:
        lower: The box's lower corner: a number, or one for each of up to three axes.
        upper: Its upper corner.
        amplitude: The s.d. of the function's values, as a number or a prior.
        length: The distance over which it changes, as a number or a prior. It may have an entry
            for each axis.
    """

    amplitude: Param
    length: Param
    weights: Param
    basis: Basis = eqx.field(static=True)

    def __init__(self, lower: Any, upper: Any, *, amplitude: Param, length: Param):
        lower, upper = _box(lower, upper)
        self.amplitude = _checked("amplitude", amplitude, [()])
        self.length = _checked("length", length, [(), lower.shape])
        self.basis = _basis_for(lower, upper, source("length", self.length)[1])
        self.weights = dist.Normal(np.zeros(len(self.basis.orders)), 1.0)

    def __call__(self, *point: ArrayLike) -> Array:
        """At a point, or at its coordinates. With one axis, it acts on each entry of an array."""
        if any(map(is_declared, (self.amplitude, self.length, self.weights))):
            raise TypeError(
                "This `Smooth` has no values yet. Call it inside the SDE's methods, or use "
                "`fit.evaluate(name, points)`."
            )
        coefficients = self.basis.scales(self.amplitude, self.length) * self.weights
        return Series(self.amplitude, self.length, coefficients, self.basis)(*point)


class Series(eqx.Module):
    """A `Smooth` with values. Its leaves match that declaration's, one for one."""

    amplitude: Any
    length: Any
    coefficients: Float[Array, " terms"]
    basis: Basis = eqx.field(static=True)

    def coordinates(self, *point: ArrayLike) -> list[Array]:
        axes, parts = len(self.basis.counts), [jnp.asarray(part, float) for part in point]
        if len(parts) == axes:
            return jnp.broadcast_arrays(*parts)
        if len(parts) == 1 and parts[0].shape[-1:] == (axes,):
            return list(jnp.unstack(parts[0], axis=-1))
        raise ValueError(
            f"A `Smooth` with {axes} axes was called with shapes {[p.shape for p in parts]}. Give "
            f"it {axes} number(s), or one array of that length."
        )

    def __call__(self, *point: ArrayLike) -> Array:
        return self.basis.series(self.coefficients, self.coordinates(*point))


class Weights(dist.Normal):
    """Standard normal weights, with the factors that make them a function's coefficients."""

    pytree_data_fields: ClassVar[Any] = ("factors",)

    def __init__(self, factors: Float[Array, " terms"]):
        self.factors = factors
        super().__init__(np.zeros(len(factors)), 1.0)


def _box(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = np.broadcast_arrays(*(np.array(x, float, ndmin=1) for x in (lower, upper)))
    except (TypeError, ValueError):
        low = high = np.zeros(0)
    if low.shape not in ((1,), (2,), (3,)) or not (np.isfinite(high - low) & (low < high)).all():
        raise ValueError(
            "`Smooth` needs a box with one to three axes: finite numbers with `lower` below "
            f"`upper`, not {lower!r} and {upper!r}."
        )
    return low, high


def source(name: str, declared: Any) -> tuple[str, Any]:
    """A parameter's name in a result, which is another if it is shared; and its declaration."""
    return (
        source(declared.name, declared.value) if isinstance(declared, Shared) else (name, declared)
    )


def _checked(name: str, declared: Any, shapes: list[tuple[int, ...]]) -> Any:
    inner = source(name, declared)[1]
    if isinstance(inner, dist.Distribution):
        shape, support = inner.shape(), inner.support
        support = getattr(support, "base_constraint", support)
        is_positive = np.all(np.asarray(getattr(support, "lower_bound", -1)) >= 0)
    else:
        try:
            value = np.asarray(inner, float)
        except (TypeError, ValueError):
            raise TypeError(
                f"The {name} of a `Smooth` must be a number or one prior, not {declared!r}. For an "
                "entry on each axis, give the prior arrays: `dist.LogNormal(np.zeros(2), 0.5)`."
            ) from None
        shape, is_positive = value.shape, np.all((value > 0) & np.isfinite(value))
        declared = declared if isinstance(declared, Shared) else value if shape else float(value)
    if shape not in shapes:
        raise ValueError(f"The {name} of this `Smooth` has shape {shape}. It takes {shapes}.")
    if not is_positive:
        raise ValueError(
            f"The {name} of a `Smooth` must be positive. Give such a number, or a prior such as "
            "`dist.LogNormal`."
        )
    return declared


def _quantiles(prior: Any, widths: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """By level and axis. Quadrature serves for any prior, and needs no random numbers."""
    grid = np.geomspace(1e-5, 1e3, 8001)[:, None] * widths
    with jax.enable_x64(True), numpyro.validation_enabled(False):
        while isinstance(prior, dist.Independent):
            prior = prior.base_dist
        density = jax.jit(lambda x: jnp.where(prior.support(x), prior.log_prob(x), -jnp.inf))(grid)
    mass = np.cumsum(np.nan_to_num(np.exp(np.asarray(density))) * grid, axis=0)
    if np.shape(density) != grid.shape or not (mass[-1] > 0).all():
        raise ValueError(
            "The prior of a `Smooth`'s length must treat each axis apart, and have mass at lengths "
            f"like the box's, which is {widths.tolist()} wide."
        )
    found = [np.interp(levels, m / m[-1], x) for m, x in zip(mass.T, grid.T, strict=True)]
    # Rounded, so that the last bits of a machine's arithmetic do not change a stored model.
    return np.vectorize(lambda x: float(f"{x:.3g}"))(np.transpose(found))


def _basis_for(lower: np.ndarray, upper: np.ndarray, length: Any) -> Basis:
    """For as much of the length's prior as is affordable, and always for its median."""
    if isinstance(length, dist.Distribution):
        levels = np.concatenate([_TAILS, 1 - np.array(_TAILS)])
        ranges = zip(*np.split(_quantiles(length, upper - lower, levels), 2), strict=True)
    else:
        length = np.broadcast_to(np.asarray(length, float), lower.shape)
        ranges = [(length / room, length * room) for room in (1.4, 1.2, 1.0)]

    def size(basis: Basis) -> int:
        grid = np.prod(basis.counts, dtype=float)
        return len(basis.orders) if grid < 4 * _MOST_TERMS else int(grid)

    bases = [Basis.showing(lower, upper, *each) for each in ranges]
    usual = max(_USUAL_TERMS[len(lower) - 1], min(2 * size(bases[-1]), _MOST_TERMS))
    if size(bases[-1]) > _MOST_TERMS:
        raise ValueError(
            f"This `Smooth` would need over {_MOST_TERMS} terms, as its length is so short beside "
            "its box. Narrow the box, or lengthen `length`. What varies that fast is better made "
            "a state, with a noise of its own."
        )
    return next(basis for basis in bases if size(basis) <= usual)
