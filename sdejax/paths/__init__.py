"""Paths as pure functions of standard normal innovations."""

from .euler import euler_path
from .guided import Evidence, Steps, backward_filter, guided_path
from .lamperti import Lamperti, augmented_log_likelihood

__all__ = [
    "Evidence",
    "Lamperti",
    "Steps",
    "augmented_log_likelihood",
    "backward_filter",
    "euler_path",
    "guided_path",
]
