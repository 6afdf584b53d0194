"""A first search, which finds what the data say of each unknown function's coefficients."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._compile.runtime import as_working, call
from .._numerics.progress import announce
from ..likelihoods.guided.likelihood import guided_likelihood
from ..model.smooth import WEIGHTS, Smooth, source
from ..optimize import newton
from ..optimize.mode import Mode, find_mode
from ..optimize.starts import prior_centre
from ..problem.batch import Batch
from ..problem.centring import CentredWalk, Quadratic
from ..problem.problem import Point, Problem
from .plan import outlined

_FARTHEST = 30  # in standard deviations


def _central_values(problem: Problem) -> dict:
    effects = np.zeros((problem.units, problem.structure.size(True)))
    return problem.values(Point(prior_centre(problem, {})[0], effects))


def _quadratic(mode: Mode, span: slice, factors: np.ndarray) -> Quadratic:
    """From a mode in standard normal weights, given the other parameters."""
    whiten = np.linalg.inv(np.asarray(mode.root[0], float))
    prior = np.diag(1 + mode.search.floor.common[0, 0, span])
    gained = newton.spectral((whiten.T @ whiten)[span, span] - prior, lambda v: np.maximum(v, 0))
    weights = np.asarray(mode.point.common[0, span], float)
    return Quadratic(gained / np.outer(factors, factors), (gained @ weights + weights) / factors)


def _is_near_a_mode(mode: Mode) -> bool:
    """The quadratic from a search that is lost would lead the next one astray too."""
    gradient = mode.search.evaluate(mode.search.point).gradient.common[0, mode.best[0]]
    with np.errstate(all="ignore"):
        return bool(np.sum((gradient @ mode.root[0]) ** 2) < _FARTHEST**2)


def centred(batch: Batch, functions: Mapping[str, Smooth], *, integrates: bool = False) -> Batch:
    """The same posterior of one series, in better coordinates if the model has a `Smooth`.

    The search holds each amplitude, so there is no funnel to be drawn into, and holds each length
    short, so that every term shows in the Hessian.
    """
    if not functions or batch.outline.has_jumps:  # which the search cannot follow
        return batch
    announce("compiling and searching")
    central, held, factors = call(_central_values, batch.problem), {}, {}
    for name, smooth in functions.items():
        values = []
        for part in ("amplitude", "length"):
            site, declared = source(f"{name}.{part}", getattr(smooth, part))
            value = central.get(site, declared)
            if site in central:
                shortest = 1.2 * smooth.basis.lengths[0]
                short = shortest if np.ndim(value) else shortest.max()
                value = held[site] = np.asarray(short if part == "length" else value, float)
            values.append(value)
        factors[name + WEIGHTS] = np.asarray(smooth.basis.scales(values[0], values[1], np))

    def walking(quadratics: dict[str, Quadratic], held: dict[str, np.ndarray]) -> Batch:
        walk = CentredWalk(batch.walk, as_working(quadratics), as_working(held), integrates)
        return dataclasses.replace(batch, walk=walk)

    flat = {name: Quadratic(0 * np.outer(f, f), 0 * f) for name, f in factors.items()}
    # Smooth starts: random weights at so short a length would make a wild drift.
    init = {name: 0 * f for name, f in factors.items()}
    init |= {name: value for name, value in batch.init.items() if name not in factors}
    first = outlined(None, dataclasses.replace(walking(flat, held), init=init)).batch
    mode = find_mode(first, guided_likelihood(first))
    found = flat
    if not mode.faults and _is_near_a_mode(mode):
        slot = batch.problem.slot
        found = {name: _quadratic(mode, slot(name).span, f) for name, f in factors.items()}
    return walking(found, {name: np.nan * value for name, value in held.items()})
