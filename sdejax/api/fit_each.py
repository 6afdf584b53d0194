"""`fit_each`: many independent fits, side by side in blocks that share one compiled program."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._compile.devices import series_per_block, side_by_side, thread_count
from .._compile.runtime import float_type, is_wide, timed, working_precision
from .._numerics.deadline import deadline, is_overdue
from .._numerics.progress import progress_bar
from ..data.building import build_dataset, check_initial
from ..data.dataset import Dataset
from ..data.rows import Layout, Rows, identify, read_rows
from ..diagnostics.approximations import approximations
from ..mcmc import driver
from ..mcmc.method import Method
from ..mcmc.registry import method_named
from ..model.model import Model
from ..planning.choice import planned
from ..planning.jumps import check_follows_jumps
from ..planning.warming import warmed_up
from ..problem.batch import Batch, Padding
from ..problem.resolution import single
from ..results.fit import ConvergenceWarning
from ..results.fits import Fits
from .collection import KEEP, Collection
from .fit import NO_UNKNOWNS, check_counts, check_model

_USUAL_STEPS = 10  # in an interval, on a grid that is yet to be chosen
_EFFORTS = (1, 3, 6)  # how much longer each pass runs the series that still need it


def fit_each(
    model: Model,
    data: Any,
    *,
    by: str,
    time: str = "time",
    unit: str | None = None,
    method: str | Method = "auto",
    substeps: int | None = None,
    max_step: float | None = None,
    time_unit: str | None = None,
    chains: int = 4,
    draws: int = 500,
    ess: float = 400,
    keep: str = "parameters",
    init: Mapping[str, Any] | None = None,
    precision: str | None = None,
    seed: int = 0,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Fits:
    """Fit the model to each series on its own. One that fails is flagged, and spoils no other.

    Args:
        by: The name of the column that says which series each row belongs to.
        ess: A series with a smaller effective sample size, or an R-hat over 1.05, is run again for
            longer, up to twice, and thinned to the same number of draws. Then it is flagged.
        keep: "summary", "parameters" for their draws too, or "all" for the states' as well.
        max_seconds: After so long, no further block of series is begun. The rest are flagged.

    The other arguments are as for `fit`.
    """
    check_model(model)
    check_counts(chains=chains, draws=draws, seed=seed)
    if keep not in KEEP:
        raise ValueError(f"`keep` must be one of {list(KEEP)}, not {keep!r}.")
    asked, timings = method_named(method), {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
    with working_precision(precision), deadline(max_seconds):
        with timed(timings, "data"):
            rows = read_rows(model, data, Layout(time, unit, time_unit, substeps, max_step), by)
            codes, labels = identify(rows.table, by, "`by=`")
            datasets, faults = _datasets(model, rows, codes)
        if not datasets:
            raise ValueError(f"No series can be fitted. For {by} {labels[0]}: {faults[0]}")
        first = dataclasses.replace(
            single(model, next(iter(datasets.values())), init, seed), keep_states=keep == "all"
        )
        if not first.structure.slots:
            raise ValueError(NO_UNKNOWNS)
        whole = dataclasses.replace(first, datasets=list(datasets.values()))
        if asked:
            check_follows_jumps(asked, whole)
            asked.check(whole)
        collection = Collection(
            first, by, labels, datasets, keep, (chains, draws), min(ess, chains * draws / 2)
        )
        for series, fault in faults.items():
            collection.fail(series, fault)
        with progress_bar(progress, len(datasets), "fitting", "series") as bar:
            try:
                for members in _groups(datasets):
                    for block, run, last in _passes(
                        asked, first, {i: datasets[i] for i in members}, collection, chains, draws
                    ):
                        with timed(timings, "diagnostics"):
                            done = collection.add(block, run)
                        for phase, seconds in run.timings.items():
                            timings[phase] += seconds / (
                                1 if phase == "compile" else thread_count()
                            )
                        bar.update(len(block) if last else done)
            except KeyboardInterrupt:
                if not collection.fitted.any():
                    raise
        notes = collection.notes()
        if is_overdue():
            notes.append("`max_seconds` ran out, so series may have been left out or run briefly.")
        for note in notes:
            warnings.warn(note, ConvergenceWarning, stacklevel=2)
        return Fits._from_groups(
            model,
            collection.groups(),
            rows.as_frame(np.arange(len(codes))).assign(**{by: labels[codes]}),
            rows.layout,
            by=by,
            method=asked.name if asked else collection.usual_method,
            approximation=approximations(asked and asked.approximation, whole),
            grid_error=collection.grid_error,
            timings=timings,
            warnings=notes,
            parameters=first.structure.names,
            precision=float_type().name,
            origin=rows.origin,
        )


def _datasets(
    model: Model, rows: Rows, codes: np.ndarray
) -> tuple[dict[int, Dataset], dict[int, str]]:
    datasets, faults, order = {}, {}, np.argsort(codes, kind="stable")
    for series, positions in enumerate(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)):
        try:
            dataset = build_dataset(model, rows, positions)
            check_initial(model, dataset)
            if np.isnan(dataset.values).all():
                raise ValueError("Nothing is observed in it.")
            datasets[series] = dataset
        except ValueError as error:
            faults[series] = str(error)
    terms = {
        series: tuple(design.terms for design in data.designs.values())
        for series, data in datasets.items()
    }
    usual = next(iter(collections.Counter(terms.values()).most_common(1)), [()])[0]
    for series in (series for series, found in terms.items() if found != usual):
        faults[series] = (
            f"Its formulas and occasions have the terms {terms[series]}, and most series' have "
            f"{usual}. Fit it by itself."
        )
        del datasets[series]
    return datasets, faults


def _groups(datasets: dict[int, Dataset]) -> list[list[int]]:
    """Series that can share a program: those with as many units, and lengths of the same order."""
    longest = max(data.steps.sum() for data in datasets.values())
    groups = collections.defaultdict(list)
    for series, data in datasets.items():
        order = int(np.log((longest + 200) / (data.steps.sum() + 200)) / np.log(6))
        groups[len(data.labels), order].append(series)
    return list(groups.values())


def _padding(datasets: list[Dataset], nodes: int, has_equal_steps: bool) -> Padding:
    """For these datasets, once each has been filled up to `nodes`."""
    rows = [int(np.bincount(data.unit).max()) - 1 + nodes - len(data.time) for data in datasets]
    steps = [int(np.bincount(data.unit, data.steps).max()) for data in datasets]
    most_steps = [int(data.steps.max()) for data in datasets]
    return Padding(max(1, *rows), None if has_equal_steps else max(1, *steps), max(1, *most_steps))


def _passes(
    method: Method | None,
    first: Batch,
    datasets: dict[int, Dataset],
    collection: Collection,
    chains: int,
    draws: int,
) -> Iterator[tuple[np.ndarray, driver.Run, bool]]:
    """Each block's series and finished run, and whether it was their last chance."""
    nodes = max(len(data.time) for data in datasets.values())
    replicates = max(data.values.shape[1] for data in datasets.values())
    padding = _padding(list(datasets.values()), nodes, first.has_equal_steps)
    longest = max(1, *(data.steps.sum() for data in datasets.values()))
    longest *= _USUAL_STEPS if first.is_automatic else 1
    most = series_per_block(longest, chains, len(first.outline.states))
    workers = thread_count()
    count = workers * int(np.ceil(len(datasets) / most / workers))
    size, waiting = int(np.ceil(len(datasets) / count)), np.array(list(datasets))

    def fit_block(
        attempt: int, waiting: np.ndarray, size: int, begin: int
    ) -> tuple[np.ndarray, driver.Run]:
        block = waiting[begin : begin + size]
        is_wide.set(size >= 32)
        stacked = [datasets[series].padded(nodes, replicates) for series in block]
        stacked += [stacked[i % len(block)] for i in range(size - len(block))]  # to keep the shapes
        seed = first.seed * len(_EFFORTS) + attempt
        batch = dataclasses.replace(first, datasets=stacked, padding=padding, seed=seed)
        with timed(timings := {}, "warmup"):
            plan = planned(method, batch)
        run = collections.deque(warmed_up(plan, chains, timings, begin), maxlen=1)[0]
        run.chains.thin *= _EFFORTS[attempt]
        for later in driver.sample(run, draws):
            run = later
        return block, run

    for attempt in range(len(_EFFORTS)):
        if size >= 32 and len(waiting) <= size / 4:  # so few are worth a program of their own
            size = max(size // 8, 4)
        one = functools.partial(fit_block, attempt, waiting, size)
        if is_overdue() and collection.fitted.any():
            return
        begins = (b for b in range(0, len(waiting), size) if not (b and is_overdue()))
        for block, run in side_by_side(one, begins):
            yield block, run, attempt == len(_EFFORTS) - 1
        waiting = waiting[collection.doubtful[waiting]]
