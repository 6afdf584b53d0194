"""The one driver: warm-up in stages, and draws in chunks."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._compile.runtime import timed
from .._numerics.deadline import is_overdue
from .._numerics.random import seeds
from ..diagnostics import mixing
from ..diagnostics.findings import Findings
from ..optimize.mode import Mode
from ..optimize.starts import explain_zero_density
from ..problem.batch import Batch
from ..problem.problem import Point
from .chains import Chains, Record
from .method import Method

Kept = dict[str, dict[str, np.ndarray]]
"""`values`, `states` and `statistics` by name, with axes (series, chains, draws, ...)."""


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything about a run so far. Each stage or chunk makes a new one, so an interrupt at any
    moment leaves the last one whole."""

    method: Method
    batch: Batch
    mode: Mode
    chains: Chains
    timings: dict[str, float]
    stage: int = 0
    kept: Kept = dataclasses.field(default_factory=dict)
    plan: dict[str, Any] | None = None  # what a checkpoint needs to lay out the same grid
    contender: Any = None  # another method that may yet take over
    reason: str = ""  # for the method and its grid
    grid_error: dict[str, np.ndarray] | None = None  # by series; None until it is checked
    touches: Sequence[str | None] = ()  # by series, as in `Findings`

    @property
    def draws(self) -> int:
        return self.kept["statistics"]["undefined"].shape[2] if self.kept else 0

    def collected(self, draws: int | None = None) -> Kept:
        return jax.tree.map(lambda part: part[:, :, :draws], self.kept)

    def timed(self, timings: dict[str, float]) -> "Run":
        later = dataclasses.replace(self, timings=timings)
        later._found.update(self._found)
        return later

    def findings_of(self, draws: int) -> Findings:
        """In the first series' first draws. They take a while, so they are remembered."""
        if draws not in self._found:
            self._found[draws] = self.findings(self.collected(draws))
        return self._found[draws]

    @functools.cached_property
    def _found(self) -> dict[int, Findings]:
        return {}

    def findings(self, kept: Kept, series: int = 0) -> Findings:
        """What there is to check in one series, given the `collected` draws."""
        structure, dataset = self.batch.structure, self.batch.datasets[series]
        draws = {group: {n: part[series] for n, part in kept[group].items()} for group in kept}
        parts = [
            mixing.parameter_mixing(structure, dataset, draws["values"]),
            mixing.state_mixing(structure, dataset, draws["states"]),
        ]
        means = {name: float(values.mean()) for name, values in draws["statistics"].items()}
        return Findings(
            self.method.name,
            structure,
            self.mode,
            series,
            mixing.joined(parts),
            statistics=means,
            grid_error={
                name: float(bias[series]) for name, bias in (self.grid_error or {}).items()
            },
            is_automatic=self.batch.is_automatic,
            touches=self.touches[series] if self.touches else None,
        )

    def fault(self, series: int) -> str | None:
        """Why a series has no posterior, if it has none."""
        if series in self.mode.faults or series not in self.chains.faults:
            return self.mode.faults.get(series)
        if isinstance(node := self.chains.faults[series], str):
            return node
        if node is None:
            return explain_zero_density(
                self.batch, series, Point(*(part[series] for part in self.mode.point))
            )
        return (
            f"At the start, every path or particle that {self.method.name!r} proposed has density "
            f"zero by {self.batch.datasets[series].place(node)}. Check that row, raise "
            "`substeps`, choose the construct 'rb', or use `method='auto'`."
        )


def begin(
    method: Method,
    batch: Batch,
    chains: int,
    first_series: int = 0,
    mode: Mode | None = None,
    timings: dict[str, float] | None = None,
) -> Run:
    timings = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0} | (timings or {})
    with timed(timings, "warmup"):
        start = (
            method.start(batch, chains) if mode is None else method.start_at(batch, chains, mode)
        )
    sampler, states, mode, faults = start
    keys = np.stack([seeds(batch.seed, 2 + first_series + i, chains) for i in range(len(batch))])
    return Run(
        method,
        batch,
        mode,
        method.chains(sampler, states, keys, len(batch.datasets[0].time), faults or {}),
        timings,
    )


def warm_up(run: Run) -> Iterator[Run]:
    for stage in run.method.warm_up()[run.stage :]:
        chains, timings = copy.copy(run.chains), dict(run.timings)
        with timed(timings, "warmup"):
            stage(chains)
        yield (run := dataclasses.replace(run, chains=chains, timings=timings, stage=run.stage + 1))


def sample(run: Run, draws: int) -> Iterator[Run]:
    """Go on until each chain has `draws` draws. How they are chunked does not change them."""
    unknown = np.any(
        [np.isnan(data.known[data.reported]).any(0) for data in run.batch.datasets], axis=0
    )
    states = {
        name: i
        for i, name in enumerate(run.batch.outline.states)
        if unknown[i] and run.batch.keep_states
    }
    count, done, room = 4, run.draws, None
    while done < draws:
        chains, timings = copy.copy(run.chains), dict(run.timings)
        count = 4 if is_overdue() else count
        count = min(-(-count // chains.granule) * chains.granule, chains.capacity, draws - done)
        with timed(timings, "sampling"):
            chunk = _kept(chains.advance(count), states)
            if run.kept:  # an older checkpoint may lack a statistic that the sampler now reports
                chunk["statistics"] = {n: chunk["statistics"][n] for n in run.kept["statistics"]}
            if room is None:  # long series have so many draws that one more copy is felt
                room = jax.tree.map(
                    lambda x: np.empty((*x.shape[:2], draws, *x.shape[3:]), x.dtype), chunk
                )
                _fill(room, run.kept, 0)
            _fill(room, chunk, done)
        seconds, done = timings["sampling"] - run.timings["sampling"], done + count
        # Chunks of a few seconds keep Ctrl-C prompt. Hosts must agree, so they do not use a clock.
        count = (
            max(1, int(count * min(25, 3 / seconds)))
            if jax.process_count() == 1
            else chains.capacity
        )
        kept = jax.tree.map(lambda part, end=done: part[:, :, :end], room)
        yield (run := dataclasses.replace(run, chains=chains, timings=timings, kept=kept))


def _fill(room: Kept, draws: Kept, first: int) -> None:
    for group, parts in draws.items():
        for name, part in parts.items():
            room[group][name][:, :, first : first + part.shape[2]] = part


def _kept(record: Record, states: dict[str, int]) -> Kept:
    paths = {name: record.draw.states[..., index] for name, index in states.items()}
    public = {name: value for name, value in record.statistics.items() if not name.startswith("_")}
    return {"values": record.values, "states": paths, "statistics": public}
