"""The stochastic differential equation."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Scalar, ScalarLike

from .._numerics import linalg
from .jumps import Jump
from .stratonovich import convert

Param: TypeAlias = Any
"""A number or array (fixed), a NumPyro distribution (estimated), or an effect.

Inside `drift` and `diffusion` it is always a number or an array.
"""


class SDE(eqx.Module):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW.

    Subclass it: name the `states`, declare each parameter as a field, and define `drift` and one of
    `diffusion` and `covariance`. Define `jumps` too, if the state can leap.

    With `stratonovich = True` in the class, `drift` and `diffusion` are read in Stratonovich's
    sense. Called from outside these two, `drift` then gives the drift of the equal Itô equation.
    """

    if TYPE_CHECKING:
        # A subclass may give a tuple, a field or a property, none of which is a parameter.
        states: ClassVar[Any]

    stratonovich: ClassVar[bool] = False
    _start_time: ClassVar[float | None] = None  # when `initial` holds, if a model has no `t0`

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        annotation = inspect.get_annotations(cls).get("stratonovich", "ClassVar")
        if "ClassVar" not in str(annotation) or not isinstance(cls.stratonovich, bool):
            raise TypeError(
                f"Write `stratonovich = True` in the body of `{cls.__name__}`, with no annotation."
            )
        if "jumps" in inspect.get_annotations(cls) and "jumps" not in vars(cls):
            cls.jumps = dataclasses.field()  # a parameter of that name has no default
        if cls.stratonovich:
            convert(cls, SDE)

    def __check_init__(self) -> None:
        kind = type(self)
        if kind.stratonovich and kind.diffusion is SDE.diffusion:
            raise TypeError(
                f"`{kind.__name__}` needs a `diffusion(t, x)` method. In Stratonovich's sense, the "
                "covariance alone does not determine the equation."
            )

    @abc.abstractmethod
    def drift(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """The mean of dX per unit of time."""

    def diffusion(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d k"]:
        """A factor of the covariance, with one column for each of k independent noises."""
        return linalg.cholesky(self.covariance(t, x), semidefinite=True)

    def covariance(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        """The variance of dX per unit of time. It may be singular."""
        factor = self.diffusion(t, x)
        return factor @ factor.T

    def jumps(self, t: ScalarLike, x: Float[Array, " d"]) -> list[Jump]:
        """Override this to give the jumps that can happen from `x`, as `[sj.Jump(rate, size)]`.

        They come on top of the drift, which is not compensated. A regime is a state that has no
        drift and no noise, and only jumps.
        """
        return []

    def terms(self, brownian: Any) -> Any:
        """The equation as diffrax's terms, for any of its Itô solvers.

        `brownian` is a diffrax path of shape `(k,)`, for the k columns of `diffusion`. Every
        parameter must be a number or an array.
        """
        import diffrax  # slow to import

        refuse_jumps(self, "diffrax's terms", "Use `sj.simulate`.")
        for path, part in jax.tree.leaves_with_path(self, is_leaf=_is_unresolved):
            if _is_unresolved(part):
                name = jax.tree_util.keystr(path)
                raise TypeError(
                    f"`terms` needs a number for each parameter, but `sde{name}` is a "
                    f"`{type(part).__name__}`. Build the SDE again with a draw or an estimate."
                )
        noises = jax.eval_shape(lambda: self.diffusion(0.0, jnp.ones(len(self.states)))).shape[1]
        shape = jax.eval_shape(lambda: brownian.evaluate(brownian.t0, brownian.t1)).shape
        if shape != (noises,) and (shape, noises) != ((), 1):
            raise ValueError(
                f"`{type(self).__name__}` has {noises} noise(s), but the Brownian path has shape "
                f"{shape}. Build it with `shape=({noises},)`."
            )
        return diffrax.MultiTerm(
            diffrax.ODETerm(jax.tree_util.Partial(_drift, self)),
            diffrax.ControlTerm(
                jax.tree_util.Partial(_diffusion if shape else _column, self), brownian
            ),
        )

    def in_domain(self, t: ScalarLike, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Override this to rule out states at which the coefficients are finite but meaningless."""
        return jnp.asarray(True)

    def state_bounds(self) -> Mapping[str, tuple[Any, Any]] | None:
        """Override this to give some states a `(lower, upper)` bound, with None for no bound.

        A bound may be a parameter. Without this, bounds are found where the coefficients stop being
        finite, if that place is the same whatever the parameters and the other states.
        """
        return None

    def conserved(self) -> np.ndarray | None:
        """Override this to give the rows c, if any, for which `c @ x` never changes."""
        return None

    def lna_moments(
        self, t: ScalarLike, x: Float[Array, " d"], duration: ScalarLike
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, "d d"]] | None:
        """Override this to give the linear noise approximation from `x` in closed form.

        Return the ODE's solution after `duration`, its Jacobian in `x`, and the variance.
        """
        return None

    def lamperti(self, x: Scalar) -> Scalar | None:
        """Override this, and `inverse_lamperti`, to give an integral of 1 / diffusion (d = 1)."""
        return None

    def inverse_lamperti(self, y: Scalar) -> Scalar | None:
        """The inverse of `lamperti`."""
        return None


def declares_jumps(sde: SDE) -> bool:
    if not isinstance(sde, SDE):
        return False
    is_field = any(field.name == "jumps" for field in dataclasses.fields(sde))
    return not is_field and type(sde).jumps is not SDE.jumps and callable(type(sde).jumps)


def is_counted(sde: SDE) -> bool:
    """Whether it is a network of whole molecules, whose drift and noise are only a guide."""
    return getattr(sde, "_process", None) == "exact"


def refuse_jumps(sde: SDE, what: str, remedy: str) -> None:
    if declares_jumps(sde) or is_counted(sde):
        raise ValueError(f"`{type(sde).__name__}` has jumps, which {what} cannot follow. {remedy}")


def _is_unresolved(part: Any) -> bool:
    return isinstance(part, dist.Distribution) or type(part).__module__ == f"{__package__}.effects"


def _drift(sde: SDE, t: ScalarLike, x: Float[Array, " d"], _: Any) -> Float[Array, " d"]:
    return sde.drift(t, x)


def _diffusion(sde: SDE, t: ScalarLike, x: Float[Array, " d"], _: Any) -> Float[Array, "d k"]:
    return sde.diffusion(t, x)


def _column(sde: SDE, t: ScalarLike, x: Float[Array, " d"], _: Any) -> Float[Array, " d"]:
    return sde.diffusion(t, x)[:, 0]


def noise_root(sde: SDE, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d k"]:
    """A factor of the covariance with no more columns than there are states."""
    factor = sde.diffusion(t, x)
    if factor.shape[1] <= factor.shape[0]:
        return factor
    return linalg.cholesky(factor @ factor.T, semidefinite=True)


def noise_count(sde: SDE, dimension: int) -> int:
    return jax.eval_shape(lambda: noise_root(sde, jnp.zeros(()), jnp.ones(dimension))).shape[1]


def is_defined(sde: SDE, t: ScalarLike, x: Float[Array, " d"]) -> Bool[Array, ""]:
    """A path has density zero unless this holds at every point of its grid, within its bounds."""
    total = x.sum() + sde.drift(t, x).sum() + noise_root(sde, t, x).sum()
    return jnp.isfinite(total) & sde.in_domain(t, x)


def check_coefficients(sde: SDE, dimension: int) -> None:
    """Refuse an SDE whose coefficients are missing or have the wrong shape."""
    name, d = type(sde).__name__, dimension
    defined = [
        m for m in ("diffusion", "covariance") if getattr(type(sde), m) is not getattr(SDE, m)
    ]
    if not defined:
        raise TypeError(f"`{name}` needs a `diffusion(t, x)` or a `covariance(t, x)` method.")
    needs = {
        "drift": (lambda s: s == (d,), f"shape ({d},). Return `jnp.array([...])`, one per state"),
        "diffusion": (
            lambda s: len(s) == 2 and s[0] == d and s[1] > 0,
            f"a ({d}, k) matrix. For one noise per state, return `jnp.diag(...)` of your vector",
        ),
        "covariance": (
            lambda s: s == (d, d),
            f"a ({d}, {d}) matrix. For independent noises, return `jnp.diag(...)` of the variances",
        ),
    }
    for method in (*defined, "drift"):  # the Itô correction reads the diffusion
        fits, remedy = needs[method]
        coefficient = getattr(sde, method)
        try:
            result = jax.eval_shape(lambda f=coefficient: f(jnp.zeros(()), jnp.ones(d)))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"`{name}.{method}` cannot be traced by JAX. Use `jax.numpy` in place of `numpy` "
                "and `math`, and `jnp.where` in place of `if`."
            ) from error
        if not hasattr(result, "shape") or not fits(result.shape):
            gave = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
            raise ValueError(f"`{name}.{method}` gave {gave}, but {d} state(s) need {remedy}.")
