"""A digest of all that tracing a function could read, found without running it.

Libraries are known by name, since their versions are part of every key. A user's function is known
by its bytecode and by all that it can reach: defaults, closure, globals, classes and modules.
Whatever cannot be seen through in this way, such as a file or a random generator, has no digest.
"""

import builtins
import dis
import enum
import functools
import hashlib
import re
import sys
import types
from collections.abc import Iterable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from .ordered import Ordered

LIBRARIES = (
    *("blackjax", "diffrax", "equinox", "jax", "jaxlib", "jaxtyping", "lineax", "llvmlite"),
    *("ml_dtypes", "numpy", "numpyro", "optax", "optimistix", "scipy"),
)
_STANDARD = (
    *("_abc", "_collections", "_functools", "_operator", "abc", "builtins", "cmath", "collections"),
    *("dataclasses", "enum", "functools", "itertools", "math", "operator", "types", "typing"),
)
_TRUSTED = {"sdejax", *LIBRARIES, *_STANDARD}
# The parts of those libraries that read the world, draw at random, or look up a computed name.
_IMPURE = re.compile(
    r"numpy\.(random|lib\.(npyio|format))\b|scipy\.(?!special\b|linalg\b|constants\b|_)"
    r"|(jax|equinox)\.debug\b|\w+\.(datasets|examples)\b|.*\.(\w*callback|load\w*|read_\w+"
    r"|fromfile|fromregex|genfromtxt|memmap|attrgetter|methodcaller)$"
    r"|builtins\.(__import__|eval|exec|getattr|globals|hasattr|hash|id|input|open|vars)$"
)
# What Python and dataclasses note about a class. Code that mentions one of these has no digest.
_NOTES = {
    *("__annotate_func__", "__annotations__", "__annotations_cache__", "__dataclass_fields__"),
    *("__dataclass_params__", "__dict__", "__doc__", "__firstlineno__", "__module__"),
    *("__orig_bases__", "__parameters__", "__repr__", "__slotnames__", "__weakref__", "_abc_impl"),
}
_INTROSPECTIVE = _NOTES | {"__getattribute__", "__globals__", "__subclasses__"}
_PLAIN = {type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range}
_COMPILED = (types.WrapperDescriptorType, types.MethodDescriptorType)
_JITTED = type(jax.jit(abs))
_JIT_FIELDS = set(vars(jax.jit(lambda: None)))
_MOST_OBJECTS = 50_000


class Fingerprint(NamedTuple):
    digest: str | None
    has_user_code: bool


class _Opaque(Exception):
    """Something may matter that cannot be seen."""


def fingerprint(value: Any) -> Fingerprint:
    reader = _Reader()
    try:
        reader.read(value)
        reader.read_modules()
    except Exception:  # a user's objects can raise anything, and then they are opaque too
        return Fingerprint(None, True)
    return Fingerprint(reader.total.hexdigest(), reader.has_user_code)


def _is_trusted(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _TRUSTED


def _check(name: str) -> str:
    if _IMPURE.match(name):
        raise _Opaque(name)
    return name


def _library_name(value: Any) -> str | None:
    """Where a library keeps this very object, if one does."""
    if not callable(value):
        return None
    if isinstance(value, types.FunctionType) and not _is_trusted(value.__globals__.get("__name__")):
        return None
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    homes = "builtins", "numpy", "jax.numpy", "scipy.special"  # of those that do not say
    for module in (getattr(value, "__module__", None), *homes):
        found = sys.modules.get(module) if isinstance(module, str) and _is_trusted(module) else None
        for part in name.split("."):
            found = getattr(found, "__dict__", {}).get(part)
        if found is value:
            return _check(f"{module}.{name}")
    return None


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that this code reads, and every name that it uses."""
    read, used = set(), set(code.co_names)
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME":
            raise _Opaque(step.argval)
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            read.add(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, used = read | _names(inner)[0], used | _names(inner)[1]
    if used & _INTROSPECTIVE:
        raise _Opaque(code.co_name)
    return frozenset(read), frozenset(used)


def _check_conversion(array: Any) -> None:
    """JAX remembers an array that it has narrowed to 32 bits, and misses later writes to it."""
    if array.dtype.kind not in "fiuc" or (narrow := canonicalize_dtype(array.dtype)) == array.dtype:
        return

    def is_current() -> bool:
        return np.asarray(jax.device_put(array)).tobytes() == array.astype(narrow).tobytes()

    if not is_current():
        jax.clear_caches()
        if not is_current():
            raise _Opaque("a stale conversion")


class _Reader:
    def __init__(self) -> None:
        self.total, self.has_user_code = hashlib.sha256(), False
        self.seen: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id its own
        self.modules: dict[str, types.ModuleType] = {}
        self.names: set[str] = set()

    def note(self, *parts: Any) -> None:
        self.total.update(repr(parts).encode())

    def each(self, label: str, values: Iterable[Any]) -> None:
        self.note(label, len(values := list(values)))
        for value in values:
            self.read(value)

    def read(self, value: Any) -> None:
        kind: Any = type(value)
        if kind in _PLAIN:
            self.note(value)
        elif kind is tuple:
            self.each("tuple", value)
        elif kind is slice:
            self.each("slice", (value.start, value.stop, value.step))
        elif kind in (set, frozenset) and all(type(each) in _PLAIN for each in value):
            self.note(kind.__name__, sorted(map(repr, value)))
        elif issubclass(kind, np.dtype):
            self.note(value)
        elif (kind is np.ndarray or issubclass(kind, np.generic)) and not value.dtype.hasobject:
            self.note(kind.__name__, value.dtype, value.shape)
            self.total.update(value.tobytes())
            if kind is np.ndarray:
                _check_conversion(value)
        elif issubclass(kind, jax.Array):
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            self.note(str(value.dtype), value.weak_type)
            self.read(np.asarray(jax.random.key_data(value) if is_key else value))
        elif kind is jax.Device:
            self.note(value.platform, value.id)
        elif issubclass(kind, jax.sharding.Mesh):
            self.each(repr(value), value.devices.flat)
        elif issubclass(kind, jax.sharding.PartitionSpec):
            self.note(value)
        elif issubclass(kind, jax.sharding.NamedSharding):
            self.each(repr(value), (value.mesh,))
        elif issubclass(kind, jax.sharding.Sharding) and value.num_devices == 1:
            self.each(repr(value.memory_kind), value.device_set)
        elif kind is jax.tree_util.PyTreeDef:
            self.each("tree", (value.node_data(), *value.children()))
        elif id(value) in self.seen:
            self.note("again", self.seen[id(value)][0])
        elif len(self.seen) > _MOST_OBJECTS:
            raise _Opaque("too much")
        else:
            self.seen[id(value)] = len(self.seen), value
            self.read_object(value)

    def read_object(self, value: Any) -> None:
        kind: Any = type(value)
        if kind is list:
            self.each("list", value)
        elif kind in (dict, types.MappingProxyType):
            self.each("dict", value.items())
        elif kind is Ordered:  # its fields depend on the hash seed, and its tree does not
            self.each("ordered", (value.tree,))
        elif issubclass(kind, types.ModuleType):
            self.note("module", _check(value.__name__))
            if self.modules.setdefault(value.__name__, value) is not value:
                raise _Opaque(value.__name__)
        elif name := _library_name(value):
            self.note("library", name)
        elif kind is types.FunctionType:
            self.read_function(value)
        elif kind is types.CodeType:
            counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
            self.note(value.co_code, value.co_exceptiontable, value.co_flags, counts)
            self.note(value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars)
            self.each("constants", value.co_consts)
        elif kind is types.MethodType:
            self.each("method", (value.__func__, value.__self__))
        elif kind in (staticmethod, classmethod):
            self.each(kind.__name__, (value.__func__,))
        elif kind is property:
            self.each("property", (value.fget,))
        elif kind is functools.partial:
            self.each("partial", (value.func, value.args, value.keywords, vars(value)))
        elif kind is _JITTED:
            fields = [item for item in vars(value).items() if item[0] not in _JIT_FIELDS]
            self.each("jit", (value.__wrapped__, *sorted(fields)))
        elif kind is types.MemberDescriptorType:
            self.note("slot", value.__name__)
        elif kind.__name__ == "_tuplegetter":
            self.note("field", value.__reduce__()[1][0])
        elif issubclass(kind, type):
            self.has_user_code = True
            fields = [item for item in vars(value).items() if item[0] not in _NOTES]
            self.each(value.__name__, (kind, value.__bases__, *sorted(fields)))
        elif issubclass(kind, enum.Enum) and _library_name(kind):
            self.each("member", (kind, value.name))
        else:
            self.read_instance(value)

    def read_function(self, function: types.FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        self.each("function", (code, function.__defaults__, function.__kwdefaults__, *cells))
        self.each("attributes", sorted(vars(function).items()))
        if _is_trusted(scope.get("__name__")):
            return self.note(_check(f"{scope['__name__']}.{code.co_name}"))
        self.has_user_code = True
        read, used = _names(code)
        self.names |= used
        self.note(function.__name__)
        for name in sorted(read):
            self.each(name, [names[name] for names in (scope, vars(builtins)) if name in names][:1])

    def read_instance(self, value: Any) -> None:
        bases = [b for b in type(value).__mro__ if b not in (object, tuple, Generic)]
        if any(isinstance(each, _COMPILED) for base in bases for each in vars(base).values()):
            raise _Opaque(type(value).__name__)  # it has state that Python cannot see
        if not all(base.__flags__ & 1 << 9 for base in bases):  # likewise, if not a heap type
            raise _Opaque(type(value).__name__)
        state: Any = object.__getstate__(value)
        self.read(type(value))
        for fields in state if isinstance(state, tuple) else (state,):
            self.each("fields", sorted((fields or {}).items()))
        if isinstance(value, tuple):
            self.each("items", tuple.__iter__(value))

    def read_modules(self) -> None:
        """A module can be passed around, so any name in the user's code may be asked of any."""
        done: set[tuple[str, str]] = set()
        while pending := sorted({(m, n) for m in self.modules for n in self.names} - done):
            done.update(pending)
            for module, name in pending:
                members = vars(self.modules[module])
                if not _is_trusted(module) and "__getattr__" in members:
                    raise _Opaque(module)
                if name in members or name in getattr(self.modules[module], "__all__", ()):
                    member = getattr(self.modules[module], name)
                    if _is_trusted(module):
                        _check(f"{module}.{name}")
                    self.each(f"{module}.{name}", (member,))


def _is_installed(function: types.FunctionType) -> bool:
    home = str(function.__globals__.get("__name__"))
    is_standard = home.partition(".")[0] in sys.stdlib_module_names
    return is_standard or _is_trusted(home) or "-packages" in function.__code__.co_filename


def own_state() -> str | None:
    """A digest of what may have been patched in sdejax since it was read from its files."""
    found = []

    def look(owner: Any, prefix: str) -> None:
        for name, value in list(vars(owner).items()):
            if type(value) is types.FunctionType:
                if name[:2] != "__" and not _is_installed(value):
                    found.append((prefix, name, value))
            elif isinstance(value, type):
                if value.__module__ == prefix:
                    look(value, f"{prefix}.{name}")
            elif name.isupper() and type(value) in (bool, int, float):
                found.append((prefix, name, value))

    for name in sorted(name for name in list(sys.modules) if name.startswith("sdejax.")):
        look(sys.modules[name], name)
    return fingerprint(found).digest
