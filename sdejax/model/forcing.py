"""What acts on a unit from outside: doses, infusions, inputs and the reset of accumulators."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from .._numerics.leaves import Leaf
from .curves import Curve
from .dosing import Piece
from .effects import Input, is_declared
from .sde import SDE, Param

ESTIMATED = ...
"""Stands in a model's `doses` for a part that is among its parameters."""


class Dose(eqx.Module):
    """Adds a column's amounts to `state`, just after any observation at the same time.

    Args:
        state: Where the dose goes.
        duration: The time over which it is infused evenly. None, empty or zero gives a bolus.
        lag: How long after its row it arrives.
        fraction: The share of the amount that arrives.
        rate: In place of `duration`, the amount that is infused in a unit of time.

    Each of the last four is a number, a column's name, a prior or an effect. For the column `mg`
    they are called `mg.duration`, `mg.lag`, `mg.fraction` and `mg.rate`.
    """

    state: str = eqx.field(static=True)
    duration: Param = None
    lag: Param = eqx.field(default=0, kw_only=True)
    fraction: Param = eqx.field(default=1, kw_only=True)
    rate: Param = eqx.field(default=None, kw_only=True)

    @property
    def parts(self) -> dict[str, Param]:
        return {name: getattr(self, name) for name in ("duration", "lag", "fraction", "rate")}


def split_dose(column: str, dose: Dose) -> tuple[Dose, dict[str, Param]]:
    """What the table and the fixed numbers say of a dose, and its parameters."""
    if not isinstance(dose, Dose):
        raise TypeError(f"`doses[{column!r}]` must be an `sj.Dose`, not {dose!r}.")
    known, parameters = {}, {}
    part: Any
    for name, part in dose.parts.items():
        part = part.column if isinstance(part, Input) and not part.curve else part
        if part is None or isinstance(part, str):
            known[name] = part
        elif is_declared(part):
            known[name], parameters[name] = ESTIMATED, part
        elif eqx.is_array_like(part) and np.ndim(part) == 0 and 0 <= part < np.inf:
            known[name] = float(part)
        else:
            raise ValueError(
                f"The {name} of the dose {column!r} must be a number that is not negative, a "
                f"column's name, a prior or an effect, not {part!r}."
            )
    if dose.rate is not None:
        if dose.duration is not None:
            raise ValueError(f"Give the dose {column!r} a `duration` or a `rate`, not both.")
        if known["rate"] is not ESTIMATED and "fraction" in parameters:
            rate = known["rate"]  # the infusion's end moves with the fraction
            parameters["rate"] = Input(rate) if isinstance(rate, str) else rate
            known["rate"] = ESTIMATED
        known["duration"] = ESTIMATED
    return Dose(dose.state, **known), parameters


class InputSlot(eqx.Module):
    """Stands for an input until its current value is known."""

    index: int = eqx.field(static=True)
    curve: Curve | None = eqx.field(static=True, default=None)

    def at(self, levels: Float[Array, " inputs"]) -> Array:
        level = levels[self.index]
        return self.curve.at(jnp.asarray(level)) if self.curve else level


class OccasionSlot(eqx.Module):
    """Stands for an effect until the current occasion is known."""

    index: int = eqx.field(static=True)  # among the inputs
    occasions: Float[Leaf, " occasions"]
    values: Float[Array, "occasions ..."]

    def at(self, levels: Float[Array, " inputs"]) -> Array:
        value = self.values[0]
        for i in range(1, len(self.occasions)):
            value = jnp.where(levels[self.index] == self.occasions[i], self.values[i], value)
        return value


def is_slot(node: Any) -> bool:
    return isinstance(node, InputSlot | OccasionSlot)


def with_inputs(tree: Any, levels: Float[Array, " inputs"] | None) -> Any:
    if levels is None:
        return tree
    return jax.tree.map(lambda n: n.at(levels) if is_slot(n) else n, tree, is_leaf=is_slot)


def margin(begin: Array, end: Array) -> Array:
    """How far from an interval's end a time must be, for rounding not to put it on the far side."""
    epsilon = float(jnp.finfo(jnp.result_type(begin)).eps)
    share, places = (1e-7, 32) if epsilon < 1e-10 else (1e-5, 3)
    return share * (end - begin) + places * epsilon * jnp.maximum(jnp.abs(begin), jnp.abs(end))


class Forcing(eqx.Module):
    """What happens from one time of the table until the next. A part not in the model is None."""

    keep: Float[Leaf, "*batch d"] | None = None  # 0 for a state that is reset
    bolus: Float[Leaf, "*batch d"] | None = None
    infusion: Float[Leaf, "*batch d"] | None = None
    level: Float[Leaf, "*batch inputs"] | None = None
    slope: Float[Leaf, "*batch inputs"] | None = None
    time: Float[Leaf, "*batch"] | None = None  # at which the inputs are at `level`
    piece: Piece | None = None  # until a unit's parameters have placed its doses
    restart: Float[Leaf, "*batch resets d"] | None = None  # likewise: 1 for a state that is reset
    # The stretch's ends, if the coefficients may jump there.
    span: tuple[Float[Leaf, "*batch"], Float[Leaf, "*batch"]] | None = None
    # The most change points that a unit's parameters may put between two nodes.
    change_points: int = eqx.field(static=True, default=0)

    def jump(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        is_placed = self.restart is None and (self.piece is None or self.change_points)
        assert is_placed, "the doses must first be `delivered`"
        x = x if self.keep is None else x * self.keep
        return x if self.bolus is None else x + self.bolus

    def drive(self, sde: SDE) -> SDE:
        """The SDE that holds over this stretch of time, both of its ends included."""
        is_plain = self.infusion is None and self.level is None and self.span is None
        return sde if is_plain else _Driven(sde, self)

    def inside(self, t: ScalarLike) -> ScalarLike:
        """`t`, kept just within the stretch, so that a jump at an end is seen from this side."""
        if self.span is None:
            return t
        begin, end = map(jnp.asarray, self.span)
        room = jnp.minimum(margin(begin, end), (end - begin) / 2)
        return jnp.minimum(jnp.maximum(t, begin + room), end - room)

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
        drift = self._at(t).drift(self.forcing.inside(t), x)
        return drift if self.forcing.infusion is None else drift + self.forcing.infusion

    def diffusion(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d k"]:
        return self._at(t).diffusion(self.forcing.inside(t), x)

    def covariance(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self._at(t).covariance(self.forcing.inside(t), x)

    def in_domain(self, t: ScalarLike, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self._at(t).in_domain(self.forcing.inside(t), x)
