"""One unit's effects and path, given its data and each of many draws of the population parameters.

Every draw has a mode, a normal approximation and a Hamiltonian chain of its own, of which only the
last state is kept. For a linear Gaussian model the chain's first state is exact.
"""

import dataclasses
import functools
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
from ..optimize import blocks, newton
from ..problem import priors
from ..problem.given import GivenWalk
from ..problem.problem import Point, finite_or_zero_density

WIDTH = 50
"""The draws of one compiled call, and so also the starts of the search for modes."""

_MOST_MODES, _MOST_ROUNDS, _MOST_MOVES = 3, 60, 192
Values = dict[str, np.ndarray]


def _given(likelihood: GuidedLikelihood, common: dict[str, Array]) -> GuidedLikelihood:
    problem = likelihood.problem
    problem = dataclasses.replace(problem, walk=GivenWalk(problem.walk, common))
    return dataclasses.replace(likelihood, problem=problem)


def _point(effects: Array) -> Point:
    return Point(jnp.zeros(0), effects[None])


def _start(likelihood: GuidedLikelihood, common: Any, noise: Array, hints: Any) -> tuple:
    """Effects at their hints or else drawn about their prior, its spread, and a reference."""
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


def _evaluate(
    likelihood: GuidedLikelihood, common: Any, reference: Any, effects: Array
) -> blocks.Blocks:
    """`aux` is a better reference."""
    likelihood = _given(likelihood, common)

    def objective(effects: Array) -> tuple[Array, Any]:
        point = _point(effects)
        value, moved = likelihood.approximate(point, reference, jnp.asarray(True), 1.0)
        return finite_or_zero_density(value + likelihood.problem.log_prior(point)[1])[0], moved

    (value, moved), gradient = jax.value_and_grad(objective, has_aux=True)(effects)
    return blocks.Blocks._make((effects, value, gradient, moved))


def _move(
    likelihood: GuidedLikelihood, steps: Array, common: Any, mode: tuple, *chain: Any
) -> tuple:
    likelihood, (centre, factor, reference) = _given(likelihood, common), mode
    state, seed, angle = chain

    def log_ratio(position: Array) -> tuple[Array, tuple]:
        white, innovations = jnp.split(position, [len(centre)])
        point = _point(centre + (factor * white).sum(-1))
        weight, states = likelihood.log_weights(point, innovations, reference)
        total = weight[0] + likelihood.problem.log_prior(point)[1][0] + 0.5 * white @ white
        return finite_or_zero_density(total), (states, likelihood.problem.values(point))

    state, info = split_hmc.build_kernel(True)(key_from(seed), state, log_ratio, angle, steps)
    return state, info.acceptance_rate, info.is_accepted


def _mapped(function: Callable[..., Any], shared: tuple, by_draw: tuple) -> Any:
    return jax.vmap(lambda row: function(*shared, *row))(by_draw)


def _run(function: Callable[..., Any], shared: tuple, *by_draw: Any) -> Any:
    by_draw = as_working(by_draw)
    parts = [
        call(_mapped, function, shared, take(by_draw, slice(first, first + WIDTH)))
        for first in range(0, len(jax.tree.leaves(by_draw)[0]), WIDTH)
    ]
    return jax.tree.map(lambda *chunks: np.concatenate(chunks), *parts)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], tree)


class Modes(NamedTuple):
    """By draw."""

    effects: np.ndarray
    spread: np.ndarray  # of their prior
    reference: Any
    factor: np.ndarray  # of their covariance
    height: np.ndarray

    @property
    def log_mass(self) -> np.ndarray:
        return self.height + np.linalg.slogdet(self.factor)[1]


def _curved(evaluate: blocks.Evaluate, here: blocks.Blocks, modes: Modes) -> Modes:
    """With the covariance at `here`. No direction is much wider than its prior."""
    steps = (1e-3 if is_double() else 0.1) * np.linalg.norm(modes.factor, axis=-1)
    precision = blocks.precision(evaluate, here, steps) * newton.outer(modes.spread)
    factor = newton.spectral(precision, lambda sizes: np.maximum(np.abs(sizes), 0.25) ** -0.5)
    return modes._replace(factor=modes.spread[:, :, None] * factor)


def _maximised(likelihood: GuidedLikelihood, common: Values, modes: Modes, period: int) -> Modes:
    """Newton's method, with a new Hessian every `period`, as the reference follows the path."""

    def about(reference: Any) -> blocks.Evaluate:
        return functools.partial(_run, _evaluate, (likelihood,), common, reference)

    reference, reach = modes.reference, 1.5 * modes.spread
    here = about(reference)(modes.effects)
    for done in range(1, _MOST_ROUNDS + 1):
        before, share = here.value, 1.0 if done % 4 and done < 20 else 0.5
        moved = jax.tree.map(lambda a, b, s=share: a + s * (b - a), reference, here.aux)
        there = about(moved)(here.position)
        reference, here = blocks.where(np.isfinite(there.value), (moved, there), (reference, here))
        modes = _curved(about(reference), here, modes) if done % period == 1 else modes
        covariance = modes.factor @ newton.transposed(modes.factor)
        here = blocks.uphill(about(reference), here, covariance, 1e-4, reach)[0]
        is_moving = (np.abs(here.value - before) > 0.02) & np.isfinite(here.value)
        if done > 1 and is_moving.mean() <= 0.004 * done:
            break
    found = {"effects": here.position, "reference": reference, "height": here.value.astype(float)}
    return _curved(about(reference), here, modes)._replace(**found)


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
    modes, kept = _maximised(likelihood, common, start, 2), []
    masses = np.nan_to_num(modes.log_mass, nan=-np.inf, neginf=-np.inf)
    for index in np.argsort(-modes.height):
        away = (modes.effects[index] - modes.effects[kept])[..., None]
        is_apart = ((np.linalg.solve(modes.factor[kept], away) ** 2).sum((1, 2)) > 9).all()
        if is_apart and masses[index] > masses[kept].max(initial=-np.inf) - 7:
            kept.append(index)
    return take(modes, np.array(kept[:_MOST_MODES], int))


def modes_by_draw(
    likelihood: GuidedLikelihood, common: Values, found: Modes, count: int, rng: np.random.Generator
) -> Modes:
    """Each draw follows every mode to its own parameters, and picks one by its mass."""
    chosen, best = None, np.full(count, -np.inf)
    for index in range(len(found.effects)):
        modes = _maximised(likelihood, common, take(found, np.full(count, index)), 4)
        score = modes.log_mass + rng.gumbel(size=count)
        chosen = modes if chosen is None else blocks.where(score > best, modes, chosen)
        best = np.fmax(best, score)
    assert chosen is not None
    return chosen


class Draws(NamedTuple):
    values: Values
    states: np.ndarray  # (draws, nodes, d); NaN in a draw that found no path
    has_mixed: bool


def _first_state(likelihood: GuidedLikelihood, modes: Modes) -> split_hmc.SplitHMCState:
    """From a density of zero, any first draw of the normal approximation is accepted."""
    problem, (count, size) = likelihood.problem, modes.effects.shape
    position = np.zeros((count, size + likelihood.innovation_count))
    slots = [slot for slot in problem.structure.slots if slot.per_unit]
    blank = (
        np.full((count, len(likelihood.segments.order), len(problem.outline.states)), np.nan),
        {slot.name: np.full((count, 1, *slot.shape), np.nan) for slot in slots},
    )
    return split_hmc.SplitHMCState(position, np.full(count, -np.inf), position, blank)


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
    mode = (modes.effects, modes.factor, modes.reference)
    return _run(
        _move, (likelihood, np.asarray(steps, np.int32)), common, mode, state, seeds, angles
    )


def sample(
    likelihood: GuidedLikelihood, common: Values, modes: Modes, rng: np.random.Generator
) -> Draws:
    """The chains share one step size, which adapts to them all."""
    state, (count, size) = _first_state(likelihood, modes), modes.effects.shape
    angle, rates, accepted, earlier, has_mixed = np.pi / 2, [], np.zeros(count), None, False
    for move in range(1, _MOST_MOVES + 1):
        steps = int(np.clip(np.ceil(1.5 / angle), 1, 24))
        angles = np.full(count, angle)
        if move > 3:  # a short step now and then frees a chain from a stiff corner
            angles *= np.where(rng.random(count) < 0.2, 0.2, 1.2) * rng.uniform(0.6, 1.0, count)
        state, rate, is_accepted = _moved(likelihood, common, modes, state, steps, angles, rng)
        rates.append(rate.mean())
        accepted += is_accepted
        if move == 3 and (has_mixed := bool(min(rates) > 0.997)):
            break
        if move >= 3:
            angle = float(np.clip(split_hmc.adapted_step(angle, rates[-1], 0.85), 1e-3, 1.0))
        if move in (12, 24, 48, 96, 192):
            now = np.column_stack([state.position[:, :size], *_summaries(state)])
            if earlier is not None and (has_mixed := _is_forgotten(earlier, now, accepted)):
                break
            earlier, accepted = now, np.zeros(count)
    states, values = state.aux
    return Draws(take(values, np.s_[:, 0]), states, has_mixed)


def _summaries(state: split_hmc.SplitHMCState) -> list[np.ndarray]:
    """Of the innovations, which unlike the states do not follow each draw's parameters."""
    position = state.position
    return [
        position.sum(1),
        position[:, -(position.shape[1] // 8 + 1) :].sum(1),
        (position**2).sum(1),
    ]


def _is_forgotten(earlier: np.ndarray, now: np.ndarray, accepted: np.ndarray) -> bool:
    """Whether the chains have all moved, kept their distribution, and lost their memory."""
    error, scale = len(now) ** -0.5, now.std(0) + 1e-30
    first, second = ((part - part.mean(0)) / scale for part in (earlier, now))
    is_still = np.abs(now.mean(0) - earlier.mean(0)) < 4.5 * error * scale
    is_lost = (first * second).mean(0) < 0.15 + 2.5 * error
    return bool((is_still & is_lost).all() and (accepted < 2).mean() <= 0.005)
