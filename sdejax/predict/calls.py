"""A model's coefficients at draws of its parameters, and where they call its unknown functions."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compile.runtime import as_working, map_arrays
from ..data.dataset import Dataset
from ..data.segments import covariates, timeline
from ..diagnostics.smooth import left_box
from ..model.forcing import with_inputs
from ..model.jumps import jump_rates
from ..model.model import Model, functions_of, unknown_functions
from ..model.smooth import Series
from ..model.unit import Site, resolve, resolve_sde

_DRAWS = 20


class Paths(NamedTuple):
    """Draws of the parameters, and of the states at some rows."""

    values: Mapping[str, np.ndarray]
    states: Float[np.ndarray, "draws rows d"]
    nodes: np.ndarray  # by row: the node of the dataset that is at or just after it
    times: np.ndarray


class _Recorded(eqx.Module):
    """A callback sees the arguments however the call is made: under `grad`, `vmap` or `scan`."""

    series: Series
    record: Callable[[np.ndarray], None] = eqx.field(static=True)

    def __call__(self, *point: ArrayLike) -> Array:
        def on_host(x: Any) -> np.ndarray:
            self.record(np.array(x).reshape(-1, x.shape[-1]))
            return np.asarray(x)

        @jax.custom_jvp
        def seen(x: Array) -> Array:
            shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
            return jax.pure_callback(on_host, shape, x, vmap_method="expand_dims")

        seen.defjvp(lambda primals, tangents: (seen(*primals), *tangents))
        x = seen(jnp.stack(self.series.coordinates(*point), -1))
        return self.series(*jnp.unstack(x, axis=-1))


def calls(model: Model, dataset: Dataset, paths: Paths) -> dict[str, list[np.ndarray]]:
    """By function, for a few of the draws: an array of points, with a column for each axis."""
    names = [name for name, _ in functions_of(model.sde)]
    points: dict[str, list[np.ndarray]] = {name: [] for name in names}
    levels = timeline(dataset).observed.levels
    rows = as_working((paths.times, None if levels is None else levels[paths.nodes]))
    by_unit = as_working(covariates(dataset))

    def at_row(values: Mapping[str, Array], index: Array, x: Array, t: Array, levels: Any) -> Any:
        def take(site: Site) -> Array:
            value = jnp.asarray(values[site.name])
            return value[index] if site.per_unit else value

        unit = resolve(model, take, map_arrays(lambda part: jnp.asarray(part)[index], by_unit))
        records = (points[name].append for name in names)
        is_series = lambda node: isinstance(node, Series)  # noqa: E731
        sde = jax.tree.map(
            lambda node: _Recorded(node, next(records)) if is_series(node) else node,
            unit.sde,
            is_leaf=is_series,
        )
        now, unit = with_inputs(sde, levels), dataclasses.replace(unit, sde=sde)
        return now.drift(t, x), now.covariance(t, x), unit.values(x, levels), jump_rates(now, t, x)

    run = jax.jit(jax.vmap(at_row, (None, 0, 0, 0, 0)))
    found: dict[str, list[np.ndarray]] = {name: [] for name in unknown_functions(model)}
    for draw in np.unique(np.linspace(0, len(paths.states) - 1, _DRAWS).astype(int)):
        values, states = as_working(
            ({n: v[draw] for n, v in paths.values.items()}, paths.states[draw])
        )
        jax.block_until_ready(run(values, dataset.unit[paths.nodes], states, *rows))
        for name, smooth in unknown_functions(model).items():
            found[name].append(np.vstack([np.zeros((0, len(smooth.basis.counts))), *points[name]]))
            points[name].clear()
    return found


def box_warnings(model: Model, dataset: Dataset, paths: Paths) -> list[str]:
    found = calls(model, dataset, paths) if unknown_functions(model) else {}
    return [
        note
        for name, smooth in unknown_functions(model).items()
        for note in left_box(name, smooth.basis, found[name])
    ]


def drifts(
    model: Model, dataset: Dataset, values: Mapping[str, np.ndarray], t: float, states: np.ndarray
) -> Float[np.ndarray, "draws points d"]:
    """Of the first unit, with its inputs as they are at its start."""
    first = as_working(map_arrays(lambda part: part[0], covariates(dataset)))

    def one(values: Mapping[str, Array]) -> Array:
        take = lambda site: values[site.name][0] if site.per_unit else values[site.name]  # noqa: E731
        sde = resolve_sde(model, take, first)
        return jax.vmap(lambda x: sde.drift(t, x))(as_working(states))

    return np.asarray(jax.jit(lambda values: jax.lax.map(one, values))(as_working(dict(values))))
