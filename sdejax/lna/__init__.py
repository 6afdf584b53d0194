"""The linear noise approximation, as pure functions that `jit`, `vmap` and `grad` accept."""

from .._numerics.kalman import Measurement
from .._numerics.ode import Solver
from .filtering import Filtered, backward_sample, kalman_filter, smooth
from .transition import Moments, moments

__all__ = [
    "Filtered",
    "Measurement",
    "Moments",
    "Solver",
    "backward_sample",
    "kalman_filter",
    "moments",
    "smooth",
]
