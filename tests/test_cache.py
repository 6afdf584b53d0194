"""A kept program is used again only where tracing would give the same one."""

import contextlib
import dataclasses
import functools
import os
import subprocess
import sys
import types
import typing
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import sdejax as sj
from sdejax._compile import disk, programs, runtime

ONES = np.ones(3, np.float32)
RATE = 1.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SDEJAX_CACHE", str(tmp_path / "kept"))
    with jax_settings(
        jax_enable_compilation_cache=True, jax_persistent_cache_min_compile_time_secs=1.0
    ):
        yield tmp_path / "kept"


@contextlib.contextmanager
def jax_settings(**settings):
    before = {name: jax.config.values[name] for name in settings}
    try:
        for item in settings.items():
            jax.config.update(*item)
        yield
    finally:
        for item in before.items():
            jax.config.update(*item)


@pytest.fixture
def restart(monkeypatch):
    """Forget the programs in memory, as a new process would, but only for this test."""

    def forget():
        fresh = functools.lru_cache(runtime._executable.__wrapped__)
        monkeypatch.setattr(runtime, "_executable", fresh)
        monkeypatch.setattr(programs, "_traced", {})

    forget()
    return forget


def applied(function, x):
    return function(x)


def run(function):
    return runtime.call(applied, function, ONES)[0]


def how(function):
    """Its value, and whether it had to be "traced" and "compiled"."""
    events = []

    def listen(event, _, fun_name="", **__):
        if "applied" in fun_name:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        value = run(function)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    steps = {"traced": "jaxpr_trace", "compiled": "backend_compile"}
    return value, {step for step, word in steps.items() if any(word in each for each in events)}


# Each of these defines `f`, which multiplies by a value, and `change`, which sets that value.
SEEN = {
    "global": "k = 1.0\nf = lambda x: k * x\ndef change(v):\n global k; k = v",
    "closure": (
        "def make(k):\n def change(v):\n  nonlocal k; k = v\n return lambda x: k * x, change\n"
        "f, change = make(1.0)"
    ),
    "array": "k = np.ones(5000)\nf = lambda x: x * (k * x[0]).max()\nchange = k[2500:2501].fill",
    "dict": "k = {'a': [1.0]}\nf = lambda x: k['a'][0] * x\ndef change(v): k['a'][0] = v",
    "default": "def f(x, k=1.0): return k * x\ndef change(v): f.__defaults__ = (v,)",
    "attribute": "def f(x): return f.k * x\nf.k = 1.0\ndef change(v): f.k = v",
    "class": (
        "class A: k = 1.0\nclass B(A):\n @property\n def p(self): return self.k\n"
        "b = B()\nf = lambda x: b.p * x\ndef change(v): A.k = v"
    ),
    "slots": (
        "@dataclasses.dataclass(slots=True)\nclass A: k: float\n"
        "a = A(1.0)\nf = lambda x: a.k * x\ndef change(v): a.k = v"
    ),
    "record": (
        "class A(typing.NamedTuple): k: float\n"
        "a = A(1.0)\nf = lambda x: a.k * x\ndef change(v):\n global a; a = A(v)"
    ),
    "module": (
        "m = types.ModuleType('own'); m.k = 1.0\nget = lambda own: own.k\n"
        "f = lambda x: get(m) * x\ndef change(v): m.k = v"
    ),
    "helper": (
        "g = lambda x: x\nf = lambda x: g(x)\n"
        "def change(v):\n global g; g = eval(f'lambda x: {v} * x')"
    ),
    "jitted": (
        "k = 1.0\ng = jax.jit(lambda x: k * x)\nf = lambda x: g(x)\n"
        "def change(v):\n global k; k = v"
    ),
    "array in jitted": (
        "k = np.ones(5000)\ng = jax.jit(lambda x: x * (k * x[0]).max())\nf = lambda x: g(x)\n"
        "change = k.fill"
    ),
    "loop body": (
        "k = 1.0\nbody = lambda i, x: k * x\nf = lambda x: jax.lax.fori_loop(0, 1, body, x)\n"
        "def change(v):\n global k; k = v"
    ),
    "derivative": (
        "k = 1.0\ng = jax.custom_jvp(lambda x: x.sum())\n"
        "g.defjvp(lambda p, t: (g(*p), k * t[0].sum()))\nf = lambda x: jax.grad(g)(x)\n"
        "def change(v):\n global k; k = v"
    ),
    "partial": (
        "k = np.ones(())\ng = functools.partial(jnp.multiply, k)\nf = lambda x: g(x)\n"
        "change = k.fill"
    ),
}
UNSEEN = {
    "file": (
        "f = lambda x: float(np.loadtxt(path)) * x\n"
        "def change(v): np.savetxt(path, [v])\nchange(1.0)"
    ),
    "opened file": (
        "f = lambda x: x * (np.fromfile(open(path)) * x[0]).max()\n"
        "def change(v): np.full(5000, v).tofile(path)\nchange(1.0)"
    ),
    "computed name": "k = 1.0\nf = lambda x: globals()['k'] * x\ndef change(v):\n global k; k = v",
    "import": (
        "def f(x):\n import os\n return float(os.environ['RATE']) * x\n"
        "def change(v): setenv('RATE', str(v))\nchange(1.0)"
    ),
    "buffer": "k = bytearray([1])\nf = lambda x: k[0] * x\ndef change(v): k[0] = int(v)",
    "random": (
        "f = lambda x: np.random.get_state()[1][0].item() * x\n"
        "change = lambda v: np.random.seed(int(v))\nchange(1)"
    ),
}


@pytest.mark.parametrize("name", SEEN | UNSEEN)
def test_a_changed_value_is_never_served_an_old_program(name, restart, tmp_path, monkeypatch):
    modules = {m.__name__: m for m in (dataclasses, functools, jax, types, typing)} | {
        "np": np,
        "jnp": jnp,
    }
    scope = modules | {"path": str(tmp_path / "k"), "setenv": monkeypatch.setenv}
    exec((SEEN | UNSEEN)[name], scope := scope | {"__name__": __name__})
    f, change, again = scope["f"], scope["change"], {"traced"} if name in UNSEEN else set()
    assert how(f) == (1, {"traced", "compiled"})
    assert how(f) == (1, again)
    change(2.0)
    assert run(f) == 2
    restart()
    assert how(f) == (2, again)
    change(3.0)
    restart()
    assert run(f) == 3


def test_a_kept_program_does_not_share_the_memory_of_a_users_array(restart):
    first, held = np.ones(5000), {}

    def f(x):
        return x * (held["k"] * x[0]).max()

    with jax.enable_x64(True):
        held["k"] = first
        assert run(f) == 1
        first.fill(2)
        held["k"] = np.ones(5000)
        assert how(f) == (1, set())


def test_programs_that_differ_only_in_which_input_they_read_are_told_apart(restart):
    functions = [lambda pair, i=i: -pair[i] for i in range(2)]
    assert [runtime.call(applied, f, (ONES, 2 * ONES))[0] for f in functions] == [-1, -2]


def test_a_callback_is_not_kept(restart, folder):
    def calling(value):
        return lambda x: jax.pure_callback(lambda x: value * np.asarray(x), x, x)

    assert [run(calling(value)) for value in (2, 3)] == [2, 3] and not folder.exists()


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("damage", ["emptied", "cut short", "one bit", "swapped", "not a program"])
def test_a_damaged_entry_is_replaced(damage, restart, folder):
    run(jnp.negative)
    (other,) = folder.iterdir()
    run(doubled)
    (entry,) = set(folder.iterdir()) - {other}
    content = entry.read_bytes()
    if damage == "not a program":
        disk.write(entry.stem, b"words")
    else:
        flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
        spoilt = {"emptied": b"", "cut short": content[:999], "one bit": flipped}
        entry.write_bytes(spoilt.get(damage, other.read_bytes()))
    restart()
    assert how(doubled) == (2, {"traced", "compiled"})
    restart()
    assert how(doubled) == (2, set())


def test_an_entry_that_fails_only_when_it_runs_is_replaced(restart, folder):
    run(doubled)
    (entry,) = folder.iterdir()
    loaded = programs._load(entry.stem)  # which XLA writes without its kernels
    programs._store(entry.stem, loaded.executable, programs._pickled(loaded.results), {})
    restart()
    assert run(doubled) == 2


def test_a_folder_that_cannot_be_written_costs_only_time(restart, folder):
    folder.write_text("a file is in the way, which stops even the superuser")
    assert run(doubled) == 2


def test_the_entries_unused_for_longest_make_room(folder):
    with jax_settings(jax_compilation_cache_max_size=3500):
        for age, key in enumerate("abc"):
            disk.write(key, os.urandom(1000))
            os.utime(folder / f"{key}.program", (age, age))
        (folder / "another's").write_bytes(bytes(9999))
        assert disk.read("a")
        disk.write("d", os.urandom(1000))
        disk.write("e", os.urandom(4000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "another's", "c", "d"]


def test_the_users_settings_choose_the_folder(monkeypatch, tmp_path):
    with jax_settings(jax_enable_compilation_cache=False):
        assert disk.folder() is None
    monkeypatch.setenv("SDEJAX_CACHE", "off")
    assert disk.folder() is None
    monkeypatch.delenv("SDEJAX_CACHE")
    with jax_settings(jax_compilation_cache_dir=str(tmp_path)):
        assert disk.folder() == tmp_path / "sdejax"
    with jax_settings(jax_compilation_cache_dir=None):
        assert disk.folder().parts[-1] == "programs" and "sdejax" in disk.folder().parts


class Decay(sj.SDE):
    states = ("x",)

    def drift(self, t, x):
        return -RATE * x

    def diffusion(self, t, x):
        return 1e-9 * jnp.eye(1)


def test_a_simulation_follows_a_global_that_its_drift_reads(monkeypatch):
    model = sj.Model(Decay(), {"y": sj.obs.Exact("x")}, {"x": dist.Normal(1, 1e-9)}, t0=0)
    for rate in (0.25, 0.5):
        monkeypatch.setitem(globals(), "RATE", rate)
        found = sj.simulate(model, [1.0], substeps=2)["y"].iloc[-1]
        assert found == pytest.approx((1 - rate / 2) ** 2)


SCRIPT = """
import jax, jax.numpy as jnp, numpyro.distributions as dist, sdejax as sj

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda *_, fun_name="", **__: traced.append(fun_name)
)

def model(rate):
    class Own(sj.SDE):
        states = ("x",)
        level: sj.Param

        def drift(self, t, x):
            return {sign}rate * self.level * jnp.ones(1)

        def diffusion(self, t, x):
            return 1e-9 * jnp.eye(1)

    return sj.Model(Own(dist.{prior}), {{"y": sj.obs.Exact("x")}}, {{"x": 0.0}}, t0=0)

value = sj.simulate(model({rate}), [1.0], substeps=1)["y"].iloc[-1]
assert jax.config.jax_compilation_cache_dir in (None, {jax_folder!r})
print(round(value, 3), any("_all_draws" in name for name in traced))
"""


def in_a_new_process(seed, jax_folder="", sign="", prior="Normal(1, 1e-9)", rate=2):
    environment = {name: value for name, value in os.environ.items() if "JAX_COMP" not in name}
    environment |= {"PYTHONHASHSEED": str(seed), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    if jax_folder:
        environment["JAX_COMPILATION_CACHE_DIR"] = jax_folder
    script = SCRIPT.format(jax_folder=jax_folder, sign=sign, prior=prior, rate=rate)
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], env=environment, text=True
    )
    return printed.split()


def test_a_second_process_traces_nothing():
    assert [in_a_new_process(seed) for seed in (1, 2)] == [["2.0", "True"], ["2.0", "False"]]


@pytest.mark.slow
def test_a_second_process_sees_an_edited_drift_closure_or_prior():
    assert in_a_new_process(1) == ["2.0", "True"]
    assert in_a_new_process(2, sign="-") == ["-2.0", "True"]
    assert in_a_new_process(3, rate=3) == ["3.0", "True"]
    assert in_a_new_process(4, prior="Normal(2, 1e-9)") == ["4.0", "False"]  # numbers are inputs
    assert in_a_new_process(5, prior="LogNormal(0, 1e-9)") == ["2.0", "True"]


@pytest.mark.slow
def test_a_program_from_the_users_own_jax_cache_is_not_kept_again(folder, tmp_path):
    assert in_a_new_process(1, str(tmp_path / "jax"))[0] == "2.0"
    for entry in list(folder.iterdir()):
        entry.unlink()
    assert in_a_new_process(1, str(tmp_path / "jax"))[0] == "2.0" and not list(folder.iterdir())
