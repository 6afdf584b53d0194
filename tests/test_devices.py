"""Several devices and hosts, each in a process of its own since JAX fixes them as it starts."""

import os
import socket
import subprocess
import sys
import threading
import types
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import sdejax as sj
from benchmarks import cases
from sdejax import check_device
from sdejax._compile import devices, runtime
from sdejax.mcmc import chains, driver
from sdejax.mcmc.registry import METHODS
from sdejax.problem.problem import build_problem
from sdejax.problem.resolution import prepared, single

from . import linear, pinned_2
from .estimators import dataset_of

FIT = "sj.fit(linear.model(), linear.TABLE, substeps=3, chains=3, progress=False)"


def launch(code, count=1):
    return subprocess.Popen(
        [sys.executable, "-c", f"import jax, sdejax as sj\n{code}"],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)},
    )


def finish(*children):
    try:
        assert [child.wait(600) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()


def test_chains_on_two_devices(tmp_path):
    path = str(tmp_path / "fit.nc")
    finish(
        launch(f"from tests import linear\nassert jax.device_count() == 2\n{FIT}.save({path!r})", 2)
    )
    linear.assert_exact(sj.load(path).posterior)


def test_chains_across_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    paths = [str(tmp_path / f"{index}.nc") for index in range(2)]
    code = """
jax.distributed.initialize(
    {0!r}, 2, {1}, coordinator_bind_address={0!r}, cluster_detection_method="deactivate"
)
from tests import linear
assert jax.device_count() == 2 and jax.local_device_count() == 1
{2}.save({3!r})
"""
    finish(*(launch(code.format(address, index, FIT, path)) for index, path in enumerate(paths)))
    first, second = (sj.load(path).posterior for path in paths)
    assert first.equals(second)
    linear.assert_exact(first)


@pytest.mark.slow
def test_units_series_and_sweep_cases_on_two_devices():
    code = """
from tests import test_bridges, test_effects as effects, test_fit_each
fit = sj.fit(effects.model(), effects.TABLE, unit="id", substeps=2, chains=1, draws=4000)
effects.assert_exact(fit.posterior)
test_fit_each.test_padding_a_short_series_leaves_its_posterior_exact("hmc")
test_bridges.test_a_sweep_is_one_tidy_table_and_finds_a_good_gamma()
"""
    finish(launch(code, 2))


def assert_lowers(function, *arguments):
    """For GPU and TPU, as a loop that calls nothing on the host."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(
            function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))
        )

    program = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo.while" in program and "callback" not in program and "lapack" not in program


def assert_loop_lowers(run):
    assert_lowers(chains._advance, 2, *[np.uint32(1)] * 3, run.sampler, run.states, run.seeds)


@pytest.mark.slow
@pytest.mark.chosen
@pytest.mark.filterwarnings("ignore::sdejax.ConvergenceWarning")
@pytest.mark.parametrize("method", pinned_2.CASES)
def test_each_default_method_lowers_for_accelerators(method):
    """On the grid or mesh that a fit chose, in the precision that a TPU has."""
    model, table, layout = pinned_2.CASES[method]
    options = {"draws": 10, "precision": "float32", **layout, **pinned_2.OPTIONS}
    assert_loop_lowers(sj.fit(model(), table, method=method, **options)._run.run.chains)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lna", "cpmmh", "acpmmh", "innovation", "gibbs", "lnaa"])
def test_the_sampling_loop_lowers_for_accelerators(name):
    model = sj.models.logistic_growth("y")
    batch = single(model, dataset_of(model, cases.OWN_DATA / "logistic_curve.csv"), None, 0)
    assert_loop_lowers(driver.begin(METHODS[name](), batch, 2).chains)


def test_programs_do_not_depend_on_the_order_of_a_priors_fields(monkeypatch):
    def inputs(reverse):
        monkeypatch.setattr(
            dist.Distribution,
            "gather_pytree_data_fields",
            classmethod(lambda kind: tuple(sorted(fields(kind), reverse=reverse))),
        )
        model = sj.models.logistic_growth("y")
        batch = single(model, dataset_of(model, cases.OWN_DATA / "logistic_curve.csv"), None, 0)
        problem = build_problem(batch.walk, batch.datasets[0], batch.structure)
        assert eqx.tree_equal(problem.walk.model.tree.sde, prepared(model).sde)
        return [np.ravel(leaf) for leaf in jax.tree.leaves(eqx.filter(problem, eqx.is_array))]

    fields = dist.Distribution.gather_pytree_data_fields.__func__
    np.testing.assert_equal(inputs(False), inputs(True))


def _widths(part):
    return 0 * part + len(part)


@pytest.mark.parametrize(
    ("cores", "count", "is_narrow", "width"),
    [(2, 4, False, 2), (2, 4, True, 4), (2, 8, True, 4), (4, 4, True, 1), (2, 6, True, 6)],
)
def test_a_core_gets_one_narrow_chain_or_at_least_four(monkeypatch, cores, count, is_narrow, width):
    monkeypatch.setattr(devices, "core_count", lambda: cores)
    widths = devices.spread(_widths, (), (np.zeros(count),), is_narrow=is_narrow)
    assert widths.tolist() == [width] * count


@pytest.mark.parametrize("cores", [1, 2])
def test_background_work_has_the_callers_precision_and_context(monkeypatch, cores):
    monkeypatch.setattr(devices, "core_count", lambda: cores)
    caller, token = threading.get_ident(), runtime.is_wide.set(True)
    with runtime.working_precision("float64"):
        seen = devices.in_background(
            lambda: (runtime.is_double(), runtime.is_wide.get(), threading.get_ident() == caller)
        )
    runtime.is_wide.reset(token)
    assert seen.result() == (True, True, cores == 1)
    failed = devices.in_background(divmod, 1, 0)
    with pytest.raises(ZeroDivisionError):
        failed.result()


def test_threads_compile_different_programs_at_once_and_the_same_one_once(monkeypatch):
    monkeypatch.setattr(devices, "core_count", lambda: 2)
    both, traced = threading.Barrier(2), []

    def scaled(factor, x):
        traced.append(factor)
        both.wait(60)
        return factor * x

    with runtime.working_precision(None):
        jobs = [devices.in_background(runtime.call, scaled, n, np.ones(1)) for n in (2, 2, 3, 3)]
    assert [job.result()[0] for job in jobs] == [2, 2, 3, 3] and sorted(traced) == [2, 3]


def test_blocks_of_series_grow_with_an_accelerators_memory(monkeypatch):
    def size(memory):
        device = types.SimpleNamespace(memory_stats=lambda: memory and {"bytes_limit": memory})
        monkeypatch.setattr(jax, "devices", lambda: [device])
        return devices.series_per_block(2000, 4, 1)

    on_a_cpu = size(None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert size(1) == 1 < on_a_cpu < size(None) < size(16e9) < size(80e9)


@pytest.mark.slow
def test_the_check_of_a_device_passes_on_a_cpu(capsys):
    assert check_device.main(["--series", "8"]) == 0
    assert capsys.readouterr().out.count("right") >= 4


@pytest.mark.parametrize(("error", "status"), [(1.0, 0), (9.0, 1), (np.nan, 1)])
def test_an_accelerator_is_set_beside_the_cpu(monkeypatch, capsys, error, status):
    def run(arguments, JAX_PLATFORMS="gpu"):
        checks = [["fit", error, 0.25] if JAX_PLATFORMS == "gpu" else ["fit", 0.5, 7.75]]
        return {"platform": JAX_PLATFORMS, "device": JAX_PLATFORMS, "checks": checks}

    monkeypatch.setattr(check_device, "_in_a_process", run)
    assert check_device.main([]) == status
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("fit"))
    assert row.split()[2:] == ["0.25", ["right", "WRONG"][status], "0.50", "7.75", "right"]
