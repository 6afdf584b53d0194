"""Reaction networks, as chemical Langevin equations or as jump processes."""

import re
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, ScalarLike

from .._numerics import linalg
from .._numerics.leaves import Leaf
from .conservation import independent_states
from .sde import SDE, Param, is_counted

Counts = tuple[tuple[int, ...], ...]


class Reactions(SDE):
    """The chemical Langevin equation dX = S h(X) dt + S diag(√h(X)) dW of a reaction network.

    Args:
        reactions: Maps each reaction's name to a line such as `"prey + predator -> 2 predator"`.
            An empty side, or `0`, stands for nothing.
        rates: The parameters. A reaction's mass-action rate goes by the reaction's name; for
            `"2 P -> D"` the hazard is `rate * P * (P - 1) / 2`.
        hazards: Replaces mass action, for some reactions, by a function `(t, x, rates)` whose last
            two arguments have the species and the parameters as attributes.
        states: The species' order. By default, as they first appear.
        exact: Count whole individuals, which react one by one, in place of the diffusion.

    The equation is defined where no species and no hazard is negative.
    """

    rates: dict[str, Param]
    states: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    consumed: Counts = eqx.field(static=True)
    produced: Counts = eqx.field(static=True)
    custom: tuple[Callable[..., Any] | None, ...] = eqx.field(static=True)
    _process: str | None = eqx.field(static=True)  # None leaves no mark in a stored signature

    def __init__(
        self,
        reactions: Mapping[str, str],
        rates: Mapping[str, Param],
        hazards: Mapping[str, Callable[..., Any]] | None = None,
        states: Sequence[str] | None = None,
        *,
        exact: bool = False,
    ):
        if not isinstance(exact, bool | np.bool_):
            raise TypeError(f"`exact` must be True or False, not {exact!r}.")
        self._process = "exact" if exact else None
        if not isinstance(reactions, Mapping) or not reactions:
            raise TypeError("`reactions` must map names to lines: `{'birth': 'X -> 2 X'}`.")
        hazards, sides = hazards or {}, [_parse(name, line) for name, line in reactions.items()]
        species = tuple(dict.fromkeys(name for pair in sides for side in pair for name in side))
        if states is not None and sorted(states) != sorted(species):
            raise ValueError(f"`states` must be the network's species, {list(species)}.")
        if unknown := set(hazards) - set(reactions):
            raise ValueError(f"`hazards` names {sorted(unknown)}, but not among the reactions.")
        if missing := set(reactions) - set(hazards) - set(rates):
            raise ValueError(f"The reactions {sorted(missing)} need an entry in `rates`.")
        if not hazards and (unused := set(rates) - set(reactions)):
            raise ValueError(f"`rates` names {sorted(unused)}, which no reaction uses.")
        self.rates, self.names = dict(rates), tuple(reactions)
        self.states = tuple(states or species)  # pyright: ignore[reportIncompatibleVariableOverride]
        self.consumed, self.produced = (
            tuple(tuple(pair[side].get(name, 0) for name in self.states) for pair in sides)
            for side in (0, 1)
        )
        self.custom = tuple(hazards.get(name) for name in reactions)

    @property
    def exact(self) -> bool:
        """Whether it is the jump process, and not its diffusion."""
        return is_counted(self)

    @property
    def stoichiometry(self) -> Float[Leaf, "d reactions"]:
        """The change in each species (rows) by each reaction (columns)."""
        return np.subtract(self.produced, self.consumed).T.astype(float)

    def hazards(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " reactions"]:
        species = SimpleNamespace(**dict(zip(self.states, jnp.unstack(x), strict=True)))
        hazards = []
        for name, counts, custom in zip(self.names, self.consumed, self.custom, strict=True):
            if custom is not None:
                hazards.append(custom(t, species, SimpleNamespace(**self.rates)))
                continue
            hazard = self.rates[name]
            for amount, count in zip(jnp.unstack(x), counts, strict=True):
                for used in range(count):  # fewer molecules than are needed cannot react
                    hazard = hazard * (
                        jnp.maximum(amount - used, 0) / (used + 1) if used else amount
                    )
            hazards.append(hazard)
        return jnp.stack([jnp.asarray(hazard, x.dtype) for hazard in hazards])

    def drift(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.stoichiometry @ self.hazards(t, x)

    def covariance(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return (self.stoichiometry * self.hazards(t, x)) @ self.stoichiometry.T

    def diffusion(self, t: ScalarLike, x: Float[Array, " d"]) -> Float[Array, "d k"]:
        # Factor only the independent species, so that conservation holds whatever the rounding.
        free, basis = independent_states(self.conserved(), len(self.states))
        changes, hazards = self.stoichiometry[free], self.hazards(t, x)
        if len(free) == len(self.names):
            return self.stoichiometry * jnp.sqrt(hazards)
        return basis @ linalg.cholesky((changes * hazards) @ changes.T, semidefinite=True)

    def in_domain(self, t: ScalarLike, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return (x >= 0).all() & (self.hazards(t, x) >= 0).all()

    def conserved(self) -> np.ndarray | None:
        rows = scipy.linalg.null_space(self.stoichiometry.T).T
        return rows if len(rows) else None


def _parse(name: str, line: str) -> tuple[dict[str, int], dict[str, int]]:
    def side(text: str) -> dict[str, int]:
        counts: dict[str, int] = {}
        for term in [] if text.strip() in ("", "0", "∅") else text.split("+"):
            match = re.fullmatch(r"\s*(\d*)\s*\*?\s*([^\W\d]\w*)\s*", term)
            if match is None:
                raise ValueError(
                    f"Cannot read {term.strip()!r} in the reaction {name!r}: {line!r}. Write terms "
                    "such as `2 predator`, and a reversible reaction as two lines."
                )
            counts[match[2]] = counts.get(match[2], 0) + int(match[1] or 1)
        return counts

    sides = line.replace("→", "->").split("->")
    if len(sides) != 2:
        raise ValueError(f"The reaction {name!r} needs exactly one `->`, but is {line!r}.")
    return side(sides[0]), side(sides[1])
