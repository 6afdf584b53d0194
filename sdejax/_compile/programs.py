"""From a function and the shapes of its arguments to machine code, by the shortest sound way.

A program whose arguments have a fingerprint is looked up on disk before it is even traced. Any
other is traced, and then looked up by its own text.
"""

import io
import os
import pickle
import re
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from . import backend, disk, xla
from .fingerprint import Fingerprint, fingerprint, own_state
from .graph import Unsupported
from .installation import SOURCE, digest, installation
from .native import machine

_UNRELATED = re.compile("cache|_log|dump|traceback|explain")  # settings that change no program
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "EQX_ON_ERROR", "SDEJAX_NATIVE")


# JAX remembers the trace of a user's jitted helper or loop body, with the globals it once read.
_trace_scope = jax.make_user_context(None)
_traced: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_thread = threading.local()


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.was_loaded = True


jax.monitoring.register_event_listener(_note_event)


def _settings() -> str:
    options = [item for item in jax.config.values.items() if not _UNRELATED.search(item[0])]
    variables = [os.environ.get(name) for name in _VARIABLES]
    return digest(sorted(options), variables, Distribution._validate_args, backend.has_kernels())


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
        return found._replace(digest=digest(found.digest, state, _settings()))


class _Input:
    def __init__(self, index: int):
        self.index = index


class Program(NamedTuple):
    executable: jax.stages.Compiled  # from arrays to a list of arrays
    results: Any  # the structure of that list
    is_reused: bool  # rather than compiled for this request
    fallbacks: tuple[str, ...] = ()  # why some of its loops are XLA's, though kernels can run
    has_kernels: bool = False
    scope: Any = None  # the only one in which it holds, if it reads the user's own arrays


def build(request: Request, known: Fingerprint, scope: Any, trust_disk: bool) -> Program:
    """`known` is the request's fingerprint, and no user's code changes within one `scope`."""
    # Hosts must all compile or all not, and each has a disk of its own.
    uses_disk = jax.process_count() == 1 and disk.folder() is not None
    reads, options = uses_disk and trust_disk, xla.compile_options(request.wide)
    key = digest(known.digest, SOURCE, installation()) if known.digest and SOURCE else None
    if key and reads and (program := _load(key)):
        return program
    with _trace_scope(scope if known.has_user_code else None), machine.noting() as reasons:
        try:
            lowered, results = _lower(request, backend.has_kernels())
        except Unsupported as error:  # by a derivative, too late for its loop alone to fall back
            machine.note(error)
            lowered, results = _lower(request, with_kernels=False)
    text = lowered.as_text()
    kernels, constants = machine.called_by(text), _own_constants(lowered, text, request)
    about = {"results": results, "fallbacks": tuple(reasons), "has_kernels": bool(kernels)}
    if constants is None:
        return Program(xla.compiled(lowered, options), is_reused=False, scope=scope, **about)
    text_key = _key_of_text(constants, text, request, options)
    if text_key and trust_disk and (executable := _traced.get(text_key)):
        return Program(executable, is_reused=True, **about)
    stored_results = _pickled(results) if key and uses_disk else None
    # Code that changes as it runs is not what its fingerprint says.
    if not stored_results or request.fingerprint() != known:
        key, stored_results = text_key, None
        if key and reads and (program := _load(key)):
            _traced[key] = program.executable
            return program._replace(**about)
    _thread.was_loaded, started = False, time.perf_counter()
    executable = xla.compiled(lowered, options)
    if text_key:
        _traced[text_key] = executable
    # XLA writes a program that it has itself loaded without its kernels.
    if key and uses_disk and not _thread.was_loaded and _is_worth(time.perf_counter() - started):
        _store(key, executable, stored_results, kernels, tuple(reasons))
    return Program(executable, is_reused=False, **about)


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
    return lowered, structures[-1]


def _own_constants(lowered: Any, text: str, request: Request) -> tuple | None:
    """JAX passes large constants as inputs, in the memory of the user's arrays. Have it use copies.

    That takes a private field. Without it, this gives None for a program that has such inputs.
    """
    inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    if inputs == len(request.shapes):
        return ()
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    if not xla.is_tried() or inputs != len(request.shapes) + len(constants):
        return None
    copies = tuple(np.array(each) if isinstance(each, np.ndarray) else each for each in constants)
    lowered._lowering.const_args = copies
    return copies


def _key_of_text(
    constants: tuple, text: str, request: Request, options: dict[str, Any]
) -> str | None:
    if "callback" in text:
        return None
    inputs = fingerprint((constants, request.shapes)).digest
    return inputs and digest(text, inputs, options, _settings(), installation())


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


def _store(
    key: str,
    executable: Any,
    results: bytes | None,
    kernels: dict[str, bytes],
    fallbacks: tuple[str, ...] = (),
) -> None:
    try:
        devices = [device.id for device in executable.runtime_executable().local_devices()]
        content = pickle.dumps(
            (serialize_executable.serialize(executable), devices, results, kernels, fallbacks)
        )
    except Exception:  # such as a program that calls back into Python
        return
    disk.write(key, content)


def _load(key: str) -> Program | None:
    if (content := disk.read(key)) is None:
        return None
    try:
        parts, ids, results, kernels, fallbacks = pickle.loads(content)
        machine.load(kernels)
        by_id = {device.id: device for device in jax.devices()}
        executable = serialize_executable.deserialize_and_load(
            *parts, execution_devices=[by_id[each] for each in ids]
        )
        return Program(
            executable, results and pickle.loads(results), True, fallbacks, bool(kernels)
        )
    except Exception:  # it is compiled again, and replaced
        return None
