"""Open an SBML file, and refuse by name whatever a reaction network cannot honour."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import libsbml

from ..files import decode, read_bytes

_DECORATIVE = ("layout", "render", "groups", "l3v2extendedmath")
_NOTES_AND_ANNOTATIONS = (*range(10401, 10405), *range(10801, 10806), *range(99401, 99410))


def open_document(path: Path) -> Any:
    content = read_bytes(path)
    declared = re.match(rb"""<\?xml[^>]*encoding=["'](ISO-8859-\d+)""", content, re.IGNORECASE)
    text = decode(content, declared[1].decode() if declared else None, path.name)
    if "<!ENTITY" in text:
        raise ValueError("It declares XML entities, which are not supported. Write them out.")
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)  # which may name another encoding
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for error in map(document.getError, range(document.getNumErrors())):
        if (
            error.isError() or error.isFatal()
        ) and error.getErrorId() not in _NOTES_AND_ANNOTATIONS:
            message = " ".join(error.getMessage().split())
            raise ValueError(f"Line {error.getLine()} is not valid SBML: {message}")
    if document.getModel() is None:
        raise ValueError("It holds no SBML model.")
    if lacking := list(dict.fromkeys(_unsupported(document))):
        raise ValueError(
            f"It has what is not supported: {'; '.join(lacking[:8])}. Remove that from the file. "
            "A timed change can be written as a dose or an `sj.Input`."
        )
    return document


def _unsupported(document: Any) -> Iterator[str]:
    model = document.getModel()
    if document.getLevel() == 1:
        yield "SBML level 1"
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if name not in _DECORATIVE and document.getPackageRequired(name):
            yield f"the package {name!r}"
    for event in model.getListOfEvents():
        yield f"the event {event.getId()!r}" if event.getId() else "an event"
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            yield (
                f"a rate rule for {rule.getVariable()!r}" if rule.isRate() else "an algebraic rule"
            )
    if model.getNumConstraints():
        yield "a constraint"
    if any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())):
        yield "a conversion factor"
    for reaction in model.getListOfReactions():
        name = reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction {name!r}"
        if not reaction.isSetKineticLaw():
            yield f"the reaction {name!r}, which has no kinetic law"
        for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            count, label = each.getStoichiometry() / each.getDenominator(), each.getId()
            if each.isSetStoichiometryMath() or (
                label and (model.getRule(label), model.getInitialAssignment(label)) != (None, None)
            ):
                yield f"a computed stoichiometry in {name!r}"
            elif not (count >= 0 and count % 1 == 0):
                yield f"the stoichiometry {count:g} in {name!r}, which is not a whole number"


def molar_species(model: Any, names: list[str]) -> str | None:
    """One of these species, if any, whose amounts the file gives in moles or by mass."""
    bulk = ("mole", "gram", "kilogram", "avogadro")
    for name in names:
        unit = model.getSpecies(name).getSubstanceUnits() or model.getSubstanceUnits()
        unit = unit or ("substance" if model.getLevel() < 3 else "")
        kinds = ["mole" if unit == "substance" and model.getLevel() < 3 else unit]
        if (definition := model.getUnitDefinition(unit)) is not None:
            kinds = [libsbml.UnitKind_toString(u.getKind()) for u in definition.getListOfUnits()]
        if any(kind in bulk for kind in kinds):
            return name
    return None
