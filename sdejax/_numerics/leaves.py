"""The type of the arrays in records that pass between the host and compiled code."""

from typing import Any, TypeAlias

Leaf: TypeAlias = Any
"""A NumPy array on the host, and a JAX array in compiled code."""
