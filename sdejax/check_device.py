"""`python -m sdejax.check_device`: are the answers right on this device, and how fast do they come?

The model is two correlated Brownian motions with one unknown drift, seen with error. Its Euler
steps are exact, and its posterior is that of a linear regression.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float, ScalarLike

from . import SDE, Model, Param, fit, fit_each, obs, simulate

_ROOT = np.array([[0.5, 0.0], [0.3, 0.4]])
_SLOPES = np.array([1.0, -0.5])
_TIMES = np.arange(1.0, 21.0)
_ERROR, _PRIOR = 0.3, 2.0  # standard deviations
_LIMIT = 5.5  # in Monte Carlo errors: among a thousand right answers, none should be so far out


class _Drifting(SDE):
    states = ("a", "b")
    speed: Param

    def drift(self, t: ScalarLike, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        return self.speed * jnp.asarray(_SLOPES, x.dtype)

    def diffusion(self, t: ScalarLike, x: Float[Array, " 2"]) -> Float[Array, "2 2"]:
        return jnp.asarray(_ROOT, x.dtype)


def _law() -> tuple[np.ndarray, np.ndarray]:
    """A series' mean for a speed of one, and its covariance, with its rows end to end."""
    covariance = np.kron(np.minimum.outer(_TIMES, _TIMES), _ROOT @ _ROOT.T)
    return np.kron(_TIMES, _SLOPES), covariance + _ERROR**2 * np.eye(len(covariance))


def _distance(mean: Any, sd: Any, count: Any, exact_mean: Any, exact_sd: Any) -> float:
    """The largest error of a mean or an s.d. from `count` draws, in Monte Carlo errors."""
    errors = [(mean - exact_mean) / exact_sd * count**0.5, (sd / exact_sd - 1) * (2 * count) ** 0.5]
    return float(np.max(np.abs(errors)))


def _posterior_distance(summary: pd.DataFrame, values: np.ndarray, draws: int) -> float:
    design, covariance = _law()
    weights = np.linalg.solve(covariance, design)
    variance = 1 / (weights @ design + _PRIOR**-2)
    mean, sd, ess = (summary[name].to_numpy(float) for name in ("mean", "sd", "ess_bulk"))
    # HMC mixes more slowly in a spread than in a mean, and a chain that is stuck must not pass.
    count = np.clip(ess, draws / 20, draws / 4)
    return _distance(mean, sd, count, variance * values @ weights, variance**0.5)


def checks(series: int, precision: str | None) -> Iterator[tuple[str, float, float]]:
    """Each check's name, its worst error in Monte Carlo errors, and its seconds after compiling."""
    observe = {f"seen {state}": obs.Normal(state, _ERROR) for state in _Drifting.states}
    model = Model(_Drifting(dist.Normal(0, _PRIOR)), observe, {"a": 0.0, "b": 0.0}, t0=0)
    design, covariance = _law()
    values = np.random.default_rng(0).multivariate_normal(0.7 * design, covariance, series)
    table = pd.DataFrame(values.reshape(-1, 2), columns=list(observe))  # pyright: ignore[reportArgumentType]
    table = table.assign(time=np.tile(_TIMES, series), series=np.arange(len(table)) // len(_TIMES))
    hmc: Any = {"method": "hmc", "substeps": 5}

    paths, truth = 20_000, {"speed": 0.7}
    draw = functools.partial(simulate, parameters=truth, draws=paths, precision=precision)
    by_time: Any = draw(model, _TIMES).groupby("time")[list(observe)]
    began = time.perf_counter()
    draw(model, _TIMES)  # again, now that it is compiled
    seconds = time.perf_counter() - began
    mean, sd = np.ravel(by_time.mean()), np.ravel(by_time.std())
    yield "simulate", _distance(mean, sd, paths, 0.7 * design, np.diag(covariance) ** 0.5), seconds

    for name, options in (("fit", {}), ("fit by HMC", hmc)):
        one = fit(model, table[: len(_TIMES)], precision=precision, progress=False, **options)
        distance = _posterior_distance(one.summary(), values[:1], 4000)
        yield name, distance, sum(one.timings.values()) - one.timings["compile"]

    many = fit_each(model, table, by="series", precision=precision, progress=False, **hmc)
    distance = _posterior_distance(many.summary().sort_values("series"), values, 2000)
    yield (
        f"fit_each, {series} series",
        distance,
        sum(many.timings.values()) - many.timings["compile"],
    )


def _in_a_process(arguments: list[str], **environment: str) -> dict[str, Any]:
    """JAX chooses its platform once, as it starts."""
    command = [sys.executable, "-m", "sdejax.check_device", "--here", *arguments]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise SystemExit("The checks could not run. The error is above.")
    return json.loads(done.stdout.splitlines()[-1])


def report(runs: list[dict[str, Any]]) -> tuple[str, bool]:
    """The table of these devices' results, and whether all are right."""
    columns, is_right = {}, True
    for run in runs:
        rows = pd.DataFrame(run["checks"], columns=["check", "error", "seconds"]).set_index("check")  # pyright: ignore[reportArgumentType]
        passed = rows["error"] < _LIMIT
        is_right &= bool(passed.all())
        columns[run["device"]] = rows.assign(answer=np.where(passed, "right", "WRONG"))
    lines = [pd.concat(columns, axis=1).rename_axis(None).to_string(float_format="{:.2f}".format)]
    lines += [f"\nErrors are in Monte Carlo errors, and must be under {_LIMIT}."]
    lines += ["Seconds leave out compiling."]
    lines += ["JAX sees no accelerator here, so only the CPU was checked."] * (len(runs) == 1)
    return "\n".join(lines), is_right


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m sdejax.check_device", description=__doc__)
    parser.add_argument("--precision", choices=["float32", "float64"], help="as for `sj.fit`")
    parser.add_argument("--series", type=int, default=256, help="how many `fit_each` fits")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.series < 1:
        parser.error("--series must be at least 1")
    if options.here:
        warnings.simplefilter("ignore")
        device, found = f"{jax.device_count()} x {jax.devices()[0].device_kind}", []
        for check in checks(options.series, options.precision):
            print(f"{device}: {check[0]} is done", file=sys.stderr)
            found.append(check)
        print(json.dumps({"platform": jax.default_backend(), "device": device, "checks": found}))
        return 0
    runs = [_in_a_process(arguments)]
    if runs[0]["platform"] != "cpu":
        runs.append(_in_a_process(arguments, JAX_PLATFORMS="cpu"))
    text, is_right = report(runs)
    print(text)
    return 0 if is_right else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
