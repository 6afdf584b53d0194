"""`python -m benchmarks.gauntlet diffusions 2`: a list of cases on one seed, each fitted cold.

A list is `diffusions` or `coupled`; a case's own name, such as `well+turned`, also works. A case is
solved if there is no warning, its means are within 0.1 s.d. and its s.d. within 7%, beyond Monte
Carlo error. Where only the truth is known, that must lie within 3.5 s.d.
"""

import json
import sys

import numpy as np

from sdejax.diagnostics.convergence import ess_bulk

from ..measure import OUTPUT, isolated, show
from .lists import LISTS, fitted, named


def _answer(name):
    """Answers take longer than fits, so they are kept."""
    path = OUTPUT / "gauntlet.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if name not in known:
        known[name] = [part.tolist() for part in named(name).answer()[:2]]
        OUTPUT.mkdir(exist_ok=True)
        path.write_text(json.dumps(known))
    return map(np.array, known[name])


def judged(name):
    (draws, found), seconds, _ = isolated(fitted, name, cores=2)
    (mean, sd), size = _answer(name), ess_bulk(draws)
    chance, spread = 3 / np.sqrt(size), np.abs(draws.std((1, 2)) / sd - 1)
    off = np.abs(draws.mean((1, 2)) - mean) / np.where(np.isnan(sd), draws.std((1, 2)), sd)
    is_right = off < 3.5 if np.isnan(sd).any() else (off < 0.1 + chance) & (spread < 0.07 + chance)
    return {
        "case": name,
        "verdict": "warned" if found["warnings"] else "solved" if is_right.all() else "WRONG",
        "seconds": seconds,
        "mean off": off.max(),
        "beyond chance": np.max(off - chance * 2 / 3 + 0 * sd),
        "s.d. off": spread.max(),
        "ESS": size.min(),
        **found,
    }


if __name__ == "__main__":
    rows = []
    for text in LISTS.get(sys.argv[1], sys.argv[1].split(",")):
        rows.append(judged(f"{text}:{sys.argv[2]}"))
        print(rows[-1], flush=True)
    show("The gauntlet", rows)
