"""What kind of jumps a user wrote, which decides the likelihoods that can serve them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .._compile.runtime import call, vmap
from .._compile.unroll import known_zeros
from ..data.dataset import Dataset
from ..model.forcing import with_inputs
from ..model.jumps import declared_jumps, jump_rates, jump_responses, normal_moments
from ..model.sde import SDE
from ..model.sizes import smooth_size
from ..paths.lamperti import depends_on_argument
from ..problem.problem import Problem
from .traits import central_unit, first_unit

_COUNTS = "but the jump process counts whole individuals."
_REMEDY = "or take the diffusion by leaving out `exact=True` and `jumps=True`."


class JumpTraits(NamedTuple):
    is_steady: bool  # the rates are constant from one event to the next, within an interval
    is_constant: bool = False  # so are the drift and the noise, and then steps leave no bias
    is_mixture: bool = False  # sizes are also fixed or normal, whatever the state
    reads_inputs: bool = False
    # The one state that is no regime, if nothing varies in time and its jumps' sizes are smooth.
    diffusing: int | None = None


def _everything(sde: SDE, t: Array, x: Array) -> list[Any]:
    parts = [sde.drift(t, x), sde.covariance(t, x), sde.in_domain(t, x)]
    return [*parts, jump_responses(sde, t, x)]


def _diffusing(sde: SDE, noisy: tuple[bool, ...]) -> int | None:
    if sum(noisy) != 1 or sde.state_bounds():
        return None
    state, t, x = noisy.index(True), jnp.zeros(()), jnp.ones(len(noisy))
    regimes = np.flatnonzero(~np.array(noisy))

    def sizes(x: Array, noise: Array) -> list[Array | None]:
        return [smooth_size(jump.size, noise) for jump in declared_jumps(sde, t, x)]

    def switches(both: tuple[Array, Array]) -> list[Array]:
        moved = jnp.stack([both[0] if is_noisy else x[i] for i, is_noisy in enumerate(noisy)])
        return [size[i] for size in sizes(moved, both[1]) if size is not None for i in regimes]

    is_usable = all(size is not None for size in sizes(x, x))
    is_usable = is_usable and known_zeros(lambda x: sde.drift(t, x), x)[regimes].all()
    is_usable = is_usable and not any(
        isinstance(jump.size, dist.MultivariateNormal) and len(regimes)
        for jump in declared_jumps(sde, t, x)
    )
    return state if is_usable and not depends_on_argument(switches, (t, x)) else None


def jump_traits(problem: Problem) -> JumpTraits:
    found = []

    def examine(problem: Problem) -> None:
        covariates, outline = first_unit(problem), problem.outline
        unit = central_unit(problem, covariates, 0.0)
        given = {"t": jnp.zeros(()), "x": jnp.ones(len(unit.start)), "levels": covariates.levels}
        changing = ["t", *["x"] * (not outline.is_counted), *["levels"] * outline.has_ramps]

        def ignores(names: list[str], function: Any) -> bool:
            def varied(parts: dict[str, Any]) -> Any:
                t, x, levels = (parts.get(name, given[name]) for name in given)
                return function(with_inputs(unit.sde, levels), t, x)

            return not depends_on_argument(varied, {name: given[name] for name in names})

        def moments(sde: Any, t: Array, x: Array) -> list[Any]:
            return [normal_moments(jump.size, len(x)) for jump in declared_jumps(sde, t, x)]

        if outline.is_counted:
            is_steady = ignores(changing, type(unit.sde).hazards)  # pyright: ignore[reportAttributeAccessIssue]
            reads = not ignores(["levels"], type(unit.sde).hazards)  # pyright: ignore[reportAttributeAccessIssue]
            return found.append(JumpTraits(is_steady, is_steady, reads_inputs=reads))
        is_steady = ignores(changing, jump_rates)
        is_constant = is_steady and not unit.sde.state_bounds()
        is_constant = is_constant and ignores(
            changing, lambda sde, t, x: (sde.drift(t, x), sde.covariance(t, x), sde.in_domain(t, x))
        )
        sizes = moments(with_inputs(unit.sde, given["levels"]), given["t"], given["x"])
        is_normal = all(size is not None for size in sizes) and ignores(changing, moments)
        is_timeless = ignores(["t", "levels"], _everything)
        sde = with_inputs(unit.sde, given["levels"])
        diffusing = _diffusing(sde, problem.structure.noisy) if is_timeless else None
        found.append(
            JumpTraits(is_steady, is_constant, is_constant and is_normal, False, diffusing)
        )

    eqx.filter_eval_shape(examine, problem)
    return found[0]


def _at_start(problem: Problem) -> tuple[Array, Array]:
    def one(covariates: Any, t0: Array) -> tuple[Array, Array]:
        unit = central_unit(problem, covariates, 0.01)
        sde: Any = with_inputs(unit.sde, covariates.levels)
        if problem.outline.is_counted:
            return unit.start, sde.hazards(t0, unit.start)
        return unit.start, jump_rates(sde, t0, unit.start)

    return vmap(one)(problem.covariates, problem.t0)


def checked_starts(problem: Problem, dataset: Dataset) -> Float[np.ndarray, "units d"]:
    """At the priors' centres. It refuses a start or a table that no such process can have."""
    outline, (starts, rates) = problem.outline, call(_at_start, problem)
    if outline.is_counted:
        check_counted(outline.states, dataset)
        for state, values, known in zip(outline.states, starts.T, dataset.known.T, strict=True):
            check_start(state, values)
            if len(wrong := np.flatnonzero(~is_count(np.nan_to_num(known)))):
                raise ValueError(
                    f"{state!r} is {known[wrong[0]]:g} at {dataset.place(wrong[0])}, {_COUNTS} "
                    f"Observe it with an error, {_REMEDY}"
                )
    if (rates < 0).any():
        raise ValueError(
            f"A jump's rate is negative ({rates.min():g}) at the start, with the parameters near "
            "their priors' centres. Give it a prior on positive values, or use `jnp.maximum`."
        )
    return starts


def is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values))


def check_start(state: str, values: np.ndarray) -> None:
    if len(wrong := values[~is_count(values)]):
        raise ValueError(
            f"{state!r} starts at {wrong[0]:g}, {_COUNTS} Give it a whole number in `initial`, "
            + _REMEDY
        )


def check_counted(states: tuple[str, ...], dataset: Dataset) -> None:
    """Refuse the doses and the grids that no process of whole counts can have."""
    infusion, bolus = dataset.forcing.infusion, dataset.forcing.bolus
    if not dataset.layout.is_automatic:
        raise ValueError("The jump process has no time step. Leave out `substeps` and `max_step`.")
    if infusion is not None and np.any(infusion):
        raise ValueError(
            f"The jump process cannot take the infusion at "
            f"{dataset.place(np.argwhere(infusion)[0, 0])}. Write it as a reaction whose rate is "
            f"an `sj.Input`, {_REMEDY}"
        )
    if bolus is not None and len(wrong := np.argwhere(~is_count(np.asarray(bolus)))):
        node, state = wrong[0]
        raise ValueError(
            f"The dose at {dataset.place(node)} adds {bolus[node, state]:g} to {states[state]!r}, "
            f"{_COUNTS} Round it, {_REMEDY}"
        )
