"""Diffusion bridges, as pure functions that `jit`, `vmap` and `grad` accept."""

from .._numerics.kalman import Measurement
from .constructs import EM, GP, GPMDB, GPN, GPS, MDB, RB, Lindstrom, Linearised, RBMinus
from .crossing import BladtSorensen
from .loop import (
    Construct,
    Interval,
    Step,
    innovations_of,
    log_density,
    log_transition_density,
    propose,
)

__all__ = [
    "EM",
    "GP",
    "GPMDB",
    "GPN",
    "GPS",
    "MDB",
    "RB",
    "BladtSorensen",
    "Construct",
    "Interval",
    "Lindstrom",
    "Linearised",
    "Measurement",
    "RBMinus",
    "Step",
    "innovations_of",
    "log_density",
    "log_transition_density",
    "propose",
]
