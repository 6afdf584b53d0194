"""Kernels run only once they have proved themselves, and a result says what ran."""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

import sdejax as sj
from sdejax._compile import backend, programs, runtime, unroll, xla
from sdejax._compile.graph import Unsupported
from sdejax._compile.native import elementary, interface, machine, selftest

from . import linear

pytestmark = pytest.mark.skipif(not backend.has_kernels(), reason="kernels are switched off")
HEADER = "xla/ffi/api/c_api.h"


def forget():
    for cached in (backend._fault, machine._llvm, machine.interface_version, runtime._executable):
        cached.cache_clear()
    programs._traced.clear()


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """As in a new process, with an empty cache."""
    monkeypatch.setenv("SDEJAX_CACHE", str(tmp_path / "cache"))
    least = jax.config.values[name := "jax_persistent_cache_min_compile_time_secs"]
    jax.config.update(name, 1.0)  # the default, under which we keep even the quickest programs
    forget()
    yield
    forget()
    jax.config.update(name, least)


def edit_header(old, new, tmp_path, monkeypatch):
    text = Path(jax.ffi.include_dir(), HEADER).read_text("utf-8")
    assert old in text
    (tmp_path / HEADER).parent.mkdir(parents=True)
    (tmp_path / HEADER).write_text(text.replace(old, new), "utf-8")
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))


def plain(x):
    return unroll.unrolled(jnp.exp)(x)


def branching(x):
    return unroll.unrolled(lambda x: lax.cond(x > 0, jnp.exp, jnp.sin, x))(x)


def ran(*functions):
    with runtime.working_precision(None):
        for function in functions:
            np.testing.assert_allclose(runtime.call(function, np.ones(())), np.e)
        return runtime.backend_used()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("  XLA_FFI_Args args;", "  int64_t more;\n  XLA_FFI_Args args;"),
        ("  XLA_FFI_DataType dtype;\n  void* data;", "  void* data;\n  XLA_FFI_DataType dtype;"),
        ("  int minor_version;", "  int64_t minor_version;"),
        ("  void** rets;", "  char name[3];\n  void** rets;"),
        ("XLA_FFI_Extension_Metadata = 1", "XLA_FFI_Extension_Metadata = 12"),
        ("#define XLA_FFI_API_MAJOR 0", "#define XLA_FFI_API_MAJOR 1"),
    ],
)
def test_an_interface_that_has_changed_is_refused(old, new, tmp_path, monkeypatch):
    edit_header(old, new, tmp_path, monkeypatch)
    with pytest.raises(Unsupported, match="XLA"):
        interface.checked_version()


def test_a_later_interface_is_told_the_version_that_we_know(tmp_path, monkeypatch):
    edit_header("#define XLA_FFI_API_MINOR ", "#define XLA_FFI_API_MINOR 9", tmp_path, monkeypatch)
    assert interface.checked_version() == interface._NEWEST


@pytest.mark.parametrize("fault", ["moved", "llvmlite", "self-test"])
def test_any_doubt_falls_back_with_one_notice(fault, afresh, tmp_path, monkeypatch):
    if fault == "moved":
        edit_header(
            "  XLA_FFI_Rets rets;", "  void* more; XLA_FFI_Rets rets;", tmp_path, monkeypatch
        )
    elif fault == "llvmlite":
        monkeypatch.setitem(sys.modules, "llvmlite", None)
    else:
        monkeypatch.setitem(elementary.IN_ARITHMETIC, "exp", lambda x: elementary.exp(x) + 1e-9)
    with warnings.catch_warnings(record=True, action="always") as notices:
        name, reason = ran(plain, branching)
    assert name == "xla" and fault in reason
    assert [fault in str(notice.message) for notice in notices] == [True]


def test_a_pass_is_remembered_and_so_is_why_a_program_fell_back(afresh, monkeypatch):
    expected = ("mixed", "our kernels cannot take the operation `cond`")
    assert ran(plain) == ("native", None) and ran(plain, branching) == expected
    forget()
    monkeypatch.setattr(selftest, "run", None)
    monkeypatch.setattr(xla, "compiled", None)
    assert ran(branching, plain) == expected and ran(branching)[0] == "xla"


def test_the_switch_is_recorded(monkeypatch):
    monkeypatch.setenv("SDEJAX_NATIVE", "0")
    assert ran(plain) == ("xla", "`SDEJAX_NATIVE=0` turns our kernels off")


def test_a_bug_of_ours_is_no_fallback(monkeypatch):
    monkeypatch.setattr(unroll, "as_loop", lambda *_: {}["key"])
    with machine.wanted(True), pytest.raises(KeyError):
        plain(1.0)


def test_a_users_program_falls_back_where_only_a_derivative_is_unsupported():
    @jax.custom_jvp
    def grown(x):
        return jnp.exp(x)

    grown.defjvps(lambda t, _, x: t * lax.cond(x > 0, jnp.exp, jnp.exp, x))
    with backend.in_a_users_program():
        np.testing.assert_allclose(jax.grad(unroll.unrolled(grown))(1.0), np.e, rtol=1e-6)


WEIGHTS = np.ones(1000)


def weighted(x):
    return jnp.sum(x * WEIGHTS)


def test_on_an_untried_jax_no_program_keeps_a_users_array(afresh, monkeypatch):
    monkeypatch.setattr(xla, "_NEWEST_TRIED", (0, 0, 0))
    first = WEIGHTS
    assert runtime.call(weighted, np.ones(1000, np.float32)) == 1000
    monkeypatch.setattr(sys.modules[__name__], "WEIGHTS", first.copy())
    first[:] = 2
    assert runtime.call(weighted, np.ones(1000, np.float32)) == 1000
    first[:] = 1


class Branching(sj.models.OrnsteinUhlenbeck):
    def drift(self, t, x):
        return lax.cond(x[0] > 0, lambda: -self.rate * x, lambda: -2 * self.rate * x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sdejax.ConvergenceWarning")
def test_results_record_what_ran(tmp_path):
    model, table, quiet = linear.model(), linear.TABLE, {"progress": False}
    fit = sj.fit(model, table, draws=20, **quiet)
    fits = sj.fit_each(model, table.assign(id=0), by="id", draws=20, keep="parameters", **quiet)
    for result in (
        fit,
        sj.extend(fit, 5, **quiet),
        fits,
        fits[0],
        sj.estimate(model, table, **quiet),
    ):
        assert (result.backend, result.fallback) == ("native", None)

    model = sj.Model(
        Branching(dist.LogNormal(), 1.0), {"position": sj.obs.Normal("x", 0.2)}, {"x": 1}
    )
    sj.fit(model, table, substeps=2, draws=20, **quiet).save(tmp_path / "fit.nc")
    fit = sj.load(tmp_path / "fit.nc")
    assert fit.backend == "mixed" and "`cond`" in fit.fallback and fit.fallback in repr(fit)


def test_a_file_from_before_it_was_recorded_says_nothing():
    stored = sj.load(next((Path(__file__).parent / "data").rglob("*fit*.nc")))
    assert (stored.backend, stored.fallback) == (None, None)


@pytest.mark.slow
def test_importing_loads_nothing_heavy_that_a_default_fit_does_without():
    code = "import sys, sdejax; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"blackjax", "diffrax", "formulaic", "h5netcdf", "matplotlib", "optax", "libsbml"}
    assert not (heavy | {"scipy.optimize", "scipy.stats", "scipy.integrate"}) & set(loaded)
