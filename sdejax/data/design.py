"""Design matrices for `Linear` effects, from unit-level columns."""

import numbers
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..io.tables import as_numbers, distinct_cells, warn_of_lookalikes
from .formulas import Use, column_uses, parsed

Covariate = np.ndarray | pd.Categorical


class Design(NamedTuple):
    matrix: np.ndarray  # (units, terms), without the intercept
    terms: tuple[Any, ...]


def as_covariate(column: pd.Series) -> Covariate:
    """Numbers, tidied text, or a category with its levels in the column's own order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = as_covariate(pd.Series(column.cat.categories, name=column.name))
        codes, distinct = pd.factorize(levels)
        return pd.Categorical.from_codes(
            np.append(codes, -1)[column.cat.codes], pd.Index(distinct), column.cat.ordered
        )
    if pd.api.types.is_numeric_dtype(column) and column.to_numpy().dtype != object:
        return column.to_numpy()
    codes, cells = distinct_cells(column)
    given = np.asarray(pd.unique(column), object)
    is_number = np.array([isinstance(c, numbers.Number) and not isinstance(c, bool) for c in given])
    if column.dtype == object and len(given) == len(cells) and is_number.any():
        if (is_number | cells.isna()).all():
            return as_numbers(cells)[codes]
        cells = cells.mask(is_number, cells.str.removesuffix(".0"))
    warn_of_lookalikes(column.name, cells, "levels")
    return cells.to_numpy()[codes]


def unit_level(
    columns: Mapping[str, Covariate], units: np.ndarray, names: Sequence[str]
) -> pd.DataFrame:
    """One row for each unit, by its name. A value may be given on just one of the unit's rows."""
    frame = {}
    for name, column in columns.items():
        values = pd.Series(column, dtype=column.dtype)
        groups = values.groupby(units)
        counts = groups.nunique().to_numpy()
        if (counts > 1).any():
            first, second, *_ = values.loc[units == counts.argmax()].dropna().drop_duplicates()
            raise ValueError(
                f"The covariate {name!r} varies within {names[int(counts.argmax())]}, where it is "
                f"both {first!r} and {second!r}. A formula takes one value for each unit; for a "
                "quantity that changes in time, use `sj.Input`."
            )
        if (counts == 0).any():
            raise ValueError(
                f"The covariate {name!r} is missing for {names[int(counts.argmin())]}. Fill it "
                "in, or drop that unit."
            )
        frame[name] = groups.first()
        if isinstance(column, pd.Categorical):
            frame[name] = frame[name].cat.remove_unused_categories()
    return pd.DataFrame(frame, index=range(len(names))).set_axis(list(names))


def build_design(formula: str, units: pd.DataFrame, fitted: pd.DataFrame | None = None) -> Design:
    """With `fitted`, the terms and levels are those that the formula had on that table."""
    uses = column_uses(formula)
    if fitted is None:
        for name, use in uses.items():
            _check_text(units.loc[:, name], use)
    original = (units if fitted is None else fitted).reset_index(drop=True)
    for name, use in uses.items():
        if "computed" in use and _is_category_of_numbers(original.loc[:, name]):
            original[name] = original[name].to_numpy()
    matrix = _evaluated(formula, parsed(formula), original, na_action="raise")
    terms = tuple(_readable(name) for name in matrix.columns[1:])
    if fitted is None:
        _check_rank(formula, np.asarray(matrix, float), terms)
    else:
        like = {n: _like(units.loc[:, n], original.loc[:, n], use) for n, use in uses.items()}
        matrix = _evaluated(formula, matrix.model_spec, pd.DataFrame(like, range(len(units))))
    return Design(np.asarray(matrix, float)[:, 1:], terms)


def _evaluated(formula: str, spec: Any, table: pd.DataFrame, **options: Any) -> Any:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings():
            # A level that is not among those named would be taken for the baseline.
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(table, context={"np": np}, **options)
    except Exception as error:
        raise ValueError(f"Cannot build the formula {formula!r}: {error}") from error


def _is_category_of_numbers(column: pd.Series) -> bool:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return is_category and pd.api.types.is_numeric_dtype(column.cat.categories)


def _check_text(column: pd.Series, use: set[Use]) -> None:
    """One odd cell would turn a column of numbers into a factor, in silence."""
    if column.dtype != object or use <= {"factor", "text"}:
        return
    numeric = np.isfinite(as_numbers(column, grouped=True))
    numeric |= np.isfinite(as_numbers(column, ",", grouped=True))
    figures, words = column.loc[numeric].nunique(), column.loc[~numeric].nunique()
    mostly = numeric.mean() >= 0.5 or figures >= max(words, 2)
    padded = column.str.fullmatch(r"0\d+").to_numpy(bool)
    is_named_or_coded = not mostly or padded.all()
    if not numeric.any() or (is_named_or_coded and "computed" not in use):
        return
    name = str(column.name)
    factor = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    for odd in (~numeric, padded, ~np.isfinite(as_numbers(column))):
        if odd.any():
            raise ValueError(
                f"The covariate {name!r} holds {column.iloc[odd.argmax()]!r} among numbers, for "
                f"{column.index[int(odd.argmax())]}. Write it as a plain number or, if the column "
                f"is a factor, write {factor} in the formula."
            )
    doubt = f"The covariate {name!r} holds numbers as text, such as {column.iloc[0]!r}"
    if "computed" in use:
        raise ValueError(f"{doubt}. Convert it with `pandas.to_numeric`.")
    warnings.warn(
        f"{doubt}, so it is a factor. Write {factor} to say so, or convert it with "
        "`pandas.to_numeric`.",
        stacklevel=2,
    )


def _like(column: pd.Series, fitted: pd.Series, use: set[Use]) -> Any:
    """New units' values, of the type that the column had in the fit and with its levels."""
    codes, cells = distinct_cells(column)
    values = as_numbers(cells.replace({"True": "1", "False": "0"}))
    is_numeric = pd.api.types.is_numeric_dtype(fitted)
    if is_numeric and use != {"factor"}:
        if (wrong := ~np.isfinite(values[codes])).any():
            raise ValueError(
                f"The covariate {column.name!r} was fitted as a number, but is "
                f"{column.iloc[wrong.argmax()]!r} for {column.index[int(wrong.argmax())]}."
            )
        return values[codes].astype(bool if fitted.dtype == bool else float)
    levels = fitted.drop_duplicates()
    names = distinct_cells(levels)[1]
    by_name = {name: i for i, name in enumerate(names)}
    by_value = {v: i for i, v in enumerate(as_numbers(names))}
    if not (pd.api.types.is_numeric_dtype(column) or is_numeric or _is_category_of_numbers(fitted)):
        by_value = {}  # as text, 01 is not 1
    found = [by_name.get(c, by_value.get(v, -1)) for c, v in zip(cells, values, strict=True)]
    if -1 in found and use == {"text"}:
        return column.to_numpy()
    if -1 in found:
        raise ValueError(
            f"The column {column.name!r} has the level {cells[found.index(-1)]!r}, which the fit "
            f"never saw. Its levels are {sorted(names)}."
        )
    return levels.take(np.array(found)[codes]).reset_index(drop=True)


def _readable(term: str) -> str:
    """`C(diet, contr.treatment('low'))[T.high]` becomes `diet[high]`."""
    term = re.sub(r"C\(\s*(?:`([^`]+)`|([^,()`]+)).*?\)\[(T\.)?", r"\1\2[", term)
    return term.replace("[T.", "[")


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
