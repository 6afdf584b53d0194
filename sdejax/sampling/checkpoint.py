"""A run on disk: named arrays and a JSON header in one archive, with no code in it."""

import dataclasses
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._numerics.runtime import float_type
from ..likelihoods.batch import Batch
from ..results.result import writable, write_atomically
from .driver import Run
from .identity import Identity, digest
from .method import Method

FORMAT_VERSION = 1


def _leaves(run: Run) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path({"sampler": run.chains.sampler, "states": run.chains.states})
    return [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]


class Checkpoint:
    def __init__(self, path: str | os.PathLike, method: Method, batch: Batch, chains: int):
        """Refuses a file that is damaged or belongs to another fit, before any work is done."""
        self.path, self._due, dataset = writable(path), 0.0, batch.datasets[0]
        layout = dataset.layout
        self._identity = {
            "method": [method.name, digest(eqx.filter(method, eqx.is_array_like))],
            "time step": [layout.substeps and int(layout.substeps), layout.max_step],
            "number of chains": int(chains),
            "seed": int(batch.seed),
            "precision": float_type().name,
        }
        self._stored = self._read() if self.path.exists() else None
        self._subject = Identity(batch)
        if self._stored is not None:
            header, arrays = self._stored
            other = self._subject.differences(header["identity"], arrays) + [
                key for key, value in self._identity.items() if header["identity"][key] != value
            ]
            if other:
                raise ValueError(
                    f"The checkpoint {str(self.path)!r} is from a fit with another "
                    f"{' and '.join(other)}. Name a new file, or delete it to start "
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
            "identity": self._identity | self._subject.names,
            "stage": run.stage,
            "iteration": run.chains.iteration,
            "thin": run.chains.thin,
            "timings": run.timings,
        }
        arrays: dict[str, Any] = self._subject.arrays | {
            name: leaf
            for name, leaf in _leaves(run)
            if eqx.is_array(leaf) and ".problem." not in name
        }
        for group, variables in run.collected().items() if run.chunks else ():
            arrays |= {f"{group}:{name}": value for name, value in variables.items()}

        def write(path: Path) -> None:
            with path.open("wb") as file:
                np.savez(file, header=json.dumps(header), **arrays)

        write_atomically(self.path, write)
        self._due = started + 20 * (time.monotonic() - started)
