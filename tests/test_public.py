"""The public names, kept for good. `python -m tests.test_public` rewrites the reference."""

import inspect
import textwrap
from pathlib import Path

import sdejax as sj

REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
SIGNATURES = Path(__file__).parent / "data" / "public.txt"

INTERNAL = (
    "declarations",
    "exact",
    "from_spread",
    "noisy_log_density",
    "root",
    "rows",
    "solve",
    "start_from",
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


def reference():
    lines = ["# Reference", "Made from the docstrings. `sj` is `sdejax`."]
    for name, member in _exported(sj):
        text = (
            "A number or array, a prior, or an effect."
            if member is sj.Param
            else inspect.cleandoc(member.__doc__ or "")
            if not isinstance(member, int)
            else ""
        )
        text, _, arguments = text.partition("Args:\n")
        if inspect.ismodule(member):
            lines += [f"## {name}", text]
            continue
        bullets = [
            line
            if line.startswith(" ")
            else "- `{}`:{}".format(*line.split(":", 1))
            if ":" in line
            else line
            for line in textwrap.dedent(arguments.split("\n\n")[0]).splitlines()
        ]
        lines += [
            f"### `{name}`",
            f"`{_signature(name, member)}`" * (_signature(name, member) != name),
            text.strip(),
            "\n".join(bullets),
            *arguments.split("\n\n")[1:],
        ]
    return "\n\n".join(filter(None, lines)) + "\n"


def signatures():
    return [_signature(*entry) for entry in _exported(sj)]


def test_the_public_names_and_signatures_are_those_on_record():
    assert signatures() == SIGNATURES.read_text("utf-8").splitlines()


def test_the_reference_is_up_to_date():
    assert REFERENCE.read_text("utf-8") == reference()


if __name__ == "__main__":
    REFERENCE.write_text(reference(), "utf-8")
    print("\n".join(signatures()))
