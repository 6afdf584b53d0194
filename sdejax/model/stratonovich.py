"""Turn a class that is written in Stratonovich's sense into the Itô equation that it equals."""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

# A model's code may call `super().drift`, or build its noise from its drift. It means them as they
# are written, and only the outermost call is corrected.
_is_inside = contextvars.ContextVar("is_inside_a_stratonovich_model", default=False)


def convert(kind: Any, base: type) -> None:
    """Give `kind`, a subclass of `base`, the Itô drift. All that reads a drift then gets that."""
    for parent in kind.__mro__[1:]:
        is_ito = issubclass(parent, base) and parent is not base and not parent.stratonovich
        if is_ito and (parent.__module__.startswith("sdejax.") or "lna_moments" in vars(parent)):
            raise TypeError(
                f"`{kind.__name__}` cannot be in Stratonovich's sense, since `{parent.__name__}` "
                "has formulas that hold in Itô's. Subclass `sj.SDE` instead."
            )
    for name, wrap in (("drift", _corrected), ("diffusion", _as_written)):
        if getattr(kind, name) is not getattr(base, name):
            setattr(kind, name, wrap(inspect.getattr_static(kind, name)))


def _as_written(method: Any) -> Callable[..., Array]:
    @functools.wraps(method)
    def wrapped(self: Any, t: ScalarLike, x: Array) -> Array:
        token = _is_inside.set(_is_inside.get() or self.stratonovich)
        try:
            return method.__get__(self, type(self))(t, x)
        finally:
            _is_inside.reset(token)

    return wrapped


def _corrected(method: Any) -> Callable[..., Array]:
    written = _as_written(method)

    @functools.wraps(method)
    def drift(self: Any, t: ScalarLike, x: Array) -> Array:
        value = written(self, t, x)
        # A wrong shape must reach the check that explains it, and not be broadcast.
        if _is_inside.get() or not self.stratonovich or getattr(value, "shape", 0) != jnp.shape(x):
            return value
        return value + _correction(lambda x: self.diffusion(t, x), jnp.asarray(x, float))

    return drift


def _correction(diffusion: Callable[[Array], Array], x: Float[Array, " d"]) -> Float[Array, " d"]:
    """Half of the sum, over the noises, of each column's derivative along itself."""

    def at(x: Array) -> Array:
        columns, derivative = jax.linearize(lambda x: jnp.asarray(diffusion(x), x.dtype), x)
        return sum((derivative(c)[:, k] / 2 for k, c in enumerate(columns.T)), jnp.zeros_like(x))

    # Where a square root vanishes this is zero times infinity. Take the limit from inside.
    here = jax.lax.stop_gradient(x)
    step = jnp.maximum(4 * jnp.finfo(x.dtype).eps * jnp.abs(here), 1e-20)
    inside = jnp.where((here == 0) | jnp.isfinite(diffusion(here + step).sum()), step, -step)
    return at(jnp.where(jnp.isfinite(at(here).sum()), x, here + inside))
