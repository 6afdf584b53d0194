"""What the Gibbs-type methods share: their moves of the parameters, and their warm-up.

Population parameters move with the standardised effects held, all units' effects move at once, and
the effects' distributions are then drawn with the effects themselves held. So the non-centred and
the centred form are interwoven, and whichever suits the data does the mixing.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, call_each
from ...bridges.constructs import construct_named
from ...data.segments import timeline
from ...diagnostics.convergence import ess_bulk
from ...kernels import pseudo_marginal
from ...kernels.pseudo_marginal import PseudoMarginalState
from ...likelihoods.bridged.likelihood import Bridging, Nodes
from ...optimize import newton
from ...optimize.mode import Mode
from ...problem.batch import Batch
from ...problem.problem import Point, Problem
from ...problem.whitening import EffectsGuide
from ..chains import Chains, Record, joined
from ..method import Stage
from ..sampler import Sampler
from .conditionals import Conditionals, choose_conditionals, draw_wisharts, total_log_prior

_WORTH = 0.2  # of a draw, in independent ones
_BEST_RATE = 0.27  # for steps of nearly fixed length, in any dimension
_MOST_THINNING, _MOST_THINNING_IN_WARM_UP = 500, 40


class Blocked(Sampler):
    guide: EffectsGuide
    root: Float[Array, "p p"]  # of the population parameters' covariance
    scale: Scalar  # of their random walk
    effect_roots: Float[Array, "units q q"]
    effect_scales: Float[Array, " units"]
    conditionals: Conditionals
    wisharts: tuple[str, ...] = eqx.field(static=True)

    def walk_common(
        self, key: PRNGKeyArray, point: Point, noise: Any, aux: tuple, estimate: Callable, rho: Any
    ) -> tuple[Point, Any, tuple, Any]:
        """`estimate(point, noise)` gives a new `aux`, led by each unit's log likelihood."""
        standard, log_jacobian = self.guide.standardise(self.problem, point)

        def total(point: Point, log_jacobian: Array, aux: tuple) -> tuple[Scalar, tuple]:
            return total_log_prior(self.problem, point) + jnp.sum(log_jacobian + aux[0]), (
                point,
                aux,
            )

        def logdensity(common: Array, noise: Any) -> tuple[Scalar, tuple]:
            point, log_jacobian = self.guide.place(self.problem, common, standard)
            return total(point, log_jacobian, estimate(point, noise))

        start = PseudoMarginalState(point.common, noise, *total(point, log_jacobian, aux))
        moved, info = pseudo_marginal.build_kernel()(
            key, start, logdensity, self.scale * self.root, rho
        )
        return moved.aux[0], moved.noise, moved.aux[1], info

    def walk_effects(
        self,
        key: PRNGKeyArray,
        point: Point,
        noise: Any,
        aux: tuple,
        estimate: Callable,
        rho: Any,
        owners: Any,
    ) -> tuple[Point, Any, tuple, Any]:
        def total(effects: Array, aux: tuple) -> tuple[Array, tuple]:
            return self.problem.log_prior(Point(point.common, effects))[1] + aux[0], aux

        def logdensity(effects: Array, noise: Any) -> tuple[Array, tuple]:
            return total(effects, estimate(Point(point.common, effects), noise))

        start = PseudoMarginalState(point.effects, noise, *total(point.effects, aux))
        roots = self.effect_scales[:, None, None] * self.effect_roots
        moved, info = pseudo_marginal.build_kernel()(key, start, logdensity, roots, rho, owners)
        return Point(point.common, moved.position), moved.noise, moved.aux, info

    def draw_common(
        self, keys: Any, point: Point, logdensity: Scalar, conditional: Callable
    ) -> Point:
        """The conjugate draws. `conditional` is as for `Conditionals.sweep`, and two keys serve."""
        common, _ = self.conditionals.sweep(keys[0], point.common, logdensity, conditional)
        return draw_wisharts(keys[1], self.problem, Point(common, point.effects), self.wisharts)

    def draw_from(self, keys: Any, point: Point, log_density: Callable[[Point], Scalar]) -> Point:
        """Likewise, where one density serves for every coordinate."""

        def density(common: Array) -> Scalar:
            return log_density(Point(common, point.effects))

        return self.draw_common(keys, point, density(point.common), lambda *_: density)

    def rescale(self, record: Record, weight: float) -> dict[str, Any]:
        """On the host: new step scales, from the acceptance rates of a round."""
        return {
            "scale": towards(self.scale, record.statistics["acceptance_rate"], weight),
            "effect_scales": towards(self.effect_scales, record.draw.working["effects"], weight),
        }


def towards(scale: Any, rates: np.ndarray, weight: float) -> np.ndarray:
    """Move a random walk's scale towards the best acceptance rate."""
    return np.minimum(scale * np.exp(3 * weight * (rates.mean((1, 2)) - _BEST_RATE)), 20.0)


def first_tuning(batch: Batch, mode: Mode, spread: float = 2.38) -> dict[str, Any]:
    sizes = [max(batch.structure.size(per_unit), 1) for per_unit in (False, True)]
    tuning = {
        "guide": mode.guide,
        "root": mode.root,
        "scale": np.full(len(batch), spread / np.sqrt(sizes[0])),
        "effect_roots": mode.effects_root,
        "effect_scales": np.full(mode.effects_root.shape[:2], 2.38 / np.sqrt(sizes[1])),
    }
    return {**as_working(tuning), "wisharts": batch.outline.wisharts}


def common_conditionals(
    batch: Batch, mode: Mode, density: Callable[[Point], Any], wanted: np.ndarray, **options: Any
) -> tuple[Conditionals, np.ndarray]:
    """For the wanted population coordinates, less those that are drawn as a Wishart matrix."""
    wanted = wanted.copy()
    for slot in batch.structure.slots:
        if slot.name in batch.outline.wisharts:
            wanted[slot.span] = False
    return choose_conditionals(
        lambda common: density(as_working(Point(common, mode.point.effects))),
        mode.point.common,
        np.linalg.norm(mode.root, axis=-1),
        np.flatnonzero(wanted),
        **options,
    )


def first_points(batch: Batch, mode: Mode, chains: int) -> Point:
    noise = batch.generator(1).normal(size=(len(batch), chains, mode.root.shape[-1]))
    common = mode.point.common[:, None] + 0.5 * newton.times(mode.root[:, None], noise)
    return as_working(Point(common, np.repeat(mode.point.effects[:, None], chains, axis=1)))


def bridging(batch: Batch, construct: Any, known_end: bool) -> Bridging:
    chosen = construct_named(construct, known_end)
    stacked = jax.tree.map(lambda x: np.full(len(batch), x) if isinstance(x, float) else x, chosen)
    return as_working(
        Bridging(stacked, batch.most_steps, batch.has_equal_steps, bool(len(batch.outline.exact)))
    )


def nodes_of(batch: Batch) -> Nodes:
    def one(problem: Problem, data: Any) -> Nodes:
        return Nodes(
            problem,
            as_working(timeline(data)),
            data.unit,
            np.isin(np.arange(len(data.unit)), data.first),
        )

    return batch.stack(one)


def _singular(name: str) -> ValueError:
    return ValueError(
        f"The method {name!r} divides by the Euler density, so it needs noise of full rank, and "
        "this model's is singular. Use `method='hmc'`, which takes noise of any rank."
    )


def check_options(rho: float, samples: int | None) -> None:
    if not 0 <= rho < 1:
        raise ValueError(f"`rho` must be at least 0 and below 1, not {rho!r}.")
    if samples is not None and (not isinstance(samples, int) or samples < 1):
        raise ValueError(f"`particles` must be a whole number, 1 or more, not {samples!r}.")


def check_noise_count(name: str, batch: Batch) -> None:
    if batch.structure.noises < len(batch.outline.states) - len(batch.structure.conserved or ()):
        raise _singular(name)


def local_covariances(name: str, nodes: Nodes, mode: Mode, states: np.ndarray) -> np.ndarray:
    """Refuses noise that is singular all along the path."""
    covariances, full_rank = call_each(
        Nodes.local_covariances, nodes, mode.point, as_working(states)
    )
    real = np.asarray(nodes.timeline.steps) > 0
    if real.any() and not full_rank[real].any() and not mode.faults:
        raise _singular(name)
    return newton.finite(covariances)


def _run_adapting(chains: Chains, rounds: int, weight: float) -> Record:
    records = []
    for _ in range(rounds):
        records.append(chains.run(max(3, -(-60 // chains.seeds.shape[1]))))
        chains.tune(**chains.sampler.rescale(records[-1], weight))
    return joined(records)


def begin(chains: Chains) -> None:
    """Chains start with density zero, and so accept the first proposal that has any."""
    _run_adapting(chains, 3, 1.0)
    dead = ~np.isfinite(chains.sampler.terms(chains.states))
    lost, series = dead.any(2), np.arange(len(dead))[:, None]
    donor = np.where(lost, lost.argmin(1)[:, None], np.arange(lost.shape[1]))
    chains.states = jax.tree.map(lambda part: part[series, donor], chains.states)
    chains.faults = {
        int(i): int(dead[i, 0].argmax()) for i in np.flatnonzero(lost.all(1))
    } | chains.faults


def scout(chains: Chains, draws: int, thin: int) -> list[Record]:
    """Take long steps in one coordinate at a time.

    Where the data let a rate vanish, its logarithm has a long tail that the mode's curvature does
    not show. Steps of the mode's shape seldom enter it, so they would never be widened.
    """
    factor, records = chains.sampler.root, []
    for is_long in np.eye(size := factor.shape[-1], dtype=bool):
        chains.tune(root=np.where(is_long, 3.0, 0.3)[:, None] * factor)
        records.append(chains.run(-(-draws // size), thin))
    chains.tune(root=factor)
    return records


def learn_covariance(chains: Chains, record: Record) -> None:
    """Blend the covariances with the draws', as far as those are worth it."""
    sampler = chains.sampler
    common = newton.finite(record.draw.point.common)
    flat, size = (
        common.reshape(len(common), common.shape[1] * common.shape[2], -1),
        common.shape[-1],
    )
    if size:
        ess = np.median(np.nan_to_num(ess_bulk(np.moveaxis(common, -1, 1))), axis=1)[:, None, None]
        centred, weight = flat - flat.mean(1, keepdims=True), ess / (ess + 10 * size)
        covariance = weight * newton.transposed(centred) @ centred / flat.shape[1]
        covariance += (1 - weight) * sampler.root @ newton.transposed(sampler.root)
        width = np.sqrt(newton.diagonal(covariance))
        chol = width[..., None] * np.linalg.cholesky(
            covariance / newton.outer(width) + 1e-12 * np.eye(size)
        )
        chains.tune(
            root=chol,
            conditionals=dataclasses.replace(
                sampler.conditionals, centre=flat.mean(1), width=width
            ),
        )


def _window(rounds: int, chains: Chains) -> None:
    record = _run_adapting(chains, rounds, 0.5)
    learn_covariance(chains, record)
    record = record._replace(draw=record.draw._replace(states=None))  # no tuning waits for them
    chains.choose_thinning(record, _WORTH, most=min(6 * chains.thin, _MOST_THINNING_IN_WARM_UP))


def _finish(rounds: int, chains: Chains) -> None:
    chains.choose_thinning(_run_adapting(chains, rounds, 0.15), _WORTH, most=_MOST_THINNING)


def warm_up(rounds: tuple[int, ...] = (4, 6, 10, 10)) -> Sequence[Stage]:
    return [
        begin,
        *(functools.partial(_window, count) for count in rounds[:-1]),
        functools.partial(_finish, rounds[-1]),
    ]
