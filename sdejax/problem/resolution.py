"""From a `Model` to a function and a `Structure`, which are all that the inference sees of it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._compile.ordered import Ordered
from .._compile.runtime import as_working, map_arrays
from .._compile.unroll import known_zeros
from ..data.building import check_initial
from ..data.dataset import Dataset
from ..data.segments import covariates
from ..model.forcing import with_inputs
from ..model.jumps import checked_kinds
from ..model.model import Model
from ..model.observations import evaluate, uses_parameters
from ..model.sde import check_coefficients, declares_jumps, is_counted, noise_count, noise_root
from ..model.unit import JOINT, Covariates, Site, Unit, resolve
from . import priors
from .batch import Batch, start_values
from .positive import with_positive_starts
from .problem import Walk
from .structure import Slot, Structure


class _ModelWalk(eqx.Module):
    model: Ordered[Model]

    def __call__(self, take: Callable[[Site], Array], covariates: Covariates) -> Unit:
        return resolve(self.model.tree, take, covariates)

    def signatures(self) -> dict[str, list[Any]]:
        return self.model.tree.signatures()


def walk_of(model: Model) -> Walk:
    return _ModelWalk(Ordered(model))


def prepared(model: Model) -> Model:
    """The model with its numbers as arrays, so that other numbers need no new compilation."""

    def as_floats(node: Any) -> Any:
        if not isinstance(node, dist.Distribution):
            return node
        whole = lambda x: isinstance(x, int) or (eqx.is_array(x) and x.dtype.kind == "i")  # noqa: E731
        return jax.tree.map(lambda x: np.asarray(x, float) if whole(x) else x, node)

    return as_working(
        jax.tree.map(as_floats, model, is_leaf=lambda n: isinstance(n, dist.Distribution))
    )


def examine(model: Model, dataset: Dataset) -> Structure:
    """Find a model's parameters and check its shapes, without compiling anything."""
    slots: dict[str, Slot] = {}
    found: dict[str, Any] = {}
    dimension = len(model.states)

    def take(site: Site) -> Array:
        if site.law.is_discrete:
            raise ValueError(f"{site.name!r} has a discrete prior. Parameters must be continuous.")
        if site.name in slots or site.name in model.states:
            raise ValueError(f"Two quantities of the model are called {site.name!r}. Rename one.")
        first = sum(slot.size for slot in slots.values() if slot.per_unit == site.per_unit)
        size = math.prod(priors.free_shape(site.law))
        slots[site.name] = Slot(
            site.name,
            site.per_unit,
            first,
            size,
            site.law.shape(),
            site.formula,
            priors.is_unbounded(site.law),
            site.occasion,
        )
        return priors.constrain(site.law, jnp.zeros(size))[0]

    def walk(covariates: Covariates) -> None:  # the model is closed over, so its zeros are known
        unit = resolve(model, take, covariates)
        sde = with_inputs(unit.sde, covariates.levels)
        check_coefficients(sde, dimension)
        found["kinds"] = checked_kinds(sde, dimension) if declares_jumps(sde) else 0
        if found["kinds"] and is_counted(sde):
            raise ValueError("An exact network cannot have `jumps` too. Write them as reactions.")
        found["noises"] = noise_count(sde, dimension)
        zeros = known_zeros(lambda t, x: sde.covariance(t, x), jnp.zeros(()), jnp.ones(dimension))
        found["noisy"] = tuple((~zeros.diagonal()).tolist())
        zeros = known_zeros(lambda t, x: noise_root(sde, t, x), jnp.zeros(()), jnp.ones(dimension))
        idle = zeros.all(0)
        found["live"] = tuple(np.flatnonzero(~idle).tolist()) if idle.any() else None
        unit.values(unit.start, covariates.levels)

    eqx.filter_eval_shape(walk, map_arrays(lambda part: part[0], covariates(dataset)))
    if JOINT in slots and slots[JOINT].per_unit and not isinstance(model.initial, dict):
        _check_unobserved(dataset)
    outline = model.outline
    if dataset.forcing.restart is not None:
        outline = outline._replace(jumps=tuple(range(dimension)))
    outline = outline._replace(
        is_driven=outline.is_driven or dataset.is_abrupt,
        estimates_doses=dataset.forcing.piece is not None,
        jump_kinds=found["kinds"] + is_counted(model.sde),
        is_counted=is_counted(model.sde),
    )
    rows = None if outline.jumps else model.sde.conserved()
    conserved = None if rows is None else tuple(map(tuple, np.atleast_2d(rows).tolist()))
    return Structure(
        tuple(slots.values()),
        outline,
        found["noises"],
        found["noisy"],
        _exact_rows(model),
        conserved,
        found["live"],
    )


def _check_unobserved(dataset: Dataset) -> None:
    if len(seen := dataset.first[~np.isnan(dataset.known[dataset.first]).all(1)]):
        raise ValueError(
            f"A state is observed exactly at {dataset.place(seen[0])}, and the joint law in "
            "`initial` cannot be conditioned on that. Use `dist.MultivariateNormal`, or give each "
            "state a law of its own."
        )


def _exact_rows(model: Model) -> tuple[tuple[float, ...], ...]:
    """Each exact column's coefficients, and then its constant term."""
    identity, rows = np.eye(len(model.states)), []
    for column in model.exact:
        of = model.quantities[column]
        if isinstance(of, str):
            rows.append((*identity[model.states.index(of)].tolist(), 0.0))
            continue
        probe = np.linspace(1.7, 23.1, len(identity))
        linear = not uses_parameters(of)
        if linear:
            at = [
                float(evaluate(of, jnp.asarray(x), model.sde))
                for x in (*identity, 0 * probe, probe)
            ]
            rows.append((*np.subtract(at[:-2], at[-2]).tolist(), at[-2]))
            linear = np.isclose(np.dot(rows[-1], [*probe, 1]), at[-1], rtol=1e-4)
        if not linear:
            raise ValueError(
                f"{model.columns[column]!r} is observed exactly, so it must be a state or a linear "
                "function of the state with no parameters. Transform the column, or use "
                "`obs.Normal`."
            )
    return tuple(rows)


def single(model: Model, dataset: Dataset, init: Mapping[str, Any] | None, seed: int) -> Batch:
    check_initial(model, dataset)
    model = prepared(model)
    structure = examine(model, dataset)  # first, as it finds what is wrong with a model
    if (changed := with_positive_starts(model, dataset)) is not model:
        model, structure = changed, examine(changed, dataset)
    return Batch(walk_of(model), structure, [dataset], start_values(structure, dataset, init), seed)
