"""The model: an SDE, how it is observed, and where it starts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist

from .basis import BASIS
from .effects import Input, Linear, Occasion, Random, Shared, is_declared
from .forcing import Dose, split_dose
from .observations import CorrelatedNormal, Exact, Law, Normal, Quantity, quantities
from .outline import Outline
from .sde import SDE, Param
from .signatures import are_alike, signature, static_signature
from .smooth import WEIGHTS, Smooth
from .stationary import Stationary


class Model(eqx.Module):
    """An SDE with its observation laws and initial state. Every method takes the same model.

    Args:
        sde: The dynamics, with a number, a prior or an effect for each parameter.
        observe: Maps each observed column of the table to its law.
        initial: Gives each state a number, a distribution (drawn anew for each unit), an effect,
            the name of another state or of a parameter, `Stationary()`, or a function of the SDE
            that returns a number or a distribution. A state that is observed exactly at `t0` may
            be left out. One function, or `Stationary()`, may also stand for all of the states.
        t0: When the initial state holds. By default, each unit's first time.
        correlate: Maps a tuple of names of normal or log-normal random effects to their
            correlation: a matrix such as `dist.LKJ(n)`, or for two effects a number or its prior.
        doses: Maps columns of amounts to a `Dose`.
        accumulate: Maps states that are counted to how long before its row each count begins: a
            number, or a column's name. In a plain list of states, a count begins at the last one.
        boundary: What happens at the edge of the region where the SDE is defined. Under
            `"natural"` a state stays at a bound or leaves it, as the SDE does. Under `"kill"` the
            likelihood counts only paths that stay inside, and a simulated step stops at the edge.
    """

    sde: SDE
    laws: tuple[Law, ...]
    initial: Any  # a dictionary by state, or what gives them all at once
    correlations: tuple[Param, ...]
    dose_parameters: tuple[dict[str, Param], ...]  # by column of doses
    law_columns: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    t0: Any = eqx.field(static=True)
    correlated: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    doses: tuple[tuple[str, Dose], ...] = eqx.field(static=True)
    accumulate: tuple[str, ...] = eqx.field(static=True)
    windows: tuple[tuple[str, str | float], ...] = eqx.field(static=True)
    boundary: str = eqx.field(static=True)

    def __init__(
        self,
        sde: SDE,
        observe: Mapping[Any, Law],
        initial: Mapping[str, Param] | Callable[[Any], Any] | Stationary | None = None,
        t0: Any = None,
        *,
        correlate: Mapping[tuple[str, ...], Param] | None = None,
        doses: Mapping[str, Dose] | None = None,
        accumulate: Sequence[str] | Mapping[str, str | float] = (),
        boundary: str = "natural",
    ):
        if boundary not in ("natural", "kill"):
            raise ValueError(f"`boundary` must be 'natural' or 'kill', not {boundary!r}.")
        self.boundary = boundary
        if not isinstance(sde, SDE):
            raise TypeError(f"`sde` must be an instance of a subclass of `sj.SDE`, not {sde!r}.")
        if not isinstance(observe, Mapping) or not observe:
            raise TypeError("`observe` must map columns to laws: `{'y': sj.obs.Normal('x', sd)}`.")
        self.sde = sde
        self.t0 = np.asarray(t0).item() if eqx.is_array(t0) else t0
        self.laws = tuple(_exact_if_errorless(law) for law in observe.values())
        self.law_columns = tuple(key if isinstance(key, tuple) else (key,) for key in observe)
        self.correlated = tuple(map(tuple, correlate or {}))
        self.correlations = tuple((correlate or {}).values())
        parts = {column: split_dose(column, dose) for column, dose in dict(doses or {}).items()}
        self.doses = tuple((column, known) for column, (known, _) in parts.items())
        self.dose_parameters = tuple(parameters for _, parameters in parts.values())
        self.accumulate = (accumulate,) if isinstance(accumulate, str) else tuple(accumulate)
        lengths = accumulate.items() if isinstance(accumulate, Mapping) else ()
        self.windows = tuple((state, _window(state, length)) for state, length in lengths)
        if isinstance(initial, Stationary):
            states = getattr(sde, "states", ())
            initial = {state: initial for state in states if state not in self.accumulate}
        self.initial = initial if callable(initial) else dict(initial or {})

    def __check_init__(self) -> None:
        states = getattr(self.sde, "states", None)
        if not states or isinstance(states, str) or len(set(states)) != len(states):
            raise TypeError(
                f"`{type(self.sde).__name__}` needs a tuple of distinct names for its states, "
                "such as `states = ('size',)`."
            )
        for columns, law in zip(self.law_columns, self.laws, strict=True):
            if not isinstance(law, Law):
                raise TypeError(f"`observe[{columns[0]!r}]` must be a law from `sj.obs`.")
            if len(columns) != len(quantities(law)):
                raise ValueError(
                    f"The law of {columns} observes {len(quantities(law))} quantities. Give one "
                    "column for each; only `obs.CorrelatedNormal` takes several."
                )
        named = [
            *((of, "observe") for of in self.quantities if not callable(of)),
            *((state, "initial") for state in self.started),
            *((dose.state, "doses") for _, dose in self.doses),
            *((state, "accumulate") for state in self.accumulate),
        ]
        for state, argument in named:
            if state not in states:
                raise ValueError(
                    f"`{argument}` names the unknown state {state!r}. "
                    f"The states of `{type(self.sde).__name__}` are {list(states)}."
                )
        for name, declared in self.declarations():
            if declared is Stationary:
                raise TypeError("Write `sj.Stationary()`, with its brackets.")
            if declared is None:
                raise ValueError(
                    f"The parameter {name!r} has no value. Give it a number to fix it, or a "
                    "NumPyro distribution to estimate it."
                )
        self._check_shared()
        parts = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Smooth))
        if sum(isinstance(part, Smooth) for part in parts) > len(list(functions_of(self.sde))):
            raise TypeError(
                "A `Smooth` must be a field of the SDE, and not a part of an effect or of an "
                "observation law. An observed function of `(x, sde)` can call it there."
            )
        effects = {name: d for name, d in self.declarations() if isinstance(d, Random)}
        for names in self.correlated:
            if len({effects[name].occasion for name in names if name in effects}) > 1:
                raise ValueError(
                    f"To be correlated, {list(names)} must have the same `occasion`, or none. The "
                    "unit's effect inside one that varies by occasion is called `<name>.loc`."
                )

    def _check_shared(self) -> None:
        found: dict[str, Any] = {}
        shared = {d.name for _, d in self.declarations() if isinstance(d, Shared)}
        for name, declared in self.declarations() if shared else ():
            is_definition = isinstance(declared, Shared) and declared.name == name
            if is_definition or not any(f"{name}.".startswith(f"{each}.") for each in shared):
                continue
            first = found.setdefault(name, declared)
            if not are_alike(signature(first), signature(declared)) or _shape(first) != _shape(
                declared
            ):
                raise ValueError(
                    f"The shared parameter {name!r} is declared twice: `{describe(first)}` and "
                    f"`{describe(declared)}`. Use one `sj.Shared` in both places, or two names."
                )

    @property
    def started(self) -> tuple[str, ...]:
        """The states to which `initial` is sure to give a value."""
        if isinstance(self.initial, dict):
            return tuple(self.initial)
        return tuple(state for state in self.states if state not in self.accumulate)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.sde.states)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for columns in self.law_columns for column in columns)

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return tuple(of for law in self.laws for of in quantities(law))

    @property
    def column_laws(self) -> tuple[Law, ...]:
        return tuple(law for law in self.laws for _ in quantities(law))

    @property
    def exact(self) -> np.ndarray:
        """The positions of the columns that have no error."""
        return np.flatnonzero([isinstance(law, Exact) for law in self.column_laws])

    @property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(dict.fromkeys(d for _, d in self.declarations() if isinstance(d, Input)))

    @property
    def law_inputs(self) -> list[list[Input]]:
        """Those that each observation law reads."""
        return [[d for _, d in _declarations(law, "") if isinstance(d, Input)] for law in self.laws]

    @property
    def row_inputs(self) -> tuple[Input, ...]:
        """The inputs that only observation laws read, and that rows at one time need not share."""
        others = _declarations(
            (self.sde, self.initial, self.correlations, self.dose_parameters), ""
        )
        of_laws = [d for _, d in _declarations(self.laws, "") if isinstance(d, Random | Linear)]
        unit_wide = [d for _, d in (*others, *_declarations(of_laws, "")) if isinstance(d, Input)]
        return tuple(each for each in self.inputs if each not in unit_wide and not each.curve)

    @property
    def formulas(self) -> tuple[str, ...]:
        effects = (d for _, d in self.declarations() if isinstance(d, Linear))
        return tuple(dict.fromkeys(effect.formula for effect in effects))

    @property
    def outline(self) -> Outline:
        jumping = {*self.accumulate, *(dose.state for _, dose in self.doses)}
        wisharts = tuple(
            f"{name}.precision_matrix"
            for name, declared in self.declarations()
            if isinstance(declared, Random)
            and declared.occasion is None
            and declared.family is dist.MultivariateNormal
            and type(declared.parameters.get("precision_matrix")) is dist.Wishart
        )
        return Outline(
            type(self.sde),
            self.states,
            self.law_columns,
            tuple(map(type, self.column_laws)),
            tuple(self.states.index(of) if isinstance(of, str) else None for of in self.quantities),
            tuple(index for index, state in enumerate(self.states) if state in jumping),
            bool(self.inputs) or any(dose.duration for _, dose in self.doses),
            any(each.interpolation == "linear" for each in self.inputs),
            wisharts,
            self.boundary,
            any(self.dose_parameters),
        )

    def declarations(self) -> Iterator[tuple[str, Any]]:
        """Every parameter's name and declaration, nested ones included."""
        yield from _declarations(self.sde, "")
        for columns, law in zip(self.law_columns, self.laws, strict=True):
            yield from _declarations(law, "~".join(columns))
        for (column, _), parameters in zip(self.doses, self.dose_parameters, strict=True):
            yield from _declarations(parameters, column)
        if isinstance(self.initial, dict):
            for state, declared in self.initial.items():
                yield from _declarations(declared, f"{state}.initial")
        else:
            yield "initial", self.initial
        for names, declared in zip(self.correlated, self.correlations, strict=True):
            yield from _declarations(declared, "~".join(names) + ".correlation")

    def signatures(self) -> dict[str, list[Any]]:
        """All that is declared, by name: what tells two models apart without running their code."""
        found = {name: signature(declared) for name, declared in self.declarations()}
        for column, of, law in zip(self.columns, self.quantities, self.column_laws, strict=True):
            found[f"law of {column}"] = [type(law).__name__, *signature(of)]
        found |= {BASIS + name: signature(f.basis) for name, f in unknown_functions(self).items()}
        doses = [(str(column), [dose.state, dose.parts]) for column, dose in self.doses]
        return found | {
            "SDE": static_signature(self.sde),
            "doses": signature(dict(doses)) + sorted(dict(doses)),
            "accumulate": signature([sorted(self.accumulate), dict(self.windows)]),
            "t0": signature(self.t0) if isinstance(self.t0, int | float) else [],
        }

    def __repr__(self) -> str:
        lines = [f"Model of {type(self.sde).__name__}, with states {', '.join(self.states)}"]
        for column, of, law in zip(self.columns, self.quantities, self.column_laws, strict=True):
            lines.append(
                f"  {column} ~ {type(law).__name__}({of if isinstance(of, str) else 'f(x)'})"
            )
        described = {
            name + WEIGHTS: f"~ Normal(0, 1), for {len(smooth.basis.orders)} sines"
            for name, smooth in unknown_functions(self).items()
        }
        lines += [f"  {n} {described.get(n) or describe(d)}" for n, d in self.declarations()]
        return "\n".join(lines)


def functions_of(sde: SDE) -> Iterator[tuple[str, Smooth]]:
    """Each `Smooth` with its name, in the order of the SDE's leaves."""
    is_leaf = lambda node: is_declared(node) or isinstance(node, Smooth)  # noqa: E731
    for path, declared in jax.tree.leaves_with_path(sde, is_leaf=is_leaf):
        name = parameter_name("", path)
        while isinstance(declared, Shared):
            name, declared = declared.name, declared.value
        if isinstance(declared, Smooth):
            yield name, declared


def unknown_functions(model: Model) -> dict[str, Smooth]:
    """Those whose weights have not been given values."""
    return {name: each for name, each in functions_of(model.sde) if is_declared(each.weights)}


def estimated_leaves(sde: SDE) -> tuple[bool, ...]:
    """Which of its declarations have a prior or a random effect in them."""
    return tuple(
        any(isinstance(part, dist.Distribution | Random) for _, part in _declarations(declared, ""))
        for declared in jax.tree.leaves(sde, is_leaf=is_declared)
    )


def _window(state: str, length: Any) -> str | float:
    if isinstance(length, str):
        return length
    if not eqx.is_array_like(length) or np.ndim(length) or not 0 < length < np.inf:
        raise ValueError(
            f"`accumulate[{state!r}]` must be a positive number, in the model's unit of time, or "
            f"the name of a column of them, not {length!r}."
        )
    return float(length)


def _shape(declared: Any) -> tuple[int, ...]:
    return declared.shape() if isinstance(declared, dist.Distribution) else ()


def _exact_if_errorless(law: Law) -> Law:
    errorless = type(law) is Normal and isinstance(law.sd, int | float) and law.sd == 0
    return Exact(law.of) if errorless and not isinstance(law, CorrelatedNormal) else law


def parameter_name(prefix: str, path: Sequence[Any]) -> str:
    """Fields are joined by dots. A dictionary's entries go by their keys alone."""
    parts: list[str] = []
    for key in path:
        if isinstance(key, jax.tree_util.DictKey):
            parts[-1:] = [str(key.key)]
        elif not (prefix and getattr(key, "name", None) == "law"):  # `Censored` adds no level
            parts.append(jax.tree_util.keystr((key,), simple=True))
    return ".".join(filter(None, [prefix, *parts]))


def _declarations(tree: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for path, declared in jax.tree.leaves_with_path(tree, is_leaf=is_declared):
        name = parameter_name(prefix, path)
        yield name, declared
        if isinstance(declared, Random):
            yield from _declarations(declared.parameters, name)
            if declared.occasion is not None:
                yield f"{name}.occasion", Occasion(declared.occasion)
        elif isinstance(declared, Linear):
            yield from _declarations({"intercept": declared.intercept, "coef": declared.coef}, name)
        elif isinstance(declared, Shared):
            yield from _declarations(declared.value, declared.name)


def describe(declared: Any) -> str:
    if isinstance(declared, dist.Distribution):
        distribution = (
            declared if declared.arg_constraints else getattr(declared, "base_dist", declared)
        )
        values = (
            vars(distribution)[name]
            for name in distribution.arg_constraints
            if name in vars(distribution)
        )
        return f"~ {type(declared).__name__}({', '.join(_number(value) for value in values)})"
    if isinstance(declared, Random):
        return (
            f"~ {declared.family.__name__}, for each {'occasion' if declared.occasion else 'unit'}"
        )
    if isinstance(declared, Linear):
        return f"= linear in {declared.formula}, with {declared.link} link"
    if isinstance(declared, Shared):
        return f"= {declared.name}"
    if isinstance(declared, Input):
        return f"= column {declared.column}" + " of its own table" * bool(declared.curve)
    return f"= {_number(declared)}"


def _number(value: Any) -> str:
    if not eqx.is_array_like(value):
        return getattr(value, "__name__", str(value))
    return np.array2string(np.asarray(value, float), formatter={"float_kind": "{:g}".format})
