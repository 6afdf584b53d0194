"""One unit's effects and path, given its data and each of many draws of the common parameters.

Every draw is a lane with a mode, a normal approximation and a Hamiltonian chain of its own, of
which only the last state is kept. For a linear Gaussian model the chain's first state is exact.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.devices import in_background, thread_count
from .._compile.runtime import as_working, call, is_double, map_arrays
from .._numerics.random import key_from
from ..kernels import split_hmc
from ..likelihoods.guided.likelihood import GuidedLikelihood
from ..model.unit import Site
from ..problem import priors
from ..problem.given import GivenWalk
from ..problem.problem import Point, finite_or_zero_density

WIDTH = 50
"""The lanes of one compiled call, and so also the starts of the search for modes."""

_MOST_MODES, _MOST_ROUNDS, _MOST_MOVES = 3, 60, 192
Values = dict[str, np.ndarray]


def _given(likelihood: GuidedLikelihood, common: dict[str, Array]) -> GuidedLikelihood:
    problem = likelihood.problem
    problem = dataclasses.replace(problem, walk=GivenWalk(problem.walk, common))
    return dataclasses.replace(likelihood, problem=problem)


def _point(effects: Array) -> Point:
    return Point(jnp.zeros(0), effects[None])


def _start(likelihood: GuidedLikelihood, common: Any, noise: Array, hints: Any) -> tuple:
    """Effects at their hints or else drawn about their law, that law's spread, and a reference."""
    likelihood, parts = _given(likelihood, common), [(jnp.zeros(0), jnp.zeros(0))]
    problem = likelihood.problem

    def take(site: Site) -> Array:
        centre, spread = priors.location_and_scale(site.law)
        hint = priors.unconstrain(site.law, hints[site.name])
        drawn = centre + spread * noise[problem.slot(site.name).span]
        free = jnp.where(jnp.isfinite(hint), hint, drawn)
        if site.observed is not None:
            is_free = jnp.isnan(site.observed)
            free, spread = jnp.where(is_free, free, 0.0), jnp.where(is_free, spread, 1.0)
        parts.append((free, spread))
        return site.or_observed(priors.constrain(site.law, free)[0])

    problem.walk(take, map_arrays(lambda part: part[0], problem.covariates))
    effects, spread = map(jnp.concatenate, zip(*parts, strict=True))
    return effects, spread, likelihood.first_reference(_point(effects))


def _evaluate(likelihood: GuidedLikelihood, common: Any, effects: Array, reference: Any) -> tuple:
    likelihood = _given(likelihood, common)

    def objective(effects: Array) -> tuple[Array, Any]:
        point = _point(effects)
        value, moved = likelihood.approximate(point, reference, jnp.asarray(True), 1.0)
        return finite_or_zero_density(value + likelihood.problem.log_prior(point)[1])[0], moved

    (value, moved), gradient = jax.value_and_grad(objective, has_aux=True)(effects)
    return value, gradient, moved


def _move(
    likelihood: GuidedLikelihood, steps: Array, common: Any, mode: tuple, state: Any, *own: Array
) -> tuple:
    likelihood, (centre, root, reference), (seed, angle) = _given(likelihood, common), mode, own

    def log_ratio(position: Array) -> tuple[Array, tuple]:
        white, innovations = jnp.split(position, [len(centre)])
        point = _point(centre + (root * white).sum(-1))
        weight, states = likelihood.log_weights(point, innovations, reference)
        total = weight[0] + likelihood.problem.log_prior(point)[1][0] + 0.5 * white @ white
        return finite_or_zero_density(total), (states, likelihood.problem.values(point))

    state, info = split_hmc.build_kernel(True)(key_from(seed), state, log_ratio, angle, steps)
    return state, info.acceptance_rate, info.is_accepted


def _lanes(function: Callable[..., Any], shared: tuple, lanes: tuple) -> Any:
    return jax.vmap(lambda own: function(*shared, *own))(lanes)


def _run(function: Callable[..., Any], shared: tuple, *lanes: Any) -> Any:
    lanes = as_working(lanes)
    parts = [
        call(_lanes, function, shared, take(lanes, slice(first, first + WIDTH)))
        for first in range(0, len(jax.tree.leaves(lanes)[0]), WIDTH)
    ]
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], tree)


def _where(condition: np.ndarray, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, chosen, other)


class Modes(NamedTuple):
    """By lane."""

    effects: np.ndarray
    spread: np.ndarray  # of their law
    reference: Any
    root: np.ndarray  # of their covariance
    height: np.ndarray

    @property
    def log_mass(self) -> np.ndarray:
        return self.height + np.linalg.slogdet(self.root)[1]


def _curved(evaluate: Callable[..., Any], modes: Modes, gradient: np.ndarray) -> Modes:
    """With the root from differences of gradients. No direction is much wider than its law."""
    steps = (1e-3 if is_double() else 0.1) * np.linalg.norm(modes.root, axis=-1)
    precision = np.zeros(modes.root.shape)
    for j, direction in enumerate(np.eye(steps.shape[1])):
        there = evaluate(modes.effects + steps * direction, modes.reference)[1]
        precision[:, j] = (gradient - there) / steps[:, j, None]
    precision *= modes.spread[:, :, None] * modes.spread[:, None]
    precision = np.where(np.isfinite(precision), precision, np.eye(steps.shape[1]))
    sizes, axes = np.linalg.eigh((precision + precision.swapaxes(1, 2)) / 2)
    root = modes.spread[:, :, None] * axes / np.sqrt(np.maximum(np.abs(sizes), 0.25))[:, None]
    return modes._replace(root=root)


def _climb(likelihood: GuidedLikelihood, common: Values, modes: Modes, period: int) -> Modes:
    """Newton's method, with a new Hessian every `period`, as the reference follows the path."""

    def evaluate(effects: np.ndarray, reference: Any) -> tuple:
        return _run(_evaluate, (likelihood,), common, effects, reference)

    here, reach = evaluate(modes.effects, modes.reference), np.ones(len(modes.effects))
    for done in range(1, _MOST_ROUNDS + 1):
        before, share = here[0], 1.0 if done % 4 and done < 20 else 0.5
        moved = jax.tree.map(lambda a, b, s=share: a + s * (b - a), modes.reference, here[2])
        there = evaluate(modes.effects, moved)
        reference, here = _where(np.isfinite(there[0]), (moved, there), (modes.reference, here))
        modes = modes._replace(reference=reference)
        if modes.effects.size:
            modes = _curved(evaluate, modes, here[1]) if done % period == 1 else modes
            step = np.einsum("lij,lkj,lk->li", modes.root, modes.root, np.nan_to_num(here[1]))
            step *= (
                reach[:, None] / np.maximum(np.abs(step / modes.spread).max(1) / 1.5, 1)[:, None]
            )
            there = evaluate(modes.effects + step, reference)
            is_better = there[0] >= here[0] - 1e-6
            effects, here = _where(is_better, (modes.effects + step, there), (modes.effects, here))
            modes, reach = (
                modes._replace(effects=effects),
                np.minimum(reach * np.where(is_better, 2, 0.25), 1),
            )
        is_moving = (np.abs(here[0] - before) > 0.02) | (reach < 0.5) & (reach > 0.01)
        if done > 1 and (is_moving & np.isfinite(here[0])).mean() <= 0.004 * done:
            break
    return _curved(evaluate, modes, here[1])._replace(height=here[0].astype(float))


def find_modes(
    likelihood: GuidedLikelihood, common: Values, hints: Values, rng: np.random.Generator
) -> Modes:
    """Under one draw's `common` parameters: the distinct modes that have mass, the highest first.

    `hints` are `WIDTH` values of the effects from which to start, or NaN.
    """
    common, size = take(common, np.zeros(WIDTH, int)), likelihood.problem.structure.size(True)
    noise = 1.5 * rng.normal(size=(WIDTH, size))
    effects, spread, reference = _run(_start, (likelihood,), common, noise, hints)
    start = Modes(effects, spread, reference, spread[:, None] * np.eye(size), np.zeros(WIDTH))
    if thread_count() > 1:  # a spare core compiles the chains meanwhile
        idle = (_first_state(likelihood, start), 0, np.ones(WIDTH), np.random.default_rng(0))
        in_background(_moved, likelihood, common, start, *idle)
    modes, kept = _climb(likelihood, common, start, 2), []
    masses = np.nan_to_num(modes.log_mass, nan=-np.inf, neginf=-np.inf)
    for lane in np.argsort(-modes.height):
        away = (modes.effects[lane] - modes.effects[kept])[..., None]
        is_apart = ((np.linalg.solve(modes.root[kept], away) ** 2).sum((1, 2)) > 9).all()
        if is_apart and masses[lane] > masses[kept].max(initial=-np.inf) - 7:
            kept.append(lane)
    return take(modes, np.array(kept[:_MOST_MODES], int))


def modes_by_draw(
    likelihood: GuidedLikelihood, common: Values, found: Modes, lanes: int, rng: np.random.Generator
) -> Modes:
    """Each lane follows every mode to its own parameters, and picks one by its mass."""
    chosen, best = None, np.full(lanes, -np.inf)
    for index in range(len(found.effects)):
        modes = _climb(likelihood, common, take(found, np.full(lanes, index)), 4)
        score = modes.log_mass + rng.gumbel(size=lanes)
        chosen = modes if chosen is None else _where(score > best, modes, chosen)
        best = np.fmax(best, score)
    assert chosen is not None
    return chosen


class Draws(NamedTuple):
    values: Values
    states: np.ndarray  # (lanes, nodes, d); NaN in a lane that found no path
    has_mixed: bool


def _first_state(likelihood: GuidedLikelihood, modes: Modes) -> split_hmc.SplitHMCState:
    """From a density of zero, any first draw of the normal approximation is accepted."""
    problem, (lanes, size) = likelihood.problem, modes.effects.shape
    position = np.zeros((lanes, size + likelihood.innovation_count))
    slots = [slot for slot in problem.structure.slots if slot.per_unit]
    blank = (
        np.full((lanes, len(likelihood.segments.order), len(problem.outline.states)), np.nan),
        {slot.name: np.full((lanes, 1, *slot.shape), np.nan) for slot in slots},
    )
    return split_hmc.SplitHMCState(position, np.full(lanes, -np.inf), position, blank)


def _moved(
    likelihood: GuidedLikelihood,
    common: Values,
    modes: Modes,
    state: split_hmc.SplitHMCState,
    steps: int,
    angles: np.ndarray,
    rng: np.random.Generator,
) -> tuple:
    seeds = rng.integers(2**32, size=(len(angles), 2), dtype=np.uint32)
    shared, mode = (
        (likelihood, np.asarray(steps, np.int32)),
        (modes.effects, modes.root, modes.reference),
    )
    return _run(_move, shared, common, mode, state, seeds, angles)


def sample(
    likelihood: GuidedLikelihood, common: Values, modes: Modes, rng: np.random.Generator
) -> Draws:
    """The chains share one step size, which adapts to them all."""
    state, (lanes, size) = _first_state(likelihood, modes), modes.effects.shape
    angle, rates, accepted, earlier, has_mixed = np.pi / 2, [], np.zeros(lanes), None, False
    for move in range(1, _MOST_MOVES + 1):
        steps = int(np.clip(np.ceil(1.5 / angle), 1, 24))
        angles = np.full(lanes, angle)
        if move > 3:  # a short step now and then frees a chain from a stiff corner
            angles *= np.where(rng.random(lanes) < 0.2, 0.2, 1.2) * rng.uniform(0.6, 1.0, lanes)
        state, rate, is_accepted = _moved(likelihood, common, modes, state, steps, angles, rng)
        rates.append(rate.mean())
        accepted += is_accepted
        if move == 3 and (has_mixed := bool(min(rates) > 0.997)):
            break
        if move >= 3:
            angle = float(np.clip(angle * np.exp(2 * (rates[-1] - 0.85)), 1e-3, 1.0))
        if move in (12, 24, 48, 96, 192):
            now = np.column_stack([state.position[:, :size], *_summaries(state)])
            if earlier is not None and (has_mixed := _is_forgotten(earlier, now, accepted)):
                break
            earlier, accepted = now, np.zeros(lanes)
    states, values = state.aux
    return Draws(take(values, np.s_[:, 0]), states, has_mixed)


def _summaries(state: split_hmc.SplitHMCState) -> list[np.ndarray]:
    """Of the innovations, which unlike the states do not follow each lane's parameters."""
    position = state.position
    return [
        position.sum(1),
        position[:, -(position.shape[1] // 8 + 1) :].sum(1),
        (position**2).sum(1),
    ]


def _is_forgotten(earlier: np.ndarray, now: np.ndarray, accepted: np.ndarray) -> bool:
    """Whether the chains have all moved, kept their law, and lost their memory in between."""
    error, scale = len(now) ** -0.5, now.std(0) + 1e-30
    first, second = ((part - part.mean(0)) / scale for part in (earlier, now))
    is_still = np.abs(now.mean(0) - earlier.mean(0)) < 4.5 * error * scale
    is_lost = (first * second).mean(0) < 0.15 + 2.5 * error
    return bool((is_still & is_lost).all() and (accepted < 2).mean() <= 0.005)
