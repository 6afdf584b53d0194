"""The constructs of Whitaker, Golightly, Boys and Sherlock (2017), and one more."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from .._compile.unroll import scan, unrolled
from .._numerics import kalman, linalg
from .._numerics.ode import Solver, as_solver
from ..lna.transition import Moments, flow, moments
from .loop import Construct, Interval, Step


def _aimed(
    interval: Interval, step: Step, forecast: Array, horizon: ScalarLike
) -> tuple[Array, ScalarLike]:
    """Condition the step on the end, taking the last state as N(forecast, covariance * horizon)."""
    share = step.dt / horizon
    if interval.is_known:
        return step.drift * step.dt + share * (interval.end - forecast), 1 - share
    spread = step.covariance * horizon
    mean, left, _ = kalman.update(forecast, spread, interval.end)
    return step.drift * step.dt + share * (mean - forecast), share * (
        1 - share
    ) * spread + share**2 * left


def _or_zero(values: Array) -> Array:
    """Where an ODE fails, a construct must still propose, or its weights would be biased."""
    return jnp.where(jnp.isfinite(values.sum()), values, 0.0)


def _ode_path(interval: Interval, solver: Solver) -> Float[Array, "substeps+1 d"]:
    def advance(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = flow(interval.sde, x, row[1], row[0], solver)
        return x, x

    start = jnp.asarray(interval.start, float)
    return jnp.concatenate([start[None], scan(advance, start, interval.grid())[1]])


def _linear_path(
    interval: Interval, over: Callable[[Array, Array, Array], Moments]
) -> tuple[Array, Array, Moments]:
    """η and V at each point of the grid, and the moments of the last state from each point.

    `over(x, t, dt)` gives one step's moments. Their Jacobians are multiplied, so none is inverted.
    """

    def advance(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        step = over(carry[0], *row)
        return (step.mean, step.from_spread(carry[1]).covariance), (carry, step)

    def retreat(later: Moments, step: Moments) -> tuple[Moments, Moments]:
        here = later.from_spread(step.covariance)._replace(jacobian=later.jacobian @ step.jacobian)
        return here, here

    identity = jnp.eye(len(interval.start))
    start = (jnp.asarray(interval.start, float), 0 * identity)
    (end, last), ((means, covariances), steps) = scan(advance, start, interval.grid())
    to_end = scan(retreat, Moments(end, identity, 0 * identity), steps, reverse=True)[1]
    return jnp.concatenate([means, end[None]]), jnp.concatenate([covariances, last[None]]), to_end


def _lna_path(interval: Interval, solver: Solver) -> tuple[Array, Array, Moments]:
    return _linear_path(
        interval, lambda x, t, dt: moments(interval.sde, x, dt, t0=t, solver=solver)
    )


class EM(Construct):
    """Myopic: Euler steps that ignore the end."""

    name = "em"

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        return step.drift * step.dt, 1.0


class MDB(Construct):
    """The modified diffusion bridge, which takes the coefficients to stay as they are."""

    name = "mdb"

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        return _aimed(interval, step, step.x + step.drift * step.remaining, step.remaining)


class Lindstrom(Construct):
    """A blend that is `MDB` at `gamma` 0 and tends to `EM` as it grows.

    If `gamma` is None, `compare_bridges` searches for the best, and anything else uses 0.01.
    """

    gamma: Any = None

    name = "lb"

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        gamma = 0.01 if self.gamma is None else self.gamma
        horizon = step.remaining + gamma * (step.remaining - step.dt) ** 2 / step.dt
        return _aimed(interval, step, step.x + step.drift * step.remaining, horizon)


class RB(Construct):
    """The residual bridge: `MDB` for what is left once the drift's ODE path is subtracted."""

    solver: Solver = eqx.field(default=Solver(steps=1), converter=as_solver)  # for each step

    name = "rb"

    def curve(self, interval: Interval) -> Float[Array, "substeps+1 d"]:
        return _ode_path(interval, self.solver)

    def prepare(self, interval: Interval) -> tuple[Array, Array]:
        curve = _or_zero(self.curve(interval))
        return curve[-1] - curve[:-1], jnp.diff(curve, axis=0) / interval.dt

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        to_go, chord = prepared
        return _aimed(
            interval, step, step.x + to_go + (step.drift - chord) * step.remaining, step.remaining
        )


class RBMinus(RB):
    """`RB`, with the linear noise approximation's mean residual given the end subtracted too."""

    name = "rb-"

    def curve(self, interval: Interval) -> Float[Array, "substeps+1 d"]:
        means, covariances, to_end = _lna_path(interval, self.solver)
        score = unrolled(interval.score)(means[-1], covariances[-1])
        pulls = jnp.concatenate([score @ to_end.jacobian, score[None]])
        return means + _or_zero((covariances * pulls[:, None]).sum(-1))


class GP(Construct):
    """The guided proposal, whose drift is steered by the linear noise approximation of the end.

    Args:
        once: Solve the approximation once, from the start, and not again from each step's state.
        solver: For the whole time that remains or, if `once`, for each step.
    """

    once: bool = eqx.field(static=True, default=False)
    solver: Solver | None = eqx.field(default=None, converter=as_solver)

    name = "gp"

    def prepare(self, interval: Interval) -> tuple[Array, Moments] | None:
        if not self.once:
            return None
        means, _, to_end = _lna_path(interval, self.solver or Solver(steps=1))
        return means[:-1], to_end

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        if self.once:
            anchor, ahead = prepared
            ahead = ahead._replace(mean=ahead.mean + ahead.jacobian @ (step.x - anchor))
        else:
            ahead = moments(
                interval.sde,
                step.x,
                step.remaining,
                t0=step.t,
                solver=self.solver or Solver(steps=3),
            )
        pull = _or_zero(interval.score(ahead.mean, ahead.covariance) @ ahead.jacobian)
        return (step.drift + step.covariance @ pull) * step.dt, 1.0


class GPMDB(GP):
    """`GP` with the variance of `MDB`."""

    name = "gp-mdb"

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        return super().moments(interval, step, prepared)[0], MDB().moments(interval, step, None)[1]


class GPN(GP):
    """The naive guided proposal: `GP(once=True)`."""

    once: bool = eqx.field(static=True, default=True)

    name = "gp-n"


class GPS(Construct):
    """The simplified guided proposal, which needs only the ODE's path and the end's covariance."""

    solver: Solver = eqx.field(default=Solver(steps=1), converter=as_solver)

    name = "gp-s"
    needs_known_end = True

    def prepare(self, interval: Interval) -> tuple[Array, Array]:
        curve = _or_zero(_ode_path(interval, self.solver))
        covariance = interval.sde.covariance(interval.t0 + interval.duration, interval.end)
        inverse = linalg.solve_positive(covariance, jnp.eye(len(covariance)))
        return curve[-1] - curve[:-1], jnp.broadcast_to(
            inverse, (interval.substeps, *inverse.shape)
        )

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        to_go, inverse = prepared
        pull = inverse @ (interval.end - step.x - to_go) / step.remaining
        return (step.drift + step.covariance @ pull) * step.dt, 1.0


class Linearised(Construct):
    """Each Euler step given the end, with the later steps linearised about the noiseless scheme.

    It is not in the paper. It is the true bridge of a linear model, and suits dynamics that stretch
    the noise or steps that are coarse, as it follows the Euler scheme and not the ODE.
    """

    name = "linearised"

    def prepare(self, interval: Interval) -> tuple[Array, Moments]:
        def over(x: Array, t: Array, dt: Array) -> Moments:
            def mean(x: Array) -> Array:
                return x + interval.sde.drift(t, x) * dt

            return Moments(mean(x), jax.jacfwd(mean)(x), interval.sde.covariance(t, x) * dt)

        means, _, to_end = _linear_path(interval, over)
        identity = jnp.eye(len(interval.start))
        last = Moments(means[-1], identity, 0 * identity)
        return means[1:], jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), to_end, last)

    def moments(self, interval: Interval, step: Step, prepared: Any) -> tuple[Array, ScalarLike]:
        (anchor, ahead), change, noise = prepared, step.drift * step.dt, step.covariance * step.dt
        forecast, cross = (
            ahead.mean + ahead.jacobian @ (step.x + change - anchor),
            ahead.jacobian @ noise,
        )

        def pull(forecast: Array) -> Array:
            return cross.T @ interval.score(forecast, ahead.from_spread(noise).covariance)

        shift, variance = pull(forecast), noise + jax.jacfwd(pull)(forecast) @ cross
        # Where the noiseless scheme fails, a plain Euler step keeps the weights unbiased.
        usable = jnp.isfinite(shift.sum()) & (linalg.diagonal(linalg.cholesky(variance)) > 0).all()
        return change + jnp.where(usable, shift, 0.0), jnp.where(usable, variance, noise)


CONSTRUCTS = {
    kind.name: kind for kind in (EM, MDB, Lindstrom, RB, RBMinus, GP, GPMDB, GPN, GPS, Linearised)
}


def construct_named(
    construct: str | Construct, known_end: bool, also: tuple[str, ...] = ()
) -> Construct:
    """Refuses one that is unknown or does not fit the end. `also` lists the caller's own names."""
    fitting = [
        name for name, kind in CONSTRUCTS.items() if known_end or not kind.needs_known_end
    ] + [*also]
    if isinstance(construct, str) and construct.lower() in CONSTRUCTS:
        construct = CONSTRUCTS[construct.lower()]()
    if not isinstance(construct, Construct):
        raise ValueError(
            f"Unknown construct {construct!r}. Choose from {fitting}, or pass a `Construct`."
        )
    if construct.needs_known_end and not known_end:
        raise ValueError(
            f"The construct {construct.name!r} needs a known end point, so it cannot take a noisy "
            f"or partial observation. These can: {fitting}."
        )
    return construct
