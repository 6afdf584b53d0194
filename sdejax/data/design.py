"""Design matrices for `Linear` effects, from unit-level columns."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .tables import as_numbers, distinct_cells


class Design(NamedTuple):
    matrix: np.ndarray  # (units, terms), without the intercept
    terms: tuple[str, ...]


@functools.cache
def _parsed(formula: str) -> Any:
    from formulaic import Formula, errors  # slow to import, and most models have no formula

    try:
        parsed: Any = Formula.from_spec(formula.strip().removeprefix("~"))
    except errors.FormulaicError as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {error}") from error
    if "~" in formula.strip()[1:] or "1" not in map(str, parsed):
        raise ValueError(
            f"The formula {formula!r} must be a right-hand side that keeps its intercept. "
            "For none, pass `intercept=0`."
        )
    return parsed


def formula_columns(formulas: Sequence[str]) -> list[str]:
    names = {str(name) for formula in formulas for name in _parsed(formula).required_variables}
    return sorted(name for name in names if name.split(".")[0] not in ("contr", "np"))


def unit_level(
    columns: dict[str, np.ndarray], units: np.ndarray, names: Sequence[str]
) -> pd.DataFrame:
    """One row for each unit. A value may be given on just one of the unit's rows."""
    frame = {}
    for name, column in columns.items():
        values = pd.Series(column)
        if not pd.api.types.is_numeric_dtype(values):
            codes, cells = distinct_cells(values)
            _refuse_mixture(name, cells.dropna())
            values = pd.Series(cells.to_numpy()[codes], dtype=object)
        groups = values.groupby(units)
        counts = groups.nunique().to_numpy()
        if (counts > 1).any():
            raise ValueError(
                f"The covariate {name!r} varies within {names[int(counts.argmax())]}. A formula "
                "takes one value for each unit; for a quantity that changes in time, use "
                "`sj.Input`."
            )
        if (counts == 0).any():
            raise ValueError(
                f"The covariate {name!r} is missing for {names[int(counts.argmin())]}. Fill it "
                "in, or drop that unit."
            )
        frame[name] = groups.first().to_numpy()
    return pd.DataFrame(frame, index=range(len(names)))


def _refuse_mixture(name: str, cells: pd.Series) -> None:
    """A stray word would turn a numeric covariate into a factor, in silence."""
    numeric = ~np.isnan(as_numbers(cells))
    if numeric.sum() > 5 and 0 < (~numeric).sum() <= 2:
        raise ValueError(
            f"The covariate {name!r} holds {cells.iloc[numeric.argmin()]!r} among numbers. "
            "Correct it, or give every level a name if the column is a factor."
        )


def build_design(formula: str, units: pd.DataFrame, fitted: pd.DataFrame | None = None) -> Design:
    """With `fitted`, the terms and levels are those that the formula had on that table."""
    original = units if fitted is None else fitted
    try:
        matrix = _parsed(formula).get_model_matrix(original, na_action="raise", context={"np": np})
    except Exception as error:
        raise ValueError(f"Cannot build the formula {formula!r}: {error}") from error
    terms = tuple(_readable(name) for name in matrix.columns[1:])
    if fitted is None:
        _check_rank(formula, np.asarray(matrix, float), terms)
    else:
        _check_levels(matrix.model_spec, units, fitted)
        matrix = matrix.model_spec.get_model_matrix(units, context={"np": np})
    return Design(np.asarray(matrix, float)[:, 1:], terms)


def _readable(term: str) -> str:
    """`C(diet, contr.treatment('low'))[T.high]` becomes `diet[high]`."""
    return re.sub(r"C\(\s*`?([^,()`]+).*?\)\[(T\.)?", r"\1[", term).replace("[T.", "[")


def _check_rank(formula: str, matrix: np.ndarray, terms: tuple[str, ...]) -> None:
    if not np.isfinite(matrix).all():
        term = terms[np.isfinite(matrix).all(0).argmin() - 1]
        raise ValueError(f"The term {term!r} of the formula {formula!r} is not finite.")
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    pivots = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
    redundant = np.flatnonzero(np.append(pivots, 0)[: matrix.shape[1]] < 1e-9)
    if len(redundant):
        raise ValueError(
            f"The formula {formula!r} is rank deficient: over these {len(matrix)} units, the "
            f"column {terms[redundant[0] - 1]!r} is a combination of those before it. Drop that "
            "term."
        )


def _check_levels(spec: Any, units: pd.DataFrame, fitted: pd.DataFrame) -> None:
    factors = [
        factor for factor, (kind, _) in spec.encoder_state.items() if kind.value == "categorical"
    ]
    for name in formula_columns(factors):
        if unseen := set(units[name]) - set(fitted[name]):
            raise ValueError(
                f"The column {name!r} has the level {str(unseen.pop())!r}, which the fit never "
                f"saw. Its levels are {sorted(map(str, set(fitted[name])))}."
            )
