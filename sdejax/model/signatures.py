"""What a declaration says, in a form that can be compared and stored."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist

from .effects import Input, Linear, Random, Shared


def signature(declared: Any) -> list[Any]:
    """A flat list of words and numbers. Nested declarations have signatures of their own."""
    if isinstance(declared, dist.Distribution):
        return _of_distribution(declared)
    if isinstance(declared, Random):
        return ["Random", getattr(declared.family, "__name__", ""), *sorted(declared.parameters)]
    if isinstance(declared, Linear):
        return ["Linear", "".join(declared.formula.split()), declared.link]
    if isinstance(declared, Shared):
        return ["Shared", declared.name]
    if isinstance(declared, Input):
        digest = [declared.curve.digest] if declared.curve else []
        return ["Input", declared.column, declared.interpolation, *digest]
    if isinstance(declared, str):
        return [declared]
    if isinstance(declared, list | tuple):
        return [entry for part in declared for entry in signature(part)]
    if isinstance(declared, Mapping):
        return [entry for key in sorted(declared, key=str) for entry in signature(declared[key])]
    if eqx.is_array_like(declared) and not isinstance(declared, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return np.asarray(declared, float).ravel().tolist()
    return []  # code, which only its behaviour can tell apart


def _of_distribution(prior: Any) -> list[Any]:
    if isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        return _of_distribution(prior.base_dist)
    fields = vars(prior)
    if isinstance(prior, dist.MultivariateNormal):  # it keeps its other forms once asked for
        return [type(prior).__name__, *signature([prior.loc, prior.scale_tril])]
    if isinstance(prior, dist.Wishart):
        return [type(prior).__name__, *signature([prior.concentration, prior.scale_tril])]
    names = [*sorted(prior.arg_constraints), "component_distribution", "component_distributions"]
    parts = [fields.get(name, fields.get(f"_{name}")) for name in (*names, "mixing_distribution")]
    if not isinstance(prior, dist.TransformedDistribution) or not prior.arg_constraints:
        parts.append(fields.get("base_dist"))
        for transform in fields.get("transforms", ()):
            parts += [type(transform).__name__, jax.tree.leaves(transform)]
    return [type(prior).__name__, *signature(parts)]


def static_signature(module: eqx.Module) -> list[Any]:
    """Of the fields that are no parameters, such as a network's stoichiometry."""
    fields = (field for field in dataclasses.fields(module) if field.metadata.get("static"))
    return signature([getattr(module, field.name) for field in fields])


def are_alike(first: list[Any], second: list[Any]) -> bool:
    """Up to the rounding of a number that was once held in single precision."""

    def alike(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return a == b
        return bool(np.isclose(a, b, rtol=2e-7, atol=0, equal_nan=True))

    return first == second or (len(first) == len(second) and all(map(alike, first, second)))
