"""From a function and the shapes of its arguments to machine code, by the shortest sound way.

A program whose arguments have a fingerprint is looked up on disk before it is even traced. Any
other is traced, and then looked up by its own text.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from . import disk, xla
from .fingerprint import LIBRARIES, Fingerprint, fingerprint, own_state
from .graph import Unsupported
from .native import machine

_UNRELATED = re.compile("cache|_log|dump|traceback|explain")  # settings that change no program
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "EQX_ON_ERROR", "SDEJAX_NATIVE")


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


# Read now, since the files may be edited while the code that was imported runs on.
_SOURCE = [
    hashlib.sha256(path.read_bytes()).digest()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
]
# JAX remembers the trace of a user's jitted helper or loop body, with the globals it once read.
_trace_scope = jax.make_user_context(None)
_traced: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_thread = threading.local()


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.was_loaded = True


jax.monitoring.register_event_listener(_note_event)


@functools.cache
def _installation() -> str:
    versions = []
    for name in LIBRARIES:
        try:
            versions.append(importlib.metadata.version(name))
        except importlib.metadata.PackageNotFoundError:
            versions.append(getattr(sys.modules.get(name), "__version__", None))
    # Machines with different processors may share a home folder.
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    processor = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", first)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    devices = [(each.device_kind, each.client.platform_version) for each in jax.devices()]
    machine = platform.machine(), platform.libc_ver()[1], processor or platform.node(), cores
    return _digest(sys.version, versions, machine, devices)


def _settings() -> str:
    own = [item for item in jax.config.values.items() if not _UNRELATED.search(item[0])]
    variables = [os.environ.get(name) for name in _VARIABLES]
    return _digest(sorted(own), variables, Distribution._validate_args)


class Request(NamedTuple):
    """A function with its arguments, of which the arrays are known only by their shapes."""

    function: Callable[..., Any]
    structure: Any
    static: tuple  # the leaves, with None for each array
    shapes: tuple  # each array's shape, type and sharding
    double: bool
    wide: bool

    def arguments(self, arrays: Any) -> tuple:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf for leaf in self.static]
        return jax.tree.unflatten(self.structure, leaves)

    def fingerprint(self) -> Fingerprint:
        arguments = self.arguments(_Input(index) for index in range(len(self.shapes)))
        found = fingerprint((self.function, arguments, self.shapes, self.double, self.wide))
        if found.digest is None or (state := own_state()) is None:
            return Fingerprint(None, True)
        return found._replace(digest=_digest(found.digest, state, _settings()))


class _Input:
    def __init__(self, index: int):
        self.index = index


class Program(NamedTuple):
    executable: jax.stages.Compiled  # from arrays to a list of arrays
    results: Any  # the structure of that list
    is_reused: bool  # rather than compiled for this request


def build(request: Request, known: Fingerprint, scope: Any, trust_disk: bool) -> Program:
    """`known` is the request's fingerprint, and no user's code changes within one `scope`."""
    # Hosts must all compile or all not, and each has a disk of its own.
    uses_disk = jax.process_count() == 1 and disk.folder() is not None
    reads, options = uses_disk and trust_disk, xla.compile_options(request.wide)
    key = _digest(known.digest, _SOURCE, _installation()) if known.digest and _SOURCE else None
    if key and reads and (program := _load(key)):
        return program
    with _trace_scope(scope if known.has_user_code else None):
        try:
            lowered, results = _lower(request, with_kernels=True)
        except Unsupported:  # by a derivative, too late for its loop alone to fall back
            lowered, results = _lower(request, with_kernels=False)
    text = lowered.as_text()
    text_key = _key_of_text(lowered, text, request, options)
    if text_key and trust_disk and (executable := _traced.get(text_key)):
        return Program(executable, results, True)
    stored_results = _pickled(results) if key and uses_disk else None
    # Code that changes as it runs is not what its fingerprint says.
    if not stored_results or request.fingerprint() != known:
        key, stored_results = text_key, None
        if key and reads and (program := _load(key)):
            _traced[key] = program.executable
            return program._replace(results=results)
    _thread.was_loaded, started = False, time.perf_counter()
    executable = xla.compiled(lowered, options)
    if text_key:
        _traced[text_key] = executable
    # XLA writes a program that it has itself loaded without its kernels.
    if key and uses_disk and not _thread.was_loaded and _is_worth(time.perf_counter() - started):
        _store(key, executable, stored_results, machine.called_by(text))
    return Program(executable, results, False)


def _is_worth(seconds: float) -> bool:
    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    return least == 1 or seconds >= least  # JAX's default of a second is not the user's choice


def _lower(request: Request, with_kernels: bool) -> tuple[jax.stages.Lowered, Any]:
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(request.function(*request.arguments(arrays)))
        structures.append(structure)
        return leaves

    flat.__name__ = request.function.__name__
    inputs = [jax.ShapeDtypeStruct(shape, kind, sharding=at) for shape, kind, at in request.shapes]
    with jax.default_matmul_precision("highest"), machine.wanted(with_kernels):
        # With unused inputs dropped, programs that read different ones could have the same text.
        lowered: Any = jax.jit(flat, keep_unused=True).lower(*inputs)
    # Newer versions of JAX pass large constants as inputs, in the memory of the user's own arrays.
    if constants := getattr(lowered._lowering, "const_args", ()):
        copies = (np.array(each) if isinstance(each, np.ndarray) else each for each in constants)
        lowered._lowering.const_args = tuple(copies)
    return lowered, structures[-1]


def _key_of_text(lowered: Any, text: str, request: Request, options: dict[str, Any]) -> str | None:
    constants = tuple(getattr(lowered._lowering, "const_args", ()))  # which the text leaves out
    inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    if "callback" in text or inputs != len(request.shapes) + len(constants):
        return None
    digest = fingerprint((constants, request.shapes)).digest
    return digest and _digest(text, digest, options, _settings(), _installation())


class _OwnClasses(pickle.Pickler):
    """A user's class is known by its code and not by its name, so none may be stored."""

    def reducer_override(self, obj: Any) -> Any:
        home = (obj if callable(obj) else type(obj)).__module__.partition(".")[0]
        if home not in ("sdejax", "builtins", "copyreg", "jax", "jaxlib", "equinox", "blackjax"):
            raise pickle.PicklingError(home)
        return NotImplemented


def _pickled(structure: Any) -> bytes | None:
    try:
        _OwnClasses(file := io.BytesIO()).dump(structure)
        return file.getvalue() if pickle.loads(file.getvalue()) == structure else None
    except Exception:  # whatever pickle cannot do, tracing does
        return None


def _store(key: str, executable: Any, results: bytes | None, kernels: dict[str, bytes]) -> None:
    try:
        devices = [device.id for device in executable.runtime_executable().local_devices()]
        content = pickle.dumps(
            (serialize_executable.serialize(executable), devices, results, kernels)
        )
    except Exception:  # such as a program that calls back into Python
        return
    disk.write(key, content)


def _load(key: str) -> Program | None:
    if (content := disk.read(key)) is None:
        return None
    try:
        parts, ids, results, kernels = pickle.loads(content)
        machine.load(kernels)
        by_id = {device.id: device for device in jax.devices()}
        executable = serialize_executable.deserialize_and_load(
            *parts, execution_devices=[by_id[each] for each in ids]
        )
        return Program(executable, results and pickle.loads(results), True)
    except Exception:  # it is compiled again, and replaced
        return None
