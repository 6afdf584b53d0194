"""A run on disk: named arrays and a JSON header in one archive, with no code in it."""

import copy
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

from .._compile.runtime import float_type
from ..data.rows import Layout
from ..io.writing import writable, write_atomically
from ..problem.batch import Batch
from ..problem.identity import Identity, digest
from .driver import Run
from .method import Method

FORMAT_VERSION = 3
_OLD_SUBSTEPS = 10


def _leaves(run: Run) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path({"sampler": run.chains.sampler, "states": run.chains.states})
    return [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]


def _is_kept(name: str, leaf: Any) -> bool:
    return eqx.is_array(leaf) and ".problem." not in name


class Checkpoint:
    def __init__(self, path: str | os.PathLike):
        """Refuses a file that is damaged."""
        self.path, self._due = writable(path), 0.0
        self._stored = self._read() if self.path.exists() else None
        self._header: dict[str, Any] = self._stored[0] if self._stored else {}
        # A run that began under format version 1 keeps that version's defaults.
        self.is_inherited = self._header.get("is_inherited", bool(self._stored))
        # An older version's draws are never thinned away, or replaced by another method's.
        is_older = self._header.get("format_version", FORMAT_VERSION) < FORMAT_VERSION
        self.has_older_draws = self._header.get("has_older_draws", is_older)
        self.plan: dict[str, Any] | None = self._header.get("plan")

    def as_begun(self, model: Any) -> Any:
        model = copy.copy(model)
        object.__setattr__(model, "boundary", "kill")
        return model

    def begun_layout(self, layout: Layout) -> Layout:
        return layout._replace(substeps=_OLD_SUBSTEPS) if layout.is_automatic else layout

    def claim(self, method: Method | None, batch: Batch, chains: int) -> None:
        """Refuses a file that belongs to another fit, before any work is done."""
        layout = batch.datasets[0].layout
        substeps = None if layout.is_automatic else int(layout.substeps or _OLD_SUBSTEPS)
        self._identity = {
            "method": [
                method.name if method else "auto",
                digest(eqx.filter(method, eqx.is_array_like)),
            ],
            "time step": [substeps, layout.max_step],
            "boundary law": batch.outline.boundary,
            "number of chains": int(chains),
            "seed": int(batch.seed),
            "precision": float_type().name,
        }
        self._subject = Identity(batch)
        if self._stored is None:
            return
        stored = {"boundary law": "kill"} | self._header["identity"]
        other = self._subject.differences(stored, self._stored[1])
        if other := other + [key for key, value in self._identity.items() if stored[key] != value]:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} is from a fit with another "
                f"{' and '.join(other)}. Name a new file, or delete it to start again."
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
        chunk = {
            group: {
                name.split(":", 1)[1]: value
                for name, value in arrays.items()
                if name.startswith(f"{group}:")
            }
            for group in ("values", "states", "statistics")
        }
        timings = {name: seconds + header["timings"][name] for name, seconds in run.timings.items()}
        run = dataclasses.replace(run, timings=timings, kept=chunk if chunk["statistics"] else {})
        leaves = _leaves(run)
        kept = {name: leaf for name, leaf in leaves if _is_kept(name, leaf)}
        if any(
            name not in arrays or arrays[name].shape != leaf.shape for name, leaf in kept.items()
        ):
            # This sampler cannot take over that state. The draws stay, and it warms up again.
            chains = dataclasses.replace(run.chains, iteration=header["iteration"])
            return dataclasses.replace(run, chains=chains)
        structure = jax.tree.structure({"sampler": run.chains.sampler, "states": run.chains.states})
        parts = jax.tree.unflatten(
            structure, [arrays[name] if name in kept else leaf for name, leaf in leaves]
        )
        chains = dataclasses.replace(
            run.chains,
            **parts,
            iteration=header["iteration"],
            thin=header["thin"],
            spent=header.get("spent", 0.0),
        )
        errors = header.get("grid_error")
        return dataclasses.replace(
            run,
            chains=chains,
            stage=header["stage"],
            grid_error=None
            if errors is None
            else {name: np.array(bias) for name, bias in errors.items()},
            touches=header.get("touches", ()),
        )

    def save(self, run: Run, *, force: bool = False) -> None:
        """Unless forced, write only so often that it takes a twentieth of the time."""
        started = time.monotonic()
        if jax.process_index() > 0 or (started < self._due and not force):
            return
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity | self._subject.names,
            "is_inherited": self.is_inherited,
            "has_older_draws": self.has_older_draws,
            "plan": run.plan,
            "grid_error": run.grid_error
            and {name: bias.tolist() for name, bias in run.grid_error.items()},
            "touches": run.touches,
            "stage": run.stage,
            "iteration": run.chains.iteration,
            "thin": run.chains.thin,
            "spent": run.chains.spent,
            "timings": run.timings,
        }
        arrays: dict[str, Any] = self._subject.arrays | {
            name: leaf for name, leaf in _leaves(run) if _is_kept(name, leaf)
        }
        for group, variables in run.kept.items():
            arrays |= {f"{group}:{name}": value for name, value in variables.items()}

        def write(path: Path) -> None:
            with path.open("wb") as file:
                np.savez(file, header=json.dumps(header), **arrays)

        write_atomically(self.path, write)
        self._due = started + 20 * (time.monotonic() - started)
