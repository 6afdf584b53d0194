"""What each id of an SBML model stands for, in terms of states and parameters."""

import math
from collections.abc import Callable, Collection
from typing import Any

import libsbml

from .terms import ARITY, Term, number, of

_KINDS = {
    getattr(libsbml, name): kind
    for kind in ARITY
    for prefix in ("AST_", "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_")
    if hasattr(libsbml, name := prefix + kind.upper())
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # as SBML fixes it
}
_NAMES = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class Symbols:
    """`values` has the file's number, or NaN, for each name that a term may have as a "rate"."""

    def __init__(
        self, model: Any, states: Collection[str], replaced: Collection[str], scale: float
    ):
        self.model, self.states, self.replaced, self.scale = model, states, replaced, scale
        self.values: dict[str, float] = {}
        for each in model.getListOfParameters():
            self.values[each.getId()] = each.getValue() if each.isSetValue() else math.nan
        for each in model.getListOfCompartments():
            self.values[each.getId()] = each.getSize() if each.isSetSize() else math.nan
        for each in model.getListOfSpecies():
            if each.getId() not in states:
                self.values[each.getId()] = _given_start(each)
        self._local: dict[str, dict[str, str]] = {}
        for reaction in model.getListOfReactions():
            law, names = reaction.getKineticLaw(), self._local.setdefault(reaction.getId(), {})
            for each in map(law.getParameter, range(law.getNumParameters())):
                name = f"{reaction.getId()}_{each.getId()}"
                while name in self.values or name in states:
                    name += "_"
                names[each.getId()] = name
                self.values[name] = each.getValue() if each.isSetValue() else math.nan
        self._known: dict[tuple[str, bool], Term | None] = {}

    def term(self, name: str, at_start: bool = False) -> Term:
        """An id, as the file's mathematics reads it: a species may be a concentration."""
        key = name, at_start
        if key not in self._known:
            self._known[key] = None
            self._known[key] = self._resolved(name, at_start)
        if (term := self._known[key]) is None:
            raise ValueError(f"{name!r} is defined in terms of itself.")
        return term

    def start(self, name: str) -> Term:
        """A species' amount at time zero, in the file's unit."""
        species = self.model.getSpecies(name)
        assignment = self.model.getInitialAssignment(name)
        is_amount = species.isSetInitialAmount()
        if name in self.replaced or assignment is None:
            given = _given_start(species)
            value = number(given) if name in self.states else Term("rate", value=name)
            is_amount |= not species.isSetInitialConcentration() and self._is_amount(species)
        else:
            value, is_amount = self._math(assignment, name, True), self._is_amount(species)
        return value if is_amount else of("times", value, self.term(species.getCompartment(), True))

    def _is_amount(self, species: Any) -> bool:
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ValueError(f"The compartment of {species.getId()!r} is not defined.")
        return species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0

    def _resolved(self, name: str, at_start: bool) -> Term:
        rule = self.model.getAssignmentRuleByVariable(name)
        if rule is not None:
            is_replaced = name in self.replaced
            return Term("rate", value=name) if is_replaced else self._math(rule, name, at_start)
        if (species := self.model.getSpecies(name)) is not None:
            if at_start or name not in self.states:
                amount = self.start(name)
            else:
                amount = Term("state", value=name)
                amount = amount if self.scale == 1 else of("divide", amount, number(self.scale))
            if self._is_amount(species):
                return amount
            return of("divide", amount, self.term(species.getCompartment(), at_start))
        if (reaction := self.model.getReaction(name)) is not None:
            local = {k: Term("rate", value=v) for k, v in self._local[name].items()}
            return self._math(reaction.getKineticLaw(), name, at_start, local)
        assignment = self.model.getInitialAssignment(name)
        if assignment is not None and name not in self.replaced:
            return self._math(assignment, name, True)
        if name in self.values:
            return Term("rate", value=name)
        if (reference := self.model.getSpeciesReference(name)) is not None:
            return number(reference.getStoichiometry())
        raise ValueError(f"{name!r} is used, but not defined.")

    def _math(
        self, element: Any, owner: str, at_start: bool, local: dict[str, Term] | None = None
    ) -> Term:
        if not element.isSetMath():
            raise ValueError(f"The {element.getElementName()} of {owner!r} has no math.")

        def lookup(name: str) -> Term:
            return local[name] if local and name in local else self.term(name, at_start)

        return self._walk(element.getMath(), lookup, owner, at_start)

    def _walk(self, node: Any, lookup: Callable[[str], Term], owner: str, at_start: bool) -> Term:
        code = node.getType()
        if code in _CONSTANTS:
            return number(_CONSTANTS[code])
        if node.isNumber():
            return number(node.getValue())
        if code == libsbml.AST_NAME_TIME:
            return number(0) if at_start else Term("time")
        if code == libsbml.AST_NAME:
            return lookup(node.getName())
        children = map(node.getChild, range(node.getNumChildren()))
        parts = [self._walk(child, lookup, owner, at_start) for child in children]
        if code == libsbml.AST_FUNCTION:
            return self._called(node.getName(), parts, at_start)
        if (kind := _KINDS.get(code)) is None:
            name = _NAMES.get(code) or node.getName() or "an unknown operation"
            raise ValueError(f"{owner!r} uses {name}, which is not supported.")
        if kind in ("root", "log") and len(parts) == 1:
            parts.insert(0, number(2 if kind == "root" else 10))
        if not ARITY[kind][0] <= len(parts) <= ARITY[kind][1]:
            raise ValueError(f"{owner!r} applies {kind} to {len(parts)} argument(s).")
        return of(kind, *parts)

    def _called(self, name: str, parts: list[Term], at_start: bool) -> Term:
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"The function {name!r} is used, but not defined.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(parts):
            raise ValueError(f"The function {name!r} takes {names}, not {len(parts)} argument(s).")
        bound = dict(zip(names, parts, strict=True))

        def lookup(name: str) -> Term:
            return bound[name] if name in bound else self.term(name, at_start)

        return self._walk(function.getBody(), lookup, name, at_start)


def _given_start(species: Any) -> float:
    if species.isSetInitialAmount():
        return species.getInitialAmount()
    return species.getInitialConcentration() if species.isSetInitialConcentration() else math.nan
