"""One unit's model, with a value in place of every declaration."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from .._compile.runtime import vmap
from .._numerics import linalg
from .._numerics.kalman import Measurement
from .._numerics.leaves import Leaf
from .dosing import Given, Schedule, schedule
from .effects import INVERSE_LINKS, Input, Linear, Occasion, Random, Shared, is_declared
from .forcing import InputSlot, OccasionSlot, is_slot, with_inputs
from .initial import JointNormal, by_state, is_function
from .model import Model, estimated_leaves, parameter_name
from .observations import CorrelatedNormal, Law, evaluate, quantities
from .sde import SDE
from .smooth import WEIGHTS, Series, Smooth, Weights
from .stationary import Stationary, stationary_laws

_FEW_REPLICATES = 4
JOINT = "initial"
"""The name of all initial states, under a distribution that cannot be taken state by state."""
RESETS = "~ resets"
"""Among a unit's designs: the inputs at each of its resets."""


class Observed(NamedTuple):
    """All that was measured at one time."""

    values: Float[Leaf, "*batch replicates columns"]  # with a harmless value where not seen
    seen: Bool[Leaf, "*batch replicates columns"]
    levels: Float[Leaf, "*batch inputs"] | None
    own_levels: Float[Leaf, "*batch replicates laws inputs"] | None = None  # in each value's row


class Covariates(NamedTuple):
    """What the table says of one unit as a whole."""

    design: dict[str, Float[Leaf, "*batch terms"]]  # by formula
    start: Float[Leaf, "*batch d"]  # states observed exactly at t0, and NaN for the others
    levels: Float[Leaf, "*batch inputs"] | None  # at t0
    doses: tuple[Given, ...] = ()  # of the columns that have parameters


class Site(NamedTuple):
    """A request for the value of something random."""

    name: str
    law: dist.Distribution
    per_unit: bool
    formula: str | None = None  # for coefficients, whose formula names them
    observed: Array | None = None  # for an initial state: its exact value, or NaN
    occasion: str | None = None  # the column whose occasions lie along its first axis
    recurs: bool = False  # by occasion or at resets, so that a unit that was fitted may lack it
    is_latent: bool = False  # shared by the units, yet its density is a part of their likelihood

    def or_observed(self, value: Array) -> Array:
        if self.observed is None:
            return value
        return jnp.where(jnp.isnan(self.observed), value, self.observed)


class Unit(eqx.Module):
    sde: SDE
    laws: tuple[Law, ...]
    start: Float[Leaf, " d"]
    schedule: Schedule | None = None
    restarts: Float[Array, "resets d"] | None = None
    estimated: tuple[bool, ...] = eqx.field(static=True, default=())  # by parameter of the SDE

    def _by_law(self, x: Array, levels: Array | None) -> Iterator[tuple[Law, slice, Any]]:
        """Each law, its columns, and the function from the state to the values it is about."""
        sde, first = with_inputs(self.sde, levels), 0
        for law in with_inputs(self.laws, levels):
            of = quantities(law)
            yield (
                law,
                slice(first, first + len(of)),
                lambda x, of=of: jnp.stack([evaluate(each, x, sde) for each in of]).astype(x.dtype),
            )
            first += len(of)

    def each_replicate(self, function: Callable[..., Any], index: int, row: Observed) -> Any:
        """`function(law, values, seen)` for each replicate of one law, with its row's inputs."""
        first = sum(len(quantities(law)) for law in self.laws[:index])
        columns = slice(first, first + len(quantities(self.laws[index])))

        def one(levels: Array | None, values: Array, seen: Array) -> Any:
            law = with_inputs(self.laws[index], row.levels if levels is None else levels)
            return function(law, values, seen)

        levels = None if row.own_levels is None else row.own_levels[:, index]
        # A checkpoint keeps many replicates from being written out one by one.
        each = jax.checkpoint(vmap(one)) if len(row.values) > _FEW_REPLICATES else vmap(one)
        return each(levels, row.values[:, columns], row.seen[:, columns])

    def values(self, x: Float[Array, " d"], levels: Array | None) -> Float[Array, " columns"]:
        """The quantity that each column measures."""
        return jnp.concatenate([measure(x) for _, _, measure in self._by_law(x, levels)])

    def log_densities(self, x: Float[Array, " d"], row: Observed) -> Float[Array, " laws"]:
        """Each law's log density at one time. Exact columns add nothing."""
        terms = []
        for index, (_, columns, measure) in enumerate(self._by_law(x, row.levels)):
            value = _masked(measure, x, row.seen[:, columns].any(0))

            def term(law: Law, y: Array, seen: Array, value: Array = value) -> Scalar:
                if not isinstance(law, CorrelatedNormal):
                    return jnp.where(seen[0], law.log_density(y[0], value[0]), 0.0)
                density = linalg.normal_log_density(jnp.where(seen, y - value, 0.0), law.root(seen))
                return density + 0.5 * linalg.LOG_2PI * jnp.sum(~seen)

            terms.append(self.each_replicate(term, index, row).sum())
        return jnp.stack(terms)

    def log_density(self, x: Float[Array, " d"], row: Observed) -> Scalar:
        return self.log_densities(x, row).sum()

    def linearise(self, x: Float[Array, " d"], row: Observed) -> Measurement:
        """A Gaussian measurement of the state's deviation from `x`, with one row per column.

        Replicates are pooled, and a column that was not seen gets an empty row.
        """
        parts = []
        for index, (law, columns, measure) in enumerate(self._by_law(x, row.levels)):
            seens, each = row.seen[:, columns], partial(self.each_replicate, index=index, row=row)
            any_seen = seens.any(0)
            value = _masked(measure, x, any_seen)
            jacobian = jax.jacfwd(lambda x, f=measure, seen=any_seen: _masked(f, x, seen))(x)
            if isinstance(law, CorrelatedNormal):
                parts.append(_whitened(each, seens, value, jacobian))
            else:
                parts.append(_pooled(each, seens[:, 0], value[0], jacobian))
        return Measurement(*map(jnp.concatenate, zip(*parts, strict=True)))

    def sample(
        self, key: PRNGKeyArray, x: Float[Array, " d"], levels: Array | None
    ) -> Float[Array, " columns"]:
        draws = []
        for (law, _, measure), law_key in zip(
            self._by_law(x, levels), jr.split(key, len(self.laws)), strict=True
        ):
            value = measure(x)
            if isinstance(law, CorrelatedNormal):
                chol = law.root(jnp.ones(value.shape, bool))
                draws.append(value + chol @ jr.normal(law_key, value.shape))
            else:
                draws.append(law.sample(law_key, value[0])[None])
        return jnp.concatenate(draws)


def _masked(measure: Callable[[Array], Array], x: Array, seen: Array) -> Array:
    """Values that every law accepts where nothing was seen, so that no NaN enters a gradient."""
    x = jnp.where(seen.any(), x, jax.lax.stop_gradient(x))
    return jnp.where(seen, measure(x), 0.5)


def _pooled(each: Callable[..., Any], seens: Array, value: Scalar, jacobian: Array) -> Measurement:
    residuals, variances = each(lambda law, y, _: law.gaussian(y[0], value))
    residual, variance, seen = residuals[0], variances[0], seens[0]  # seen ones come first
    if len(seens) > 1:
        exact = variance == 0
        weights = jnp.where(seens, 1 / jnp.where(exact, 1.0, variances), 0.0)
        total = jnp.where(seen, weights.sum(), 1.0)
        residual, variance = weights @ residuals / total, jnp.where(exact, 0.0, 1 / total)
    return Measurement(
        jnp.where(seen, residual, 0.0)[None], jacobian, jnp.where(seen, variance, 1.0)[None]
    )


def _whitened(each: Callable[..., Any], seens: Array, value: Array, jacobian: Array) -> Measurement:
    def information(law: CorrelatedNormal, y: Array, seen: Array) -> tuple[Array, Array]:
        whiten = linalg.solve_lower(law.root(seen), jnp.eye(len(seen)) * seen)
        return whiten.T @ whiten, whiten.T @ whiten @ jnp.where(seen, y - value, 0.0)

    precision, shift = (part.sum(0) for part in each(information))
    chol = linalg.cholesky(precision + jnp.eye(len(shift)) * ~seens.any(0))
    return Measurement(linalg.solve_lower(chol, shift), chol.T @ jacobian, jnp.ones_like(shift))


def resolve(model: Model, take: Callable[[Site], Array], covariates: Covariates) -> Unit:
    """Walk a model's declarations, calling `take` for the value of each random one.

    Densities, prior draws and predictions differ only in what their `take` does.
    """
    walk = _Walk(model, take, covariates)
    sde = walk.tree(model.sde, "")
    laws = tuple(
        walk.tree(law, "~".join(columns))
        for law, columns in zip(model.laws, model.law_columns, strict=True)
    )
    doses, start = walk.doses(), walk.start(sde)
    for names in model.correlated:
        if unknown := set(names) - set(walk.standardised):
            raise ValueError(f"`correlate` names {sorted(unknown)}, which are not random effects.")
    resets = enumerate(covariates.design.get(RESETS, ()), 2)
    restarts = [walk.restart(sde, levels, number) for number, levels in resets]
    restarts = jnp.stack(restarts) if restarts else None
    return Unit(sde, laws, start, doses, restarts, estimated_leaves(model.sde))


def resolve_sde(model: Model, take: Callable[[Site], Array], covariates: Covariates) -> SDE:
    """The SDE alone, with its inputs at the levels in `covariates`."""
    walk = _Walk(model, take, covariates)
    return walk.now(walk.tree(model.sde, ""))


class _Walk:
    def __init__(self, model: Model, take: Callable[[Site], Array], covariates: Covariates):
        self.model, self.take, self.covariates = model, take, covariates
        self.values: dict[str, Any] = {}
        self.standardised: dict[str, Array] = {}
        self.states: dict[str, Array] = {}
        self.declared: dict[str, Any] = {}  # of the initial states
        self.again = ""  # added to the names of the initial states that are drawn at a reset

    def tree(self, tree: Any, prefix: str) -> Any:
        return jax.tree.map_with_path(
            lambda path, declared: self.value(parameter_name(prefix, path), declared),
            tree,
            is_leaf=lambda node: is_declared(node) or isinstance(node, Smooth),
        )

    def value(self, name: str, declared: Any) -> Any:
        if isinstance(declared, Shared):
            if declared.name not in self.values:
                self.value(declared.name, declared.value)
            value = self.values[declared.name]
        elif isinstance(declared, dist.Distribution):
            value = self.take(Site(name, declared, False))
        elif isinstance(declared, Random):
            value = self.effect(name, declared)
        elif isinstance(declared, Linear):
            value = self.linear(name, declared)
        elif isinstance(declared, Smooth):
            value = self.smooth(name, declared)
        elif isinstance(declared, Input):
            value = InputSlot(self.model.inputs.index(declared), declared.curve)
        else:
            value = declared
        self.values[name] = value
        return value

    def now(self, tree: Any) -> Any:
        return with_inputs(tree, self.covariates.levels)

    def once(self, name: str, tree: Any) -> Any:
        """The parts of the effect `name`, with inputs as they are at t0."""
        if any(isinstance(part, OccasionSlot) for part in jax.tree.leaves(tree, is_leaf=is_slot)):
            raise ValueError(
                f"{name!r} has a part that varies by occasion. Nest them the other way: "
                "`Random(family, loc=<the unit's effect>, scale=..., occasion=...)`."
            )
        return self.now(tree)

    def linear(self, name: str, effect: Linear) -> Array:
        row, coef = self.covariates.design[effect.formula], effect.coef
        is_prior = isinstance(coef, dist.Distribution)
        shape = coef.shape() if is_prior else jnp.shape(jnp.asarray(coef))
        if shape not in ((), row.shape):
            raise ValueError(
                f"{name!r}: the formula {effect.formula!r} has {len(row)} terms beside the "
                f"intercept, but `coef` has shape {shape}. Give one prior, or one for each term."
            )
        intercept = self.once(name, self.value(f"{name}.intercept", effect.intercept))
        if is_prior and len(row):
            distribution = coef if shape else coef.expand(row.shape)
            coef = self.take(Site(f"{name}.coef", distribution, False, effect.formula))
        total = jnp.sum(row * jnp.asarray(coef)) if len(row) else 0.0
        return INVERSE_LINKS[effect.link](intercept + total)

    def smooth(self, name: str, smooth: Smooth) -> Series:
        amplitude = self.value(f"{name}.amplitude", smooth.amplitude)
        length = self.value(f"{name}.length", smooth.length)
        factors, weights = smooth.basis.scales(amplitude, length), smooth.weights
        if isinstance(weights, dist.Distribution):
            weights = self.take(Site(name + WEIGHTS, Weights(factors), False))
        return Series(amplitude, length, factors * weights, smooth.basis)

    def effect(self, name: str, effect: Random, observed: Array | None = None) -> Any:
        distribution = effect.family(**self.once(name, self.tree(effect.parameters, name)))
        take = lambda distribution: self.take(Site(name, distribution, True, observed=observed))  # noqa: E731
        if effect.occasion is None:
            return self.correlated(name, distribution, take)
        column = Occasion(effect.occasion)
        occasions, shape = self.covariates.design[column.key], distribution.batch_shape

        def take_each(distribution: dist.Distribution) -> Array:
            distribution = distribution.expand((len(occasions), *shape))
            return self.take(Site(name, distribution, True, occasion=effect.occasion, recurs=True))

        values = self.correlated(name, distribution, take_each)
        return OccasionSlot(self.model.inputs.index(column), occasions, values)

    def correlated(self, name: str, distribution: Any, take: Callable[[Any], Array]) -> Array:
        """Draw from it, given the members of its group, if any, that are already drawn."""
        groups = zip(self.model.correlated, self.model.correlations, strict=True)
        names, declared = next((group for group in groups if name in group[0]), ((), None))
        if not names:
            return take(distribution)
        if type(distribution) not in (dist.Normal, dist.LogNormal) or distribution.shape():
            raise ValueError(f"To be correlated, {name!r} must be a scalar Normal or LogNormal.")
        label = "~".join(names) + ".correlation"
        given = self.values[label] if label in self.values else self.value(label, declared)
        if jnp.shape(given) != (len(names),) * 2 and (jnp.shape(given) or len(names) != 2):
            raise ValueError(f"{label!r} must be a matrix, such as `dist.LKJ({len(names)})`.")
        matrix = jnp.where(jnp.eye(len(names), dtype=bool), 1.0, given)
        if isinstance(declared, dist.LKJCholesky):
            matrix = given @ given.T
        earlier = [other for other in self.standardised if other in names]
        order = [names.index(other) for other in (*earlier, name)]
        weights = linalg.cholesky(jnp.array([[matrix[i, j] for j in order] for i in order]))[-1]
        shift = sum(
            w * self.standardised[other] for w, other in zip(weights, earlier, strict=False)
        )
        loc, scale = distribution.loc + distribution.scale * shift, distribution.scale * weights[-1]
        value = take(type(distribution)(loc, scale))
        normal = jnp.log(value) if type(distribution) is dist.LogNormal else value
        self.standardised[name] = (normal - loc) / scale
        return value

    def doses(self) -> Schedule | None:
        model, given, found = self.model, iter(self.covariates.doses), []
        for (column, dose), declared in zip(model.doses, model.dose_parameters, strict=True):
            parts = self.tree(declared, column)
            if any(jnp.ndim(value) for value in self.now(parts).values()):
                raise ValueError(f"Each parameter of the dose {column!r} must be one number.")
            if parts:
                doses = next(given)
                for name, part in parts.items():
                    parts[name] = jax.vmap(part.at)(doses.levels) if is_slot(part) else part
                found.append((doses, np.equal(model.states, dose.state) * 1.0, parts))
        return schedule(found) if found else None

    def start(self, sde: SDE) -> Float[Array, " d"]:
        model, sde = self.model, self.now(sde)
        given = model.initial(sde) if is_function(model.initial) else model.initial
        if not isinstance(model.initial, dict):
            joint = lambda distribution: self.drawn(JOINT, distribution)  # noqa: E731
            given = by_state(given, model.states, model.accumulate, joint)
        self.declared = {
            state: each(sde) if is_function(each) else each for state, each in given.items()
        }
        if settled := [s for s in model.states if isinstance(self.declared.get(s), Stationary)]:
            self.declared |= stationary_laws(sde, settled)
        return jnp.stack([self.initial(state) for state in model.states])

    def restart(self, sde: SDE, levels: Array, number: int) -> Float[Array, " d"]:
        """The start after a reset. Effects keep their values; a distribution is drawn anew."""
        self.covariates = self.covariates._replace(levels=levels)
        self.states, self.again = {}, f".{number}"
        return self.start(sde)

    def drawn(
        self, name: str, distribution: dist.Distribution, observed: Array | None = None
    ) -> Array:
        if self.again:
            return self.take(Site(name + self.again, distribution, True, recurs=True))
        return self.take(Site(name, distribution, True, observed=observed))

    def initial(self, state: str, followed: tuple[str, ...] = ()) -> Array:
        if state in followed:
            raise ValueError(f"In `initial`, the states {list(followed)} only name each other.")
        if state not in self.states:
            value = jnp.asarray(self.now(self._initial(state, followed)), float)
            if value.size != 1:
                raise ValueError(f"`initial[{state!r}]` must be one number, not {value.shape}.")
            self.states[state] = value.reshape(())
        return self.states[state]

    def _initial(self, state: str, followed: tuple[str, ...]) -> Any:
        name, observed = f"{state}.initial", self.covariates.start[self.model.states.index(state)]
        if state not in self.declared:
            return 0.0 if state in self.model.accumulate else observed
        declared = self.declared[state]
        if declared is None:
            raise ValueError(
                f"`initial` gave nothing for {state!r}. Return a value or a distribution."
            )
        if isinstance(declared, JointNormal):
            declared = declared.conditional(state, self.initial)
        if isinstance(declared, str):
            if declared in self.model.states:
                return self.initial(declared, (*followed, state))
            return _named(self.values, declared, state, self.model.states)
        if isinstance(declared, dist.Distribution):
            return self.drawn(name, declared, observed)
        if self.again and is_declared(declared):
            return self.values[name]
        if isinstance(declared, Random):
            self.values[name] = self.effect(name, declared, observed)
            return self.values[name]
        return self.value(name, declared)


def _named(values: Mapping[str, Any], name: str, state: str, states: tuple[str, ...]) -> Any:
    if name not in values:
        raise ValueError(
            f"`initial[{state!r}]` names {name!r}, which is neither a state ({list(states)}) nor a "
            f"parameter ({list(values)})."
        )
    return values[name]
