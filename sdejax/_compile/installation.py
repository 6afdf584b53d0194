"""Digests of what, beside its own text, decides the machine code of a program."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax

from .fingerprint import LIBRARIES


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


# Read now, since the files may be edited while the code that was imported runs on.
SOURCE = [
    hashlib.sha256(path.read_bytes()).digest()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
]


@functools.cache
def installation() -> str:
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
    return digest(sys.version, versions, machine, devices)
