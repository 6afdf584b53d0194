"""From unconstrained coordinates to tables on the parameters' own scales."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._compile.runtime import as_working, call, is_double, map_arrays
from ..optimize import newton
from ..problem.batch import Batch
from ..problem.labels import flattened, parameter_variables
from ..problem.problem import Point, Problem
from ..problem.structure import Slot
from ..results.estimate import Z_GRID
from .optimum import Optimum
from .surface import Units

_BLOCK = 16
_FAR = 700.0  # a coordinate whose value is as good as at its limit


def _values(problem: Problem, points: Point) -> dict[str, Any]:
    return jax.vmap(problem.values)(points)


class Report:
    def __init__(self, batch: Batch, optimum: Optimum, units: Units, is_weight: np.ndarray):
        """The weights of unknown functions are integrated out, and so have no entries."""
        self.problem, self.dataset = batch.problem, batch.datasets[0]
        self.optimum, self.units = optimum, units
        self.slots = [
            [slot for slot in batch.structure.slots if slot.per_unit == per_unit]
            for per_unit in (False, True)
        ]
        self.slots[0] = [slot for slot in self.slots[0] if not is_weight[slot.span].any()]

    def values(self, common: Any = None, effects: Any = None) -> dict[str, np.ndarray]:
        """Every parameter at a list of points. What is not given is at the estimate."""
        count = len(effects if common is None else common)
        parts = (
            self.optimum.position if common is None else common,
            self.units.effects if effects is None else effects,
        )
        shapes = (self.optimum.position.shape, self.units.effects.shape)
        points = Point(
            *(
                np.broadcast_to(part, (count, *shape))
                for part, shape in zip(parts, shapes, strict=True)
            )
        )
        blocks = np.minimum(np.arange(-(-count // _BLOCK) * _BLOCK), count - 1).reshape(-1, _BLOCK)
        found = [
            call(_values, self.problem, as_working(map_arrays(lambda part, i=i: part[i], points)))
            for i in blocks
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

    def _entries(self, slots: list[Slot], values: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each entry of the slots, and a column for each point."""
        variables = parameter_variables(slots, self.dataset, values, ["point"])
        parts = [flattened(variable, name, 1) for name, variable in variables.items()]
        return pd.concat(
            [pd.DataFrame(part, names, dtype=float) for names, part in parts]  # pyright: ignore[reportArgumentType]
        ).rename_axis("parameter")

    def common_entries(self, common: Any) -> pd.DataFrame:
        return self._entries(self.slots[0], self.values(np.array(common)))

    @property
    def coordinates(self) -> np.ndarray:
        """For each population entry, the coordinate that alone fixes it, or -1."""
        return np.concatenate(
            [
                slot.first + np.arange(slot.size)
                if slot.size == math.prod(slot.shape)
                else np.full(math.prod(slot.shape), -1)
                for slot in self.slots[0]
            ]
        )

    def common_tables(self, covariance: np.ndarray, faults: np.ndarray) -> dict[str, pd.DataFrame]:
        """Standard errors by the delta method; intervals that are symmetric when unconstrained."""
        position, se = self.optimum.position, np.sqrt(np.diag(covariance))
        steps = np.where(faults == "", se, 1.0) * (1e-4 if is_double() else 1e-2)
        table = self.common_entries(
            position + np.concatenate([[0 * steps], np.diag(steps), -np.diag(steps)])
        )
        estimate, (up, down) = table.to_numpy()[:, 0], np.split(table.to_numpy()[:, 1:], 2, axis=1)
        jacobian, coordinates = (up - down) / (2 * steps), self.coordinates
        jacobian[np.abs(up - down) <= 8 * np.spacing(as_working(np.abs(up)))] = 0
        fault = [
            next(filter(None, faults[(row != 0) | (np.arange(len(row)) == index)]), "")
            for row, index in zip(jacobian, coordinates, strict=True)
        ]
        natural = jacobian @ covariance @ jacobian.T
        errors = np.where(np.array(fault) == "", np.sqrt(np.diag(natural)), np.inf)
        far = np.sign(Z_GRID)[:, None] * np.where(self.optimum.bounded, _FAR, 1e300)
        mapped = self.common_entries(np.where(faults == "", position + Z_GRID[:, None] * se, far))
        mapped = np.where(np.abs(mapped) > 1e290, np.copysign(np.inf, mapped), mapped)
        quantiles = np.where(
            (coordinates >= 0)[:, None],
            np.sort(mapped),
            estimate[:, None] + errors[:, None] * Z_GRID,
        )
        kept = (jacobian != 0).any(1) | (coordinates >= 0)
        np.fill_diagonal(natural, errors**2)
        return {
            "estimates": pd.DataFrame(
                {"estimate": estimate, "se": errors, "fault": fault}, table.index
            ).loc[kept],
            "quantiles": pd.DataFrame(quantiles, table.index).loc[kept],
            "covariance": pd.DataFrame(
                natural[kept][:, kept], table.index[kept], table.index[kept]
            ),
        }

    def effects_table(self) -> pd.DataFrame:
        effects, _, precision = self.units
        if not effects.size:
            return pd.DataFrame({"estimate": [], "se": []}, pd.Index([], str, name="parameter"))
        factors, share = newton.inverse_root(precision), 1e-2
        moves = share * np.concatenate(
            [[0 * effects], np.moveaxis(factors, -1, 0), -np.moveaxis(factors, -1, 0)]
        )
        table = self._entries(self.slots[1], self.values(effects=effects + moves))
        up, down = np.split(table.to_numpy()[:, 1:], 2, axis=1)
        se = np.linalg.norm(up - down, axis=1) / (2 * share)
        return pd.DataFrame({"estimate": table[0], "se": se}).loc[se > 0]

    def profile_table(self, se: np.ndarray, wanted: list[str] | None, level: float) -> pd.DataFrame:
        position, z = self.optimum.position, float(ndtri((1 + level) / 2))
        estimates = self.common_entries([position])[0]
        able = {
            name: index
            for name, index in zip(estimates.index, self.coordinates, strict=True)
            if index >= 0
        }
        if unknown := [name for name in wanted or () if name not in able]:
            raise ValueError(f"Cannot profile {unknown}. Choose from {list(able)}.")
        rows = {}
        for name in wanted or able:
            points, index = np.stack([position, position]), able[name]  # pyright: ignore[reportArgumentType]
            limits = [
                self.optimum.profile_limit(index, sign * z, float(se[index])) for sign in (-1, 1)
            ]
            points[:, index] = limits
            rows[name] = [estimates[name], *np.sort(self.common_entries(points).loc[name])]
        return pd.DataFrame.from_dict(
            rows, "index", columns=pd.Index(["estimate", "lower", "upper"])
        ).rename_axis("parameter")
