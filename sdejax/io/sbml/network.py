"""From an SBML model to a reaction network and its start."""

import dataclasses
import math
import numbers
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from ...model.reactions import Reactions
from ...model.sde import Param
from .directions import Probes, Reversible
from .terms import Term, number, of

Side = dict[str, int]


@dataclasses.dataclass(frozen=True)
class _Hazard:
    term: Term
    needs: tuple[tuple[str, int], ...]  # the species of which it takes several

    def __call__(self, t: ScalarLike, x: Any, rates: Any) -> Scalar:
        hazard = self.term.at(t, vars(x), vars(rates))
        for name, count in self.needs:  # P (P - 1) is negative between two whole numbers
            hazard = jnp.where(vars(x)[name] < count, jnp.maximum(hazard, 0), hazard)
        return hazard


@dataclasses.dataclass(frozen=True)
class _Quantity:
    term: Term

    def __call__(self, x: Float[Array, " d"], sde: Reactions) -> Scalar:
        return self.term.at(None, dict(zip(sde.states, x, strict=True)), sde.rates)


@dataclasses.dataclass(frozen=True)
class _Start:
    term: Term

    def __call__(self, sde: Reactions) -> Scalar:
        return self.term.at(0.0, {}, sde.rates)


class SBMLReactions(Reactions):
    """A network that also knows what the other ids of its file stand for."""

    meanings: tuple[tuple[str, Term], ...] = eqx.field(static=True)

    _start_time = 0.0

    def __init__(self, *arguments: Any, terms: Mapping[str, Term], exact: bool = False):
        super().__init__(*arguments, exact=exact)
        self.meanings = tuple(terms.items())

    def quantity(self, name: str) -> Callable[..., Scalar]:
        """For a law to observe: a species, or a rule's variable, as the file's math reads it."""
        terms = dict(self.meanings)
        if name not in terms:
            raise ValueError(f"The file gives no value to {name!r}. It has {list(terms)}.")
        if terms[name].names("time"):
            raise ValueError(f"{name!r} depends on the time, which a law cannot read.")
        return _Quantity(terms[name])


def read_sbml(
    path: str | os.PathLike,
    rates: Mapping[str, Param] | None = None,
    *,
    scale: float | None = None,
    exact: bool = False,
) -> tuple[SBMLReactions, dict[str, Any]]:
    """Read an SBML file as a `Reactions` and its initial state, in amounts.

    The start holds at time 0, unless the model has another `t0`.

    The states are the species that reactions change. The file's other values are the network's
    `rates`: parameters, compartments' sizes and boundary species by their ids, and the local
    parameter `k` of the reaction `R` as `R_k`. Events, rate rules and whatever else cannot be
    honoured are refused by name. It needs the extra `sdejax[sbml]`.

    Args:
        path: The file.
        rates: Numbers, priors or effects in place of some of the file's values or rules.
        scale: The number of molecules in one unit of amount, if the file does not count them.
        exact: Count whole molecules, as in `Reactions`.
    """
    if scale is not None and not (isinstance(scale, numbers.Real) and 0 < scale < math.inf):
        raise ValueError(f"`scale` must be a positive number, not {scale!r}.")
    if not isinstance(rates, Mapping | None):
        raise TypeError("`rates` must map the file's ids to priors: `{'k1': dist.LogNormal()}`.")
    try:
        from .document import molar_species, open_document
    except ImportError as error:
        raise ImportError("Reading SBML needs the extra `sdejax[sbml]`.") from error
    path = Path(path).expanduser()
    try:
        document = open_document(path)  # which owns the model's memory
        network, initial, notes = _converted(
            document.getModel(), rates or {}, float(scale or 1), exact
        )
    except RecursionError:
        raise ValueError(f"Cannot read {path.name}. Its math is circular or too deep.") from None
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name}. {error}") from None
    for note in notes:
        warnings.warn(f"In {path.name}, {note}", stacklevel=2)
    if scale is None and (name := molar_species(document.getModel(), list(network.states))):
        warnings.warn(
            f"{path.name} measures {name!r} in moles or by mass, but the noise takes each unit of "
            "amount for one molecule. Pass `scale=`, the number of molecules in a unit.",
            stacklevel=2,
        )
    return network, initial


def _converted(
    model: Any, given: Mapping[str, Param], scale: float, exact: bool
) -> tuple[SBMLReactions, dict[str, Any], list[str]]:
    from .symbols import Symbols

    sides = {reaction.getId(): _sides(model, reaction) for reaction in model.getListOfReactions()}
    sides = {name: pair for name, pair in sides.items() if pair[0] != pair[1]}
    if not sides:
        raise ValueError("It has no reaction that changes a species.")
    species = [each.getId() for each in model.getListOfSpecies()]
    states = [n for n in species if any(n in side for pair in sides.values() for side in pair)]
    symbols = Symbols(model, states, given, scale)
    if unknown := [name for name in given if name not in symbols.values]:
        raise ValueError(
            f"`rates` names {unknown}, but the file's values are {list(symbols.values)}. A state's "
            "start belongs in `initial`."
        )

    def scaled(term: Term) -> Term:
        return term if scale == 1 else of("times", number(scale), term)

    values = symbols.values | {n: float(v) for n, v in given.items() if isinstance(v, numbers.Real)}
    free = {name for name, value in given.items() if not isinstance(value, numbers.Real)}
    probes, lines, hazards, notes = Probes.about(states, values, free, scale), {}, {}, []
    for name, pair in sides.items():
        *laws, note = _directions(model.getReaction(name), symbols, probes)
        notes += [note] if note else []
        ways = ((name, *pair), (f"{name} reversed", *pair[::-1]))
        for (label, left, right), law in zip(ways, laws, strict=True):
            if law is None:
                continue
            lines[label] = f"{_written(left)} -> {_written(right)}"
            hazards[label] = _Hazard(scaled(law), tuple(i for i in left.items() if i[1] > 1))
    starts = {name: scaled(symbols.start(name)) for name in states}
    ruled = [rule.getVariable() for rule in model.getListOfRules()]
    terms = {name: symbols.term(name) for name in (*species, *ruled)}

    needed = _rates_in(*(hazard.term for hazard in hazards.values()), *starts.values())
    unset = {name for name, value in symbols.values.items() if math.isnan(value)} - set(given)
    if lacking := sorted(needed & unset):
        raise ValueError(f"It gives no value to {lacking}. Give one in `rates`.")
    terms = {name: term for name, term in terms.items() if not term.names("rate") & unset}
    used = needed | _rates_in(*(term for name, term in terms.items() if name not in given))
    if idle := [name for name in given if name not in used]:
        raise ValueError(f"`rates` names {idle}, on which nothing in the model depends.")
    used |= _rates_in(*terms.values())
    rates = {name: given.get(name, v) for name, v in symbols.values.items() if name in used}
    fixed = {name: float(v) for name, v in rates.items() if isinstance(v, numbers.Real)}
    initial = {name: _initial(name, term, fixed) for name, term in starts.items()}
    _check_hazards(hazards, initial, fixed)
    return (
        SBMLReactions(lines, rates | fixed, hazards, states, terms=terms, exact=exact),
        initial,
        notes,
    )


def _sides(model: Any, reaction: Any) -> tuple[Side, Side]:
    """Without boundary species, which no reaction changes."""
    sides = Counter(), Counter()
    lists = reaction.getListOfReactants(), reaction.getListOfProducts()
    for side, references in zip(sides, lists, strict=True):
        for reference in references:
            name = reference.getSpecies()
            if (species := model.getSpecies(name)) is None:
                raise ValueError(f"The species {name!r} of {reaction.getId()!r} is not defined.")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or model.getRule(name) is not None:
                raise ValueError(
                    f"{name!r} is constant or set by a rule, yet takes part in "
                    f"{reaction.getId()!r}. Mark it as a boundary species."
                )
            side[name] += round(reference.getStoichiometry() / reference.getDenominator())
    return dict(+sides[0]), dict(+sides[1])


def _written(side: Side) -> str:
    return " + ".join(f"{count} {name}" for name, count in side.items())


def _directions(reaction: Any, symbols: Any, probes: Probes) -> tuple[Any, Any, str | None]:
    """Its forward and backward rates, or None for one that it lacks, and any warning."""
    name, changes = reaction.getId(), Counter[str]()
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in side:
            changes[reference.getSpecies()] += sign * reference.getStoichiometry()

    def names(sign: int) -> set[str]:
        species = {each for each, change in changes.items() if sign * change > 0}
        return species.union(*(symbols.term(each).names("state") for each in species))

    used, made, law = names(-1), names(1), symbols.term(name)
    reversible = Reversible(used - made, made, probes)
    if not reaction.getReversible():
        note = (
            f"the reaction {name!r} is marked as irreversible, but its law is one rate less "
            "another. It is read as one reaction, which has too little noise if it does run both "
            "ways. If so, mark it as reversible."
        )
        return law, None, note if reversible.is_net(law) else None
    forward, backward, is_clear = reversible.directions(law)
    note = (
        f"the law of the reversible reaction {name!r} cannot be split into one rate less another. "
        "Its drift is right, but its noise is that of the net rate alone, which is too little. "
        "Write it as two reactions, or mark it as irreversible if it is."
    )
    return forward, backward, None if is_clear else note


def _rates_in(*terms: Term) -> set[str]:
    return set().union(*(term.names("rate") for term in terms))


def _initial(name: str, term: Term, fixed: dict[str, float]) -> float | _Start:
    if not term.names("rate") <= set(fixed):
        return _Start(term)
    with np.errstate(all="ignore"):
        amount = float(term.at(0.0, {}, fixed, np))
    if not 0 <= amount < math.inf:
        raise ValueError(f"{name!r} needs an initial amount of 0 or more, but has {amount:g}.")
    # 0.07 × 100 is a whole number of molecules.
    return float(round(amount)) if math.isclose(amount, round(amount), rel_tol=1e-14) else amount


def _check_hazards(
    hazards: dict[str, _Hazard], initial: dict[str, Any], fixed: dict[str, float]
) -> None:
    known = {name: value for name, value in initial.items() if isinstance(value, float)}
    for name, (term, needs) in ((n, (h.term, h.needs)) for n, h in hazards.items()):
        if term.names("rate") <= set(fixed) and term.names("state") <= set(known):
            with np.errstate(all="ignore"):
                rate = term.at(0.0, known, fixed, np)
            if not rate >= 0 and all(known.get(each, n) >= n for each, n in needs):
                raise ValueError(
                    f"The rate of {name!r} is {rate:g} at the start, but must be 0 or more. Write "
                    "each direction as a reaction of its own, with a law that is finite there."
                )
