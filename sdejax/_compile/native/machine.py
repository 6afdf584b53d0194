"""Compile kernels for this processor, and make them known to XLA."""

import contextlib
import contextvars
import ctypes
import functools
import hashlib
import os
import re
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from .kernel import NAME

_lock = threading.RLock()
_loaded: dict[str, tuple[bytes, Any]] = {}  # by name: the object code, and the engine that holds it
_is_wanted = contextvars.ContextVar("is_wanted", default=False)
is_wanted = _is_wanted.get
checked_derivatives = contextvars.ContextVar("checked_derivatives", default=0)
"""To what order a loop's derivatives are tried as it is read."""


@contextlib.contextmanager
def wanted(value: bool) -> Iterator[None]:
    """Whether what is traced meanwhile uses kernels."""
    token = _is_wanted.set(value and is_available())
    try:
        yield
    finally:
        _is_wanted.reset(token)


@contextlib.contextmanager
def wanted_by_user() -> Iterator[None]:
    """For a user's own program, which cannot be traced again if a derivative proves unsupported."""
    token = checked_derivatives.set(3)
    try:
        with wanted(True):
            yield
    finally:
        checked_derivatives.reset(token)


@functools.cache
def interface_version() -> tuple[int, int] | None:
    """Of XLA's foreign function interface, if it is one whose layout the kernels follow."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError:
        return None
    found = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return (0, int(found[1])) if len(found) == 2 and found[0] == "0" else None


def is_available() -> bool:
    """By default on Linux, where they are tested."""
    wanted = os.environ.get("SDEJAX_NATIVE", str(int(sys.platform == "linux")))
    if wanted.lower() in ("0", "false", "no", "off") or jax.default_backend() != "cpu":
        return False
    return interface_version() is not None and _llvm() is not None


@functools.cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError):  # a system may forbid a program to run code that it wrote
        return None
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
