"""The distribution that some states settle to, as their initial one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from .._compile.degree import AFFINE, CONSTANT, degree
from .._compile.unroll import known_zeros, scalar_program, unrolled
from .._numerics import linalg
from .initial import JointNormal
from .sde import SDE, refuse_jumps
from .speed import SpeedMeasure


@dataclasses.dataclass(frozen=True)
class Stationary:
    """In `initial`: the stationary distribution at the unit's parameters and its inputs at `t0`.

    It may stand for all states or for some. They must follow linear equations with additive noise,
    or each an equation that involves no other state. Parameters under which there is no stationary
    law have density zero.
    """


def _dependence(sde: SDE) -> tuple[np.ndarray, np.ndarray]:
    """By state: the states on which its coefficients depend, and whether they do on time."""
    size = len(sde.states)

    def coefficients(t: Array, *states: Array) -> list[Array]:
        x = jnp.stack(states)
        return [*sde.drift(t, x), *linalg.diagonal(sde.covariance(t, x))]

    jaxpr = scalar_program(coefficients, *jnp.ones(size + 1))
    found = dict(zip(jaxpr.invars, np.eye(size + 1, dtype=bool), strict=True))

    def sources(variables: Sequence[Any]) -> np.ndarray:
        inherited = [found[v] for v in variables if not isinstance(v, Literal) and v in found]
        return np.any([np.zeros(size + 1, bool), *inherited], axis=0)

    for equation in jaxpr.eqns:
        found.update(dict.fromkeys(equation.outvars, sources(equation.invars)))
    direct = np.logical_or(*np.split(np.array([sources([v]) for v in jaxpr.outvars]), 2))
    reach = direct[:, 1:] | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = reach @ reach
    return reach, reach @ direct[:, 0]


def _is_linear(sde: SDE, states: np.ndarray) -> bool:
    t, ones = jnp.zeros(()), [jnp.ones(())] * len(sde.states)

    def state(values: Sequence[Array]) -> Array:
        given = dict(zip(states.tolist(), values, strict=True))
        return jnp.stack([given.get(index, one) for index, one in enumerate(ones)])

    def drift(*values: Array) -> list[Array]:
        entries = jnp.unstack(sde.drift(t, state(values)))
        return [entries[i] for i in states]

    def noise(*values: Array) -> list[Array]:
        entries = [jnp.unstack(row) for row in jnp.unstack(sde.covariance(t, state(values)))]
        return [sde.in_domain(t, state(values)), *(entries[i][j] for i in states for j in states)]

    if any(sde.states[index] in (sde.state_bounds() or {}) for index in states):
        return False
    values = ones[: len(states)]
    return (
        degree(unrolled(drift), *values) <= AFFINE and degree(unrolled(noise), *values) == CONSTANT
    )


def _moments(sde: SDE, states: np.ndarray) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Of a linear system. They are NaN unless it is stable."""
    t, size, block = jnp.zeros(()), len(states), np.ix_(states, states)
    origin = jnp.ones(len(sde.states)).at[states].set(0.0)
    jacobian = jax.jacfwd(lambda x: sde.drift(t, x))(origin)[block]
    offset, noise = sde.drift(t, origin)[states], sde.covariance(t, origin)[block]
    if size == 1:
        rate = jnp.where(jacobian < 0, -jacobian, jnp.nan)
        return offset / rate[0], noise / (2 * rate)
    identity = jnp.eye(size)
    lyapunov = jnp.kron(jacobian, identity) + jnp.kron(identity, jacobian)
    solved = jnp.linalg.solve(-lyapunov, jnp.stack([noise.ravel(), identity.ravel()], axis=1))
    covariance, test = solved.T.reshape(2, size, size)
    # The solution for noise in every direction is positive definite only if the drift is stable.
    fault = jnp.where(jnp.isfinite(linalg.cholesky(test).sum()), 0.0, jnp.nan)
    return jnp.linalg.solve(-jacobian, offset) + fault, covariance + fault


def stationary_laws(sde: SDE, names: Sequence[str]) -> dict[str, Any]:
    """For each state: a distribution, a joint one, or a value if no noise reaches it."""
    refuse_jumps(sde, "`Stationary`", "Set `t0` early enough for the start to be forgotten.")
    wanted, (reach, is_timed) = [sde.states.index(name) for name in names], _dependence(sde)
    t, x = jnp.zeros(()), jnp.ones(len(sde.states))
    is_coupled = ~known_zeros(lambda t, x: sde.covariance(t, x), t, x)
    is_noisy, involved = reach @ is_coupled.diagonal(), reach[wanted].any(0)
    kinds = {key: _is_linear(sde, np.flatnonzero(key)) for key in {tuple(reach[i]) for i in wanted}}
    linear, laws = [index for index in wanted if kinds[tuple(reach[index])]], {}
    for index, name in zip(wanted, names, strict=True):
        if is_timed[index]:
            raise ValueError(
                f"{name!r} has no stationary law, since its equation depends on time. Give it a "
                "law in `initial`, or set `t0` early enough for the start to be forgotten."
            )
        if index in linear:
            continue
        if reach[index].sum() > 1 or (is_coupled[index] & involved).sum() != 1:
            raise ValueError(
                f"`Stationary` cannot give the law of {name!r}. It needs linear equations with "
                "additive noise, or a state with noise of its own whose equation involves no "
                "other. Give it a law in `initial`, or set `t0` early enough for the start to be "
                "forgotten."
            )
        laws[name] = SpeedMeasure(sde, index)
    if linear:
        system = np.flatnonzero(reach[linear].any(0))
        mean, covariance = _moments(sde, system)
        laws |= {sde.states[i]: mean[np.searchsorted(system, i)] for i in linear}
        if noisy := [index for index in linear if is_noisy[index]]:
            positions = np.searchsorted(system, noisy)
            covariance = covariance[np.ix_(positions, positions)]
            # States that share one noise may be tied together, and would then have no density.
            jitter = jnp.finfo(mean.dtype).eps ** 0.75 * jnp.eye(len(positions)) * covariance
            states = tuple(sde.states[index] for index in noisy)
            laws |= dict.fromkeys(
                states, JointNormal(states, mean[positions], linalg.cholesky(covariance + jitter))
            )
    return laws
