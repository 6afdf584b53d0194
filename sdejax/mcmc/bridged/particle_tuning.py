"""How many particles a pseudo-marginal chain needs, and how its noise should be correlated.

Both are chosen for effective draws at a given cost, from the noise that the log acceptance ratio is
found to have. Its variance falls as one over the particles.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy
from jaxtyping import Array, Float
from scipy.special import logsumexp

from ..._compile.runtime import as_working, call, vmap
from ..._numerics.random import key_from, seeds
from ...kernels import crank_nicolson
from ...likelihoods.bridged.likelihood import FilteredLikelihood
from ...problem.problem import Point

MOST_PARTICLES = 4096
CORRELATIONS = (0.5, 0.8, 0.9, 0.97, 0.99)

_GAMMAS = (0.0, 0.1, 1.0)  # of Lindström's bridge, which at 0 is the modified diffusion bridge
_REPLICATES = 16
_OVERHEAD = 6  # the cost of a filter's loop, in particles
_GREATEST_SQUARE = 64.0  # counted for a filter whose particles all died


def _ratios(
    particles: int,
    rhos: Array,
    likelihood: FilteredLikelihood,
    point: Point,
    other: Array,
    seeds: Array,
) -> tuple[Array, Array]:
    """Log ratios for a move of `point.common` to `other`, and which nodes were reached."""
    # The first estimate is the ratios' denominator.
    rhos, moves = jnp.append(1.0, rhos), jnp.arange(len(rhos) + 1) > 0

    def series(likelihood: FilteredLikelihood, point: Point, other: Array) -> tuple[Array, Array]:
        def replicate(seed: Array) -> tuple[Array, Array]:
            keys, shapes = jr.split(key_from(seed)), likelihood.noise_shapes(particles)
            blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape), shapes)
            noise = crank_nicolson.propose(keys[0], blank, 0.0)

            def estimate(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                total, _, terms = likelihood.estimate(
                    point._replace(common=jnp.where(inputs[1], other, point.common)),
                    crank_nicolson.propose(keys[1], noise, inputs[0]),
                )
                return total, jnp.isfinite(terms)

            totals, alive = jax.lax.map(estimate, (rhos, moves))
            return totals[1:] - totals[0], alive.any(0)

        return jax.lax.map(replicate, seeds)

    return vmap(series)(likelihood, point, other)


class RatioNoise(NamedTuple):
    """Variances of a move's log ratio, times the particles with which they were measured."""

    rhos: tuple[float, ...]
    renewed: Float[np.ndarray, "draws rhos"]  # for one of the noisier units
    held: float  # what lasts while the noise is unchanged, over all units, for each parameter
    faults: dict[int, Any]  # series that no filter got through, and the node at fault

    def best(self, particles: int | None = None) -> tuple[int, float]:
        """The count, unless it is given, and the correlation with the least cost of a draw."""
        counts = np.arange(2, MOST_PARTICLES + 1) if particles is None else np.array([particles])
        rhos, each = np.array(self.rhos), 1 / counts[:, None]
        # A chain lingers for a time that is exponential in the variance, so its worst draws count
        # most. This rate puts the optimum of a plain chain at an s.d. of 1.3 for the log estimate.
        lingering = logsumexp(0.3 * self.renewed[:, None] * each, axis=0)
        # The noise shifts the parameters' posterior, and that part mixes only as it is renewed.
        dragging = np.log1p(0.4 * self.held * each * rhos / (1 - rhos))
        costs = np.log(counts + _OVERHEAD)[:, None] + lingering + dragging
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        return int(counts[row]), self.rhos[column]


def _falling(rhos: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The nearest curve that falls with ρ. Its parts are held noise, resampling and the bridges."""
    parts = np.stack([np.ones_like(rhos), np.sqrt(1 - rhos), 1 - rhos], axis=1)
    return parts @ scipy.optimize.nnls(parts, variances)[0]


def measure(
    likelihood: FilteredLikelihood, draws: Point, particles: int, rhos: tuple[float, ...], seed: int
) -> RatioNoise:
    """At `draws`, with axes (series, draws). Each moves towards the next, as a proposal might."""
    _, count, size = draws.common.shape
    share = min(1.0, np.sqrt(3 / max(size, 1)))
    others = draws.common + share * (np.roll(draws.common, 1, axis=1) - draws.common)
    tried = np.array([*rhos, 1.0] if any(rhos) else rhos)
    results = [
        call(
            _ratios,
            particles,
            as_working(tried),
            likelihood,
            *as_working((Point(*(part[:, i] for part in draws)), others[:, i])),
            keys,
        )
        for i, keys in enumerate(seeds(seed, 1, count, _REPLICATES))
    ]
    ratios, alive = map(np.stack, zip(*results, strict=True))  # draws, series, replicates, ...
    usable = np.isfinite(ratios)
    ratios = np.where(usable, ratios, 0.0)
    centre = ratios.sum(2, keepdims=True) / np.maximum(usable.sum(2, keepdims=True), 1)
    squares = np.where(
        usable, np.minimum((ratios - centre) ** 2, _GREATEST_SQUARE), _GREATEST_SQUARE
    )
    variances = particles * squares.sum(2) / (_REPLICATES - 1)  # draws, series, rhos, units
    # With one state, sorting makes the estimate nearly smooth in the parameters. Otherwise most of
    # what their move changes is the resampling, which the next move changes again.
    problem = likelihood.problem
    is_smooth = problem.units == 1 and len(problem.free_states) == 1 and likelihood.sort
    lasting = 1.0 if is_smooth else 0.05
    renewed = variances[:, :, : len(rhos)]
    if is_smooth and any(rhos):  # what is held must not count twice
        renewed = np.maximum(renewed - variances[:, :, -1:], renewed / 4)
    # Units are ranked over all draws, or their sampling error would be taken for their spread.
    level = _falling(np.array(rhos), np.quantile(renewed.mean(0), 0.9, axis=(0, 2)))
    profile = renewed.mean((1, 2, 3))[:, None]
    dead = ~np.asarray(alive.any((0, 2)))
    return RatioNoise(
        rhos,
        level * profile / np.maximum(profile.mean(0), 1e-300),
        lasting * float(np.median(variances[:, :, -1].sum(-1))) / max(size, 1),
        {int(i): int(dead[i].argmax()) for i in np.flatnonzero(dead.any(1))},
    )


def best_blend(
    likelihood: FilteredLikelihood, draws: Point, particles: int, rhos: tuple[float, ...], seed: int
) -> FilteredLikelihood:
    """With the blend of Lindström's bridge that gives the quietest ratios.

    The modified diffusion bridge extends the drift in a line. Where states revert within an
    interval it overshoots, and its weights have a tail that more particles hardly shorten.
    """
    best, least = likelihood, np.inf
    for gamma in as_working(_GAMMAS):
        trial = eqx.tree_at(
            lambda each: each.bridging.construct.gamma,
            likelihood,
            np.full(len(draws.common), gamma),
        )
        variance = measure(trial, draws, particles, rhos, seed).renewed.mean()
        if variance < 0.7 * least:  # a smaller gain may be chance
            best, least = trial, variance
    return best


def has_stuck(rates: Float[np.ndarray, "series chains draws"], thin: int) -> bool:
    """Whether a chain all but stopped for a hundred moves: the sign of a heavy-tailed estimate."""
    windows = np.lib.stride_tricks.sliding_window_view(rates, 100 // thin, axis=-1)
    return bool(np.median(windows.mean(-1).min((1, 2))) < 0.005)
