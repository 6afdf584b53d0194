"""ODEs over diffrax: fixed steps for speed, or error control for stiff and unknown systems."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree, ScalarLike

from .._compile.unroll import scan, unrolled


class Solver(eqx.Module):
    """How to cross one stretch of time.

    Args:
        steps: This many steps of Tsitouras's fifth-order method. If None, steps are chosen to meet
            `tolerance`.
        stiff: Use Kværnø's implicit method, always with error control.
        tolerance: The relative error allowed in a step.
        solver: A diffrax solver, in place of those two. It takes `steps` or meets `tolerance`.
        stepsize_controller: A diffrax controller, in place of `tolerance`. With `steps`, its first
            step is that share of the stretch.
        max_steps: The most that error control may take, after which the solution is NaN.

    Wherever a `Solver` is taken, a diffrax solver alone stands for `Solver(solver=...)`.
    """

    steps: int | None = eqx.field(static=True, default=None)
    stiff: bool = eqx.field(static=True, default=False)
    tolerance: float = eqx.field(static=True, default=1e-7)
    solver: Any = eqx.field(static=True, default=None, kw_only=True)
    stepsize_controller: Any = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=1024, kw_only=True)

    def __check_init__(self) -> None:
        if self.solver is None and self.stepsize_controller is None:
            return
        import diffrax

        kinds = (
            ("solver", diffrax.AbstractSolver, "Tsit5()"),
            (
                "stepsize_controller",
                diffrax.AbstractStepSizeController,
                "PIDController(1e-6, 1e-9)",
            ),
        )
        for name, kind, example in kinds:
            if not isinstance(given := getattr(self, name), kind | None):
                raise TypeError(
                    f"`{name}` must be diffrax's, such as `diffrax.{example}`, not {given!r}."
                )
        if self.stiff and self.solver is not None:
            raise ValueError("`stiff` chooses a solver. Give it or `solver`, not both.")
        estimates = self.solver is None or isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        is_constant = isinstance(self.stepsize_controller, diffrax.ConstantStepSize)
        if self.steps is None and (is_constant or not estimates):
            raise ValueError(
                "This solver or controller cannot choose its own steps. Give their number: "
                "`sj.lna.Solver(steps=..., solver=...)`."
            )

    def solve(
        self,
        field: Callable[[Array, PyTree], PyTree],
        start: PyTree,
        t0: ScalarLike,
        duration: ScalarLike,
    ) -> PyTree:
        """The solution after `duration`. It is NaN if the solver fails."""
        is_custom = self.solver is not None or self.stepsize_controller is not None
        if self.steps is None or self.stiff or is_custom:
            return _by_diffrax(self, field, start, t0, duration)
        return _fixed(self.steps, field, start, t0, duration)


def as_solver(solver: Any) -> Any:
    """A `Solver`, from one or from a diffrax solver. None stays None."""
    return solver if isinstance(solver, Solver | None) else Solver(solver=solver)


def _fixed(
    steps: int, field: Callable, start: PyTree, t0: ScalarLike, duration: ScalarLike
) -> PyTree:
    """A scan over the stages of diffrax's tableau.

    The carry holds the argument of each stage to come. This unrolls into scalars, which the
    solver's own `step` does not, and its gradient compiles in less than half the time.
    """
    import diffrax  # slow to import, and the default method has no use for it

    tableau, dt = diffrax.Tsit5.tableau, duration / steps
    rows = tableau.a_lower  # the last gives the solution, as the method is first-same-as-last
    stages = len(rows)
    weights = np.array(
        [[rows[i + j][i] if i + j < stages else 0 for j in range(stages)] for i in range(stages)]
    )
    offsets = (np.arange(steps)[:, None] + np.append(0, tableau.c[: stages - 1])).ravel()

    def stage(pending: list, inputs: tuple[Array, Array, Array]) -> tuple[list, None]:
        offset, weights, closes = inputs
        rate = field(t0 + offset * dt, pending[0])
        ahead = [
            jax.tree.map(lambda y, k, w=weight * dt: y + w * k, argument, rate)
            for argument, weight in zip(pending[1:], jnp.unstack(weights), strict=True)
        ]
        ahead.append(ahead[-1])
        return [
            jax.tree.map(lambda a, b: jnp.where(closes, a, b), ahead[0], y) for y in ahead
        ], None

    closes = np.tile(np.arange(stages) == stages - 1, steps)
    inputs = (offsets, np.tile(weights, (steps, 1)), closes)
    return scan(stage, [start] * (stages + 1), inputs, recompute=True)[0][0]


def _by_diffrax(solver: Solver, field: Callable, start: PyTree, t0: Any, duration: Any) -> PyTree:
    import diffrax

    flat, unravel = ravel_pytree(start)
    tolerance = max(solver.tolerance, 30 * float(jnp.finfo(flat.dtype).eps))
    method = solver.solver or (diffrax.Kvaerno5() if solver.stiff else diffrax.Tsit5())
    steps, controller = None if solver.stiff else solver.steps, solver.stepsize_controller
    # A user's controller may name times and lengths of steps, so it gets the model's own clock.
    origin, unit, first, span = t0, duration, 0.0, 1.0
    if controller is not None:
        origin, unit, first, span, steps = 0.0, 1.0, t0, duration, solver.steps
    elif steps is None:
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-4)
    else:
        controller = diffrax.ConstantStepSize()

    def scaled(time: Any, y: Array, _: None) -> Array:
        return ravel_pytree(unrolled(field)(origin + time * unit, unravel(y)))[0] * unit

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled),
        method,
        first,
        first + span,
        jnp.where(span == 0, 1.0, span / (steps or 10)),
        flat,
        stepsize_controller=controller,
        max_steps=max(solver.max_steps, (steps or 0) + 1),
        throw=False,
    )
    assert solution.ys is not None
    return unravel(
        jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
    )
