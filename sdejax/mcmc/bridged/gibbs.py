"""Baltazar-Larios, Bladt and Sørensen's Gibbs sampler, for one state, on the Lamperti scale."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from ..._compile.runtime import as_working, call_each, map_arrays, select
from ..._numerics.leaves import Leaf
from ..._numerics.split_mix import bulk_normal
from ...bridges.crossing import BladtSorensen, Gap, move_bridges, stationary_law
from ...kernels import acpmmh
from ...kernels._common import MetropolisInfo, metropolis
from ...kernels.acpmmh import AugmentedState
from ...likelihoods.bridged.lamperti import (
    bending_gains,
    brownian_residuals,
    drift_pace,
    each_interval,
    grid_statistics,
    lamperti_transitions,
    unit_densities,
)
from ...model.forcing import with_inputs
from ...optimize.mode import Mode
from ...paths.lamperti import Lamperti, depends_on_argument
from ...problem.batch import Batch
from ...problem.problem import Point
from ..method import Method, Stage, Start
from . import blocked
from .conditionals import PATH, Conditionals, choose_conditionals, roles
from .nodes import NodeSampler, NodeState, check_exact_columns, off_path, prepare

_BRIDGES = {"brownian": None, "bs": BladtSorensen(), "bs-approximate": BladtSorensen(exact=False)}


class GibbsSampler(NodeSampler):
    """A state's `innovations` are the paper's Y*: the bridges, less straight lines.

    Under small noise a bridge keeps to the drift's curve, and no proposal about a line would be
    accepted. In the intervals that are `bent`, that curve is subtracted too.
    """

    effect_conditionals: Conditionals
    on_path: Bool[Leaf, " p"]
    bent: Bool[Leaf, " nodes"] | None
    bridge: BladtSorensen | None = eqx.field(static=True)
    has_unknown_states: bool = eqx.field(static=True)
    holds_common: bool = eqx.field(static=True, default=False)  # for the E-step of EM

    def log_transitions(
        self, point: Point, states: Array, innovations: Array
    ) -> Float[Array, " nodes"]:
        return lamperti_transitions(self.nodes, point, states, innovations, self.bent)

    def _draw_common(self, key: PRNGKeyArray, state: AugmentedState) -> Point:
        effects = state.position.effects

        def conditional(now: Array, logdensity: Scalar, index: Array) -> Callable[[Array], Scalar]:
            held = logdensity - off_path(self.nodes, Point(now, effects), state.states)

            def density(common: Array) -> Scalar:
                point = Point(common, effects)
                on_path = jax.lax.cond(
                    self.on_path[index],
                    lambda: self.log_transitions(point, *state[1:3]).sum(),
                    lambda: held,
                )
                return on_path + off_path(self.nodes, point, state.states)

            return density

        total = self.target.log_prior(state.position) + jnp.sum(
            state.transitions + state.observations
        )
        return self.draw_common(jr.split(key), state.position, total, conditional)

    def _draw_effects(self, key: PRNGKeyArray, state: AugmentedState) -> AugmentedState:
        if not state.position.effects.size:
            return state
        common, effects = state.position

        def density(effects: Array) -> Array:
            return unit_densities(self.nodes, Point(common, effects), *state[1:3], self.bent)[1]

        now = self.problem.log_prior(state.position)[1] + self.problem.by_unit(
            state.transitions + state.observations, self.nodes.unit
        )
        effects, _ = self.effect_conditionals.sweep(key, effects, now, lambda *_: density)
        return acpmmh.evaluate(self.target, Point(common, effects), *state[1:3])

    def _move_by_brownian_bridges(
        self, key: PRNGKeyArray, state: AugmentedState
    ) -> tuple[AugmentedState, MetropolisInfo]:
        (noise_key, accept_key), (point, states, residuals) = jr.split(key), state[:3]
        noise = bulk_normal(noise_key, (residuals.shape[1] + 1, len(states)))
        fresh = brownian_residuals(self.nodes, noise)
        # Fast reversion makes the true bridge far narrower, so only a part of it is renewed.
        share = jnp.minimum(4 / drift_pace(self.nodes, point, states).reversion, 1)[:, None]
        proposal = jnp.sqrt(1 - share**2) * residuals + share * fresh
        transitions = self.log_transitions(point, states, proposal)
        info = metropolis(accept_key, transitions, state.transitions)
        residuals, transitions = select(
            info.is_accepted, (proposal, transitions), (residuals, state.transitions)
        )
        return state._replace(innovations=residuals, transitions=transitions), info

    def _move_bridges(
        self, key: PRNGKeyArray, state: AugmentedState
    ) -> tuple[AugmentedState, MetropolisInfo, Array]:
        """Also gives whether each interval fell back on a Brownian bridge."""
        if self.bridge is None:
            return *self._move_by_brownian_bridges(key, state), jnp.zeros(len(state.states), bool)
        if self.bent is None:
            return self._splice(key, state, self.bridge)
        keys = jr.split(key)
        spliced, *reports = self._splice(keys[0], state, self.bridge)
        brownian, info = self._move_by_brownian_bridges(keys[1], state)
        parts, info, fell_back = select(
            self.bent, (brownian[1:], info, self.bent), (spliced[1:], *reports)
        )
        return AugmentedState(state.position, *parts), info, fell_back

    def _splice(
        self, key: PRNGKeyArray, state: AugmentedState, bridge: BladtSorensen
    ) -> tuple[AugmentedState, MetropolisInfo, Array]:
        (point, states, residuals), count = state[:3], len(state.states)

        def each(function: Callable[..., Any], *rows: Any, index: Array | None = None) -> Any:
            def one(
                transform: Lamperti, end: Scalar, duration: Scalar, steps: Array, *row: Any
            ) -> Any:
                return function(Gap(transform, transform.forward(end), duration, steps), *row)

            return each_interval(self.nodes, one, point, states, *rows, index=index)

        stationary = None
        if bridge.exact:  # one for each unit, found around its first interval
            firsts = jnp.minimum(
                jnp.searchsorted(self.nodes.unit, jnp.arange(self.problem.units)) + 1, count - 1
            )
            stationary = each(lambda gap: stationary_law(gap.transform, gap.duration), index=firsts)
        wanted = self.nodes.timeline.steps > 0
        if self.bent is not None:
            wanted &= ~self.bent
        residuals, (rate, fell_back) = move_bridges(
            bridge, key, each, residuals, wanted, stationary, self.nodes.unit
        )
        info = MetropolisInfo(rate, rate > 0, jnp.zeros(count, bool))
        return (
            state._replace(
                innovations=residuals, transitions=self.log_transitions(point, states, residuals)
            ),
            info,
            fell_back,
        )

    def step(self, key: PRNGKeyArray, state: NodeState) -> tuple[NodeState, dict[str, Scalar]]:
        keys, chain = jr.split(key, 5), state.chain
        chain, bridges, fell_back = self._move_bridges(keys[0], chain)
        chain, parameters = self.walk_parameters(keys[1], chain, self.holds_common)
        states_rate = state.states_rate
        if self.has_unknown_states:
            factors = self.state_scales[:, None, None] * self.state_roots
            chain, states = acpmmh.walk_states(keys[2], chain, self.target, factors, 1)
            states_rate = states.acceptance_rate
        chain = self._draw_effects(keys[3], chain)
        if not self.holds_common:
            chain = acpmmh.evaluate(self.target, self._draw_common(keys[4], chain), *chain[1:3])
        state, statistics = self.report(chain, acpmmh.AugmentedInfo(parameters, bridges))
        real = self.nodes.timeline.steps > 0
        statistics["fell_back"] = (fell_back * real).sum() / jnp.maximum(real.sum(), 1)
        statistics |= grid_statistics(self.nodes, drift_pace(self.nodes, *chain[:2]))
        return state._replace(states_rate=states_rate), statistics


def check_scalar(name: str, others: str, batch: Batch) -> None:
    if (dimension := len(batch.outline.states)) != 1:
        raise ValueError(
            f"The method {name!r} is for one state, and this model has {dimension}. Use {others}."
        )
    problem = map_arrays(jnp.asarray, batch.problem)
    point = Point(
        np.zeros(batch.structure.size(False)), np.zeros((problem.units, batch.structure.size(True)))
    )

    def coefficients(t: Array) -> tuple[Array, Array]:
        levels = None if problem.opening.levels is None else problem.opening.levels[0]
        sde = with_inputs(problem.unit(point, 0).sde, levels)
        return sde.drift(t, jnp.ones(1)), sde.covariance(t, jnp.ones(1))

    if batch.outline.has_ramps or depends_on_argument(coefficients, jnp.zeros(())):
        raise ValueError(
            f"The method {name!r} needs coefficients that do not vary in time between rows. Use "
            f"{others}."
        )
    check_exact_columns(name, batch)


class Gibbs(Method):
    """For one state. It targets the SDE itself, by the implicit trapezoidal rule on the grid.

    Parameters and effects with conjugate conditionals are drawn from them, and the others by
    Metropolis-Hastings steps.

    Args:
        bridge: How paths are renewed. "brownian" proposes Brownian bridges on the Lamperti scale,
            and is the fastest; "bs" is the exact Bladt-Sørensen bridge; "bs-approximate" is the
            paper's own choice, and is biased.
    """

    bridge: str | BladtSorensen = "brownian"

    name = "gibbs"
    has_checked_grid = False

    @property
    def _move(self) -> BladtSorensen | None:
        return self.bridge if isinstance(self.bridge, BladtSorensen) else _BRIDGES[self.bridge]

    @property
    def approximation(self) -> str | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return (
            None
            if self._move is None or self._move.exact
            else "bridges are spliced without the correction"
        )

    def check(self, batch: Batch) -> None:
        if not isinstance(self.bridge, BladtSorensen) and self.bridge not in _BRIDGES:
            raise ValueError(f"Unknown bridge {self.bridge!r}. Choose from {list(_BRIDGES)}.")
        check_scalar(self.name, "'hmc', 'lna', 'acpmmh' or 'innovation'", batch)
        if self._move and self._move.exact and batch.outline.is_driven:
            raise ValueError(
                "The exact Bladt-Sørensen bridge needs one stationary distribution for each unit. "
                "Use 'brownian'."
            )

    def start(self, batch: Batch, chains: int) -> Start:
        return self.start_from(batch, chains, None)[0]

    def start_from(
        self, batch: Batch, chains: int, maximum: Mode | None
    ) -> tuple[Start, np.ndarray]:
        """Also says which of the drawn coordinates are conjugate.

        Given the likelihood's `maximum`, the chains hold the population parameters, for EM.
        """
        prepared, for_em = prepare(self.name, batch, "pilot", True, maximum), maximum is not None
        mode, nodes = prepared.mode, prepared.fields["nodes"]
        residuals = np.zeros((*prepared.states.shape[:2], batch.most_steps - 1))
        gains = call_each(bending_gains, nodes, mode.point, prepared.states, batch.most_steps)
        # A curve costs time and the drift's conjugacy, so it has to be needed somewhere.
        bent = gains > 0.5 if gains.max() > 2 else None

        def densities(point: Point) -> tuple[np.ndarray, np.ndarray]:
            return call_each(
                unit_densities, nodes, *as_working((point, prepared.states, residuals)), bent
            )

        def total(point: Point) -> np.ndarray:
            prior, units = densities(point)
            return units.sum(1) + (0 if for_em else prior)

        everything = np.ones(batch.structure.size(False), bool)
        common, exact = blocked.common_conditionals(
            batch, mode, total, everything, has_jacobian=not for_em
        )
        effects, _ = choose_conditionals(
            lambda effects: densities(Point(mode.point.common, effects))[1],
            mode.point.effects,
            np.linalg.norm(mode.effects_root, axis=-1),
            range(batch.structure.size(True)),
        )
        sampler = GibbsSampler(
            conditionals=common,
            effect_conditionals=effects,
            bridge=self._move,
            bent=bent,
            holds_common=for_em,
            on_path=np.tile(roles(nodes.problem, mode) == PATH, (len(batch), 1)),
            has_unknown_states=any(
                np.isnan(data.known[data.steps > 0]).any() for data in batch.datasets
            ),
            **prepared.fields,
        )
        return Start(
            sampler,
            prepared.first_states(batch, chains, np.repeat(residuals[:, None], chains, axis=1)),
            mode,
        ), exact

    def warm_up(self) -> Sequence[Stage]:
        return blocked.warm_up(rounds=(3, 4, 5))
