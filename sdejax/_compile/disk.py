"""A folder of checked entries with a size limit. Nothing that goes wrong in it is an error."""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 2**30
_SUFFIX = ".program"
OFF = ("0", "false", "no", "off")


def _most_bytes() -> int:
    limit = jax.config.values["jax_compilation_cache_max_size"]
    return _MOST_BYTES if limit == -1 else limit


def folder() -> Path | None:
    """Where programs are kept, unless the user wants none kept."""
    settings, chosen = jax.config.values, os.environ.get("SDEJAX_CACHE", "")
    if chosen.lower() in OFF or not settings["jax_enable_compilation_cache"] or not _most_bytes():
        return None
    if chosen.lower() not in ("", "1", "true", "yes", "on"):
        return Path(os.path.expanduser(chosen))
    if jax_folder := settings["jax_compilation_cache_dir"]:  # a bucket is left to JAX
        return None if "://" in str(jax_folder) else Path(jax_folder, "sdejax")
    try:
        return platformdirs.user_cache_path("sdejax", appauthor=False) / "programs"
    except (OSError, RuntimeError):  # the user has no home
        return None


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def read(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        # An entry is machine code, so one that another user could have written is not run.
        if hasattr(os, "geteuid") and path.stat().st_uid not in (0, os.geteuid()):
            return None
        content = path.read_bytes()
    except OSError:
        return None
    if content[:32] != _checksum(key, content[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries that have gone unused for longest are the first to go
    return zlib.decompress(content[32:])


def write(key: str, content: bytes) -> None:
    packed = zlib.compress(content, 1)
    if (place := folder()) is None or len(packed) + 32 > _most_bytes():
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        # With the same suffix, what a killed process leaves behind is trimmed in its turn.
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(draft, place / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(place)


def _trim(place: Path) -> None:
    entries, room = [], _most_bytes()
    for path in place.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (room := room - status.st_size) < 0:
            path.unlink(missing_ok=True)
