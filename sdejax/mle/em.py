"""Monte Carlo EM and its stochastic approximation, with the Gibbs sampler as the E-step.

An M-step has two halves. The first holds the standardised effects, and so moves fast where the data
say little about each unit; optax does it. The second holds the effects themselves, and sets each
conjugate parameter to its closed form.

Once its iterates have settled, the stochastic approximation keeps a running average of each
conjugate parameter's sufficient statistics, and takes their closed form. The first half has no such
statistics, so it shortens its step by the same weight, which is the same to first order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from .._compile.runtime import as_working, call, map_arrays
from .._numerics.deadline import is_overdue
from .._numerics.random import seeds
from ..diagnostics.convergence import ess_bulk
from ..kernels import acpmmh, conjugate
from ..kernels.acpmmh import AugmentedState
from ..likelihoods.bridged.lamperti import unit_densities
from ..mcmc.bridged.gibbs import Gibbs, GibbsSampler
from ..mcmc.chains import Chains
from ..optimize.mode import Mode
from ..problem.batch import Batch
from ..problem.problem import Point, Problem

_MOST_ITERATIONS = 400
_TOLERANCE = 0.1  # in standard errors


class Iterates(NamedTuple):
    estimate: np.ndarray
    trace: list[np.ndarray]
    converged: bool
    statistics: dict[str, float]


def _maximise(objective: Any, size: int) -> tuple[Array, Array]:
    """A few steps of L-BFGS from zero, and the gradient there."""
    import optax  # slow to import

    def loss(white: Array) -> Scalar:
        return -objective(white)

    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(12))

    def step(carry: tuple) -> tuple:
        count, white, state, first, _ = carry
        value, gradient = jax.value_and_grad(loss)(white)
        updates, state = solver.update(
            gradient, state, white, value=value, grad=gradient, value_fn=loss
        )
        white = jnp.where(optax.tree.get(state, "value") <= value, white + updates, white)
        return count + 1, white, state, jnp.where(count == 0, gradient, first), gradient @ gradient

    zero = jnp.zeros(size)
    start = (0, zero, solver.init(zero), zero, jnp.inf)
    _, white, _, first, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < 5) & (carry[4] > 0.01), step, start
    )
    return white, -first


def _m_step(
    closed: tuple[int, ...],
    sampler: GibbsSampler,
    chains: AugmentedState,
    share: Scalar,
    memory: Array,
) -> tuple[AugmentedState, Array, Array]:
    """Give these draws the weight `share`. Also gives the score, in standard errors.

    The averaged statistics have their maximum at the iterate, so one number for each parameter in
    `closed` says the rest of them: that is `memory`, which is returned renewed.
    """
    problem, guide, old = sampler.problem, sampler.guide, chains.position.common[0]

    def complete(points: Point) -> Scalar:
        def one(point: Point, states: Array, residuals: Array) -> Scalar:
            return unit_densities(sampler.nodes, point, states, residuals, sampler.bent)[1].sum()

        return jax.vmap(one)(points, *chains[1:3]).mean()

    standard = jax.vmap(lambda point: guide.standardise(problem, point)[0])(chains.position)

    def placed(white: Array) -> tuple[Point, Array]:
        return jax.vmap(lambda z: guide.place(problem, old + sampler.root @ white, z))(standard)

    def objective(white: Array) -> Scalar:
        points, log_jacobians = placed(white)
        return complete(points) + log_jacobians.sum(1).mean()

    white, score = _maximise(objective, len(old))
    points = placed(share * white)[0]

    def to_mode(common: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        position, curved = inputs
        index, family = (
            jnp.array(sampler.conditionals.indices)[position],
            sampler.conditionals.family[position],
        )
        centre, width = common[0, index], sampler.conditionals.width[index]
        values = jax.lax.map(
            lambda k: complete(Point(common.at[:, index].add(k * width), points.effects)),
            jnp.arange(-1.0, 2.0),
        )
        fitted = conjugate.fit_conditional(family, centre, width, values, has_jacobian=False)
        fitted = fitted.averaged(curved, share)
        usable = jnp.isfinite(mode := fitted.mode())
        common = common.at[:, index].add(jnp.where(usable, mode - centre, 0.0))
        return common, jnp.where(usable, fitted.curved_at_mode(), curved)

    if closed:
        common, memory = jax.lax.scan(to_mode, points.common, (jnp.array(closed), memory))
        points = points._replace(common=common)
    chains = jax.vmap(lambda *chain: acpmmh.evaluate(sampler.target, *chain))(points, *chains[1:3])
    return chains, score, memory


def _distance(scores: list[np.ndarray]) -> tuple[float, float]:
    """How far the mean iterate is from the maximum, and that figure's Monte Carlo error."""
    series = np.transpose(scores)
    ess = np.minimum(np.nan_to_num(ess_bulk(series[:, None]), nan=1.0), len(scores))
    return np.abs(series.mean(1)).max(), (series.std(1, ddof=1) / np.sqrt(ess)).max()


def _first_iterate(batch: Batch, mode: Mode) -> np.ndarray:
    """The mode of the linearised model, but for what `init` gives."""
    names = [slot.name for slot in batch.structure.slots if not slot.per_unit]
    point = map_arrays(lambda part: part[0], mode.point)
    if given := {name: batch.init[name] for name in names if name in batch.init}:
        point = call(Problem.with_values, batch.problem, point, given)
    return np.asarray(point.common, float)


def expectation_maximisation(batch: Batch, mode: Mode, stochastic: bool, bar: Any) -> Iterates:
    """Stop once the score, averaged over the later half of the iterates, is plainly near zero."""
    data, first = batch.datasets[0], _first_iterate(batch, mode)
    count = 2 if stochastic else 2 * int(np.clip(1e6 / data.steps.sum(), 1, 16))
    start, is_conjugate = Gibbs().start_from(batch, count, mode)
    closed = tuple(np.flatnonzero(is_conjugate).tolist())
    chain = start.states.chain
    chain = chain._replace(
        position=chain.position._replace(common=as_working(0 * chain.position.common + first))
    )
    chains = Chains(
        start.sampler,
        start.states._replace(chain=chain),
        seeds(batch.seed, 2, 1, count),
        len(data.time),
        {},
    )
    sampler: Any = start.sampler
    moves = 6 if sampler.has_unknown_states else 2
    chains.advance(1, 3 * moves)
    trace, scores, settled_at, means = [first], [], None, {}
    memory = np.zeros(len(closed))
    for iteration in range(1, _MOST_ITERATIONS + 1):
        record = chains.advance(1, moves)
        means = {name: float(values.mean()) for name, values in record.statistics.items()}
        if iteration < 20:
            chains.tune(**chains.sampler.rescale(record, 0.3))
        share = (iteration - settled_at) ** -0.6 if stochastic and settled_at else 1.0
        series = map_arrays(lambda part: part[0], (chains.sampler, chains.states.chain))
        chain, score, memory = call(_m_step, closed, *series, *as_working((share, memory)))
        chains.states = chains.states._replace(chain=map_arrays(lambda part: part[None], chain))
        trace.append(np.asarray(chain.position.common[0], float))
        scores.append(score)
        bar.update()
        if is_overdue():
            break
        if iteration >= 12:
            distance, error = _distance(scores[iteration // 2 :])
            if settled_at is None and distance < _TOLERANCE + 2 * error:
                settled_at = iteration
            elif settled_at and iteration >= settled_at + 4 and max(distance, error) < _TOLERANCE:
                return Iterates(np.mean(trace[iteration // 2 : -1], axis=0), trace, True, means)
    return Iterates(np.mean(trace[len(trace) // 2 :], axis=0), trace, False, means)
