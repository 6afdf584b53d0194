"""Doses, from the table's columns to what acts at each node."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Scalar

from ..model.change_points import change_points
from ..model.dosing import Moved, Piece, Schedule
from ..model.effects import Occasion
from ..model.forcing import ESTIMATED, Forcing, with_inputs
from ..model.model import Model
from ..model.unit import Unit
from .dataset import Dataset
from .events import inputs_in
from .grid import Grid
from .occasions import next_reset
from .rows import Rows
from .segments import Intervals
from .windows import snapped


class Doses(NamedTuple):
    """All of a table's, with what is known of their lags, fractions and durations."""

    column: np.ndarray  # among the model's doses
    row: np.ndarray
    unit: np.ndarray
    amount: np.ndarray
    start: np.ndarray
    end: np.ndarray
    duration: np.ndarray
    until: np.ndarray  # the next reset, which cuts it off
    convoy: np.ndarray  # the same for a column's doses whose times move together

    def of(self, columns: Any) -> "Doses":
        return Doses(*(part[np.isin(self.column, columns)] for part in self))


def read_doses(
    model: Model, rows: Rows, positions: np.ndarray, units: np.ndarray, is_reset: np.ndarray
) -> Doses:
    time, parts = rows.time[positions], [[np.zeros(0, int)] * 9]
    until = next_reset(units, time, (units[is_reset], time[is_reset]))

    def known(declared: Any, default: float) -> np.ndarray:
        if isinstance(declared, str):
            return np.nan_to_num(rows.numbers[declared][positions], nan=default)
        return np.full(len(time), default if declared in (None, ESTIMATED) else declared)

    for index, (column, dose) in enumerate(model.doses):
        amount, fraction = np.nan_to_num(rows.numbers[column][positions]), known(dose.fraction, 1.0)
        lag, duration = known(dose.lag, 0.0), known(dose.duration, 0.0)
        rate = known(dose.rate, 0.0) * (amount != 0)
        duration = duration + amount * fraction / np.where(rate == 0, np.inf, rate)
        if len(wrong := np.flatnonzero(np.min([amount, duration, lag, fraction], axis=0) < 0)):
            raise ValueError(
                f"In {rows.place(positions[wrong[0]])}: the dose {column!r} has a negative amount, "
                "duration, rate, lag or fraction."
            )
        row = np.flatnonzero((amount * fraction > 0) & (time + lag < until))
        # With no node of their own, times that rounding has moved off a row must be put back.
        within = 1e-14 * bool(model.dose_parameters[index])
        start, end = (
            snapped(units[row], moment[row], (units, time), within * np.abs(moment[row]))
            for moment in (time + lag, time + lag + duration)
        )
        labels = [np.full(len(row), index), row, units[row]]
        end = end if model.dose_parameters[index] else np.minimum(end, until[row])
        sizes = [(amount * fraction)[row], start, end, duration[row], until[row]]
        convoys = _convoys(model.dose_parameters[index], rows, positions, units, amount * fraction)
        parts.append([*labels, *sizes, convoys[row]])
    return Doses(*map(np.concatenate, zip(*parts, strict=True)))


def _convoys(
    parameters: dict, rows: Rows, positions: np.ndarray, units: np.ndarray, amount: np.ndarray
) -> np.ndarray:
    has_rate = "rate" in parameters  # then how long a dose lasts depends on how much arrives
    keys = [units, amount * has_rate]
    for declared in inputs_in([parameters[n] for n in parameters if has_rate or n != "fraction"]):
        if not isinstance(declared, Occasion):
            return np.arange(len(units))
        column = pd.Series(rows.numbers[declared.column][positions])
        onward = column.groupby([units, rows.time[positions]]).transform("max")
        keys.append(onward.groupby(units).ffill().groupby(units).bfill().to_numpy())
    return np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True)[1].ravel()


def _fixed(model: Model) -> list[int]:
    return [index for index, parameters in enumerate(model.dose_parameters) if not parameters]


def dose_marks(model: Model, doses: Doses, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each arrival and end at a known time needs a node, so that no step straddles it."""
    doses = doses.of(_fixed(model))
    unit, time = np.tile(doses.unit, 2), np.append(doses.start, doses.end)
    return unit, np.minimum(time, last[unit])


def fixed_doses(model: Model, dataset: Dataset, doses: Doses) -> tuple[Any, Any]:
    """The bolus at each node, and the infusion from there on."""
    if not model.doses:
        return None, None
    doses = doses.of(_fixed(model))
    bolus, infusion = np.zeros(dataset.known.shape), np.zeros(dataset.known.shape)
    state = np.array([model.states.index(dose.state) for _, dose in model.doses])[doses.column]
    last = dataset.time[dataset.last][doses.unit]
    begins, ends = (
        dataset.nodes_at(doses.unit, np.minimum(t, last)) for t in (doses.start, doses.end)
    )
    is_bolus = doses.duration == 0
    np.add.at(bolus, (begins, state), doses.amount * (is_bolus & (doses.start <= last)))
    for i in np.flatnonzero(~is_bolus):
        infusion[begins[i] : ends[i], state[i]] += doses.amount[i] / doses.duration[i]
    return bolus, infusion if any(dose.duration for _, dose in model.doses) else None


def pieces_needed(model: Model, doses: Doses, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For the interval after each node: one, and one more for each event that could fall in it."""
    counts, edges = np.ones(len(time), int), np.searchsorted(unit, np.arange(unit.max() + 2))
    for index, parameters in enumerate(model.dose_parameters):
        given = doses.of(index if parameters else ())
        for convoy in np.unique(given.convoy):
            dosed_unit = given.unit[in_convoy := given.convoy == convoy][0]
            nodes = np.arange(edges[dosed_unit], edges[dosed_unit + 1] - 1)
            nodes = nodes[time[nodes] < given.until[in_convoy].max()]
            begin, end = time[nodes], time[nodes + 1]
            stretches = "duration" in parameters or "rate" in parameters
            is_infused = (given.end > given.start) | stretches
            for events, moves in (
                (given.start[in_convoy], "lag" in parameters),
                (given.end[in_convoy & is_infused], "lag" in parameters or stretches),
            ):
                events = np.sort(events)
                if not moves:
                    counts[nodes] += np.searchsorted(events, end) - np.searchsorted(
                        events, begin, "right"
                    )
                    continue
                # They move together, so no more can fall in it than lie within its length.
                reach = np.searchsorted(events, events + (end - begin)[:, None] * (1 - 1e-9))
                reach = np.minimum(reach, np.searchsorted(events, end)[:, None])
                counts[nodes] += (reach - np.arange(len(events))).max(1, initial=0)
    return counts


def cut_up(
    unit: np.ndarray, time: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Piece]:
    """The nodes with those that cut their intervals into equal pieces."""
    owner = np.repeat(np.arange(len(time)), counts)
    index = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    end = np.where(np.diff(unit, append=-1) == 0, np.roll(time, -1), time)
    piece = Piece(time[owner], end[owner], index, counts[owner], np.ones(len(owner), bool))
    return unit[owner], piece.begin + (piece.end - piece.begin) * index / piece.parts, piece


def estimated_doses(
    model: Model, dataset: Dataset, doses: Doses, row_nodes: np.ndarray
) -> np.ndarray:
    """Each column's dose at each node, if it has a parameter: as in `Given`, up to `until`."""
    columns = [index for index, column in enumerate(model.dose_parameters) if column]
    table = np.zeros((len(dataset.time), len(columns), 4))
    for position, index in enumerate(columns):
        column = doses.of(index)
        nodes, times = (
            row_nodes[column.row],
            np.stack([column.start, column.end, column.until], axis=1),
        )
        np.add.at(table[:, position, 0], nodes, column.amount)
        table[nodes, position, 1:] = times
        differs = (table[nodes, position, 1:] != times).any(1)
        if "rate" in model.dose_parameters[index]:  # their sum would take longer than either
            differs |= table[nodes, position, 0] != column.amount
        if len(clashes := nodes[differs]):
            raise ValueError(
                f"At {dataset.place(clashes[0])}, two doses in {model.doses[index][0]!r} differ in "
                "lag or duration, or share a rate. Give them two columns, and `sj.Shared` "
                "parameters."
            )
    return table


def _placed(unit: Unit, forcing: Forcing, t: Scalar, dt: Scalar) -> Moved:
    """One step, with the cuts at the unit's doses and change points."""
    piece, schedule = forcing.piece, unit.schedule
    assert piece is not None
    if schedule is not None and not forcing.change_points:
        return schedule.moved(piece, t, dt)
    begin, end = jnp.asarray(piece.begin), jnp.asarray(piece.end)
    sde = with_inputs(unit.sde, forcing.levels(begin))
    times = change_points(sde, unit.estimated, begin, end, forcing.change_points + 1)
    nothing = jnp.zeros((len(times) + 1, len(unit.start)))
    schedule = schedule.with_events(times) if schedule else Schedule(times, nothing, nothing)
    moved = schedule.moved(piece, t, dt)
    # A step must never straddle a jump, so parameters that need more pieces get density zero.
    events = ((schedule.time > begin) & (schedule.time < end)).sum()
    return moved._replace(length=jnp.where(events < piece.parts, moved.length, jnp.nan))


def delivered(unit: Unit, tree: Any) -> Any:
    """`tree`, whose intervals and grids get this unit's doses, resets and change points."""

    def moved(forcing: Any, time: Any, length: Any) -> tuple[Any, Any, Forcing]:
        if unit.restarts is not None:
            bolus = forcing.bolus + (forcing.restart * unit.restarts).sum(-2)
            forcing = dataclasses.replace(forcing, bolus=bolus, restart=None)
        if forcing.piece is None:
            return time, length, forcing
        step = jax.vmap(functools.partial(_placed, unit))(forcing, time, length)
        forcing = dataclasses.replace(
            forcing,
            bolus=None if forcing.bolus is None else forcing.bolus + step.bolus,
            infusion=None if forcing.infusion is None else forcing.infusion + step.infusion,
            piece=None,
            span=forcing.span and step.span,
        )
        return step.time, step.length, forcing

    def one(node: Any) -> Any:
        if isinstance(node, Intervals):
            time, duration, forcing = moved(node.forcing, node.time, node.duration)
            if forcing.change_points:  # so that the bridges pass over a spare piece
                node = node._replace(steps=node.steps * (duration != 0))
            return node._replace(time=time, duration=duration, forcing=forcing)
        if isinstance(node, Grid):
            time, dt, forcing = moved(node.forcing, node.time, node.dt)
            return dataclasses.replace(node, time=time, dt=dt, forcing=forcing)
        return node

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Intervals | Grid))
