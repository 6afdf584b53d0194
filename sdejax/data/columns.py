"""Which of a table's columns a model reads."""

from ..model.model import Model


def numeric_columns(model: Model) -> dict[str, str]:
    """The columns of numbers that a model reads, each with what names it."""
    durations = [dose.duration for _, dose in model.doses if isinstance(dose.duration, str)]
    return {
        **dict.fromkeys(model.columns, "`observe`"),
        **{declared.column: "an `Input`" for declared in model.inputs},
        **dict.fromkeys([column for column, _ in model.doses] + durations, "`doses`"),
        **{window: "`accumulate`" for _, window in model.windows if isinstance(window, str)},
    }
