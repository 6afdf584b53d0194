"""A model's posterior as one function of one vector, for samplers from outside."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._compile.runtime import map_arrays
from .._numerics import linalg
from ..data.building import build_dataset
from ..data.rows import Layout, read_rows
from ..mcmc.gradient.hmc import HMC, GuidedSampler, guided_sampler
from ..model.model import Model
from ..planning.choice import planned
from ..problem.problem import finite_or_zero_density
from ..problem.resolution import single
from .fit import check_counts, check_model


@dataclasses.dataclass(frozen=True, eq=False)
class Unconstrained:
    """A model's posterior, in coordinates in which it is close to N(0, I).

    A position holds the whitened parameters and effects, and then the path's guided innovations, so
    zeros are a good start. Every method is a pure function that `jit`, `vmap` and `grad` accept.
    """

    _sampler: GuidedSampler = dataclasses.field(repr=False)
    _reported: Any = dataclasses.field(repr=False)

    @property
    def size(self) -> int:
        """The length of a position."""
        return self._sampler.whitening.size + self._sampler.likelihood.innovation_count

    def log_density(self, position: Float[Array, " n"]) -> Scalar:
        """Up to a constant. It is -inf where the path leaves the model's region."""
        return finite_or_zero_density(
            self._sampler.log_ratio(position)[0] + linalg.standard_log_density(position)
        )

    def constrain(self, position: Float[Array, " n"]) -> dict[str, Array]:
        """Each parameter by name, and each state at the table's times, sorted by unit and time."""
        (point, states), problem = self._sampler.log_ratio(position)[1], self._sampler.problem
        return problem.values(point) | dict(
            zip(problem.outline.states, states[self._reported].T, strict=True)
        )

    def unconstrain(self, values: Mapping[str, Any]) -> Float[Array, " n"]:
        """The position with these parameters, and innovations of zero.

        A parameter that is left out is at the posterior's approximate mode.
        """
        problem, whitening = self._sampler.problem, self._sampler.whitening
        problem.structure.named_values({name: 0.0 for name in values}, problem.units, "values")
        point = problem.with_values(whitening.guide.anchor, values)
        common = jnp.linalg.solve(whitening.root, point.common - whitening.centre)
        standard = whitening.guide.standardise(problem, point)[0].ravel()
        return jnp.concatenate(
            [common, standard, jnp.zeros(self._sampler.likelihood.innovation_count)]
        )


def unconstrained(
    model: Model,
    data: Any,
    *,
    time: str = "time",
    unit: str | None = None,
    substeps: int | None = None,
    max_step: float | None = None,
    time_unit: str | None = None,
    init: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Unconstrained:
    """Find the posterior's mode, and return its log density with the maps to and from parameters.

    The arguments are as for `fit`. It works in JAX's current precision, as the caller's sampler
    will.
    """
    check_model(model)
    check_counts(seed=seed)
    dataset = build_dataset(
        model, read_rows(model, data, Layout(time, unit, time_unit, substeps, max_step))
    )
    plan = planned(HMC(), single(model, dataset, init, seed))
    mode = plan.mode
    assert mode is not None
    sampler = guided_sampler(plan.batch, mode)
    if mode.faults:
        raise ValueError(mode.faults[0])
    return Unconstrained(
        map_arrays(lambda part: jnp.asarray(part[0]), sampler), dataset.reported.nonzero()[0]
    )
