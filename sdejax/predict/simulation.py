"""Simulated tables: the one engine behind `simulate` and every prediction."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from .._compile.runtime import as_working, call, map_arrays, vmap, working_precision
from .._numerics.random import key_from, seeds
from ..data.building import build_dataset, check_initial
from ..data.dataset import Dataset
from ..data.doses import delivered
from ..data.grid import Grid, fine_grid
from ..data.rows import Layout, read_rows
from ..data.segments import Blocks, Segments, covariates, segments
from ..io.tables import load_table
from ..model.model import Model
from ..model.sde import declares_jumps, is_counted
from ..model.unit import Covariates, Site, Unit, resolve
from ..paths.schemes import EULER
from ..problem.problem import build_problem
from ..problem.resolution import examine, prepared, walk_of
from ..problem.structure import Structure
from .calls import Paths, box_warnings
from .jumps import check_jumped, check_jumps
from .observing import Wanted, observed_rows, over_windows, wanted_rows
from .stepping import Stepper, stepper_for

_BATCH_STEPS = 200_000


def _one_draw(
    model: Model,
    structure: Structure,
    stepper: Stepper,
    by_unit: Covariates,
    blocks: Blocks,
    grids: tuple[Grid, ...],
    nodes: Array,
    key: PRNGKeyArray,
    values: Mapping[str, Array],
    anchors: Float[Array, "nodes d"] | None,
) -> tuple[Array, dict[str, Array]]:
    """Draw what `values` lacks, and then the states that `anchors` lacks."""
    parameter_key, path_key, _ = jr.split(key, 3)
    slots = {slot.name: (index, slot) for index, slot in enumerate(structure.slots)}

    def draw_parameters(index: Array, by_unit: Covariates) -> dict[str, Array]:
        drawn = {}

        def take(site: Site) -> Array:
            key = jr.fold_in(parameter_key, slots[site.name][0])
            key = jr.fold_in(key, index) if site.per_unit else key
            if site.name in values:
                value = values[site.name][index] if site.per_unit else values[site.name]
            else:
                value = site.law.sample(key)
            if site.recurs:
                value = jnp.where(jnp.isnan(value), site.law.sample(key), value)
            drawn[site.name] = jnp.asarray(value, float)
            return drawn[site.name]

        resolve(model, take, by_unit)
        return drawn

    indices = jnp.arange(len(by_unit.start))
    drawn = jax.vmap(draw_parameters)(indices, by_unit)

    def unit_at(index: Array) -> Unit:
        return resolve(
            model, lambda site: drawn[site.name][index], map_arrays(lambda x: x[index], by_unit)
        )

    def lane(key: PRNGKeyArray, segment: Segments, grid: Grid) -> Array:
        unit = unit_at(segment.unit)
        segment, grid = delivered(unit, (segment, grid))
        if anchors is None:
            states = stepper.free(key, unit.sde, unit.start, segment.intervals, grid)
        else:
            start = jnp.where(segment.opens, unit.start, anchors[segment.nodes[0] - 1])
            end = anchors[segment.nodes[-1]]
            states = stepper.anchored(key, unit.sde, start, end, segment.intervals, grid)
        if grid.forcing.change_points:  # of which these parameters may give too many
            return jnp.where(jnp.isnan(grid.dt).any(), jnp.nan, states)
        return states

    rows = [
        vmap(lane)(jr.split(jr.fold_in(path_key, i), len(grid.dt)), block, grid)
        for i, (block, grid) in enumerate(zip(blocks.blocks, grids, strict=True))
    ]
    states = blocks.at_nodes(jax.vmap(lambda index: unit_at(index).start)(indices), rows)
    states = states if anchors is None else jnp.where(jnp.isnan(anchors), states, anchors)
    return states[nodes], {n: v if slots[n][1].per_unit else v[0] for n, v in drawn.items()}


def _all_draws(shared: tuple, batch: int, seeds: Array, values: Any, anchors: Any) -> Any:
    one = functools.partial(_one_draw, *shared)
    return jax.lax.map(
        lambda x: one(key_from(x[0]), *x[1:]), (seeds, values, anchors), batch_size=batch
    )


def simulate_rows(
    model: Model,
    structure: Structure,
    dataset: Dataset,
    wanted: Wanted,
    draws: int,
    seed: int,
    values: Mapping[str, np.ndarray],
    anchors: np.ndarray | None = None,
    jumps: bool = False,
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """States and observations at some rows, and the parameters, with a leading axis of draws."""
    known = np.full(dataset.known.shape, np.nan) if anchors is None else anchors[0]
    problem = build_problem(walk_of(model), dataset, structure)
    if jumps := jumps or structure.outline.is_counted:
        stepper = Stepper(EULER, 0, jumps=True)
    else:
        stepper, dataset = stepper_for(problem, dataset, np.asarray(~np.isnan(known).any(1)))
    blocks = segments(dataclasses.replace(dataset, known=known), skip_known=True)
    grids = tuple(fine_grid(block.intervals, 0) for block in blocks.blocks)
    nodes = dataset.nodes_at(wanted.unit, wanted.time)
    nodes = np.arange(len(dataset.time)) if model.windows else nodes
    shared = (covariates(dataset), blocks, grids, nodes)
    work = sum(grid.dt.size for grid in grids) * (16 if stepper.has_closed_ends else 1) + len(nodes)
    batch = max(
        n for n in range(1, draws + 1) if draws % n == 0 and (n == 1 or n * work <= _BATCH_STEPS)
    )
    arrays = as_working((dict(values), anchors))
    states, drawn = call(
        _all_draws,
        (model, structure, stepper, *as_working(shared)),
        batch,
        seeds(seed, 0, draws),
        *arrays,
    )
    if jumps or structure.outline.has_jumps:
        check_jumped(model, dataset, nodes, states)
    states = over_windows(model, dataset, wanted, states) if model.windows else states
    return states, observed_rows(problem.walk, dataset, wanted, drawn, states, seed), drawn


def tidy(
    model: Model, design: pd.DataFrame, states: np.ndarray, observed: np.ndarray, numbered: bool
) -> pd.DataFrame:
    """A row for each draw and row of the design, with its observations and latent states."""
    draws, rows = states.shape[:2]
    design = design.drop(columns=list(model.columns), errors="ignore")
    table = design.iloc[np.tile(np.arange(rows), draws)].reset_index(drop=True)
    if numbered:
        table.insert(0, "draw", np.repeat(np.arange(draws), rows))
    columns = {name: observed[..., i].ravel() for i, name in enumerate(model.columns)}
    latent = {f"{name}.latent": states[..., i].ravel() for i, name in enumerate(model.states)}
    # At once, since pandas warns when a hundred columns are added one by one.
    whole = {**table.to_dict("series"), **columns, **latent}
    return pd.DataFrame(whole, index=table.index)


def is_table(at: Any) -> bool:
    return isinstance(at, dict | str | os.PathLike) or hasattr(at, "columns")


def as_design(at: Any, layout: Layout, labels: np.ndarray | None) -> pd.DataFrame:
    """A table as it is, or an array of times repeated for each unit."""
    if is_table(at):
        return load_table(at, [layout.unit] if layout.unit else []).frame
    times = np.atleast_1d(np.asarray(at))
    if times.ndim != 1:
        raise ValueError(f"Times must be a list of numbers or a table, not shape {times.shape}.")
    if labels is None:
        return pd.DataFrame({layout.time: times})
    return pd.DataFrame(
        {layout.unit: np.repeat(labels, len(times)), layout.time: np.tile(times, len(labels))}
    )


def simulate(
    model: Model,
    times: Any,
    *,
    time: str = "time",
    unit: str | None = None,
    units: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    draws: int | None = None,
    substeps: int | None = None,
    max_step: float | None = None,
    time_unit: str | None = None,
    precision: str | None = None,
    seed: int = 0,
    jumps: bool = False,
) -> pd.DataFrame:
    """Simulate a table that `fit` can read, with each latent state as `"<state>.latent"`.

    Whatever has a prior is drawn from it, so this is also the prior predictive. The values used are
    in the result's `attrs["parameters"]`.

    Args:
        model: The model.
        times: The times, or a table with the times, units, covariates, doses and inputs.
        time: The name of the column of times.
        unit: The name of the column of units.
        units: How many units to simulate at the given times.
        parameters: Values for some of the parameters, by their names in a posterior.
        draws: How many independent tables to simulate. If given, a column `draw` numbers them.
        substeps: Euler steps in each interval. With neither this nor `max_step`, the table is
            drawn from the SDE itself.
        max_step: If given, each interval gets the fewest Euler steps no longer than this.
        time_unit: For times that are dates.
        precision: "float32" or "float64".
        seed: The same seed gives the same table.
        jumps: For `Reactions`, draw the exact process of whole individuals, and not its diffusion.
            A network with `exact=True`, and an SDE with `jumps`, always jump.
    """
    for name, count in (("units", units), ("draws", draws)):
        if count is not None and (not isinstance(count, int | np.integer) or count < 1):
            raise ValueError(f"`{name}` must be a whole number, 1 or more, not {count!r}.")
    layout = Layout(time, unit or ("unit" if units else None), time_unit, substeps, max_step)
    design = as_design(times, layout, np.arange(units) if units else None)
    with working_precision(precision):
        rows = read_rows(model, design, layout, observed=False)
        wanted = wanted_rows(model, rows, len(rows.time))
        dataset = build_dataset(model, rows, stops=wanted.stops)
        nodes = dataset.nodes_at(rows.units, rows.time)
        check_initial(model, dataset)
        if jumps or declares_jumps(model.sde) or is_counted(model.sde):
            check_jumps(model, dataset)
        jumps &= not declares_jumps(model.sde)
        model = prepared(model)
        structure, count = examine(model, dataset), draws or 1
        given = structure.named_values(parameters, len(dataset.labels), "parameters")
        values = {
            name: np.broadcast_to(value, (count, *value.shape)) for name, value in given.items()
        }
        try:
            states, observed, drawn = simulate_rows(
                model, structure, dataset, wanted, count, seed, values, jumps=jumps
            )
        except NotImplementedError as error:
            raise ValueError(
                "A prior cannot be sampled. Give its value in `parameters=`."
            ) from error
    if len(faults := np.argwhere(~np.isfinite(observed) & ~wanted.is_blank)):
        _, row, column = faults[0]
        raise ValueError(
            f"At {dataset.place(nodes[row])}, the simulated state {states[_, row]} is one at "
            f"which the law of {model.columns[column]!r} is not defined. Check the parameters and "
            "that law."
        )
    with working_precision(precision):
        notes = box_warnings(model, dataset, Paths(drawn, states, nodes, rows.time))
    for note in wanted.notes + notes:
        warnings.warn(note, stacklevel=2)
    table = tidy(model, rows.table.frame, states, observed, draws is not None)
    table.attrs["parameters"] = {
        name: (value if draws else value[0]).tolist() for name, value in drawn.items()
    }
    return table
