"""What the records say of their doses."""

from typing import NamedTuple

import numpy as np

from .measurements import kinds
from .records import Records

MODELLED = {-1: "modelled rate", -2: "modelled"}
"""What a column of durations holds, by the `RATE` that leaves them to the model."""
_MAX_DOSES = 10_000_000


class Regimens(NamedTuple):
    """By record."""

    amount: np.ndarray  # 0 unless it is a dose. For an endless infusion, that of one interval
    duration: np.ndarray
    modelled: np.ndarray  # a key of `MODELLED`, or 0
    interval: np.ndarray
    additional: np.ndarray
    steady: np.ndarray  # 1 where a steady state replaces the state, and 2 where it is added
    is_endless: np.ndarray  # an infusion at steady state, which stops at its record

    @property
    def is_bolus(self) -> np.ndarray:
        return (self.amount > 0) & (self.duration == 0) & (self.modelled == 0)


def read_regimens(records: Records, is_dose: np.ndarray, gap: float, run_in: int) -> Regimens:
    """An endless infusion is given in stretches of `gap`."""
    amount, rate = records.numbers("AMT") * is_dose, records.numbers("RATE")
    steady, interval, count = (records.numbers(item) for item in ("SS", "II", "ADDL"))
    records.refuse("SS", ~np.isin(steady, range(4)), "but it must be 0, 1, 2 or 3")
    is_endless = is_dose & (steady > 0) & (amount == 0) & (rate != 0)
    records.refuse("RATE", is_endless & (rate < 0), "but an infusion with no AMT needs its rate")
    records.refuse(
        "II", is_endless & (interval != 0), "but an infusion with no AMT has no interval"
    )
    records.refuse("ADDL", is_endless & (count != 0), "but an infusion with no AMT is not repeated")
    amount, interval = np.where(
        is_endless, [rate * gap, np.full(len(rate), gap)], [amount, interval]
    )
    # The steady state of no dose is an empty system.
    records.refuse("SS", (steady > 0) & ~is_dose, "but the record gives no dose")
    records.refuse(
        "II", (steady * amount > 0) & (interval <= 0), "but SS needs the time between doses"
    )
    records.refuse("RATE", (rate != 0) & (amount == 0), "but the record gives no dose")
    records.refuse(
        "RATE", (rate < 0) & ~np.isin(rate, list(MODELLED)), "but it must be a rate, -1 or -2"
    )
    records.refuse("ADDL", (count < 0) | (count % 1 != 0), "but it must be a count of doses")
    records.refuse("ADDL", (count > 0) & (amount == 0), "but the record gives no dose")
    records.refuse("II", (count > 0) & (interval <= 0), "but ADDL needs the time between doses")
    is_past = (count + run_in * (steady > 0)).cumsum() > _MAX_DOSES
    for item, used in (("ADDL", count), ("SS", steady)):
        records.refuse(item, is_past & (used > 0), f"past the limit of {_MAX_DOSES:,} doses")
    duration = np.where(is_endless, gap, amount / np.where(rate > 0, rate, np.inf))
    for item in ("DUR", "TINF"):
        duration = np.where((amount > 0) & (duration == 0), records.numbers(item), duration)
        records.refuse(item, duration < 0, "but a duration cannot be negative")
    modelled = np.where(duration == 0, np.minimum(rate, 0), 0).astype(int)
    steady = np.where(steady == 3, 1, steady).astype(int)  # 3 only hints at a numerical solution
    return Regimens(amount, duration, modelled, interval, count.astype(int), steady, is_endless)


def dose_columns(records: Records, regimens: Regimens) -> dict[str, np.ndarray]:
    """The amounts and durations, by the suffix to the name of `AMT`."""
    groups, columns = kinds(records, ("CMT",), regimens.amount > 0), {}
    for kind, rows in groups.items():
        columns[kind] = np.where(rows, regimens.amount, np.nan)
        if len(groups) > 1 and not kind:
            continue
        codes = np.unique(regimens.modelled[rows])[::-1].tolist()
        for code in codes:
            name = f"{kind}.rate{-code}" if len(codes) > 1 else kind
            alike = rows & (regimens.modelled == code)
            columns[name] = np.where(alike, regimens.amount, np.nan)
            if code:
                columns[f"{name}.duration"] = np.array([None, MODELLED[code]])[alike.astype(int)]
            elif regimens.duration[alike].any():
                columns[f"{name}.duration"] = np.where(alike, regimens.duration, np.nan)
    return columns
