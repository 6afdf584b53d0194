"""Compare bridge constructs by running an independence sampler on each."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Array

from .._compile.devices import spread, worker_count
from .._compile.runtime import as_working, call, map_arrays, timed, working_precision
from .._numerics import linalg
from .._numerics.kalman import Measurement
from .._numerics.ode import Solver
from .._numerics.random import key_from, normal, seeds
from ..bridges.constructs import CONSTRUCTS, Lindstrom, construct_named
from ..bridges.crossing import BladtSorensen, stationary_law
from ..bridges.loop import Construct, Interval, walk
from ..diagnostics.convergence import ess_bulk
from ..kernels import independence
from ..lna.transition import flow
from ..model.effects import is_declared
from ..model.observations import Exact, Law, quantities
from ..model.sde import SDE, check_coefficients, refuse_jumps
from ..model.unit import Observed, Unit
from ..paths.lamperti import Lamperti, grid_shares
from .fit import check_counts

_BLOCK = 64
_CROSSING = {"bs": BladtSorensen(), "bs-approximate": BladtSorensen(exact=False)}
_GAMMAS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0])


def _interval(unit: Unit, end: Array, duration: Array, substeps: int) -> tuple[Interval, Any]:
    """The interval to bridge, and the true log density of the observation at a last state."""
    if not unit.laws:
        return Interval(unit.sde, unit.start, end, duration, substeps), lambda x: 0.0
    row = Observed(end[None], jnp.ones((1, len(end)), bool), None)
    # An error variance that depends on the state is taken at the end of the ODE's path.
    centre = flow(unit.sde, unit.start, duration, 0.0, Solver(steps=substeps))
    residual, matrix, variance = unit.linearise(centre, row)
    measurement = Measurement(residual + matrix @ centre, matrix, variance)
    exact = any(isinstance(law, Exact) for law in unit.laws)
    interval = Interval(unit.sde, unit.start, measurement, duration, substeps, has_exact_rows=exact)
    return interval, lambda x: unit.log_density(x, row)


def _independence_chain(
    construct: Construct, blocks: int, kept: slice, interval: Interval, observe: Any, key: Array
) -> tuple:
    prepared = construct.prepare(interval)

    def propose(innovations: Array) -> tuple[Array, Array]:
        path, _, log_ratio, _ = walk(construct, interval, innovations, prepared)
        weight = log_ratio + observe(path[-1])
        return path[kept], jnp.where(jnp.isfinite(weight), weight, -jnp.inf)

    def block(state: independence.IndependenceState, key: Array) -> tuple[Any, tuple]:
        noise_key, accept_key = jr.split(key)
        paths, weights = jax.vmap(propose, -1)(
            normal(noise_key, (*interval.innovation_shape, _BLOCK))
        )
        state, chain, accepted = independence.run_block(accept_key, state, paths, weights)
        return state, (chain, accepted, paths)

    start = independence.init(jnp.full((interval.substeps, len(interval.start)), jnp.nan)[kept])
    return jax.lax.scan(block, start, jr.split(key, blocks))[1]


def _crossing_chain(
    move: BladtSorensen, blocks: int, kept: slice, interval: Interval, key: Array
) -> tuple:
    """`_BLOCK` chains side by side, laid end to end. A fallback counts as a rejection."""
    transform = Lamperti(interval.sde, interval.start[0])
    span, duration, size = transform.forward(interval.end[0]), interval.duration, interval.substeps
    law = stationary_law(transform, duration) if move.exact else None

    def step(residual: Array, key: Array) -> tuple[Array, tuple]:
        residual, info = move.move(key, transform, span, duration, residual, law)
        path = (jnp.append(residual, 0.0) + span * grid_shares(size, size))[kept]
        return residual, (
            jax.vmap(transform.inverse)(path)[:, None],
            info.acceptance_rate * ~info.fell_back,
        )

    def chain(key: Array) -> tuple:
        burn = 16  # from a straight line
        results = jax.lax.scan(step, jnp.zeros(size - 1), jr.split(key, blocks + burn))[1]
        return jax.tree.map(lambda part: part[burn:], results)

    paths, rates = jax.vmap(chain)(jr.split(key, _BLOCK))
    return paths, rates, paths


def _chains(
    substeps: int,
    blocks: int,
    whole: bool,
    construct: Any,
    unit: Unit,
    end: Array,
    duration: Array,
    seed: Array,
) -> Any:
    """For each case: the chain's paths or midpoints, its acceptances, and the proposals."""

    def one(construct: Any, unit: Unit, end: Array, duration: Array, seed: Array) -> tuple:
        interval, observe = _interval(unit, end, duration, substeps)
        middle = max(substeps // 2, 1)
        kept = slice(None) if whole else slice(middle - 1, middle)
        if isinstance(construct, BladtSorensen):
            results = _crossing_chain(construct, blocks, kept, interval, key_from(seed))
        else:
            results = _independence_chain(
                construct, blocks, kept, interval, observe, key_from(seed)
            )
        return tuple(part.reshape(-1, *part.shape[2:]) for part in results[: 2 + whole])

    cases = (construct, unit, end, duration, seed)
    results = [one(*map_arrays(lambda part, i=i: part[i], cases)) for i in range(len(duration))]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


@dataclasses.dataclass(frozen=True)
class Case:
    unit: Unit
    end: np.ndarray
    duration: float
    substeps: int
    labels: dict[str, Any]

    def run(self, construct: Any, iterations: int, seed: int) -> tuple[np.ndarray, ...]:
        """Whole paths: the chain, its acceptances, and the proposals."""
        arrays = map_arrays(lambda part: part[None], self.arrays(construct, seed))
        results = call(_chains, self.substeps, -(-iterations // _BLOCK), True, *arrays)
        return tuple(part[0] for part in results)

    def arrays(self, construct: Any, seed: int) -> tuple:
        return as_working((construct, self.unit, self.end, float(self.duration), seeds(seed, 0)))


def make_case(
    sde: SDE, start: Any, end: Any, duration: float, substeps: int, observe: Sequence[Law] | None
) -> Case:
    check_counts(substeps=substeps)
    refuse_jumps(sde, "a diffusion bridge", "Use `sj.fit`.")
    laws = (observe,) if isinstance(observe, Law) else tuple(observe or ())
    if any(map(is_declared, jax.tree.leaves((sde, laws), is_leaf=is_declared))):
        raise ValueError("Bridges need a number for every parameter, and not a prior or an effect.")
    start, end = (np.atleast_1d(np.asarray(part, float)) for part in (start, end))
    states = getattr(sde, "states", start)
    wanted = sum(len(quantities(law)) for law in laws) or len(states)
    if (
        start.shape != (len(states),)
        or end.shape != (wanted,)
        or not np.isfinite([*start, *end]).all()
    ):
        raise ValueError(
            f"`start` needs {len(states)} finite numbers and `end` {wanted}, but they are {start} "
            f"and {end}."
        )
    if not duration > 0:
        raise ValueError(f"`duration` must be positive, not {duration!r}.")
    for of in (of for law in laws for of in quantities(law)):
        if isinstance(of, str) and of not in states:
            raise ValueError(
                f"`observe` names the unknown state {of!r}. The states are {list(states)}."
            )
    sde = as_working(sde)
    check_coefficients(sde, len(start))
    pivots = call(_pivots, sde, as_working(start))
    if not (pivots > 0).all():
        raise ValueError(
            "These bridges need noise of full rank, but the covariance at `start` is singular or "
            "not defined. `sj.paths.guided_path` works with noise of any rank."
        )
    return Case(Unit(sde, laws, start), end, duration, substeps, {})


def _pivots(sde: SDE, x: Array) -> Array:
    return linalg.diagonal(linalg.cholesky(sde.covariance(0.0, x), semidefinite=True))


def fitting_construct(construct: Any, case: Case) -> Any:
    known, scalar = not case.unit.laws, len(case.unit.start) == 1
    construct = _CROSSING.get(construct, construct) if isinstance(construct, str) else construct
    if not isinstance(construct, BladtSorensen):
        return construct_named(construct, known, tuple(_CROSSING) * (known and scalar))
    if not (known and scalar):
        fitting = [name for name, kind in CONSTRUCTS.items() if known or not kind.needs_known_end]
        raise ValueError(
            f"The construct {construct.name!r} needs one state and a known end point. These fit: "
            f"{fitting}."
        )
    return construct


def _run_all(jobs: list[tuple[Any, Case]], iterations: int, seed: int) -> list[dict[str, float]]:
    """Jobs that share a program run side by side, one on each worker."""
    arrays = [case.arrays(construct, seed) for construct, case in jobs]
    groups: dict[Any, list[int]] = {}
    for index, (tree, (_, case)) in enumerate(zip(arrays, jobs, strict=True)):
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)
        groups.setdefault((case.substeps, structure, shapes), []).append(index)
    results: list[dict[str, float]] = [{} for _ in jobs]
    for (substeps, *_), members in groups.items():
        for first in range(0, len(members), worker_count()):
            batch = members[first : first + worker_count()]
            stacked = map_arrays(
                lambda *parts: np.stack(parts), *(arrays[index] for index in batch)
            )
            with timed(timings := {}, "run"):
                middles, accepted = spread(
                    _chains, (substeps, -(-iterations // _BLOCK), False), stacked
                )
            for index, middle, accepts in zip(
                batch, middles[:, :iterations, 0], accepted[:, :iterations], strict=True
            ):
                middle = middle[np.isfinite(middle).all(1)]  # from the first path with any weight
                ess = np.nan_to_num(ess_bulk(middle.T[:, None])).min()
                results[index] = {
                    "acceptance": float(accepts.mean(dtype=float)),
                    "ess": ess,
                    "seconds": timings["run"],
                }
    return results


def _compare(
    constructs: Sequence[Any], cases: list[Case], iterations: int, seed: int
) -> pd.DataFrame:
    check_counts(iterations=iterations, seed=seed)
    constructs = (
        [constructs] if isinstance(constructs, str | Construct | BladtSorensen) else constructs
    )
    jobs = [
        (fitting_construct(construct, case), case) for case in cases for construct in constructs
    ]
    searching = [
        i
        for i, (construct, _) in enumerate(jobs)
        if isinstance(construct, Lindstrom) and construct.gamma is None
    ]
    trials = [(Lindstrom(gamma), jobs[index][1]) for index in searching for gamma in _GAMMAS]
    rates = [result["acceptance"] for result in _run_all(trials, min(iterations, 8192), seed + 1)]
    for index, acceptance in zip(searching, np.reshape(rates, (-1, len(_GAMMAS))), strict=True):
        jobs[index] = (Lindstrom(_GAMMAS[acceptance.argmax()]), jobs[index][1])
    rows = []
    for (construct, case), result in zip(jobs, _run_all(jobs, iterations, seed), strict=True):
        name = type(construct).__name__ if construct.name == "custom" else construct.name
        name += " (once)" * (getattr(construct, "once", False) and name != "gp-n")
        gamma = {"gamma": float(construct.gamma)} if isinstance(construct, Lindstrom) else {}
        rows.append({"construct": name, **case.labels, **result, **gamma})
    return pd.DataFrame(rows)


def compare_bridges(
    sde: SDE,
    *,
    start: Any,
    end: Any,
    duration: float,
    constructs: Sequence[Any],
    substeps: int = 50,
    iterations: int = 100_000,
    observe: Sequence[Law] | None = None,
    precision: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """How well each construct proposes bridges over one interval.

    The result has a row for each: its `acceptance` rate in an independence sampler, the least `ess`
    of a state at the midpoint, and the `seconds` taken, less compilation.

    Args:
        sde: The equation, with numbers for its parameters.
        start: The state at time 0.
        end: The state after `duration` or, with `observe`, the observed values.
        duration: The interval's length.
        constructs: Objects from `sj.bridges`, or the names "em", "mdb", "lb", "rb", "rb-", "gp",
            "gp-mdb", "gp-n", "gp-s", "linearised", "bs" and "bs-approximate". With "lb", the best
            `gamma` is searched for.
        substeps: Euler steps.
        iterations: Of each sampler.
        observe: A law from `sj.obs` for each observed value.
        precision: "float32" or "float64".
        seed: The same seed gives the same result.
    """
    with working_precision(precision):
        return _compare(
            constructs, [make_case(sde, start, end, duration, substeps, observe)], iterations, seed
        )


def sweep_bridges(
    sde: SDE,
    *,
    start: Any,
    cases: Any,
    constructs: Sequence[Any],
    substeps: int | Sequence[int] = 50,
    iterations: int = 100_000,
    observe: Sequence[Law] | None = None,
    precision: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """`compare_bridges` over many cases, in one tidy table, compiling once per construct and shape.

    `cases` has the fields `end`, `duration` and optionally `noise`, which replaces the `sd` of
    every law in `observe`. A dictionary of lists gives all their combinations; a data frame or a
    list of dictionaries gives its rows, and any other field is copied to the result as a label.
    Each case is run at each of `substeps`.
    """
    if isinstance(cases, dict):
        lists = [
            value if isinstance(value, list | tuple | np.ndarray) else [value]
            for value in cases.values()
        ]
        cases = [dict(zip(cases, values, strict=True)) for values in itertools.product(*lists)]
    cases = cases.to_dict("records") if isinstance(cases, pd.DataFrame) else list(cases)
    if not cases or not all({"end", "duration"} <= set(case) for case in cases):
        raise ValueError("Each of `cases` needs an `end` and a `duration`.")
    with working_precision(precision):
        built = []
        for case, steps in itertools.product(cases, np.atleast_1d(substeps).tolist()):
            laws = observe
            if "noise" in case:
                if not observe or not all(hasattr(law, "sd") for law in observe):
                    raise ValueError(
                        "To sweep `noise`, pass `observe` with laws that have an `sd`."
                    )
                laws = [
                    eqx.tree_at(lambda law: law.sd, law, float(case["noise"])) for law in observe
                ]
            made = make_case(sde, start, case["end"], case["duration"], steps, laws)
            end = made.end.item() if made.end.size == 1 else tuple(made.end.tolist())
            built.append(dataclasses.replace(made, labels={**case, "end": end, "substeps": steps}))
        return _compare(constructs, built, iterations, seed)
