"""What the benchmarks share: fresh processes on chosen cores, and effective sample sizes."""

import concurrent.futures
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sdejax as sj
from sdejax.diagnostics.convergence import ess_bulk

from . import cases

OUTPUT = Path(__file__).parent / "output"


def _child(function, args, kwargs):
    warnings.simplefilter("ignore")
    result = function(*args, **kwargs)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return result, peak


def isolated(function, *args, cores=1, cache=None, home=None, **kwargs):
    """Run in a new process, with no compilation cache unless one is named.

    With a `home`, caches are as they are by default, for a user whose cache folder that is.

    Returns the result, the wall seconds with imports included, and the peak memory in GB.
    """
    allowed, began = os.sched_getaffinity(0), time.perf_counter()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = str(cache is not None)
    os.environ.pop("SDEJAX_CACHE", None)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache or "")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["XDG_CACHE_HOME"] = home or ""
    if home:
        for name in [name for name in os.environ if name.startswith("JAX_") and "CACHE" in name]:
            del os.environ[name]
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            result, peak = pool.submit(_child, function, args, kwargs).result()
    finally:
        os.sched_setaffinity(0, allowed)
    return result, time.perf_counter() - began, peak


def least_ess(fit, states=True):
    return fit.summary(states=states)["ess_bulk"].min()


def speed(fit, states=True):
    """The least effective sample size, for each second of sampling."""
    return least_ess(fit, states) / fit.timings["sampling"]


def timed_fit(model, table, seconds=3.0, most_thinning=None, **options):
    """A fit that samples for about this long, or for 10,000 draws."""
    fit = sj.fit(model, table, draws=4, progress=False, **options)
    chains = fit._run.run.chains
    chains.thin = min(chains.thin, most_thinning or chains.thin)
    first, fit = fit.timings["sampling"], sj.extend(fit, 20, progress=False)
    more = int(20 * (seconds - fit.timings["sampling"]) / (fit.timings["sampling"] - first))
    return sj.extend(fit, min(more, 10_000), progress=False) if more > 0 else fit


def best_time(function, repeats=5):
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def c_yardstick(noise=10, substeps=5, iterations=200_000):
    """Draws of the log rates, the least ESS with the states, and the seconds of sampling."""
    with tempfile.TemporaryDirectory() as folder:
        program, out = f"{folder}/lv", f"{folder}/out"
        source = Path(__file__).with_name("lv_acpmmh.c")
        subprocess.run(
            ["cc", "-O3", "-march=native", "-ffast-math", source, "-lm", "-o", program], check=True
        )
        arguments = [
            cases.OWN_DATA / f"lv_noise{noise}.csv",
            noise,
            substeps,
            0.99,
            iterations,
            5,
            out,
        ]
        seconds = float(subprocess.check_output([program, *map(str, arguments)]))
        draws = np.fromfile(out).reshape(-1, 103).T[:, None]
    return draws[:3], ess_bulk(draws).min(), seconds


def show(title, rows):
    table = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)
    text = table.to_string(index=table.index.names != [None], float_format="{:.4g}".format)
    print(f"\n{title}\n{text}", flush=True)


def save(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=110)


def main(*parts):
    """Run the parts that the command line names, or all of them."""
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    named = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or named:
        named[name]()
