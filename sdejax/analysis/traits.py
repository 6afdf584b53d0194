"""What kind of equation a user wrote: whether it is linear, its bounds, and how its noise grows."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile.degree import AFFINE, CONSTANT, degree
from .._compile.runtime import as_working, call, is_double, map_arrays
from ..data.dataset import Dataset
from ..model.forcing import with_inputs
from ..model.observations import CorrelatedNormal, Exact, Normal
from ..model.sde import SDE, is_defined
from ..model.switches import timing
from ..model.unit import Covariates, Site, Unit
from ..paths.region import Region, declared_bounds
from ..paths.schemes import Euler, Linearised, Scheme, Taylor
from ..paths.schemes import Exact as ExactStep
from ..problem import priors
from ..problem.problem import Problem

_FEW_STATES = 4  # for which a Jacobian is cheap to compile
_PROBES = 128
_MAGNITUDES = 10.0 ** np.arange(-12, 9.5, 0.5)
_LADDER = np.concatenate([-_MAGNITUDES[::-1], [0], _MAGNITUDES])
_SHIFTS = (0.3, -0.2, 2.0, -2.0)  # of the parameters from their priors' centres, in spreads


class Traits(NamedTuple):
    is_homogeneous: bool  # the coefficients are constant in time between rows
    # The drift is affine, the noise additive, the domain whole, and all is constant between nodes.
    is_linear: bool
    is_gaussian: bool  # the observations are affine in the state, with errors that ignore it
    has_additive_noise: bool
    reads_inputs: bool  # the SDE does
    shares_transitions: bool  # inputs and the time only add to the drift
    varies_by_unit: bool  # the SDE does
    has_affine_drift: bool


def central_unit(problem: Problem, covariates: Covariates, shift: Any) -> Unit:
    """With each parameter so many spreads from its prior's centre."""

    def take(site: Site) -> Array:
        centre, spread = priors.location_and_scale(site.law)
        spread = spread if priors.is_unbounded(site.law) else jnp.minimum(spread, 0.5)
        value = priors.constrain(site.law, centre + shift * spread)[0]
        if site.observed is None:
            return value
        return jnp.where(jnp.isnan(site.observed), value, site.observed)

    return problem.walk(take, covariates)


def first_unit(problem: Problem) -> Covariates:
    return map_arrays(lambda part: part[0], problem.covariates)


def traits_of(problem: Problem) -> Traits:
    """From the traced program, without compiling anything."""
    found: list[Traits] = []

    def examine(problem: Problem) -> None:
        covariates = first_unit(problem)
        unit, levels = central_unit(problem, covariates, 0.0), covariates.levels
        t, x = jnp.zeros(()), jnp.ones(len(unit.start))

        def drift(t: Array = t, x: Array = x, levels: Any = levels) -> Array:
            return with_inputs(unit.sde, levels).drift(t, x)

        def noise(t: Array = t, x: Array = x, levels: Any = levels) -> tuple[Array, Array]:
            sde = with_inputs(unit.sde, levels)
            return sde.covariance(t, x), sde.in_domain(t, x)

        reads = degree(lambda u: (drift(levels=u), noise(levels=u)), levels) != CONSTANT
        is_homogeneous = degree(lambda t: (drift(t), noise(t)), t) == CONSTANT
        is_stepwise = is_homogeneous or (
            timing(with_inputs(unit.sde, levels), t).is_stepwise
            and degree(lambda t: noise(t)[1], t) == CONSTANT
        )
        ramps = reads and problem.outline.has_ramps
        is_homogeneous, is_stepwise = is_homogeneous and not ramps, is_stepwise and not ramps
        is_additive = degree(lambda x: noise(x=x), x) == CONSTANT
        is_linear = is_stepwise and is_additive and not declared_bounds(unit.sde)
        is_linear &= not problem.outline.has_jumps
        is_gaussian = degree(lambda x: unit.values(x, levels), x) <= AFFINE and all(
            type(law) in (Exact, CorrelatedNormal)
            or (
                type(law) is Normal and degree(lambda v, law=law: _variance(law, v, levels), t) == 0
            )
            for law in unit.laws
        )
        shares = degree(lambda x, u: drift(x=x, levels=u), x, levels) <= AFFINE
        shares &= degree(lambda u: noise(levels=u), levels) == CONSTANT
        shares &= not problem.outline.estimates_doses
        if is_linear and not is_homogeneous:
            jacobian = jax.jacfwd(lambda x, t: drift(t, x))
            shares &= degree(lambda t: (jacobian(x, t), noise(t)), t) == CONSTANT
        is_affine = degree(lambda x: drift(x=x), x) <= AFFINE

        def of_unit(effects: Array, design: Any) -> tuple[Array, Array]:
            population = jnp.zeros(problem.structure.size(False))
            resolved = problem.resolve(population, effects, covariates._replace(design=design))
            sde = with_inputs(resolved.unit.sde, levels)
            return sde.drift(t, x), sde.covariance(t, x)

        varies = (
            degree(of_unit, jnp.zeros(problem.structure.size(True)), covariates.design) != CONSTANT
        )
        facts = (is_homogeneous, is_linear and is_affine, is_gaussian, is_additive, reads, shares)
        found.append(Traits(*facts, varies and problem.units > 1, is_affine))

    eqx.filter_eval_shape(examine, problem)
    return found[0]


def _variance(law: Any, value: Array, levels: Any) -> Array:
    return with_inputs(law, levels).gaussian(jnp.ones(()), value)[1]


class Coefficients(NamedTuple):
    drift: Any
    variance: Any
    defined: Any


def coefficients(sde: SDE, t: Any, states: Float[Array, "n d"]) -> Coefficients:
    def one(x: Array) -> Coefficients:
        return Coefficients(sde.drift(t, x), jnp.diag(sde.covariance(t, x)), is_defined(sde, t, x))

    return jax.vmap(one)(states)


def _probe(problem: Problem, shift: Array, states: Array) -> tuple[Coefficients, Array, Any]:
    covariates = first_unit(problem)
    sde = with_inputs(central_unit(problem, covariates, shift).sde, covariates.levels)
    starts = jax.vmap(lambda covariates: central_unit(problem, covariates, shift).start)(
        problem.covariates
    )
    declared = {state: jnp.array(pair, float) for state, pair in declared_bounds(sde).items()}
    return coefficients(sde, problem.t0[0], states), starts, declared


Probe = Callable[[float, np.ndarray], Coefficients]


def _varied(base: np.ndarray, state: int, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(base)) == state, values[:, None], base)


def _edge(probe: Probe, shift: float, base: np.ndarray, state: int, sign: int) -> float:
    """How far one state can go from `base`, in one direction, with the coefficients defined."""
    ladder = np.append(base[state], _LADDER[sign * _LADDER > sign * base[state]][::sign])
    inside = base[state]
    for attempt in range(9):
        drift, variance, defined = probe(shift, _varied(base, state, ladder))
        outside = ~defined & ~np.append(defined[1:], False)  # one bad point is only a pole
        if not outside.any() or outside[0]:
            return sign * np.inf
        last = outside.argmax() - 1
        inside, beyond = ladder[last], ladder[last + 1]
        if inside == 0 or beyond == 0:  # a logarithm has no value at the bound itself
            return 0.0 if inside == 0 else -sign * 1e-30
        if attempt == 0 and not max(np.abs(drift[last]).max(), variance[last].max()) < 1e12 * (
            1 + inside**2
        ):
            return sign * np.inf  # an overflow
        if abs(beyond - inside) <= 4 * np.spacing(as_working(abs(float(inside)))):
            break
        ladder = np.linspace(inside, beyond, _PROBES)
    edge = float(f"{inside:.{12 if is_double() else 6}g}")
    is_closed = probe(shift, _varied(base, state, np.array([edge]))).defined[0]
    return edge if is_closed else edge - sign * abs(edge) * (1e-11 if is_double() else 1e-5)


def _near_zero(probe: Probe, shift: float, base: np.ndarray, state: int) -> tuple[np.ndarray, ...]:
    """The state's variance over its square, and its growth rate, ever nearer to zero."""
    small = np.array([1e-6, 1e-9]) * abs(base[state])
    drift, variance, defined = probe(shift, _varied(base, state, small))
    return variance[:, state] / small**2, drift[:, state] / small, defined.all()


def _is_proportional(probe: Probe, base: np.ndarray, state: int) -> bool:
    """Whether a state's noise vanishes in proportion to it, and its drift keeps it positive."""
    ratios, (near, nearer), _ = _near_zero(probe, _SHIFTS[0], base, state)
    return ratios[0] > 0 and abs(ratios[1] / ratios[0] - 1) < 1e-3 and nearer >= -10 * abs(near)


def _stays_positive(probe: Probe, base: np.ndarray, state: int, is_steady: bool) -> bool:
    """A drift that does not vanish at zero must be known to keep pointing inward."""
    for shift, sign in itertools.product(_SHIFTS, (1, -1)):
        _, (near, nearer), is_defined = _near_zero(probe, shift, sign * base, state)
        if is_defined and abs(nearer) > 10 * abs(near) and not (nearer > 0 and is_steady):
            return False
    return True


def region_of(problem: Problem, traits: Traits, datasets: Sequence[Dataset]) -> Region:
    """The bounds, under the natural boundary law; and with no given grid, the states to log."""
    outline, with_logarithms = problem.outline, datasets[0].layout.is_automatic
    with_logarithms &= not outline.has_jumps  # which may change a state's sign
    size, is_natural = len(outline.states), outline.boundary == "natural"
    if outline.is_counted:
        return Region()
    if traits.is_linear or not (is_natural or with_logarithms or not traits.has_additive_noise):
        return Region()

    def evaluate(shift: float, states: np.ndarray) -> tuple[Coefficients, np.ndarray, Any]:
        padded = np.resize(states, (_PROBES, size))
        found, *rest = call(_probe, problem, *as_working((float(shift), padded)))
        return Coefficients(*(part[: len(states)] for part in found)), rest[0], rest[1]

    def probe(shift: float, states: np.ndarray) -> Coefficients:
        return evaluate(shift, states)[0]

    _, starts, declared = evaluate(_SHIFTS[0], np.ones((1, size)))
    uneven = np.linspace(0.85, 0.95, size)
    guesses = np.array([starts[0], *(np.full(size, x) for x in (0.5, 2, 0.05, 20, 1e3, -0.5, -20))])
    guesses = np.where(guesses == 0, 0.3, guesses) * uneven
    usable = probe(_SHIFTS[0], guesses).defined & probe(_SHIFTS[1], 0.9 * guesses).defined
    base, bounds, logged, scaled = guesses[usable.argmax()], {}, [], []
    for state in range(size if usable.any() else 0):
        edges = [_edge(probe, _SHIFTS[0], base, state, sign) for sign in (-1, 1)]
        for side, sign in enumerate((-1, 1)):  # one that moves is left to kill paths
            if np.isfinite(edges[side]) and edges[side] != _edge(
                probe, _SHIFTS[1], 0.9 * base, state, sign
            ):
                edges[side] = sign * np.inf
        bounds[state] = tuple(edges)
    bounds |= {state: tuple(pair.tolist()) for state, pair in declared.items()}
    other = evaluate(_SHIFTS[1], np.ones((1, size)))[2]
    moving = tuple(state for state in declared if (other[state] != declared[state]).any())

    if usable.any() and not traits.has_additive_noise:
        least = np.min([evaluate(shift, base[None])[1].min(0) for shift in (-4, 0, 4)], axis=0)
        known = np.concatenate([data.known for data in datasets])
        rows = np.reshape(problem.structure.exact_rows, (-1, size + 1))[:, :-1]
        mixed = rows[[outline.measured[column] is None for column in outline.exact]].any(0)
        is_steady = traits.is_homogeneous and not traits.reads_inputs
        is_positive = (least > 0) & ~(known <= 0).any(0) & ~mixed
        scaled = [
            state
            for state in np.flatnonzero((least >= 0) & ~(known < 0).any(0)).tolist()
            if state not in moving
            and bounds[state][0] <= 1e-30
            and bounds[state][1] == np.inf
            and _is_proportional(probe, base, state)
        ]
        logged = [
            state
            for state in scaled
            if is_positive[state]
            and state not in outline.jumps
            and _stays_positive(probe, base, state, is_steady)
        ]
        # Flows between states are curved in logarithms. That costs more than it gains where the
        # states themselves are linear, or where effects take a path far from its reference.
        if size > 1 and (traits.has_affine_drift or traits.varies_by_unit):
            scaled = logged
    kept = tuple(
        (state, float(low), float(high))
        for state, (low, high) in sorted(bounds.items())
        if is_natural
        and not (with_logarithms and state in logged)
        and np.isfinite([low, high]).any()
    )
    conserved = problem.structure.conserved or ()
    return Region(
        kept,
        tuple(logged) * with_logarithms,
        moving * is_natural,
        tuple(logged),
        conserved,
        tuple(state for state in scaled if not (with_logarithms and state in logged)),
    )


def scheme_for(traits: Traits, region: Region, dataset: Dataset) -> Scheme:
    """The step of a guided path."""
    if not dataset.layout.is_automatic:
        return Euler(region)
    if traits.is_linear:
        return ExactStep()
    return Linearised(region) if dataset.known.shape[1] <= _FEW_STATES else Taylor(region)
