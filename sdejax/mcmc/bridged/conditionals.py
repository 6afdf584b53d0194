"""Which of a model's parameters get conjugate draws, and the sweeps that make them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, call, call_each
from ..._numerics.leaves import Leaf
from ...kernels import conjugate
from ...optimize.mode import Mode
from ...problem.problem import Point, Problem, Resolved, finite_or_zero_density

HYPER, ERROR, PATH = range(3)
"""A population parameter acts on the effects' prior only, on observations too, or on the path."""

_PROBES = np.array([-1.0, 0.0, 1.0, -2.0, 1.7])


def _dependence(problem: Problem, point: Point) -> Array:
    def acted_on(common: Array) -> list[Array]:
        def parts(resolved: Resolved) -> list[Array]:
            groups = (resolved.unit.laws, (resolved.unit.sde, resolved.unit.start))
            leaves = [
                [x.ravel() for x in jax.tree.leaves(group) if eqx.is_inexact_array(x)]
                for group in groups
            ]
            return [jnp.concatenate([jnp.zeros(1), *group]) for group in leaves]

        return problem.per_unit(parts, point._replace(common=common))

    return jnp.stack([(part != 0).any((0, 1)) for part in jax.jacfwd(acted_on)(point.common)])


def roles(problem: Problem, mode: Mode) -> np.ndarray:
    on_observations, on_path = call_each(_dependence, problem, mode.point).any(0)
    return np.where(on_path, PATH, np.where(on_observations, ERROR, HYPER))


class Conditionals(eqx.Module):
    """Coordinates that are drawn in turn, each from the family nearest its conditional."""

    family: Int[Leaf, " n"]
    centre: Float[Leaf, "*units size"]  # of all coordinates
    width: Float[Leaf, "*units size"]
    indices: tuple[int, ...] = eqx.field(static=True)

    def sweep(
        self,
        key: PRNGKeyArray,
        values: Array,
        logdensity: Array,
        conditional: Callable[[Array, Array, Array], Callable],
    ) -> tuple[Array, Array]:
        """`conditional(values, logdensity, index)` gives a log density of all the values."""

        def one(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, None]:
            (values, logdensity), (key, index, family) = carry, inputs
            density = conditional(values, logdensity, index)
            state, _ = conjugate.build_kernel()(
                key,
                conjugate.ConjugateState(values[..., index], logdensity),
                lambda value: density(values.at[..., index].set(value)),
                family,
                self.centre[..., index],
                self.width[..., index],
            )
            return (values.at[..., index].set(state.position), state.logdensity), None

        if not self.indices:
            return values, logdensity
        inputs = (jr.split(key, len(self.indices)), jnp.array(self.indices), self.family)
        return jax.lax.scan(one, (values, logdensity), inputs)[0]


def _misfits(has_jacobian: bool, centre: Array, width: Array, values: Array) -> Array:
    def one(family: Array) -> Array:
        fitted = conjugate.fit_conditional(
            family, centre, width, values[:3], has_jacobian=has_jacobian
        )
        errors = [
            fitted.log_density(centre + _PROBES[i] * width) - (values[i] - values[1])
            for i in (3, 4)
        ]
        return jnp.nan_to_num(jnp.abs(errors[0]) + jnp.abs(errors[1]), nan=jnp.inf).clip(max=1e3)

    return jax.vmap(one)(jnp.arange(4))


def choose_conditionals(
    density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    width: np.ndarray,
    indices: Any,
    *,
    has_jacobian: bool = True,
) -> tuple[Conditionals, np.ndarray]:
    """Probe each coordinate's conditional. Also says which are in their family."""
    indices = tuple(map(int, indices))
    values = np.zeros((len(_PROBES), *centre.shape[:-1], len(indices)))
    for position, index in enumerate(indices):
        for row, probe in enumerate(_PROBES):
            moved = np.array(centre)
            moved[..., index] += probe * width[..., index]
            values[row, ..., position] = density(moved)
    misfits = np.zeros((4, len(centre), 0))
    if indices:
        misfits = call(
            _misfits, has_jacobian, *as_working((centre[..., indices], width[..., indices], values))
        )
        misfits = misfits.reshape(4, len(centre), -1, len(indices)).mean(2)
    # This much misfit moves a fitted mode by about a thousandth of the width.
    exact = (misfits.min(0) < 1e-2).all(0)
    return as_working(
        Conditionals(misfits.argmin(0).astype(np.int32), centre, width, indices)
    ), exact


def total_log_prior(problem: Problem, point: Point) -> Scalar:
    common, effects = problem.log_prior(point)
    return finite_or_zero_density(common + effects.sum())


def draw_wisharts(
    key: PRNGKeyArray, problem: Problem, point: Point, names: tuple[str, ...]
) -> Point:
    transform: Any = dist.transforms.biject_to(dist.constraints.positive_definite)
    for index, name in enumerate(names):
        span = problem.slot(name).span

        def placed(matrix: Array, point: Point = point, span: slice = span) -> Point:
            return point._replace(common=point.common.at[span].set(transform.inv(matrix)))

        def density(matrix: Array, placed: Callable = placed) -> Scalar:
            jacobian = transform.log_abs_det_jacobian(transform.inv(matrix), matrix)
            return total_log_prior(problem, placed(matrix)) - jacobian

        point = placed(
            conjugate.draw_wishart(jr.fold_in(key, index), density, transform(point.common[span]))
        )
    return point
