"""sdejax beside other packages: one core each, with the same data, grid and priors.

The peers need Python 3.12 or later. They are installed in an environment of their own, unless
`PEERS_PYTHON` names an interpreter that has them. Name some cases to run only those.
"""

import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

import numpy as np

import sdejax as sj
from sdejax.diagnostics.convergence import ess_bulk

from . import cases
from .measure import OUTPUT, c_yardstick, isolated, least_ess, show, speed

SAMPLING_SECONDS, MOST_SECONDS = 12, 90
FILTERS = ("jsmfsb", "pypomp", "dynestyx")
CASES = {
    **{
        f"lv-{noise}-{steps}": (cases.lotka_volterra, noise, steps)
        for steps in (5, 20)
        for noise in (10, 1, 0, "prey")
    },
    "genes": (cases.gene_network, 50, 5),
    "orange": (cases.orange_study, 100, 10),
}


def peers_python():
    python = Path(os.environ.get("PEERS_PYTHON", OUTPUT / "peers" / "bin" / "python"))
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "numpyro", *FILTERS], check=True)
    return python


def _ours(name, method):
    build, argument, steps = CASES[name]
    model, table = build(argument)
    options = {"unit": "unit"} if name == "orange" else {}
    fit = sj.fit(
        model, table, **options, method=method, substeps=steps, draws=400, ess=1000, progress=False
    )
    reached = time.time()
    if fit.timings["sampling"] < 2:
        fit = sj.extend(
            fit,
            int(fit.posterior.sizes["draw"] * (2 / fit.timings["sampling"] - 1)) + 1,
            progress=False,
        )
    posterior, table = fit.posterior, table[table["time"] > 0]
    names = {"genes": cases.GENE_RATES, "orange": cases.ORANGE_TRUTH}.get(name, cases.RATES)
    logs = np.log([posterior[n] for n in [*names, *["prey.sd"] * (argument == "prey")]])
    flat, mean = logs.reshape(len(logs), -1), posterior.mean(("chain", "draw"))
    task = {
        "steps": steps,
        "centre": flat.mean(1),
        "covariance": np.cov(flat),
        "limit": SAMPLING_SECONDS,
    }
    if name == "orange":
        task |= {
            "y": mean["size"].to_numpy(),
            "effects": np.array([mean["asymptote"], mean["timescale"]]),
        }
    else:
        errors = [getattr(law, "sd", 0) for law in model.laws] if argument != "prey" else [np.nan]
        states = np.transpose([mean[state] for state in model.states])[-len(table) :]
        start = [model.initial[state] for state in model.states]
        task |= {
            "y": table[list(model.columns)].to_numpy(),
            "errors": errors,
            "states": states,
            "start": start,
        }
    return logs, speed(fit), least_ess(fit), reached, task


def _gap(draws, ours):
    """The greatest difference of posterior means: in posterior s.d., and in Monte Carlo errors."""
    gaps = np.abs(draws.mean((1, 2)) - ours.mean((1, 2))) / ours.std((1, 2))
    errors = np.sqrt(1 / np.nan_to_num(ess_bulk(draws), nan=1) + 1 / ess_bulk(ours))
    return {"gap in s.d.": gaps.max(), "agrees": bool((gaps < 0.1 + 4 * errors).all())}


def _peer(peer, task, ours):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/task.npz", **task)
        script, core = Path(__file__).with_name("peers.py"), str(min(os.sched_getaffinity(0)))
        command = [
            "taskset",
            "-c",
            core,
            peers_python(),
            script,
            peer,
            f"{folder}/task.npz",
            f"{folder}/out.npz",
        ]
        began = time.perf_counter()
        try:
            done = subprocess.run(
                command,
                capture_output=True,
                text=True,
                timeout=MOST_SECONDS,
                env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"},
            )
        except subprocess.TimeoutExpired:
            return {"note": f"over {MOST_SECONDS} s"}
        if done.returncode:
            return {"note": done.stderr.strip().splitlines()[-1][:80]}
        result, wall = dict(np.load(f"{folder}/out.npz")), time.perf_counter() - began
    draws = result["draws"].T[:, None]
    ess, seconds = np.nan_to_num(ess_bulk(draws), nan=1).min(), float(result["seconds"])
    # The time to an ESS of 1,000 is the time before sampling, plus 1,000 at the measured rate.
    row = {
        "ESS/s": ess / seconds,
        "ESS": ess,
        "cold s": wall - seconds + 1000 * seconds / ess,
        "GB": float(result["peak"]),
    }
    return row | _gap(draws[: len(ours)], ours)


def race(name):
    _, noise, steps = CASES[name]
    rows, runs = [], {}
    for method in ("hmc", "lna")[: 1 + (name == "lv-10-20")]:
        began = time.time()
        (logs, rate, ess, reached, task), _, peak = isolated(_ours, name, method)
        runs[method] = logs, task
        rows.append(
            {
                "sampler": f"sdejax {method}",
                "ESS/s": rate,
                "ESS": ess,
                "cold s": reached - began,
                "GB": peak,
                **_gap(logs, runs["hmc"][0]),
            }
        )
    ours, task = runs["hmc"]
    if name.startswith("lv") and noise in (1, 10):
        (draws, ess, seconds), wall, _ = isolated(c_yardstick, noise, steps, 500_000 // steps)
        rows.append({"sampler": "C", "ESS/s": ess / seconds, "ESS": ess, **_gap(draws, ours)})
    # A bootstrap filter cannot take exact observations.
    peers = [
        "numpyro",
        *FILTERS * (name != "orange" and noise != 0),
        *["dynestyx_ekf"] * ("lna" in runs),
    ]
    show(name, rows + [{"sampler": peer, **_peer(peer, task, ours)} for peer in peers])


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        race(case)
