"""Which of a table's columns a model reads."""

from ..model.effects import Occasion
from ..model.model import Model


def numeric_columns(model: Model) -> dict[str, str]:
    """The columns of numbers that a model reads, each with what names it."""
    parts = [
        part for _, dose in model.doses for part in dose.parts.values() if isinstance(part, str)
    ]
    return {
        **dict.fromkeys(model.columns, "`observe`"),
        **{
            declared.column: "an `occasion`" if isinstance(declared, Occasion) else "an `Input`"
            for declared in model.inputs
            if not declared.curve
        },
        **dict.fromkeys([column for column, _ in model.doses] + parts, "`doses`"),
        **{window: "`accumulate`" for _, window in model.windows if isinstance(window, str)},
    }
