"""The public names, kept for good. `python -m tests.test_public` prints the list to record."""

import ast
import inspect
from pathlib import Path

import pytest

import sdejax as sj

REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
SIGNATURES = Path(__file__).parent / "data" / "public.txt"

INTERNAL = (
    "declarations",
    "exact",
    "from_spread",
    "law_inputs",
    "noisy_log_density",
    "root",
    "row_inputs",
    "rows",
    "signatures",
    "solve",
    "start_from",
    "started",
)


def _exported(module, prefix="sj"):
    members = {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name, member in sorted(members.items(), key=lambda item: inspect.ismodule(item[1])):
        yield name, member
        if inspect.ismodule(member):
            yield from _exported(member, name)
        elif inspect.isclass(member):
            yield from _documented_members(member, name)


def _documented_members(kind, prefix):
    hidden = (
        base for base in kind.__mro__ if base is kind or base.__name__ in ("Result", "Predictive")
    )
    members = {
        name: member for base in reversed(list(hidden)) for name, member in vars(base).items()
    }
    for name, member in members.items():
        documented = isinstance(member, property | type(_exported)) and member.__doc__
        if documented and name[0] != "_" and name not in INTERNAL:
            yield f"{prefix}.{name}", member


def _signature(name, member):
    if (
        not (inspect.isfunction(member) or inspect.isclass(member))
        or member is sj.Param
        or inspect.isclass(member)
        and issubclass(member, Warning)
    ):
        return name
    is_record = inspect.isclass(member) and issubclass(member, tuple)
    signature = inspect.signature(
        member.__init__ if inspect.isclass(member) and not is_record else member
    )
    kept = [
        p.replace(annotation=p.empty)
        for p in signature.parameters.values()
        if p.name != "self" and p.name[0] != "_"
    ]
    kept = [
        p.replace(default=...)
        if not isinstance(p.default, int | float | str | tuple | type | None)
        else p
        for p in kept
    ]
    return name + str(inspect.Signature(kept)).replace("Ellipsis", "...")


def signatures():
    return [_signature(*entry) for entry in _exported(sj)]


def _by_name(lines):
    return {line.partition("(")[0]: line for line in lines}


def _parameters(line):
    """Those that go by position, those that go by name, those that are required, and the stars."""
    found = ast.parse(f"def f({line.partition('(')[2] or ')'}: ...").body[0].args
    positional = [each.arg for each in found.posonlyargs + found.args]
    required = set(positional[: len(positional) - len(found.defaults)])
    required |= {a.arg for a, d in zip(found.kwonlyargs, found.kw_defaults, strict=True) if not d}
    stars = {star for star, used in (("*", found.vararg), ("**", found.kwarg)) if used}
    return positional, {each.arg for each in found.args + found.kwonlyargs}, required, stars


def _accepts(current, recorded):
    """Whether every call that the recorded signature took is still taken in the same way."""
    (positional, named, required, stars), old = _parameters(current), _parameters(recorded)
    return (
        ("(" in current) == ("(" in recorded)
        and (positional if "*" in old[3] else positional[: len(old[0])]) == old[0]
        and named >= old[1]
        and required <= old[2]
        and stars >= old[3]
    )


def test_every_recorded_signature_is_still_accepted():
    current = _by_name(signatures())
    broken = [
        line
        for name, line in _by_name(SIGNATURES.read_text("utf-8").splitlines()).items()
        if name not in current or not _accepts(current[name], line)
    ]
    assert broken == []


def test_every_public_name_is_on_record():
    recorded = _by_name(SIGNATURES.read_text("utf-8").splitlines())
    assert [name for name in _by_name(signatures()) if name not in recorded] == []


@pytest.mark.parametrize(
    ("current", "is_accepted"),
    [
        ("f(a, b=2, d=0, *, e=0, c=None)", True),
        ("f(a=0, b=1, c=1)", True),
        ("f(a, d=0, b=1, *, c=1)", False),
        ("f(a, *, b=1, c=1)", False),
        ("f(a, b, *, c=1)", False),
        ("f(a, b=1, *, c=1, e)", False),
        ("f(a, b=1)", False),
        ("f", False),
    ],
)
def test_what_counts_as_a_break(current, is_accepted):
    assert _accepts(current, "f(a, b=1, *, c=1)") == is_accepted


def test_the_reference_has_every_namespace():
    modules = [sj, *(member for _, member in _exported(sj) if inspect.ismodule(member))]
    lines = REFERENCE.read_text("utf-8").splitlines()
    assert [m.__name__ for m in modules if f".. automodule:: {m.__name__}" not in lines] == []


if __name__ == "__main__":
    print("\n".join(signatures()))
