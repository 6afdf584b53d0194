"""Where XLA's foreign function interface keeps what a kernel reads, checked against its header."""

import re
import struct
from pathlib import Path

import jax

from ..graph import Unsupported

# Places in its structures, in words of 8 bytes.
EXTENSION, ARGUMENTS, RESULTS, DATA, KIND, METADATA, VERSION = 1, 9, 14, 3, 1, 3, 3

_NEWEST = (0, 5)  # against which the kernels were written
_FIELDS = {  # each one's offset and size, in bytes
    "CallFrame.extension_start": (8 * EXTENSION, 8),
    "CallFrame.args.args": (8 * ARGUMENTS, 8),
    "CallFrame.rets.rets": (8 * RESULTS, 8),
    "Buffer.data": (8 * DATA, 8),
    "Metadata_Extension.extension_base.type": (8 * KIND, 4),
    "Metadata_Extension.metadata": (8 * METADATA, 8),
    "Metadata.api_version.major_version": (8 * VERSION, 4),
    "Metadata.api_version.minor_version": (8 * VERSION + 4, 4),
    "Metadata.traits": (8 * VERSION + 8, 4),
}
_DECLARATIONS = (
    r"XLA_FFI_Extension_Metadata\s*=\s*1\b",
    r"typedef XLA_FFI_Error\s*\*\s*XLA_FFI_Handler\(XLA_FFI_CallFrame\s*\*\s*\w*\);",
)
_SIZES = {"size_t": 8, "int64_t": 8, "uint64_t": 8, "int": 4, "int32_t": 4, "uint32_t": 4}
_FIELD = re.compile(r"\s*(?:(?:const|struct)\s+)*(\w+)([\s*]+)(\w+)\s*")


def _layout(header: str, kind: str) -> tuple[int, int, dict[str, tuple[int, int]]]:
    """A type's size, its alignment, and the offset and size of each field, nested ones too."""
    if kind in _SIZES or re.search(rf"typedef enum\s*\{{[^}}]*\}}\s*{kind};", header):
        return _SIZES.get(kind, 4), _SIZES.get(kind, 4), {}
    if alias := re.search(rf"typedef (\w+) {kind};", header):
        return _layout(header, alias[1])
    if not (body := re.search(rf"struct {kind}\s*\{{([^}}]*)\}}", header)):
        raise Unsupported(f"XLA's header has no type {kind} that we can read")
    end, alignment, fields = 0, 1, {}
    for line in filter(str.strip, body[1].split(";")):
        if not (field := _FIELD.fullmatch(line)):
            raise Unsupported(f"XLA's {kind} has a field that we cannot read")
        size, step, inner = (8, 8, {}) if "*" in field[2] else _layout(header, field[1])
        start = -(-end // step) * step
        fields[field[3]] = start, size
        fields |= {f"{field[3]}.{name}": (start + at, n) for name, (at, n) in inner.items()}
        end, alignment = start + size, max(alignment, step)
    return -(-end // alignment) * alignment, alignment, fields


def checked_version() -> tuple[int, int]:
    """The version that kernels report, which XLA refuses if it no longer serves it."""
    try:
        text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        raise Unsupported("the header of XLA's foreign function interface is missing") from None
    header = re.sub(r"(?s)//[^\n]*|/\*.*?\*/", "", text)
    version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    is_known = len(version) == 2 and version[0] == _NEWEST[0] and struct.calcsize("P") == 8
    if not is_known or not all(re.search(each, header) for each in _DECLARATIONS):
        raise Unsupported("XLA's foreign function interface is of a kind that we do not know")
    for path, expected in _FIELDS.items():
        kind, _, field = path.partition(".")
        if _layout(header, f"XLA_FFI_{kind}")[2].get(field) != expected:
            raise Unsupported(f"XLA's foreign function interface has moved {path}")
    return min(_NEWEST, (version[0], version[1]))
