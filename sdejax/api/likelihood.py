"""`Likelihood`: a model's log likelihood as a pure function, for any sampler or optimiser."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from .._compile.backend import in_a_users_program
from .._compile.runtime import as_working, call, float_type, map_arrays, working_precision
from ..analysis.traits import region_of, traits_of
from ..data.building import build_dataset
from ..data.changes import fixed_jump_times
from ..data.rows import Layout, read_rows
from ..integration.refinement import plan_given
from ..likelihoods.base import AbstractFilter
from ..likelihoods.effects import FilteredLikelihood, MarginalLikelihood, integration_for
from ..likelihoods.guided.centred import CentredLikelihood
from ..likelihoods.guided.likelihood import guided_likelihood
from ..mcmc.gradient.hmc import HMC
from ..mcmc.gradient.lna import LNA, checked_likelihood
from ..mcmc.gradient.marginal import Kalman, Mesh
from ..mcmc.independence.sampler import Particles
from ..mcmc.method import Method
from ..mcmc.registry import method_named
from ..model.effects import is_declared
from ..model.model import Model, parameter_name
from ..model.sde import SDE
from ..optimize.mode import find_mode
from ..planning.choice import planned
from ..planning.mesh import on_mesh
from ..planning.particles import tuned
from ..planning.plan import Plan, outlined, searched
from ..problem.arguments import checked_values, read_sde, split
from ..problem.batch import Batch
from ..problem.given import improper_laws, with_given
from ..problem.problem import Problem
from ..problem.resolution import examine, single, walk_of
from ..problem.structure import Slot
from .fit import check_counts, check_model

Parameters = Mapping[str, ArrayLike] | SDE | tuple[SDE, Mapping[str, ArrayLike]]

_METHODS = (Kalman, Mesh, HMC, LNA, Particles)
Marginal = MarginalLikelihood | FilteredLikelihood
_FAR = 50  # a squared distance from the mode, in standard deviations


class Likelihood(eqx.Module):
    """A model's log likelihood for one table, which `jit`, `grad`, `vmap` and `hessian` accept.

    Building it fixes the method and the grid, by a search that starts at `init` or else at the
    priors' centres. It works in JAX's current precision.

    Args:
        method: "kalman", "mesh", "lna", "hmc" for guided paths, or "particles", which has no
            gradient. "auto" takes the quickest that has one and is right, if any is.
        init: Values by their names in a posterior. If it has all of the population parameters, the
            guide is centred on them, and otherwise on the posterior's mode.
        paths: How many weights to average. The noise is so many times as long.

    The other arguments are as for `fit`.
    """

    _marginal: Marginal
    method: str = eqx.field(static=True)
    _improper: tuple[str, ...] = eqx.field(static=True)  # effects that cannot be integrated out
    _has_fixed_bound: bool = eqx.field(static=True)  # that comes from a fixed number in the SDE
    _jump_times: tuple[int, ...] = eqx.field(static=True)  # the SDE's numbers that placed nodes

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        time: str = "time",
        unit: str | None = None,
        method: str | Method = "auto",
        substeps: int | None = None,
        max_step: float | None = None,
        time_unit: str | None = None,
        init: Mapping[str, Any] | None = None,
        paths: int = 1,
    ):
        check_model(model)
        check_counts(paths=paths)
        if (asked := method_named(method)) and not isinstance(asked, _METHODS):
            raise ValueError(
                f"The method {asked.name!r} has no likelihood of its own. Choose from "
                f"{['auto', *(each.name for each in _METHODS)]}."
            )
        with working_precision(float_type().name), np.errstate(all="ignore"):
            rows = read_rows(model, data, Layout(time, unit, time_unit, substeps, max_step))
            batch = _with_every_noise(single(model, build_dataset(model, rows), init, 0))
            plan = _planned(asked, batch)
            self.method = plan.method.name
            self._improper = tuple(improper_laws(batch.problem))
            self._has_fixed_bound = _has_fixed_bound(plan, batch)
            self._jump_times = fixed_jump_times(model, batch.datasets[0])
            self._marginal = _on_device(_marginal(plan, batch, int(paths)))

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers a call takes. It is 0 if the likelihood is exact."""
        return self._marginal.noise_size

    def __call__(
        self, parameters: Parameters, noise: Float[ArrayLike, " n"] | None = None
    ) -> Scalar:
        """The log likelihood, with no prior. Its exponential is unbiased over normal `noise`.

        `parameters` maps a posterior's names to values, or is the SDE with values in it, or is a
        pair of the two. Random effects and initial states that it gives are conditioned on, and
        the others are integrated out.
        """
        noise = jnp.asarray(noise, float) if noise is not None and self.noise_size else None
        if noise is not None and noise.shape != (self.noise_size,):
            raise ValueError(f"`noise` has shape {noise.shape}, not ({self.noise_size},).")
        return _evaluated(self, *_as_arrays(parameters), noise)

    def about(self, parameters: Parameters) -> Self:
        """A copy whose guide is centred on these values. No gradient passes through it."""
        marginal = _centred(self, *_as_arrays(parameters))
        return eqx.tree_at(lambda old: old._marginal, self, marginal)

    def __repr__(self) -> str:
        return f"Likelihood(method={self.method!r}, noise_size={self.noise_size})"

    def _read(self, sde: SDE | None, named: dict[str, Array]) -> tuple[Problem, dict[str, Array]]:
        problem, inside = self._marginal.conditional.problem, {}
        model = _model_of(problem)
        if sde is not None:
            if self._has_fixed_bound:
                raise ValueError(
                    "A bound of the states depends on a fixed number in the SDE, and was found "
                    "once for all. Give that parameter a prior, or pass values by name."
                )
            given = jax.tree.leaves_with_path(sde, is_leaf=is_declared)
            model, inside = read_sde(model, sde)
            for path, value in (given[index] for index in self._jump_times):
                if not is_declared(value):
                    raise ValueError(
                        f"{parameter_name('', path)!r} sets the time of a jump, which was found "
                        "once for all. Leave None in its place, or give it a prior in the model."
                    )
            problem = dataclasses.replace(problem, walk=walk_of(model))
            if self.method == Kalman.name and not traits_of(problem).is_linear:
                raise ValueError("This SDE is not linear, unlike the model's. Use `method='hmc'`.")
        values = checked_values(model, problem, inside, named)
        if improper := [name for name in self._improper if name not in values]:
            raise ValueError(
                f"The distribution of {improper[0]!r} is improper, so no integral over it has "
                "meaning. Give it a proper one, or a value in `parameters`."
            )
        return problem, values


@eqx.filter_jit
def _evaluated(likelihood: Likelihood, sde: Any, named: Any, noise: Array | None) -> Scalar:
    with in_a_users_program(), jax.default_matmul_precision("highest"):
        likelihood = _on_device(likelihood)
        marginal, (problem, values) = likelihood._marginal, likelihood._read(sde, named)
        if noise is None and marginal.needs_noise(values):
            raise ValueError(
                "This likelihood is an estimate, and needs `noise`: "
                "`jax.random.normal(key, (likelihood.noise_size,))`."
            )
        noise = jnp.zeros(marginal.noise_size) if noise is None else noise
        return marginal(problem, values, noise).sum()


@eqx.filter_jit
def _centred(likelihood: Likelihood, sde: Any, named: Any) -> Marginal:
    with in_a_users_program(), jax.default_matmul_precision("highest"):
        likelihood = _on_device(likelihood)
        return likelihood._marginal.about(*likelihood._read(sde, named))


def _on_device(tree: Any) -> Any:
    """In the current precision, which may have changed since the likelihood was built."""
    return map_arrays(lambda x: jnp.asarray(x, float if eqx.is_inexact_array(x) else None), tree)


def _as_arrays(parameters: Parameters) -> tuple[SDE | None, dict[str, Array]]:
    """So that other numbers compile nothing."""
    sde, named = split(parameters)
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, sde), named


def _model_of(holder: Any) -> Model:
    return holder.walk.model.tree


def _with_fixed(batch: Batch, change: Any) -> Model:
    """The model, with `change` applied to each fixed array of its SDE."""
    model = _model_of(batch)
    sde = jax.tree.map(
        lambda x: as_working(change(x)) if eqx.is_inexact_array(x) else x,
        model.sde,
        is_leaf=is_declared,
    )
    return eqx.tree_at(lambda model: model.sde, model, sde)


def _with_every_noise(batch: Batch) -> Batch:
    """A noise that a fixed zero turns off acts again in an SDE that has another number there."""
    if batch.structure.live is None:
        return batch
    general = examine(_with_fixed(batch, lambda x: np.where(x == 0, 0.5, x)), batch.datasets[0])
    return dataclasses.replace(batch, structure=batch.structure._replace(live=general.live))


def _has_fixed_bound(plan: Plan, batch: Batch) -> bool:
    if not plan.region.bounds:
        return False
    moved = dataclasses.replace(batch, walk=walk_of(_with_fixed(batch, lambda x: 1.01 * x)))
    regions = plan.region, region_of(moved.problem, plan.traits, batch.datasets)
    first, second = ([bound for bound in r.bounds if bound[0] not in r.moving] for r in regions)
    return first != second


def _population(batch: Batch) -> dict[str, np.ndarray] | None:
    """The population parameters of `init`, if it has them all."""
    names = [slot.name for slot in batch.structure.slots if not slot.per_unit]
    return {name: batch.init[name] for name in names} if set(names) <= set(batch.init) else None


def _may_be_trained(sde: SDE) -> bool:
    """Then its numbers in the model say nothing of those for which a mesh must be laid out."""
    leaves = jax.tree.leaves(sde, is_leaf=is_declared)
    return not any(map(is_declared, leaves)) or any(
        eqx.is_inexact_array(leaf) and leaf.size > 1 for leaf in leaves
    )


def _planned(method: Method | None, batch: Batch) -> Plan:
    if method is None and isinstance((usual := outlined(None, batch)).method, HMC | Kalman):
        traits = usual.traits
        if batch.is_automatic and traits.is_linear and traits.is_gaussian:
            method = Kalman()
        elif _may_be_trained(_model_of(batch).sde):
            method = HMC()
    if method is not None:  # a sampler needs something to estimate, and a likelihood does not
        slots = batch.structure.slots or (Slot("", False, 0, 0, (), None, True),)
        method.check(dataclasses.replace(batch, structure=batch.structure._replace(slots=slots)))
    if isinstance(method, LNA):
        mode = find_mode(batch, guided_likelihood(batch))
        likelihood = checked_likelihood(batch, mode, method.solver, method.restart)
        mode = mode._replace(search=dataclasses.replace(mode.search, approximation=likelihood))
        return dataclasses.replace(outlined(HMC(), batch), method=method, mode=mode)
    if not batch.structure.slots and isinstance(method, Kalman):
        return plan_given(batch, {})
    if not batch.structure.slots and isinstance(method, Mesh):
        return _on_mesh_at(batch, {})
    plan = planned(method, batch)
    if not isinstance(plan.method, Mesh) or plan.mode is None or plan.mode.faults:
        return plan
    if values := _population(batch):
        point = map_arrays(lambda part: part[0], plan.mode.point)
        away = call(Problem.with_values, batch.problem, point, as_working(values)).common
        if np.sum(np.linalg.lstsq(plan.mode.root[0], away - point.common)[0] ** 2) > _FAR:
            return _on_mesh_at(batch, values) if method else planned(HMC(), batch)
    return plan


def _on_mesh_at(batch: Batch, values: dict[str, np.ndarray]) -> Plan:
    plan = outlined(HMC(), batch)
    plan = searched(dataclasses.replace(plan, batch=with_given(plan.batch, values)))
    return on_mesh(plan, is_asked=True) or plan


def _marginal(plan: Plan, batch: Batch, paths: int) -> Marginal:
    if plan.tuners:
        if faults := tuned(plan.tuners).faults:
            raise ValueError(faults[0])
        return FilteredLikelihood(plan.tuners[0].likelihood, paths)
    assert plan.mode is not None
    if plan.mode.faults:
        raise ValueError(plan.mode.faults[0])
    problem, values = batch.problem, _population(batch)
    parts = plan.mode.search.approximation, plan.mode.reference, plan.mode.guide
    conditional, reference, guide = map_arrays(lambda part: part[0], parts)
    conditional = dataclasses.replace(conditional, problem=problem)
    if (size := batch.structure.size(False)) > len(guide.anchor.common):  # planned with them held
        anchor = guide.anchor._replace(common=as_working(np.zeros(size)))
        anchor = call(Problem.with_values, problem, anchor, as_working(values))
        guide = dataclasses.replace(
            guide, anchor=anchor, coupling=as_working(np.zeros((*guide.score.shape, size)))
        )
    integration = integration_for(problem, isinstance(plan.method, Kalman))
    if not isinstance(conditional, AbstractFilter):
        # With no effects to share, each segment averages its own paths, which is less noisy.
        inner, paths = (paths, 1) if integration == "none" else (1, paths)
        conditional = CentredLikelihood(likelihood=conditional, reference=reference, paths=inner)  # pyright: ignore[reportCallIssue]
    marginal = MarginalLikelihood(conditional, guide, paths, integration)
    if not values or not (integration != "none" or conditional.noise_size):
        return marginal
    arrays, static = eqx.partition(marginal, eqx.is_array)
    centred = call(_arrays_about, marginal, as_working(values))
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), centred), static)


def _arrays_about(marginal: MarginalLikelihood, values: dict[str, Array]) -> list[Array]:
    centred = marginal.about(marginal.conditional.problem, values)
    return jax.tree.leaves(eqx.filter(centred, eqx.is_array))
