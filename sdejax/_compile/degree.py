"""How a traced function depends on its arguments, read from its program and not from its values."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .native.machine import wanted

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

_LINEAR = {
    *["add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "pad", "rev"],
    *["broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "transpose"],
    *["stack", "unstack", "tile", "convert_element_type"],
}
# The positions of the operands in which each is linear. The others must be constant.
_PARTLY_LINEAR: dict[str, Any] = {
    **dict.fromkeys(("div", "gather", "dynamic_slice"), (0,)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter_add"), (0, 2)),
    "dynamic_update_slice": (0, 1),
    "select_n": range(1, 1000),
}


def _degrees(jaxpr: Any, given: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(var: Any) -> int:
        return CONSTANT if isinstance(var, Literal) else known.get(var, CONSTANT)

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        result = max(operands, default=CONSTANT)
        if name == "jit":
            inner = _degrees(equation.params["jaxpr"].jaxpr, operands)
            known.update(zip(equation.outvars, inner, strict=True))
            continue
        if result == CONSTANT:
            continue
        if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            result = NONLINEAR
        elif name in ("mul", "dot_general"):
            result = min(sum(operands), NONLINEAR)
        elif name in _PARTLY_LINEAR:
            others = (
                operand for i, operand in enumerate(operands) if i not in _PARTLY_LINEAR[name]
            )
            result = NONLINEAR if any(others) else result
        elif name not in _LINEAR and not (name == "integer_pow" and equation.params["y"] == 1):
            result = NONLINEAR
        known.update(dict.fromkeys(equation.outvars, result))
    return [*map(read, jaxpr.outvars)]


def degree(function: Callable[..., Any], *args: Any) -> int:
    """In all of the arguments together. What cannot be shown to be affine counts as nonlinear."""
    with wanted(False):
        jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    return max(_degrees(jaxpr, [AFFINE] * len(jaxpr.invars)), default=CONSTANT)
