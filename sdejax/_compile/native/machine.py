"""Compile kernels for this processor, and make them known to XLA."""

import contextlib
import contextvars
import ctypes
import functools
import hashlib
import re
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from ..graph import Unsupported
from .interface import checked_version
from .kernel import NAME

_lock = threading.RLock()
_loaded: dict[str, tuple[bytes, Any]] = {}  # by name: the object code, and the engine that holds it
_is_wanted = contextvars.ContextVar("is_wanted", default=False)
is_wanted = _is_wanted.get
_reasons: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("reasons", default=None)
checked_derivatives = contextvars.ContextVar("checked_derivatives", default=0)
"""To what order a loop's derivatives are tried as it is read."""


@contextlib.contextmanager
def wanted(value: bool) -> Iterator[None]:
    """Whether what is traced meanwhile uses kernels."""
    token = _is_wanted.set(value)
    try:
        yield
    finally:
        _is_wanted.reset(token)


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Collects what kept the loops that are traced meanwhile out of kernels."""
    token = _reasons.set(reasons := [])
    try:
        yield reasons
    finally:
        _reasons.reset(token)


def note(error: Unsupported) -> None:
    if (reasons := _reasons.get()) is not None and str(error) not in reasons:
        reasons.append(str(error))


interface_version = functools.cache(checked_version)


def prepare() -> None:
    """Raises `Unsupported` if no kernel can be made here."""
    interface_version()
    _llvm()


@functools.cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()  # a system may forbid a program to run code that it wrote
    except Exception as error:
        raise Unsupported(f"llvmlite does not load ({error})") from error
    return binding


@functools.cache
def _features() -> str:
    try:
        return _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def vector_width() -> int:
    """In double precision."""
    return 8 if "+avx512f" in _features() else 4


def _target() -> Any:
    llvm = _llvm()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=1, codemodel="large", jit=True
    )


def _module(text: str) -> Any:
    module = _llvm().parse_assembly(text, _llvm().create_context())
    module.triple = _llvm().get_process_triple()
    return module


def load(kernels: Mapping[str, bytes]) -> None:
    with _lock:
        for name in kernels.keys() - _loaded.keys():
            llvm = _llvm()
            engine = llvm.create_mcjit_compiler(_module(""), _target())
            engine.add_object_file(llvm.ObjectFileRef.from_data(kernels[name]))
            engine.finalize_object()
            address = ctypes.c_void_p(engine.get_function_address(NAME))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address), platform="cpu")
            _loaded[name] = kernels[name], engine


def compiled(text: str) -> str:
    """The name by which a program calls this kernel."""
    name = f"{NAME}_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    if name not in _loaded:
        module = _module(text)
        module.verify()
        load({name: _target().emit_object(module)})
    return name


def called_by(program: str) -> dict[str, bytes]:
    """What `load` needs, for the program with this text to run in another process."""
    return {name: _loaded[name][0] for name in re.findall(rf"{NAME}_[0-9a-f]{{32}}", program)}
