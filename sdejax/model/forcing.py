"""What acts on a unit from outside: doses, infusions, inputs and the reset of accumulators."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, ScalarLike

from .._numerics.leaves import Leaf
from .sde import SDE


class Dose(eqx.Module):
    """Adds a column's amounts to `state`, just after any observation at the same time.

    With `duration` (a number or a column's name), the amount is infused evenly over that time; an
    empty or zero duration gives a bolus.
    """

    state: str = eqx.field(static=True)
    duration: str | float | None = eqx.field(static=True, default=None)


class InputSlot(eqx.Module):
    """Stands for an input until its current value is known."""

    index: int = eqx.field(static=True)


def with_inputs(tree: Any, levels: Float[Array, " inputs"] | None) -> Any:
    def is_slot(node: Any) -> bool:
        return isinstance(node, InputSlot)

    if levels is None:
        return tree
    return jax.tree.map(lambda n: levels[n.index] if is_slot(n) else n, tree, is_leaf=is_slot)


class Forcing(eqx.Module):
    """What happens from one time of the table until the next. A part not in the model is None."""

    keep: Float[Leaf, "*batch d"] | None = None  # 0 for an accumulator that is reset
    bolus: Float[Leaf, "*batch d"] | None = None
    infusion: Float[Leaf, "*batch d"] | None = None
    level: Float[Leaf, "*batch inputs"] | None = None
    slope: Float[Leaf, "*batch inputs"] | None = None
    time: Float[Leaf, "*batch"] | None = None  # at which the inputs are at `level`

    def jump(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        x = x if self.keep is None else x * self.keep
        return x if self.bolus is None else x + self.bolus

    def drive(self, sde: SDE) -> SDE:
        """The SDE that holds over this stretch of time."""
        return sde if self.infusion is None and self.level is None else _Driven(sde, self)

    def levels(self, t: ScalarLike) -> Float[Array, " inputs"] | None:
        if self.level is None or self.slope is None or self.time is None:
            return None
        return self.level + self.slope * (t - self.time)


class _Driven(SDE):
    sde: SDE
    forcing: Forcing

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.sde.states

    def _at(self, t: ScalarLike) -> SDE:
        return with_inputs(self.sde, self.forcing.levels(t))

    def drift(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " d"]:
        drift = self._at(t).drift(t, x)
        return drift if self.forcing.infusion is None else drift + self.forcing.infusion

    def diffusion(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d k"]:
        return self._at(t).diffusion(t, x)

    def covariance(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self._at(t).covariance(t, x)

    def in_domain(self, t: ScalarLike, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self._at(t).in_domain(t, x)
