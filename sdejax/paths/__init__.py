"""Paths as pure functions of standard normal innovations."""
from .euler import euler_path
from .guided import Evidence, Guide, backward_filter, guided_path

__all__ = ["Evidence", "Guide", "backward_filter", "euler_path", "guided_path"]
