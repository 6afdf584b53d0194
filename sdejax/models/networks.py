"""Reaction networks."""

from typing import Any

from ..model.reactions import Reactions
from ..model.sde import Param


class LotkaVolterra(Reactions):
    """Predation, with the states `"prey"` and `"predator"`."""

    def __init__(self, birth: Param, predation: Param, death: Param):
        lines = {
            "birth": "prey -> 2 prey",
            "predation": "prey + predator -> 2 predator",
            "death": "predator ->",
        }
        super().__init__(lines, {"birth": birth, "predation": predation, "death": death})


class Aphid(Reactions):
    """Aphids `"N"`, which die at a rate that grows with the number `"C"` that have ever lived."""

    def __init__(self, birth: Param, death: Param):
        super().__init__(
            {"birth": "N -> 2 N + C", "death": "N + C -> C"}, {"birth": birth, "death": death}
        )


def _infection(t: Any, x: Any, rates: Any) -> Any:
    return rates.infection * x.S * x.I / rates.population


class SIR(Reactions):
    """An epidemic with the states `"S"`, `"I"`, `"R"` and hazard infection S I / population."""

    def __init__(self, infection: Param, recovery: Param, population: Param = 1.0):
        rates = {"infection": infection, "recovery": recovery, "population": population}
        super().__init__(
            {"infection": "S + I -> 2 I", "recovery": "I -> R"}, rates, {"infection": _infection}
        )


def _unbinding(t: Any, x: Any, rates: Any) -> Any:
    return rates.unbinding * (rates.copies - x.DNA)


class GeneNetwork(Reactions):
    """A gene repressed by its protein's dimer, with the states `"RNA"`, `"P"`, `"P2"` and `"DNA"`.

    `"DNA"` counts the free ones among `copies`. The defaults are the paper's values.
    """

    def __init__(
        self,
        unbinding: Param = 0.7,
        transcription: Param = 0.35,
        dissociation: Param = 0.9,
        rna_decay: Param = 0.3,
        *,
        binding: Param = 0.1,
        translation: Param = 0.2,
        dimerisation: Param = 0.1,
        protein_decay: Param = 0.1,
        copies: Param = 10.0,
    ):
        network = {
            "binding": ("P2 + DNA ->", binding),
            "unbinding": ("-> P2 + DNA", unbinding),
            "transcription": ("DNA -> DNA + RNA", transcription),
            "translation": ("RNA -> RNA + P", translation),
            "dimerisation": ("2 P -> P2", dimerisation),
            "dissociation": ("P2 -> 2 P", dissociation),
            "rna_decay": ("RNA ->", rna_decay),
            "protein_decay": ("P ->", protein_decay),
        }
        lines = {name: line for name, (line, _) in network.items()}
        rates = {name: rate for name, (_, rate) in network.items()} | {"copies": copies}
        super().__init__(lines, rates, {"unbinding": _unbinding}, ("RNA", "P", "P2", "DNA"))
