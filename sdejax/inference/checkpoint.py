"""A run on disk: named arrays and a JSON header in one archive, with no code in it."""

import dataclasses
import hashlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.runtime import call, float_type
from ..likelihoods.problem import Point, Problem, Resolved, build_problem
from ..model.forcing import with_inputs
from ..results.result import writable, write_atomically
from .batch import Batch
from .driver import Run
from .method import Method

FORMAT_VERSION = 1


def _behaviour(problem: Problem) -> Array:
    """What the model's own code gives at one point, since a change to it changes no name."""
    sizes = [problem.structure.size(per_unit) for per_unit in (False, True)]
    point = Point(jnp.linspace(0.3, 0.7, sizes[0]), jnp.full((problem.units, sizes[1]), 0.4))
    x = jnp.linspace(0.6, 0.9, len(problem.model.states))

    def probe(resolved: Resolved, row: Any) -> Array:
        unit, sde = resolved.unit, with_inputs(resolved.unit.sde, row.levels)
        seen = row._replace(values=jnp.ones_like(row.values), seen=jnp.ones_like(row.seen))
        parts = [resolved.log_common, resolved.log_effects, unit.start, unit.log_densities(x, seen)]
        parts += [f(1.3, scale * x) for f in (sde.drift, sde.covariance) for scale in (1, 7)]
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    return jnp.nan_to_num(problem.per_unit(probe, point, problem.opening)[0], posinf=0, neginf=0)


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in jax.tree.leaves(arrays):
        digest.update(np.nan_to_num(np.asarray(array, "<f8"), nan=-1e308).tobytes())
    return digest.hexdigest()


def _leaves(run: Run) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path({"sampler": run.chains.sampler, "states": run.chains.states})
    return [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]


class Checkpoint:
    def __init__(self, path: str | os.PathLike, method: Method, batch: Batch, chains: int):
        """Refuses a file that is damaged or belongs to another fit, before any work is done."""
        self.path, self._due, dataset = writable(path), 0.0, batch.datasets[0]
        designs = [design.matrix for design in dataset.designs.values()]
        layout = dataset.layout
        self._identity = {
            "table": _digest(dataset.unit, dataset.time, dataset.values, dataset.forcing, designs),
            "model": [list(batch.model.states), [slot.name for slot in batch.structure.slots]],
            "method": [method.name, _digest(eqx.filter(method, eqx.is_array_like))],
            "time step": [int(layout.substeps), layout.max_step],
            "number of chains": int(chains),
            "seed": int(batch.seed),
            "precision": float_type().name,
        }
        self._stored = self._read() if self.path.exists() else None
        self._behaviour = call(_behaviour, build_problem(batch.model, dataset, batch.structure))
        if self._stored is not None:
            header, arrays = self._stored
            other = [
                key for key, value in self._identity.items() if header["identity"][key] != value
            ]
            if other or not np.allclose(arrays["behaviour"], self._behaviour, rtol=1e-5, atol=0):
                raise ValueError(
                    f"The checkpoint {str(self.path)!r} is from a fit with another "
                    f"{' and '.join(other) or 'model'}. Name a new file, or delete it to start "
                    "again."
                )

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            version = header["format_version"]
        except (
            zipfile.BadZipFile,
            EOFError,
            KeyError,
            OSError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{str(self.path)!r} is damaged, or is not a checkpoint. Name a new file, or "
                "delete it to start again."
            ) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{str(self.path)!r} has format version {version}. Upgrade sdejax to resume it."
            )
        return header, arrays

    def resume(self, run: Run) -> Run:
        """`run`, which has only begun, brought to where the file is."""
        if self._stored is None:
            return run
        (header, arrays), self._stored = self._stored, None
        structure = jax.tree.structure({"sampler": run.chains.sampler, "states": run.chains.states})
        parts = jax.tree.unflatten(
            structure, [arrays.get(name, leaf) for name, leaf in _leaves(run)]
        )
        chains = dataclasses.replace(
            run.chains, **parts, iteration=header["iteration"], thin=header["thin"]
        )
        chunk = {
            group: {
                name.split(":", 1)[1]: value
                for name, value in arrays.items()
                if name.startswith(f"{group}:")
            }
            for group in ("values", "states", "statistics")
        }
        timings = {name: seconds + header["timings"][name] for name, seconds in run.timings.items()}
        chunks = (chunk,) if chunk["statistics"] else ()
        return dataclasses.replace(
            run, chains=chains, timings=timings, stage=header["stage"], chunks=chunks
        )

    def save(self, run: Run, *, force: bool = False) -> None:
        """Unless forced, write only so often that it takes a twentieth of the time."""
        started = time.monotonic()
        if jax.process_index() > 0 or (started < self._due and not force):
            return
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "stage": run.stage,
            "iteration": run.chains.iteration,
            "thin": run.chains.thin,
            "timings": run.timings,
        }
        arrays = {
            name: leaf
            for name, leaf in _leaves(run)
            if eqx.is_array(leaf) and ".problem." not in name
        }
        for group, variables in run.collected().items() if run.chunks else ():
            arrays |= {f"{group}:{name}": value for name, value in variables.items()}

        def write(path: Path) -> None:
            with path.open("wb") as file:
                np.savez(file, header=json.dumps(header), behaviour=self._behaviour, **arrays)

        write_atomically(self.path, write)
        self._due = started + 20 * (time.monotonic() - started)
