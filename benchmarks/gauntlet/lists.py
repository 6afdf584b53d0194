"""The cases by name, and one fit with the defaults."""

import numpy as np

import sdejax as sj

from .cases import case
from .coupled import COUPLED, coupled_case

LISTS = {
    "diffusions": [
        *(f"root+{form}" for form in ("plain", "pair", "season", "crowd")),
        *(f"well+{form}" for form in ("turned", "season", "crowd")),
        *(f"herd+{form}" for form in ("pair", "molar", "crowd")),
        *("allele+pair", "allele+crowd", "phase+plain", "phase+pair"),
        *("friction+plain", "friction+turned", "steep+pair", "steep+season"),
        *("ring3+sinh", "ring3+logit", "ring6+exp"),
        *(f"{name}+network" for name in ("gene", "outbreak", "cycle")),
    ],
    "coupled": list(COUPLED),
}


def named(name):
    text, seed = name.split(":")
    if text in COUPLED:
        return coupled_case(COUPLED[text], np.random.default_rng(int(seed)))
    return case(name)


def fitted(name):
    """Draws by quantity, chain and draw; and what the result says of itself."""
    found = named(name)
    fit = sj.fit(found.model(), found.table, unit="id", progress=False)
    draws = [
        np.log(fit.posterior[each[4:]]) if each.startswith("log ") else fit.posterior[each]
        for each in found.names
    ]
    said = {"method": fit.method, "grid error": fit.grid_error.max(), "warnings": fit.warnings}
    return np.array(draws), said
