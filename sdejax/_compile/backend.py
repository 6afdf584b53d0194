"""Whether our kernels may run here, once they have proved themselves; and if not, why."""

import contextlib
import functools
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from . import disk
from .fingerprint import own_state
from .graph import Unsupported
from .installation import SOURCE, digest, installation
from .native import machine, selftest

_lock = threading.Lock()
_ASKED_OF_USERS = 3  # the order of derivatives: the gradient of a Hessian


def obstacle() -> str | None:
    """Why all of a CPU's work is left to XLA, if it is. Kernels are tested only on Linux."""
    setting = os.environ.get("SDEJAX_NATIVE")
    if setting is None and sys.platform != "linux":
        return "our kernels are untested on this system, and `SDEJAX_NATIVE=1` turns them on"
    if setting is not None and setting.lower() in disk.OFF:
        return f"`SDEJAX_NATIVE={setting}` turns our kernels off"
    with _lock:
        return _fault()


def has_kernels() -> bool:
    return jax.default_backend() == "cpu" and obstacle() is None


@functools.cache
def _fault() -> str | None:
    try:
        machine.prepare()
        _prove()
    except Unsupported as error:
        warnings.warn(
            f"sdejax cannot use its own CPU kernels: {error}. XLA will do their work, which gives "
            "the same answers more slowly. Upgrade sdejax and llvmlite, or set `SDEJAX_NATIVE=0` "
            "to accept that.",
            RuntimeWarning,
            stacklevel=1,
        )
        return str(error)
    return None


def _prove() -> None:
    """A pass is remembered, for this processor and these versions."""
    key = digest("self-test", SOURCE, own_state(), installation())
    if disk.read(key) is not None:
        return
    with ThreadPoolExecutor(1) as pool:  # whose thread is outside any trace of the caller's
        if error := pool.submit(selftest.run).exception():
            raise Unsupported(f"a kernel failed its self-test ({str(error)[:200]})")
    disk.write(key, b"passed")


@contextlib.contextmanager
def in_a_users_program() -> Iterator[None]:
    """Use kernels in a program that we cannot trace again, should a derivative be unsupported."""
    token = machine.checked_derivatives.set(_ASKED_OF_USERS)
    try:
        with machine.wanted(has_kernels()):
            yield
    finally:
        machine.checked_derivatives.reset(token)
