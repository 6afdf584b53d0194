"""What a user passes as parameters, as values by name and a model. All of it may be traced."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..model.effects import Random, Shared, is_declared
from ..model.model import Model, describe, parameter_name
from ..model.sde import SDE
from .labels import label
from .problem import Problem


def split(parameters: Any) -> tuple[SDE | None, dict[str, Any]]:
    """An SDE, values by name, or a pair of the two."""
    if isinstance(parameters, SDE):
        return parameters, {}
    sde, named = None, parameters
    if isinstance(parameters, tuple) and len(parameters) == 2 and isinstance(parameters[0], SDE):
        sde, named = parameters
    if not hasattr(named, "keys"):
        raise TypeError(
            "`parameters` must map names to values, or be the model's SDE with values in it, or a "
            f"pair of that SDE and such a mapping; not {type(parameters).__name__}."
        )
    return sde, {name: jnp.asarray(named[name], float) for name in named.keys()}  # noqa: SIM118


def read_sde(model: Model, sde: SDE) -> tuple[Model, dict[str, Array]]:
    """The model with this SDE's numbers for its fixed ones, and the values of its unknowns."""
    places, structure = jax.tree.flatten_with_path(model.sde, is_leaf=is_declared)
    try:
        parts = structure.flatten_up_to(sde)
    except (ValueError, TypeError):
        raise TypeError(
            f"`parameters` must be a `{type(model.sde).__name__}` with the same layout and static "
            "fields as the model's. For another equation, build another `Likelihood`."
        ) from None
    leaves, values = [], {}
    for (path, declared), given in zip(places, parts, strict=True):
        name = parameter_name("", path)
        while isinstance(declared, Shared):
            name, declared = declared.name, declared.value
        original = places[len(leaves)][1]
        if is_declared(given):  # left as it was declared
            leaves.append(original)
        elif isinstance(declared, dist.Distribution | Random):
            leaves.append(original)
            _add(values, name, jnp.asarray(given, float))
        elif is_declared(original):
            raise ValueError(
                f"`{name} {describe(declared)}` in the model, so it can take no value. Leave its "
                "declaration, or None, in the SDE, and pass a pair: `(sde, {name: value, ...})`."
            )
        else:
            leaves.append(_like(name, declared, given))
    return eqx.tree_at(lambda model: model.sde, model, structure.unflatten(leaves)), values


def _add(values: dict[str, Array], name: str, value: Array) -> None:
    if name in values:
        raise ValueError(
            f"`parameters` gives {name!r} twice. Leave None in its place in the SDE, but once."
        )
    values[name] = value


def _like(name: str, old: Any, new: Any) -> Any:
    if eqx.is_inexact_array(old):
        new = jnp.asarray(new, float)
    if eqx.is_array_like(old) and np.shape(old) != np.shape(new):
        raise ValueError(
            f"`parameters` has {name!r} of shape {np.shape(new)}, and the model's SDE has "
            f"{np.shape(old)}."
        )
    return new


def checked_values(model: Model, problem: Problem, *parts: Mapping[str, Array]) -> dict[str, Array]:
    """Each in its full shape. All population parameters must be there."""
    slots = {name: s for s in problem.structure.slots for name in (label(s.name), s.name)}
    values: dict[str, Array] = {}
    for name, value in (item for part in parts for item in part.items()):
        if name not in slots:
            raise ValueError(
                f"`parameters` names {name!r}, but the model's unknowns are "
                f"{problem.structure.names}. To vary a fixed number, pass the SDE itself."
            )
        shape = (problem.units,) * slots[name].per_unit + slots[name].shape
        try:
            value = jnp.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"`parameters[{name!r}]` has shape {value.shape}, not {shape}."
            ) from None
        _add(values, slots[name].name, value)
    population = [slot.name for slot in problem.structure.slots if not slot.per_unit]
    if missing := [name for name in population if name not in values]:
        raise ValueError(
            f"`parameters` needs values for {missing}. Beside an SDE, give them in a pair: "
            f"`(sde, {{{missing[0]!r}: ...}})`."
        )
    for names in model.correlated:
        if 0 < len(set(names) & set(values)) < len(names):
            raise ValueError(f"{list(names)} are correlated. Give all in `parameters`, or none.")
    return values
