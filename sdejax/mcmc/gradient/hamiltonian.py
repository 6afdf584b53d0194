"""What the gradient-based methods share: white coordinates, and the warm-up that refines them."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from ... import _thresholds as thresholds
from ..._compile.runtime import as_working
from ...kernels import split_hmc
from ...optimize import newton
from ...optimize.mode import Mode
from ...problem.batch import Batch
from ...problem.problem import Point, finite_or_zero_density
from ...problem.whitening import Whitening
from ..chains import Chains, Record, joined
from ..method import Stage, Start
from ..sampler import Draw, Sampler
from .hopping import ARCHIVED, hopped

_UNKNOWN = -1e30  # a log density that any proposal improves on


class Hamiltonian(Sampler):
    """Positions are the white parameters, and then any innovations."""

    likelihood: eqx.AbstractVar[Any]
    whitening: Whitening
    step_size: Scalar
    num_steps: Int[Array, ""]
    stable_step: Scalar  # the longest that keeps the acceptance rate up
    duration: Scalar  # of a trajectory
    restart: Bool[Array, ""]  # to stay in place, and only fill in the density and its gradient
    archive: Float[Array, "archived units q"] | None  # of white effects, if the units also hop
    most_rate: Scalar | None = eqx.field(default=None, kw_only=True)  # of acceptance, with kinks
    # Whether the common parameters' prior gives way to N(0, I) in their white coordinates.
    is_tethered: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def log_likelihood(self, point: Point, innovations: Float[Array, " n"]) -> tuple[Array, Any]:
        """By unit, over N(0, I) innovations. The second result is kept for `states`."""

    @abc.abstractmethod
    def states(self, key: PRNGKeyArray, point: Point, kept: Any) -> Float[Array, "nodes d"]: ...

    @property
    def reach(self) -> float:
        return float(np.max(self.step_size * self.num_steps))

    @property
    def work(self) -> float:
        return float(np.max(self.num_steps)) * self.likelihood.work

    @property
    def has_kinks(self) -> bool:
        """Whether the density is rough, as it is for paths that touch a bound."""
        return False

    @property
    def can_follow(self) -> bool:
        return False

    def following(self, states: np.ndarray) -> dict[str, Any]:
        """On the host: a guide about these draws of the states, by series, chain and draw."""
        raise NotImplementedError

    def log_ratio(self, position: Float[Array, " n"]) -> tuple[Scalar, Any]:
        """The log of the posterior's density over that of N(0, I)."""
        white, innovations = jnp.split(position, [self.whitening.size])
        point, log_common, log_effects = self.whitening.place(self.problem, white)
        log_likelihood, kept = self.log_likelihood(point, innovations)
        if self.is_tethered:
            log_common = -0.5 * jnp.sum(white[: len(point.common)] ** 2)
        total = log_common + jnp.sum(log_effects + log_likelihood) + 0.5 * white @ white
        return finite_or_zero_density(total), (point, kept)

    def _hopped(self, key: PRNGKeyArray, position: Float[Array, " n"]) -> Float[Array, " n"]:
        assert self.archive is not None
        ends = [len(self.whitening.centre), self.whitening.size]
        common, effects, innovations = jnp.split(position, ends)

        def log_densities(effects: Array) -> Array:
            point, _, log_effects = self.whitening.place(self.problem, jnp.append(common, effects))
            return finite_or_zero_density(log_effects + self.log_likelihood(point, innovations)[0])

        effects, count = effects.reshape(self.archive.shape[1:]), ~self.restart * self.num_steps
        effects = hopped(key, effects, log_densities, self.archive, count)
        return jnp.concatenate([common, effects.ravel(), innovations])

    def _moved(self, key: PRNGKeyArray, state: Any, size: Scalar, count: Array) -> tuple[Any, Any]:
        """The new state; and the move's report, with its energy."""

        def moved(state: Any, lengths: tuple[Scalar, Array]) -> tuple[Any, tuple]:
            state, *report = split_hmc.transition(key, state, self.log_ratio, *lengths, True)
            return state, tuple(report)

        if self.archive is None:
            return moved(state, (size, count))
        hop_key, key = jr.split(key)
        position = self._hopped(hop_key, state.position)
        state = state._replace(position=position, loglikelihood=jnp.full((), _UNKNOWN))
        # A move of length zero fills in the gradient, without a second copy of it to compile.
        state, infos = jax.lax.scan(
            moved,
            state,
            (jnp.stack([0 * size, size]), jnp.stack([jnp.ones_like(count), count])),
        )
        return state, jax.tree.map(lambda part: part[1], infos)

    def step(
        self, key: PRNGKeyArray, state: split_hmc.SplitHMCState
    ) -> tuple[Any, dict[str, Scalar]]:
        jitter_key, key = jr.split(key)
        jitter = jr.uniform(jitter_key)
        # Most lengths vary enough to break resonance; a few short steps let a stuck chain out.
        size = self.step_size * jnp.where(jitter < 0.04, 0.05 + 10 * jitter, 0.75 + 0.55 * jitter)
        size, count = jnp.where(self.restart, 0.0, size), jnp.where(self.restart, 1, self.num_steps)
        state, (info, energy) = self._moved(key, state, size, count)
        return state, {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "undefined": info.is_undefined,
            "n_steps": count,
            "energy": energy,
            "_strayed": info.has_strayed,
            "_rate_inside": info.acceptance_rate * ~info.has_strayed,
        }

    def steps_for(self, stable: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each series' step size and count."""
        # Series advance in lockstep, so they share a count; the hard ones get shorter trajectories.
        count = np.clip(
            np.ceil(np.quantile(duration / stable, 0.6) - 1e-3), 1, thresholds.MOST_LEAPS
        )
        # Turning a little further, where the steps allow it, makes up for the rejections.
        return np.minimum(1.2 * duration / count, stable), np.full(len(stable), count)

    def draw(self, key: PRNGKeyArray, state: split_hmc.SplitHMCState) -> Draw:
        (point, kept), white = state.aux, state.position[: self.whitening.size]
        gradient = state.gradient[: self.whitening.size] - white
        return Draw(point, self.states(key, point, kept), (white, gradient))


def first_tuning(batch: Batch, mode: Mode) -> dict[str, Any]:
    series, archive = len(mode.root), None
    # A dose that may arrive before or after a measurement can give its unit a mode for each.
    if batch.outline.estimates_doses and mode.point.effects.size:
        archive = batch.generator(9).normal(size=(series, ARCHIVED, *mode.point.effects.shape[1:]))
    flat = np.zeros((series, mode.point.effects[0].size))
    tuning = {
        "whitening": Whitening(mode.point.common, mode.root, flat, flat + 1, mode.guide),
        "step_size": np.full(series, np.pi / 8),
        "num_steps": np.full(series, 4, np.int32),
        "stable_step": np.full(series, np.pi / 8),
        "duration": np.full(series, np.pi / 2),
        "restart": np.zeros(series, bool),
        "archive": archive,
    }
    return as_working(tuning)


def first_states(
    batch: Batch, sampler: Hamiltonian, mode: Mode, chains: int, innovations: int, kept: Any
) -> Start:
    """Chains start wider than the normal approximation. `kept` has one chain's shapes."""
    leading = (len(batch), chains)
    position = batch.generator(1).normal(size=(*leading, sampler.whitening.size + innovations))
    position[..., : mode.root.shape[-1]] *= 2
    point = Point(*(part[0] for part in mode.point))
    aux = jax.tree.map(lambda part: np.zeros(leading + part.shape), (point, kept))
    states = split_hmc.SplitHMCState(position, np.full(leading, _UNKNOWN), 0 * position, aux)
    return Start(sampler, as_working(states), mode)


def restart(chains: Chains, position: np.ndarray) -> np.ndarray:
    """Put the chains at `position`, or as near to the centre as it takes for a positive density."""
    series = len(position)
    chains.tune(restart=np.ones(series, bool))
    lost = np.ones(position.shape[:2], bool)
    for shrink in (1, 0.8, 0.6, 0.5, 0.3, 0.1, 0):
        position = np.where(lost[..., None], shrink * position, position)
        chains.states = chains.states._replace(
            position=as_working(position), loglikelihood=as_working(np.full(lost.shape, _UNKNOWN))
        )
        chains.advance(1, 1)
        lost = chains.states.loglikelihood <= _UNKNOWN / 2
        if not lost.any():
            break
    if lost.any():  # copy a chain that did find one
        donor = np.where(lost, lost.argmin(1)[:, None], np.arange(lost.shape[1]))
        chains.states = jax.tree.map(
            lambda part: part[np.arange(series)[:, None], donor], chains.states
        )
    chains.tune(restart=np.zeros(series, bool))
    return lost.all(1)


def _begin(chains: Chains) -> None:
    lost = restart(chains, chains.states.position)
    chains.faults = dict.fromkeys(np.flatnonzero(lost).tolist()) | chains.faults


def _adapt_step(chains: Chains, record: Record, weight: float) -> None:
    """The energy error grows as the step squared, so one acceptance rate says what step to take."""
    sampler = chains.sampler
    means = {name: values.mean((1, 2)) for name, values in record.statistics.items()}
    strayed = means.get("_strayed", means["undefined"])
    rate = means.get("_rate_inside", means["acceptance_rate"]) - means["diverging"]
    # Long steps can blow up, but no step size keeps a trajectory from crossing a boundary.
    excused = strayed * np.where(sampler.num_steps < 4, 0.75, 1.0)
    rate = np.clip((rate + 0.04 * excused) / (1 - 0.95 * excused), 0.01, 0.999)
    # A posterior that needs many steps has stiff corners, where a low rate means a stuck chain.
    target = np.interp(sampler.duration / sampler.stable_step, (1.5, 5), (0.8, 0.92))
    if sampler.has_kinks:  # which no step is short enough to follow
        rough = np.interp(sampler.duration / sampler.stable_step, (8, 24), (0.92, 0.6))
        target = np.minimum(np.minimum(target, rough), sampler.most_rate)
    wanted = split_hmc.adapted_step(sampler.step_size, rate, target)
    share = np.where(rate < 0.3, 1.0, weight)
    stable = np.clip(sampler.stable_step ** (1 - share) * wanted**share, 1e-6, np.pi / 2)
    duration = np.where(
        (strayed > 0.6) & (means["acceptance_rate"] < 0.2), 0.7 * sampler.duration, sampler.duration
    )
    _set_steps(chains, stable, np.maximum(duration, 0.02))


def _set_steps(chains: Chains, stable: np.ndarray, duration: np.ndarray) -> None:
    size, count = chains.sampler.steps_for(stable, duration)
    chains.tune(
        stable_step=stable, duration=duration, step_size=size, num_steps=count.astype(np.int32)
    )


def run_adapting(chains: Chains, rounds: int, weight: float) -> Record:
    records, length = [], max(3, -(-40 // chains.seeds.shape[1]))
    for _ in range(rounds):
        records.append(chains.run(length, 1))
        _adapt_step(chains, records[-1], weight)
    return joined(records)


def _rewhiten(chains: Chains, record: Record) -> None:
    """Match the draws' covariance to the inverse of their gradients'.

    For a normal posterior the two agree at any sample size, so this needs few draws.
    """
    sampler = chains.sampler
    old: Any = sampler.whitening
    size = old.centre.shape[1]
    draws, gradients = (
        newton.finite(part).reshape(len(part), part.shape[1] * part.shape[2], -1)
        for part in record.draw.working
    )
    count, mean, pull = draws.shape[1], draws.mean(1), gradients.mean(1)
    draws, gradients = draws - mean[:, None], gradients - pull[:, None]

    def covariance(x: np.ndarray) -> np.ndarray:
        return (newton.transposed(x[..., :size]) @ x[..., :size] + 5 * np.eye(size)) / (count + 5)

    def variance(x: np.ndarray) -> np.ndarray:
        return ((x[..., size:] ** 2).sum(1) + 5) / (count + 5)

    half = newton.spectral(covariance(gradients), lambda v: np.sqrt(np.maximum(v, 1e-12)))
    inverse = np.linalg.inv(half)
    middle = newton.spectral(
        half @ covariance(draws) @ half, lambda v: np.sqrt(np.maximum(v, 1e-12))
    )
    root = newton.spectral(inverse @ middle @ inverse, lambda v: np.sqrt(np.maximum(v, 1e-12)))
    scale = (variance(draws) / variance(gradients)) ** 0.25
    # The gradient has mean zero, so it serves as a control variate for the mean.
    centre = mean[:, :size] + newton.times(root, np.clip(newton.times(root, pull[:, :size]), -1, 1))
    shift = mean[:, size:] + scale * np.clip(scale * pull[:, size:], -1, 1)

    def rewhitened(white: np.ndarray) -> np.ndarray:
        common = (white[..., :size] - centre[:, None]) @ np.linalg.inv(root)
        return np.concatenate(
            [common, (white[..., size:] - shift[:, None]) / scale[:, None]], axis=-1
        )

    whitening = dataclasses.replace(
        old,
        centre=old.centre + newton.times(old.root, centre),
        root=old.root @ root,
        shift=old.shift + old.scale * shift,
        scale=old.scale * scale,
    )
    # Where the tails are heavier than the gradients suggest, trajectories must be longer.
    spreads = rewhitened(draws).std(1)
    widest = np.maximum(
        spreads[:, :size].max(1, initial=1),
        np.quantile(spreads, 0.9, axis=1) if spreads.size else 1,
    )
    undefined = record.statistics["undefined"].mean((1, 2))
    duration = np.pi / 2 * np.where(undefined > 0.3, 1, np.clip(widest, 1, 3))
    if sampler.has_kinks:  # a longer one would meet more of them
        duration = np.where(sampler.most_rate < 1, np.pi / 2, duration)
    duration = np.where(undefined > 0.6, sampler.duration, duration)
    chains.tune(whitening=whitening)
    _archive(chains, rewhitened(draws + mean[:, None]))
    _set_steps(chains, sampler.stable_step, duration)
    position = np.array(chains.states.position, float)
    position[..., : old.size] = rewhitened(position[..., : old.size])
    restart(chains, position)


def _archive(chains: Chains, white: np.ndarray) -> None:
    """From draws of the white parameters, by series."""
    if (old := chains.sampler.archive) is not None:
        chosen = np.linspace(0, white.shape[1] - 1, ARCHIVED).astype(int)
        chains.tune(archive=white[:, chosen, -old[0, 0].size :].reshape(old.shape))


def _spare_steps(chains: Chains) -> None:
    """Kinks reject a share of the trajectories, however short their steps. Accept that share."""
    sampler = chains.sampler
    if not sampler.has_kinks or len(chains.seeds) > 1 or sampler.num_steps[0] < 14:
        return
    coarse, stable = copy.copy(chains), np.minimum(4 * sampler.stable_step, sampler.duration / 5)
    _set_steps(coarse, stable, sampler.duration)
    before, after = (
        trial.run(16, 1).statistics["acceptance_rate"].mean() for trial in (chains, coarse)
    )
    if before < 0.7 and after > max(0.7 * before, 0.15):
        chains.sampler = coarse.sampler
        chains.tune(most_rate=np.full(1, 0.85 * min(before, after)))


def _settle(chains: Chains) -> None:
    """A chain that began on a cliff never moves, and its gradient would ruin the whitening."""
    for shrink in (0.4, 0.0, None):
        rates = run_adapting(chains, 4, 0.7).statistics["acceptance_rate"]
        rates = rates[..., rates.shape[-1] // 2 :].mean(-1)
        is_stuck = (rates < 1e-3) & (rates.max(1, keepdims=True) > 0.3)
        if shrink is None or not is_stuck.any():
            break
        restart(chains, chains.states.position * np.where(is_stuck, shrink, 1)[..., None])
    _spare_steps(chains)


def follow(chains: Chains) -> None:
    """The search's path is a mode, which can be far from the mean. Keep whichever guides better."""

    def trial() -> tuple[Record, float]:
        record = joined([chains.advance(1, 1) for _ in range(12)])
        return record, record.statistics["acceptance_rate"][..., 2:].mean()

    record, before = trial()
    kept = chains.sampler, chains.states
    chains.tune(**chains.sampler.following(record.draw.states))
    if restart(chains, chains.states.position).any() or not trial()[1] > before:
        chains.sampler, chains.states = kept


def _window(rounds: int, is_last: bool, chains: Chains) -> None:
    if not is_last and chains.sampler.can_follow and chains.sampler.num_steps.max() > 4:
        follow(chains)
    _rewhiten(chains, run_adapting(chains, rounds, 0.35))
    _spare_steps(chains)


def _finish(worth: float, chains: Chains) -> None:
    run_adapting(chains, 3, 0.5)
    record = run_adapting(chains, 12, 0.15)
    white = record.draw.working[0]
    _archive(chains, white.reshape(len(white), white.shape[1] * white.shape[2], -1))
    chains.choose_thinning(record, worth, most=thresholds.MOST_THINNING)
    steps, work = int(chains.sampler.num_steps.max()), chains.sampler.likelihood.work
    if (
        len(chains.seeds) == 1
        and (chains.thin > 1 or steps > 3)
        and steps * work < thresholds.DEAR_DRAW
    ):
        # So short a pilot overrates chains that mix slowly.
        thin = chains.thin
        chains.choose_thinning(
            chains.run(1000 // max(chains.seeds.shape[1], 4)), worth, most=thresholds.MOST_THINNING
        )
        chains.thin = max(chains.thin, thin * 2 // 3)
    # Many steps or rejections mean corners that so short a pilot may have missed. Where draws are
    # cheap, allow for that. A batch runs its slow series again instead.
    margin = min(steps / max(record.statistics["acceptance_rate"].mean(), 0.1) // 2, 4)
    affordable = thresholds.CHEAP_DRAW // max(steps * work, 1) * (len(chains.seeds) == 1)
    chains.thin = max(chains.thin, int(min(chains.thin * margin, affordable)))


def warm_up(worth: float, lengths: tuple[int, ...] = (5, 9, 18)) -> Sequence[Stage]:
    windows = (functools.partial(_window, rounds, rounds == lengths[-1]) for rounds in lengths)
    return [_begin, _settle, *windows, functools.partial(_finish, worth)]
