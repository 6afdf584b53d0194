"""Which columns a formula reads, and how."""

import ast
import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, Literal

Use = Literal["bare", "factor", "text", "computed"]

_MODULES = ("np", "contr")
_CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")


@functools.cache
def parsed(formula: str) -> Any:
    from formulaic import Formula, errors  # slow to import, and most models have no formula

    text = unicodedata.normalize("NFC", formula).strip().removeprefix("~")
    try:
        terms: Any = Formula.from_spec(text)
        if "_formulaic_" in str(terms):  # it lost a name that Python respells, such as one with µ
            respelt = re.sub("`[^`]*`", lambda name: unicodedata.normalize("NFKC", name[0]), text)
            terms = Formula.from_spec(respelt)
    except (errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula {formula!r}. Put a name that has spaces or signs between "
            f"backticks. {error}"
        ) from error
    if "~" in re.sub("`[^`]*`", "", text) or "1" not in map(str, terms):
        raise ValueError(
            f"The formula {formula!r} must be a right-hand side that keeps its intercept. "
            "For none, pass `intercept=0`."
        )
    return terms


def formula_columns(formulas: Sequence[str]) -> list[str]:
    return sorted({name for formula in formulas for name in column_uses(formula)})


@functools.cache
def column_uses(formula: str) -> dict[str, set[Use]]:
    # formulaic's own list cuts names at a dot, and misses those inside `center` or `poly`.
    uses: dict[str, set[Use]] = {}
    for factor in (factor for term in parsed(formula) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            uses.setdefault(factor.expr, set()).add("bare")
        elif factor.eval_method.value == "python":
            code = re.sub(
                r"""("[^"]*"|'[^']*')|`([^`]*)`""", lambda m: m[1] or f"Q({m[2]!r})", factor.expr
            )
            for name, use in _uses(ast.parse(code, mode="eval").body, "computed"):
                uses.setdefault(name, set()).add(use)
    return uses


def _uses(node: ast.AST, use: Use) -> Iterator[tuple[str, Use]]:
    match node:
        case ast.Name(id=name) if name not in (*_MODULES, *_CONTRASTS):
            yield name, use
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            yield name, use
        case ast.Call(func=ast.Name(id=function), args=arguments, keywords=keywords):
            for argument in (*arguments, *keywords):
                yield from _uses(argument, "factor" if function == "C" else "computed")
        case _:
            is_about_text = isinstance(node, ast.Compare | ast.Call) and any(
                isinstance(part, ast.Constant) and isinstance(part.value, str)
                for part in ast.walk(node)
            )
            is_kept = isinstance(node, ast.Attribute) and use == "text"
            for child in ast.iter_child_nodes(node):
                yield from _uses(child, "text" if is_about_text or is_kept else "computed")
