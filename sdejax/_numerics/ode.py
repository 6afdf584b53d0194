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
    """

    steps: int | None = eqx.field(static=True, default=None)
    stiff: bool = eqx.field(static=True, default=False)
    tolerance: float = eqx.field(static=True, default=1e-7)

    def solve(
        self,
        field: Callable[[Array, PyTree], PyTree],
        start: PyTree,
        t0: ScalarLike,
        duration: ScalarLike,
    ) -> PyTree:
        """The solution after `duration`. It is NaN if the solver fails."""
        if self.steps is None or self.stiff:
            return _controlled(self, field, start, t0, duration)
        return _fixed(self.steps, field, start, t0, duration)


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
        slope = field(t0 + offset * dt, pending[0])
        ahead = [
            jax.tree.map(lambda y, k, w=weight * dt: y + w * k, argument, slope)
            for argument, weight in zip(pending[1:], jnp.unstack(weights), strict=True)
        ]
        ahead.append(ahead[-1])
        return [
            jax.tree.map(lambda a, b: jnp.where(closes, a, b), ahead[0], y) for y in ahead
        ], None

    closes = np.tile(np.arange(stages) == stages - 1, steps)
    inputs = (offsets, np.tile(weights, (steps, 1)), closes)
    return scan(stage, [start] * (stages + 1), inputs, recompute=True)[0][0]


def _controlled(
    solver: Solver, field: Callable, start: PyTree, t0: ScalarLike, duration: ScalarLike
) -> PyTree:
    import diffrax

    flat, unravel = ravel_pytree(start)
    tolerance = max(solver.tolerance, 30 * float(jnp.finfo(flat.dtype).eps))

    def scaled(share: Any, y: Array, _: None) -> Array:
        slope = unrolled(field)(t0 + share * duration, unravel(y))
        return ravel_pytree(slope)[0] * duration

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled),
        diffrax.Kvaerno5() if solver.stiff else diffrax.Tsit5(),
        0.0,
        1.0,
        0.1,
        flat,
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-4),
        max_steps=1024,
        throw=False,
    )
    assert solution.ys is not None
    return unravel(
        jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
    )
